# ---
# jupyter:
#   battnb:
#     data: [storage]
#     takes_model: shelf_life
# ---

# %% [markdown]
# # What will be left after years on the shelf?
#
# A car is parked for most of its life, and its battery ages all the while. This is *calendar ageing*. Whoever writes a warranty
# must say what will be left after years, and has only some months of tests to go by.

# %% [markdown] tags=["finding"]
# **The answer.** Draw a square root of time through the latest loss. From nine months of tests, that rule of one line missed the health
# a year or so later by {glue:text}`ahead_warwick:.1f` percentage points in one laboratory, and by {glue:text}`ahead_kit:.1f` in another. Nothing
# that we fitted to those months did better, so it is our method, though it sometimes promises far too much. For a new combination of a temperature and a charge,
# correct the standard law by the nearest tests. That missed by {glue:text}`unseen_warwick:.1f` and {glue:text}`unseen_kit:.1f` points, and plain interpolation does about as well. A temperature above all those tested is missed by several points.
#
# No test here ran for much over two years. Beyond that we can give only a wide interval, and nobody has checked it.
#
# **You will learn** the standard law of calendar ageing, what each of its terms gets wrong, and why a closer fit can give a worse forecast.
# **You need** least squares. **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = False  # changes nothing: the full run is short
simulated: bool = False  # use the stand-in even where the measurements are present
known_days: float = 270.0  # how much of each test a forecast may see

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import product
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage, optimize, stats

import battnb
from battnb.errors import InputError
from battnb.reading import read_check_ups
from battnb.study.answers import COLUMNS, Answer, Data, positive, some_of
from battnb.study.models import Values
from battnb.study.models import save as save_model
from battnb.tables import Tables, warnings_in

Array = NDArray[np.floating]

# %% tags=["hide-input"]
# Load the measurements.
from battnb.library import cccv_lifetime as cccv
from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

study = battnb.Study("shelf_life", simulated)
storage = study.load("storage")

# %% [markdown]
# ## Two laboratories
#
# In a storage test, cells wait in an oven or a refrigerator at a set *state of charge* (SOC), which runs from 0% when empty to 100% when
# full. A temperature and an SOC make a *condition*. Every few weeks a *check-up* charges and discharges the cells to measure their capacity.
#
# | Laboratory | Cell | Temperatures | States of charge | Days |
# |---|---|---|---|---|
# | Warwick {cite:p}`kuzhiyil2025` | LG M50, 5 Ah | 0, 25 and 45 °C | 13, from 0% to 100% | 500 to 770 |
# | KIT {cite:p}`luh2024` | LG HG2, 3 Ah | 0, 10, 25 and 40 °C | 10%, 50%, 90% and 100% | 595 |
#
# We have only the mean of each condition's few cells, so a condition is our unit. *Health* is the capacity in % of the first one. The *loss*
# is 100 minus the health, and we count it in *points*. Three of KIT's warmest and fullest conditions lost a cell near the end, which flatters their means.


# %% tags=["method"]
@dataclass(frozen=True)
class Record:
    """The check-ups of one cell, or the mean of a few."""

    temperature_C: float
    soc_percent: float
    day: Array
    loss: Array  # in points; the first is 0

    def until(self, day: float) -> "Record":
        early = self.day <= day
        return replace(self, day=self.day[early], loss=self.loss[early])

    @property
    def best(self) -> float:
        """The least loss, once a median of three has removed any stray reading."""
        return ndimage.median_filter(self.loss, 3, mode="nearest").min()

    @property
    def fallen(self) -> float:
        """What has been lost since then."""
        return self.loss[-1] - self.best


# %% tags=["hide-input"]
# Make a record of each condition, and draw them.
labs: dict[str, list[Record]] = {"warwick": [], "kit": []}
for _, facts in storage.cells.query("use == 'parked'").iterrows():
    own = storage.cycles[storage.cycles["cell"] == facts["cell"]]
    day, capacity_Ah = own[["age_days", "capacity_Ah"]].to_numpy().T
    lost = 100 - 100 * capacity_Ah / capacity_Ah[0]
    labs[facts["fleet"]].append(
        Record(facts["temperature_C"], facts["soc_percent"], day, lost)
    )
young = {lab: [each.until(known_days) for each in own] for lab, own in labs.items()}
COLOURS = {
    0: plots.BLUE,
    10: plots.SKY,
    25: plots.ORANGE,
    40: plots.RED,
    45: plots.PINK,
}

figure, axes = plots.panels(1, 2, 3.6, sharey=True)
for warm_C, colour in COLOURS.items():
    axes[0].plot([], color=colour, label=f"{warm_C} °C")
for ax, (lab, records) in zip(axes, labs.items(), strict=True):
    for each in records:
        ax.plot(each.day, 100 - each.loss, lw=1, color=COLOURS[int(each.temperature_C)])
    ax.axvline(known_days, ls=":", **ROLES["measured"])
    ax.set(title=study.label(lab), xlabel="Days")
axes[0].set(ylabel="Health (%)")
plots.legend(figure, 5)
study.figure(
    figure,
    "Every parked cell ages, and the hot ones most. A forecast will see only what lies"
    f" left of the dotted line, at day {known_days:g}.",
    "Health against days for each storage condition, coloured by temperature.",
)

# %% [markdown]
# ## The standard law
#
# A film grows on the anode, the cell's negative side, and locks up lithium. The thicker the film, the more slowly it grows, so its thickness
# goes as the square root of time. Like most reactions it speeds up with heat, by *Arrhenius's law*, and a fuller cell drives it harder:
#
# $$ \text{loss} = k\, t^{p}, \qquad \log k = a + b \left(\frac{1}{T_0} - \frac{1}{T}\right) + c\, \text{SOC} $$ (shelf-law)
#
# Here $t$ is in days, $T$ is in kelvin, $T_0$ is 25 °C and the exponent $p$ is a half. We call $k$ the *rate*, and fit $a$, $b$ and $c$ to all the check-ups at once.

# %% tags=["method"]
_ZERO_C_K, _ROOM_K = 273.15, 298.15
_CONDITION = ["temperature_C", "soc_percent"]  # the columns of a table of conditions
Forecast = Callable[[pd.DataFrame, Array], Array]  # from conditions and days to losses


def conditions_of(records: Sequence[Record]) -> pd.DataFrame:
    rows = [(each.temperature_C, each.soc_percent) for each in records]
    return pd.DataFrame(rows, columns=_CONDITION, dtype=float)


def _terms(conditions: pd.DataFrame) -> Array:
    """The law's three columns, scaled so that 20 K or 50 points of SOC add about 1."""
    heat = 1 / _ROOM_K - 1 / (conditions["temperature_C"] + _ZERO_C_K)
    charge = conditions["soc_percent"] / 50 - 1
    return np.column_stack([np.ones(len(heat)), heat * _ROOM_K**2 / 20, charge])


def standard_law(records: Sequence[Record], power: float | None = 0.5) -> Forecast:
    """The law, fitted by least squares. With no `power`, that is fitted too."""
    counts = [len(each.day) for each in records]
    terms = np.repeat(_terms(conditions_of(records)), counts, axis=0)
    days, losses = np.hstack([(each.day, each.loss) for each in records])

    def law(p: Array, terms: Array, days: Array) -> Array:
        return np.exp(terms @ p[:3]) * days ** (power or p[3])

    start = [-1, 0, 0] if power else [-1, 0, 0, 0.5]
    fit = optimize.least_squares(lambda p: law(p, terms, days) - losses, start).x
    return lambda asked, days: law(fit, _terms(asked), days)


