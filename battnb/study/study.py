"""A notebook's link to the book: data in; tables, figures, quoted numbers and verdicts out."""

import json
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from IPython.display import HTML, display
from matplotlib.figure import Figure
from myst_nb import glue

from battnb import datasets
from battnb.errors import InputError
from battnb.paths import project_root
from battnb.study import labels, markup, models, plots, results, verdicts
from battnb.study.ledger import Ledger
from battnb.tables import Tables

STAMPS = {"stand-in": "SIMULATED STAND-IN, not measured", "simulated": "Simulated"}
CELL_FACTS = {"rated_Ah": "rating (Ah)", "v_min_V": "lower limit (V)", "v_max_V": "upper limit (V)"}


class Study(Ledger):
    """One run of one chapter."""

    def __init__(self, chapter: str, simulated: bool = False, as_in_paper: bool = True) -> None:
        """`as_in_paper` is false when parameters have changed the paper's experiment into another."""
        super().__init__()
        self.as_in_paper = as_in_paper
        self.chapter = chapter
        self.simulated = simulated
        self.sources: dict[str, str] = {}
        self.notes: list[str] = []
        self._answer = ""
        self._labels = {of_user: labels.of(chapter, of_user) for of_user in (False, True)}
        self._files: list[str] = []
        self._left_out: dict[str, str] = {}
        self.claims: dict[str, verdicts.Claim] = {}
        self._started_s = time.perf_counter()
        path = project_root() / "data" / "published" / f"{chapter}.csv"
        self.published = results.read(path) if path.exists() else pd.DataFrame(columns=results.RESULT_COLUMNS)

    def load(self, name: str) -> Tables:
        """A measured data set, or its stand-in. Later results and figures are labelled accordingly."""
        tables = datasets.load(name, simulated=self.simulated)
        self.sources[name] = tables.source
        self.source = "stand-in" if "stand-in" in self.sources.values() else tables.source
        self.notes += [f"{name}: {note}" for note in tables.notes]
        if tables.source == "stand-in":
            display(HTML(markup.notice(f"{name}: {markup.DATA_NOTICES['stand-in']}")))
        return tables

    def read(
        self, paths: Sequence[str], options: Mapping[str, Any], show: bool = True, **facts: float | None
    ) -> Tables:
        """A user's files. `facts` that are not None replace what was inferred about each cell."""
        from battnb.reading import read

        given = {name: value for name, value in facts.items() if value is not None}
        if wrong := [name for name, value in given.items() if value <= 0]:
            raise InputError(f"{wrong[0]} must be positive")
        tables = read([Path(path) for path in paths], **options)
        tables = replace(tables, cells=tables.cells.assign(**given))
        self.source = "user"
        self.sources |= dict.fromkeys(tables.names, "user")
        self.notes += tables.notes
        for warning in filter(results.is_warning, tables.notes):
            self._show(markup.notice(warning), warning, "warning")
        if show:
            shown = tables.cells.set_index("cell")[list(CELL_FACTS)].rename(columns=CELL_FACTS)
            shown["complete ageing cycles"] = tables.ageing().cycles.groupby("cell")["capacity_Ah"].count()
            origin = "".join(
                f". The {CELL_FACTS.get(name, name)} "
                + ("is as given" if name in given else f"can be set with -p {name}")
                for name in facts
            )
            self.table(shown, f"Your cells, as inferred from the files{origin}")
        return tables

    def enough(self, counts: Mapping[str, int], needed: int, of: str) -> list[str]:
        """The names whose count is enough. The others are reported, and it is an error if none is left."""
        short = [f"{name} has {count}" for name, count in counts.items() if count < needed]
        message = f"at least {needed} {of} are needed, and {', '.join(short[:5])}" + " ..." * (len(short) > 5)
        if len(short) == len(counts):
            raise InputError(message)
        if short:
            self.notice(f"Some cells were left out: {message}.")
        return [name for name, count in counts.items() if count >= needed]

    def notice(self, text: str) -> None:
        """Tell the reader something that bears on the results, in the page and in `run.json`."""
        self.notes.append(text)
        self._show(markup.notice(text), text, "warning")

    def answer(self, sentence: str) -> None:
        """What the run found, in a sentence. It opens the report, and the terminal prints it."""
        self._answer = sentence
        self._show(markup.answer(sentence), sentence, "answer")

    def label(self, key: str) -> str:
        """The plain words for a result's key; the key itself, if it needs none."""
        return labels.find(key, self._labels[self.source == "user"]) or key

    def leave_out(self, rows: str, reason: str) -> None:
        """Say that this machine cannot make the results that match `rows`, as in "experiment/method"."""
        self._left_out[rows] = reason
        self.notice(reason)

    @property
    def comparable(self) -> bool:
        """May this run be set beside the paper, and judged?"""
        return self.as_in_paper and not {"stand-in", "user"} & set(self.sources.values())

    def paper(self, experiment: str, subject: str, method: str, metric: str) -> float:
        """A figure as the paper prints it."""
        return float(self.published.set_index(results.KEY)["value"][experiment, subject, method, metric])

    def figure(
        self, figure: Figure, caption: str, alt: str = "", data: str | None = None, lead: bool = False
    ) -> None:
        """Show a figure. The caption makes its point; `alt` says what is drawn, and concludes nothing.

        In the report, the `lead` figure stands under the answer.
        """
        alt = alt or caption
        uri = plots.data_uri(figure, STAMPS.get(data or self.source, ""))
        self._show(markup.figure(uri, caption if self.comparable else alt, alt), alt, "lead" * lead)

    def slider(
        self,
        frames: Iterable[tuple[str, Figure]],
        control: str,
        caption: str,
        alt: str,
        data: str | None = None,
    ) -> None:
        """Show labelled figures under a slider called `control`. A notebook shows only the middle one."""
        stamp = STAMPS.get(data or self.source, "")
        uris = {label: plots.data_uri(figure, stamp, cropped=False) for label, figure in frames}
        if not uris:
            raise ValueError("a slider needs at least one frame")
        still = list(uris)[len(uris) // 2]
        self._show(markup.slider(uris, still, control, caption if self.comparable else alt, alt), alt)

    def diagram(self, figure: Figure, caption: str, alt: str) -> None:
        """Show a drawing that holds no data, and so is the same in every run."""
        self._show(markup.figure(plots.data_uri(figure), caption, alt), alt)

    def table(self, frame: pd.DataFrame, caption: str, index: bool = True, folded: bool = False) -> None:
        self._show(markup.table(frame, caption, index, folded), caption)

    def compare(
        self,
        caption: str,
        *,
        rows: str | list[str] = "method",
        columns: str | list[str] = "subject",
        mean: bool = False,
        digits: int = 3,
        folded: bool = False,
        **wanted: str | Sequence[str],
    ) -> None:
        """Show the results that match `wanted` (by experiment, subject, method or metric), in that order.

        The paper's figures join them where that is allowed. Results that share a place in the table are
        averaged, and `mean` adds the mean over the columns.
        """
        found = pd.concat([self.published, self.results]) if self.comparable else self.results
        found = found.reset_index(drop=True).astype({"value": float, "spread": float})
        for name, values in reversed(wanted.items()):
            listed = [values] if isinstance(values, str) else values
            ranks = found[name].map({value: rank for rank, value in enumerate(listed)})
            found = found.loc[ranks.dropna().sort_values(kind="stable").index]
        if found.empty:
            return
        found = labels.in_words(found, self.chapter, self.source == "user")
        found.loc[found["data"] == "paper", "method"] += " (paper)"
        self.table(markup.pivot(found, rows, columns, mean, digits), caption, folded=folded)

    def save(self, frame: pd.DataFrame, name: str) -> None:
        """Under `battnb run`, add a CSV file of this name to the run's folder."""
        if folder := os.environ.get("BATTNB_RUN_DIR"):
            results.write(frame, Path(folder, name))
            self._files.append(name)

    def save_model(self, values: Mapping[str, Any]) -> None:
        """Under `battnb run`, add this chapter's model to the run's folder, for `--model`."""
        if folder := os.environ.get("BATTNB_RUN_DIR"):
            models.write(values, self.chapter, self.source, Path(folder, models.FILE))
            self._files.append(models.FILE)

    def quote(self, **values: float | np.floating | np.integer | str) -> None:
        """Offer numbers to the prose, which cites them as {glue:text}`name`."""
        for name, value in values.items():
            plain = value.item() if isinstance(value, np.generic) else value
            if isinstance(plain, float) and not np.isfinite(plain):
                raise ValueError(f"quoted number {name} is not finite")
            glue(name, plain, display=False)

    def claim(self, claim: str, cases: Iterable[verdicts.Case] | str, **columns: str) -> None:
        """Judge a claim from its cases, or call it `verdicts.NOT_TESTABLE`; see `verdicts.Claim`."""
        if self.comparable:
            verdict = cases if isinstance(cases, str) else verdicts.verdict(cases)
            self.claims[claim] = verdicts.Claim(claim=claim, verdict=verdict, **columns)

    def claim_error(
        self,
        claim: str,
        experiment: str,
        method: str,
        metrics: Sequence[str],
        baselines: Sequence[str],
        note: str = "",
        subjects: Sequence[str] = (),
    ) -> None:
        """Judge every error that the paper prints for a method. The table shows the first metric's mean."""
        if not self.comparable:
            return
        printed = self.published.query(
            "experiment == @experiment and method == @method and metric in @metrics"
        )
        printed = printed[printed["subject"].isin(subjects)] if subjects else printed
        cases = [
            verdicts.error(
                self.runs(experiment, row.subject, method, row.metric),
                row.value,
                self.value(experiment, row.subject, "constant", row.metric),
            )
            for row in printed.itertuples()
        ]
        shown = printed[printed["metric"] == metrics[0]]
        subjects = list(shown["subject"])
        errors = {
            name: np.array([self.value(experiment, subject, name, metrics[0]) for subject in subjects])
            for name in (method, *baselines)
        }
        best = min(baselines, key=lambda name: errors[name].mean())
        held = sum(case in (verdicts.Case.HOLDS, verdicts.Case.UNINFORMATIVE) for case in cases)
        self.claim(
            claim,
            cases,
            paper=markup.number(float(shown["value"].mean())),
            rerun=markup.number(errors[method].mean()),
            baseline=f"{self.label(best)} {markup.number(errors[best].mean())}",
            beats_baseline=verdicts.answer(errors[method] < np.min([errors[b] for b in baselines], axis=0)),
            note=f"{held} of {len(cases)} printed figures reached. {note}".strip(),
        )

    def finish(self) -> None:
        """Offer the verdict table and run time to the page; under `battnb run`, write the result files."""
        claims = [asdict(claim) for claim in self.claims.values()]
        if self.source != "user":
            glue("verdicts", HTML(markup.claims(claims)), display=False)
        self.quote(run_minutes=(time.perf_counter() - self._started_s) / 60)
        if folder := os.environ.get("BATTNB_RUN_DIR"):
            results.write(self.results, Path(folder, "results.csv"))
            results.write(self.predictions, Path(folder, "predictions.csv"))
            found = {
                "data": self.sources,
                "comparable": self.comparable,
                "notes": self.notes,
                "claims": claims,
            }
            optional = {"answer": self._answer, "left_out": self._left_out, "files": self._files}
            found |= {name: value for name, value in optional.items() if value}
            Path(folder, "run.json").write_text(json.dumps(found), encoding="utf-8")

    @staticmethod
    def _show(html: str, text: str, place: str = "") -> None:
        """`place` moves it to the head of the report: the answer, its lead figure, or a warning."""
        mark = {"report": True} | ({"place": place} if place else {})
        display({"text/html": html, "text/plain": text}, raw=True, metadata={"battnb": mark})
