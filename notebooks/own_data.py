# ---
# jupyter:
#   battnb:
#     data: [nasa]
# ---

# %% [markdown]
# # Your own data
#
# The methods of this book run on your files, as your instrument saved them. That may be a *cycler*, the laboratory machine that charges and discharges cells,
# or any logger of voltage and current. Find your question, and put its chapter after `battnb run`. [Battery basics](battery_basics.ipynb) explains the terms.
#
# | You have | You ask | Chapter |
# |---|---|---|
# | any file that your instrument exported | Was it understood? | `battery_basics` |
# | capacities, from one cell or many | When will they wear out? | `life_forecast` |
# | logs of aged cells, and later one charge | How healthy is this one? | `health_estimate` |
# | a vehicle's log, with its state of charge | How much does it hold? | `health_estimate` |
# | a pulse test: short bursts of current, with rests between | What is the cell's equivalent circuit? | `circuit_fit` |
# | pulse tests and drives at several temperatures | How does the circuit change in the cold? | `circuit_fit`, given them all |
# | a fitted circuit | How will it charge, and how warm will it get? | `cccv_lifetime` |
# | a fitted circuit, and any log | How full is it, and how long will it last? | `fuel_gauge` |
# | check-ups of cells in storage | What will be left after years on the shelf? | `shelf_life` |
# | a supercapacitor's log | Is it failing? | `supercap_monitor` |
#
# To try a *paper's* method against the baselines on your cells, use `soh_narx`, `soh_cnn_lstm` or `discharge_time_pinn`.
# Always start with `battery_basics`, which plots the log, its capacities and its curves. Each command prints its answer, and writes a report:
#
# ```bash
# battnb run battery_basics --data my_cell.csv
# battnb run life_forecast --data my_cell.csv
# ```
#
# A run that learns from your cells saves a model, which a later run can apply:
#
# ```bash
# battnb run circuit_fit --data pulses.csv --out runs/cell
# battnb run fuel_gauge --data today.csv --model runs/cell
# ```
#
# From Python, it is three lines:
#
# ```python
# import battnb
# run = battnb.run("life_forecast", data="my_cell.csv")
# run.results
# ```
#
# This page does those steps by hand, from a messy export to a forecast, so that you can see what is decided on the way. The
# [manual](../manual/reading.md) lists the formats, and [what each chapter takes](../manual/answers.md).

# %% tags=["parameters", "remove-cell"]
quick: bool = False  # has no effect here
simulated: bool = False

# %% tags=["hide-input"]
# Import the tools, and start the study.
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import battnb
from battnb.study import plots
from battnb.study.plots import ROLES

study = battnb.Study("own_data", simulated)

# %% [markdown]
# ## A messy export
#
# We need a file whose right answer we know. So we take the first 120 cycles of a NASA cell {cite:p}`saha2007`, and save them as awkwardly as a real
# instrument might: the text encoding UTF-16, a title, semicolons, decimal commas, milliamperes with no sign, time as h:mm:ss, and no cycle numbers.

# %%
tables = study.load("nasa")
original = tables.cell(tables.names[0])
log = original.samples.query("cycle <= 120")
seconds = log["time_s"].round().astype(int)
export = pd.DataFrame(
    {
        "Total Time": [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds],
        "Status": np.select(
            [log["current_A"] > 0.01, log["current_A"] < -0.01],
            ["Charge", "Discharge"],
            "Rest",
        ),
        "Current (mA)": (1000 * log["current_A"].abs()).round(1),
        "Probe 2": log["voltage_V"].round(4),
    }
)
folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "bench 7.csv")
path.write_text(
    "Ageing test, bench 7\n\n" + export.to_csv(sep=";", decimal=",", index=False),
    encoding="utf-16",
)
print("\n".join(path.read_text(encoding="utf-16").splitlines()[:6]))

