"""`report.html`: one self-contained page, with a run's answer first and its settings last."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping
from html import escape
from typing import Any

import nbformat
import pandas as pd
from nbformat import NotebookNode

from battnb.running.chapters import tags
from battnb.study import labels, markup

HEADING = re.compile(r"^(#{1,3}) (.+)$", re.MULTILINE)


def notices(record: Mapping[str, Any]) -> list[str]:
    """What a reader must know before looking at a run's numbers."""
    found = [markup.DATA_NOTICES[kind] for kind in ("stand-in", "user") if kind in record["data"].values()]
    if not found and not record["comparable"]:
        found.append("With these parameters the experiment is not the paper's, so it gets no verdict.")
    if record["parameters"].get("quick"):
        found.append("This was a quick run: any training, search or sweep in it was cut short.")
    return found


def summary(record: Mapping[str, Any]) -> str:
    """A table of what a run used."""
    rows = {
        "Data": ", ".join(f"{name} ({kind})" for name, kind in record["data"].items())
        or "simulated by design",
        "Parameters": ", ".join(
            f"{name} = {value}" for name, value in record["parameters"].items() if value not in (None, "", {})
        ),
        "Run": f"{record['date']}, {record['duration_s']:.0f} s on {record['machine']}",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    body = "".join(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in rows.items())
    return f'<div class="battnb-table battnb-summary"><table>{body}</table></div>'


def without_findings(notebook: NotebookNode, record: Mapping[str, Any]) -> NotebookNode:
    """On other data than the paper's, keep only the headings of the prose that draws conclusions."""
    if record["comparable"]:
        return notebook
    cut = copy.deepcopy(notebook)
    for cell in cut.cells:
        if cell.cell_type == "markdown" and ("finding" in tags(cell) or "{glue" in cell.source):
            cell.source = "\n\n".join(match[0] for match in HEADING.finditer(_outside_fences(cell.source)))
    banner = nbformat.v4.new_markdown_cell(
        "\n\n".join(f"**{text}**" for text in notices(record)), id="banner"
    )
    cut.cells = [banner, *(cell for cell in cut.cells if cell.source)]
    return cut


def _outside_fences(markdown: str) -> str:
    return re.sub(r"^(`{3,}).*?^\1", "", markdown, flags=re.MULTILINE | re.DOTALL)


def _parts(notebook: NotebookNode) -> dict[str, list[str]]:
    """What the notebook showed, by its place. Those with none go under the heading of their section."""
    parts: dict[str, list[str]] = defaultdict(list)
    heading = ""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            for level, title in HEADING.findall(_outside_fences(cell.source)):
                heading = f"<h2>{escape(title)}</h2>" if level == "##" else heading
        for output in cell.get("outputs", []):
            if "battnb" in output.get("metadata", {}) and "solution" not in tags(cell):
                if place := output["metadata"]["battnb"].get("place"):
                    parts[place].append(output["data"]["text/html"])
                else:
                    parts["sections"] += [heading, output["data"]["text/html"]]
                    heading = ""
    return parts


def render(notebook: NotebookNode, record: Mapping[str, Any], table: pd.DataFrame) -> str:
    title = escape(record["title"])
    files = (
        "results.csv",
        "predictions.csv",
        "run.json",
        f"{record['chapter']}.ipynb",
        *record.get("files", []),
    )
    parts = _parts(notebook)
    # That the data are simulated must be known before any number is read.
    first = [text for text in notices(record) if text == markup.DATA_NOTICES["stand-in"]]
    later = [text for text in notices(record) if text not in (*first, markup.DATA_NOTICES["user"])]
    body = [*map(markup.notice, first), f"<h1>{title}</h1>", *parts["answer"], *parts["lead"]]
    body += [*parts["warning"], *map(markup.notice, later)]
    if record["claims"]:
        body += ["<h2>Verdicts</h2>", markup.claims(record["claims"])]
    body += [*parts["sections"], "<h2>About this run</h2>"]
    if "user" in record["data"].values():
        body.append(f"<p>{markup.DATA_NOTICES['user']}</p>")
    body.append("<p>" + " · ".join(f'<a href="{escape(name)}">{escape(name)}</a>' for name in files) + "</p>")
    if record["notes"]:
        items = "".join(f"<li>{escape(note)}</li>" for note in record["notes"])
        body.append(f"<details><summary>Notes on the data</summary><ul>{items}</ul></details>")
    plain = labels.in_words(table, record["chapter"], "user" in record["data"].values())
    counts = plain["unit"].isin(["cells", "count", "cycles", "gaps"]) & (plain["value"] % 1 == 0)
    plain["value"] = plain["value"].astype(object).mask(counts, plain["value"].map("{:,.0f}".format))
    body += [markup.table(plain, "All results", index=False, folded=True), summary(record)]
    if any('data-frames="' in part for part in parts["sections"]):
        body.append(f"<script>{markup.SCRIPT.read_text(encoding='utf-8')}</script>")
    style = markup.STYLE_SHEET.read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f'<title>{title}</title><style>{style}</style></head><body class="battnb-report">\n'
        + "\n".join(body)
        + "\n</body></html>\n"
    )
