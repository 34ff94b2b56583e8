# ---
# jupyter:
#   battnb:
#     iterative: ["*/*"]
#     data: [bench, panasonic, nasa, severson]
#     takes_model: circuit_fit
# ---

# %% [markdown]
# # A fuel gauge
#
# A tank has a float. A cell has only a voltage and a current, and from those a phone must say "43%" and a car "25
# minutes left". The first is a question about the battery. The second, it turns out, is mostly a question about the
# driver.

# %% [markdown] tags=["finding"]
# **The answer.** A Kalman filter on a fitted circuit finds the state of charge to
# {glue:text}`soc_panasonic_improved_rmse:.1f` points, from a wrong start and with a faulty sensor. On an LFP cell it is
# out by {glue:text}`soc_a123_improved_rmse:.0f`, and says so. On drives of one to four hours it gives the time left to
# {glue:text}`time_left_panasonic_improved_mae:.1f` minutes, and would give it to
# {glue:text}`time_left_panasonic_known_load_mae:.1f` if it knew the route.
#
# **You will learn** how a Kalman filter works, why its own error bars are too narrow, and how to forecast by
# simulation. **You need** [the last chapter](circuit_fit.ipynb), and to know what a variance is. **The run** takes
# {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer drives, futures and discharges
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy  # its slower parts are loaded only when they are used
from numpy.typing import NDArray

import battnb
from battnb.library import circuit_fit as circuit
from battnb.library.circuit_fit import Circuit, Log, Model
from battnb.study.answers import (
    Answer,
    Data,
    Draft,
    Estimate,
    finite_sample,
    in_scale,
    positive,
)

if TYPE_CHECKING:
    from battnb.library.discharge_time_pinn import Discharge
else:
    Discharge = Any  # that chapter imports torch, which a gauge can do without

Array = NDArray[np.floating]
Predictor = Callable[[Sequence[Discharge], Array], Array]

# %% tags=["hide-input"]
from filterpy.kalman import ExtendedKalmanFilter
from threadpoolctl import threadpool_limits

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

threadpool_limits(1)  # whole drives are shared among the cores instead
study = battnb.Study("fuel_gauge", simulated)

# %% [markdown]
# ## How full is it?
#
# The *state of charge* (SOC), $z$, is the share of the capacity that is left. We take the Panasonic cell and its nine
# drives {cite:p}`kollmeyer2018`, and the circuit that [the last chapter](circuit_fit.ipynb) fitted to its pulse test.
# No drive had a part in that fit.
#
# The test is meant to be unkind. We wake the gauge in mid-drive, at a true 80%, and let it believe 50%. Its current
# sensor reads 50 mA too high. From five minutes on, we compare it with the tester's own count, in points of the rated
# 2.9 Ah.

# %%
bench, panasonic = circuit.logs_of(study.load("bench")), study.load("panasonic")
drives = circuit.logs_of(panasonic)
model = circuit.identify([bench["panasonic/pulses"]])


def woken(drive: Log, used_Ah: float, offset_A: float) -> tuple[Log, Array]:
    """The rest of a drive as a faulty sensor sees it, in means of 5 s, and the true Ah
    since it was full.
    """
    log = circuit.in_seconds(drive[np.argmax(drive.charge_Ah <= -used_Ah) :], 5)
    drift_Ah = offset_A * (log.time_s - log.time_s[0]) / 3600
    return (
        replace(
            log, current_A=log.current_A + offset_A, charge_Ah=log.charge_Ah + drift_Ah
        ),
        log.charge_Ah,
    )


# %% [markdown]
# ### Two dull answers
#
# *Counting* adds up the current. It is smooth, but it never finds out that it started wrong, and the sensor's offset
# piles up. A *look-up* reads the SOC off the curve of open-circuit voltage (OCV). It needs no start, but it mistakes
# every sag under load for an emptier cell.


# %% tags=["method"]
def counting(model: Model, log: Log, start_soc: float) -> Array:
    return start_soc + (log.charge_Ah - log.charge_Ah[0]) / model.capacity_Ah


def look_up(model: Model, voltage_V: Array) -> Array:
    soc = np.linspace(-0.1, 1.1, 1201)
    return np.interp(voltage_V, model.open_V(soc), soc)


# %% [markdown]
# ### A Kalman filter
#
# Each is good where the other is bad, and a *Kalman filter* blends them. It holds an estimate $z$ and its variance $P$,
# and repeats two steps.

# %% tags=["hide-input"]
study.diagram(
    diagrams.flow(
        {
            "current": (0.09, 0.2, "current", "measured"),
            "predict": (0.42, 0.2, "predict:\ncount the charge", "improved"),
            "circuit": (0.83, 0.2, "circuit: the\nvoltage to expect", "baseline"),
            "soc": (0.09, 0.8, "SOC", "improved"),
            "correct": (0.42, 0.8, "correct:\ngain × surprise", "improved"),
            "voltage": (0.83, 0.8, "measured\nvoltage", "measured"),
        },
        [
            ("current", "predict"),
            ("predict", "circuit"),
            ("circuit", "correct"),
            ("voltage", "correct"),
            ("correct", "predict"),
            ("correct", "soc"),
        ],
    ),
    "The filter goes round once for each reading.",
    "A loop from predicting, through the circuit, to correcting and back. Current and"
    " voltage go in, and SOC comes out.",
)

# %% [markdown]
# It *predicts* by counting, and grows a little less sure. It then *corrects* by the surprise in the voltage:
#
# $$ K = \frac{P H}{H^2 P + R}, \qquad z \leftarrow z + K\,(V - \hat V), \qquad P \leftarrow (1 - K H)\,P $$ (gauge-update)
#
# Here $\hat V$ is the circuit's voltage, $R$ is the variance of its error, and $H$ is the slope of the OCV curve. The
# *gain* $K$ is large when we are unsure and the curve is steep. Using the slope of a curve in place of a constant makes
# this an *extended* Kalman filter (EKF).


# %% tags=["method"]
def slope_V(model: Model, soc: Any) -> Array:
    """Taken over six points of SOC, to smooth the corners of the broken line."""
    return (model.open_V(soc + 0.03) - model.open_V(soc - 0.03)) / 0.06


def one_state(
    model: Model,
    log: Log,
    soc: float,
    variance: float = 0.3**2,
    wander: float = 1e-10,
    noise_V: float = 0.02,
) -> Array:
    """The SOC and its variance at each row.

    `wander` is the variance that counting adds in a second.
    """
    counted = np.diff(counting(model, log, 0), prepend=0)
    branches_A, found = circuit.branch_currents_A(log, model.tau_s).T, []
    for moved, step_s, currents_A, voltage_V in zip(
        counted, log.step_s, branches_A, log.voltage_V, strict=True
    ):
        soc, variance = soc + moved, variance + wander * step_s
        expected_V, slope = (
            model.open_V(soc) + model.resistances_ohm(soc) @ currents_A,
            float(slope_V(model, soc)),
        )
        gain = variance * slope / (slope**2 * variance + noise_V**2)
        soc, variance = (
            soc + gain * (voltage_V - expected_V),
            (1 - gain * slope) * variance,
        )
        found.append((soc, variance))
    return np.array(found).T


# %% [markdown]
# A filter with a slip in it still draws a plausible curve, so we check ours against the library filterpy.

# %% tags=["hide-input"]
log, _ = woken(next(iter(drives.values())), 0.58, 0.05)
theirs, followed = ExtendedKalmanFilter(dim_x=1, dim_z=1, dim_u=1), []
theirs.x, theirs.P, theirs.R, theirs.B = (
    np.array([0.5]),
    np.array([[0.09]]),
    np.array([[0.02**2]]),
    np.eye(1),
)
moves = np.diff(log.charge_Ah, prepend=log.charge_Ah[0]) / model.capacity_Ah
for k, currents_A in enumerate(circuit.branch_currents_A(log, model.tau_s).T):
    theirs.Q = np.array([[1e-10 * log.step_s[k]]])
    theirs.predict(moves[k : k + 1])
    theirs.update(
        log.voltage_V[k],
        lambda x: slope_V(model, x)[None],
        lambda x, each: model.open_V(x) + each @ model.resistances_ohm(x),
        hx_args=(currents_A,),
    )
    followed.append(theirs.x[0])
gap = np.abs(one_state(model, log, 0.5)[0] - followed).max()
assert gap < 1e-9
print(
    f"Over {len(followed):,} steps, the two filters differ by less than one part in a"
    " billion."
)

# %% [markdown]
# ### A filter that knows its own faults
#
# The one-state filter is accurate, as we shall see, but far too sure of itself. It takes each error of voltage for
# fresh noise, which a thousand readings would average away. The real errors *last*. So we give the two chief ones a
# state each:
#
# - the current sensor's offset, $b$, which is constant;
# - the circuit's own error, $e$, of about 10 mV, which changes as the cell empties.
#
# With the state $x = [z, b, e]$, {eq}`gauge-update` keeps its form, and $P$ becomes a matrix. We also trust the voltage
# less under a heavy load, since the drop is the least certain part of the circuit.
#
# A slope is a poor guide when the start is wrong by half the scale. So we run 21 filters side by side, from starts all
# along it, and weigh each by how well it has foreseen the voltage. This is a *Gaussian-sum* filter.


# %% tags=["method", "hide-input"]
@dataclass(frozen=True)
class Doubts:
    """Standard deviations. The voltages are for one cell, and grow with a pack's."""

    offset_C: float = 0.01  # of the current sensor, in capacities an hour
    error_V: float = 0.01  # of the circuit
    memory: float = 0.2  # the change of SOC over which that error is forgotten
    noise_V: float = 0.03  # of a one-second reading
    drop_share: float = 0.15  # of the drop under load, likewise


