# ---
# jupyter:
#   battnb:
#     trained: ["*/cnn_lstm"]
#     iterative: ["*/improved*", "*/kernel*"]
#     data: [tongji, nasa, bench, cold]
#     takes_model: health_estimate
#     also_takes: circuit_fit
# ---

# %% [markdown]
# # How healthy is it, from part of one charge?
#
# Nobody empties a car to measure its capacity, and no charge starts from empty. What a charger does see, every day, is a
# stretch of steady current between two voltages. The [1DCNN-LSTM chapter](soh_cnn_lstm.ipynb) needed the whole discharge.
# Here we estimate the state of health (SOH) from that stretch alone, or from a part of it that we call a *window*.

# %% [markdown] tags=["finding"]
# **The answer.** From 200 mV of one charge, a kernel regression finds the capacity of an unseen cell to
# {glue:text}`low_window:.2f`% of its rating in one window, and {glue:text}`high_window:.1f`% in another. A plain one from
# scikit-learn, fitted to cells charged alike, ties with ours at {glue:text}`kernel_low:.2f`% and
# {glue:text}`kernel_high:.1f`%. Both need aged cells of the same type, used in the same way, and a current that has flowed
# for a while. At a new rate or temperature, or just after the current comes on, the error is several percent, and can pass
# ten. Then the best that a method can do is to notice. With no aged cells at all, count the charge between two known
# states instead.
#
# **You will learn** why the shape of a charge tells its cell's health, how kernel regression works, and how to make a model
# say that it does not know. **You need** NumPy and least squares. **The run** takes {glue:text}`run_minutes:.1f` minutes on
# two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer cycles, folds and windows
simulated: bool = False  # use the stand-in even where the measurements are present
seed: int = 0  # deals the cells into folds

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression
from scipy.signal import find_peaks
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import battnb
from battnb.study import markup
from battnb.study.answers import (
    Answer,
    Data,
    Draft,
    Estimate,
    in_scale,
    positive,
    some_of,
)
from battnb.study.models import Values
from battnb.study.models import save as save_model

if TYPE_CHECKING:
    from battnb.library.circuit_fit import Circuit, Model

Array = NDArray[np.floating]
Index = NDArray[np.int64]
_Mask = NDArray[np.bool_]

# %% tags=["hide-input"]
# Check the parameters, and open the study that collects the results.
from collections.abc import Callable
from itertools import product

from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

if seed < 0:
    raise battnb.InputError("seed must be at least 0")
threadpool_limits(1)  # whole fits are shared among the cores instead
study = battnb.Study("health_estimate", simulated)

# %% [markdown]
# ## Why a part can tell the whole
#
# {cite:t}`zhu2022`, at Tongji University, aged 66 cells of 3.5 Ah under five *conditions*: three charging rates at 25 °C,
# and one of them at 35 and 45 °C too. For every cycle we have the capacity, and the charge $Q$ taken in by the time the
# voltage reached $V$. Our copy of the data does not state those voltages; we infer that they run in equal steps from 3.60 to 4.14 V.
#
# The slope $\mathrm dQ/\mathrm dV$ is the *incremental capacity*. An electrode takes in lithium in stages, each at nearly
# one voltage, and each stage makes a peak. Ageing leaves two marks on them. Lost lithium and lost electrode *shrink* the
# peaks. A growing resistance *shifts* them, since the same current then needs more voltage.
#
# So cut the voltage into slices of 10 mV, and note the charge that each took:
#
# $$ x_j = Q(V_{j+1}) - Q(V_j) $$ (health-slices)
#
# These differences do not depend on where the charge began, which is just what we do not know.


# %% tags=["method"]
@dataclass(frozen=True)
class Charges:
    grid_V: Array
    # Q at each voltage, with a row for a charge; NaN outside its stretch.
    taken_Ah: Array
    # Cell, cycle, low_V, high_V, current_A, temperature_C, capacity_Ah.
    about: pd.DataFrame

    def where(self, rows: Any) -> "Charges":
        rows = np.asarray(rows)
        return Charges(
            self.grid_V,
            self.taken_Ah[rows],
            self.about.loc[rows].reset_index(drop=True),
        )

    def inside(self, low_V: float, high_V: float) -> _Mask:
        return (self.grid_V > low_V - 1e-6) & (self.grid_V < high_V + 1e-6)

    def within(self, low_V: float, high_V: float) -> "Charges":
        """As if nothing else had been seen."""
        ends = self.about[["low_V", "high_V"]].clip(low_V, high_V)
        taken_Ah = np.where(self.inside(low_V, high_V), self.taken_Ah, np.nan)
        return Charges(self.grid_V, taken_Ah, self.about.assign(**ends))

    def slices_Ah(self, low_V: float, high_V: float) -> Array:
        return np.diff(self.taken_Ah[:, self.inside(low_V, high_V)])


# %% [markdown]
# The folded cells find the charges in a log, and the steady stretch of each. One warning before we start. Every window in
# this chapter's tests is *cut from a longer charge*. When a current really comes on, the voltage climbs for some minutes
# faster than the charge explains. We come back to that under "Where it fails".


# %% tags=["method", "hide-input"]
# Find the charges in a log, and the steady stretch of each.
def _charge_rows(cell: pd.DataFrame) -> Iterator[Index]:
    """A charge ends at a discharge, at a pause of ten minutes, or where the voltage
    falls back under load.
    """
    time_s, voltage_V, current_A = (
        cell[name].to_numpy() for name in ("time_s", "voltage_V", "current_A")
    )
    on = np.flatnonzero((current_A > 0) & np.isfinite(voltage_V))
    if len(on) > 1:
        on = on[current_A[on] > 0.02 * np.quantile(current_A[on], 0.99)]
        paused = (np.diff(on) > 1) | cell["gap"].to_numpy()[on[1:]]
        fell_back = (np.diff(voltage_V[on]) < -0.015 * voltage_V[on[1:]]) & (
            current_A[on[1:]] > 0.9 * current_A[on[:-1]]
        )
        ended = (
            (paused & (np.diff(time_s[on]) > 600))
            | fell_back
            | (np.diff(cell["step"].to_numpy()[on]) != 0)
        )
        yield from np.split(on, np.flatnonzero(ended) + 1)


def _steady(rows: Index, voltage_V: Array, current_A: Array, gap: _Mask) -> Index:
    """Of the unbroken runs in which the current holds within 5%, the one that climbs
    furthest.
    """
    smooth_A, rise_V = (
        median_filter(current_A[rows], 5, mode="mirror"),
        np.diff(np.maximum.accumulate(voltage_V[rows])),
    )
    broken = (
        (np.diff(rows) > 2) | gap[rows[1:]] | (np.abs(np.diff(np.log(smooth_A))) > 0.1)
    )
    runs = [rows[:1]]
    for start, stop in pairwise([0, *np.flatnonzero(broken) + 1, len(rows)]):
        if stop - start > 2:
            level_A = np.quantile(
                smooth_A[start + 1 : stop],
                0.5,
                weights=rise_V[start : stop - 1] + 1e-9,
                method="inverted_cdf",
            )
            holding = start + np.flatnonzero(
                np.abs(smooth_A[start:stop] / level_A - 1) < 0.05
            )
            runs.append(rows[holding[0] : holding[-1] + 1])
    return max(runs, key=lambda run: voltage_V[run[-1]] - voltage_V[run[0]])


# %% tags=["method", "hide-input"]
# Find where a charge has settled after its start, and drop spikes of voltage.
def _settled_V(time_s: Array, rising_V: Array) -> float:
    """The voltage after five minutes, if the first was much the steepest; but at most
    halfway up.
    """
    marks_V = np.interp([0, 60, 240, 300], time_s - time_s[0], rising_V)
    opening_V, _, later_V = np.diff(marks_V)
    return (
        min(marks_V[-1], rising_V[[0, -1]].mean())
        if opening_V > 1.5 * later_V
        else rising_V[0]
    )


def _from_settled(charges: Charges, rows: Any) -> Charges:
    early = np.asarray(rows)[:, None] & (
        charges.grid_V < charges.about[["settled_V"]].to_numpy() - 1e-6
    )
    return replace(charges, taken_Ah=np.where(early, np.nan, charges.taken_Ah))


def _without_spikes(cell: pd.DataFrame) -> pd.DataFrame:
    """A spike stands far from two neighbours that agree."""
    voltage_V = cell["voltage_V"]
    middle_V = median_filter(voltage_V, 3, mode="nearest")
    agree = (voltage_V.shift(1) - voltage_V.shift(-1)).abs() < 0.01 * middle_V
    return cell[~(agree & ((voltage_V - middle_V).abs() > 0.01 * middle_V))]


# %% tags=["method", "hide-input"]
# Put the steady stretch of every charge on one grid of voltages.
def _stretches(cell: pd.DataFrame, grid_V: Array) -> Iterator[tuple[Array, tuple]]:
    """For each charge, Q on the grid over its steady stretch, and the facts of it."""
    log = {str(name): column.to_numpy() for name, column in cell.items()}
    for whole in _charge_rows(cell):
        rows = _steady(whole, log["voltage_V"], log["current_A"], log["gap"])
        time_s, voltage_V = log["time_s"][rows], log["voltage_V"][rows]
        current_A, warmth_C = log["current_A"][rows], log["temperature_C"][rows]
        # Across a dropped reading, the current is taken to have held.
        held_Ah = current_A[1:] * np.diff(time_s) / 3600
        steps_Ah = np.where(np.diff(rows) > 1, held_Ah, np.diff(log["charge_Ah"][rows]))
        # Noise makes the voltage step back. Sorted, it says how much charge went in
        # below each level.
        levels_V, starts, counts = np.unique(np.sort(voltage_V), True, False, True)
        taken_Ah = np.add.reduceat(np.append(0, steps_Ah.cumsum()), starts) / counts
        rising_V = isotonic_regression(voltage_V).x
        seen = (grid_V > rising_V[0] - 1e-6) & (grid_V < rising_V[-1] + 1e-6)
        curve_Ah = np.where(seen, np.interp(grid_V, levels_V, taken_Ah), np.nan)
        mean_C = np.nanmean(warmth_C) if np.isfinite(warmth_C).any() else np.nan
        when = log["cell"][0], log["cycle"][rows[0]], time_s[0]
        marks_V = rising_V[0], rising_V[-1], _settled_V(time_s, rising_V)
        yield curve_Ah, (*when, *marks_V, np.median(current_A), mean_C, len(rows))


