# %% [markdown]
# # When will your cells wear out?
#
# The methods are those of the chapter `life_forecast`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
model: str = ""
quick: bool = False  # changes nothing: the full run is short
rated_Ah: float | None = None  # inferred, unless given
end_of_life_fraction: float = 0.8  # of the rating

# %%
from typing import Any

import numpy as np
import pandas as pd

import battnb
from battnb.library import LifeForecaster
from battnb.study import plots
from battnb.study.plots import ROLES

BANDS = ["predicted", "lower", "upper"]
settings: dict[str, Any] = {
    "rated_Ah": rated_Ah,
    "end_of_life_fraction": end_of_life_fraction,
}
forecaster = (
    LifeForecaster.load(model, **settings) if model else LifeForecaster(**settings)
)
study = battnb.Study("life_forecast")
tables = study.read(data, read_options, rated_Ah=rated_Ah)
if not model and not forecaster.fit(tables).is_general:
    study.keep(forecaster.save)
answer = forecaster.predict(tables)
study.tell(answer)

# %% [markdown]
# ## The end of life

# %%
outlooks = answer.details["outlooks"]
living = [name for name, each in outlooks.items() if "curve" in each]
for name, each in outlooks.items():
    if name in living:
        for metric, value in each["ends"].items():
            study.note("forecast", name, "improved", metric, "cycles", value)
    elif np.isfinite(worn_on := each["cell"].worn_on):
        study.note("observed", name, "measured", "end_of_life", "cycles", worn_on)
    else:
        study.note("withheld", name, "measured", "soh", "% SOH", each["soh"])
beside = {}
if lives := answer.details["lives"]:
    beside["sisters' median life"] = f"{np.median(lives):,.0f}"
    study.note(
        "sisters", "fleet", "measured", "median_life", "cycles", np.median(lives)
    )
for name, curve in answer.table.query("quantity == 'soh'").groupby(
    "subject", sort=False
):
    study.record(
        "forecast",
        name,
        "improved",
        quantity="soh",
        unit="% SOH",
        metrics=(),
        actual=np.nan,
        **curve[["x", *BANDS]],
    )

soonest = sorted(
    living,
    key=lambda name: (
        outlooks[name]["ends"]["end_of_life"] - outlooks[name]["cell"].today
    ),
)
overview = {
    name: {
        "last cycle": f"{outlooks[name]['cell'].today:,.0f}",
        "SOH (%)": outlooks[name]["soh"],
        "end of life": outlooks[name]["words"],
    }
    | beside
    for name in dict.fromkeys([*soonest, *outlooks])
}
study.table(
    pd.DataFrame(overview, dtype=object).T,
    f"When each cell falls under {end_of_life_fraction:.0%} of its rating for good (set"
    " it with -p end_of_life_fraction)",
)

records = dict(list(tables.ageing().cycles.groupby("cell")))
rating_Ah = tables.cells.set_index("cell")["rated_Ah"]


def draw_history(ax: Any, name: str, **style: Any) -> None:
    known = records[name].dropna(subset="capacity_Ah")
    style |= {"marker": "." if len(known) < 40 else ""} | ROLES["measured"]
    ax.plot(known["cycle"], 100 * known["capacity_Ah"] / rating_Ah[name], **style)
    if "set_aside_Ah" in known and len(
        odd := records[name].dropna(subset="set_aside_Ah")
    ):
        soh = (100 * odd["set_aside_Ah"] / rating_Ah[name]).clip(upper=120)
        ax.plot(odd["cycle"], soh, "x", ms=4, label="set aside", **ROLES["rival"])


shown = soonest[:4]
figure, axes = plots.panels(
    max(len(shown), 1), 1, 1.0 + 2.2 * max(len(shown), 1) ** 0.8, squeeze=False
)
for ax, name in zip(axes, shown, strict=False):
    soh, (predicted, lower, upper) = outlooks[name]["curve"]
    draw_history(ax, name, label="your cell")
    ax.plot(predicted, soh, label="forecast, with 90% interval", **ROLES["improved"])
    ax.fill_betweenx(soh, lower, upper, alpha=0.2, lw=0, **ROLES["improved"])
    ax.set(title=plots.literal(name))
if not shown:
    for name in outlooks:
        draw_history(axes[0], name, label="your cells", lw=0.8, alpha=0.6)
for ax in axes:
    ax.axhline(100 * end_of_life_fraction, color=plots.RED, lw=1, label="end of life")
    ax.set(ylabel="SOH (%)")
axes[-1].set(xlabel="Cycle")
plots.legend(figure)
whose = (
    f"the {len(shown)} cells with the fewest cycles left"
    if len(living) > 4
    else "your cells"
)
study.figure(
    figure,
    f"State of health (SOH) of {whose}{', with the forecast' if shown else ''}.",
    lead=True,
)

# %% [markdown]
# ## A test on your worn-out cells
#
# Each is forecast from the moments at which it had lost 5% and 10% of its first capacity.

# %%
tested = answer.details["tested"]
for (experiment, method), own in tested.groupby(["experiment", "method"], sort=False):
    scored = (
        own[["actual", *BANDS]]
        .dropna(axis=1)
        .assign(x=own["cell"].map(tables.names.index) + 1)
    )
    study.record(
        experiment,
        "fleet",
        method,
        quantity="life",
        unit="cycles",
        metrics=["mape"],
        **scored,
    )
    study.note(experiment, "fleet", method, "cells", "cells", len(own))
study.compare(
    "Errors in % of the life, and how often the 90% interval held it. "
    + (
        "The saved model may have learned from these very cells"
        if model
        else "No model saw the cell that it forecast"
    ),
    rows=["experiment", "method"],
    columns="metric",
    digits=2,
    experiment=["ask95", "ask90"],
    method=(
        ["line", "general"]
        if forecaster.is_general
        else ["line", "general", "median_life", "improved"]
    ),
    metric=["cells", "mape", "coverage90"],
)
study.finish()
