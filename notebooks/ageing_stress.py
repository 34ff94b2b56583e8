# ---
# jupyter:
#   battnb:
#     iterative: ["unseen_condition/*", "few_conditions/*", "other_cells/*"]
#     trained: ["*/extra_trees", "*_cells/improved", "*_condition*/improved", "few_conditions/no_penalty", "few_conditions/clipped", "few_conditions/forecast", "other_cells/no_penalty", "other_cells/clipped", "other_cells/forecast"]
#     data: [fleets, tongji, storage]
# ---

# %% [markdown]
# # What really wears a cell out?
#
# Stop at 80%. Charge slowly. Keep it cool. Top up often. Every owner of a battery has heard these rules, and
# [the chapter on charging](cccv_lifetime.ipynb) could put a number on each, from models that had never met a measured cell.
# Here the models and the rules meet over six hundred cells, and the means of several hundred more.

# %% [markdown] tags=["finding"]
# **The answer.** No rule was shown to hold everywhere. Halving a deep cycle gave one type of cell {glue:text}`deep:.1f` times the life, but below
# 40% depth there was no clear gain. Stopping short of full clearly helped two types of cell of three, and staying clear of empty usually helped more. In frost, a brisk charge to full ruined cells in weeks. Charging slowly was worth anything from
# nothing to several times the life, and warmth did harm in some experiments and good in others. One type of cell even showed both, depending on how it was cycled.
#
# A published ageing model follows its own type of cell to about 85% of its capacity, and then misses the collapse. And with
# {glue:text}`many` conditions measured, our forecast of the life under a new one is still {glue:text}`improved_mape:.0f`% out. A plain quadratic
# is {glue:text}`rival_mape:.0f`% out, which is a tie. Those cells shaped our method. On another type of cell, it did no better than guessing the median life.
#
# **You will learn** to separate stresses by regression, to put an interval on each, to tell a gain from a tie, and to read a Pareto front. **You need** least
# squares, and the ageing models of the chapter on charging. **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # fewer folds and resamples
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.preprocessing import PolynomialFeatures

import battnb
from battnb.library import cccv_lifetime as cccv

Array = NDArray[np.floating]

# %% tags=["hide-input"]
# Set up the study, and load the cells of the five experiments.
from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

study = battnb.Study("ageing_stress", simulated)
loaded = [study.load("fleets"), study.load("tongji")]
cells = pd.concat([each.cells for each in loaded]).set_index("cell")
cells = cells.astype(dict.fromkeys(["group", "condition", "lab", "batch"], object))
fleet = {name: rows.copy() for name, rows in cells.groupby("fleet", observed=True)}
cycles = pd.concat([each.cycles for each in loaded]).dropna(subset="capacity_Ah")
lives = dict(list(cycles.groupby("cell", observed=True)))

# %% [markdown]
# ## Five experiments
#
# A *stress* is anything about a cell's use that may age it, and a *condition* is one setting of all the stresses. One stress is the *window*, the
# range of state of charge (SOC) that a cycle covers. It has a top and a *depth*: from 20% to 80% is 60% deep. An experiment can only
# tell us about the stresses that it varied, and none varied them all.
#
# | Fleet | Cells | What was varied | What was not |
# |---|---|---|---|
# | RWTH {cite:p}`baumhofer2014` | 48 NMC cylinders | nothing | |
# | ISU-ILCC {cite:p}`isuilcc2023` | 251 small NMC cells in foil pouches | depth, 3% to 100%; both rates, from 0.5C | temperature |
# | Stroebl {cite:p}`stroebl2024` | 133 cells of 4.9 Ah | 23 to 45 °C; top SOC; depth; both rates | no charge above 80% or 1C |
# | Tongji {cite:p}`zhu2022` | 66 NCA cylinders | 25 to 45 °C; charging at 0.25C to 1C | all cycles are full |
# | Severson {cite:p}`severson2019` | 123 LFP cylinders with a known charging *policy*, or recipe | fast charging, in two steps | all cycles are full |
#
# We count life in *throughput*, the Ah that pass through the cell, because that is what drives a car. Counted in cycles, a shallow
# habit would win merely by doing less. Most cells were measured only at *check-ups*, between which we interpolate.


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
# BLAST-Lite and in BatteryML {cite:p}`batteryml2024`. No test could be kinder. The cells were cycled between 3.5 and 3.9 V, 16 times a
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
# Draw and tabulate the RWTH cells beside the three models.
ages, rwth_soh = np.arange(0.0, 1441, 16), []
for name, new_Ah in fleet["rwth"]["rated_Ah"].items():
    age, capacity_Ah = lives[name][["age_cycles", "capacity_Ah"]].to_numpy().T
    first_Ah = capacity_Ah[0] if age[0] == 0 else new_Ah
    rwth_soh.append(np.interp(ages, age, 100 * capacity_Ah / first_Ah, np.nan, np.nan))
mean_soh = np.nanmean(rwth_soh, axis=0)
curves = {
    "schmalstieg": 100 * schmalstieg_on_rwth(ages),
    "calibrated": 100 * calibrated_on_rwth(ages, 47.5),
    "calibrated_cool": 100 * calibrated_on_rwth(ages, None),
}
figure, ax = plots.panels(height_in=3.8)
faint = {"lw": 0.5, "alpha": 0.35, **ROLES["measured"]}
ax.plot(ages, np.transpose(rwth_soh), label="the cells", **faint)
for method, role in zip(curves, ["rival", "paper", "variant"], strict=True):
    ax.plot(ages, curves[method], lw=2.5, label=study.label(method), **ROLES[role])
for method, soh in ({"cells": mean_soh} | curves).items():
    for age in (480, 960, 1440):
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
study.compare("SOH (%): the cells' mean, and the models", columns="experiment")

# %% [markdown] tags=["finding"]
# Schmalstieg's model is close at 960 cycles, and far out at 1,440. Both of his terms slow down with age, so no choice of constants could
# give him a *knee*, the bend at which the fade speeds up. The chapter on charging ran this model down to 75%. It puts that at {glue:text}`model_to_75:,.0f` cycles, and these cells
# got there in {glue:text}`cells_to_75:,.0f`. We shall use it to 85%, and no further. Even there the curves only cross: before that, it ages the cells too fast.
#
# The fits to the charging paper do well before the knee, but that is luck: they come from three figures about another cell, and they miss the knee too.
#
# ## What each stress costs
#
# If each stress multiplies the life by a factor of its own, then logarithms turn the factors into a sum, and least squares finds them:
#
# $$ \begin{aligned}\log(\text{life})=c&+a\log(\text{depth})+b\log(\text{charging rate})\\
#    &+d\log(\text{discharging rate})\end{aligned} $$ (stress-power)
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
    design = np.column_stack([stresses, np.ones(len(stresses))])
    wanted = np.asarray(outcome, dtype=float)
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
worn_out, fast_C, deep_from = 0.8, 2, 0.4
isu = fleet["isu_ilcc"].copy()
isu["life_Ah"] = [
    reached(lives[name]["throughput_Ah"], lives[name]["capacity_Ah"] / new_Ah, worn_out)
    for name, new_Ah in isu["rated_Ah"].items()
]
isu = isu.dropna(subset="life_Ah")


def _halving(rows: pd.DataFrame) -> pd.DataFrame:
    """What halving each stress multiplies the life by."""
    logs = np.log(rows[[*INPUTS, "life_Ah"]])
    return 0.5 ** resampled(logs[INPUTS], logs["life_Ah"], rows["group"], draws)


is_deep = isu["depth"] >= deep_from
halved, gentle = _halving(isu), _halving(isu[isu["charge_C"] <= fast_C])
deep, shallow = _halving(isu[is_deep]), _halving(isu[~is_deep])

# %% tags=["hide-input"]
# Draw ISU-ILCC's lives against each stress.
if unworn := len(fleet["isu_ilcc"]) - len(isu):
    study.notice(
        f"{unworn} cells never fell to {worn_out:.0%}. They are left out, which makes"
        " the lives look shorter than they are."
    )