def _chase(value: float, target: float, steps: float) -> float:
    """One step of a lag, in units of its time constant."""
    return target + (value - target) * math.exp(-steps)


class _Row:
    """The latest reading, with what the current before it has done to the cell."""

    def __init__(self, model: Model, doubts: Doubts) -> None:
        self.cells = max(float(np.median(model.ocv_V)) / 3.7, 1.0)  # in series
        self.gap_V = float(np.median(model.hysteresis_V))
        self.pairs_A = [0.0] * len(model.tau_s)
        # The log may begin with the slow pair charged, by an unknown current near 1C.
        self.unsettled_V = float(np.median(model.r_ohm[-1]) * model.capacity_Ah)
        self._tau_s, self._doubts = model.tau_s.tolist(), doubts
        self._rising = self._falling = 0.0  # the shares of the charge lately moved

    def advance(
        self, step_s: float, moved: float, current_A: float, voltage_V: float
    ) -> None:
        """`moved` is the SOC that was counted since the last reading."""
        self.step_s, self.moved, self.voltage_V = step_s, moved, voltage_V
        self.pairs_A = [
            _chase(before_A, current_A, step_s / tau_s)
            for before_A, tau_s in zip(self.pairs_A, self._tau_s, strict=True)
        ]
        self.currents_A = np.array([current_A, *self.pairs_A])  # through each resistor
        self.unsettled_V *= math.exp(-step_s / self._tau_s[-1])
        self._rising = _chase(self._rising, float(moved > 0), abs(moved) / 0.05)
        self._falling = _chase(self._falling, float(moved < 0), abs(moved) / 0.03)
        # From 0 to 1: may the cell stand higher than after a discharge?
        self.charged = max(1 - self._falling / 0.7, 0)
        # The size of the lasting error, and the variance of a second's noise at rest.
        charging_V = 0.025 * max(2 * self._rising - 1, 0)
        own_V = self.cells * math.hypot(self._doubts.error_V, charging_V)
        self.error_V = math.hypot(own_V, self.gap_V / 2)
        noise_V = self.cells * self._doubts.noise_V
        self.noise_V2 = noise_V**2 + (2 * self.unsettled_V) ** 2


def _readings(model: Model, log: Log) -> Iterator[list[float]]:
    """A log, as the arguments of `_Row.advance`."""
    moved = np.diff(counting(model, log, 0), prepend=0)
    return iter(
        np.column_stack([log.step_s, moved, log.current_A, log.voltage_V]).tolist()
    )


def _as_table(model: Model) -> Callable[..., Any]:
    """`model.open_V` as one look-up, which is several times as quick."""
    soc = np.r_[-100, model.soc, 100]
    return partial(np.interp, xp=soc, fp=model.open_V(soc))


_AROUND = np.array([[-0.03], [0], [0.03]])  # where `slope_V` reads the curve


# %% tags=["method"]
class _Filters:
    """A filter from each start. Each has a row of `x`, and a matrix in `P`."""

    def __init__(
        self, model: Model, starts: Array, spread: float, doubts: Doubts
    ) -> None:
        self.model, self.doubts, self.open_V = model, doubts, _as_table(model)
        # z; b, in capacities an hour; and e, in its own sizes.
        self.x = np.column_stack([starts, 0 * starts, 0 * starts])
        self.P = np.tile(
            np.diag([spread**2, doubts.offset_C**2, 1.0]), (len(starts), 1, 1)
        )
        self.log_likelihood = np.zeros(len(starts))
        # What an offset of b = 1 takes from the current through each resistor.
        self.offset_A = np.full(len(model.r_ohm), -model.capacity_Ah)

    def update(self, row: _Row) -> None:
        keep = math.exp(-abs(row.moved) / self.doubts.memory)
        F = np.array([[1, -row.step_s / 3600, 0], [0, 1, 0], [0, 0, keep]])
        Q = np.array([[1e-10 * row.step_s, 0, 0], [0, 0, 0], [0, 0, 1 - keep**2]])
        # For speed, P F' is taken for all the filters' rows at once.
        x, PF = self.x.dot(F.T), self.P.reshape(-1, 3).dot(F.T)
        P = F @ PF.reshape(-1, 3, 3) + Q
        x[:, 0] += row.moved

        soc, H = x[:, 0].copy(), np.empty_like(x)
        around_V, r_ohm = self.open_V(soc + _AROUND), self.model.resistances_ohm(soc)
        H[:, 0] = (around_V[2] - around_V[0]) / 0.06
        H[:, 1] = self.offset_A.dot(r_ohm)
        H[:, 2] = row.error_V
        drop_V = row.currents_A.dot(r_ohm)
        expected_V = around_V[1] + drop_V + np.vecdot(H[:, 1:], x[:, 1:])
        surprise_V = row.voltage_V - expected_V
        R = row.noise_V2 + (self.doubts.drop_share * drop_V) ** 2
        PH = np.vecdot(P, H[:, None])
        S = np.vecdot(PH, H) + R / min(max(row.step_s, 0.1), 30)
        K = PH / S[:, None]
        self.x, self.P = x + K * surprise_V[:, None], P - K[..., None] * PH[:, None]
        self.log_likelihood -= 0.5 * (surprise_V**2 / S + np.log(S))


# %% [markdown]
# One safeguard remains. On a flat stretch of the curve, any filter will read meaning into wiggles that are only the
# circuit's errors. So the interval must also hold every SOC that the voltage has not *ruled out*. Each reading, give or
# take what the circuit may be off by, allows a range. The folded cell carries those ranges forward by counting, and
# keeps their overlap.


# %% tags=["method", "hide-input"]
class _NotRuledOut:
    """The lowest and highest SOC that all the readings so far allow."""

    def __init__(self, model: Model, doubts: Doubts) -> None:
        self.model, self.doubts = model, doubts
        self._soc = np.linspace(-0.1, 1.1, 1201)
        self._curve_V = model.open_V(self._soc)
        self._open_V: float | None = None  # the voltage less the drop, over a minute
        self._behind = 0.0  # how far the SOC of that minute lies behind the count
        self._lower, self._upper = -math.inf, math.inf

    def update(self, row: _Row, soc: float) -> tuple[float, float]:
        """`soc` only picks the resistances."""
        r_ohm, minutes = self.model.resistances_ohm(soc), row.step_s / 60
        now_V = row.voltage_V - float(r_ohm.dot(row.currents_A))
        open_V = now_V if self._open_V is None else _chase(self._open_V, now_V, minutes)
        self._open_V, self._behind = (
            open_V,
            _chase(self._behind + row.moved, 0, minutes),
        )

        off_V = 1.2 * row.cells * self.doubts.error_V + row.unsettled_V
        off_V += 0.2 * abs(row.pairs_A[-1]) * sum(r_ohm.tolist())
        above_V = max(row.gap_V, 0.05 * row.cells * row.charged)
        ends_V = [open_V - off_V - above_V, open_V + off_V + row.gap_V]
        lowest, highest = np.interp(ends_V, self._curve_V, self._soc).tolist()
        # Counting loosens an old range: by the sensor's offset, and 3% for the
        # capacity.
        slack = 1.645 * self.doubts.offset_C * row.step_s / 3600 + 0.03 * abs(row.moved)
        self._lower = max(self._lower + row.moved - slack, lowest + self._behind)
        self._upper = min(self._upper + row.moved + slack, highest + self._behind)
        # If the readings contradict each other, neither bound is safe.
        crossed = max(self._lower - self._upper, 0)
        return self._lower - 2 * crossed, self._upper + 2 * crossed


# %% [markdown]
# The gauge takes one reading at a time, as it would in a device. A whole log is just a loop over it.


# %% tags=["method"]
class _Gauge:
    def __init__(
        self, model: Model, believed: float, spread: float, doubts: Doubts
    ) -> None:
        starts = np.linspace(0, 1, 21)
        self.row, self.allowed = _Row(model, doubts), _NotRuledOut(model, doubts)
        self.filters = _Filters(model, starts, 0.05, doubts)
        self.filters.log_likelihood -= 0.5 * ((starts - believed) / spread) ** 2

    def update(
        self, step_s: float, moved: float, current_A: float, voltage_V: float
    ) -> tuple[float, float, float]:
        """The SOC, and the lower and upper ends of its 90% interval."""
        self.row.advance(step_s, moved, current_A, voltage_V)
        self.filters.update(self.row)
        soc, variance = self.filters.x[:, 0], self.filters.P[:, 0, 0]
        likelihood = self.filters.log_likelihood
        weights = np.exp(likelihood - np.logaddexp.reduce(likelihood))  # they sum to 1
        mean = float(weights.dot(soc))
        spread = math.sqrt(weights.dot(variance + (soc - mean) ** 2))
        margin = max(1.645 * spread, 0.015)  # no capacity is known better than that
        lower, upper = self.allowed.update(self.row, mean)
        return mean, min(mean - margin, lower), max(mean + margin, upper)


def state_of_charge(
    model: Model,
    log: Log,
    believed: float = 0.5,
    spread: float = 0.3,
    doubts: Doubts | None = None,
) -> Array:
    """The SOC at each row, and the lower and upper ends of its 90% interval."""
    gauge = _Gauge(model, believed, spread, doubts or Doubts())
    return np.transpose([gauge.update(*reading) for reading in _readings(model, log)])


# %% [markdown]
# ### The test

# %% tags=["hide-input"]
CELLS = {
    "panasonic": (model, 2.9),
    "a123": (circuit.identify(circuit.lfp_tests(bench)), 2.5),
}
ROLE = {
    "counting": "baseline",
    "look_up": "baseline2",
    "one_state": "rival",
    "improved": "improved",
}