# %% [markdown]
# ### What each term gets wrong
#
# The scale of the loss in the next figure is logarithmic, so the law draws nearly straight lines.

# %% tags=["hide-input"]
# Draw the loss against temperature and against SOC, beside the law.
SHOWN_DAY = 490.0  # every test ran this long
figure, axes = plots.panels(2, 2, 5.4, sharey=True)
middling = {}
for (by_heat, by_soc), (lab, records) in zip(
    axes.reshape(2, 2), labs.items(), strict=True
):
    shown = conditions_of(records)
    shown["loss"] = [np.interp(SHOWN_DAY, each.day, each.loss) for each in records]
    shown["law"] = standard_law(records)(shown, np.array(SHOWN_DAY))
    middling[lab] = shown.set_index(["soc_percent", "temperature_C"])["loss"]
    half = shown[shown["soc_percent"] == 50].set_index("temperature_C")
    hot = shown[shown["temperature_C"] == shown["temperature_C"].max()]
    for ax, line in [(by_heat, half), (by_soc, hot.set_index("soc_percent"))]:
        ax.semilogy(line["loss"], "o-", ms=4, label="measured", **ROLES["measured"])
        ax.plot(line["law"], label="the law", **ROLES["rival"])
        plots.plain_log_ticks(ax.yaxis)
    name = study.label(lab)
    by_heat.set(
        title=f"{name}, at 50% SOC", xlabel="Temperature (°C)", ylabel="Loss (points)"
    )
    by_soc.set(title=f"{name}, at {hot['temperature_C'].max():g} °C", xlabel="SOC (%)")
plots.legend(figure)
study.figure(
    figure,
    f"The loss by day {SHOWN_DAY:g}. Cooling below 25 °C gains less than the law says,"
    " and a hot cell that is full loses less than one at 90%.",
    "Measured and fitted loss against temperature and against SOC, in both"
    " laboratories.",
)

# %% [markdown] tags=["finding"]
# - **Temperature.** At 50% SOC, KIT's cells lose {glue:text}`kit_cold:.1f` points at 0 °C, and hardly more at 25 °C: {glue:text}`kit_room:.1f`. Something wears them that
#   the shelf's temperature does not touch. A likely cause is the check-ups themselves, which cycle the cells every three weeks.
# - **SOC.** The loss does not rise steadily. Warwick's cells at 45 °C lose {glue:text}`hot_worst:.1f` points at {glue:text}`worst_soc:.0f`%, and only
#   {glue:text}`hot_full:.1f` when full. Most of that peak is one sudden drop near day 400. But 70%, 80% and 85% all lose a little more than 100% too.
# - **Time.** A root has the slope ½ on logarithmic axes. Let us measure that slope, first early in each test and then late.


# %% tags=["method"]
_LEAST_LOSS = 0.05  # points; less is noise, and has no useful logarithm


def own_power(record: Record) -> float:
    """The exponent of time that fits this record."""
    if len(record.day) <= 2:  # one loss shows no exponent
        return 0.5
    losses = record.loss[1:].clip(_LEAST_LOSS)
    return float(np.polyfit(np.log(record.day[1:]), np.log(losses), 1)[0])


# %% tags=["hide-input"]
# Compare each condition's early exponent with the one that it then followed.
figure, ax = plots.panels(height_in=3.6)
powers = {}
for lab, marker, colour in [("warwick", "o", plots.BLUE), ("kit", "^", plots.ORANGE)]:
    pairs = list(zip(young[lab], labs[lab], strict=True))
    later = [
        np.log(whole.loss[-1] / early.loss[-1]) / np.log(whole.day[-1] / early.day[-1])
        for early, whole in pairs
    ]
    powers[lab] = pd.DataFrame({"early": map(own_power, young[lab]), "later": later})
    ax.plot(*powers[lab].to_numpy().T, marker, color=colour, label=study.label(lab))
ax.axline((0.5, 0.5), slope=1, lw=1, label="no change", **ROLES["baseline"])
ax.axhline(0.5, ls="--", label="a root", **ROLES["improved"])
ax.set(xlabel=f"Exponent up to day {known_days:g}", ylabel="Exponent from then on")
plots.legend(figure)
study.figure(
    figure,
    "The early exponent is a poor guide to the later one. Warwick's conditions"
    " speed up, and most of KIT's slow down.",
    "Each condition's later exponent of time against its early one.",
)

# %% [markdown] tags=["finding"]
# **This is why a free exponent is dangerous.** Warwick's median exponent goes from {glue:text}`early_warwick:.2f` to {glue:text}`later_warwick:.2f`, and KIT's from
# {glue:text}`early_kit:.2f` to {glue:text}`later_kit:.2f`. The first months hold effects that do not last. Warwick's cells drop a point or so at once, even at 0 °C,
# and then have no check-up for half a year. A fitted exponent takes such things for the cell's nature, and a long forecast multiplies the mistake.
#
# ```{exercise} A small slip, 5 minutes
# :label: shelf-slip
# A cell has lost 4 points after one year. Write `loss_after(years, power)`, its loss later on if the loss goes as time to that power.
# How far apart are the powers 0.5 and 0.7 after ten years?
# ```
#
# ```{solution-start} shelf-slip
# :class: dropdown
# ```
# They give 13 and 20 points. Within the first year, the two curves never differ by as much as half a point.


# %% tags=["solution"]
def loss_after(years: float, power: float) -> float:
    return 4 * years**power


# %% tags=["check"]
slips = {"the power belongs to the years alone": 6, "a power is written **": 18}
battnb.expect(loss_after, 9, 0.5, gives=12, slips=slips)
battnb.expect(loss_after, 3, 1, gives=12, hint="the power 1 is a straight line")
print(f"{loss_after(10, 0.5):.0f} and {loss_after(10, 0.7):.0f} points")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Looking ahead
#
# For a condition that was tested, we need no law of temperature or SOC. Its own latest loss already holds both, so we carry that on:
#
# $$ \text{loss}(t) = \text{loss}(t_\text{last}) \left(\frac{t}{t_\text{last}}\right)^{p} $$ (shelf-root)
#
# Some cells gain a little capacity at first. A gain must not grow for ever, so the code carries on only what has been lost since the best check-up.


# %% tags=["method"]
def carried_on(record: Record, days: Array, power: float = 0.5) -> Array:
    """The loss on these days: as measured within the record, and by a power beyond."""
    measured = np.interp(np.sqrt(days), np.sqrt(record.day), record.loss)
    return measured + record.fallen * (
        np.maximum(days / record.day[-1], 1) ** power - 1
    )


# %% [markdown]
# We do not know the exponent, and the interval should say so. Ours runs from a fourth root, $p = ¼$, to a straight line, $p = 1$, which is
# what a reaction gives if no film slows it. These ends are a judgement, not a fit, so we shall count how often they hold. With several cells in a condition,
# the interval spans the cells too.

# %% tags=["method"]
_POWERS = (0.5, 0.25, 1.0)  # for the forecast, and for the least and most loss


def _bands(cells: Sequence[Record], days: Array) -> Array:
    """The likely, least and most loss under one condition."""
    likely, least, most = (
        [carried_on(each, days, p) for each in cells] for p in _POWERS
    )
    ends = np.quantile(least, 0.05, axis=0), np.quantile(most, 0.95, axis=0)
    return np.array([np.mean(likely, axis=0), *ends])


