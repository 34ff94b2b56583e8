# ---
# jupyter:
#   battnb:
#     iterative: ["*/*"]
#     data: [bench, panasonic]
#     takes_model: circuit_fit
# ---

# %% [markdown]
# # A model of your cell
#
# How far will the voltage sag when the driver overtakes? How long will a charge take, and how warm will the cell get? A
# datasheet answers none of these. A day of pulses on a test bench, and one least-squares fit, answer all three.

# %% [markdown] tags=["finding"]
# **The answer.** A circuit with two RC pairs, fitted to one pulse test, follows the voltage of nine drives to
# {glue:text}`drives:.0f` mV. That is little better than one pair tuned on drives, at {glue:text}`tuned_pair:.0f` mV. On
# this cell, round time constants do as well as our search for them, with less code. The circuit times the constant-current
# part of a charge to {glue:text}`cv_panasonic:.1f` minutes, and its peak temperature to {glue:text}`peak_panasonic:.1f` K; the
# tuned pair, and two round ones, are closer on both. The search pays on a second cell, of lithium iron phosphate (LFP), though we
# designed it with that cell's drive in view. The circuit is far worse near empty, and misses an LFP cell's hysteresis.
#
# **You will learn** what a pulse reveals, how to make a circuit's fit linear, and how to measure a cell's cooling. **You
# need** least squares and first-order differential equations. **The run** takes {glue:text}`run_minutes:.1f` minutes on two
# cores.

# %% tags=["parameters"]
quick: bool = False  # fits the model's variations roughly, and skips the slowest
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
# Import what the method needs.
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from itertools import accumulate, pairwise
from numbers import Real
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse
from scipy.interpolate import BSpline
from threadpoolctl import threadpool_limits

import battnb
from battnb.study.answers import Answer, Data, Draft, some_of
from battnb.study.markup import number
from battnb.study.models import Values
from battnb.study.models import save as save_model

Array = NDArray[np.floating]

# %% tags=["hide-input"]
# Import what the page needs, and start the record of results.
from itertools import cycle
from unittest.mock import patch

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

threadpool_limits(1)  # the matrices are small, and threads only get in each other's way
study = battnb.Study("circuit_fit", simulated)
measured, ours = ROLES["measured"], ROLES["improved"]

# %% [markdown]
# ## A pulse test
#
# {cite:t}`kollmeyer2018` took a 2.9 Ah Panasonic cell from full to empty in steps, at 25 °C. At each level he drew five
# pulses of 10 s, from 1.45 to 17.4 A, with 20 minutes of rest between them. We fit the model to that one test. His drives
# and charges are kept for testing it.
#
# As everywhere in the book, charging current is positive. We hold each test as a `Log` of one-second means. The folded
# cell reads them, and mends two faults of loggers on the way.


# %% tags=["method"]
@dataclass(frozen=True)
class Log:
    """Each row's current has flowed since the row before."""

    time_s: Array
    voltage_V: Array
    current_A: Array
    charge_Ah: Array  # net, by the tester's counter where there is one
    temperature_C: Array
    gap: NDArray[np.bool_]  # nothing was logged since the row before

    @property
    def step_s(self) -> Array:
        return np.diff(self.time_s, prepend=self.time_s[0])

    def __getitem__(self, rows: Any) -> "Log":
        return Log(*(getattr(self, field.name)[rows] for field in fields(self)))


def in_seconds(log: Log, tick_s: float = 1.0) -> Log:
    """Means over each tick. Rows that are further apart stay as they are."""
    # The ticks fall a little after the whole seconds, at which many loggers write.
    ticks = np.ceil((log.time_s - log.time_s[0]) / tick_s - 0.25 / max(tick_s, 1))
    first = np.flatnonzero(np.diff(ticks, prepend=-1))
    last, weights = np.append(first[1:], len(ticks)) - 1, log.step_s.clip(1e-6, tick_s)
    voltage_V, current_A, temperature_C = (
        np.add.reduceat(weights * each, first) / np.add.reduceat(weights, first)
        for each in (log.voltage_V, log.current_A, log.temperature_C)
    )
    gap = np.logical_or.reduceat(log.gap, first)
    return Log(
        log.time_s[last], voltage_V, current_A, log.charge_Ah[last], temperature_C, gap
    )


def _joined(logs: Sequence[Log]) -> Log:
    names = [field.name for field in fields(Log)]
    return Log(*(np.hstack([getattr(log, name) for log in logs]) for name in names))


def _steps(log: Log) -> NDArray[np.bool_]:
    """The rows at which the current jumps by a tenth of its usual peak."""
    size_A = np.abs(log.current_A)
    peak_A = np.quantile(size_A[size_A >= 0.02 * size_A.max()], 0.99)
    return np.abs(np.diff(log.current_A, prepend=log.current_A[0])) > 0.1 * peak_A


# %% tags=["method", "hide-input"]
# Turn a data set into logs, without stray voltages or misplaced starts of a load.
def _without_glitches(log: Log) -> Log:
    """Drops a lone voltage that leaps and returns, unless the current does too."""

    def leap(values: Array) -> Array:
        rise = np.diff(values, prepend=values[0], append=values[-1])
        return np.minimum(abs(rise[:-1]), abs(rise[1:])) * (rise[:-1] * rise[1:] < 0)

    of_voltage = leap(log.voltage_V) / np.median(np.abs(log.voltage_V))
    of_current = leap(log.current_A) / max(np.abs(log.current_A).max(), 1e-12)
    return log[of_voltage <= 0.05 + 0.5 * of_current]


def _with_late_starts(log: Log) -> Log:
    """If a logger speeds up as a load begins, the load did not fill the wait before."""
    step_s = log.step_s
    faster = (step_s[1:-1] > 3 * step_s[2:]) & (step_s[1:-1] > 1.5) & (step_s[2:] > 0)
    loaded = _steps(log)[1:-1] & (np.diff(np.abs(log.current_A))[:-1] > 0)
    late = 1 + np.flatnonzero(faster & loaded)
    longer = log[np.insert(np.arange(len(step_s)), late, late - 1)]
    added = late + np.arange(len(late))
    longer.time_s[added], longer.gap[added] = log.time_s[late] - step_s[late + 1], False
    return longer


def logs_of(tables: battnb.Tables) -> dict[str, Log]:
    found = {}
    for name, samples in tables.samples.groupby("cell", observed=True, sort=False):
        log = Log(*(samples[field.name].to_numpy() for field in fields(Log)))
        label = str(name)
        if tables.source == "stand-in":
            label = label.removeprefix("SIM-")
        found[label] = in_seconds(_with_late_starts(_without_glitches(log)))
    return found


# %%
bench, drives = logs_of(study.load("bench")), logs_of(study.load("panasonic"))
pulses = bench["panasonic/pulses"]

# %% tags=["hide-input"]
# Draw the whole pulse test, and one pulse.
onsets = np.flatnonzero(np.diff((pulses.current_A < -8).astype(int)) == 1)
onset_s = pulses.time_s[onsets[np.abs(pulses.charge_Ah[onsets] + 1.4).argmin()]]
one = pulses[(pulses.time_s > onset_s - 10) & (pulses.time_s < onset_s + 59)]
figure, (left, right) = plots.panels(1, 2)
logged_V = np.where(pulses.gap, np.nan, pulses.voltage_V)
left.plot(pulses.time_s / 3600, logged_V, lw=0.6, **measured)
right.plot(one.time_s - onset_s, one.voltage_V, ".-", ms=3, lw=0.6, **measured)
left.set(xlabel="Time (h)", ylabel="Voltage (V)", title="The whole test")
right.set(xlabel="Time (s)", title=f"One pulse of {-one.current_A.min():.0f} A")
study.figure(
    figure,
    "A pulse drops the voltage at once, and then slowly. The recovery has the same two"
    " parts. The breaks on the left are the discharges between levels, which the log"
    " omits.",
    "Voltage during a pulse test, and during one of its pulses.",
)

# %% [markdown]
# Those breaks are a trap. Add up the logged current, and you miss half of the charge. The tester's own counter ran on, so
# `charge_Ah` comes from that.
#
# ## The circuit
#
# A rested cell shows its *open-circuit voltage* (OCV), which depends on its *state of charge* (SOC), $z$. The sudden drop
# looks like a resistor. The slow one, as lithium crowds or thins at the surface of the electrodes' grains, looks like a
# resistor with a capacitor across it: an *RC pair*.

# %% tags=["hide-input"]
# Draw the circuit.
study.diagram(
    diagrams.circuit("OCV($z$)", "$R_0$", [("$R_1$", "$C_1$"), ("$R_2$", "$C_2$")]),
    "There are no such parts in the cell. The circuit just behaves alike.",
    "A source of voltage in series with a resistor and two pairs of a resistor and a"
    " capacitor in parallel.",
)

# %% [markdown]
# Under a steady current $I$, a pair's voltage $v_k$ would settle at $R_k I$. It lags behind that, with the *time constant*
# $\tau_k = R_k C_k$:
#
# $$ \tau_k\, \dot v_k = R_k(z)\, I - v_k, \qquad V = \mathrm{OCV}(z) + R_0(z)\, I + v_1 + v_2 $$ (circuit-voltage)
#
# This is the standard form, which simulators such as PyBaMM use too. Over a step $\Delta t$ of steady current, $v_k$ closes the
# share $1 - e^{-\Delta t/\tau_k}$ of its gap. Each value
# depends only on the one before, so SciPy can solve for them all much faster than Python can loop.


# %% tags=["method"]
def lagged(target: Array, step_s: Array, tau_s: float) -> Array:
    """Starts at zero and chases `target`: y = keep * y_before + (1 - keep) * target."""
    keep = np.exp(-step_s / tau_s)
    bands = [np.ones(len(keep)), np.append(-keep[1:], 0)]
    # The trace stops a decay short of the tiny numbers on which processors crawl.
    return linalg.solve_banded((1, 0), bands, ((1 - keep) * target.T).T + 1e-30)


@dataclass(frozen=True)
class Model:
    """Each curve is a broken line through the knots `soc`."""

    capacity_Ah: float
    soc: Array
    ocv_V: Array
    r_ohm: Array  # a row for R0, and one for each pair
    tau_s: Array
    # How far a charge lies above a discharge; zero unless both were tested.
    hysteresis_V: Array
    error_V: float  # the RMSE of the fit
    follows_temperature: ClassVar[bool] = False  # that of `cold_weather` does

    def open_V(self, soc: Any) -> Array:
        """Beyond its ends, the curve runs straight on."""
        first, last = (np.diff(self.ocv_V) / np.diff(self.soc))[[0, -1]]
        below, above = (
            np.minimum(soc - self.soc[0], 0),
            np.maximum(soc - self.soc[-1], 0),
        )
        return np.interp(soc, self.soc, self.ocv_V) + first * below + last * above

    def resistances_ohm(self, soc: Any) -> Array:
        return np.array([np.interp(soc, self.soc, each) for each in self.r_ohm])

    def settled_V(self, log: Log, soc: Array) -> Array:
        """R times I, for R0 and then for each pair."""
        return self.resistances_ohm(soc) * log.current_A

    def drop_V(self, log: Log, soc: Array) -> Array:
        # A pair charges throughout a row's second, so it takes the SOC of the middle.
        moved = np.diff(soc, prepend=soc[0]) / log.step_s.clip(min=1)
        pairs = zip(self.settled_V(log, soc - moved / 2)[1:], self.tau_s, strict=True)
        lags_V = [lagged(each, log.step_s, tau_s) for each, tau_s in pairs]
        return self.settled_V(log, soc)[0] + sum(lags_V)

    def voltage_V(self, log: Log, start_soc: float = 1.0) -> Array:
        soc = start_soc + (log.charge_Ah - log.charge_Ah[0]) / self.capacity_Ah
        return self.open_V(soc) + self.drop_V(log, soc)


# %% [markdown]
# ```{exercise} The resistance on a datasheet, 5 minutes
# :label: circuit-ten-seconds
# A datasheet quotes the drop after 10 s of a pulse from rest, over the current. Write `pulse_resistance_ohm(model, soc, seconds)`, with the SOC held still.
# `model.resistances_ohm(soc)` gives $R_0$, and then each pair's resistance. How much do the seconds matter?
# ```
#
# ```{solution-start} circuit-ten-seconds
# :class: dropdown
# ```
# Each pair has reached the share $1 - e^{-t/\tau}$ of its resistance. So "the" resistance of a cell means nothing without a time.


# %% tags=["solution"]
def pulse_resistance_ohm(model: Model, soc: float, seconds: float) -> float:
    r_ohm = model.resistances_ohm(soc)
    return float(r_ohm[0] + r_ohm[1:] @ (1 - np.exp(-seconds / model.tau_s)))


# %% tags=["check"]
# At half charge, R0 is 0.03 Ω, and the pairs have 0.02 Ω (10 s) and 0.04 Ω (40 s).
toy_ends, toy_s = np.array([0.0, 1.0]), np.array([10.0, 40.0])
toy_ohm = np.array([[0.04, 0.02], [0.03, 0.01], [0.06, 0.02]])
toy = Model(2.0, toy_ends, 3 + toy_ends, toy_ohm, toy_s, np.zeros(2), 0.0)
toy_left = np.exp([-2, -0.5])  # of each pair's gap, after 20 s
toy_pairs_ohm = (1 - toy_left) @ [0.02, 0.04]
toy_slips = {
    "the pairs have not settled yet": 0.09,
    "add the pairs to R0": 0.03,
    "add R0, which acts at once": toy_pairs_ohm,
    "a pair's share grows with time, as 1 - exp": 0.03 + toy_left @ [0.02, 0.04],
}
battnb.expect(
    pulse_resistance_ohm,
    toy,
    0.5,
    20,
    gives=0.03 + toy_pairs_ohm,
    slips=toy_slips,
    hint="each pair has its own time constant, in model.tau_s",
)
battnb.expect(
    pulse_resistance_ohm,
    toy,
    0.25,
    4000,
    gives=0.035 + 0.025 + 0.05,
    hint="use the SOC that is given; after so long, both pairs have settled",
)
battnb.expect(
    pulse_resistance_ohm,
    toy,
    0.5,
    5,
    gives=0.03 + (1 - np.exp([-0.5, -0.125])) @ [0.02, 0.04],
    hint="each pair has its own time constant, in model.tau_s",
)
print(
    {
        f"{t} s": f"{1000 * pulse_resistance_ohm(toy, 0.5, t):.0f} mΩ"
        for t in (1, 10, 100)
    }
)