def gauged(
    its_model: Model, rated_Ah: float, drive: Log, offset_A: float
) -> tuple[Array, Array, dict[str, Array]]:
    """From 300 s on: the time, the truth, and each method's estimate and interval, in %
    of the rating.
    """
    log, true_Ah = woken(drive, 0.2 * rated_Ah, offset_A)
    share = its_model.capacity_Ah / rated_Ah
    believed = 1 - 0.5 / share
    soc, variance = one_state(its_model, log, believed)
    found = {
        "counting": counting(its_model, log, believed)[None],
        "look_up": look_up(its_model, log.voltage_V)[None],
        "one_state": soc + 1.645 * np.outer([0, -1, 1], np.sqrt(variance)),
        "improved": state_of_charge(its_model, log, believed),
    }
    scored = log.time_s >= log.time_s[0] + 300
    percent = {
        method: 100 - 100 * share * (1 - each[:, scored])
        for method, each in found.items()
    }
    return log.time_s[scored], 100 + 100 * true_Ah[scored] / rated_Ah, percent


OFFSETS_A = (
    {"soc": 0.05}
    if quick
    else {"soc": 0.05, "soc_no_offset": 0.0, "soc_low_offset": -0.05}
)
trips = {
    "panasonic": dict(list(drives.items())[:: 4 if quick else 1]),
    "a123": {"a123": bench["a123/drive"]},
}
trials = [
    (key, cell, name) for key in OFFSETS_A for cell in CELLS for name in trips[cell]
]
jobs = [(*CELLS[cell], trips[cell][name], OFFSETS_A[key]) for key, cell, name in trials]
tracks = dict(zip(trials, battnb.parallel(gauged, jobs, here=quick), strict=True))
scores: dict[tuple[str, str, str, str], list[Any]] = {}
for (key, cell, name), (time_s, truth, percent) in tracks.items():
    for method, bands in percent.items():
        for metric in ["rmse", "coverage90", "width90"][: len(bands)]:
            scores.setdefault((key, cell, method, metric), []).append(
                battnb.score(metric, truth, *bands)
            )
        if key == "soc":
            named = dict(zip(["predicted", "lower", "upper"], bands, strict=False))
            study.record(
                key,
                name,
                method,
                quantity="soc",
                unit="%",
                x=time_s,
                actual=truth,
                metrics=["rmse"],
                **named,
            )
for (key, cell, method, metric), values in scores.items():
    study.note(key, cell, method, metric, "%", values)


def draw_tracks(cell: str, name: str) -> Any:
    time_s, truth, percent = tracks["soc", cell, name]
    figure, (top, bottom) = plots.panels(2, 1, 4.8, sharex=True)
    for method, bands in percent.items():
        top.plot(
            time_s / 60,
            bands[0],
            lw=0.6 if method == "look_up" else 1.4,
            label=study.label(method),
            **ROLES[ROLE[method]],
        )
        if len(bands) == 3:
            bottom.plot(time_s / 60, bands[0] - truth, lw=1.2, **ROLES[ROLE[method]])
            bottom.fill_between(
                time_s / 60,
                *(bands[1:] - truth),
                alpha=0.25,
                lw=0,
                **ROLES[ROLE[method]],
            )
    top.plot(time_s / 60, truth, ":", label="the truth", **ROLES["measured"])
    bottom.axhline(0, ls=":", **ROLES["measured"])
    top.set(ylabel="SOC (%)")
    bottom.set(xlabel="Time (min)", ylabel="Error (points)")
    plots.legend(figure, 3)
    return figure


study.figure(
    draw_tracks("panasonic", next(iter(trips["panasonic"]))),
    "Counting stays wrong, and the look-up follows the load. Both filters find the"
    " truth. Below, their errors and 90% intervals: the one-state filter's is too thin"
    " to see.",
    "Four estimates of the state of charge during a drive, and the two filters' errors"
    " with their intervals.",
)
study.compare(
    "The Panasonic's drives, in points of SOC: the mean over the drives ± its spread",
    columns="metric",
    digits=2,
    experiment="soc",
    subject="panasonic",
)
study.compare(
    "The same, with other faults in the current sensor",
    rows=["method", "experiment"],
    columns="metric",
    digits=2,
    method=["one_state", "improved"],
    experiment=list(OFFSETS_A),
    subject="panasonic",
)
study.compare(
    "Our filter on each drive",
    rows="subject",
    columns="metric",
    digits=2,
    folded=True,
    experiment="soc",
    subject=list(drives),
    method="improved",
)

# %% [markdown] tags=["finding"]
# Counting is out by {glue:text}`soc_panasonic_counting_rmse:.0f` points and the look-up by
# {glue:text}`soc_panasonic_look_up_rmse:.0f`. Either filter is over ten times better. The one-state filter scores
# {glue:text}`soc_panasonic_one_state_rmse:.2f` and ours {glue:text}`soc_panasonic_improved_rmse:.2f`, but part of that
# lead is luck. The circuit makes the cell look too empty, and this sensor's fault happens to push the other way.
# Reverse the fault, and the order reverses.
#
# What the extra states buy is an interval that means something. The simple filter's holds the truth
# {glue:text}`soc_panasonic_one_state_coverage90:.0f`% of the time, and ours
# {glue:text}`soc_panasonic_improved_coverage90:.0f`%. It errs most on the two highway drives, and on one of them its
# interval often fails. Their load never lets up, so the voltage sags further than any pulse of 10 s foretold.

# %% [markdown]
# ### Where it fails: a flat curve
#
# Now the same test on the A123's drive. Its cathode is lithium iron phosphate (LFP), whose OCV hardly moves between 20%
# and 90%.

# %% tags=["hide-input"]
study.figure(
    draw_tracks("a123", "a123"),
    "On the LFP cell both filters go astray. Only ours admits it.",
    "The same four estimates, and the filters' errors and intervals, during the A123's"
    " drive.",
)
study.compare(
    "The A123's drive, in points of SOC",
    columns="metric",
    digits=2,
    experiment="soc",
    subject="a123",
)
study.quote(
    **{
        f"slope_{cell}": 10 * float(np.median(slope_V(each, np.linspace(0.25, 0.85))))
        for cell, (each, _) in CELLS.items()
    }
)

# %% [markdown] tags=["finding"]
# In the middle of its range, a point of SOC moves the Panasonic's voltage by {glue:text}`slope_panasonic:.1f` mV, and
# the A123's by {glue:text}`slope_a123:.1f` mV. The A123's hysteresis alone is worth tens of points. So the voltage can
# hardly correct the count. Our filter is out by {glue:text}`soc_a123_improved_rmse:.0f` points, and that owes
# something to luck: settings that suit the Panasonic nearly as well give twice the error. The simple filter's interval
# holds {glue:text}`soc_a123_one_state_coverage90:.0f`% of the time. Ours is {glue:text}`soc_a123_improved_width90:.0f`
# points wide, which is the honest answer. A real LFP gauge counts, and resets whenever the cell is full.

# %% [markdown]
# ## How long will it last?
#
# The standard method, as in NASA's ProgPy {cite:p}`progpy`, has two steps. Filter the state. Then simulate the circuit
# onwards, many times, each with another draw of the state and of the future load, and note when each run meets the
# cut-off. Those times *are* the forecast: we report their median, and the range that holds nine in ten.
#
# A vehicle asks for power, not current, so the current rises as the voltage falls. With $U$ for the voltage behind
# $R_0$, the power is $(U + R_0 I)\,I$, which is a quadratic in $I$.


# %% tags=["method"]
def run_down(
    model: Model,
    soc: Array,
    loads: Array,
    tick_s: float,
    cut_off_V: Array,
    power: bool = True,
) -> Array:
    """Seconds until each future ends.

    `loads` is (ticks, futures), in W or else in A, and negative as it drains.
    """
    keep, lagging_A = (
        np.exp(-tick_s / model.tau_s)[:, None],
        np.zeros((len(model.tau_s), len(soc))),
    )
    lasted_s, going = np.zeros(len(soc)), np.ones(len(soc), bool)
    for load in loads:
        r_ohm = model.resistances_ohm(soc)
        inner_V = model.open_V(soc) + (r_ohm[1:] * lagging_A).sum(axis=0)
        root_V = np.sqrt((inner_V**2 + 4 * r_ohm[0] * load).clip(min=0))
        current_A = going * (2 * load / (inner_V + root_V) if power else load)
        going &= (inner_V + r_ohm[0] * current_A > cut_off_V) & (soc > -0.02)
        if not going.any():
            break
        soc = np.minimum(soc + current_A * tick_s / 3600 / model.capacity_Ah, 1.05)
        lagging_A = keep * lagging_A + (1 - keep) * current_A
        lasted_s += going * tick_s
    return lasted_s


# %% [markdown]
# ### Futures
#
# We cut the load so far into blocks of five minutes, and string blocks together at random. Each future favours the
# blocks in its own way, since ten minutes of driving say little about the mean of the next hour.
#
# Two things help. If *earlier trips* are on record, each future borrows blocks from one of them, fewer as today's
# record grows. And if the load has begun to *repeat* itself, as on a bus route, most futures simply go on round.


# %% tags=["method", "hide-input"]
def period_s(energy_Wh: Array) -> int:
    """The lag at which the power, over 20 s windows, repeats itself; 0 if it does not.

    One value a second.
    """
    power = energy_Wh[20:] - energy_Wh[:-20]
    lags = np.arange(120, len(power) - 60)
    if len(lags) == 0:
        return 0
    power = power - power.mean()
    squares = np.cumsum(power**2)
    overlap = squares[-1 - lags] + squares[-1] - squares[lags - 1]
    # 1 for a perfect repeat.
    shared = np.fft.irfft(np.abs(np.fft.rfft(power, 2 * len(power))) ** 2)[lags]
    match = 2 * shared / (overlap + 1e-18)
    return int(lags[match.argmax()]) if match.max() > 0.8 else 0


