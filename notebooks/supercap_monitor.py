# ---
# jupyter:
#   battnb:
#     data: [supercap]
#     iterative: ["*/*"]
# ---

# %% [markdown]
# # A supercapacitor monitor that does not cry wolf
#
# A monitor that takes a healthy tram out of service will soon be switched off. [The paper's chapter](supercap_rls_ukf.ipynb) tested its
# filters on a capacitor and a resistor, which is exactly what they assume. What happens on a more complicated device, with
# imperfect sensors?

# %% [markdown] tags=["finding"]
# **The answer.** Give a Kalman filter a state for each known flaw. On ten simulated test devices, its capacitance is typically {glue:text}`c_ours:.2f`% out,
# against {glue:text}`c_rival:.1f`% for the best window of least squares that we could tune. That lead varies so much between devices that ten cannot prove it.
# The monitor raises {glue:text}`false_alarms:.0f` false alarms in {glue:text}`healthy_runs:,.0f` healthy runs.
# Within 30 s of load it catches {glue:text}`caught_worn:.0f`% of the faults that just reach the end of life, and {glue:text}`caught_severe:.0f`% of the severe ones.
# Most of its misses are on the two logs at 1 Hz, which is too slow to watch the ESR.
#
# We have no measurement of a failing device, so all the faults here are simulated. Two of the test devices also shaped the method, as we explain below.
#
# **You will learn** to test a filter on truths richer than its model, to give it states for what you do not care about, and to build an alarm.
# **You need** the Kalman filter of the paper's chapter. **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer devices and runs
simulated: bool = False  # use the stand-in even where the measurements are present

# %% tags=["method", "hide-input"]
# Import what the method needs, and set up its compiler.
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # its slower parts are loaded only when they are used
from numba import njit
from numpy.typing import NDArray
from scipy import ndimage, optimize

import battnb
from battnb.library import supercap_rls_ukf as cap
from battnb.study.answers import (
    Answer,
    Data,
    Draft,
    Estimate,
    finite_sample,
    in_scale,
    positive,
)

Array = NDArray[np.floating]


def _compiled(
    function: Callable[..., Any], fastmath: bool = False
) -> Callable[..., Any]:
    """The library keeps numba's work on disk.

    A notebook must not: a cached function would miss your edits to those that it calls.
    """
    try:
        return njit(function, fastmath=fastmath, cache=__name__ != "__main__")
    except RuntimeError:  # there is nowhere to write
        return njit(function, fastmath=fastmath)


# %% tags=["hide-input"]
# Start the study, and load the measured discharges.
from itertools import product

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

study = battnb.Study("supercap_monitor", simulated)
tables = study.load("supercap")
discharges = {
    name: cap.discharge_log(tables.cell(name).samples) for name in tables.names
}

# %% [markdown]
# ## What a real device does
#
# Three Maxwell 25 F cells were each discharged three times at a constant current {cite:p}`supercapdata`. A capacitor and a resistor would show one
# step in voltage, and then a straight line. We look at the slope of that line, and at the first seconds after the step.


# %% tags=["method", "hide-input"]
# Fit a resistor and an RC pair to the first seconds of a discharge.
def first_seconds(log: cap.Log) -> tuple[Array, Array, Array]:
    """Up to 3 s: the times, the drop per ampere less the capacitor's share, and a
    fitted R0, R1 and time constant.
    """
    early = (log.time_s > 0) & (log.time_s <= 3)
    time_s = log.time_s[early]
    drop_ohm = (log.voltage_V[early, 0] - log.voltage_V[0, 0]) / log.current_A[-1]

    def drop(t: Array, r0: float, r1: float, tau_s: float, per_F: float) -> Array:
        return r0 - r1 * np.expm1(-t / tau_s) + per_F * t

    bounds = ([0, 0, 0.02, 0], [np.inf, np.inf, 1.5, np.inf])
    fit = optimize.curve_fit(
        drop, time_s, drop_ohm, [0.02, 0.005, 0.3, 0.04], bounds=bounds
    )[0]
    return time_s, drop_ohm - fit[3] * time_s, fit[:3]


# %% tags=["hide-input"]
# Draw each discharge's capacitance and resistance.
figure, (left, right) = plots.panels(1, 2, 3.2)
for name, log in discharges.items():
    load_A, levels_V = -log.current_A[-1], np.arange(2.7, 0.35, -0.1)
    passed_s = np.interp(
        -levels_V, -np.minimum.accumulate(log.voltage_V[:, 0]), log.time_s
    )
    look = {
        "color": plots.BLACK if load_A > 1 else plots.SKY,
        "lw": 1,
        "label": f"{load_A:g} A",
    }
    left.plot(levels_V[1:] + 0.05, load_A * np.diff(passed_s) / 0.1, **look)
    since_s, resisted_ohm, (r0_ohm, r1_ohm, tau_s) = first_seconds(log)
    if load_A > 1:  # at a small current, the drop is lost in the noise
        right.plot(since_s, 1000 * resisted_ohm, **look)
    study.note("pair", name, "fit", "share", "%", 100 * r1_ohm / (r0_ohm + r1_ohm))
    study.note("pair", name, "fit", "time_constant", "s", tau_s)
left.set(xlabel="Voltage (V)", ylabel="Current over slope (F)")
right.set(xlabel="Time since the step (s)", ylabel="Resistance so far (mΩ)")
plots.legend(figure)
study.figure(
    figure,
    "Neither parameter is one number. The capacitance depends on the voltage, and the"
    " resistance on how long you wait.",
    f"For {len(discharges)} discharges: capacitance against voltage, and resistance"
    " against the time since the current came on.",
)

# %% [markdown] tags=["finding"]
# During a discharge the capacitance falls by more than the 20% that counts as worn out. And about {glue:text}`pair_share:.0f`% of the
# resistance arrives late, with a time constant of {glue:text}`pair_s:.1f` s, as the ions work their way into the electrodes' pores. An *RC pair* imitates that: after a step, its
# resistance grows as $1 - e^{-t/\tau}$, where $\tau$ is the *time constant*.
# Deeper pores take minutes to fill, and act like *slow branches*: further capacitors, behind large resistors.
#
# So we must say what we want to know. A test bench steps the current to $I$ at a stated voltage, and watches the voltage rise by $\Delta v(t)$:
#
# $$ C = \frac{I \cdot 5\ \text{s}}{\Delta v(10\ \text{s}) - \Delta v(5\ \text{s})}, \qquad \mathrm{ESR} = \frac{\Delta v(1\ \text{s})}{I} - \frac{1\ \text{s}}{C} $$ (monitor-bench)
#
# The delays are our choice. We state $C$ at the mean voltage under load, unless you ask for another.
#
# ```{exercise} How long did you wait? 5 minutes
# :label: monitor-delay
# A device has a resistor `r0_ohm`, and an RC pair of `r1_ohm` with the time constant `tau_s`. Write `resistance_after(delay_s, r0_ohm, r1_ohm, tau_s)`: its resistance at that delay after a step.
# With 30% of 2.8 mΩ in a pair of 1 s, what would two benches report, one at 10 ms and one at 5 s?
# ```
#
# ```{solution-start} monitor-delay
# :class: dropdown
# ```
# They differ by 40%, and both are right.


# %% tags=["solution"]
def resistance_after(
    delay_s: float, r0_ohm: float, r1_ohm: float, tau_s: float
) -> float:
    return r0_ohm + r1_ohm * (1 - np.exp(-delay_s / tau_s))


# %% tags=["check"]
check_slips = {
    "the pair's resistance grows with time, from zero": 3 + 5 * np.exp(-1),
    "the resistor acts at once, and only the pair is late": 8 * (1 - np.exp(-1)),
    "divide the delay by the time constant": 3 + 5 * (1 - np.exp(-4)),
}
battnb.expect(
    resistance_after, 2, 3, 5, 2, gives=3 + 5 * (1 - np.exp(-1)), slips=check_slips
)
battnb.expect(
    resistance_after,
    6,
    4,
    2,
    3,
    gives=4 + 2 * (1 - np.exp(-2)),
    hint="the exponent is -delay_s / tau_s",
)
for check_s in (0.01, 5):
    print(f"{1000 * resistance_after(check_s, 0.00196, 0.00084, 1):.2f} mΩ")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Truths that are richer than the model
#
# The folded cells simulate a device with any of these effects, its load, and its sensors' faults. The true $C$ and ESR come from applying
# {eq}`monitor-bench` to that simulation.


# %% tags=["method", "hide-input"]
# Describe a simulated device, its load and its sensors.
class Truth(NamedTuple):
    """A simulated device, its load and its sensors. The defaults are the paper's."""

    capacitance_F: float = 380.0  # at the starting voltage
    esr_ohm: float = 0.0028
    start_V: float = 2.0
    slope_per_V: float = 0.0  # the capacitance's relative rise
    bend_per_V2: float = 0.0
    # Each one's share of the ESR, and its time constant in s.
    pairs: tuple[tuple[float, float], ...] = ()
    # Likewise, for slow capacitors beside the main one.
    branches: tuple[tuple[float, float], ...] = ()
    load: str = "square"
    peak_A: float = 25.0
    period_s: float = 10.0
    rest_s: float = 0.0  # after the first 60 s
    load_s: float = 100.0
    step_s: float = 0.01
    noise_V: float = 0.001
    told_V: float = 0.001  # the noise that the estimators are told
    quantum_V: float = 0.0
    spikes: float = 0.0  # the share of the readings that are wild
    offset_A: float = 0.0
    noise_A: float = 0.0
    late: int = 0  # the samples by which the current is logged late


# %% tags=["method", "hide-input"]
# Simulate a device's true voltage.
@_compiled
def respond(
    current_A: Array,
    step_s: float,
    c_times: Array,
    esr_times: Array,
    circuit: Array,
    pairs: Array,
    branches: Array,
    from_V: float,
) -> Array:
    c_F, esr_ohm, start_V, slope, bend = circuit
    inner_V = from_V
    pairs_A = np.zeros(len(pairs))
    branches_V = np.full(len(branches), from_V)
    voltage_V = np.empty(len(current_A))
    for k in range(len(current_A)):
        through_A, into_A = current_A[k], current_A[k]
        for j in range(len(pairs)):
            through_A += pairs[j, 0] * (pairs_A[j] - current_A[k])
            pairs_A[j] -= (current_A[k] - pairs_A[j]) * np.expm1(-step_s / pairs[j, 1])
        voltage_V[k] = start_V + inner_V + esr_ohm * esr_times[k] * through_A
        for j in range(len(branches)):
            rise_V_s = (inner_V - branches_V[j]) / branches[j, 1]
            branches_V[j] += rise_V_s * step_s
            into_A -= branches[j, 0] * c_F * c_times[k] * rise_V_s
        now_F = c_F * c_times[k] * (1 + slope * inner_V + bend * inner_V**2)
        inner_V += into_A * step_s / now_F
    return voltage_V


def true_voltage(
    truth: Truth,
    current_A: Array,
    step_s: float,
    c_times: Any = 1.0,
    esr_times: Any = 1.0,
    from_V: float = 0.0,
) -> Array:
    """Without noise, from rest at `from_V` above the starting voltage."""
    ones = np.ones(len(current_A))
    pairs, branches = (
        np.array(each, float).reshape(-1, 2) for each in (truth.pairs, truth.branches)
    )
    worn, circuit = (c_times * ones, esr_times * ones), np.array(truth[:5], float)
    return respond(current_A, step_s, *worn, circuit, pairs, branches, float(from_V))


# %% tags=["method", "hide-input"]
# Simulate the load, and the log that imperfect sensors would make of it.
def load_shape(truth: Truth, time_s: Array, rng: np.random.Generator) -> Array:
    phase = (time_s + 1e-9) / truth.period_s
    if truth.load == "square":
        return np.where(phase % 1 < 0.5, 1.0, -1.0)
    if truth.load == "sine":
        return np.sin(2 * np.pi * phase)
    if truth.load == "tram":  # speed up, coast, brake, stand
        corners = [0, 0.03, 0.25, 0.3, 0.5, 0.52, 0.74, 0.8]
        return np.interp(phase % 1, corners, [0, -1, -1, 0, 0, 1, 1, 0])
    # Pulses of random size and length, which turn back before the device is full or
    # empty.
    shape, held, start = np.zeros(len(time_s)), 0.0, 0.0
    while start < phase[-1]:
        size, length = rng.uniform(-1, 1), rng.uniform(0.05, 0.5)
        size *= -1 if abs(held + size * length) > 0.5 else 1
        shape[slice(*np.searchsorted(phase, [start, start + length]))] = size
        held, start = held + size * length, start + length
    return shape