# %% [markdown]
# ```{solution-end}
# ```
#
# ## One least-squares fit
#
# Suppose that we knew the time constants. Twice the resistance would then give twice the voltage, lag and all, so
# {eq}`circuit-voltage` is *linear* in everything else.
#
# To let a value vary with the SOC, we give it one unknown at each of 41 *knots*, and join those by straight lines. A row of
# the log then draws on the two knots beside it. Its weights are called *hat functions*, after their shape. A knot of $R_0$ gets
# the column "hat times current", and a knot of a pair gets the same column, lagged. A folded cell applies `lagged` to each column.
#
# The test skips some levels, and leaves their knots free to wander. So we add a *penalty*: extra equations, which ask that
# the OCV should not bend, and that a resistance should not change from knot to knot. Their weights set how strictly.


# %% tags=["method"]
KNOTS = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2  # crowded where the curves bend
_OCV_STIFFNESS = 0.01  # the weight on the OCV's bends
_HYSTERESIS_STIFFNESS = 0.05  # and on changes in the hysteresis


def hats(soc: Array) -> Any:
    """A sparse matrix. Times the knots' values, it gives the line at each `soc`."""
    return BSpline.design_matrix(soc, np.r_[0, KNOTS, 1], 1)


def _penalty(weights: Sequence[float]) -> Array:
    """Rows for the OCV's bends, and for the changes in each curve after it."""
    changes = np.diff(np.eye(len(KNOTS)), axis=0)
    bends = np.diff(changes / np.diff(KNOTS)[:, None] / len(KNOTS), axis=0)
    return linalg.block_diag(_OCV_STIFFNESS * bends, *(w * changes for w in weights))


# %% tags=["method", "hide-input"]
# Apply the lag to the current, and to each column of the fit.
def branch_currents_A(log: Log, tau_s: Sequence[float] | Array) -> Array:
    """The current, and then the same lagged by each time constant."""
    lags_A = [lagged(log.current_A, log.step_s, each) for each in tau_s]
    return np.array([log.current_A, *lags_A])


def _lagged_columns(columns: Any, logs: Sequence[Log], tau_s: float) -> Any:
    """`lagged` for each column of a sparse matrix, afresh in each log."""
    ends = np.cumsum([0, *(len(log.time_s) for log in logs)])
    blocks = []
    for log, (first, last) in zip(logs, pairwise(ends), strict=True):
        dense = lagged(columns[first:last].toarray(), log.step_s, tau_s)
        alive = np.abs(dense) > 1e-6 * np.abs(log.current_A).max()
        blocks.append(sparse.csr_array(dense * alive))
    return sparse.vstack(blocks)


# %% [markdown]
# No resistance may be negative, and the OCV may only rise. If the OCV's unknowns are its rises from knot to knot, both rules
# say "not negative", and SciPy's `nnls` solves such problems. We hand it the small *normal equations*,
# $A^\top A\,x = A^\top V$, in place of the log's many rows $A$.


# %% tags=["method"]
def _not_negative(gram: Array, moments: Array) -> Array:
    """The least-squares solution of `gram @ x = moments`, with no x below zero."""
    size = np.sqrt(np.diag(gram))  # so that volts and ohms are on one scale
    # A trace on the diagonal lets it factorise when two columns are the same.
    root = linalg.cholesky(gram / np.outer(size, size) + 1e-12 * np.eye(len(size)))
    wanted = linalg.solve_triangular(root, moments / size, "T")
    return optimize.nnls(root, wanted, maxiter=50 * len(size))[0] / size


def _solve(columns: Any, voltage_V: Array, penalty: Array, free: Any) -> Array:
    """The knots' values. What the orthonormal columns `free` explain is left out."""
    shared, rows, count = (columns.T @ free).toarray(), len(voltage_V), len(KNOTS)
    gram = ((columns.T @ columns).toarray() - shared @ shared.T) / rows
    moments = (columns.T @ voltage_V - shared @ (free.T @ voltage_V)) / rows
    summed = linalg.block_diag(np.tri(count), np.eye(len(gram) - count))  # the rises
    gram = summed.T @ (gram + penalty.T @ penalty) @ summed
    return summed @ _not_negative(gram, summed.T @ moments)


# %% [markdown]
# Two precautions remain. After a break in the log, the slow pair is still relaxing from a load that we never saw, so each
# break gets a free column that decays. And under a steady current, a resistance cannot be told from a lower OCV, so beyond the last
# step in current we hold its value. `sides` is for hysteresis, which comes later.


# %% tags=["method"]
_OMITTED = 0.002  # of the capacity: a gap that moved more than this hid a load


def _aftermaths(log: Log, tau_s: Sequence[float]) -> Any:
    """A column for each omitted load, which decays as the slowest pair does."""
    moved = np.abs(np.diff(log.charge_Ah, prepend=0)) > _OMITTED * np.ptp(log.charge_Ah)
    starts: list[int] = np.flatnonzero(log.gap & moved).tolist() if len(tau_s) else []
    columns = sparse.lil_array((len(starts), len(log.time_s)))
    for place, (first, last) in enumerate(pairwise([*starts, len(log.time_s)])):
        age = (log.time_s[first:last] - log.time_s[first]) / max(tau_s)
        same_log = np.logical_and.accumulate(age >= 0)
        decay = np.exp(-age[same_log & (age < 6)])  # by then it has died away
        columns[place, first : first + len(decay)] = decay / np.linalg.norm(decay)
    return columns.tocsr().T


def _held(soc: Array, log: Log) -> Array:
    return soc.clip(soc[_steps(log)].min(), soc[_steps(log)].max())


def fit(
    logs: Sequence[Log],
    tau_s: Sequence[float],
    stiffness: float = 0.03,
    sides: Sequence[Array] = (),
    roughly: bool = False,
) -> Model:
    """The logs count charge from one zero. Their emptiest is 0%, their fullest 100%.

    `roughly` lags only the current, which is nearly the same and far quicker.
    """
    rows = _joined(logs)
    capacity_Ah = float(np.ptp(rows.charge_Ah))
    soc = (rows.charge_Ah - rows.charge_Ah.min()) / capacity_Ah
    at_soc, at_held = hats(soc), hats(_held(soc, rows))
    if roughly:
        currents_A = np.hstack([branch_currents_A(log, tau_s) for log in logs])
        blocks = [at_soc, *(at_held * each[:, None] for each in currents_A)]
    else:
        at_once = sparse.csr_array(at_held * rows.current_A[:, None])
        blocks = [at_soc, at_once, *(_lagged_columns(at_once, logs, t) for t in tau_s)]
    blocks += [at_soc * side[:, None] for side in sides]
    # Times a usual current, a change in ohms is one in volts, for a cell of any size.
    weights = [stiffness * np.sqrt(np.mean(rows.current_A**2))] * (1 + len(tau_s))
    weights += [_HYSTERESIS_STIFFNESS] * len(sides)
    columns, free = sparse.hstack(blocks, "csr"), _aftermaths(rows, tau_s)
    values = _solve(columns, rows.voltage_V, _penalty(weights), free)
    misses_V = columns @ values - rows.voltage_V
    error_V = float(np.sqrt(np.mean((misses_V - free @ (free.T @ misses_V)) ** 2)))
    ocv_V, r_ohm, gaps_V = np.split(
        values.reshape(len(blocks), -1), [1, len(tau_s) + 2]
    )
    gap_V = gaps_V.sum(axis=0)  # zero if there are no sides
    return Model(capacity_Ah, KNOTS, ocv_V[0], r_ohm, np.array(tau_s), gap_V, error_V)


# %% [markdown]
# One more column is needed only when the logs both charge and discharge the cell. Some cells rest at a higher voltage after a
# charge than after a discharge, which is called *hysteresis*. A plain fit can explain that only as a huge, slow
# resistance. This column says which side the cell is on, and takes up the gap.


# %% tags=["method"]
_CROSSING = 0.02  # of the capacity takes the cell from between the sides to one side
_BOTH_WAYS = 7  # tenths of the range must be seen from both sides


def _sides(logs: Sequence[Log]) -> list[Array]:
    """A column, if any, that is 1 higher after charging, and near 0 in logs[0]."""
    charge_Ah = _joined(logs).charge_Ah
    span_Ah = np.ptp(charge_Ah)
    sides: list[float] = []
    for log in logs:
        moved = (log.charge_Ah - log.charge_Ah[0]) / (_CROSSING * span_Ah)
        # A log begins on the side to which it first goes.
        first = np.sign(moved[np.argmax(np.abs(moved) >= min(2, np.abs(moved).max()))])
        moves = [first, *np.diff(moved).tolist()]
        sides += accumulate(moves, lambda side, move: min(max(side + move, -1), 1))
    side = np.array(sides)
    tenth = (10 * (charge_Ah - charge_Ah.min()) / span_Ah).clip(max=9).astype(int)
    if len(np.intersect1d(tenth[side > 0.99], tenth[side < -0.99])) < _BOTH_WAYS:
        return []
    return [(side - side[: len(logs[0].time_s)].mean()) / 2]


# %% [markdown]
# That leaves the time constants. We try each in turn from 1 s to 17 minutes, with a rough, quick fit. A slow pair is
# dangerous in two ways, and each gets a rule.
#
# It can imitate a piece of the OCV curve. So a slower pair pays a toll: it must give 2% less error for each doubling.
#
# And a short pulse hardly charges it, so its resistance is a guess, which a long load then multiplies. So we keep a pair of over
# a minute only if its lagged current reached a fifth of the test's largest current. If not, we take round pairs of 2 and 40 s, unless
# they fit three times worse. Neither measured cell needs that rule. It comes from another maker's cell, which is not in the book: there the search chose 128 s
# and missed a hard drive by over 50 mV, where the round pairs gave 30.


# %% tags=["method"]
LADDER_S = 2 ** np.arange(0, 10.5, 0.5)
_TOLL = 1.02
_SHOWN_BY_PULSES_S, _CHARGED = 65, 0.2
_ROUND_S, _FAR_WORSE = (2, 40), 3
_FEWEST_STEPS = 6  # in current, for a log to show the resistances


def _charges(log: Log, tau_s: float) -> bool:
    """Whether the log tests a pair this slow. A steady load alone does not."""
    peak_A, reached_A = np.abs(branch_currents_A(log, [tau_s])).max(axis=1)
    return bool(_steps(log).sum() >= _FEWEST_STEPS and reached_A > _CHARGED * peak_A)


def identify(logs: Sequence[Log], pairs: int = 2, stiffness: float = 0.03) -> Model:
    finest_s = np.median(np.concatenate([log.step_s[_steps(log)] for log in logs]))
    ladder_s, sides = LADDER_S * max(1, round(finest_s)), _sides(logs)
    fitted = cache(lambda tau_s: fit(logs, tau_s, stiffness, sides, roughly=True))

    def cost(tau_s: tuple[float, ...]) -> float:
        return fitted(tau_s).error_V * _TOLL ** np.log2(max(tau_s))

    best = tuple(ladder_s[[3, 11, 17][:pairs]])  # from about 3 s, 45 s and 6 minutes
    for place in [*range(pairs)] * 3:
        changed = [(*best[:place], each, *best[place + 1 :]) for each in ladder_s]
        # Pairs within a factor of e of each other would act as one.
        apart = [each for each in changed if (np.diff(np.log(each)) > 1).all()]
        best = min(apart, key=cost)
    slowest_s = max(best, default=0)
    if slowest_s > _SHOWN_BY_PULSES_S and not any(
        _charges(log, slowest_s) for log in logs
    ):
        cautious = tuple(np.geomspace(*_ROUND_S, max(pairs, 2))[-pairs:])
        if fitted(cautious).error_V < _FAR_WORSE * fitted(best).error_V:
            best = cautious
    return fit(logs, best, stiffness, sides)


# %%
model = identify([pulses], pairs=2)


# %% tags=["hide-input"]
# Draw the fitted OCV and resistances against the state of charge.
def pairs_in_words(model: Model) -> str:
    count = len(model.tau_s)
    return {0: "no pair", 1: "one pair", 2: "two pairs"}.get(count, f"{count} pairs")


slow = bench["panasonic/slow"]
slow = slow[: slow.charge_Ah.argmin()]
figure, (left, right) = plots.panels(1, 2)
slow_percent = 100 + 100 * slow.charge_Ah / model.capacity_Ah
left.plot(slow_percent, slow.voltage_V, label="slow discharge", **measured)
left.plot(100 * model.soc, model.ocv_V, label="OCV", **ours)
for place, dashes in zip(range(len(model.r_ohm)), cycle(["-", "--", ":", "-."])):
    label = f"$R_{place}$" + (
        f", {number(model.tau_s[place - 1], 2)} s" if place else ""
    )
    right.plot(100 * model.soc, 1000 * model.r_ohm[place], dashes, label=label, **ours)
