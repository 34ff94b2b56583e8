# %% [markdown]
# # Released names that `life_forecast` no longer teaches
#
# `battnb.library.life_forecast` finds them here. Each still does what it did. A saved model of format 1 is a `LifeModel`.

# %% tags=["method"]
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import cdist
from sklearn.linear_model import GammaRegressor, LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import battnb
from battnb.library.life_forecast import (
    History,
    OwnCell,
    _doubts,
    _guarded,
    _has_sisters,
    _restored,
    _unlike,
    recent_regression,
    with_interval,
)
from battnb.study.models import Values

Array = NDArray[np.floating]
Index = NDArray[np.int64]
_LARGEST_EXPONENT = 30  # no fitted correction or margin comes near e to this power


def faded_by(past: History, shares: ArrayLike) -> Array:
    """The health lost by each share of the age so far, read off the closest curve that
    never rises.
    """
    falling = isotonic_regression(past.health, increasing=False).x
    return 1 - np.interp(
        past.cycle[0] + np.multiply(shares, np.ptp(past.cycle)), past.cycle, falling
    )


def straight_line(past: History, level: float) -> float:
    """The cycle at which it would reach `level`, at the pace of the last quarter of its
    history.
    """
    before, now = faded_by(past, [0.75, 1])
    return (
        past.cycle[-1]
        + (1 - now - level) / max(now - before, 1e-4) * np.ptp(past.cycle) / 4
    )


def parabola(past: History, level: float) -> float:
    roots = np.polynomial.Polynomial.fit(past.cycle, past.health - level, 2).roots()
    ahead = roots[np.isreal(roots) & (roots.real > past.cycle[-1])].real
    return ahead.min() if len(ahead) else straight_line(past, level)


def plain_ridge(
    pasts: Sequence[History], levels: Array, lives: Array
) -> Callable[[History, float], float]:
    def seven(past: History, level: float) -> list[float]:
        quarter, half, three_quarters, nine_tenths, now = faded_by(
            past, [0.25, 0.5, 0.75, 0.9, 1]
        )
        slopes = [
            (now - nine_tenths) / 0.1,
            (now - three_quarters) / 0.25,
            (now - half) / 0.5,
        ]
        return [np.log(past.cycle[-1]), 1 - now - level, quarter, half, *slopes]

    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 2, 9)))
    ridge.fit(
        list(map(seven, pasts, levels)),
        np.log(lives / [past.cycle[-1] for past in pasts] - 1),
    )
    return lambda past, level: (
        past.cycle[-1] * (1 + np.exp(ridge.predict([seven(past, level)])[0]))
    )


def describe(past: History, levels: Array) -> Array:
    """A row for each level of health that is asked for."""
    tenth, quarter, half, three_quarters, nine_tenths, now = faded_by(
        past, [0.1, 0.25, 0.5, 0.75, 0.9, 1]
    )
    # The small constants keep a flat curve's logarithms finite.
    fade = max(now, 0) + 0.002
    paces = (now - np.array([nine_tenths, three_quarters, half])) / [
        0.1,
        0.25,
        0.5,
    ] / fade + 0.1
    early = np.clip(np.array([tenth, quarter]) / fade, -0.5, 1)
    shape = [
        np.log(fade),
        *np.log(paces),
        *early,
        np.log(np.ptp(past.cycle)),
        np.log(past.new_Ah),
    ]
    to_go = np.maximum(1 - now - levels, 1e-4)
    return np.column_stack([np.log(to_go), np.tile(shape, (len(levels), 1))])


def _on_the_line(x: Array) -> Array:
    """The logarithm of cycles left over cycles used, at the pace of the last
    quarter.
    """
    return x[:, 0] - x[:, 1] - x[:, 3]


