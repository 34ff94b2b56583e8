"""Chapters as plain Jupyter notebooks for a class, with the exercises blank or solved."""

import ast
import json
import re
import textwrap
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import nbformat
from nbformat import NotebookNode
from pybtex.backends import plaintext
from pybtex.database import parse_file
from pybtex.richtext import Text

from battnb import _export
from battnb.errors import InputError, cause
from battnb.paths import project_root
from battnb.publishing import downloads, edition, glossary, references
from battnb.running import chapters
from battnb.running.chapters import Chapter, tags
from battnb.running.execution import KERNELSPEC, tidied
from battnb.running.staging import replace_file

PREFACE = (
    "> Run the cells from the top. A *folded* cell shows only its first line: it must be run, but you need "
    "not read it. Click it to open it.\n>\n"
    "> Each exercise has a check under it. You can change a setting and run any cell again. "
    "A list at the end explains the field's words."
)
PUBLISHED = "*In the published, full run:*"
_IN_FULL = "This lab runs in full, in {} on two cores. Its text quotes the published run of the same code."
_QUICK = (
    "A full run takes {}, so this lab sets `quick = True`, and does less. **Your tables may therefore "
    "disagree with the text**, whose findings are marked as the published run's."
)
_AS_TEXT = plaintext.Backend()  # naming it instead would search the installed packages each time
_LONGEST_FULL_S = 150  # a class can wait for about two minutes
# What any lab imports, by the name of its module; and what only some do.
_ALWAYS = "numpy scipy pandas matplotlib sklearn PIL joblib cloudpickle psutil threadpoolctl tqdm schemdraw"
_ALWAYS += " platformdirs filelock requests h5py python_calamine"
_SOMETIMES = "torch torchdiffeq xgboost numba filterpy"
_PACKAGES = {"sklearn": "scikit-learn", "PIL": "pillow", "python_calamine": "python-calamine"}


def write(folder: Path, solutions: bool = False) -> list[Path]:
    """One notebook for each chapter that has exercises. A student's edited copy is never overwritten."""
    texts = {folder / f"{each.name}.ipynb": text(each, solutions) for each in labs()}
    try:
        for path, content in texts.items():
            if path.exists() and path.read_bytes() != content.encode():
                raise InputError(f"{path} is already there, and differs; choose another folder")
        for path, content in texts.items():
            replace_file(path, content.encode())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {cause(error)}") from None
    return list(texts)


def labs() -> list[Chapter]:
    return [each for each in chapters.all_chapters() if each.has_exercises]


def text(chapter: Chapter, solutions: bool = False, site: str = "") -> str:
    return nbformat.writes(notebook(chapter, solutions, site=site)) + "\n"


def notebook(chapter: Chapter, solutions: bool, quick: bool | None = None, site: str = "") -> NotebookNode:
    """It runs in full if that is short, unless `quick` says. `site` is where it can get battnb."""
    cells = [cell for cell in chapter.notebook().cells if "remove-cell" not in tags(cell)]
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    labels = re.findall(r"\$\$ \(([\w-]+)\)", prose)
    quoted, beside = _quoted(chapter), {f"{each.name}.ipynb" for each in labs()}
    full_s = json.loads(edition.results_path(chapter.name, ".json").read_bytes())["duration_s"]
    quick = full_s > _LONGEST_FULL_S if quick is None else quick
    for cell in cells:
        if cell.cell_type == "markdown":
            if quick and ("finding" in tags(cell) or "{glue" in cell.source):
                cell.source = _marked(cell.source)
            cell.source = _relinked(_plain(_exercises(cell.source, solutions), quoted, labels), beside, site)
        elif "parameters" in tags(cell):
            cell.source = cell.source.replace("quick: bool = False", f"quick: bool = {quick}")
        elif "solution" in tags(cell) and not solutions:
            cell.source = _blank(cell.source)
        elif "check" in tags(cell):
            opening = "# Check your answer.\nwith battnb.self_check():\n"
            cell.source = opening + textwrap.indent(cell.source, "    ")
    minutes = "a minute or less" if full_s < 90 else f"about {full_s / 60:.0f} minutes"
    preface = f"{PREFACE}\n>\n> {(_QUICK if quick else _IN_FULL).format(minutes)}"
    cells[1:1] = [nbformat.v4.new_markdown_cell(preface), _set_up(chapter, site)]
    cells += map(nbformat.v4.new_markdown_cell, [_words(prose), _references(prose)])
    kept = [cell for cell in cells if cell.source.strip()]
    lab = tidied(nbformat.v4.new_notebook(cells=kept, metadata={"kernelspec": KERNELSPEC}))
    for cell in lab.cells:
        if {"hide-input", "check"} & set(tags(cell)):  # an open check would give its answer away
            cell.metadata["jupyter"] = {"source_hidden": True}
    return lab