left.set(xlabel="SOC (%)", ylabel="Voltage (V)")
right.set(xlabel="SOC (%)", ylabel="Resistance (mΩ)", ylim=(0, None))
left.legend()
right.legend()
study.figure(
    figure,
    "The fitted OCV lies along a slow discharge, which the fit never saw. That"
    " gentler test also finds more charge below our 0%, where the pulses met the"
    " voltage limit. The resistances climb towards empty.",
    "The fitted open-circuit voltage beside a slow discharge, and the resistances of a"
    f" circuit with {pairs_in_words(model)}, against state of charge.",
)
study.note("fit", "panasonic", "improved", "capacity", "Ah", model.capacity_Ah)
study.note("fit", "panasonic", "improved", "rmse", "mV", 1000 * model.error_V)
study.quote(capacity=model.capacity_Ah, fit_mV=1000 * model.error_V)

# %% [markdown]
# The fit is out by {glue:text}`fit_mV:.1f` mV, but a pulse test is mostly rest, and any model fits its own data. The
# "capacity" of {glue:text}`capacity:.2f` Ah is simply the range that the test covered.

# %% [markdown]
# ```{exercise} Forget the counter, 10 minutes
# :label: circuit-counter
# Write `recounted(log)`: a log whose `charge_Ah` adds up `current_A` times `step_s`, and nothing across a `gap`. `replace(log, charge_Ah=...)` makes such a copy.
# The check fits the pulse test with it. Does the fit's error warn you?
# ```
#
# ```{solution-start} circuit-counter
# :class: dropdown
# ```
# Hardly. The capacity is halved, yet the OCV curve just grows steps, and an error near 10 mV looks respectable.


# %% tags=["solution"]
def recounted(log: Log) -> Log:
    passed_As = log.current_A * log.step_s * ~log.gap
    return replace(log, charge_Ah=np.cumsum(passed_As) / 3600)


# %% tags=["check"]
broken = Log(
    time_s=np.array([0.0, 360, 1080, 4680, 5040]),
    voltage_V=np.full(5, 3.7),
    current_A=np.array([0.0, -2, -3, -4, 5]),
    charge_Ah=np.array([0, -0.2, -0.9, -1.9, -1.4]),
    temperature_C=np.full(5, 25.0),
    gap=np.array([False, False, False, True, False]),
)
broken_Ah = np.array([0, -0.2, -0.8, -0.8, -0.3])
broken_slips = {
    "that is still the tester's counter": broken.charge_Ah,
    "count nothing in a row whose gap is True": [0, -0.2, -0.8, -4.8, -4.3],
    "an hour has 3600 seconds": 3600 * broken_Ah,
    "a discharge is negative": -broken_Ah,
}
battnb.expect(
    recounted,
    broken,
    of=("its charge_Ah", lambda log: log.charge_Ah),
    gives=broken_Ah,
    slips=broken_slips,
    hint="keep a running sum of current_A times step_s, and return a Log",
)
careless = fit([recounted(pulses)], list(model.tau_s))
print(f"With the counter: {model.capacity_Ah:.2f} Ah, {1000 * model.error_V:.1f} mV")
print(f"Without: {careless.capacity_Ah:.2f} Ah, {1000 * careless.error_V:.1f} mV")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## A second cell, from several logs
#
# Our second cell is an A123 of 2.5 Ah, with a lithium iron phosphate (LFP) cathode {cite:p}`kawakita2021`. It has no pulse
# test. So we fit it to four other logs at once: a long drive-like test from full to 20%, a slow discharge, a slow charge, and
# a run of ±20 A pulses. Each log counts its charge from its own zero. A rough fit to the first lets us place the others, by their
# voltage.


# %% tags=["method"]
_ROUGH_TAU_S = (3, 50)  # near enough to place a log, with no search


def start_socs(model: Model, logs: Sequence[Log]) -> list[float]:
    """Where each log begins on a model's scale, from its voltage when fullest."""
    starts = []
    for log in logs:
        drop_V = np.median(model.r_ohm, axis=1) @ branch_currents_A(log, model.tau_s)
        open_V, top_Ah = log.voltage_V - drop_V, log.charge_Ah.max()
        top_V = np.median(open_V[log.charge_Ah >= top_Ah - 1e-4 * model.capacity_Ah])
        # Fuller than the model ever was: take where it passes the top.
        if top_V > 1.02 * model.ocv_V[-1]:
            top_V = model.ocv_V[-1]
            top_Ah = np.median(log.charge_Ah[np.abs(open_V - top_V).argsort()[:9]])
        top_soc = np.interp(top_V, model.ocv_V, model.soc)
        starts.append(float(top_soc + (log.charge_Ah[0] - top_Ah) / model.capacity_Ah))
    return starts


def aligned(logs: Sequence[Log]) -> list[Log]:
    """The logs, counted from one zero. The first has steps in current."""
    rough, placed = fit(logs[:1], _ROUGH_TAU_S), [logs[0]]
    for log, soc in zip(logs[1:], start_socs(rough, logs[1:]), strict=True):
        at_Ah = logs[0].charge_Ah.min() + rough.capacity_Ah * soc
        placed.append(replace(log, charge_Ah=log.charge_Ah - log.charge_Ah[0] + at_Ah))
    return placed


# %% tags=["method", "hide-input"]
# Pick the A123's four logs, and put them on one scale of charge.
def lfp_tests(bench: Mapping[str, Log]) -> list[Log]:
    """The four logs of the data set `bench` that the A123's model is fitted to."""
    slow = [
        in_seconds(bench[f"a123/slow_{way}"], 10) for way in ("discharge", "charge")
    ]
    return aligned([bench["a123/dynamic"], *slow, bench["a123/heating"]])


# %%
lfp_logs = lfp_tests(bench)
lfp = identify(lfp_logs)

# %% [markdown]
# ## The test: nine drives
#
# The Panasonic then powered a simulated electric truck, from full to empty, in nine drives. The A123 has one drive. We give
# each model the current alone, and compare its voltage with the measured one, second by second. A *gain* is the mean fall in error from one model to another, and its
# *standard error* says how far chance could move it. The two highway drives count as one, which leaves eight routes on *one* cell.
#
# The form of the fit was chosen, from some twenty, on four tuning drives (the standard routes US06 and LA92, and mixes 1 and 3), the A123's drive and
# five of the fifteen charges below. The other five drives had been scored once
# when the penalty was set, and so had all of the A123's tests when its logs were picked, so read the figures as a
# little optimistic. The rivals, and all their round time constants, were picked from a few with every drive's score in view.
#
# A sceptic would try two things. One is a single pair, with the time constant that suits the tuning drives best. The other is to
# skip the search, and space three pairs at 1, 10 and 100 s.

# %% tags=["hide-input"]
# Fit the two rivals: one pair tuned on drives, and three round pairs.
TUNING = ["US06", "LA92", "Cycle_1", "Cycle_3"]


def error_mV(model: Model, drive: Log, rows: Any = slice(None)) -> float:
    predicted_V = model.voltage_V(drive)
    return 1000 * float(battnb.score("rmse", drive.voltage_V[rows], predicted_V[rows]))


tuned_pair = min(
    (fit([pulses], [tau_s], roughly=quick) for tau_s in LADDER_S),
    key=lambda each: sum(error_mV(each, drives[name]) for name in TUNING),
)
round_pairs = fit([pulses], [1, 10, 100])

# %% tags=["hide-input"]
# Gather the models to compare, and define how their errors and gains are recorded.
models = {
    "ocv_only": replace(model, r_ohm=0 * model.r_ohm),
    "no_pairs": identify([pulses], 0),
    "one_pair": identify([pulses], 1),
    "tuned_pair": tuned_pair,
    "improved": model,
    "round_pairs": round_pairs,
}
others = [name for name in drives if name not in TUNING]
lfp_drive, lfp_sides = bench["a123/drive"], _sides(lfp_logs)
lfps = {"improved": lfp, "one_pair": identify(lfp_logs, 1)} | {
    method: fit(lfp_logs, list(models[method].tau_s), sides=lfp_sides)
    for method in ("no_pairs", "tuned_pair", "round_pairs")
}


def label_of(method: str) -> str:
    if method == "improved":
        return f"our model: {pairs_in_words(model)}"
    return study.label(method)


def record(subject: str, method: str, model: Model, drive: Log) -> None:
    saved: dict[str, Any] = {"quantity": "voltage", "unit": "mV", "x": drive.time_s}
    saved["actual"] = 1000 * drive.voltage_V
    saved["predicted"] = 1000 * model.voltage_V(drive)
    study.record("drives", subject, method, metrics=["rmse"], **saved)


def gain(key: str, before: Model, after: Model, names: Sequence[str]) -> str:
    """Notes the mean fall in error over the profiles, with its standard error."""
    falls = {n: error_mV(before, drives[n]) - error_mV(after, drives[n]) for n in names}
    by_profile = pd.Series(falls).rename({"HWFTb": "HWFTa"}).groupby(level=0).mean()
    by_profile[by_profile.abs() < 0.001] = 0  # under a microvolt is the solver's noise
    mean, error = by_profile.mean(), by_profile.sem()
    study.note("gains", "panasonic", key, "gain", "mV", mean)
    study.note("gains", "panasonic", key, "standard_error", "mV", error)
    study.quote(**{f"gain_{key}": mean, f"se_{key}": error})
    tie = ", a tie" if abs(mean) <= max(2 * error, 0.005) else ""
    return f"{round(mean, 2) + 0:.2f} ± {error:.2f}{tie}"


# %% tags=["hide-input"]
# Score each model on every drive, and show what each part gains.
built: dict[str, dict[str, Any]] = {}
for method, each in models.items():
    for name, drive in drives.items():
        record(name, method, each, drive)
    deep = [(drive, drive.charge_Ah <= -0.8 * 2.9) for drive in drives.values()]
    for part, errors_mV in {
        "drives": [error_mV(each, drive) for drive in drives.values()],
        "drives_others": [error_mV(each, drives[name]) for name in others],
        "drives_above_20": [error_mV(each, drive, ~low) for drive, low in deep],
        "drives_below_20": [error_mV(each, drive, low) for drive, low in deep],
    }.items():
        study.note(part, "panasonic", method, "rmse", "mV", errors_mV)
    built[method] = {"nine drives": study.value("drives", "panasonic", method, "rmse")}
    study.quote(**{method: built[method]["nine drives"]})
for (_, before), (method, after) in pairwise(models.items()):
    built[method]["gain on the row above"] = gain(method, before, after, list(drives))
    built[method]["gain, other five"] = gain(f"{method}_others", before, after, others)
for method, each in lfps.items():
    record("a123", method, each, lfp_drive)
    built[method]["A123's drive"] = error_mV(each, lfp_drive)
gain("on_one_pair", models["one_pair"], model, list(drives))
study.table(
    pd.DataFrame.from_dict(built, "index").loc[list(models)].rename(index=label_of),
    "The circuit, a part at a time: RMSE of the voltage (mV). A gain counts the highway"
    " once, so it is not quite the difference of two rows. Within two standard errors"
    " (±) it is a tie. The A123's tuned pair borrows the Panasonic's time constant",
)

# %% tags=["hide-input"]
# Show the errors in detail, and draw four minutes of the hardest drive.
study.compare(
    "RMSE of the voltage (mV): the mean over the drives ± its spread. SOC is of the"
    f" rated 2.9 Ah. In this run, our model has {pairs_in_words(model)}",
    columns="experiment",
    digits=2,
    folded=True,
    experiment=["drives", "drives_others", "drives_above_20", "drives_below_20"],
    subject="panasonic",
    method=list(models),
)
study.compare(
    "RMSE of the voltage (mV) on each drive. In this run, our model has"
    f" {pairs_in_words(model)}",
    rows="subject",
    columns="method",
    digits=2,
    folded=True,
    experiment="drives",
    subject=list(drives),
)
hardest = drives["US06"]
figure, (top, bottom) = plots.panels(2, 1, 4.6, sharex=True, height_ratios=[1, 2.2])
shown = (hardest.time_s > 1800) & (hardest.time_s < 2040)
minutes = hardest.time_s[shown] / 60
top.plot(minutes, hardest.current_A[shown], lw=1, **measured)
bottom.plot(minutes, hardest.voltage_V[shown], lw=2.5, label="measured", **measured)
for method, role in {"no_pairs": "rival", "improved": "improved"}.items():
    shown_V = models[method].voltage_V(hardest)[shown]
    bottom.plot(minutes, shown_V, lw=1.1, label=label_of(method), **ROLES[role])
top.set(ylabel="Current (A)")
bottom.set(xlabel="Time (min)", ylabel="Voltage (V)")
plots.legend(figure)
study.figure(
    figure,
    "Four minutes of the hardest drive. A resistor alone gets the jumps, but not the"
    " sag that builds up under load.",
    "Current, and measured and modelled voltage, during four minutes of the US06"
    " drive.",
)
study.quote(one_tau=models["one_pair"].tau_s[0], tuned_tau=tuned_pair.tau_s[0])

