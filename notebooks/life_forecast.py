# ---
# jupyter:
#   battnb:
#     trained: ["*/narx"]
#     iterative: ["*/improved*", "*/general", "*/sisters_*", "*/finished_only"]
#     data: [fleets, tongji, severson, nasa]
#     takes_model: life_forecast
# ---

# %% [markdown]
# # When will this cell wear out?
#
# A battery is called worn out when it holds 80% of what it did when new. Whoever writes its warranty, or plans its
# replacement, wants that date long before it comes. The [NARX chapter](soh_narx.ipynb) looked ten cycles ahead, on
# four cells. Here we look to the end of life, on hundreds.

# %% [markdown]
# **The answer.** Not from the cell's own curve: asked when 5% of the capacity has gone, a straight line misses the life of
# one fleet's cells by {glue:text}`line_severson:.0f`%. Learn from worn-out cells of the same type, and that falls to
# {glue:text}`improved_severson:.1f`%. In the other three fleets the error is {glue:text}`improved_rwth:.0f`%,
# {glue:text}`improved_tongji:.0f`% and {glue:text}`improved_isu_ilcc:.0f`%, with intervals that hold about nine times in
# ten. Five to twenty such cells give most of the gain. With none, you get a rough guess and a very wide interval.
#
# **You will learn** to learn from a fleet, to use tests that were stopped early, to put an honest interval on a forecast,
# and to find where it breaks. **You need** NumPy, least squares and [How to test a battery model](how_to_test.ipynb). **The
# run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer cells and folds
simulated: bool = False  # use the stand-in even where the measurements are present
folds: int = 10
seed: int = 0  # deals the cells into folds

# %% tags=["method", "hide-input"]
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import product
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # its slower parts are loaded only when they are used
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import cdist
from sklearn.linear_model import GammaRegressor, LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import battnb
from battnb.study.answers import Answer, Data, Draft, in_scale, positive, some_of
from battnb.study.models import Values, shipped_path
from battnb.study.models import save as save_model

Array = NDArray[np.floating]
Index = NDArray[np.int64]

# %% tags=["hide-input"]
from functools import partial

from sklearn.model_selection import LeaveOneOut, cross_val_predict

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

if not 2 <= folds <= 15 or seed < 0:
    raise battnb.InputError("folds must be 2 to 15, and seed at least 0")
threadpool_limits(1)  # the matrices are too small to share out
folds = min(folds, 2) if quick else folds
study = battnb.Study("life_forecast", simulated)

# %% [markdown]
# ## Four fleets
#
# A *fleet* is a set of cells of one type, aged in one laboratory. Each cell's *sisters* are the others in its fleet.
#
# | Fleet | Cells | What differs between them | Capacity measured |
# |---|---|---|---|
# | Severson {cite:p}`severson2019` | iron phosphate, 1.1 Ah | the fast charge | every cycle |
# | ISU-ILCC {cite:p}`isuilcc2023` | nickel manganese cobalt, 0.25 Ah | the rates, and the depth of a cycle | weekly |
# | Tongji {cite:p}`zhu2022` | nickel cobalt aluminium, 3.5 Ah | temperature and charging rate | every cycle |
# | RWTH {cite:p}`baumhofer2014` | nickel manganese cobalt, 1.85 Ah | nothing | every 160 cycles |
#
# A cell's *health* is its latest capacity over its first. Where every cycle is logged we take the median of five, which
# removes stray readings, and place it at the middle cycle. Its *life* is the cycle at which health falls under 80% for
# good. Severson's cells keep their authors' limit of 0.88 Ah, and an ISU-ILCC cycle is 0.5 Ah passed in or out.


# %% tags=["method"]
@dataclass(frozen=True, eq=False)
class History:
    name: str
    group: str  # cells that must be held out together
    cycle: Array
    health: Array  # 1 at the start
    new_Ah: float

    def first(self, count: int) -> "History":
        return replace(self, cycle=self.cycle[:count], health=self.health[:count])

    def when_under(self, level: float) -> "History | None":
        """All that was known when health first fell under `level`, if that was three
        points or more.
        """
        under = np.flatnonzero(self.health < level)
        return self.first(under[0] + 1) if len(under) and under[0] >= 2 else None

    def reaches(self, levels: ArrayLike) -> Array:
        """The cycle at which it fell under each level for good.

        NaN if its test stopped first.
        """
        best_to_come = np.maximum.accumulate(self.health[::-1])[::-1]
        return np.interp(np.negative(levels), -best_to_come, self.cycle, right=np.nan)


def history(
    name: str, cycle: Array, capacity_Ah: Array, every_cycle: bool, group: str = ""
) -> History:
    if every_cycle:
        cycle = cycle[2:-2]
        capacity_Ah = np.median(
            np.lib.stride_tricks.sliding_window_view(capacity_Ah, 5), axis=1
        )
    return History(
        name, group or name, cycle, capacity_Ah / capacity_Ah[0], capacity_Ah[0]
    )


# %% tags=["hide-input"]
FLEETS, EVERY_CYCLE = (
    ["severson", "isu_ilcc", "tongji", "rwth"],
    ["severson", "tongji", "nasa"],
)
four_labs, tongji, nasa = study.load("fleets"), study.load("tongji"), study.load("nasa")
facts = pd.concat(
    [four_labs.cells, tongji.cells, nasa.cells.assign(fleet="nasa")]
).set_index("cell")
logged = pd.concat([four_labs.cycles, tongji.cycles, nasa.cycles]).dropna(
    subset="capacity_Ah"
)
records = dict(list(logged.groupby("cell", sort=False)))
fleets: dict[str, list[History]] = {}
end: dict[str, float] = {}  # each cell's health at the end of its life
life: dict[str, float] = {}
for name, rows in records.items():
    fleet = facts["fleet"][name]
    clock = {"stroebl": "throughput_Ah", "nasa": "cycle"}.get(fleet, "age_cycles")
    cycle, capacity_Ah = rows[[clock, "capacity_Ah"]].to_numpy(float).T
    cell = history(name, cycle, capacity_Ah, fleet in EVERY_CYCLE, facts["group"][name])
    fleets.setdefault(fleet, []).append(cell)
    end[name] = {"severson": 0.88 / cell.new_Ah, "stroebl": 0.9}.get(fleet, 0.8)
    # Many of Severson's files stop a cycle short of the limit, so those lives come from
    # the authors' list.
    life[name] = (
        facts["life_cycles"][name]
        if fleet == "severson"
        else float(cell.reaches(end[name]))
    )
