# ---
# jupyter:
#   battnb:
#     trained: ["basics/OCV alone", "basics/whole circuit"]
#     data: [nasa, panasonic]
# ---

# %% [markdown]
# # Battery basics
#
# The papers in this book lean on six ideas: state of charge, C-rate, CC-CV charging, equivalent circuits, state of health and ageing. This
# page shows each on real measurements. You need to know volts and amperes, and nothing more. The [glossary](../notation.md#glossary) lists the
# book's terms, for when you meet one again. A bar that starts with “Code” is a *folded cell*: a block of the notebook that must be run, but that you need not read.
#
# A lithium-ion *cell* stores energy by moving lithium from one electrode to the other. A *battery* is one cell or many. From outside we can
# measure only three things: voltage, current and temperature.
#
# During a discharge, lithium leaves the *anode* and enters the *cathode*. It travels as ions through a liquid, the *electrolyte*. A porous sheet, the
# *separator*, keeps the two electrodes from touching.
#
# Types of cell are named after their cathodes. *NMC* is an oxide of lithium with nickel, manganese and cobalt, and *NCA* has aluminium in place of the
# manganese. Their voltage falls steadily as they empty. *LFP* is lithium iron phosphate, whose voltage stays nearly flat.

# %% tags=["parameters", "remove-cell"]
quick: bool = False  # has no effect here
simulated: bool = False

# %% tags=["hide-input"]
# Import the tools, and start the study.
import numpy as np
from scipy.integrate import cumulative_trapezoid

import battnb
from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

study = battnb.Study("battery_basics", simulated)

# %% tags=["hide-input"]
# Draw the layers of a cell.
figure, ax = plots.panels(height_in=3.5)
ax.set(xlim=(0, 10), ylim=(-1.5, 5.3))
ax.set_axis_off()
for left, width, fill, words in [
    (0.6, 0.25, plots.GREY, ""),
    (0.85, 3.0, plots.LIGHT_GREY, "anode (−)\ngraphite"),
    (4.8, 0.4, plots.ORANGE, "separator,\nin liquid electrolyte"),
    (6.15, 3.0, plots.SKY, "cathode (+)\nNMC, NCA or LFP"),
    (9.15, 0.25, plots.GREY, ""),
]:
    ax.bar(left, 3.2, width, align="edge", color=fill, alpha=0.45 if words else 1)
    ax.text(left + width / 2, -0.25, words, ha="center", va="top")
