# ---
# jupyter:
#   battnb:
#     trained: ["h*/narx*"]
#     data: [nasa]
#     paper: "Prediction of Lithium battery State of Health (SOH) based on a Nonlinear Autoregressive Exogenous model. Sao Do University Scientific Journal 2 (89), 2025"
# ---

# %% [markdown]
# # Forecasting state of health with a NARX network
#
# A battery holds a little less charge each time it is used. Whoever runs a fleet of them wants to know how
# much it will hold next week, so as to replace it neither too early nor too late.
#
# The paper of this chapter {cite:p}`narx2025` forecasts that with a small neural network, fed with the last
# ten cycles of a cell's life. It reports errors of about one percentage point, up to ten cycles ahead.

# %% [markdown]
# **The answer.** The one-cycle errors reproduce, but they prove little: the paper's mean error is {glue:text}`paper_h1:.2f` points, and
# guessing that the next cycle will equal the last one gives {glue:text}`persistence_h1:.2f`. Our rebuild beats that guess on three
# cells of four. The paper's ten-cycle error, {glue:text}`paper_h10:.2f`, beats every baseline here. We get near it only with
# settings that our validation did not pick.
#
# ```{glue} verdicts
# ```
#
# Errors are in points of state of health (SOH), averaged over four cells. [The manual](../manual/results.md)
# gives the rule behind the verdicts.
#
# **You will learn** to turn a charging curve into health features, to train a small network, to
# test a forecast against a baseline, and to choose settings without touching the test. **You need** Python, NumPy and the idea
# of gradient descent, and nothing about batteries. **The run** takes {glue:text}`run_minutes:.1f` minutes on two
# cores.

# %% tags=["parameters"]
quick: bool = False  # fewer seeds, and no search over settings
simulated: bool = False  # use the stand-in even where the measurements are present
seeds: int = 10
quick_seeds: int = 3  # the most that a quick run uses
lags: int = 10
hidden_units: int = 32
train_fraction: float = 0.8

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

import battnb

Array = NDArray[np.floating]
Index = NDArray[np.int64]

# %% tags=["hide-input"]
# Check the parameters, and open the study that collects the results.
from battnb.study import diagrams, plots, verdicts
from battnb.study.plots import ROLES

if min(seeds, quick_seeds, lags, hidden_units) < 1 or not 0.5 <= train_fraction <= 0.95:
    raise battnb.InputError(
        "seeds, lags and hidden_units must be at least 1, and train_fraction 0.5 to"
        " 0.95; quick_seeds must be at least 1 too"
    )
torch.set_num_threads(1)  # the matrices are too small to share out
HORIZONS = (1, 5, 10)
study = battnb.Study("soh_narx", simulated, as_in_paper=train_fraction == 0.8)

# %% [markdown]
# ## The data
#
# NASA's Ames laboratory charged and discharged four lithium-ion cells, each about the size of a finger, until
# they wore out {cite:p}`saha2007`. One charge and one discharge make a *cycle*.
#
# The charge that a full cell delivers is its *capacity*, in ampere-hours (Ah). These cells were sold as 2 Ah,
# and the *state of health* of cycle $t$ is its capacity as a percentage of that rating:
#
# $$ y_t = 100\,\frac{\text{capacity}_t}{2\ \text{Ah}} $$ (narx-soh)
#
# We follow the paper, and keep the last fifth of each cell's life for testing.

# %%
tables = study.load("nasa")
cells = tables.names
rated_Ah = tables.cells.set_index("cell")["rated_Ah"]
soh = {
    name: 100 * tables.cell(name).cycles["capacity_Ah"].to_numpy() / rated_Ah[name]
    for name in cells
}
first_test = {name: int(train_fraction * len(soh[name])) for name in cells}
test = {name: np.arange(first_test[name], len(soh[name])) for name in cells}

# %% tags=["hide-input"]
# Draw each cell's health, with its test cycles shaded.
figure, axes = plots.panels(2, 2, 4.2, sharex=True, sharey=True)
for ax, name in zip(axes, cells, strict=False):
    ax.plot(np.arange(len(soh[name])) + 1, soh[name], **ROLES["measured"])
    ax.axvspan(
        first_test[name] + 1,
        len(soh[name]),
        color=plots.SKY,
        alpha=0.2,
        lw=0,
        label="test cycles",
    )
    ax.set_title(name)
figure.supxlabel("Cycle", fontsize=11)
figure.supylabel("SOH (%)", fontsize=11)
plots.legend(figure)
study.figure(
    figure,
    "Health falls slowly, but now and then it jumps back up (the paper's figure 1). The"
    " jumps follow pauses in the test, and the first three cells, which were cycled"
    " together, jump on the same cycles.",
    "State of health against cycle number for four cells, with the test cycles shaded.",
)

# %% [markdown]
# ## Two dull forecasts
#
# Before any network, ask what no effort at all would achieve. We stand at cycle $t$, the *origin*, and forecast
# $h$ cycles ahead, the *horizon*.
#
# *Persistence* says that nothing will change. *Drift* adds the mean change per cycle so far:
#
# $$ \begin{aligned}
#    \text{persistence:}\quad \hat y_{t+h} &= y_t \\
#    \text{drift:}\quad \hat y_{t+h} &= y_t + h\,\frac{y_t - y_1}{t - 1}
#    \end{aligned} $$ (narx-baselines)
#
# `backtest` replays history. It hands a forecaster the series cut off at the origin, so the forecaster cannot
# see the future even by mistake.


# %% tags=["method"]
Forecaster = Callable[[Array, int], float]


def persistence(past: Array, horizon: int) -> float:
    return past[-1]


def drift(past: Array, horizon: int) -> float:
    return past[-1] + horizon * (past[-1] - past[0]) / (len(past) - 1)


def backtest(forecaster: Forecaster, soh: Array, targets: Index, horizon: int) -> Array:
    """Forecast each target from what was known `horizon` cycles before it."""
    return np.array(
        [forecaster(soh[: target - horizon + 1], horizon) for target in targets]
    )