# %% [markdown]
# ## A condition that was not tested
#
# The law can reach any condition, but we have seen that it bends the wrong way. So we correct it by its own misses: if the tests near 80% lost more than
# the law says, then 75% will too. This is a *Gaussian process* {cite:p}`rasmussen2006`. It needs only a *kernel*, which says how alike two conditions' $\log k$ should be:
#
# $$ \text{kernel} = \underbrace{100\, \mathbf{x} \cdot \mathbf{x}'}_{\text{the law}} + \underbrace{(1 + d)\, e^{-d}}_{\text{nearness}} $$ (shelf-kernel)
#
# The vector $\mathbf{x}$ holds the law's three terms, and the large factor leaves their slopes free. The distance $d$ is √3 for conditions that lie 25 K or 50 points of SOC apart.
#
# The prediction is a weighted sum of the known $\log k$. The process also says where it is more or less sure. To give that a size, we leave out each known condition
# in turn and see how far off it is, which one inverse matrix does for all of them.

# %% tags=["method"]
_REACH = np.array([25.0, 50.0])  # in K and in points of SOC
_FREE_SLOPES, _SCATTER = 100.0, 0.01  # variances, beside the 1 of nearness
_USUAL_MISS, _WORTH = 0.3, 2  # a guess at the scale, worth two conditions


def _kernel(one: pd.DataFrame, other: pd.DataFrame, slopes: float) -> Array:
    a, b = (each[_CONDITION].to_numpy() / _REACH for each in (one, other))
    d = np.sqrt(3) * np.linalg.norm(a[:, None] - b, axis=2)
    return slopes * _terms(one) @ _terms(other).T + (1 + d) * np.exp(-d)


def _log_rates(known: pd.DataFrame, asked: pd.DataFrame, slopes: float) -> Array:
    """The likely, least and most log k for each condition, from the known `rate`s."""
    logs, count = np.log(known["rate"].to_numpy()), len(known)
    inverse = np.linalg.inv(_kernel(known, known, slopes) + _SCATTER * np.eye(count))
    shared, pull = _kernel(asked, known, slopes), inverse @ (logs - logs.mean())
    likely = logs.mean() + shared @ pull
    alone = slopes * (_terms(asked) ** 2).sum(axis=1) + 1 + _SCATTER
    doubt = np.sqrt(alone - (shared @ inverse * shared).sum(axis=1))
    misses = pull / np.sqrt(np.diag(inverse))  # each left out, in units of its doubt
    scale = np.sqrt((misses @ misses + _WORTH * _USUAL_MISS**2) / (count + _WORTH))
    reach = stats.t.ppf(0.95, max(count - 3, _WORTH)) * scale * doubt
    return np.array([likely, likely - reach, likely + reach])


# %% [markdown]
# Laboratories test hot cells to save time, and then ask about cool ones. We saw that cooling gains less than the law promises. So below the coolest test we
# take only half of the gain, and the interval runs from all of it to none.


# %% tags=["method"]
def _rates(known: pd.DataFrame, asked: pd.DataFrame, slopes: float) -> Array:
    no_cooler = asked["temperature_C"].clip(lower=known["temperature_C"].min())
    no_gain = _log_rates(known, asked.assign(temperature_C=no_cooler), slopes)
    all_gain = np.minimum(_log_rates(known, asked, slopes), no_gain)
    return np.exp([(all_gain[0] + no_gain[0]) / 2, all_gain[1], no_gain[2]])


# %% [markdown]
# Now put it together. A tested condition uses its own record. Any other takes the mean curve of all the tests, scaled to its rate. An early gain
# of capacity is no ageing, so that is added unscaled. Independent doubts
# add as the sides of a right triangle do, and the last to be added is the noise of a check-up, which a long forecast magnifies too.

# %% tags=["method"]
_LEAST_RATE = 0.05  # of the mean; a cell that has lost nothing needs a logarithm too
_UNSEEN_NOISE = 0.5  # points, if there are too few check-ups to show it


def _noise(records: Sequence[Record]) -> float:
    """Nine check-ups in ten lie within this of the line between their neighbours."""
    misses: list[float] = []
    for each in records:
        day, loss = each.day[1:], each.loss[1:]  # the first stretch is curved
        slope = (loss[2:] - loss[:-2]) / (day[2:] - day[:-2])
        misses.extend(loss[1:-1] - loss[:-2] - slope * (day[1:-1] - day[:-2]))
    return float(np.quantile(np.abs(misses), 0.9)) if misses else _UNSEEN_NOISE


def _gained(record: Record, days: Array) -> Array:
    """What the cell had gained by these days, as a loss of 0 or less."""
    so_far = np.minimum.accumulate(record.loss).clip(record.best)
    return np.interp(np.sqrt(days), np.sqrt(record.day), so_far)


class Shelf:
    """Our method, from the records of any number of cells."""

    def __init__(self, records: Sequence[Record], slopes: float = _FREE_SLOPES) -> None:
        self.records, self.slopes, self.noise = records, slopes, _noise(records)
        self.usual_days = np.median([each.day[-1] for each in records])
        conditions = conditions_of(records)
        conditions["rate"] = [each.fallen / np.sqrt(each.day[-1]) for each in records]
        alike = conditions.groupby(list(conditions[_CONDITION].to_numpy().T.round()))
        self.cells = [[records[at] for at in own.index] for _, own in alike]
        self.known = alike.mean().reset_index(drop=True)
        self.mean_rate = self.known["rate"].mean()
        self.known["rate"] = self.known["rate"].clip(_LEAST_RATE * self.mean_rate)

    def tested(self, asked: pd.DataFrame) -> NDArray[np.bool_]:
        """For each known condition, which of those asked are the same."""
        ours, theirs = (own[_CONDITION].values.round() for own in (self.known, asked))
        return (ours[:, None] == theirs).all(axis=2)

    def losses(self, asked: pd.DataFrame, days: Array) -> Array:
        """The likely, least and most loss. `days` has one row, or one a condition."""
        own = np.array([_bands(cells, days) for cells in self.cells])
        gains = np.array([_gained(each, days) for each in self.records])
        curve = (own.mean(axis=0) - gains.mean(axis=0)) / self.mean_rate
        rate = _rates(self.known, asked, self.slopes)[..., None]
        likely = rate[0] * curve[0] + gains.mean(axis=0)
        doubts = np.hypot((rate - rate[0]) * curve[0], rate[0] * (curve - curve[0]))
        doubts = np.hypot(doubts, stats.norm.ppf(0.95) * gains.std(axis=0))
        for bands, same in zip(own, self.tested(asked), strict=True):
            bands = np.broadcast_to(bands, doubts.shape)[:, same]
            likely[same], doubts[:, same] = bands[0], np.abs(bands - bands[0])
        ahead = np.maximum(days / self.usual_days, 1) * (days > 0)
        least = likely - np.hypot(doubts[1], self.noise * np.sqrt(ahead))
        most = likely + np.hypot(doubts[2], self.noise * ahead)
        return np.array([likely, least, most]).clip(max=100)


# %% [markdown]
# ## Three tests
#
# Each test asks for every condition's health at its last check-up.

# %% tags=["hide-input"]
# Draw the three tests.
study.diagram(
    diagrams.split(
        {
            "ahead: every condition": [("train", 2), ("test", 3)],
            "left out: one condition": [("test", 5)],
            "and all the others": [("train", 5)],
            "coolest: those at 0 °C": [("test", 5)],
            "and all warmer ones": [("train", 5)],
        },
        "Days of storage",
    ),
    "The first test hides the future, and the other two hide whole conditions.",
    "Bars that show which days and conditions each test trains on and predicts.",
)