# %% tags=["method"]
@dataclass(frozen=True)
class LifeModel:
    middle: Array
    scale: Array
    limits: Array  # the lowest and highest z of its lessons
    centres: Array
    weights: Array
    spread: Array  # see `margin`
    deepest: float  # the lowest health that five of its cells reached
    cells: int
    scatter: float  # that of its noisiest cells' readings

    def z(self, x: Array) -> Array:
        return (x[:, : len(self.middle)] - self.middle) / self.scale

    def basis(self, x: Array) -> Array:
        z = self.z(x).clip(*self.limits)
        return np.column_stack(
            [np.ones(len(z)), z, np.exp(-cdist(z, self.centres, "sqeuclidean") / 8)]
        )

    def margin(self, x: Array) -> Array:
        """Half the width of the interval of f.

        It depends on the fade so far and the fade to go.
        """
        return np.exp(
            self.spread[0] + self.z(x).clip(*self.limits)[:, :2] @ self.spread[1:]
        )

    def forecast(self, past: History, levels: ArrayLike) -> Array:
        """The cycle at which it reaches each of some falling levels.

        Rows: the forecast, and its 90% interval.
        """
        x = describe(past, np.atleast_1d(np.asarray(levels, float)))
        f = self.basis(x) @ self.weights + np.outer([0, -1, 1], self.margin(x))
        left = np.ptp(past.cycle) * np.exp(_on_the_line(x) + f)
        return past.cycle[-1] + np.maximum.accumulate(left, axis=1)

    def unlike(self, past: History) -> str:
        z = self.z(describe(past, np.array([0.8])))
        beyond = np.abs(z - z.clip(*self.limits))[0]
        if not len(self.centres):  # the general model
            return "fade" if beyond[1:].max() > 2 else ""
        if beyond[8] * self.scale[8] > np.log(1.1):
            return "capacity"
        if _scatter(past) > max(2 * self.scatter, 0.002):
            return "scatter"
        return "fade" if cdist(z[:, 1:8], self.centres[:, 1:8]).min() > 1.5 else ""

    @classmethod
    def of(cls, saved: Mapping[str, Any]) -> "LifeModel":
        values = {field.name: saved[field.name] for field in fields(cls)}
        values |= {
            name: np.array(value, float)
            for name, value in values.items()
            if isinstance(value, list)
        }
        return cls(
            **values | {"centres": values["centres"].reshape(-1, len(values["middle"]))}
        )

    @classmethod
    def check(cls, values: Values) -> None:
        sisters = bool(values.saved.get("centres"))
        size = 9 if sisters else 7
        bumps = len(values.numbers("centres", *((None, size) if sisters else (0,))))
        values.numbers("middle", size)
        values.numbers("scale", size, above=0)
        values.numbers("weights", 1 + size + bumps)
        spread = values.numbers("spread", 3)
        sound = spread[0] < np.log(10) and abs(spread).max() < _LARGEST_EXPONENT
        values.require(sound, "its spread is absurd")
        values.require(
            np.diff(values.numbers("limits", 2, size), axis=0).min() >= 0,
            "its limits are reversed",
        )
        values.numbers("cells", above=0)
        values.numbers("deepest", above=0)
        values.require(values.numbers("scatter") >= 0, "its scatter is negative")
        model = cls.of(values.saved)
        usual = model.basis(model.middle[None]) @ model.weights
        values.require(abs(usual[0]) < _LARGEST_EXPONENT, "its weights are absurd")


def unlike(model: Any, past: History) -> str:
    """What, if anything, sets the cell apart from the model's lessons."""
    return _unlike(model, past)


def guarded(model: Any, general: Any, past: History, levels: ArrayLike) -> Array:
    """`model.forecast`, with a wider interval if it has no sisters of this cell."""
    predicted, lower, upper = _guarded(model, general, past, levels)
    if not _has_sisters(model) or unlike(model, past):
        _, least, most = general.forecast(past, levels)
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
        if past.health[-1] > 0.96:  # a knee may be near, and nothing shows it yet
            lower = np.full_like(lower, past.cycle[-1])
    return np.array([predicted, lower, upper])


# %% tags=["method"]
_LEVELS = np.linspace(0.97, 0.70, 10)


def _scatter(cell: History) -> float:
    """The standard deviation of its health about a curve that never rises."""
    return float(
        np.std(cell.health - isotonic_regression(cell.health, increasing=False).x)
    )


