# ---
# jupyter:
#   battnb:
#     trained: ["*/narx", "*/extra_trees", "*/trees_3", "*/*/*_on_extra_trees"]
#     iterative: ["*/improved*"]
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
# **The answer.** Ask worn-out cells of the same type how long they had left when they looked as yours does. When 5% of
# the capacity has gone, that forecast of the *remaining useful life* (RUL) misses the whole life by {glue:text}`improved_severson:.1f`%, {glue:text}`improved_rwth:.0f`%,
# {glue:text}`improved_tongji:.0f`% and {glue:text}`improved_isu_ilcc:.0f`% in four fleets. The first figure looks better than it is, since those cells
# have by then spent {glue:text}`spent:.0f`% of their life. Asked at cycle 100, the error is {glue:text}`young:.0f`%. Two or three worn-out cells
# will do, if all are used alike. With none, you get a rough guess and a very wide interval.
#
# **You will learn** to learn from a fleet with a Gaussian process, to use tests that were stopped early, and to find where
# a forecast breaks. **You need** NumPy, least squares and [How to test a battery model](how_to_test.ipynb). **The
# run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer cells and folds
simulated: bool = False  # use the stand-in even where the measurements are present
folds: int = 10  # in a full run
quick_folds: int = 2  # the most that a quick run uses
seed: int = 0  # deals the cells into folds

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import cdist
from scipy.special import stdtrit as t_quantile
from threadpoolctl import threadpool_limits

import battnb
from battnb.study.answers import Answer, Data, Draft, in_scale, positive, some_of
from battnb.study.models import Values, shipped_path
from battnb.study.models import save as save_model

Array = NDArray[np.floating]
Index = NDArray[np.int64]

# %% tags=["hide-input"]
# Check the parameters, and open the study that collects the results.
from functools import partial

from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

if not (2 <= folds <= 15 and 2 <= quick_folds <= 15) or seed < 0:
    raise battnb.InputError(
        "folds and quick_folds must be 2 to 15, and seed at least 0"
    )
threadpool_limits(1)  # the matrices are too small to share out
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
# good. Severson's cells keep their authors' limit of 0.88 Ah, and for ISU-ILCC we count one cycle for each 0.5 Ah passed in or out.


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
# Load the fleets, find each cell's life, and draw their curves.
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
    "Each fleet wears out in its own way. Severson's cells hold up, and then fall fast"
    " after a bend, the knee. Many of Tongji's fade fast at first and then slow down.",
    "Health against cycle number for every cell of the four fleets.",
)
study.quote(
    cells=sum(len(fleets[fleet]) for fleet in FLEETS),
    stopped=sum(np.isnan(life[cell.name]) for cell in fleets["tongji"]),
)


# %% [markdown]
# ## When to ask, and the rivals
#
# To *ask* a cell is to forecast its life from its record so far. We ask at cycle 100 (or at its third check-up, if that is later), and when its health first falls under 98%, 95%, 90%, 87% and 83%. Those are moments that its
# owner can observe. "Halfway through its life" is not one, and a test that asks there has already told the method the answer.

# %% [markdown]
# ```{exercise} A test that leaks, 5 minutes
# :label: life-leak
# Many papers forecast from "the first half of each cell's life". Write `cheat(past)`, which takes the `History` of that half
# and returns the life in cycles. It should score almost perfectly, and know nothing about batteries.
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
first_half = History("A", "", np.array([0, 150, 300]), np.array([1, 0.99, 0.97]), 2.0)
slips: dict[str, object] = {
    "count cycles, and not readings": 6,
    "that is only half of the life": 300,
}
battnb.expect(cheat, first_half, gives=600, rtol=0.01, slips=slips)
first_half = replace(first_half, cycle=np.array([0, 200, 430]))
battnb.expect(cheat, first_half, gives=860, rtol=0.01, hint="when were you asked?")
cheated = [
    cheat(each.first(int(np.searchsorted(each.cycle, life[each.name] / 2))))
    / life[each.name]
    for each in fleets["severson"]
]
print(f"mean error: {np.abs(np.subtract(cheated, 1)).mean():.2%} of the life")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# A method sees the curve so far, smoothed so that it never rises, and sums it up in an *outline*. The *fade* is the health
# lost. Its *rate* is taken over the last tenth of the cell's age. A pause in the fade seldom lasts, so we never let that
# fall under half the average rate.


# %% tags=["method"]
_SHARES = np.array([0.1, 0.5, 0.9, 1])  # of a cell's age, at which its fade is read
_FLAT = 0.002  # a fade too small to measure; it keeps a flat curve's ratios finite
_SLOWEST = 0.5  # of the average rate


class _Outline(NamedTuple):
    age: float  # cycles
    fade: float
    rate: float  # fade per cycle
    features: list[float]  # its age, its size, and how the fade was spread over time


def _smoothed(cell: History) -> History:
    return replace(cell, health=isotonic_regression(cell.health, increasing=False).x)


def _outline(smooth: History, today: float) -> _Outline:
    age = max(today - smooth.cycle[0], 1)
    health = np.interp(smooth.cycle[0] + _SHARES * age, smooth.cycle, smooth.health)
    tenth, half, nine_tenths, now = (1 - health).tolist()
    whole = max(now, 0) + _FLAT
    rate = max((now - nine_tenths) / 0.1, _SLOWEST * whole) / age
    shape = [tenth / whole, half / whole, nine_tenths / whole]
    return _Outline(age, max(now, 0), rate, [*np.log([age, smooth.new_Ah]), *shape])


def _to_go(outline: _Outline, levels: ArrayLike) -> Array:
    """The health still to be lost before each level is reached."""
    return np.maximum(1 - outline.fade - np.atleast_1d(np.asarray(levels)), 1e-4)


def _straight_line(past: History, level: float) -> float:
    own = _outline(_smoothed(past), past.cycle[-1])
    return past.cycle[-1] + _to_go(own, level)[0] / own.rate


# %% [markdown]
# Five rivals take minutes to write. The *straight line* goes on at that rate. The *median life* of the worn-out sisters
# ignores the curve, and so does the median of those aged under the *same condition*: the same batch for Severson, and the
# same temperature and rate for Tongji. The last two stop each worn-out sister at the same moment, and learn its cycles left
# from its outline. One is a *ridge regression*, a straight-line fit that is penalised for large coefficients. The other,
# *extra trees*, averages many random decision trees.
#
# To test a method we deal each fleet into *folds*, and forecast each fold from all the others. There are ten, set by `folds`;
# a quick run takes their number from `quick_folds`. ISU-ILCC's cells were aged in groups under one condition, so there we deal whole groups. We score the cells that
# reached the end and had three capacities when asked. At 95% that leaves out about a quarter of ISU-ILCC's, the fastest to
# fade.

# %% tags=["hide-input"]
# Define the moments of asking, and the five rivals.
LEVELS = {f"ask{level}": level / 100 for level in (98, 95, 90, 87, 83)}
MOMENTS, MAIN = ["cycle100", *LEVELS], ["ask95", "ask90"]
BANDS = ["predicted", "lower", "upper"]
Split = tuple[list[History], list[History]]  # the cells to learn from, and to forecast
Rows = list[tuple[Any, ...]]  # a moment, a cell, a method, a forecast and any interval
fleet_of = facts["fleet"].to_dict()
condition_of = facts["batch"].where(facts["fleet"] == "severson", facts["condition"])
condition_of = condition_of.where(facts["fleet"].isin(["severson", "tongji"]), "")


def asked(cells: Sequence[History], moment: str) -> list[History]:
    """The past of each cell that lived then, and whose life is known."""
    pasts = [
        (
            cell.when_under(LEVELS[moment])
            if moment in LEVELS
            else cell.first(max(int(np.searchsorted(cell.cycle, 100)) + 1, 3))
        )
        for cell in cells
    ]
    return [
        past
        for past in filter(None, pasts)
        if past.health[-1] > end[past.name] and past.cycle[-1] < life[past.name]
    ]


def median_of(cells: Sequence[History], past: History) -> float:
    return max(np.nanmedian([life[cell.name] for cell in cells]), past.cycle[-1])


def inputs(past: History) -> list[float]:
    own = _outline(_smoothed(past), past.cycle[-1])
    return [np.log(_to_go(own, end[past.name])[0] / own.rate), *own.features]


def learned(train: list[History], test: list[History], moment: str, key: str) -> Rows:
    known, pasts = asked(train, moment), asked(test, moment)
    if not known or not pasts:
        return []
    learner = ExtraTreesRegressor(10 if quick else 200, random_state=0)
    if key == "ridge":
        learner = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 2, 9)))
    ratios = np.log([life[past.name] / past.cycle[-1] - 1 for past in known])
    found = learner.fit(list(map(inputs, known)), ratios).predict(
        list(map(inputs, pasts))
    )
    return [
        (moment, past.name, key, past.cycle[-1] * (1 + np.exp(ratio)))
        for past, ratio in zip(pasts, found, strict=True)
    ]


def rivals(train: list[History], test: list[History], moment: str) -> Rows:
    rows = learned(train, test, moment, "ridge")
    for past in asked(test, moment):
        alike = [c for c in train if condition_of[c.name] == condition_of[past.name]]
        alike = [c for c in alike if np.isfinite(life[c.name])]
        found = {
            "line": _straight_line(past, end[past.name]),
            "median_life": median_of(train, past),
            "same_condition": median_of(alike or train, past),
        }
        rows += [(moment, past.name, *each) for each in found.items()]
    return rows + learned(train, test, moment, "extra_trees")


# %% tags=["hide-input"]
# Define how cells are held out, and how forecasts are scored and shown.
def dealt(cells: Sequence[History], key_of: Any) -> list[Split]:
    """For each distinct key, the cells that lack it and the cells that have it."""
    return [
        (
            [cell for cell in cells if key_of[cell.name] != held],
            [cell for cell in cells if key_of[cell.name] == held],
        )
        for held in sorted({key_of[cell.name] for cell in cells})
    ]


# For an experiment, a fleet and a method: each cell's error, in % of its life.
Errors = dict[tuple[str, str, str], pd.Series]