# %% [markdown]
# The rivals are what a sceptic would try first. Besides those above, there is *interpolation*: read between the neighbouring SOCs, and then between the neighbouring
# temperatures. Beyond the last test, it takes that test's loss. And there is the calendar term of {cite:t}`schmalstieg2014`, from [the chapter on charging](cccv_lifetime.ipynb), with nothing fitted. It was made for another
# cell, and it needs a voltage, which we take from that chapter's table of voltage against SOC.


# %% tags=["hide-input"]
# Run every method on every test.
def _interpolated(known: Sequence[Record], wanted: Record) -> float:
    tests = conditions_of(known)
    tests["loss"] = [carried_on(each, wanted.day[-1]) for each in known]
    by_heat = {
        warm_C: np.interp(wanted.soc_percent, own["soc_percent"], own["loss"])
        for warm_C, own in tests.sort_values("soc_percent").groupby("temperature_C")
    }
    return np.interp(wanted.temperature_C, list(by_heat), list(by_heat.values()))


def _contest(
    known: Sequence[Record], wanted: Sequence[Record], own: bool = False
) -> pd.DataFrame:
    """Each method's last loss. With `own`, the known are the wanted ones' starts."""
    asked, days = conditions_of(wanted), np.array([each.day[-1] for each in wanted])
    volts = np.array([cccv.paper_cell().at(asked["soc_percent"].to_numpy() / 100)[0]])
    shelf = Shelf(known)
    found = asked.assign(day=days, actual=[each.loss[-1] for each in wanted])
    found["schmalstieg"] = 100 * cccv.calendar_loss(
        volts, asked["temperature_C"].to_numpy(), days
    )
    found["free_law"] = standard_law(known, None)(asked, days)
    found["law"] = standard_law(known)(asked, days)
    if own:
        pairs = list(zip(known, days, strict=True))
        found["line"] = [carried_on(each, day, 1) for each, day in pairs]
        found["hindsight"] = [carried_on(each, day, 0.6) for each, day in pairs]
        found["own_power"] = [
            carried_on(each, day, own_power(each)) for each, day in pairs
        ]
        found["root"] = [
            each.loss[-1] * np.sqrt(day / each.day[-1]) for each, day in pairs
        ]
    else:
        found["interpolation"] = [_interpolated(known, each) for each in wanted]
        found["no_law"] = Shelf(known, 0).losses(asked, days[:, None])[0, :, 0]
    likely, found["least"], found["most"] = shelf.losses(asked, days[:, None])[..., 0]
    given = shelf.known, asked, _FREE_SLOPES
    gain = np.exp(_log_rates(*given)[0]) / _rates(*given)[0]
    return found.assign(improved=likely, whole_gain=likely * gain)


def _tests(records: list[Record], starts: list[Record]) -> dict[str, pd.DataFrame]:
    found = {"ahead": _contest(starts, records, own=True)}
    singly = [([one for one in records if one is not own], [own]) for own in records]
    found["unseen_condition"] = pd.concat(
        [_contest(*each) for each in singly], ignore_index=True
    )
    hottest_C = max(each.temperature_C for each in records)
    for test, held_C in {"coolest": 0, "middle": 25, "hottest": hottest_C}.items():
        known = [each for each in records if each.temperature_C != held_C]
        wanted = [each for each in records if each.temperature_C == held_C]
        found[test] = _contest(known, wanted)
    return found


guessed = {lab: _tests(labs[lab], young[lab]) for lab in labs}
LAWS = ["schmalstieg", "free_law", "law"]
METHODS = {
    "ahead": [*LAWS, "line", "own_power", "root", "improved"],
    "unseen_condition": [*LAWS, "interpolation", "no_law", "improved"],
    "coolest": [*LAWS, "interpolation", "no_law", "whole_gain", "improved"],
    **dict.fromkeys(
        ["middle", "hottest"], ["law", "interpolation", "no_law", "improved"]
    ),
}


def _scores(test: str) -> pd.DataFrame:
    columns = {}
    for lab in labs:
        found = guessed[lab][test]
        errors = found[METHODS[test]].sub(found["actual"], axis=0).abs()
        gains = errors.sub(errors["improved"], axis=0).round(9)
        for method in METHODS[test]:
            key = test, lab, method
            losses = {"actual": "actual", "predicted": method}
            if method == "improved":
                losses |= {"lower": "most", "upper": "least"}
            else:
                study.note(*key, "gain", "points", gains[method].mean())
                study.note(*key, "gain_error", "points", gains[method].sem())
            kept = {name: 100 - found[column] for name, column in losses.items()}
            kept |= {"x": found["day"], "metrics": ["mae"]}
            study.record(*key, quantity="health", unit="points", **kept)
        columns[study.label(lab), "error"] = errors.mean().map("{:.2f}".format)
        columns[study.label(lab), "our gain"] = gains.drop(columns="improved").apply(
            lambda own: f"{own.mean():.2f} ± {own.sem():.2f}"
        )
    return pd.DataFrame(columns, METHODS[test]).fillna("").rename(index=study.label)


study.table(
    _scores("ahead"),
    f"Looking ahead from day {known_days:g}: the mean error in points, and our gain on"
    " each rival, ± its standard error over conditions",
)

# %% [markdown] tags=["finding"]
# A gain of less than two standard errors is a tie. **The root through the latest loss has the lowest error in both laboratories**, and our method is that rule with an
# interval. The law with a root ties with it. Freeing the exponent fits the first months more closely, and forecasts worse. Schmalstieg's term is several points out:
# a law that was fitted to another cell is no substitute for a test.
#
# The root is too hopeful, by {glue:text}`hope_warwick:.1f` points on average at Warwick and {glue:text}`hope_kit:.1f` at KIT, where nearly all of that comes from three warm, full conditions. So a larger exponent is no cure. Even with hindsight,
# 0.6 would have missed by {glue:text}`hindsight_warwick:.2f` and {glue:text}`hindsight_kit:.2f`: a little less at Warwick, and more at KIT.

# %% tags=["hide-input"]
# Score the two tests that hide whole conditions.
study.table(
    _scores("unseen_condition"), "A condition that was left out: the same scores"
)
study.table(_scores("coolest"), "All the conditions at 0 °C, from the warmer ones")

# %% [markdown] tags=["finding"]
# Correcting the law by its neighbours cuts its error by about a third. But **plain interpolation ties with our method**, in both tests and both laboratories. If your tests
# form a grid and you want one number, interpolate. The Gaussian process adds an interval, and takes conditions that are scattered.
#
# Nor does the law's term in the kernel gain anything here, and for Warwick's coolest it does a little harm. It is there for hotter conditions, as we shall see.
#
# The last table is a warning for *accelerated tests*, which use heat to save time. From the warmer cells, Arrhenius's law promises the cold ones {glue:text}`cool_warwick:.1f` and
# {glue:text}`cool_kit:.1f` points more than they kept. Taking no gain at all, as interpolation does, is much nearer. That may not hold for a cell whose check-ups cost it little.
#
# **What shaped the method.** We chose the kernel from 24, and the half gain from three rules, by these two tests on the first 270 days alone. The root and its
# interval's two exponents were not fitted, but we knew how the root and the line score here. At their first count, Warwick's intervals held less than three times in four. We then let
# the noise grow with the forecast, and capped the cold end's interval at no gain. So the counts below are a little kind to us.
#
# ### Do the intervals hold?


# %% tags=["hide-input"]
# Count the conditions whose last check-up lies inside the interval.
def _held(found: pd.DataFrame) -> str:
    inside = found["actual"].between(found["least"], found["most"])
    return (
        f"{inside.sum()} of {len(found)}"
        f" ({(found['most'] - found['least']).mean():.1f})"
    )


