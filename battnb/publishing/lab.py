"""Chapters as plain Jupyter notebooks for a class, with the exercises blank or solved."""

import ast
import re
import textwrap
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from pybtex.database import parse_file
from pybtex.richtext import Text

from battnb.errors import InputError, cause
from battnb.paths import project_root
from battnb.publishing import edition
from battnb.running import chapters
from battnb.running.chapters import Chapter, tags
from battnb.running.execution import KERNELSPEC, tidied
from battnb.running.staging import replace_file

PREFACE = (
    "> Run the cells from the top. The exercises are at the end, each with a check under it. "
    "Click a folded cell to open it.\n>\n"
    "> This lab sets `quick = True`, to run in under a minute. The numbers and conclusions in the text "
    "are those of the published edition, run in full. Without the measured data, your own outputs come "
    "from a simulated stand-in, and say so."
)


def write(folder: Path, solutions: bool = False) -> list[Path]:
    """One notebook for each chapter that has exercises. A student's edited copy is never overwritten."""
    texts = {
        folder / f"{each.name}.ipynb": nbformat.writes(notebook(each, solutions)) + "\n" for each in _labs()
    }
    try:
        for path, text in texts.items():
            if path.exists() and path.read_bytes() != text.encode():
                raise InputError(f"{path} is already there, and differs; choose another folder")
        for path, text in texts.items():
            replace_file(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {cause(error)}") from None
    return list(texts)


def _labs() -> list[Chapter]:
    return [
        each for each in chapters.all_chapters() if any("check" in tags(c) for c in each.notebook().cells)
    ]


def notebook(chapter: Chapter, solutions: bool) -> NotebookNode:
    cells = [cell for cell in chapter.notebook().cells if "remove-cell" not in tags(cell)]
    labels = re.findall(r"\$\$ \(([\w-]+)\)", "\n".join(cell.source for cell in cells))
    quoted, beside = _quoted(chapter), {f"{each.name}.ipynb" for each in _labs()}
    for cell in cells:
        if cell.cell_type == "markdown":
            cell.source = _relinked(_plain(_exercises(cell.source, solutions), quoted, labels), beside)
        elif "parameters" in tags(cell):
            cell.source = cell.source.replace("quick: bool = False", "quick: bool = True")
        elif "solution" in tags(cell) and not solutions:
            cell.source = _blank(cell.source)
        elif "check" in tags(cell):
            cell.source = "with battnb.self_check():\n" + textwrap.indent(cell.source, "    ")
    cells.insert(1, nbformat.v4.new_markdown_cell(PREFACE))
    kept = [cell for cell in cells if cell.source.strip()]
    lab = tidied(nbformat.v4.new_notebook(cells=kept, metadata={"kernelspec": KERNELSPEC}))
    for cell in lab.cells:
        if "hide-input" in tags(cell):  # what the text calls a folded cell
            cell.metadata["jupyter"] = {"source_hidden": True}
    return lab


def _blank(solution: str) -> str:
    function = ast.parse(solution).body[0]
    assert isinstance(function, ast.FunctionDef), "a solution cell defines one function"
    signature = solution.splitlines()[: function.body[0].lineno - 1]
    return "\n".join([*signature, "    raise NotImplementedError  # your code here"])


def _exercises(text: str, solutions: bool) -> str:
    text = re.sub(r"```\{exercise\} (.*?)\n:label:.*?\n(.*?)```", r"### \1\n\n\2", text, flags=re.DOTALL)
    hint = r"**Solution.** \1" if solutions else ""
    text = re.sub(r"```\{solution-start\}.*?```\n(.*)", hint, text, flags=re.DOTALL)
    return re.sub(r"```\{solution-end\}\n```", "", text)


def _quoted(chapter: Chapter) -> dict[str, str]:
    """What the published edition offers to its prose, by name."""
    found = {}
    for cell in nbformat.read(edition.notebook_path(chapter.name), 4).cells:
        for output in cell.get("outputs", []):
            if glued := output.get("metadata", {}).get("scrapbook"):
                prefix = glued["mime_prefix"]
                found[glued["name"]] = (
                    output.data.get(prefix + "text/html") or output.data[prefix + "text/plain"]
                )
    return found


def _plain(text: str, quoted: dict[str, str], labels: list[str]) -> str:
    """MyST's roles as the Markdown that Jupyter shows."""

    def number(match: re.Match[str]) -> str:
        return format(ast.literal_eval(quoted[match[1]]), match[2] or "")

    text = re.sub(r"\{glue:text\}`(\w+):?([^`]*)`", number, text)
    text = re.sub(r"```\{glue\} (\w+)\n```", lambda match: quoted[match[1]], text)
    text = re.sub(r"\$\$ \(([\w-]+)\)", lambda match: rf"\tag{{{labels.index(match[1]) + 1}}} $$", text)
    text = re.sub(r"\{eq\}`([\w-]+)`", lambda match: f"({labels.index(match[1]) + 1})", text)
    return re.sub(r"\{cite:([pt])\}`([\w, ]+)`", lambda match: _citation(match[2], match[1] == "p"), text)


def _relinked(text: str, beside: set[str]) -> str:
    """Only the labs are in the folder, so a link to another page gives way to a pointer."""

    def link(match: re.Match[str]) -> str:
        return match[0] if match[2] in beside else f"{match[1]} (on the book's site)"

    return re.sub(r"\[([^\]]+)\]\(([\w./]+\.(?:md|ipynb))(?:#[\w-]+)?\)", link, text)


def _citation(keys: str, bracketed: bool) -> str:
    sources = [_who_and_when(key.strip()) for key in keys.split(",")]
    if bracketed:
        return "(" + "; ".join(f"{who}, {year}" for who, year in sources) + ")"
    return ", ".join(f"{who} ({year})" for who, year in sources)


def _who_and_when(key: str) -> tuple[str, str]:
    entry = parse_file(project_root() / "book" / "references.bib").entries[key]
    authors = entry.persons["author"]
    who = Text.from_latex(" ".join(authors[0].last_names)).render_as("text") + " et al." * (len(authors) > 1)
    return who, entry.fields.get("year", "undated")