def record(work: Any, jobs: Sequence[tuple[Any, ...]]) -> Errors:
    """Do the jobs, and score their rows by experiment, fleet and method."""
    rows = [row for each in battnb.parallel(work, jobs, here=quick) for row in each]
    found = pd.DataFrame([[*row, np.nan, np.nan][:6] for row in rows])
    found = found.rename(columns=dict(enumerate(BANDS, 3))).set_index(1)
    errors: Errors = {}
    for key, own in found.groupby([0, found.index.map(fleet_of), 2], sort=False):
        actual = own.index.map(life)
        errors[key] = 100 * (own["predicted"] / actual - 1)
        study.record(
            *key,
            quantity="life",
            unit="Ah" if key[1] == "stroebl" else "cycles",
            metrics=["mape"],
            x=facts.index.get_indexer(own.index) + 1,
            actual=actual,
            **own.filter(BANDS).dropna(axis=1),
        )
    return errors


def show(caption: str, rows: Any, folded: bool = False, **wanted: Any) -> None:
    wanted = {"experiment": "ask95", "subject": FLEETS, "metric": "mape"} | wanted
    study.compare(caption, rows=rows, digits=2, folded=folded, **wanted)


# %% tags=["hide-input"]
# Deal the cells into folds, and score the rivals.
fold_count = min(folds, quick_folds) if quick else folds
fold_of: dict[str, int] = {}
for fleet in FLEETS:
    groups = sorted({cell.group for cell in fleets[fleet]})
    order = list(np.random.default_rng(seed).permutation(groups))
    fold_of |= {
        cell.name: order.index(cell.group) % fold_count for cell in fleets[fleet]
    }
splits = {fleet: dealt(fleets[fleet], fold_of) for fleet in FLEETS}
every_split = [split for fleet in FLEETS for split in splits[fleet]]
rival_errors = record(
    rivals, [(*split, moment) for split, moment in product(every_split, MOMENTS)]
)
RIVALS = ["line", "median_life", "same_condition", "ridge", "extra_trees"]
show(
    f"Asked at 95%: mean error over {fold_count} folds, in % of the life",
    "method",
    method=RIVALS,
)
for moment, fleet in product(MOMENTS, FLEETS):
    if pasts := asked(fleets[fleet], moment):
        spent = np.mean([past.cycle[-1] / life[past.name] for past in pasts])
        study.note(moment, fleet, "improved", "spent", "%", 100 * spent)
        study.note(moment, fleet, "improved", "cells", "cells", len(pasts))
show(
    "How much of the life is spent when we ask (%)",
    "experiment",
    experiment=MOMENTS,
    metric="spent",
)

# %% [markdown] tags=["finding"]
# Extending the curve fails in both directions: it misses Severson's knee and promises too much, and it gives Tongji's cells too short a life. The
# sisters' median is good only where all were treated alike: at RWTH, or under one of Tongji's conditions. Extra trees use both
# the curve and the sisters, and are the rival to beat. Part of their success at Tongji comes from the capacity when new, which reveals
# the temperature of the test.
#
# Mind the second table. The same health is a different moment in each fleet, and at 95% a Severson cell is already old.

# %% [markdown]
# ```{exercise} How wrong is the line? 10 minutes
# :label: life-factor
# `cell.when_under(0.95)` is the past of a cell when it fell under 95%. Write `line_factor(cell, level)`: the cycles that it
# then really had left until `level`, divided by those that the straight line gave it. Both `cell.reaches` and `_straight_line`
# count cycles from the start of life. Return NaN if there is no such past. Guess each fleet's median from the first figure
# before you run it. Could one factor serve them all?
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
    line = _straight_line(past, level)
    return float((cell.reaches(level) - past.cycle[-1]) / (line - past.cycle[-1]))


# %% tags=["check"]
# At cycle 300 it has lost 2 points in each 100 cycles, so the line gives it 700 more.
readings = np.array([1, 0.98, 0.96, 0.94, 0.87, 0.8, 0.7])
knee = History("knee", "", np.array([0, 100, 200, 300, 550, 650, 700]), readings, 2.0)
slips = {
    "compare the cycles left, and not the whole lives": 0.65,
    "divide the true cycles by the line's": 2,
}
battnb.expect(line_factor, knee, 0.8, gives=0.5, slips=slips)
slowing = replace(knee, cycle=np.array([0, 100, 200, 300, 1350, 1700, 2000]))
battnb.expect(line_factor, slowing, 0.87, gives=3, slips={"use `level`, not 0.8": 2})
battnb.expect(
    line_factor, knee.first(3), 0.8, gives=np.nan, hint="it never fell under 95%"
)
for each_fleet in FLEETS:
    factors = [line_factor(each, 0.83) for each in fleets[each_fleet]]
    print(f"{study.label(each_fleet):9} {np.nanmedian(factors):.2f}")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## The method
#
# **1. Stop each sister where the cell is now.** The statistics of lifetimes calls this *landmarking*. We stop it when it had faded as
# much, and count the cycles that it had left. Their mean is a first forecast, which starts as the sisters' usual life and
# ends at zero. Cells that have not faded at all are matched by age instead.
#
# **2. Allow for the rate.** A cell that fades twice as fast as its sisters may have half as long left. Early on, its rate
# says little, so we trust it by $w = \sqrt{\text{share of the way that it has gone}}$:
#
# $$ \log(\text{cycles left}) = y - w \log(\text{rate}) $$ (life-correction)
#
# A cell that outlives its sisters has only its rate to go by, so $w$ also rises to 1 as it nears their age. Each sister gives
# one value of $y$, and we need the cell's.

# %% tags=["hide-input"]
# Draw the steps of the method.
study.diagram(
    diagrams.flow(
        {
            "past": (0.13, 0.2, "the cell's\ncurve so far", "measured"),
            "sisters": (0.13, 0.8, "its sisters'\nwhole curves", "measured"),
            "stop": (0.48, 0.8, "stop each at\nthe same fade", "baseline"),
            "weigh": (0.85, 0.8, "weigh each by\nits likeness", "improved"),
            "life": (0.85, 0.2, "cycles left, at\nthe cell's rate", "improved"),
        },
        [
            ("past", "stop"),
            ("sisters", "stop"),
            ("stop", "weigh"),
            ("weigh", "life"),
            ("past", "life"),
        ],
    ),
    "Nothing is trained in advance. The sisters are asked afresh at every moment.",
    "The sisters' curves are stopped at the cell's fade and weighed by their likeness"
    " to it. With the cell's own rate, that gives its cycles left.",
)


# %% tags=["method"]
@dataclass(frozen=True, eq=False)
class _Sister(History):
    """A smooth curve all the way to no health, of which the end is a guess."""

    measured_to: float  # its last real cycle


class _Lessons(NamedTuple):
    """A row for each sister. The last two have a column for each level of health."""

    features: Array
    rate: Array
    left: Array  # cycles
    guessed: Array  # the share of those that were not measured


def _lessons(sisters: Sequence[_Sister], past: History, levels: ArrayLike) -> _Lessons:
    own = _outline(_smoothed(past), past.cycle[-1])
    to_go, rows = _to_go(own, levels), []
    # A whole life counts as a little wear, which tells flat curves apart by their age.
    per_cycle = _FLAT / np.median([each.measured_to for each in sisters])
    wear_now = own.fade + per_cycle * np.ptp(past.cycle)
    for each in sisters:
        wear = (1 - each.health).clip(min=0) + per_cycle * (each.cycle - each.cycle[0])
        stop = float(np.interp(wear_now, wear, each.cycle))
        then = _outline(each, stop)
        ends = each.reaches((1 - then.fade - to_go).clip(min=0))
        left = np.maximum(ends - stop, 1e-3)
        guessed = ((ends - each.measured_to) / left).clip(0, 1)
        rows.append((then.features, then.rate, left, guessed))
    return _Lessons(*map(np.array, zip(*rows, strict=True)))


# %% [markdown]
# **3. Listen most to the sisters that are most alike.** A *Gaussian process* {cite:p}`rasmussen2006` assumes that cells
# with close features $z$ have close values of $y$. It states that as a *covariance*, a measure of how two cells' values vary together, in units of the
# noise $\sigma^2$:
#
# $$ K_{ij} = 1000 + 5 \exp\left(-\frac{|z_i - z_j|^2}{2 \times 1.5^2}\right) + [i = j] $$ (life-kernel)
#
# The first term lets the fleet have any mean, the second is the likeness, and the third, which is 1 if $i = j$ and otherwise 0, is each cell's own luck. With $k$
# for the covariances between our cell and its sisters, the best guess of its $y$ is a weighted mean of theirs, with weights
# $K^{-1} k$. The variance of that guess is $\sigma^2 (K_{\text{own}} - k \cdot K^{-1} k)$, which grows as the sisters get
# fewer or less alike.
#
# Two sisters cannot tell us $\sigma$. So we add two imaginary ones that scatter by 12%, and take the 90% interval from
# Student's $t$, a bell curve whose tails are wider when the sample is small. This interval is the model's own belief, with no guarantee: we shall check it on cells that were held out.


# %% tags=["method"]
_ANY_MEAN, _LIKENESS, _REACH = 1000, 5, 1.5
_USUAL_SCATTER, _IMAGINED = 0.12, 2
# For each feature, a difference that means little even if the sisters all agree.
_SMALL = np.array([0.2, 0.01, 0.1, 0.1, 0.04])


def _gaussian_process(z: Array, y: Array) -> tuple[Array, Array]:
    """Mean and standard error at the last row of `z`, from `y` at the other rows."""
    likeness = np.exp(-cdist(z, z, "sqeuclidean") / (2 * _REACH**2))
    K = _ANY_MEAN + _LIKENESS * likeness + np.eye(len(z))
    among, k, own = K[:-1, :-1], K[:-1, -1], K[-1, -1]
    weights, centred = np.linalg.solve(among, k), y - y.mean(axis=0)
    squares = (centred * np.linalg.solve(among, centred)).sum(axis=0)
    noise = (squares + _IMAGINED * _USUAL_SCATTER**2) / (len(y) - 1 + _IMAGINED)
    return y.mean(axis=0) + weights @ centred, np.sqrt(noise * (own - k @ weights))


def _scaled(features: Array, own: _Outline) -> Array:
    """The sisters' features and then the cell's, in units of the sisters' spread."""
    return np.vstack([features, own.features]) / np.hypot(features.std(axis=0), _SMALL)


def _trust(sisters: Sequence[_Sister], own: _Outline, levels: ArrayLike) -> Array:
    by_fade = np.sqrt(own.fade / (own.fade + _to_go(own, levels)))
    by_age = own.age / np.median([each.measured_to for each in sisters])
    return np.maximum(by_fade, min(by_age, 1) ** 2)


# %% tags=["method"]
_GUESS_ERROR = 0.4  # the relative error of cycles that were guessed, not measured
_BLUR = 0.003  # of health: the doubt about today's, which matters near the end


