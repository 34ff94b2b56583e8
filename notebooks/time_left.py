# ---
# jupyter:
#   battnb:
#     iterative: ["*/*"]
#     trained: ["*/raw_xgboost"]
#     data: [bench, panasonic, nasa, severson]
# ---

# %% [markdown]
# # The time left
#
# A phone says "43%", but a driver wants to hear "25 minutes left". The first is a question about the battery. The
# second, it turns out, is mostly a question about the driver.

# %% [markdown] tags=["finding"]
# **The answer.** On drives of one to four hours, simulating many possible futures of the load gives the time left to
# {glue:text}`panasonic_improved_mae:.1f` minutes, where a simple rule is out by {glue:text}`panasonic_energy_mae:.1f`. If it knew the load to
# come, it would be out by {glue:text}`panasonic_known_load_mae:.1f`. But on the drives that do not repeat, as real ones do not, it is out by
# {glue:text}`mixes_improved_mae:.0f`. There, a rule that assumes the other drives' usual power is out by {glue:text}`mixes_usual_power_mae:.0f`, and futures that borrow from earlier trips by {glue:text}`mixes_trips_mae:.0f`. Under a steady load, nothing beats the previous cycle's
# duration. Without that, the times at which the voltage passes set levels give an error of {glue:text}`nasa_improved_mae:.1f` minutes on cells that are wearing out.
#
# **You will learn** how to forecast by simulation, and how to tell a gain from a tie. **You need** [the fuel
# gauge](fuel_gauge.ipynb), and least squares. **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer drives, futures and discharges
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy  # its slower parts are loaded only when they are used
from numpy.typing import NDArray

import battnb
from battnb.library import circuit_fit as circuit
from battnb.library.circuit_fit import Log, Model
from battnb.study.answers import Draft

if TYPE_CHECKING:
    from battnb.library.discharge_time_pinn import Discharge
else:
    Discharge = Any  # that chapter imports torch, which a gauge can do without

Array = NDArray[np.floating]
Predictor = Callable[[Sequence[Discharge], Array], Array]

# %% tags=["hide-input"]
# Import what the page needs, and start the record of results.
from threadpoolctl import threadpool_limits

from battnb.library import discharge_time_pinn as pinn
from battnb.library import fuel_gauge as gauge
from battnb.study import plots
from battnb.study.plots import ROLES

threadpool_limits(1)  # whole drives are shared among the cores instead
study = battnb.Study("time_left", simulated)

# %% [markdown]
# ## The data
#
# The questions are those of [the paper's chapter](discharge_time_pinn.ipynb). We ask at 5%, 15%, … 95% of each
# discharge, and no method is told that percentage.
#
# For a load that changes, we take the Panasonic cell's nine drives {cite:p}`kollmeyer2018`, with the circuit that [was
# fitted](circuit_fit.ipynb) to its pulse test. Five of them go round a standard route, such as US06 or LA92, again and again. Four are mixes of
# those routes.
#
# For a steady load, we take four NASA cells {cite:p}`saha2007`, each held out in turn while it loses a third of its
# capacity, and the 83 test cells of {cite:t}`severson2019`. Those are young and nearly alike, and their times are
# [reconstructed from their charge](discharge_time_pinn.ipynb).

# %%
model = circuit.identify([circuit.logs_of(study.load("bench"))["panasonic/pulses"]])
drives = pinn.discharges_of(study.load("panasonic"), by="group")
nasa = pinn.discharges_of(study.load("nasa"), every=6 if quick else 1)
severson = pinn.discharges_of(study.load("severson"), every=20 if quick else 1)
trained_on = [each for each in severson if "train" in each.cell]
splits = {
    "panasonic": pinn.hold_out(drives)[:: 4 if quick else 1],
    "nasa": pinn.hold_out(nasa),
    "severson": [(trained_on, [each for each in severson if "train" not in each.cell])],
}

# %% [markdown]
# ## A load that changes
#
# ### The rival
#
# The *energy rule* divides the energy that is usually left by the mean power so far. It learns the usual energy of a full cell from the
# other drives, leaving out any on the same route. We also try it with the *usual power* of those drives, in place of today's.
#
# A load may *repeat* itself, as on a bus route. The mean over one whole round is then the
# mean of the future too. To find a round, we slide the record of power along itself, and look for the lag at which it
# matches. Our method will use the same trick, so we try the rule with it and without.


# %% tags=["method"]
_WINDOW_S = 20  # the power is compared in means over this long
_SHORTEST_S, _OVERLAP_S = 120, 180  # a shorter route, or match, may be chance
_MATCH = 0.8  # 1 is a perfect repeat
_LATEST_S = 40_000  # older rows are not searched


def per_tick(log: Log, tick_s: float, power: bool = True) -> Array:
    """The mean power, or current, over each whole tick. Gaps are left out."""
    step_s = log.step_s * ~log.gap
    total = np.cumsum(log.current_A * (log.voltage_V if power else 1) * step_s)
    edges_s = np.arange(0, step_s.sum() + 1e-9, tick_s)
    return np.diff(np.interp(edges_s, np.cumsum(step_s), total)) / tick_s


def period_s(energy_Wh: Array) -> int:
    """The lag at which the power repeats itself, or 0. One value a second."""
    power = energy_Wh[_WINDOW_S:] - energy_Wh[:-_WINDOW_S]
    lags = np.arange(_SHORTEST_S, len(power) - _SHORTEST_S // 2)
    if len(lags) == 0:
        return 0
    power = power - power.mean()
    squares = np.cumsum(power**2)
    overlap = squares[-1 - lags] + squares[-1] - squares[lags - 1]
    # The Fourier transform gives the sum of products at every lag at once.
    shared = np.fft.irfft(np.abs(np.fft.rfft(power, 2 * len(power))) ** 2)[lags]
    match = 2 * shared / (overlap + 1e-18)
    return int(lags[match.argmax()]) if match.max() > _MATCH else 0


def _route_s(log: Log) -> int:
    """The length of the route that a log goes round, or 0."""
    energy = np.cumsum(per_tick(log[log.time_s > log.time_s[-1] - _LATEST_S], 1.0))
    period = period_s(energy)
    return period if len(energy) - period > _OVERLAP_S else 0


def _by_energy(past: Log, usable_Wh: float) -> float:
    """The seconds left at the mean power of the last round, or else of the log."""
    drawn_W, route_s = -per_tick(past, 1.0), _route_s(past)
    mean_W = drawn_W[-route_s:].mean() if route_s else drawn_W.mean()
    return max(3600 * usable_Wh - drawn_W.sum(), 0) / mean_W


# %% [markdown]
# ```{exercise} A hurried driver, 5 minutes
# :label: left-rule
# Write `rule_minutes(usable_Wh, used_Wh, elapsed_min)`, the minutes left by the plain energy rule. A cell of 10 Wh has given 2 Wh in 30
# minutes. How far out is the rule if the driver then draws a quarter more power?
# ```
#
# ```{solution-start} left-rule
# :class: dropdown
# ```
# The cell lasts a fifth less than foretold. No model of the battery could have known.


# %% tags=["solution"]
def rule_minutes(usable_Wh: float, used_Wh: float, elapsed_min: float) -> float:
    return (usable_Wh - used_Wh) * elapsed_min / used_Wh


# %% tags=["check"]
rule_slips = {
    "that is the whole discharge, of which 20 minutes have passed": 60,
    "the answer is in minutes": 40 / 60,
    "divide the energy left by the energy used in a minute": 10,
}
battnb.expect(
    rule_minutes,
    9,
    3,
    20,
    gives=40,
    slips=rule_slips,
    hint="3 Wh took 20 minutes, and 6 Wh are left",
)
battnb.expect(
    rule_minutes, 8, 6, 45, gives=15, hint="6 Wh took 45 minutes, and 2 Wh are left"
)
print(f"{rule_minutes(10, 2, 30) * (1 - 1 / 1.25):.0f} minutes too long")

# %% [markdown]
# ```{solution-end}
# ```
#
# ### Simulating the rest of the drive
#
# The rule gives no interval, and it takes the usable energy for a constant, though a hard pulse meets the *cut-off* early. That is the
# lowest voltage allowed, at which a discharge ends.
#
# The standard method, as in NASA's ProgPy {cite:p}`progpy`, has two steps. Estimate the state of charge with the fuel gauge. Then simulate the circuit
# onwards, many times, each with another draw of the state and of the future load, and note when each run meets the
# cut-off. We call each run a *future*. Their times *are* the forecast: we report their median, and the range that holds nine in ten.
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
# ```{exercise} Energy is not a constant, 10 minutes
# :label: left-energy
# Write `delivered_Wh(model, power_W)`: the energy that a full cell gives at a steady, positive power before it meets 2.5 V. Use
# `run_down`, in ticks of 10 s for up to ten hours. There is only one future, so its `soc` and `cut_off_V` are arrays of one value, and `loads` has one column.
# How much of the energy does a heavy load lose?
# ```
#
# ```{solution-start} left-energy
# :class: dropdown
# ```
# A heavy load wastes more as heat, and its drop meets the cut-off while charge is still left.


# %% tags=["solution"]
def delivered_Wh(model: Model, power_W: float) -> float:
    loads_W = np.full((3600, 1), -power_W)
    lasted_s = run_down(model, np.ones(1), loads_W, 10.0, np.array([2.5]))
    return float(power_W * lasted_s[0] / 3600)


# %% tags=["check"]
# A cell of 3 Ah, whose OCV runs straight from 2 to 4 V, and which has no resistance.
ideal_ends, ideal_ohm = np.array([0.0, 1.0]), np.zeros((2, 2))
ideal = Model(
    3.0, ideal_ends, 2 + 2 * ideal_ends, ideal_ohm, np.ones(1), np.zeros(2), 0.0
)
ideal_Wh = 2.25 * 3.25  # the Ah above 2.5 V, times their mean voltage
ideal_slips = {
    "a load that drains the cell is negative": 40,
    "run_down gives seconds, and an hour has 3600": 3600 * ideal_Wh,
    "that is the hours: multiply by the power": ideal_Wh / 4,
    "that is the seconds: turn them into Wh": 3600 * ideal_Wh / 4,
}
battnb.expect(
    delivered_Wh,
    ideal,
    4.0,
    gives=ideal_Wh,
    rtol=0.01,
    slips=ideal_slips,
    hint="start at an SOC of 1, and give run_down 3600 ticks of 10 s",
)
battnb.expect(
    delivered_Wh,
    ideal,
    1.0,
    gives=ideal_Wh,
    rtol=0.01,
    hint="a light load needs all ten hours",
)
# With an R0 of 0.25 Ω, 7 W take the full cell down to 3.5 V at once.
lossy = replace(ideal, r_ohm=np.array([[0.25, 0.25], [0, 0]]))
lossy_Wh = 1.5 * ((3.5**2 - 2.5**2) / 2 - 0.25 * 7 * np.log(3.5 / 2.5))
battnb.expect(
    delivered_Wh,
    lossy,
    7.0,
    gives=lossy_Wh,
    rtol=0.015,
    hint="let run_down find the end, since the resistance brings it forward",
)
for steady_W in (2.0, 8.0, 20.0):
    print(f"{steady_W:g} W: {np.squeeze(delivered_Wh(model, steady_W)):.1f} Wh")

# %% [markdown]
# ```{solution-end}
# ```
#
# ### Futures
#
# We cut the load so far into blocks of five minutes, and string blocks together at random. That is a *block bootstrap*.
# Three parts refine it.
#
# - If the load has begun to *repeat*, most futures simply go on round.
# - The circuit is too hopeful near empty: when the real cell meets 2.5 V, the circuit is still well above that. So each future
#   ends *early*, at a voltage between the cut-off and a little above it.
# - Ten minutes of driving say little about the mean of the next hour. So each future favours some blocks over others,
#   with *uneven* weights that are drawn at random.


# %% tags=["method"]
_BLOCK_S = 300


@dataclass(frozen=True)
class _Futures:
    uneven: bool = True
    early: float = 0.3  # the most, as a share of the way up to the usual voltage
    repeat: float = 0.8  # the share of futures that follow a route, if one is found


def _future(
    so_far: Array,
    period: int,
    ticks: int,
    tick_s: float,
    parts: _Futures,
    rng: np.random.Generator,
) -> Array:
    """One possible load, tick by tick."""
    if period and rng.random() < parts.repeat:
        return np.resize(so_far[-period:], ticks)
    # A short record is cut into three blocks.
    block = int(np.clip(_BLOCK_S / tick_s, 1, max(len(so_far) // 3, 1)))
    blocks = so_far[len(so_far) % block :].reshape(-1, block)
    weights = rng.dirichlet(np.ones(len(blocks))) if parts.uneven else None
    drawn = rng.choice(len(blocks), ticks // block + 1, p=weights)
    return blocks[drawn].ravel()[:ticks]


# %% [markdown]
# The forecast puts these together. Each future also draws its own start from the gauge's interval.


# %% tags=["method"]
_ENDLESS = 5  # a future that outlasts so many usual discharges has no end
_MOST_TICKS = 10_000  # in a usual discharge


def forecast(
    model: Model,
    past: Log,
    soc: Array,
    cut_off_V: float,
    *,
    futures: int = 200,
    power: bool = True,
    finest_s: float = 2.0,
    parts: _Futures | None = None,
    told: Log | None = None,
) -> Array:
    """The seconds left at the end of `past`, and the ends of their 90% interval.

    `soc` is the gauge's estimate and interval. `told` is the whole drive, for a test
    in which the future load is known.
    """
    rng, parts = np.random.default_rng(0), parts or _Futures()
    (mean, lower, upper), logged_s = soc, past.step_s * ~past.gap
    drain_C = -np.average(past.current_A, weights=logged_s) / model.capacity_Ah
    usual_s = 3600 / max(float(drain_C), 1e-4)
    tick_s = max(finest_s, usual_s / _MOST_TICKS)
    ticks = int(_ENDLESS * usual_s * max(upper, 0.1) / tick_s)
    so_far = per_tick(past, min(tick_s, logged_s.sum()), power)
    period = round(_route_s(past) / tick_s)
    loads = [_future(so_far, period, ticks, tick_s, parts, rng) for _ in range(futures)]
    if told is not None:  # past its true end, the drive starts again
        rest = np.roll(per_tick(told, tick_s, power), -len(so_far))
        loads = [np.resize(rest, ticks)] * futures

    sides = rng.normal(size=futures) / 1.645  # nine in ten lie between -1 and 1
    starts = mean + sides * np.where(sides < 0, mean - lower, upper - mean)
    early_V = parts.early * max(float(np.median(model.ocv_V)) - cut_off_V, 0)
    ends_V = cut_off_V + rng.uniform(0, early_V, futures)
    by_tick = np.array(loads, np.float32).T.copy()
    simulate: Any = run_down
    if model.follows_temperature:  # see the next chapter
        from battnb.library.cold_weather import _run_down

        simulate = partial(_run_down, past=past)
    lasted_s = simulate(model, starts, by_tick, tick_s, ends_V, power)
    lasted_s[lasted_s > (ticks - 0.5) * tick_s] = np.inf
    return np.quantile(lasted_s, [0.5, 0.05, 0.95], method="nearest")


# %% [markdown]
# ### The test
#
# A gain on so few drives may be luck. So we work it out for each route, and give the *standard error* of its mean: the
# spread over the routes, divided by the root of their number. A gain of under about two standard errors is a tie.
#
# The table has two more rows. In one, the futures also borrow blocks, and their end voltage, from the other drives, as a
# car might from its *earlier trips*. In the other we cheat, and tell the simulation the future load.


# %% tags=["method", "hide-input"]
# Run the gauge and the forecast along whole drives, and define a gain.
def trip_of(discharge: Discharge) -> Log:
    """A `Discharge`, in which the load is positive, as a `Log`."""
    time_s, voltage_V, load_A = (
        np.array(each, float)
        for each in (discharge.time_s, discharge.voltage_V, discharge.load_A)
    )
    signals = voltage_V, -load_A, -discharge.charge_Ah, np.nan * time_s
    return circuit.in_seconds(Log(time_s, *signals, time_s < 0))


def on_drives(
    model: Model,
    gauge: Callable[..., Array],
    discharges: Sequence[Discharge],
    at_s: Array,
    known_load: bool = False,
    **options: Any,
) -> Array:
    """`forecast` during discharges that began full: (3, discharges, times).

    `gauge` is the last chapter's `state_of_charge`.
    """
    found = np.empty((3, *at_s.shape))
    for row, trip in enumerate(map(trip_of, discharges)):
        coarse, told = circuit.in_seconds(trip, 5), trip if known_load else None
        track = gauge(model, coarse, 1.0, 0.05)
        for column, now_s in enumerate(at_s[row]):
            soc = track[:, np.searchsorted(coarse.time_s, now_s, "right") - 1]
            past = trip[trip.time_s <= now_s]
            found[:, row, column] = forecast(model, past, soc, told=told, **options)
    return found


def _gain(gains: Array, units: NDArray[np.str_]) -> dict[str, float]:
    """The mean gain over independent units, and its standard error."""
    means = pd.Series(gains).groupby(units).mean()
    return {"gain": float(means.mean()), "gain_se": float(means.sem())}


# %% tags=["hide-input"]
# Set the times at which we ask, and define how the answers are scored.
tested = {
    bed: [each for _, test in pairs for each in test] for bed, pairs in splits.items()
}
asked_s = {bed: pinn.durations_s(test) * pinn.STAGES for bed, test in tested.items()}
folds = {
    bed: [(seen, test, pinn.durations_s(test) * pinn.STAGES) for seen, test in pairs]
    for bed, pairs in splits.items()
}
true_minutes = {
    bed: (pinn.durations_s(test) - asked_s[bed]) / 60 for bed, test in tested.items()
}


def errors_of(bed: str, minutes: dict[str, Array]) -> dict[str, Array]:
    """Each method's mean absolute error on each discharge."""
    return {
        method: battnb.score("mae", true_minutes[bed], bands[0])
        for method, bands in minutes.items()
    }


def record(bed: str, method: str, folds_s: Sequence[Array]) -> Array:
    """Scores the folds' seconds, together and by cell, and gives them in minutes."""
    stacks_s = [each if each.ndim == 3 else each[None] for each in folds_s]
    bands, actual = np.concatenate(stacks_s, axis=1) / 60, true_minutes[bed]
    named: dict[str, Any] = {"x": asked_s[bed].ravel() / 60, "actual": actual.ravel()}
    named |= zip(["predicted", "lower", "upper"], map(np.ravel, bands), strict=False)
    named |= {"quantity": "remaining_time", "unit": "min", "metrics": ["mae"]}
    study.record("time_left", bed, method, **named)
    parts = np.array(
        [each.cell.removeprefix("SIM-").partition("/")[0] for each in tested[bed]]
    )
    for part in map(str, dict.fromkeys(parts)):
        own = actual[parts == part].ravel(), *map(np.ravel, bands[:, parts == part])
        for metric, unit in [("mae", "min"), ("coverage90", "%")][: len(bands)]:
            value = battnb.score(metric, *own)
            study.note(f"time_left_{bed}", part, method, metric, unit, value)
    return bands


def built_up(
    bed: str, minutes: dict[str, Array], rival: str, steps: dict[str, str]
) -> pd.DataFrame:
    """Notes each step's gain on the rival and on the step before, and lists them."""
    units, rows = np.array([each.group for each in tested[bed]]), {}
    errors = errors_of(bed, minutes)
    digits = 3 if bed == "severson" else 2  # its discharges are short
    for before, method in zip([rival, *steps], steps, strict=False):
        row = {"MAE": f"{study.value('time_left', bed, method):.3g}"}
        for key, other in {"step": before, "rival": rival}.items():
            gain = _gain(errors[other] - errors[method], units)
            for name, value in gain.items():
                study.note("time_left", bed, method, f"{key}_{name}", "min", value)
            head = "gain on the " + ("row above" if key == "step" else key)
            both = [f"{value:.{digits}f}" for value in gain.values()]
            row[head] = "" if other == method else " ± ".join(both)
        if len(minutes[method]) == 3:
            held = study.value("time_left", bed, method, "coverage90")
            width = study.value("time_left", bed, method, "width90")
            row |= {"90% interval holds": f"{held:.0f}%", "its width": f"{width:.2g}"}
        rows[steps[method]] = row
    return pd.DataFrame.from_dict(rows, orient="index").fillna("")


# %% tags=["hide-input"]
# Forecast the drives by every method, and show what each part gains.
# The parts that were not kept are still in the library.
with_trips = gauge.changing_time_left  # type: ignore[attr-defined]
six_forms = gauge.averaged  # type: ignore[attr-defined]


def with_route(training: Sequence[Discharge]) -> Predictor:
    usable_Wh = float(np.mean([each.energy_Wh[-1] for each in training]))
    return lambda discharges, at_s: np.array(
        [
            [_by_energy(trip[trip.time_s <= now_s], usable_Wh) for now_s in times_s]
            for trip, times_s in zip(map(trip_of, discharges), at_s, strict=True)
        ]
    )


def record_fits(bed: str, fits: dict[str, Any]) -> dict[str, Array]:
    return {
        method: record(
            bed, method, [fit(seen)(test, at_s) for seen, test, at_s in folds[bed]]
        )
        for method, fit in fits.items()
    }


rules = {"clock": pinn.clock, "energy": pinn.energy}
usual_power = partial(pinn.energy, prior_s=1e9)  # today's power counts for nothing
drive_minutes = record_fits(
    "panasonic", rules | {"energy_route": with_route, "usual_power": usual_power}
)
settings: dict[str, Any] = {"cut_off_V": 2.5}
if quick:  # otherwise the defaults of `forecast` hold
    settings |= {"futures": 20, "finest_s": 20}
VARIANTS: dict[str, dict[str, Any]] = {
    "blocks": {"parts": _Futures(uneven=False, early=0, repeat=0)},
    "route": {"parts": _Futures(uneven=False, early=0)},
    "early": {"parts": _Futures(uneven=False)},
    "improved": {},
    "known_load": {"known_load": True},
}
for method, options in VARIANTS.items():
    answer = partial(on_drives, model, gauge.state_of_charge, **settings, **options)
    found_s = battnb.parallel(
        answer, [fold[1:] for fold in folds["panasonic"]], here=quick
    )
    drive_minutes[method] = record("panasonic", method, found_s)
answer = partial(with_trips, model, **{"futures": 200, "finest_s": 2} | settings)
found_s = battnb.parallel(answer, folds["panasonic"], here=quick)
drive_minutes["trips"] = record("panasonic", "trips", found_s)
drive_errors = errors_of("panasonic", drive_minutes)

STEPS = {
    "energy": "the rival: energy rule",
    "blocks": "simulation, with random blocks",
    "route": "+ the route",
    "early": "+ an early end",
    "improved": "+ uneven weights: our forecast",
    "trips": "+ earlier trips (not kept)",
    "known_load": "future load known (a cheat)",
}
study.table(
    built_up("panasonic", drive_minutes, "energy", STEPS),
    "Minutes left on the Panasonic's drives. A gain is the mean over the routes ± its"
    " standard error, with the two highway drives counted as one",
)

# %% tags=["hide-input"]
# Draw the forecasts during two drives, and show the error on each drive.
figure, axes = plots.panels(1, 2, 3.4)
names = [each.cell.removeprefix("SIM-") for each in tested["panasonic"]]
SHOWN = {"improved": "improved", "known_load": "variant", "energy": "rival"}
for ax, row in zip(
    axes, [0, names.index("US06") if "US06" in names else -1], strict=True
):
    elapsed = asked_s["panasonic"][row] / 60
    for method, role in SHOWN.items():
        middle, *ends = drive_minutes[method][:, row]
        ax.plot(elapsed, middle, label=study.label(method), **ROLES[role])
        if ends:
            ax.fill_between(elapsed, *ends, alpha=0.25, lw=0, **ROLES[role])
    left = elapsed / pinn.STAGES - elapsed
    ax.plot(elapsed, left, ":", label="the truth", **ROLES["measured"])
    ax.set(title=study.label(names[row]), xlabel="Time so far (min)", ylim=(0, None))
axes[0].set(ylabel="Time left (min)")
plots.legend(figure)
study.figure(
    figure,
    "The wide band is our doubt about the driver, and the thin one our doubt about the"
    " battery. On the right, the route repeats, and there is little to doubt.",
    "Forecasts of the time left during two drives, with 90% intervals, with the future"
    " load unknown and known.",
)
study.compare(
    "Mean absolute error (min) on each drive",
    rows="subject",
    columns="method",
    digits=2,
    experiment="time_left_panasonic",
    method=["clock", "energy", "usual_power", "improved", "trips", "known_load"],
    metric="mae",
)
mixes = [name for name in names if name.startswith("Cycle")]
mixes = mixes if len(mixes) > 1 else names  # a quick run has too few for a spread
for method in ["energy", "usual_power", "improved", "trips"]:
    each = drive_errors[method]
    mixed = np.isin(names, mixes)
    gain = _gain((drive_errors["improved"] - each)[mixed], np.array(mixes))
    for metric, value in {"mae": each[mixed].mean(), **gain}.items():
        study.quote(**{f"mixes_{method}_{metric}": float(value)})

# %% [markdown] tags=["finding"]
# Our forecast gains {glue:text}`panasonic_improved_rival_gain:.1f` ± {glue:text}`panasonic_improved_rival_gain_se:.1f` minutes on the energy rule, which is more than luck. The simulation, the route and the early end each add a similar share of that,
# though each step alone counts as a tie. Finding the route does not help the energy rule, which
# is then out by {glue:text}`panasonic_energy_route_mae:.1f` minutes.
#
# Uneven weights gain nothing in error, and cost a much wider interval. They stay because on the four mixes, which are the most
# like real driving, it holds {glue:text}`mixes_early:.0f`% of the time without them and {glue:text}`mixes_improved:.0f`% with them.
#
# Over all the routes, earlier trips are a tie, at {glue:text}`panasonic_trips_step_gain:.1f` ± {glue:text}`panasonic_trips_step_gain_se:.1f`, and widen the interval. So our forecast does
# without them, and needs only one log. But that tie hides a split: they hurt on most routes that repeat, and **on the four mixes they cut the
# error from {glue:text}`mixes_improved_mae:.1f` minutes to {glue:text}`mixes_trips_mae:.1f`**, a gain of {glue:text}`mixes_trips_gain:.1f` ± {glue:text}`mixes_trips_gain_se:.1f`.
#
# With the future load known, the error is {glue:text}`panasonic_known_load_mae:.1f` minutes. That is the battery's share, and roughly the
# rest is the driver's. The driver's share of the interval is larger still. It is {glue:text}`panasonic_known_load_width90:.0f` minutes wide with the load known, and
# {glue:text}`panasonic_improved_width90:.0f` without.

# %% [markdown]
# ```{exercise} How many drives would settle it? 10 minutes
# :label: left-routes
# `gains` holds one gain for each route. Write `routes_needed(gains)`: the fewest routes for which their mean would be at least two standard errors, if the
# mean and the spread stayed the same. Use the sample standard deviation, `np.std(gains, ddof=1)`.
# ```
#
# ```{solution-start} left-routes
# :class: dropdown
# ```
# The standard error falls with the root of the count, so half the gain takes four times the routes.


# %% tags=["solution"]
def routes_needed(gains: Array) -> int:
    return int(np.ceil((2 * np.std(gains, ddof=1) / np.mean(gains)) ** 2))


# %% tags=["check"]
routes_slips = {
    "round up to a whole route": 6.25,
    "round up, since 6 routes are not quite enough": 6,
    "use ddof=1": 5,
    "the standard error falls with the root of the count, so square": 3,
    "the mean must be two standard errors, not one": 2,
}
battnb.expect(
    routes_needed,
    np.array([-1.0, 4, 9]),
    gives=7,
    slips=routes_slips,
    hint="the mean is 4 and the spread is 5, so 4 must reach 2 * 5 / sqrt(n)",
)
battnb.expect(
    routes_needed,
    np.array([-5.0, 3, 11]),
    gives=29,
    hint="the mean is 3, and the spread is 8",
)
battnb.expect(routes_needed, np.array([1.0, 1, 10]), gives=7, hint="the mean is 4")
for beaten in ("clock", "energy", "energy_route"):
    needed = routes_needed(drive_errors[beaten] - drive_errors["improved"])
    print(f"To show our gain on the {study.label(beaten)}: {needed}")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## A steady load
#
# Under a steady load there is no driver to guess. The unknown is the capacity, which fades as the cell ages, and there
# may be no pulse test to fit a circuit to.
#
# The strongest rule expects the *previous cycle's* duration, but it needs that cycle on record. Without it, the *clock*
# expects the usual duration. *Boosted trees* (XGBoost), as in the paper's chapter, learn from the readings so
# far. On each data set, our rival is the best of the clock, the trees and the energy rule.
#
# ### Milestones
#
# A worn cell shows itself within minutes, by sagging sooner than a healthy one. So choose 30 voltages on the way down, and
# note *when* the discharge passes each. Those times are nearly proportional to the capacity, so a linear model of them
# can extrapolate to a cell more worn than any in training. A second kind of reading turns this round, and notes the *voltage* at 30 fixed times.


# %% tags=["method"]
def times_at(discharge: Discharge, levels_V: Array) -> tuple[Array, Array]:
    """When the voltage first fell to each level, and when that became known."""
    time_s, volts = discharge.time_s, discharge.voltage_V
    first = np.searchsorted(-np.minimum.accumulate(volts), -levels_V)
    above, below = (first - 1).clip(min=0), first.clip(max=len(volts) - 1)
    share = (volts[above] - levels_V) / np.maximum(volts[above] - volts[below], 1e-9)
    passed_s = time_s[above] + share.clip(0, 1) * (time_s[below] - time_s[above])
    return passed_s, np.append(time_s, np.inf)[first]


def voltages_at(discharge: Discharge, times_s: Array) -> tuple[Array, Array]:
    """The voltage at each time, and when it became known (infinity if never)."""
    time_s = discharge.time_s
    known_s = np.append(time_s, np.inf)[np.searchsorted(time_s, times_s)]
    return np.interp(times_s, time_s, discharge.voltage_V), known_s


# %% [markdown]
# We fit one *ridge regression* for each milestone, from all the readings up to it to the total duration. That is least
# squares with a small penalty on large weights, which steadies it when the readings are nearly alike.


# %% tags=["method"]
_FEWEST = 20  # discharges that must reach a milestone, or the last fit is kept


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
        reached = np.isfinite(known_s[:, j - 1])
        x, y = values[reached, :j], total_s[reached]
        if len(y) < _FEWEST:
            for each in (weights, offset, variance):
                each[j] = each[j - 1]
            continue
        centred = x - x.mean(axis=0)
        gram = centred.T @ centred
        penalty = (ridge * np.trace(gram) / j + 1e-9) * np.eye(j)
        weights[j, :j] = np.linalg.solve(gram + penalty, centred.T @ y)
        misses_s = y - x @ weights[j, :j]
        offset[j], variance[j] = misses_s.mean(), misses_s.var() + 1e-6
    return weights, offset, variance


# %% [markdown]
# Two parts refine it. We can measure the voltage *relative* to its level just after the start, which removes differences
# of resistance between cells. And we can use *both* kinds of reading, each weighted by how well it fitted.


# %% tags=["method"]
_SHARES = np.linspace(0, 1, 32)[1:-1]  # of a usual discharge: where the milestones lie
_EARLY = 0.03  # likewise: where a relative voltage has its zero


def _sample(discharges: Sequence[Discharge]) -> list[Discharge]:
    """At most a thousand, evenly through the list."""
    places = np.linspace(0, len(discharges) - 1, 1000).round().astype(int)
    return [discharges[k] for k in np.unique(places)]


def milestones(
    training: Sequence[Discharge],
    kinds: str = "times",
    ridge: float = 1e-4,
    relative: bool = False,
) -> Predictor:
    """`kinds` is "times", "voltages" or "both"."""
    usual_s = np.mean([each.duration_s for each in training])
    early_s = _EARLY * usual_s if relative else 0.0

    def shifted(each: Discharge) -> Discharge:
        zero_V = each.voltage_V[each.latest(np.array(early_s))] if relative else 0
        return replace(each, voltage_V=each.voltage_V - zero_V)

    sample = [shifted(each) for each in _sample(training)]
    total_s = np.array([each.duration_s for each in sample])
    lowest_V = [
        np.minimum.accumulate(each.voltage_V)[each.latest(_SHARES * each.duration_s)]
        for each in sample
    ]
    readers = {
        "times": partial(times_at, levels_V=np.median(lowest_V, axis=0)),
        "voltages": partial(voltages_at, times_s=_SHARES**1.5 * total_s.max()),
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
            by_rung_s = values @ weights.T + offset
            totals_s.append(np.take_along_axis(by_rung_s, rung, axis=1))
            trust.append(1 / variance[rung])
        return (np.average(totals_s, axis=0, weights=trust) - at_s).clip(min=0)

    return predict


# %% [markdown]
# For the interval, we hold out each training cell in turn, and take the size of the errors at a similar stage. Few
# cells give a poor idea of that size, so we widen the interval by Student's $t$, the usual allowance for a small sample.


# %% tags=["method"]
_STEADY = partial(milestones, kinds="both", ridge=1e-3, relative=True)
_FOLDS = 7  # at most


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
    for first in range(min(_FOLDS, len(groups))):
        out = set(groups[first::_FOLDS])
        held = [each for each in training if each.group in out]
        others = [each for each in training if each.group not in out]
        total_s = np.array([[each.duration_s] for each in held])
        at_s = total_s * rng.uniform(0.01, 1, (len(held), 20))
        left_s = _STEADY(others)(held, at_s)
        stages.append(_stage(at_s, left_s).ravel())
        errors_s.append((total_s - at_s - left_s).ravel())
    return np.concatenate(stages), np.concatenate(errors_s), len(groups)


def steady_time_left(
    training: Sequence[Discharge], discharges: Sequence[Discharge], at_s: Array
) -> Array:
    """The seconds left, and the ends of their 90% interval: (3, discharges, times)."""
    stage, error_s, count = _held_out_errors(_sample(training))
    size_s = np.array(
        [np.sqrt(np.average(error_s**2, weights=0.01 + (stage == k))) for k in range(5)]
    )
    left_s = _STEADY(training)(discharges, at_s)
    sizes = scipy.stats.t.ppf(0.95, count - 1) * np.sqrt(1 + 1 / count)
    margin_s = sizes * size_s[_stage(at_s, left_s)]
    return np.array([left_s, (left_s - margin_s).clip(min=0), left_s + margin_s])


# %% [markdown]
# ### The test
#
# One more row averages all six forms: times, voltages or both, each relative or not.

# %% tags=["hide-input"]
# Forecast the steady discharges by every method, and show what each part gains.
STEADY_STEPS = {
    "times": "milestones: their times",
    "relative": "+ relative voltage",
    "improved": "+ voltages at set times: our forecast",
    "six_forms": "mean of six forms (not kept)",
    "previous_cycle": "previous cycle (if on record)",
}
fits = rules | {
    "raw_xgboost": partial(pinn.raw_xgboost, trees=30 if quick else 300),
    "times": milestones,
    "relative": partial(milestones, ridge=1e-3, relative=True),
    "six_forms": six_forms,
    "previous_cycle": pinn.previous_cycle,
}
for bed in ["nasa", "severson"]:
    steady_minutes = record_fits(bed, fits)
    steady_s = [steady_time_left(*fold) for fold in folds[bed]]
    steady_minutes["improved"] = record(bed, "improved", steady_s)
    steady_errors = errors_of(bed, steady_minutes)
    rival = min(
        ["clock", "energy", "raw_xgboost"], key=lambda k: steady_errors[k].mean()
    )
    steps = {rival: f"the rival: {study.label(rival)}"} | STEADY_STEPS
    study.table(
        built_up(bed, steady_minutes, rival, steps),
        f"Minutes left on the {study.label(bed)} cells. A gain is the mean over the"
        " cells ± its standard error",
    )
study.compare(
    "Mean absolute error (min), and how often our interval holds, for each NASA cell"
    " and for Severson's two test sets",
    rows="subject",
    columns=["metric", "method"],
    experiment=["time_left_nasa", "time_left_severson"],
    metric=["mae", "coverage90"],
    method=["clock", "improved"],
)

# %% [markdown] tags=["finding"]
# On NASA's cells the error is {glue:text}`nasa_improved_mae:.2f` minutes, where the clock's is {glue:text}`nasa_clock_mae:.1f` and the trees' is
# {glue:text}`nasa_raw_xgboost_mae:.1f`. With only four cells, our gain on the trees is a tie: {glue:text}`nasa_improved_rival_gain:.1f` ± {glue:text}`nasa_improved_rival_gain_se:.1f`. On
# Severson's cells we gain {glue:text}`severson_improved_rival_gain:.3f` ± {glue:text}`severson_improved_rival_gain_se:.3f` minutes on the clock, which is real, but only a couple of seconds.
# Each of the two parts gains there. The mean of six forms gains on neither set, so we keep just one form.
#
# Where the previous cycle is known and the load is the same, use that. Nothing here comes close.
#
# ## Where it fails
#
# **A driver who does not repeat.** The five standard routes repeat exactly, as no real driver does. On the four mixes, our
# error is only a little under the energy rule's {glue:text}`mixes_energy_mae:.1f` minutes, and what the simulation adds is chiefly its interval. In real driving, expect errors like those on the mixes.
#
# For such driving, **use earlier trips if you have them**: `fuel_gauge.changing_time_left`, in the library, takes them. If you need no interval,
# the energy rule at the usual power does nearly as well, at {glue:text}`mixes_usual_power_mae:.1f` minutes, though with four mixes its gain on us is a tie
# ({glue:text}`mixes_usual_power_gain:.1f` ± {glue:text}`mixes_usual_power_gain_se:.1f`). Both are flattered, since the mixes are made of the same routes as the trips. On a day unlike the others
# that rule fails badly, and over all nine drives it is out by {glue:text}`panasonic_usual_power_mae:.0f` minutes.
#
# **Rare big pulses.** The battery's share is largest on LA92. That drive ends at one of its few big pulses, and to pick the
# wrong one costs a whole round of the route. There, even the true load gives a worse answer than our blind futures.
#
# **Another batch.** On Severson's second test set we are hardly better than the clock, and our intervals fail. Those cells were
# tested later, as another batch, and errors measured within one batch say little about the next. On NASA's cells the intervals hold, but
# with three cells to learn from they are {glue:text}`nasa_improved_width90:.0f` minutes wide.

# %% [markdown]
# **What the test data decided.** The futures' settings were chosen, from about 25, on four of the drives (US06, LA92, and
# mixes 1 and 3). Earlier trips were left out, and the advice for the mixes was written, after all nine had been scored. The milestones' form was chosen with NASA's
# four cells in view, and both steady sets had been scored before. So read these figures as optimistic, and NASA's most of
# all.
#
# ## On your data
#
# The fuel gauge's command gives the time left at the end of any log, if the load goes on as it has. So does
# `FuelGauge.predict`. Neither uses earlier trips. [The manual](../manual/answers.md#a-fuel-gauge) has the details.
#
# ```bash
# battnb run circuit_fit --data pulses.csv --out runs/cell
# battnb run fuel_gauge --data today.csv --model runs/cell
# ```
#
# To try the milestones on a record of whole discharges, use `battnb run discharge_time_pinn --data`.
#
# The folded cells hold what the command adds to the method. They find the last discharge in the log, and work out whether
# its load holds the power or the current.


# %% tags=["method", "hide-input"]
# Find the last discharge in a log, without the times when the device was off.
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


# %% tags=["method", "hide-input"]
# Tell whether a load holds its power or its current, and put a time into words.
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
        blocks = min(5, len(sizes[0]))
        drifts = [
            np.std([*map(np.mean, np.array_split(each / each.mean(), blocks))])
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
# Add a log's time left to the fuel gauge's answer.
def _told(
    draft: Draft,
    name: str,
    model: Model,
    log: Log,
    soc: Array,
    cut_off_V: float,
    load: str,
) -> str:
    """Adds a log's time left to the answer, and gives it in words."""
    if (used := _last_discharge(model, log)) is None:
        return "It does not end in a discharge, so there is no time left to give"
    if _met_cut_off(draft.tables.cell(name).samples, used, cut_off_V):
        draft.add(name, "time_left", "min", log.time_s[-1], np.zeros(3))
        return (
            f"Its voltage has just met the cut-off of {cut_off_V:.3g} V, so at that"
            " load it has no time left"
        )
    power = load == "power" if load else _holds_power(used)
    left_min = forecast(model, used, soc, cut_off_V, power=power) / 60
    if np.isfinite(left_min[0]):
        draft.add(name, "time_left", "min", log.time_s[-1], left_min)
    if (seen_s := np.sum(used.step_s * ~used.gap)) < _BLOCK_S:
        draft.warn(
            f"The time left of {name} rests on only {seen_s:.0f} s of load, so its"
            " interval is too narrow."
        )
    return _minutes_in_words(used, power, left_min)


# %% [markdown]
# ## An open project
#
# ```{exercise} When to trust the past, open project
# :label: left-prior
# Write `leaning(mean_W, usual_W, elapsed_s, prior_s)`: the mean power, if `prior_s` seconds at the usual power are
# added to today's `elapsed_s` seconds at `mean_W`. Which drives gain from it? Can you tell, early in a drive, which kind it is? Choose any setting
# without the drive that you score.
# ```
#
# ```{solution-start} left-prior
# :class: dropdown
# ```
# Here is a start. The usual power helps a drive that is like the others, and misleads one that is not.


# %% tags=["solution"]
def leaning(mean_W: float, usual_W: float, elapsed_s: float, prior_s: float) -> float:
    return (mean_W * elapsed_s + usual_W * prior_s) / (elapsed_s + prior_s)


# %% tags=["check"]
leaning_slips = {
    "weigh each power by its seconds": 5,
    "today's power goes with elapsed_s, and the usual one with prior_s": 6.5,
    "divide by all the seconds, the added ones too": 1400 / 300,
}
battnb.expect(
    leaning,
    2,
    8,
    300,
    100,
    gives=3.5,
    slips=leaning_slips,
    hint="600 J and 800 J, in 400 s",
)
battnb.expect(leaning, 5, 2, 200, 400, gives=3, hint="1000 J and 800 J, in 600 s")
for other_drives, (own_drive, *_) in splits["panasonic"]:
    others_W = np.median([3600 * d.energy_Wh[-1] / d.duration_s for d in other_drives])
    own_W = -per_tick(trip_of(own_drive), 1.0)
    so_far_W, to_come_W = own_W[:600].mean(), own_W[600:].mean()
    print(
        f"{study.label(own_drive.cell)}: {so_far_W:.1f} W in ten minutes, leaning to"
        f" {leaning(so_far_W, others_W, 600, 1000):.1f}; it went on at {to_come_W:.1f}"
    )

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
for result in study.results.query("experiment == 'time_left'").itertuples():
    name = f"{result.subject}_{result.method}_{result.metric}"
    study.quote(**{name: float(result.value)})
for method in ["early", "improved"]:
    holds = study.value("time_left_panasonic", mixes, method, "coverage90")
    study.quote(**{f"mixes_{method}": holds})
study.require(["time_left"], splits, ["clock", "energy", "improved"], ["mae"])
study.finish()