def logged(
    truth: Truth,
    seed: int,
    draws: int = 1,
    fault_s: float = np.inf,
    c_times: float = 1,
    esr_times: float = 1,
) -> cap.Log:
    """The log of a device, whose C and ESR are multiplied from `fault_s` on."""
    rng = np.random.default_rng(seed)
    fine = int(np.ceil(truth.step_s / 0.02))  # the load changes between samples too
    count = round((truth.load_s + truth.rest_s) / truth.step_s) * fine
    time_s, current_A = np.arange(count) * (truth.step_s / fine), np.zeros(count)
    used = (time_s < 60) | (time_s >= 60 + truth.rest_s)
    if seed:
        truth = truth._replace(period_s=truth.period_s * rng.uniform(0.8, 1.1))
    current_A[used] = truth.peak_A * load_shape(truth, time_s[: used.sum()], rng)
    c, esr = (np.where(time_s >= fault_s, each, 1.0) for each in (c_times, esr_times))
    voltage_V = true_voltage(truth, current_A, time_s[1], c, esr)[::fine, None]
    voltage_V = voltage_V + rng.normal(0, truth.noise_V, (len(voltage_V), draws))
    current_A = ndimage.shift(current_A[::fine], truth.late, order=0, mode="nearest")
    current_A += rng.normal(truth.offset_A, truth.noise_A, len(current_A))
    spike_V = 0.05 * truth.start_V
    for readings, size in ((voltage_V, spike_V), (current_A, truth.peak_A)):
        wild = rng.random(readings.shape) < truth.spikes
        readings[wild] += rng.normal(0, size, wild.sum())
    if truth.quantum_V:
        voltage_V = truth.quantum_V * np.round(voltage_V / truth.quantum_V)
    return cap.Log(time_s[::fine], current_A, voltage_V)


# %% tags=["method", "hide-input"]
# Find the ESR and C that a test bench would measure on a simulated device.
def true_values(truth: Truth, voltage_V: float) -> tuple[float, float]:
    """The ESR and C that a bench would find at this voltage, from a small step."""
    step_A, from_V = 1e-5 * truth.capacitance_F, voltage_V - truth.start_V
    rise_V = true_voltage(truth, np.full(1001, step_A), 0.01, from_V=from_V) - voltage_V
    capacitance_F = step_A * 5 / (rise_V[1000] - rise_V[500])
    return rise_V[100] / step_A - 1 / capacitance_F, capacitance_F


# %% [markdown]
# We make two families. The *tuning* family is the paper's device with one flaw at a time, such as *quantisation* (rounded readings), and then with all of them under several loads.
# Every setting is chosen on it. The *test* family has ten devices of other sizes, loads, sampling rates and mixtures.
#
# The test family is not wholly unseen. The monitor missed the faults of the 650 F device, and we then tuned on it. That shaped the handling of slow logs, above all the CUSUM over steps that
# you will meet below. On the 10 F device it missed a doubled ESR, so we added fast cycles and a 1 Hz log to the tuning family, and chose the alarm's limits again.
# We had also seen the test scores when other logs prompted the averaging of fast logs and the threshold for a quiet current.

# %% tags=["method"]
PORES, SLOW = ((0.16, 0.3),), ((0.1, 60.0), (0.15, 600.0))
DEPARTURES = {
    "the paper's device": Truth(),
    "C rises 11% a volt": Truth(slope_per_V=0.11),
    "16% of the ESR in a 0.3 s pair": Truth(pairs=PORES),
    "30% of the ESR in a 1 s pair": Truth(pairs=((0.3, 1.0),)),
    "two slow branches": Truth(branches=SLOW),
    "a current offset of 0.25 A": Truth(offset_A=0.25),
    "the current a sample late": Truth(late=1),
    "5 mV quantisation": Truth(quantum_V=0.005),
    "2 mV of noise, told 1 mV": Truth(noise_V=0.002),
}

# %% tags=["method", "hide-input"]
# Complete the tuning family, with devices that have all the flaws at once.
MIXED = Truth(
    slope_per_V=0.11,
    pairs=PORES,
    branches=SLOW,
    offset_A=0.25,
    noise_A=0.05,
    late=1,
    quantum_V=0.002,
    noise_V=0.002,
)
TUNING = DEPARTURES | {
    "all at once": MIXED,
    "a quick pair, and little noise": Truth(
        pairs=((0.1, 0.02), *PORES), noise_V=0.0003
    ),
    "all, a sine and spikes": MIXED._replace(load="sine", spikes=0.002),
    "all, 10 Hz and a rest": MIXED._replace(
        step_s=0.1, rest_s=1800, period_s=20, load_s=200, spikes=0.002
    ),
    "all, 2 Hz": MIXED._replace(step_s=0.5, period_s=17.3, load_s=400),
    "all, 1 Hz": MIXED._replace(step_s=1.0, period_s=27.3, load_s=600, late=0),
    "all, fast cycles": MIXED._replace(period_s=2.0, late=-1, spikes=0.002),
    "all, a light load": MIXED._replace(
        peak_A=4, offset_A=0.04, noise_A=0.01, step_s=0.1, period_s=40, load_s=300
    ),
    "all, random pulses": MIXED._replace(
        load="pulses", step_s=0.05, period_s=15, load_s=200, spikes=0.002
    ),
}

# %% tags=["method", "hide-input"]
# List the ten devices of the test family.
# fmt: off
UNSEEN = {
    "3000 F in a tram, 10 Hz": Truth(
        3000, 0.00029, 2.4, 0.08, pairs=((0.2, 0.6),), branches=((0.05, 30),),
        load="tram", peak_A=150, period_s=60, load_s=300, step_s=0.1, noise_V=0.0005,
        offset_A=1.0, noise_A=0.2),
    "3000 F, parked 2 h, 5 Hz": Truth(
        3000, 0.00029, 1.9, 0.1, branches=((0.12, 300),), peak_A=100, period_s=24,
        rest_s=7200, load_s=200, step_s=0.2, quantum_V=0.001, noise_V=0.0002,
        offset_A=0.4, noise_A=0.1),
    "25 F, deep cycles, 50 Hz": Truth(
        23, 0.027, 0.9, 0.22, -0.06, pairs=((0.1, 0.05), (0.16, 0.3)), peak_A=3,
        period_s=28, load_s=150, step_s=0.02, noise_V=0.0003),
    "1 F, pulses and spikes, 20 Hz": Truth(
        1, 0.4, 1.6, 0.07, pairs=((0.3, 0.8), (0.075, 0.2), (0.033, 0.09)),
        load="pulses", peak_A=0.1, period_s=16, load_s=240, step_s=0.05, spikes=0.005,
        noise_A=0.0005),
    "48 V module, 20 Hz": Truth(
        165, 0.006, 42, 0.006, pairs=((0.22, 0.5),), load="tram", peak_A=100,
        period_s=40, load_s=240, step_s=0.05, noise_V=0.02, told_V=0.005,
        quantum_V=0.025, late=1, offset_A=-0.8),
    "100 F, a slow sine, 50 Hz": Truth(
        100, 0.012, 1.5, 0.13, branches=((0.08, 40), (0.2, 900)), load="sine", peak_A=8,
        period_s=25, load_s=150, step_s=0.02, offset_A=-0.1),
    "1200 F in a tram, 1 Hz": Truth(
        1200, 0.0006, 2.3, 0.09, pairs=((0.2, 1.2),), branches=((0.1, 200),),
        load="tram", peak_A=60, period_s=47.3, load_s=900, step_s=1.0, quantum_V=0.001,
        offset_A=0.3, noise_A=0.1),
    "10 F, fast cycles, 200 Hz": Truth(
        10, 0.06, 2.0, 0.1, pairs=((0.2, 0.15),), peak_A=2, period_s=3, step_s=0.005,
        spikes=0.001, late=-1, noise_V=0.003),
    "350 F, bad sensors, 25 Hz": Truth(
        350, 0.0032, 1.8, 0.12, pairs=((0.12, 0.2), (0.15, 1.5)),
        branches=((0.15, 120),), load="pulses", peak_A=30, period_s=12, rest_s=300,
        load_s=200, step_s=0.04, noise_V=0.004, quantum_V=0.005, spikes=0.01, late=2,
        offset_A=0.5, noise_A=0.3),
    "650 F, pulses, 1 Hz": Truth(
        650, 0.0008, 1.7, 0.1, pairs=((0.25, 2.0),), load="pulses", peak_A=40,
        period_s=30, load_s=900, step_s=1.0, quantum_V=0.002, noise_A=0.1),
}
# fmt: on

# %% [markdown]
# ## The same units for every device
#
# Every method below starts from two steps. A fast log is averaged over 50 ms, which hides whatever is quicker than we care to model.
# And currents are measured in units of the usual load, resistances and capacitances in units of a first guess, and voltages in units of the
# usual drop across the ESR. So one set of settings serves every size.

# %% tags=["method"]
_BLOCK_S = 0.05
_BUSY = 0.1  # of the usual load; a smaller current is a rest


@dataclass
class Watched(cap.Monitored):
    # The time under load so far in the first run, counting at most 1 s for a sample.
    load_s: Array
    voltage_V: float  # at which the capacitance is stated
    # Three standard deviations down, and less all that the sampling could have added.
    least_esr_ohm: Array


def usual_load_A(current_A: Array) -> float:
    """The size of the larger currents. Neither a spike nor a long rest moves it."""
    squares = ndimage.median_filter(np.abs(current_A), 5) ** 2
    squares = squares if squares.any() else current_A**2
    if not squares.any():
        raise battnb.InputError(
            "the current is zero throughout, so the log says nothing of C or the ESR"
        )
    return float(np.sqrt(squares @ squares / squares.sum()))


def in_blocks(log: cap.Log) -> tuple[cap.Log, NDArray[np.intp]]:
    """The log in means of 50 ms, and for each sample the last block that is complete.

    A slower log is unchanged.
    """
    tick = np.floor((log.time_s - log.time_s[0]) / _BLOCK_S + 1e-6)
    tick[0] = -1  # on a bench, this is the only sample at rest
    starts = np.flatnonzero(np.diff(tick, prepend=-2))
    counts = np.diff(starts, append=len(tick))
    crowded = np.repeat(counts > 1, counts)[:, None]

    def means(values: Array) -> Array:
        # A median of three first, so that one spike does not spoil its block.
        calm = np.where(crowded, ndimage.median_filter(values, (3, 1)), values)
        return np.add.reduceat(calm, starts) / counts[:, None]

    time_s = np.add.reduceat(log.time_s, starts) / counts
    complete = np.bincount(starts + counts - 1).cumsum() - 1
    current_A = means(log.current_A[:, None])[:, 0]
    return cap.Log(time_s, current_A, means(log.voltage_V)), complete


# %% [markdown]
# ## The rival: a window of least squares
#
# The voltage is nearly a weighted sum of things that we know. The charge so far has the weight $1/C$, which is called the *elastance*. The current has the weight $r_0$.
# The current $\bar i_j$ through an RC pair has the weight $r_j$. A term in time absorbs the sensor's *offset*, a constant error in the current. Terms in the
# previous and the next current absorb a lag between the sensors.
#
# So fit those weights to the last half minute, again and again. Done plainly, that is upset by a spike, and by a load so smooth that two terms look alike.
# Three cheap cures make it *robust*: a median of three samples, a *ridge* that pulls the weights gently towards the first guess, and a second fit without the worst rows.
# Since $C$ depends on the voltage, two more terms can make the elastance a parabola in it.

# %% tags=["method"]
TAUS_S = np.array([0.1, 0.35, 1.2, 5.0, 25.0, 125.0])  # the pairs' time constants
U, OFFSET, E0, E1, E2, R0, BEFORE, AFTER, PAIRS, SIZE = 0, 1, 2, 3, 4, 5, 6, 7, 8, 14


def bench_rows(rc_s: float, span_s: tuple[float, float], extended: bool) -> Array:
    """Times the weights, these give the bench's ESR, its elastance over `span_s`, and
    the part of the ESR that shows a sample early.
    """

    def risen(delays_s: Any) -> Array:
        return -np.expm1(-np.outer(delays_s, 1 / TAUS_S))

    rows, early_s = np.zeros((3, SIZE)), np.linspace(0.1, 1, 10)
    rows[0, R0] = rows[1, E0] = rows[2, AFTER] = 1
    at_1_s = risen([1]) - (risen([10]) - risen([5])) / 5
    rows[0, PAIRS:] = np.polyfit(early_s, risen(early_s), 1)[1] if extended else at_1_s
    rows[1, PAIRS:] = rc_s * np.diff(risen(span_s), axis=0) / np.ptp(span_s)
    return rows


