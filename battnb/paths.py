"""Where the book's files and the measured data live."""

import os
import runpy
from pathlib import Path
from typing import Any

BUNDLED = ("notebooks", "book", "data", "_config.yml", "_toc.yml")
_LITTER = (".", "__pycache__", "_project")


def project_root() -> Path:
    """The folder with `notebooks/`, `book/` and `data/`: a checkout, or the copy inside a wheel."""
    if chosen := os.environ.get("BATTNB_PROJECT"):
        return Path(chosen).expanduser().resolve()
    return own_project()


def own_project() -> Path:
    """The one that came with this package, whatever `$BATTNB_PROJECT` says."""
    package = Path(__file__).resolve().parent
    bundled = package / "_project"
    return bundled if bundled.is_dir() else package.parent


def data_home() -> Path:
    """The folder of measured data sets: `$BATTNB_DATA`, or else the user's cache folder."""
    if chosen := os.environ.get("BATTNB_DATA"):
        return Path(chosen).expanduser().resolve()
    from platformdirs import user_cache_path

    return user_cache_path("battnb", appauthor=False)


def files_in(folder: Path, *patterns: str) -> list[Path]:
    """Those that match or lie under a match, relative to `folder`, without hidden files and caches."""
    tops = sorted(top for pattern in patterns for top in folder.glob(pattern))
    paths = [path for top in tops for path in sorted([top, *top.rglob("*")]) if path.is_file()]
    inside = [path.relative_to(folder) for path in paths]
    return [path for path in inside if not any(part.startswith(_LITTER) for part in path.parts)]


def get_build_hook() -> type:
    """Hatchling calls this, to write the library, and to copy the book to where `project_root` looks."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class BundleBook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            package = Path(self.root, "battnb")
            export = runpy.run_path(str(package / "_export.py"))  # battnb is not installed yet
            modules = export["write_all"](Path(self.root), package / "library")
            if version == "editable":
                return
            # Git ignores them, and so would the build.
            build_data["artifacts"] += [f"/battnb/library/{path.name}" for path in modules]
            for path in files_in(Path(self.root), *BUNDLED):
                build_data["force_include"][str(self.root / path)] = f"battnb/_project/{path.as_posix()}"

    return BundleBook
