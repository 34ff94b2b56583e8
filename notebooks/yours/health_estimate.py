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
window_low_V: float | None = None  # of the window that is tested; by default the middle of the charge
window_high_V: float | None = None

# %%
import pandas as pd
from threadpoolctl import threadpool_limits

import battnb
from battnb.study import models, plots
from battnb.study.plots import ROLES

FEWEST_CHARGES, BANDS = 15, ["predicted", "lower", "upper"]
threadpool_limits(1)  # whole fits are shared among the cores instead
health = battnb.methods("health_estimate")
study = battnb.Study("health_estimate")
tables = study.read(data, read_options, show=not model, rated_Ah=rated_Ah).ageing()
if tables.samples.empty:
    raise battnb.InputError(
        "health_estimate needs logs of time, voltage and current, not tables of capacities"
    )

if model:
    saved = models.read(model, "health_estimate")
    known, rating_Ah = health.restored(saved), rated_Ah or saved["rated_Ah"]
    charges = health.charges_in(tables, known.grid_V)
else:
    charges = health.charges_in(tables)
    known = health.labelled(charges)
    if len(known.about) < FEWEST_CHARGES:
        raise battnb.InputError(
            f"a model needs {FEWEST_CHARGES} charges of 100 mV or more at a steady current, each followed by a full "
            f"discharge, and there are {len(known.about)}; to apply a saved model, give --model"
        )
    rating_Ah = float(tables.cells.set_index("cell")["rated_Ah"][known.about["cell"].unique()].median())
    study.save_model(health.as_values(known) | {"rated_Ah": rating_Ah})
cells = known.about["cell"].nunique()
number = charges.about.groupby("cell").cumcount() + 1
charges.about.insert(1, "charge", number)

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
            metrics=["rmse"] * scored,
            x=own[x],
            actual=own["capacity_Ah"],
            **own[BANDS],
        )


def in_words(found: pd.DataFrame) -> str:
    actual, *bands = found[["capacity_Ah", *BANDS]].to_numpy().T
    error, held = battnb.score("rmse", actual, bands[0]), battnb.score("coverage90", actual, *bands)
    return f"{error:.2g} Ah, or {100 * error / rating_Ah:.2g}% of the rating, and its intervals held {held:.0f}% of the capacities"


tested, sentence = pd.DataFrame(), ""
if not model:
    low_V, high_V = health.middle_window(known)
    low_V, high_V = window_low_V or low_V, window_high_V or high_V
    if low_V >= high_V:
        raise battnb.InputError(
            f"the window from {low_V:g} to {high_V:g} V is empty; set -p window_low_V and -p window_high_V"
        )
    keys, kind = health.folds_of(known.about), "unseen_cell" if cells > 1 else "late_cycles"
    here = len(known.about) < 1000
    tested = health.held_out(known, keys, here=here)
    in_window = health.held_out(known, keys, known.within(low_V, high_V), here)
    record(kind, tested, "cycle")
    record(f"{kind}_window", in_window, "cycle")
    if in_window.empty:
        study.notice(
            f"No charge spans 100 mV of the window from {low_V:g} to {high_V:g} V, so that was not tested."
        )
    study.compare(
        f"Errors and widths in Ah. The window is {low_V:g} to {high_V:g} V (set it with -p window_low_V and -p window_high_V)",
        rows=["experiment", "subject"],
        columns="metric",
        experiment=[kind, f"{kind}_window"],
        digits=2,
        folded=cells > 12,
        metric=["rmse", "coverage90", "width90"],
    )
    on = (
        "cells that it had not seen"
        if cells > 1
        else "the last third of that cell's life, which says nothing of other cells"
    )
    sentence = (
        f"Saved a model of {cells} cell{'s' * (cells > 1)}. Tested on {on}, its error was {in_words(tested)}."
    )

# %% [markdown]
# ## The answers

# %%
asked = charges if model else charges.where(charges.about["capacity_Ah"].isna())
found = health.answers(known, asked, here=False)
if model and found.empty:
    widest = (
        f"the widest spans {1000 * (asked.about['high_V'] - asked.about['low_V']).max():.0f} mV"
        if len(asked.about)
        else "there is no charge"
    )
    raise battnb.InputError(f"an estimate needs 100 mV of charging at a steady current, and {widest}")
if narrow := len(asked.about) - len(found):
    study.notice(f"No answer for {narrow} charge{'s' * (narrow > 1)} with under 100 mV at a steady current.")
record("estimate", found, "charge", scored=False)
latest = found.groupby("cell", sort=False).tail(1)
for row in latest.itertuples():
    for metric, value_Ah in {
        "capacity": row.predicted,
        "capacity_lower": row.lower,
        "capacity_upper": row.upper,
    }.items():
        study.note("estimate", str(row.cell), "improved", metric, "Ah", value_Ah)