covered: dict[tuple[str, str], dict[str, str]] = {}
for lab, tests in guessed.items():
    for test, found in list(tests.items())[:3]:
        groups = {
            f"{warm_C:g} °C": own for warm_C, own in found.groupby("temperature_C")
        }
        groups["SOC up to 50%"] = found[found["soc_percent"] <= 50]
        groups["SOC over 50%"] = found[found["soc_percent"] > 50]
        for name, own in (groups | {"all": found}).items():
            covered.setdefault((study.label(lab), name), {})[study.label(test)] = _held(
                own
            )
study.table(
    pd.DataFrame(covered).T.fillna(""),
    "How many of our 90% intervals hold, and their mean width in points",
)

# %% [markdown] tags=["finding"]
# **Looking ahead, the intervals hold a little too seldom**: {glue:text}`held_warwick:.0f`% of the time at Warwick, and {glue:text}`held_kit:.0f`% at KIT. Every miss is a cell that lost more than a straight line allows. At Warwick, most had lost very little
# by day 270, when their check-ups had only just become monthly. The worst is the sudden drop at 45 °C and 90%. KIT's misses are hot, full cells whose loss sped up. So **the interval's lower end is no guarantee**. For conditions that were
# left out, the intervals hold about as often as they should, except for cells that are warm and nearly full.
#
# ```{exercise} Which way does it err? 10 minutes
# :label: shelf-bias
# Write `bias(records, power)`: the mean of the forecast loss minus the true one, at each record's last check-up. Give `carried_on` only
# `record.until(known_days)`. Could one power suit both laboratories?
# ```
#
# ```{solution-start} shelf-bias
# :class: dropdown
# ```
# A power near 0.7 has little bias in either. But KIT's mean hides a few hot cells that sped up among many that did not. And you have just chosen by the test, which a forecaster cannot do.


# %% tags=["solution"]
def bias(records: Sequence[Record], power: float) -> float:
    forecasts = [
        carried_on(each.until(known_days), each.day[-1], power) for each in records
    ]
    return float(np.mean(forecasts) - np.mean([each.loss[-1] for each in records]))


# %% tags=["check"]
check_days = known_days * np.array([0, 1, 4])
steady = Record(25, 50, check_days, np.array([0, 2, 8]))
slowing = Record(25, 50, check_days, np.array([0, 4, 6]))
signs = {"take the true loss from the forecast": 4, "forecast from the start only": 0}
battnb.expect(bias, [steady], 0.5, gives=-4, slips=signs)
battnb.expect(bias, [steady], 1, gives=0, hint="pass the power on to carried_on")
battnb.expect(bias, [steady, slowing], 0.5, gives=-1, hint="average -4 and +2")
battnb.expect(bias, [steady, steady, slowing], 0.5, gives=-2, hint="take the mean")
for power in (0.5, 0.6, 0.7):
    print(power, {lab: round(bias(records, power), 1) for lab, records in labs.items()})

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Ten years on
#
# Now the method sees all of Warwick's check-ups, and answers the warranty's question. Move the slider.

# %% tags=["hide-input"]
# Draw ten years at each temperature.
shelf, years = Shelf(labs["warwick"]), np.linspace(0, np.sqrt(10), 80) ** 2


def _decade(temperature_C: float) -> Any:
    figure, axes = plots.panels(1, 3, 3.2, sharey=True)
    asked = pd.DataFrame({"temperature_C": temperature_C, "soc_percent": [30, 80, 100]})
    healths = 100 - shelf.losses(asked, 365.25 * years[None]).swapaxes(0, 1)
    for ax, soc, (likely, best, worst) in zip(
        axes, asked["soc_percent"], healths, strict=True
    ):
        ax.fill_between(years, worst, best, alpha=0.25, lw=0, **ROLES["improved"])
        ax.plot(years, likely, label="forecast, with 90% interval", **ROLES["improved"])
        last_day = shelf.usual_days
        for each in labs["warwick"]:
            if (each.temperature_C, each.soc_percent) == (temperature_C, soc):
                ax.plot(each.day / 365.25, 100 - each.loss, ".", ms=3, color="black")
                last_day = each.day[-1]
        ax.axvspan(
            last_day / 365.25, 10, color="0.93", zorder=0, label="beyond the tests"
        )
        ax.set(title=f"{soc}% SOC", xlabel="Years", xlim=(0, 10), ylim=(15, 101))
        ax.set_xticks([0, 4, 8])
    axes[0].set(ylabel="Health (%)")
    plots.legend(figure)
    return figure


study.slider(
    ((f"{warm_C} °C", _decade(warm_C)) for warm_C in range(0, 50, 5)),
    "Temperature",
    "Warwick's cells over ten years, with the check-ups as dots where there are any."
    " Beyond the tests, the doubt about the exponent outgrows all else.",
    "Forecast health against years at three states of charge, with its interval.",
)

# %% [markdown]
# ### When the conditions change
#
# A real car has summers and winters. Its film does not start afresh each month: it carries on from the thickness that it has. Under a root, that
# means that the *squares* of the losses add up. If a share $s_i$ of the time is spent under condition $i$, then
#
# $$ \text{loss}(t)^2 = \sum_i s_i\, \text{loss}_i(t)^2 $$ (shelf-schedule)
#
# NREL's BLAST-Lite carries its losses on in the same spirit. The order of the seasons drops out, so the curve has no yearly ripple. **No data here tests a changing
# schedule.** It is an assumption, and the interval does not allow for it to be wrong.


# %% tags=["method"]
def under_schedule(shelf: Shelf, schedule: pd.DataFrame, days: Array) -> Array:
    """The likely, least and most loss, if each row lasts for its `duration_days`."""
    squares = shelf.losses(schedule, days[None]).clip(0) ** 2
    return np.sqrt(np.average(squares, axis=1, weights=schedule["duration_days"]))


# %%
seasons = pd.DataFrame(
    {"temperature_C": [5, 20, 35, 20], "soc_percent": 80, "duration_days": 91}
)
for name, schedule in {"seasons": seasons, "always 20 °C": seasons[1:2]}.items():
    likely, least, most = under_schedule(shelf, schedule, np.array([5 * 365.25]))[:, 0]
    print(f"{name}: {likely:.1f} points lost in five years ({least:.1f} to {most:.1f})")

# %% [markdown]
# ```{exercise} Summer counts for more, 10 minutes
# :label: shelf-summer
# Write `steady_rate(rates, days)`: the one rate $k$ that loses as much as these rates do, each for its number of days. Use {eq}`shelf-schedule`. Why is it above their mean?
# ```
#
# ```{solution-start} shelf-summer
# :class: dropdown
# ```
# Squaring gives the large rates more weight. So a hot summer costs more than a cold winter saves, even before Arrhenius's law bends the rates.


# %% tags=["solution"]
def steady_rate(rates: Array, days: Array) -> float:
    return float(np.sqrt(np.average(rates**2, weights=days)))


# %% tags=["check"]
two_rates = np.array([0.1, 0.7])
means = {"that is the plain mean": 0.4, "take the root at the end": 0.25}
battnb.expect(steady_rate, two_rates, np.array([9, 9]), gives=0.5, slips=means)
means = {"weigh each square by its days": 0.5}
battnb.expect(steady_rate, two_rates, np.array([15, 1]), gives=0.2, slips=means)

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Where it fails
#
# When one condition was left out, its neighbours at the same temperature were still known. Here a whole temperature is missing.

# %% tags=["hide-input"]
# Score the two tests that hide another whole temperature.
study.table(
    pd.concat({study.label(test): _scores(test) for test in ("middle", "hottest")}),
    "With a whole temperature left out: the mean error in points, and our gain",
)

