# %% [markdown]
# # A model of your cell
#
# The methods are those of the chapter `circuit_fit`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
model: str = ""
quick: bool = False  # changes nothing: the full run is short

# %%
import numpy as np
import pandas as pd

import battnb
from battnb.library import Circuit
from battnb.library.circuit_fit import as_table
from battnb.study import plots
from battnb.study.plots import ROLES

study = battnb.Study("circuit_fit")
tables = study.read(data, read_options, show=False)
circuit = Circuit.load(model) if model else Circuit().fit(tables)
answer = circuit.summary or circuit.predict(tables)
study.tell(answer)
traces, cell, thermal = answer.details["traces"], circuit.model, circuit.thermal
name, first = next(iter(traces.items()))
if model:
    for label, trace in traces.items():
        log = trace["log"]
        study.record(
            "voltage",
            label,
            "improved",
            quantity="voltage",
            unit="V",
            metrics=["rmse"],
            x=log.time_s,
            actual=log.voltage_V,
            predicted=trace["predicted_V"],
        )
else:
    study.note("fit", name, "improved", "capacity", "Ah", circuit.capacity_Ah)
    study.save(as_table(cell), "circuit.csv")
    study.keep(circuit.save)

# %% [markdown]
# ## The circuit

# %%
figure, (top, left, right) = plots.panels(3, 1, 7.0)
log = first["log"]
hours = log.time_s / 3600
top.plot(
    hours,
    np.where(log.gap, np.nan, log.voltage_V),
    lw=1.2,
    label="measured",
    **ROLES["measured"],
)
top.plot(
    hours,
    np.where(log.gap, np.nan, first["predicted_V"]),
    lw=0.5,
    label="the model",
    **ROLES["improved"],
)
left.plot(100 * cell.soc, cell.ocv_V, **ROLES["improved"])
for place, (r_ohm, dashes) in enumerate(
    zip(cell.r_ohm, ["-", "--", ":"], strict=False)
):
    lag = f", {cell.tau_s[place - 1]:.3g} s" if place else ""
    right.plot(
        100 * cell.soc,
        1000 * r_ohm,
        dashes,
        label=f"$R_{place}${lag}",
        **ROLES["improved"],
    )
top.set(title=plots.literal(name), xlabel="Time (h)", ylabel="Voltage (V)")
left.set(xlabel="SOC (%)", ylabel="OCV (V)")
right.set(xlabel="SOC (%)", ylabel="Resistance (mΩ)", ylim=(0, None))
top.legend()
right.legend()
study.figure(
    figure,
    f"The model on the {'first' if model else 'main'} log, and its OCV and resistances"
    " against state of charge.",
    lead=True,
)

errors = {
    label: {
        "from SOC (%)": 100 * each["soc"].min(),
        "to SOC (%)": 100 * each["soc"].max(),
        "RMSE (mV)": each["error_mV"],
    }
    for label, each in traces.items()
}
own_data = (
    ""
    if model
    else ". These are its own data: expect several times the error on another load"
)
study.table(pd.DataFrame(errors).T, f"How well the model follows each log{own_data}")
if thermal:
    study.table(
        pd.DataFrame(
            {"value": [thermal.cooling_W_K, thermal.heat_J_K, thermal.air_C]},
            ["cooling rate (W/K)", "heat capacity (J/K)", "air (°C)"],
        ),
        "The thermal model, which holds for the cell as it was mounted in the test",
    )
if not model:
    headings = ["SOC (%)", "OCV (V)", "R0 (Ω)", "R1 (Ω)", "R2 (Ω)", "C1 (F)", "C2 (F)"]
    study.table(
        as_table(cell).set_axis(headings, axis=1),
        "The circuit, as in circuit.csv",
        index=False,
        folded=True,
    )
study.finish()
