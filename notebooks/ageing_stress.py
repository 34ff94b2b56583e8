# ---
# jupyter:
#   battnb:
#     iterative: ["unseen_condition/*"]
#     data: [fleets, tongji]
# ---

# %% [markdown]
# # What really wears a cell out?
#
# Stop at 80%. Charge slowly. Keep it cool. Top up often. Every owner of a battery has heard these rules, and
# [the chapter on charging](cccv_lifetime.ipynb) could put a number on each, from models that had never met a measured cell.
# Here the models and the rules meet over six hundred.

# %% [markdown] tags=["finding"]
# **The answer.** Shallow cycles, low in the range of charge, is the advice that best survives. Charging slowly helped only
# cells that had been charged too fast for their kind. Warmth harmed one kind and helped another. A published ageing model follows its own type of cell
# to about 85% of its capacity, and then misses the collapse. And with {glue:text}`conditions` conditions measured, the life under a
# new one is still {glue:text}`improved_mape:.0f`% out, on average.
#
# **You will learn** to separate stresses by regression, to put an interval on each, and to read a Pareto front. **You need** least
# squares, and the ageing models of the chapter on charging. **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer folds, trees and resamples
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, stats
from sklearn.ensemble import ExtraTreesRegressor

import battnb
from battnb.library import cccv_lifetime as cccv

Array = NDArray[np.floating]

# %% tags=["hide-input"]
from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

study = battnb.Study("ageing_stress", simulated)
loaded = [study.load("fleets"), study.load("tongji")]
cells = pd.concat([each.cells for each in loaded]).set_index("cell")
cells = cells.astype(
    dict.fromkeys(["fleet", "group", "condition", "lab", "batch"], object)
)
lives = {
    name: rows.dropna(subset="capacity_Ah")
    for each in loaded
    for name, rows in each.cycles.groupby("cell", observed=True)
}
fleet = {name: rows.copy() for name, rows in cells.groupby("fleet")}

# %% [markdown]
# ## Five experiments
#
# A *stress* is anything about a cell's use that may age it, and a *condition* is one setting of all the stresses. An experiment can only
# tell us about the stresses that it varied, and none varied them all.
#
# | Fleet | Cells | What was varied | What was not |
# |---|---|---|---|
# | RWTH {cite:p}`baumhofer2014` | 48 NMC cylinders | nothing | |
# | ISU-ILCC {cite:p}`isuilcc2023` | 251 small NMC pouches | depth, 3% to 100%; both rates, from 0.5C | temperature |
# | Stroebl {cite:p}`stroebl2024` | 133 cells of 4.9 Ah | 23 to 45 °C; top SOC; depth; both rates | no charge above 80% or 1C |
# | Tongji {cite:p}`zhu2022` | 66 NCA cylinders | 25 to 45 °C; charging at 0.25C to 1C | all cycles are full |
# | Severson {cite:p}`severson2019` | 123 LFP cylinders with a known policy | fast charging, in two steps | all cycles are full |
#
# We count life in *throughput*, the Ah that pass through the cell, because that is what drives a car. Counted in cycles, a shallow
# habit would win merely by doing less. Most cells were measured only at *check-ups*, so we interpolate between those.


# %% tags=["method"]
def reached(age: ArrayLike, health: ArrayLike, level: float) -> float:
    """The age at which the health first falls to `level`, or NaN if it never does."""
    ages, healths = np.asarray(age, dtype=float), np.asarray(health, dtype=float)
    below = np.flatnonzero(healths <= level)
    if not len(below):
        return np.nan
    pair = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(level, healths[pair], ages[pair]))


# %% [markdown]
# ## Two ageing models meet 48 cells
#
# {cite:t}`schmalstieg2014` fitted his model to the Sanyo UR18650E, and the RWTH cells are of that very type, by the descriptions in NREL's
# BLAST-Lite and in BatteryML. So this is the kindest test that the model could get. The cells were cycled between 3.5 and 3.9 V, 16 times a
# day, at 28.6 °C. Each cycle moved about 1 Ah each way. We put that into his formula, and fit nothing.
#
# Beside it runs the model that we fitted to the charging paper's three cases. Its rate term depended on how hot we took the first case to be,
# so we try both the paper's temperature and our simulator's.


# %% tags=["method"]
def schmalstieg_on_rwth(cycles: Array) -> Array:
    stored = cccv.calendar_loss(np.array([[3.70]]), 28.6, cycles / 16)
    return 1 - stored - cccv.cycling_beta(3.70, 0.555) * np.sqrt(2 * 1.0 * cycles)


def calibrated_on_rwth(cycles: Array, case1_C: float | None) -> Array:
    # The rate is not on record. We give the charge half of the cycle's 90 minutes.
    values = np.array([[2700], [np.inf], [0.555], [28.6], [0.555 / 0.75]])
    duration_s, never_s, depth, warm_C, rate_C = values
    cycle = cccv.Charge(duration_s, never_s, depth, warm_C, warm_C, warm_C, rate_C, {})
    return 1 - cccv.calibrated(cycle, cccv.fitted_to_paper(case1_C))(cycles)


# %% tags=["hide-input"]
ages = np.arange(0.0, 1441, 16)
rwth_soh = []
for name, new_Ah in fleet["rwth"]["rated_Ah"].items():
    rows = lives[name]
    first_Ah = (
        rows["capacity_Ah"].iloc[0] if rows["age_cycles"].iloc[0] == 0 else new_Ah
    )
    rwth_soh.append(
        np.interp(
            ages,
            rows["age_cycles"],
            100 * rows["capacity_Ah"] / first_Ah,
            np.nan,
            np.nan,
        )
    )
curves = {
    "schmalstieg": 100 * schmalstieg_on_rwth(ages),
    "calibrated": 100 * calibrated_on_rwth(ages, 47.5),
    "calibrated_cool": 100 * calibrated_on_rwth(ages, None),
}
mean_soh = np.nanmean(rwth_soh, axis=0)
figure, ax = plots.panels(height_in=3.8)
ax.plot(
    ages,
    np.transpose(rwth_soh),
    lw=0.5,
    alpha=0.35,
    label="the cells",
    **ROLES["measured"],
)
for (method, soh), role in zip(
    curves.items(), ["rival", "paper", "variant"], strict=True
):
    ax.plot(ages, soh, lw=2.5, label=study.label(method), **ROLES[role])
    study.record(
        "whole_life",
        "rwth",
        method,
        quantity="soh",
        unit="% SOH",
        x=ages,
        actual=mean_soh,
        predicted=soh,
        metrics=["mae"],
    )
