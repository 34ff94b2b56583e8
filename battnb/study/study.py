"""A notebook's link to the book: data in; tables, figures, quoted numbers and verdicts out."""

import json
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from IPython.display import HTML, display
from matplotlib.figure import Figure

from battnb import datasets
from battnb.errors import InputError
from battnb.study import cells, labels, markup, models, plots, results
from battnb.study.judging import Judge
from battnb.tables import Tables, warnings_in

if TYPE_CHECKING:
    from battnb.study.answers import Answer

STAMPS = {"stand-in": "SIMULATED STAND-IN, not measured", "simulated": "Simulated"}
CELL_FACTS = {"rated_Ah": "rating (Ah)", "v_min_V": "lower limit (V)", "v_max_V": "upper limit (V)"}
_OPEN: dict[tuple, tuple[int, "Study"]] = {}  # by the cell that made each, with its execution


class Study(Judge):
    """One run of one chapter."""

    def __init__(self, chapter: str, simulated: bool = False, as_in_paper: bool = True) -> None:
        """`as_in_paper` is false when parameters have changed the paper's experiment into another."""
        cell, execution = cells.running() or (None, 0)
        then, earlier = _OPEN.get((cell, chapter, simulated), (execution, None))
        if cell:
            _OPEN[cell, chapter, simulated] = execution, self
        if earlier and then != execution:  # a lab's set-up was run again, which must lose nothing
            self.__dict__ = earlier.__dict__ | {"as_in_paper": as_in_paper}
            return
        super().__init__(chapter, as_in_paper)
        self.simulated = simulated
        self.notes: list[str] = []
        self._answer = ""
        self._warnings: list[str] = []
        self._files: list[str] = []
        self._left_out: dict[str, str] = {}
        self._started_s = time.perf_counter()

    def load(self, name: str) -> Tables:
        """A measured data set, or its stand-in. Later results and figures are labelled accordingly."""
        tables = datasets.load(name, simulated=self.simulated)
        self.sources[name] = tables.source
        self.source = "stand-in" if "stand-in" in self.sources.values() else tables.source
        self.notes += [f"{name}: {note}" for note in tables.notes]
        if tables.source == "stand-in":
            display(HTML(markup.stand_in(name, self.simulated)))
        return tables

    def given(self, paths: Sequence[str]) -> Any:
        """The user's data: these paths, or the DataFrames that they stand for, from `battnb.run`."""
        if handed_on := os.environ.get("BATTNB_FRAMES"):
            return pd.read_pickle(handed_on)
        return [Path(path) for path in paths]

    def read(
        self, paths: Sequence[str], options: Mapping[str, Any], show: bool = True, **facts: float | None
    ) -> Tables:
        """A user's files. `facts` that are not None replace what was inferred about each cell."""
        from battnb.reading import read
        from battnb.study.answers import in_scale, positive

        given = {name: value for name, value in facts.items() if value is not None}
        positive(**given)
        tables = read(self.given(paths), **options, keep_going=True)
        if "rated_Ah" in given:
            first_Ah = tables.ageing().cycles.groupby("cell")["capacity_Ah"].first().dropna()
            if len(first_Ah):  # only a slip of the unit: whether it suits each cell is for the method to say
                in_scale(
                    "rated_Ah",
                    given["rated_Ah"],
                    first_Ah.median(),
                    "the cells' first capacity",
                    below=100,
                    above=100,
                )
        tables = replace(tables, cells=tables.cells.assign(**given))
        self.source = "user"
        self.sources |= dict.fromkeys(tables.names, "user")
        self.notes += tables.notes
        for warning in warnings_in(tables.notes):
            self._warnings.append(warning)
            self._show(markup.notice(warning), warning, "warning")
        if show:
            shown = tables.cells.set_index("cell")[list(CELL_FACTS)].rename(columns=CELL_FACTS)
            shown["complete ageing cycles"] = tables.ageing().cycles.groupby("cell")["capacity_Ah"].count()
            if "rated_Ah" not in given:  # with no whole cycle, only the largest step stands in for it
                shown.loc[~(shown["complete ageing cycles"] > 0), CELL_FACTS["rated_Ah"]] = np.nan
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

    def tell(self, answer: "Answer") -> None:
        """Open the report with a class's answer, and show those of its warnings that are not yet shown."""
        shown = {note.sentence for note in warnings_in(self.notes)} | set(self.notes)
        for warning in answer.warnings:
            if warning not in shown:
                self.notice(warning)
                self._warnings.append(warning)
        self.answer(answer.sentence)

    def leave_out(self, rows: str, reason: str) -> None:
        """Say that this machine cannot make the results that match `rows`, as in "experiment/method"."""
        self._left_out[rows] = reason
        self.notice(reason)

    def figure(
        self, figure: Figure, caption: str, alt: str = "", data: str | None = None, lead: bool = False
    ) -> None:
        """Show a figure. The caption makes its point; `alt` says what is drawn, and concludes nothing.

        In the report, the `lead` figure stands under the answer.
        """
        alt = alt or caption
        uri = plots.data_uri(figure, STAMPS.get(data or self.source, ""))
        self._show(markup.figure(uri, caption if self._concludes(data) else alt, alt), alt, "lead" * lead)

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
        self._show(markup.slider(uris, still, control, caption if self._concludes(data) else alt, alt), alt)

    def _concludes(self, data: str | None) -> bool:
        """Whether a caption's point holds. What is always simulated owes nothing to a stand-in."""
        return self.comparable or (data == "simulated" and self.as_in_paper and self.source != "user")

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
        found = self._results_so_far()
        found = pd.concat([self.published, found]) if self.comparable else found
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

    def keep(self, save: Callable[[Path], None]) -> None:
        """`save_model` for a class of the library, given its `save`."""
        if folder := os.environ.get("BATTNB_RUN_DIR"):
            save(Path(folder, models.FILE))
            self._files.append(models.FILE)

    def quote(self, **values: float | np.floating | np.integer | str) -> None:
        """Offer numbers to the prose, which cites them as {glue:text}`name`."""
        for name, value in values.items():
            plain = value.item() if isinstance(value, np.generic) else value
            if isinstance(plain, float) and not np.isfinite(plain):
                raise ValueError(f"quoted number {name} is not finite")
            _glue(name, plain)

    def finish(self) -> None:
        """Offer the verdict table and run time to the page; under `battnb run`, write the result files."""
        claims = [asdict(claim) for claim in self.claims.values()]
        if self.source != "user":
            _glue("verdicts", HTML(markup.claims(claims)))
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
            optional: dict[str, Any] = {"answer": self._answer, "warnings": self._warnings}
            optional |= {"left_out": self._left_out, "files": self._files}
            found |= {name: value for name, value in optional.items() if value}
            Path(folder, "run.json").write_text(json.dumps(found), encoding="utf-8")

    @staticmethod
    def _show(html: str, text: str, place: str = "") -> None:
        """`place` moves it to the head of the report: the answer, its lead figure, or a warning."""
        mark = {"report": True} | ({"place": place} if place else {})
        display({"text/html": html, "text/plain": text}, raw=True, metadata={"battnb": mark})


def _glue(name: str, value: Any) -> None:
    if cells.running():  # a lab's prose already holds its numbers
        return
    from myst_nb import glue  # it imports Sphinx, which a run on a user's files can do without

    glue(name, value, display=False)
