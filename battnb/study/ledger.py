"""A chapter's results and predictions, checked as they are recorded."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from battnb.study.cells import Owners
from battnb.study.results import PREDICTION_COLUMNS, RESULT_COLUMNS
from battnb.study.scores import PERCENT_METRICS, score
from battnb.study.verdicts import spread

MOST_SAVED_PREDICTIONS = 50_000  # above this for one method, only its first run is saved
Key = tuple[str, str, str, str]
Row = tuple[str, NDArray[np.float64], str]  # the unit, each run's value, and the kind of data


class Ledger:
    def __init__(self) -> None:
        self.source = "simulated"  # the kind of data that results get unless they name their own
        self._rows: dict[Key, Row] = {}
        self._predictions: dict[Key, pd.DataFrame] = {}
        self._owners = Owners()

    def note(
        self,
        experiment: str,
        subject: str,
        method: str,
        metric: str,
        unit: str,
        values: ArrayLike,
        data: str | None = None,
    ) -> None:
        """Record a result: one value, or one for each run."""
        self._drop_outdated()
        key = (experiment, subject, method, metric)
        runs = np.asarray(values, dtype=float).ravel()
        if runs.size == 0 or not np.isfinite(runs).all():
            raise ValueError(f"result {'/'.join(key)} is missing or not finite")
        self._rows[key] = (unit, runs, data or self.source)
        self._owners.add(key)

    def _drop_outdated(self) -> None:
        for key in self._owners.outdated():
            self._rows.pop(key, None)

    def record(
        self,
        experiment: str,
        subject: str,
        method: str,
        *,
        quantity: str,
        unit: str,
        x: ArrayLike,
        actual: ArrayLike,
        predicted: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        metrics: Sequence[str] | dict[str, str] = ("mae", "rmse"),
        data: str | None = None,
    ) -> None:
        """Keep predictions, shaped (points,) or (runs, points), and score them.

        Intervals add `coverage90` and `width90`. A dict of metrics maps a result's name to its score.
        With no metrics nothing is scored, and `actual` may be NaN.
        """
        guesses = np.atleast_2d(np.asarray(predicted, dtype=float))
        named = dict(metrics) if isinstance(metrics, dict) else {name: name for name in metrics}
        if lower is not None and named:
            named |= {"coverage90": "coverage90", "width90": "width90"}
        for name, metric in named.items():
            values = score(metric, actual, guesses, lower, upper) if guesses.size else np.empty(0)
            self.note(
                experiment, subject, method, name, "%" if metric in PERCENT_METRICS else unit, values, data
            )
        saved = len(guesses) if guesses.size <= MOST_SAVED_PREDICTIONS else 1
        columns: dict[str, Any] = {"run": np.arange(1, len(guesses) + 1)[:, None], "x": x, "actual": actual}
        columns |= {"predicted": guesses, "lower": lower, "upper": upper}
        flat = {
            name: np.broadcast_to(np.asarray(values, dtype=float), guesses.shape)[:saved].ravel()
            for name, values in columns.items()
        }
        key = (experiment, subject, method, quantity)
        self._predictions[key] = pd.DataFrame(dict(zip(PREDICTION_COLUMNS, key, strict=False)) | flat)

    def runs(self, experiment: str, subject: str, method: str, metric: str) -> NDArray[np.float64]:
        """A result's value in each run."""
        key = (experiment, subject, method, metric)
        if key not in self._rows:
            raise LookupError(f"result {'/'.join(key)} is missing")
        return self._rows[key][1]

    def value(self, experiment: str, subject: str | Sequence[str], method: str, metric: str = "mae") -> float:
        """A result's mean over its runs, and over the subjects if several are given."""
        subjects = [subject] if isinstance(subject, str) else subject
        return float(np.mean([self.runs(experiment, name, method, metric).mean() for name in subjects]))

    def require(
        self,
        experiments: Iterable[str],
        subjects: Iterable[str],
        methods: Iterable[str],
        metrics: Iterable[str],
    ) -> None:
        """Fail unless every combination has a result."""
        for key in product(experiments, subjects, methods, metrics):
            self.runs(*key)

    @property
    def results(self) -> pd.DataFrame:
        return self._table(self._rows)

    def _results_so_far(self) -> pd.DataFrame:
        """In a live notebook, without those of the cells below the running one."""
        self._drop_outdated()
        keys = self._owners.so_far()
        if keys is None:
            return self.results
        return self._table({key: self._rows[key] for key in keys if key in self._rows})

    @staticmethod
    def _table(noted: Mapping[Key, Row]) -> pd.DataFrame:
        rows = [
            (*key, unit, runs.mean(), spread(runs), len(runs), data)
            for key, (unit, runs, data) in noted.items()
        ]
        return pd.DataFrame(rows, columns=RESULT_COLUMNS)

    @property
    def predictions(self) -> pd.DataFrame:
        if not self._predictions:
            return pd.DataFrame(columns=PREDICTION_COLUMNS)
        return pd.concat(self._predictions.values(), ignore_index=True)