for (method, soh), age in product(
    ({"cells": mean_soh} | curves).items(), (480, 960, 1440)
):
    study.note(f"cycle{age}", "rwth", method, "soh", "%", soh[ages == age])
ax.set(xlabel="Cycles", ylabel="SOH (%)")
plots.legend(figure, 2)
study.figure(
    figure,
    "Schmalstieg's model stays near the cells until their knee, and then sails on. The"
    " fits to the charging paper are straight lines.",
    "State of health against cycles for the RWTH cells, and as three models"
    " predict it.",
)
study.compare(
    "SOH (%): the cells' mean, and the models",
    columns="experiment",
    subject="rwth",
    metric="soh",
)

# %% [markdown] tags=["finding"]
# At 960 cycles Schmalstieg says {glue:text}`model_960:.0f`%, and the cells have {glue:text}`cells_960:.0f`%. At 1,440 he says
# {glue:text}`model_1440:.0f`%, and they have {glue:text}`cells_1440:.0f`%. Both of his terms slow down with age, so no choice of constants could
# give him a *knee*. The chapter on charging ran this model down to 75%. It puts that at {glue:text}`model_to_75:,.0f` cycles, and these cells
# got there in {glue:text}`cells_to_75:,.0f`. We shall use it to 85%, and no further. Even there the curves only cross: before that, it ages the cells too fast.
#
# The fits to the charging paper do well before the knee, but that is luck: they come from three figures about another cell, and they miss the knee too.
#
# ## What each stress costs
#
# If each stress multiplies the life by a factor of its own, then logarithms turn the factors into a sum, and least squares finds them:
#
# $$ \log(\text{life}) = c + a \log(\text{depth}) + b \log(\text{charging rate}) + d \log(\text{discharging rate}) $$ (stress-power)
#
# How sure are the exponents? The *bootstrap* draws a new experiment from the old one, with replacement, and fits again. The cells of one
# condition share whatever the formula gets wrong about it, so they are not independent witnesses. We draw whole conditions.


# %% tags=["method"]
def resampled(
    stresses: pd.DataFrame, outcome: ArrayLike, conditions: ArrayLike, draws: int
) -> pd.DataFrame:
    """A slope for each stress.

    Row 0 is the fit, and the others are fits to redrawn conditions.
    """
    design, wanted = (
        np.column_stack([stresses, np.ones(len(stresses))]),
        np.asarray(outcome, dtype=float),
    )
    cccv.require(
        np.isfinite(design).all() and np.isfinite(wanted).all(),
        "a stress or an outcome is missing",
    )
    cccv.require(
        np.linalg.matrix_rank(design) == design.shape[1],
        "the stresses cannot be told apart: one is constant, or follows from the"
        " others",
    )
    member, names = pd.factorize(np.asarray(conditions))
    times = np.random.default_rng(0).multinomial(
        len(names), np.full(len(names), 1 / len(names)), draws
    )
    weights = np.sqrt(np.vstack([np.ones(len(names)), times]))[:, member]
    slopes = [
        np.linalg.lstsq(design * each[:, None], wanted * each)[0][:-1]
        for each in weights
    ]
    return pd.DataFrame(slopes, columns=stresses.columns)


def with_interval(values: ArrayLike) -> tuple[float, float, float]:
    """The fit's value, and the ends of the middle 90% of the others."""
    fit, *others = np.asarray(values, dtype=float)
    low, high = np.quantile(others, [0.05, 0.95])
    return float(fit), float(low), float(high)


INPUTS = ["depth", "charge_C", "discharge_C"]

# %%
draws = 200 if quick else 2000
isu = fleet["isu_ilcc"]
isu["life_Ah"] = [
    reached(lives[name]["throughput_Ah"], lives[name]["capacity_Ah"] / new_Ah, 0.8)
    for name, new_Ah in isu["rated_Ah"].items()
]
isu_slopes, gentle_slopes = (
    resampled(np.log(rows[INPUTS]), np.log(rows["life_Ah"]), rows["group"], draws)
    for rows in (isu, isu[isu["charge_C"] <= 2])
)


# %% tags=["hide-input"]
def note_interval(
    experiment: str,
    subject: str,
    method: str,
    metric: str,
    unit: str,
    values: ArrayLike,
) -> None:
    for name, value in zip(
        [metric, "low90", "high90"], with_interval(values), strict=True
    ):
        study.note(experiment, subject, method, name, unit, value)


figure, axes = plots.panels(1, 3, 2.8, sharey=True)
for ax, stress in zip(axes, INPUTS, strict=True):
    note_interval("costs", "isu_ilcc", stress, "exponent", "", isu_slopes[stress])
    others = np.log(isu[INPUTS] / isu[INPUTS].median()).drop(columns=stress)
    alone_Ah = isu["life_Ah"] / np.exp(others @ isu_slopes.iloc[0].drop(stress))
    line = np.polynomial.Polynomial.fit(
        np.log(isu[stress]), np.log(alone_Ah), 1
    ).linspace(2)
    ax.loglog(isu[stress], alone_Ah, ".", ms=4, alpha=0.5, **ROLES["measured"])
    ax.plot(*np.exp(line), **ROLES["rival"])
    ax.set(xlabel=study.label(stress))
    plots.plain_log_ticks(ax.xaxis)
axes[0].set(ylabel="Throughput to 80% (Ah)")
axes[0].set_xticks([0.05, 0.2, 1])
plots.plain_log_ticks(axes[0].yaxis)
study.figure(
    figure,
    "ISU-ILCC. Depth and charging rate both shorten the life, and the straight lines"
    " leave a great deal unexplained.",
    "Each ISU-ILCC cell's life against each stress, with the fitted effect of the other"
    " two taken out.",
)
study.compare(
    "ISU-ILCC: the exponents",
    columns="metric",
    digits=2,
    experiment="costs",
    subject="isu_ilcc",
)