def charges_in(tables: battnb.Tables, grid_V: Array | None = None) -> Charges:
    """Every charge, with the capacity of the discharge after it, if that is known."""
    if grid_V is None:
        low_V, high_V = np.nanquantile(tables.samples["voltage_V"], [0.001, 0.999])
        step_V = 0.01 * np.ceil(high_V / 5)  # wider for a pack
        grid_V = np.round(step_V * np.arange(low_V // step_V, high_V // step_V + 2), 2)
    cells = tables.samples.groupby("cell", observed=True, sort=False)
    pairs = [
        one for _, own in cells for one in _stretches(_without_spikes(own), grid_V)
    ]
    names = ["cell", "cycle", "start_s", "low_V", "high_V", "settled_V"]
    names += ["current_A", "temperature_C", "samples"]
    found = pd.DataFrame([facts for _, facts in pairs], columns=names)
    found = found.astype({"cell": "str", "cycle": "int32"}).merge(
        tables.cycles[["cell", "cycle", "capacity_Ah", "charge_complete"]], how="left"
    )
    # From empty, the first minutes are alike in every charge, and so can be used.
    first = ~found.duplicated(["cell", "cycle"])
    from_empty = found.pop("charge_complete").eq(True) & first
    found["settled_V"] = found["settled_V"].mask(from_empty, found["low_V"])
    taken_Ah = np.reshape([curve for curve, _ in pairs], (len(found), len(grid_V)))
    return Charges(grid_V, taken_Ah, found.assign(start_V=found["low_V"]))


# %% tags=["hide-input"]
# Load Tongji's charges, and name the windows.
source = study.load("tongji")
facts = source.cells.set_index("cell")
cycles = source.cycles[
    source.cycles.groupby("cell").cumcount() % (24 if quick else 3) == 0
]
samples = source.samples.merge(
    cycles[["cell", "cycle"]].astype({"cell": source.samples["cell"].dtype})
)
# The chamber's.
samples["temperature_C"] = samples["cell"].map(facts["temperature_C"]).astype(float)
tongji = charges_in(replace(source, samples=samples))
condition = tongji.about["cell"].map(facts["condition"]).to_numpy()
del source, samples
WINDOWS = {"whole": (3.6, 4.14), "low_window": (3.7, 3.9), "high_window": (3.9, 4.1)}

# %% tags=["hide-input"]
# Draw five charges of one cell, and their slopes.
example = tongji.where(
    tongji.about["cell"] == tongji.about["cell"][condition == "CY45-05_1"].mode()[0]
)
shown = np.linspace(0, len(example.about) - 1, 5).astype(int)
figure, (above, below) = plots.panels(2, 1, 5.4, sharex=True)
for row, shade in zip(shown, plots.shades(5), strict=True):
    taken_Ah, held_Ah = example.taken_Ah[row], example.about["capacity_Ah"][row]
    above.plot(example.grid_V, taken_Ah, color=shade, label=f"{held_Ah:.2f} Ah")
    below.plot(example.grid_V[1:] - 0.005, np.diff(taken_Ah) / 0.01, color=shade)
for key, colour in {"low_window": plots.SKY, "high_window": plots.ORANGE}.items():
    below.axvspan(*WINDOWS[key], color=colour, alpha=0.12, lw=0)
    below.text(WINDOWS[key][0] + 0.1, 0.5, study.label(key), ha="center")
above.set(ylabel="Charge $Q$ (Ah)")
below.set(xlabel="Voltage (V)", ylabel="d$Q$/d$V$ (Ah/V)", ylim=(0, None))
plots.legend(figure, 5)
study.figure(
    figure,
    "One cell through its life, labelled by its capacity. The curves above look alike."
    " Their slopes, below, show the first peaks shrinking and moving to the right,"
    " while the last changes little.",
    "Charge taken in against voltage, and its slope, for five charges of one cell, with"
    " two windows of voltage shaded.",
)

# %% [markdown]
# ```{exercise} A shift is not a loss, 5 minutes
# :label: health-shift
# A resistance $R$ moves the curve to voltages that are higher by $IR$, and takes no capacity away. Write
# `window_Ah(grid_V, taken_Ah, low_V, high_V, shift_V)`: the charge between `low_V` and `high_V` after such a shift.
# `taken_Ah` is $Q$ at each of `grid_V` before it; interpolate between them. How much does 20 mV change each shaded window?
# ```
#
# ```{solution-start} health-shift
# :class: dropdown
# ```
# The shifted curve holds what the old one held at lower voltages.


# %% tags=["solution"]
def window_Ah(
    grid_V: Array, taken_Ah: Array, low_V: float, high_V: float, shift_V: float
) -> float:
    return float(
        np.ptp(np.interp([low_V - shift_V, high_V - shift_V], grid_V, taken_Ah))
    )


# %% tags=["check"]
made_up = np.linspace(3.5, 4, 6), np.array([0, 0.1, 0.3, 0.7, 1.5, 1.8])
slips: dict[str, object] = {
    "read the old curve at lower voltages": 1.1,
    "that is the window before the shift": 1.2,
    "take away the charge at the low end": 0.7,
}
battnb.expect(window_Ah, *made_up, 3.7, 3.9, 0.1, gives=0.6, slips=slips)
battnb.expect(
    window_Ah, *made_up, 3.7, 3.9, 0.05, gives=0.9, hint="interpolate, with np.interp"
)
for shaded in ("low_window", "high_window"):
    unshifted_Ah, shifted_Ah = (
        window_Ah(example.grid_V, example.taken_Ah[0], *WINDOWS[shaded], each)
        for each in (0, 0.02)
    )
    print(f"{study.label(shaded)}: {shifted_Ah / unshifted_Ah - 1:+.1%}")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## The test, and the rivals
#
# We take every third cycle, and deal the *cells* of each condition into six folds. Each fold is estimated by a model of the
# other five. Dealing the charges instead would be no test at all, since a cell's next charge is nearly a copy of its last.
#
# The dull answer adds up the slices, and fits a straight line from that total to the capacity. It sees the shrinking, but
# mistakes a shift for more of it. *Ridge regression* gives each slice a weight of its own, and keeps the weights small. The
# third rival is a plain kernel regression from scikit-learn, whose idea the next section explains.
#
# A charger knows its current and temperature, and our method will read them. So the rivals may too: each can be fitted *by
# condition*, to only the cells that were charged like the one in question.


# %% tags=["method"]
def line_on_total(known_x: Array, known_Ah: Array, x: Array) -> Array:
    return np.polynomial.Polynomial.fit(known_x.sum(axis=1), known_Ah, 1)(x.sum(axis=1))


# %%
def ridge(known_x: Array, known_Ah: Array, x: Array) -> Array:
    return make_pipeline(StandardScaler(), Ridge(1)).fit(known_x, known_Ah).predict(x)


def plain_kernel(known_x: Array, known_Ah: Array, x: Array) -> Array:
    count = min(200, len(known_x))
    bumps = Nystroem(gamma=0.3 / x.shape[1], n_components=count, random_state=0)
    model = make_pipeline(StandardScaler(), bumps, Ridge(0.01))
    return model.fit(known_x, known_Ah).predict(x)


# %% tags=["hide-input"]
# Deal the cells into folds, and define how estimates are scored and shown.
lots = np.random.default_rng(seed).permutation(len(facts)).argsort()
# So that every fold gets its share of each condition.
in_turn = facts.assign(lot=lots).sort_values(["condition", "lot"]).index
fold = in_turn.get_indexer(tongji.about["cell"]) % (2 if quick else 6)
in_design = np.random.default_rng(0).permutation(len(facts)).argsort() % 6 < 3
untouched = ~tongji.about["cell"].isin(facts.index[in_design]).to_numpy()
RATED_AH = {"tongji": 3.5, "nasa": 2.0}
POINT_AH = RATED_AH["tongji"] / 100
RIVALS = {"line": line_on_total, "ridge": ridge, "kernel": plain_kernel}


def rival(
    guess: Callable, charges: Charges, x: Array, keys: Any, groups: Any = 0
) -> pd.DataFrame:
    """Each key is held out in turn, and estimated from the rest of its group."""
    capacity_Ah, predicted = charges.about["capacity_Ah"].to_numpy(), np.empty(len(x))
    for key, group in product(np.unique(keys), np.unique(groups)):
        held, rest = (
            (groups == group) & (keys == key),
            (groups == group) & (keys != key),
        )
        if held.any():
            predicted[held] = guess(x[rest], capacity_Ah[rest], x[held])
    return charges.about.assign(predicted=predicted)


def record(test: str, subject: str, method: str, found: Any, data: Any = None) -> None:
    """Score estimates in % of the rating."""
    key, rated_Ah = (test, subject, method), RATED_AH[subject.split("_")[0]]
    soh = 100 * found.filter(["capacity_Ah", "predicted", "lower", "upper"]) / rated_Ah
    points = soh.rename(columns={"capacity_Ah": "actual"}).assign(x=found["cycle"])
    study.record(
        *key, quantity="soh", unit="% SOH", metrics=["rmse"], data=data, **points
    )
    if "unlike" in found:
        study.note(*key, "flagged", "%", 100 * found["unlike"].ne("").mean(), data)


def gain(before: Any, after: Any, units: Any, rated_Ah: float) -> tuple[float, float]:
    """The fall in RMSE, and its standard error from leaving out each unit in turn."""
    misses = [each["predicted"] - each["capacity_Ah"] for each in (before, after)]
    squares = pd.DataFrame(100 * np.transpose(misses) / rated_Ah) ** 2
    falls = [
        np.sqrt(squares[np.asarray(units) != unit].mean()) @ [1, -1]
        for unit in pd.unique(units)
    ]
    return np.sqrt(squares.mean()) @ [1, -1], np.std(falls) * np.sqrt(len(falls) - 1)


def contest(test: str, subject: str, entries: dict[str, Any], units: Any) -> None:
    """Score each method, and note what ours gains on each of the others."""
    rated_Ah = RATED_AH[subject.split("_")[0]]
    for method, found in entries.items():
        record(test, subject, method, found)
        if method != "improved":
            fall, error = gain(found, entries["improved"], units, rated_Ah)
            study.note(test, subject, method, "gain", "% SOH", fall)
            study.note(test, subject, method, "gain_error", "% SOH", error)


def show(caption: str, rows: Any = "method", folded: bool = False, **keys: Any) -> None:
    study.compare(
        caption, rows=rows, columns="experiment", digits=2, folded=folded, **keys
    )


# %% [markdown]
# ```{exercise} A test that flatters, 10 minutes
# :label: health-leak
# Write `dealt_by_charge(count, folds)`, which gives the fold of each of `count` charges. Deal them like cards, whatever their
# cell: the first to fold 0, the next to fold 1, and so on round. How much better does the plain kernel look?
# ```
#
# ```{solution-start} health-leak
# :class: dropdown
# ```
# Every test charge now has its neighbours in the training set, and the model need only recognise the cell. A quick run keeps few of each cell's
# charges, and the leak may not show, or even seem to hurt: set `quick = False` to see it.


# %% tags=["solution"]
def dealt_by_charge(count: int, folds: int) -> Index:
    return np.arange(count) % folds


# %% tags=["check"]
slips = {
    "deal one charge at a time, and not in blocks": [0, 0, 1, 1, 2, 2],
    "number the folds from 0": [1, 2, 3, 1, 2, 3],
}
battnb.expect(dealt_by_charge, 6, 3, gives=[0, 1, 2, 0, 1, 2], slips=slips)
battnb.expect(
    dealt_by_charge, 7, 4, gives=[0, 1, 2, 3, 0, 1, 2], hint="deal every charge"
)
high_x = tongji.slices_Ah(*WINDOWS["high_window"])
like_cards = np.asarray(dealt_by_charge(len(fold), fold.max() + 1))
for dealt_by, dealt in {"cell": fold, "charge": like_cards}.items():
    guessed = rival(plain_kernel, tongji, high_x, dealt)
    error_Ah = battnb.score("rmse", guessed["capacity_Ah"], guessed["predicted"])
    print(f"dealt by {dealt_by}, the error is {error_Ah / POINT_AH:.2f} points")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## Learning from look-alikes
#
# *Kernel ridge regression* says that charges which look alike come from cells of like capacity. We measure each slice in
# standard deviations from its mean, up to six. Dividing by the root of the number of slices puts wide and narrow windows on
# one scale, and gives the vector $z$. Let $d_j$ be the distance of $z$ from the $j$-th of 400 charges picked from the training set, the *centres*. The
# estimate is a straight line plus a bump on each centre:
#
# $$ \hat C = w_0 + w \cdot z + \sum_j a_j\,(1 + 2 d_j)\,e^{-2 d_j} $$ (health-kernel)
#
# This bump, Matérn's, is sharper than a bell curve and has longer tails. Using some of the charges as centres, and not all,
# is the *Nyström* method. It makes the fit a small least-squares problem, solved in a fraction of a second.

# %% tags=["hide-input"]
# Draw the steps of the method.
study.diagram(
    diagrams.flow(
        {
            "charge": (0.11, 0.2, "part of\none charge", "measured"),
            "library": (0.11, 0.8, "saved charges,\nwith capacities", "measured"),
            "slices": (0.47, 0.2, "its slices", "baseline"),
            "fit": (0.47, 0.8, "kernel regression\non that window", "improved"),
            "answer": (0.85, 0.5, "capacity,\nwith an interval", "improved"),
        },
        [
            ("charge", "slices"),
            ("library", "fit"),
            ("slices", "fit", "the window"),
            ("slices", "answer"),
            ("fit", "answer"),
        ],
        height_in=2.2,
    ),
    "What is saved is the training charges themselves. A regression is fitted to"
    " whatever window turns up, so one model serves them all.",
    "A part of a charge gives slices and a window. Saved charges, cut to that window,"
    " train a regression, which turns the slices into a capacity.",
)


# %% tags=["method"]
@dataclass(frozen=True)
class Regression:
    middle: Array
    scale: Array
    centres: Array
    weights: Array
    misses: Array  # for each training charge, the error when its cell was held out
    furthest: float  # 99% of those charges were nearer than this to a centre

    def z(self, x: Array) -> Array:
        return np.clip((x - self.middle) / self.scale, -6, 6) / np.sqrt(x.shape[1])

    def basis(self, x: Array) -> tuple[Array, Array]:
        """The terms of the estimate, and the distances to the centres."""
        d = cdist(self.z(x), self.centres)
        return (
            np.column_stack([np.ones(len(x)), self.z(x), (1 + 2 * d) * np.exp(-2 * d)]),
            d,
        )

    def estimate(self, x: Array) -> Array:
        return self.basis(x)[0] @ self.weights


# %% [markdown]
# To learn the weights we solve the usual equations of ridge regression, $(B^\top B + \lambda R)\,w = B^\top C$. The rows of
# $B$ are the terms of each charge. $R$ holds the bumps' values at each other's centres, and so penalises a rough fit.
# The strength $\lambda$ is fixed. To learn how wrong it tends to be, the model also holds out each sixth of its training
# cells in turn, and keeps the misses.


# %% tags=["method"]
_STRENGTH, _CENTRES = 0.1, 400


def learn(x: Array, capacity_Ah: Array, cell: ArrayLike) -> Regression:
    number = pd.factorize(np.asarray(cell))[0]
    # With one cell, the folds are the thirds of its life.
    fold = number % 6 if number.any() else np.arange(len(x)) * 3 // len(x)
    chance = np.bincount(number)[number] ** -0.5  # short lives need centres too
    rng, count = np.random.default_rng(0), min(_CENTRES, len(x))
    picked = rng.choice(len(x), count, False, chance / chance.sum())
    # A model with its scaling and its centres, but as yet no weights.
    scale = x.std(axis=0) + 1e-9 * np.abs(x).mean()
    blank = Regression(x.mean(axis=0), scale, x[:0], x[:0], x[:0], 0)
    blank = replace(blank, centres=blank.z(x[picked]))
    basis, d = blank.basis(x)
    bumps = basis[picked, -count:] + 1e-6 * np.eye(count)
    roughness = linalg.block_diag(1e-6, np.eye(x.shape[1]), bumps)
    left, right = basis.T @ basis + _STRENGTH * roughness, capacity_Ah @ basis

    misses = np.empty(len(x))
    for held in (fold == each for each in set(fold)):
        own, own_Ah = basis[held], capacity_Ah[held]  # take their share off both sides
        weights = np.linalg.solve(left - own.T @ own, right - own_Ah @ own)
        misses[held] = own @ weights - own_Ah
    nearest = np.where(fold[:, None] == fold[picked], np.inf, d).min(axis=1)
    weights, furthest = np.linalg.solve(left, right), float(np.quantile(nearest, 0.99))
    return replace(blank, weights=weights, misses=misses, furthest=furthest)


# %% [markdown]
# ### An interval from held-out cells
#
# Take the size that 90% of those misses stay under: that is a *cross-validated* interval. A *conformal* interval
# {cite:p}`angelopoulos2021` is guaranteed to hold as often as it says, but it needs independent misses of the very model that answers. Ours has no such guarantee. So we shall
# count how often it holds.
#
# Two things need care. Some conditions are harder than others, so we use only the misses of charges made at a like current
# and temperature. And the misses of one cell are mostly one offset, repeated, so the evidence is counted in cells. We widen
# the interval by the ratio of Student's $t$, whose tails are wider for a small sample, to the normal distribution. With fewer than nine cells we call it *rough*.


# %% tags=["method"]
def margin(misses: Array, cells: int) -> float:
    """Half the width of a 90% interval."""
    few = stats.t.ppf(0.95, max(cells, 2)) / stats.norm.ppf(0.95)
    return float(few * np.quantile(np.abs(misses), 0.9))


def alike(known: pd.DataFrame, current_A: float, temperature_C: float) -> _Mask:
    """The charges within 15% of this current, and not known to be over 6 K away."""
    at_that_rate = np.abs(np.log(known["current_A"].to_numpy() / current_A)) < 0.15
    apart_K = np.abs(known["temperature_C"].to_numpy() - temperature_C)
    return at_that_rate & ~(apart_K > 6)


# %% [markdown]
# ### Noticing a stranger
#
# A charge is a *stranger* if no training charge had its rate and temperature, if its estimate lies outside the capacities
# seen, or if its shape is further from every centre than 99% of the held-out charges were. Its misses are unknown, so we
# ask the straight line for a second opinion. Under another rate or temperature, the estimate is the mean of the two.
#
# The interval spans both, and adds the line's own margin and an allowance for ignorance. The constants below are
# judgements, not a calibration.


# %% tags=["method"]
_IGNORANCE = 0.08  # of the capacity, divided by the number of conditions known
_PER_RATE = 0.2  # of it again, for a current twice the nearest known one
_BANDS = ["predicted", "lower", "upper"]


def _conditions(known: pd.DataFrame) -> int:
    """How many distinct ways of charging there are, each with ten charges or more."""
    count = 0
    while len(known):
        use = known[["current_A", "temperature_C"]].iloc[len(known) // 2]
        like = alike(known, *use)
        count, known = count + (like.sum() >= 10), known[~like]
    return max(count, 1)


def _in_proportion(known: pd.DataFrame, current_A: Any, estimate_Ah: Any) -> Any:
    """A larger cell of the same make is charged at a current in proportion."""
    usual_C = known["current_A"].median() / known["capacity_Ah"].median()
    ratio = current_A / np.maximum(estimate_Ah, 1e-12) / usual_C
    return (ratio > 0.7) & (ratio < 1.4)


def _for_strangers(
    known: pd.DataFrame, known_x: Array, found: pd.DataFrame, x: Array
) -> pd.DataFrame:
    """`found`, with a second opinion and a wider interval for each stranger."""
    capacity_Ah, current_A = known["capacity_Ah"].to_numpy(), found["current_A"]
    opinions_Ah = np.array([found["predicted"], line_on_total(known_x, capacity_Ah, x)])
    # No fit reaches a cell of quite another size, so its capacity is scaled instead.
    total_Ah, known_Ah = x.sum(axis=1).clip(1e-12), known_x.sum(axis=1)
    beyond = np.maximum(known_Ah.min() / total_Ah, total_Ah / known_Ah.max())
    outsized = beyond > np.where(found["unlike"] == "rate", 1.5, 5)
    ratios = np.quantile(capacity_Ah / known_Ah, [0.05, 0.95])
    opinions_Ah[:, outsized] = np.outer(ratios, total_Ah[outsized])
    unlike = found["unlike"].mask(outsized, "size")
    used_alike = unlike.isin(["", "shape", "capacity"])
    estimate_Ah = found["predicted"].where(used_alike, opinions_Ah.mean(axis=0))

    line_misses = line_on_total(known_x, capacity_Ah, known_x) / capacity_Ah - 1
    share = _IGNORANCE / _conditions(known) + np.quantile(np.abs(line_misses), 0.9)
    off_rate = np.abs(
        np.divide.outer(current_A.to_numpy(), known["current_A"].unique()) - 1
    )
    share += _PER_RATE * off_rate.min(axis=1).clip(max=3) * (unlike == "rate")
    extra_Ah = np.maximum(share * estimate_Ah, found["upper"] - found["predicted"])
    lower = found["lower"].where(unlike == "", opinions_Ah.min(axis=0) - extra_Ah)
    upper = found["upper"].where(unlike == "", opinions_Ah.max(axis=0) + extra_Ah)
    # Or it is another type of cell, and might hold anything.
    other = outsized & ~_in_proportion(known, current_A, estimate_Ah)
    lower = lower.mask(other, lower.clip(upper=0.5 * capacity_Ah.min())).clip(0)
    upper = upper.mask(other, upper.clip(1.2 * capacity_Ah.max()))
    estimate_Ah = estimate_Ah.clip(0)
    return found.assign(predicted=estimate_Ah, lower=lower, upper=upper, unlike=unlike)


# %% tags=["method"]
def with_intervals(
    known: pd.DataFrame, known_x: Array, asked: pd.DataFrame, x: Array
) -> pd.DataFrame:
    """`known` and `asked` are rows of `about`, and each comes with its inputs."""
    capacity_Ah, cell = known["capacity_Ah"].to_numpy(), pd.factorize(known["cell"])[0]
    regression = learn(known_x, capacity_Ah, cell)
    basis, d = regression.basis(x)
    estimate_Ah = basis @ regression.weights
    unlike = np.where(d.min(axis=1) > regression.furthest, "shape", "").astype(object)
    outside_Ah = estimate_Ah - estimate_Ah.clip(capacity_Ah.min(), capacity_Ah.max())
    unlike[np.abs(outside_Ah) > 0.01 * estimate_Ah] = "capacity"
    half_Ah, cells = np.zeros(len(x)), np.zeros(len(x), int)
    rate, warmth = np.log(asked["current_A"]).round(2), asked["temperature_C"].round()
    for rows in asked.groupby([rate, warmth.fillna(np.inf)]).indices.values():
        current_A, temperature_C = asked[["current_A", "temperature_C"]].iloc[rows[0]]
        if (like := alike(known, current_A, temperature_C)).sum() >= 3:
            cells[rows] = len(set(cell[like]))
            half_Ah[rows] = margin(regression.misses[like], cells[rows[0]])
        else:
            rate_known = alike(known, current_A, np.nan).sum() >= 3
            unlike[rows] = "temperature" if rate_known else "rate"
    ends = {"lower": estimate_Ah - half_Ah, "upper": estimate_Ah + half_Ah}
    found = asked.assign(predicted=estimate_Ah, **ends, unlike=unlike, rough=cells < 9)
    return _for_strangers(known, known_x, found, x)


# %% [markdown]
# ### A charge that starts partway
#
# When the current comes on, part of the voltage under load is still building up, so the first slices are too thin. For such
# a charge we fit a second, *wary* regression, to training curves to which the folded cell adds such a start, at random. If the log shows a start, we
# drop its first five minutes and use the wary answer. If it shows none, but the two answers disagree or the charge is a
# stranger, the interval spans both.


# %% tags=["method", "hide-input"]
# Give the training charges a simulated start.
def _with_transient(
    grid_V: Array, taken_Ah: Array, start_V: float, lag_V: float, lag_Ah: float
) -> Array:
    """Q at each voltage, had the current come on at `start_V`, with `lag_V` of
    polarisation still to build up.
    """
    steady = np.array([grid_V, taken_Ah])[:, np.isfinite(taken_Ah)]
    onwards = steady[:, -1] + 10 * (steady[:, -1] - steady[:, -3])
    steady_V, steady_Ah = np.column_stack([steady, onwards])
    true_V = np.append(start_V + lag_V, steady_V[steady_V > start_V + lag_V])
    since_Ah = np.interp(true_V, steady_V, steady_Ah)
    since_Ah -= since_Ah[0]
    return np.interp(grid_V, true_V - lag_V * np.exp(-since_Ah / lag_Ah), since_Ah)


def _restarted(known: Charges, first: int, last: int) -> Array:
    """Each charge's slices, with a random start in the first and a little noise."""
    rng, count = np.random.default_rng(0), len(known.about)
    step_V = known.grid_V[1] - known.grid_V[0]
    lags_V = rng.uniform(0, 5 * step_V, count)
    lags_s = np.exp(rng.uniform(np.log(60), np.log(900), count))
    lags_Ah = lags_s * known.about["current_A"] / 3600
    curves_Ah = [
        _with_transient(known.grid_V, row, known.grid_V[first] - step_V / 2, *lag)
        for row, *lag in zip(known.taken_Ah, lags_V, lags_Ah, strict=True)
    ]
    inside_Ah = np.array(curves_Ah)[:, first : last + 1]
    jitter = rng.normal(0, 1, inside_Ah.shape) * rng.uniform(0, 0.08, (count, 1))
    return np.diff(inside_Ah + jitter * np.gradient(inside_Ah, axis=1))


# %% tags=["method"]
def _in_window(known: Charges, asked: Charges, first: int, last: int) -> pd.DataFrame:
    about = asked.about
    if first == last:  # all that is left to say is what the training cells held
        bands = known.about["capacity_Ah"].quantile([0.5, 0, 1]) * [1, 0.8, 1.2]
        about = about.assign(**dict(zip(_BANDS, bands, strict=True)))
        return about.assign(unlike="range of voltage", rough=True)
    low_V, high_V = known.grid_V[[first, last]]
    known = known.where(known.slices_Ah(low_V, high_V).sum(axis=1) > 0)
    known_x = known.slices_Ah(low_V, high_V)
    x = np.diff(asked.taken_Ah[:, first : last + 1])
    found = with_intervals(known.about, known_x, about, x)
    if about["partway"].any():
        both_x = np.vstack([known_x, _restarted(known, first, last)])
        wary = with_intervals(pd.concat([known.about] * 2), both_x, about, x)
        apart_Ah = (wary["predicted"] - found["predicted"]).abs()
        amiss = (apart_Ah > found["upper"] - found["lower"]) | found["unlike"].ne("")
        odd = found["unlike"].isin(["shape", "capacity"])
        found.loc[about["partway"] & amiss] = found.assign(
            predicted=found["predicted"].mask(odd, wary["predicted"]),
            lower=np.minimum(found["lower"], wary["lower"]),
            upper=np.maximum(found["upper"], wary["upper"]),
        )
        found.loc[about["partway"] & (about["settled_V"] > about["start_V"])] = wary
    return found.assign(low_V=low_V, high_V=high_V)


# %% [markdown]
# `answers` is the whole method. It gives each charge the widest window that it shares with the training charges, and fits
# each window once.


# %% tags=["method"]
NARROWEST_V = 0.1


def _shared(seen: _Mask, first: int, last: int) -> tuple[int, int]:
    """The window, cut back until most of the training charges that touch it span it;
    (0, 0) if none is left.
    """
    count = seen.sum(axis=0)
    needed = max(0.8 * count[first : last + 1].max(initial=0), min(10, len(seen)))
    while last - first >= 3:
        if (seen[:, first] & seen[:, last]).sum() >= needed:
            return first, last
        first, last = (
            (first + 1, last) if count[first] < count[last] else (first, last - 1)
        )
    return 0, 0


def answers(
    known: Charges, asked: Charges, here: bool = True, narrowest_V: float = NARROWEST_V
) -> pd.DataFrame:
    """`asked.about` for each charge of 100 mV or more, with `predicted`, `lower`,
    `upper`, `unlike` and `rough`.
    """
    about, seen = asked.about, np.isfinite(known.taken_Ah)
    partway = about["start_V"] > np.quantile(known.grid_V[seen.argmax(axis=1)], 0.95)
    taken_Ah = _from_settled(asked, partway).taken_Ah
    wide = (about["high_V"] - about["low_V"] > max(narrowest_V - 1e-3, 0)).to_numpy()
    shared, rows_of = cache(partial(_shared, seen)), defaultdict(list)
    for row in np.flatnonzero(wide):
        own = np.isfinite(taken_Ah[row])
        rows_of[shared(own.argmax(), own.argmax() + own.sum() - 1)].append(row)
    if not rows_of:
        return about[:0].reindex(
            columns=[*about, "partway", *_BANDS, "unlike", "rough"]
        )
    about = about.assign(partway=partway)
    jobs = [
        (known, Charges(known.grid_V, taken_Ah[rows], about.iloc[rows]), *window)
        for window, rows in rows_of.items()
    ]
    found = battnb.parallel(_in_window, jobs, here or len(jobs) < 30)
    return pd.concat(found).sort_index()


# %% tags=["method", "hide-input"]
# Estimate each group of charges from all the others.
def held_out(
    charges: Charges,
    keys: ArrayLike,
    asked: Charges | None = None,
    here: bool = False,
    narrowest_V: float = NARROWEST_V,
) -> pd.DataFrame:
    """The answers for the charges of each key, from all the others; -1 only trains.

    `asked` may be them, cut or altered.
    """
    keys, asked = np.asarray(keys), asked or charges
    masks = [keys == key for key in pd.unique(keys) if key != -1]
    jobs = [(charges.where(~own), asked.where(own), True, narrowest_V) for own in masks]
    found = zip(battnb.parallel(answers, jobs, here), masks, strict=True)
    parts = [each.set_axis(np.flatnonzero(own)[each.index]) for each, own in found]
    return pd.concat(parts).sort_index()


# %% [markdown]
# ## The test on unseen cells
#
# The first table climbs from the dullest rival to our method, one change at a time, in root mean square error (RMSE). Each
# gain comes with its *standard error*, the amount by which it might vary with other cells. We call a gain of less than two
# standard errors a tie.

# %% tags=["hide-input"]
# Score our method and its rivals on unseen cells.
LADDER = [
    "line",
    *(f"{method}_by_condition" for method in RIVALS),
    "kernel",
    "improved",
]
cell, ours, steps = tongji.about["cell"], {}, {}
for key, window in WINDOWS.items():
    ours[key] = held_out(tongji, fold, tongji.within(*window), quick)
    x, entries = tongji.slices_Ah(*window), {"improved": ours[key]}
    for method, guess in RIVALS.items():
        entries[method] = rival(guess, tongji, x, fold)
        entries[f"{method}_by_condition"] = rival(guess, tongji, x, fold, condition)
    contest(key, "tongji", entries, cell)
    apart = {method: found[untouched] for method, found in entries.items()}
    contest(key, "tongji_untouched", apart, cell[untouched])
    for name, own in ours[key].groupby(condition):
        record(key, f"tongji_{name}", "improved", own)
    column = [f"{study.value(key, 'tongji', each, 'rmse'):.2f}" for each in LADDER]
    for row, (lower, higher) in enumerate(pairwise(LADDER), 1):
        fall, error = gain(entries[lower], entries[higher], cell, RATED_AH["tongji"])
        column[row] += f" ({fall:+.2f} ± {error:.2f})"
    steps[study.label(key)] = column
study.table(
    pd.DataFrame(steps, [study.label(method) for method in LADDER]),
    "RMSE on unseen cells, in % of 3.5 Ah, with the gain on the row above",
)
SCORES, GAINS = ["rmse", "coverage90", "width90", "flagged"], ["gain", "gain_error"]
CONDITIONS = [f"tongji_{name}" for name in sorted(set(condition))]
seen: dict[str, Any] = {"experiment": list(WINDOWS), "subject": "tongji"}
show("What we gain", ["method", "metric"], **seen, method=LADDER[2:], metric=GAINS)
show("Our 90% intervals", "metric", **seen, method="improved", metric=SCORES[1:])
seen["subject"] = CONDITIONS
show("Our method by condition", ["subject", "metric"], **seen, metric=SCORES)
seen |= {
    "subject": "tongji_untouched",
    "method": LADDER[2:],
    "metric": ["rmse", *GAINS],
}
show(
    "On the cells that played no part in the design", ["method", "metric"], True, **seen
)

# The voltage as it relaxes after a full charge. The few shorter rests are left out.
rest_V = tongji.about[["cell", "cycle"]].merge(cycles).filter(regex=r"rest_\d+_V")
rested = rest_V.notna().all(axis=1).to_numpy()
found = rival(
    plain_kernel, tongji.where(rested), rest_V[rested].to_numpy(), fold[rested]
)
record("relaxation", "tongji", "kernel", found)

# %% tags=["hide-input"]
# Draw each held-out cell's error through its life.
figure, axes = plots.panels(1, 2, 3.2, sharex=True, sharey=True)
for ax, key in zip(axes, ["low_window", "high_window"], strict=True):
    for _, own in ours[key].groupby("cell"):
        true, estimate = own[["capacity_Ah", "predicted"]].to_numpy().T / POINT_AH
        ax.plot(true, estimate - true, lw=0.6, alpha=0.6, **ROLES["improved"])
    ax.set(title=study.label(key), xlabel="True health (% of 3.5 Ah)")
axes[0].invert_xaxis()
axes[0].set(ylabel="Error (points)", ylim=(-6, 6))
study.figure(
    figure,
    "Each line is a cell, through its life. Most errors are offsets that last, so"
    " averaging many charges will not remove them. A few run off the scale.",
    "The error of each held-out cell against its true health, in the low and the high"
    " window.",
)

# %% [markdown] tags=["finding"]
# About half of the first line's error comes only from pooling five conditions: by condition it scores
# {glue:text}`line_low:.2f` in the low window. Weighing each slice brings the next gain, and in the two windows the bumps bring a smaller
# one. There the gains end. Against the plain kernel by condition, ours is a tie on all three stretches. It beats the pooled
# one slightly on two. **If you want only a number, from one fixed window, use the plain kernel.**
#
# What ours adds is one model for any window, a warning, and an interval that holds about nine times in ten. The few cells
# charged at 0.25C and 1C are much the hardest, and their intervals are wider to match. The warning is often false at 1C,
# where lives are short and the training charges few. In the low window it calls {glue:text}`false_alarms:.0f`% of those
# charges strangers, though it learned from their *sisters*, cells of the same type and use, and so widens their intervals needlessly.
#
# At 35 °C there are only two cells to calibrate on, so the width is erratic. The input that {cite:t}`zhu2022` proposed, the
# voltage as it relaxes *after* a full charge, gives the plain kernel an error of {glue:text}`relaxation:.1f`: about that of
# the high window.
#
# We chose the method's form, from about forty variants, on half of the cells, with an eye on NASA's four below. The folded
# table has the other half alone. Those trials are not rerun here. In them a search for $\lambda$ gained nothing, so there
# is none. The straight line in {eq}`health-kernel` helped when there were only three training cells, and favouring short lives as centres
# helped at 1C. The rule of dealing within each condition was set with test results in view: without it, all three cells at
# 35 °C fall into one fold.

# %% [markdown]
# ```{exercise} More charges, 15 minutes
# :label: health-average
# Independent errors shrink by $\sqrt n$ when $n$ of them are averaged. Write `averaged_rmse(errors, n)`: take the mean of every
# run of $n$ successive errors, overlapping runs too, and give the RMSE of those means. What do five charges of one cell buy?
# ```
#
# ```{solution-start} health-average
# :class: dropdown
# ```
# Far less than a factor of $\sqrt 5$, because a cell's error is mostly its own lasting offset.


# %% tags=["solution"]
def averaged_rmse(errors: Array, n: int) -> float:
    return float(np.sqrt(np.mean(np.convolve(errors, np.ones(n) / n, "valid") ** 2)))


# %% tags=["check"]
three_errors = np.array([3.0, -1, 15])  # the means of two are 1 and 7
slips = {
    "take the root at the end": 25,
    "square the means before you average them": 4,
    "the runs overlap": 1,
    "do not assume that the errors are independent": np.sqrt(235 / 6),
}
battnb.expect(averaged_rmse, three_errors, 2, gives=5, slips=slips)
four_errors = np.array([-2.0, -4, -6, -2])
battnb.expect(averaged_rmse, four_errors, 3, gives=4, hint="both means are -4")
errors_Ah = (
    ours["high_window"]["predicted"] - ours["high_window"]["capacity_Ah"]
).to_numpy()
print(
    f"one charge {averaged_rmse(errors_Ah, 1):.3f} Ah, five"
    f" {averaged_rmse(errors_Ah, 5):.3f} Ah"
)

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ### Which window is enough?
#
# We repeat the fit for every window on a grid, and draw the misses on its held-out cells. This is a map of the problem:
# nothing was chosen from it.

# %% tags=["hide-input"]
# Fit every window on a grid, and draw its error.
step_V = 0.2 if quick else 0.05
starts_V, widths_V = np.arange(3.6, 4.01, step_V), np.arange(0.1, 0.51, step_V)
spans = [v for v in product(starts_V.round(2), widths_V.round(2)) if sum(v) < 4.145]
capacity_Ah = tongji.about["capacity_Ah"].to_numpy()
jobs = [(tongji.slices_Ah(span[0], sum(span)), capacity_Ah, cell) for span in spans]
fits = dict(zip(spans, battnb.parallel(learn, jobs, quick), strict=True))
rmse = pd.Series({span: np.mean(fit.misses**2) ** 0.5 for span, fit in fits.items()})
rmse /= POINT_AH

grid = rmse.unstack(0)
figure, ax = plots.panels(height_in=3.8)
shading: dict[str, Any] = {"cmap": "YlOrBr", "vmax": np.log(rmse.max()) + 0.7}
ax.pcolormesh(grid.columns, 1000 * grid.index, np.log(grid), **shading)
for low_V, width_V in spans:
    value, name = rmse[low_V, width_V], f"{low_V:g} to {low_V + width_V:.3g} V"
    study.note("window_map", name, "improved", "rmse", "% SOH", value)
    ax.text(low_V, 1000 * width_V, f"{value:.2f}", ha="center", va="center", size=10)
ax.set(xlabel="Where the window starts (V)", ylabel="Its width (mV)")
ax.grid(False)
study.figure(
    figure,
    "RMSE in % of 3.5 Ah. Where a window lies matters more than how wide it is: 100 mV"
    " from 3.7 V beats 250 mV at the top.",
    "A grid of errors, by the voltage at which a window starts and by its width.",
)


def frame_of(span: tuple[float, float]) -> tuple[str, Any]:
    low_V, high_V = span[0], sum(span)
    figure, (left, right) = plots.panels(1, 2, 3.0)
    ages = {"young": 1, "middle-aged": len(example.about) // 2, "old": -1}
    for (age, row), shade in zip(ages.items(), plots.shades(3), strict=True):
        slope = np.diff(example.taken_Ah[row]) / 0.01
        left.plot(example.grid_V[1:], slope, color=shade, label=age)
    left.axvspan(low_V, high_V, alpha=0.2, label="the window", **ROLES["improved"])
    left.set(xlabel="Voltage (V)", ylabel="Charge taken (Ah per V)", xlim=(3.55, 4.17))
    points = np.array([capacity_Ah, fits[span].misses])[:, ::5] / POINT_AH
    right.plot(*points, ".", ms=2, alpha=0.4, **ROLES["improved"])
    right.set(xlabel="True health (%)", ylabel="Error (points)", ylim=(-6, 6))
    plots.legend(figure)
    return f"From {low_V:.2f} to {high_V:.2f} V, the RMSE is {rmse[span]:.2f}%.", figure


study.slider(
    (frame_of(span) for span in spans if span[1] == 0.1),
    "Where the window lies",
    "A window of 100 mV, on one cell's charges at three ages, and the errors that it"
    " gives on held-out cells.",
    "Charge taken per volt at three ages, with a window marked, beside the errors of"
    " the estimates from that window.",
)

# %% [markdown]
# ### The paper's network, with enough data
#
# The 1DCNN-LSTM had some 400 examples to learn from. Here it gets over ten times as many, each the slices of three
# successive charges. It is slow, so we hold out one third of the cells once.
#
# We also try NASA's four cells, each from the other three. Their charges start too high for any window but the high one.
# Three of them were cycled together, so they are not independent.

# %% tags=["hide-input"]
# Train the paper's network, and score it on the cells that were held out.
from battnb.library import soh_cnn_lstm as paper

tested = np.isin(fold, [1] if quick else [3, 4])


def by_network(x: Array, about: pd.DataFrame, tested: _Mask, epochs: int) -> Array:
    paper.torch.set_num_threads(1)
    z = ((x - x[~tested].mean(axis=0)) / x[~tested].std(axis=0)).clip(-6, 6)
    lives = about.groupby("cell", sort=False).indices.values()
    inputs = np.concatenate([paper.windows(z[rows]) for rows in lives])
    known_Ah = about["capacity_Ah"].to_numpy()[~tested]
    split = paper.Split(inputs[~tested], known_Ah, inputs[tested])
    # It is slower on sequences this short.
    paper.torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    return paper.fit_network(split, paper.Settings(epochs=epochs, batch=128))


slices = [tongji.slices_Ah(*window) for window in WINDOWS.values()]
networks = battnb.parallel(
    by_network, [(x, tongji.about, tested, 2 if quick else 60) for x in slices], quick
)
third, others = tongji.where(tested), tongji.where(~tested)
for key, x, network_Ah in zip(WINDOWS, slices, networks, strict=True):
    kernel_Ah = plain_kernel(x[~tested], capacity_Ah[~tested], x[tested])
    entries = {
        "kernel": third.about.assign(predicted=kernel_Ah),
        "cnn_lstm": third.about.assign(predicted=network_Ah),
        "improved": answers(others, third.within(*WINDOWS[key])),
    }
    contest(key, "tongji_third", entries, cell[tested])
    study.note(
        key, "tongji_third", "cnn_lstm", "cells", "cells", cell[tested].nunique()
    )
show(
    f"On {cell[tested].nunique()} of Tongji's {cell.nunique()} cells, in % of 3.5 Ah",
    ["method", "metric"],
    subject="tongji_third",
    method=list(entries),
    metric=["rmse", *GAINS],
)

# %% tags=["hide-input"]
# Score each of NASA's cells from the others.
nasa_logs = study.load("nasa")
nasa = charges_in(nasa_logs).within(*WINDOWS["high_window"])
nasa_x = nasa.slices_Ah(*WINDOWS["high_window"])
usable = np.isfinite(nasa_x.sum(axis=1) + nasa.about["capacity_Ah"])
nasa, nasa_x = nasa.where(usable), nasa_x[usable]
groups = nasa.about["cell"].map(nasa_logs.cells.set_index("cell")["group"])
for key, units in {
    "high_window": nasa.about["cell"],
    "unseen_condition": groups,
}.items():
    keys = units.to_numpy()
    entries = {name: rival(guess, nasa, nasa_x, keys) for name, guess in RIVALS.items()}
    contest(key, "nasa", entries | {"improved": held_out(nasa, keys, here=True)}, keys)
study.compare(
    "NASA's cells, from 3.9 to 4.1 V, in % of 2 Ah",
    columns="metric",
    digits=2,
    experiment="high_window",
    subject="nasa",
    metric=[*SCORES, *GAINS],
)

# %% [markdown] tags=["finding"]
# Given enough cells, the paper's network is a good method. It is close to ours on the whole stretch and in the low window.
# In the high one it scores {glue:text}`network_high:.1f` to our {glue:text}`third_high:.1f`, but it sees three charges to our
# one, and has had only one seed. It also needs a long training for each window, and gives no interval.
#
# With only three NASA cells to learn from, our error is {glue:text}`nasa:.1f`%, and the rough interval is about five times
# that from end to end. The gain on ridge and on the plain kernel is within the noise of four cells. Holding out the three
# that were cycled together as one changes little: {glue:text}`nasa_apart:.1f`%.

# %% [markdown]
# ## Where it fails
#
# So far every test cell had sisters that were charged in the same way. Now we hold out each of the five conditions whole.
#
# A cell can also have *lived* in another way, and then come to an ordinary charger. Its log then gives nothing away but the
# shape. To stand in for that, we repeat the test with every rate and temperature hidden.

# %% tags=["hide-input"]
# Hold out each condition whole, and score the methods on it.
by_cell = [("train", 5), ("test", 1)] * 5
by_condition = [("test" if each == 2 else "train", 6) for each in range(5)]
study.diagram(
    diagrams.split(
        {"by cell": by_cell, "by condition": by_condition},
        "The cells, in order of their five conditions",
    ),
    "A fold takes a few cells from every condition. Holding out a condition is much"
    " harder.",
    "Two bars. In the first, a little of each of five blocks is the test. In the"
    " second, one whole block is.",
)
blind = replace(tongji, about=tongji.about.assign(current_A=1.0, temperature_C=np.nan))
for key, x in zip(WINDOWS, slices, strict=True):
    test, window = f"unseen_{key}", WINDOWS[key]
    unseen = {
        name: rival(guess, tongji, x, condition) for name, guess in RIVALS.items()
    }
    unseen["improved"] = held_out(tongji, condition, tongji.within(*window), quick)
    contest(test, "tongji", unseen, condition)
    by_shape = held_out(blind, condition, blind.within(*window), quick)
    record(test, "tongji", "improved_by_shape", by_shape)
    missed = ~by_shape["capacity_Ah"].between(by_shape["lower"], by_shape["upper"])
    silent = 100 * (missed & by_shape["unlike"].eq("")).mean()
    study.note(test, "tongji", "improved_by_shape", "silent", "%", silent)
    for name, own in unseen["improved"].groupby(condition):
        record(test, f"tongji_{name}", "improved", own)
        record(test, f"tongji_{name}", "improved_by_shape", by_shape.loc[own.index])
new: dict[str, Any] = {"experiment": [f"unseen_{key}" for key in WINDOWS]}
rows = ["metric", "method"]
metrics = [*SCORES, "silent"]
show("With a whole condition held out", rows, **new, subject="tongji", metric=metrics)
show("What we gain there", rows[::-1], True, **new, subject="tongji", metric=GAINS)
rows += ["subject"]
show(
    "Each held-out condition", rows, True, **new, subject=CONDITIONS, metric=SCORES[:2]
)

# %% [markdown] tags=["finding"]
# Our error grows about fivefold. The straight line, which was far behind, now ties with our method on two stretches of
# three, and the plain kernel on all three. Some conditions are far worse than the mean: in the last folded table, a doubled rate costs about ten
# points.
#
# Our method calls all these charges strangers, as it must, since it reads their rate and temperature. Its intervals hold
# nine capacities in ten or more, at the price of spanning most of a cell's life. That is no independent check, for we set
# the allowances with these results in view. And they still fail in two places: 25 °C at 0.5C in the high window, and 1C in
# the low one.
#
# They failed too in a trial that is not rerun here. A model of NASA's four cells was asked about B0047 and B0050, which were
# cycled in the cold. It warned of the temperature, but its intervals held about a fifth of the first cell's capacities, and
# about half of the second's. Without the estimates that `HealthEstimator` refuses, that half becomes three quarters.
#
# From the shape alone, most strangers are caught on two of the stretches. In the low window it is only
# {glue:text}`blind_flagged:.0f`%. The intervals there hold {glue:text}`blind_coverage:.0f`%, and
# {glue:text}`blind_silent:.0f`% of the charges miss with no warning. For the worst condition they hold little over half.
# These results too led us to tighten the test of shape, though we picked its limit on the half of the cells that we used for design. **Do not trust the
# interval for a cell that has lived unlike the model's.**

# %% [markdown]
# A real charge differs from these in two more ways, which we simulate on the measured curves. Its instruments may read
# high. And its current comes on at the start of the window, so that the wary regression must answer.


# %% tags=["hide-input"]
# Score the method with faulty instruments, and with a real start.
def misread(charges: Charges, offset_V: float, gain: float) -> Charges:
    taken_Ah = [
        np.interp(charges.grid_V - offset_V, charges.grid_V, each)
        for each in charges.taken_Ah
    ]
    return replace(charges, taken_Ah=gain * np.array(taken_Ah))


FAULTS = {"offset_5mV": (0.005, 1.0), "offset_20mV": (0.02, 1.0), "gain_1": (0.0, 1.01)}
spoiled = {key: misread(tongji, *fault) for key, fault in FAULTS.items()}

# A real start at 3.7 V: 20 mV of the voltage under load takes five minutes to build up.
inside, late_Ah, settled_V = tongji.inside(*WINDOWS["low_window"]), [], []
for taken_Ah, current_A in zip(tongji.taken_Ah, tongji.about["current_A"], strict=True):
    late_Ah.append(_with_transient(tongji.grid_V, taken_Ah, 3.7, 0.02, current_A / 12))
    time_s = late_Ah[-1][inside] * 3600 / current_A
    settled_V.append(_settled_V(time_s, tongji.grid_V[inside]))
started = tongji.about.assign(start_V=3.7, settled_V=settled_V)
spoiled["late_start"] = Charges(tongji.grid_V, np.array(late_Ah), started)

kind = "simulated" if study.sources["tongji"] == "measured" else None
for key, charges in spoiled.items():
    found = held_out(tongji, fold, charges.within(*WINDOWS["low_window"]), quick)
    record(key, "tongji", "improved", found, kind)
study.compare(
    "The low window, spoiled in four ways (simulated)",
    rows="experiment",
    columns="metric",
    digits=2,
    experiment=["low_window", "late_start", *FAULTS],
    subject="tongji",
    method="improved",
    metric=["rmse", "coverage90", "flagged"],
)

# %% [markdown] tags=["finding"]
# A start is costly: the error grows from {glue:text}`low_window:.1f` to {glue:text}`late_start:.1f` points, though the
# intervals, now wide, hold {glue:text}`late_coverage:.0f`%. We have no measured partial charges of these cells to learn a
# start from, so take the sharp figures above as the best case.
#
# And the method is as good as its instruments, and mostly cannot tell when they are off. An ammeter that reads 1% high
# makes a cell look 1% healthier, and the intervals then hold {glue:text}`gain_coverage:.0f`% of the capacities. With 20 mV
# too much, which a poor contact can add, they hold {glue:text}`offset_coverage:.0f`%. Train and measure with the same kind
# of instruments.
#
# A cell that is more worn than any in training can read too high with no warning, above all in the high window, so age the
# training cells to the end. We have not tested iron phosphate cells, whose voltage is nearly flat, nor packs, nor a current
# that keeps changing.

# %% [markdown]
# ## With nothing to train on
#
# A car has no aged sisters, but it may know its *state of charge* (SOC), the share of its capacity that it holds. If a
# charge $Q_i$ moved the SOC by $\Delta_i$, the capacity is $Q_i/\Delta_i$. An error $\sigma_i$ in $\Delta_i$ matters less
# the further the SOC moved, so we pool many such *pieces* with weights:
#
# $$ \hat C = \frac{\sum_i w_i\,Q_i/\Delta_i}{\sum_i w_i}, \qquad w_i = (\Delta_i/\sigma_i)^2 $$ (health-pooled)
#
# {cite:t}`plett2011` treats the general case, in which $Q_i$ is noisy too.


# %% tags=["method"]
_SHARED = 0.015  # the error of the ammeter and of the SOC's scale, which never averages


def pooled(charge_Ah: Array, moved: Array, doubt: Array) -> Estimate:
    """`moved` is each piece's change of SOC, from 0 to 1, and `doubt` its error."""
    capacity_Ah, weights = charge_Ah / moved, (moved / doubt) ** 2
    mean_Ah = np.average(capacity_Ah, weights=weights)
    # If the pieces scatter more than their doubts explain, believe the scatter.
    scatter = weights @ (capacity_Ah / mean_Ah - 1) ** 2 / max(len(weights) - 1, 1)
    half = 1.645 * np.sqrt(max(scatter, 1) / weights.sum() + _SHARED**2)
    return Estimate(mean_Ah, mean_Ah * (1 - half), mean_Ah * (1 + half))


# %% [markdown]
# The states can be the log's own. But **a battery management system's SOC already assumes a capacity**: where it only
# counts charge, we just get its assumption back. A rested voltage is independent evidence, given the curve of
# [a fitted circuit](circuit_fit.ipynb). We allow it 5 mV of error, and more if it still drifts. Where the curve
# is flat, that spans many points of SOC.
#
# To check that, we take pulse tests of a Panasonic cell and of one from a Nissan Leaf. We cut them at their rests, and draw
# five pieces at random, 200 times. Half of the pieces span over
# 40 points, so we repeat it with those of 35 or less. The truth is all that the test took out, from full to its cut-off.
# The rivals get the same pieces, and no setting was tuned on these tests.


# %% tags=["method", "hide-input"]
# Read the SOC from each rest of a log, and cut the log into pieces between rests.
_REST_S, _IDLE_C, _REST_ERROR_V = 600, 0.02, 0.005
_LEAST_MOVE = 0.1  # of SOC; a smaller piece is mostly rounding
_MOST_DOUBT = 0.2  # of a piece's move, beyond which it tells nothing


def rested_states(samples: pd.DataFrame, model: "Model") -> pd.DataFrame:
    """The last row of each rest of ten minutes, with its `soc` and the `doubt` of it.

    A gap is a rest if the cell is idle after it. Where charge may have gone unlogged,
    a new `run` starts.
    """
    time_s, gap, size_A = samples["time_s"], samples["gap"], samples["current_A"].abs()
    idle_A = min(_IDLE_C * model.capacity_Ah, size_A.max() / 10)
    step_s, moved_Ah = time_s.diff().fillna(0), samples["charge_Ah"].diff().fillna(0)
    counted = gap & (moved_Ah.abs() > idle_A * _REST_S / 3600)
    idle = (size_A < idle_A) & ~counted
    rested_s = (step_s * idle).groupby((~idle).cumsum()).cumsum()
    ends = idle & (~idle.shift(-1, fill_value=False) | gap.shift(-1, fill_value=True))
    states = samples.assign(
        run=(gap & ~idle & ~counted & (step_s > _REST_S / 10)).cumsum(),
        # What is counted at rest may be only the ammeter's offset.
        idle_soc=(moved_Ah * (idle & idle.shift())).cumsum() / model.capacity_Ah,
    )[ends & ((rested_s >= _REST_S) | idle.cummin())]  # a log may open after a rest

    # A voltage that still drifts has about as far again to go.
    voltage_V, rested_s = states["voltage_V"], rested_s[states.index]
    halfway = np.searchsorted(time_s, states["time_s"] - rested_s / 2)
    drift_V = (voltage_V - samples["voltage_V"].to_numpy()[halfway]).abs()
    error_V = _REST_ERROR_V * np.ceil(model.ocv_V[-1] / 5)  # more for a pack
    error_V += model.hysteresis_V.mean() / 2 + drift_V * (_REST_S / rested_s).clip(
        1, 10
    )
    grid = np.linspace(-0.02, 1.02, 1041)  # a little beyond the curve's ends
    curve_V = np.maximum.accumulate(model.open_V(grid))
    low, soc, high = (
        np.interp(voltage_V + way * error_V, curve_V, grid) for way in (-1, 0, 1)
    )
    states = states.assign(soc=soc, doubt=(high - low) / 2)
    states = states[voltage_V.between(curve_V[0], curve_V[-1])]
    still = states["charge_Ah"].diff().abs() < idle_A * _REST_S / 3600
    leapt = states["soc"].diff().abs() > 2 * (states["doubt"] + states["doubt"].shift())
    return states.assign(run=states["run"] + (still & leapt).cumsum())


def between(first: pd.DataFrame, last: pd.DataFrame) -> pd.DataFrame:
    """The pieces from each of these states to its partner that are worth using."""
    one, other = first.reset_index(drop=True), last.reset_index(drop=True)
    pieces = pd.DataFrame(
        {
            "start_s": one["time_s"],
            "from_soc": one["soc"],
            "charge_Ah": other["charge_Ah"] - one["charge_Ah"],
            "moved": other["soc"] - one["soc"],
            "doubt": (
                np.hypot(one["doubt"], other["doubt"])
                + (other["idle_soc"] - one["idle_soc"]).abs()
            ),
        }
    )
    return _telling(pieces[one["run"] == other["run"]])


def _telling(pieces: pd.DataFrame) -> pd.DataFrame:
    pieces = pieces.assign(charge=np.arange(1, len(pieces) + 1))
    size = pieces["moved"].abs()
    telling = (size >= _LEAST_MOVE - 1e-9) & (pieces["doubt"] < _MOST_DOUBT * size)
    return pieces[telling & (pieces["charge_Ah"] * pieces["moved"] > 0)]


def _pooled(pieces: pd.DataFrame) -> Estimate:
    return pooled(*pieces[["charge_Ah", "moved", "doubt"]].to_numpy().T)


# %% tags=["hide-input"]
# Score four ways to get a capacity from the pieces of a pulse test.
from battnb.library import circuit_fit

bench, cold = study.load("bench"), study.load("cold")
tests = {
    name.removeprefix("SIM-"): each.cell(name)
    for each in (bench, cold)
    for name in each.names
    if name.endswith("pulses")
}
ROOM = {"panasonic": "panasonic/pulses", "leaf": "leaf/25C/pulses"}
curves = {
    make: circuit_fit.fit(list(circuit_fit.logs_of(tests[name]).values()), (2, 40))
    for make, name in ROOM.items()
}
CUT = ["panasonic/pulses", "panasonic/0C/pulses"]
CUT += [f"leaf/{each}C/pulses" for each in (25, 10, 40)]
rng = np.random.default_rng(seed)
for name, (test, most) in product(CUT, {"pieces": 1.1, "small_pieces": 0.35}.items()):
    log = tests[name].samples
    states = rested_states(log, curves[name.partition("/")[0]])
    earlier, later = np.triu_indices(len(states), 1)
    every = between(states.iloc[earlier], states.iloc[later])
    every = every[every["moved"].abs() <= most]
    draws = [every.sample(5, random_state=rng) for _ in range(20 if quick else 200)]
    ratios_Ah = np.array([each["charge_Ah"] / each["moved"] for each in draws])
    totals = np.array([each[["charge_Ah", "moved"]].abs().sum() for each in draws])
    weighted = np.array([_pooled(each) for each in draws])
    guesses_Ah = {
        "one_piece": {"predicted": ratios_Ah[:, 0]},
        "median_piece": {"predicted": np.median(ratios_Ah, axis=1)},
        "sums": {"predicted": np.divide(*totals.T)},
        "pooled": dict(zip(_BANDS, weighted.T, strict=True)),
    }
    true_Ah = (log["charge_Ah"].cummax() - log["charge_Ah"]).max()
    for method, bands in guesses_Ah.items():
        points: Any = {key: 100 * np.divide(Ah, true_Ah) for key, Ah in bands.items()}
        points |= {"x": range(len(draws)), "actual": 100.0, "metrics": ["rmse"]}
        subject = name.removesuffix("/pulses").replace("/", "_")
        study.record(test, subject, method, quantity="soh", unit="%", **points)
study.compare(
    "RMSE of the capacity from a pulse test's pieces, in % of the truth. Each curve was"
    " fitted to its cell's test at 25 °C, so those rows are no independent check",
    rows=["experiment", "subject"],
    columns="method",
    digits=2,
    experiment=["pieces", "small_pieces"],
    metric="rmse",
)
show(
    "How often the weighted mean's 90% interval holds (%)",
    "subject",
    experiment=["pieces", "small_pieces"],
    metric="coverage90",
)

# %% [markdown] tags=["finding"]
# On the Leaf's other two tests, five pieces give the capacity to {glue:text}`pooled_10C:.1f`% and
# {glue:text}`pooled_40C:.1f`%. Pooling earns most of that, and the weights the rest. With small pieces
# the error about doubles, and at 40 °C the weights gain nothing. The draws overlap, and there are only two cells, so this
# is a check and no proof.
#
# At 0 °C every method is {glue:text}`pooled_0C:.0f`% too high, and the interval never holds. The cold cell hits its cut-off
# with charge still inside. **This method finds what a cell holds, not what it can deliver under load.** Short rests make it read
# low. And with a log's own SOC we could test it only in simulation, for we have no car whose capacity was measured.

# %% [markdown]
# ## On your data
#
# Give it the logs of some aged cells, with their discharges. It tests itself on them by cell, and saves the model. That
# model then answers for every charge in any log, even one that holds a single partial charge.
#
# ```bash
# battnb run health_estimate --data aged_cells/ --out runs/health
# battnb run health_estimate --data today.csv --model runs/health
# battnb run health_estimate --data car.xlsx                       # by the log's own SOC
# battnb run health_estimate --data trips.csv --model runs/circuit # by its rests
# ```
#
# Those commands call one class, which you can import:
#
# ```python
# from battnb.library import HealthEstimator
#
# model = HealthEstimator().fit("aged_cells/")
# print(model.predict("today.csv"))
# ```
#
# The folded cells are what it adds to the method. It deals your charges into folds, saves the training charges as plain
# numbers, and refuses a cell of another type. [The manual](../manual/answers.md#health-from-a-charge) has the rest.


# %% tags=["method", "hide-input"]
# Choose the user's charges to learn from, their folds, and a window to test.
def labelled(charges: Charges, most: int = 4000) -> Charges:
    """The charges that can teach: wide enough, and with a capacity.

    Long lives are thinned evenly.
    """
    about = charges.about
    charges = _from_settled(charges, np.ones(len(about), bool))
    wide = about["high_V"] - about["low_V"] > NARROWEST_V - 1e-3
    sliced = np.isfinite(charges.taken_Ah).sum(axis=1) > 3
    charges = charges.where(about["capacity_Ah"].notna() & wide & sliced)
    by_cell = charges.about.groupby("cell")["cycle"]
    each = max(most // max(by_cell.ngroups, 1), 10)
    stride = np.ceil(by_cell.transform("size") / each)
    return charges.where(by_cell.cumcount() % stride == 0)


def folds_of(about: pd.DataFrame, fewest_cells: int = 2) -> Index:
    """Six folds by cell.

    With too few cells, the last third of each life is 1, to be tested, and the rest -1.
    """
    if about["cell"].nunique() >= fewest_cells:
        return pd.factorize(about["cell"])[0] % 6
    by_cell = about.groupby("cell")["cycle"]
    return np.where(
        by_cell.cumcount(ascending=False) < by_cell.transform("size") // 3, 1, -1
    )


def middle_window(charges: Charges) -> tuple[float, float]:
    """The voltages between which a usual charge takes in 35% to 85% of its steady
    stretch, but 100 mV apart or more.
    """
    if charges.about.empty:
        return 0.0, NARROWEST_V
    share = charges.taken_Ah / np.nanmax(charges.taken_Ah, axis=1, keepdims=True)
    low_V, high_V = (
        np.quantile(charges.grid_V[(share >= each).argmax(axis=1)], 0.5, method="lower")
        for each in (0.35, 0.85)
    )
    return round(min(low_V, high_V - NARROWEST_V), 2), high_V


# %% tags=["method", "hide-input"]
# Fit a line to whole charges for comparison, and turn a model into plain values.
def by_whole_charge(tables: battnb.Tables, fewest_cells: int = 2) -> pd.DataFrame:
    """For comparison, the easy case: a straight line on all that a charge from empty
    put in, held out in the same way.
    """
    known = tables.cycles.query("charge_complete").dropna(subset="capacity_Ah")
    known, found = known.reset_index(drop=True), []
    steps = map(tables.step, known["cell"], known["charge_step"])
    x = np.array([[np.ptp(step["charge_Ah"])] for step in steps])
    capacity_Ah, keys = known["capacity_Ah"].to_numpy(), folds_of(known, fewest_cells)
    for held in (keys == key for key in set(keys) - {-1}):
        own_x, own_Ah, inner = x[~held], capacity_Ah[~held], folds_of(known[~held])
        masks = [inner == key for key in set(inner) - {-1}]
        misses = [
            line_on_total(own_x[~mask], own_Ah[~mask], own_x[mask]) - own_Ah[mask]
            for mask in masks
        ]
        half_Ah = margin(np.concatenate(misses), known["cell"][~held].nunique())
        line_Ah = line_on_total(own_x, own_Ah, x[held])
        ends = {"lower": line_Ah - half_Ah, "upper": line_Ah + half_Ah}
        own = known[held].assign(charged_Ah=x[held, 0])
        found.append(own.assign(predicted=line_Ah, **ends))
    return pd.concat(found).sort_index()


def as_values(known: Charges) -> dict[str, Any]:
    """The cells' names are left out, since a model may be sent to others."""
    seen = np.isfinite(known.taken_Ah)
    about = known.about[["current_A", "temperature_C", "capacity_Ah"]].assign(
        cell=pd.factorize(known.about["cell"])[0]
    )
    return {
        "grid_V": known.grid_V,
        "first": seen.argmax(axis=1),
        "taken_Ah": [
            [float(f"{each:.7g}") for each in row[rows]]
            for row, rows in zip(known.taken_Ah, seen, strict=True)
        ],
    } | about.astype(object).where(about.notna(), None).to_dict("list")


def restored(values: Mapping[str, Any]) -> Charges:
    taken_Ah = np.full((len(values["first"]), len(values["grid_V"])), np.nan)
    for row, first, curve in zip(
        taken_Ah, values["first"], values["taken_Ah"], strict=True
    ):
        row[int(first) : int(first) + len(curve)] = curve
    about = {
        name: np.array(values[name], float)
        for name in ("cell", "current_A", "temperature_C", "capacity_Ah")
    }
    return Charges(np.array(values["grid_V"], float), taken_Ah, pd.DataFrame(about))


# %% tags=["method", "hide-input"]
# Check the values of a model that is loaded from a file.
_KIND, _FEWEST_CHARGES = "health_estimate", 15
_COLLAPSED = 0.75  # of the estimate; no change of rate costs a sound cell so much
_MOST_POINTS = 10_000_000  # charges times voltages; ten times any model that is fitted


def _checked(values: Values) -> Charges:
    grid_V = values.numbers("grid_V", None)
    first = values.numbers("first", None, above=-1)
    count, steps_V = len(first), np.diff(grid_V)
    values.require(len(grid_V) > 3 and steps_V.min() > 0, "its voltages do not rise")
    values.require(count >= _FEWEST_CHARGES, "it holds too few charges")
    values.require(count * len(grid_V) < _MOST_POINTS, "it is larger than any model")
    values.numbers("cell", count, above=-1)
    values.numbers("current_A", count, above=0)
    capacity_Ah = values.numbers("capacity_Ah", count, above=0)
    warmth, curves = values.saved.get("temperature_C"), values.saved.get("taken_Ah")
    for name, each in {"temperature_C": warmth, "taken_Ah": curves}.items():
        values.require(
            isinstance(each, list) and len(each) == count, f"{name} has the wrong shape"
        )
    given_C = [each for each in warmth or [] if each is not None]
    values.checked(given_C, "temperature_C", None, above=-273)
    for start, curve, held_Ah in zip(first, curves or [], capacity_Ah, strict=True):
        taken_Ah = values.checked(curve, "taken_Ah", None)
        fits = 3 < len(curve) <= len(grid_V) - start
        values.require(fits, "a charge does not fit its voltages")
        possible = 0 < taken_Ah[-1] - taken_Ah[0] < 100 * held_Ah
        values.require(possible, "a charge takes in an impossible amount")
    return restored(values.saved)


# %% tags=["method", "hide-input"]
# Leave cells of another type out of the training.
_OTHER_SIZE = 2  # times the usual cell's capacity, which no spread of ages explains
_OTHER_SHAPE = 0.3  # of the charge; another rate or age moves the curve by less


def _of_one_type(draft: Draft, known: Charges) -> Charges:
    """Without any cell of another size, or whose last charge is of another shape."""
    by_cell = known.about.groupby("cell", sort=False)
    sizes_Ah = by_cell["capacity_Ah"].median()
    usual_Ah = sizes_Ah.quantile(0.5, interpolation="lower")
    odd = ~sizes_Ah.between(usual_Ah / _OTHER_SIZE, usual_Ah * _OTHER_SIZE)
    for row in by_cell.tail(1).itertuples() if by_cell.ngroups > 2 else []:
        taken_Ah = known.taken_Ah[row.Index]
        others = known.where(known.about["cell"] != row.cell)
        seen = np.flatnonzero(np.isfinite(taken_Ah))
        first, last = _shared(np.isfinite(others.taken_Ah), seen[0], seen[-1])
        window_V = known.grid_V[[first, last]]
        if (
            first == last
            or _gap_in_shape(others, taken_Ah, row.capacity_Ah, window_V) > _OTHER_SHAPE
        ):
            odd[row.cell] = True
    if not odd.any() or odd.all():
        return known
    draft.warn(
        f"No model learns from {some_of(odd.index[odd])}: a model is of one type of"
        f" cell, and the usual one here holds {usual_Ah:.3g} Ah or charges differently."
    )
    return known.where(~known.about["cell"].isin(odd.index[odd]))


def _gap_in_shape(
    known: Charges, taken_Ah: Array, held_Ah: float, window_V: Any
) -> float:
    """How far a charge lies from the nearest known one, whatever their sizes.

    Each is drawn twice: in shares of its window's charge, and of its cell's capacity.
    """
    curves_Ah = np.vstack([taken_Ah, known.taken_Ah])[:, known.inside(*window_V)]
    curves_Ah = curves_Ah - curves_Ah[:, :1]
    wholes_Ah = curves_Ah[:, -1], np.append(held_Ah, known.about["capacity_Ah"])
    shares = np.hstack([curves_Ah / each[:, None].clip(1e-12) for each in wholes_Ah])
    return float(np.fmin.reduce(np.abs(shares[1:] - shares[0]).max(axis=1)))


# %% tags=["method", "hide-input"]
# Notice a charge that comes from another type of cell.
def _of_another_type(known: Charges, asked: Charges, found: pd.DataFrame) -> pd.Series:
    """Which estimates are impossible, or rest on nothing that the model knows."""
    held_Ah, estimate_Ah = known.about["capacity_Ah"], found["predicted"].astype(float)
    in_proportion = _in_proportion(known.about, found["current_A"], estimate_Ah)
    familiar = estimate_Ah.between(held_Ah.min() / _OTHER_SIZE, 1.5 * held_Ah.max())
    curves_Ah = pd.DataFrame(asked.taken_Ah[found.index], found.index)
    # No cell takes in much more than it holds, nor holds twice or half what it gives.
    overfilled = curves_Ah.max(axis=1) - curves_Ah.min(axis=1) > 1.5 * estimate_Ah
    ratio = estimate_Ah.clip(lower=1e-12) / found["capacity_Ah"]
    belied = np.abs(np.log(ratio)) > np.log(_OTHER_SIZE)
    alien = found["unlike"] == "range of voltage"
    for row in found[~alien & (found["unlike"] != "")].itertuples():
        taken_Ah, window_V = asked.taken_Ah[row.Index], (row.low_V, row.high_V)
        gap = _gap_in_shape(known, taken_Ah, row.predicted, window_V)
        alien[row.Index] = gap > _OTHER_SHAPE
    return alien | ~(familiar | in_proportion) | overfilled | belied


# %% tags=["method", "hide-input"]
# Estimate the user's charges, and warn of those that are in doubt.
def _estimates(draft: Draft, known: Charges, asked: Charges) -> pd.DataFrame:
    """The answers that can be given, and a warning for each kind that cannot."""
    found = answers(known, asked, here=False)
    if narrow := len(asked.about) - len(found):
        draft.warn(
            f"No answer for {narrow} of the charges, with under 100 mV at a steady"
            " current."
        )
    alien = _of_another_type(known, asked, found)
    for name, own in alien.groupby(found["cell"], sort=False):
        if own.mean() > 0.5:
            alien[own.index] = True
        elif own.any():
            draft.warn(
                f"No answer for {own.sum()} of the charges of {name}, which are nothing"
                " like the model's."
            )
    found = found[~alien]
    for name, own in found.groupby("cell", sort=False):
        draft.add(
            str(name), "capacity", "Ah", own["charge"], own[_BANDS].to_numpy(float).T
        )
    for apart, count in found["unlike"][found["unlike"] != ""].value_counts().items():
        question = " Is this the same type of cell?" if apart == "size" else ""
        draft.warn(
            f"{count} of {len(found)} charges {'is' if count == 1 else 'are'} unlike"
            f" the model's in {apart}, so the interval is widened.{question}"
        )
    if known.about["cell"].nunique() < 9 or found["rough"][found["unlike"] == ""].any():
        draft.warn(
            "The intervals are rough: fewer than nine of the model's cells were charged"
            " in this way, so their errors are pooled and widened."
        )
    if len(found) and (
        known.about["temperature_C"].isna().all() or found["temperature_C"].isna().any()
    ):
        draft.warn(
            "A temperature is missing, here or in the model. A charge at another"
            " temperature may pass unnoticed, and be wrong."
        )
    per_sample_V = (found["high_V"] - found["low_V"]) / found["samples"]
    if coarse := (per_sample_V > 3 * (known.grid_V[1] - known.grid_V[0])).sum():
        draft.warn(
            f"{coarse} of the charges are logged too sparsely to show their shape, so"
            " their intervals may be too narrow."
        )
    return found


# %% tags=["method", "hide-input"]
# Say why a cell got no answer, what came after its last, and how large errors were.
def _why_none(name: str, known: Charges, about: pd.DataFrame) -> str:
    """Why a cell with these charges got no answer."""
    if about.empty:
        return (
            f"an estimate needs 100 mV of charging at a steady current, and {name} has"
            " no charge"
        )
    if (widest_V := (about["high_V"] - about["low_V"]).max()) <= NARROWEST_V - 1e-3:
        return (
            "an estimate needs 100 mV of charging at a steady current, and the widest"
            f" of {name} spans {1000 * widest_V:.0f} mV"
        )
    least_Ah, most_Ah = known.about["capacity_Ah"].quantile([0, 1])
    seen_V = known.grid_V[np.isfinite(known.taken_Ah).any(axis=0)]
    return (
        f"{name} seems to be another type of cell than the model's, which hold"
        f" {least_Ah:.3g} to {most_Ah:.3g} Ah and charge from {seen_V[0]:.2f} to"
        f" {seen_V[-1]:.2f} V; fit a model to cells of its own type"
    )


def _warn_of_what_came_later(draft: Draft, last: pd.Series, charges: int) -> None:
    """After the last charge that got an answer, the cell may have died."""
    name = last["cell"]
    later = draft.tables.cycles.query("cell == @name and cycle >= @last.cycle")
    gave_Ah = later["capacity_Ah"].dropna()
    if len(gave_Ah) and gave_Ah.iloc[-1] < _COLLAPSED * last["lower"]:
        draft.warn(
            f"The last discharge of {name} gave only {gave_Ah.iloc[-1]:.3g} Ah, far"
            " less than its charge suggests."
        )
        draft.may_have_failed.append(name)
    if unanswered := charges - last["charge"]:
        draft.warn(
            f"The last {unanswered} of the charges of {name} got no answer, so the cell"
            " may have changed since."
        )


def _numbered(draft: Draft, grid_V: Array | None = None) -> Charges:
    draft.need_logs("a health estimate")
    charges = charges_in(draft.tables.ageing(), grid_V)
    charges.about.insert(1, "charge", charges.about.groupby("cell").cumcount() + 1)
    return charges


def _errors_in_words(found: pd.DataFrame, rating_Ah: float) -> str:
    actual, *bands = found[["capacity_Ah", *_BANDS]].to_numpy(float).T
    error = battnb.score("rmse", actual, bands[0])
    held = battnb.score("coverage90", actual, *bands)
    return (
        f"{error:.2g} Ah, or {markup.number(100 * error / rating_Ah, 2)}% of the"
        f" rating, and its intervals held {held:.0f}% of the capacities"
    )


# %% tags=["method", "hide-input"]
# Check the rating and the window, and describe the weakest cell.
def _check_rating(rated_Ah: float | None, found_Ah: float, of: str) -> None:
    if rated_Ah:  # even a second-hand cell holds a third of its rating
        in_scale("rated_Ah", rated_Ah, found_Ah, of, below=3, above=3)


def _window_V(known: Charges, given: tuple[Any, Any]) -> tuple[float, float]:
    low_V, high_V = middle_window(known)
    for name, given_V in zip(("window_low_V", "window_high_V"), given, strict=True):
        if given_V:
            usual = "the usual voltage of a charge"
            in_scale(name, given_V, high_V, usual, below=2, above=2)
    low_V, high_V = given[0] or low_V, given[1] or high_V
    if low_V >= high_V:
        raise battnb.InputError(
            f"the window from {low_V:g} to {high_V:g} V is empty; set window_low_V"
            " and window_high_V"
        )
    return low_V, high_V


def _weakest(latest: list[pd.Series], rating_Ah: float, of: str) -> str:
    last = min(latest, key=lambda row: row["predicted"])
    whose, unlike, (held_Ah, lower, upper) = last["cell"], last["unlike"], last[_BANDS]
    if len(latest) > 1:
        whose = f"Of {len(latest)} cells, the weakest is {whose}, which"
    share = "" if unlike == "size" else f", or {held_Ah / rating_Ah:.0%} of {of}"
    doubt = f", which is unlike the model's in {unlike}" if unlike else ""
    form = ".4g" if upper - lower < 0.02 * held_Ah else ".3g"  # or the ends read alike
    return (
        f"{whose} holds about {held_Ah:{form}} Ah ({'rough ' if last['rough'] else ''}"
        f"90% interval {lower:{form}} to {upper:{form}} Ah){share}. That is estimated"
        f" from charge number {last['charge']} in its log{doubt}."
    )


# %% tags=["method", "hide-input"]
# Fit a model to the user's cells, and test it by cell.
def _fit(
    draft: Draft, rated_Ah: float | None, window_V: tuple[Any, Any]
) -> tuple[Charges, float, Answer]:
    """The charges that teach, a new cell's capacity, and the test by cell."""
    charges = _numbered(draft)
    known = _of_one_type(draft, labelled(charges))
    if len(known.about) < _FEWEST_CHARGES:
        raise battnb.InputError(
            f"a model needs {_FEWEST_CHARGES} charges of 100 mV or more at a steady"
            " current, each followed by a full discharge, and there are"
            f" {len(known.about)}; to apply a saved model or a circuit, give --model,"
            " or name the log's own state of charge with --column soc=NAME"
        )
    names, cells = known.about["cell"].unique(), draft.tables.cells.set_index("cell")
    _check_rating(rated_Ah, known.about["capacity_Ah"].max(), "the largest capacity")
    new_Ah = rated_Ah or float(cells["rated_Ah"][names].median())
    low_V, high_V = window_V = _window_V(known, window_V)
    keys, here = folds_of(known.about), len(known.about) < 1000
    tested = held_out(known, keys, here=here)
    in_window = held_out(known, keys, known.within(low_V, high_V), here)
    asked = charges.where(charges.about["capacity_Ah"].isna())
    found = _estimates(draft, known, asked)
    if in_window.empty:
        draft.warn(
            f"No charge spans 100 mV of the window from {low_V:g} to {high_V:g} V,"
            " so that was not tested."
        )
    whose, on = f"{len(names)} cells", "cells that it had not seen"
    if len(names) == 1:
        whose = "1 cell"
        on = "the last third of that cell's life, which says nothing of other cells"
    errors = _errors_in_words(tested, new_Ah)
    sentence = f"A model was fitted to {whose}. Tested on {on}, its error was {errors}."
    details = {"asked": asked.about, "found": found, "tested": tested}
    details |= {"in_window": in_window, "window_V": window_V, "cells": len(names)}
    return known, new_Ah, draft.answer(sentence, **details)


# %% tags=["method", "hide-input"]
# Answer for a user's logs from a fitted model.
def _predict(
    draft: Draft,
    known: Charges,
    rated_Ah: float | None,
    new_Ah: float,
    notes: list[str],
) -> Answer:
    asked = _numbered(draft, known.grid_V)
    found = _estimates(draft, known, asked)

    def latest(name: str) -> pd.Series:
        own, every = (each[each["cell"] == name] for each in (found, asked.about))
        if own.empty:
            raise battnb.InputError(_why_none(name, known, every))
        _check_rating(rated_Ah, own["predicted"].iloc[-1], f"the capacity of {name}")
        _warn_of_what_came_later(draft, own.iloc[-1], len(every))
        return own.iloc[-1]

    last = draft.each(draft.tables.samples["cell"].unique(), latest)
    least_Ah, most_Ah = known.about["capacity_Ah"].quantile([0, 1])
    limits = (
        f"The model knows cells of {least_Ah:.3g} to {most_Ah:.3g} Ah. One that is"
        " more worn may read too high, with no warning. One that was aged in another"
        " way may lie outside its interval."
    )
    for warning in [*notes, limits]:
        draft.warn(warning)
    rating_Ah = rated_Ah or new_Ah
    of = "its rating" if rated_Ah else "a new cell of the model"
    sentence = _weakest(list(last.values()), rating_Ah, of)
    if len(checked := found.dropna(subset="capacity_Ah")):
        errors = _errors_in_words(checked, rating_Ah)
        sentence += f" Where the logs give a capacity, the error was {errors}."
        if checked["capacity_Ah"].isin(known.about["capacity_Ah"]).any():
            sentence += " But the model seems to have learned from these very charges."
    return draft.answer(sentence, asked=asked.about, found=found, rating_Ah=rating_Ah)


# %% tags=["method", "hide-input"]
# Cut a user's log into pieces, by its own SOC or by its rests.
_OWN_SOC_ERROR = 0.005  # at the moment when it changes
_DISAGREE = 0.05  # charges and drives that differ by more have met an offset
_STRAY = 0.25  # of the median piece; charge went unlogged in one that is further off
_TREND_DAYS, _TREND_PIECES = 90, 8  # in less, the season and the noise pass for ageing


def _by_own_soc(samples: pd.DataFrame, way: int) -> pd.DataFrame:
    """A piece for each charge (1) or each discharge (-1), less its gaps.

    An SOC is rounded and late, so we count only between the moments when it changes.
    The first and the last change may be a waking or a correction, and are left out.
    """
    paused = samples["gap"] & (samples["time_s"].diff() > _REST_S)
    piece = (paused | (samples["step"].diff() != 0)).cumsum()
    rows = samples.assign(piece=piece, run=piece + samples["gap"].cumsum())
    rows = rows[way * rows.groupby("piece")["current_A"].transform("sum") > 0]
    rows = rows[(way < 0) | (rows["current_A"] > 0)].dropna(subset="soc_percent")
    ticks = rows[rows.groupby("run")["soc_percent"].diff().abs() > 0]
    inner = ticks["run"].duplicated() & ticks["run"].duplicated(keep="last")
    runs = ticks[inner].assign(soc=ticks["soc_percent"] / 100).groupby(["piece", "run"])
    first, change = runs.first(), runs.last()[["charge_Ah", "soc"]]
    change = (change - first[["charge_Ah", "soc"]]).groupby("piece")
    pieces = first.groupby("piece").first()[["time_s", "soc"]]
    pieces = pieces.set_axis(["start_s", "from_soc"], axis=1).assign(
        charge_Ah=change["charge_Ah"].sum(),
        moved=change["soc"].sum(),
        doubt=_OWN_SOC_ERROR * np.sqrt(2 * change.size()),
    )
    return _telling(pieces.reindex(rows["piece"].unique()))


def _by_rests(samples: pd.DataFrame, model: "Model") -> pd.DataFrame:
    """A piece for each swing between the fullest and the emptiest rests."""
    states = rested_states(samples, model)
    ends = ~states.duplicated("run") | ~states.duplicated("run", keep="last")
    for way in (1, -1):
        sure = way * states["soc"] - 3 * states["doubt"]  # or short rests would win
        ends.iloc[find_peaks(sure, prominence=_LEAST_MOVE)[0]] = True
    return between(states[ends][:-1], states[ends][1:])


def _pieces(samples: pd.DataFrame, name: str, model: "Model | None") -> pd.DataFrame:
    """By the rests if there is a circuit, and else by the charges or the drives."""
    if model and len(pieces := _by_rests(samples, model)):
        return pieces.assign(states="rests")
    for way in (1, -1) if "soc_percent" in samples else ():
        if len(pieces := _by_own_soc(samples, way)):
            return pieces.assign(states="SOC")
    if not model:
        raise battnb.InputError(
            f"the SOC of {name} never moves by ten points in step with the current,"
            " apart from its first and last change; check the column and the sign with"
            " `battnb inspect`"
        )
    low_V, high_V = model.ocv_V[[0, -1]]
    if not samples["voltage_V"].between(low_V, high_V).any():
        raise battnb.InputError(
            f"{name} works near {samples['voltage_V'].median():.3g} V, and the circuit"
            f" from {low_V:.3g} to {high_V:.3g} V; give a circuit of the same battery"
        )
    raise battnb.InputError(
        f"a circuit_fit model needs two rests of ten minutes in {name}, ten points of"
        " SOC apart, in which the current reads 0 and the curve is not flat; for a"
        " single charge it is the wrong kind of model, and health_estimate's is needed"
    )


# %% tags=["method", "hide-input"]
# Fit a trend to the pieces, drop the stray ones, and warn of what they rest on.
def _trend(pieces: pd.DataFrame) -> tuple[Array, Estimate, Estimate] | None:
    """A line through the pieces: its values, its last one, and its slope a year."""
    days = (pieces["start_s"] - pieces["start_s"].iloc[-1]).to_numpy() / 86400
    if len(days) < _TREND_PIECES or np.ptp(days) < _TREND_DAYS:
        return None
    years, trust = days / 365.25, pieces["moved"].abs() / pieces["doubt"]
    line, spread = np.polyfit(years, pieces["predicted"], 1, w=trust, cov=True)
    errors = np.hypot(np.sqrt(np.diag(spread)), _SHARED * line)
    halves = stats.t.ppf(0.95, len(days) - 2) * errors
    slope, last = map(Estimate, line, line - halves, line + halves)
    return np.polyval(line, years), last, slope


def _judged(draft: Draft, name: str, pieces: pd.DataFrame) -> pd.DataFrame:
    """The pieces that agree with their neighbours, each with its own estimate."""
    pieces = pieces.assign(cell=name, predicted=pieces["charge_Ah"] / pieces["moved"])
    nearby_Ah = pieces["predicted"].rolling(9, center=True, min_periods=3).median()
    strays = (pieces["predicted"] / nearby_Ah - 1).abs() > _STRAY
    if strays.mean() > 1 / 3:
        raise battnb.InputError(
            f"the pieces of {name} disagree, and give from"
            f" {pieces['predicted'].min():.3g} to {pieces['predicted'].max():.3g} Ah;"
            " look at its current and its states"
        )
    if strays.any():
        draft.warn(
            f"Left out {strays.sum()} of the {len(pieces)} pieces of {name}, which lie"
            " far from the others. Charge went unlogged in them, or the SOC leapt."
        )
    pieces = pieces[~strays]
    capacity_Ah, share = pieces["predicted"], pieces["doubt"] / pieces["moved"].abs()
    expected_Ah = trend[0] if (trend := _trend(pieces)) else _pooled(pieces).predicted
    scatter = np.mean(((capacity_Ah / expected_Ah - 1) / share) ** 2)
    half = 1.645 * np.sqrt(max(scatter, 1) * share**2 + _SHARED**2)
    return pieces.assign(lower=capacity_Ah * (1 - half), upper=capacity_Ah * (1 + half))


def _warn_of_the_states(
    draft: Draft, samples: pd.DataFrame, pieces: pd.DataFrame, model: "Model | None"
) -> None:
    name, held_Ah = pieces["cell"].iloc[0], _pooled(pieces).predicted
    if model and pieces["states"].iloc[0] == "rests":
        draft.warn(
            "This is the capacity at a slow rate, between the ends of the circuit's"
            " curve, which is assumed not to change. Short rests make it read low."
        )
        if not 0.5 < held_Ah / model.capacity_Ah < 1.25:
            draft.warn(
                f"The circuit's cell holds {model.capacity_Ah:.3g} Ah, and {name} quite"
                " another amount. The answer holds only if they share a chemistry."
            )
        return
    draft.warn(
        "This rests on the log's own SOC, which already assumes a capacity. If that SOC"
        " only counts charge, the answer is that assumption, and no measurement."
    )
    if len(drives := _by_own_soc(samples, -1)):
        driven_Ah = _pooled(drives).predicted
        if abs(driven_Ah / held_Ah - 1) > _DISAGREE:
            draft.warn(
                f"The discharges of {name} give {driven_Ah:.4g} Ah instead. If its"
                " ammeter has an offset, the truth lies between the two answers."
            )


# %% tags=["method", "hide-input"]
# Answer for a user's logs by counting charge, with no model.
def _counted(draft: Draft, model: "Model | None", rated_Ah: float | None) -> Answer:
    draft.need_logs("a health estimate")
    found = []

    def in_words(name: str) -> tuple[float, str]:
        samples = draft.tables.cell(name).samples
        pieces = _judged(draft, name, _pieces(samples, name, model))
        whole, trend, last = _pooled(pieces), _trend(pieces), pieces["charge"].iloc[-1]
        _check_rating(rated_Ah, whole.predicted, f"the capacity of {name}")
        _warn_of_the_states(draft, samples, pieces, model)
        found.append(pieces)
        draft.add(name, "capacity", "Ah", pieces["charge"], pieces[_BANDS].to_numpy().T)
        draft.add(name, "pooled_capacity", "Ah", last, whole)
        held_Ah, lower, upper = trend[1] if trend else whole
        share = f", or {held_Ah / rated_Ah:.0%} of its rating" if rated_Ah else ""
        noun = "charge" if (pieces["moved"] > 0).all() else "piece"
        count = f"{len(pieces)} {noun}s" if len(pieces) > 1 else f"1 {noun}"
        words = (
            f"{name} {'now ' if trend else ''}holds about {held_Ah:#.4g} Ah{share} (90%"
            f" interval {lower:#.4g} to {upper:#.4g} Ah), estimated from {count}."
        )
        if not trend:
            return (
                held_Ah,
                (
                    f"{words} A trend needs {_TREND_PIECES} pieces over {_TREND_DAYS}"
                    f" days, and the log lasts {np.ptp(samples['time_s']) / 86400:.2g}"
                    " days."
                ),
            )
        draft.add(name, "capacity_trend", "Ah/year", last, trend[2])
        return held_Ah, (
            "{} It changes by {:+.2g} Ah a year ({:+.2g} to {:+.2g}), and its mean over"
            " the log is {:#.4g} Ah."
        ).format(words, *trend[2], whole.predicted)

    each = draft.each(draft.tables.samples["cell"].unique(), in_words)
    sentence = min(each.values())[1]
    if len(each) > 1:
        sentence = f"Of {len(each)} logs, the weakest is this one: {sentence}"
    return draft.answer(sentence, pieces=pd.concat(found, ignore_index=True))


# %% tags=["method", "hide-input"]
# Offer the method as one class.
class HealthEstimator:
    """How much does a cell hold, judged from part of one charge?

    With no aged cells to learn from, it counts the charge between known states of
    charge: the log's own, or those that a `circuit` reads from its rests.

    Args:
        rated_Ah: The capacity when new, in Ah, only to give the health in %. By
            default, that of the model's cells.
        window_low_V: Where the window starts that `fit` tests, in V.
        window_high_V: Where it ends. By default it is the middle of a charge.
        circuit: A fitted `Circuit` of this type of cell, for logs that have rests.

    Attributes:
        summary: What `fit` did, and its test on your cells. None before `fit`.
    """

    def __init__(
        self,
        rated_Ah: float | None = None,
        window_low_V: float | None = None,
        window_high_V: float | None = None,
        circuit: "Circuit | None" = None,
    ) -> None:
        positive(
            rated_Ah=rated_Ah, window_low_V=window_low_V, window_high_V=window_high_V
        )
        if circuit is not None and not hasattr(type(circuit), "model"):
            raise battnb.InputError("circuit must be a fitted or a loaded Circuit")
        self.rated_Ah, self.circuit = rated_Ah, circuit
        self.window_low_V, self.window_high_V = window_low_V, window_high_V
        self.summary: Answer | None = None
        self._known: Charges | None = None
        self._new_Ah, self._source = np.nan, "user"
        self._warnings: list[str] = []  # those that bear on every estimate

    def fit(self, data: Data) -> Self:
        """Learn from aged cells of one type, and test on each in turn.

        Args:
            data: Logs that hold 15 or more charges, each followed by a full discharge.
                If they do not, but have states of charge, `summary` is `predict`'s.
        """
        draft, window_V = Draft(data), (self.window_low_V, self.window_high_V)
        teach = draft.tables.ageing().cycles["capacity_Ah"].count() >= _FEWEST_CHARGES
        if not teach and self._can_count(draft):
            self._known = None
            self.summary = self.predict(draft.tables)
            return self
        with threadpool_limits(1):  # whole fits are shared among the cores instead
            fitted = _fit(draft, self.rated_Ah, window_V)
        self._known, self._new_Ah, self.summary = fitted
        self._source, self._warnings = draft.tables.source, draft.provenance
        return self

    def predict(self, data: Data) -> Answer:
        """The `capacity` (Ah) from each charge. `x` numbers a cell's charges from 1.

        With no model, there is also the `pooled_capacity` (Ah) of each whole log, and
        its `capacity_trend` (Ah/year) if the log is long enough.

        Args:
            data: Logs with 100 mV or more of charging at a steady current. With no
                model, logs with a column of SOC, or with rests for the `circuit`.
        """
        draft = Draft(data)
        if self._known is None and self._can_count(draft):
            model = self.circuit.model if self.circuit else None
            return _counted(draft, model, self.rated_Ah)
        known = self._fitted()
        with threadpool_limits(1):
            return _predict(draft, known, self.rated_Ah, self._new_Ah, self._warnings)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, which `--model` takes too. It names no cell."""
        values = as_values(self._fitted()) | {"rated_Ah": self._new_Ah}
        save_model(values, _KIND, self._source, path)

    @classmethod
    def load(cls, path: str | PathLike[str], **settings: Any) -> Self:
        """Open a saved model.

        Args:
            path: A model's file, or the folder of the run that saved it.
            settings: Any of the constructor's.
        """
        values, loaded = Values(path, _KIND), cls(**settings)
        loaded._known = _checked(values)
        loaded._new_Ah = values.numbers("rated_Ah", above=0)
        return loaded

    def _can_count(self, draft: Draft) -> bool:
        return bool(self.circuit) or "soc_percent" in draft.tables.samples

    def _fitted(self) -> Charges:
        if self._known is None:
            raise battnb.InputError(
                "there is no model yet: call fit with aged cells' logs, or load a"
                " saved one. With none, predict needs a column of SOC, or a circuit"
            )
        return self._known


# %% [markdown]
# ## A project
#
# ```{exercise} One check-up, open project
# :label: health-check-up
# A new cell's capacity is measured once, at the factory. Write `anchored(estimates_Ah, first_Ah)`, which adds one offset to all of a cell's estimates so that the first is `first_Ah`.
# Does it help, with a condition held out? Then try a check-up every 50 cycles, and an offset that fades. What should the interval be?
# ```
#
# ```{solution-start} health-check-up
# :class: dropdown
# ```
# Here is a start, in the high window. On the measured cells it does harm: under a new condition, a cell's first error is
# a poor guide to its later ones.


# %% tags=["solution"]
def anchored(estimates_Ah: Array, first_Ah: float) -> Array:
    return estimates_Ah - estimates_Ah[0] + first_Ah


# %% tags=["check"]
slips = {
    "the offset has the wrong sign": [2.9, 2.7, 2.1],
    "add an offset, and do not scale": [3.5, 3.28125, 2.625],
    "shift every estimate": [3.5, 3.0, 2.4],
}
three_Ah = np.array([3.2, 3.0, 2.4])
battnb.expect(anchored, three_Ah, 3.5, gives=[3.5, 3.3, 2.7], slips=slips)
three_Ah = np.array([3.0, 3.2, 2.0])
battnb.expect(
    anchored, three_Ah, 2.5, gives=[2.5, 2.7, 1.5], hint="the first is 0.5 too high"
)
strangers = unseen["improved"]
anchored_Ah = [
    anchored(own["predicted"].to_numpy(), own["capacity_Ah"].iloc[0])
    for _, own in strangers.groupby("cell", sort=False)
]
plain_rmse, anchored_rmse = (
    battnb.score("rmse", strangers["capacity_Ah"], each)
    for each in (strangers["predicted"].to_numpy(), np.concatenate(anchored_Ah))
)
print(f"as it is: {plain_rmse:.3f} Ah; anchored: {anchored_rmse:.3f} Ah")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
QUOTED = {
    "low_window": "low_window tongji improved rmse",
    "high_window": "high_window tongji improved rmse",
    "kernel_low": "low_window tongji kernel_by_condition rmse",
    "kernel_high": "high_window tongji kernel_by_condition rmse",
    "line_low": "low_window tongji line_by_condition rmse",
    "false_alarms": "low_window tongji_CY25-1_1 improved flagged",
    "network_high": "high_window tongji_third cnn_lstm rmse",
    "third_high": "high_window tongji_third improved rmse",
    "relaxation": "relaxation tongji kernel rmse",
    "blind_flagged": "unseen_low_window tongji improved_by_shape flagged",
    "blind_coverage": "unseen_low_window tongji improved_by_shape coverage90",
    "blind_silent": "unseen_low_window tongji improved_by_shape silent",
    "nasa": "high_window nasa improved rmse",
    "nasa_apart": "unseen_condition nasa improved rmse",
    "offset_coverage": "offset_20mV tongji improved coverage90",
    "late_start": "late_start tongji improved rmse",
    "late_coverage": "late_start tongji improved coverage90",
    "gain_coverage": "gain_1 tongji improved coverage90",
    "pooled_10C": "pieces leaf_10C pooled rmse",
    "pooled_40C": "pieces leaf_40C pooled rmse",
    "pooled_0C": "pieces panasonic_0C pooled rmse",
}
study.quote(**{name: study.runs(*key.split()).item() for name, key in QUOTED.items()})
study.require([*WINDOWS, *new["experiment"]], ["tongji"], ["improved"], SCORES)
study.require(["high_window"], ["nasa"], ["line", "improved"], ["rmse"])
study.finish()