@dataclass(frozen=True, eq=False)
class _Sisters:
    curves: Sequence[_Sister]

    def forecast(self, past: History, levels: ArrayLike) -> Array:
        """The cycle at which it reaches each of some falling levels of health.

        Rows: the forecast, and the lower and upper ends of its 90% interval.
        """
        own = _outline(_smoothed(past), past.cycle[-1])
        lessons = _lessons(self.curves, past, levels)
        w = _trust(self.curves, own, levels)
        y = np.log(lessons.left) + np.outer(np.log(lessons.rate), w)
        mean, error = _gaussian_process(_scaled(lessons.features, own), y)
        margin = np.hypot(
            t_quantile(len(y) - 1 + _IMAGINED, 0.95) * error,
            1.645 * _GUESS_ERROR * lessons.guessed.mean(axis=0),
        )
        margin = np.hypot(margin, np.log1p(_BLUR / _to_go(own, levels)))
        left = np.exp(mean - w * np.log(own.rate) + np.outer([0, -1, 1], margin))
        return past.cycle[-1] + np.maximum.accumulate(left, axis=1)


# %% [markdown]
# ### Cells that never got there
#
# {glue:text}`stopped` of Tongji's tests were stopped before the end of life. Such lives are *censored*, and we cannot
# score them. (Nine were fading fastest of all, and were stopped within 35 cycles.) It is tempting to drop them, but
# a test that stops on a date stops its longest-lived cells, so a model of the rest forecasts lives that are too short.
#
# Instead we guess the rest of each unfinished curve. The most worn cell goes on along its straight line. Each of the others is forecast from
# its last day, by the sisters that went further. The interval above widens with the share that was guessed.


# %% tags=["method"]
_MOST_POINTS = 200  # of a sister's measured curve; more would only slow a forecast
_FURTHER = 1 - np.geomspace(0.005, 1, 20)  # shares of its last health


def _from_sisters(cells: Sequence[History]) -> _Sisters:
    curves: list[_Sister] = []
    for cell in sorted(map(_smoothed, cells), key=lambda cell: cell.health[-1]):
        today, levels = cell.cycle[-1], cell.health[-1] * _FURTHER
        if curves:
            ahead = _Sisters(curves).forecast(cell, levels)[0]
        else:
            ahead = today + (cell.health[-1] - levels) / _outline(cell, today).rate
        kept = np.unique(np.linspace(0, len(cell.cycle) - 1, _MOST_POINTS).astype(int))
        cycle, health = np.r_[cell.cycle[kept], ahead], np.r_[cell.health[kept], levels]
        curves.append(_Sister("", "", cycle, health, cell.new_Ah, today))
    return _Sisters(curves)


# %% [markdown]
# ```{exercise} The survivors, 20 minutes
# :label: life-survivors
# Statisticians handle censoring with the Kaplan–Meier curve. The share surviving starts at 1, and each death multiplies it
# by $1 - 1/n$, where $n$ cells were still under test just before. Write `median_life(cycles, died)`, the first cycle at which
# that share is a half or less. `cycles` holds each cell's last cycle, in any order, and `died` is false where its test was
# stopped. How far is the answer from the median of Tongji's finished cells?
# ```
#
# ```{solution-start} life-survivors
# :class: dropdown
# ```
# A stopped cell counts among those at risk until its last day. The estimate is far above the finished cells' median, and here
# it is too high: the curve assumes that stopped cells are like the rest, and nine of Tongji's were about to die.
# A quick run uses only some of the cells, and may show no difference.


# %% tags=["solution"]
def median_life(cycles: Array, died: NDArray[np.bool_]) -> float:
    order = np.argsort(cycles)
    surviving = np.cumprod(1 - died[order] / np.arange(len(cycles), 0, -1))
    return float(cycles[order][np.argmax(surviving <= 0.5)])


# %% tags=["check"]
# After the deaths at 100, 300 and 400 the shares are 4/5, 8/15 and 4/15.
five_tests = np.array([400.0, 100, 500, 200, 300])
wore_out = np.array([True, True, False, False, True])
slips = {"a stopped cell counts in n until its last cycle, but never as a death": 300}
battnb.expect(median_life, five_tests, wore_out, gives=400, slips=slips)
# With the first two stopped, the deaths at 300 and 400 leave 2/3 and 1/3.
slips = {"n falls when a test is stopped, too": 500}
battnb.expect(median_life, five_tests, five_tests > 200, gives=400, slips=slips)
two_deaths = np.array([500.0, 200]), np.array([True, True])
battnb.expect(median_life, *two_deaths, gives=200, hint="exactly a half counts")
battnb.expect(
    median_life,
    five_tests,
    five_tests > 0,
    gives=300,
    hint="multiply the shares: 4/5, then 3/5, then 2/5",
)
ended = np.array([life[each.name] for each in fleets["tongji"]])
last_seen = np.fmin(ended, [each.cycle[-1] for each in fleets["tongji"]])
print(
    f"Kaplan-Meier {median_life(last_seen, np.isfinite(ended)):.0f} cycles; finished"
    f" cells alone {np.median(last_seen[np.isfinite(ended)]):.0f}"
)

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## The test on unseen cells
#
# We add the steps one at a time. A *gain* is a fall in the error. It comes with its *standard error*, the amount by which it
# might vary with other folds. We call a gain of less than two standard errors a tie.


# %% tags=["hide-input"]
# Define the test of our method, and its gain on a rival.
def steps(model: _Sisters, past: History) -> dict[str, float]:
    """Forecasts by the method's first steps."""
    own, level = _outline(_smoothed(past), past.cycle[-1]), end[past.name]
    lessons = _lessons(model.curves, past, level)
    left = np.log(lessons.left[:, 0])
    y = left + _trust(model.curves, own, level) * np.log(lessons.rate / own.rate)
    sizeless = np.delete(_scaled(lessons.features, own), 1, axis=1)
    found = {
        "step_landmark": left.mean(),
        "step_rate": y.mean(),
        "step_likeness": _gaussian_process(sizeless, y)[0],
    }
    return {key: past.cycle[-1] + np.exp(value) for key, value in found.items()}


def ours(
    train: list[History], test: list[History], key: str, moments: Any = tuple(MOMENTS)
) -> Rows:
    model, rows = _from_sisters(train), Rows()
    for moment in moments:
        for past in asked(test, moment):
            bands = model.forecast(past, end[past.name])[:, 0]
            rows.append((moment, past.name, key, *bands))
            others = {}
            if key == "improved" and moment in MAIN:
                others = steps(model, past)
            elif key.startswith("sisters"):
                others = {key.replace("sisters", "median"): median_of(train, past)}
            rows += [(moment, past.name, *each) for each in others.items()]
    return rows


def gain(
    errors: Errors, moment: str, fleet: str, method: str, over: str
) -> tuple[float, float]:
    """In points of mean error, with its standard error."""
    each = errors[moment, fleet, over].abs() - errors[moment, fleet, method].abs()
    by_fold = (each - each.mean()).groupby(fold_of).sum()
    fair = np.sqrt(len(by_fold) / max(len(by_fold) - 1, 1))
    return each.mean(), fair * np.linalg.norm(by_fold) / len(each)


def gains(
    errors: Errors, caption: str, contests: Mapping[str, tuple[str, str, str]]
) -> None:
    """A row for each moment, method and rival: the method's error, and its gain."""
    table: dict[str, dict[str, str]] = {}
    for (row, (moment, method, over)), fleet in product(contests.items(), FLEETS):
        if (moment, fleet, method) in errors and (moment, fleet, over) in errors:
            mean, error = gain(errors, moment, fleet, method, over)
            study.note(moment, fleet, method, f"gain_on_{over}", "%", mean)
            study.note(moment, fleet, method, f"gain_error_on_{over}", "%", error)
            text = f"{study.value(moment, fleet, method, 'mape'):.1f}"
            if method != over:
                text += f" ({mean:+z.1f} ± {error:.1f})"
            table.setdefault(row, {})[study.label(fleet)] = text
    study.table(pd.DataFrame(table).T.fillna("–"), caption)


# %% tags=["hide-input"]
# Score our method, a step at a time and at every moment.
errors = rival_errors | record(ours, [(*split, "improved") for split in every_split])
STEPS = ["median_life", "step_landmark", "step_rate", "step_likeness", "improved"]
NAMES = [*map(study.label, STEPS[:-1]), "+ likeness of size: our method"]
gains(
    errors,
    "Asked at 95%: mean error in % of the life (and the gain on the row above)",
    {
        name: ("ask95", step, before)
        for name, step, before in zip(NAMES, STEPS, STEPS[:1] + STEPS, strict=False)
    },
)
gains(
    errors,
    "Our error at each moment (and its gain on extra trees)",
    {study.label(moment): (moment, "improved", "extra_trees") for moment in MOMENTS},
)
show(
    "How often our 90% interval holds the life (%)",
    "experiment",
    experiment=MOMENTS,
    method="improved",
    metric="coverage90",
)
show(
    "Every method at every moment: mean error, in % of the life",
    ["experiment", "method"],
    folded=True,
    experiment=MOMENTS,
    method=[*RIVALS, *STEPS[1:]],
)
for (moment, fleet, method), each in errors.items():
    fresh = each[each.index.map(fold_of) >= fold_count / 2]
    if moment in MAIN and method in ("extra_trees", "improved") and len(fresh):
        study.note(moment, fleet, method, "fresh_mape", "%", fresh.abs().mean())
fresh_folds = f"the last {fold_count // 2} of the {fold_count} folds"
if (fold_count, seed, quick) == (10, 0, False):  # as when the method was designed
    fresh_folds += ", which played no part in the design"
show(
    f"The same, on only {fresh_folds}",
    ["experiment", "method"],
    folded=True,
    experiment=MAIN,
    metric="fresh_mape",
)

# %% [markdown] tags=["finding"]
# Each step pays in at least one fleet. The rate alone misleads at Tongji, where fast early fade says little about the end,
# and the likeness repairs that. At RWTH, whose cells are all alike, all of them together gain only a point.
#
# Against extra trees it is a draw. Most contests are ties; we win some at RWTH and late at ISU-ILCC, and lose early at Tongji
# and ISU-ILCC. **With dozens of sisters, aged in several ways, and a cell that is still young, use extra trees.** If you know
# which sisters share its batch or condition, their median is as good at cycle 100, and for Severson better. What the
# Gaussian process adds is the whole curve ahead, an interval, and a use for unfinished tests. That interval holds about nine
# lives in ten, but nearer eight at RWTH, and at Tongji early on.
#
# The method's form and constants were chosen from about 40 variants, by their errors on the first five folds, so its errors
# there are optimistic. The last folded table has the other five alone. Two allowances, for a cell that outlives its sisters and for one
# near its end, were set with all the folds in view.

