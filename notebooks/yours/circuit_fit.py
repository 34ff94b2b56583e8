# %% [markdown]
# # A model of your cell
#
# The methods are those of the chapter `circuit_fit`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
quick: bool = False  # changes nothing: the full run is short

# %%
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import battnb
from battnb.study import markup, plots
from battnb.study.plots import ROLES

FEWEST_STEPS, MOST_ROWS = 6, 150_000
threadpool_limits(1)  # the matrices are small
circuit = battnb.methods("circuit_fit")
study = battnb.Study("circuit_fit")
tables = study.read(data, read_options, show=False)
if tables.samples.empty:
    raise battnb.InputError("circuit_fit needs logs of time, voltage and current, not tables of capacities")
logs = circuit.logs_of(tables)

# %% [markdown]
# ## The logs


# %%
def stepped_Ah(log: Any) -> float:
    """The range of charge in which the log has steps in current, counted in tenths of its whole range."""
    span_Ah = np.ptp(log.charge_Ah)
    if span_Ah == 0 or not log.current_A.any():
        return 0.0
    tenths = np.unique(
        (10 * (log.charge_Ah[circuit._steps(log)] - log.charge_Ah.min()) / span_Ah).astype(int)
    )
    return (
        span_Ah * len(tenths) / 10 if len(tenths) >= 5 and circuit._steps(log).sum() >= FEWEST_STEPS else 0.0
    )


def uncounted_V(log: Any) -> float:
    """How far the voltage moved while no charge was counted: over gaps, and in leaps during a rest."""
    idle = np.abs(log.current_A) < 0.005 * np.abs(log.current_A).max()
    moved_V, level_V = np.diff(log.voltage_V), np.median(log.voltage_V)
    uncounted = np.abs(np.diff(log.charge_Ah)) < 1e-3 * np.ptp(log.charge_Ah)
    usual_V = np.maximum(np.abs(np.roll(moved_V, 1)), np.abs(np.roll(moved_V, -1)))
    leaps = idle[1:] & idle[:-1] & np.roll(idle, 1)[:-1] & (np.abs(moved_V) > 5 * usual_V + 0.002 * level_V)
    return float(np.abs(moved_V[uncounted & (log.gap[1:] | leaps)].sum()))


name = max(logs, key=lambda each: stepped_Ah(logs[each]))
if not stepped_Ah(logs[name]):
    raise battnb.InputError(
        "a circuit needs rests and steps in current at several levels of charge, as in a pulse test or a drive, and "
        "no log has them; if one test is split over several files, give --join"
    )
for label, log in logs.items():
    share = uncounted_V(log) / np.median(log.voltage_V) if log.current_A.any() else 0
    fault = f"in {label} the voltage moves by {1000 * uncounted_V(log) if share else 0:.0f} mV where nothing is logged"
    if share > 0.04:
        raise battnb.InputError(
            f"{fault}: the log omits charges or discharges, and no counter says how large they were; export it with "
            "the cycler's count of Ah, or name that column with --column capacity=NAME"
        )
    if share > 0.01:
        study.notice(f"The capacity may be too small: {fault}, and no charge is counted there.")
if idle_logs := [label for label, log in logs.items() if np.ptp(log.charge_Ah) == 0]:
    study.notice(f"Left out, since no charge flows: {', '.join(idle_logs)}.")
labels = [name, *(label for label in logs if label != name and label not in idle_logs)]
# A log without steps needs no fine ticks, and would outweigh the pulses by its sheer length.
used = [logs[label] for label in labels]
used = [log if circuit._steps(log).sum() >= FEWEST_STEPS else circuit.in_seconds(log, 10) for log in used]
tick_s = np.ceil(sum(len(log.time_s) for log in used) / MOST_ROWS)
used = [circuit.closed(circuit.thinned(log, tick_s)) for log in used]

# %% [markdown]
# ## The fit