# %% [markdown] tags=["finding"]
# - **A temperature that was never tested.** At 25 °C, our method is no better than the plain law, and far worse than it was with neighbours. Above the hottest test every method promises several points too much, and only
#   {glue:text}`hot_held_warwick:.0f`% and {glue:text}`hot_held_kit:.0f`% of our intervals hold. The law's term helps here, which is why we keep it.
# - **A loss that speeds up.** No root can foresee it. `ShelfLife` warns if a record already shows it, but by day 270 none of those that later did so had begun to.
# - **The check-ups are part of the result.** If they wear the cells, then a cell that is really left alone will do better than we say, above all in the cold.
# - **Years ahead.** We checked forecasts to about three times the length of the record, and no further.
# - **Other cells.** Both of these are nickel-rich cylinders from one maker. And we had only means, so the spread between single cells is untested.
#
# ## On your data
#
# Give a table with a row for each check-up, and the columns `cell`, `day`, `temperature_C`, `soc_percent` and `capacity_Ah`, or names like them.
#
# ```python
# from battnb.library import ShelfLife
# model = ShelfLife().fit("check_ups.csv")
# print(model.predict(pd.DataFrame({"day": [1825], "temperature_C": 25, "soc_percent": 60})))
# print(model.predict_schedule("my_year.csv"))  # the years until 80% health
# ```
#
# `battnb run shelf_life --data check_ups.csv` does the same, with a report. [The manual](../manual/answers.md#ageing-at-rest) has the details. For what
# these cells say about where to park, see [the table of advice](ageing_stress.ipynb#the-advice-that-survives).

# %% tags=["method", "hide-input"]
# Turn a user's tables into records, and find what to warn of.
_YEAR_DAYS, _LONGEST_YEARS = 365.25, 100
_SAME = np.array([3.0, 5.0])  # K and points of SOC, by which a condition may wander
_MOVED = 0.25  # of its check-ups; a cell that is elsewhere for more has been moved
_SOUND = (0.05, 1.3)  # of the first capacity; beyond these, a reading is wrong
_LATE_DAYS = 3  # a first check-up that is later has missed some of the loss
_CLEAR_NOISES = 2  # a change of so many times the noise, and of a point, is real
_EVEN = 0.15  # months differ by less than this
_SHORTEST_DAYS = 90  # the first months hold effects that do not last
_CHECKED_AHEAD = 3  # times a record's length: as far as the chapter tests a forecast
_FEW_CONDITIONS = 6  # fewer leave little to check the law's three constants by
_MOST_CONDITIONS = 300  # more are a thermometer's readings, and no plan of tests


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)


def _rows(data: Data, warnings: list[str], *needed: str) -> pd.DataFrame:
    if isinstance(data, Tables):
        _require("soc_percent" in data.cells, "give the check-ups' file or DataFrame")
        parked = data.cells.dropna(subset="soc_percent")[["cell", *_CONDITION]]
        data = data.cycles[["cell", "age_days", "capacity_Ah"]].merge(parked)
    tables, notes = read_check_ups(data)
    warnings += [note.sentence for note in warnings_in(notes)]
    for table, role in product(tables, needed):
        why = f"the table {table['source'].iloc[0]!r} has no column of {role}"
        _require(role in table, f"{why}; call it that, or give --column {role}=NAME")
    return pd.concat(tables, ignore_index=True)


def _record(rows: pd.DataFrame, warnings: list[str]) -> Record:
    capacity = rows.groupby("day")["capacity"].mean()
    if capacity.index[0] > 0 and "new" in rows and rows["new"].notna().all():
        capacity = pd.concat([pd.Series({0.0: rows["new"].iloc[0]}), capacity])
    _require(len(capacity) > 1, "it needs check-ups on two days or more")
    days, share = capacity.index.to_numpy(float), capacity / capacity.iloc[0]
    for day, odd in share[~share.between(*_SOUND)].items():
        raise InputError(f"its capacity on day {day:g} is {odd:.3g} times its first")
    stored = rows.loc[rows["day"] > days[0], _CONDITION]
    moved = ((stored - stored.median()).abs() > _SAME).any(axis=1).mean()
    _require(moved <= _MOVED, "its temperature or SOC changes during the test")
    if days[0] > _LATE_DAYS:
        how = "so its days and its health count from its first. Add one for day 0."
        warnings.append(f"A cell has no check-up near day 0, {how}")
    warm_C, soc = stored.median()
    return Record(warm_C, soc, days - days[0], 100 - 100 * share.to_numpy())


def _records(data: Data, warnings: list[str]) -> list[Record]:
    rows, records = _rows(data, warnings, "day", "capacity"), []
    usable = rows[["day", *_CONDITION]].notna().all(axis=1) & (rows["capacity"] > 0)
    _require(usable.any(), "no row has a day, a condition and a capacity")
    if lacking := sum(~usable):
        warnings.append(f"Rows left out for a blank or a zero: {lacking}.")
    names = rows["cell"].replace("", np.nan).fillna(rows["source"])
    for name, own in rows[usable].groupby(names):
        # A name that starts in several places is several cells, as is "1" in each oven.
        first = own[own["day"] == own["day"].min()]
        apart = np.ptp(first[_CONDITION].to_numpy(), axis=0) > _SAME
        several = apart.any() or first["source"].nunique() > 1
        keys = [own["source"], *(own[each].round() for each in _CONDITION)]
        for _, part in own.groupby(keys) if several else [(name, own)]:
            try:
                records.append(_record(part, warnings))
            except InputError as refusal:
                warnings.append(f"{name} was left out: {refusal}.")
    if not records:
        raise InputError(warnings[-1])
    return records


