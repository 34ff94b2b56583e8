"""Turning each notebook's `method` cells into a module of `battnb.library`.

This also runs while the package is built, and in a light install, so it needs only the standard library.
"""

import os
import re
import uuid
from importlib.util import cache_from_source
from pathlib import Path

RETIRED = "_retired_"  # starts the name of the module made from `notebooks/retired/CHAPTER.py`

_CELL_MARK = re.compile(r"^# %%(?!\S)(.*)\n", re.MULTILINE)
_METHOD_TAG = re.compile(r"\btags=\[[^\]]*[\"']method[\"']")
_HEAD = '"""The `method` cells of notebooks/{source}. This file is generated: edit that one."""\n\n'
# Set by a call, because a type checker would accept any name from a module that defines `__getattr__`.
_FOOT = "\n\nfrom battnb.library import _offer_retired\n\n_offer_retired(__name__)\n"


def notebooks(project: Path) -> dict[str, Path]:
    """Each module's name, with the notebook that it is made from."""
    folder = project / "notebooks"
    found = {path.stem: path for path in sorted(folder.glob("[!_.]*.py"))}
    return found | {RETIRED + path.stem: path for path in sorted(folder.glob("retired/[!_.]*.py"))}


def method_cells(source: str) -> list[str]:
    _, *parts = _CELL_MARK.split(source)
    return [
        body.strip("\n")
        for mark, body in zip(parts[::2], parts[1::2], strict=True)
        if _METHOD_TAG.search(mark)
    ]


def module_text(notebook: Path) -> str:
    retired = notebook.parent.name == "retired"
    text = _HEAD.format(source=f"retired/{notebook.name}" if retired else notebook.name)
    text += "\n\n\n".join(method_cells(notebook.read_text(encoding="utf-8-sig"))) + "\n"
    return text + _FOOT if (notebook.parent / "retired" / notebook.name).exists() else text


def write(text: str, path: Path) -> None:
    """An unchanged file is left alone, so that Python's and numba's caches of it stay valid."""
    if path.exists() and path.read_bytes() == text.encode():
        return
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        partial.write_bytes(text.encode())
        os.replace(partial, path)  # another process may be importing it
    finally:
        partial.unlink(missing_ok=True)
    # Bytecode is matched by size and by the second, which a quick edit need not change.
    Path(cache_from_source(str(path))).unlink(missing_ok=True)


def write_all(project: Path, folder: Path) -> list[Path]:
    """Make `folder` hold a module for each of the project's notebooks, and none for a deleted one."""
    paths = []
    for name, notebook in notebooks(project).items():
        paths.append(folder / f"{name}.py")
        write(module_text(notebook), paths[-1])
    for path in set(folder.glob("[!.]*.py")) - set(paths):
        if path.read_bytes().startswith(_HEAD.partition("{")[0].encode()):
            path.unlink(missing_ok=True)
    return paths