# %%
used = circuit.aligned(used)
alone = circuit.fit(used[:1], [3, 50])
for label, log in zip(labels[1:], used[1:], strict=True):
    soc = (log.charge_Ah - used[0].charge_Ah.min()) / alone.capacity_Ah
    shared = (soc > 0.05) & (soc < 0.95)
    expected_V = alone.voltage_V(log, soc[0])
    # The drop under another kind of load is hard to foresee, so half of it is allowed for.
    off_V = np.abs(expected_V - log.voltage_V) - 0.5 * np.abs(expected_V - alone.open_V(soc))
    apart = shared.any() and np.median(off_V[shared]) > 0.025 * np.median(alone.ocv_V) + 3 * alone.error_V
    if apart or soc.min() < -0.15 and log.voltage_V.min() > used[0].voltage_V.min():
        raise battnb.InputError(
            f"{label} does not follow the model of {name}; all the files must be of one cell, at one age and temperature"
        )
    if not shared.any():
        study.notice(f"{label} shares no range of charge with {name}, so its place on the scale is a guess.")
model = circuit.identify(used)
level_V, zero_Ah = float(np.median(model.ocv_V)), min(log.charge_Ah.min() for log in used)
if np.ptp(model.ocv_V) < 0.03 * level_V:
    raise battnb.InputError(
        f"the logs cover too narrow a range of charge: the resting voltage only runs from {model.ocv_V[0]:.3f} to "
        f"{model.ocv_V[-1]:.3f} V; if one test is split over several files, give --join"
    )
if model.error_V > 0.02 * level_V:
    raise battnb.InputError(
        f"no circuit fits these logs: the best is out by {1000 * model.error_V:.0f} mV; check the current's sign and "
        "units with `battnb inspect`, and that all the files are of one cell, at one age and temperature"
    )
starts = [(log.charge_Ah[0] - zero_Ah) / model.capacity_Ah for log in used]
fitted_V = [model.voltage_V(log, start) for log, start in zip(used, starts, strict=True)]
errors_mV = [
    1000 * battnb.score("rmse", log.voltage_V, each) for log, each in zip(used, fitted_V, strict=True)
]

thermal, rise_K = None, 0.0
for log, start in zip(used, starts, strict=True):
    found = circuit.measured_thermal(log, circuit.heat_W(model, log, start))
    if found and np.nanstd(log.temperature_C) > rise_K:
        thermal, rise_K = found, np.nanstd(log.temperature_C)
study.note("fit", name, "improved", "capacity", "Ah", model.capacity_Ah)
study.save(circuit.as_table(model), "circuit.csv")
study.save_model(circuit.as_values(model, thermal, used))

# %%
low_V, high_V = model.ocv_V[[0, -1]]
short = {
    # Near empty, the OCV of any lithium-ion cell bends down, and a load takes it far below its middle.
    "empty": low_V / level_V > (0.89 if min(log.voltage_V.min() for log in used) > 0.84 * level_V else 0.925),
    "full": 3.7 < high_V < 4.08 or 3.2 < high_V < 3.35,
}
partial = " or ".join(end for end, missed in short.items() if missed)
if partial:
    study.notice(
        f"The logs do not seem to reach {partial}. The capacity, and the SOC, describe only the range that they cover. "
        "A slow discharge from full to empty, given as a second file, would extend it."
    )
if not 3.2 < high_V < 4.45:
    study.notice(
        f"100% is the fullest point in the logs, at {high_V:.3g} V. Whether this cell or pack is full there cannot be told."
    )
main = used[0]
quiet = (np.abs(main.current_A) < 0.05 * np.quantile(np.abs(main.current_A), 0.999)) & ~main.gap
rest_A = np.median(main.current_A[quiet]) if quiet.mean() > 0.2 else 0.0
steady = quiet.any() and np.mean(np.abs(main.current_A[quiet] - rest_A) < 0.005 * model.capacity_Ah) > 0.8
rest_Ah = np.diff(main.charge_Ah, prepend=main.charge_Ah[0])[quiet].sum()
if offset := bool(
    steady and min(abs(rest_Ah), abs(rest_A) * main.step_s[quiet].sum() / 3600) > 0.02 * model.capacity_Ah
):
    study.notice(
        f"In the rests of {name} the current reads {1000 * rest_A:.3g} mA, which adds up to {abs(rest_Ah):.2g} Ah. If that is the "
        "sensor's offset, the capacity is wrong by at least as much: subtract it from the current, and leave out any counter."
    )