# %% tags=["hide-input"]
# Score the baselines on the test cycles.
def record(
    name: str, horizon: int, method: str, predicted: Array, bounds: Sequence[Array] = ()
) -> None:
    lower, upper = bounds or (None, None)
    study.record(
        f"h{horizon}",
        name,
        method,
        quantity="soh",
        unit="% SOH",
        metrics=("mae", "mape", "rmse"),
        x=test[name] + 1,
        actual=soh[name][test[name]],
        predicted=predicted,
        lower=lower,
        upper=upper,
    )


for name, horizon in product(cells, HORIZONS):
    record(
        name,
        horizon,
        "persistence",
        backtest(persistence, soh[name], test[name], horizon),
    )
    record(name, horizon, "drift", backtest(drift, soh[name], test[name], horizon))
    # One number for the whole test: the last SOH known when the first forecast is made.
    record(
        name,
        horizon,
        "constant",
        np.full(len(test[name]), soh[name][first_test[name] - horizon]),
    )

# %% tags=["hide-input"]
# Show the errors of the baselines.
study.compare(
    "Mean absolute error (MAE) of the baselines on the test cycles, in points of SOH",
    rows=["experiment", "method"],
    mean=True,
    experiment=["h1", "h5", "h10"],
    method=["constant", "persistence", "drift"],
    metric="mae",
)

# %% [markdown]
# "One constant" repeats the last SOH known before the test. These are the errors that a model has to beat.

# %% [markdown]
# ```{exercise} Persistence by hand, 5 minutes
# :label: narx-by-hand
# The one-step MAE of persistence needs no forecasting code. Write `persistence_mae(soh, first)`, which computes
# it from `np.diff`. Score the forecasts of `soh[first]` and of every later cycle.
# ```
#
# ```{solution-start} narx-by-hand
# :class: dropdown
# ```
# The error of persistence is the change itself. The first change that counts is the one from `soh[first - 1]`.


# %% tags=["solution"]
def persistence_mae(soh: Array, first: int) -> float:
    return float(np.abs(np.diff(soh[first - 1 :])).mean())


# %% tags=["check"]
six_cycles = np.array([96.0, 95, 93, 98, 94, 91])  # the last changes are +5, -4 and -3
slips = {
    "the forecast of soh[first] counts too, and it is soh[first - 1]": 3.5,
    "take the size of each change before the mean": -2 / 3,
    "leave out the cycles before `first`": 3,
}
battnb.expect(persistence_mae, six_cycles, 3, gives=4, slips=slips)
battnb.expect(persistence_mae, six_cycles, 4, gives=3.5, hint="average 4 and 3")
one_leap = np.array([90.0, 89, 88, 80, 79])
battnb.expect(persistence_mae, one_leap, 1, gives=2.75, hint="average 1, 1, 8 and 1")
print(f"{cells[0]}: {persistence_mae(soh[cells[0]], first_test[cells[0]]):.3f}")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## Three features of a charge
#
# A discharge depends on what the user does, but a charger always does the same thing. Here it pushes a constant
# 1.5 A until the cell reaches 4.2 V, then holds that voltage while the current dies away. As the cell ages this
# routine changes, and the paper draws three numbers from it.
#
# **F1 is the time to reach 4.2 V.** An old cell has less room and more resistance, so it gets there sooner.
#
# **F2 is the time to peak temperature.** The cell starts warm from its last discharge, so the hottest moment is
# often the very first. The peak that we want comes after that heat has gone: it is the point that stands highest
# above the lowest temperature so far.


# %% tags=["method"]
def time_to_voltage_s(time_s: Array, voltage_V: Array, limit_V: float) -> float:
    """F1, interpolated between the samples on either side of the limit.

    NaN if it is never crossed.
    """
    first = int(np.argmax(voltage_V >= limit_V))
    if first == 0:
        return np.nan
    around = slice(first - 1, first + 1)
    return float(np.interp(limit_V, voltage_V[around], time_s[around]) - time_s[0])


def time_to_peak_temperature_s(time_s: Array, temperature_C: Array) -> float:
    """F2, skipping the initial cooling. NaN if the cell never warms."""
    rise_C = temperature_C - np.fmin.accumulate(temperature_C)
    return (
        float(time_s[np.nanargmax(rise_C)] - time_s[0])
        if (rise_C > 0).any()
        else np.nan
    )


# %% [markdown]
# **F3 is the peak of the incremental-capacity curve**, $\mathrm dQ/\mathrm dV$: the charge $Q$ that the cell
# takes in for each volt that it rises. A peak marks a voltage at which the electrodes store a lot.
#
# Dividing differences fails on real data, because a noisy voltage repeats or steps backwards, and we would divide
# by zero. So we turn the question round. Each sample adds a little charge $\Delta Q_k$ at a voltage $V_k$. Spread
# it over a narrow bell curve of width $\sigma$ there, and add the bells up:
#
# $$ \begin{aligned}
#    \frac{\mathrm dQ}{\mathrm dV}(V) &\approx \sum_k \Delta Q_k\; g(V - V_k) \\
#    g(v) &= \frac{1}{\sigma\sqrt{2\pi}} \exp\left(-\frac{v^2}{2\sigma^2}\right)
#    \end{aligned} $$ (narx-ic)


# %% tags=["method"]
def incremental_capacity(
    time_s: Array,
    voltage_V: Array,
    current_A: Array,
    grid_V: Array,
    sigma_V: float = 0.01,
) -> Array:
    """dQ/dV in Ah/V on `grid_V`. Nothing is divided by a voltage step."""
    added_Ah = np.diff(time_s) * (current_A[1:] + current_A[:-1]) / 2 / 3600
    at_V = (voltage_V[1:] + voltage_V[:-1]) / 2
    bells = np.exp(-0.5 * ((grid_V[:, None] - at_V) / sigma_V) ** 2) / (
        sigma_V * np.sqrt(2 * np.pi)
    )
    return bells @ added_Ah


def charge_curve(charge: pd.DataFrame, limit_V: float) -> tuple[Array, Array]:
    """Voltage and dQ/dV over the constant-current part of one charge."""
    rising = charge[charge["voltage_V"].cummax() < limit_V]
    grid_V = np.linspace(limit_V - 0.6, limit_V, 151)
    time_s, voltage_V, current_A = (
        rising[["time_s", "voltage_V", "current_A"]].to_numpy().T
    )
    return grid_V, incremental_capacity(time_s, voltage_V, current_A, grid_V)