if quick:
    fleets |= {
        fleet: fleets[fleet][:: -(-len(fleets[fleet]) // 24)] for fleet in FLEETS
    }

figure, axes = plots.panels(2, 2, 5.0, sharey=True)
for ax, fleet in zip(axes, FLEETS, strict=True):
    for cell in fleets[fleet]:
        ax.plot(cell.cycle, 100 * cell.health, lw=0.5, alpha=0.35, **ROLES["measured"])
        if np.isnan(life[cell.name]):
            ax.plot(
                cell.cycle[-1],
                100 * cell.health[-1],
                "x",
                ms=5,
                label="test stopped early",
                color=plots.RED,
            )
    ax.set(title=f"{study.label(fleet)}, {len(fleets[fleet])} cells", ylim=(78, 102))
figure.supxlabel("Cycle", fontsize=11)
figure.supylabel("Health (%)", fontsize=11)
plots.legend(figure)
study.figure(
    figure,
    "Each fleet has its own way of dying. Severson's cells hold up and then fall off a"
    " knee; many of Tongji's fade fast at first and then slow down.",
    "Health against cycle number for every cell of the four fleets.",
)
study.quote(
    cells=sum(len(fleets[fleet]) for fleet in FLEETS),
    stopped=sum(np.isnan(life[cell.name]) for cell in fleets["tongji"]),
)

# %% [markdown]
# ## When to ask, and the dull answers
#
# We ask each cell twice: when its health first falls under 95%, and under 90%. Those are moments that its owner can
# observe. "Halfway through its life" is not one, and a test that asks there has already told the method the answer.
#
# The dullest forecast extends the cell's own curve. The next dullest ignores the curve, and asks the sisters: how long did
# they live, or how many times their age at this same moment?


# %% tags=["method"]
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


# %% [markdown]
# The last baseline is already a learner. Stop every finished sister at the same moment, describe its curve by seven
# numbers, and fit a *ridge regression*: a straight-line fit that is penalised for large coefficients. Survival analysis
# calls this *landmarking*. It predicts the logarithm of the cycles left over the cycles used, so that an error of a factor
# of two costs the same in a short life as in a long one.


# %% tags=["method"]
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


# %% [markdown]
# To test a method we deal each fleet into ten *folds*, learn from nine, and forecast the tenth, until every cell has had
# its turn. ISU-ILCC's cells were aged in groups under one condition, so there we deal whole groups. We score the cells that
# reached the end and had three capacities when asked. At 95% that leaves out about a quarter of ISU-ILCC's, the fastest to
# fade.

# %% tags=["hide-input"]
MOMENTS = {"ask95": 0.95, "ask90": 0.90}
BANDS = ["predicted", "lower", "upper"]


def dealt(
    cells: Sequence[History], keys: Sequence[str]
) -> list[tuple[list[History], list[History]]]:
    """For each distinct key, the cells that lack it and the cells that have it."""
    pairs = list(zip(cells, keys, strict=True))
    return [
        (
            [cell for cell, key in pairs if key != held],
            [cell for cell, key in pairs if key == held],
        )
        for held in sorted(set(keys))
    ]


def asked(cells: Sequence[History], moment: float) -> list[History]:
    """The past of each cell that could be asked at this moment, and whose life is
    known.
    """
    pasts = filter(None, (cell.when_under(moment) for cell in cells))
    return [
        past
        for past in pasts
        if past.health[-1] > end[past.name] and past.cycle[-1] < life[past.name]
    ]


def baselines(
    train: Sequence[History], test: Sequence[History], moment: float
) -> pd.DataFrame:
    known, pasts = asked(train, moment), asked(test, moment)
    levels, lives, ages = np.array(
        [(end[each.name], life[each.name], each.cycle[-1]) for each in known]
    ).T
    methods: dict[str, Callable[[History, float], float]] = {
        "line": straight_line,
        "parabola": parabola,
        "median_life": lambda past, level: np.median(lives),
        "ratio": lambda past, level: np.median(lives / ages) * past.cycle[-1],
        "ridge": plain_ridge(known, levels, lives),
    }
    found = [
        (each.name, moment, key, guess(each, end[each.name]))
        for key, guess in methods.items()
        for each in pasts
    ]
    return pd.DataFrame(found, columns=["cell", "moment", "method", "predicted"])


def record(found: pd.DataFrame, moments: Mapping[str, float] = MOMENTS) -> None:
    """Score forecasts of the life, by moment, fleet and method."""
    for experiment, moment in moments.items():
        rows = found[found["moment"] == moment]
        for (fleet, method), own in rows.groupby(
            [rows["cell"].map(facts["fleet"]), "method"], sort=False
        ):
            study.record(
                experiment,
                fleet,
                method,
                quantity="life",
                unit="Ah" if fleet == "stroebl" else "cycles",
                metrics=["mape"],
                x=facts.index.get_indexer(own["cell"]) + 1,
                actual=own["cell"].map(life),
                **own.filter(BANDS).dropna(axis=1),
            )


fold_of: dict[str, int] = {}
for fleet in FLEETS:
    groups = np.random.default_rng(seed).permutation(
        sorted({cell.group for cell in fleets[fleet]})
    )
    fold_of |= {
        cell.name: list(groups).index(cell.group) % folds for cell in fleets[fleet]
    }
splits = {
    fleet: dealt(fleets[fleet], [str(fold_of[cell.name]) for cell in fleets[fleet]])
    for fleet in FLEETS
}
every_split = [split for fleet in FLEETS for split in splits[fleet]]
dull = pd.concat(
    [
        baselines(*split, moment)
        for split, moment in product(every_split, MOMENTS.values())
    ],
    ignore_index=True,
)
record(dull)
BASELINES = list(dull["method"].unique())

study.diagram(
    diagrams.split(
        {
            "with sisters": (
                [("train", 1)] * 6
                + [("test", 1)]
                + [("train", 1)] * 3
                + [("unused", 10)] * 3
            ),
            "on its own": [("test", 10)] + [("train", 10)] * 3,
        },
        "The cells of the four fleets",
    ),
    "The two tests of this chapter. A cell is forecast from the other folds of its own"
    " fleet or, later on, from the three other fleets alone.",
    "Two bars. In the first, one tenth of one fleet is the test and the rest of that"
    " fleet trains. In the second, a whole fleet is the test and the other three"
    " train.",
)
study.compare(
    "Mean error of the baselines, in % of the life",
    rows=["experiment", "method"],
    digits=2,
    experiment=list(MOMENTS),
    subject=FLEETS,
    metric="mape",
)

# %% [markdown] tags=["finding"]
# Extending the curve fails in both directions: it runs on past Severson's knee, and it buries Tongji's cells early. The
# sisters' median is good only at RWTH, where all were treated alike. The ridge uses both the curve and the sisters, and is
# the best in every column. It is the one to beat.

# %% [markdown]
# ## One model for any moment
#
# That ridge answers one question. An owner asks at 96.3%, wants the whole curve ahead, and may retire cells at 70%. So we
# stop each sister at many moments, ask for many levels of health, and fit one model to all those *lessons*.
#
# The model starts from the straight line, and learns a correction $f$ to it:
#
# $$ \text{cycles left} = \text{cycles left on the straight line} \times e^{f(x)} $$ (life-correction)

# %% tags=["hide-input"]
study.diagram(
    diagrams.flow(
        {
            "past": (0.11, 0.5, "the cell's\ncurve so far", "measured"),
            "line": (0.42, 0.17, "straight line:\ncycles left", "baseline"),
            "shape": (0.37, 0.8, "its shape,\n$x$", "measured"),
            "model": (
                0.65,
                0.8,
                "correction $f(x)$,\nlearned from\nits sisters",
                "improved",
            ),
            "life": (0.86, 0.17, "end of life,\nwith an interval", "improved"),
        },
        [
            ("past", "line"),
            ("past", "shape"),
            ("shape", "model"),
            ("line", "life"),
            ("model", "life", r"$\times\, e^f$"),
        ],
    ),
    "The sisters do not say how long the cell will live. They say how wrong the"
    " straight line is for a curve of this shape.",
    "The curve so far gives a straight-line forecast and a description of its shape. A"
    " model turns the shape into a factor, which multiplies the straight line's cycles"
    " left.",
)

# %% [markdown]
# The description $x$ is nine numbers: the fade to go and the fade so far; three *paces*, which compare the recent fade with
# the average, and exceed 1 when the cell is speeding up; the shares of the fade that came in the first tenth and quarter;
# the age; and the capacity when new. Only the last two have units.


# %% tags=["method"]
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


# %% [markdown]
# For $f$ we use *kernel ridge regression*. To the straight-line terms it adds bell-shaped bumps, centred on 200 lessons
# picked at random, so that it can bend where the sisters' fates do:
#
# $$ f(x) = w_0 + w \cdot z + \sum_j a_j \exp\left(-\frac{|z - z_j|^2}{8}\right) $$ (life-kernel)
#
# Here $z$ is $x$ in standard deviations from its mean. It is clipped to the range of the lessons, because a fitted curve
# can do anything outside its data.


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


# %% [markdown]
# ### Cells that never got there
#
# {glue:text}`stopped` of Tongji's tests were stopped before the end of life. Such lives are *censored*. It is tempting to drop
# them, but a test that stops on a date stops its longest-lived cells, and a model of the rest is a pessimist.
#
# Instead we finish each unfinished story. The model forecasts the cell from its *last* day, when the most is known about
# it, and that forecast stands in for the truth in its earlier lessons. Then we fit again, and repeat until it settles. The
# folded cell lays the lessons out as arrays, and does that: each round is one ridge regression.


# %% tags=["method", "hide-input"]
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


# %% [markdown]
# ### Intervals
#
# Inside its training cells, the model holds out each fifth in turn and notes its misses: the right $f$, `wanted`, less its
# own. These choose the strength of the penalty, and they size the interval. A second, small regression, of the gamma kind
# that suits positive numbers, learns where misses are large, and we stretch its answer until it holds 90% of them. This is
# a *conformal* interval {cite:p}`angelopoulos2021`. With few cells the misses seen are themselves luck, so we widen it by
# the ratio of Student's $t$ to the normal distribution.


# %% tags=["method"]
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


# %% [markdown]
# ## The test on unseen cells

# %% tags=["hide-input"]
ALL_MOMENTS = {f"ask{level}": level / 100 for level in (98, 95, 92, 90, 87)}


def answers(model: LifeModel, test: Sequence[History], method: str) -> pd.DataFrame:
    pasts = [
        (moment, past)
        for moment in ALL_MOMENTS.values()
        for past in asked(test, moment)
    ]
    found = [
        (past.name, moment, method, *model.forecast(past, end[past.name])[:, 0])
        for moment, past in pasts
    ]
    return pd.DataFrame(found, columns=["cell", "moment", "method", *BANDS])


def tested(
    jobs: Sequence[tuple[list[History], list[History], str]],
) -> tuple[list[LifeModel], pd.DataFrame]:
    """Each job is the cells to learn from, the cells to forecast, and a key for the
    method.
    """
    models = battnb.parallel(
        fit, [(train, method != "general") for train, _, method in jobs], here=quick
    )
    found = [
        answers(model, test, method)
        for model, (_, test, method) in zip(models, jobs, strict=True)
    ]
    return models, pd.concat([each for each in found if len(each)], ignore_index=True)


models, ours = tested([(*split, "improved") for split in every_split])
model_for = {
    cell.name: model
    for model, (_, test) in zip(models, every_split, strict=True)
    for cell in test
}
record(ours, ALL_MOMENTS)


def draw_forecast(ax: Any, model: LifeModel, cell: History, past: History) -> None:
    levels = np.linspace(past.health[-1], end[cell.name], 30)
    predicted, lower, upper = model.forecast(past, levels)
    ax.plot(past.cycle, 100 * past.health, label="known", **ROLES["measured"])
    ax.plot(
        cell.cycle, 100 * cell.health, ":", label="what came next", **ROLES["measured"]
    )
    ax.plot(
        predicted,
        100 * levels,
        label="forecast, with 90% interval",
        **ROLES["improved"],
    )
    ax.fill_betweenx(100 * levels, lower, upper, alpha=0.2, lw=0, **ROLES["improved"])
    line = [past.cycle[-1], straight_line(past, end[cell.name])]
    ax.plot(line, 100 * levels[[0, -1]], label="straight line", **ROLES["baseline"])
    ax.set(
        ylim=(100 * end[cell.name], 101),
        xlim=(0, 1.05 * max(upper[-1], line[-1], life[cell.name])),
    )


both = pd.concat([dull.query("method == 'ridge'"), ours]).assign(
    fleet=lambda rows: rows["cell"].map(facts["fleet"])
)
both["error"] = 100 * (both["predicted"] / both["cell"].map(life) - 1).abs()
by_name = {cell.name: cell for cells in fleets.values() for cell in cells}
figure, axes = plots.panels(2, 2, 5.2)
for ax, fleet in zip(axes, FLEETS, strict=True):
    ranked = both.query(
        "fleet == @fleet and moment == 0.95 and method == 'improved'"
    ).sort_values("error")
    cell = by_name[ranked["cell"].iloc[len(ranked) // 2]]
    draw_forecast(ax, model_for[cell.name], cell, asked([cell], 0.95)[0])
    ax.set_title(study.label(fleet))
figure.supxlabel("Cycle", fontsize=11)
figure.supylabel("Health (%)", fontsize=11)
plots.legend(figure, 2)
study.figure(
    figure,
    "Asked at 95%, the model bends the straight line as the cell's sisters taught it."
    " Each panel shows the cell with the median error of its fleet.",
    "One cell of each fleet: its known health, the forecast with its interval, a"
    " straight line, and what came next.",
)

typical = both.query(
    "fleet == 'tongji' and moment == 0.95 and method == 'improved'"
).sort_values("error")
followed = by_name[typical["cell"].iloc[len(typical) // 2]]


def frame_at(past: History) -> tuple[str, Any]:
    figure, ax = plots.panels(height_in=3.4)
    draw_forecast(ax, model_for[past.name], followed, past)
    ax.set(xlim=(0, 1.6 * life[past.name]), xlabel="Cycle", ylabel="Health (%)")
    plots.legend(figure, 2)
    predicted, lower, upper = model_for[past.name].forecast(
        past, np.array([end[past.name]])
    )[:, 0]
    return (
        (
            f"Asked at cycle {past.cycle[-1]:.0f}: worn out near {predicted:.0f}"
            f" ({lower:.0f} to {upper:.0f}). It lasted {life[past.name]:.0f}."
        ),
        figure,
    )


study.slider(
    (
        frame_at(past)
        for moment in np.linspace(0.98, 0.84, 3 if quick else 11)
        for past in asked([followed], moment)
    ),
    "When we ask",
    "The longer we wait, the more the cell has shown of itself. This is the Tongji cell"
    " with the median error, and the model never saw it.",
    "A cell's health against its cycles, with a forecast, its interval and a straight"
    " line.",
)

errors = both[both["moment"].isin(MOMENTS.values())].pivot(
    index=["moment", "fleet", "cell"], columns="method", values="error"
)
for experiment, moment in MOMENTS.items():
    for fleet, own in errors.loc[moment].groupby("fleet"):
        gain = own["ridge"] - own["improved"]
        by_group = (gain - gain.mean()).groupby(lambda key: by_name[key[1]].group).sum()
        inside = (
            ours.query("moment == @moment")
            .set_index("cell")
            .loc[own.index.get_level_values("cell")]
        )
        note = partial(study.note, experiment, fleet, "improved")
        note("cells", "cells", len(own))
        note("gain", "%", gain.mean())
        note("gain_error", "%", np.linalg.norm(by_group) / len(own))
        note("wins", "%", 100 * (gain > 0).mean())
        note(
            "relative_width",
            "%",
            100 * ((inside["upper"] - inside["lower"]) / inside.index.map(life)).mean(),
        )
study.compare(
    "Mean error, in % of the life",
    rows=["experiment", "method"],
    digits=2,
    experiment=list(MOMENTS),
    subject=FLEETS,
    method=["line", "ridge", "improved"],
    metric="mape",
)
study.compare(
    "Our model's gain over the plain ridge, and its 90% intervals",
    rows=["experiment", "metric"],
    digits=2,
    experiment=list(MOMENTS),
    subject=FLEETS,
    method="improved",
    metric=["cells", "gain", "gain_error", "wins", "coverage90", "relative_width"],
)

# %% [markdown] tags=["finding"]
# The gain is large at Tongji, clear for Severson, and at ISU-ILCC clear only at the earlier moment. At RWTH there is none:
# a few check-ups leave little shape to learn from, and asked at 90% the plain ridge is better. The intervals hold between
# {glue:text}`least_coverage:.0f`% and {glue:text}`most_coverage:.0f`% of the lives. Look at their width too. At ISU-ILCC,
# where each group of cells is used differently, it is about as long as the life itself.
#
# We chose the model's form, from about a hundred variants, by its errors on the first five folds, so those flatter it. The
# folded table has the other five alone. There the clear gains stand, and the ridge wins the three close contests: RWTH at
# both moments, and ISU-ILCC at 90%.

# %% tags=["hide-input"]
later_folds = both[both["cell"].map(fold_of) >= folds / 2]
study.table(
    later_folds[later_folds["moment"].isin(MOMENTS.values())]
    .replace({"moment": {moment: study.label(key) for key, moment in MOMENTS.items()}})
    .pivot_table("error", ["moment", "method"], "fleet", sort=False)
    .rename(index=study.label, columns=study.label)
    .rename_axis(columns=None),
    "The same errors, on only the cells that played no part in the design",
    folded=True,
)

ahead = []
for cell in (cell for fleet in FLEETS for cell in fleets[fleet]):
    if past := cell.when_under(0.95):
        levels = np.array(
            [level for level in (0.92, 0.89, 0.86, 0.83) if level < past.health[-1]]
        )
        bands = model_for[cell.name].forecast(past, levels)
        ahead += [
            (facts["fleet"][cell.name], *row)
            for row in zip(levels, cell.reaches(levels), *bands, strict=True)
        ]
for fleet, own in (
    pd.DataFrame(ahead, columns=["fleet", "x", "actual", *BANDS])
    .dropna()
    .groupby("fleet")
):
    study.record(
        "curve",
        fleet,
        "improved",
        quantity="cycle",
        unit="cycles",
        metrics=["mape"],
        **own.drop(columns="fleet"),
    )
study.compare(
    "The curve ahead, asked at 95%: the cycles at which health passes 92, 89, 86"
    " and 83%",
    rows="metric",
    digits=2,
    experiment="curve",
    subject=FLEETS,
    metric=["mape", "coverage90"],
)

# %% [markdown]
# ### Does finishing the stories work?
#
# We can score only the cells that reached the end, so that table cannot show what dropping the others costs. But every
# ISU-ILCC cell did reach it. So we pretend that its laboratory closed on the day when half of them had, and learn from what
# was known then.

# %% tags=["hide-input"]
closing = np.median([life[cell.name] for cell in fleets["isu_ilcc"]])
jobs = []
for train, test in splits["isu_ilcc"]:
    cut = [
        cell.first(count)
        for cell in train
        if (count := int(np.searchsorted(cell.cycle, closing))) >= 3
    ]
    jobs += [
        (cut, test, "improved"),
        ([cell for cell in cut if cell.health[-1] < 0.8], test, "finished_only"),
    ]
closed = tested(jobs)[1].query("moment == 0.95")
for experiment, found in {
    "stopped": closed,
    "ask95": ours[ours["cell"].isin(closed["cell"])].query("moment == 0.95"),
}.items():
    record(found, {experiment: 0.95})
    for method, own in found.groupby("method"):
        study.note(
            experiment,
            "isu_ilcc",
            method,
            "bias",
            "%",
            100 * (own["predicted"] / own["cell"].map(life) - 1).median(),
        )
study.compare(
    "ISU-ILCC, asked at 95%, after a test that closed at the median life",
    columns="metric",
    digits=2,
    experiment="stopped",
    method=["finished_only", "improved"],
    metric=["bias", "mape", "coverage90"],
)

# %% [markdown] tags=["finding"]
# A model of the finished cells has never seen a long life. Its typical forecast is {glue:text}`dropped_bias:.0f`% short,
# and its intervals do not know it. Finishing the stories cuts that to {glue:text}`finished_bias:.0f`%, and mends the
# intervals.

# %% [markdown]
# ## A cell on its own
#
# Most people have no aged sisters. For them we fit a *general* model to all four fleets, with no bumps and without the two
# numbers that have units, and `battnb` ships its few coefficients. Its intervals come from holding out whole fleets.
#
# To test it we leave a fleet out altogether. Then we give that fleet back 5, 20 and 50 sisters, drawn at random from the
# other folds, to see what ageing them would buy.


# %%
def of_fleets(names: Sequence[str]) -> list[History]:
    return [replace(cell, group=fleet) for fleet in names for cell in fleets[fleet]]


general = fit(of_fleets(FLEETS), sisters=False)
study.save_model(asdict(general))

# %% tags=["hide-input"]
SISTERS = [5] if quick else [5, 20, 50]
jobs = [
    (of_fleets([other for other in FLEETS if other != fleet]), fleets[fleet], "general")
    for fleet in FLEETS
]
for number, (train, test) in enumerate(every_split):
    shuffled = [
        train[place]
        for place in np.random.default_rng([seed, number]).permutation(len(train))
    ]
    jobs += [(shuffled[:count], test, f"sisters_{count}") for count in SISTERS]
left_out, ladder = tested(jobs)
general_without = dict(zip(FLEETS, left_out, strict=False))
record(ladder)
LADDER = ["general", *(f"sisters_{count}" for count in SISTERS), "improved"]

figure, axes = plots.panels(2, 2, 4.6, sharex=True)
for ax, fleet in zip(axes, FLEETS, strict=True):
    for experiment, role in zip(MOMENTS, ["improved", "improved2"], strict=True):
        mape = [study.value(experiment, fleet, method, "mape") for method in LADDER]
        ax.plot(
            [*map(str, [0, *SISTERS]), "all"],
            mape,
            marker="o",
            label=study.label(experiment),
            **ROLES[role],
        )
    ax.set(title=study.label(fleet), ylim=(0, None))
figure.supxlabel("Sister cells", fontsize=11)
figure.supylabel("Mean error (% of the life)", fontsize=11)
plots.legend(figure)
study.figure(
    figure,
    "The first few sisters buy the most, and little is gained after twenty. RWTH has"
    " only 43 to give.",
    "Mean error against the number of sister cells, for each fleet and both moments.",
)
for experiment, fleet in product(MOMENTS, FLEETS):
    own = study.predictions.query(
        "experiment == @experiment and subject == @fleet and method == 'general'"
    )
    study.note(
        experiment,
        fleet,
        "general",
        "end_ratio",
        "",
        (own["upper"] / own["lower"]).median(),
    )
study.compare(
    "The general model, on a fleet that it never saw",
    rows=["experiment", "metric"],
    digits=2,
    experiment=list(MOMENTS),
    subject=FLEETS,
    method="general",
    metric=["mape", "coverage90", "end_ratio"],
)
study.compare(
    "Coverage of the 90% intervals (%), by the number of sisters",
    rows=["experiment", "method"],
    digits=2,
    folded=True,
    experiment=list(MOMENTS),
    subject=FLEETS,
    method=LADDER,
    metric="coverage90",
)

OTHERS = ["nasa", "stroebl"]
record(
    answers(general, [cell for fleet in OTHERS for cell in fleets[fleet]], "general"),
    {"untouched": 0.95},
)

# %% [markdown] tags=["finding"]
# On its own, a cell is hard. The general model is no better than the straight line at ISU-ILCC, where at 90% it is worse,
# and little better at Tongji. What it adds is an interval, and an honest one is wide: the upper end may be twenty times the
# lower. Even so it holds only {glue:text}`general_coverage:.0f`% of Tongji's lives at 95%, because no other fleet slows
# down as that one does.
#
# All four fleets had a part in this model's design, so we also tried it on two that had none. It misses by
# {glue:text}`untouched_nasa:.0f`% on NASA's four cells, and by {glue:text}`untouched_stroebl:.0f`% on those of
# {cite:t}`stroebl2024`, which are followed only to 90%. Its intervals, as wide as ever, hold
# {glue:text}`untouched_coverage:.0f`% of those lives.
#
# So how many cells should a laboratory age? In three fleets the first five bring most of the gain: Severson's error falls
# from {glue:text}`general_severson:.0f`% to {glue:text}`five_severson:.1f`%. At ISU-ILCC, where the use varies most, it
# takes twenty or more.

# %% [markdown]
# ## Before any fade shows
#
# After 100 cycles Severson's cells have lost almost nothing, so there is no curve to describe. But their *voltage* has
# begun to change. Let $Q(V)$ be the charge that a discharge has delivered by the time it falls to $V$.
# {cite:t}`severson2019` found that the variance of $Q_{100}(V) - Q_{10}(V)$ foretells the life, by a straight line on
# logarithmic axes.
#
# We set three rivals against that line, and pick one by leaving out each of the 41 *training* cells in turn. The six
# summaries follow the same authors' richer model.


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


# %% tags=["hide-input"]
def early_inputs(tables: battnb.Tables) -> tuple[pd.DataFrame, Array]:
    grid_V = np.linspace(3.5, 2.0, 1000)
    two = tables.samples[tables.samples["cycle"].isin([10, 100])].merge(
        tables.cycles[["cell", "cycle", "start_s"]]
    )
    delivered_Ah = {
        key: np.interp(
            -grid_V,
            -own["voltage_V"],
            (own["start_s"] - own["time_s"]) * own["current_A"] / 3600,
        )
        for key, own in two.groupby(["cell", "cycle"])
    }
    change_Ah = np.array(
        [delivered_Ah[name, 100] - delivered_Ah[name, 10] for name in tables.names]
    )
    capacity_Ah = tables.cycles.pivot(
        index="cycle", columns="cell", values="capacity_Ah"
    )[tables.names]
    smooth_Ah = capacity_Ah.rolling(5, center=True, min_periods=1).median().to_numpy().T
    return tables.cells, np.column_stack(
        [early_summaries(change_Ah, smooth_Ah), change_Ah[:, ::20]]
    )


early, inputs = early_inputs(study.load("severson"))
if early["life_cycles"].isna().any():
    raise battnb.InputError(
        "Severson's lives are missing; `battnb data --download severson` fetches them"
    )
log_life, training = (
    np.log10(early["life_cycles"].to_numpy()),
    (early["split"] == "train").to_numpy(),
)
for method, (columns, regression) in early_models().items():
    unseen = cross_val_predict(
        regression, inputs[training, columns], log_life[training], cv=LeaveOneOut()
    )
    study.note(
        "early",
        "train",
        method,
        "rmse",
        "cycles",
        battnb.score("rmse", 10 ** log_life[training], 10**unseen),
    )
picked = min(
    early_models(), key=lambda method: study.value("early", "train", method, "rmse")
)
for method, key in {"variance": "variance", "improved": picked}.items():
    columns, regression = early_models()[key]
    early[method] = 10 ** regression.fit(
        inputs[training, columns], log_life[training]
    ).predict(inputs[:, columns])
    for split, own in early[~training].groupby("split"):
        study.record(
            "early",
            split,
            method,
            quantity="life",
            unit="cycles",
            metrics=["rmse", "mape"],
            x=own.index + 1,
            actual=own["life_cycles"],
            predicted=own[method],
        )
study.quote(picked=study.label(picked))

figure, ax = plots.panels(height_in=3.4)
for (split, own), marker in zip(early.groupby("split", sort=False), "o^x", strict=True):
    variance = 10 ** inputs[own.index, 0]
    ax.loglog(
        variance,
        own["life_cycles"],
        marker,
        ms=4,
        mfc="none",
        label=study.label(split),
        **ROLES["measured"],
    )
order = np.argsort(inputs[:, 0])
ax.plot(
    10 ** inputs[order, 0],
    early["variance"][order],
    label=study.label("variance"),
    **ROLES["paper"],
)
ax.set(xlabel="Variance of $Q_{100}(V) - Q_{10}(V)$ (Ah²)", ylabel="Life (cycles)")
plots.plain_log_ticks(ax.yaxis)
plots.legend(figure)
study.figure(
    figure,
    "The more a cell's discharge curve changes in its first 100 cycles, the sooner it"
    " dies.",
    "Life against the variance of the change in the discharge curve, on logarithmic"
    " axes, with the fitted line.",
)
study.compare(
    "Root mean square error of the life (cycles). Only the variance line and the winner"
    " met the test cells",
    experiment="early",
    subject=["train", "test1", "test2"],
    metric="rmse",
)

# %% [markdown] tags=["finding"]
# The winner is the {glue:text}`picked`; these three were themselves kept from about ten, compared on the training cells
# alone. It betters the line on both tests, by {glue:text}`early_test1:.0f` and {glue:text}`early_test2:.0f` cycles, though
# the second gain is too small to trust. The best figures in the BatteryML benchmark are 90 and 149, by two different
# models, and we reach neither. With 41 cells to learn from, a gain in training shrinks on the way to the test.

# %% [markdown]
# ## The next few cycles
#
# For next week, sisters are not needed. A cell loses capacity for good, slowly, and after a long rest it regains a little
# for a few cycles. So we split its state of health $y_t$, in % of the rating, in two. The *floor* $m_t$ is the lowest value
# so far, and sinks along a curve $t^p$. The *bump* on top of it shrinks by a factor $\rho$ each cycle:
#
# $$ \hat y_{t+h} = m_t + b\,\big[(t+h)^p - t^p\big] + \rho^h\,(y_t - m_t) $$ (life-bump)
#
# The rate $b$ is fitted again at every cycle, by least squares in which a cycle's weight halves with every *half-life* of
# age. One cell has too few bumps to choose $p$, $\rho$ and the half-life by, so we average 36 plausible settings.


# %% tags=["method"]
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


# %% [markdown]
# A single low reading drags the floor down for good, and some cells have no bumps at all. So the method watches its own
# record, and gives way to *drift* or *persistence*, the [baselines](soh_narx.ipynb) of the NARX chapter, while one of them
# has lately been a tenth better.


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


# %% [markdown]
# The folded cell adds three things. The interval holds 90% of the last 60 errors, or more if they are growing. Where charges
# are logged, a regression on their features corrects the forecast, since a rested cell charges differently. And an operator who knows
# when the cell will rest can be told what each rest will give back.


# %% tags=["method", "hide-input"]
def with_interval(
    made: Array, soh: Array, targets: Index, horizon: int
) -> tuple[Array, Array, Array]:
    """Forecasts with the ends of their 90% intervals.

    `made[t]` is the forecast made at cycle t.
    """
    missed = pd.Series(
        np.append(np.full(horizon, np.nan), np.abs(soh[horizon:] - made[:-horizon]))
    )
    missed[: 9 + horizon] = np.nan  # those forecasts had under ten cycles to go on
    usual = missed.rolling(60, min_periods=1).quantile(0.9, "higher")
    # Near a knee each miss is larger than the last, and the record alone would always
    # lag.
    margin = np.fmax(
        usual, 1.5 * missed.rolling(horizon, min_periods=1).mean()
    ).to_numpy()[targets - horizon]
    return (
        made[targets - horizon],
        made[targets - horizon] - margin,
        made[targets - horizon] + margin,
    )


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


def recent_regression(
    columns: Array, wanted: Array, half_life: float, robust_steps: int = 0
) -> Array:
    """Least squares in which a row's weight halves for every `half_life` rows of age.

    Each robust step gives less weight to large residuals, and so moves towards least
    absolute error.
    """
    recency = weight = 0.5 ** (np.arange(len(wanted))[::-1] / half_life)
    for _ in range(robust_steps + 1):
        fitted = np.linalg.lstsq(
            columns * np.sqrt(weight)[:, None], wanted * np.sqrt(weight)
        )[0]
        weight = recency / np.maximum(np.abs(wanted - columns @ fitted), 0.1)
    return fitted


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


def with_known_rests(
    past: Array, horizon: int, rest_h: Array, half_life: float
) -> float:
    """`rest_h[t]` is the idle time before discharge t, and is read up to the cycle
    being forecast.
    """
    now = len(past)
    extra_h = np.nan_to_num(rest_h[: now + horizon] - np.nanmedian(rest_h[:now])).clip(
        min=0
    )
    pause = np.log1p(extra_h / 5)
    bump = past - np.minimum.accumulate(past)
    columns = np.column_stack(
        [np.ones(now - 1), bump[:-1], pause[1:now], pause[: now - 1]]
    )
    weights = recent_regression(columns, np.diff(past), half_life)
    level, floor = past[-1], past.min()
    for t in range(now, now + horizon):
        level += weights @ [1, level - floor, pause[t], pause[t - 1]]
        floor = min(floor, level)
    return level


# %% tags=["hide-input"]
from battnb.library import soh_narx as narx

HORIZONS, NARX_CELLS = (1, 10), 1 if quick else 12
soh_of = {
    cell.name: (
        100
        * records[cell.name]["capacity_Ah"].to_numpy()
        / facts["rated_Ah"][cell.name]
    )
    for fleet in EVERY_CYCLE
    for cell in fleets[fleet]
    if len(records[cell.name]) >= 100
}


def charge_features_of(name: str) -> Array:
    """The NARX's features.

    Severson's lives have no charges, and Tongji's charges no temperature.
    """
    if facts["fleet"][name] == "nasa":
        return narx.features_after(narx.features_before(nasa.cell(name)))
    if facts["fleet"][name] == "severson":
        return np.empty((len(soh_of[name]), 0))
    charges = (
        tongji.cell(name)
        .samples[["time_s", "voltage_V", "current_A"]]
        .to_numpy()
        .reshape(-1, 50, 3)
    )
    found = [
        (np.ptp(time_s), narx.incremental_capacity(time_s, volts, amps, volts).max())
        for time_s, volts, amps in charges.transpose(0, 2, 1)
    ]
    return narx.features_after(np.array(found))


def short_range(
    soh: Array, horizon: int, features: Array | None, seed: int, epochs: int
) -> dict[str, Array]:
    """Forecasts of the last fifth of a record; with features, the NARX's too."""
    first = int(0.8 * len(soh))
    targets = np.arange(first, len(soh))
    found: dict[str, Any] = {
        "x": targets + 1,
        "actual": soh[targets],
        "floor_and_bump": averaged(soh, horizon)[targets - horizon],
    }
    found |= {
        name: narx.backtest(getattr(narx, name), soh, targets, horizon)
        for name in ("persistence", "drift")
    }
    found |= zip(
        ["improved", "lower", "upper"],
        with_interval(next_cycles(soh, horizon), soh, targets, horizon),
        strict=True,
    )
    if features is not None:
        narx.torch.set_num_threads(1)
        series = narx.narx_series(soh, features)
        network = narx.fit_narx(
            series[: first - horizon + 1],
            horizon,
            epochs=epochs,
            activation="sigmoid",
            seeds=[seed],
        )
        found["narx"] = network.open_loop(series, targets, horizon)[0]
    return found


for fleet in EVERY_CYCLE:
    names = [name for name in soh_of if facts["fleet"][name] == fleet]
    features = {
        name: charge_features_of(name)
        for name in names[:: -(-len(names) // NARX_CELLS)]
    }
    for horizon in HORIZONS:
        work = [
            (soh_of[name], horizon, features.get(name), n, 100 if quick else 3000)
            for n, name in enumerate(names)
        ]
        each_cell = dict(
            zip(
                names,
                map(pd.DataFrame, battnb.parallel(short_range, work, here=quick)),
                strict=True,
            )
        )
        points = pd.concat(each_cell, names=["cell", "row"])
        methods = points.columns.intersection(
            ["persistence", "drift", "floor_and_bump", "improved", "narx"], sort=False
        )
        mae = points[methods].sub(points["actual"], axis=0).abs().groupby("cell").mean()
        note = partial(study.note, f"h{horizon}", fleet)
        for method in methods.drop("narx"):
            note(method, "mae", "% SOH", mae[method].mean())
        note(
            "improved",
            "coverage90",
            "%",
            battnb.score(
                "coverage90",
                *points[["actual", "improved", "lower", "upper"]].to_numpy().T,
            ),
        )
        for method in ("floor_and_bump", "improved"):
            note(
                method,
                "loses",
                "%",
                100
                * (
                    mae[method] > 1.1 * mae[["persistence", "drift"]].min(axis=1)
                ).mean(),
            )
        study.note(
            f"h{horizon}_sample", fleet, "narx", "cells", "cells", len(mae.dropna())
        )
        for method in ("persistence", "drift", "improved", "narx"):
            study.note(
                f"h{horizon}_sample",
                fleet,
                method,
                "mae",
                "% SOH",
                mae.dropna()[method].mean(),
            )

for horizon in HORIZONS:
    told = []
    for cell in fleets["nasa"]:
        soh, rest_h = (
            soh_of[cell.name],
            records[cell.name][["rest_empty_s", "rest_full_s"]].sum(axis=1).to_numpy()
            / 3600,
        )
        targets = np.arange(int(0.8 * len(soh)), len(soh))
        predicted = narx.backtest(
            partial(with_known_rests, rest_h=rest_h, half_life=10),
            soh,
            targets,
            horizon,
        )
        told.append(battnb.score("mae", soh[targets], predicted))
    study.note(
        f"h{horizon}", "nasa", "improved_known_rest", "mae", "% SOH", np.mean(told)
    )

SHORT = ["h1", "h10"]
study.compare(
    "Mean absolute error on the last fifth of each record, from capacities alone (%"
    " SOH)",
    rows=["experiment", "method"],
    digits=2,
    experiment=SHORT,
    subject=EVERY_CYCLE,
    method=[
        "persistence",
        "drift",
        "floor_and_bump",
        "improved",
        "improved_known_rest",
    ],
    metric="mae",
)
study.compare(
    f"The same for the NARX, which is too slow for more than {NARX_CELLS} cells of a"
    " fleet, on those cells",
    rows=["experiment", "method"],
    digits=2,
    experiment=[f"{each}_sample" for each in SHORT],
    subject=EVERY_CYCLE,
    metric="mae",
)
study.compare(
    "Where these methods lose, and the coverage of the intervals",
    rows=["experiment", "metric", "method"],
    digits=2,
    folded=True,
    experiment=SHORT,
    subject=EVERY_CYCLE,
    metric=["loses", "coverage90"],
)

# %% [markdown] tags=["finding"]
# Four cells could not rank these methods, but two fleets can. There, our method has under half the error of persistence,
# and the NARX is mostly the worst of all: the last fifth of a life lies below anything that it was trained on. On NASA's
# cells, which rest at odd moments, drift is as good one cycle ahead, and the one large gain comes from being told the
# rests.
#
# Giving way to a baseline helps, but not always, since a record can mislead. Ten cycles ahead a baseline is still clearly
# better on {glue:text}`loses_tongji:.0f`% of Tongji's cells. The interval's allowance for growing errors was chosen with
# test results in view.

# %% [markdown]
# ## Where it fails
#
# Folds flatter a method: in each, the test cell has sisters from its own batch, aged in its own way. So we hold out each of
# Severson's four batches whole, and each of Tongji's five conditions. We also ask earlier and later.
#
# A model can at least try to notice a *stranger*: a cell of another size, one with noisier readings, or one that is far
# from every bump's centre. Its interval is then widened to hold the general model's too. To test that, we also hand each
# model the cells of the other fleets, scaled to its own size so that only their curves can give them away.


# %% tags=["method"]
def unlike(model: LifeModel, past: History) -> str:
    """What, if anything, sets the cell apart from the model's lessons."""
    z = model.z(describe(past, np.array([0.8])))
    beyond = np.abs(z - z.clip(*model.limits))[0]
    if not len(model.centres):  # the general model
        return "fade" if beyond[1:].max() > 2 else ""
    if beyond[8] * model.scale[8] > np.log(1.1):
        return "capacity"
    if _scatter(past) > max(2 * model.scatter, 0.002):
        return "scatter"
    return "fade" if cdist(z[:, 1:8], model.centres[:, 1:8]).min() > 1.5 else ""


def guarded(
    model: LifeModel, general: LifeModel, past: History, levels: ArrayLike
) -> Array:
    """`model.forecast`, with a wider interval where the model has no sisters of this
    cell to go on.
    """
    predicted, lower, upper = model.forecast(past, levels)
    if not len(model.centres) or unlike(model, past):
        _, least, most = general.forecast(past, levels)
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
        if past.health[-1] > 0.96:  # a knee may be near, and nothing shows it yet
            lower = np.full_like(lower, past.cycle[-1])
    return np.array([predicted, lower, upper])


# %% tags=["hide-input"]
def note_guard(
    experiment: str, fleet: str, cases: Sequence[tuple[LifeModel, History]]
) -> None:
    lives = [life[past.name] for _, past in cases]
    note = partial(study.note, experiment, fleet, "improved_guarded")
    bands = np.hstack(
        [
            guarded(model, general_without[fleet], past, end[past.name])
            for model, past in cases
        ]
    )
    note("mape", "%", battnb.score("mape", lives, bands[0]))
    note("flagged", "%", 100 * np.mean([bool(unlike(*case)) for case in cases]))
    note("coverage90", "%", battnb.score("coverage90", lives, *bands))


for fleet in FLEETS:
    pasts = asked(fleets[fleet], 0.95)
    note_guard("own_fleet", fleet, [(model_for[past.name], past) for past in pasts])
    if column := {"severson": "batch", "tongji": "condition"}.get(fleet):
        batches = dealt(
            fleets[fleet], [facts[column][cell.name] for cell in fleets[fleet]]
        )
        fitted = battnb.parallel(fit, [(train,) for train, _ in batches], here=quick)
        pairs = zip(fitted, batches, strict=True)
        cases = [
            (model, past) for model, (_, test) in pairs for past in asked(test, 0.95)
        ]
        note_guard("unseen_batch", fleet, cases)
    wrong = [model_for[fleets[other][0].name] for other in FLEETS if other != fleet]
    cases = [
        (model, replace(past, new_Ah=np.exp(model.middle[8])))
        for model, past in product(wrong, pasts)
    ]
    note_guard("wrong_fleet", fleet, cases)
study.compare(
    "Asked at 95%, with a model that knows less and less about the cell",
    rows=["experiment", "metric"],
    digits=2,
    experiment=["own_fleet", "unseen_batch", "wrong_fleet"],
    subject=FLEETS,
    metric=["mape", "flagged", "coverage90"],
)
record(ladder.query("method == 'general'"), ALL_MOMENTS)
for metric, caption in {
    "mape": "Mean error (% of the life)",
    "coverage90": "Coverage of the 90% intervals (%)",
}.items():
    study.compare(
        f"{caption}, by the moment of asking",
        rows=["method", "experiment"],
        digits=2,
        folded=True,
        experiment=list(ALL_MOMENTS),
        subject=FLEETS,
        method=["improved", "general"],
        metric=metric,
    )

# %% [markdown] tags=["finding"]
# - **A new way of using the cell.** With a Tongji condition held out, the error grows from
#   {glue:text}`improved_tongji:.0f`% to {glue:text}`unseen_tongji:.0f`%, the intervals hold only
#   {glue:text}`unseen_coverage:.0f`% of the lives, and not one cell is called a stranger. The early curve looks familiar,
#   and ends differently. Age your sisters as your cells will be used.
# - **The wrong model.** Only Severson's cells are reliably noticed under another fleet's model. No warning does not mean no
#   trouble.
# - **Asking too early.** With sisters, the error grows and the interval grows with it. Without them, a flat curve looks
#   immortal: asked at 98%, the general model's intervals hold {glue:text}`too_early:.0f`% of Severson's lives, and the rest
#   end sooner. So until 4% has gone, `guarded` promises nothing: its interval starts today.
# - **Anything not in these fleets:** packs, years on a shelf, a change of duty in mid-life, and sudden faults.

# %% [markdown]
# ## On your data
#
# Give it cycler logs, or just tables of capacities. With five or more worn-out cells it tests itself on them, and saves a
# model. With fewer it uses the general one, and says so.
#
# ```bash
# battnb run life_forecast --data aged_cells/ --out runs/life
# battnb run life_forecast --data today.csv --model runs/life
# ```
#
# Those commands call one class, which you can import:
#
# ```python
# from battnb.library import LifeForecaster
#
# model = LifeForecaster(rated_Ah=1.1).fit("aged_cells/")
# print(model.predict("today.csv"))
# ```
#
# The folded cells are what it adds to the method. It picks the cells to learn from, notices one that has just died, and says
# beside each forecast what about the cell lies outside the lessons. [The manual](../manual/answers.md#the-end-of-life) has the
# options.


# %% tags=["method", "hide-input"]
_FALLEN = 0.95  # of the latest median: no cell fades this far in two cycles and lives
_WILD = 1.5  # likewise: no cell gains so much


@dataclass(frozen=True)
class OwnCell:
    past: History
    level: float  # its health at the end of its life
    today: float  # its last cycle with a capacity
    worn_on: float  # NaN while it lives
    flaw: str  # why its record cannot be trusted, if it cannot
    ending: str = ""  # what its last cycles show that `past` leaves out


def _flaw(past: History, level: float) -> str:
    steps = -np.diff(past.health)
    pace = steps / np.diff(past.cycle)
    steepest = int(np.argmax(pace))
    if level >= 1:
        return "it began under the limit: check rated_Ah, which is in Ah"
    if steps[steepest] > 0.04 and pace[steepest] > 5 * np.delete(pace, steepest).max(
        initial=0
    ):
        return (
            f"its capacity fell abruptly near cycle {past.cycle[steepest + 1]:,.0f},"
            " which may be a bad reading or a change of test"
        )
    return ""


def _last_run(rows: pd.DataFrame, holds: pd.Series) -> pd.DataFrame:
    """The rows after the last one for which it does not hold."""
    return rows[holds[::-1].cummin()[::-1]]


def _with_ending(cell: OwnCell, cycles: pd.DataFrame) -> OwnCell:
    """The reader and the median drop low readings. At the end, they may be a death."""
    rows = cycles[cycles["kind"] == "ageing"] if "kind" in cycles else cycles
    rows = rows.assign(Ah=rows["capacity_Ah"].fillna(rows.get("set_aside_Ah", np.nan)))
    past, latest_Ah = cell.past, cell.past.health[-1] * cell.past.new_Ah
    read = rows[rows["Ah"] < _WILD * latest_Ah]
    low = read["Ah"] < _FALLEN * latest_Ah
    fallen = _last_run(read, low)
    dead = _last_run(fallen, fallen["Ah"] < cell.level * past.new_Ah)
    if len(dead) > 1:
        flaw = (
            f"it failed abruptly there, and ends at {dead['Ah'].iloc[-1]:.3g} Ah; "
            f"if those last {len(dead)} readings are bad, remove them"
        )
        return replace(cell, worn_on=float(dead["cycle"].iloc[0]), flaw=flaw)
    if len(fallen):
        ending = (
            f"it may have failed: it reads only {fallen['Ah'].iloc[-1]:.3g} Ah on cycle"
            f" {fallen['cycle'].iloc[-1]:,.0f}, which was taken for a bad reading"
        )
        return replace(cell, ending=ending)
    if low.iloc[-10:].sum() > 5:
        ending = "it may have failed: most of its last ten readings were taken for bad"
        return replace(cell, ending=ending)
    # An export often ends within a cycle, and check-ups have blanks between them.
    blank = rows["cycle"].max() - read["cycle"].max()
    if blank > 1.5 * np.median(np.diff(past.cycle)):
        ending = f"it may have failed: its last {blank:,.0f} cycles have no capacity"
        return replace(cell, ending=ending)
    return cell


def own_cell(name: str, cycles: pd.DataFrame, limit_Ah: float) -> OwnCell:
    """From a cell's rows of `cycles`.

    A short record is taken as check-ups, however it is numbered.
    """
    cycle, capacity_Ah = cycles[["cycle", "capacity_Ah"]].dropna().to_numpy(float).T
    every_cycle = len(cycle) >= 20 and np.median(np.diff(cycle)) <= 5
    if not every_cycle:
        # A stray check-up lies more than 3% outside the span of its two neighbours.
        middle_Ah = median_filter(capacity_Ah, 3, mode="nearest")
        capacity_Ah = np.where(
            np.abs(capacity_Ah / middle_Ah - 1) > 0.03, middle_Ah, capacity_Ah
        )
    past = history(name, cycle, capacity_Ah, every_cycle)
    level = limit_Ah / past.new_Ah
    worn_on = past.reaches(level)
    # The median of five lags, and a test often stops at the limit.
    if past.health[-1] < level + 0.01:
        worn_on = np.fmin(
            worn_on,
            History(name, name, cycle, capacity_Ah / past.new_Ah, 1).reaches(level),
        )
    worn_on = cycle[0] - 1 if capacity_Ah.max() < limit_Ah else worn_on
    cell = OwnCell(
        past, level, cycle[-1], float(np.floor(worn_on) + 1), _flaw(past, level)
    )
    return _with_ending(cell, cycles) if np.isnan(worn_on) else cell


# %% tags=["method", "hide-input"]
def _doubts(model: LifeModel, cell: OwnCell, life: float) -> list[str]:
    """Why this forecast is less sure than the ones that were tested."""
    past, apart = cell.past, unlike(model, cell.past)
    regained = past.health - np.minimum.accumulate(past.health)
    early = 0.98 if len(model.centres) else 0.96
    deepest = max(model.deepest, _LEVELS[-1])
    too_early = past.health[-1] > early
    far_off = life - past.cycle[0] > 21 * np.ptp(past.cycle)
    late_start = past.cycle[0] > max(20, 0.2 * past.cycle[-1])
    rose = regained.max() > 0.03
    lost = f"it has lost under {1 - early:.0%}"
    found = {
        cell.ending: bool(cell.ending),
        cell.flaw: bool(cell.flaw),
        f"{lost}, which is too early for more than a guess": too_early,
        "the end is over 20 times its age away": far_off,
        "its record does not start from new": late_start,
        "its capacity has risen by over 3%, or an early reading is bad": rose,
        "the model has seen too few cells fade that far": cell.level < deepest - 0.03,
        f"its {apart} is unlike any that the model learned from": bool(apart),
    }
    return [reason for reason, holds in found.items() if holds]


def outlook(
    model: LifeModel, general: LifeModel, cell: OwnCell
) -> tuple[dict[str, float], str]:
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


# %% tags=["method", "hide-input"]
_FEWEST_WORN = 5  # cells, for a model of one's own; they are tested in as many folds
_SAME_SIZE = 1.1  # cells of one type differ by less than this factor when new
_MOMENTS = {"ask95": 0.95, "ask90": 0.90}
_BANDS = ["predicted", "lower", "upper"]


def _worn(cells: Mapping[str, OwnCell]) -> list[str]:
    """Tests often stop just short of the limit, so four fifths of the way counts."""
    return [
        name
        for name, cell in cells.items()
        if 1 - cell.past.health[-1] >= max(0.8 * (1 - cell.level), 0.04)
        and len(cell.past.cycle) > 3
        and not cell.flaw
    ]


def _to_learn_from(cells: Mapping[str, OwnCell], held_out: list[str]) -> list[History]:
    """The worn-out cells, with those of their size that have run half as long.

    A cell is left out for its age, never for its health: that would drop the
    long-lived.
    """
    worn = _worn(cells)
    finished = [cells[name].past for name in worn if name not in held_out]
    sizes_Ah = [past.new_Ah for past in finished]
    age = np.median([past.cycle[-1] for past in finished])
    return finished + [
        cell.past
        for name, cell in cells.items()
        if name not in worn
        and not cell.flaw
        and min(sizes_Ah) / _SAME_SIZE <= cell.past.new_Ah <= _SAME_SIZE * max(sizes_Ah)
        and cell.past.cycle[-1] >= age / 2
    ]


def _tested(
    cells: Mapping[str, OwnCell], model_for: Mapping[str, LifeModel], general: LifeModel
) -> pd.DataFrame:
    """Forecasts of worn-out cells from their earlier moments, beside the truth."""
    rows: list[tuple[Any, ...]] = []
    for (experiment, moment), name in product(_MOMENTS.items(), model_for):
        whole = cells[name].past
        level = max(cells[name].level, whole.health[-1])  # or as near as its test came
        past, actual = whole.when_under(moment), float(whole.reaches(level))
        if past and past.health[-1] > level and past.cycle[-1] < actual:
            line = straight_line(past, level)
            rows.append((experiment, name, actual, "line", line, np.nan, np.nan))
            for method, used in {
                "general": general,
                "improved": model_for[name],
            }.items():
                bands = guarded(used, general, past, level)[:, 0]
                rows.append((experiment, name, actual, method, *bands))
    return pd.DataFrame(
        rows, columns=["experiment", "cell", "actual", "method", *_BANDS]
    )


def _track_record(draft: Draft, tested: pd.DataFrame, caveat: str) -> str:
    """The test in a sentence, and a warning wherever its intervals failed."""
    sentences = []
    for experiment, own in tested[tested["method"] == "improved"].groupby("experiment"):
        asked, count = f"asked at {_MOMENTS[experiment]:.0%} health", len(own)
        missed = (~own["actual"].between(own["lower"], own["upper"])).sum()
        if missed > max(1.5, 0.1 * count + 0.6 * np.sqrt(count)):  # two sigma over 10%
            draft.warn(
                f"When your worn-out cells were {asked}, the interval missed {missed}"
                f" of {count}. Take the intervals as too narrow."
            )
        error = battnb.score("mape", own["actual"], own["predicted"])
        sentences.append(
            f" Tried on {count} of your aged cells, {asked}, it missed the life by"
            f" {error:.1f}% on average; {caveat}."
        )
    return sentences[-1] if sentences else ""


# %% tags=["method", "hide-input"]
_KIND = "life_forecast"
_LARGEST_EXPONENT = 30  # no fitted correction or margin comes near e to this power


def restored(saved: Mapping[str, Any]) -> LifeModel:
    """A model from the values in its file."""
    values = {field.name: saved[field.name] for field in fields(LifeModel)}
    values |= {
        name: np.array(value, float)
        for name, value in values.items()
        if isinstance(value, list)
    }
    return LifeModel(
        **values | {"centres": values["centres"].reshape(-1, len(values["middle"]))}
    )


def _checked(values: Values) -> LifeModel:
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
    model = restored(values.saved)
    usual = model.basis(model.middle[None]) @ model.weights
    values.require(abs(usual[0]) < _LARGEST_EXPONENT, "its weights are absurd")
    return model


def _curve_ahead(
    model: LifeModel, general: LifeModel, cell: OwnCell
) -> tuple[Array, Array]:
    """Falling health, of which the 30th value is the limit, and when each is
    reached.
    """
    now = max(1 - float(faded_by(cell.past, 1)), cell.level + 1e-3)
    levels = np.append(
        np.linspace(now, cell.level, 30), np.linspace(cell.level, 0, 40)[1:]
    )
    return levels, guarded(model, general, cell.past, levels)


# %% tags=["method", "hide-input"]
class LifeForecaster:
    """When will a cell wear out? Without `fit`, it uses the general model.

    Args:
        rated_Ah: The capacity when new, in Ah. By default, each cell's first.
        end_of_life_fraction: A life ends under this share of `rated_Ah`.

    Attributes:
        summary: What `fit` did, and its test on your cells. None before `fit`.
    """

    def __init__(
        self, rated_Ah: float | None = None, end_of_life_fraction: float = 0.8
    ) -> None:
        positive(rated_Ah=rated_Ah, end_of_life_fraction=end_of_life_fraction)
        if end_of_life_fraction is None or end_of_life_fraction >= 1:
            raise battnb.InputError(
                "end_of_life_fraction must be between 0 and 1, as in 0.8 for 80%"
            )
        self.rated_Ah, self.end_of_life_fraction = rated_Ah, end_of_life_fraction
        self.summary: Answer | None = None
        self._general = self._model = _checked(Values(shipped_path(_KIND), _KIND))
        self._source, self._record = "measured", ""
        self._warnings: list[str] = []  # those that bear on every forecast

    @property
    def is_general(self) -> bool:
        """Whether it uses the general model, and not one of your type of cell."""
        return not len(self._model.centres)

    def fit(self, data: Data) -> Self:
        """Learn from aged cells. With under five worn out, keep the general model.

        Args:
            data: Logs or tables of capacities that start from new.
        """
        draft = Draft(data)
        cells = self._cells(draft)
        worn = sorted(_worn(cells), key=lambda name: cells[name].today)
        of_the_data = len(draft.warnings)
        if len(worn) < _FEWEST_WORN:
            self._model, self._source, self._record = self._general, "measured", ""
            draft.warn(
                f"A model of your own needs {_FEWEST_WORN} worn-out cells, and the data"
                f" hold {len(worn) or 'none'}."
            )
            self.summary = draft.answer(f"This uses {self._origin()}.")
        else:
            folds = [worn[start::_FEWEST_WORN] for start in range(_FEWEST_WORN)]
            jobs = [(_to_learn_from(cells, fold),) for fold in [[], *folds]]
            with threadpool_limits(1):  # the matrices are too small to share out
                model, *fitted = battnb.parallel(fit, jobs, here=len(cells) < 40)
            model_for = {
                name: each
                for each, fold in zip(fitted, folds, strict=True)
                for name in fold
            }
            tested = _tested(cells, model_for, self._general)
            self._model, self._source = model, draft.tables.source
            self._record = _track_record(
                draft, tested, "expect that only of cells used as those were"
            )
            sentence = (
                f"A model was fitted to {model.cells} of your cells.{self._record}"
            )
            self.summary = draft.answer(sentence, tested=tested)
        self._warnings = draft.warnings[of_the_data:] + draft.provenance
        return self

    def predict(self, data: Data) -> Answer:
        """Each cell's `end_of_life` (cycles), and its `soh` (% of the rating) till
        then.

        Args:
            data: Logs or tables of capacities, with three capacities or more a cell.
        """
        draft = Draft(data)
        cells = self._cells(draft)
        outlooks = draft.each(cells, lambda name: self._forecast(draft, cells[name]))
        doubted: dict[str, list[str]] = {}
        for name, found in outlooks.items():
            for doubt in found["doubts"]:
                doubted.setdefault(doubt, []).append(name)
        for doubt, names in doubted.items():
            draft.warn(f"Doubt the forecast for {some_of(names)}: {doubt}.")
        for warning in self._warnings:
            draft.warn(warning)
        if self.is_general:
            draft.warn(
                "The general model knows four laboratories' lithium-ion cells and"
                " nothing about yours: its intervals are wide, and it sees no knee"
                " before one begins."
            )
        if self.summary and not self.is_general:
            tested, record = self.summary.details["tested"], self._record
        else:
            tested = _tested(
                cells, dict.fromkeys(_worn(cells), self._model), self._general
            )
            caveat = (
                "expect that only of cells used as those were"
                if self.is_general
                else "but it may have learned from those very cells"
            )
            record = _track_record(draft, tested, caveat)
        if len(outlooks) > 1:  # or else its own words say so
            draft.may_have_failed += [name for name in outlooks if cells[name].ending]
        sentence = f"{_in_words(outlooks)} This uses {self._origin()}.{record}"
        return draft.answer(sentence, outlooks=outlooks, tested=tested)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and its settings as JSON, which `--model` takes too."""
        limit = {
            "rated_Ah": self.rated_Ah,
            "end_of_life_fraction": self.end_of_life_fraction,
        }
        save_model(asdict(self._model) | {"limit": limit}, _KIND, self._source, path)

    @classmethod
    def load(cls, path: str | PathLike[str], **settings: Any) -> Self:
        """Open a saved model.

        Args:
            path: A model's file, or the folder of the run that saved it.
            settings: Any of the constructor's, to replace those that were saved.
        """
        values = Values(path, _KIND)
        model, names = _checked(values), ["rated_Ah", "end_of_life_fraction"]
        limit = {
            name: values.numbers(f"limit.{name}", above=0, optional=True)
            for name in names
        }
        values.require(
            (limit["end_of_life_fraction"] or 0) < 1, "its end of life is over 100%"
        )
        limit = {name: value for name, value in limit.items() if value}
        loaded = cls(**limit | settings)
        loaded._model, loaded._source = model, "user"
        if changed := [
            f"{name} = {then:g}"
            for name, then in limit.items()
            if then != getattr(loaded, name)
        ]:
            loaded._warnings.append(
                f"The model was saved with {' and '.join(changed)}, and is now used"
                " without. It serves either limit."
            )
        return loaded

    def _origin(self) -> str:
        if self.is_general:
            return "the general model that battnb ships"
        if self.summary:
            return f"a model fitted to {self._model.cells} of your cells"
        return f"a saved model of {self._model.cells:.0f} cells"

    def _cells(self, draft: Draft) -> dict[str, OwnCell]:
        tables = draft.tables.ageing()
        records = dict(list(tables.cycles.groupby("cell")))
        ratings_Ah = tables.cells.set_index("cell")["rated_Ah"]

        def examined(name: str) -> OwnCell:
            count = records[name]["capacity_Ah"].count() if name in records else 0
            if count < 3:
                raise battnb.InputError(
                    f"at least 3 capacities are needed, and {name} has {count}"
                )
            rating_Ah = self.rated_Ah or ratings_Ah[name]
            cell = own_cell(name, records[name], self.end_of_life_fraction * rating_Ah)
            # Even a second-hand cell holds a third of its rating.
            in_scale(
                "rated_Ah",
                rating_Ah,
                cell.past.new_Ah,
                f"the first capacity of {name}",
                below=3,
                above=3,
            )
            if cell.flaw:
                draft.warn(
                    f"No model learns from {name}, or is tested on it, because"
                    f" {cell.flaw}."
                )
            return cell

        return draft.each(tables.names, examined)

    def _forecast(self, draft: Draft, cell: OwnCell) -> dict[str, Any]:
        name, to_percent = cell.past.name, 100 * self.end_of_life_fraction / cell.level
        ends, words = outlook(self._model, self._general, cell)
        if not np.isfinite(list(ends.values())).all():
            raise battnb.InputError(f"the model gives no finite life for {name}")
        life = ends["end_of_life"]
        found = {
            "cell": cell,
            "ends": ends,
            "words": words,
            "doubts": [],
            "soh": to_percent * cell.past.health[-1],
        }
        if np.isfinite(cell.worn_on):
            draft.add(name, "end_of_life", "cycles", cell.today, [life] * 3)
            return found
        draft.add(name, "end_of_life", "cycles", cell.today, ends.values())
        levels, bands = _curve_ahead(self._model, self._general, cell)
        x = np.unique(np.linspace(cell.today + 1, life, 50).round())
        draft.add(
            name,
            "soh",
            "% SOH",
            x,
            [np.interp(x, each, to_percent * levels) for each in bands],
        )
        curve = to_percent * levels[:30], bands[:, :30]
        return found | {"curve": curve, "doubts": _doubts(self._model, cell, life)}


def _in_words(outlooks: Mapping[str, Mapping[str, Any]]) -> str:
    lives = {name: each["ends"]["end_of_life"] for name, each in outlooks.items()}
    left = {
        name: lives[name] - each["cell"].today
        for name, each in outlooks.items()
        if "curve" in each
    }
    if len(lives) > 1 and not left:
        return (
            f"All {len(lives)} cells are worn out, after {min(lives.values()):,.0f} to"
            f" {max(lives.values()):,.0f} cycles."
        )
    first = min(left or lives, key=lambda name: left.get(name, 0))
    cell, count = outlooks[first]["cell"], ""
    verb = "is" if left else "has"
    if len(lives) > 1:
        count = (
            f"{len(left)} of your {len(lives)} cells"
            f" {'is' if len(left) == 1 else 'are'} not yet worn out. "
        )
    whose = "The next end of life, that" if len(left) > 1 else "The end of life"
    return (
        f"{count}{whose} of {first}, at {cell.level * cell.past.new_Ah:.3g} Ah, {verb}"
        f" {outlooks[first]['words']}."
    )


# %% [markdown]
# ## Exercises
#
# ```{exercise} How wrong is the line? 5 minutes
# :label: life-factor
# Write `line_factor(cell, level)`: the true cycles left when the cell passed 95%, over those that `straight_line` gave. It
# is the $e^f$ that the model tries to learn. Guess each fleet's median from the first figure before you run it.
# ```
#
# ```{solution-start} life-factor
# :class: dropdown
# ```
# A factor under 1 means a knee, and one over 1 a fade that slows.


# %% tags=["solution"]
def line_factor(cell: History, level: float) -> float:
    past = cell.when_under(0.95)
    if past is None:
        return np.nan
    return float(
        (cell.reaches(level) - past.cycle[-1])
        / (straight_line(past, level) - past.cycle[-1])
    )


# %% tags=["check"]
ages = np.arange(500.0)
assert np.isclose(line_factor(History("line", "", ages, 1 - ages / 2000, 1.0), 0.8), 1)
for fleet in FLEETS:
    print(
        f"{study.label(fleet):9}"
        f" {np.nanmedian([line_factor(cell, 0.83) for cell in fleets[fleet]]):.2f}"
    )

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} A test that leaks, 10 minutes
# :label: life-leak
# Many papers forecast from "the first half of each cell's life". Write `cheat(past)`, which scores almost perfectly in such
# a test and knows nothing about batteries.
# ```
#
# ```{solution-start} life-leak
# :class: dropdown
# ```
# The moment of asking is the answer, halved. A network will find that as surely as you did.


# %% tags=["solution"]
def cheat(past: History) -> float:
    return 2 * past.cycle[-1]


# %% tags=["check"]
halves = [
    cell.first(int(np.searchsorted(cell.cycle, life[cell.name] / 2)))
    for cell in fleets["severson"]
]
error = battnb.score(
    "mape", [life[each.name] for each in halves], [cheat(each) for each in halves]
)
assert error < 1
print(f"mean error: {error:.2f}% of the life")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} The survivors, 20 minutes
# :label: life-survivors
# Statisticians handle censoring with the Kaplan–Meier curve: at each death, the share surviving falls by one over the number
# still under test. Write `median_life(cycles, died)`, the first cycle at which that share is a half or less. How far is it
# from the median of Tongji's finished cells?
# ```
#
# ```{solution-start} life-survivors
# :class: dropdown
# ```
# A stopped cell counts among those at risk until its last day.


# %% tags=["solution"]
def median_life(cycles: Array, died: NDArray[np.bool_]) -> float:
    order = np.argsort(cycles)
    surviving = np.cumprod(1 - died[order] / np.arange(len(cycles), 0, -1))
    return float(cycles[order][np.argmax(surviving <= 0.5)])


# %% tags=["check"]
assert (
    median_life(np.array([1.0, 2, 3, 4, 5, 6]), np.array([1, 0, 0, 1, 1, 1], bool)) == 5
)
last = np.array([np.fmin(life[cell.name], cell.cycle[-1]) for cell in fleets["tongji"]])
died = np.isfinite([life[cell.name] for cell in fleets["tongji"]])
print(
    f"Kaplan-Meier {median_life(last, died):.0f} cycles; finished cells alone"
    f" {np.median(last[died]):.0f}"
)

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} A warranty, open project
# :label: life-warranty
# A seller cares about one end of the interval. Write `claims(model, pasts, lives)`: the percentage of cells that die before
# its lower end. It should be near 5. Is it, in each batch? What would a fair promise be, and how much longer could it be
# made if `describe` were told the temperature and the rates?
# ```
#
# ```{solution-start} life-warranty
# :class: dropdown
# ```
# Here is a start, on one fold. To judge a rate of 5%, you will need all ten.


# %% tags=["solution"]
def claims(model: LifeModel, pasts: Sequence[History], lives: Sequence[float]) -> float:
    return 100 * float(
        np.mean(np.less(lives, [model.forecast(past, 0.8)[1, 0] for past in pasts]))
    )


# %% tags=["check"]
pasts = asked(splits["isu_ilcc"][0][1], 0.9)
model = model_for[pasts[0].name]
assert (
    claims(model, pasts, [0] * len(pasts)) == 100
    and claims(model, pasts, [1e9] * len(pasts)) == 0
)
print(
    f"{claims(model, pasts, [life[past.name] for past in pasts]):.0f}% of {len(pasts)}"
    " cells"
)

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
QUOTED = {f"improved_{fleet}": f"ask95 {fleet} improved mape" for fleet in FLEETS} | {
    "line_severson": "ask95 severson line mape",
    "general_severson": "ask95 severson general mape",
    "five_severson": "ask95 severson sisters_5 mape",
    "dropped_bias": "stopped isu_ilcc finished_only bias",
    "finished_bias": "stopped isu_ilcc improved bias",
    "general_coverage": "ask95 tongji general coverage90",
    "untouched_nasa": "untouched nasa general mape",
    "untouched_stroebl": "untouched stroebl general mape",
    "loses_tongji": "h10 tongji improved loses",
    "unseen_tongji": "unseen_batch tongji improved_guarded mape",
    "unseen_coverage": "unseen_batch tongji improved_guarded coverage90",
    "too_early": "ask98 severson general coverage90",
}
if study.comparable:
    study.quote(
        **{name: abs(study.runs(*key.split()).item()) for name, key in QUOTED.items()}
    )
    held = [
        study.value(when, fleet, "improved", "coverage90")
        for when, fleet in product(MOMENTS, FLEETS)
    ]
    study.quote(least_coverage=min(held), most_coverage=max(held))
    study.quote(
        untouched_coverage=study.value("untouched", OTHERS, "general", "coverage90")
    )
    for split in ("test1", "test2"):
        before, after = (
            study.value("early", split, method, "rmse")
            for method in ("variance", "improved")
        )
        study.quote(**{f"early_{split}": before - after})
study.require(MOMENTS, FLEETS, ["improved", "general"], ["mape", "coverage90"])
study.require(["early"], ["test1", "test2"], ["variance", "improved"], ["rmse"])
study.finish()