# %% [markdown] tags=["finding"]
# The resistor does most of the work, and takes the error from {glue:text}`ocv_only:.0f` to {glue:text}`no_pairs:.0f`
# mV. One pair brings it to {glue:text}`one_pair:.0f` mV, and our two gain
# {glue:text}`gain_on_one_pair:.1f` ± {glue:text}`se_on_one_pair:.1f` mV on that. But most of this gain is not the second pair's. Short pulses
# pull a lone time constant down to {glue:text}`one_tau:.0f` s, and drives want {glue:text}`tuned_tau:.0f` s. Against that
# pair we gain only {glue:text}`gain_improved:.1f` ± {glue:text}`se_improved:.1f` mV, and on the five drives that did not tune it,
# {glue:text}`gain_improved_others:.1f` ± {glue:text}`se_improved_others:.1f`, which is a tie. The second pair lets pulses find
# the slow time constant, with no drive. On the A123, whose main log is already like a drive, one pair is as good as two. Every model does worse on the
# other five drives, which include the four that run deepest.
#
# **Round numbers can replace the search here.** Pairs at 1, 10 and 100 s beat ours by {glue:text}`gain_round_pairs:.1f` ±
# {glue:text}`se_round_pairs:.1f` mV, though they lose on the A123's drive. If you have a pulse test and want
# only a voltage, start with them. The charging simulator has room for only two pairs, so the next table tries two round ones as well.
#
# ### Does each part earn its place?
#
# Now we take the parts of the fit out, one at a time. The time constants stay, except in the rows about them.


# %% tags=["hide-input"]
# Fit again with one part changed at a time, and show how much the error rises.
def without(swapped: dict[str, Any], **changed: Any) -> list[Model]:
    """Both cells' models, with some of the method's names, or arguments, changed."""
    changed["roughly"] = quick
    with patch.dict(globals(), swapped):
        if "_TOLL" in swapped:
            return [
                identify([pulses], len(model.tau_s)),
                identify(lfp_logs, len(lfp.tau_s)),
            ]
        return [
            fit(logs, **dict[str, Any](tau_s=its.tau_s, sides=sides) | changed)
            for logs, its, sides in [([pulses], model, []), (lfp_logs, lfp, lfp_sides)]
        ]


removed = {
    "fixed_resistances": without({}, stiffness=1e3),
    "free_resistances": without({}, stiffness=1e-6),
    "free_ocv": without({"_OCV_STIFFNESS": 1e-6}),
    "no_search": without({}, tau_s=_ROUGH_TAU_S),
    "round_two": without({}, tau_s=(10, 100)),
    "round_one": without({}, tau_s=(60,)),
    "no_hysteresis": without({}, sides=()),
    "free_hysteresis": without({"_HYSTERESIS_STIFFNESS": 1e-6}),
    "even_knots": without({"KNOTS": np.linspace(0, 1, len(KNOTS))}),
    "half_the_knots": without({"KNOTS": KNOTS[::2]}),
    "no_bounds": without({"_not_negative": linalg.solve}),
    "no_aftermaths": without({"_OMITTED": np.inf}),
    "not_held": without({"_held": lambda soc, log: soc}),
}
if not quick:
    removed["no_toll"] = without({"_TOLL": 1.0})
losses = {}
for key, (panasonic, a123) in removed.items():
    lost_mV = error_mV(a123, lfp_drive) - error_mV(lfp, lfp_drive)
    study.note("gains", "a123", key, "gain", "mV", lost_mV)
    study.quote(**{f"a123_{key}": lost_mV})
    losses[study.label(key)] = {
        "Panasonic": gain(key, panasonic, model, list(drives)),
        "A123's drive": f"{round(lost_mV, 1) + 0:.1f}",
    }
study.table(pd.DataFrame(losses).T, "How much the RMSE rises (mV) with each change")

# %% [markdown] tags=["finding"]
# Resistances that vary with the charge matter most, and the penalties on them and on the OCV earn their place. The hysteresis
# column pays only on the A123, whose one drive helped to choose it. Without the toll, that cell's search runs away and the round pairs step in, at little cost.
#
# **The search only saves you from a poor guess.** On the Panasonic it beats pairs at 3 and 50 s, but ties with 10 and 100 s. Even one
# pair at a round minute loses only {glue:text}`gain_round_one:.1f` ± {glue:text}`se_round_one:.1f` mV. The A123 wants faster pairs, and
# there those two guesses lose {glue:text}`a123_round_two:.1f` and {glue:text}`a123_round_one:.1f` mV.
#
# **The rest gain nothing on these drives.** Fewer knots would do, or even ones, and the hysteresis needs no penalty. Those stay only
# because other chapters' results rest on these fits. The columns for the breaks even cost a trace. They, the bounds and the held
# resistances guard against other logs: one that resumes soon after a load, a noisy one whose OCV would fall, and a slow
# discharge that goes deeper than the pulses. The book's tests simulate each.

# %% [markdown]
# ## Heat
#
# Whatever the voltage loses against the OCV becomes heat. We give the cell one temperature $T$, a heat capacity $C$, and a
# *cooling rate* $G$, in watts for each kelvin above the air:
#
# $$ C\, \dot T = I\,(V - \mathrm{OCV}) - G\,(T - T_\text{air}) $$ (circuit-heat)
#
# This is a lag again. The temperature chases $T_\text{air} + \text{heat}/G$, with the time constant $C/G$. The heat
# capacity belongs to the cell, but $G$ belongs to its surroundings, so no datasheet can give it. The big pulses warm the
# cell by a kelvin or two, and that is enough to fit it.


# %% tags=["method"]
@dataclass(frozen=True)
class Thermal:
    air_C: float
    cooling_W_K: float
    heat_J_K: float

    def temperature_C(self, log: Log, heat_W: Array) -> Array:
        # At the start and after a gap, we read the thermometer.
        afresh = log.gap | (log.step_s == 0)
        target_C = np.where(
            afresh, log.temperature_C, self.air_C + heat_W / self.cooling_W_K
        )
        step_s = np.where(afresh, np.inf, log.step_s)
        return lagged(target_C, step_s, self.heat_J_K / self.cooling_W_K)


def heat_W(model: Model, log: Log, start_soc: float = 1.0) -> Array:
    soc = start_soc + (log.charge_Ah - log.charge_Ah[0]) / model.capacity_Ah
    return log.current_A * (log.voltage_V - model.open_V(soc))


def fit_thermal(log: Log, heat_W: Array) -> Thermal:
    usual_s = 500  # a small cell's time constant, to start from
    peak_W = lagged(np.abs(heat_W), log.step_s, usual_s).max()
    guess_W_K = peak_W / np.ptp(log.temperature_C)
    guess_J_K = usual_s * guess_W_K

    def thermal(x: Array) -> Thermal:  # logarithms keep the two constants positive
        return Thermal(x[0], guess_W_K * np.exp(x[1]), guess_J_K * np.exp(x[2]))

    def misses_K(x: Array) -> Array:
        return thermal(x).temperature_C(log, heat_W) - log.temperature_C

    start, bounds = [log.temperature_C.min(), 0, 0], ([-100, -6, -6], [200, 6, 6])
    return thermal(optimize.least_squares(misses_K, start, bounds=bounds).x)


# %%
thermal = fit_thermal(pulses, heat_W(model, pulses))
lfp_thermal = fit_thermal(bench["a123/heating"], heat_W(lfp, bench["a123/heating"]))

# %% [markdown]
# ## The test: fifteen charges
#
# A charger pushes a constant current (CC) until the voltage meets its limit, and then holds that voltage (CV). The [chapter
# on charging](cccv_lifetime.ipynb) has a simulator for this, which wants just the table and the cooling that we now have.
# Does it match a real charge?
#
# We try it on eleven 1C charges of the Panasonic, and four of the A123, at 1C to 4C. (1C would fill the
# cell in an hour.) The rivals are the two single pairs, and the pairs at 10 and 100 s, all with the same cooling.
#
# Each simulation starts at the SOC that the resting voltage implies. Using the Ah that the charge went on to take would
# give the answer away. The folded cells hand our circuit to that simulator.


# %% tags=["method", "hide-input"]
# Write a circuit as the table that the charging simulator reads.
def _never_zero(r_ohm: Array) -> Array:
    """Simulators divide by R."""
    return r_ohm.clip(min=1e-3 * np.median(r_ohm.sum(axis=0)))


def as_table(model: Model) -> pd.DataFrame:
    """Two pairs, in the columns that `cccv_lifetime` reads."""
    r_ohm = _never_zero(model.r_ohm)
    c_F = model.tau_s[:, None] / r_ohm[1:]
    columns = [100 * model.soc, model.ocv_V, *r_ohm, *c_F]
    names = ["soc_percent", "ocv_V", "r0_ohm", "r1_ohm", "r2_ohm", "c1_F", "c2_F"]
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


# %% tags=["hide-input"]
# Simulate one charge of a circuit, with its cooling.
from battnb.library import cccv_lifetime as cccv


def as_two_pairs(model: Model) -> Model:
    """The simulator takes exactly two. Of more, the fastest become part of R0."""
    r_ohm, tau_s = model.r_ohm, model.tau_s
    if len(tau_s) == 0:  # two pairs without resistance
        r_ohm, tau_s = r_ohm * [[1], [0], [0]], np.array(_ROUND_S, float)
    elif len(tau_s) == 1:  # two halves
        r_ohm, tau_s = r_ohm[[0, 1, 1]] / [[1], [2], [2]], tau_s[[0, 0]]
    else:
        r_ohm, tau_s = np.vstack([r_ohm[:-2].sum(axis=0), r_ohm[-2:]]), tau_s[-2:]
    return replace(model, r_ohm=r_ohm, tau_s=tau_s)


def simulate_charge(
    model: Model, thermal: Thermal, rest_V: float, current_A: float, limit_V: float
) -> cccv.Charge:
    # The simulator wants a mass and an area. Only their products with its cp and h
    # matter.
    cell = cccv.Cell(
        as_table(as_two_pairs(model)),
        model.capacity_Ah,
        mass_kg=thermal.heat_J_K / 1000,
        area_m2=1.0,
    )
    cooling = cccv.Cooling(
        thermal.air_C, thermal.cooling_W_K, thermal.cooling_W_K, cp_J_kgK=1000.0
    )
    start_soc = np.interp(rest_V, model.ocv_V, model.soc)
    plan = cccv.Plan(
        start_soc, 1.0, (current_A / model.capacity_Ah,), current_A, limit_V
    )
    return cccv.charge(cell, plan, cooling, step_s=10.0, keep=True)


# %% tags=["hide-input"]
# Find the current, the start of CV and the peak temperature in a measured charge.
def observed(log: Log) -> dict[str, float]:
    """What a charge's log shows. The counter says when the current came on."""
    current_A = np.median(log.current_A[log.current_A > 0.9 * log.current_A.max()])
    first, last = np.flatnonzero(log.current_A > 0.99 * current_A)[[0, -1]]
    early_Ah = log.charge_Ah[first] - log.charge_Ah[0]
    on_s = log.time_s[first] - 3600 * early_Ah / current_A
    return {
        "current_A": current_A,
        "on_s": on_s,
        "rest_V": log.voltage_V[np.argmax(log.current_A > 0.02 * current_A) - 1],
        "cv_start": (log.time_s[last : last + 2].mean() - on_s) / 60,
        "peak_temperature": log.temperature_C[first:].max(),
    }


# %% tags=["hide-input"]
# Simulate every charge with each circuit, and record the errors.
CELLS = {  # the models, the cooling, the limit (V), the mass (kg) and the area (m²)
    "panasonic": (models, thermal, 4.2, 0.048, 0.0037),
    "a123": (lfps, lfp_thermal, 3.6, 0.076, 0.0053),
}
round_twos = dict(zip(CELLS, removed["round_two"], strict=True))
charges, traces = [], {}
for name in [name for name in bench if "/charge" in name]:
    (subject, test), seen = name.split("/"), observed(bench[name])
    its, fitted, limit_V, mass_kg, area_m2 = CELLS[subject]
    still_air = Thermal(fitted.air_C, 10 * area_m2, 1000 * mass_kg)
    for method, cell in {
        "one_pair": (its["one_pair"], fitted),
        "tuned_pair": (its["tuned_pair"], fitted),
        "round_two": (round_twos[subject], fitted),
        "improved": (its["improved"], fitted),
        "still_air": (its["improved"], still_air),
    }.items():
        outcome = simulate_charge(*cell, seen["rest_V"], seen["current_A"], limit_V)
        traces[name, method] = cccv.first_run(outcome)
        found = {"peak_temperature": outcome.peak_C[0]}
        if method != "still_air":
            found["cv_start"] = min(outcome.cv_start_s[0], outcome.duration_s[0]) / 60
        charges += [
            (key, subject, method, test, seen[key], found[key]) for key in found
        ]
keys = ["experiment", "subject", "method"]
table = pd.DataFrame(charges, columns=[*keys, "test", "measured", "predicted"])
for (experiment, subject, method), part in table.groupby(keys):
    study.record(
        experiment,
        subject,
        method,
        quantity=experiment,
        unit="min" if experiment == "cv_start" else "K",
        x=np.arange(len(part)) + 1,
        actual=part["measured"],
        predicted=part["predicted"],
        metrics=["mae"],
    )

# %% tags=["hide-input"]
# Draw one charge of each cell, and show the errors over all the charges.
SIGNALS = {
    "current_A": "Current (A)",
    "voltage_V": "Voltage (V)",
    "temperature_C": "Temperature (°C)",
}
figure, axes = plots.panels(3, 2, 6.2, sharex="col")
for column, name in enumerate(["panasonic/charge_2", "a123/charge_4C"]):
    log, trace = bench[name], traces[name, "improved"]
    minutes = (log.time_s - observed(log)["on_s"]) / 60
    for ax, (signal, label) in zip(axes[column::2], SIGNALS.items(), strict=True):
        ax.plot(minutes, getattr(log, signal), lw=2.5, label="measured", **measured)
        ax.plot(trace["time_s"] / 60, trace[signal], label="our model", **ours)
        ax.set(ylabel="" if column else label)
    assumed = traces[name, "still_air"]
    flawed = {"label": study.label("still_air"), **ROLES["flawed"]}
    ax.plot(assumed["time_s"] / 60, assumed["temperature_C"], **flawed)
    ax.set(xlabel="Time (min)", xlim=(-2, [90, 30][column]))
    axes[column].set(title=["Panasonic at 1C", "A123 at 4C"][column])
