# ---
# jupyter:
#   battnb:
#     trained: ["seeds/*"]
#     data: [nasa]
# ---

# %% [markdown]
# # How to test a battery model
#
# Most mistakes in testing make the score look *better*, so nothing prompts you to look for them. This page makes five of them on purpose, each beside the
# honest version. You need a little NumPy and [the basics](battery_basics.ipynb).
#
# The task throughout is to predict the state of health (SOH) of one of NASA's cells {cite:p}`saha2007`. That is its capacity, as a percentage of the
# *rated capacity* that its maker promises. In the code, `soh` holds it for each `cycle`, and `late` marks the last fifth of the cycles.
#
# We score by the *mean absolute error* (MAE), in *points* of SOH, short for percentage points. To predict 88% when the truth is 90% is an error of 2 points.

# %% tags=["parameters", "remove-cell"]
quick: bool = False  # has no effect here
simulated: bool = False

# %% tags=["hide-input"]
# Load one cell's state of health, and mark the last fifth of its cycles as late.
import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import r2_score

import battnb
from battnb.study import diagrams, plots, verdicts
from battnb.study.plots import ROLES

study = battnb.Study("how_to_test", simulated)
tables = study.load("nasa")
name = tables.names[0]
soh = (
    100
    * tables.cell(name).cycles["capacity_Ah"].to_numpy()
    / tables.cells["rated_Ah"][0]
)
cycle = np.arange(1, len(soh) + 1)
late = cycle > 0.8 * len(soh)

# %% [markdown]
# ## 1. No baseline
#
# Let us predict each cycle as the mean of the five before it. Then we report $R^2$, the share of the variation explained, on which 1 is perfect.

# %%
windows = np.lib.stride_tricks.sliding_window_view(soh[:-1], 5)
guesses = {"mean of five": windows.mean(axis=1), "same as last": windows[:, -1]}

# %% tags=["hide-input"]
# Score both guesses, and show them side by side.
for method, guess in guesses.items():
    study.note("baseline", name, method, "r2", "", r2_score(soh[5:], guess))
    mae = battnb.score("mae", soh[5:], guess)
    study.note("baseline", name, method, "mae", "% SOH", mae)
study.compare(
    "A model alone, and beside a baseline", columns="metric", experiment="baseline"
)

# %% [markdown] tags=["finding"]
# The first row looks superb, until you see the second. A *baseline* is the dullest method that could do the job, scored on the same test data. A score means
# nothing without one.
#
# ## 2. Leakage

# %% [markdown]
# *Leakage* is any way in which a model gets to know what it could not know in use. The commonest is a random *split* of the data into a part for
# training and a part for the test. We keep a fifth of the cycles for the test, first at random and then from the end. The model is a *random forest*, an average
# of many decision trees, and it predicts SOH from the cycle number.

# %%
splits = {
    "random split": np.random.default_rng(0).permutation(late),
    "split in time": late,
}
forecasts = {}
for method, test in splits.items():
    forest = RandomForestRegressor(random_state=0).fit(cycle[~test, None], soh[~test])
    forecasts[method] = forest.predict(cycle[test, None])

# %% tags=["hide-input"]
# Score and draw the predictions under each split.
figure, axes = plots.panels(1, 2, sharey=True)
for ax, (method, test) in zip(axes, splits.items(), strict=True):
    study.record(
        "leakage",
        name,
        method,
        quantity="soh",
        unit="% SOH",
        x=cycle[test],
        actual=soh[test],
        predicted=forecasts[method],
    )
    ax.plot(cycle, soh, lw=1, label="actual", **ROLES["measured"])
    ax.plot(cycle[test], forecasts[method], ".", label="predicted", **ROLES["flawed"])
    ax.set(
        title=f"{method}: MAE {study.value('leakage', name, method):.2f}",
        xlabel="Cycle",
    )
axes[0].set(ylabel="SOH (%)")
plots.legend(figure)
study.figure(
    figure,
    "With a random split, each test cycle has its neighbours in the training set. Asked"
    " about the real future, the same model fails.",
    "Predictions of a random forest under a random split and under a split in time.",
)

# %% [markdown]
# Split the way that the model will be used: by time, or by whole cells. If it must cope with a new *condition*, such as another temperature, keep
# all the cells of one condition for the test. The *validation* part is for choosing the model's settings.