def _schedule(rows: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
    """The time under each condition. A row lasts until the next, or all alike."""
    _require(rows["source"].nunique() == 1, "a schedule is one table")
    lasting = rows.get("duration_days", 1.0)
    if "day" in rows and len(rows) > 1:
        steps, advice = np.diff(rows["day"]), "or stand in a column `duration_days`"
        usual, first = np.median(steps), rows["day"][0]
        even = len(steps) > 1 and np.allclose(steps, usual, rtol=_EVEN)
        from_0 = first <= 1 or (even and first <= (1 + _EVEN) * usual)
        rising = from_0 and usual > 0 and (steps >= 0).all()
        _require(rising, f"a schedule's days must rise from 0, {advice}")
        lasting = np.append(steps, usual)
    elif "duration_days" not in rows and len(rows) > 1:
        warnings.append("With no `duration_days` or `day`, all rows last equally long.")
    rows = rows[_CONDITION].round().assign(duration_days=lasting)
    sound = rows.notna().all(axis=None) and rows["duration_days"].min() >= 0
    rows = rows[rows["duration_days"] > 0]
    _require(sound and len(rows), "each row needs a temperature, an SOC and a time")
    return rows.groupby(_CONDITION, as_index=False).sum()


def _checked(records: list[Record]) -> Shelf:
    count = len(conditions_of(records).round().drop_duplicates())
    _require(count <= _MOST_CONDITIONS, f"{count} conditions are too many; round them")
    lost = max(each.fallen for each in records)
    _require(lost > _LEAST_LOSS, "no cell has lost any capacity yet; test for longer")
    return Shelf(records)


def _named(conditions: pd.DataFrame) -> list[str]:
    return [f"{c:.3g} °C and {soc:.3g}%" for c, soc in conditions[_CONDITION].values]


def _doubts(shelf: Shelf, asked: pd.DataFrame) -> Iterator[str]:
    faster, odd, clear = [], [], max(_CLEAR_NOISES * shelf.noise, 1)
    for each in shelf.records:
        halfway = np.interp(each.day[-1] / 2, each.day, each.loss - each.best)
        if each.fallen - halfway > max(halfway, 0) + clear:
            faster.append(each)
        if each.loss[-2] - each.loss[-1] > clear and each.day[-2] > 0:
            odd.append(each)
    for records, doubt in [
        (faster, "The loss is speeding up at {}, or a last check-up reads too low."),
        (odd, "The last check-up at {} reads well above the one before."),
    ]:
        if where := some_of(dict.fromkeys(_named(conditions_of(records)))):
            yield f"{doubt.format(where)} The health may lie outside the interval."
    if shelf.usual_days < _SHORTEST_DAYS:
        yield f"Tests of only {shelf.usual_days:.0f} days say little about years."
    if len(shelf.known) < _FEW_CONDITIONS and not shelf.tested(asked).any(axis=0).all():
        yield "With so few conditions tested, the interval for another is a guess."


def _beyond(shelf: Shelf, asked: pd.DataFrame, days: Any) -> pd.DataFrame:
    """A column for each way in which some of the rows lie beyond the tests."""
    found = pd.DataFrame(index=asked.index)
    for name, unit in zip(_CONDITION, [" °C", "% SOC"], strict=True):
        low, high = shelf.known[name].agg(["min", "max"])
        inside = asked[name].round().between(round(low), round(high))
        found[f"outside the {low:.3g} to {high:.3g}{unit} that were tested"] = ~inside
    lasts = np.array([max(each.day[-1] for each in cells) for cells in shelf.cells])
    same = shelf.tested(asked)
    ahead = days / np.where(same.any(axis=0), lasts @ same, shelf.usual_days)
    found["later than the last check-up"] = (ahead > 1) & (ahead <= _CHECKED_AHEAD)
    far = f"over {_CHECKED_AHEAD} times as long as the tests ran"
    found[f"{far}, where no forecast has been checked"] = ahead > _CHECKED_AHEAD
    return found.loc[:, found.any()]


def _unknowable(shelf: Shelf, asked: pd.DataFrame) -> tuple[pd.Series, str]:
    """The rows that differ from the tests in a way that no two tests do, and why."""
    known = shelf.known[_CONDITION]
    single = known.max() - known.min() <= _SAME
    apart = (asked[_CONDITION] - known.mean()).abs() > _SAME
    what = " and one ".join(np.array(["temperature", "SOC"])[single])
    why = f"all the tests were at one {what}, so another needs a test of its own"
    return (apart & single).any(axis=1), why


def _left_out(shelf: Shelf) -> pd.DataFrame:
    """Each condition's last health, as measured and as the others predict it."""
    rows, enough = [], len(shelf.cells) >= _FEW_CONDITIONS
    for at, cells in enumerate(shelf.cells if enough else []):
        others = [each for own in shelf.cells if own is not cells for each in own]
        asked, day = shelf.known[at : at + 1], min(each.day[-1] for each in cells)
        with suppress(InputError):
            _require(not _unknowable(rest := _checked(others), asked)[0].any(), "")
            days = np.array([[day]])
            losses = np.append(_bands(cells, days)[0], rest.losses(asked, days))
            rows.append([*_named(asked), day, *(100 - losses)])
    names = ["subject", "x", "actual", "predicted", "upper", "lower"]
    return pd.DataFrame(rows, columns=names)


def _missed(tested: pd.DataFrame) -> str:
    error = (tested["predicted"] - tested["actual"]).abs().mean()
    return f"the last health was missed by {error:.1f} points on average"


def _years(days: float) -> str:
    if days == np.inf:
        return f"over {_LONGEST_YEARS}"
    return f"{float(f'{days / _YEAR_DAYS:.2g}'):g}"


def _table(subject: Any, quantity: str, unit: str, x: Any, bands: Any) -> pd.DataFrame:
    values = [subject, quantity, unit, np.asarray(x, float), *bands]
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


# %% tags=["method", "hide-input"]
# Define the class that an engineer imports.
class ShelfLife:
    """What will be left of a cell after years at rest?

    Args:
        end_of_life_fraction: `predict_schedule` gives the years until the capacity
            falls to this share of the first.

    Attributes:
        summary: What `fit` found, and its test on your conditions. None before `fit`.
    """

    def __init__(self, end_of_life_fraction: float = 0.8) -> None:
        positive(end_of_life_fraction=end_of_life_fraction)
        share = end_of_life_fraction is not None and end_of_life_fraction < 1
        _require(share, "end_of_life_fraction must be between 0 and 1, as in 0.8")
        self.end_of_life_fraction = end_of_life_fraction
        self.summary: Answer | None = None
        self._shelf: Shelf | None = None
        self._source = "user"

    def fit(self, data: Data) -> Self:
        """Learn from the storage tests of one type of cell.

        Args:
            data: Tables with a row for each check-up: `cell`, `day`, `temperature_C`,
                `soc_percent` and `capacity_Ah`. Each cell stays under one condition.
        """
        warnings: list[str] = []
        shelf = self._shelf = _checked(_records(data, warnings))
        self._source = data.source if isinstance(data, Tables) else "user"
        days = max(each.day[-1] for each in shelf.records)
        sentence = f"Conditions tested: {len(shelf.known)}, for up to {days:.0f} days."
        if len(tested := _left_out(shelf)):
            sentence += f" With each left out in turn, {_missed(tested)}."
        table = pd.DataFrame(columns=COLUMNS)
        self.summary = self._told(table, sentence, warnings, shelf.known, tested=tested)
        return self

    def predict(self, data: Data) -> Answer:
        """The `health` of each row, in order, in % of the first capacity.

        The warnings name the rows that lie beyond the tests, and `details["beyond"]`
        marks each. A row that the tests say nothing about is NaN.

        Args:
            data: Tables with the columns `day`, `temperature_C` and `soc_percent`.
        """
        shelf, warnings = self._fitted(), list[str]()
        asked = _rows(data, warnings, "day")
        _require(not asked["dated"].any(), "ask by days in storage, and not by dates")
        days, names = asked["day"].to_numpy(), _named(asked)
        for row in asked.index[asked[_CONDITION].isna().any(axis=1) | ~(days >= 0)]:
            raise InputError(f"row {row + 1} needs a condition, and a day from 0 on")
        withheld, why = _unknowable(shelf, asked)
        _require(not withheld.all(), why)
        healths = 100 - shelf.losses(asked, days[:, None])[[0, 2, 1], :, 0]
        healths[:, withheld] = np.nan
        beyond = _beyond(shelf, asked, days)
        if withheld.any():
            beyond[f"withheld, since {why}"] = withheld
        for how, rows in beyond.items():
            numbers = some_of(map(str, rows.index[rows] + 1))
            named = f"Rows {numbers} are" if rows.sum() > 1 else f"Row {numbers} is"
            warnings.append(f"{named} {how}.")
        marks = ["; ".join(beyond.columns[row]) for row in beyond.to_numpy(bool)]
        at = int(np.nanargmin(healths[0]))
        opening = "After" if len(days) == 1 else f"The lowest of {len(days)}: after"
        left = "{:.1f}% of the capacity is left (90% interval {:.1f} to {:.1f})."
        sentence = f"{opening} {days[at]:,.0f} days at {names[at]} SOC, "
        sentence += left.format(*healths[:, at])
        sentence += f" That is {marks[at]}." if marks[at] else ""
        subjects = asked["cell"].mask(asked["cell"] == "", names)
        table = _table(subjects, "health", "%", days, healths)
        return self._told(table, sentence, warnings, asked, beyond=marks)

    def predict_schedule(self, data: Data) -> Answer:
        """The `shelf_life` (years) under a schedule, and the `health` (%) until then.

        The schedule repeats. A life of over 100 years is given as infinite.

        Args:
            data: A table of `temperature_C` and `soc_percent`, which are rounded to
                whole numbers. Each row lasts for its `duration_days`, or from its
                `day` to the next row's. With neither, all last equally long.
        """
        shelf, warnings = self._fitted(), list[str]()
        schedule = _schedule(_rows(data, warnings), warnings)
        withheld, why = _unknowable(shelf, schedule)
        _require(not withheld.any(), why)
        days = np.append(0, np.geomspace(1, _LONGEST_YEARS * _YEAR_DAYS, 200))
        losses = under_schedule(shelf, schedule, days)[[0, 2, 1]]
        losses, level = np.maximum.accumulate(losses, 1), self.end_of_life_fraction
        ends = [np.interp(100 - 100 * level, own, days, right=np.inf) for own in losses]
        sentence = f"The capacity falls to {100 * level:g}% after "
        sentence += "{} years (90% interval {} to {}).".format(*map(_years, ends))
        if ends[0] > shelf.usual_days:
            sentence += f" The tests ran for only {_years(shelf.usual_days)} years."
        if len(schedule) > 1:
            warnings.append("No data in the book tests a changing schedule.")
        for how, rows in _beyond(shelf, schedule, ends[0]).items():
            share = 100 * np.average(rows, weights=schedule["duration_days"])
            what = f"{share:.3g}% of the schedule" if "outside" in how else "That life"
            warnings.append(f"{what} is {how}.")
        shown = days <= max(1.5 * ends[0], shelf.usual_days)
        years = np.divide(ends, _YEAR_DAYS)
        life = _table("schedule", "shelf_life", "years", [100 * level], years)
        curve = _table("schedule", "health", "%", days[shown], 100 - losses[:, shown])
        table = pd.concat([life, curve], ignore_index=True)
        return self._told(table, sentence, warnings, schedule)

    def check(self, data: Data) -> Answer:
        """The `health` at each cell's last check-up, and the error of it.

        Args:
            data: Check-ups as for `fit`, which the model was not fitted to.
        """
        records = _records(data, warnings := list[str]())
        days, losses = np.array([(own.day[-1], own.loss[-1]) for own in records]).T
        answer = self.predict(conditions_of(records).assign(day=days))
        tested = answer.table.assign(actual=100 - losses).dropna()
        sentence, warnings = f"Here {_missed(tested)}.", warnings + answer.warnings
        return Answer(answer.table, sentence, warnings, {"tested": tested})

    def conditions(self) -> pd.DataFrame:
        """The `temperature_C` and `soc_percent` of each condition that was tested."""
        return self._fitted().known[_CONDITION].copy()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the check-ups and the setting as JSON, which `--model` takes too."""
        values: dict[str, Any] = {"end_of_life_fraction": self.end_of_life_fraction}
        values["records"] = [asdict(each) for each in self._fitted().records]
        save_model(values, "shelf_life", self._source, path)

    @classmethod
    def load(cls, path: str | PathLike[str], **settings: Any) -> Self:
        """Open a saved model.

        Args:
            path: A model's file, or the folder of the run that saved it.
            settings: Any of the constructor's, to replace those that were saved.
        """
        values, records = Values(path, "shelf_life"), []
        saved: Any = values.saved.get("records")
        values.require(saved and isinstance(saved, list), "it lacks records")
        for own in saved:
            values.require(isinstance(own, dict), "one of its records is none")
            warm_C, soc = (values.checked(own.get(n), n, above=-99) for n in _CONDITION)
            day = values.checked(own.get("day"), "day", None)
            rising = len(day) > 1 and day[0] == 0 and (np.diff(day) > 0).all()
            values.require(rising, "its days must rise from 0")
            loss = values.checked(own.get("loss"), "loss", len(day))
            records.append(Record(warm_C, soc, day, loss))
        limit = {"end_of_life_fraction": values.numbers("end_of_life_fraction")}
        loaded = cls(**limit | settings)
        loaded._shelf = _checked(records)
        return loaded

    def _fitted(self) -> Shelf:
        if self._shelf is None:
            raise InputError("ShelfLife needs your storage tests: call fit, or load")
        return self._shelf

    def _told(
        self, table: Any, sentence: str, warnings: list[str], asked: Any, **details: Any
    ) -> Answer:
        if self._source == "stand-in":
            warnings.append("The model was fitted on a simulated stand-in.")
        warnings = list(dict.fromkeys([*warnings, *_doubts(self._fitted(), asked)]))
        return Answer(table, sentence, warnings, details | {"shelf": self._shelf})


# %% [markdown]
# ## An open project
#
# ```{exercise} Blame the check-ups, open project
# :label: shelf-check-ups
# Suppose that each check-up costs a fixed loss. Write `with_check_ups(record)`, which fits $\text{loss} = k \sqrt{t} + w\, n$ by least squares and
# returns $k$ and $w$. Here $n$ counts the check-ups that came before. Is $w$ the same at each temperature? What experiment would settle it?
# ```
#
# ```{solution-start} shelf-check-ups
# :class: dropdown
# ```
# Where check-ups come at a steady pace, $n$ is only a clock, and $w$ takes in any loss that is steady in time. Warwick's half year without
# check-ups helps a little. To settle it, store two sets of cells alike, and check one of them far less often.


# %% tags=["solution"]
def with_check_ups(record: Record) -> Array:
    design = np.column_stack([np.sqrt(record.day), np.arange(len(record.day))])
    return np.linalg.lstsq(design, record.loss)[0]


# %% tags=["check"]
made_up = Record(25, 50, np.array([0, 25, 225, 256]), np.array([0, 1.1, 3.2, 3.5]))
order = {"give k first, and then w": [0.1, 0.2]}
battnb.expect(
    with_check_ups, made_up, gives=[0.2, 0.1], slips=order, hint="n starts at 0"
)
noisy = Record(25, 50, made_up.day, np.array([0, 1.23, 3.21, 3.45]))
battnb.expect(with_check_ups, noisy, gives=[0.2, 0.1], hint="fit no constant term")
fits = conditions_of(labs["warwick"])
fits["w"] = [with_check_ups(each)[1] for each in labs["warwick"]]
print(fits.groupby("temperature_C")["w"].median().round(2))

# %% [markdown]
# ```{solution-end}
# ```


# %% tags=["remove-cell"]
for lab, tests in guessed.items():
    ahead, cool = tests["ahead"], tests["coolest"]
    quoted = powers[lab].median().to_dict()
    quoted["ahead"] = study.value("ahead", lab, "improved")
    quoted["held"] = study.value("ahead", lab, "improved", "coverage90")
    quoted["hot_held"] = study.value("hottest", lab, "improved", "coverage90")
    quoted["unseen"] = study.value("unseen_condition", lab, "improved")
    quoted["hope"] = (ahead["actual"] - ahead["improved"]).mean()
    quoted["hindsight"] = (ahead["actual"] - ahead["hindsight"]).abs().mean()
    quoted["cool"] = (cool["actual"] - cool["law"]).mean()
    study.quote(**{f"{name}_{lab}": value for name, value in quoted.items()})
hot = middling["warwick"].xs(45, level="temperature_C")
study.quote(hot_worst=hot.max(), worst_soc=hot.idxmax(), hot_full=hot[100])
study.quote(kit_cold=middling["kit"][50, 0], kit_room=middling["kit"][50, 25])
study.require(METHODS, labs, ["improved"], ["mae", "coverage90"])
study.finish()
