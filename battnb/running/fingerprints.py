"""One hash of all that a run depends on, so that a build can tell when it need not run again."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from battnb import datasets
from battnb.datasets import hashing
from battnb.paths import project_root
from battnb.running.chapters import Chapter
from battnb.running.provenance import code_hash


def fingerprint(
    chapter: Chapter, settings: Mapping[str, Any], digests: Mapping[str, str] | None = None
) -> str:
    """`digests` are those of `data_digests`, if the caller has them already."""
    digests = data_digests(chapter, settings) if digests is None else digests
    return hashing.of_text(
        hashing.of_file(chapter.path),
        # Not `library/`: it holds every chapter's methods, of which `code_hash` has the ones that count.
        [hashing.of_folder(path) if path.is_dir() else hashing.of_file(path) for path in _package_parts()],
        hashing.of_folder(project_root() / "data"),
        [(Path(folder).name, digest) for folder, digest in digests.items()],
        code_hash(chapter),
        sorted(settings.items()),
        _versions(),
    )


def _package_parts() -> list[Path]:
    parts = Path(__file__).parents[1].iterdir()
    return sorted(
        path for path in parts if path.name not in ("library", "__pycache__") and path.name[0] != "."
    )


def data_digests(chapter: Chapter, settings: Mapping[str, Any]) -> dict[str, str]:
    """The hash of each folder of measurements that the run will load."""
    measured = [] if settings.get("simulated") else filter(datasets.is_present, chapter.data_sets)
    return {str(folder): hashing.of_folder(folder) for folder in map(datasets.folder, measured)}


@cache
def _versions() -> list[str]:
    installed = (package.metadata for package in metadata.distributions())
    return [platform.python_version(), *sorted({f"{each['Name']} {each['Version']}" for each in installed})]