# %% tags=["method"]
def _window(
    log: cap.Log, guess: cap.Device, window_s: float, ridge: float, at_V: float = 0
) -> Watched:
    """For one evenly sampled run. With no `ridge`, it is the plain fit. With `at_V`,
    the elastance is a parabola about that voltage.
    """
    blocks, complete = in_blocks(log)
    time_s, load_A = blocks.time_s, usual_load_A(blocks.current_A)
    amps, volts = blocks.current_A, blocks.voltage_V[:, 0] / guess.esr_ohm
    amps, volts = (
        ndimage.median_filter(each / load_A, 3 if ridge else 1)
        for each in (amps, volts)
    )
    step_s, rc_s = np.median(np.diff(time_s)), guess.esr_ohm * guess.capacitance_F
    before, after = np.r_[amps[0], amps[:-1]], np.r_[amps[1:], amps[-1]]
    X, first = np.zeros((len(amps), SIZE)), np.zeros(SIZE)
    X[:, OFFSET], X[:, E0] = 0.05 * time_s / rc_s, before.cumsum() * step_s / rc_s
    X[:, R0], X[:, BEFORE], X[:, AFTER] = amps, before - amps, after - amps
    for j, keep in enumerate(np.exp(-step_s / TAUS_S[:3])):  # the quick pairs
        X[:, PAIRS + j] = scipy.signal.lfilter([0, 1 - keep], [1, -keep], amps)
    if at_V:
        away = (volts - amps - at_V / guess.esr_ohm / load_A) / np.abs(volts).max()
        for column, power in ((E1, 1), (E2, 2)):
            X[:, column] = np.cumsum(before * away**power) * step_s / rc_s
    first[[E0, R0]] = 1

    def fit(A: Array, y: Array) -> tuple[Array, Array]:
        A, y = A - A.mean(axis=0), y - y.mean()
        change = np.linalg.solve(A.T @ A + (ridge + 1e-9) * np.eye(SIZE), A.T @ y)
        return change, np.abs(y - A @ change)

    bench, found = bench_rows(rc_s, (5, 10), False)[:2], np.ones((len(amps), 2))
    unexplained = volts - X @ first
    for end in np.searchsorted(time_s, np.arange(time_s[0] + 10, time_s[-1], 2)):
        rows = np.arange(np.searchsorted(time_s, time_s[end] - window_s), end)
        if amps[rows].std() > 2 * _BUSY:  # or the last fit stands
            change, misses = fit(X[rows], unexplained[rows])
            if ridge:
                rows = rows[misses <= 5 * np.median(misses)]
                change, _ = fit(X[rows], unexplained[rows])
            found[end:] = bench @ (first + change)
    esr, elastance = found[complete].T[..., None]
    esr_ohm, c_F = guess.esr_ohm * esr, guess.capacitance_F / elastance
    load_s = np.cumsum(step_s * (np.abs(amps) > _BUSY))[complete]
    # It has no intervals, but its alarm gets the monitor's allowance for a slow log.
    return Watched(esr_ohm, c_F, 0 * esr, 0 * c_F, load_s, 0, esr_ohm - step_s / c_F)


# %% [markdown]
# ## A Kalman filter on the same ideas
#
# A window forgets everything at a fixed age. A Kalman filter keeps what it has learnt, and says how sure it is. Its states are the window's weights, and a few more. The inner voltage $u$ climbs with the charge, less the sensor's offset $b$. The
# elastance is a parabola in the distance $a$ from the stated voltage:
#
# $$ u \leftarrow u + \Delta t\,\big[\,i\,(e_0 + e_1 a + e_2 a^2) - b\,e_0\big] $$ (monitor-predict)
#
# $$ v = u + r_0\, i_k + r_-\,(i_{k-1} - i_k) + r_+\,(i_{k+1} - i_k) + \textstyle\sum_j r_j\, \bar i_j $$ (monitor-measure)
#
# It adds three slow pairs to the window's three quick ones, since a slow branch looks just like a slow pair from outside. Those fourteen states are the vector $x$; {eq}`monitor-predict` is a row of the matrix $F$, and
# {eq}`monitor-measure` is $H$.
#
# Many of the states cannot be told apart, and that does no harm. We only want the two sums of them that a bench would measure.

# %% tags=["hide-input"]
# Draw the monitor's circuit.
study.diagram(
    diagrams.circuit(
        "$u$, on $C(u)$",
        "$r_0$",
        [("$r_1$", f"{TAUS_S[0]:g} s"), (f"… $r_{len(TAUS_S)}$", f"{TAUS_S[-1]:g} s")],
        capacitor=True,
    ),
    f"The monitor's circuit, with the first and the last of its {len(TAUS_S)} pairs.",
    "A capacitor's voltage in series with a resistor and a chain of resistor-capacitor"
    " pairs.",
)

# %% [markdown]
# ```{exercise} A night in the depot, 10 minutes
# :label: monitor-parked
# A 3000 F cell is parked, and its current sensor reads 0.1 A too high. Write `phantom_V(offset_A, hours, capacitance_F)`: the rise in voltage that a
# filter with no state for the offset expects. What must that filter conclude about $C$?
# ```
#
# ```{solution-start} monitor-parked
# :class: dropdown
# ```
# Charge seems to flow in and the voltage stays put, so $C$ must be enormous.


# %% tags=["solution"]
def phantom_V(offset_A: float, hours: float, capacitance_F: float) -> float:
    return offset_A * 3600 * hours / capacitance_F


# %% tags=["check"]
check_slips = {"an hour has 3600 s": 0.00125, "that turns hours into minutes": 0.075}
battnb.expect(
    phantom_V,
    0.5,
    3,
    1200,
    gives=4.5,
    slips=check_slips,
    hint="the rise is the charge over the capacitance",
)
battnb.expect(phantom_V, 0.02, 5, 400, gives=0.9, hint="use all three arguments")
print(f"{phantom_V(0.1, 8, 3000):.2f} V in eight hours")

# %% [markdown]
# ```{solution-end}
# ```
#
# Here are the filter's settings, and the two halves of a Kalman step. `@_compiled` has the library numba compile a function, which makes plain loops fast.


# %% tags=["method"]
class Settings(NamedTuple):
    """The first four are standard deviations of the change in one second."""

    wander_u: float = 3e-3
    wander_offset: float = 2e-4
    wander_c: float = 1e-3
    wander_r: float = 3e-3
    # Doubt about a step of current, which came at some time between two samples.
    at_a_step: float = 0.3
    slack: float = 1.0  # a CUSUM ignores surprises under this many sigmas
    enough: float = 15.0  # the CUSUM that shows a change
    enough_at_steps: float = 3.0
    wild: float = 5.0  # a surprise of more sigmas than this is not believed
    noise_gain: float = 1.0  # with 0, the voltage's noise is not learnt
    quiet: float = 0.04  # the most current that may be put down to its sensor
    curve: float = 0.5  # the first doubt about e1 and e2
    slow: float = 0.1  # the share of the elastance that a slow pair may hold


# %% tags=["method"]
@_compiled
def predict(
    x: Array, P: Array, Q: Array, current: float, step: float, away: float
) -> tuple[Array, Array]:
    F, charge = np.eye(SIZE), current * step
    F[U, E0], F[U, E1], F[U, E2] = charge, charge * away, charge * away**2
    F[U, OFFSET] = -step * x[E0]
    return F @ x, F @ P @ F.T + Q


@partial(_compiled, fastmath=True)
def seen_through(row: Array, x: Array, P: Array) -> tuple[float, float]:
    """The mean and the variance of `row @ x`.

    At this size, loops beat a matrix library.
    """
    mean = variance = 0.0
    for a in range(SIZE):
        mean += row[a] * x[a]
        if row[a]:
            for b in range(SIZE):
                variance += row[a] * P[a, b] * row[b]
    return mean, variance


@_compiled
def correct(
    x: Array, P: Array, H: Array, R: float, surprise: float, free: Array
) -> None:
    """Only the `free` states move. This form of the update holds for any gain."""
    PH = P @ H
    S = H @ PH + R
    K = free * PH / S
    for a in range(SIZE):
        x[a] += K[a] * surprise
        for b in range(a + 1):
            P[a, b] = P[b, a] = P[a, b] + K[a] * S * K[b] - K[a] * PH[b] - PH[a] * K[b]


# %% [markdown]
# Three habits keep it out of trouble. Each looks at the current, or at the *surprise*: the measured voltage less the predicted one.
#
# 1. **It holds still when the current tells it nothing.** Resistances learn only while the current has lately changed, and nothing but $u$ and $b$ learns at rest.
#    Otherwise hours of noise in the current, which the voltage does not follow, would teach it that the ESR is zero.
# 2. **It learns the noise,** from the size of its recent surprises.
# 3. **It wants lasting evidence of a change.** A wild reading is skipped, but four in a row *reopen* the estimates, so that they are learnt afresh.
#    So does a *CUSUM*, a running sum of the surprises, which grows when they keep one sign.

# %% tags=["method"]
_IN_A_ROW = 4  # wild readings that are a change, and no spike
_FRESH_S = 10.0  # after a change, the resistances learn even under a steady current
_MOST_PUSH = 3.0  # sigmas; no single reading may count for more
_NOISE_MEMORY = 300.0  # readings


@_compiled
def _evidence(
    sums: tuple, z: float, push: float, jump: float, quiet: float, settings: Settings
) -> tuple[tuple, bool]:
    """Add a surprise of `z` sigmas to the sums. Do they show a change?"""
    up, down, jumps, misses = sums
    misses = misses + 1 if abs(z) > settings.wild else 0.0
    up = max(up + push - settings.slack, 0.0)
    down = max(down - push - settings.slack, 0.0)
    if abs(jump) > 5 * quiet:  # in a slow log, a higher ESR shows only at the steps
        jumps = max(jumps + push * np.sign(jump) - settings.slack, 0.0)
    lasting = max(up, down) > settings.enough or jumps > settings.enough_at_steps
    if lasting or misses == _IN_A_ROW:
        return (0.0, 0.0, 0.0, 0.0), True
    return (up, down, jumps, misses), False


@_compiled
def reopen(x: Array, P: Array, first_P: Array) -> None:
    """After a change, doubt the size of the elastance and of the resistances, but
    hardly their proportions.
    """
    for first, last, doubt in ((E0, R0, 0.25), (R0, PAIRS + 3, 1.0)):
        for a in range(first, last):
            for b in range(first, last):
                P[a, b] += doubt**2 * x[a] * x[b]
    for a in range(OFFSET, SIZE):
        P[a, a] += 0.01 * first_P[a, a]


@_compiled
def _wandering(
    Q: Array, H: Array, free: Array, step_s: float, rc_s: float, settings: Settings
) -> None:
    """Fill in how far the states may move in this step."""
    before = H[R0] + H[BEFORE]
    unsure = settings.wander_u**2 * step_s * (_BUSY**2 + before**2)
    Q[U, U] = (unsure + (settings.at_a_step * H[BEFORE] * step_s) ** 2) / rc_s**2
    Q[OFFSET, OFFSET] = settings.wander_offset**2 * step_s
    Q[E0, E0] = settings.wander_c**2 * step_s * free[E0]
    Q[R0, R0] = settings.wander_r**2 * step_s * free[R0]


# %% tags=["method"]
@_compiled
def watch(
    steps_s: Array,
    amps: Array,
    volts: Array,
    scales: tuple,
    first_P: Array,
    memory: tuple,
    settings: Settings,
) -> tuple[Array, Array, Array, tuple]:
    """The bench's values, their variances, whether a current flowed, and the memory."""
    rc_s, stated, full, quiet, bench = scales
    (x, P, lagged, noise, seen), sums, fresh_s = memory[:5], memory[5:9], memory[9]
    H, Q, free = np.zeros(SIZE), np.zeros((SIZE, SIZE)), np.ones(SIZE)
    means = np.empty((len(volts), len(bench)))
    variances, flowing = np.empty_like(means), np.zeros(len(volts))
    for k in range(len(volts)):
        before, now, after, step_s = amps[k], amps[k + 1], amps[k + 2], steps_s[k]
        for j in range(len(TAUS_S)):
            keep = np.exp(-step_s / TAUS_S[j])
            H[PAIRS + j] = lagged[j] = before + (lagged[j] - before) * keep
        if np.isinf(step_s):  # a gap, after which the inner voltage could be anything
            P[U, U], step_s = P[U, U] + full**2, 0.0
        H[U], H[R0], H[BEFORE], H[AFTER] = 1.0, now, before - now, after - now

        fresh_s -= step_s
        begun = seen > 0 or abs(now) > _BUSY  # until then, a current is the offset
        flowing[k] = begun and abs(now - x[OFFSET]) > quiet
        changing = begun and (abs(now - lagged[4]) > quiet or fresh_s > 0)  # in 25 s
        loaded = changing or flowing[k]
        for a in range(E0, SIZE):  # the two slowest pairs count as capacitors
            free[a] = changing if R0 <= a < SIZE - 2 else loaded
        _wandering(Q, H, free, step_s, rc_s, settings)
        x, P = predict(x, P, Q, before, step_s / rc_s, (x[U] - stated) / full)

        expected, doubt = seen_through(H, x, P)
        R = noise + settings.at_a_step**2 * (H[BEFORE] ** 2 + H[AFTER] ** 2)
        surprise, S = volts[k] - expected, doubt + R
        z = surprise / np.sqrt(S)
        push = min(max(z, -_MOST_PUSH), _MOST_PUSH)
        if loaded:
            seen += 1
            gain = settings.noise_gain * noise / S / min(seen + 5, _NOISE_MEMORY)
            noise = max(noise * (1 + gain * (push**2 - 1)), 1e-6)
        sums, changed = _evidence(sums, z, push, now - before, quiet, settings)
        if changed:  # under load, suspect the ESR before the inner voltage
            P[U, U] += surprise**2 * (0.01 if abs(now) > 2 * _BUSY else 1.0)
            if loaded:
                reopen(x, P, first_P)
                fresh_s = _FRESH_S
        if not sums[3]:  # the reading is not wild
            correct(x, P, H, R, surprise, free)
        for j in range(len(bench)):
            means[k, j], variances[k, j] = seen_through(bench[j], x, P)
    return means, variances, flowing, (x, P, lagged, noise, seen, *sums, fresh_s)