# %% tags=["hide-input"]
# Draw four ways to split the data.
study.diagram(
    diagrams.split(
        {
            "at random (leaks)": [
                ("test" if place % 5 == 2 else "train", 1) for place in range(24)
            ],
            "by time": [("train", 4), ("validate", 1), ("test", 1)] * 4,
            "by cell": [("train", 6), ("validate", 6), ("train", 6), ("test", 6)],
            "by condition": [("train", 6), ("validate", 6), ("test", 6), ("test", 6)],
        },
        "Four cells' lives, end to end. The last two were used alike",
    ),
    "Each split answers its own question: this cell's future, a new cell, or a new way"
    " of using one. The random split answers none.",
    "Four ways to divide the cycles of four cells into training, validation and test"
    " data.",
)

# %% [markdown]
# If you scale the inputs, take their mean and spread from the training part alone. And test for leaks directly: change everything
# after a prediction's moment, and check that the prediction stays the same.
#
# ## 3. The lucky seed
#
# A neural network starts from random weights. A *seed* is the number that fixes those random choices. We train twenty of the [NARX chapter's](soh_narx.ipynb) networks to forecast five cycles ahead. They differ only in their seeds.

# %%
from battnb.library import soh_narx as narx

targets, series = np.flatnonzero(late), soh[:, None]
model = narx.fit_narx(
    series[: targets[0] - 4], 5, epochs=200, activation="tanh", seeds=range(20)
)
errors = battnb.score("mae", soh[targets], model.open_loop(series, targets, 5))

# %% tags=["hide-input"]
# Show the best seed's error beside that of all the seeds.
study.note("seeds", name, "best seed on the test", "mae", "% SOH", errors.min())
study.note("seeds", name, "all twenty", "mae", "% SOH", errors)
study.compare(
    "The best seed, and the mean and standard deviation of all",
    columns="metric",
    experiment="seeds",
)

# %% [markdown]
# You could not have picked that seed without seeing the test's answers. The same goes for any setting chosen by its test score. Choose on a separate *validation* set, test once,
# and report the spread.
#
# ## 4. Error bars that nobody checked
#
# A 90% interval promises to hold the truth nine times in ten. How often it does is its *coverage*. The tempting way to set its width is by the errors on the training data.
# The honest way is by errors on cycles that the model had not seen when it forecast them. Our model is a straight line through the last 30 known cycles.


# %%
def line_at(cycle: np.ndarray, soh: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A line through the last 30 of these cycles, read at the cycles `wanted`."""
    return np.polyval(np.polyfit(cycle[-30:], soh[-30:], 1), wanted)


predicted = line_at(cycle[~late], soh[~late], cycle[late])
in_training = line_at(cycle[~late], soh[~late], cycle[~late][-30:]) - soh[~late][-30:]

# The same forecast, made from each earlier cycle that leaves room to check it.
earlier = []
for known in range(30, (~late).sum() - late.sum() + 1):
    ahead = slice(known, known + late.sum())
    earlier.append(line_at(cycle[:known], soh[:known], cycle[ahead]) - soh[ahead])
margins = {
    "from training errors": np.quantile(np.abs(in_training), 0.9),
    "from past forecasts": np.quantile(np.abs(earlier), 0.9, axis=0),
}

# %% tags=["hide-input"]
# Score both intervals, and show their width and coverage.
for method, reach in margins.items():
    study.record(
        "intervals",
        name,
        method,
        quantity="soh",
        unit="% SOH",
        x=cycle[late],
        actual=soh[late],
        predicted=predicted,
        lower=predicted - reach,
        upper=predicted + reach,
    )
study.compare(
    "Two 90% intervals round one straight-line forecast: mean width (% SOH) and"
    " coverage (%)",
    columns="metric",
    experiment="intervals",
    metric=["width90", "coverage90"],
)

# %% [markdown] tags=["finding"]
# The narrow interval looks more impressive, and breaks its promise. The honest one is much wider, and here too cautious. Always report coverage
# beside width.
#
# ## 5. A verdict made to fit

# %% [markdown]
# When is a paper "reproduced"? Decide after seeing your result, and the answer will be "always". So this book fixes [one rule](../manual/results.md#verdicts) for every
# chapter: an error is reproduced if our mean over seeds is at most 1.25 times the paper's.
#
# Even that can flatter. Imagine a paper that reports an error of 3 points on these late cycles. We judge our networks against it, first alone, and then
# beside a fixed guess: the last SOH before those cycles.

# %%
constant = battnb.score("mae", soh[late], soh[~late][-1])
print("Judged alone:         ", verdicts.verdict([verdicts.error(errors, 3.0)]))
print(
    "Beside a fixed number:",
    verdicts.verdict([verdicts.error(errors, 3.0, constant_guess=float(constant))]),
)
study.finish()

# %% [markdown] tags=["finding"]
# Our networks pass easily, but so does the fixed guess. Passing therefore says nothing about the networks.

# %% [markdown]
# A verdict alone can mislead, so each one in this book comes with a second answer: does the method beat the best baseline?