# %% [markdown]
# Halving the depth gives {glue:text}`isu_depth:.2f` times the throughput, and halving the charging rate {glue:text}`isu_charge:.2f` times.
# But one exponent hides a threshold: without the cells that were charged above 2C, that is only {glue:text}`gentle_charge:.2f` times.
# Faster *discharging* seems to help. Be wary of that: a cell also ages with time, and a fast test packs more Ah into each week. Time is
# *confounded* with the rates, which means that the experiment cannot tell them apart.
#
# Stroebl's cells add temperature, and the SOC at the top of each cycle. None of them wore out, so we compare their pace: the $k$ in
# $\text{fade} = k \sqrt{\text{throughput}}$. A cell with twice the $k$ delivers a quarter of the Ah before it has faded as far.


# %% tags=["method"]
def fade_per_root_Ah(throughput_Ah: ArrayLike, capacity_Ah: ArrayLike) -> float:
    root, capacities = np.sqrt(np.asarray(throughput_Ah)), np.asarray(capacity_Ah)
    return float(root @ (1 - capacities / capacities[0]) / (root @ root))


def in_steps(conditions: pd.DataFrame) -> pd.DataFrame:
    """The stresses, in units of 10 K, 10 points of SOC, and a doubling of the rate."""
    steps = {
        "warmer": conditions["temperature_C"] / 10,
        "higher": 10 * conditions["soc_max"],
        "deeper": 10 * conditions["depth"],
        "faster_charge": np.log2(conditions["charge_C"]),
        "faster_discharge": np.log2(conditions["discharge_C"]),
    }
    return pd.DataFrame(steps)


# %%
stroebl = fleet["stroebl"]
stroebl["k"] = [
    fade_per_root_Ah(*lives[name][["throughput_Ah", "capacity_Ah"]].T.values)
    for name in stroebl.index
]
stroebl_slopes = resampled(
    in_steps(stroebl), np.log(stroebl["k"]), stroebl["group"], draws
)

# %% tags=["hide-input"]
for stress, slopes in stroebl_slopes.items():
    note_interval(
        "costs", "stroebl", stress, "faster_fade", "%", 100 * np.expm1(slopes)
    )
labs = pd.get_dummies(stroebl["lab"], drop_first=True, dtype=float)
if (stroebl.groupby("lab")["temperature_C"].nunique() > 1).any():
    within_labs = resampled(
        in_steps(stroebl).join(labs), np.log(stroebl["k"]), stroebl["group"], draws
    )
    note_interval(
        "costs",
        "stroebl",
        "warmer_in_lab",
        "faster_fade",
        "%",
        100 * np.expm1(within_labs["warmer"]),
    )

figure, ax = plots.panels(height_in=3.6)
temperatures = dict(
    zip(
        sorted(set(stroebl["temperature_C"])),
        [plots.BLUE, plots.ORANGE, plots.RED],
        strict=True,
    )
)
markers = dict(zip(sorted(set(stroebl["lab"])), "o^s", strict=True))
for (temperature_C, lab), rows in stroebl.groupby(["temperature_C", "lab"]):
    look = {
        "color": temperatures[temperature_C],
        "ms": 5,
        "alpha": 0.8,
        "label": f"{temperature_C:g} °C, lab {lab}",
    }
    ax.semilogy(100 * rows["soc_max"], 100 * rows["k"], markers[lab], **look)
ax.set(xlabel="SOC at the top of each cycle (%)", ylabel="Fade (% per √Ah)")
plots.plain_log_ticks(ax.yaxis)
plots.legend(figure, 3)
study.figure(
    figure,
    "Stroebl's cells fade faster the fuller and the warmer they are kept. One"
    " laboratory ran nearly all the hot tests.",
    "Each cell's fade per root Ah against its top state of charge, by temperature and"
    " laboratory.",
)
study.compare(
    "Stroebl: what each step adds to the fade",
    columns="metric",
    digits=2,
    experiment="costs",
    subject="stroebl",
)

# %% [markdown]
# The top SOC and the temperature matter most, and the rates, up to 1C for charging, hardly at all. Three things are confounded here.
#
# - **Temperature with the laboratory.** Three laboratories shared the work, and each kept mostly to its own temperatures. The last row gives
#   each laboratory a constant of its own. The effect survives that, but weakly: it then rests mostly on one laboratory's step from 23 to 35 °C.
# - **Depth with the top SOC.** No cycle went below 20%, so every deep cycle was also a high one.
# - **Cycling with time.** The extract has no clock. Much of what heat and a high SOC cost may be ageing that a parked cell would suffer too.
#
# ### Where the experiments disagree
#
# Tongji has only five conditions, so we compare them directly. Some tests were stopped early, and leaving those cells out would leave out
# the longest lives. The *Kaplan-Meier* median counts each cell for as long as it was watched.


# %% tags=["method"]
def median_life(ages: ArrayLike, ended: ArrayLike) -> float:
    """Kaplan and Meier's median, where only some lives have `ended`.

    NaN if half are never seen to end.
    """
    alive = stats.ecdf(stats.CensoredData.right_censored(ages, ~np.asarray(ended))).sf
    return float(next(iter(alive.quantiles[alive.probabilities <= 0.5 + 1e-9]), np.nan))


def mean_rate_C(policy: pd.Series) -> pd.Series:
    """Up to 80%, for Severson's policies: `6C(40%)-3C` charges at 6C to 40%, and at 3C
    from there.
    """
    first_C, percent, then_C = (
        policy.str.extract(r"([\d.]+)C\((\d+)%\)-([\d.]+)C").astype(float).T.values
    )
    return pd.Series(80 / (percent / first_C + (80 - percent) / then_C), policy.index)


