"""HTML for tables, figures and notices. Every piece of text is escaped here."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

STYLE_SHEET = Path(__file__).with_name("static") / "battnb.css"
SCRIPT = STYLE_SHEET.with_suffix(".js")
DATA_NOTICES = {
    "stand-in": "This run used a simulated stand-in, not measurements. It shows that the code works; "
    "it gets no verdict and says nothing about the paper.",
    "simulated": "Results labelled “simulated” come from a simulation, by the paper's own design.",
    "user": "This run used your own data.",
}


def _inline(text: str) -> str:
    """Escaped text, with a `name` or a command between backticks set as code."""
    return re.sub(r"`([\w =-]+)`", r"<code>\1</code>", escape(text))


def notice(text: str) -> str:
    return f'<p class="battnb-notice" role="note">{escape(text)}</p>'


def stand_in(name: str, asked: bool) -> str:
    """It carries its own style, since Jupyter has no sheet of ours."""
    style = "padding:.8em 1em;border:2px solid #d55e00;background:#d55e0020"
    how = f"run `battnb data --download {name}` in a terminal, or load your teacher's file with "
    how += "`battnb data --load FILE`"
    how = "set `simulated = False`" if asked else how
    text = f"{name}: {DATA_NOTICES['stand-in']} Your tables will differ from the published figures. "
    text += f"For the measurements, {how}, and then run all cells again."
    return f'<p class="battnb-notice" role="note" style="{style}"><b>Simulated data.</b> {_inline(text)}</p>'


def answer(text: str) -> str:
    return f'<p class="battnb-answer">{escape(text)}</p>'


def figure(uri: str, caption: str, alt: str) -> str:
    return (
        f'<figure class="battnb-figure"><img src="{uri}" alt="{escape(alt)}" style="max-width:100%">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def slider(uris: Mapping[str, str], still: str, control: str, caption: str, alt: str) -> str:
    """The frame called `still`, with the others in an attribute for `SCRIPT` to find."""
    frames = json.dumps([[label, "" if label == still else uri] for label, uri in uris.items()])
    return (
        f'<figure class="battnb-figure" data-control="{escape(control)}" data-frames="{escape(frames)}">'
        f'<img src="{uris[still]}" alt="{escape(alt)}" style="max-width:100%">'
        f'<p class="battnb-state" aria-live="polite">{escape(still)}</p>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def number(value: Any, digits: int = 3) -> str:
    """So many significant digits, or all those before the point."""
    if not isinstance(value, float):
        return str(value)
    if value != 0 and abs(value) < 1e-4:
        return f"{value:.1e}"
    text = f"{value:#.{digits}g}"
    return f"{value:,.0f}" if value == 0 or "e" in text or text.endswith(".") else text


def pivot(
    found: pd.DataFrame, rows: str | list[str], columns: str | list[str], mean: bool, digits: int
) -> pd.DataFrame:
    """Tidy results as a grid of "value ± spread", with rows and columns in order of appearance."""

    def text(group: pd.DataFrame) -> str:
        first = group.iloc[0]
        if len(group) == 1 and first["data"] == "paper":
            return f"{first['value']:,g}"  # as printed
        if len(group) == 1 and first["unit"] in ("cells", "count"):
            return f"{first['value']:,.0f}"
        spread = f" ± {number(first['spread'], 2)}" if len(group) == 1 and first["spread"] else ""
        return number(group["value"].mean(), digits) + spread

    lines = {}
    for row, line in found.groupby(rows, sort=False):
        lines[row] = {column: text(group) for column, group in line.groupby(columns, sort=False)}
        if mean:
            lines[row]["mean"] = number(line["value"].mean(), digits)
    order = _grouped(list(lines))
    shown = pd.DataFrame([lines[row] for row in order], index=pd.Index(order))
    shown.columns = pd.Index(list(shown.columns))  # tuples become a header of several rows
    return shown[[*shown.columns.drop("mean"), "mean"]] if mean else shown


def _grouped(rows: list[Any]) -> list[Any]:
    """Rows with several labels stand together under each of the outer ones."""
    if not isinstance(rows[0], tuple):
        return rows
    first: dict[tuple, int] = {}
    for place, row in enumerate(rows):
        for depth in range(len(row)):
            first.setdefault(row[: depth + 1], place)
    return sorted(rows, key=lambda row: [first[row[: depth + 1]] for depth in range(len(row))])


def table(frame: pd.DataFrame, caption: str = "", index: bool = True, folded: bool = False) -> str:
    body = frame.map(lambda value: "–" if pd.isna(value) else number(value))
    with pd.option_context("display.max_colwidth", None):
        html = body.to_html(border=0, index=index, index_names=False, justify="left", escape=True)
    # Numbers must not wrap, but long cells hold words.
    html = re.sub(r"<td>(?=[^<]{30})", '<td class="battnb-words">', html)
    box, label = ("details", "summary") if folded else ("div", "p")
    title = f'<{label} class="battnb-caption">{_inline(caption)}</{label}>' if caption else ""
    return f'<{box} class="battnb-table">{title}<div class="battnb-scroll" tabindex="0">{html}</div></{box}>'


def _badge(verdict: str, text: str = "") -> str:
    return (
        f'<span class="verdict verdict-{escape(verdict.replace(" ", "-"))}">{escape(text or verdict)}</span>'
    )


def tally(counts: Mapping[str, Mapping[str, int]]) -> str:
    """For each title, how many claims got each verdict."""
    items = ""
    for title, found in counts.items():
        badges = " ".join(_badge(verdict, f"{count} {verdict}") for verdict, count in found.items() if count)
        items += f"<li><b>{escape(title)}</b><br>{badges}</li>"
    return f'<ul class="battnb-tally">{items}</ul>'


def judged(claim: Mapping[str, str], unit: str, cases: str) -> str:
    """A claim as a list item that can be read alone. `unit` follows each figure that lacks one.

    Figures with a unit are errors. What the unit says after a comma is said only once.
    """

    def measured(text: str, unit: str = unit.partition(",")[0]) -> str:
        return (text + " " * (unit[:1] != "%") + unit).strip() if text[-1:].isdigit() else text

    told = f"The paper: {measured(claim['paper'], unit)}. Our rerun: {measured(claim['rerun'])}."
    if claim["baseline"]:
        name, _, score = claim["baseline"].rpartition(" ")
        answer = claim["beats_baseline"]
        outcome = {"yes": "does better", "no": "does no better"}.get(answer, f"does better {answer} {cases}")
        with suppress(ValueError):  # the rerun may be several figures, or words
            if (
                unit
                and answer not in ("yes", "no")
                and float(claim["rerun"].partition(" ")[0]) > float(score)
            ):
                outcome += ", but is worse on average"
        told += f" The best naive baseline, “{name}”, scores {measured(score)}; the paper's method {outcome}."
    title = escape(re.sub(r" \((mean )?\w+ shown\)", "", claim["claim"]))
    detail = escape(f"{told} {claim['note']}".strip())
    return f"<li><b>{title}</b> {_badge(claim['verdict'])}<br><span>{detail}</span></li>"


def claims(rows: Iterable[Mapping[str, str]]) -> str:
    """The verdict table. On a phone each row becomes a card, of the cells that have a `data-label`."""
    heads = ["Claim", "Verdict", "Paper", "Rerun", "Best naive baseline", "Beats it"]
    lines = []
    for row in rows:
        text = {name: escape(value) or "–" for name, value in row.items()}
        note = f"<br><small>{text['note']}</small>" if row["note"] else ""
        cells = [text["claim"] + note, _badge(row["verdict"])]
        cells += [text[name] for name in ("paper", "rerun", "baseline", "beats_baseline")]
        labelled = zip(heads, cells, strict=True)
        lines.append(
            "".join("<td>–</td>" if b == "–" else f'<td data-label="{a}">{b}</td>' for a, b in labelled)
        )
    if not lines:
        return notice("No verdicts: they are given only for the paper's own experiment and data.")
    head = "".join(f"<th>{name}</th>" for name in heads)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return (
        '<div class="battnb-table battnb-claims battnb-cards">'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )
