# %% [markdown]
# # How full is your cell, and how long will it last?
#
# The methods are those of the chapter `fuel_gauge`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
model: str = ""
quick: bool = False  # changes nothing: the full run is short
cut_off_V: float | None = None  # by default the lowest voltage in the model's tests
load: str = ""  # what the device holds as the voltage falls: "power" or "current"; by default, as in the log

# %%
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import battnb
from battnb.study import models, plots
from battnb.study.plots import ROLES

if not model:
    raise battnb.InputError(
        "the gauge needs a model of the cell: fit one with `battnb run circuit_fit --data PULSE_TEST --out runs/cell`, "
        "and then add --model runs/cell"
    )
if load not in ("", "power", "current"):
    raise battnb.InputError('load must be "power" or "current"')
MOST_ROWS = 40_000
threadpool_limits(1)  # the matrices are small
gauge = battnb.methods("fuel_gauge")
circuit, saved = gauge.circuit, models.read(model, "circuit_fit")
cell, study = circuit.restored(saved), battnb.Study("fuel_gauge")
level_V, end_V = float(np.median(cell.ocv_V)), saved["tested_V"][0] if cut_off_V is None else cut_off_V
if not 0 < end_V < cell.ocv_V[-1]:
    raise battnb.InputError(f"cut_off_V must be positive, and under the full cell's {cell.ocv_V[-1]:.3g} V")
tables = study.read(data, read_options, show=False)
if tables.samples.empty:
    raise battnb.InputError("the gauge needs logs of time, voltage and current, not tables of capacities")
logs = circuit.logs_of(tables)

# %% [markdown]
# ## The state of charge


# %%
def pieces(log: Any) -> list[Any]:
    """The log, cut wherever charge may have passed unseen. The filter starts afresh in each piece."""
    idle = np.abs(log.current_A) < 0.01 * cell.capacity_Ah
    rested = idle[1:] & idle[:-1] & (np.abs(np.diff(log.voltage_V)) < 0.003 * level_V)
    uncounted = (
        np.abs(np.diff(log.charge_Ah)) < 0.1 * np.abs(log.current_A[1:]) * log.step_s[1:] / 3600 + 1e-9
    )
    cuts = 1 + np.flatnonzero(log.gap[1:] & uncounted & ~rested)
    return [log[rows] for rows in np.split(np.arange(len(log.time_s)), cuts)]


def pace(counted: Any, soc: Any, time_s: Any) -> float:
    """The filter's change of SOC for each unit counted. Over days, a sensor's offset can be told apart from that."""
    columns = [counted, np.ones(len(soc)), time_s][
        : 3 if np.ptp(time_s) > 43_200 and abs(np.corrcoef(counted, time_s)[0, 1]) < 0.95 else 2
    ]
    return float(np.linalg.lstsq(np.column_stack(columns), soc)[0][0])


def doubts_about(name: str, parts: list[Any], tracks: list[Any]) -> list[str]:
    """How the log differs from what the model knows. One that cannot be of the same cell is refused."""
    log, soc = circuit._joined(parts), np.hstack(tracks)[0]
    branches_A = np.hstack([circuit.branch_currents_A(part, cell.tau_s) for part in parts])
    drop_V = (cell.resistances_ohm(soc) * branches_A).sum(axis=0)
    # Allow for two points of SOC, for a third of the drop, and for hysteresis while charging.
    least_V, most_V = (cell.open_V(soc + way * 0.02) + drop_V + way * np.abs(drop_V) / 3 for way in (-1, 1))
    most_V = np.minimum(most_V, 1.01 * cell.ocv_V[-1] + drop_V + np.abs(drop_V) / 3)
    most_V += 0.012 * level_V * (branches_A[-1] > 0)
    misfit_V = np.quantile(np.maximum(least_V - log.voltage_V, log.voltage_V - most_V), 0.8)
    if misfit_V > 0.03 * level_V or np.mean((soc < -0.15) | (soc > 1.15)) > 0.1:
        raise battnb.InputError(
            f"{name} does not behave like the model's cell of {cell.capacity_Ah:.3g} Ah and {cell.ocv_V[0]:.2f} to "
            f"{cell.ocv_V[-1]:.2f} V; check that the model is of this cell, and the current's sign with `battnb inspect`"
        )
    found = []
    if misfit_V > 0.003 * level_V + np.median(cell.hysteresis_V):
        found.append(f"its voltage often lies {1000 * misfit_V:.0f} mV or more beyond what the model allows")
    for part, (mean, lower, upper) in zip(parts, tracks, strict=True):
        sure = (upper - lower < 0.15) & (part.time_s > part.time_s[0] + 300)
        counted = part.charge_Ah[sure] / cell.capacity_Ah
        if (
            sure.any()
            and np.ptp(counted) > 0.2
            and abs(pace(counted, mean[sure], part.time_s[sure]) - 1) > 0.12
        ):
            found.append("its capacity seems to differ from the model's, as after ageing")
            break
    if np.quantile(np.abs(log.current_A), 0.99) > 1.25 * np.abs(saved["tested_A"]).max():
        found.append("its current is larger than any in the model's tests")
    if saved["tested_C"] and np.isfinite(log.temperature_C).any():
        (coldest_C, warmest_C), usual_C = saved["tested_C"], np.nanmedian(log.temperature_C)
        if not coldest_C - 7 < usual_C < warmest_C + 10:
            found.append(f"it is at {usual_C:.0f} °C, and the model was fitted near {coldest_C:.0f} °C")
    if np.mean((soc < -0.03) | (soc > 1.03)) > 0.02:
        found.append("it goes beyond the range of charge that the model was fitted on")
    return found


# %% [markdown]
# ## The time left


# %%
def last_discharge(log: Any) -> Any:
    """The log since its last real charge, less the times when it was off. None if it ends in a charge, or has no load."""
    turn_Ah, top, lowest_Ah = 0.03 * cell.capacity_Ah, 0, log.charge_Ah[0]
    for row, charge_Ah in enumerate(log.charge_Ah.tolist()):
        if charge_Ah > log.charge_Ah[top] or charge_Ah > lowest_Ah + turn_Ah:
            top, lowest_Ah = row, charge_Ah
        lowest_Ah = min(lowest_Ah, charge_Ah)
    part = log[top:]
    step_s, draining_A = part.step_s * ~part.gap, (-part.current_A).clip(min=0)
    if not (draining_A * step_s).any():
        return None
    usual_A = np.quantile(draining_A, 0.5, weights=draining_A * step_s, method="inverted_cdf")
    loaded = np.flatnonzero(draining_A > max(0.02 * usual_A, 1e-3 * cell.capacity_Ah))
    if len(loaded) < 2:
        return None
    rests_s, idle = np.diff(part.time_s[loaded]), part.gap.copy()
    # Long rests are part of the load only where they are its routine. Otherwise the device was off.
    if (long := rests_s > 1800).sum() < 3:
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
    return replace(part, current_A=part.current_A + (counted_As - part.current_A @ step_s) / step_s.sum())


def holds_power(log: Any) -> bool:
    """A load that sets its current returns to the same few values, while its power drifts with the voltage."""
    loaded = -log.current_A > 0.1 * -log.current_A.min()
    sizes = -log.current_A[loaded], -(log.current_A * log.voltage_V)[loaded]
    if sizes[0].std() < 0.1 * sizes[0].mean():  # a steady load: see which drifts, through the noise
        drifts = [
            np.std([block.mean() for block in np.array_split(each / each.mean(), min(5, len(each)))])
            for each in sizes
        ]
        return bool(drifts[1] < 0.5 * drifts[0])
    by_current, by_power = (
        stats.entropy(np.unique(np.round(np.log(each / np.median(each)) / 0.01), return_counts=True)[1])
        for each in sizes
    )
    return bool(by_power < by_current + 0.3 and by_current > 1.5)


def met_cut_off(name: str, used: Any) -> bool:
    """In the last minute of load. A logger seldom catches the very bottom, so a few millivolts short count."""
    samples, until_s = tables.cell(name).samples, used.time_s[-1]
    lowest_V = samples["voltage_V"][samples["time_s"].between(until_s - 60, until_s + 1)].min()
    cleaned_V = used.voltage_V[used.time_s >= until_s - 60].min()  # which one wild reading cannot move
    return bool(lowest_V <= 1.0025 * end_V and cleaned_V <= 1.1 * end_V)


# %%
rows, sentences, curves = {}, {}, {}
for name, log in logs.items():
    tick_s = max(5.0, np.ceil(np.sum(log.step_s * ~log.gap) / MOST_ROWS))
    parts = [circuit.in_seconds(part, tick_s) for part in pieces(log)]
    tracks = [gauge.state_of_charge(cell, part, spread=np.inf) for part in parts]
    doubts = doubts_about(name, parts, tracks)
    if len(parts) > 1:
        study.notice(
            f"{name} has gaps in which no charge was counted ({len(parts) - 1}). The gauge starts afresh after each."
        )
    time_s, percent = np.concatenate([part.time_s for part in parts]), 100 * np.hstack(tracks).clip(0, 1)
    curves[name] = time_s, percent
    bands = dict(zip(["predicted", "lower", "upper"], percent, strict=True))
    study.record(
        "soc", name, "improved", quantity="soc", unit="%", x=time_s, actual=np.nan, metrics=[], **bands
    )
    now, least, most = percent[:, -1]
    for metric, value in {"soc": now, "soc_lower": least, "soc_upper": most}.items():
        study.note("soc", name, "improved", metric, "%", value)
    rows[name] = {"SOC (%)": now, "at least (%)": least, "at most (%)": most}
    sentence = (
        f"{name} ends {now:.0f}% full (90% interval {least:.0f} to {most:.0f}% of {cell.capacity_Ah:.3g} Ah)"
    )
    if most - least > 20:
        study.notice(
            f"The voltage says little about the SOC of {name}: its curve is flat there, or the log is too short. Trust only the interval."
        )

    if (used := last_discharge(log)) is None:
        sentence += ". It does not end in a discharge, so there is no time left to give"
    else:
        power = load == "power" if load else holds_power(used)
        if stopped := met_cut_off(name, used):
            left_min = np.zeros(3)
        else:
            left_s = gauge.time_left(cell, used, used.time_s[-1:], tracks[-1][:, -1:], end_V, power=power)
            left_min = left_s[:, 0] / 60
        for metric, value in zip(["time_left", "time_left_lower", "time_left_upper"], left_min, strict=True):
            if np.isfinite(value):
                study.note("time_left", name, "improved", metric, "min", value)
        rows[name] |= dict(zip(["time left (min)", "at least (min)", "at most (min)"], left_min, strict=True))
        rested = bool(
            np.average(
                np.abs(used.current_A) < 0.2 * abs(used.current_A.mean()), weights=used.step_s * ~used.gap
            )
            > 0.5
        )
        middle, short, long = (
            f"{each:,.{int(each < 10)}f}" if np.isfinite(each) else "no end" for each in left_min
        )
        sentence += (
            f". Its voltage has just met the cut-off of {end_V:.3g} V, so at that load it has no time left"
            if stopped
            else f". If its {'power' if power else 'current'} goes on as in the log{', rests and all' * rested}, it has {middle} minutes left ({short} to {long})"
            if np.isfinite(left_min[0])
            else ". Its load is too light, or too uneven, to give a time left"
        )
        if (seen_s := np.sum(used.step_s * ~used.gap)) < 300 and not stopped:
            study.notice(
                f"The time left of {name} rests on only {seen_s:.0f} s of load, so its interval is too narrow."
            )
    if doubts:
        study.notice(
            f"The answers for {name} may be wrong by more than their intervals: {'; '.join(doubts)}."
        )
    sentences[name] = sentence + (f". Do not rely on that: {doubts[0]}." if doubts else ".")

# %%
shown = list(curves.items())[:4]
figure, axes = plots.panels(len(shown), 1, 1.0 + 2.2 * len(shown) ** 0.8, squeeze=False)
for ax, (name, (time_s, percent)) in zip(axes, shown, strict=True):
    ax.plot(time_s / 60, percent[0], **ROLES["improved"])
    ax.fill_between(time_s / 60, *percent[1:], alpha=0.25, lw=0, **ROLES["improved"])
    ax.set(title=plots.literal(name), ylabel="SOC (%)", ylim=(-2, 102))
axes[-1].set(xlabel="Time (min)")
study.figure(
    figure,
    f"The state of charge, with its 90% interval{', in the first four logs' * (len(curves) > 4)}.",
    lead=True,
)
study.table(
    pd.DataFrame(rows).T,
    f"At the end of each log. The time runs to {end_V:.3g} V (set it with -p cut_off_V), or to the model's empty if that comes first",
)
emptiest = min(rows, key=lambda name: rows[name]["SOC (%)"])
study.answer(f"Of {len(rows)} logs, the emptiest is {emptiest}. " * (len(rows) > 1) + sentences[emptiest])
study.finish()