# %% tags=["hide-input"]
tongji = fleet["tongji"]
smooth = {
    name: lives[name]["capacity_Ah"].rolling(5, 1, center=True).median()
    for name in tongji.index
}
watched = pd.Series({name: lives[name]["age_cycles"].max() for name in tongji.index})
tongji_ends = {
    level: pd.Series(
        {
            name: reached(lives[name]["age_cycles"], Ah / Ah.iloc[0], level / 100)
            for name, Ah in smooth.items()
        }
    )
    for level in (90, 85, 80)
}
rng, tongji_medians = np.random.default_rng(0), {}
shown: dict[str, dict[str, float]] = {}
figure, axes = plots.panels(1, 2, 3.4, sharey=True)
looks = iter([plots.SKY, plots.GREY, plots.PINK, plots.BLUE, plots.ORANGE])
for (temperature_C, rate_C), rows in tongji.groupby(["temperature_C", "charge_C"]):
    condition, colour = f"{temperature_C:g} °C, {rate_C:g}C", next(looks)
    for ax, name in product(axes[[temperature_C == 25, rate_C == 0.5]], rows.index):
        soh = 100 * smooth[name] / smooth[name].iloc[0]
        ax.plot(lives[name]["age_cycles"], soh, color=colour, lw=0.9, label=condition)
    shown[condition] = {"cells": len(rows)}
    for level, ends in tongji_ends.items():
        seen, ended = (
            ends.fillna(watched)[rows.index].to_numpy(),
            ends[rows.index].notna().to_numpy(),
        )
        shown[condition][f"to {level}%"] = median_life(seen, ended)
        if level == 85:
            picks = [
                np.arange(len(rows)),
                *rng.integers(len(rows), size=(draws // 4, len(rows))),
            ]
            medians = np.array([median_life(seen[pick], ended[pick]) for pick in picks])
            tongji_medians[temperature_C, rate_C] = np.nan_to_num(
                medians, nan=seen.max()
            )
axes[0].set(
    title="Three charging rates", xlabel="Cycles", ylabel="SOH (%)", ylim=(70, 102)
)
axes[1].set(title="Three temperatures", xlabel="Cycles")
plots.legend(figure, 3)
study.figure(
    figure,
    "Tongji's cells. A 1C charge ruins them in a few dozen cycles, and the cool ones,"
    " not the hot ones, meet an early knee.",
    "State of health against cycles for the Tongji cells, by charging rate and by"
    " temperature.",
)
study.table(
    pd.DataFrame.from_dict(shown, "index"),
    "Tongji: median cycles to three levels of health; a dash where the tests ended"
    " first",
)

severson = (
    fleet["severson"]
    .assign(rate_C=mean_rate_C(fleet["severson"]["condition"]))
    .dropna(subset="rate_C")
)
batches = pd.get_dummies(severson["batch"], drop_first=True, dtype=float)
severson_slopes = resampled(
    np.log(severson[["rate_C"]]).join(batches),
    np.log(severson["life_cycles"]),
    severson["batch"] + severson["condition"],
    draws,
)["rate_C"]
note_interval("costs", "severson", "charge_C", "exponent", "", severson_slopes)

# %% [markdown] tags=["finding"]
# The charging rate that Stroebl's cells ignore ruins Tongji's. And warmth, which costs Stroebl's cells so much, gives Tongji's about twice the life
# to 85%, though it makes little difference down to 90%. A likely reason for both is *lithium plating*: if a charge is too fast for the temperature, lithium settles on the anode as metal.
# Capacities alone cannot prove that. But they do show that a cost belongs to a type of cell, and that the stresses do not simply multiply.
#
# Severson's cells were built for fast charging. Their batches differ twofold in life, so we compare policies only within a batch. Life then
# goes as the mean rate to the power {glue:text}`severson_power:.1f`, which is far steeper than ISU-ILCC's. Most of the policies take the same ten
# minutes, so this rests mostly on the first batch, and much of it on its three slowest cells.
#
# ## Life under a new condition
#
# Explaining is easier than predicting. Suppose that you have tested many conditions, and a customer asks about another. We hold out each of
# ISU-ILCC's conditions in turn, with all its cells, and predict their throughput from the depth and the two rates alone.

# %% tags=["hide-input"]
study.diagram(
    diagrams.split(
        {
            label: [("test" if place == held else "train", 1) for place in range(12)]
            for label, held in {
                "first fold": 0,
                "second fold": 1,
                "last fold": 11,
            }.items()
        },
        "Conditions, of about four cells each",
    ),
    "No cell is predicted from a sister that was used in the same way.",
    "Three of the folds, each with one condition held out.",
)

# %% [markdown]
# The baselines are the median life, and the power law {eq}`stress-power`. *Extra trees* average many random decision trees, so they need no
# formula, but they learn in steps. Our fourth model is smooth. It adds two kinds of damage for each Ah: one that grows with the hours that
# an Ah takes, and one that is a power law. *Our method* is the mean of the last two, in logarithms.

# %% tags=["method"]
# From conditions to the logarithm of the life.
Predictor = Callable[[pd.DataFrame], Array]


def power_law(known: pd.DataFrame) -> Predictor:
    slopes = np.linalg.lstsq(
        np.log(known[INPUTS]).assign(c=1), np.log(known["life_Ah"])
    )[0]
    return lambda asked: np.log(asked[INPUTS]).assign(c=1).to_numpy() @ slopes


def extra_trees(known: pd.DataFrame, trees: int = 100, seed: int = 0) -> Predictor:
    forest = ExtraTreesRegressor(trees, random_state=seed).fit(
        known[INPUTS], np.log(known["life_Ah"])
    )
    return lambda asked: forest.predict(asked[INPUTS])


def two_damages(known: pd.DataFrame) -> Predictor:
    def log_life(p: Array, inputs: Array) -> Array:
        depth, charge_C, discharge_C = inputs.T
        by_time = p[0] + p[1] * depth + p[2] * np.log(1 / charge_C + 1 / discharge_C)
        return -np.logaddexp(by_time, p[3] + np.log(inputs) @ p[4:])

    inputs, wanted = known[INPUTS].to_numpy(), np.log(known["life_Ah"].to_numpy())
    # Taken out, so that one starting point suits cells of any size.
    usual = np.median(wanted)
    start = [-0.7, 1, 0, -4, 2, 5, 0]
    fit = optimize.least_squares(
        lambda p: usual + log_life(p, inputs) - wanted, start, loss="soft_l1"
    )
    return lambda asked: usual + log_life(fit.x, asked[INPUTS].to_numpy())


def improved(known: pd.DataFrame, trees: int = 100) -> Predictor:
    stepped, smooth = extra_trees(known, trees), two_damages(known)
    return lambda asked: (stepped(asked) + smooth(asked)) / 2


# %% [markdown]
# For an interval, we repeat the game inside the training conditions, in five folds, and see how far nine errors in ten reach.


# %% tags=["method"]
def forecast(
    known: pd.DataFrame, asked: pd.DataFrame, trees: int = 100
) -> pd.DataFrame:
    """The life in Ah, its 90% interval, and whether a stress lies `outside` the known
    range.
    """
    for table, needed in ((known, [*INPUTS, "life_Ah"]), (asked, INPUTS)):
        for name in needed:
            valid = (
                name in table and (np.isfinite(table[name]) & (table[name] > 0)).all()
            )
            cccv.require(valid, f"every row needs a positive {name}")
    cccv.require(
        "group" in known and known["group"].nunique() >= 10,
        "ten conditions are needed, named in `group`",
    )
    fold = pd.factorize(known["group"])[0] % 5
    errors = [
        np.log(known["life_Ah"][fold == each])
        - improved(known[fold != each], trees // 3)(known[fold == each])
        for each in range(5)
    ]
    ends = np.quantile(np.concatenate(errors), [0.05, 0.95])
    life_Ah = np.exp(improved(known, trees)(asked)[:, None] + [0, *ends])
    outside = (asked[INPUTS] < known[INPUTS].min()) | (
        asked[INPUTS] > known[INPUTS].max()
    )
    return pd.DataFrame(life_Ah, asked.index, ["predicted", "lower", "upper"]).assign(
        outside=outside.any(axis=1)
    )


def contest(known: pd.DataFrame, asked: pd.DataFrame, trees: int) -> pd.DataFrame:
    return forecast(known, asked, trees).assign(
        median=known["life_Ah"].median(),
        power_law=np.exp(power_law(known)(asked)),
        extra_trees=np.exp(extra_trees(known, trees)(asked)),
        two_damages=np.exp(two_damages(known)(asked)),
    )


# %%
number = pd.factorize(isu["group"])[0]
fold = number % 4 if quick else number
jobs = [
    (isu[fold != each], isu[fold == each], 30 if quick else 100)
    for each in np.unique(fold)
]
guessed = (
    pd.concat(battnb.parallel(contest, jobs, quick))
    .loc[isu.index]
    .rename(columns={"predicted": "improved"})
)

# %% tags=["hide-input"]
METHODS = ["median", "power_law", "extra_trees", "two_damages", "improved"]
guessed["sisters"] = np.exp(
    np.log(isu["life_Ah"])
    .groupby(isu["group"])
    .transform(lambda logs: (logs.sum() - logs) / (len(logs) - 1))
)
PARTS = {
    "isu_ilcc": number >= 0,
    "isu_ilcc_explored": number % 2 == 0,
    "isu_ilcc_untouched": number % 2 == 1,
}
for (subject, part), method in product(PARTS.items(), [*METHODS, "sisters"]):
    ends = (
        guessed.loc[part, ["lower", "upper"]].to_dict("series")
        if method == "improved"
        else {}
    )
    study.record(
        "unseen_condition",
        subject,
        method,
        quantity="life",
        unit="Ah",
        x=np.flatnonzero(part),
        actual=isu["life_Ah"][part],
        predicted=guessed[method][part],
        metrics=["mape"],
        **ends,
    )
study.compare(
    "Mean error (% of the life) under a held-out condition",
    experiment="unseen_condition",
    metric="mape",
)

errors = 100 * guessed[METHODS].div(isu["life_Ah"], axis=0).sub(1).abs()
by_condition = (errors["extra_trees"] - errors["improved"]).groupby(isu["group"]).mean()
inside = isu["life_Ah"].between(guessed["lower"], guessed["upper"])
depths = pd.cut(
    isu["depth"], [0, 0.4, 0.8, 1], labels=["under 40% deep", "40% to 80%", "over 80%"]
)
split = (
    errors[["power_law", "extra_trees", "improved"]]
    .assign(coverage90=100 * inside)
    .groupby(depths, observed=True)
)
study.table(
    split.mean().rename(columns=study.label).rename_axis(None),
    "The same errors (%) by depth, and our intervals",
    folded=True,
)

figure, (left, right) = plots.panels(1, 2, 3.4)
left.loglog(
    isu["life_Ah"], guessed["improved"], ".", ms=5, alpha=0.7, **ROLES["improved"]
)
left.axline((100, 100), (1000, 1000), lw=1, **ROLES["measured"])
left.set(xlabel="Measured life (Ah)", ylabel="Predicted life (Ah)")
grid = pd.DataFrame(
    product(
        np.linspace(isu["depth"].min(), 1, 50),
        np.linspace(0.5, 3, 50),
        [isu["discharge_C"].median()],
    ),
    columns=INPUTS,
)
learned_Ah = np.exp(improved(isu)(grid)).reshape(50, 50).T
filled = right.contourf(
    100 * grid["depth"].unique(), grid["charge_C"].unique(), learned_Ah, 10
)
right.plot(100 * isu["depth"], isu["charge_C"], ".", ms=3, color="white")
right.set(xlabel="Depth (%)", ylabel="Charging rate (C)")
figure.colorbar(filled, label="Life (Ah)")
for axis in (left.xaxis, left.yaxis):
    plots.plain_log_ticks(axis)
    axis.set_ticks([30, 100, 300, 1000])
study.figure(
    figure,
    "Left: each cell, predicted without its condition. Right: what the model learned,"
    " at the median discharging rate, with a dot for each cell. Cycles that are both"
    " deep and fast are the worst.",
    "Predicted against measured life, and a map of the predicted life over depth and"
    " charging rate.",
)

# %% [markdown] tags=["finding"]
# Our model is {glue:text}`improved_mape:.1f`% out, and the trees {glue:text}`trees_mape:.1f`%. Over the conditions, the gain is
# {glue:text}`gain:.1f` points with a standard error of {glue:text}`gain_error:.1f`. We tried about a dozen formulas on every other condition, the
# *explored* half, so the untouched half is the fairer test. The smooth model alone turns out better than the
# mean. But the mean won when we chose, on the explored half alone, and we do not choose again by the test.
#
# Even a cell's own sisters, tested under the very same condition, miss it by
# {glue:text}`sisters_mape:.0f`%, which no model of the stresses can be expected to beat.
#
# The 90% intervals cover {glue:text}`coverage:.0f`% of the cells, and their upper end is {glue:text}`end_ratio:.1f` times the lower. That is how little
# a condition says. Once a cell has begun to fade, [forecast from its own curve](life_forecast.ipynb).
#
# ## The advice that survives
#
# Each figure is how many times as many Ah a cell delivers, before the same loss, if you follow the rule. The intervals are from redrawn
# conditions. For Tongji we could only redraw cells, which makes its intervals too narrow; only three ran at 35 °C. Stroebl's figures assume that the
# fade stays a square root. Its median power is really {glue:text}`fade_power:.2f`, so they are on the generous side.


# %% tags=["hide-input"]
def further(slopes: pd.Series, steps: float) -> pd.Series:
    return np.exp(-2 * steps * slopes)


EVIDENCE: list[tuple[str, str, str, Any]] = [
    ("Stop at 80%", "80%, not 100%", "", None),
    (
        "Stop lower",
        "10 points lower, between 25% and 80%",
        "stroebl",
        further(stroebl_slopes["higher"], -1),
    ),
    ("Top up often", "half the depth", "isu_ilcc", 0.5 ** isu_slopes["depth"]),
    (
        "Top up often",
        "30% deep, not 60%, up to the same SOC",
        "stroebl",
        further(stroebl_slopes["deeper"], -3),
    ),
    (
        "Charge slowly",
        "half the rate, between 0.2C and 1C",
        "stroebl",
        further(stroebl_slopes["faster_charge"], -1),
    ),
    (
        "Charge slowly",
        "half the rate, between 0.5C and 3C",
        "isu_ilcc",
        0.5 ** isu_slopes["charge_C"],
    ),
    (
        "Charge slowly",
        "half the rate, up to 2C only",
        "isu_ilcc",
        0.5 ** gentle_slopes["charge_C"],
    ),
    (
        "Charge slowly",
        "0.25C, not 0.5C, at 25 °C",
        "tongji",
        tongji_medians[25, 0.25] / tongji_medians[25, 0.5],
    ),
    (
        "Charge slowly",
        "0.5C, not 1C, at 25 °C",
        "tongji",
        tongji_medians[25, 0.5] / tongji_medians[25, 1],
    ),
    ("Charge slowly", "4C, not 4.8C", "severson", (4 / 4.8) ** severson_slopes),
    (
        "Keep cool",
        "10 K cooler, between 23 and 45 °C",
        "stroebl",
        further(stroebl_slopes["warmer"], -1),
    ),
    (
        "Keep cool",
        "35 °C, not 45 °C",
        "tongji",
        tongji_medians[35, 0.5] / tongji_medians[45, 0.5],
    ),
    (
        "Keep cool",
        "25 °C, not 35 °C",
        "tongji",
        tongji_medians[25, 0.5] / tongji_medians[35, 0.5],
    ),
    ("Never run flat", "stop at 20%, not 0%", "", None),
    ("Never charge in frost", "nothing here is below 23 °C", "", None),
]
advice = []
for rule, change, subject, ratios in EVIDENCE:
    effect, seen_on = "no evidence here", ""
    if subject:
        note_interval("advice", subject, f"{rule}: {change}", "life_ratio", "", ratios)
        effect, seen_on = (
            "×{:.2f} ({:.2f} to {:.2f})".format(*with_interval(ratios)),
            study.label(subject),
        )
    advice.append([rule, change, effect, seen_on])
study.table(
    pd.DataFrame(
        advice, columns=["Rule", "The change", "Life (90% interval)", "Seen on"]
    ),
    "What each rule is worth. Life is to 80% for ISU-ILCC and Severson, to 85% for"
    " Tongji, and to equal fade for Stroebl",
    index=False,
)

# %% [markdown] tags=["finding"]
# **Top up often** helped ISU-ILCC's cells, though the very shallowest gained no more, and it probably helped Stroebl's. **A lower top SOC** helped in the one experiment that tried it, which makes it likely
# that stopping at 80% helps too. But no experiment here compared 80% with 100%. **Charging slowly** is worth between nothing and everything, so
# look up your cell's limit. **Keeping cool** is good advice for some cells, and bad for those that are charged near their limit.
#
# ## Choosing a protocol
#
# A *protocol* is a window of SOC and a charging rate. We simulate each on the plausible cell of the chapter on charging, in a car that goes
# 400 km on a full charge and 80 km a day. Schmalstieg's model gives the life, down to 85%.
#
# An optimiser will find any place where a model is too kind, so we fence it in. Windows lie between 20% and 80%, and rates between 0.2C and
# 1C, as in Stroebl's tests. The cell must stay at or under 40 °C, the top of the range that BLAST-Lite gives for Schmalstieg's model.
#
# No protocol is best at everything. The *Pareto front* is the set that no other beats on all three of life, charging time, and distance
# between charges.


# %% tags=["method"]
HOTTEST_C = 40.0


def pareto_front(costs: Array) -> NDArray[np.intp]:
    """The rows that no other row matches in every cost and beats in one."""
    left, front = np.lexsort(costs.T), []
    while len(left):
        front.append(left[0])
        left = left[(costs[left] < costs[left[0]]).any(axis=1)]
    return np.array(front, dtype=np.intp)


def outcomes(
    cell: cccv.Cell, plan: cccv.Plan, cooling: cccv.Cooling, driver: cccv.Driver
) -> pd.DataFrame:
    charged = cccv.charge(cell, plan, cooling)
    between_km = charged.added_soc * driver.range_km
    fade = cccv.schmalstieg(cell, plan, cooling, charged, driver)
    found = {
        "start_soc": plan.start_soc,
        "target_soc": plan.target_soc,
        "rate_C": plan.rates_C[0],
    }
    return pd.DataFrame(
        found
        | {
            "minutes_per_100km": 100 * charged.duration_s / 60 / between_km,
            "between_km": between_km,
            "peak_C": charged.peak_C,
            "distance_km": cccv.life(fade, charged, driver)["distance"],
        }
    )


def search(
    cell: cccv.Cell, usual: cccv.Plan, cooling: cccv.Cooling, driver: cccv.Driver
) -> pd.DataFrame:
    """Row 0 is the `usual` plan.

    The others lie inside its window, and inside what was measured.
    """
    edges = [
        soc
        for soc in np.arange(20, 81, 5) / 100
        if usual.start_soc <= soc <= usual.target_soc
    ]
    cccv.require(
        len(edges) > 1,
        "the usual window must cover a tenth of the SOC between 20% and 80%",
    )
    start, target, rate_C = np.transpose(
        [
            (*window, rate_C)
            for window in combinations(edges, 2)
            for rate_C in (0.2, 0.4, 0.6, 0.8, 1.0)
        ]
    )
    tried = replace(usual, start_soc=start, target_soc=target, rates_C=(rate_C,))
    found = pd.concat(
        [outcomes(cell, plan, cooling, driver) for plan in (usual, tried)],
        ignore_index=True,
    )
    # A pump that is set to the limit overshoots it by a hair.
    found["allowed"] = (found.index > 0) & (found["peak_C"] <= HOTTEST_C + 0.1)
    costs = found.loc[
        found["allowed"], ["minutes_per_100km", "between_km", "distance_km"]
    ] * [1, -1, -1]
    return found.assign(
        front=found.index.isin(costs.index[pareto_front(costs.round(2).to_numpy())])
    )


def recommended(protocols: pd.DataFrame, slower: float = 1.05) -> int:
    """The longest life.

    As far as can be it is allowed, 30 points deep, and about as quick as row 0.
    """
    left, most_minutes = (
        protocols.iloc[1:],
        slower * protocols["minutes_per_100km"].iloc[0],
    )
    deep = protocols["target_soc"] - protocols["start_soc"] > 0.299
    for wish in (
        protocols["allowed"],
        deep,
        protocols["minutes_per_100km"] <= most_minutes,
    ):
        left = left[wish[left.index]] if wish[left.index].any() else left
    return int(left["distance_km"].idxmax())


# %%
protocols = search(
    cccv.plausible_cell(),
    cccv.Plan(0.2, 0.8),
    cccv.Cooling(),
    cccv.Driver(end_of_life=0.85),
)
usual, best = protocols.iloc[0], protocols.loc[recommended(protocols)]

# %% tags=["hide-input"]
SHOWN = {
    "minutes_per_100km": "min",
    "between_km": "km",
    "peak_C": "°C",
    "distance_km": "km",
}
for (method, row), (metric, unit) in product(
    {"usual": usual, "improved": best}.items(), SHOWN.items()
):
    study.note("search", "plausible", method, metric, unit, row[metric], "simulated")
figure, ax = plots.panels(height_in=3.8)
tried, front = protocols[protocols["allowed"]], protocols[protocols["front"]]
dots = ax.scatter(
    tried["between_km"], tried["distance_km"] / 1000, 14, 100 * tried["target_soc"]
)
ax.plot(
    front["between_km"],
    front["distance_km"] / 1000,
    "o",
    ms=9,
    mfc="none",
    label="Pareto front",
    **ROLES["measured"],
)
for row, role in [(usual, "baseline"), (best, "improved")]:
    label = f"{row['start_soc']:.0%} to {row['target_soc']:.0%}"
    ax.plot(
        row["between_km"],
        row["distance_km"] / 1000,
        "*",
        ms=18,
        mec="white",
        label=label,
        **ROLES[role],
    )
ax.set(xlabel="Distance between charges (km)", ylabel="Life to 85% (1000 km)")
figure.colorbar(dots, label="Top SOC (%)")
plots.legend(figure)
study.figure(
    figure,
    "Life is bought with convenience. The five rates of each window lie almost on one"
    " spot, since the model has no term for the rate.",
    "Simulated life against the distance between charges for every protocol, with the"
    " Pareto front ringed.",
    data="simulated",
)
study.compare(
    "1C from 20% to 80%, and our choice (simulated)",
    rows="metric",
    columns="method",
    experiment="search",
)

# %% [markdown]
# We choose the longest life among the windows of at least 30 points, and at about the usual speed. That is {glue:text}`best_plan`. The
# model that chose it is no fair judge of it, so we ask the fit to Stroebl's cells, which had no part in the search.

# %%
pair = pd.DataFrame([usual, best])
pair = pair.assign(
    soc_max=pair["target_soc"], depth=pair["target_soc"] - pair["start_soc"]
)
steps = (
    in_steps(pair.assign(charge_C=pair["rate_C"], discharge_C=1.0, temperature_C=25.0))
    .diff()
    .iloc[1]
)
audit = np.exp(-2 * stroebl_slopes @ steps)

# %% [markdown] tags=["finding"]
# Schmalstieg's model promises {glue:text}`promised:.1f` times the distance. Stroebl's cells suggest {glue:text}`audit:.1f` times, with an
# interval of {glue:text}`audit_low:.1f` to {glue:text}`audit_high:.1f`, or {glue:text}`audit_measured:.1f` times with the power of the fade that they really show. Two types of cell agree on the direction, and not on the size, so count on the smaller. Neither says that
# 1C is safe for *your* cell: it was not for Tongji's.
#
# ## On your data
#
# `battnb run cccv_lifetime --data my_table.csv` runs this search on your own cell's circuit. If you have aged cells under ten conditions or
# more, put a row for each cell in a table, with `group`, `depth`, `charge_C`, `discharge_C` and `life_Ah`:
#
# ```python
# from battnb.library import ageing_stress as stress
# stress.forecast(my_cells, new_conditions)
# ```
#
# Distrust any row that it marks as `outside`. One temperature is assumed.
#
# ## Exercises
#
# ```{exercise} Counting cycles, 5 minutes
# :label: stress-cycles
# Write `cycles_to_80(cells)` for the ISU-ILCC cells. Throughput counts both directions, and the column `rated_Ah` has the capacity. What does the
# depth's exponent become, and why?
# ```
#
# ```{solution-start} stress-cycles
# :class: dropdown
# ```
# It falls by exactly 1. That part is arithmetic, not ageing.


# %% tags=["solution"]
def cycles_to_80(cells: pd.DataFrame) -> pd.Series:
    return cells["life_Ah"] / (2 * cells["rated_Ah"] * cells["depth"])


# %% tags=["check"]
in_cycles = resampled(np.log(isu[INPUTS]), np.log(cycles_to_80(isu)), isu["group"], 0)[
    "depth"
][0]
assert np.isclose(in_cycles, isu_slopes["depth"][0] - 1)
assert np.allclose(
    cycles_to_80(pd.DataFrame({"life_Ah": [100], "rated_Ah": 0.25, "depth": 0.5})), 400
)
print(f"{in_cycles:.2f} in cycles, and {isu_slopes['depth'][0]:.2f} in Ah")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} Too many witnesses, 10 minutes
# :label: stress-witnesses
# Write `width_by(units)`: the width of the interval for the charging rate's exponent in ISU-ILCC, when `units` says what is redrawn. Compare
# redrawing cells with redrawing conditions.
# ```
#
# ```{solution-start} stress-witnesses
# :class: dropdown
# ```
# Four sisters are worth little more than one cell, so redrawing cells claims a precision that the experiment lacks.


# %% tags=["solution"]
def width_by(units: Sequence[str]) -> float:
    _, low, high = with_interval(
        resampled(np.log(isu[INPUTS]), np.log(isu["life_Ah"]), units, 500)["charge_C"]
    )
    return high - low


# %% tags=["check"]
by_cell, by_group = width_by(list(isu.index)), width_by(list(isu["group"]))
assert 0 < by_cell < by_group
print(f"{by_cell:.2f} by cell, and {by_group:.2f} by condition")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} A leak between sisters, 15 minutes
# :label: stress-leak
# Write `trees_mape(fold)`, the mean error in % of `extra_trees` on ISU-ILCC, given each cell's fold. Deal the cells into five folds one by one, and then by
# condition. Which figure would you promise a customer?
# ```
#
# ```{solution-start} stress-leak
# :class: dropdown
# ```
# The second. Dealt one by one, a cell's sisters are in the training set, and the trees need only look them up.


# %% tags=["solution"]
def trees_mape(fold: NDArray[np.integer]) -> float:
    life_Ah = np.zeros(len(isu))
    for each in set(fold):
        life_Ah[fold == each] = np.exp(
            extra_trees(isu[fold != each], 30)(isu[fold == each])
        )
    return float(battnb.score("mape", isu["life_Ah"], life_Ah))


# %% tags=["check"]
leaky, fair = trees_mape(np.arange(len(isu)) % 5), trees_mape(number % 5)
assert 0 < leaky < fair
print(f"{leaky:.0f}% by cell, and {fair:.0f}% by condition")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} Give Schmalstieg a knee, open project
# :label: stress-knee
# Write `with_knee(cycles, onset, sharpness)`, which takes a third term, `0.1 * (cycles / onset) ** sharpness`, from `schmalstieg_on_rwth`. Fit it to the
# RWTH cells. What measurements would you need before using it under any other condition?
# ```
#
# ```{solution-start} stress-knee
# :class: dropdown
# ```
# It fits well, and proves little: one condition cannot show what moves the knee. ISU-ILCC has many, so start there.