# %% [markdown]
# ## Reading it
#
# The file reader, `battnb.read`, works out nearly all of that. But nothing says which column is the voltage, so it stops and asks.

# %%
try:
    battnb.read(path)
except battnb.InputError as error:
    print(str(error).replace(str(path), path.name))

# %% [markdown]
# We name the column and its unit. On the command line that is `--column "voltage=Probe 2" --unit voltage=V`, and `battnb inspect` prints what was understood.

# %%
mine = battnb.read(path, columns={"voltage": "Probe 2"}, units={"voltage": "V"})
folder.cleanup()
print(*(note for note in mine.notes if "gap" not in note), sep="\n")
print(
    f"{mine.samples['gap'].sum()} gaps, such as:",
    next(note for note in mine.notes if "gap of" in note),
)

# %% [markdown]
# Read those notes before you trust any result. The *gaps* are the pauses between the tests, in which nothing was logged, so `battnb.read` counts no charge
# across them. Here we can also check the capacities, which it found by adding up the current, against
# the ones that NASA recorded.

# %%
capacity_Ah = mine.cycles["capacity_Ah"].to_numpy()

# %% tags=["hide-input"]
# Compare those capacities with NASA's.
known_Ah = original.cycles["capacity_Ah"].to_numpy()
study.record(
    "reading",
    "bench 7",
    "read",
    quantity="capacity",
    unit="Ah",
    metrics=("mape",),
    x=mine.cycles["cycle"],
    actual=known_Ah[:120],
    predicted=capacity_Ah,
)
print(
    f"{len(capacity_Ah)} cycles, differing by"
    f" {study.value('reading', 'bench 7', 'read', 'mape'):.2f}% on average"
)

# %% [markdown]
# ## A forecast
#
# The short-range forecaster of the [chapter on wearing out](life_forecast.ipynb) needs only those capacities. It takes them as the state of health (SOH): a percentage of the
# *rated capacity*, which is the 2 Ah that the maker promises for a new cell.
#
# We ask how the *fade*, the loss of capacity, will go on over the next 30 cycles. Each forecast comes with an interval that should hold the truth nine times
# in ten. The error is in *points*, short for percentage points: 88% in place of 90% is 2 points out.

# %%
from battnb.library import life_forecast as life

soh = 100 * capacity_Ah / 2.0
ahead = np.arange(1, 31)
predicted, lower, upper = life.ahead_of_today(soh, ahead)

# %% tags=["hide-input"]
# Score the forecast, and draw it beside the cycles that came next.
later = 50 * known_Ah[120:150]
study.record(
    "forecast",
    "bench 7",
    "improved",
    quantity="soh",
    unit="% SOH",
    x=120 + ahead,
    actual=later,
    predicted=predicted,
    lower=lower,
    upper=upper,
)
figure, ax = plots.panels()
ax.plot(mine.cycles["cycle"], soh, label="read from the export", **ROLES["measured"])
ax.plot(120 + ahead, later, ":", label="what came next", **ROLES["measured"])
ax.plot(120 + ahead, predicted, label="forecast", **ROLES["improved"])
ax.fill_between(120 + ahead, lower, upper, alpha=0.25, lw=0, **ROLES["improved"])
ax.set(xlabel="Cycle", ylabel="SOH (%)")
plots.legend(figure)
study.figure(
    figure,
    "The forecast misses the cycles that the export left out by"
    f" {study.value('forecast', 'bench 7', 'improved'):.1f} points on average.",
    "State of health read from the export, the forecast with its interval, and the"
    " cycles that followed.",
)
study.finish()

# %% [markdown]
# `battnb run soh_narx --data` adds a *back-test*: it forecasts cycles that you have already measured, and compares its errors with those of simple baselines. That tells you whether to believe such a forecast for *your* cell.
# For the end of life, use `life_forecast`, and give it any worn-out cells of the same kind that you have. [The library](../manual/library.md) does that from Python, and takes
# DataFrames too.