plots.legend(figure)
study.figure(
    figure,
    "Neither charge had any part in its model's fit. Both simulated voltages start too"
    " high, where the fitted resistances are large. With a textbook cooling rate in"
    " place of the fitted one, both cells run far too hot.",
    "Measured and simulated current, voltage and temperature during one charge of each"
    " cell.",
)
study.compare(
    "Mean absolute error over the charges. In this run, our model has"
    f" {pairs_in_words(model)} for the Panasonic, and {pairs_in_words(lfp)} for the"
    " A123",
    rows=["experiment", "method"],
    digits=2,
    experiment=["cv_start", "peak_temperature"],
    subject=list(CELLS),
)
each_charge = table.query("method == 'improved'").pivot_table(
    ["measured", "predicted"], ["subject", "test"], "experiment", sort=False
)
headings = {"cv_start": "start of CV (min)", "peak_temperature": "peak (°C)"}
each_charge = each_charge.swaplevel(axis=1).sort_index(axis=1).rename(columns=headings)
each_charge = each_charge.rename(index=lambda key: study.label(key).replace("_", " "))
study.table(each_charge.rename_axis(columns=[None] * 2), "Each charge", folded=True)

# %% [markdown] tags=["finding"]
# **The heat is about right, once the cooling is measured.** A textbook figure for still air, 10 W/m²K, has the
# Panasonic reach {glue:text}`still_air_C:.0f` °C. It reached {glue:text}`reached_C:.0f`, in a test chamber that cools
# far better than that. The fitted {glue:text}`cooling:.2f` W/K gets its peak to {glue:text}`peak_panasonic:.1f` K. The
# A123's error averages {glue:text}`peak_a123:.1f` K, but grows with the rate, to {glue:text}`lfp_worst_K:.1f` K at 4C.
# The Panasonic's fitted heat capacity, {glue:text}`heat_capacity:.0f` J/K, is more than a cell of 48 g should have, so
# it probably includes some of the holder.
#
# **The timing is always late,** by {glue:text}`cv_panasonic:.1f` and {glue:text}`cv_a123:.1f` minutes. The Panasonic's
# pulses only ever discharged it, and late in a charge the cell stands a little higher than they imply, so it meets the
# limit sooner. The A123's voltage is flat until it is nearly full, so there the question is mostly how much charge fits in.
# Our model has room for {glue:text}`lfp_room:.2f` Ah, and the cell took {glue:text}`lfp_taken:.2f`. That explains half
# of the miss at 1C.
#
# **On the Panasonic two simpler circuits are closer.** The tuned pair misses by {glue:text}`cv_panasonic_rival:.1f` minutes and
# {glue:text}`peak_panasonic_rival:.1f` K, and the pairs at 10 and 100 s by {glue:text}`cv_panasonic_round:.1f` minutes and
# {glue:text}`peak_panasonic_round:.1f` K. These are repeats of one charge on one cell, so they show a bias, and have no useful
# standard error. On the A123 both are worse than ours, and its own single pair is as good. So we keep the search for a cell
# that we do not know.

# %% [markdown]
# ## Where it fails
#
# ### Near empty

# %% tags=["hide-input"]
# Draw each drive's error against the state of charge.
figure, ax = plots.panels()
for drive in drives.values():
    misses = pd.Series(1000 * (model.voltage_V(drive) - drive.voltage_V))
    by_soc = (misses**2).groupby(
        2 * np.round(50 + 50 * drive.charge_Ah / 2.9)
    ).mean() ** 0.5
    ax.semilogy(by_soc, lw=1, alpha=0.7, **ours)
ax.set(xlabel="SOC (% of 2.9 Ah)", ylabel="RMSE (mV)")
plots.plain_log_ticks(ax.yaxis)
study.figure(
    figure,
    "Each line is a drive. In the last tenth of the charge, the error grows tenfold.",
    "Error of the modelled voltage against state of charge, for each drive.",
)

# %% [markdown] tags=["finding"]
# Near empty, a long load drains the surface of the grains faster than their cores can refill it, and the voltage collapses.
# A pulse of 10 s never gets that far, and a circuit's drop can only be proportional to the current. This matters more than
# its share of the drive suggests, because it decides *when the drive ends*. Forecasts of the [time left](time_left.ipynb) inherit this fault.

# %% [markdown]
# ```{exercise} How hard may I pull? 15 minutes
# :label: circuit-power
# A car asks how much current it may draw for 10 s, before the voltage falls to `floor_V`. Write `most_current_A(model, soc, floor_V)`, a positive number,
# for a rested cell. Use your `pulse_resistance_ohm`. Where would you distrust it?
# ```
#
# ```{solution-start} circuit-power
# :class: dropdown
# ```
# Divide the OCV's height above the floor by the 10 s resistance. Distrust it near empty, and beyond the test's largest pulse.


# %% tags=["solution"]
def most_current_A(model: Model, soc: float, floor_V: float) -> float:
    return float((model.open_V(soc) - floor_V) / pulse_resistance_ohm(model, soc, 10))


# %% tags=["check"]
# The OCV runs from 3 to 4 V. After 10 s, the pair has half of its resistance.
pulled_ends, pulled_s = np.array([0.0, 1.0]), np.array([10 / np.log(2)])
pulled_ohm = np.array([[0.04, 0.02], [0.06, 0.02]])
pulled = Model(
    2.0, pulled_ends, 3 + pulled_ends, pulled_ohm, pulled_s, np.zeros(2), 0.0
)
pulled_slips = {
    "give the size of the current, without its sign": -16,
    "the pair adds to R0 within 10 s": 0.8 / 0.03,
    "the pair has not settled after 10 s": 0.8 / 0.07,
    "only the voltage above the floor may be lost": 3.5 / 0.05,
}
battnb.expect(
    most_current_A,
    pulled,
    0.5,
    2.7,
    gives=0.8 / 0.05,
    slips=pulled_slips,
    hint="the voltage may fall from model.open_V(soc) to floor_V",
)
battnb.expect(
    most_current_A,
    pulled,
    0.75,
    2.95,
    gives=0.8 / 0.04,
    hint="both the OCV and the resistance depend on the SOC",
)
# A second pair, of 0.06 Ω, has three quarters of its resistance after 10 s.
two_pairs = replace(
    pulled, r_ohm=np.vstack([pulled_ohm, [0.06, 0.06]]), tau_s=10 / np.log([2, 4])
)
battnb.expect(
    most_current_A,
    two_pairs,
    0.5,
    3.0,
    gives=0.5 / 0.095,
    hint="pulse_resistance_ohm counts every pair",
)
print({f"{z:.0%}": f"{most_current_A(model, z, 2.5):.0f} A" for z in (0.05, 0.2, 0.8)})

# %% [markdown]
# ```{solution-end}
# ```
#
# ### Hysteresis
#
# A rested LFP cell shows a higher voltage if it was last charged than if it was last discharged, and waiting hardly
# closes the gap. The fit's extra column keeps that gap out of the resistances, but the circuit has no state for it. It
# keeps the curve of the first log, which here is a discharge.

# %% tags=["hide-input"]
# Draw the A123's two curves, and the model's error on a drive and on a charge.
lfp_charge = bench["a123/charge_1C"]
figure, (left, right) = plots.panels(1, 2)
for log, dashes, way in [
    (lfp_logs[1], "-", "discharge"),
    (lfp_logs[2], "--", "charge"),
]:
    soc = (log.charge_Ah - _joined(lfp_logs).charge_Ah.min()) / lfp.capacity_Ah
    left.plot(100 * soc, log.voltage_V, dashes, lw=1.2, label=f"slow {way}", **measured)
left.plot(100 * lfp.soc, lfp.ocv_V, label="our model", **ours)
for log, dashes, label in [
    (lfp_drive, "-", "a drive"),
    (lfp_charge, "--", "1C charge"),
]:
    start_soc = float(np.interp(log.voltage_V[0], lfp.ocv_V, lfp.soc))
    misses_mV = pd.Series(1000 * (lfp.voltage_V(log, start_soc) - log.voltage_V))
    by_soc = misses_mV.groupby(
        np.round(100 * (start_soc + log.charge_Ah / lfp.capacity_Ah))
    ).mean()
    right.plot(by_soc.loc[25:85], dashes, label=label, **ours)
left.set(xlabel="SOC (%)", ylabel="Voltage (V)", ylim=(3.1, 3.45))
right.set(xlabel="SOC (%)", ylabel="Model − measured (mV)", ylim=(None, 70))
left.legend(loc="lower right")
right.legend(loc="upper right")
study.figure(
    figure,
    "The A123 has two curves, and our model follows the lower. So it is about right on"
    " a drive, and too low through the middle of a 1C charge.",
    "The A123's slow charge and discharge with the fitted curve, and the model's error"
    " on a drive and on a charge.",
)
study.quote(
    gap_mV=1000 * np.interp(0.5, lfp.soc, lfp.hysteresis_V),
    plateau_mV=1000 * float(lfp.open_V(0.65) - lfp.open_V(0.35)),
    lfp_drive=study.value("drives", "a123", "improved", "rmse"),
)

# %% [markdown] tags=["finding"]
# At half charge the two curves are {glue:text}`gap_mV:.0f` mV apart, while the OCV rises by only
# {glue:text}`plateau_mV:.0f` mV from 35% to 65%. The error on the drive, {glue:text}`lfp_drive:.0f` mV, sounds as good as
# the Panasonic's. For telling how full the cell is, it is a disaster.
#
# ### Cold, age and other cells
#
# Both cells were young, and near 25 °C. Resistance rises steeply in the cold and grows with age, and the model knows
# neither. There is one cell of each type, so we cannot say how well a model fits others of its type.
#
# A cold pulse test alone is no cure, because a cold cell warms itself, and its slow drop is far larger. [The chapter on winter](cold_weather.ipynb) fits one
# model to tests at several temperatures. It also tries this circuit on a third cell, where the error grows several-fold beyond the currents of the pulse test.

# %% [markdown]
# ## On your data
#
# Give it a pulse test, or any log with rests and steps in current over a wide range of charge. More files, such as a slow
# discharge, are optional. The model goes into the run's folder, where the charging simulator and the fuel gauge can use it.
#
# ```bash
# battnb run circuit_fit --data pulses.csv --out runs/cell
# battnb run circuit_fit --data drive.csv --model runs/cell
# battnb run cccv_lifetime --data runs/cell/circuit.csv --model runs/cell
# battnb run fuel_gauge --data today.csv --model runs/cell
# ```
#
# The second command checks the model on a drive that it was not fitted to. Always do that. The first two call one class, which you can import:
#
# ```python
# from battnb.library import Circuit
#
# circuit = Circuit().fit(["pulses.csv", "slow_discharge.csv"])
# print(circuit.predict("drive.csv"))
# parameters = circuit.to_pybamm()  # for PyBaMM's Thevenin model
# ```
#
# The folded cells add nothing to the fit. They pick the main log, refuse logs that cannot give a model, and say what
# the tests did not cover. [The manual](../manual/answers.md#a-model-of-your-cell) says what it checks and writes.


# %% tags=["method", "hide-input"]
# Read your logs and their temperatures, and measure how much each can tell.
_KIND = "circuit_fit"
_PULSE_RESTS_S = 7200  # a pulse test rests for longer than this, and a drive for less
_MOST_ROWS = 150_000  # more would only slow the fit
# Shares of the cell's usual voltage, so that they serve a pack too.
_UNLOGGED_WARNS, _UNLOGGED_REFUSES = 0.01, 0.04
_POOR_FIT, _NO_FIT, _OTHER_CELL, _NARROWEST_OCV = 0.006, 0.02, 0.025, 0.03
_OFF_SCALE = 0.15  # of the capacity: further past full or empty than any test goes
_POSSIBLE_C = -80, 150
_Stated = float | Sequence[float] | Mapping[str, float] | None
_STATE_IT = "state it with temperature_C, as in `-p temperature_C 10`"


def _possible_C(value: Any) -> float:
    numeric = isinstance(value, Real) and not isinstance(value, bool)
    if not (numeric and _POSSIBLE_C[0] < value < _POSSIBLE_C[1]):
        raise battnb.InputError(
            f"temperature_C must be in °C, from {_POSSIBLE_C[0]} to {_POSSIBLE_C[1]};"
            f" it is {value!r}"
        )
    return float(value)


def _stated_C(
    draft: Draft, given: Any, names: Sequence[str], lacking: Sequence[str]
) -> dict[str, float]:
    """The user's temperature for each log that has none of its own."""
    if isinstance(given, Mapping):
        stated = dict(given)
        if unknown := [str(name) for name in stated if name not in names]:
            raise battnb.InputError(
                f"temperature_C names {some_of(unknown)}, but the logs are"
                f" {some_of(names)}"
            )
    else:
        values = [] if given is None else np.array(given, object).ravel().tolist()
        whose = lacking if lacking and len(values) != len(names) else names
        values = values * len(whose) if len(values) == 1 else values
        if values and len(values) != len(whose):
            raise battnb.InputError(
                f"temperature_C has {len(values)} values; give one, or one for each of"
                f" these logs, in this order: {', '.join(whose)}"
            )
        stated = dict(zip(whose, values, strict=False))
    stated = {name: _possible_C(value) for name, value in stated.items()}
    if own := [name for name in stated if name not in lacking]:
        draft.warn(
            f"The logged temperature is used for {some_of(own)}, not the stated."
        )
    return {name: value for name, value in stated.items() if name in lacking}