def _route_s(log: Log) -> int:
    """The length of the route that a log goes round.

    A match of under three minutes may be chance.
    """
    energy = np.cumsum(per_tick(log[log.time_s > log.time_s[-1] - 40_000], 1.0))
    period = period_s(energy)
    return period if len(energy) - period > 180 else 0


def per_tick(log: Log, tick_s: float, power: bool = True) -> Array:
    """The mean power, or current, over each whole tick of a log.

    What was not logged is left out.
    """
    step_s = log.step_s * ~log.gap
    total = np.cumsum(log.current_A * (log.voltage_V if power else 1) * step_s)
    return (
        np.diff(
            np.interp(
                np.arange(0, step_s.sum() + 1e-9, tick_s), np.cumsum(step_s), total
            )
        )
        / tick_s
    )


# %% tags=["method"]
def future(
    so_far: Array,
    trip: Array,
    period: int,
    ticks: int,
    tick_s: float,
    rng: np.random.Generator,
) -> Array:
    """One possible load, tick by tick. `trip` is an earlier one, and may be empty."""
    if period and rng.random() < 0.8:
        return np.resize(so_far[-period:], ticks)
    block = int(np.clip(300 / tick_s, 1, max(len(so_far) // 3, 1)))
    blocks = so_far[len(so_far) % block :].reshape(-1, block)
    drawn = blocks[
        rng.choice(
            len(blocks), ticks // block + 1, p=rng.dirichlet(np.ones(len(blocks)))
        )
    ]
    if len(trip):
        worth_s = np.exp(rng.uniform(np.log(300), np.log(30_000)))  # of today's driving
        borrowed = rng.random(len(drawn)) < worth_s / (worth_s + len(so_far) * tick_s)
        drawn[borrowed] = np.resize(
            np.roll(trip, rng.integers(len(trip))), drawn.shape
        )[borrowed]
    return drawn.ravel()[:ticks]


# %% [markdown]
# The last chapter found the circuit too hopeful near empty. When the real cell meets 2.5 V, the circuit is still well
# above that. So a future ends at the voltage that *the circuit* showed when an earlier trip ended. With no trips on
# record, it ends a little above the true cut-off. The folded cell puts these pieces together.


# %% tags=["method", "hide-input"]
def _ending_V(model: Model, trip: Log) -> float:
    """The circuit's lowest voltage in the last minute of a trip that began full."""
    return float(model.voltage_V(trip)[trip.time_s >= trip.time_s[-1] - 60].min())


def time_left(
    model: Model,
    log: Log,
    at_s: Sequence[float] | Array,
    soc: Array,
    cut_off_V: float,
    trips: Sequence[Log] = (),
    *,
    futures: int = 200,
    power: bool = True,
    known_load: bool = False,
    finest_s: float = 2.0,
) -> Array:
    """The seconds left at each time, and the ends of their 90% interval: (3, times).

    `soc` is the estimate and its interval at those times, and `trips` ran from full to
    the cut-off. `known_load` looks ahead in the log, to show what the battery alone
    contributes to the error. A future that outlasts five usual discharges counts as
    endless.
    """
    rng, found = np.random.default_rng(0), []
    endings_V = [_ending_V(model, trip) for trip in trips]
    early_V = 0.3 * max(float(np.median(model.ocv_V)) - cut_off_V, 0)
    for moment_s, (mean, lower, upper) in zip(at_s, np.transpose(soc), strict=True):
        past = log[log.time_s <= moment_s]
        drains_A = [
            -np.average(each.current_A, weights=each.step_s * ~each.gap)
            for each in (past, *trips)
        ]
        drain_A = max(float(np.median(drains_A)), 1e-4 * model.capacity_Ah)
        usual_s = 3600 * model.capacity_Ah / drain_A
        tick_s = max(finest_s, usual_s / 10_000)
        ticks = int(5 * usual_s * max(upper, 0.1) / tick_s)
        so_far = per_tick(past, tick_s, power)
        if not len(so_far):
            so_far = per_tick(past, float(np.sum(past.step_s * ~past.gap)), power)
        period = round(_route_s(past) / tick_s)
        earlier = [per_tick(trip, tick_s, power) for trip in trips] or [np.empty(0)]
        loads = [
            future(so_far, earlier[k % len(earlier)], period, ticks, tick_s, rng)
            for k in range(futures)
        ]
        if known_load:  # past the true end, the drive starts again
            loads = [
                np.resize(np.roll(per_tick(log, tick_s, power), -len(so_far)), ticks)
            ] * futures
        sides = rng.normal(size=futures) / 1.645
        starts = mean + sides * np.where(sides < 0, mean - lower, upper - mean)
        ends_V = (
            rng.choice(endings_V, futures)
            if trips
            else cut_off_V + rng.uniform(0, early_V, futures)
        )
        lasted_s = run_down(
            model, starts, np.array(loads, np.float32).T.copy(), tick_s, ends_V, power
        )
        lasted_s[lasted_s > (ticks - 0.5) * tick_s] = np.inf
        found.append(np.quantile(lasted_s, [0.5, 0.05, 0.95], method="nearest"))
    return np.transpose(found)


def on_a_trip(
    model: Model, trip: Log, at_s: Array, trips: Sequence[Log], **options: Any
) -> Array:
    """`time_left` during a trip that began full, with the SOC from our filter."""
    coarse = circuit.in_seconds(trip, 5)
    soc = state_of_charge(model, coarse, 1.0, 0.05)[
        :, np.searchsorted(coarse.time_s, at_s, "right") - 1
    ]
    return time_left(model, trip, at_s, soc, trips=trips, **options)


def trip_of(discharge: Discharge) -> Log:
    """A `Discharge` of the paper's chapter, in which the load is positive, as a
    `Log`.
    """
    time_s, voltage_V, load_A = (
        np.array(each, float)
        for each in (discharge.time_s, discharge.voltage_V, discharge.load_A)
    )
    return circuit.in_seconds(
        circuit.Log(
            time_s,
            voltage_V,
            -load_A,
            -discharge.charge_Ah,
            np.nan * time_s,
            time_s < 0,
        )
    )


def changing_time_left(
    model: Model,
    training: Sequence[Discharge],
    discharges: Sequence[Discharge],
    at_s: Array,
    **options: Any,
) -> Array:
    """`on_a_trip` for each discharge, with those in `training` as its earlier trips:
    (3, discharges, times).
    """
    trips = [trip_of(each) for each in training[-20:]]
    found = [
        on_a_trip(model, trip_of(each), times_s, trips, **options)
        for each, times_s in zip(discharges, at_s, strict=True)
    ]
    return np.stack(found, axis=1)


# %% [markdown]
# ### The test
#
# We ask at 5%, 15%, … 95% of each drive, as [the paper's chapter](discharge_time_pinn.ipynb) does. No method is told
# that percentage. The other drives serve as the earlier trips, less any of the same route.
#
# The baselines are that chapter's too. The *clock* expects the usual duration, and the *energy rule* divides the energy
# that is usually left by the mean power so far.

# %% tags=["hide-input"]
from battnb.library import discharge_time_pinn as pinn

severson = pinn.discharges_of(study.load("severson"), every=20 if quick else 1)
splits: dict[str, Sequence[tuple[list[Discharge], ...]]] = {
    "panasonic": pinn.hold_out(pinn.discharges_of(panasonic, by="group"))[
        :: 4 if quick else 1
    ],
    "nasa": pinn.hold_out(
        pinn.discharges_of(study.load("nasa"), every=6 if quick else 1)
    ),
    "severson": [
        tuple(
            [each for each in severson if ("train" in each.cell) == side]
            for side in (True, False)
        )
    ],
}
tested = {
    bed: [each for _, test in pairs for each in test] for bed, pairs in splits.items()
}
asked_s = {bed: pinn.durations_s(test) * pinn.STAGES for bed, test in tested.items()}
minutes: dict[tuple[str, str], Array] = {}


def record(bed: str, method: str, folds_s: Sequence[Array]) -> None:
    """Each fold's seconds, with or without an interval.

    The groups of a bed are scored apart too.
    """
    bands = minutes[bed, method] = (
        np.concatenate(
            [each if each.ndim == 3 else each[None] for each in folds_s], axis=1
        )
        / 60
    )
    actual = (pinn.durations_s(tested[bed]) - asked_s[bed]) / 60
    named: dict[str, Any] = dict(
        zip(
            ["predicted", "lower", "upper"], bands.reshape(len(bands), -1), strict=False
        )
    )
    study.record(
        "time_left",
        bed,
        method,
        quantity="remaining_time",
        unit="min",
        x=asked_s[bed].ravel() / 60,
        actual=actual.ravel(),
        metrics=["mae"],
        **named,
    )
    parts = np.array([each.cell.removeprefix("SIM-") for each in tested[bed]])
    parts = (
        np.array([name.partition("/")[0] for name in parts])
        if bed == "severson"
        else parts
    )
    for part, metric in product(
        dict.fromkeys(parts), ["mae", "coverage90"][: len(bands)]
    ):
        value = battnb.score(
            metric,
            actual[parts == part].ravel(),
            *bands[:, parts == part].reshape(len(bands), -1),
        )
        study.note(
            f"time_left_{bed}",
            str(part),
            method,
            metric,
            "min" if metric == "mae" else "%",
            value,
        )


for (bed, pairs), method in product(splits.items(), ["clock", "energy"]):
    record(
        bed,
        method,
        [
            getattr(pinn, method)(training)(test, pinn.durations_s(test) * pinn.STAGES)
            for training, test in pairs
        ],
    )
for method in ["improved", "no_trips", "known_load"]:
    answer = partial(
        changing_time_left,
        model,
        cut_off_V=2.5,
        futures=20 if quick else 200,
        finest_s=10 if quick else 2,
        known_load=method == "known_load",
    )
    folds = [
        (training * (method != "no_trips"), test, pinn.durations_s(test) * pinn.STAGES)
        for training, test in splits["panasonic"]
    ]
    record("panasonic", method, battnb.parallel(answer, folds, here=quick))

figure, axes = plots.panels(1, 2, 3.4)
names = [each.cell.removeprefix("SIM-") for each in tested["panasonic"]]
for ax, row in zip(
    axes, [0, names.index("US06") if "US06" in names else -1], strict=True
):
    elapsed = asked_s["panasonic"][row] / 60
    for method, role in {"improved": "improved", "known_load": "variant"}.items():
        middle, *ends = minutes["panasonic", method][:, row]
        ax.plot(elapsed, middle, label=study.label(method), **ROLES[role])
        ax.fill_between(elapsed, *ends, alpha=0.25, lw=0, **ROLES[role])
    ax.plot(
        elapsed,
        minutes["panasonic", "energy"][0, row],
        label=study.label("energy"),
        **ROLES["baseline"],
    )
    ax.plot(
        elapsed,
        elapsed / pinn.STAGES - elapsed,
        ":",
        label="the truth",
        **ROLES["measured"],
    )
    ax.set(title=study.label(names[row]), xlabel="Time so far (min)", ylim=(0, None))
axes[0].set(ylabel="Time left (min)")
plots.legend(figure)
study.figure(
    figure,
    "The wide band is our doubt about the driver, and the thin one our doubt about the"
    " battery. On the right, the forecast snaps into place once the route has begun to"
    " repeat.",
    "Forecasts of the time left during two drives, with 90% intervals, with the future"
    " load unknown and known.",
)
ORDER = ["clock", "energy", "no_trips", "improved", "known_load"]
study.compare(
    "Minutes left on the Panasonic's drives",
    columns="metric",
    digits=3,
    experiment="time_left",
    subject="panasonic",
    method=ORDER,
)
study.compare(
    "Mean absolute error (min) on each drive",
    rows="subject",
    columns="method",
    digits=2,
    experiment="time_left_panasonic",
    method=ORDER,
    metric="mae",
)

# %% [markdown] tags=["finding"]
# Our error is {glue:text}`time_left_panasonic_improved_mae:.1f` minutes, against the energy rule's
# {glue:text}`time_left_panasonic_energy_mae:.1f`. With the future load known it is
# {glue:text}`time_left_panasonic_known_load_mae:.1f`. That is the battery's share, and roughly the rest is the driver's. The
# intervals are more lopsided still: {glue:text}`time_left_panasonic_known_load_width90:.0f` minutes wide for the
# battery, and {glue:text}`time_left_panasonic_improved_width90:.0f` in all. The battery's share is largest on LA92,
# where a drive ends at one of its rare big pulses, and to pick the wrong pulse costs a whole round of the route.
#
# **Where it loses.** On US06 the energy rule wins easily. That drive is twice as hard as any other, so until it
# repeats, the earlier trips mislead us. They help on the four mixed drives and hurt on the five standard routes, and on
# average they gain nothing: without them the error is {glue:text}`time_left_panasonic_no_trips_mae:.1f`. Those five
# routes repeat exactly, as no real driver does. Expect the mixes' errors.

# %% [markdown]
# ### Milestones, for a steady load
#
# Under a steady load there is no driver to guess. The unknown is the capacity, which fades as the cell ages, and there
# may be no pulse test to fit a circuit to. But a worn cell shows itself within minutes, by sagging sooner than a
# healthy one.
#
# So choose 30 voltages on the way down, and note *when* the discharge passes each. Those times are nearly proportional
# to the capacity, so a linear model of them can extrapolate to a cell more worn than any in training. We fit one ridge
# regression for each milestone, from all the readings up to it to the total duration.
#
# The mirror image notes the *voltage* at 30 fixed times. We can use either kind, or both. And we can measure the
# voltage *relative* to its level just after the start, which removes differences of resistance between cells. That
# makes six predictors, in the folded cell.


# %% tags=["method", "hide-input"]
def _sample(discharges: Sequence[Discharge]) -> list[Discharge]:
    """At most a thousand, evenly through the list."""
    return [
        discharges[i]
        for i in np.unique(
            np.linspace(0, len(discharges) - 1, 1000).round().astype(int)
        )
    ]


def voltages_at(discharge: Discharge, times_s: Array) -> tuple[Array, Array]:
    """The voltage at each time, and when that reading became known (infinity if
    never).
    """
    known_s = np.append(discharge.time_s, np.inf)[
        np.searchsorted(discharge.time_s, times_s)
    ]
    return np.interp(times_s, discharge.time_s, discharge.voltage_V), known_s


def times_at(discharge: Discharge, levels_V: Array) -> tuple[Array, Array]:
    """When the voltage first fell to each level, and when that became known."""
    time_s, volts = discharge.time_s, discharge.voltage_V
    first = np.searchsorted(-np.minimum.accumulate(volts), -levels_V)
    above, below = (first - 1).clip(min=0), first.clip(max=len(volts) - 1)
    share = (
        (volts[above] - levels_V) / np.maximum(volts[above] - volts[below], 1e-9)
    ).clip(0, 1)
    return (
        time_s[above] + share * (time_s[below] - time_s[above]),
        np.append(time_s, np.inf)[first],
    )


def ridge_ladder(
    values: Array, known_s: Array, total_s: Array, ridge: float
) -> tuple[Array, Array, Array]:
    """Row j predicts the duration from the first j readings: its weights, offset and
    residual variance.
    """
    count = values.shape[1]
    weights, offset = np.zeros((count + 1, count)), np.full(count + 1, total_s.mean())
    variance = np.full(count + 1, total_s.var() + 1e-6)
    for j in range(1, count + 1):
        x, y = (
            values[np.isfinite(known_s[:, j - 1]), :j],
            total_s[np.isfinite(known_s[:, j - 1])],
        )
        if len(y) < 20:  # too few discharges got this far: keep the last rung
            weights[j], offset[j], variance[j] = (
                weights[j - 1],
                offset[j - 1],
                variance[j - 1],
            )
            continue
        centred = x - x.mean(axis=0)
        gram = centred.T @ centred
        fitted = np.linalg.solve(
            gram + (ridge * np.trace(gram) / j + 1e-9) * np.eye(j), centred.T @ y
        )
        weights[j, :j], offset[j], variance[j] = (
            fitted,
            np.mean(y - x @ fitted),
            np.var(y - x @ fitted) + 1e-6,
        )
    return weights, offset, variance


def milestones(
    training: Sequence[Discharge],
    kinds: str = "times",
    ridge: float = 1e-4,
    relative: bool = False,
) -> Predictor:
    """`kinds` is "times", "voltages" or "both"."""
    early_s = (
        0.03 * np.mean([each.duration_s for each in training]) if relative else 0.0
    )

    def shifted(each: Discharge) -> Discharge:
        return replace(
            each,
            voltage_V=each.voltage_V
            - each.voltage_V[each.latest(np.array(early_s))] * relative,
        )

    sample, shares = (
        [shifted(each) for each in _sample(training)],
        np.linspace(0, 1, 32)[1:-1],
    )
    total_s = np.array([each.duration_s for each in sample])
    levels_V = np.median(
        [
            np.minimum.accumulate(d.voltage_V)[d.latest(shares * d.duration_s)]
            for d in sample
        ],
        axis=0,
    )
    readers = {
        "times": partial(times_at, levels_V=levels_V),
        "voltages": partial(voltages_at, times_s=shares**1.5 * total_s.max()),
    }

    def read(kind: str, discharges: Sequence[Discharge]) -> Array:
        return np.moveaxis(np.array([readers[kind](each) for each in discharges]), 1, 0)

    ladders = {}
    for kind in readers if kinds == "both" else [kinds]:
        values, known_s = read(kind, sample)
        ladders[kind] = ridge_ladder(values, known_s, total_s, ridge)

    def predict(discharges: Sequence[Discharge], at_s: Array) -> Array:
        totals_s, trust = [], []
        for kind, (weights, offset, variance) in ladders.items():
            values, known_s = read(kind, [shifted(each) for each in discharges])
            rung = (known_s.clip(min=early_s)[:, None] <= at_s[..., None]).sum(axis=-1)
            totals_s.append(
                np.take_along_axis(values @ weights.T, rung, axis=1) + offset[rung]
            )
            trust.append(1 / variance[rung])
        return (np.average(totals_s, axis=0, weights=trust) - at_s).clip(min=0)

    return predict


# %% [markdown]
# Which of the six is best? With three cells to learn from, a cross-validation would pick by luck. So we average them.
#
# For the interval, we hold out each training cell in turn, and take the size of the errors at a similar stage. Few
# cells give a poor idea of that size, and Student's $t$ widens the interval to match.


# %% tags=["method"]
FORMS = {
    f"{kinds}_{'relative' if relative else 'absolute'}": partial(
        milestones, kinds=kinds, ridge=1e-3 if relative else 1e-4, relative=relative
    )
    for kinds, relative in product(["times", "voltages", "both"], [False, True])
}


def averaged(training: Sequence[Discharge]) -> Predictor:
    predictors = [fit(training) for fit in FORMS.values()]
    return lambda discharges, at_s: np.mean(
        [each(discharges, at_s) for each in predictors], axis=0
    )


def steady_time_left(
    training: Sequence[Discharge], discharges: Sequence[Discharge], at_s: Array
) -> Array:
    """The seconds left, and the ends of their 90% interval: (3, discharges, times)."""
    stage, error_s, count = _held_out_errors(_sample(training))
    size_s = np.array(
        [np.sqrt(np.average(error_s**2, weights=0.01 + (stage == k))) for k in range(5)]
    )
    left_s = averaged(training)(discharges, at_s)
    margin_s = (
        scipy.stats.t.ppf(0.95, count - 1)
        * np.sqrt(1 + 1 / count)
        * size_s[_stage(at_s, left_s)]
    )
    return np.array([left_s, (left_s - margin_s).clip(min=0), left_s + margin_s])


# %% tags=["method", "hide-input"]
def _stage(at_s: Array, left_s: Array) -> NDArray[np.intp]:
    """The fifth of the discharge that we believe we are in."""
    return (5 * at_s / np.maximum(at_s + left_s, 1e-9)).astype(np.intp).clip(0, 4)


def _held_out_errors(
    training: Sequence[Discharge],
) -> tuple[NDArray[np.intp], Array, int]:
    """Stages and errors at random times, in up to seven folds of whole groups; and the
    number of groups.
    """
    groups = list(dict.fromkeys(each.group for each in training))
    if len(groups) < 2:
        raise battnb.InputError(
            "an interval needs discharges with at least two different group labels"
        )
    rng, stages, errors_s = np.random.default_rng(0), [], []
    for out in (set(groups[first::7]) for first in range(min(7, len(groups)))):
        held = [each for each in training if each.group in out]
        total_s = np.array([[each.duration_s] for each in held])
        at_s = total_s * rng.uniform(0.01, 1, (len(held), 20))
        left_s = averaged([each for each in training if each.group not in out])(
            held, at_s
        )
        stages.append(_stage(at_s, left_s).ravel())
        errors_s.append((total_s - at_s - left_s).ravel())
    return np.concatenate(stages), np.concatenate(errors_s), len(groups)


# %% [markdown]
# We test on four NASA cells {cite:p}`saha2007`, each held out in turn while it loses a third of its capacity, and on
# the 83 test cells of {cite:t}`severson2019`. Those are young and nearly alike, and their times are [reconstructed from
# their charge](discharge_time_pinn.ipynb).

# %% tags=["hide-input"]
for bed in ["nasa", "severson"]:
    folds = [
        (training, test, pinn.durations_s(test) * pinn.STAGES)
        for training, test in splits[bed]
    ]
    record(bed, "improved", [steady_time_left(*fold) for fold in folds])
    record(
        bed,
        "previous_cycle",
        [pinn.previous_cycle(training)(test, at_s) for training, test, at_s in folds],
    )
singles = [
    np.abs(
        np.vstack(
            [
                fit(training)(test, pinn.durations_s(test) * pinn.STAGES)
                for training, test in splits["nasa"]
            ]
        )
        - pinn.durations_s(tested["nasa"])
        + asked_s["nasa"]
    ).mean()
    / 60
    for fit in FORMS.values()
]
STEADY = ["clock", "energy", "improved", "previous_cycle"]
study.compare(
    "Minutes left under a steady load",
    rows=["subject", "method"],
    columns="metric",
    experiment="time_left",
    subject=["nasa", "severson"],
    method=STEADY,
)
study.compare(
    "The same for each NASA cell, and for Severson's two test sets",
    rows="subject",
    columns=["metric", "method"],
    experiment=["time_left_nasa", "time_left_severson"],
    metric=["mae", "coverage90"],
    method=["clock", "improved"],
)

# %% [markdown] tags=["finding"]
# On NASA's cells the error is {glue:text}`time_left_nasa_improved_mae:.2f` minutes, where the clock's is
# {glue:text}`time_left_nasa_clock_mae:.1f`. The six forms alone range from {glue:text}`best_single:.2f` to
# {glue:text}`worst_single:.2f`, but only hindsight could pick the best. The intervals hold
# {glue:text}`time_left_nasa_improved_coverage90:.0f`% of the time, at the price of being
# {glue:text}`time_left_nasa_improved_width90:.0f` minutes wide, and they still fall short on B0006, which fades
# furthest.
#
# **Where it loses.** On Severson's second test set the clock is better, and our intervals fail. Those cells come from a
# later batch, and errors measured within one batch say little about the next. And where the previous cycle is known and
# the load is the same, use it: nothing here comes close.

# %% [markdown]
# **What the test data decided.** The filter's settings were chosen, from about 70, on four of the drives (US06, LA92,
# and mixes 1 and 3), on the A123's drive, and on one charge of each cell. The futures' were chosen from about 20, on
# the same four drives. All nine had been scored once before the filter's last settings were fixed, and the milestones'
# forms were settled with both steady sets in view. So read these figures as a little optimistic.
#
# ## On your data
#
# Fit a model once, and then gauge any log of that cell. The log may start and stop anywhere.
#
# ```bash
# battnb run circuit_fit --data pulses.csv --out runs/cell
# battnb run fuel_gauge --data today.csv --model runs/cell
# ```
#
# It reports the SOC throughout, and the time left at the end if the load goes on as it has. That is the row "our gauge,
# no earlier trips". The model knows one age and one temperature, and the report says when the log seems to differ. [The
# manual](../manual/answers.md#a-fuel-gauge) has the details. To try the milestones on a record of whole discharges,
# use `battnb run discharge_time_pinn --data`.
#
# The command calls one class, which you can import. It also takes samples as they come:
#
# ```python
# from battnb.library import Circuit, FuelGauge
#
# gauge = FuelGauge(Circuit.load("runs/cell"))
# print(gauge.predict("today.csv"))
# soc = gauge.step(time_s, voltage_V, current_A)  # .predicted, .lower, .upper
# ```
#
# The folded cells are what it adds to the method. It starts afresh after a gap, refuses a log of another cell, and works out
# what the load has been.


# %% tags=["method", "hide-input"]
_TICK_S = 5.0  # the filter is fed means over this long
_MOST_ROWS = 40_000  # a longer log gets longer ticks
# A wait is a gap if it is over a minute, and five times the longest of the latest
# steps.
_SILENCE_S, _SILENCE_STEPS = 60.0, 5
_IDLE_C = 0.01  # a smaller current, in capacities an hour, is a rest
# Shares of the cell's usual voltage, so that they serve a pack too.
_UNMOVED, _MISFIT_WARNS, _MISFIT_REFUSES = 0.003, 0.003, 0.03


def _pieces(model: Model, log: Log) -> list[Log]:
    """The log, cut wherever charge may have passed unseen."""
    idle = np.abs(log.current_A) < _IDLE_C * model.capacity_Ah
    unmoved = np.abs(np.diff(log.voltage_V)) < _UNMOVED * np.median(model.ocv_V)
    expected_Ah = np.abs(log.current_A[1:]) * log.step_s[1:] / 3600
    uncounted = np.abs(np.diff(log.charge_Ah)) < 0.1 * expected_Ah + 1e-9
    harmless = unmoved & ((idle[1:] & idle[:-1]) | (log.step_s[1:] < _SILENCE_S))
    cuts = 1 + np.flatnonzero(log.gap[1:] & uncounted & ~harmless)
    return [log[rows] for rows in np.split(np.arange(len(log.time_s)), cuts)]


def _pace(model: Model, log: Log, track: Array) -> float:
    """The filter's change of SOC for each unit counted; 1 if the log cannot tell."""
    soc, lower, upper = track
    sure = (upper - lower < 0.15) & (log.time_s > log.time_s[0] + 300)
    counted, time_s = log.charge_Ah[sure] / model.capacity_Ah, log.time_s[sure]
    if not sure.any() or np.ptp(counted) <= 0.2:
        return 1.0
    columns = [counted, np.ones(len(counted))]
    # Over half a day, a sensor's offset can be told apart from the capacity.
    if np.ptp(time_s) > 43_200 and abs(np.corrcoef(counted, time_s)[0, 1]) < 0.95:
        columns.append(time_s)
    return float(np.linalg.lstsq(np.column_stack(columns), soc[sure])[0][0])


def _doubts_about(
    name: str, cell: Circuit, parts: list[Log], tracks: list[Array]
) -> list[str]:
    """How the log differs from what the model knows. One of another cell is refused."""
    model, log, soc = cell.model, circuit._joined(parts), np.hstack(tracks)[0]
    branches_A = np.hstack(
        [circuit.branch_currents_A(part, model.tau_s) for part in parts]
    )
    drop_V = (model.resistances_ohm(soc) * branches_A).sum(axis=0)
    level_V = np.median(model.ocv_V)
    # Allow for two points of SOC, a third of the drop, and hysteresis while charging.
    least_V, most_V = (
        model.open_V(soc + way * 0.02) + drop_V + way * np.abs(drop_V) / 3
        for way in (-1, 1)
    )
    most_V = np.minimum(most_V, 1.01 * model.ocv_V[-1] + drop_V + np.abs(drop_V) / 3)
    most_V += 0.012 * level_V * (branches_A[-1] > 0)
    misfit_V = np.quantile(
        np.maximum(least_V - log.voltage_V, log.voltage_V - most_V), 0.8
    )
    if (
        misfit_V > _MISFIT_REFUSES * level_V
        or np.mean(np.abs(soc - 0.5) > 0.5 + circuit._OFF_SCALE) > 0.1
    ):
        raise cell._other_cell(name)
    found = []
    if misfit_V > _MISFIT_WARNS * level_V + np.median(model.hysteresis_V):
        found.append(
            f"its voltage often lies {1000 * misfit_V:.0f} mV or more beyond what the"
            " model allows"
        )
    if any(
        abs(_pace(model, *each) - 1) > 0.12 for each in zip(parts, tracks, strict=True)
    ):
        found.append("its capacity seems to differ from the model's, as after ageing")
    return found + cell._beyond_tests(log, soc)


# %% tags=["method", "hide-input"]
_OFF_S = 1800  # after a longer rest the device was off, unless such rests are routine


def _last_discharge(model: Model, log: Log) -> Log | None:
    """The log since its last real charge, less the times when it was off, if any is
    left.
    """
    turn_Ah, top, lowest_Ah = 0.03 * model.capacity_Ah, 0, log.charge_Ah[0]
    for row, charge_Ah in enumerate(log.charge_Ah.tolist()):
        if charge_Ah > log.charge_Ah[top] or charge_Ah > lowest_Ah + turn_Ah:
            top, lowest_Ah = row, charge_Ah
        lowest_Ah = min(lowest_Ah, charge_Ah)
    part = log[top:]
    step_s, draining_A = part.step_s * ~part.gap, (-part.current_A).clip(min=0)
    if not (draining_A * step_s).any():
        return None
    usual_A = np.quantile(
        draining_A, 0.5, weights=draining_A * step_s, method="inverted_cdf"
    )
    loaded = np.flatnonzero(draining_A > max(0.02 * usual_A, 1e-3 * model.capacity_Ah))
    if len(loaded) < 2:
        return None
    rests_s, idle = np.diff(part.time_s[loaded]), part.gap.copy()
    if (long := rests_s > _OFF_S).sum() < 3:
        for first, last in zip(loaded[:-1][long], loaded[1:][long], strict=True):
            idle[first + 1 : last + 1] = True
        rests_s = rests_s[~long]
    ends_off = part.time_s[-1] - part.time_s[loaded[-1]] > rests_s.max(initial=0)
    part = replace(part, gap=idle)[loaded[0] : loaded[-1] + 1 if ends_off else None]
    step_s = part.step_s * ~part.gap
    counted_As = 3600 * np.diff(part.charge_Ah)[~part.gap[1:]].sum()
    if step_s.sum() < 10 or counted_As >= 0:
        return None
    # Sparse rows may miss pulses that the counter saw.
    return replace(
        part,
        current_A=part.current_A
        + (counted_As - part.current_A @ step_s) / step_s.sum(),
    )


def _entropy(sizes: Array) -> float:
    """Of the sizes, in steps of 1%."""
    steps = np.round(np.log(sizes / np.median(sizes)) / 0.01)
    shares = np.unique(steps, return_counts=True)[1] / len(sizes)
    return float(-shares @ np.log(shares))


def _holds_power(log: Log) -> bool:
    """A load that sets its current returns to a few values, while its power drifts."""
    loaded = -log.current_A > 0.1 * -log.current_A.min()
    sizes = -log.current_A[loaded], -(log.current_A * log.voltage_V)[loaded]
    if sizes[0].std() < 0.1 * sizes[0].mean():  # a steady load: see which drifts
        drifts = [
            np.std(
                [
                    block.mean()
                    for block in np.array_split(each / each.mean(), min(5, len(each)))
                ]
            )
            for each in sizes
        ]
        return bool(drifts[1] < 0.5 * drifts[0])
    by_current, by_power = map(_entropy, sizes)
    return bool(by_power < by_current + 0.3 and by_current > 1.5)


def _met_cut_off(samples: pd.DataFrame, used: Log, cut_off_V: float) -> bool:
    """In the last minute of load. A logger seldom catches the very bottom."""
    until_s = used.time_s[-1]
    lowest_V = samples["voltage_V"][
        samples["time_s"].between(until_s - 60, until_s + 1)
    ].min()
    # Without wild readings.
    cleaned_V = used.voltage_V[used.time_s >= until_s - 60].min()
    return bool(lowest_V <= 1.0025 * cut_off_V and cleaned_V <= 1.1 * cut_off_V)


def _minutes_in_words(used: Log, power: bool, left_min: Array) -> str:
    if not np.isfinite(left_min[0]):
        return "Its load is too light, or too uneven, to give a time left"
    resting = np.abs(used.current_A) < 0.2 * abs(used.current_A.mean())
    rests = (
        ", rests and all"
        if np.average(resting, weights=used.step_s * ~used.gap) > 0.5
        else ""
    )
    middle, short, long = (
        f"{each:,.{int(each < 10)}f}" if np.isfinite(each) else "no end"
        for each in left_min
    )
    return (
        f"If its {'power' if power else 'current'} goes on as in the log{rests}, it has"
        f" {middle} minutes left ({short} to {long})"
    )


# %% tags=["method", "hide-input"]
_FIRST_SILENCE_S = 3600.0  # while no step is known
_GLITCH = 0.05  # of the usual voltage: a leap that the current does not explain


class _Live:
    """Gathers samples into the ticks that `predict` uses, and counts in between."""

    def __init__(
        self, model: Model, time_s: float, voltage_V: float, current_A: float
    ) -> None:
        self.gauge = _Gauge(model, 0.5, math.inf, Doubts())
        self.soc = self.gauge.update(0, 0, current_A, voltage_V)
        self.start_s = self.fed_s = self.time_s = time_s
        self.voltage_V, self.current_A = voltage_V, current_A
        self.silence_s, self._steps_s = _FIRST_SILENCE_S, deque[float](maxlen=12)
        self._capacity_As = 3600 * float(model.capacity_Ah)
        self.moved = self._weight = self._sum_V = self._sum_A = 0.0

    def add(self, time_s: float, voltage_V: float, current_A: float, gap: bool) -> None:
        step_s = time_s - self.time_s
        tick = self._tick(time_s)
        if self._weight and tick > self._tick(self.time_s):
            self._feed()
        if not gap:
            self.moved += step_s * (current_A + self.current_A) / 2 / self._capacity_As
        weight = min(max(step_s, 1e-6), _TICK_S)
        self._weight += weight
        self._sum_V += weight * voltage_V
        self._sum_A += weight * current_A
        self.time_s, self.voltage_V, self.current_A = time_s, voltage_V, current_A
        if step_s > 0 and not gap:
            self._steps_s.append(step_s)
            self.silence_s = max(_SILENCE_S, _SILENCE_STEPS * max(self._steps_s))
        if self._tick(time_s + step_s) > tick:  # the next will be too late
            self._feed()

    def _tick(self, time_s: float) -> int:
        return math.ceil((time_s - self.start_s - 0.25) / _TICK_S)

    def _feed(self) -> None:
        means = self._sum_A / self._weight, self._sum_V / self._weight
        self.soc = self.gauge.update(self.time_s - self.fed_s, self.moved, *means)
        self.fed_s = self.time_s
        self.moved = self._weight = self._sum_V = self._sum_A = 0.0


# %% tags=["method", "hide-input"]
class FuelGauge:
    """How full is a cell, and how long will it last?

    Args:
        circuit: The cell's fitted `Circuit`.
        cut_off_V: The voltage that ends a discharge, in V. By default, the lowest in
            the circuit's tests.
        load: What the device holds as the voltage falls: "power" or "current". By
            default, what the log suggests.
    """

    def __init__(
        self, circuit: Circuit, cut_off_V: float | None = None, load: str = ""
    ) -> None:
        if not isinstance(circuit, Circuit):
            raise battnb.InputError(
                "the gauge needs a model of the cell: give Circuit().fit(...) or"
                " Circuit.load(...)"
            )
        if load not in ("", "power", "current"):
            raise battnb.InputError('load must be "power" or "current"')
        positive(cut_off_V=cut_off_V)
        self.circuit, self.load = copy(circuit), load  # so a new fit changes no gauge
        self.circuit.summary = None  # it holds the whole test
        self._model, (lowest_V, highest_V) = circuit.model, circuit._values["tested_V"]
        self._level_V = float(np.median(self._model.ocv_V))
        full_V = self._model.ocv_V[-1]
        if cut_off_V is not None:
            in_scale(
                "cut_off_V",
                cut_off_V,
                full_V,
                "the full cell's voltage",
                below=10,
                above=2,
            )
            if cut_off_V >= full_V:
                raise battnb.InputError(
                    f"cut_off_V must be under the full cell's {full_V:.3g} V"
                )
        self.cut_off_V = float(cut_off_V or lowest_V)
        self._possible_V = (
            float(lowest_V - 0.2 * self._level_V),
            float(highest_V + 0.1 * self._level_V),
        )
        self._most_ohm = float(self._model.r_ohm.sum(axis=0).max())
        self._most_A = max(
            50 * circuit.capacity_Ah,
            3 * float(np.abs(circuit._values["tested_A"]).max()),
        )
        self._live: _Live | None = None
        self._doubted = False  # whether the last voltage was passed over

    def predict(self, data: Data) -> Answer:
        """Each log's `soc` (% of `circuit.capacity_Ah`), and its last `time_left`
        (min).

        `x` is in seconds from the log's first row. A log that ends in a charge has no
        time left. It changes nothing for `step`.

        Args:
            data: Logs of this cell, which may start and stop anywhere.
        """
        draft = Draft(data)
        logs = circuit._logs(draft, "the gauge")
        ends = draft.each(logs, lambda name: self._gauged(draft, name, logs[name]))
        for warning in self.circuit._warnings:
            draft.warn(warning)
        emptiest = min(ends, key=lambda name: ends[name][0])
        opening = (
            f"Of {len(ends)} logs, the emptiest is {emptiest}. "
            if len(ends) > 1
            else ""
        )
        return draft.answer(opening + ends[emptiest][1])

    def step(self, time_s: float, voltage_V: float, current_A: float) -> Estimate:
        """Take one sample, and give the SOC in % of `circuit.capacity_Ah`.

        Time and memory do not grow. After a gap it starts afresh, unless the cell
        rested throughout. A sample that is refused changes nothing.

        Args:
            time_s: In seconds, on any clock that does not go back.
            voltage_V: In V.
            current_A: In A. Charging is positive.
        """
        live = self._live
        last_s = live.time_s if live else -math.inf
        time_s, voltage_V, current_A = finite_sample(
            time_s, voltage_V, current_A, last_s
        )
        possible = self._possible_V[0] < voltage_V < self._possible_V[1]
        # One wild voltage is passed over. A second one is believed, or refused.
        forgiving = live is not None and not self._doubted
        if abs(current_A) > self._most_A or not (possible or forgiving):
            raise battnb.InputError(
                f"{voltage_V:g} V and {current_A:g} A cannot be from the model's cell"
                f" of {self.circuit.capacity_Ah:.3g} Ah and {self._level_V:.3g} V; give"
                " volts and amperes, and check the sensors"
            )
        if live:
            gap = time_s - last_s > live.silence_s
            moved_V = abs(voltage_V - live.voltage_V)
            explained_V = self._most_ohm * abs(current_A - live.current_A)
            leap = not gap and moved_V > explained_V + _GLITCH * self._level_V
            self._doubted = forgiving and (leap or not possible)
            voltage_V = live.voltage_V if self._doubted else voltage_V
            if gap and not self._rested(live, moved_V, current_A):
                live = None
            else:
                live.add(time_s, voltage_V, current_A, gap)
        self._live = live = live or _Live(self._model, time_s, voltage_V, current_A)
        return Estimate(*[100 * min(max(soc + live.moved, 0), 1.0) for soc in live.soc])

    def reset(self) -> None:
        """Forget the samples that `step` has taken."""
        self._live, self._doubted = None, False

    def _rested(self, live: _Live, moved_V: float, current_A: float) -> bool:
        idle_A = _IDLE_C * self._model.capacity_Ah
        idle = max(abs(current_A), abs(live.current_A)) < idle_A
        return idle and moved_V < _UNMOVED * self._level_V

    def _gauged(self, draft: Draft, name: str, log: Log) -> tuple[float, str]:
        """The SOC at the end of the log, and the answer in words."""
        model = self._model
        tick_s = max(_TICK_S, np.ceil(np.sum(log.step_s * ~log.gap) / _MOST_ROWS))
        parts = [circuit.in_seconds(part, tick_s) for part in _pieces(model, log)]
        tracks = [state_of_charge(model, part, spread=np.inf) for part in parts]
        doubts = _doubts_about(name, self.circuit, parts, tracks)
        if len(parts) > 1:
            draft.warn(
                f"{name} has gaps in which no charge was counted ({len(parts) - 1})."
                " The gauge starts afresh after each."
            )
        percent = 100 * np.hstack(tracks).clip(0, 1)
        draft.add(name, "soc", "%", circuit._joined(parts).time_s, percent)
        now, least, most = percent[:, -1]
        if most - least > 20:
            draft.warn(
                f"The voltage says little about the SOC of {name}: its curve is flat"
                " there, or the log is too short. Trust only the interval."
            )
        sentences = [
            f"{name} ends {now:.0f}% full (90% interval {least:.0f} to {most:.0f}% of"
            f" {model.capacity_Ah:.3g} Ah)"
        ]
        if (used := _last_discharge(model, log)) is None:
            sentences.append(
                "It does not end in a discharge, so there is no time left to give"
            )
        elif _met_cut_off(draft.tables.cell(name).samples, used, self.cut_off_V):
            draft.add(name, "time_left", "min", log.time_s[-1], np.zeros(3))
            sentences.append(
                f"Its voltage has just met the cut-off of {self.cut_off_V:.3g} V, so at"
                " that load it has no time left"
            )
        else:
            power = self.load == "power" if self.load else _holds_power(used)
            left_min = (
                time_left(
                    model,
                    used,
                    used.time_s[-1:],
                    tracks[-1][:, -1:],
                    self.cut_off_V,
                    power=power,
                )[:, 0]
                / 60
            )
            if np.isfinite(left_min[0]):
                draft.add(name, "time_left", "min", log.time_s[-1], left_min)
            sentences.append(_minutes_in_words(used, power, left_min))
            if (seen_s := np.sum(used.step_s * ~used.gap)) < 300:
                draft.warn(
                    f"The time left of {name} rests on only {seen_s:.0f} s of load, so"
                    " its interval is too narrow."
                )
        if doubts:
            draft.warn(
                f"The answers for {name} may be wrong by more than their intervals:"
                f" {'; '.join(doubts)}."
            )
            sentences.append(f"Do not rely on that: {doubts[0]}")
        return now, ". ".join(sentences) + "."


# %% [markdown]
# ## Exercises
#
# ```{exercise} How long can you count? 5 minutes
# :label: gauge-drift
# Write `hours_to_drift(points, capacity_Ah, offset_A)`: how long counting takes to go wrong by so many points, from a
# perfect start. Try 5 points on our cell, with 50 mA.
# ```
#
# ```{solution-start} gauge-drift
# :class: dropdown
# ```
# The offset flows even while the cell rests, so a gauge that only counts is lost within a day.


# %% tags=["solution"]
def hours_to_drift(points: float, capacity_Ah: float, offset_A: float) -> float:
    return points / 100 * capacity_Ah / offset_A


# %% tags=["check"]
assert np.isclose(hours_to_drift(10, 2.0, 0.1), 2)
print(f"{hours_to_drift(5, 2.9, 0.05):.1f} hours")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} What a millivolt costs, 10 minutes
# :label: gauge-millivolt
# Write `points_per_mV(model, soc)`: the error of SOC that a lasting error of 1 mV causes. Compare the two cells. Where
# would you have an LFP gauge reset itself?
# ```
#
# ```{solution-start} gauge-millivolt
# :class: dropdown
# ```
# It is one over the slope. An LFP gauge resets near full, which is why such packs like to be charged to the top now and
# then.


# %% tags=["solution"]
def points_per_mV(model: Model, soc: float) -> float:
    return 0.1 / float(slope_V(model, soc))


# %% tags=["check"]
assert np.isclose(points_per_mV(replace(model, ocv_V=3 + 0.5 * model.soc), 0.5), 0.2)
for cell in CELLS:
    print(
        study.label(cell),
        {
            f"{at:.0%}": round(points_per_mV(CELLS[cell][0], at), 2)
            for at in (0.05, 0.5, 0.98)
        },
    )

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} Honest by force, 15 minutes
# :label: gauge-wander
# A common cure for an overconfident filter is to raise `wander`. Write `covered(log, truth, wander)`, the share of rows
# whose truth lies within 1.645 standard deviations of `one_state`. What does it cost to reach 90%?
# ```
#
# ```{solution-start} gauge-wander
# :class: dropdown
# ```
# The interval widens, but the filter then forgets its count, and follows each error of the circuit. So the error grows
# too.


# %% tags=["solution"]
def covered(log: Log, truth: Array, wander: float) -> float:
    soc, variance = one_state(model, log, 0.5, wander=wander)
    return float(np.mean(np.abs(soc - truth) <= 1.645 * np.sqrt(variance)))


# %% tags=["check"]
log, true_Ah = woken(next(iter(drives.values())), 0.58, 0.05)
truth = 1 + true_Ah / model.capacity_Ah
assert covered(log, truth + 1, 1e-6) == 0 and covered(log, truth, 1e-2) > covered(
    log, truth, 1e-10
)
for wander in (1e-10, 1e-8, 1e-6, 1e-4):
    points = 100 * float(
        battnb.score("rmse", truth, one_state(model, log, 0.5, wander=wander)[0])
    )
    print(
        f"{wander:g}: covers {covered(log, truth, wander):.0%}, with an error of"
        f" {points:.1f} points"
    )

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} An older cell, open project
# :label: gauge-older
# Write `believing(model, share)`, a model whose capacity is wrong by that factor, as after ageing. How large an error
# does our interval survive? Could a fourth state learn the capacity, and how would it tell that from the sensor's
# offset?
# ```
#
# ```{solution-start} gauge-older
# :class: dropdown
# ```
# Here is a start. In one discharge, an offset and a wrong capacity look nearly alike. It takes a long rest, or a
# charge, to part them.


# %% tags=["solution"]
def believing(model: Model, share: float) -> Model:
    return replace(model, capacity_Ah=share * model.capacity_Ah)


# %% tags=["check"]
assert np.isclose(believing(model, 2).capacity_Ah, 2 * model.capacity_Ah)
for share in (1.0, 1.1, 1.25):
    bands = 100 * state_of_charge(believing(model, share), log)
    points, held = (
        float(battnb.score(metric, 100 * truth, *bands))
        for metric in ("rmse", "coverage90")
    )
    print(
        f"capacity × {share}: {points:.1f} points, and the interval holds {held:.0f}%"
        " of the time"
    )

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
for row in study.results.query(
    "subject in ['panasonic', 'a123', 'nasa', 'severson']"
).itertuples():
    if row.experiment in ("soc", "time_left"):
        study.quote(
            **{
                f"{row.experiment}_{row.subject}_{row.method}_{row.metric}": float(
                    row.value
                )
            }
        )
study.quote(best_single=min(singles), worst_single=max(singles))
study.require(["soc"], CELLS, ROLE, ["rmse"])
study.require(["time_left"], splits, ["clock", "energy", "improved"], ["mae"])
study.finish()