def charge_features(charge: pd.DataFrame, limit_V: float) -> Array:
    """F1 (s), F2 (s) and F3 (Ah/V) of one charge."""
    time_s, voltage_V, temperature_C = (
        charge[["time_s", "voltage_V", "temperature_C"]].to_numpy().T
    )
    f1_s = time_to_voltage_s(time_s, voltage_V, limit_V)
    f2_s = time_to_peak_temperature_s(time_s, temperature_C)
    return np.array([f1_s, f2_s, charge_curve(charge, limit_V)[1].max()])


# %% tags=["hide-input"]
# Draw five charges of one cell, and mark their features.
example = cells[0]
limit_V = float(tables.cells["v_max_V"][0])
complete = tables.cell(example).cycles.query("charge_complete")
shown = complete.iloc[np.linspace(0, len(complete) - 1, 5).astype(int)]
figure, (volts, heat, peaks) = plots.panels(3, 1, 7.2)
for cycle, shade in zip(shown.itertuples(), plots.shades(len(shown)), strict=True):
    charge = tables.step(example, cycle.charge_step)
    minutes = (charge["time_s"] - charge["time_s"].iloc[0]) / 60
    f1_s, f2_s, f3 = charge_features(charge, limit_V)
    grid_V, curve = charge_curve(charge, limit_V)
    volts.plot(minutes, charge["voltage_V"], color=shade, label=f"cycle {cycle.cycle}")
    heat.plot(minutes, charge["temperature_C"], color=shade)
    peaks.plot(grid_V, curve, color=shade)
    peak_C = np.interp(f2_s / 60, minutes, charge["temperature_C"])
    for ax, point in [
        (volts, (f1_s / 60, limit_V)),
        (heat, (f2_s / 60, peak_C)),
        (peaks, (grid_V[curve.argmax()], f3)),
    ]:
        ax.plot(*point, "o", color=shade, mec="black")
volts.set(
    title="F1: time to the voltage limit",
    xlabel="Time (min)",
    ylabel="Voltage (V)",
    xlim=(0, 90),
)
heat.set(
    title="F2: time to peak temperature",
    xlabel="Time (min)",
    ylabel="Temperature (°C)",
    xlim=(0, 90),
)
peaks.set(
    title="F3: peak of incremental capacity",
    xlabel="Voltage (V)",
    ylabel="dQ/dV (Ah/V)",
)
plots.legend(figure, 3)
study.figure(
    figure,
    f"As {example} ages, it reaches {limit_V:g} V sooner, its temperature peaks sooner,"
    " and its dQ/dV peak shrinks (the paper's figures 2 to 4). Dots mark the"
    " features.",
    f"Voltage, temperature and incremental capacity during five charges of {example},"
    " with F1 to F3 marked.",
)

# %% [markdown]
# ### Which charge belongs to which capacity?
#
# Every discharge has a charge before it and a charge after it, and the paper does not say which it took. We
# compute both, and compare them by Spearman's correlation, which is 1 when two series rank the cycles in the
# same order.


# %% tags=["method", "hide-input"]
# Pair each discharge with the features of the charge before it, or after it.
def features_before(cell: battnb.Tables) -> Array:
    """F1 to F3 of the charge that precedes each discharge; NaN where it was not a
    complete one.
    """
    name, limit_V = cell.names[0], cell.cells["v_max_V"][0]
    return np.array(
        [
            (
                charge_features(cell.step(name, cycle.charge_step), limit_V)
                if cycle.charge_complete
                else [np.nan] * 3
            )
            for cycle in cell.cycles.itertuples()
        ]
    )


def features_after(before: Array) -> Array:
    """The charge that refills cycle t is the one that precedes cycle t + 1."""
    return np.vstack([before[1:], np.full((1, before.shape[1]), np.nan)])


# %% tags=["hide-input"]
# Correlate each feature with the health, under both pairings.
FEATURES = ["f1", "f2", "f3"]
before = {name: features_before(tables.cell(name)) for name in cells}
after = {name: features_after(before[name]) for name in cells}
for name, (pairing, features) in product(
    cells, {"charge_after": after, "charge_before": before}.items()
):
    for label, column in zip(FEATURES, features[name].T, strict=True):
        rho = pd.Series(column).corr(pd.Series(soh[name]), method="spearman")
        study.note("spearman", name, pairing, label, "", rho)
for name in cells:
    rho = pd.Series(soh[name]).corr(
        pd.Series(-np.arange(len(soh[name]))), method="spearman"
    )
    study.note("spearman", name, "cycle_number", "age", "", rho)

# %% tags=["hide-input"]
# Show the correlations.
study.compare(
    "Spearman correlation with SOH (the paper's table 2)",
    rows=["metric", "method"],
    digits=4,
    experiment="spearman",
    metric=[*FEATURES, "age"],
)

# %% [markdown] tags=["finding"]
# For F1 and F2, the printed correlations appear only with the charge *after* the discharge. That makes sense:
# a charge puts back what the last discharge took out, so it measures a capacity that we already know. We use that
# pairing from here on, and make each forecast when that charge has ended. A model therefore sees the charge that comes
# just before the next discharge. The baselines do not use it.
#
# Now look at the last row. The cycle number alone, which knows nothing about the cell, scores nearly as high. Any two
# things that fall with age are correlated, so this table cannot tell us whether a feature helps to forecast.

# %% [markdown]
# ```{exercise} Correlation without the trend, 15 minutes
# :label: narx-changes
# Write `change_correlation(feature, soh)`: Spearman's correlation between the *changes* of the two arrays from cycle to
# cycle. For two of pandas' series, `a.corr(b, method="spearman")` gives it, and skips missing values. Does F1 follow the
# change that has just happened, or the one that is coming?
# ```
#
# ```{solution-start} narx-changes
# :class: dropdown
# ```
# Taking differences removes the shared trend. Shifting the SOH by one cycle then asks about the future.


# %% tags=["solution"]
def change_correlation(feature: Array, soh: Array) -> float:
    return pd.Series(feature).diff().corr(pd.Series(soh).diff(), method="spearman")