def _moments(cell: History) -> pd.DataFrame:
    """A row for each lesson: the cell at each point of health lost, and at ages 1.4
    times apart.
    """
    age, reached = cell.cycle - cell.cycle[0], cell.reaches(_LEVELS)
    by_health = np.searchsorted(
        -np.minimum.accumulate(cell.health), -np.linspace(0.99, 0.73, 27), "right"
    )
    stops = np.union1d(by_health, np.searchsorted(age, 10 * 1.4 ** np.arange(25)))
    stops = stops[(stops >= 2) & (stops < len(age))]
    ahead = (cell.health[stops, None] > _LEVELS + 0.003) & ~(
        reached <= cell.cycle[stops, None]
    )
    x = [
        describe(cell.first(stop + 1), _LEVELS[row])
        for stop, row in zip(stops, ahead, strict=True)
    ]
    row, level = np.nonzero(ahead)
    at = stops[row]
    seen = cell.health[at] - cell.health[-1] >= (cell.health[at] - _LEVELS[level]) / 2
    columns = {
        "level": level,
        "age": age[at],
        "reached": reached[level] - cell.cycle[0],
        "seen": seen,
    }
    return pd.DataFrame(dict(enumerate(np.vstack([np.empty((0, 9)), *x]).T)) | columns)


class _Lessons:
    """The lessons of some cells, and a model that is shaped to fit them but has learned
    nothing.
    """

    def __init__(self, cells: Sequence[History], sisters: bool) -> None:
        cells = sorted(
            cells, key=lambda cell: cell.health[-1]
        )  # so that each fold gets some of the most worn
        rows = pd.concat(
            [_moments(cell).assign(cell=number) for number, cell in enumerate(cells)]
        )
        cell, level, self.x = (
            rows["cell"].to_numpy(),
            rows["level"].to_numpy(),
            rows[range(9)].to_numpy(),
        )
        self.age, self.reached = rows["age"].to_numpy(), rows["reached"].to_numpy()
        self.finished = np.isfinite(self.reached)
        self.mostly_seen = self.finished | rows["seen"].to_numpy()
        self.group = pd.factorize(np.array([each.group for each in cells])[cell])[0]
        if len(set(self.group[self.finished])) < 2:
            raise battnb.InputError(
                "a model needs two or more groups of cells that have lost over 3% of"
                " their capacity"
            )
        fades = np.array([1 - each.health[-1] for each in cells])
        self.worn_groups = len(
            set(self.group[fades[cell] >= 0.75 * min(fades[0], 0.2)])
        )
        unit = cell if sisters else self.group  # each cell counts once, or each fleet
        self.weight = 1 / np.bincount(unit)[unit]

        x = self.x[:, : 9 if sisters else 7]
        middle, scale = x.mean(axis=0), np.maximum(x.std(axis=0), 0.005)
        z = (x - middle) / scale
        centres = z[np.random.default_rng(0).permutation(len(z))[: 200 * sisters]]
        limits, deepest = np.array([z.min(axis=0), z.max(axis=0)]), 1 - fades[:5].min()
        about = (
            deepest,
            len(cells),
            float(np.quantile([_scatter(each) for each in cells], 0.95)),
        )
        self.blank = LifeModel(
            middle, scale, limits, centres, np.empty(0), np.zeros(3), *about
        )
        self.basis = self.blank.basis(self.x)
        bumps = np.exp(-cdist(centres, centres, "sqeuclidean") / 8) + 1e-4 * np.eye(
            len(centres)
        )
        self.roughness = linalg.block_diag(1e-4, np.eye(x.shape[1]), bumps)

        last_x = np.vstack([describe(each, _LEVELS) for each in cells])
        self._last = (
            self.blank.basis(last_x),
            _on_the_line(last_x),
            cell * len(_LEVELS) + level,
        )
        self._last_age = np.array([np.ptp(each.cycle) for each in cells])[cell]

    def wanted(self, weights: Array) -> Array:
        """The right f for each lesson.

        Where the test stopped first, `weights` forecast the rest.
        """
        basis, line, row = self._last
        guessed = self._last_age * (
            1 + np.exp((line + basis @ weights).clip(-10, 10))[row]
        )
        return np.log(
            np.where(self.finished, self.reached, guessed) / self.age - 1
        ) - _on_the_line(self.x)