for apart, count in found["unlike"][found["unlike"] != ""].value_counts().items():
    study.notice(
        f"{count} of {len(found)} charges {'is' if count == 1 else 'are'} unlike the model's in {apart}, so the interval is "
        + (
            "only the range of the model's cells. Is this the same type of cell?"
            if apart == "range of voltage"
            else "widened." + " Is this the same type of cell?" * (apart == "size")
        )
    )
if cells < 9 or found["rough"][found["unlike"] == ""].any():
    study.notice(
        "The intervals are rough: fewer than nine of the model's cells were charged in this way, so their errors are pooled and widened."
    )
if len(found) and (known.about["temperature_C"].isna().all() or found["temperature_C"].isna().any()):
    study.notice(
        "A temperature is missing, here or in the model. A charge at another temperature may pass unnoticed, and be wrong."
    )
if coarse := (
    (found["high_V"] - found["low_V"]) / found["samples"] > 3 * (known.grid_V[1] - known.grid_V[0])
).sum():
    study.notice(
        f"{coarse} of the charges are logged too sparsely to show their shape, so their intervals may be too narrow."
    )
least_Ah, most_Ah = known.about["capacity_Ah"].quantile([0, 1])
if model:
    study.notice(
        f"The model knows cells of {least_Ah:.3g} to {most_Ah:.3g} Ah. One that is more worn may read too high, with no warning."
    )

listed = asked.about.drop(columns=["settled_V", "start_V"]).join(found[[*BANDS, "unlike", "rough"]])
listed.update(found[["low_V", "high_V"]])
listed = listed.rename(columns={"predicted": "estimate_Ah", "lower": "lower_Ah", "upper": "upper_Ah"})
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
        "Each cell's latest answer, with its 90% interval. Every charge is in charges.csv",
    )

# %%
if model:
    shown = list(found.groupby("cell", sort=False))[:4]
    figure, axes = plots.panels(len(shown), 1, 1.0 + 2.2 * len(shown) ** 0.8, squeeze=False)
    for ax, (name, own) in zip(axes, shown, strict=True):
        for usual, part in own.groupby(own["unlike"] == ""):
            label, role = (
                ("estimate", "improved") if usual else ("estimate from an unfamiliar charge", "rival")
            )
            ax.vlines(part["charge"], part["lower"], part["upper"], alpha=0.4, **ROLES[role])
            ax.plot(part["charge"], part["predicted"], "o", ms=4, label=label, **ROLES[role])
        if own["capacity_Ah"].notna().any():
            ax.plot(own["charge"], own["capacity_Ah"], ".", ms=3, label="measured", **ROLES["measured"])
        ax.axhline(rating_Ah, lw=1, label="rating", **ROLES["baseline"])
        ax.set(title=plots.literal(str(name)), ylabel="Capacity (Ah)", xlim=(0, own["charge"].max() + 1))
        ax.xaxis.get_major_locator().set_params(integer=True)
    axes[-1].set(xlabel="Charge")
    caption = f"The capacity from each charge, with its 90% interval{', for the first four cells' * (len(latest) > 4)}."

    last = latest.loc[latest["predicted"].idxmin()]
    whose = (
        f"Of {len(latest)} cells, the weakest is {last['cell']}, which" if len(latest) > 1 else last["cell"]
    )
    share = f", or {last['predicted'] / rating_Ah:.0%} of {'its rating' if rated_Ah else 'a new cell of the model'},"
    share *= last["unlike"] not in ("size", "range of voltage")
    doubt = f", but that charge is unlike the model's in {last['unlike']}" if last["unlike"] else ""
    digits = 3 + (last["upper"] - last["lower"] < 0.02 * last["predicted"])  # or the ends would read alike
    sentence = (
        f"{whose} holds about {last['predicted']:.{digits}g} Ah{share} by its "
        f"latest charge ({'rough ' * bool(last['rough'])}90% interval {last['lower']:.{digits}g} to {last['upper']:.{digits}g} Ah){doubt}."
    )
    if len(checked := found.dropna(subset="capacity_Ah")):
        sentence += f" Where the logs give a capacity, the error was {in_words(checked)}."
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
    ax.axline((tested["capacity_Ah"].min(),) * 2, slope=1, lw=1, label="exact", **ROLES["measured"])
    ax.set(xlabel="Measured capacity (Ah)", ylabel="Estimate (Ah)")
    caption = "The estimate from each held-out charge, against the capacity that was then measured."
plots.legend(figure)
study.figure(figure, caption, lead=True)
study.answer(sentence)
study.finish()