# %% [markdown]
# Two jobs remain: to set the filter's starting uncertainty, and to turn its results back into ohms and farads. There we widen the intervals for the model's own error and for the sampling.
# If the current stepped just after a sample, the charge that we missed looks like an extra ESR of $\Delta t/C$.

# %% tags=["method"]
_MODEL_ERROR = 0.004  # relative, on both quantities


def _first_doubts(rc_s: float, extended: bool, settings: Settings) -> Array:
    sigmas = np.empty(SIZE)
    sigmas[[U, E0, R0]], sigmas[[BEFORE, AFTER]] = (10, 0.3, 1), 0.5
    # One discharge cannot show an offset, so we trust a bench's current.
    sigmas[OFFSET], sigmas[[E1, E2]] = 0.002 if extended else 0.02, settings.curve
    sigmas[PAIRS:] = np.where(TAUS_S < 2, 0.2, settings.slow * TAUS_S / rc_s)
    return np.diag(sigmas**2)


def _reported(
    means: Array, variances: Array, block: float, sample: float, guess: cap.Device
) -> list[Array]:
    """The ESR, C, their sigmas and the least ESR. The steps of time are over RC."""
    esr, elastance = means[:, 0], np.maximum(means[:, 1], 0.1)
    # Charge that is counted late passes for resistance. A late sensor does that, and
    # so does the averaging.
    late = np.minimum(np.maximum(means[:, 2] / np.maximum(esr, 0.1), 0), 1)
    esr = esr - elastance * (block * late + max(block - sample, 0) / 2)
    missed = block * elastance  # the most that the sampling can have added
    esr_sigma = np.sqrt(variances[:, 0] + (_MODEL_ERROR * esr) ** 2 + (missed / 2) ** 2)
    c_sigma = np.sqrt(variances[:, 1] + (_MODEL_ERROR * elastance) ** 2) / elastance**2
    least = esr - 3 * np.sqrt(variances[:, 0]) - missed
    ohm, F = guess.esr_ohm, guess.capacitance_F
    return [ohm * esr, F / elastance, ohm * esr_sigma, F * c_sigma, ohm * least]


# %% tags=["method", "hide-input"]
# Convert a log to the filter's units, and keep the filter's memory.
class _Watcher:
    """Sets the units of `watch` from a log, and carries its memory between calls."""

    def __init__(
        self,
        blocks: cap.Log,
        sample_s: Array,  # the steps of time under load, before they were averaged
        device: cap.Device,
        voltage_V: float | None,
        span_s: tuple[float, float],
        extended: bool = False,
        settings: Settings | None = None,
    ) -> None:
        self.settings = Settings(*map(float, settings or Settings()))
        self.device, self.load_A = device, usual_load_A(blocks.current_A)
        self.unit_V = self.load_A * device.esr_ohm
        self.rc_s = float(device.esr_ohm * device.capacitance_F)
        amps, (step_s, _, gap) = blocks.current_A / self.load_A, blocks.steps(device)
        busy_s = np.where(gap, 0, step_s) * (np.abs(amps) > _BUSY)
        volts, charge = blocks.voltage_V[:, 0], busy_s * np.abs(amps) + 1e-30
        mean_V = float(np.average(volts, weights=charge))
        self.voltage_V = mean_V if voltage_V is None else voltage_V
        self.full = np.abs(volts).max() / self.unit_V + 1
        noise = 0.6 * np.median(np.abs(np.diff(np.pad(amps, 1, "edge"), 2)))
        self.quiet = float(min(max(6 * noise, 0.01), self.settings.quiet))
        self.bench = bench_rows(self.rc_s, span_s, extended)
        self.first_P = _first_doubts(self.rc_s, extended, self.settings)
        self.block, self.sample = (
            float(np.median(each[each > 0])) / self.rc_s if each.any() else 0
            for each in (busy_s, sample_s)
        )

    def start(self, voltage_V: float, current_A: float) -> None:
        x = np.zeros(SIZE)
        x[[U, E0, R0]] = voltage_V / self.unit_V - current_A / self.load_A, 1, 1
        noise = self.device.variance_V2 / self.unit_V**2
        self.memory = (x, self.first_P.copy(), np.zeros(len(TAUS_S)), noise, *[0.0] * 6)

    def advance(self, step_s: Array, current_A: Array, voltage_V: Array) -> Array:
        """What is `_reported`, and the seconds of load, in rows.

        `current_A` has one more value at each end.
        """
        gap, stated = step_s > self.device.gap_s, self.voltage_V / self.unit_V
        steps_s = np.where(gap, np.inf, step_s)
        amps, volts = current_A / self.load_A, voltage_V / self.unit_V
        scales = self.rc_s, stated, self.full, self.quiet, self.bench
        means, variances, flowing, self.memory = watch(
            steps_s, amps, volts, scales, self.first_P, self.memory, self.settings
        )
        found = _reported(means, variances, self.block, self.sample, self.device)
        return np.array([*found, flowing * ~gap * np.minimum(step_s, 1)])


# %% tags=["method", "hide-input"]
# Check a log, and pass it through the filter.
def monitor(
    log: cap.Log,
    device: cap.Device,
    voltage_V: float | None = None,
    span_s: tuple[float, float] = (5.0, 10.0),
    extended: bool = False,
    settings: Settings | None = None,
    progress: Callable[[int], Any] = int,
) -> Watched:
    """Each estimate waits for one more block of current.

    Only the units, the current's noise and the default voltage come from the whole log.
    With `extended`, the ESR is that of `two_point`: the first second's line, extended
    back to the step.
    """
    if not all(
        np.isfinite(each).all() for each in (log.time_s, log.current_A, log.voltage_V)
    ):
        raise battnb.InputError("every time, current and voltage must be a number")
    if len(log.time_s) < 3 or (np.diff(log.time_s) < 0).any():
        raise battnb.InputError("a log needs three samples or more, in order of time")
    if not (device.capacitance_F > 0 and device.esr_ohm > 0):
        raise battnb.InputError("the device's capacitance and ESR must be positive")
    blocks, complete = in_blocks(log)
    busy = np.abs(blocks.current_A) > _BUSY * usual_load_A(blocks.current_A)
    sample_s = np.diff(log.time_s, prepend=log.time_s[0]) * busy[complete]
    watcher = _Watcher(blocks, sample_s, device, voltage_V, span_s, extended, settings)
    step_s, current_A = blocks.steps(device)[0], np.pad(blocks.current_A, 1, "edge")
    found = np.empty((6, *blocks.voltage_V.shape))
    for run, volts in enumerate(blocks.voltage_V.T):
        watcher.start(volts[0], current_A[0])
        for start in range(0, len(volts), 100_000):
            rows = slice(start, start + 100_000)
            found[:, rows, run] = watcher.advance(
                step_s[rows], current_A[start : rows.stop + 2], volts[rows]
            )
            progress(int(np.ptp(np.searchsorted(complete, [rows.start, rows.stop]))))
    esr, c, esr_sigma, c_sigma, least = found[:5, complete]
    load_s = found[5, :, 0].cumsum()[complete]
    return Watched(esr, c, esr_sigma, c_sigma, load_s, watcher.voltage_V, least)


# %% [markdown]
# The two folded cells are bookkeeping. `monitor(log, guess)` checks a log, finds its units and the noise in its current, and passes it through `watch`.
#
# ## The alarm
#
# The end of life is $C$ down by 20%, or the ESR doubled. An alarm set exactly there would miss every such fault that is slightly underestimated, so its limits stand
# a little short. The estimate must also be three standard deviations past the halfway mark between new and worn out. Both conditions must last for 5 s of load.

# %% tags=["method"]
_ESR_LIMIT, _C_LIMIT, _HOLD_S = 1.8, 0.81, 5.0
_ESR_HALFWAY, _C_HALFWAY = 1.5, 0.9


def _esr_is_worn(ohm: Any, least: Any, new: float, limit: float = _ESR_LIMIT) -> Any:
    return (ohm >= limit * new) & (least > _ESR_HALFWAY * new)


def _c_is_worn(c_F: Any, sigma_F: Any, new_F: float, limit: float = _C_LIMIT) -> Any:
    return (c_F <= limit * new_F) & (c_F + 3 * sigma_F < _C_HALFWAY * new_F)


def _held_s(time_s: Array, worn: Any, load_s: Array, hold_s: float) -> Array:
    if not worn.any():
        return np.full(worn.shape[1], np.inf)
    sound_until_s = np.maximum.accumulate(np.where(worn, 0, load_s[:, None]))
    sounding = worn & (load_s[:, None] - sound_until_s >= hold_s)
    return np.where(sounding.any(axis=0), time_s[sounding.argmax(axis=0)], np.inf)


def alarm_s(
    time_s: Array,
    watched: Watched,
    new: cap.Device,
    hold_s: float = _HOLD_S,
    esr_limit: float = _ESR_LIMIT,
    c_limit: float = _C_LIMIT,
) -> Array:
    """When each run's alarm first sounds, against the `new` device; or infinity."""
    c_F, sigma_F = watched.capacitance_F, watched.capacitance_sigma_F
    worn = _esr_is_worn(watched.esr_ohm, watched.least_esr_ohm, new.esr_ohm, esr_limit)
    worn |= _c_is_worn(c_F, sigma_F, new.capacitance_F, c_limit)
    return _held_s(time_s, worn, watched.load_s, hold_s)


# %% [markdown]
# ## The test
#
# Every method sees the same logs, each with a period and noise of its own. It starts from a guess that is 20% too high in $C$ and 30% too low in the ESR,
# and its error counts from 30 s on. A device stays healthy, or changes at a random time:
#
# | The change | The right answer |
# |---|---|
# | none, or *mid-life*: $C$ −10% with ESR ×1.5 | no alarm |
# | *end of life*: $C$ −20%, or ESR ×2 | an alarm within 30 s of load |
# | *severe*: $C$ −30%, or ESR ×3 | the same |
#
# Each method gets the alarm above, with whichever of {glue:text}`alarms_tried` sets of limits and waiting times makes the fewest mistakes on the tuning family, severe faults aside. A tie goes to the limits nearest the end of life.
# The robust window also gets {glue:text}`windows_tried` pairs of a length and a ridge, and appears twice: with the most accurate pair, and with the best for its alarm.
# We added the window with a parabola after seeing the test scores. It is 30 s long, and gets the most accurate of the same ridges on the tuning family.
# The filter's own settings were found by trial on the same family, and we did not count those trials.


# %% tags=["method", "hide-input"]
# Score a method's estimates and intervals against the truth.
def scores(
    log: cap.Log, track: cap.Track, true: tuple[float, float]
) -> dict[str, Array]:
    """For each run, in %: the RMSE of the ESR and of C, and how often their 90%
    intervals hold.
    """
    late = log.time_s >= 30
    found: dict[str, Array] = {}
    names = [
        ("esr", "esr_ohm", "esr_sigma_ohm"),
        ("c", "capacitance_F", "capacitance_sigma_F"),
    ]
    for (short, name, sigma), value in zip(names, true, strict=True):
        guessed = getattr(track, name)[late].T
        actual = np.full(guessed.shape, value)
        with np.errstate(all="ignore"):  # a filter may diverge
            found[f"{short}_rmse"] = np.fmin(
                battnb.score("relative_rmse", actual, guessed), 100
            )
        if hasattr(track, sigma):
            reach = 1.645 * getattr(track, sigma)[late].T
            found[f"{short}_coverage90"] = battnb.score(
                "coverage90", actual, guessed, guessed - reach, guessed + reach
            )
    return found


# %% tags=["hide-input"]
# Define a trial: the methods watch one device, which stays healthy or changes.
CHANGES = {
    "healthy": (1, 1),
    "mid_life": (0.9, 1.5),
    "c_worn": (0.8, 1),
    "esr_worn": (1, 2),
    "c_down": (0.7, 1),
    "esr_up": (1, 3),
}
SOUND, WORN, SEVERE = (list(CHANGES)[first : first + 2] for first in (0, 2, 4))
IN_TIME_S = 30
ALARMS = list(product([5.0, 10.0], [1.95, 1.9, 1.8, 1.7], [0.81, 0.83, 0.85]))