def _learn(
    lessons: _Lessons, used: ArrayLike, strengths: Sequence[float]
) -> Iterator[Array]:
    """The weights under each strength of the penalty."""
    root = np.sqrt(lessons.weight)
    known, open_ended = lessons.finished & used, ~lessons.finished & used
    sure, unsure = (
        lessons.basis[rows] * root[rows, None] for rows in (known, open_ended)
    )
    sure_square, unsure_square = sure.T @ sure, unsure.T @ unsure
    evidence = sure.T @ (root * lessons.wanted(np.zeros(len(sure_square))))[known]
    for strength in strengths:
        square = sure_square + strength * lessons.roughness
        # From finished stories alone.
        weights = linalg.cho_solve(linalg.cho_factor(square), evidence)
        with_all, guesses = linalg.cho_factor(square + unsure_square), np.inf
        for _ in range(50):
            before, guesses = guesses, (root * lessons.wanted(weights))[open_ended]
            weights = linalg.cho_solve(with_all, evidence + unsure.T @ guesses)
            if np.linalg.norm(guesses - before) < 1e-3 * np.linalg.norm(root):
                break
        yield weights


def fit(cells: Sequence[History], sisters: bool = True) -> LifeModel:
    """Without `sisters`, the groups are whole fleets, and the model has no bumps and no
    units.
    """
    lessons, strengths = _Lessons(cells, sisters), (0.003, 0.03, 0.3)
    misses = np.empty((len(strengths), len(lessons.x)))
    for fold in set(lessons.group % 5):
        held = lessons.group % 5 == fold
        for miss, weights in zip(
            misses, _learn(lessons, ~held, strengths), strict=True
        ):
            miss[held] = (
                np.abs(lessons.wanted(weights) - lessons.basis @ weights)[held] + 1e-3
            )
    real = lessons.mostly_seen  # a miss against a mere guess proves nothing
    x, weight, misses = lessons.x[real], lessons.weight[real], misses[:, real]
    best = int(np.argmin(misses @ weight))

    z, count = lessons.blank.z(x)[:, :2], max(lessons.worn_groups, 2)
    size = GammaRegressor(alpha=0.05 + 2 / count, solver="newton-cholesky").fit(
        z, misses[best], weight
    )
    stretch = np.quantile(
        misses[best] / size.predict(z), 0.9, weights=weight, method="inverted_cdf"
    )
    stretch *= stats.t.ppf(0.95, count) / stats.norm.ppf(0.95)
    spread = np.append(size.intercept_ + np.log(stretch), size.coef_)
    return replace(
        lessons.blank,
        weights=next(_learn(lessons, True, [strengths[best]])),
        spread=spread,
    )


# %% tags=["method"]
def early_summaries(change_Ah: Array, capacity_Ah: Array) -> Array:
    """From Q100(V) - Q10(V) and the first hundred capacities, each with a row for a
    cell.

    The variance is first.
    """
    moments = [
        np.var,
        np.min,
        stats.skew,
        lambda values, axis: stats.kurtosis(values, axis, fisher=False),
    ]
    of_change = [np.log10(np.abs(each(change_Ah, axis=1))) for each in moments]
    return np.column_stack(
        [*of_change, capacity_Ah[:, 0], capacity_Ah.max(axis=1) - capacity_Ah[:, 0]]
    )


def early_models() -> dict[str, tuple[slice, Any]]:
    """Each one's columns, of the six summaries and then the curve itself, and its
    regression.
    """
    columns = {
        "summaries": slice(6),
        "whole_curve": slice(6, None),
        "everything": slice(None),
    }
    ridges = {
        key: (own, make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13))))
        for key, own in columns.items()
    }
    return {"variance": (slice(1), LinearRegression())} | ridges


def floor_and_bump(
    soh: Array, horizon: int, power: float, half_life: float, decay: float
) -> Array:
    """The forecast made at every cycle. Entry t uses `soh[: t + 1]` alone."""
    floor, t = np.minimum.accumulate(soh), np.arange(1.0, len(soh) + 1)
    age = t**power
    # Running sums that forget at the given half-life give the weighted least-squares
    # slope at each origin.
    n, x, y, xx, xy = scipy.signal.lfilter(
        [1], [1, -(0.5 ** (1 / half_life))], [t**0, age, floor, age * age, age * floor]
    )
    rate = (n * xy - x * y) / np.maximum(n * xx - x * x, 1e-12)
    return (
        floor + rate * ((t + horizon) ** power - age) + decay**horizon * (soh - floor)
    )