ax.plot([0.72, 0.72, 9.28, 9.28], [3.2, 4.4, 4.4, 3.2], color=plots.GREY)
ax.text(
    5,
    4.4,
    "the load",
    ha="center",
    va="center",
    bbox={"boxstyle": "round,pad=0.4", "fc": "white", "ec": plots.GREY},
)
ions = [(1.3 + 0.7 * (n // 4), 0.4 + 0.8 * (n % 4)) for n in range(14)] + [
    (8.7, 0.4 + 0.8 * n) for n in range(4)
]
ax.plot(*np.transpose([*ions, (4.2, 1.2)]), "o", ms=9, color=plots.BLUE)
for tail, tip, height, words in [
    (4.4, 7.4, 1.2, "lithium ions"),
    (1.6, 3.6, 4.7, "electrons"),
]:
    ax.annotate(
        "",
        (tip, height),
        (tail, height),
        arrowprops={"arrowstyle": "-|>", "color": plots.BLUE, "lw": 2},
    )
    ax.text(tip, height + 0.25, words, ha="right")
study.diagram(
    figure,
    "A discharge. Ions cross the separator, but electrons cannot, so they go round"
    " through the load. A charger drives both back. Cell types are named after their"
    " cathodes.",
    "The layers of a cell: anode, separator and cathode, with lithium ions crossing"
    " inside and electrons passing through a load outside.",
)

# %% [markdown]
# ## One cycle
#
# A *cycle* is one charge and one discharge. In a laboratory, a machine called a *cycler* repeats them and logs the measurements. Here is an early cycle
# from a cell that NASA tested {cite:p}`saha2007`. Throughout the book, the data count charging current as positive.
#
# If you run a page without having downloaded its measurements, `study.load` gives you a *stand-in*: simulated data of the same shape. The page then
# says so, and stamps its figures.

# %%
nasa = study.load("nasa")
name = nasa.names[0]
cell = nasa.cell(name)
cycle = cell.samples.query("cycle == 3")

# %% tags=["hide-input"]
# Draw the current, voltage and temperature of that cycle.
figure, axes = plots.panels(3, 1, 5.2, sharex=True)
hours = (cycle["time_s"] - cycle["time_s"].iloc[0]) / 3600
for ax, (column, label) in zip(
    axes,
    {
        "current_A": "Current (A)",
        "voltage_V": "Voltage (V)",
        "temperature_C": "Temperature (°C)",
    }.items(),
    strict=True,
):
    for _, step in cycle.groupby("step"):
        ax.plot(hours[step.index], step[column], **ROLES["measured"])
    ax.set(ylabel=label)
held = cycle[cycle["voltage_V"].cummax() >= 4.2].query("current_A > 0.02")
for start, end, phase, colour in [
    (0, hours[held.index[0]], "CC", plots.SKY),
    (*hours[held.index[[0, -1]]], "CV", plots.ORANGE),
]:
    for ax in axes:
        ax.axvspan(start, end, color=colour, alpha=0.2, lw=0, label=phase)
axes[-1].set(xlabel="Time (h)")
plots.legend(figure)
study.figure(
    figure,
    "The charger holds the current, then the voltage. The discharge that follows warms"
    " the cell far more, and ends in a sudden drop.",
    f"Current, voltage and temperature during one charge and discharge of {name}.",
)

# %% [markdown]
# ## CC-CV charging
#
# Too high a voltage damages a cell. So the charger pushes a *constant current* (CC) only until it reaches a limit, here 4.2 V. Then it holds that
# *constant voltage* (CV), and the current dies away. The last tenth of the charge takes about half of the time.
#
# ## Capacity, C-rate and state of charge
#
# Current summed over time is charge, in ampere-hours (Ah). This is *coulomb counting*. What a full cell delivers is its *capacity* $C$.
#
# The *rated capacity* is what the maker promises for a new cell. A *C-rate* is the current divided by the rated capacity, so that large and small cells
# can be compared. At 1C a cell empties in an hour, and at 2C in half an hour. For a cell rated at 2 Ah, those are 2 A and 4 A.
#
# The *state of charge* (SOC) is the fuel gauge, from 1 when full to 0 when empty:
#
# $$ \mathrm{SOC}(t) = 1 + \frac{1}{C} \int_0^t I\,\mathrm dt $$ (basics-soc)

# %%
record = cell.cycles.iloc[2]
discharge = cycle[cycle["time_s"].between(record["start_s"], record["end_s"])]
charge_Ah = (
    cumulative_trapezoid(discharge["current_A"], discharge["time_s"], initial=0) / 3600
)
soc = 1 + charge_Ah / -charge_Ah[-1]
rated_Ah = cell.cells["rated_Ah"][0]
print(
    f"Counted {-charge_Ah[-1]:.3f} Ah (recorded: {record['capacity_Ah']:.3f}) at"
    f" {-discharge['current_A'].mean() / rated_Ah:.1f}C"
)

# %% tags=["hide-input"]
# Draw the voltage against the state of charge.
study.note("basics", name, "coulomb_count", "capacity", "Ah", -charge_Ah[-1])
figure, ax = plots.panels()
ax.plot(100 * soc, discharge["voltage_V"], **ROLES["measured"])
ax.set(xlabel="SOC (%)", ylabel="Voltage (V)", xlim=(102, -2))
study.figure(
    figure,
    "Voltage is a poor fuel gauge. It changes little through the middle, and gives"
    " warning only at the very end.",
    "Voltage against state of charge during one discharge.",
)

# %% [markdown]
# ## Equivalent circuits
#
# The voltage also depends on the *load*, the current that is drawn. At rest it settles to the *open-circuit voltage* (OCV), which follows the SOC. Under a current it moves away
# from that: partly at once, as across a resistor, and partly over seconds or minutes, as across a resistor and a capacitor side by side (an *RC pair*).
#
# $$ V = \mathrm{OCV}(\mathrm{SOC}) + I R_0 + V_1 + V_2 $$ (basics-circuit)

# %% tags=["hide-input"]
# Draw the equivalent circuit.
study.diagram(
    diagrams.circuit("OCV", "$R_0$", [("$R_1$", "$C_1$"), ("$R_2$", "$C_2$")]),
    "The equivalent circuit. V₁ and V₂ are the voltages across the two pairs.",
    "A voltage source in series with a resistor and two resistor-capacitor pairs.",
)

# %% [markdown]
# There are no such parts inside the cell. The circuit just behaves like it. We fit one to a cell that was given the load of an electric truck on a test route
# {cite:p}`kollmeyer2018`.
# [A model of your cell](circuit_fit.ipynb) teaches how.

# %% tags=["hide-input"]
# Fit the circuit to a drive, and simulate its voltage.
from battnb.library import discharge_time_pinn as pinn

drive = pinn.discharges_of(study.load("panasonic"))[4]
steps = pinn.coarsen([drive], tick_s=3.0, average=True)
circuit = pinn.fit_circuit(steps, tick_s=3.0)
states = pinn.simulate(circuit.rates, circuit, steps)[0, 0, 1:]
load_A = pinn.tensor(steps.load_A[0])
models_V = {
    "OCV alone": circuit.voltage(states * states.new_tensor([1, 0, 0]), 0 * load_A),
    "whole circuit": circuit.voltage(states, load_A),
}

# %% tags=["hide-input"]
# Draw six minutes of the drive, beside the fitted circuit.
minutes = steps.step_s[0].cumsum() / 60
shown = (minutes > 20) & (minutes < 26)
figure, (top, bottom) = plots.panels(2, 1, 4.4, sharex=True, height_ratios=[1, 2])
top.plot(minutes[shown], -steps.load_A[0, shown], **ROLES["measured"])
bottom.plot(
    minutes[shown],
    steps.voltage_V[0, shown],
    lw=2.5,
    label="actual",
    **ROLES["measured"],
)
for (label, model_V), role in zip(
    models_V.items(), ["baseline", "variant"], strict=True
):
    bottom.plot(minutes[shown], model_V[shown], lw=1.2, label=label, **ROLES[role])
    study.note(
        "basics",
        drive.cell,
        label,
        "voltage_rmse",
        "mV",
        1000 * battnb.score("rmse", steps.voltage_V[0], model_V.numpy()),
    )
top.set(ylabel="Current (A)")
bottom.set(xlabel="Time (min)", ylabel="Voltage (V)")
plots.legend(figure)
study.figure(
    figure,
    "Every burst of acceleration pulls the voltage down, and braking pushes it up. A"
    " resistor and two RC pairs account for nearly all of it.",
    "Current and voltage over six minutes of a drive, with the fitted open-circuit"
    " voltage and circuit model.",
)

# %% [markdown]
# ## Ageing and state of health
#
# Unwanted chemical reactions slowly lock lithium away and clog the electrodes. The capacity falls, which is called *fade*, and the resistance rises. This happens with use (*cycle ageing*) and
# with time alone (*calendar ageing*), and faster when the cell is hot or full. Some cells fade slowly for most of their life, and then much faster. That bend in the
# curve is the *knee*.
#
# To follow the fade, many ageing tests pause now and then for a *check-up*: a standard cycle that measures the capacity in the same way each time.
#
# The *state of health* (SOH) is today's capacity as a share of the rated one. Do not confuse it with the SOC: a worn cell can be full. Its *end of life* is a
# convention, usually at 70 or 80%. We give differences of SOH or SOC in *points*, short for percentage points: from 90% to 88% is a loss of 2 points.

# %%
soh = 100 * cell.cycles["capacity_Ah"] / rated_Ah

# %% tags=["hide-input"]
# Draw the state of health over the cell's life, and four of its discharges.
figure, (left, right) = plots.panels(1, 2)
chosen = cell.cycles.iloc[np.linspace(1, len(soh) - 1, 4).astype(int)]
left.plot(cell.cycles["cycle"], soh, **ROLES["measured"])
for row, shade in zip(chosen.itertuples(), plots.shades(4), strict=True):
    step = nasa.step(name, row.discharge_step).query(
        "@row.start_s <= time_s <= @row.end_s"
    )
    right.plot(
        (step["time_s"] - row.start_s) / 60,
        step["voltage_V"],
        color=shade,
        label=f"cycle {row.cycle}",
    )
    left.plot(row.cycle, soh[row.Index], "o", color=shade)
left.set(xlabel="Cycle", ylabel="SOH (%)")
right.set(xlabel="Time (min)", ylabel="Voltage (V)")
plots.legend(figure)
study.figure(
    figure,
    "An aged cell runs out sooner, from lost capacity, and sags lower, from added"
    " resistance. The small upward jumps follow rests.",
    f"State of health of {name} against cycle number, and its discharge curves at four"
    " ages.",
)
study.finish()

# %% [markdown]
# Neither SOC nor SOH can be measured while the battery is in use. A *battery management system* (BMS), the electronics that watch over a battery, has to estimate them from voltage, current and temperature,
# and that is what the papers try to do. First, though, we need to know [how to tell whether they succeed](how_to_test.ipynb).
#
# To see a cell of your own in the same way, run `battnb run battery_basics --data my_cell.csv`.