def _working_C(log: Log) -> Array:
    """The low, usual and high temperature while charge flows; NaN if none is known."""
    known = np.isfinite(log.temperature_C)
    if not known.any():
        return np.full(3, np.nan)
    flowed_As = (np.abs(log.current_A) * log.step_s * ~log.gap)[known] + 1e-12
    return np.quantile(
        log.temperature_C[known],
        [0.05, 0.5, 0.95],
        weights=flowed_As,
        method="inverted_cdf",
    )


def _cold() -> Any:
    """The methods for several temperatures, which in turn import these."""
    from battnb.library import cold_weather

    return cold_weather


def _logs(
    draft: Draft, job: str = "a circuit", temperature_C: _Stated = None
) -> dict[str, Log]:
    """Each log that has a battery's voltage, by its name."""
    draft.need_logs(job)
    by_cell = dict(
        list(draft.tables.samples.groupby("cell", observed=True, sort=False))
    )
    lacking = [
        name for name, own in by_cell.items() if own["temperature_C"].isna().all()
    ]
    stated_C = _stated_C(draft, temperature_C, list(map(str, by_cell)), lacking)

    def log_of(name: str) -> Log:
        samples = by_cell[name]
        if samples["voltage_V"].median() <= 0:
            raise battnb.InputError(f"the voltage of {name} is mostly zero or negative")
        if name in stated_C:
            samples = samples.assign(temperature_C=stated_C[name])
        (log,) = logs_of(replace(draft.tables, samples=samples)).values()
        return log

    return draft.each(by_cell, log_of)


def _stepped_Ah(log: Log) -> float:
    """The range of charge over which the log has steps in current, in whole tenths."""
    span_Ah = float(np.ptp(log.charge_Ah))
    if span_Ah == 0 or not log.current_A.any() or _steps(log).sum() < _FEWEST_STEPS:
        return 0.0
    shares = (log.charge_Ah[_steps(log)] - log.charge_Ah.min()) / span_Ah
    tenths = len(np.unique((10 * shares).astype(int)))
    return span_Ah * tenths / 10 if tenths >= 5 else 0.0


def _uncounted_V(log: Log) -> float:
    """How far the voltage moved with no charge counted: in gaps, and in leaps at
    rest.
    """
    idle = np.abs(log.current_A) < 0.005 * np.abs(log.current_A).max()
    moved_V, level_V = np.diff(log.voltage_V), np.median(log.voltage_V)
    uncounted = np.abs(np.diff(log.charge_Ah)) < 1e-3 * np.ptp(log.charge_Ah)
    usual_V = np.maximum(np.abs(np.roll(moved_V, 1)), np.abs(np.roll(moved_V, -1)))
    resting = idle[1:] & idle[:-1] & np.roll(idle, 1)[:-1]
    leaps = resting & (np.abs(moved_V) > 5 * usual_V + 0.002 * level_V)
    return float(np.abs(moved_V[uncounted & (log.gap[1:] | leaps)].sum()))


# %% tags=["method", "hide-input"]
# Correct a counter that drifts, and thin out a very long log.
def closed(log: Log) -> Log:
    """From full to empty and gently back ends where it began, whatever was counted."""
    charge_Ah, bottom = log.charge_Ah, int(log.charge_Ah.argmin())
    gentle_V = log.voltage_V * (np.abs(log.current_A) < np.ptp(charge_Ah) / 10)
    top_V, back_V = gentle_V[: bottom + 1].max(), gentle_V[bottom:].max()
    out_Ah, in_Ah = np.ptp(charge_Ah[: bottom + 1]), np.ptp(charge_Ah[bottom:])
    drifted = 0.01 * out_Ah < abs(in_Ah - out_Ah) < 0.2 * out_Ah
    if not (drifted and abs(back_V - top_V) < 0.01 * top_V):
        return log
    back_Ah = (charge_Ah[bottom:] - charge_Ah[bottom]) * out_Ah / in_Ah
    return replace(
        log, charge_Ah=np.r_[charge_Ah[:bottom], charge_Ah[bottom] + back_Ah]
    )