# %% tags=["solution"]
def with_knee(cycles: Array, onset: float, sharpness: float) -> Array:
    return schmalstieg_on_rwth(cycles) - 0.1 * (cycles / onset) ** sharpness


# %% tags=["check"]
knee, _ = optimize.curve_fit(with_knee, ages, mean_soh / 100, [1200, 5])
before, after = (
    np.abs(soh - mean_soh).mean()
    for soh in (curves["schmalstieg"], 100 * with_knee(ages, *knee))
)
assert after < before
print(f"The mean error falls from {before:.1f} to {after:.1f} points.")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
note_interval("audit", "stroebl", "improved", "life_ratio", "", audit)
powers = [
    np.polyfit(
        np.log(rows["throughput_Ah"][2:]),
        np.log((1 - rows["capacity_Ah"][2:] / rows["capacity_Ah"].iloc[0]).clip(1e-4)),
        1,
    )[0]
    for rows in (lives[name] for name in stroebl.index)
]
long_ages = np.arange(0.0, 10_000)
scored = {
    method: study.value("unseen_condition", "isu_ilcc", method, "mape")
    for method in [*METHODS, "sisters"]
}
study.quote(
    conditions=isu["group"].nunique(),
    **{
        f"model_{age}": study.value(f"cycle{age}", "rwth", "schmalstieg", "soh")
        for age in (960, 1440)
    },
    **{
        f"cells_{age}": study.value(f"cycle{age}", "rwth", "cells", "soh")
        for age in (960, 1440)
    },
    model_to_75=round(reached(long_ages, schmalstieg_on_rwth(long_ages), 0.75), -1),
    cells_to_75=round(reached(ages, mean_soh, 75), -1),
    fade_power=np.median(powers),
    isu_depth=0.5 ** isu_slopes["depth"][0],
    gentle_charge=0.5 ** gentle_slopes["charge_C"][0],
    isu_charge=0.5 ** isu_slopes["charge_C"][0],
    severson_power=severson_slopes[0],
    improved_mape=scored["improved"],
    trees_mape=scored["extra_trees"],
    sisters_mape=scored["sisters"],
    gain=by_condition.mean(),
    gain_error=by_condition.sem(),
    coverage=100 * inside.mean(),
    end_ratio=(guessed["upper"] / guessed["lower"]).median(),
    best_plan=(
        f"{best['start_soc']:.0%} to {best['target_soc']:.0%} at {best['rate_C']:g}C"
    ),
    promised=best["distance_km"] / usual["distance_km"],
    audit_measured=audit[0] ** (0.5 / np.median(powers)),
    **dict(
        zip(["audit", "audit_low", "audit_high"], with_interval(audit), strict=True)
    ),
)
study.require(["unseen_condition"], ["isu_ilcc"], METHODS, ["mape"])
study.finish()