exponents, logs = -np.log2(halved.iloc[0]), np.log(isu[[*INPUTS, "life_Ah"]])
effects = (logs[INPUTS] - logs[INPUTS].mean()) * exponents
unexplained = logs["life_Ah"] - logs["life_Ah"].mean() - effects.sum(axis=1)
figure, axes = plots.panels(1, 3, 2.8, sharey=True)
for ax, stress in zip(axes, INPUTS, strict=True):
    line_Ah = np.exp(logs["life_Ah"].mean() + effects[stress])
    alone_Ah = line_Ah * np.exp(unexplained)
    ax.loglog(isu[stress], alone_Ah, ".", ms=4, alpha=0.5, **ROLES["measured"])
    ax.plot(isu[stress], line_Ah, **ROLES["rival"])
    ax.set(xlabel=study.label(stress))
    plots.plain_log_ticks(ax.xaxis)
axes[0].set(ylabel=f"Throughput to {worn_out:.0%} (Ah)")
axes[0].set_xticks([0.05, 0.2, 1])
plots.plain_log_ticks(axes[0].yaxis)
study.figure(
    figure,
    "ISU-ILCC. Deep cycles and the fastest charges shorten the life, but neither"
    " follows its straight line.",
    "Each ISU-ILCC cell's life against each stress, with the fitted effect of the other"
    " two taken out.",
)

# %% [markdown] tags=["finding"]
# Over all the cells, halving the depth gives {glue:text}`isu_depth:.2f` times the throughput, and halving the charging rate {glue:text}`isu_charge:.2f` times.
# But one exponent hides a bend. Without the cells that were charged above 2C, halving the rate gives only {glue:text}`gentle_charge:.2f` times. Halving the
# depth gives {glue:text}`deep:.2f` times among the cycles over 40% deep, and {glue:text}`shallow:.2f` times among the others. That last figure leans on
# the lone condition at the far left. Without it we get {glue:text}`trimmed:.2f`, with an interval of {glue:text}`trimmed_low:.2f` to
# {glue:text}`trimmed_high:.2f`, so a gain is neither shown nor ruled out. We drew both borders, 2C and 40%, after looking at these cells.
#
# Faster *discharging* seems to help. But a cell also ages with time, and a fast test packs more Ah into each week. Time is
# *confounded* with the rates: the experiment cannot tell them apart.

# %% [markdown]
# ```{exercise} Counting cycles, 5 minutes
# :label: stress-cycles
# Write `cycles_lived(cells)`: each row's life in cycles, from the columns `life_Ah`, `rated_Ah` (the capacity) and `depth`. Throughput counts both directions. What does the
# depth's exponent become, and why?
# ```
#
# ```{solution-start} stress-cycles
# :class: dropdown
# ```
# It falls by exactly 1. That part is arithmetic, not ageing.


# %% tags=["solution"]
def cycles_lived(cells: pd.DataFrame) -> pd.Series:
    return cells["life_Ah"] / (2 * cells["rated_Ah"] * cells["depth"])


# %% tags=["check"]
two_cells = pd.DataFrame(
    {"life_Ah": [120, 900], "rated_Ah": [0.25, 3], "depth": [0.4, 0.75]}
)
miscounts = {
    "a cycle passes its charge twice, in and out": [1200, 400],
    "a cycle uses only its depth of the capacity": [240, 150],
    "a shallower cycle passes less, so divide by the depth": [96, 112.5],
}
battnb.expect(cycles_lived, two_cells, gives=[600, 200], slips=miscounts)
in_cycles = -np.log2(_halving(isu.assign(life_Ah=cycles_lived(isu)))["depth"][0])
print(f"The exponent is {in_cycles:.2f} in cycles, and {exponents['depth']:.2f} in Ah.")

# %% [markdown]
# ```{solution-end}
# ```
#
# ```{exercise} Too many witnesses, 10 minutes
# :label: stress-witnesses
# Write `width(stresses, outcome, units)`: the width of the 90% interval for the slope of `charge_C`, when `resampled` redraws the `units` 1,000 times. The check compares
# redrawing cells with redrawing conditions.
# ```
#
# ```{solution-start} stress-witnesses
# :class: dropdown
# ```
# Four cells of one condition are worth little more than one, so redrawing cells claims a precision that the experiment lacks.


# %% tags=["solution"]
def width(stresses: pd.DataFrame, outcome: ArrayLike, units: Sequence[str]) -> float:
    slopes = resampled(stresses, outcome, units, 1000)
    _, low, high = with_interval(slopes["charge_C"])
    return high - low


# %% tags=["check"]
# Units a, b and c have slopes of 3, 6 and 12, and a draw gives the mean of three.
# The draws aaa and ccc each come up under 5% of the time, so the ends are aab and bcc.
rates, made_up = (
    pd.DataFrame({"charge_C": [2, 4] * 3}),
    np.array([-3, 3, -6, 6, -12, 12]),
)
widths = {
    "give the whole width, not half": 3,
    "take the middle 90%, by with_interval": 9,
    "take the low end from the high one": -6,
}
battnb.expect(width, rates, made_up, list("aabbcc"), gives=10 - 4, slips=widths)
as_one = "redraw the units given, whose slopes are now 4.5 and 12"
battnb.expect(width, rates, made_up, list("aaaabb"), gives=7.5, hint=as_one)
for unit, units in {"cell": isu.index, "condition": isu["group"]}.items():
    wide = width(np.log(isu[INPUTS]), np.log(isu["life_Ah"]), list(units))
    print(f"{wide:.2f} by {unit}")

# %% [markdown]
# ```{solution-end}
# ```
#
# Stroebl's cells add temperature, and the top of the window. None of them wore out, so we fit $\text{fade} = k \cdot \text{throughput}^p$ to each,
# and read off the throughput at which it would have lost a tenth. For the gentlest conditions that lies far beyond the end of the test. All share one power $p$, the median of their own, which is {glue:text}`fade_power:.2f`.


# %% tags=["method"]
_LEAST_FADE = 1e-4  # noise can put a check-up above the start


def _fade_power(throughput_Ah: Array, capacity_Ah: Array) -> float:
    # The first check-up after the start has lost too little to take a logarithm of.
    fade = np.maximum(1 - capacity_Ah[2:] / capacity_Ah[0], _LEAST_FADE)
    return float(np.polyfit(np.log(throughput_Ah[2:]), np.log(fade), 1)[0])


def _to_lose_a_tenth(throughput_Ah: Array, capacity_Ah: Array, power: float) -> float:
    grown, fade = throughput_Ah**power, 1 - capacity_Ah / capacity_Ah[0]
    k = grown @ fade / (grown @ grown)
    return float((0.1 / k) ** (1 / power))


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
stroebl = fleet["stroebl"].copy()
columns = ["throughput_Ah", "capacity_Ah"]
check_ups = [lives[name][columns].to_numpy().T for name in stroebl.index]
power = float(np.median([_fade_power(passed, left) for passed, left in check_ups]))
stroebl["life_Ah"] = [
    _to_lose_a_tenth(passed, left, power) for passed, left in check_ups
]
steps, log_life = in_steps(stroebl), np.log(stroebl["life_Ah"])
per_step = resampled(steps, log_life, stroebl["group"], draws)

# %% tags=["hide-input"]
# Draw Stroebl's lives, and fit again with a constant for each laboratory.
in_lab = None
if (stroebl.groupby("lab")["temperature_C"].nunique() > 1).any():
    labs = pd.get_dummies(stroebl["lab"], drop_first=True, dtype=float)
    slopes = resampled(steps.join(labs), log_life, stroebl["group"], draws)
    in_lab = np.exp(-slopes["warmer"])

figure, ax = plots.panels(height_in=3.6)
colours = {23: plots.BLUE, 35: plots.ORANGE, 45: plots.RED}
markers = dict(zip(sorted(set(stroebl["lab"])), "o^s", strict=True))
for (warm_C, lab), rows in stroebl.groupby(["temperature_C", "lab"]):
    look = {"color": colours[warm_C], "ms": 5, "label": f"{warm_C:g} °C, lab {lab}"}
    ax.semilogy(100 * rows["soc_max"], rows["life_Ah"] / 1000, markers[lab], **look)