def tried(truth: Truth, plan: dict, changes: list[str], runs: int) -> pd.DataFrame:
    """A row for each run, method and alarm. `plan` has each method's settings."""
    log = logged(truth, 0)
    busy = np.abs(log.current_A) > 0.04 * truth.peak_A
    stated_V = log.voltage_V[busy].mean()
    esr_ohm, c_F = true = true_values(truth, stated_V)
    new = cap.Device(c_F, esr_ohm)
    guess = cap.Device(1.2 * c_F, 0.7 * esr_ohm, truth.told_V)
    longer, rows = truth._replace(load_s=truth.load_s + IN_TIME_S), []
    for change, seed in product(changes, range(1000, 1000 + runs)):
        fault_s = np.random.default_rng(seed).uniform(30, truth.load_s - 35)
        fault_s += truth.rest_s if fault_s > 60 else 0
        log = logged(longer, seed, 1, fault_s, *CHANGES[change])
        busy = np.abs(log.current_A) > _BUSY * usual_load_A(log.current_A)
        since_s = np.cumsum(truth.step_s * busy * (log.time_s >= fault_s))
        for method, (settings, alarms) in plan.items():
            if hasattr(settings, "wander_u"):  # a filter, and no window
                track = monitor(log, guess, stated_V, settings=settings)
            else:
                window_s, ridge = settings
                at_V = stated_V if "curved" in method else 0
                track = _window(log, guess, window_s, ridge, at_V)
            row = {"method": method, "change": change}
            if change == "healthy":
                row |= {key: each[0] for key, each in scores(log, track, true).items()}
            for alarm in alarms:
                sounded_s = alarm_s(log.time_s, track, new, *alarm)[0]
                wrong = np.isfinite(sounded_s)
                if change not in SOUND:
                    delay_s = np.interp(sounded_s, log.time_s, since_s, right=np.inf)
                    wrong = sounded_s <= fault_s or delay_s > IN_TIME_S
                rows.append(row | {"alarm": alarm, "wrong": 100.0 * wrong})
    return pd.DataFrame(rows)


def on_family(family: dict[str, Truth], *job: Any) -> pd.DataFrame:
    found = battnb.parallel(tried, [(each, *job) for each in family.values()], quick)
    return pd.concat(dict(zip(family, found, strict=True)), names=["device", None])


# %% tags=["hide-input"]
# Tune the windows and the alarms on one family, and test them on the other.
tuning, test = TUNING, UNSEEN
tuning_runs, runs, healthy_runs = 3, 10, 100
if quick:
    tuning, test = dict([*TUNING.items()][13:15]), dict([*UNSEEN.items()][3:7:3])
    tuning_runs, runs, healthy_runs = 1, 2, 2

# Each filter is the one before it, with one more part switched on.
no_cusum = Settings(enough=np.inf, enough_at_steps=np.inf)
steady = no_cusum._replace(wild=np.inf)
curved = steady._replace(noise_gain=0, quiet=0)
WINDOWS = {str(each): each for each in product([10, 15, 30], [0.01, 0.1, 1])}
CURVED = {f"curved {ridge}": (30, ridge) for ridge in [0.01, 0.1, 1]}
candidates: dict[str, Any] = {
    **WINDOWS,
    **CURVED,
    "window_fit": (30, 0),
    "kalman": curved._replace(curve=0, slow=0),
    "kalman_curved": curved,
    "kalman_steady": steady,
    "kalman_reopened": no_cusum,
    "improved": Settings(),
}
plan = {name: (settings, ALARMS) for name, settings in candidates.items()}
tuned = on_family(tuning, plan, SOUND + WORN, tuning_runs)
mistakes = tuned.groupby(["method", "alarm"], sort=False)["wrong"].mean().round(6)
log_error = np.log(tuned.groupby(["method", "device"])["c_rmse"].mean())
chosen = {
    "window_fit": "window_fit",
    "window_accurate": log_error.groupby("method").mean()[list(WINDOWS)].idxmin(),
    "window_alert": mistakes.groupby("method").min()[list(WINDOWS)].idxmin(),
    "window_curved": log_error.groupby("method").mean()[list(CURVED)].idxmin(),
} | {name: name for name in list(candidates)[-5:]}
plan = {
    method: (candidates[name], [mistakes[name].idxmin()])
    for method, name in chosen.items()
}
# What is scored is what the library ships, even if a rerun would choose otherwise.
best_alarm = plan["improved"][1][0]
plan["improved"] = Settings(), [(_HOLD_S, _ESR_LIMIT, _C_LIMIT)]
alone = {"improved": plan["improved"]}
tested = pd.concat(
    [on_family(test, plan, SOUND + WORN, runs), on_family(test, alone, SEVERE, runs)]
)
calm = on_family(test, alone, ["healthy"], healthy_runs)


# %% tags=["hide-input"]
# Show what each step from the rival to the monitor gains.
def by_device(found: pd.DataFrame, column: str, changes: list[str]) -> pd.DataFrame:
    rows = found[found["change"].isin(changes)]
    means = rows.groupby(["device", "method"], sort=False)[column].mean()
    return means.unstack(sort=False)


def gain(errors: pd.DataFrame, method: str, as_ratio: bool = False) -> str:
    """On the best of the earlier columns, with its standard error over the devices."""
    earlier = errors.iloc[:, : list(errors).index(method)]
    differences = earlier[earlier.mean().idxmin()] - errors[method]
    mean, error = differences.mean(), differences.sem()
    words = f"{mean:+z.1f} ± {error:.1f}"
    if as_ratio:
        words = f"{np.exp(mean):.2f} ± {np.exp(mean) * error:.2f}"
    return words if abs(mean) > 2 * error else f"{words} (tie)"


for (name, method, change), rows in tested.groupby(["device", "method", "change"]):
    where = "unseen", name, method
    study.note(*where, f"{change}_wrong", "%", rows["wrong"], "simulated")
    for metric in ["c_rmse", "esr_rmse"] if change == "healthy" else []:
        study.note(*where, metric, "%", rows[metric], "simulated")

log_c = np.log(by_device(tested, "c_rmse", ["healthy"]))
wrong, later = by_device(tested, "wrong", SOUND + WORN), list(plan)[1:]
built = pd.DataFrame(
    {
        "C: RMSE (%)": np.exp(log_c.mean()),
        "times smaller": {each: gain(log_c, each, True) for each in later},
        "false alarms (%)": by_device(tested, "wrong", SOUND).mean(),
        "end of life missed (%)": by_device(tested, "wrong", WORN).mean(),
        "fewer mistakes (points)": {each: gain(wrong, each) for each in later},
    },
    index=list(plan),
)
study.table(
    built.rename(index={"improved": "+ the CUSUMs: our monitor"}).rename(study.label),
    f"From the rival to the monitor, in {runs} runs of each change on each test device"
    " (simulated). The error is capped at 100% in a run, and is a geometric mean over"
    " the devices. Each gain is on the best row above it, with its standard error over"
    " the devices, and is a tie if it is within two standard errors of no gain",
)

# %% [markdown] tags=["finding"]
# Even with its alarm tuned, the plain window raises a false alarm in every healthy run on {glue:text}`plain_wolves` of the ten devices. The robust windows do better on average, but
# not by more than the noise. They also force a choice, since the window that is best for the alarm is the least accurate.
#
# The monitor's error in $C$ is smaller than the best window's by a factor of {glue:text}`c_gain`. Its alarm makes fewer mistakes in a hundred runs, by {glue:text}`alarm_gain`. Neither lead
# is proven, because the window's troubles crowd onto a few devices. With a parabola, the window is the more accurate on {glue:text}`window_wins` of the ten. It is far worse on the parked device, with bad sensors, and with pulses at 1 Hz.
# So to measure $C$ from a fast, clean log, start with that window. Use the filter if you cannot count on such a log, or if you need an interval or an alarm.
#
# A plain Kalman filter gains nothing over the windows that we can prove. The parabola and the slow pairs make the filter's error {glue:text}`curve_gain` times smaller, but a window can have the parabola too.
# The one clear gain for the alarm comes from skipping wild readings and reopening the estimates.
# Without reopening, a steadier filter misses more faults.
#
# The other parts show no clear gain on average, and stay because each guards against one kind of log. Holding still is for a device that is parked for hours, learning the noise is for a sensor that is worse than we were told, and the CUSUMs are for a
# change too small to make any one reading wild. We found no gain from `wander_u`, so you can leave it out of a filter of your own.

# %% tags=["hide-input"]
# Draw three methods on a device that suddenly loses capacitance.
pair_share, pair_s, struck_s, kept = 0.3, 1.0, 62.0, 0.8
pores = Truth(pairs=((pair_share, pair_s),))
log, new = logged(pores, 0, fault_s=struck_s, c_times=kept), cap.Device()
simple, watched = cap.improved(log, new), monitor(log, new)
settings, (alarm,) = plan["window_alert"]
fitted = _window(log, new, *settings)
figure, ax = plots.panels(height_in=3.4)
for method, role, track, sounded_s in [
    ("simple_filter", "flawed", simple, cap.alarm_s(log.time_s, simple, new)),
    ("window_alert", "baseline", fitted, alarm_s(log.time_s, fitted, new, *alarm)),
    ("improved", "improved", watched, alarm_s(log.time_s, watched, new)),
]:
    ax.plot(log.time_s, track.capacitance_F, label=study.label(method), **ROLES[role])
    ax.plot(sounded_s, [480], "v", ms=10, **ROLES[role])
true_F = pores.capacitance_F * np.where(log.time_s < struck_s, 1, kept)
ax.plot(log.time_s, true_F, ":", label="the truth", **ROLES["measured"])
ax.set(xlabel="Time (s)", ylabel="Capacitance (F)", ylim=(150, 500))
plots.legend(figure, 2)
study.figure(
    figure,
    f"A device with {pair_share:.0%} of its ESR in a {pair_s:g} s pair loses"
    f" {1 - kept:.0%} of its capacitance at {struck_s:g} s."
    " The triangles are the first alarms. The window must wait for its old samples to"
    " leave. The simple filter of the paper's chapter has no pair, and takes each"
    " reversal of the current for a fault.",
    "Estimated and true capacitance against time for three methods, with their first"
    " alarms.",
    data="simulated",
)

# %% [markdown]
# ```{exercise} What does no alarm prove? 10 minutes
# :label: monitor-zero
# Suppose that `runs` healthy runs raise no alarm. Write `highest_rate(runs)`: the chance of a false alarm in one run, as a fraction, at which that outcome would have a probability of exactly 5%.
# If a run is 100 s, how many false alarms a day are still possible after 200 silent runs?
# ```
#
# ```{solution-start} monitor-zero
# :class: dropdown
# ```
# About 3 over the number of runs. That still allows a dozen a day, so a real monitor needs months of healthy logs.


# %% tags=["solution"]
def highest_rate(runs: int) -> float:
    return 1 - 0.05 ** (1 / runs)


# %% tags=["check"]
check_slips = {
    "that is the chance of no alarm in one run": 0.05**0.5,
    "it is the silence that has a probability of 5%": 1 - 0.95**0.5,
    "3 / runs is close only for many runs; solve it exactly": 1.5,
}
check_hint = "solve (1 - rate) ** runs = 0.05"
battnb.expect(highest_rate, 2, gives=1 - 0.05**0.5, slips=check_slips, hint=check_hint)
battnb.expect(highest_rate, 10, gives=1 - 0.05**0.1, hint=check_hint)
print(f"{highest_rate(200):.1%} of runs, or {864 * highest_rate(200):.0f} a day")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Where it fails

# %% tags=["hide-input"]
# Score the monitor on each test device, and on one with a noisy current.
HEALTH = ["c_rmse", "c_coverage90", "esr_rmse", "esr_coverage90"]
for (name, metric), values in calm[HEALTH].stack().groupby(level=[0, 2]):
    study.note("unseen_healthy", name, "improved", metric, "%", values, "simulated")
health = calm.groupby("device", sort=False)[HEALTH].mean()
ours = tested.query("method == 'improved'")
caught = 100 - ours.pivot_table("wrong", "device", "change")[WORN + SEVERE]
study.table(
    health.join(caught).rename(columns=study.label),
    f"The monitor on each test device, in {healthy_runs} healthy runs and {runs} faults"
    " of each kind (simulated)",
)
noisy = MIXED._replace(load="sine", load_s=1000, step_s=0.05, noise_A=0.3)
noisy = noisy._replace(noise_V=1e-4, quantum_V=0)
fooled = tried(noisy, alone, ["healthy"], runs)