if model.error_V > 0.006 * level_V:
    study.notice(
        f"The fit is poor, at {1000 * model.error_V:.0f} mV. Are all the logs of one cell, at one age and temperature?"
    )
if (finest_s := np.median(used[0].step_s[circuit._steps(used[0])])) > 3:
    study.notice(
        f"The steps in current are logged every {finest_s:.3g} s, so R0 includes all that is faster than that."
    )
rested_s = sum(log.step_s[np.abs(log.current_A) < 0.01 * model.capacity_Ah].sum() for log in used)
if rested_s < 600:
    study.notice(
        "The logs have hardly any rest, so the OCV is uncertain: it may hold some of the drop under load."
    )
if thermal is None:
    study.notice(
        "No cooling rate was fitted: the temperature is missing, or does not follow the cell's heat clearly enough."
    )
if (gap_V := np.median(model.hysteresis_V)) > 0.005 * level_V:
    study.notice(
        f"A charge lies about {1000 * gap_V:.0f} mV above a discharge. The circuit has no such hysteresis: its one curve suits the mix of the two in {name}."
    )

figure, (top, left, right) = plots.panels(3, 1, 7.0)
hours = used[0].time_s / 3600
top.plot(
    hours, np.where(used[0].gap, np.nan, used[0].voltage_V), lw=1.2, label="measured", **ROLES["measured"]
)
top.plot(hours, np.where(used[0].gap, np.nan, fitted_V[0]), lw=0.5, label="the model", **ROLES["improved"])
left.plot(100 * model.soc, model.ocv_V, **ROLES["improved"])
for place, (r_ohm, dashes) in enumerate(zip(model.r_ohm, ["-", "--", ":"], strict=True)):
    lag = f", {model.tau_s[place - 1]:.3g} s" if place else ""
    right.plot(100 * model.soc, 1000 * r_ohm, dashes, label=f"$R_{place}${lag}", **ROLES["improved"])
top.set(title=plots.literal(name), xlabel="Time (h)", ylabel="Voltage (V)")
left.set(xlabel="SOC (%)", ylabel="OCV (V)")
right.set(xlabel="SOC (%)", ylabel="Resistance (mΩ)", ylim=(0, None))
top.legend()
right.legend()
study.figure(
    figure, "The fit to the main log, and the model's OCV and resistances against state of charge.", lead=True
)

reach = [100 * (log.charge_Ah - zero_Ah) / model.capacity_Ah for log in used]
study.table(
    pd.DataFrame(
        {"from SOC (%)": map(np.min, reach), "to SOC (%)": map(np.max, reach), "RMSE (mV)": errors_mV}, labels
    ),
    "How well the model fits each log. These are its own data: expect several times the error on another load",
)
if thermal:
    study.table(
        pd.DataFrame(
            {"value": [thermal.cooling_W_K, thermal.heat_J_K, thermal.air_C]},
            ["cooling rate (W/K)", "heat capacity (J/K)", "air (°C)"],
        ),
        "The thermal model, which holds for the cell as it was mounted in the test",
    )
headings = ["SOC (%)", "OCV (V)", "R0 (Ω)", "R1 (Ω)", "R2 (Ω)", "C1 (F)", "C2 (F)"]
study.table(
    circuit.as_table(model).set_axis(headings, axis=1),
    "The circuit, as in circuit.csv",
    index=False,
    folded=True,
)
total_mohm = 1000 * model.resistances_ohm(0.5).sum()
study.answer(
    f"The cell holds {model.capacity_Ah:.3g} Ah between resting voltages of {low_V:.2f} and {high_V:.2f} V"
    f"{', which is only part of its range' * bool(partial)}{', unless its current sensor has an offset' * offset}, and has "
    f"{markup.number(total_mohm)} mΩ under a lasting load at half charge. The saved model follows {name} to {markup.number(errors_mV[0], 2)} mV."
)
study.finish()