ax.set(xlabel="SOC at the top of each cycle (%)", ylabel="Life to 90% (1000 Ah)")
plots.plain_log_ticks(ax.yaxis)
plots.legend(figure, 3)
study.figure(
    figure,
    "Stroebl's cells last longer the emptier and the cooler they are kept. One"
    " laboratory ran nearly all the hot tests.",
    "Each cell's fitted life against its top SOC, by temperature and laboratory.",
)

# %% [markdown] tags=["finding"]
# The top SOC and the temperature matter most, and the charging rate, up to 1C, hardly at all. Three
# things are confounded here.
#
# - **Temperature with the laboratory.** Three laboratories shared the work, and each kept mostly to its own temperatures. The effect survives if
#   each laboratory gets a constant of its own, but it then rests mostly on one laboratory's step from 23 to 35 °C.
# - **Depth with the top SOC.** No cycle went below 20%, so every deep cycle was also a high one.
# - **Cycling with time.** Our data give no dates. Much of what heat and a high SOC cost may be ageing that a parked cell would suffer too.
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


# %% tags=["method", "hide-input"]
# Read the charging rates from the names of Severson's policies.
def mean_rate_C(policy: pd.Series) -> pd.Series:
    """Up to 80%, for Severson's policies: `6C(40%)-3C` charges at 6C to 40%, and at 3C
    from there.
    """
    first_C, percent, then_C = (
        policy.str.extract(r"([\d.]+)C\((\d+)%\)-([\d.]+)C").astype(float).T.values
    )
    return pd.Series(80 / (percent / first_C + (80 - percent) / then_C), policy.index)