# %% tags=["check"]
# From the smallest to the largest, these falls rank 3, 1, 4, 2 and 2, 1, 4, 3.
falling = np.array([50.0, 47, 46, 36, 34]), np.array([90.0, 87, 85, 80, 76])
slips = {
    "correlate the changes, and not the values": 1,
    "that is Pearson's correlation; Spearman's compares ranks": 13 / np.sqrt(250),
}
battnb.expect(change_correlation, *falling, gives=0.8, slips=slips)
falling = np.array([60.0, 57, 55, 54]), np.array([90.0, 89, 87, 80])
battnb.expect(
    change_correlation, *falling, gives=-1, hint="one slows as the other speeds up"
)
rising = np.array([1.0, 4, 10, 18, 9]), np.array([90.0, 91, 94, 96, 95.5])
battnb.expect(
    change_correlation,
    *rising,
    gives=0.8,
    hint="a change is a difference, with its sign",
)
refill_s = after[example][:, 0]
print(f"just happened: {change_correlation(refill_s, soh[example]):.2f}")
print(f"coming next:   {change_correlation(refill_s[:-1], soh[example][1:]):.2f}")

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## The NARX network
#
# NARX stands for *nonlinear autoregressive model with exogenous inputs*. Autoregressive: it forecasts a series
# from its own past. Exogenous: it also gets other series, here $u = (F1, F2, F3)$. Nonlinear: the function $f$
# that joins them is a neural network.
#
# $$ \hat y_{t+h} = f\,(y_t, \dots, y_{t-9},\; u_t, \dots, u_{t-9}) $$ (narx-model)
#
# Each past value is called a *lag*, and ten lags of four series make 40 inputs. Each series is scaled so that it spans 0 to 1 *on the training
# cycles*. A missing feature takes the last known value.

# %% tags=["hide-input"]
# Draw the network.
study.diagram(
    diagrams.flow(
        {
            "soh": (0.13, 0.2, f"last {lags} values\nof SOH", "measured"),
            "features": (0.13, 0.8, f"last {lags} values\nof F1, F2, F3", "measured"),
            "scale": (0.41, 0.5, f"{4 * lags} inputs,\nscaled", "baseline"),
            "hidden": (0.65, 0.5, f"{hidden_units} hidden\nunits", "paper"),
            "out": (0.9, 0.5, "SOH, $h$\ncycles on", "paper"),
        },
        [
            ("soh", "scale"),
            ("features", "scale"),
            ("scale", "hidden"),
            ("hidden", "out"),
        ],
        height_in=1.9,
    ),
    "The NARX is an ordinary network with one hidden layer. Its memory is only the"
    " window that it is handed.",
    f"The last {lags} values of SOH and of three features are scaled, and pass through"
    f" {hidden_units} hidden units to one forecast.",
)


# %% tags=["method"]
def narx_series(soh: Array, features: Array) -> Array:
    """Columns SOH, F1, F2 and F3, with gaps filled from earlier cycles (at the very
    start, from the next).
    """
    return pd.DataFrame(np.column_stack([soh, features])).ffill().bfill().to_numpy()


def windows(series: Array, origins: Index, lags: int) -> Array:
    """The `lags` rows that end at each origin: shape (origins, lags, columns)."""
    return series[origins[:, None] + np.arange(1 - lags, 1)]


# %% [markdown]
# The network has one *hidden layer* of 32 units. Each unit takes a weighted sum of the inputs and bends it by a fixed curve,
# and the forecast is a weighted sum of the units. What it learns depends on its random starting weights, which its *seed*
# fixes, so one run proves little.
#
# We give every weight a leading axis with one entry for each seed. The seeds then train together, in one batch,
# and cannot affect each other: the *loss*, the error that training makes small, is a sum over seeds, and *Adam*, the
# kind of gradient descent that we use, treats each weight on its own.


# %% tags=["method"]
class Networks(torch.nn.Module):
    """Independent networks with one hidden layer, one for each seed."""

    def __init__(
        self, inputs: int, hidden: int, seeds: Sequence[int], activation: str
    ) -> None:
        super().__init__()
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]

        def draw(rows: int, columns: int, fan_in: int) -> torch.nn.Parameter:
            uniform = torch.stack(
                [torch.rand(rows, columns, generator=each) for each in generators]
            )
            # As torch.nn.Linear does.
            return torch.nn.Parameter((2 * uniform - 1) / fan_in**0.5)

        self.w1, self.b1 = draw(inputs, hidden, inputs), draw(1, hidden, inputs)
        self.w2, self.b2 = draw(hidden, 1, hidden), draw(1, 1, hidden)
        self.activation = getattr(torch, activation)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """From (points, inputs) or (seeds, points, inputs) to (seeds, points)."""
        hidden = self.activation(
            torch.baddbmm(self.b1, inputs.expand(len(self.w1), -1, -1), self.w1)
        )
        return torch.baddbmm(self.b2, hidden, self.w2)[..., 0]


@dataclass
class Narx:
    """Trained networks, with the scaling that they were trained under."""

    networks: Networks
    low: Array
    span: Array
    lags: int

    def inputs(self, window: Array) -> torch.Tensor:
        return torch.tensor(
            (window - self.low) / self.span, dtype=torch.float32
        ).flatten(-2)

    def predict(self, window: Array) -> Array:
        with torch.no_grad():
            return (
                self.networks(self.inputs(window)).numpy() * self.span[0] + self.low[0]
            )

    def open_loop(self, series: Array, targets: Index, horizon: int) -> Array:
        """Forecasts from measured history: shape (seeds, targets)."""
        return self.predict(windows(series, targets - horizon, self.lags))


# %% [markdown]
# Training is the paper's: squared error, and Adam with a *learning rate*, or step size, of 0.001. It is *open loop*, which means
# that the inputs are always measured values and never the network's own forecasts. Each horizon has its own
# network.