# %% [markdown] tags=["finding"]
# - **Slow logs.** At 1 Hz, the missed charge can add $\Delta t/C$ to the ESR, which here is at least {glue:text}`slow_share:.0f`% of the ESR itself. The alarm
#   must allow for that, so it never detects a doubled ESR, and can miss a tripled one. No limit cures this. Keep $\Delta t$ well under half of ESR × $C$; on a slower log, the command says that it cannot judge the ESR.
# - **A capacitance just at the limit.** The alarm is for {glue:text}`c_limit:.0f`% less $C$, so a loss of 20% leaves little room. With bad sensors or a slow log, it can take over 30 s to be sure.
# - **Fast cycles.** A current that reverses every 1.5 s never shows the slope from 5 to 10 s. There $C$ is {glue:text}`test_worst:.1f`% out, and its interval holds {glue:text}`least_coverage:.0f`% of the time.
#   The ESR can also read low after a fault, which is why its limit is as low as ×{glue:text}`esr_limit`.
# - **A late current.** The ESR's interval is too narrow on the 48 V module, and fails where the current is two samples late. The model has a state
#   for only one. On your own files, a longer lag is found and removed first.
# - **A noisy current under a smooth load.** The filter believes the current, and a sine has no steps to correct it. We gave the tuning device with all its flaws a sine, {glue:text}`noisy_A` A of noise in the current and
#   a very clean voltage. Its $C$ came out {glue:text}`noisy_c:.0f`% wrong, and the interval held {glue:text}`noisy_coverage:.0f`% of the time.
# - **Very fast ageing.** The paper packs a life into 100 s, and the monitor expects it to take far longer. It lags there, as [the paper's chapter](supercap_rls_ukf.ipynb) shows.
#
# ## On the measured cells
#
# The bench of the paper's chapter times a discharge from 80% to 40% of the voltage, and extends the first second's line back to the step. The
# monitor can report any such sum of its states, so we ask it for those, and tell it to trust the bench's current. We chose
# that way of reading it with these cells in view. The alarm stays on down to 0.3 V, and compares the cell with the datasheet's 25 F and 25 mΩ.


# %% tags=["method", "hide-input"]
# Read the monitor on one discharge, as the test bench would.
def on_discharge(
    log: cap.Log, device: cap.Device, full_V: float
) -> tuple[Watched, int, int]:
    """The monitor on one discharge at a constant current, and the samples at which to
    read its ESR and its C.
    """
    first, last = np.flatnonzero(cap.middle_of(log, full_V))[[0, -1]]
    on = int(np.argmax(log.current_A < log.current_A.min() / 2))
    since_s = log.time_s - log.time_s[max(on - 1, 0)]
    watched = monitor(
        log, device, 0.6 * full_V, (since_s[first], since_s[last]), extended=True
    )
    early = max(int(np.searchsorted(since_s, 1)), on + 5)
    return watched, min(early, int(last)), int(last)


# %% tags=["hide-input"]
# Compare the monitor with the bench method on the measured discharges.
maxwell = cap.Device(25.0, 0.025)
for name, log in discharges.items():
    watched, early, late = on_discharge(log, maxwell, 3.0)
    readings = {
        "two_point": cap.two_point(log, 3.0),
        "improved": (watched.esr_ohm[early], watched.capacitance_F[late]),
    }
    for method, (esr_ohm, capacitance_F) in readings.items():
        study.note("measured", name, method, "capacitance", "F", capacitance_F)
        study.note("measured", name, method, "esr", "mΩ", 1000 * esr_ohm)
    sounded = np.isfinite(alarm_s(log.time_s, watched, maxwell))
    study.note("measured", name, "improved", "alarms", "%", 100.0 * sounded)
study.compare(
    f"The {len(discharges)} measured discharges",
    rows="subject",
    columns=["metric", "method"],
    experiment="measured",
    metric=["capacitance", "esr", "alarms"],
)

# %% [markdown] tags=["finding"]
# The monitor is within {glue:text}`measured_c:.1f`% of the bench's capacitance and {glue:text}`measured_esr:.0f`% of its ESR, and sounds on
# {glue:text}`measured_alarms:.0f` of the nine. The paper's UKF, in its own chapter, comes closer to the bench's capacitance on these plain discharges. Nine discharges of three
# healthy cells are thin evidence. No simulation here has a temperature, either: cold can raise a healthy device's ESR, and the monitor would call that wear.
#
# ## On your data
#
# ```bash
# battnb run supercap_monitor --data my_log.csv -p rated_F 3000 -p rated_esr_ohm 0.00029
# ```
#
# Without the rated values it can only tell you whether the device changed during the log. [The manual](../manual/answers.md#a-supercapacitor) has
# the details. The command calls one class, which you can import. It also takes samples as they come:
#
# ```python
# from battnb.library import SupercapMonitor
#
# monitor = SupercapMonitor(rated_F=3000, rated_esr_ohm=0.00029)
# print(monitor.predict("my_log.csv"))
# status = monitor.step(time_s, voltage_V, current_A)  # .capacitance, .esr, .alarm
# ```
#
# The folded cells below hold what this class adds to the method. It puts the two sensors in step, takes its first guess from the log, checks the
# rated values against that, and decides what the log is able to judge.


# %% tags=["method", "hide-input"]
# Take a first guess at the device, and at its noise, from a user's log.
_FEWEST_SAMPLES = 50
_SLOWEST_S = 150  # ESR times capacitance; a battery's is hundreds of seconds


def _loaded(log: cap.Log) -> NDArray[np.bool_]:
    calm_A = ndimage.median_filter(log.current_A, 3)
    return np.abs(calm_A) > _BUSY * usual_load_A(log.current_A)


def _gap_s(log: cap.Log) -> float:
    return max(5.0, 20 * float(np.median(np.diff(np.unique(log.time_s)))))


def _rough_fit(log: cap.Log, gap_s: float) -> tuple[float, float, float]:
    """The ESR and 1/C as the load begins, and the share of the changes that they
    explain.

    The ESR is NaN if the current never changes.
    """
    load_A, first = usual_load_A(log.current_A), max(int(_loaded(log).argmax()) - 3, 0)
    amps = np.r_[log.current_A[0], ndimage.median_filter(log.current_A, 3)[1:]][first:]
    changed = np.abs(amps - amps[0]) > 0.2 * load_A
    half_minute = int(np.searchsorted(log.time_s, log.time_s[first] + 30)) - first
    count = max(2 * int(changed.argmax()), half_minute, 50)
    rows = slice(first, first + count)
    head = cap.Log(log.time_s[rows], amps[:count], log.voltage_V[rows, 0])
    _, charge_C, gap = head.steps(cap.Device(gap_s=gap_s))
    volts = np.r_[head.voltage_V[0], ndimage.median_filter(head.voltage_V, 3)[1:]]
    columns = np.column_stack(
        [head.current_A * changed.any(), charge_C.cumsum(), volts, gap.cumsum()]
    )
    changes = np.vstack([columns[span:] - columns[:-span] for span in (3, 10, 30, 100)])
    x, rise_V = changes[changes[:, 3] == 0, :2], changes[changes[:, 3] == 0, 2]
    esr_ohm, per_F = np.linalg.lstsq(x, rise_V)[0]
    explained = np.sum((x @ [esr_ohm, per_F]) ** 2) / max(rise_V @ rise_V, 1e-30)
    return esr_ohm if changed.any() else np.nan, per_F, explained


def _wobble(values: Array) -> float:
    """The noise.

    Second differences remove a slope, and their median ignores the steps.
    """
    return float(1.483 * np.median(np.abs(np.diff(values[:100_000], 2))) / np.sqrt(6))


def _span_s(log: cap.Log, device: cap.Device) -> tuple[float, float]:
    """The delays for C, which are longer for a slow device or a slow log."""
    step_s = float(np.median(np.diff(log.time_s)[_loaded(log)[:-1]]))
    times = max(1, device.esr_ohm * device.capacitance_F / 3, step_s / 2.5)
    return 5 * times, 10 * times


# %% tags=["method", "hide-input"]
# Put the logs of current and voltage in step.
def _in_step(draft: Draft, name: str, log: cap.Log) -> cap.Log:
    """The log with its sensors in step, if sharp changes of current show them not to
    be.
    """
    amps, volts = log.current_A, log.voltage_V[:, 0]
    edges = np.flatnonzero(
        np.abs(np.diff(ndimage.median_filter(amps, 5))) > 0.5 * usual_load_A(amps)
    )
    edges = edges[(edges > 10) & (edges < len(amps) - 12)][:500]
    if len(edges) < 4 or np.median(np.diff(edges)) < 20:
        return log
    moves_V = np.abs(np.diff(volts[edges[:, None] + np.arange(-10, 12)]))
    lags, stale = moves_V.argmax(axis=1) - 10, np.mean(moves_V == 0)
    lag, fresh = int(np.median(lags)), np.r_[True, np.diff(volts) != 0]
    lagging = lag >= 0 and np.mean(lags > 0) > 0.3
    if lagging and stale > 0.45 and fresh.sum() > _FEWEST_SAMPLES:
        draft.warn(
            f"{name}: the voltage is refreshed less often than it is logged, so its"
            " repeats were left out."
        )
        return cap.Log(log.time_s[fresh], amps[fresh], log.voltage_V[fresh])
    if abs(lag) > 1 and np.mean(lags == lag) > 0.7:
        draft.warn(
            f"{name}: the current was logged {abs(lag)} samples"
            f" {'early' if lag > 0 else 'late'}, and was moved."
        )
        return replace(log, current_A=ndimage.shift(amps, lag, order=0, mode="nearest"))
    return log


# %% tags=["method", "hide-input"]
# Prepare a user's log, and tell what kind of test it holds.
def _prepared(
    draft: Draft, name: str, samples: pd.DataFrame
) -> tuple[cap.Log, float, bool]:
    """The log, the silence that counts as a gap, and whether it is one steady
    discharge.
    """
    time_s, current_A, voltage_V = (
        samples[key].to_numpy(float) for key in ("time_s", "current_A", "voltage_V")
    )
    log = _in_step(draft, name, cap.Log(time_s, current_A, voltage_V[:, None]))
    steady = current_A.max() <= 0 and np.ptp(current_A[1:]) < 0.05 * -current_A.min()
    if steady and current_A[0] == 0 and np.ptp(time_s) > 1:
        # Its one step is all that tells of the ESR, and a nominal current is wrong
        # while the load comes on.
        log = cap.discharge_log(samples, lowest_V=-np.inf)
        if len(log.time_s) < len(time_s):
            draft.warn(
                f"{name}: left out the first 45 ms under load, while the load comes on."
            )
    if (count := _loaded(log).sum()) < 10:
        raise battnb.InputError(
            f"{name} has only {count} samples under load, and ten are needed; check"
            " that its largest currents are real"
        )
    steps_s = np.diff(time_s, prepend=time_s[0])
    usual_s = np.median(np.diff(np.unique(log.time_s)))
    shortest_s = steps_s[samples["gap"].to_numpy() & (steps_s > 0)].min(initial=np.inf)
    gap_s = min(_gap_s(log), max(0.99 * shortest_s, 1.5 * usual_s))
    single = steady and cap.middle_of(log, voltage_V[0]).sum() > 10
    return log, float(gap_s), bool(single)


def _is_sweep(log: cap.Log) -> bool:
    """Does the voltage move at one speed, while the current varies?"""
    rows = np.flatnonzero(_loaded(log)[:-1] & (np.diff(log.time_s) > 0))[:100_000]
    speeds = np.abs(np.diff(log.voltage_V[:, 0])[rows] / np.diff(log.time_s)[rows])
    (slow, fast), (least_A, most_A) = (
        np.percentile(each, [5, 95]) for each in (speeds, np.abs(log.current_A[rows]))
    )
    return bool(0 < fast < 1.03 * slow and most_A > 1.1 * least_A)


# %% tags=["method", "hide-input"]
# Describe the two quantities, and find when an estimate has settled.
class _Quantity(NamedTuple):
    short: str
    unit: str
    scale: float  # from ohms or farads to that unit
    field: str  # of `Watched` and of `Device`
    sigma: str
    rated: str  # the setting that holds its value when new
    sure: float  # the relative sigma at which it has settled


_QUANTITIES = {
    "esr": _Quantity(
        "ESR", "mΩ", 1000, "esr_ohm", "esr_sigma_ohm", "rated_esr_ohm", 0.1
    ),
    "capacitance": _Quantity(
        "C", "F", 1, "capacitance_F", "capacitance_sigma_F", "rated_F", 0.02
    ),
}
_UNSURE, _USELESS = 2.5, 4  # times `sure`: too unsure to judge, and to compare with
_SHORTED = 5  # times the first C: the voltage no longer follows the current
_SETTLING_S = 20  # of load, after which an estimate is as sure as it will soon get


def _settled(values: Array, sigmas: Array, load_s: Array, enough: float) -> int:
    """The first sample that is sure `enough`, or nearly the surest of the first
    quarter.
    """
    doubt = np.where(values > 0, sigmas, np.inf)
    early = load_s <= max(load_s[-1] / 4, _SETTLING_S)
    return int(np.argmax(doubt <= max(enough, 1.2 * doubt[early].min())))