# %% tags=["hide-input"]
# Draw one cell's forecast as it ages.
ranked = errors["ask95", "tongji", "improved"].abs().sort_values().index
followed = next(c for c in fleets["tongji"] if c.name == ranked[len(ranked) // 2])
its_model = _from_sisters(next(a for a, b in splits["tongji"] if followed in b))


def frame_at(past: History) -> tuple[str, Any]:
    levels, lasted = np.linspace(past.health[-1], 0.8, 30), life[past.name]
    predicted, lower, upper = its_model.forecast(past, levels)
    figure, ax = plots.panels(height_in=3.4)
    for cell, line, label in [(past, "-", "known"), (followed, ":", "what came next")]:
        ax.plot(cell.cycle, 100 * cell.health, line, label=label, **ROLES["measured"])
    label = "forecast, with 90% interval"
    ax.plot(predicted, 100 * levels, label=label, **ROLES["improved"])
    ax.fill_betweenx(100 * levels, lower, upper, alpha=0.2, lw=0, **ROLES["improved"])
    ends = [past.cycle[-1], _straight_line(past, 0.8)]
    ax.plot(ends, 100 * levels[[0, -1]], label="straight line", **ROLES["baseline"])
    ax.set(xlim=(0, 1.6 * lasted), ylim=(80, 101), xlabel="Cycle", ylabel="Health (%)")
    plots.legend(figure, 2)
    return (
        (
            f"Asked at cycle {past.cycle[-1]:.0f}: worn out near {predicted[-1]:.0f}"
            f" ({lower[-1]:.0f} to {upper[-1]:.0f}). It lasted {lasted:.0f}."
        ),
        figure,
    )


stops = map(followed.when_under, np.linspace(0.98, 0.84, 3 if quick else 11))
study.slider(
    map(frame_at, filter(None, stops)),
    "When we ask",
    "The later we ask, the more of the cell's own curve the forecast can use. This is a"
    " measured cell with a typical error: the median of Tongji's. The forecast learned"
    " only from other cells.",
    "A cell's health against its cycles, with a forecast, its interval and a straight"
    " line.",
)

# %% [markdown]
# ## How many sisters does it take?
#
# Few laboratories have a hundred worn-out cells. So each fold now gets 2, 3, 5 or 20, drawn at random from the others. We
# also stop those three at 84%, as an impatient laboratory would.


# %% tags=["hide-input"]
# Score the method with only a few sisters.
def stopped_at(cell: History, health: float) -> History:
    last = float(cell.reaches(health))
    kept = cell.cycle < last
    cycle = np.r_[cell.cycle[kept], last]
    return replace(cell, cycle=cycle, health=np.r_[cell.health[kept], health])


COUNTS = [2, 3] if quick else [2, 3, 5, 20]
jobs: list[tuple[Any, ...]] = []
for number, (train, test) in enumerate(every_split):
    worn = [cell for cell in train if np.isfinite(life[cell.name])]
    drawn = [
        worn[k] for k in np.random.default_rng([seed, number]).permutation(len(worn))
    ]
    jobs += [(drawn[:count], test, f"sisters_{count}") for count in COUNTS]
    jobs.append(([stopped_at(cell, 0.84) for cell in drawn[:3]], test, "three_at_84"))
few_errors = errors | record(ours, jobs)
few_errors |= record(
    learned, [(*job[:2], "ask95", "trees_3") for job in jobs if job[2] == "sisters_3"]
)
LADDER = {f"sisters_{count}": f"median_{count}" for count in COUNTS}
LADDER |= {"three_at_84": "median_3", "improved": "median_life"}

# %% tags=["hide-input"]
# Draw and tabulate the errors by the number of sisters.
figure, axes = plots.panels(2, 2, 5.0, sharex=True)
for ax, fleet in zip(axes, FLEETS, strict=True):
    moments = [each for each in MOMENTS if (each, fleet, "improved") in errors]
    for method, role in {
        "median_3": "baseline2",
        "median_life": "baseline",
        "sisters_3": "improved2",
        "improved": "improved",
    }.items():
        mape = [study.value(moment, fleet, method, "mape") for moment in moments]
        x = list(map(MOMENTS.index, moments))
        ax.plot(x, mape, marker="o", ms=4, label=study.label(method), **ROLES[role])
    ax.set(title=study.label(fleet), ylim=(0, None))
    ax.set_xticks(range(6), ["cycle\n100", *(f"{x:.0%}" for x in LEVELS.values())])
figure.supxlabel("When we ask", fontsize=11)
figure.supylabel("Mean error (% of the life)", fontsize=11)
plots.legend(figure, 2)
study.figure(
    figure,
    "At worst our forecast is level with the sisters' median life, and it gains as the"
    " cell fades. The dashed lines have only three sisters.",
    "Mean error against the moment of asking, for each fleet, with all the sisters and"
    " with three.",
)
show(
    "Asked at 95%, by the number of sisters",
    ["metric", "method"],
    method=["sisters_2", "median_3", "trees_3", *list(LADDER)[1:]],
    metric=["mape", "coverage90"],
)
contests = np.array(
    [gain(few_errors, *key, LADDER[key[2]]) for key in few_errors if key[2] in LADDER]
)
study.quote(
    contests=len(contests),
    contests_won=int(np.sum(contests[:, 0] > 2 * contests[:, 1])),
    contests_lost=int(np.sum(contests[:, 0] < -2 * contests[:, 1])),
)

# %% [markdown] tags=["finding"]
# We set our forecast against the median life of the same sisters (whatever their conditions) in {glue:text}`contests` contests: every fleet, moment and
# number of sisters. It wins {glue:text}`contests_won` by over two standard errors, and loses {glue:text}`contests_lost`.
#
# Severson's cells all fade in one way, so two or three sisters bring most of the gain, even if they stop at 84%. RWTH's
# knee comes late, and stopping early costs more. Where
# cells are used in many ways, as at ISU-ILCC and Tongji, a few sisters can all be unlike the cell. There it takes about twenty,
# and with fewer than five the intervals hold only seven or eight lives in ten.
#
# We can score only the cells that reached the end, so no table above shows what dropping the others would cost. But every
# ISU-ILCC cell did reach it. So we pretend that its laboratory closed on the day when half of them had.

# %% tags=["hide-input"]
# Score the method as if the laboratory had closed at the median life.
closing, jobs = np.median([life[cell.name] for cell in fleets["isu_ilcc"]]), []
for train, test in splits["isu_ilcc"]:
    cut = [cell.first(int(np.searchsorted(cell.cycle, closing))) for cell in train]
    cut = [cell for cell in cut if len(cell.cycle) >= 3]
    done = [cell for cell in cut if cell.health[-1] < 0.8]
    jobs += [(done, test, "finished_only", ["ask95"]), (cut, test, "closed", ["ask95"])]
closed_errors = record(ours, jobs)
for method in ("finished_only", "closed"):
    key = ("ask95", "isu_ilcc", method)
    study.note(*key, "bias", "%", closed_errors[key].median())
show(
    "ISU-ILCC, asked at 95%, after a test that closed at the median life",
    "metric",
    columns="method",
    method=["finished_only", "closed"],
    metric=["bias", "mape", "coverage90"],
)

# %% [markdown] tags=["finding"]
# The finished cells include no long life. A typical forecast from them is {glue:text}`dropped_bias:.0f`% short, and its interval
# does not allow for that. Guessing the rest of the unfinished curves cuts that to {glue:text}`finished_bias:.0f`%, and mends the intervals.

# %% [markdown]
# ## A cell on its own
#
# Most people have no aged sisters. All that we can do for them is to extend the curve. If its rate is $p$ times its average,
# and $p > 1$, we let the fade go on growing as $t^p$; otherwise we draw the straight line. Either way, we multiply the cycles left by one factor, learned from the fleets.
#
# `battnb` ships this *general* model. Its interval grows with the fade still to come, and its margin is *cross-validated*:
# the smallest that holds nine lives in ten in every fleet, when the factor comes from the other fleets.


# %% tags=["method"]
_LONE_BLUR = 0.01  # as `_BLUR`, with no sisters to show how a curve wobbles


def _extended(past: History, levels: ArrayLike) -> tuple[Array, Array, Array]:
    """For each level: the cycles left, how far that reaches, and the health to go."""
    own = _outline(_smoothed(past), past.cycle[-1])
    to_go, whole = _to_go(own, levels), own.fade + _FLAT
    p = max(own.rate * own.age / whole, 1)
    left = own.age * ((1 + p * to_go / (own.rate * own.age)) ** (1 / p) - 1)
    return left, np.sqrt(np.log1p(to_go / whole)), to_go


@dataclass(frozen=True)
class _General:
    factor: float
    margin: float

    def forecast(self, past: History, levels: ArrayLike) -> Array:
        left, reach, to_go = _extended(past, levels)
        margin = np.hypot(self.margin * reach, np.log1p(_LONE_BLUR / to_go))
        left = self.factor * left * np.exp(np.outer([0, -1, 1], margin))
        return past.cycle[-1] + np.maximum.accumulate(left, axis=1)


# %%
def misses(cells: Sequence[History]) -> Array:
    """Errors in the log of the cycles left, and how far each forecast reached."""
    found, levels = [], np.array([0.92, 0.88, 0.84, 0.8])
    for cell, health in product(cells, np.linspace(0.98, 0.84, 8)):
        if past := cell.when_under(health):
            guess, reach, to_go = _extended(past, levels)
            left = cell.reaches(levels) - past.cycle[-1]
            ahead = (to_go > 0.01) & (left > 0)
            found.append([np.log(left[ahead] / guess[ahead]), reach[ahead]])
    return np.hstack(found)


def general_from(by_fleet: Sequence[Array]) -> _General:
    means = np.array([miss.mean() for miss, _ in by_fleet])
    margins = [
        np.quantile(np.abs(miss - np.delete(means, k).mean()) / reach, 0.9)
        for k, (miss, reach) in enumerate(by_fleet)
    ]
    return _General(np.exp(means.mean()), max(margins))


missed = {fleet: misses(fleets[fleet]) for fleet in FLEETS}
general = general_from(list(missed.values()))

# %% tags=["remove-cell"]
# Programs that open the shipped file with `restored` expect a `LifeModel` there too.
from battnb.library._retired_life_forecast import fit

pooled: Any = [replace(c, group=fleet) for fleet in FLEETS for c in fleets[fleet]]
study.save_model(asdict(general) | asdict(fit(pooled, sisters=False)))


# %% tags=["hide-input"]
# Score the general model on fleets that it never saw.
def alone(model: _General, cells: list[History]) -> Rows:
    return [
        (moment, past.name, "general", *model.forecast(past, end[past.name])[:, 0])
        for moment in MOMENTS
        for past in asked(cells, moment)
    ]


general_for = dict.fromkeys(["nasa", "stroebl"], general) | {
    fleet: general_from([missed[other] for other in FLEETS if other != fleet])
    for fleet in FLEETS
}
record(alone, [(model, fleets[fleet]) for fleet, model in general_for.items()])
scored = study.predictions.query("method == 'general'")
for (moment, fleet), own in scored.groupby(["experiment", "subject"]):
    ratio = (own["upper"] / own["lower"]).median()
    study.note(moment, fleet, "general", "end_ratio", "", ratio)
show(
    "The general model, on a fleet that it never saw",
    ["metric", "experiment"],
    experiment=["ask98", *MAIN, "ask83"],
    subject=[*FLEETS, "nasa", "stroebl"],
    method="general",
    metric=["mape", "coverage90", "end_ratio"],
)
study.quote(factor=general.factor)

# %% [markdown] tags=["finding"]
# The factor is {glue:text}`factor:.2f`. But a cell with no sisters is hard to forecast, and the intervals hold only because they are very wide.
# Asked at 98%, a flat curve can look immortal: the error on Severson's is {glue:text}`too_early:.0f`%. On your data, an answer is withheld
# when the ends of its interval differ by more than a factor of 20. That stops useless answers, and not wrong ones. At ISU-ILCC
# this model beats a handful of sisters that were used in other ways.
#
# Its form was chosen from about 20, with all these cells in view: NASA's four too, and those of {cite:t}`stroebl2024`, which are
# followed only to 90%. So read the table as a little optimistic.

# %% [markdown]
# ## Before any fade shows
#
# After 100 cycles Severson's cells have lost almost nothing, so their capacities say little. But their *voltage* has
# begun to change. Let $Q(V)$ be the charge that a discharge has delivered by the time it falls to $V$.
# {cite:t}`severson2019` found that the variance of $Q_{100}(V) - Q_{10}(V)$ foretells the life, by a straight line on
# logarithmic axes. We fit that line to their 41 training cells.

# %% tags=["hide-input"]
# Fit and draw Severson's line, from the change in the discharge curve.
tables, grid_V = study.load("severson"), np.linspace(3.5, 2.0, 1000)
young = tables.cells.set_index("cell")
if young["life_cycles"].isna().any():
    raise battnb.InputError(
        "Severson's lives are missing; `battnb data --download severson` fetches them"
    )
two = tables.samples[tables.samples["cycle"].isin([10, 100])]
two = two.merge(tables.cycles[["cell", "cycle", "start_s"]])
two["Ah"] = (two["start_s"] - two["time_s"]) * two["current_A"] / 3600
Q = {
    key: np.interp(-grid_V, -own["voltage_V"], own["Ah"])
    for key, own in two.groupby(["cell", "cycle"])
}
young["change"] = [np.var(Q[name, 100] - Q[name, 10]) for name in young.index]
taught = young.query("split == 'train'")
slope, offset = np.polyfit(np.log(taught["change"]), np.log(taught["life_cycles"]), 1)
young["variance"] = np.exp(offset) * young["change"] ** slope
young["median_life"] = taught["life_cycles"].median()

figure, ax = plots.panels(height_in=3.4)
for (split, own), marker in zip(young.groupby("split", sort=False), "o^x", strict=True):
    style = {"ms": 4, "mfc": "none", "label": study.label(split)} | ROLES["measured"]
    ax.loglog(own["change"], own["life_cycles"], marker, **style)
    for method in ("median_life", "variance"):
        error = battnb.score("mape", own["life_cycles"], own[method])
        study.note("early", split, method, "mape", "%", error)
ax.plot(young["change"], young["variance"], label="variance line", **ROLES["paper"])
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
show(
    "Asked at cycle 100: mean error, in % of the life",
    "method",
    experiment="early",
    subject=["test1", "test2"],
)

# %% [markdown] tags=["finding"]
# At cycle 100 our method misses Severson's lives by {glue:text}`young:.0f`%, and the median of the same batch by
# {glue:text}`young_median:.0f`%. This line does better than either, on the authors' own test cells. If you must ask before any fade
# shows, log the voltage.

# %% [markdown]
# ## The next few cycles
#
# For next week, sisters are not needed. The rival is one line: go on at the slope of the last 20 cycles.
#
# That fails on a cell that rests, since after a long rest it regains a little, for a few cycles. So we split its state of
# health $y_t$, in % of the rating, in two. The *floor* $m_t$ is the lowest value so far, and goes on at its own slope $b$.
# The *bump* on top of it shrinks by a fifth each cycle:
#
# $$ \hat y_{t+h} = m_t + b\,h + 0.8^h\,(y_t - m_t) $$ (life-bump)
#
# One low reading drags the floor down for good. So `cycles_ahead` tracks the errors of both rules, and uses the slope
# whenever its recent errors are a tenth smaller.


# %% tags=["method"]
_SLOPE_CYCLES, _BUMP_KEPT = 20, 0.8
_RECORD_HALF_LIFE, _CLEARLY_BETTER = 30, 0.9


def _on_its_slope(soh: Array, horizon: int) -> Array:
    """The forecast made at every cycle. Entry t uses `soh[: t + 1]` alone."""
    now = np.arange(len(soh))
    then = np.maximum(now - _SLOPE_CYCLES, 0)
    return soh + horizon * (soh - soh[then]) / np.maximum(now - then, 1)


def _floor_and_bump(soh: Array, horizon: int) -> Array:
    floor = np.minimum.accumulate(soh)
    return _on_its_slope(floor, horizon) + _BUMP_KEPT**horizon * (soh - floor)


def cycles_ahead(soh: Array, horizon: int, correction: ArrayLike = 0.0) -> Array:
    """The forecast made at every cycle, with any of `correction_from_charges`."""
    told = _BUMP_KEPT ** (horizon - 1) * np.asarray(correction)
    made = np.array([_floor_and_bump(soh, horizon) + told, _on_its_slope(soh, horizon)])
    missed = np.zeros_like(made)
    missed[:, horizon:] = np.abs(made[:, :-horizon] - soh[horizon:])
    lately = pd.DataFrame(missed.T).ewm(halflife=_RECORD_HALF_LIFE).mean().to_numpy()
    return np.where(lately[:, 1] < _CLEARLY_BETTER * lately[:, 0], made[1], made[0])


# %% [markdown]
# The folded cells add three things. The interval holds 90% of the last 60 errors, or more if they are growing. Where charges
# are logged, a regression on their features corrects the forecast, since a rested cell charges differently. And an operator who knows
# when the cell will rest can be told what each rest will give back.


# %% tags=["method", "hide-input"]
# Give a short forecast an interval, from its recent errors.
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


def ahead_of_today(soh: Array, horizons: Index, correction: ArrayLike = 0.0) -> Array:
    """Forecasts from the last cycle, at rising horizons.

    Rows: the forecast, and its 90% interval.
    """
    last = np.array([len(soh) - 1])
    predicted, _, upper = np.hstack(
        [
            with_interval(cycles_ahead(soh, h, correction), soh, last + h, h)
            for h in horizons
        ]
    )
    # The record of a long horizon is older than that of a short one, and may not know
    # of a knee.
    margin = np.maximum.accumulate(upper - predicted)
    return predicted + np.outer([0, -1, 1], margin)


# %% tags=["method", "hide-input"]
# Correct a short forecast by the charges, or by the rests that are planned.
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


def correction_from_charges(soh: Array, features: Array, start: int = 0) -> Array:
    """For each cycle from `start` on, the next one-step error that the change
    in its features foretells.
    """
    changes = np.diff(
        np.column_stack([soh, features[: len(soh)]]), axis=0, prepend=np.nan
    )
    changes[np.isnan(changes).any(axis=1)] = 0  # a missing charge corrects nothing
    missed, correction = soh[1:] - _floor_and_bump(soh, 1)[:-1], np.zeros(len(soh))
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
# Define the test of the short forecasts on one cell.
from battnb.library import soh_narx as narx

NARX_CELLS = 1 if quick else 12


def features_of(name: str) -> Array:
    """The NARX's. Severson's lives have no charges, and Tongji's no temperature."""
    if fleet_of[name] == "nasa":
        return narx.features_after(narx.features_before(nasa.cell(name)))
    if fleet_of[name] == "severson":
        return np.empty((len(records[name]), 0))
    signals = tongji.cell(name).samples[["time_s", "voltage_V", "current_A"]]
    found = [
        (np.ptp(time_s), narx.incremental_capacity(time_s, volts, amps, volts).max())
        for time_s, volts, amps in signals.to_numpy().reshape(-1, 50, 3).swapaxes(1, 2)
    ]
    return narx.features_after(np.array(found))


def short_range(soh: Array, h: int, features: Any, rest_h: Any) -> dict[str, float]:
    """Each method's mean error over the last fifth of a record, h cycles ahead."""
    targets = np.arange(int(0.8 * len(soh)), len(soh))
    bands = with_interval(cycles_ahead(soh, h), soh, targets, h)
    found = {
        "drift": narx.backtest(narx.drift, soh, targets, h),
        "slope": _on_its_slope(soh, h)[targets - h],
        "floor_and_bump": _floor_and_bump(soh, h)[targets - h],
        "improved": bands[0],
    }
    if features is not None:
        narx.torch.set_num_threads(1)
        series, epochs = narx.narx_series(soh, features), 100 if quick else 3000
        known = series[: targets[0] - h + 1]
        network = narx.fit_narx(
            known, h, epochs=epochs, activation="sigmoid", seeds=[0]
        )
        found["narx"] = network.open_loop(series, targets, h)[0]
    if rest_h is not None:
        corrected = cycles_ahead(soh, h, correction_from_charges(soh, features))
        found["improved_charges"] = corrected[targets - h]
        told = partial(with_known_rests, rest_h=rest_h, half_life=10)
        found["improved_known_rest"] = narx.backtest(told, soh, targets, h)
    mae = {key: np.abs(each - soh[targets]).mean() for key, each in found.items()}
    return mae | {"coverage90": float(battnb.score("coverage90", soh[targets], *bands))}


# %% tags=["hide-input"]
# Score the short forecasts, one and ten cycles ahead.
for fleet, h in product(EVERY_CYCLE, (1, 10)):
    names = [cell.name for cell in fleets[fleet] if len(records[cell.name]) >= 100]
    sample, jobs = names[:: -(-len(names) // NARX_CELLS)], []
    for name in names:
        soh = 100 * records[name]["capacity_Ah"].to_numpy() / facts["rated_Ah"][name]
        rest_h = records[name][["rest_empty_s", "rest_full_s"]].sum(axis=1) / 3600
        rests = rest_h.to_numpy() if fleet == "nasa" and name in sample else None
        jobs.append((soh, h, features_of(name) if name in sample else None, rests))
    mae = pd.DataFrame(battnb.parallel(short_range, jobs, here=quick))
    note = partial(study.note, f"h{h}", fleet)
    note("improved", "cells", "cells", len(mae))
    note("improved", "coverage90", "%", mae.pop("coverage90").mean())
    for rival in ("slope", "drift"):
        ahead = mae[rival] - mae["improved"]
        note("improved", f"gain_on_{rival}", "% SOH", ahead.mean())
        note("improved", f"gain_error_on_{rival}", "% SOH", ahead.sem())
    for method in mae.columns.drop("narx"):
        note(method, "mae", "% SOH", mae[method].mean())
    note, mae = partial(study.note, f"h{h}_sample", fleet), mae.dropna(subset="narx")
    note("narx", "cells", "cells", len(mae))
    for method in ("drift", "slope", "improved", "narx"):
        note(method, "mae", "% SOH", mae[method].mean())

short = partial(show, subject=EVERY_CYCLE, experiment=["h1", "h10"], metric="mae")
SHORT = ["drift", "slope", "floor_and_bump", "improved"]
short(
    "Mean absolute error on the last fifth of each record (% SOH)",
    ["experiment", "method"],
    method=[*SHORT, "improved_charges", "improved_known_rest"],
)
short(
    "Our method's gain on the slope, and its intervals",
    ["experiment", "metric"],
    metric=["gain_on_slope", "gain_error_on_slope", "coverage90"],
)
short(
    f"The NARX, which is too slow for more than {NARX_CELLS} cells of a fleet",
    ["experiment", "method"],
    folded=True,
    experiment=["h1_sample", "h10_sample"],
)

# %% [markdown] tags=["finding"]
# **On a cell that is cycled without pause, use the slope.** Ten cycles ahead it scores {glue:text}`slope_severson:.2f` on
# Severson's cells, where the [drift](soh_narx.ipynb) since the first cycle scores {glue:text}`drift_severson:.2f`, and the floor and bump
# alone does worse than the slope. The floor and bump pays only on NASA's four cells, which rest at odd moments. Even there it is little better than drift,
# and the one large gain comes from being told the rests. On the two fleets the NARX is far behind the slope: the last fifth of a life lies
# below anything that it was trained on.
#
# Ten cycles ahead the intervals are a little too narrow. Their allowance for growing errors was chosen with test results in view.

# %% [markdown]
# ## Where it fails
#
# Folds make a method look better than it is: in each, the test cell has sisters from its own batch, aged in its own way. So we hold out each of
# Severson's four batches whole, and each of Tongji's five conditions.
#
# We can at least try to notice a *stranger*: a cell with a feature far outside the range of its sisters'. Its interval is
# then widened to hold the general model's too. To test that, we also give each cell the sisters of another fleet, scaled to
# its own size so that only their curves can give them away.


# %% tags=["method"]
# For each feature: twice the age, a tenth more capacity, or another shape.
_STRANGE = np.array([np.log(2), np.log(1.1), 0.25, 0.25, 0.1])
_OUTLIVED = 1.5  # times the longest record of any sister
_TOO_EARLY = 0.98  # above this health, a curve's shape is mostly noise


def _unlike(model: Any, past: History) -> str:
    """What, if anything, sets the cell apart from its sisters."""
    if not isinstance(model, _Sisters):
        return "" if isinstance(model, _General) else model.unlike(past)  # format 1
    theirs = _lessons(model.curves, past, 0).features
    own = np.array(_outline(_smoothed(past), past.cycle[-1]).features)
    apart = np.abs(own - own.clip(theirs.min(axis=0), theirs.max(axis=0))) > _STRANGE
    if apart[1]:
        return "capacity"
    if past.cycle[-1] > _OUTLIVED * max(each.measured_to for each in model.curves):
        return "age"
    return "fade" if apart.any() and past.health[-1] < _TOO_EARLY else ""


def _guarded(model: Any, general: Any, past: History, levels: ArrayLike) -> Array:
    """`model.forecast`, with a wider interval for a stranger."""
    predicted, lower, upper = model.forecast(past, levels)
    if _unlike(model, past):
        _, least, most = general.forecast(past, levels)
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
    return np.array([predicted, lower, upper])


# %% tags=["hide-input"]
# Score the method with sisters that are less and less like the cell.
def with_guard(train: list[History], test: list[History], key: str) -> Rows:
    model, rows = _from_sisters(train), Rows()
    for past in asked(test, "ask95"):
        if key == "wrong_fleet":
            past = replace(past, new_Ah=train[0].new_Ah)
        level, wide = end[past.name], general_for[fleet_of[past.name]]
        for method, bands in {
            "improved": model.forecast(past, level),
            "improved_guarded": _guarded(model, wide, past, level),
        }.items():
            rows.append((key, past.name, method, *bands[:, 0]))
    return rows


jobs = [(*split, "own_fleet") for split in every_split]
for fleet in ("severson", "tongji"):
    jobs += [(*split, "unseen_batch") for split in dealt(fleets[fleet], condition_of)]
for fleet, other in zip(FLEETS, FLEETS[1:] + FLEETS[:1], strict=True):
    jobs.append((fleets[other], fleets[fleet], "wrong_fleet"))
record(with_guard, jobs)
GUARDS = ["own_fleet", "unseen_batch", "wrong_fleet"]
for (key, fleet), own in study.predictions.groupby(["experiment", "subject"]):
    if key in GUARDS:
        plain, guarded_ = (each[BANDS].to_numpy() for _, each in own.groupby("method"))
        widened = 100 * (plain != guarded_).any(axis=1).mean()
        study.note(key, fleet, "improved_guarded", "flagged", "%", widened)
show(
    "Asked at 95%, with sisters that are less and less like the cell",
    ["experiment", "metric", "method"],
    experiment=GUARDS,
    metric=["mape", "flagged", "coverage90"],
)

# %% [markdown] tags=["finding"]
# - **A new way of using the cell.** With a Tongji condition held out, the error grows from
#   {glue:text}`improved_tongji:.0f`% to {glue:text}`unseen_tongji:.0f`%, the intervals hold only
#   {glue:text}`unseen_coverage:.0f`% of the lives, and not one cell is called a stranger. The early curve looks familiar,
#   and ends differently. Age your sisters as your cells will be used.
# - **The wrong sisters.** The test for strangers rescues the intervals of Tongji's cells, but notices none of RWTH's. A forecast
#   can be wrong without a warning.
# - **Anything not in these fleets:** packs, years on a shelf, a change of duty in mid-life, and sudden faults.

# %% [markdown]
# ## On your data
#
# Give it cycler logs, or just tables of capacities. With two or more worn-out cells it tests itself on them, saves a
# model, and shows their median life beside each answer. With fewer it uses the general one, and says so.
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
# beside each forecast how the cell differs from those that it learned from. [The manual](../manual/answers.md#the-end-of-life) has the
# options.


# %% tags=["method", "hide-input"]
# Find the flaws in a user's record, and notice a cell that has just died.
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
    """`read` and the median drop low readings. At the end, they may be a death."""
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


# %% tags=["method", "hide-input"]
# Turn a user's table of capacities into a cell's history.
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
# List the reasons to doubt a forecast.
_WIDEST = 20  # an interval whose ends differ by a larger factor is of no use
_NOISY = 0.005  # readings that scatter more than this blur the recent rate


def _has_sisters(model: Any) -> bool:
    return isinstance(model, _Sisters) or len(getattr(model, "centres", ())) > 0


def _deepest(model: Any) -> float:
    """The lowest health that its cells were seen to reach."""
    if isinstance(model, _Sisters):
        return min(np.interp(c.measured_to, c.cycle, c.health) for c in model.curves)
    return getattr(model, "deepest", 0.8)


def _doubts(model: Any, cell: OwnCell, life: float) -> list[str]:
    """Why this forecast is less sure than the ones that were tested."""
    past, apart = cell.past, _unlike(model, cell.past)
    early = _TOO_EARLY if _has_sisters(model) else 0.96
    too_early, lost = past.health[-1] > early, f"it has lost under {1 - early:.0%}"
    far_off = life - past.cycle[0] > 21 * np.ptp(past.cycle)
    late_start = past.cycle[0] > max(20, 0.2 * past.cycle[-1])
    rose = (past.health - np.minimum.accumulate(past.health)).max() > 0.03
    noisy = np.std(past.health - _smoothed(past).health) > _NOISY
    too_deep = cell.level < max(_deepest(model), 0.7) - 0.05
    found = {
        cell.ending: bool(cell.ending),
        cell.flaw: bool(cell.flaw),
        f"{lost}, which is too early for more than a guess": too_early,
        "the end is over 20 times its age away": far_off,
        "its record does not start from new": late_start,
        "its capacity has risen by over 3%, or an early reading is bad": rose,
        "its readings scatter, which blurs its rate of fade": noisy and not rose,
        "the model has seen too few cells fade that far": too_deep,
        f"its {apart} is unlike any that the model learned from": bool(apart),
    }
    return [reason for reason, holds in found.items() if holds]


# %% tags=["method", "hide-input"]
# Put one cell's end of life into numbers and words.
def _outlook(model: Any, general: Any, cell: OwnCell) -> tuple[dict[str, float], str]:
    """A cell's end of life, as results and in words. One that is withheld is NaN."""
    if np.isfinite(cell.worn_on):
        but = f", but {cell.flaw}" if cell.flaw else ""
        words = f"already passed, on cycle {cell.worn_on:,.0f}{but}"
        return {"end_of_life": cell.worn_on}, words
    bands = _guarded(model, general, cell.past, cell.level)[:, 0]
    life, lower, upper = np.maximum(bands, cell.today + 1).tolist()
    doubts = ", and ".join(_doubts(model, cell, life))
    keys = ["end_of_life", "end_of_life_lower", "end_of_life_upper"]
    if not upper <= _WIDEST * lower:
        return (
            dict.fromkeys(keys, np.nan),
            (
                f"too uncertain to give{', because ' + doubts if doubts else ''}. To"
                " narrow it, ask again when the cell has lost a few percent more, or"
                " fit to more worn-out cells that were used as it is"
            ),
        )
    return (
        dict(zip(keys, [life, lower, upper], strict=True)),
        (
            f"expected near cycle {life:,.0f} (90% interval {np.floor(lower):,.0f} to"
            f" {np.ceil(upper + 1e-9):,.0f}){', but ' + doubts if doubts else ''}"
        ),
    )


# %% tags=["method", "hide-input"]
# Choose the cells that a user's model learns from.
_FEWEST_WORN, _FOLDS = 2, 5
_WORN = 0.7  # of the way to the limit, or to 80%, since tests often stop short
_SAME_SIZE = 1.1  # cells of one type differ by less than this factor when new
_MOMENTS = {"ask95": 0.95, "ask90": 0.90}


def _is_worn(health: float, level: float) -> bool:
    return 1 - health >= np.clip(_WORN * (1 - level), 0.04, _WORN * 0.2)


def _worn(cells: Mapping[str, OwnCell]) -> list[str]:
    return [
        name
        for name, cell in cells.items()
        if _is_worn(cell.past.health[-1], cell.level)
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


# %% tags=["method", "hide-input"]
# Test a model on the user's worn-out cells.
def _tested(
    cells: Mapping[str, OwnCell], model_for: Mapping[str, Any], general: Any
) -> pd.DataFrame:
    """Forecasts of worn-out cells from their earlier moments, beside the truth."""
    rows: list[tuple[Any, ...]] = []
    for (experiment, moment), name in product(_MOMENTS.items(), model_for):
        whole, model = cells[name].past, model_for[name]
        level = max(cells[name].level, whole.health[-1])  # or as near as its test came
        past, actual = whole.when_under(moment), float(whole.reaches(level))
        if past and past.health[-1] > level and past.cycle[-1] < actual:
            found = {
                "line": [_straight_line(past, level), np.nan, np.nan],
                "general": general.forecast(past, level)[:, 0],
                "improved": _guarded(model, general, past, level)[:, 0],
            }
            if isinstance(model, _Sisters):
                lives = [each.reaches(level) for each in model.curves]
                median = max(np.median(lives), past.cycle[-1])
                found["median_life"] = [median, np.nan, np.nan]
            rows += [(experiment, name, actual, k, *each) for k, each in found.items()]
    columns = ["experiment", "cell", "actual", "method", "predicted", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns)


# %% tags=["method", "hide-input"]
# Put that test into words, with warnings where it failed.
_RIVALS = {"general": "the general model", "median_life": "the others' median life"}
_CLEARLY_LESS = 0.7


def _track_record(draft: Draft, tested: pd.DataFrame, caveat: str) -> str:
    """The test in a sentence, and a warning wherever its intervals failed."""
    sentence = ""
    for experiment, rows in tested.groupby("experiment"):
        own = rows[rows["method"] == "improved"]
        asked, count = f"asked at {_MOMENTS[experiment]:.0%} health", len(own)
        missed = (~own["actual"].between(own["lower"], own["upper"])).sum()
        if missed > max(1.5, 0.1 * count + 0.6 * np.sqrt(count)):  # two sigma over 10%
            draft.warn(
                f"When your worn-out cells were {asked}, the interval missed {missed}"
                f" of {count}. Take the intervals as too narrow."
            )
        shares = (rows["predicted"] / rows["actual"] - 1).abs()
        error, rival = shares.groupby(rows["method"]).mean(), ""
        if "median_life" in error:
            rival = f" (the others' median, by {error['median_life']:.1%})"
        for key, name in _RIVALS.items():
            if count > 2 and error.get(key, np.inf) < _CLEARLY_LESS * error["improved"]:
                draft.warn(
                    f"When your worn-out cells were {asked}, {name} did better than"
                    f" their own model ({error[key]:.0%} against"
                    f" {error['improved']:.0%}). They may be too few, or too unlike."
                )
        sentence = (
            f" Tried on {count} of your aged cells, {asked}, it missed the life by"
            f" {error['improved']:.1%} on average{rival}; {caveat}."
        )
    return sentence


# %% tags=["method", "hide-input"]
# Turn a model into plain values for its file, and check those that are loaded.
_KIND = "life_forecast"
_MOST_SISTERS = 1000  # the time to finish their stories grows faster than its square


def _format_1() -> Any:
    """The class of a model of format 1. It is slow to import, and seldom needed."""
    from battnb.library._retired_life_forecast import LifeModel

    return LifeModel


def _restored(saved: Mapping[str, Any]) -> Any:
    """A model from the values in its file. Each kind has a `forecast`."""
    if "factor" in saved:
        return _General(saved["factor"], saved["margin"])
    if "sisters" not in saved:
        return _format_1().of(saved)
    curves = [
        _Sister(
            "", "", np.array(each["cycle"]), np.array(each["health"]), *each["ends"]
        )
        for each in saved["sisters"]
    ]
    return _Sisters(curves)


def _plain(model: Any) -> dict[str, Any]:
    """The values for its file. Of a sister's `ends`, the first is in Ah."""
    if not isinstance(model, _Sisters):
        return asdict(model)
    sisters = [
        {"cycle": c.cycle, "health": c.health, "ends": [c.new_Ah, c.measured_to]}
        for c in model.curves
    ]
    return {"sisters": sisters}


def _checked(values: Values) -> Any:
    if "factor" in values.saved:
        sizes = [values.numbers(name, above=0) for name in ("factor", "margin")]
        values.require(max(sizes) < 10, "its factor or margin is absurd")
    elif "sisters" in values.saved:
        sisters = values.saved["sisters"]
        listed = isinstance(sisters, list) and 0 < len(sisters) <= _MOST_SISTERS
        values.require(listed, "its sisters are not a list of a possible length")
        for each in sisters:
            values.require(isinstance(each, dict), "a sister is not a curve")
            cycle = values.checked(each.get("cycle"), "a sister's cycles", None)
            health = values.checked(each.get("health"), "a sister's health", len(cycle))
            _, last = values.checked(each.get("ends"), "a sister's ends", 2, above=0)
            falls = len(cycle) > 3 and health[-1] == 0 and np.diff(health).max() <= 0
            values.require(
                falls and np.diff(cycle).min() >= 0 and cycle[0] < last < cycle[-1],
                "a sister's curve does not fall with its cycles",
            )
    else:
        _format_1().check(values)
    return _restored(values.saved)


# %% tags=["method", "hide-input"]
# Keep a model with its warnings, and examine each of the user's cells.
@dataclass(frozen=True)
class _Known:
    """A model, and what must be said wherever it is used."""

    model: Any
    source: str = "measured"
    warnings: Sequence[str] = ()
    tested: pd.DataFrame | None = None  # on cells that it had not seen
    record: str = ""  # that test, in a sentence

    @property
    def origin(self) -> str:
        model = self.model
        if not _has_sisters(model):
            return "the general model that battnb ships"
        count = len(model.curves) if isinstance(model, _Sisters) else int(model.cells)
        if self.tested is None:
            return f"a saved model of {count} cells"
        return f"a model fitted to {count} of your cells"


def _own_cells(
    draft: Draft, rated_Ah: float | None, fraction: float
) -> dict[str, OwnCell]:
    tables = draft.tables.ageing()
    records = dict(list(tables.cycles.groupby("cell")))
    ratings_Ah = tables.cells.set_index("cell")["rated_Ah"]

    def examined(name: str) -> OwnCell:
        count = records[name]["capacity_Ah"].count() if name in records else 0
        if count < 3:
            raise battnb.InputError(
                f"at least 3 capacities are needed, and {name} has {count}"
            )
        rating_Ah = rated_Ah or ratings_Ah[name]
        cell = own_cell(name, records[name], fraction * rating_Ah)
        # Even a second-hand cell holds a third of its rating.
        first = f"the first capacity of {name}"
        in_scale("rated_Ah", rating_Ah, cell.past.new_Ah, first, below=3, above=3)
        if cell.flaw:
            draft.warn(
                f"No model learns from {name}, or is tested on it, because {cell.flaw}."
            )
        return cell

    return draft.each(tables.names, examined)


# %% tags=["method", "hide-input"]
# Fit a model to the user's cells, and test it in folds.
_ONLY_SUCH_CELLS = "expect that only of cells used as those were"


def _learned(draft: Draft, cells: Mapping[str, OwnCell], general: _General) -> _Known:
    worn = sorted(_worn(cells), key=lambda name: cells[name].today)
    of_the_data = len(draft.warnings)
    if len(worn) < _FEWEST_WORN:
        draft.warn(
            f"A model of your own needs {_FEWEST_WORN} worn-out cells, and the data"
            f" hold {len(worn) or 'none'}."
        )
        return _Known(general, warnings=draft.warnings[of_the_data:] + draft.provenance)
    if len(cells) > _MOST_SISTERS:
        raise battnb.InputError(
            f"a model holds up to {_MOST_SISTERS} cells; give fewer"
        )
    folds = [worn[start::_FOLDS] for start in range(min(_FOLDS, len(worn)))]
    jobs = [(_to_learn_from(cells, fold),) for fold in [[], *folds]]
    model, *fitted = battnb.parallel(_from_sisters, jobs, here=len(cells) < 200)
    model_for = {name: fitted[k] for k, fold in enumerate(folds) for name in fold}
    tested = _tested(cells, model_for, general)
    record = _track_record(draft, tested, _ONLY_SUCH_CELLS)
    warnings = draft.warnings[of_the_data:] + draft.provenance
    return _Known(model, draft.tables.source, warnings, tested, record)


def _lives(model: Any, rated_Ah: float | None, fraction: float) -> list[float]:
    """Of the sisters that wore out, or nearly."""
    lives = []
    for each in getattr(model, "curves", []):
        level = fraction * (rated_Ah or each.new_Ah) / each.new_Ah
        if _is_worn(np.interp(each.measured_to, each.cycle, each.health), level):
            lives.append(float(each.reaches(level)))
    return lives


# %% tags=["method", "hide-input"]
# Keep a cell out of its own sisters, and sum up the forecasts in a sentence.
def _without(model: Any, past: History) -> Any:
    """A living cell may be among the sisters, and its guessed ending is no evidence."""
    if not isinstance(model, _Sisters):
        return model
    own = past.new_Ah, past.cycle[-1]
    others = [c for c in model.curves if (c.new_Ah, c.measured_to) != own]
    return _Sisters(others or model.curves)


def _in_words(outlooks: Mapping[str, Mapping[str, Any]]) -> str:
    lives = {name: each["ends"]["end_of_life"] for name, each in outlooks.items()}
    left = {  # one that is withheld comes last
        name: np.nan_to_num(lives[name] - each["cell"].today, nan=np.inf)
        for name, each in outlooks.items()
        if np.isnan(each["cell"].worn_on)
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


# %% tags=["method", "hide-input"]
# Forecast one of the user's cells, and collect the warnings.
def _forecast(
    draft: Draft, model: Any, general: _General, cell: OwnCell, fraction: float
) -> dict[str, Any]:
    """Adds the cell's rows to the answer. In a doubt, {} stands for its name."""
    past, model = cell.past, _without(model, cell.past)
    ends, words = _outlook(model, general, cell)
    life, percent = ends["end_of_life"], 100 * fraction / cell.level
    found: dict[str, Any] = {"cell": cell, "ends": ends, "words": words}
    found |= {"doubts": [], "soh": percent * past.health[-1]}
    if np.isnan(life):
        return found | {"doubts": [f"The end of life of {{}} is {words}."]}
    if np.isfinite(cell.worn_on):
        draft.add(past.name, "end_of_life", "cycles", cell.today, [life] * 3)
        return found
    draft.add(past.name, "end_of_life", "cycles", cell.today, ends.values())
    # The interval's lower end passes the limit long before the forecast does.
    now = max(_smoothed(past).health[-1], cell.level + 1e-3)
    ahead, beyond = np.linspace(now, cell.level, 30), np.linspace(cell.level, 0, 40)
    levels = np.r_[ahead, beyond[1:]]
    bands = _guarded(model, general, past, levels)
    x = np.unique(np.linspace(cell.today + 1, life, 50).round())
    soh = [np.interp(x, each, percent * levels) for each in bands]
    draft.add(past.name, "soh", "% SOH", x, soh)
    doubts = [f"Doubt the forecast for {{}}: {d}." for d in _doubts(model, cell, life)]
    return found | {"curve": (percent * ahead, bands[:, :30]), "doubts": doubts}


def _warn(draft: Draft, known: _Known, outlooks: Mapping[str, Any], worn: int) -> None:
    doubted: dict[str, list[str]] = {}
    for name, found in outlooks.items():
        for doubt in found["doubts"]:
            doubted.setdefault(doubt, []).append(name)
        if found["cell"].ending and len(outlooks) > 1:  # or else its own words say so
            draft.may_have_failed.append(name)
    for doubt, names in doubted.items():
        draft.warn(doubt.replace("{}", some_of(names), 1))
    for warning in known.warnings:
        draft.warn(warning)
    if not _has_sisters(known.model):
        draft.warn(
            "The general model knows four laboratories' lithium-ion cells and"
            " nothing about yours: its intervals are wide, and it sees no knee"
            " before one begins."
        )
    elif 0 < worn < _FOLDS:
        draft.warn(
            f"The model knows only {worn} worn-out cells. Its intervals are too"
            " narrow for a cell that is not used just as they were."
        )


# %% tags=["method", "hide-input"]
# Put the whole answer together, and read the limit that a model was saved with.
def _answer(
    draft: Draft, known: _Known, general: _General, rated_Ah: Any, fraction: float
) -> Answer:
    cells, model = _own_cells(draft, rated_Ah, fraction), known.model
    outlooks = draft.each(
        cells, lambda name: _forecast(draft, model, general, cells[name], fraction)
    )
    lives = _lives(model, rated_Ah, fraction)
    _warn(draft, known, outlooks, len(lives))
    tested, record = known.tested, known.record
    if tested is None:
        tested = _tested(cells, dict.fromkeys(_worn(cells), model), general)
        caveat = _ONLY_SUCH_CELLS
        if _has_sisters(model):
            caveat = "but it may have learned from those very cells"
        record = _track_record(draft, tested, caveat)
    sentence = _in_words(outlooks)
    if lives:
        median = np.median(lives)
        sentence += f" The worn-out sisters' median life is {median:,.0f} cycles"
        living = model.curves[len(lives) :]  # the most worn come first
        if older := sum(each.measured_to > median for each in living):
            sentence += f", but {older} of the others ran for longer"
        sentence += "."
    sentence += f" This uses {known.origin}.{record}"
    return draft.answer(sentence, outlooks=outlooks, tested=tested, lives=lives)


def _saved_limit(values: Values) -> dict[str, float]:
    rated_Ah, fraction = (
        values.numbers(f"limit.{name}", above=0, optional=True)
        for name in ("rated_Ah", "end_of_life_fraction")
    )
    values.require((fraction or 0) < 1, "its end of life is over 100%")
    limit = {"rated_Ah": rated_Ah, "end_of_life_fraction": fraction}
    return {name: value for name, value in limit.items() if value}


# %% tags=["method", "hide-input"]
# Offer the method as one class.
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
        self._general = _checked(Values(shipped_path(_KIND), _KIND))
        self._known = _Known(self._general)

    @property
    def is_general(self) -> bool:
        """Whether it uses the general model, and not one of your type of cell."""
        return not _has_sisters(self._known.model)

    def fit(self, data: Data) -> Self:
        """Learn from aged cells. With under two worn out, keep the general model.

        Args:
            data: Logs or tables of capacities that start from new. A cell counts as
                worn out once it has gone 70% of the way to the end of its life.
        """
        draft = Draft(data)
        cells = _own_cells(draft, self.rated_Ah, self.end_of_life_fraction)
        with threadpool_limits(1):  # the matrices are too small to share out
            known = self._known = _learned(draft, cells, self._general)
        self.summary = draft.answer(f"This uses {known.origin}.{known.record}")
        return self

    def predict(self, data: Data) -> Answer:
        """Each cell's `end_of_life` (cycles), and its `soh` (% of the rating) to then.

        A forecast whose interval spans more than a factor of 20 is withheld: the cell
        has no rows, and a warning says what would narrow it.

        Args:
            data: Logs or tables of capacities, with three capacities or more a cell.
        """
        limit = self.rated_Ah, self.end_of_life_fraction
        with threadpool_limits(1):
            return _answer(Draft(data), self._known, self._general, *limit)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and its settings as JSON, which `--model` takes too."""
        names = "rated_Ah", "end_of_life_fraction"
        limit = {"limit": {name: getattr(self, name) for name in names}}
        save_model(_plain(self._known.model) | limit, _KIND, self._known.source, path)

    @classmethod
    def load(cls, path: str | PathLike[str], **settings: Any) -> Self:
        """Open a saved model.

        Args:
            path: A model's file, or the folder of the run that saved it.
            settings: Any of the constructor's, to replace those that were saved.
        """
        values = Values(path, _KIND)
        model, limit = _checked(values), _saved_limit(values)
        loaded = cls(**limit | settings)
        warnings = [
            f"The model was saved with {name} = {then:g}, and is now used with"
            " another setting. It serves either limit."
            for name, then in limit.items()
            if then != getattr(loaded, name)
        ]
        loaded._known = _Known(model, "user", warnings)
        return loaded


# %% [markdown]
# ## A project
#
# ```{exercise} A warranty, open project
# :label: life-warranty
# A seller cares about one end of the interval. Write `claims(model, pasts, lives)`: the percentage of cells that die before
# its lower end. Each of `pasts` is a cell's record so far, and `model.forecast(past, 0.8)` has three rows: the forecast, the
# lower end and the upper end. The answer should be near 5. Is it, in each batch? What would a fair promise be, and how much
# longer could it be made if `_outline` were told the temperature and the rates?
# ```
#
# ```{solution-start} life-warranty
# :class: dropdown
# ```
# Here is a start, on one fold. To judge a rate of 5%, you will need all the folds.


# %% tags=["solution"]
def claims(model: _Sisters, pasts: Sequence[History], lives: Sequence[float]) -> float:
    promised = [model.forecast(past, 0.8)[1, 0] for past in pasts]
    return 100 * float(np.mean(np.less(lives, promised)))


# %% tags=["check"]
@dataclass
class TimesItsAge:
    """A model that is easy to work by hand."""

    predicted: float = 3
    lower: float = 2
    upper: float = 5

    def forecast(self, past: History, levels: ArrayLike) -> Array:
        age = past.cycle[-1] * (1 - np.asarray(levels, dtype=float)) / 0.2
        return age * np.array([[self.predicted], [self.lower], [self.upper]])


at_100, at_400 = (
    History("made up", "", np.array([0, age]), np.array([1, 0.9]), 2.0)
    for age in (100, 400)
)
slips = {
    "give a percentage": 0.4,
    "count the cells that die before the lower end": 60,
    "the lower end is the second row": 80,
}
five_lives = [150, 180, 250, 280, 400]
battnb.expect(claims, TimesItsAge(), [at_100] * 5, five_lives, gives=40, slips=slips)
battnb.expect(
    claims,
    TimesItsAge(),
    [at_100, at_400, at_400, at_400],
    [150, 500, 600, 2500],
    gives=75,
    hint="each cell has its own lower end: here 200, and then 800",
)
sisters, buyers = splits["isu_ilcc"][0]
sold = asked(buyers, "ask90")
claimed = claims(_from_sisters(sisters), sold, [life[each.name] for each in sold])
print(f"{claimed:.0f}% of {len(sold)} cells")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
QUOTED = {f"improved_{fleet}": f"ask95 {fleet} improved mape" for fleet in FLEETS} | {
    "spent": "ask95 severson improved spent",
    "young": "cycle100 severson improved mape",
    "young_median": "cycle100 severson same_condition mape",
    "three_severson": "ask95 severson sisters_3 mape",
    "dropped_bias": "ask95 isu_ilcc finished_only bias",
    "finished_bias": "ask95 isu_ilcc closed bias",
    "too_early": "ask98 severson general mape",
    "slope_severson": "h10 severson slope mae",
    "drift_severson": "h10 severson drift mae",
    "unseen_tongji": "unseen_batch tongji improved mape",
    "unseen_coverage": "unseen_batch tongji improved_guarded coverage90",
}
if study.comparable:
    study.quote(
        **{k: abs(study.runs(*key.split()).item()) for k, key in QUOTED.items()}
    )
study.require(MAIN, FLEETS, ["improved", "general"], ["mape", "coverage90"])
study.require(["early"], ["test1", "test2"], ["variance"], ["mape"])
study.finish()