# %% tags=["method"]
def fit_narx(
    known: Array,
    horizon: int,
    *,
    epochs: int,
    activation: str,
    seeds: Sequence[int] = range(10),
    lags: int = 10,
    hidden: int = 32,
    scale_on: Array | None = None,
    watch: Callable[[int, Narx], None] = lambda epoch, model: None,
) -> Narx:
    """Train on the rows of `known`. `watch` sees the model after every epoch."""
    origins = np.arange(lags - 1, len(known) - horizon)
    if len(origins) == 0:
        raise battnb.InputError(
            f"{lags} lags at horizon {horizon} need {lags + horizon} training cycles,"
            f" not {len(known)}"
        )
    reference = known if scale_on is None else scale_on
    span = np.ptp(reference, axis=0)
    networks = Networks(lags * known.shape[1], hidden, seeds, activation)
    model = Narx(networks, reference.min(axis=0), np.where(span > 0, span, 1.0), lags)
    inputs = model.inputs(windows(known, origins, lags))
    wanted = torch.tensor(
        (known[origins + horizon, 0] - model.low[0]) / model.span[0],
        dtype=torch.float32,
    )
    optimiser = torch.optim.Adam(networks.parameters(), lr=0.001, fused=True)
    for epoch in range(1, epochs + 1):
        optimiser.zero_grad()
        (networks(inputs) - wanted).square().mean(dim=1).sum().backward()
        optimiser.step()
        watch(epoch, model)
    return model


# %% [markdown]
# ### Settings that the paper does not give
#
# The paper names neither the *activation*, the curve that bends each hidden unit's output, nor the number of
# *epochs*, or passes through the data. Nor does it give the *batch size*, the number of examples in each step; we use all of them.
#
# We must not choose them by the test
# score, so we rehearse the test inside the training cycles: train on their first four fifths, and *validate* on
# the rest.
#
# One detail keeps this honest. A forecast ten cycles ahead for the first test cycle is made ten cycles before
# the test begins, so training and validation must both end there.

# %% tags=["hide-input"]
# Draw the split of the cycles, and choose each horizon's settings by validation.
study.diagram(
    diagrams.split(
        {
            "to choose": [("train", 60), ("validate", 15), ("unused", 25)],
            "to test": [("train", 75), ("unused", 5), ("test", 20)],
        },
        "One cell's cycles, in order",
    ),
    "Settings are chosen inside the training cycles. The gap before the test is the"
    " horizon.",
    "Two bars along a cell's life. The first is split into training and validation, and"
    " the second into training, a gap and the test.",
)
series = {name: narx_series(soh[name], after[name]) for name in cells}
seed_count = min(seeds, quick_seeds) if quick else seeds
fit = partial(fit_narx, seeds=range(seed_count), lags=lags, hidden=hidden_units)
activations = ["tanh"] if quick else ["sigmoid", "tanh", "relu"]
checkpoints = (
    [75, 150] if quick else [50, 100, 200, 400, 700, 1000, 1500, 2000, 3000, 4000, 5000]
)


def validate(known: Array, horizon: int, activation: str) -> list[float]:
    """The validation MAE at each checkpoint, over three seeds."""
    targets = np.arange(int(0.8 * len(known)), len(known))
    errors = []

    def watch(epoch: int, model: Narx) -> None:
        if epoch in checkpoints:
            errors.append(
                battnb.score(
                    "mae", known[targets, 0], model.open_loop(known, targets, horizon)
                ).mean()
            )

    fit(
        known[: targets[0]],
        horizon,
        epochs=checkpoints[-1],
        activation=activation,
        seeds=range(3),
        watch=watch,
    )
    return errors


jobs = [
    (series[name][: first_test[name] - h + 1], h, kind)
    for h, name, kind in product(HORIZONS, cells, activations)
]
curves = np.reshape(
    battnb.parallel(validate, jobs, here=quick),
    (len(HORIZONS), len(cells), len(activations), -1),
)
validation = {
    h: pd.DataFrame(curve.T, checkpoints, activations)
    for h, curve in zip(HORIZONS, curves.mean(axis=1), strict=True)
}
# (epochs, activation).
chosen = {horizon: errors.stack().idxmin() for horizon, errors in validation.items()}

# %% tags=["hide-input"]
# Draw the validation error of each setting.
figure, axes = plots.panels(1, 3, 2.9, sharey=True)
for ax, (horizon, errors) in zip(axes, validation.items(), strict=True):
    for kind, dashes in zip(activations, ["-", "--", ":"], strict=False):
        ax.loglog(errors[kind], dashes, label=kind, **ROLES["paper"])
    ax.plot(chosen[horizon][0], errors.min().min(), "ko", label="chosen")
    ax.set(title=f"{horizon} ahead", xlabel="Epochs")
axes[0].set(ylabel="Validation MAE (% SOH)")
plots.plain_log_ticks(axes[0].yaxis)
plots.legend(figure)
study.figure(
    figure,
    f"Each horizon takes the best of {validation[1].size} settings on validation"
    " cycles; the test cycles play no part.",
    "Validation error against training epochs, for each activation function and"
    " horizon.",
)

# %% [markdown]
# ## The paper's experiment
#
# Now we train on all that is known before the first forecast, and test once. Two names come from the folded cells above:
# `chosen` holds each horizon's epochs and activation, and `fit` is `fit_narx` with the parameters filled in.


# %%
def train(
    history: Array, name: str, horizon: int, step: int, scale_on: Array | None = None
) -> Narx:
    """A network that forecasts `step` ahead, trained on what is known `horizon` cycles
    before the test.
    """
    epochs, activation = chosen[min(HORIZONS, key=lambda tuned: abs(tuned - step))]
    known = history[: first_test[name] - horizon + 1]
    return fit(known, step, epochs=epochs, activation=activation, scale_on=scale_on)


def forecast(
    name: str, horizon: int, history: Array, scale_on: Array | None = None
) -> Array:
    return train(history, name, horizon, horizon, scale_on).open_loop(
        history, test[name], horizon
    )


cases = list(product(cells, HORIZONS))
narx = dict(
    zip(
        cases,
        battnb.parallel(
            forecast, [(name, h, series[name]) for name, h in cases], here=quick
        ),
        strict=True,
    )
)
for (name, horizon), predicted in narx.items():
    record(name, horizon, "narx", predicted)


