# %% [markdown]
# # The health of your cells, from their charges
#
# The methods are those of the chapter `health_estimate`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
model: str = ""
quick: bool = False  # changes nothing: the full run is short
rated_Ah: float | None = None  # only to give the health in %
# Of the window that is tested; by default the middle of the charge.
window_low_V: float | None = None
window_high_V: float | None = None

# %%
import pandas as pd

import battnb
from battnb.library import HealthEstimator
from battnb.study import plots
from battnb.study.plots import ROLES

BANDS = ["predicted", "lower", "upper"]
study = battnb.Study("health_estimate")
tables = study.read(data, read_options, show=not model, rated_Ah=rated_Ah)
if model:
    answer = HealthEstimator.load(model, rated_Ah=rated_Ah).predict(tables)
else:
    estimator = HealthEstimator(rated_Ah, window_low_V, window_high_V).fit(tables)
    study.keep(estimator.save)
    assert estimator.summary
    answer = estimator.summary
study.tell(answer)
asked, found = answer.details["asked"], answer.details["found"]

# %% [markdown]
# ## A test on your cells


# %%
def record(experiment: str, found: pd.DataFrame, x: str, scored: bool = True) -> None:
    for name, own in found.groupby("cell", sort=False):
        study.record(
            experiment,
            str(name),
            "improved",
            quantity="capacity",
            unit="Ah",
            metrics=["rmse"] if scored else [],
            x=own[x],
            actual=own["capacity_Ah"],
            **own[BANDS],
        )


if not model:
    tested, cells = answer.details["tested"], answer.details["cells"]
    low_V, high_V = answer.details["window_V"]
    kind = "unseen_cell" if cells > 1 else "late_cycles"
    record(kind, tested, "cycle")
    record(f"{kind}_window", answer.details["in_window"], "cycle")
    study.compare(
        f"Errors and widths in Ah. The window is {low_V:g} to {high_V:g} V (set it with"
        " -p window_low_V and -p window_high_V)",
        rows=["experiment", "subject"],
        columns="metric",
        experiment=[kind, f"{kind}_window"],
        digits=2,
        folded=cells > 12,
        metric=["rmse", "coverage90", "width90"],
    )

# %% [markdown]
# ## The answers

# %%
record("estimate", found, "charge", scored=False)
latest = found.groupby("cell", sort=False).tail(1)
for row in latest.itertuples():
    for metric, value_Ah in {
        "capacity": row.predicted,
        "capacity_lower": row.lower,
        "capacity_upper": row.upper,
    }.items():
        study.note("estimate", str(row.cell), "improved", metric, "Ah", value_Ah)

listed = asked.drop(columns=["settled_V", "start_V"]).join(
    found[[*BANDS, "unlike", "rough"]]
)
listed.update(found[["low_V", "high_V"]])
listed = listed.rename(
    columns={"predicted": "estimate_Ah", "lower": "lower_Ah", "upper": "upper_Ah"}
)
if len(listed):
    study.save(listed, "charges.csv")
if len(found):
    study.table(
        pd.DataFrame(
            {
                "charge": latest["charge"],
                "from (V)": latest["low_V"],
                "to (V)": latest["high_V"],
                "capacity (Ah)": latest["predicted"].map("{:#.4g}".format),
                "at least": latest["lower"].map("{:#.4g}".format),
                "at most": latest["upper"].map("{:#.4g}".format),
                "unlike the model's in": latest["unlike"],
            }
        ).set_axis(latest["cell"]),
        "Each cell's latest answer, with its 90% interval. Every charge is in"
        " charges.csv",
    )

# %%
if model:
    shown = list(found.groupby("cell", sort=False))[:4]
    figure, axes = plots.panels(
        len(shown), 1, 1.0 + 2.2 * len(shown) ** 0.8, squeeze=False
    )
    for ax, (name, own) in zip(axes, shown, strict=True):
        for usual, part in own.groupby(own["unlike"] == ""):
            label, role = (
                ("estimate", "improved")
                if usual
                else ("estimate from an unfamiliar charge", "rival")
            )
            ax.vlines(
                part["charge"], part["lower"], part["upper"], alpha=0.4, **ROLES[role]
            )
            ax.plot(
                part["charge"], part["predicted"], "o", ms=4, label=label, **ROLES[role]
            )
        if own["capacity_Ah"].notna().any():
            ax.plot(
                own["charge"],
                own["capacity_Ah"],
                ".",
                ms=3,
                label="measured",
                **ROLES["measured"],
            )
        ax.axhline(
            answer.details["rating_Ah"], lw=1, label="rating", **ROLES["baseline"]
        )
        ax.set(
            title=plots.literal(str(name)),
            ylabel="Capacity (Ah)",
            xlim=(0, own["charge"].max() + 1),
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
    axes[-1].set(xlabel="Charge")
    whose = ", for the first four cells" if len(latest) > 4 else ""
    caption = f"The capacity from each charge, with its 90% interval{whose}."
else:
    figure, ax = plots.panels()
    ax.plot(
        tested["capacity_Ah"],
        tested["predicted"],
        ".",
        ms=3,
        alpha=0.5,
        label="a held-out charge",
        **ROLES["improved"],
    )
    ax.axline(
        (tested["capacity_Ah"].min(),) * 2,
        slope=1,
        lw=1,
        label="exact",
        **ROLES["measured"],
    )
    ax.set(xlabel="Measured capacity (Ah)", ylabel="Estimate (Ah)")
    caption = (
        "The estimate from each held-out charge, against the capacity that was then"
        " measured."
    )
plots.legend(figure)
study.figure(figure, caption, lead=True)
study.finish()