# %% tags=["method", "hide-input"]
# Put the outcome for each log into words.
def _judged(
    sounded_s: float, shares: dict[str, float], unsure: list[str], unrated: list[str]
) -> tuple[str, str]:
    """The outcome, and a sentence. `shares` are the last C and ESR over the new."""
    if np.isfinite(sounded_s):
        recovered = shares["C"] > _C_HALFWAY and shares["ESR"] < _ESR_HALFWAY
        later = ", though the values recover later" if recovered else ""
        return "alarm", f"The ALARM sounds at {sounded_s:.1f} s{later}."
    worn = {"C": shares["C"] <= _C_LIMIT, "ESR": shares["ESR"] >= _ESR_LIMIT}
    if past := [each for each in worn if worn[each] and each not in unsure]:
        return (
            "unconfirmed",
            (
                f"The {' and the '.join(past)} ended past the limit, but the log has"
                " too little evidence for the alarm."
            ),
        )
    doubt = f" This log cannot judge the {' or the '.join(unsure)}." if unsure else ""
    if unrated:
        return (
            "not judged without rated values",
            (
                "No change in the log raises the alarm, but its wear cannot be judged"
                f" without rated values: set {' and '.join(unrated)}.{doubt}"
            ),
        )
    known = " and ".join(
        f"{each} is {share:.0%}" for each, share in shares.items() if each not in unsure
    )
    # A datasheet's ESR is a maximum, and its capacitance may be 30% under the truth.
    if shares["C"] > 2 or shares["ESR"] < 0.25 and "ESR" not in unsure:
        return (
            "not judged",
            (
                f"{known} of the rating, which is too good to be true: are the ratings"
                " this device's?"
            ),
        )
    said = f"{known} of the rating, and there is no alarm." if known else ""
    return "judged in part" if unsure else "healthy", (said + doubt).strip()


def _summed_up(found: dict[str, dict[str, Any]]) -> str:
    if len(found) < 3:
        return " ".join(each["sentence"] for each in found.values())
    tally = []
    for outcome in sorted({each["outcome"] for each in found.values()}):
        names = [name for name, each in found.items() if each["outcome"] == outcome]
        named = len(names) < 4 or outcome == "alarm"
        tally.append(f"{outcome}: {', '.join(names) if named else len(names)}")
    return f"Of {len(found)} logs, {'; '.join(tally)}."


def _bands(value: Any, sigma: Any) -> Array:
    """The value, and the ends of its 90% interval. None of them can be negative."""
    return np.maximum([value, value - 1.645 * sigma, value + 1.645 * sigma], 0)


# %% tags=["method", "hide-input"]
# Choose where the filter starts, and check the user's settings against the log.
def _described(
    owner: "SupercapMonitor", name: str, log: cap.Log, gap_s: float
) -> cap.Device:
    """Where the filter starts: from the log, since a worn device is far from its
    rating.
    """
    esr_ohm, per_F, _ = _rough_fit(log, gap_s)
    if per_F <= 0:
        raise battnb.InputError(
            f"the start of {name} does not fit a capacitor; check the current's"
            " sign: charging must be positive"
        )
    top_V, load_A = np.abs(log.voltage_V).max(), usual_load_A(log.current_A)
    if np.isnan(esr_ohm) and not owner.rated_esr_ohm:
        raise battnb.InputError(
            f"the current of {name} never changes, so the log cannot show its"
            " ESR; set rated_esr_ohm"
        )
    # A slow log can hide the ESR. In most devices, RC is not far below a second.
    esr_ohm = max(
        owner.rated_esr_ohm or 0 if np.isnan(esr_ohm) else esr_ohm, 0.1 * per_F
    )
    # How many times under and over each may be. A failed device may have a hundred
    # times its rated ESR, and must sound the alarm.
    for setting, found, of, below, above in [
        ("rated_F", 1 / per_F, f"the capacitance of {name}", 5, 100),
        ("rated_esr_ohm", esr_ohm, f"the ESR of {name}", 300, 30),
        ("rated_esr_ohm", top_V / load_A, "the most that it can be", np.inf, 1),
        ("reference_V", top_V, f"the highest voltage of {name}", 100, 3),
        ("noise_V", top_V / 20, "the most that it can be", np.inf, 1),
    ]:
        if given := getattr(owner, setting):
            in_scale(setting, given, found, of, below=below, above=above)
    noise_V = owner.noise_V or max(_wobble(log.voltage_V[_loaded(log), 0]), 1e-4)
    return cap.Device(1 / per_F, esr_ohm, noise_V, gap_s)


# %% tags=["method", "hide-input"]
# Read the ESR or C off the filter's track.
_MOST_SHOWN = 5000  # times, in an answer's table


class _Examined(NamedTuple):
    name: str
    log: cap.Log
    device: cap.Device  # the first guess
    single: bool  # whether it is one steady discharge
    watched: Watched


def _read_off(
    draft: Draft, case: _Examined, key: str, rated: float | None, read: int
) -> dict[str, Any]:
    """One quantity, as of the sample `read`. Each is watched alone."""
    (name, log, device, single, watched), its = case, _QUANTITIES[key]
    values, sigmas = (getattr(watched, each)[:, 0] for each in (its.field, its.sigma))
    enough = its.sure * getattr(device, its.field)
    start = read if single else _settled(values, sigmas, watched.load_s, enough)
    new, value, doubt = rated or values[start], values[read], sigmas[read]
    if unsure := value <= 0 or doubt > _UNSURE * its.sure * new:
        draft.warn(
            f"{name}: this log says little about {its.short}. That takes several"
            " sharp steps in current, with some samples in each second."
        )
    sounded_s = np.inf
    if comparable := rated or sigmas[start] < _USELESS * its.sure * new:
        load_s = watched.load_s.clip(min=0 if rated else watched.load_s[start])
        alone = replace(cap.Device(0, np.inf), **{its.field: new})
        sounded_s = alarm_s(log.time_s, replace(watched, load_s=load_s), alone)[0]
    # A single discharge is summed up at `read`, so its track ends there.
    end = read if single else len(values) - 1
    kept = np.unique(np.linspace(0, end, _MOST_SHOWN).astype(int))
    bands = _bands(its.scale * values[kept], its.scale * sigmas[kept])
    draft.add(name, key, its.unit, log.time_s[kept], bands)
    shown = np.format_float_positional(its.scale * value, 3, False, False, "-")
    return {
        "value": its.scale * value,
        "new": its.scale * new,
        "words": f"{shown} {its.unit} ± {1.645 * doubt / abs(value):.0%}",
        "unsure": unsure or not comparable,
        "alarm_s": sounded_s,
    }


# %% tags=["method", "hide-input"]
# Decide whether the alarm sounds, and say why.
def _verdict(
    draft: Draft, case: _Examined, found: dict, unrated: list[str], ends_s: float
) -> tuple[str, float, str]:
    """The outcome, the time of the alarm, and the sentence."""
    name, log, device, single, watched = case
    if _is_sweep(log):
        sentence = (
            f"{name} is a voltage sweep, which does not suit this method. Do not trust"
            " its values."
        )
        draft.warn(sentence)
        return "not judged", np.inf, sentence
    esr, c = found["esr"], found["capacitance"]
    sounded_s = min(esr["alarm_s"], c["alarm_s"])
    shorted = watched.capacitance_F > _SHORTED * device.capacitance_F
    if np.isfinite(short_s := _held_s(log.time_s, shorted, watched.load_s, _HOLD_S)[0]):
        sounded_s = min(sounded_s, short_s)
        sentence = (
            f"The ALARM sounds for {name} at {sounded_s:.1f} s. Its voltage stopped"
            " following the current, as after a short circuit or with a failed sensor."
        )
        return "alarm", sounded_s, sentence
    shares = {"ESR": esr["value"] / esr["new"], "C": c["value"] / c["new"]}
    unsure = [each.short for key, each in _QUANTITIES.items() if found[key]["unsure"]]
    outcome, verdict = _judged(sounded_s, shares, unsure, unrated)
    sentence = (
        f"{name} has C = {c['words']} at {watched.voltage_V:.3g} V, and an ESR of"
        f" {esr['words']}. {verdict}"
    )
    if not single and ends_s < 0.9 * log.time_s[-1]:
        sentence = f"As of {ends_s:,.0f} s, when its load ends, {sentence}"
    if esr["new"] / 1000 * c["new"] > _SLOWEST_S:
        doubt = (
            f"{name} is so slow that it looks like a battery, on which the monitor was"
            " never tested."
        )
        draft.warn(doubt)
        sentence += f" But {doubt}"
    return outcome, sounded_s, sentence


# %% tags=["method", "hide-input"]
# Examine one log from start to finish.
def _examined(
    owner: "SupercapMonitor",
    draft: Draft,
    name: str,
    samples: pd.DataFrame,
    progress: Callable[[int], Any],
) -> dict[str, Any]:
    if len(samples) < _FEWEST_SAMPLES:
        raise battnb.InputError(
            f"at least {_FEWEST_SAMPLES} samples of time, voltage and current are"
            f" needed, and {name} has {len(samples)}"
        )
    if len(samples) > owner.most_samples:
        raise battnb.InputError(
            f"{name} has {len(samples):,} samples; cut it, or raise most_samples from"
            f" {owner.most_samples:,}"
        )
    log, gap_s, single = _prepared(draft, name, samples)
    device = _described(owner, name, log, gap_s)
    span_s, loaded = _span_s(log, device), _loaded(log)
    if single := single and not owner.reference_V:
        watched, *read_at = on_discharge(log, device, log.voltage_V[0, 0])
    else:
        watched = monitor(log, device, owner.reference_V, span_s, progress=progress)
        read_at = [int(max(watched.load_s.argmax(), np.flatnonzero(loaded)[-1]))] * 2
    case = _Examined(name, log, device, single, watched)
    found = {
        key: _read_off(draft, case, key, getattr(owner, its.rated), read)
        for (key, its), read in zip(_QUANTITIES.items(), read_at, strict=True)
    }
    unrated = [key for key in ("rated_F", "rated_esr_ohm") if not getattr(owner, key)]
    ends_s = log.time_s[read_at[1]]
    outcome, sounded_s, sentence = _verdict(draft, case, found, unrated, ends_s)
    if np.isfinite(sounded_s):
        draft.add(name, "alarm_time", "s", sounded_s, [sounded_s, np.nan, np.nan])
        low = found["capacitance"]["value"] <= _C_LIMIT * (owner.rated_F or 0)
        if low and not (single or owner.reference_V):
            draft.warn(
                f"{name}: C is stated at {watched.voltage_V:.3g} V. If that is under"
                " half of the rated voltage, a healthy device shows less than its"
                " rating: set reference_V."
            )
    shown = {"log": log, "device": device, "single": single, "loaded": loaded}
    said = {"outcome": outcome, "sentence": sentence, "alarm_s": sounded_s}
    return found | shown | said | {"span_s": span_s}


# %% tags=["method", "hide-input"]
# Define the live monitor's status, and average its samples as they come.
class Status(NamedTuple):
    """What `SupercapMonitor.step` knows so far.

    The estimates are NaN until it has started.
    """

    capacitance: Estimate  # F
    esr: Estimate  # mΩ
    alarm_time: float | None  # in s, on the samples' clock

    @property
    def alarm(self) -> bool:
        """Whether the alarm has sounded."""
        return self.alarm_time is not None


_Sample = tuple[float, float, float]  # time, voltage and current
_WARM_UP_S, _WARM_UP_BLOCKS = 10.0, 1200  # the load needed, and the most that is kept
_HEAVIER = 5  # times the load that set the units, at which they are set afresh


class _Blocks:
    """`in_blocks`, a sample at a time."""

    def __init__(self, sample: _Sample) -> None:
        self.before = self.last = sample
        self.start_s, self.tick, self.count, self.sums = sample[0], -1, 0, [0.0] * 3

    def add(self, sample: _Sample) -> list[float] | None:
        """A block's means and its count, if it has ended."""
        tick = math.floor((sample[0] - self.start_s) / _BLOCK_S + 1e-6)
        alone = tick != self.tick and not self.count
        for k, three in enumerate(zip(self.before, self.last, sample, strict=True)):
            self.sums[k] += three[1] if alone else sorted(three)[1]
        self.before, self.last, self.count = self.last, sample, self.count + 1
        if tick == self.tick:
            return None
        block = [each / self.count for each in self.sums] + [self.count]
        self.tick, self.count, self.sums = tick, 0, [0.0] * 3
        return block


# %% tags=["method", "hide-input"]
# Run the alarm live, and start the filter once there has been enough load.
class _Alarm:
    """`alarm_s`, a block at a time."""

    def __init__(self, owner: "SupercapMonitor") -> None:
        self.new = {key: getattr(owner, its.rated) for key, its in _QUANTITIES.items()}
        self.worn_s = [0.0] * 3  # of load: for the ESR, for C, and for a short
        self.load_s = 0.0
        self.time_s: float | None = None

    def add(self, time_s: float, found: list[float], first_F: float) -> None:
        esr, c, esr_sigma, c_sigma, least, load_s = found
        self.load_s += load_s
        worn = [
            _esr_is_worn(esr, least, self._when_new("esr", esr, esr_sigma)),
            _c_is_worn(c, c_sigma, self._when_new("capacitance", c, c_sigma)),
            c > _SHORTED * first_F,
        ]
        self.worn_s = [
            so_far + load_s if each else 0.0
            for so_far, each in zip(self.worn_s, worn, strict=True)
        ]
        if self.time_s is None and max(self.worn_s) >= _HOLD_S:
            self.time_s = time_s

    def _when_new(self, key: str, value: float, sigma: float) -> float:
        """The rating, or the first estimate that was sure enough; NaN until then."""
        enough = _QUANTITIES[key].sure * (_USELESS if self.load_s > _SETTLING_S else 1)
        if not self.new[key] and sigma < enough * value:
            self.new[key] = value
        return self.new[key] or np.nan