# %% tags=["hide-input"]
# Draw Tongji's cells, and tabulate the median life of each condition.
tongji = fleet["tongji"]
ends: dict[str, dict[str, float]] = {}
medians, redraw = {}, np.random.default_rng(0)
figure, axes = plots.panels(1, 2, 3.4, sharey=True)
looks = iter([plots.SKY, plots.GREY, plots.PINK, plots.BLUE, plots.ORANGE])
for (warm_C, rate_C), rows in tongji.groupby(["temperature_C", "charge_C"]):
    condition, colour, found = f"{warm_C:g} °C, {rate_C:g}C", next(looks), []
    for name in rows.index:
        age = lives[name]["age_cycles"]
        smooth_Ah = lives[name]["capacity_Ah"].rolling(5, 1, center=True).median()
        soh = 100 * smooth_Ah / smooth_Ah.iloc[0]
        found.append([age.max(), reached(age, soh, 90), reached(age, soh, 85)])
        for ax in axes[[warm_C == 25, rate_C == 0.5]]:
            ax.plot(age, soh, color=colour, lw=0.9, label=condition)
    watched, *at_level = np.transpose(found)
    ends[condition] = {"cells": len(rows)}
    for level, end in zip((90, 85), at_level, strict=True):
        seen, ended = np.fmin(end, watched), np.isfinite(end)
        ends[condition][f"to {level}%"] = median_life(seen, ended)
    # The lives to 85%, as they are and then redrawn.
    picks = [
        np.arange(len(rows)),
        *redraw.integers(len(rows), size=(draws // 4, len(rows))),
    ]
    redrawn = [median_life(seen[pick], ended[pick]) for pick in picks]
    medians[warm_C, rate_C] = np.nan_to_num(redrawn, nan=seen.max())
axes[0].set(title="Three charging rates", xlabel="Cycles", ylabel="SOH (%)")
axes[1].set(title="Three temperatures", xlabel="Cycles", ylim=(70, 102))
plots.legend(figure, 3)
study.figure(
    figure,
    "Tongji's cells. A 1C charge ruins them in a few dozen cycles, and the cool ones,"
    " not the hot ones, meet an early knee.",
    "Tongji's state of health against cycles, by charging rate and by temperature.",
)
study.table(
    pd.DataFrame.from_dict(ends, "index"),
    "Tongji: median cycles to two levels of health",
)

# %% tags=["hide-input"]
# Fit the life of Severson's cells to their charging rate, within each batch.
severson = fleet["severson"].copy()
severson["rate_C"] = mean_rate_C(severson["condition"])
severson = severson.dropna(subset="rate_C")
batches = pd.get_dummies(severson["batch"], drop_first=True, dtype=float)
severson_slopes = resampled(
    np.log(severson[["rate_C"]]).join(batches),
    np.log(severson["life_cycles"]),
    severson["batch"] + severson["condition"],
    draws,
)["rate_C"]

# %% [markdown] tags=["finding"]
# The charging rate that Stroebl's cells ignore ruins Tongji's. And warmth, which costs Stroebl's cells so much, gives Tongji's about twice the life
# to 85%, though it makes little difference down to 90%. A likely reason for both is *lithium plating*: if a charge is too fast for the temperature,
# lithium settles on the anode as metal. Capacities alone cannot prove that.
#
# One might blame the type of cell, but **the type is confounded with the window**: Tongji's cells were charged to full every time, and
# Stroebl's never beyond 80%. Further down, one type of cell will behave in both ways. So a cost measured in one experiment need not carry over to another.
#
# Severson's cells were built for fast charging. Their batches differ twofold in life, so we compare policies only within a batch. Life then
# goes as the mean rate to the power {glue:text}`severson_power:.1f`, which is far steeper than ISU-ILCC's. Most of the policies take the same ten
# minutes, so this rests mostly on the first batch, and much of it on its three slowest cells.
#
# ## Life under a new condition
#
# Suppose that you have tested many conditions, and a customer asks about another. We hold out each of
# ISU-ILCC's conditions in turn, with all its cells, and predict their throughput from the depth and the two rates alone.

# %% tags=["hide-input"]
# Draw how the conditions are held out.
folds = {
    label: [("test" if place == held else "train", 1) for place in range(12)]
    for label, held in [("first fold", 0), ("second fold", 1), ("last fold", 11)]
}
study.diagram(
    diagrams.split(folds, "Conditions, of about four cells each"),
    "No cell is predicted from a sister that was used in the same way.",
    "Three of the folds, each with one condition held out.",
)

# %% [markdown]
# ### The rivals
#
# The first rivals are the power law {eq}`stress-power`, and a straight line in the three stresses. A *quadratic* adds their squares
# and products, and so can bend. *Extra trees* average many random decision trees, and need no formula. Each predicts the logarithm of the life.

# %% tags=["method"]
# From conditions to the logarithm of the life.
Predictor = Callable[[pd.DataFrame], Array]


def power_law(known: pd.DataFrame) -> Predictor:
    design = np.log(known[INPUTS]).assign(c=1)
    slopes = np.linalg.lstsq(design, np.log(known["life_Ah"]))[0]
    return lambda asked: np.log(asked[INPUTS]).assign(c=1).to_numpy() @ slopes


def _polynomial(known: pd.DataFrame, degree: int) -> Predictor:
    terms, wanted = PolynomialFeatures(degree).fit_transform, np.log(known["life_Ah"])
    slopes = np.linalg.lstsq(terms(known[INPUTS]), wanted)[0]
    # A polynomial runs away between few conditions, so hold it to the lives seen.
    return lambda asked: np.clip(
        terms(asked[INPUTS]) @ slopes, min(wanted), max(wanted)
    )


def extra_trees(known: pd.DataFrame, trees: int = 100, seed: int = 0) -> Predictor:
    forest = ExtraTreesRegressor(trees, random_state=seed)
    forest.fit(known[INPUTS], np.log(known["life_Ah"]))
    return lambda asked: forest.predict(asked[INPUTS])


# %% [markdown]
# ```{exercise} A leak between sisters, 15 minutes
# :label: stress-leak
# Write `trees_mape(cells, fold)`, given an array of each cell's fold. Predict each fold from the others by `extra_trees`, and return the mean error over all cells, in % of the true life.
# The check deals out cells, and then whole conditions. Which figure would you promise a customer?
# ```
#
# ```{solution-start} stress-leak
# :class: dropdown
# ```
# The second. Otherwise a cell's sisters, of the same condition, are known, and the trees just look them up.


# %% tags=["solution"]
def trees_mape(cells: pd.DataFrame, fold: NDArray[np.integer]) -> float:
    life_Ah = np.zeros(len(cells))
    for each in set(fold):
        predict = extra_trees(cells[fold != each])
        life_Ah[fold == each] = np.exp(predict(cells[fold == each]))
    return float(100 * np.mean(np.abs(life_Ah / cells["life_Ah"] - 1)))


# %% tags=["check"]
# Trees that know only one life predict it: here they are 150%, 150% and 60% out.
three_cells = pd.DataFrame({"depth": [0.8, 0.8, 0.4], "life_Ah": [200, 200, 500]})
three_cells = three_cells.assign(charge_C=2.0, discharge_C=0.5)
wrong_means = {
    "the trees must not know the fold that they predict": 0,
    "give per cent": 1.2,
    "divide by the true life": 90,
    "average over the cells, not over the folds": 105,
    "take the size of each error": 80,
}
by_condition, one_by_one = np.array([0, 0, 1]), np.array([0, 1, 2])
logarithm = "the trees predict the logarithm of the life"
battnb.expect(
    trees_mape, three_cells, by_condition, gives=120, slips=wrong_means, hint=logarithm
)
looked_up = "two cells find their sister, and the third is 60% out"
battnb.expect(trees_mape, three_cells, one_by_one, gives=20, hint=looked_up)
leaky = trees_mape(isu, np.arange(len(isu)) % 5)
fair = trees_mape(isu, pd.factorize(isu["group"])[0] % 5)
print(f"{leaky:.0f}% by cell, and {fair:.0f}% by condition")

# %% [markdown]
# ```{solution-end}
# ```
#
# ### Wear and overload
#
# The power law fails because one exponent must serve both the many cells that wore out slowly and the few that collapsed. So give it a partner. The
# damage done by each Ah is the inverse of the life, and we let it be the sum of two kinds:
#
# $$ \begin{aligned}\frac{1}{\text{life}}&=\underbrace{e^{p_0+p_2\text{depth}}}_{\text{wear}}\\
#    &+\underbrace{e^{p_1}\,\text{depth}^{p_3}\,(\text{charging rate})^{p_4}\,(\text{discharging rate})^{p_5}}_{\text{overload}}\end{aligned} $$ (stress-damages)
#
# The overload is the power law again, but it is free to be steep, since the wear looks after the gentle conditions. With few conditions either term can grow
# absurdly steep to fit just one of them. A *ridge penalty* prevents that: the fit pays a little for a large value of any of $p_2$ to $p_5$.

# %% tags=["method"]
_PENALTY = 0.1  # an exponent of 1 costs as much as missing one cell's life by a tenth


def _wear_and_overload(known: pd.DataFrame, penalty: float = _PENALTY) -> Predictor:
    inputs = known[INPUTS].to_numpy(float)
    wanted = np.log(known["life_Ah"].to_numpy(float))
    usual = np.median(wanted)  # so that a start from zeros suits cells of any size

    def log_life(p: Array, inputs: Array) -> Array:
        wear, overload = p[0] + p[2] * inputs[:, 0], p[1] + np.log(inputs) @ p[3:]
        return usual - np.logaddexp(wear, overload)

    def misses(p: Array) -> Array:
        return np.append(log_life(p, inputs) - wanted, penalty * p[2:])

    fitted = optimize.least_squares(misses, np.zeros(6)).x
    return lambda asked: log_life(fitted, asked[INPUTS].to_numpy(float))


# %% [markdown]
# A formula can still be far out where its shape is wrong for the cell. The trees assume no shape, so *our method* takes the mean of the two, in logarithms.


# %% tags=["method"]
def _formula_and_trees(known: pd.DataFrame, asked: pd.DataFrame) -> Array:
    return (_wear_and_overload(known)(asked) + extra_trees(known)(asked)) / 2


# %% [markdown]
# For an interval, we hold out known conditions in turn, and take the middle 90% of their errors. This *cross-validated interval*
# has no guarantee, so we count how often it holds.

# %% tags=["method"]
_FOLDS = 5
_FEWEST_CONDITIONS = 10  # leaves each fold eight conditions for the six constants


def life_under(known: pd.DataFrame, asked: pd.DataFrame) -> pd.DataFrame:
    """Life in Ah, its 90% interval, and whether a stress is `outside` those known."""
    for table, needed in ((known, [*INPUTS, "life_Ah"]), (asked, INPUTS)):
        for name, column in table.reindex(columns=needed).items():
            numeric = pd.api.types.is_numeric_dtype(column)
            valid = numeric and (np.isfinite(column) & (column > 0)).all()
            cccv.require(valid, f"every row needs a positive {name}")
        cccv.require(table["depth"].le(1).all(), "give the depth as a share, up to 1")
    cccv.require(
        "group" in known and known["group"].nunique() >= _FEWEST_CONDITIONS,
        f"{_FEWEST_CONDITIONS} conditions are needed, named in `group`",
    )
    fold = pd.factorize(known["group"])[0] % _FOLDS
    errors = np.log(known["life_Ah"].to_numpy(float))
    for each in range(_FOLDS):
        held = fold == each
        errors[held] -= _formula_and_trees(known[~held], known[held])
    ends = np.quantile(errors, [0.05, 0.95])
    life_Ah = np.exp(_formula_and_trees(known, asked)[:, None] + [0, *ends])
    found = pd.DataFrame(life_Ah, asked.index, ["predicted", "lower", "upper"])
    lowest, highest = known[INPUTS].min(), known[INPUTS].max()
    outside = (asked[INPUTS] < lowest) | (asked[INPUTS] > highest)
    return found.assign(outside=outside.any(axis=1))


# %% [markdown]
# Few laboratories can afford so many conditions. So in a second test every method knows only ten, and predicts all the others, for 20 random draws.
#
# Below the five rivals, the table builds our method from the power law: first the wear, then the penalty, then the trees. Its last two rows are
# alternatives. One is the formula with no penalty, held between the shortest and longest lives known, as the line and the quadratic are. The other is the
# library's `forecast`, which averages the trees with a formula of seven constants and no penalty.


# %% tags=["hide-input"]
# Let every method predict the held-out conditions of each test.
_released_forecast = battnb.methods("ageing_stress").improved


def _contest(known: pd.DataFrame, asked: pd.DataFrame) -> pd.DataFrame:
    seen, free = np.log(known["life_Ah"]), _wear_and_overload(known, penalty=0)(asked)
    log_lives = {
        "median": np.log(known["life_Ah"].median()),
        "extra_trees": extra_trees(known)(asked),
        "line": _polynomial(known, 1)(asked),
        "quadratic": _polynomial(known, 2)(asked),
        "power_law": power_law(known)(asked),
        "no_penalty": free,
        "formula": _wear_and_overload(known)(asked),
        "improved": _formula_and_trees(known, asked),
        "clipped": np.clip(free, seen.min(), seen.max()),
        "forecast": _released_forecast(known)(asked),
    }
    found = np.exp(pd.DataFrame(log_lives, asked.index))
    if known["group"].nunique() >= _FEWEST_CONDITIONS:
        found = found.join(life_under(known, asked)[["lower", "upper"]])
    return found.join(asked[["group", "charge_C", "life_Ah"]])


def _held_out(rows: pd.DataFrame) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    fold = pd.factorize(rows["group"])[0] % (4 if quick else len(rows))
    return [(rows[fold != each], rows[fold == each]) for each in np.unique(fold)]


number, groups = pd.factorize(isu["group"])
rng = np.random.default_rng(0)
drawn = [
    np.isin(number, rng.choice(len(groups), _FEWEST_CONDITIONS, replace=False))
    for _ in range(3 if quick else 20)
]
splits = {
    "unseen_condition": _held_out(isu),
    "few_conditions": [(isu[known], isu[~known]) for known in drawn],
    "other_cells": [
        split
        for _, rows in stroebl.groupby("temperature_C")
        for split in _held_out(rows)
    ],
}
guessed = {
    test: pd.concat(battnb.parallel(_contest, jobs, quick), ignore_index=True)
    for test, jobs in splits.items()
}

# %% tags=["hide-input"]
# Score each method on ISU-ILCC.
RIVALS = ["median", "extra_trees", "line", "quadratic", "power_law"]
METHODS = [*RIVALS, "no_penalty", "formula", "improved", "clipped", "forecast"]
ON_ISU = ["unseen_condition", "few_conditions"]


def _gain(test: str, method: str, over: str) -> tuple[float, float]:
    """The fall in mean error, and its standard error with conditions as the units."""
    found = guessed[test]
    errors = 100 * (found[[method, over]].div(found["life_Ah"], axis=0) - 1).abs()
    gains = errors.iloc[:, 1] - errors.iloc[:, 0]
    totals = (gains - gains.mean()).groupby(found["group"]).sum()
    return gains.mean(), totals.std() * np.sqrt(len(totals)) / len(gains)


def _in_words(test: str, method: str, over: str) -> str:
    return "{:.1f} ± {:.1f}".format(*_gain(test, method, over))


def _scores(test: str, subject: str) -> pd.DataFrame:
    found = guessed[test]
    for method in METHODS:
        has_interval = method == "improved" and test in ON_ISU
        study.record(
            test,
            subject,
            method,
            quantity="life",
            unit="Ah",
            x=np.arange(len(found)),
            actual=found["life_Ah"],
            predicted=found[method],
            metrics=["mape"],
            **(found[["lower", "upper"]] if has_interval else {}),
        )
    shares = found[METHODS].div(found["life_Ah"], axis=0)
    errors = 100 * (shares - 1).abs().mean()
    rival = errors[RIVALS].idxmin()
    ours = _gain(test, "improved", rival)
    for metric, value in zip(["gain", "gain_error"], ours, strict=True):
        study.note(test, subject, "improved", metric, "points", value)
    gains = {each: _in_words(test, each, rival) for each in METHODS}
    worst = np.maximum(shares.max(), 1 / shares.min().clip(1e-9))
    shown = {
        "error (%)": errors,
        "gain": gains | {rival: "best rival"},
        "worst": worst.map("×{:.0f}".format).mask(worst > 1e3, "over ×1,000"),
    }
    return pd.DataFrame(shown).rename(index=study.label)


study.table(
    pd.concat({study.label(t): _scores(t, "isu_ilcc") for t in ON_ISU}, axis=1),
    "ISU-ILCC: mean error under a held-out condition; the gain in points over the best"
    " rival, ± its standard error over conditions; and the factor of the worst miss,"
    " either way",
)

# %% [markdown] tags=["finding"]
# A *standard error* says how far chance could move a gain, and a gain under two of them is a tie. **With dozens of conditions our method ties with the quadratic**, which is plain least squares, so use that.
# With ten the quadratic fails, and ours beats the straight line. Take that win as narrow, since its standard error leaves out the luck of the 20 draws.
#
# Of our three added parts, the wear is what lowers the error, though a few harsh conditions give much of that gain. The penalty gains nothing on average: with ten conditions its
# gain is {glue:text}`penalty_gain` points. It is there for the worst miss, for without it
# some predicted lives are next to nothing. A mean error in per cent hides that, since no underestimate can count for more than 100%. It flatters `forecast` in the same way.
# Holding the formula to the lives known guards it as well as the penalty does, but then it could never warn of a life shorter than any yet seen.
# The trees gain nothing here either: {glue:text}`trees_gain` points with all other conditions known. They are there for other types of cell, as we shall see.
#
# **These are not unseen cells, for they shaped the method.** We picked the formula from about a dozen on half of the conditions. We
# then pruned it, and picked the penalty from three values, with the scores of these very tests in view, and those of Stroebl's cells below. We kept the trees for
# their scores on the other cells below, and picked the rivals by their scores too. So no test here is untouched: expect larger errors on your own cells.

# %% tags=["hide-input"]
# Draw the predictions against the lives, and count how often the intervals hold.
held = guessed["unseen_condition"]
figure, axes = plots.panels(1, 2, 3.4, sharex=True, sharey=True)
for ax, method, role in zip(
    axes, ["quadratic", "improved"], ["rival", "improved"], strict=True
):
    ax.loglog(held["life_Ah"], held[method], ".", ms=5, alpha=0.7, **ROLES[role])
    ax.axline((100, 100), (1000, 1000), lw=1, **ROLES["measured"])
    ax.set(title=study.label(method), xlabel="Measured life (Ah)")
axes[0].set(ylabel="Predicted life (Ah)")
for axis in (axes[0].xaxis, axes[0].yaxis):
    plots.plain_log_ticks(axis)
    axis.set_ticks([30, 100, 300, 1000])
study.figure(
    figure,
    "Each cell, predicted without its condition. The two are much alike. A few"
    " cells collapsed, and both promise those too much.",
    "Predicted against measured life, for the quadratic and for our method.",
)

covered = {}
for test in ON_ISU:
    found = guessed[test]
    inside = 100 * found["life_Ah"].between(found["lower"], found["upper"])
    covered[study.label(test)] = {
        "all cells": inside.mean(),
        f"charged at up to {fast_C:g}C": inside[found["charge_C"] <= fast_C].mean(),
        "charged faster": inside[found["charge_C"] > fast_C].mean(),
        "upper end over lower": (found["upper"] / found["lower"]).median(),
    }
study.table(
    pd.DataFrame(covered),
    "How often our 90% intervals hold (%), and their median width",
)

# %% [markdown] tags=["finding"]
# The intervals hold about as often as they should overall, but **not for fast charging**, where the cells that collapse are. They are also wide:
# a condition says little about one cell. Even its *sisters*, the other cells of its condition, miss it by
# {glue:text}`sisters_mape:.0f`%. Once a cell has begun to fade, [forecast from its own curve](life_forecast.ipynb).
#
# ### On another type of cell
#
# We hold out each of Stroebl's conditions, and predict its fitted life from the others at the same temperature, which number
# {glue:text}`fewest_others` to {glue:text}`most_others`. This is a harsh test, since the top SOC matters to these cells and no method is told it.

# %% tags=["hide-input"]
# Score each method on Stroebl's cells.
study.table(
    _scores("other_cells", "stroebl"),
    "Stroebl: the same scores, with the three temperatures pooled",
)

# %% [markdown] tags=["finding"]
# **No method beats the median life, which ignores the stresses altogether.** Ours is {glue:text}`other_mape:.0f`% out against the median's {glue:text}`other_median:.0f`%,
# though the errors scatter so widely that even this is a tie. `forecast` gains {glue:text}`forecast_gain` points on ours, which is a tie too.
#
# The formula alone does worse still, and here the penalty makes its worst miss larger. The trees cut that miss to about the median's, which is why we keep them. Their gain in the mean,
# {glue:text}`trees_gain_other` points, is a tie.
#
# One more check is not rerun here: a dozen conditions of LG M50 cells at 25 °C, from the University of Warwick. Our method tied with
# the formula alone, with `forecast` and with the median, and lost to the quadratic. So on your own cells, hold out conditions as we did, and trust no method until it beats the median.
#
# ## Full charges, frost and parking
#
# None of the five experiments sets a full charge against stopping short, or charges a cold cell. Two more laboratories did both, and [parked cells](shelf_life.ipynb) too.
# Warwick cycled LG M50 cells {cite:p}`warwickcycling` and KIT cycled LG HG2 cells {cite:p}`luh2024`, from 0 °C to 40 or 45 °C.
# Both have silicon in their anodes. We have only each condition's mean.

# %% tags=["hide-input"]
# Draw the cells that were charged in frost, beside warmer or gentler ones.
storage = study.load("storage")
tested = storage.cells.set_index("cell")
tested["window"] = [
    f"{low:.0%} to {high:.0%}"
    for low, high in tested[["soc_min", "soc_max"]].to_numpy()
]
means = dict(list(storage.cycles.groupby("cell")))
figure, axes = plots.panels(1, 2, 3.6, sharey=True)
for ax, clock, chosen, inks in [
    (
        axes[0],
        "age_days",
        "fleet == 'kit' and charge_C == 1 and soc_min > 0",
        [plots.BLUE, plots.SKY, plots.RED, plots.ORANGE],
    ),
    (
        axes[1],
        "age_cycles",
        "fleet == 'warwick' and discharge_C == 0.3 and soc_min == 0 and charge_C < 0.6",
        [plots.SKY, plots.ORANGE, plots.BLUE, plots.RED],
    ),
]:
    rows = tested.query(f"{chosen} and temperature_C in (0, 25)")
    for (name, row), colour in zip(rows.iterrows(), inks, strict=True):
        soh = 100 * means[name]["capacity_Ah"] / means[name]["capacity_Ah"].iloc[0]
        harsh = (
            f"to {row['soc_max']:.0%}"
            if clock == "age_days"
            else f"{row['charge_C']:g}C"
        )
        ax.plot(
            means[name][clock],
            soh,
            ".-",
            color=colour,
            label=f"{row['temperature_C']:g} °C, {harsh}",
        )
    ax.legend(fontsize=9, loc="lower right")
axes[0].set(title="KIT, charged at 1C", xlabel="Days", ylabel="SOH (%)", xlim=(0, 190))
axes[1].set(
    title="Warwick, charged to full", xlabel="Cycles", xlim=(0, 1150), ylim=(20, 102)
)
study.figure(
    figure,
    "At 0 °C, a charge that is both brisk and full ruins a cell within weeks. Charging"
    " more slowly delays that far longer than stopping short does.",
    "State of health of KIT's and Warwick's cells, charged at 0 °C and at 25 °C.",
)

# %% [markdown] tags=["finding"]
# After 28 days of 1C charges to full, KIT's 3 Ah cells keep {glue:text}`frost_full:.2f` Ah at 0 °C, and {glue:text}`room_full:.2f` Ah at 25 °C. Stopping at 90%, they keep
# {glue:text}`frost_short:.2f` Ah even at 0 °C, though not for long. At Warwick, 0.5C at 0 °C leaves {glue:text}`brisk_frost:.0f`% after 160 cycles, and 0.3C leaves {glue:text}`slow_frost:.0f`% after 300.
#
# For each rule, we take each pair of conditions that differ in nothing else, and ask how much longer one takes to lose as much as the other. We ask at a loss of 15%, or
# as far as both got, and again at half of that loss. A smaller window does less in each cycle, so we multiply Warwick's cycles by the window's depth. KIT's data count only days, in which
# a cell that cycles without pause passes about the same charge, whatever its window. Its harshest conditions wore out within two or three
# check-ups, and dead cells drop out of its means, so those ratios are rough.


# %% tags=["method"]
_DEEPEST_HEALTH = 0.85


def _life_ratios(one: pd.DataFrame, other: pd.DataFrame) -> list[float]:
    """How many times as long one takes to fade as far. Each has `age` and `health`."""
    # The nearest curve that never rises, so that one low check-up cannot end a life.
    ours, theirs = (
        optimize.isotonic_regression(each["health"], increasing=False).x
        for each in (one, other)
    )
    deepest = max(ours[-1], theirs[-1], _DEEPEST_HEALTH)
    return [
        reached(one["age"], ours, level) / reached(other["age"], theirs, level)
        for level in (deepest, (1 + deepest) / 2)
    ]


# %% tags=["hide-input"]
# Find the pairs of conditions for each rule.
def _fade(name: str) -> pd.DataFrame:
    own, depth = means[name], tested["soc_max"][name] - tested["soc_min"][name]
    age = own["age_days"].fillna(own["age_cycles"] * depth)
    return pd.DataFrame(
        {"age": age, "health": own["capacity_Ah"] / own["capacity_Ah"].iloc[0]}
    )


def _paired(
    lab: str,
    setting: str,
    follows: object,
    ignores: object,
    among: str = "use == 'cycled'",
) -> pd.DataFrame:
    """A row of ratios for each pair whose `setting` follows the rule and ignores it."""
    rows = tested.query(f"fleet == @lab and {among}")
    names = ["temperature_C", "soc_percent", "window", "charge_C", "discharge_C"]
    others = rows[names].drop(columns=setting).fillna(-1)
    ratios = []
    for _, own in rows.groupby([others[name] for name in others]):
        # The extract omits KIT's two discharging rates at 0.33C, so pair by order.
        sides = (own.index[own[setting] == value] for value in (follows, ignores))
        ratios += [
            _life_ratios(_fade(one), _fade(other))
            for one, other in zip(*sides, strict=False)
        ]
    return pd.DataFrame(ratios)


FULL, PARKED = "window == '0% to 100%'", "use == 'parked'"
MILD, GENTLE = f"{FULL} and temperature_C == 25", "soc_min > 0 and charge_C < 1"
PAIRED: dict[str, list[tuple]] = {
    "Stop lower": [
        ("warwick", "at 85%, not 100%", "window", "0% to 85%", "0% to 100%"),
        ("warwick", "0% to 85%, not 15% to 100%", "window", "0% to 85%", "15% to 100%"),
        ("kit", "at 90%, not 100%", "window", "10% to 90%", "10% to 100%"),
    ],
    "Charge slowly": [
        ("warwick", "0.3C, not 0.5C, at 25 °C", "charge_C", 0.3, 0.5, MILD),
        ("warwick", "0.5C, not 0.7C, at 25 °C", "charge_C", 0.5, 0.7, MILD),
    ],
    "Keep cool": [
        ("warwick", "25 °C, not 45 °C", "temperature_C", 25, 45, FULL),
        ("kit", "25 °C, not 40 °C, from 0% to 100%", "temperature_C", 25, 40, FULL),
        ("kit", "the same, from 10% and at 0.33C", "temperature_C", 25, 40, GENTLE),
        ("warwick", "parked at 25 °C, not 45 °C", "temperature_C", 25, 45, PARKED),
        ("kit", "parked at 25 °C, not 40 °C", "temperature_C", 25, 40, PARKED),
    ],
    "Do not run flat": [
        ("warwick", "stop at 15%, not 0%", "window", "15% to 100%", "0% to 100%"),
        ("kit", "stop at 10%, not 0%", "window", "10% to 100%", "0% to 100%"),
    ],
    "Mind the frost": [
        (
            "warwick",
            "0.3C, not 0.5C, at 0 °C",
            "charge_C",
            0.3,
            0.5,
            f"{FULL} and temperature_C == 0",
        ),
        (
            "warwick",
            "25 °C, not 0 °C, at 0.5C",
            "temperature_C",
            25,
            0,
            f"{FULL} and charge_C == 0.5",
        ),
        (
            "warwick",
            "25 °C, not 0 °C, at 0.3C",
            "temperature_C",
            25,
            0,
            f"{FULL} and charge_C == 0.3",
        ),
        (
            "kit",
            "25 °C, not 0 °C, at 1C or more",
            "temperature_C",
            25,
            0,
            "charge_C >= 1",
        ),
        ("kit", "25 °C, not 0 °C, at 0.33C", "temperature_C", 25, 0, "charge_C < 1"),
    ],
    "Park wisely": [
        *(
            (lab, "at 50%, not 100%", "soc_percent", 50, 100, PARKED)
            for lab in ("warwick", "kit")
        ),
        *(
            (lab, "at 90%, not 100%", "soc_percent", 90, 100, PARKED)
            for lab in ("warwick", "kit")
        ),
        ("warwick", "at 80%, not 100%", "soc_percent", 80, 100, PARKED),
        *(
            (lab, "at 10%, not 50%", "soc_percent", 10, 50, PARKED)
            for lab in ("warwick", "kit")
        ),
    ],
}

# %% [markdown]
# ## The advice that survives
#
# Each figure is how many times as many Ah a cell delivers, before the same loss, if you follow the rule. An interval that includes 1 shows no gain. The intervals are from redrawn
# conditions. For Tongji we could only redraw cells, which makes its intervals too narrow; only three ran at 35 °C. Stroebl's lives are read off fitted
# curves, and their intervals take the power $p$ as known. For Warwick and KIT we give the median ratio, and the whole range over the pairs and the two losses.
# A range that includes 1 means that they disagree. A parked cell's life is counted in days, so a gap of a point or less in its health can make a large ratio.

# %% tags=["hide-input"]
# Tabulate what each rule is worth in each experiment.
less = np.exp(-per_step)  # the life, one step lower
EVIDENCE: dict[str, list[tuple[str, str, Any]]] = {
    "Stop lower": [("stroebl", "10 points lower, from 80% or less", less["higher"])],
    "Top up often": [
        ("isu_ilcc", f"half the depth, above {deep_from:.0%}", deep["depth"]),
        ("isu_ilcc", f"half the depth, below {deep_from:.0%}", shallow["depth"]),
        ("stroebl", "30% deep, not 60%, up to the same SOC", less["deeper"] ** 3),
    ],
    "Charge slowly": [
        ("stroebl", "half the rate, between 0.2C and 1C", less["faster_charge"]),
        ("isu_ilcc", "half the rate, between 0.5C and 3C", halved["charge_C"]),
        ("isu_ilcc", f"half the rate, up to {fast_C:g}C only", gentle["charge_C"]),
        ("tongji", "0.25C, not 0.5C, at 25 °C", medians[25, 0.25] / medians[25, 0.5]),
        ("tongji", "0.5C, not 1C, at 25 °C", medians[25, 0.5] / medians[25, 1]),
        ("severson", "4C, not 4.8C", (4 / 4.8) ** severson_slopes),
    ],
    "Keep cool": [
        ("stroebl", "10 K cooler, between 23 and 45 °C", less["warmer"]),
        ("stroebl", "the same, within a laboratory", in_lab),
        ("tongji", "35 °C, not 45 °C", medians[35, 0.5] / medians[45, 0.5]),
        ("tongji", "25 °C, not 35 °C", medians[25, 0.5] / medians[35, 0.5]),
    ],
}


def _note_ratio(experiment: str, subject: str, method: str, ratios: ArrayLike) -> str:
    values = with_interval(ratios)
    for metric, value in zip(["life_ratio", "low90", "high90"], values, strict=True):
        study.note(experiment, subject, method, metric, "", value)
    return "×{:.2f} ({:.2f} to {:.2f})".format(*values)


def _note_pairs(subject: str, method: str, ratios: pd.DataFrame) -> str:
    values = np.quantile(ratios, [0.5, 0, 1])
    for metric, value in zip(["life_ratio", "least", "most"], values, strict=True):
        study.note("advice", subject, method, metric, "", value)
    return "×{:.2f} ({:.2f} to {:.2f})".format(*values)


advice = []
for rule in EVIDENCE | PAIRED:
    for subject, change, ratios in EVIDENCE.get(rule, []):
        if ratios is not None:
            effect = _note_ratio("advice", subject, f"{rule}: {change}", ratios)
            advice.append([rule, change, effect, study.label(subject)])
    for lab, change, *pairing in PAIRED.get(rule, []):
        ratios = _paired(lab, *pairing)
        pairs = f"{len(ratios)} pairs" if len(ratios) > 1 else "1 pair"
        effect = _note_pairs(lab, f"{rule}: {change}", ratios)
        advice.append([rule, change, effect, f"{study.label(lab)}, {pairs}"])
study.table(
    pd.DataFrame(advice, columns=["Rule", "Change", "Life (interval)", "Seen on"]),
    f"What each rule is worth. Life is to {worn_out:.0%} for ISU-ILCC, 80% for"
    " Severson, 85% for Tongji, and 90% for Stroebl. For Warwick and KIT it is to"
    f" {_DEEPEST_HEALTH:.0%} or as far as both of a pair got, which for parked cells"
    " is often only 95%",
    index=False,
)

# %% [markdown] tags=["finding"]
# - **Stop lower** helped Stroebl's cells below 80%, and KIT's in every pair. At Warwick there was no clear gain: stopping at 85% did better at 25 °C, and worse in a short test at 45 °C.
#   Counted in cycles it would seem to give {glue:text}`short_cycles:.2f` times the life, but each cycle was smaller. A window of the same size did better at the top than at the bottom.
# - **Top up often** helped ISU-ILCC's cells if their cycles were deep, and not clearly otherwise. It helped Stroebl's a little. Our data do not say
#   where ISU-ILCC's windows lay, so their depth may stand in part for their SOC.
# - **Charge slowly** is worth anything from nothing to several times the life.
# - **Keep cool** helped parked cells, Stroebl's, and mostly Warwick's. At 25 °C it harmed Tongji's, which were charged to full. KIT's did both: coolness mostly harmed those that ran from empty to full,
#   and helped those that were used gently.
# - **Do not run flat** usually gained more than stopping short, down to 85% health. But at 40 °C KIT's gain faded later in life, and in a cold, fast charge stopping short mattered more.
#   Silicon works hardest near empty, so cells without it may differ.
# - **Mind the frost** is a rule about the rate. At 0 °C, 0.5C ruined Warwick's cells. At 0.3C they lasted at least as long as at 25 °C, as far as both were tested, though one condition then met a knee.
#   KIT's were harmed even at 0.33C. The harm does not begin at freezing: Warwick's 0.5C did much of it at 10 °C.
# - **Park wisely** means low. Half full beat full in most pairs, and 10% beat half full in all. But **full is not always the worst**: Warwick's cells did a little worse at 80% and at 90%.
#
# No cell here was cycled from 20% to 80% beside one that was charged to full, and none was charged below 0 °C.
#
# ## Choosing a protocol
#
# A *protocol* is a window and a charging rate. We simulate each on the plausible cell of the chapter on charging, in a car that goes
# 400 km on a full charge and 80 km a day. Schmalstieg's model gives the life, down to 85%.
#
# A search will find wherever a model is too kind, so we fence it in. Windows lie between 20% and 80%, and rates between 0.2C and
# 1C, as in Stroebl's tests. The cell must stay at or under 40 °C, the top of the range that BLAST-Lite gives for Schmalstieg's model.
#
# The *Pareto front* is the set of protocols that no other beats on all three of life, charging time, and distance
# between charges.


# %% tags=["method"]
HOTTEST_C = 40.0
_OVERSHOOT_K = 0.1  # a pump that is set to the limit passes it by a hair
_EDGES_SOC = np.arange(20, 81, 5) / 100
_RATES_C = (0.2, 0.4, 0.6, 0.8, 1.0)
_LEAST_DEPTH = 0.3  # a shallower window means plugging in nearly every day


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
        "minutes_per_100km": 100 * charged.duration_s / 60 / between_km,
        "between_km": between_km,
        "peak_C": charged.peak_C,
        "distance_km": cccv.life(fade, charged, driver)["distance"],
    }
    return pd.DataFrame(found)


# %% [markdown]
# The search tries every window and rate inside the fence. To recommend one, we take the longest life among those that are at least 30 points deep, and
# about as quick as the usual charge.


# %% tags=["method"]
def search(
    cell: cccv.Cell, usual: cccv.Plan, cooling: cccv.Cooling, driver: cccv.Driver
) -> pd.DataFrame:
    """Row 0 is the `usual` plan. The others lie inside its window, and the fence."""
    edges = [soc for soc in _EDGES_SOC if usual.start_soc <= soc <= usual.target_soc]
    cccv.require(
        len(edges) > 1,
        "the usual window must cover a tenth of the SOC between 20% and 80%",
    )
    plans = [(*ends, rate) for ends in combinations(edges, 2) for rate in _RATES_C]
    start, target, rate_C = np.transpose(plans)
    tried = replace(usual, start_soc=start, target_soc=target, rates_C=(rate_C,))
    both = [outcomes(cell, plan, cooling, driver) for plan in (usual, tried)]
    found = pd.concat(both, ignore_index=True)
    found["allowed"] = (found.index > 0) & (found["peak_C"] <= HOTTEST_C + _OVERSHOOT_K)
    aims = found.loc[
        found["allowed"], ["minutes_per_100km", "between_km", "distance_km"]
    ]
    costs = (aims * [1, -1, -1]).round(2).to_numpy()
    return found.assign(front=found.index.isin(aims.index[pareto_front(costs)]))


def recommended(protocols: pd.DataFrame, slower: float = 1.05) -> int:
    """The row with the longest life. A wish that no row can meet is dropped."""
    left, minutes = protocols.iloc[1:], protocols["minutes_per_100km"]
    depth = (protocols["target_soc"] - protocols["start_soc"]).round(3)
    quick_enough = minutes <= slower * minutes.iloc[0]
    for wish in (protocols["allowed"], depth >= _LEAST_DEPTH, quick_enough):
        if wish[left.index].any():
            left = left[wish[left.index]]
    return int(left["distance_km"].idxmax())


# %%
habit, driver = cccv.Plan(0.2, 0.8), cccv.Driver(end_of_life=0.85)
protocols = search(cccv.plausible_cell(), habit, cccv.Cooling(), driver)
usual, best = protocols.iloc[0], protocols.loc[recommended(protocols)]

# %% tags=["hide-input"]
# Draw each protocol's life against its distance between charges.
figure, ax = plots.panels(height_in=3.8)
points = protocols[["between_km", "distance_km"]] / [1, 1000]
allowed, ring = protocols["allowed"], {"ms": 9, "mfc": "none", **ROLES["measured"]}
dots = ax.scatter(*points[allowed].T.values, 14, 100 * protocols["target_soc"][allowed])
ax.plot(*points[protocols["front"]].T.values, "o", label="Pareto front", **ring)
for method, row, role in [("usual", usual, "baseline"), ("improved", best, "improved")]:
    label = f"{row['start_soc']:.0%} to {row['target_soc']:.0%}"
    ax.plot(*points.loc[row.name], "*", ms=18, mec="white", label=label, **ROLES[role])
    for metric in ("between_km", "distance_km"):
        study.note(
            "search", "plausible", method, metric, "km", row[metric], "simulated"
        )
ax.set(
    xlabel="Distance between charges (km)",
    ylabel=f"Life to {driver.end_of_life:.0%} (1000 km)",
)
figure.colorbar(dots, label="Top SOC (%)")
plots.legend(figure)
study.figure(
    figure,
    "Life is bought with convenience. The rates of each window lie almost on one"
    " spot, since the model has no term for the rate.",
    "Simulated life against distance between charges, with the Pareto front ringed.",
    data="simulated",
)

# %% [markdown]
# The search recommends {glue:text}`best_plan`, in place of 20% to 80%. The
# model that chose it is no fair judge of it, so the folded cell asks the fit to Stroebl's cells, which set only the fence.

# %% tags=["hide-input"]
# Compare the two protocols by the fit to Stroebl's cells.
pair = pd.DataFrame([usual, best]).assign(discharge_C=1.0, temperature_C=25.0)
pair = pair.rename(columns={"target_soc": "soc_max", "rate_C": "charge_C"})
pair["depth"] = pair["soc_max"] - pair["start_soc"]
audit = np.exp(per_step @ in_steps(pair).diff().iloc[1])

# %% [markdown] tags=["finding"]
# Schmalstieg's model promises {glue:text}`promised:.1f` times the distance, for charging twice as often. Stroebl's cells suggest {glue:text}`audit`.
# Two types of cell agree on the direction, and not on the size, so count on the smaller at most. Neither says that
# 1C is safe for *your* cell: it was not for Tongji's.
#
# ## On your data
#
# `battnb run cccv_lifetime --data my_table.csv` runs this search on your own cell's circuit. If you have aged cells under ten conditions or
# more, put a row for each cell in a table, with `group`, `depth`, `charge_C`, `discharge_C` and `life_Ah`:
#
# ```python
# from battnb.library import ageing_stress as stress
# stress.life_under(my_cells, new_conditions)
# ```
#
# Distrust any row that it marks as `outside`. Give the depth as a share, from 0 to 1. One temperature is assumed, and no other stress,
# such as the top SOC, may vary much.

# %% [markdown]
# ## An open project
#
# ```{exercise} Give Schmalstieg a knee, open project
# :label: stress-knee
# Write `with_knee(cycles, onset, sharpness)`, which subtracts a third term, `0.1 * (cycles / onset) ** sharpness`, from `schmalstieg_on_rwth(cycles)`. The check fits it to the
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
two_ages = np.array([400.0, 1200.0])
taken = "what is subtracted", lambda health: schmalstieg_on_rwth(two_ages) - health
signs = {"subtract the term, do not add it": [-0.025, -0.225]}
battnb.expect(with_knee, two_ages, 800, 2, of=taken, gives=[0.025, 0.225], slips=signs)
cubed = "the sharpness is the power of cycles / onset"
battnb.expect(with_knee, two_ages, 2000, 3, of=taken, gives=[8e-4, 0.0216], hint=cubed)
knee, _ = optimize.curve_fit(with_knee, ages, mean_soh / 100, [1200, 5])
before = np.abs(curves["schmalstieg"] - mean_soh).mean()
after = np.abs(100 * with_knee(ages, *knee) - mean_soh).mean()
print(f"The mean error goes from {before:.1f} to {after:.1f} points.")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
long_ages = np.arange(0.0, 10_000)
trimmed = with_interval(_halving(isu[isu["depth"].between(0.1, deep_from)])["depth"])
by_group = np.log(isu["life_Ah"]).groupby(isu["group"])
sisters_Ah = np.exp(by_group.transform(lambda own: (own.sum() - own) / (len(own) - 1)))


def _kept_Ah(lab: str, where: str, **age: float) -> float:
    ((column, value),) = age.items()
    own = means[tested.query(f"fleet == @lab and {where}").index.item()]
    return float(np.interp(value, own[column], own["capacity_Ah"]))


study.quote(
    short_cycles=np.median(_paired("warwick", "window", "0% to 85%", "0% to 100%"))
    / 0.85
)
AT_1C, IN_FROST = (
    "charge_C == 1 and soc_min > 0",
    "temperature_C == 0 and discharge_C == 0.3",
)
study.quote(
    frost_full=_kept_Ah(
        "kit", f"{AT_1C} and temperature_C == 0 and soc_max == 1", age_days=28
    ),
    room_full=_kept_Ah(
        "kit", f"{AT_1C} and temperature_C == 25 and soc_max == 1", age_days=28
    ),
    frost_short=_kept_Ah(
        "kit", f"{AT_1C} and temperature_C == 0 and soc_max < 1", age_days=28
    ),
)
for name, rate_C, count in [("brisk_frost", 0.5, 160), ("slow_frost", 0.3, 300)]:
    new_Ah, old_Ah = (
        _kept_Ah("warwick", f"{IN_FROST} and charge_C == {rate_C}", age_cycles=age)
        for age in (0, count)
    )
    study.quote(**{name: 100 * old_Ah / new_Ah})
others = [known["group"].nunique() for known, _ in splits["other_cells"]]
study.quote(
    many=len(groups) - 1,
    model_to_75=round(reached(long_ages, schmalstieg_on_rwth(long_ages), 0.75), -1),
    cells_to_75=round(reached(ages, mean_soh, 75), -1),
    fade_power=power,
    isu_depth=halved["depth"][0],
    isu_charge=halved["charge_C"][0],
    gentle_charge=gentle["charge_C"][0],
    deep=deep["depth"][0],
    shallow=shallow["depth"][0],
    **dict(zip(["trimmed", "trimmed_low", "trimmed_high"], trimmed, strict=True)),
    severson_power=severson_slopes[0],
    improved_mape=study.value("unseen_condition", "isu_ilcc", "improved", "mape"),
    rival_mape=study.value("unseen_condition", "isu_ilcc", "quadratic", "mape"),
    penalty_gain=_in_words("few_conditions", "formula", "no_penalty"),
    trees_gain=_in_words("unseen_condition", "improved", "formula"),
    trees_gain_other=_in_words("other_cells", "improved", "formula"),
    forecast_gain=_in_words("other_cells", "forecast", "improved"),
    other_mape=study.value("other_cells", "stroebl", "improved", "mape"),
    other_median=study.value("other_cells", "stroebl", "median", "mape"),
    fewest_others=min(others),
    most_others=max(others),
    sisters_mape=float(battnb.score("mape", isu["life_Ah"], sisters_Ah)),
    best_plan=f"{best.start_soc:.0%} to {best.target_soc:.0%} at {best.rate_C:g}C",
    promised=best["distance_km"] / usual["distance_km"],
    audit=_note_ratio("audit", "stroebl", "improved", audit),
)
study.require(ON_ISU, ["isu_ilcc"], METHODS, ["mape"])
study.require(["other_cells"], ["stroebl"], METHODS, ["mape"])
study.finish()
