"""Setting a chapter's results beside its paper's, and judging the paper's claims."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from battnb.paths import project_root
from battnb.study import labels, markup, results, verdicts
from battnb.study.ledger import Ledger


class Judge(Ledger):
    def __init__(self, chapter: str, as_in_paper: bool) -> None:
        super().__init__()
        self.chapter, self.as_in_paper = chapter, as_in_paper
        self.sources: dict[str, str] = {}
        self.claims: dict[str, verdicts.Claim] = {}
        self._labels = {of_user: labels.of(chapter, of_user) for of_user in (False, True)}
        path = project_root() / "data" / "published" / f"{chapter}.csv"
        self.published = results.read(path) if path.exists() else pd.DataFrame(columns=results.RESULT_COLUMNS)

    def label(self, key: str) -> str:
        """The plain words for a result's key; the key itself, if it needs none."""
        return labels.find(key, self._labels[self.source == "user"]) or key

    @property
    def comparable(self) -> bool:
        """May this run be set beside the paper, and judged?"""
        return self.as_in_paper and not {"stand-in", "user"} & set(self.sources.values())

    def paper(self, experiment: str, subject: str, method: str, metric: str) -> float:
        """A figure as the paper prints it."""
        return float(self.published.set_index(results.KEY)["value"][experiment, subject, method, metric])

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
        unit = self._rows[experiment, subjects[0], method, metrics[0]][0]
        reached = (
            f"Ours is at most {verdicts.ERROR_ALLOWANCE:g} times the paper's "
            f"for {held} of its {len(cases)} printed figures."
        )
        self.claim(
            claim,
            cases,
            paper=markup.number(float(shown["value"].mean())),
            rerun=markup.number(errors[method].mean()),
            baseline=f"{self.label(best)} {markup.number(errors[best].mean())}",
            beats_baseline=verdicts.answer(errors[method] < np.min([errors[b] for b in baselines], axis=0)),
            note=f"The errors are means, in {unit}. {reached} {note}".strip(),
        )
