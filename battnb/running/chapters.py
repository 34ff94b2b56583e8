"""Finding chapters by their files."""

from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import jupytext
from nbformat import NotebookNode

from battnb.errors import InputError, remedy as remedy
from battnb.library import methods as methods
from battnb.paths import project_root


@dataclass(frozen=True)
class Chapter:
    """A jupytext source in `notebooks/`."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.stem

    def notebook(self) -> NotebookNode:
        notebook = _parsed(self.path.read_text(encoding="utf-8"))
        other = notebook.metadata.get("battnb", {}).get("same_as")
        return Chapter(self.path.with_stem(other)).notebook() if other else deepcopy(notebook)

    @property
    def header(self) -> dict[str, Any]:
        """The `battnb` entry of the source's header."""
        return dict(self.notebook().metadata.get("battnb", {}))

    @property
    def title(self) -> str:
        headings = (cell.source for cell in self.notebook().cells if cell.cell_type == "markdown")
        first = next(headings, "").partition("\n")[0]
        return first.removeprefix("# ") if first.startswith("# ") else self.name

    @property
    def data_sets(self) -> list[str]:
        return list(self.header.get("data", []))

    @property
    def timed(self) -> bool:
        """Its results are timings: they differ at each run, and need the machine to themselves."""
        return bool(self.header.get("timed"))

    @property
    def has_exercises(self) -> bool:
        return any("check" in tags(cell) for cell in _parsed(self.path.read_text(encoding="utf-8")).cells)

    @property
    def model_kind(self) -> str:
        """The chapter whose saved models this one's `--model` takes; empty if it takes none."""
        return self.header.get("takes_model", "")

    def for_user_data(self) -> "Chapter":
        """Its namesake in `yours/`, which applies this chapter's methods to a user's files."""
        path = self.path.parent / "yours" / self.path.name
        if not path.exists():
            takers = sorted(each.stem for each in path.parent.glob("[!_.]*.py"))
            raise InputError(f"{self.name} does not take --data; these do: {', '.join(takers)}")
        return Chapter(path)


@lru_cache(maxsize=64)
def _parsed(source: str) -> NotebookNode:
    """One run asks for its source a dozen times, and jupytext takes 0.1 s for each."""
    return jupytext.reads(source, fmt="py:percent")


def all_chapters() -> list[Chapter]:
    return [Chapter(path) for path in sorted((project_root() / "notebooks").glob("[!_.]*.py"))]


def find(name: str) -> Chapter:
    chapters = {chapter.name: chapter for chapter in all_chapters()}
    if name not in chapters:
        raise InputError(f"no chapter named {name!r}; there are {', '.join(chapters)}")
    return chapters[name]


def tags(cell: NotebookNode) -> list[str]:
    return list(cell.metadata.get("tags", []))