def thinned(log: Log, tick_s: float, steps: Any = None) -> Log:
    """The log in longer ticks, but for the minute after each step in current."""
    if tick_s <= 1:
        return log
    steps = _steps(log) if steps is None else steps
    stepped_s = np.maximum.accumulate(np.where(steps, log.time_s, -np.inf))
    due = np.diff(log.time_s // tick_s, prepend=-1) > 0
    kept = (log.time_s - stepped_s < 60) | log.gap
    return log[due | kept | np.append(kept[1:], True)]


# %% tags=["method", "hide-input"]
# Choose the main log, refuse logs that omit charge, and fit at one temperature.
def _rested_s(log: Log) -> float:
    idle = np.abs(log.current_A) < 0.01 * np.ptp(log.charge_Ah)
    return float(log.step_s[idle].sum())


def _to_fit(draft: Draft, logs: Mapping[str, Log]) -> dict[str, Log]:
    """The logs that can be used. The one with the most to tell comes first."""
    widest_Ah = max(map(_stepped_Ah, logs.values()))
    # A drive may go a little deeper than the pulse test, but it shows no OCV.
    wide = [name for name, log in logs.items() if _stepped_Ah(log) >= 0.9 * widest_Ah]
    rested = [name for name in wide if _rested_s(logs[name]) > _PULSE_RESTS_S]
    main = max(rested or wide, key=lambda name: _stepped_Ah(logs[name]))
    if not _stepped_Ah(logs[main]):
        raise battnb.InputError(
            "a circuit needs rests and steps in current at several levels of charge, as"
            " in a pulse test or a drive, and no log has them; if one test is split"
            " over several files, give --join"
        )
    if idle := [name for name, log in logs.items() if np.ptp(log.charge_Ah) == 0]:
        draft.warn(f"Left out, since no charge flows: {some_of(idle)}.")
    logs = {name: logs[name] for name in [main, *logs] if name not in idle}
    for name, log in logs.items():
        unlogged_V, level_V = _uncounted_V(log), np.median(log.voltage_V)
        fault = (
            f"in {name} the voltage moves by {1000 * unlogged_V:.0f} mV where nothing"
            " is logged"
        )
        if unlogged_V > _UNLOGGED_REFUSES * level_V:
            raise battnb.InputError(
                f"{fault}: the log omits charges or discharges, and no counter says how"
                " large they were; export it with the cycler's count of Ah, or name"
                " that column with --column capacity=NAME"
            )
        if unlogged_V > _UNLOGGED_WARNS * level_V:
            draft.warn(
                f"The capacity may be too small: {fault}, and no charge is counted"
                " there."
            )
    # A log without steps needs no fine ticks, and would outweigh the pulses by its
    # length.
    return {
        name: log if _steps(log).sum() >= _FEWEST_STEPS else in_seconds(log, 10)
        for name, log in logs.items()
    }


def _at_one_temperature(
    draft: Draft, given: Mapping[str, Log]
) -> tuple[Model, dict[str, Log]]:
    """The model, and the logs on its scale of charge."""
    tick_s = np.ceil(sum(len(log.time_s) for log in given.values()) / _MOST_ROWS)
    logs = aligned([closed(thinned(log, tick_s)) for log in given.values()])
    named = dict(zip(given, logs, strict=True))
    _check_one_cell(draft, named)
    tests = [name for name, log in given.items() if _stepped_Ah(log)]
    unknown = [name for name in tests if np.isnan(given[name].temperature_C).all()]
    if len(tests) > 1 and unknown:
        draft.warn(
            f"No temperature is known for {some_of(unknown)}, so all the tests are"
            f" taken to be at one. If they are not, {_STATE_IT}."
        )
    model = identify(logs)
    _check_fit(draft, model, logs)
    return model, named


# %% tags=["method", "hide-input"]
# Refuse logs that seem to come from different cells.
def _larger(log: Log, main: Log) -> bool:
    """Whether it goes far beyond the main log's empty, and yet to no lower voltage."""
    beyond = (main.charge_Ah.min() - log.charge_Ah.min()) / np.ptp(main.charge_Ah)
    return bool(beyond > _OFF_SCALE and log.voltage_V.min() > main.voltage_V.min())


def _check_one_cell(draft: Draft, logs: Mapping[str, Log]) -> None:
    (main, first), *others = logs.items()
    alone = fit([first], _ROUGH_TAU_S)
    for name, log in others:
        soc = (log.charge_Ah - first.charge_Ah.min()) / alone.capacity_Ah
        shared = (soc > 0.05) & (soc < 0.95)
        expected_V = alone.voltage_V(log, soc[0])
        # The drop under another kind of load is hard to foresee: half is allowed for.
        drop_V = np.abs(expected_V - alone.open_V(soc))
        off_V = np.abs(expected_V - log.voltage_V) - 0.5 * drop_V
        allowed_V = _OTHER_CELL * np.median(alone.ocv_V) + 3 * alone.error_V
        apart = shared.any() and np.median(off_V[shared]) > allowed_V
        if apart or _larger(log, first):
            raise battnb.InputError(
                f"{name} does not follow the model of {main}; all the files must be of"
                " one cell at one age, and if a log has no temperature and differs in"
                f" that, {_STATE_IT}"
            )
        if not shared.any():
            draft.warn(
                f"{name} shares no range of charge with {main}, so its place on the"
                " scale is a guess."
            )


# %% tags=["method", "hide-input"]
# Refuse a fit that has failed, and warn of a doubtful one.
def _check_fit(draft: Draft, model: Model, logs: Sequence[Log]) -> None:
    level_V = float(np.median(model.ocv_V))
    if np.ptp(model.ocv_V) < _NARROWEST_OCV * level_V:
        raise battnb.InputError(
            "the logs cover too narrow a range of charge: the resting voltage only"
            f" runs from {model.ocv_V[0]:.3f} to {model.ocv_V[-1]:.3f} V; if one test"
            " is split over several files, give --join"
        )
    if model.error_V > _NO_FIT * level_V:
        raise battnb.InputError(
            f"no circuit fits these logs: the best is out by {1000 * model.error_V:.0f}"
            " mV; check the current's sign and units with `battnb inspect`, and that"
            " all the files are of one cell at one age, with the right temperatures"
        )
    if model.error_V > _POOR_FIT * level_V:
        draft.warn(
            f"The fit is poor, at {1000 * model.error_V:.0f} mV. Are all the logs of"
            " one cell at one age, with the right temperatures?"
        )
    if (finest_s := np.median(logs[0].step_s[_steps(logs[0])])) > 3:
        draft.warn(
            f"The steps in current are logged every {finest_s:.3g} s, so R0 includes"
            " all that is faster than that."
        )
    if sum(map(_rested_s, logs)) < 600:
        draft.warn(
            "The logs have hardly any rest, so the OCV is uncertain: it may hold some"
            " of the drop under load."
        )
    if (gap_V := np.median(model.hysteresis_V)) > 0.005 * level_V:
        draft.warn(
            f"A charge lies about {1000 * gap_V:.0f} mV above a discharge. The circuit"
            " has no such hysteresis: its one curve suits the mix of the two in the"
            " main log."
        )


# %% tags=["method", "hide-input"]
# Warn if the logs miss full or empty, or if the current sensor has an offset.
def _range_remark(draft: Draft, model: Model, lowest_V: float) -> str:
    """Words for the answer, if the logs seem to stop short of full or empty.

    That can be told only of a curve like one lithium-ion cell's, layered oxide or LFP.
    """
    low_V, level_V, high_V = model.open_V(np.array([0, 0.5, 1]))
    flat = np.ptp(model.open_V(np.array([0.3, 0.7]))) < 0.12
    if level_V > 3.45 and high_V < 4.45:  # a layered oxide
        full_V = 4.08
    elif flat and 3.15 < level_V < 3.45:  # LFP
        full_V = 3.35
    else:
        draft.warn(
            "0% and 100% are the emptiest and fullest points in the logs, at"
            f" {low_V:.3g} and {high_V:.3g} V. Whether this cell or pack is empty and"
            " full there cannot be told."
        )
        return ""
    # Near empty the OCV bends down, and a load takes it far below its middle.
    bends_by = 0.89 if lowest_V > 0.84 * level_V else 0.925
    missed = {
        "empty": low_V > bends_by * np.median(model.ocv_V),
        "full": high_V < full_V,
    }
    if not any(missed.values()):
        return ""
    draft.warn(
        "The logs do not seem to reach"
        f" {' or '.join(end for end in missed if missed[end])}. The capacity, and the"
        " SOC, describe only the range that they cover. A slow discharge from full to"
        " empty, given as a second file, would extend it."
    )
    return ", which is only part of its range"


def _offset_remark(draft: Draft, model: Model, log: Log) -> str:
    """Words for the answer, if the current that is read at rest adds up."""
    size_A = np.abs(log.current_A)
    quiet = (size_A < 0.05 * np.quantile(size_A, 0.999)) & ~log.gap
    if quiet.mean() <= 0.2:
        return ""
    rest_A = np.median(log.current_A[quiet])
    steady = np.abs(log.current_A[quiet] - rest_A) < 0.005 * model.capacity_Ah
    rest_Ah = abs(np.diff(log.charge_Ah, prepend=log.charge_Ah[0])[quiet].sum())
    read_Ah = abs(rest_A) * log.step_s[quiet].sum() / 3600
    if steady.mean() <= 0.8 or min(rest_Ah, read_Ah) <= 0.02 * model.capacity_Ah:
        return ""
    draft.warn(
        f"In the rests of the main log the current reads {1000 * rest_A:.3g} mA, which"
        f" adds up to {rest_Ah:.2g} Ah. If that is the sensor's offset, the capacity is"
        " wrong by at least as much: subtract it from the current, and leave out any"
        " counter."
    )
    return ", unless its current sensor has an offset"


# %% tags=["method", "hide-input"]
# Fit the cooling, if some log's temperature follows its heat.
def measured_thermal(log: Log, heat_W: Array) -> Thermal | None:
    """A thermal model, if the cell's own heat clearly explains its temperature."""
    known = np.isfinite(log.temperature_C)
    read_C = log.temperature_C[known]
    if known.mean() < 0.5 or np.ptp(np.quantile(read_C, [0.001, 0.999])) < 0.2:
        return None
    # Between sparse readings we interpolate. Where the thermometer failed, we skip.
    filled_C = np.interp(log.time_s, log.time_s[known], read_C)
    kept = (
        log.time_s - np.maximum.accumulate(np.where(known, log.time_s, -np.inf)) < 120
    )
    resumed = np.diff(kept.astype(int), prepend=1) > 0
    log = replace(log, temperature_C=filled_C, gap=log.gap | resumed)[kept]
    filled_C, heat_W = filled_C[kept], heat_W[kept]
    found = fit_thermal(log, heat_W)
    heated_K = np.std(found.temperature_C(log, heat_W) - filled_C)
    unheated_K = np.std(found.temperature_C(log, 0 * heat_W) - filled_C)
    explained = heated_K < 0.8 * min(unheated_K, filled_C.std())
    tau_s, longest_s = found.heat_J_K / found.cooling_W_K, float(np.ptp(log.time_s))
    return found if explained and 20 < tau_s < min(longest_s, 20_000) else None


def _best_thermal(
    model: Model, logs: Sequence[Log], starts: Sequence[float]
) -> Thermal | None:
    """From the log whose temperature moves most, of those that the heat explains."""
    best, rise_K = None, 0.0
    for log, start in zip(logs, starts, strict=True):
        found = measured_thermal(log, heat_W(model, log, start))
        if found and np.nanstd(log.temperature_C) > rise_K:
            best, rise_K = found, float(np.nanstd(log.temperature_C))
    return best


# %% tags=["method", "hide-input"]
# Turn a model into plain numbers for its file, and check them on loading.
def as_values(
    model: Model, thermal: Thermal | None, logs: Sequence[Log]
) -> dict[str, Any]:
    """Plain numbers for the model's file, with the range of what the logs tested."""
    rows = _joined(logs)
    seen_C = rows.temperature_C[np.isfinite(rows.temperature_C)]
    form = {} if isinstance(model, _LaggedCurrents) else {"form": "standard"}
    return (
        asdict(model)
        | form
        | {
            "thermal": asdict(thermal) if thermal else None,
            "tested_V": np.quantile(rows.voltage_V, [0, 1]),
            "tested_A": np.quantile(rows.current_A, [0, 1]),
            "tested_C": np.quantile(seen_C, [0.001, 0.999]) if len(seen_C) else None,
        }
    )


class _LaggedCurrents(Model):
    """A saved model of format 1 or 2 was fitted as R times the lagged current."""

    def drop_V(self, log: Log, soc: Array) -> Array:
        return (self.resistances_ohm(soc) * branch_currents_A(log, self.tau_s)).sum(0)


def restored(values: Mapping[str, Any]) -> Model:
    kind = Model if "form" in values else _LaggedCurrents
    if "energy_kJ_mol" in values:
        kind = _cold().ColdModel
    found: list[Any] = [np.array(values[f.name], float)[()] for f in fields(kind)]
    return kind(*found)


def _checked(values: Values) -> dict[str, Any]:
    soc = values.numbers("soc", None)
    pairs = len(values.numbers("tau_s", None, above=0))
    values.require(len(soc) > 1 and np.diff(soc).min() > 0, "its SOC does not rise")
    values.require(
        abs(soc[0]) + abs(soc[-1] - 1) < 1e-6, "its SOC does not run from 0 to 1"
    )
    values.require(0 < pairs < 10, "it needs one to nine pairs")
    values.numbers("capacity_Ah", above=0)
    ocv_V = values.numbers("ocv_V", len(soc))
    values.require(
        np.diff(ocv_V).min() > -1e-9 and ocv_V[-1] > max(ocv_V[0], 0),
        "its OCV does not rise",
    )
    for name, shape in {
        "r_ohm": [pairs + 1, len(soc)],
        "hysteresis_V": [len(soc)],
        "error_V": [],
    }.items():
        values.require(
            np.min(values.numbers(name, *shape)) > -1e-9, f"{name} is negative"
        )
    for name in ("tested_V", "tested_A", "tested_C"):
        ends = values.numbers(name, 2, optional=name == "tested_C")
        values.require(ends is None or ends[0] <= ends[1], f"{name} is reversed")
    if values.saved.get("thermal") is not None:
        for name, least in {"air_C": -273, "cooling_W_K": 0, "heat_J_K": 0}.items():
            values.numbers(f"thermal.{name}", above=least)
    values.require(values.saved.get("form", "standard") == "standard", "unknown form")
    if "energy_kJ_mol" in values.saved:
        _cold()._check_saved(values, pairs + 1, len(soc))
    return {"thermal": None, "tested_C": None} | values.saved


# %% tags=["method", "hide-input"]
# Fit your logs, and put the result into words.
def _traced(
    draft: Draft, name: str, model: Model, log: Log, soc: Array
) -> dict[str, Any]:
    predicted_V = model.voltage_V(log, soc[0])
    draft.add(name, "voltage", "V", log.time_s, [predicted_V, np.nan, np.nan])
    error_mV = float(1000 * battnb.score("rmse", log.voltage_V, predicted_V))
    return {"log": log, "soc": soc, "predicted_V": predicted_V, "error_mV": error_mV}


_OTHER_CHAMBER_K = 8  # logs that differ by this much need a model over temperature,
_SWEEP_K = 12  # and so do logs that span this much, as when a cold cell warms itself


def _fitted(draft: Draft, temperature_C: _Stated) -> tuple[dict[str, Any], Answer]:
    """The numbers for the model's file, and the words for its user."""
    given = _to_fit(draft, _logs(draft, temperature_C=temperature_C))
    low_C, usual_C, high_C = np.transpose([_working_C(log) for log in given.values()])
    several = (usual_C[:, None] - usual_C >= _OTHER_CHAMBER_K).any()
    several |= (high_C[:, None] - low_C >= _SWEEP_K).any()
    with threadpool_limits(1):  # the matrices are small
        fitter = _cold()._at_several_temperatures if several else _at_one_temperature
        model, named = fitter(draft, given)
        logs, main = list(named.values()), next(iter(named))
        zero_Ah = min(log.charge_Ah.min() for log in logs)
        socs = [(log.charge_Ah - zero_Ah) / model.capacity_Ah for log in logs]
        # Another chamber may cool the cell differently.
        alike = np.flatnonzero(~(np.abs(usual_C - usual_C[0]) >= _OTHER_CHAMBER_K))
        thermal = _best_thermal(
            model, [logs[k] for k in alike], [socs[k][0] for k in alike]
        )
    if thermal is None:
        draft.warn(
            "No cooling rate was fitted: the temperature is missing, or does not"
            " follow the cell's heat clearly enough."
        )
    traces = {
        name: _traced(draft, name, model, log, soc)
        for name, log, soc in zip(named, logs, socs, strict=True)
    }
    values = as_values(model, thermal, logs)
    remarks = _range_remark(draft, model, values["tested_V"][0]) + _offset_remark(
        draft, model, logs[0]
    )
    lasting = f"{number(1000 * model.resistances_ohm(0.5).sum())} mΩ"
    if several:
        values["reached"] = _cold()._reached(logs, socs)
        lasting = _cold()._lasting_in_words(model, values["tested_C"])
    worst = max(traces, key=lambda name: traces[name]["error_mV"]) if several else main
    whose = f"the worst of its logs, {worst}," if several else f"{main},"
    return values, draft.answer(
        f"The cell holds {model.capacity_Ah:.3g} Ah between resting voltages of"
        f" {model.ocv_V[0]:.2f} and {model.ocv_V[-1]:.2f} V{remarks}. Under a lasting"
        f" load at half charge it has {lasting}. The model follows {whose} which it was"
        f" fitted to, to {number(traces[worst]['error_mV'], 2)} mV. That is no test:"
        " another load usually gives tens of millivolts, and a harder one more. To"
        " check the model, replay a drive that it was not fitted to.",
        traces=traces,
    )


# %% tags=["method", "hide-input"]
# Say where a log goes beyond the conditions that the model was fitted in.
_MARGINS_K = {False: (7, 10), True: (3, 5)}  # by whether the model follows temperature


def _outside_C(values: Mapping[str, Any], low_C: float, high_C: float) -> str:
    """Words for a range of temperature that goes beyond the model's; or none."""
    if values["tested_C"] is None:
        return ""
    (least_C, most_C), follows = values["tested_C"], "energy_kJ_mol" in values
    below_K, above_K = _MARGINS_K[follows]
    if not (low_C < least_C - below_K or high_C > most_C + above_K):
        return ""
    at_C, least_C, most_C = map(
        round, [low_C if low_C < least_C - below_K else high_C, least_C, most_C]
    )
    fitted = f"from {least_C} to {most_C}" if follows else f"near {least_C}"
    return f"it reaches {at_C} °C, and the model was fitted {fitted} °C"


def _other_cell(values: Mapping[str, Any], name: str, log: Log) -> battnb.InputError:
    if outside := _outside_C(values, *_working_C(log)[::2]):
        return battnb.InputError(
            f"{name} does not follow the model: {outside}; fit the circuit again, with"
            " tests at that temperature among the files"
        )
    model = restored(values)
    low_V, high_V = model.ocv_V[[0, -1]]
    return battnb.InputError(
        f"{name} does not behave like the model's cell of {model.capacity_Ah:.3g} Ah"
        f" and {low_V:.2f} to {high_V:.2f} V; check that the model is of this cell,"
        " and of this temperature, and the current's unit and sign with"
        " `battnb inspect`"
    )


def _beyond_tests(values: Mapping[str, Any], log: Log, soc: Array) -> list[str]:
    outside = _outside_C(values, *_working_C(log)[::2])
    found = [outside] if outside else []
    peak_A = np.quantile(np.abs(log.current_A), 0.99)
    if peak_A > 1.25 * np.abs(values["tested_A"]).max():
        found.append("its current is larger than any in the model's tests")
    if "reached" in values:
        found += _cold()._beyond_reached(values, log, soc)
    if np.mean((soc < -0.03) | (soc > 1.03)) > 0.02:
        found.append("it goes beyond the range of charge that the model was fitted on")
    return found


# %% tags=["method", "hide-input"]
# Replay a log through the model, and report the error.
_IDLE_C = 0.02  # a smaller current, in capacities an hour, is a rest
_SETTLING_S = 60  # after so long a rest, its last voltage is better than its first


def _opening_soc(model: Model, log: Log) -> float:
    """From the voltage of the log's opening rest, or else of its first row."""
    resting = np.abs(log.current_A) < _IDLE_C * model.capacity_Ah
    last = max(int(np.logical_and.accumulate(resting & ~log.gap).sum()) - 1, 0)
    if log.time_s[last] - log.time_s[0] < _SETTLING_S or type(model) is _LaggedCurrents:
        last = 0
    row, soc = log[last : last + 1], np.array([0.5])
    for _ in range(3):  # the drop across R0 depends on the SOC that we seek
        soc = np.interp(row.voltage_V - model.drop_V(row, soc), model.ocv_V, model.soc)
    return float(soc[0] - (row.charge_Ah[0] - log.charge_Ah[0]) / model.capacity_Ah)


def _followed(
    circuit: "Circuit", draft: Draft, name: str, log: Log, start_soc: float | None
) -> dict[str, Any]:
    model, log = circuit.model, circuit._ready(draft, name, log)
    start = _opening_soc(model, log) if start_soc is None else start_soc
    soc = start + (log.charge_Ah - log.charge_Ah[0]) / model.capacity_Ah
    trace, level_V = _traced(draft, name, model, log, soc), np.median(model.ocv_V)
    # By charge and not by time, or a long hold at the limit would decide.
    weights = np.abs(log.current_A) * log.step_s * ~log.gap + 1e-12
    off_V = np.abs(trace["predicted_V"] - log.voltage_V)
    usual_V = np.quantile(off_V, 0.5, weights=weights, method="inverted_cdf")
    # Where the temperature or the user's own start may be to blame, the error is shown.
    excused = (
        _outside_C(circuit._values, *_working_C(log)[::2]) or start_soc is not None
    )
    unlike = usual_V > 2 * _OTHER_CELL * level_V and not excused
    guessed = start_soc is None and abs(log.current_A[0]) > 0.1 * model.capacity_Ah
    if unlike and guessed:
        raise battnb.InputError(
            f"{name} begins under load, and does not follow the model from the"
            f" {start:.0%} SOC that its first voltage suggests; state start_soc, as in"
            " `-p start_soc 0.8`, and check that the model is of this cell"
        )
    if unlike or np.ptp(soc) > 1 + 2 * _OFF_SCALE:
        raise circuit._other_cell(name, log)
    doubts = circuit._beyond_tests(log, soc)
    if guessed:
        doubts.append(
            "it begins under load, so its first SOC is a guess, unless you state"
            " start_soc"
        )
    if trace["error_mV"] > 1000 * _NO_FIT * level_V:
        doubts.append(
            "it does not follow the model well, and may be of another cell or age"
        )
    if doubts:
        draft.warn(f"The voltage of {name} is less sure: {'; '.join(doubts)}.")
    return trace


def _predicted(
    circuit: "Circuit", data: Data, start_soc: float | None, temperature_C: _Stated
) -> Answer:
    _ = circuit.model  # with no model, refuse before any file is read
    start_soc = None if start_soc is None else _possible_soc(start_soc)
    draft = Draft(data)
    logs = _logs(draft, temperature_C=temperature_C)
    traces = draft.each(
        logs, lambda name: _followed(circuit, draft, name, logs[name], start_soc)
    )
    for warning in circuit._warnings:
        draft.warn(warning)
    worst = max(traces, key=lambda name: traces[name]["error_mV"])
    whose = f"the worst of {len(traces)} logs, {worst}," if len(traces) > 1 else worst
    return draft.answer(
        f"From a start at {100 * traces[worst]['soc'][0]:.0f}% SOC, and with no help"
        f" from later voltages, the circuit follows {whose} to"
        f" {number(traces[worst]['error_mV'], 2)} mV (RMSE). That is a fair test"
        " only if it was not fitted to that log.",
        traces=traces,
    )


def _possible_soc(value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise battnb.InputError(
            f"start_soc is a share from 0 to 1, such as 0.8 for 80%; it is {value!r}"
        )
    return float(value)


# %% tags=["method", "hide-input"]
# Export the circuit as parameters for the simulator PyBaMM.
def _imported_pybamm() -> Any:
    os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
    try:
        import pybamm
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "this needs PyBaMM, which is not installed. Run `pip install pybamm`",
            name="pybamm",
        ) from None
    return pybamm


def _circuit_in_pybamm(pybamm: Any, model: Any) -> dict[str, Any]:
    """The OCV, and each R and C as a function of PyBaMM's (°C, current, SOC)."""
    knots = np.r_[-1, model.soc, 2]

    def curve(values: Array, soc: Any) -> Any:
        return pybamm.Interpolant(knots, np.interp(knots, model.soc, values), soc)

    def r_ohm(place: int, at_C: Any, current_A: Any, soc: Any) -> Any:
        if model.follows_temperature:
            return _cold()._symbolic_ohm(model, curve, place, at_C, current_A, soc)
        return curve(_never_zero(model.r_ohm)[place], soc)

    found: dict[str, Any] = {
        "Open-circuit voltage [V]": lambda soc: pybamm.Interpolant(
            knots, model.open_V(knots), soc
        ),
        "R0 [Ohm]": lambda T, current, soc: r_ohm(0, T, current, soc),
    }

    def pair(k: int, tau_s: float) -> dict[str, Any]:
        return {
            f"R{k} [Ohm]": lambda T, current, soc: r_ohm(k, T, current, soc),
            f"C{k} [F]": lambda T, current, soc: tau_s / r_ohm(k, T, current, soc),
            f"Element-{k} initial overpotential [V]": 0.0,
        }

    for k, tau_s in enumerate(model.tau_s.tolist(), start=1):
        found |= pair(k, tau_s)
    return found


def _as_pybamm(values: Mapping[str, Any], start_soc: float, at_C: float) -> Any:
    pybamm, model = _imported_pybamm(), restored(values)
    if type(model) is _LaggedCurrents:
        warnings.warn(
            "this model was saved before circuits had PyBaMM's form, and PyBaMM may"
            " differ from it by tens of millivolts near empty; fit it again",
            stacklevel=3,
        )
    if outside := _outside_C(values, at_C, at_C):
        warnings.warn(f"the exported cell may be wrong: {outside}", stacklevel=3)
    # So much cooling, and so little mass, keep the cell at the ambient temperature.
    cooling_W_K = 1000 * model.capacity_Ah * model.ocv_V[-1]
    found = {
        "chemistry": "ecm",
        "Initial SoC": min(max(start_soc, 1e-6), 1 - 1e-6),  # PyBaMM refuses 0 and 1
        "Cell capacity [A.h]": model.capacity_Ah,
        "Nominal cell capacity [A.h]": model.capacity_Ah,
        "Current function [A]": model.capacity_Ah,
        # These only end a run that has gone astray. They are not the cell's limits.
        "Lower voltage cut-off [V]": 0.5 * values["tested_V"][0],
        "Upper voltage cut-off [V]": 1.2 * values["tested_V"][1],
        "Initial temperature [K]": at_C + 273.15,
        "Ambient temperature [K]": at_C + 273.15,
        "Cell thermal mass [J/K]": 0.01 * cooling_W_K,
        "Jig thermal mass [J/K]": 0.01 * cooling_W_K,
        "Cell-jig heat transfer coefficient [W/K]": cooling_W_K,
        "Jig-air heat transfer coefficient [W/K]": cooling_W_K,
        "Entropic change [V/K]": 0.0,
    }
    return pybamm.ParameterValues(found | _circuit_in_pybamm(pybamm, model))


# %% tags=["method", "hide-input"]
# Wrap it all in the class `Circuit`, which you can import.
class Circuit:
    """A cell's equivalent circuit: its OCV, a resistor and RC pairs, over charge.

    Tests at one temperature give two pairs. Tests at several give three, whose
    resistances follow the temperature.

    Attributes:
        summary: What `fit` found, with its warnings. None before `fit`.
    """

    def __init__(self) -> None:
        self.summary: Answer | None = None
        self._values: dict[str, Any] = {}
        self._source = "user"
        self._warnings: list[str] = []  # those that bear on every use

    @property
    def model(self) -> Model:
        """The fitted curves, and the time constants."""
        if not self._values:
            raise battnb.InputError(
                "the circuit has no model yet: call fit with a pulse test, or load a"
                " saved one"
            )
        return restored(self._values)

    @property
    def capacity_Ah(self) -> float:
        """The range of charge that the tests covered, from 0% to 100%, in Ah."""
        return float(self.model.capacity_Ah)

    @property
    def thermal(self) -> Thermal | None:
        """The cooling and heat capacity, if the heat explained the temperature."""
        found = self._values.get("thermal")
        return Thermal(*(found[f.name] for f in fields(Thermal))) if found else None

    def fit(self, data: Data, temperature_C: _Stated = None) -> Self:
        """Fit the circuit to tests of one cell at one age, at any temperatures.

        Args:
            data: A pulse test, or any log with rests and steps in current over a wide
                range of charge. Further logs, such as drives, are optional.
            temperature_C: For logs that have none, in °C: one number, a list in the
                logs' order, or a dict by their names.
        """
        draft = Draft(data)
        self._values, self.summary = _fitted(draft, temperature_C)
        self._source, self._warnings = draft.tables.source, draft.provenance
        return self

    def predict(
        self, data: Data, start_soc: float | None = None, temperature_C: _Stated = None
    ) -> Answer:
        """The `voltage` (V) under each log's current, about once a second.

        `x` is in seconds from the log's first row. There is no interval: the sentence
        gives the error against the log's own voltage.

        Args:
            data: Logs of this cell, best begun at rest.
            start_soc: The SOC at each log's first row, from 0 to 1. By default, what
                its opening voltage implies.
            temperature_C: For logs that have none, as in `fit`.
        """
        return _predicted(self, data, start_soc, temperature_C)

    def to_frame(self) -> pd.DataFrame:
        """The OCV and each R and C, as a table for other tools.

        A model of several temperatures has a row for each temperature, size of
        current and SOC.
        """
        if self.model.follows_temperature:
            return _cold()._tables(self.model, self._values)
        return as_table(self.model)

    def to_pybamm(
        self, start_soc: float = 1.0, temperature_C: float | None = None
    ) -> Any:
        """The `pybamm.ParameterValues` for PyBaMM's Thevenin model. It needs PyBaMM.

        Give that model `len(circuit.model.tau_s)` RC elements. There, a discharge is
        positive. The cell stays at "Ambient temperature [K]". The voltage cut-offs
        are wide: put the cell's own limits in your experiment.

        Args:
            start_soc: From 0 to 1.
            temperature_C: The cell's, in °C. By default, the tested one nearest 25.
        """
        _ = self.model
        at_C = self._room_C() if temperature_C is None else _possible_C(temperature_C)
        return _as_pybamm(self._values, _possible_soc(start_soc), at_C)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, which `--model` takes too."""
        save_model(self._values | asdict(self.model), _KIND, self._source, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Open a saved model.

        Args:
            path: A model's file, or the folder of the run that saved it.
        """
        loaded = cls()
        loaded._values = _checked(Values(path, _KIND))
        return loaded

    def _room_C(self) -> float:
        tested_C = self._values["tested_C"]
        return 25.0 if tested_C is None else float(np.clip(25, *tested_C))

    def _for_charging(self) -> tuple[Model, str]:
        """The two pairs that `cccv_lifetime` takes, and words for where they hold."""
        if not self.model.follows_temperature:
            return self.model, ""
        room_C = self._room_C()
        where = f", at {round(room_C)} °C and 1C, with the fastest pair as part of R0"
        return _cold()._with_two_pairs(self.model, room_C), where

    def _ready(self, draft: Draft, name: str, log: Log) -> Log:
        """The log, with a temperature in every row if the model needs one."""
        return (
            _cold()._filled(draft, name, log) if self.model.follows_temperature else log
        )

    def _other_cell(self, name: str, log: Log) -> battnb.InputError:
        return _other_cell(self._values, name, log)

    def _beyond_tests(self, log: Log, soc: Array) -> list[str]:
        return _beyond_tests(self._values, log, soc)


# %% [markdown]
# ## An open project
#
# ```{exercise} A warm cell, open project
# :label: circuit-warm
# A drive warms the cell, which lowers its resistance. Write `warmed_V(model, log, per_K)`, the voltage of a log that starts full, if the whole drop below the OCV shrinks by the factor
# $e^{-\text{per\_K}\,(T - 25)}$. Choose `per_K` on the four drives named in `TUNING`, and then try the other five. Can a test at one temperature tell you this number?
# ```
#
# ```{solution-start} circuit-warm
# :class: dropdown
# ```
# Here is a start. In a drive the cell is warmest when it is emptiest, so the two effects are hard to tell apart. That is why pulse tests are
# repeated at [several temperatures](cold_weather.ipynb).


# %% tags=["solution"]
def warmed_V(model: Model, log: Log, per_K: float) -> Array:
    open_V = model.open_V(1 + log.charge_Ah / model.capacity_Ah)
    shrunk = np.exp(-per_K * (log.temperature_C - 25))
    return open_V + (model.voltage_V(log) - open_V) * shrunk


# %% tags=["check"]
# At 25 °C, 2 A drop 0.1 V. The drop is to halve with every 10 K.
warm_ends, warm_ohm = np.array([0.0, 1.0]), np.array([[0.03, 0.03], [0.02, 0.02]])
warm_cell = Model(2.0, warm_ends, 3 + warm_ends, warm_ohm, np.ones(1), np.zeros(2), 0.0)
warming = Log(
    time_s=np.array([0.0, 900, 1800, 2700]),
    voltage_V=np.full(4, 3.7),
    current_A=np.array([0.0, -2, -2, -2]),
    charge_Ah=np.array([0, -0.5, -1, -1.5]),
    temperature_C=np.array([25.0, 25, 35, 45]),
    gap=np.zeros(4, bool),
)
warm_slips = {
    "warmth shrinks the drop, so mind the sign": [4, 3.65, 3.3, 2.85],
    "shrink the drop, and leave the OCV": [4, 3.65, 1.7, 0.7875],
    "shrink the pairs' drop too": [4, 3.65, 3.43, 3.195],
}
battnb.expect(
    warmed_V,
    warm_cell,
    warming,
    np.log(2) / 10,
    gives=[4, 3.75 - 0.1, 3.5 - 0.05, 3.25 - 0.025],
    slips=warm_slips,
    hint="the drop is model.voltage_V(log) less the OCV at each row's SOC",
)
# Two seconds of braking at 35 °C, in which the pair has no time to settle.
braking = Log(
    time_s=np.arange(3.0),
    voltage_V=np.full(3, 4.0),
    current_A=np.array([0.0, 2, 2]),
    charge_Ah=np.zeros(3),
    temperature_C=np.full(3, 35.0),
    gap=np.zeros(3, bool),
)
battnb.expect(
    warmed_V,
    warm_cell,
    braking,
    np.log(2) / 10,
    gives=[4, 4.05 - 0.02 * np.exp(-1), 4.05 - 0.02 * np.exp(-2)],
    rtol=1e-4,
    hint="keep the drop's sign and its lag, and count the kelvins from 25 °C",
)
for tried_per_K in (0.0, 0.01, 0.03):
    warm_V = warmed_V(model, drives["US06"], tried_per_K)
    warm_mV = 1000 * battnb.score("rmse", drives["US06"].voltage_V, warm_V)
    print(f"{tried_per_K}: {warm_mV:.0f} mV on US06")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
endings = {"": "improved", "_rival": "tuned_pair", "_round": "round_two"}
for subject in CELLS:
    for short, experiment in {"cv": "cv_start", "peak": "peak_temperature"}.items():
        for end, method in endings.items():
            mae = study.value(experiment, subject, method)
            study.quote(**{f"{short}_{subject}{end}": mae})
peaks = table.query("experiment == 'peak_temperature'")
still = peaks.query("subject == 'panasonic' and method == 'still_air'")
fastest = peaks.query("test == 'charge_4C' and method == 'improved'")
study.quote(
    drives=study.value("drives", "panasonic", "improved", "rmse"),
    still_air_C=still["predicted"].mean(),
    reached_C=still["measured"].mean(),
    cooling=thermal.cooling_W_K,
    heat_capacity=thermal.heat_J_K,
    lfp_worst_K=(fastest["predicted"] - fastest["measured"]).item(),
    lfp_taken=bench["a123/charge_1C"].charge_Ah[-1],
    lfp_room=lfp.capacity_Ah
    * (1 - traces["a123/charge_1C", "improved"]["soc"].iloc[0]),
)
study.require(["drives"], CELLS, ["improved"], ["rmse"])
study.require(["cv_start", "peak_temperature"], CELLS, ["improved"], ["mae"])
study.finish()