def _marked(finding: str) -> str:
    """Each of its sections says whose finding it is, under its heading."""
    sections = re.split(r"(?m)^(#+ .*\n\n)", finding)
    for at in range(0, len(sections), 2):
        if sections[at].strip() and (not at or "{glue" in sections[at]):
            sections[at] = f"{PUBLISHED}\n\n{sections[at]}"
    return "".join(sections)


def _set_up(chapter: Chapter, site: str) -> NotebookNode:
    reached, code = [chapter.name], chapter.path.read_text("utf-8")
    for name in reached:  # the chapters whose methods it imports, and what those import as they load
        if name != chapter.name:
            methods = _export.module_text(chapter.path.with_stem(name))
            code += "\n".join(["", *re.findall(r"(?m)^(?:import|from) .*", methods)])
        used = re.findall(r"(?m)^\s*from battnb.library(?: import |\.)([a-z]\w+)", code)
        reached += sorted(set(used) - set(reached))
    some = [each for each in _SOMETIMES.split() if re.search(rf"(?m)^\s*(import|from) {each}\b", code)]
    needs = {module: _PACKAGES.get(module, module) for module in [*_ALWAYS.split(), *some]}
    source = Path(__file__).with_name("set_up.py").read_text("utf-8")
    for name, value in {"SITE": site, "WHEEL": downloads.wheel_name(), "NEEDS": needs}.items():
        before, after = re.split(rf'(?m)^{name} = (?:"[^"]*"|\{{.*\}})', source)
        source = f"{before}{name} = {json.dumps(value)}{after}"
    return nbformat.v4.new_code_cell(source.strip(), metadata={"tags": ["hide-input"]})


def _words(prose: str) -> str:
    found = [
        f"- **{term.heading}**: {term.meaning}" for term in glossary.terms() if term.pattern.search(prose)
    ]
    return "\n".join(["## Words used in this lab", "", *found]) if found else ""


def _references(prose: str) -> str:
    keys = re.findall(r"\w+", " ".join(re.findall(r"\{cite:[pt]\}`([\w, ]+)`", prose)))
    listed = references.Style().format_entries(_bibliography(project_root())[key] for key in set(keys))
    found = [f"- {each.text.render(_AS_TEXT)}" for each in listed]
    return "\n".join(["## References", "", *found]) if found else ""


@cache
def _bibliography(root: Path) -> Any:
    return parse_file(root / "book" / "references.bib").entries


def _blank(solution: str) -> str:
    function = ast.parse(solution).body[0]
    assert isinstance(function, ast.FunctionDef), "a solution cell defines one function"
    signature = solution.splitlines()[: function.body[0].lineno - 1]
    return "\n".join([*signature, "    raise NotImplementedError  # your code here"])


def _exercises(text: str, solutions: bool) -> str:
    text = re.sub(
        r"```\{exercise\} (.*?)\n:label:.*?\n(.*?)```", r"### Exercise: \1\n\n\2", text, flags=re.DOTALL
    )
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


def _relinked(text: str, beside: set[str], site: str) -> str:
    """Only the labs are in the folder, so a link to another page gives way to a pointer."""

    def link(match: re.Match[str]) -> str:
        if match[2] in beside:
            return match[0]
        page = urljoin(f"{site}book/chapters/", match[2].rpartition(".")[0])
        return f"[{match[1]}]({page}.html)" if site else f"{match[1]} (on the book's site)"

    return re.sub(r"\[([^\]]+)\]\(([\w./]+\.(?:md|ipynb))(?:#[\w-]+)?\)", link, text)


def _citation(keys: str, bracketed: bool) -> str:
    sources = [_who_and_when(key.strip()) for key in keys.split(",")]
    if bracketed:
        return "(" + "; ".join(f"{who}, {year}" for who, year in sources) + ")"
    return ", ".join(f"{who} ({year})" for who, year in sources)


def _who_and_when(key: str) -> tuple[str, str]:
    entry = _bibliography(project_root())[key]
    authors = entry.persons["author"]
    who = Text.from_latex(" ".join(authors[0].last_names)).render(_AS_TEXT)
    return f"{who} et al." if len(authors) > 1 else who, entry.fields.get("year", "undated")