# %% tags=["hide-input"]
# Show the errors of the network and of its rivals.
def show_errors(
    label: str, metric: str, methods: list[str], folded: bool = False
) -> None:
    wanted = ["h1", "h5", "h10"]
    study.compare(
        f"{label}, averaged over the cells",
        columns="experiment",
        folded=folded,
        method=methods,
        experiment=wanted,
        metric=metric,
    )
    study.compare(
        f"{label} of each cell, with the standard deviation over {seed_count} seeds",
        rows=["experiment", "method"],
        folded=folded,
        experiment=wanted,
        method=methods,
        metric=metric,
    )


for metric, label in {
    "mae": "MAE (% SOH)",
    "mape": "Mean absolute percentage error (%)",
    "rmse": "Root mean square error (% SOH)",
}.items():
    compared = ["narx", "ceemdan_sg_lstm", "persistence", "drift"]
    show_errors(label, metric, compared, folded=metric != "mae")

# %% tags=["hide-input"]
# Draw one cell's forecasts at each horizon.
figure, axes = plots.panels(3, 1, 6.4, sharex=True, sharey=True)
for ax, horizon in zip(axes, HORIZONS, strict=True):
    x, runs = test[example] + 1, narx[example, horizon]
    ax.plot(x, soh[example][test[example]], ".-", label="actual", **ROLES["measured"])
    ax.plot(x, runs.mean(axis=0), label="NARX (band: all seeds)", **ROLES["paper"])
    ax.fill_between(
        x, runs.min(axis=0), runs.max(axis=0), alpha=0.2, lw=0, **ROLES["paper"]
    )
    ax.plot(
        x,
        backtest(persistence, soh[example], test[example], horizon),
        label="persistence",
        **ROLES["baseline"],
    )
    ax.set(title=f"{example}, {horizon} ahead", ylabel="SOH (%)")
axes[-1].set(xlabel="Cycle")
plots.legend(figure)
study.figure(
    figure,
    "One cycle ahead, the network follows the series closely. Further ahead it misses"
    " the jumps, and the seeds disagree (the paper's figures 6 to 8).",
    f"Actual and forecast state of health on the test cycles of {example}, at three"
    " horizons.",
)

# %% [markdown] tags=["finding"]
# Rows marked "(paper)" come from the paper's tables 3 to 5. CEEMDAN-SG-LSTM is a rival that splits the series into parts and
# smooths it before an LSTM forecasts it. The paper quotes that row from another study, and so do we. Its table 5 is captioned as five cycles ahead, but the text shows that it is the one for ten.
#
# One cycle ahead, our network is better than the paper's on three cells and worse on B0006. Yet on average it does not
# beat persistence, and the paper's own figures lose to persistence, in MAE, on every cell.

# %% tags=["hide-input"]
# Set the one-step errors against the change that really came.
steps = np.concatenate([np.diff(soh[name])[test[name] - 1] for name in cells])
misses = np.concatenate([(narx[name, 1] - soh[name][test[name]]).T for name in cells])
jumped = steps > 0.3
outside = np.concatenate(
    [soh[name][test[name] - 1] < soh[name][: first_test[name]].min() for name in cells]
)
figure, ax = plots.panels(height_in=3.4)
ax.plot(
    steps,
    np.abs(misses).mean(axis=1),
    "o",
    ms=4,
    alpha=0.7,
    label="NARX",
    **ROLES["paper"],
)
ax.plot(
    np.sort(steps), np.abs(np.sort(steps)), label="persistence", **ROLES["baseline"]
)
ax.set(
    xlabel="Actual change since the last cycle (% SOH)",
    ylabel="Size of the error (% SOH)",
)
plots.legend(figure)
study.figure(
    figure,
    "Most cycles change very little, and there persistence is nearly exact. The network"
    " gains on the two largest jumps.",
    "One-step error of the network and of persistence against the actual change, for"
    " every test cycle.",
)
owner = np.repeat(cells, [len(test[name]) for name in cells])
quiet = pd.DataFrame(
    {"narx": np.abs(misses).mean(axis=1), "persistence": np.abs(steps)}, index=owner
)[~jumped]
study.table(
    quiet.groupby(level=0).mean().T.rename(index=study.label),
    "One-step MAE (% SOH) on the test cycles without a jump",
)
study.quote(
    quiet_share=100 * (~jumped).mean(),
    outside_share=100 * outside.mean(),
    quiet_step=quiet["persistence"].mean(),
)

# %% [markdown]
# ### Why "no change" is so hard to beat
#
# On {glue:text}`quiet_share:.0f`% of the test cycles there is no jump, and SOH moves by only {glue:text}`quiet_step:.2f` points on average.
# That is all the error that persistence can make there.
#
# The network has a harder job than it seems. It predicts the *level* of SOH, so it must rebuild the last value from 40
# inputs before it can improve on it. And because the test comes last, {glue:text}`outside_share:.0f`% of those last values
# are lower than any that it was trained on. As the table shows, it manages on three cells. On B0006, which fades
# fastest, it drifts off, and that one failure costs more than the three successes gain.
#
# So a small error says that the series is smooth, and little about the model. Further ahead another seed gives quite
# another result, and the paper gives no spread.

# %% [markdown]
# ```{exercise} A typical step, 15 minutes
# :label: narx-median
# Drift uses the mean change per cycle, which the rare jumps pull upwards. Write a forecaster `median_drift(past, horizon)`
# that uses the median change instead. At which horizon would you expect it to help?
# ```
#
# ```{solution-start} narx-median
# :class: dropdown
# ```
# The median minimises absolute error, so it should suit one step, which seldom holds a jump. Ten steps more often hold one, so
# you might expect ten median steps to fall too far. On B0005's validation cycles they do not: the median wins at both horizons.


# %% tags=["solution"]
def median_drift(past: Array, horizon: int) -> float:
    return past[-1] + horizon * np.median(np.diff(past))


