"""Finding chapters by their files, and loading their methods."""

import linecache
import re
import sys
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import jupytext
from nbformat import NotebookNode

from battnb.errors import ChapterError, InputError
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


def remedy(message: str) -> str:
    """One line for a fault of the machine's set-up that a library reports in a page of text."""
    if re.search(r"libg?omp", message):
        return "xgboost cannot load OpenMP; on macOS run `brew install libomp`, on Linux install libgomp"
    return ""


def methods(chapter: str) -> Any:
    """A chapter's cells tagged `method`, as a module, without running its experiments.

    A released name that has left the chapter is found, on first access, in its namesake in `retired/`.
    """
    module = _load(find(chapter), chapter)
    module.__dict__["__getattr__"] = partial(_retired, chapter)
    return module


def _retired(chapter: str, name: str) -> Any:
    path = project_root() / "notebooks" / "retired" / f"{chapter}.py"
    # Libraries probe modules for all sorts of names, and that must not load other chapters.
    if (
        not name.startswith("_")
        and path.exists()
        and re.search(rf"\b{re.escape(name)}\b", path.read_text("utf-8"))
    ):
        offered = vars(_load(Chapter(path), f"retired_{chapter}"))
        if name in offered:
            setattr(sys.modules[f"battnb_methods_{chapter}"], name, offered[name])
            return offered[name]
    raise AttributeError(f"the chapter {chapter} has no method {name!r}")


def _load(source: Chapter, chapter: str) -> ModuleType:
    cells = source.notebook().cells
    code = "\n\n\n".join(cell.source for cell in cells if "method" in tags(cell)) + "\n"
    name, filename = f"battnb_methods_{chapter}", f"{chapter} (method cells)"
    loaded = sys.modules.get(name)
    if loaded is not None and loaded.__source__ == code:
        return loaded
    # Tracebacks and `inspect.getsource` read from linecache; dataclasses look in sys.modules.
    linecache.cache[filename] = (len(code), None, code.splitlines(keepends=True), filename)
    module = sys.modules[name] = ModuleType(name)
    try:
        exec(compile(code, filename, "exec"), module.__dict__)
    except BaseException as error:
        del sys.modules[name]
        if advice := remedy(str(error)):
            raise ChapterError(f"{chapter}: {advice}") from None
        raise
    module.__dict__["__source__"] = code
    # No worker can import this module, so its code has to travel with each job.
    cloudpickle.register_pickle_by_value(module)
    return module