def _started(owner: "SupercapMonitor", rows: Array) -> _Watcher | None:
    """A filter for these blocks, if they hold enough load to set its units."""
    log = cap.Log(rows[:, 0], rows[:, 2], rows[:, [1]])
    # A parked device shows only the noise and the offset of its sensors.
    parked_V = max(10 * _wobble(rows[:, 1]), 0.002 * rows[:, 1].max())
    swing_V = np.ptp(ndimage.median_filter(rows[:, 1], 3))
    if not log.current_A.any() or swing_V < parked_V:
        return None
    gap_s, loaded = _gap_s(log), _loaded(log)
    step_s, _, gap = log.steps(cap.Device(gap_s=gap_s))
    if step_s[loaded & ~gap].sum() < _WARM_UP_S or loaded.sum() < 10:
        return None
    esr_ohm, _, explained = _rough_fit(log, gap_s)
    if explained < 0.8 or np.isnan(esr_ohm) and not owner.rated_esr_ohm:
        return None
    device = _described(owner, "the device", log, gap_s)
    sample_s = loaded * step_s / rows[:, 3]
    watcher = _Watcher(log, sample_s, device, owner.reference_V, _span_s(log, device))
    watcher.start(rows[0, 1], rows[0, 2])
    return watcher


# %% tags=["method", "hide-input"]
# Run the filter live, a block at a time.
class _Live:
    """Waits for enough load to set the filter's units, and then goes block by block."""

    def __init__(self, owner: "SupercapMonitor", sample: _Sample) -> None:
        self.owner, self.blocks, self.alarm = owner, _Blocks(sample), _Alarm(owner)
        self.recent: deque[list[float]] = deque(maxlen=_WARM_UP_BLOCKS)
        self.watcher: _Watcher | None = None
        unknown = Estimate(np.nan, np.nan, np.nan)
        self.status = Status(unknown, unknown, alarm_time=None)
        self.tried_s, self.refusal = sample[0], ""
        self.weight = self.sum_V = 0.0  # for the mean voltage under load

    def add(self, sample: _Sample) -> None:
        if self.refusal:  # or most samples would pass, with no alarm
            raise battnb.InputError(self.refusal)
        if not (block := self.blocks.add(sample)):
            return
        self.recent.append(block)
        if self.watcher:
            three = [self.recent[k] for k in (-3, -2, -1)]
            if min(abs(each[2]) for each in three) > _HEAVIER * self.watcher.load_A:
                self.watcher = None
                self.recent = deque(list(self.recent)[-10:], _WARM_UP_BLOCKS)
            else:
                self._advance(self.watcher, np.array(three))
        elif block[0] >= self.tried_s + 1 and len(self.recent) > 20:
            self.tried_s = block[0]
            rows = np.array(self.recent)
            try:
                self.watcher = _started(self.owner, rows)
            except battnb.InputError as error:
                self.refusal = f"{error}. Then call reset()"
                raise
            if self.watcher:
                self._advance(self.watcher, np.vstack([rows[:1], rows]))

    def _advance(self, watcher: _Watcher, rows: Array) -> None:
        """Through all but the first and the last of these blocks."""
        time_s, voltage_V, current_A, _ = rows.T
        step_s = time_s[1:-1] - time_s[:-2]
        if self.owner.reference_V is None:
            # As in `predict`, C is stated at the mean voltage under load so far.
            size = np.abs(current_A[1:-1]) / watcher.load_A
            busy = (step_s <= watcher.device.gap_s) & (size > _BUSY)
            weights = busy * step_s * np.abs(current_A[1:-1])
            self.weight += weights.sum()
            self.sum_V += weights @ voltage_V[1:-1]
            away_V = self.sum_V / self.weight - watcher.voltage_V
            away = away_V / watcher.unit_V / watcher.full
            watcher.bench[1, E1], watcher.bench[1, E2] = away, away**2
        found = watcher.advance(step_s, current_A, voltage_V[1:-1]).T.tolist()
        for now_s, each in zip(time_s[1:-1].tolist(), found, strict=True):
            self.alarm.add(now_s, each, watcher.device.capacitance_F)
        esr, c, esr_sigma, c_sigma = found[-1][:4]
        self.status = Status(
            Estimate(*_bands(c, c_sigma).tolist()),
            Estimate(*_bands(1000 * esr, 1000 * esr_sigma).tolist()),
            self.alarm.time_s,
        )


# %% tags=["method", "hide-input"]
# Define the class that the command calls, and that you can import.
class SupercapMonitor:
    """Is a supercapacitor failing? The alarm is for 20% less C, or twice the ESR.

    Without the rated values it compares the device with the start of its log, and so
    cannot see earlier wear.

    Args:
        rated_F: The capacitance when new, in F.
        rated_esr_ohm: The series resistance when new, in Ω.
        noise_V: A first guess at the voltage's noise, in V. The monitor learns it.
        reference_V: The voltage at which C is stated, in V. By default, the mean under
            load.
        most_samples: `predict` refuses a longer log, to spare the memory.
    """

    def __init__(
        self,
        rated_F: float | None = None,
        rated_esr_ohm: float | None = None,
        noise_V: float | None = None,
        reference_V: float | None = None,
        most_samples: int = 50_000_000,
    ) -> None:
        positive(
            rated_F=rated_F,
            rated_esr_ohm=rated_esr_ohm,
            noise_V=noise_V,
            reference_V=reference_V,
            most_samples=most_samples,
        )
        self.rated_F, self.rated_esr_ohm = rated_F, rated_esr_ohm
        self.noise_V, self.reference_V = noise_V, reference_V
        self.most_samples = most_samples
        self._live: _Live | None = None

    def predict(self, data: Data, progress: Callable[[int], Any] = int) -> Answer:
        """Each log's `capacitance` (F) and `esr` (mΩ), and any `alarm_time` (s).

        `x` is in seconds from the log's first row, at up to 5,000 times. It changes
        nothing for `step`.

        Args:
            data: Logs of 50 samples or more, best with sharp steps in current.
            progress: Is called with the number of samples done since its last call.
        """
        draft = Draft(data)
        draft.need_logs("the monitor")
        by_cell = draft.tables.samples.groupby("cell", observed=True, sort=False)
        logs = dict(list(by_cell))
        found = draft.each(
            logs, lambda name: _examined(self, draft, name, logs[name], progress)
        )
        return draft.answer(_summed_up(found), logs=found)

    def step(self, time_s: float, voltage_V: float, current_A: float) -> Status:
        """Take one sample, and give the `capacitance` (F), `esr` (mΩ) and `alarm`.

        Time and memory do not grow. The estimates are NaN for the first 10 s of load.
        Unlike `predict`, it cannot move a current that is logged over a sample late.

        Args:
            time_s: In seconds, on any clock that does not go back.
            voltage_V: In V.
            current_A: In A. Charging is positive.
        """
        last_s = self._live.blocks.last[0] if self._live else -math.inf
        sample = finite_sample(time_s, voltage_V, current_A, last_s)
        if self._live:
            self._live.add(sample)
        else:
            self._live = _Live(self, sample)
        return self._live.status

    def reset(self) -> None:
        """Forget the samples that `step` has taken, and silence its alarm."""
        self._live = None


# %% [markdown]
# ## An open project
#
# ```{exercise} A cold morning, open project
# :label: monitor-cold
# Suppose that the ESR doubles for every 40 K below 25 °C. Write `at_25_C(watched, temperature_C)`, which returns a `Watched` with `esr_ohm` and `least_esr_ohm` as they would be at 25 °C.
# `replace(watched, esr_ohm=...)` makes a changed copy. Then make that coefficient a state. What must a log contain for the filter to learn it?
# ```
#
# ```{solution-start} monitor-cold
# :class: dropdown
# ```
# Here is the first step. To tell cold from wear, the device must warm up and cool down again.


# %% tags=["solution"]
def at_25_C(watched: Watched, temperature_C: float) -> Watched:
    times = 2 ** ((25 - temperature_C) / 40)
    return replace(
        watched,
        esr_ohm=watched.esr_ohm / times,
        least_esr_ohm=watched.least_esr_ohm / times,
    )


# %% tags=["check"]
check_ohm, check_F = np.array([[0.8]]), np.array([[3.0]])
check_seen = Watched(
    check_ohm,
    check_F,
    check_ohm / 20,
    check_F / 20,
    np.array([9.0]),
    2.0,
    np.array([[0.6]]),
)
check_of = "its esr_ohm and least_esr_ohm", lambda w: (w.esr_ohm, w.least_esr_ohm)
check_slips = {
    "a cold device would have less ESR at 25 °C": (1.6, 1.2),
    "the alarm also looks at least_esr_ohm": (0.4, 0.6),
}
battnb.expect(
    at_25_C,
    check_seen,
    -15,
    of=check_of,
    gives=(0.4, 0.3),
    slips=check_slips,
    hint="-15 °C is 40 K below 25 °C",
)
battnb.expect(
    at_25_C,
    check_seen,
    5,
    of=check_of,
    gives=(0.8 / 2**0.5, 0.6 / 2**0.5),
    hint="half of a doubling is a factor of √2",
)
battnb.expect(
    at_25_C,
    check_seen,
    65,
    of=check_of,
    gives=(1.6, 1.2),
    hint="a hot device would have more ESR at 25 °C",
)
check_log = logged(Truth(esr_ohm=0.0028 * 2 ** (45 / 40)), 0)
check_cold = monitor(check_log, cap.Device())
check_before_s = alarm_s(check_log.time_s, check_cold, cap.Device())[0]
check_after_s = alarm_s(check_log.time_s, at_25_C(check_cold, -20), cap.Device())[0]
print(f"At -20 °C, the alarm sounds on a healthy device after {check_before_s:.0f} s.")
print("Referred to 25 °C, it", "is silent." if np.isinf(check_after_s) else "sounds.")

# %% [markdown]
# ```{solution-end}
# ```


# %% tags=["remove-cell"]
def each_discharge(experiment: str, method: str, metric: str) -> Array:
    return np.array(
        [study.value(experiment, name, method, metric) for name in discharges]
    )


windows = ["window_fit", "window_accurate", "window_alert", "window_curved"]
slowest = [each for each in UNSEEN.values() if each.step_s == 1]
plain = by_device(tested, "wrong", ["healthy"])["window_fit"]
for name, value in zip(["hold", "esr_limit", "c_limit"], best_alarm, strict=True):
    unit = "s" if name == "hold" else "times"
    study.note("tuning", "best alarm", "improved", name, unit, value, "simulated")
study.quote(
    c_ours=np.exp(log_c["improved"].mean()),
    c_rival=np.exp(log_c[windows].mean().min()),
    c_gain=gain(log_c[[*windows, "improved"]], "improved", as_ratio=True),
    alarm_gain=gain(wrong[[*windows, "improved"]], "improved").lstrip("+"),
    curve_gain=gain(log_c[["kalman", "kalman_curved"]], "kalman_curved", as_ratio=True),
    window_wins=int((log_c["window_curved"] < log_c["improved"]).sum()),
    plain_wolves=int((plain == 100).sum()),
    alarms_tried=len(ALARMS),
    windows_tried=len(WINDOWS),
    esr_limit=_ESR_LIMIT,
    c_limit=100 * (1 - _C_LIMIT),
    false_alarms=calm["wrong"].sum() / 100,
    healthy_runs=len(calm),
    caught_worn=caught[WORN].to_numpy().mean(),
    caught_severe=caught[SEVERE].to_numpy().mean(),
    test_worst=health["c_rmse"].max(),
    least_coverage=health["c_coverage90"].min(),
    slow_share=min(100 / (each.esr_ohm * each.capacitance_F) for each in slowest),
    noisy_A=noisy.noise_A,
    noisy_c=fooled["c_rmse"].mean(),
    noisy_coverage=fooled["c_coverage90"].mean(),
    pair_share=np.median(each_discharge("pair", "fit", "share")),
    pair_s=np.median(each_discharge("pair", "fit", "time_constant")),
    measured_alarms=each_discharge("measured", "improved", "alarms").sum() / 100,
)
for short, metric in {"c": "capacitance", "esr": "esr"}.items():
    ours, bench = (
        each_discharge("measured", method, metric)
        for method in ("improved", "two_point")
    )
    study.quote(**{f"measured_{short}": 100 * np.abs(ours / bench - 1).max()})
study.require(["unseen"], test, plan, ["c_rmse", "esr_rmse", "healthy_wrong"])
study.finish()