# %% tags=["check"]
jumpy = np.array([90.0, 88, 85, 91, 89])  # the changes are -2, -3, +6 and -2
slips = {
    "that is the mean change": 88.25,
    "take one step for each cycle of the horizon": 87,
    "add the steps to the last value": -6,
}
battnb.expect(median_drift, jumpy, 3, gives=83, slips=slips)
jumpy = np.array([80.0, 79.5, 78, 74, 77, 75])
battnb.expect(median_drift, jumpy, 10, gives=60, hint="the median change is -1.5")
training = soh[example][: first_test[example]]
later = np.arange(len(training) // 2, len(training))
for steps_ahead in (1, 10):
    by_mean, by_median = (
        battnb.score("mae", training[later], backtest(f, training, later, steps_ahead))
        for f in (drift, median_drift)
    )
    print(
        f"{steps_ahead:2} ahead, validation MAE: mean step {by_mean:.2f}, median step"
        f" {by_median:.2f}"
    )

# %% [markdown]
# ```{solution-end}
# ```

# %% [markdown]
# ## What the paper leaves open
#
# Six more choices could change the result, so we try each one, with everything else held as it was. We call each a
# *reading* of the paper.
#
# - **Scaled on the whole life:** the paper scales its features before it mentions a split, so it may have used the
#   minimum and maximum of the whole life. That tells the network how low the future goes.
# - **Horizons as written:** it uses cycles $t-10$ to $t-1$ to forecast $t$, $t+5$ and $t+10$. Counted from the last
#   observed cycle, those horizons are 1, 6 and 11. Ours are 1, 5 and 10, which is the easier task.
# - **The charge before:** the other pairing of charges and capacities.
# - **One setting for all horizons:** the one-step network's activation and epochs.
# - **No features,** to see what they add.
# - **Closed loop:** the paper describes, and rejects, feeding the one-step forecast back as the next input.
#   Future charges are unknown, so we hold the features at their last values.


# %% tags=["method"]
def closed_loop(model: Narx, series: Array, targets: Index, horizon: int) -> Array:
    """Reach `horizon` in single steps, feeding each seed its own forecasts."""
    window = np.stack(
        [windows(series, targets - horizon, model.lags)] * len(model.networks.w1)
    )
    for _ in range(horizon):
        newest = window[..., -1:, :].copy()
        newest[..., 0, 0] = model.predict(window)
        window = np.concatenate([window[..., 1:, :], newest], axis=-2)
    return window[..., -1, 0]


# %% tags=["hide-input"]
# Train and score the network under each other reading of the paper.
readings: dict[str, Callable[[str, int], Array]] = {
    "narx_scaled_on_all": lambda name, h: forecast(
        name, h, series[name], scale_on=series[name]
    ),
    "narx_literal": lambda name, h: forecast(name, h + 1, series[name]),
    "narx_charge_before": lambda name, h: forecast(
        name, h, narx_series(soh[name], before[name])
    ),
    "narx_one_setting": (
        lambda name, h: fit(
            series[name][: first_test[name] - h + 1],
            h,
            epochs=chosen[1][0],
            activation=chosen[1][1],
        ).open_loop(series[name], test[name], h)
    ),
    "narx_soh_only": lambda name, h: forecast(name, h, series[name][:, :1]),
    "narx_closed_loop": lambda name, h: closed_loop(
        train(series[name], name, h, step=1), series[name], test[name], h
    ),
}
# One cycle ahead, three of the readings are the usual network.
tries = [
    (m, name, h)
    for m in readings
    for name, h in cases
    if h > 1 or m not in ("narx_literal", "narx_one_setting", "narx_closed_loop")
]
forecasts = battnb.parallel(
    lambda method, name, h: readings[method](name, h), tries, here=quick
)
for (method, name, horizon), predicted in zip(tries, forecasts, strict=True):
    record(name, horizon, method, predicted)

READINGS = ["narx", *readings]

# %% tags=["hide-input"]
# Show the errors under each reading.
study.compare(
    "MAE (% SOH) under each reading, averaged over the cells",
    columns="experiment",
    experiment=["h1", "h5", "h10"],
    method=[*READINGS, "persistence", "drift"],
    metric="mae",
)

study.compare(
    "The same, cell by cell",
    rows=["experiment", "method"],
    folded=True,
    experiment=["h1", "h5", "h10"],
    method=READINGS,
    metric="mae",
)

# %% [markdown] tags=["finding"]
# One choice matters a great deal. With the one-step settings at every horizon, the errors fall to {glue:text}`narx_one_setting_h5:.2f` and
# {glue:text}`narx_one_setting_h10:.2f`: as good as the paper's at five cycles, and slightly better than drift at ten. Our validation cycles
# preferred other settings, and we do not swap after seeing the test. But it shows that the shortfall in the main table is
# partly ours, and that the printed figures are plausible.
#
# The features help on average: without them the one-step error rises from {glue:text}`narx_h1:.2f` to {glue:text}`narx_soh_only_h1:.2f`. But they
# help on three cells and double the error on B0006. The closed loop is slightly better at five cycles and worse at ten,
# where its errors have piled up, as the paper warns.

# %% [markdown]
# ## What works instead
#
# Look again at the first figure: the cell loses capacity slowly and for good, and after a long rest it regains some for a
# few cycles. [The sequel](life_forecast.ipynb) models those two things separately, as a *floor* and a *bump*, with no
# network. On over 200 cells that never rest, it finds that a plain slope does as well. It goes on to the question that matters more: when will the cell wear out?
# Here is its method on the paper's test.

# %% tags=["hide-input"]
# Score the sequel's method on the same test cycles.
from battnb.library import life_forecast as sequel

for name in cells:
    correction = sequel.correction_from_charges(soh[name], after[name])
    for horizon in HORIZONS:
        made = sequel.cycles_ahead(soh[name], horizon, correction)
        predicted, *bounds = sequel.with_interval(made, soh[name], test[name], horizon)
        record(name, horizon, "improved", predicted, bounds)
show_errors("MAE (% SOH)", "mae", ["narx", "drift", "improved"])

# %% [markdown] tags=["finding"]
# Its mean errors are {glue:text}`improved_h1:.2f`, {glue:text}`improved_h5:.2f` and {glue:text}`improved_h10:.2f`, against drift's {glue:text}`drift_h1:.2f`, {glue:text}`drift_h5:.2f` and
# {glue:text}`drift_h10:.2f`. With two or three jumps in each test, differences this small are mostly luck, and at ten cycles it does not
# reach the paper's printed figure. Its settings come from training cycles, but these test cycles had been seen before its
# form was settled.

# %% [markdown]
# ## On your data
#
# The first command back-tests these methods on [your own cell](own_data.ipynb), and forecasts its future. The second reruns the
# chapter with other settings.
#
# ```bash
# battnb run soh_narx --data my_cell.csv
# battnb run soh_narx -p lags 5 -p seeds 20
# ```
#
# The functions above are yours to import, from `battnb.library.soh_narx`.

# %% [markdown]
# ## A project
#
# ```{exercise} The end of life, open project
# :label: narx-life
# NASA called a cell worn out at 70% SOH. Write `cycles_left(forecaster, past, limit)`: the first horizon, from 1 to
# 500, at which `forecaster(past, horizon)` is below `limit`, or `None` if there is none. How early in life can you trust it?
# Would drift over the last 30 cycles do better, and how would you find out without touching the test cycles?
# ```
#
# ```{solution-start} narx-life
# :class: dropdown
# ```
# Here is a start. A method that is good ten cycles ahead carries no promise for fifty, as the sequel shows.


# %% tags=["solution"]
def cycles_left(forecaster: Forecaster, past: Array, limit: float) -> int | None:
    for horizon in range(1, 501):
        if forecaster(past, horizon) < limit:
            return horizon
    return None


# %% tags=["check"]
fading = np.array([82.0, 80, 78])  # drift goes on with 76, 74, 72, 70 and 68
slips = {"the first horizon is 1, and its forecast is 76": 3, "give the horizon": 70}
battnb.expect(cycles_left, drift, fading, 71, gives=4, slips=slips)
slips = {"a forecast that equals the limit is not yet below it": 2}
battnb.expect(cycles_left, drift, fading, 74, gives=3, slips=slips)
battnb.expect(
    cycles_left,
    persistence,
    fading,
    71,
    of=("whether it is None", lambda left: left is None),
    gives=True,
    hint="persistence stays at 78, so give None",
)
battnb.expect(cycles_left, drift, fading, 79, gives=1, hint="the first horizon is 1")
lasting = np.array([80.0, 79.99])
battnb.expect(cycles_left, drift, lasting, 74.995, gives=500, hint="try 500 too")
print(f"{example} was first below 70% on cycle {np.argmax(soh[example] < 70) + 1}")
for asked_at in (60, 80, 100, 120):
    to_go = cycles_left(drift, soh[example][:asked_at], 70)
    print(
        f"forecast at cycle {asked_at}:",
        "not within 500 cycles" if to_go is None else asked_at + to_go,
    )

# %% [markdown]
# ```{solution-end}
# ```


# %% tags=["remove-cell"]
def best_reading(horizon: int) -> float:
    return min(study.value(f"h{horizon}", cells, each) for each in READINGS)


for horizon, ahead in zip(
    HORIZONS, ["one cycle", "five cycles", "ten cycles"], strict=True
):
    study.claim_error(
        f"Small errors {ahead} ahead (MAE shown)",
        f"h{horizon}",
        "narx",
        ["mae", "mape", "rmse"],
        ["persistence", "drift"],
        note=(
            ""
            if horizon == 1
            else (
                "The best of our readings of the paper gives"
                f" {best_reading(horizon):.2f}."
            )
        ),
    )
    for method in [
        *READINGS[:2],
        "narx_soh_only",
        "narx_one_setting",
        "narx_closed_loop",
        "persistence",
        "drift",
        "improved",
    ]:
        if horizon > 1 or method not in ("narx_one_setting", "narx_closed_loop"):
            study.quote(
                **{f"{method}_h{horizon}": study.value(f"h{horizon}", cells, method)}
            )

if study.comparable:
    pairs = list(product(cells, FEATURES))
    ours = [
        study.value("spearman", name, "charge_after", label) for name, label in pairs
    ]
    printed = [
        study.paper("spearman", name, "charge_after", label) for name, label in pairs
    ]
    by_age = [study.value("spearman", name, "cycle_number", "age") for name, _ in pairs]
    close = list(map(verdicts.near, ours, printed))
    study.claim(
        "F1 to F3 follow SOH closely (mean Spearman correlation)",
        close,
        paper=f"{np.mean(printed):.3f}",
        rerun=f"{np.mean(ours):.3f}",
        baseline=f"cycle number {np.mean(by_age):.3f}",
        beats_baseline=verdicts.answer(np.greater(ours, by_age)),
        note=(
            "A correlation has no unit, and is at most 1. Ours is within 10% of the"
            f" paper's for {close.count(verdicts.Case.HOLDS)} of the {len(pairs)} pairs"
            " of a feature and a cell."
        ),
    )
    quoted = [study.paper("h1", name, "ceemdan_sg_lstm", "mae") for name in cells]
    gains = [
        verdicts.gain(study.runs("h1", name, "narx", "mae"), rival)
        for name, rival in zip(cells, quoted, strict=True)
    ]
    study.claim(
        "Lower one-cycle MAE than CEEMDAN-SG-LSTM",
        gains,
        paper=f"below {np.mean(quoted):.2f} points of SOH",
        rerun=f"{study.value('h1', cells, 'narx'):.3f} points of SOH",
        baseline=f"drift {study.value('h1', cells, 'drift'):.3f}",
        beats_baseline=verdicts.answer(
            study.value("h1", name, "narx") < study.value("h1", name, "drift")
            for name in cells
        ),
        note=(
            "These are means, but each cell is judged alone: our error is below the"
            " rival's by more than the spread of our seeds on"
            f" {gains.count(verdicts.Case.HOLDS)} of the {len(cells)} cells. The"
            " rival's figures are quoted by the paper from another study; we did not"
            " rerun it."
        ),
    )
    for horizon in HORIZONS:
        study.quote(
            **{
                f"paper_h{horizon}": np.mean(
                    [study.paper(f"h{horizon}", name, "narx", "mae") for name in cells]
                )
            }
        )

study.require(
    ["h1", "h5", "h10"],
    cells,
    ["narx", "persistence", "drift", "improved"],
    ["mae", "mape", "rmse"],
)
study.finish()