POWERS, HALF_LIVES, DECAYS = (
    [0.25, 0.5, 1.0],
    [5, 10, 20, 40],
    np.array([0.5, 0.7, 0.9]),
)


def averaged(soh: Array, horizon: int) -> Array:
    """The mean forecast over all the settings."""
    # One decay that has the mean effect of the three.
    decay = np.mean(DECAYS**horizon) ** (1 / horizon)
    return np.mean(
        [
            floor_and_bump(soh, horizon, p, n, decay)
            for p, n in product(POWERS, HALF_LIVES)
        ],
        axis=0,
    )


# %% tags=["method"]
def next_cycles(soh: Array, horizon: int, correction: ArrayLike = 0.0) -> Array:
    """The forecast made at every cycle.

    `correction` is what the last charge says of the next cycle.
    """
    drift = soh + horizon * (soh - soh[0]) / np.maximum(np.arange(len(soh)), 1)
    candidates = np.array(
        [
            averaged(soh, horizon) + 0.7 ** (horizon - 1) * np.asarray(correction),
            drift,
            soh,
        ]
    )
    missed = np.zeros_like(candidates)
    missed[:, horizon:] = np.abs(candidates[:, :-horizon] - soh[horizon:])
    lately = scipy.signal.lfilter([1], [1, -(0.5 ** (1 / 30))], missed) * [
        [0.9],
        [1],
        [1],
    ]
    return candidates[lately.argmin(axis=0), np.arange(len(soh))]


def from_today(soh: Array, horizons: Index, correction: ArrayLike = 0.0) -> Array:
    """Forecasts from the last cycle, at rising horizons.

    Rows: the forecast, and its 90% interval.
    """
    last = np.array([len(soh) - 1])
    predicted, _, upper = np.hstack(
        [
            with_interval(next_cycles(soh, h, correction), soh, last + h, h)
            for h in horizons
        ]
    )
    # The record of a long horizon is older than that of a short one, and may not know
    # of a knee.
    margin = np.maximum.accumulate(upper - predicted)
    return predicted + np.outer([0, -1, 1], margin)


def charge_correction(soh: Array, features: Array, start: int = 0) -> Array:
    """For each cycle from `start` on, the next one-step error that the change in its
    features foretells.
    """
    changes = np.diff(
        np.column_stack([soh, features[: len(soh)]]), axis=0, prepend=np.nan
    )
    changes[np.isnan(changes).any(axis=1)] = 0  # a missing charge corrects nothing
    missed, correction = soh[1:] - averaged(soh, 1)[:-1], np.zeros(len(soh))
    for t in range(max(start, 20), len(soh)):
        correction[t] = changes[t] @ recent_regression(
            changes[5:t], missed[5:t], half_life=80, robust_steps=10
        )
    return correction


# %% tags=["method"]
def outlook(model: Any, general: Any, cell: OwnCell) -> tuple[dict[str, float], str]:
    """A cell's end of life, as results and in words."""
    if np.isfinite(cell.worn_on):
        words = f"already passed, on cycle {cell.worn_on:,.0f}"
        return {"end_of_life": cell.worn_on}, (
            f"{words}, but {cell.flaw}" if cell.flaw else words
        )
    life, lower, upper = np.maximum(
        guarded(model, general, cell.past, cell.level)[:, 0], cell.today + 1
    )
    words = (
        f"expected near cycle {life:,.0f} (90% interval {np.floor(lower):,.0f} to"
        f" {np.ceil(upper + 1e-9):,.0f})"
    )
    if doubts := _doubts(model, cell, life):
        words += f", but {', and '.join(doubts)}"
    return {
        "end_of_life": life,
        "end_of_life_lower": lower,
        "end_of_life_upper": upper,
    }, words


def restored(saved: Mapping[str, Any]) -> Any:
    """A model from the values in its file. Each kind has a `forecast`."""
    return LifeModel.of(saved) if "weights" in saved else _restored(saved)
