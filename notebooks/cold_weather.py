# ---
# jupyter:
#   battnb:
#     iterative: ["*/*"]
#     data: [bench, panasonic, cold]
# ---

# %% [markdown]
# # The same cell in winter
#
# A phone dies on a ski lift, and comes back to life in a pocket. It lost no charge on the lift. What did it lose, and can a
# *fuel gauge*, which estimates the charge left, allow for it?

# %% [markdown] tags=["finding"]
# **The answer.** It lost voltage. At −10 °C, a circuit that was fitted at 25 °C is out by {glue:text}`drives_n10C_warm:.0f` mV, and a gauge on it by
# {glue:text}`soc_n10C_warm:.0f` points of charge. One model over charge and temperature brings that to {glue:text}`drives_n10C_improved:.0f` mV and
# {glue:text}`soc_n10C_improved:.1f` points, if it is fitted to *drives*, the loads of a car on the road, as well as to short pulses of current. A plain table of resistances does as well, except across a wide gap between
# tested temperatures, where Arrhenius's law helps. Hard drives remain poor. The gauge's 90% interval holds {glue:text}`least_coverage:.0f` to
# {glue:text}`most_coverage:.0f`% of the time, and only {glue:text}`soc_warming_improved_coverage90:.0f`% on two late drives in a warming chamber.
#
# **You will learn** why cold slows a cell, why its drop in voltage stops growing in step with the current, and how to fit a model that is not linear. **You need**
# [the circuit](circuit_fit.ipynb) and [the fuel gauge](fuel_gauge.ipynb). **The run** takes {glue:text}`run_minutes:.1f` minutes on two cores.

# %% tags=["parameters"]
quick: bool = (
    False  # rougher fits, fewer variations, and one test drive in each chamber
)
simulated: bool = False  # use the stand-ins even where the measurements are present

# %% tags=["method", "hide-input"]
# Import what the method needs.
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg
from scipy.interpolate import BSpline

import battnb
from battnb.library import circuit_fit as circuit
from battnb.library import fuel_gauge as gauge
from battnb.library.circuit_fit import KNOTS, Log, Model, lagged
from battnb.study.answers import Draft, some_of
from battnb.study.markup import number
from battnb.study.models import Values

Array = NDArray[np.floating]

# %% tags=["hide-input"]
# Set up the study, which keeps the results and shows the figures.
from functools import partial
from itertools import cycle, product

from scipy import sparse
from threadpoolctl import threadpool_limits

from battnb.study import diagrams, plots
from battnb.study.plots import ROLES

threadpool_limits(1)  # whole fits are shared among the cores instead
study = battnb.Study("cold_weather", simulated)

# %% [markdown]
# ## One cell at four temperatures
#
# {cite:t}`kollmeyer2018` repeated his tests of the 2.9 Ah Panasonic cell in a *chamber*, a box held at a set temperature, at 0, −10 and −20 °C. At each temperature we
# fit to the pulse test and to one mixed drive. We test on three standard drives: a hard one (US06), a highway (HWFET) and a town (LA92).
#
# The mixed drive is made of pieces of such routes, so the fit has already met the kinds of load that it is tested on. The cell also aged over the four
# months from the warm tests to the cold ones, and we cannot tell that apart from the cold.

# %%
logs = circuit.logs_of(study.load("cold"))
logs["panasonic/25C/pulses"] = circuit.logs_of(study.load("bench"))["panasonic/pulses"]
for name, log in circuit.logs_of(study.load("panasonic")).items():
    logs[f"panasonic/25C/{name.replace('HWFTa', 'HWFET')}"] = log

CHAMBER_C = {"25C": 25, "0C": 0, "n10C": -10, "n20C": -20}  # n is minus
ROUTES = ["US06"] if quick else ["US06", "HWFET", "LA92"]
pulses = {at: logs[f"panasonic/{at}/pulses"] for at in CHAMBER_C}
mixed = {at: logs[f"panasonic/{at}/Cycle_1"] for at in CHAMBER_C}
tests = {at: [logs[f"panasonic/{at}/{name}"] for name in ROUTES] for at in CHAMBER_C}

# %% tags=["hide-input"]
# Draw the hard drive's voltage and temperature in each chamber.
COLOURS = dict(zip(CHAMBER_C, plots.shades(len(CHAMBER_C))[::-1], strict=True))
figure, (left, right) = plots.panels(1, 2)
for at in CHAMBER_C:
    us06 = logs[f"panasonic/{at}/US06"]
    minutes = (us06.time_s - us06.time_s[np.argmax(us06.current_A < -0.5)]) / 60
    style = {"color": COLOURS[at], "label": study.label(at)}
    first = (minutes >= 0) & (minutes < 4)
    left.plot(minutes[first], us06.voltage_V[first], lw=1, **style)
    right.plot(minutes[minutes >= 0], us06.temperature_C[minutes >= 0], **style)
left.set(xlabel="Time (min)", ylabel="Voltage (V)")
right.set(xlabel="Time (min)", ylabel="The cell's surface (°C)")
plots.legend(figure)
study.figure(
    figure,
    "The same hard drive in each chamber. The colder the cell, the further its voltage"
    " sags. The lost voltage becomes heat, so a cold cell does not stay at the"
    " chamber's temperature.",
    "Voltage in the first four minutes of the US06 drive, and the cell's temperature"
    " throughout it, in each chamber.",
)

# %% [markdown]
# ## What the cold does
#
# We first read the pulses, with no model. The folded cell finds each pulse of 10 s near half charge, and its drop in voltage.


# %% tags=["hide-input"]
# Measure each pulse's drop, and draw it against the temperature and the current.
def pulse_drops(test: Log) -> pd.DataFrame:
    """The mean drop late in the whole pulses from 45% to 75% SOC, by their current."""
    before = np.flatnonzero(np.diff((test.current_A < -0.1).astype(int)) == 1)
    before = before[np.abs(test.charge_Ah[before] / 2.9 + 0.4) < 0.15]
    late = np.searchsorted(test.time_s, test.time_s[before + 1] + 7.5)
    found = {
        "current_A": 1.45 * np.round(-test.current_A[late] / 1.45),  # as they were set
        "drop_V": test.voltage_V[before] - test.voltage_V[late],
    }
    whole = (test.current_A[late + 1] < -0.1) & (found["current_A"] > 0)
    return pd.DataFrame(found)[whole].groupby("current_A").mean()


drops_V = {at: pulse_drops(test)["drop_V"] for at, test in pulses.items()}
gentle_ohm = np.array([each.iloc[0] / each.index[0] for each in drops_V.values()])
chambers_C = np.array(list(CHAMBER_C.values()), float)
figure, (left, right) = plots.panels(1, 2)
left.semilogy(1000 / (chambers_C + 273.15), 1000 * gentle_ohm, **ROLES["baseline"])
for (at, each), r_ohm in zip(drops_V.items(), gentle_ohm, strict=True):
    left.plot(1000 / (CHAMBER_C[at] + 273.15), 1000 * r_ohm, "o", color=COLOURS[at])
    right.plot(each, "o-", ms=4, color=COLOURS[at], label=study.label(at))
    right.plot([0, 20], [0, 20 * r_ohm], ":", color=COLOURS[at])
left.set(xlabel="1000 / temperature (1/K)", ylabel="Resistance (mΩ)", ylim=(30, 300))
right.set(xlabel="Current (A)", ylabel="Drop (V)", xlim=(0, 18), ylim=(0, 1.4))
plots.plain_log_ticks(left.yaxis)
plots.legend(figure)
study.figure(
    figure,
    "Left: on these axes, one barrier would give a straight line. The cell has several,"
    " and the highest takes over in the cold. Right: a plain resistor would follow the"
    " dotted lines. The colder the cell, the sooner it bends away.",
    "Resistance on a logarithmic scale against inverse temperature, and the drop in"
    " voltage against current in each chamber.",
)
study.quote(colder_by=gentle_ohm[-1] / gentle_ohm[0])

# %% [markdown]
# ### It slows everything: Arrhenius
#
# To cross into an electrode, or to hop along inside one, a lithium ion must get over a barrier. Heat supplies the energy. The share of
# tries that succeed is $e^{-E/(R_g T)}$, where $E$ is the barrier's *activation energy*, $R_g$ is the gas constant, and $T$ is in kelvin.
# Fewer successes mean more resistance:
#
# $$ R(T) = R_\text{ref}\; e^{E\,x}, \qquad x = \frac{1}{R_g}\left(\frac{1}{T} - \frac{1}{T_\text{ref}}\right) $$ (cold-arrhenius)
#
# This is *Arrhenius's law*. We call $x$ the *coldness*. From 25 to −20 °C, this cell's resistance grows
# {glue:text}`colder_by:.1f`-fold.


# %% tags=["method"]
_GAS_KJ_MOL_K = 8.314e-3


def coldness(temperature_C: Any, reference_C: float) -> Any:
    """Times an activation energy in kJ/mol, it is the logarithm of the rise in R."""
    return (1 / (temperature_C + 273.15) - 1 / (reference_C + 273.15)) / _GAS_KJ_MOL_K


# %% [markdown]
# ```{exercise} An activation energy from two pulses, 5 minutes
# :label: cold-energy
# Write `energy_kJ_mol(warm_ohm, warm_C, cold_ohm, cold_C)`, which gives $E$ from the resistances at two temperatures. You may use `coldness`.
# Is this cell's energy the same between each pair of chambers?
# ```
#
# ```{solution-start} cold-energy
# :class: dropdown
# ```
# Take the logarithm of {eq}`cold-arrhenius`. A pulse's drop is the sum of several processes, each with its own energy, so one number
# need not suit the whole range.


# %% tags=["solution"]
def energy_kJ_mol(
    warm_ohm: float, warm_C: float, cold_ohm: float, cold_C: float
) -> float:
    return float(np.log(cold_ohm / warm_ohm) / coldness(cold_C, warm_C))


# %% tags=["check"]
# From about 300 K to 250 K the coldness is 0.0801, and the logarithm of 3 is 1.099.
wrong_kJ_mol = {
    "the energy is positive: which temperature is the reference?": -13.72,
    "give kJ/mol, not J/mol": 13720,
    "take the natural logarithm": 5.957,
    "use kelvin": -0.1134,
}
battnb.expect(
    energy_kJ_mol, 0.02, 27, 0.06, -23, gives=13.72, rtol=0.01, slips=wrong_kJ_mol
)
divide = "divide the logarithm of 30 by the coldness, 0.091"
battnb.expect(energy_kJ_mol, 0.03, 40, 0.9, -20, gives=37.36, rtol=0.01, hint=divide)
for warmer in range(len(chambers_C) - 1):
    warm_C, cold_C = chambers_C[warmer : warmer + 2]
    energy = energy_kJ_mol(gentle_ohm[warmer], warm_C, gentle_ohm[warmer + 1], cold_C)
    print(f"{warm_C:.0f} to {cold_C:.0f} °C: {energy:.0f} kJ/mol")

# %% [markdown]
# ```{solution-end}
# ```
#
# ### It bends the drop: Butler–Volmer
#
# A voltage across an electrode's surface lowers the barrier one way, and raises it the other. The current is the difference of two
# exponentials, which is a $\sinh$. That is the *Butler–Volmer* equation. Turned round, it gives the drop:
#
# $$ v = b \,\operatorname{asinh}\frac{R\,I}{b} $$ (cold-bend)
#
# While $R\,I$ is well under the *bend* $b$, this is just $R\,I$. Beyond it, each doubling of the current adds only $0.7\,b$. A warm cell's $R$ is
# too small to get there, and a cold one's is not. For one ideal electrode, $b$ is about 50 mV. A whole cell has two, mixed with plain
# resistance, so we fit $b$.


# %% tags=["method"]
def bent_ohm(r_ohm: Any, current_A: Any, bend_V: Any) -> Any:
    """The drop over the current. At no current it is `r_ohm`."""
    ratio = np.sqrt((r_ohm * current_A / bend_V) ** 2 + 1e-12)  # never 0 / 0
    return r_ohm * np.arcsinh(ratio) / ratio


# %% [markdown]
# ```{exercise} The current for a drop, 5 minutes
# :label: cold-current
# Write `current_for_A(drop_V, r_ohm, bend_V)`, the inverse of {eq}`cold-bend`. How much more current may a cold cell give than its
# small-current resistance suggests?
# ```
#
# ```{solution-start} cold-current
# :class: dropdown
# ```
# Several times as much. A power limit that is worked out from gentle pulses is far too timid in the cold.


# %% tags=["solution"]
def current_for_A(drop_V: float, r_ohm: float, bend_V: float) -> float:
    return float(bend_V * np.sinh(drop_V / bend_V) / r_ohm)


# %% tags=["check"]
# The drop is twice the bend, and sinh(2) is 3.627.
wrong_A = {
    "that is Ohm's law, without the bend": 2.5,
    "the inverse of asinh is sinh": 1.8045,
    "multiply by the bend again": 18.134,
    "divide by the resistance": 0.9067,
}
battnb.expect(current_for_A, 0.5, 0.2, 0.25, gives=0.25 * 3.627 / 0.2, slips=wrong_A)
signed = {"the current has the sign of the drop": 20.036}
battnb.expect(current_for_A, -0.3, 0.05, 0.1, gives=-2 * np.sinh(3), slips=signed)
print(f"0.5 V across 0.2 Ω drives {current_for_A(0.5, 0.2, 0.2):.1f} A, not 2.5")

# %% [markdown]
# ```{solution-end}
# ```
#
# ### It hides the slow part from a pulse
#
# Lithium also spreads through the electrodes' grains, and that takes minutes. A pulse of 10 s charges an RC pair with a time constant of 300 s to just
# $1 - e^{-10/300}$, or 3%, of its final voltage. If that pair has 100 mΩ, a pulse of 3 A shows 10 mV of it, beside half a volt of faster drop.
# A drive that averages 3 A feels all 300 mV. So the fit needs one lasting load at each temperature, and that is the mixed drive's job.
#
# ## The rivals
#
# The first is the circuit of [an earlier chapter](circuit_fit.ipynb), fitted at 25 °C. The second fits such a circuit to each pulse test, and
# interpolates its resistances at the logged temperature.
#
# The third is the strong one, the *plain fit*. It gets all our logs, and is one least-squares fit, like that chapter's. Each of its resistances is a table over
# temperature and state of charge (SOC), with straight lines between the entries. It explains the drop as a sum of five terms: the current, an asinh of the current, that asinh
# *lagged* by 2 s as an RC pair would lag it, and the current lagged by 30 and 300 s. It knows no Arrhenius: between chambers it draws straight lines, and beyond them it holds the last value. The folded cell has its code.


# %% tags=["hide-input"]
# Define the three rivals, and fit the circuit at 25 °C.
def hats_at(values: Any, knots: Array) -> Array:
    padded = np.r_[knots[0], knots, knots[-1]]
    inside = np.clip(np.atleast_1d(values), knots[0], knots[-1])
    return BSpline.design_matrix(inside, padded, 1).toarray()


@dataclass(frozen=True)
class Tabled(Model):
    """`r_ohm` and `bent_ohm` are tables: (R0 and each pair, `knots_C`, `soc`)."""

    knots_C: Array
    bent_ohm: Array  # the part that goes with asinh(current / `KNEE_A`)

    def resistances_ohm(
        self, soc: Any, temperature_C: Any = 25.0, current_A: Any = 0.0
    ) -> Array:
        by_C, by_soc = hats_at(temperature_C, self.knots_C), hats_at(soc, self.soc)
        straight, bent = (
            ((table @ by_soc.T) * by_C.T).sum(axis=1)
            for table in (self.r_ohm, self.bent_ohm)
        )
        return (straight + bent * bent_ohm(1.0, current_A, KNEE_A)).squeeze()

    def settled_V(self, log: Log, soc: Array) -> Array:
        r_ohm = self.resistances_ohm(soc, log.temperature_C, log.current_A)
        return r_ohm * log.current_A


KNEE_A = 1.4
warm_circuit = circuit.identify([pulses["25C"]])


def tabled(model: Model, r_ohm: Array, knots_C: Any, bent: Any = 0.0) -> Tabled:
    tables: dict[str, Any] = {"r_ohm": r_ohm, "bent_ohm": bent + 0 * r_ohm}
    return Tabled(**vars(model) | tables, knots_C=np.array(knots_C, float))


def interpolated(warm: Model, by_C: Mapping[float, Log]) -> Tabled:
    own = [circuit.fit([by_C[each]], list(warm.tau_s)) for each in sorted(by_C)]
    drawn_Ah = (1 - KNOTS) * warm.capacity_Ah
    r_ohm = [each.resistances_ohm(1 - drawn_Ah / each.capacity_Ah) for each in own]
    return tabled(warm, np.stack(r_ohm, axis=1), sorted(by_C))


def plain_fit(given: Sequence[Log], chambers_C: Sequence[float]) -> Tabled:
    given, knots_C, knots = [*map(_lighter, given)], np.sort(chambers_C), KNOTS[::4]
    rows = circuit._joined(given)
    capacity_Ah = float(np.ptp(rows.charge_Ah))
    soc = (rows.charge_Ah - rows.charge_Ah.min()) / capacity_Ah
    both = (
        hats_at(rows.temperature_C, knots_C)[..., None] * hats_at(soc, knots)[:, None]
    )
    bent_A = bent_ohm(1.0, rows.current_A, KNEE_A) * rows.current_A
    straight, bent = (
        sparse.csr_array(both.reshape(len(soc), -1) * each[:, None])
        for each in (rows.current_A, bent_A)
    )
    lags = [(bent, 2.0), (straight, 30.0), (straight, 300.0)]
    blocks = [circuit._lagged_columns(each, given, tau_s) for each, tau_s in lags]
    columns = sparse.hstack([circuit.hats(soc), straight, bent, *blocks], "csr")
    by_C, by_soc = np.eye(len(knots_C)), np.eye(len(knots))
    changes = [np.kron(by_C, np.diff(by_soc).T), np.kron(np.diff(by_C).T, by_soc)]
    smooth = 0.001 * np.sqrt(np.mean(rows.current_A**2)) * np.vstack(changes)
    penalty = linalg.block_diag(circuit._penalty([]), *[smooth] * 5)
    values = circuit._solve(
        columns, rows.voltage_V, penalty, sparse.csr_array((len(soc), 0))
    )
    ocv_V, tables = values[: len(KNOTS)], values[len(KNOTS) :]
    r0, b0, b1, r2, r3 = tables.reshape(5, -1, len(knots)) @ hats_at(KNOTS, knots).T
    tau_s = np.array([each for _, each in lags])
    model = Model(capacity_Ah, KNOTS, ocv_V, r0, tau_s, 0 * KNOTS, 0.0)
    none = 0 * r0
    return tabled(
        model, np.array([r0, none, r2, r3]), knots_C, np.array([b0, b1, none, none])
    )


# %% [markdown]
# ## One model over charge and temperature
#
# We keep the circuit, and give it three pairs, at 2, 30 and 300 s. Each resistance follows {eq}`cold-arrhenius` at the *logged* temperature, so
# the cell's own warming is allowed for. The two fast ones also bend, by {eq}`cold-bend`. Both $R_\text{ref}$ and $E$ vary with the SOC, $z$. The
# open-circuit voltage (OCV) is one curve for all temperatures.

# %% tags=["hide-input"]
# Draw the circuit.
study.diagram(
    diagrams.circuit(
        "OCV($z$)",
        "$R_0(z, T, I)$",
        [("$R_1(z, T, I)$", "2 s"), ("$R_2(z, T)$", "30 s"), ("$R_3(z, T)$", "300 s")],
    ),
    "Every resistance depends on the charge and the temperature, and the fast ones on"
    " the current too. Each capacitor is whatever keeps its pair's time constant.",
    "A source of voltage in series with a resistor and three RC pairs.",
)


# %% tags=["method"]
@dataclass(frozen=True)
class ColdModel(Model):
    """`r_ohm` holds at `reference_C`, under a small current."""

    reference_C: float
    energy_kJ_mol: Array  # a curve over the SOC, for R0 and for each pair
    bend_V: Array  # a number for each
    follows_temperature: ClassVar[bool] = True

    def resistances_ohm(
        self, soc: Any, temperature_C: Any = None, current_A: Any = 0.0
    ) -> Array:
        at_C = self.reference_C if temperature_C is None else temperature_C
        cold, found = coldness(at_C, self.reference_C), []
        for log_ohm, energy, bend_V in zip(
            np.log(self.r_ohm), self.energy_kJ_mol, self.bend_V, strict=True
        ):
            rise = np.interp(soc, self.soc, energy) * cold
            r_ohm = np.exp(np.interp(soc, self.soc, log_ohm) + rise)
            found.append(bent_ohm(r_ohm, current_A, bend_V))
        return np.array(found)

    def settled_V(self, log: Log, soc: Array) -> Array:
        r_ohm = self.resistances_ohm(soc, log.temperature_C, log.current_A)
        return r_ohm * log.current_A


# %% [markdown]
# ### The unknowns
#
# This model is not linear in its unknowns, so we start from a guess and improve it. The unknowns are *changes* from that guess: to the OCV at each
# of its 41 *knots*, the SOCs at which a curve may turn. Each resistance adds its $\log R_\text{ref}$ and $E$, at 11 knots, and its $\log b$. Logarithms keep the resistances positive.
#
# As in the chapter on the circuit, a penalty asks each curve to be smooth. That matters more here, because a cold test stops long before the cell is empty. Where a
# test has nothing to say, the penalty carries the shape over from the warmer ones. A faint pull towards the guess settles whatever is still free.


# %% tags=["method"]
@dataclass(frozen=True)
class Settings:
    """The voltages are for one cell, and grow with a pack's."""

    tau_s: tuple[float, ...] = (2.0, 30.0, 300.0)
    bending: int = 2  # how many resistances bend, from R0 on
    r_stiffness_V: float = 2e-3  # the penalty on a change of 1 in log R, knot to knot
    energy_stiffness_V: float = 1e-4  # and on one of 1 kJ/mol
    pull_V: float = 1e-4  # on moving log R by 1 from the guess
    outlier_V: float = 0.03  # a larger miss counts by its size, and not its square
    converged: float = 1e-3  # stop when a step lowers the cost by less than this share


_COARSE = KNOTS[::4]
# Times a curve at the coarse knots, this gives it at all of them.
_REFINE = BSpline.design_matrix(KNOTS, np.r_[0, _COARSE, 1], 1).toarray()


def _guess(rows: Log, cells: float, settings: Settings) -> ColdModel:
    """Each resistance drops 50 mV a cell at 1C, and has an energy of 30 kJ/mol."""
    capacity_Ah, count = float(np.ptp(rows.charge_Ah)), 1 + len(settings.tau_s)
    curves = np.ones((count, len(KNOTS)))
    return ColdModel(
        capacity_Ah=capacity_Ah,
        soc=KNOTS,
        ocv_V=cells * (3.2 + KNOTS),
        r_ohm=0.05 * cells / capacity_Ah * curves,
        tau_s=np.array(settings.tau_s),
        hysteresis_V=0 * KNOTS,
        error_V=0.0,
        reference_C=float(np.quantile(rows.temperature_C, [0.05, 0.95]).mean()),
        energy_kJ_mol=30 * curves,
        # A bend that no drop comes near is a straight line.
        bend_V=cells * np.where(np.arange(count) < settings.bending, 0.3, 1000.0),
    )


def _changed(guess: ColdModel, x: Array) -> ColdModel:
    """`x` has the OCV's knots, the hysteresis, and then each resistance's unknowns."""
    ocv_V, hysteresis_V, rest = np.split(x, [len(KNOTS), len(KNOTS) + 1])
    log_r, energy, log_bend = np.hsplit(
        rest.reshape(len(guess.r_ohm), -1), [len(_COARSE), -1]
    )
    return replace(
        guess,
        ocv_V=guess.ocv_V + ocv_V,
        hysteresis_V=guess.hysteresis_V + hysteresis_V,
        r_ohm=guess.r_ohm * np.exp(log_r @ _REFINE.T),
        energy_kJ_mol=guess.energy_kJ_mol + energy @ _REFINE.T,
        bend_V=guess.bend_V * np.exp(log_bend.ravel()),
    )


def _penalty(cells: float, settings: Settings) -> Array:
    changes = np.diff(np.eye(len(_COARSE)), axis=0)
    weights_V = settings.r_stiffness_V, settings.energy_stiffness_V
    smooth = linalg.block_diag(*(w * changes for w in weights_V), np.zeros((0, 1)))
    # A factor e in R is about as likely as 50 kJ/mol, or as 40% in the bend.
    pulls = np.repeat([1, 1 / 50, 3], [len(_COARSE), len(_COARSE), 1])
    each = cells * np.vstack([smooth, settings.pull_V * np.diag(pulls)])
    return linalg.block_diag(
        circuit._penalty([]), settings.pull_V, *[each] * (1 + len(settings.tau_s))
    )


# %% [markdown]
# ### The fit
#
# Near the present model, the voltage *is* nearly linear in small changes. Each unknown gets a column that says how the voltage would respond to it. We
# solve that linear problem, take the step, and repeat. This is the *Gauss–Newton* method. A pair's columns are lagged, just as its voltage is.


# %% tags=["method"]
def _responses(model: ColdModel, log: Log, soc: Array, side: Array) -> Array:
    """The derivative of each row's voltage by each unknown."""
    at_soc = circuit.hats(soc)
    coarse, cold = at_soc @ _REFINE, coldness(log.temperature_C, model.reference_C)
    unbent_V = model.resistances_ohm(soc, log.temperature_C) * log.current_A
    blocks = [at_soc.toarray(), side]
    for drop_V, bend_V, tau_s in zip(
        unbent_V, model.bend_V, [0, *model.tau_s], strict=True
    ):
        by_log_r = drop_V / np.hypot(1, drop_V / bend_V)
        by_log_bend = bend_V * np.arcsinh(drop_V / bend_V) - by_log_r
        by_knot = coarse * by_log_r[:, None]
        block = np.column_stack([by_knot, by_knot * cold[:, None], by_log_bend])
        blocks.append(lagged(block, log.step_s, tau_s) if tau_s else block)
    return np.column_stack(blocks)


# %% [markdown]
# Two things remain. A pulse test is mostly rest, so we keep only a row in twenty of that. And where a cold cell is nearly spent, its voltage collapses
# in a way that no circuit can follow. Squared, those few misses would bend the whole fit. So we use a *robust* cost, in which a large miss counts only by its size.
# In each step, that comes down to giving such rows less weight.


# %% tags=["method"]
_MOST_STEPS = 60  # about ten are needed


def _lighter(log: Log) -> Log:
    """A row every 20 s, but for the minute after each change in the current."""
    size_A = np.abs(np.diff(log.current_A, prepend=np.inf))
    return circuit.thinned(log, 20, size_A > 0.02 * np.abs(log.current_A).max())


def fit(logs: Sequence[Log], settings: Settings | None = None) -> ColdModel:
    """The logs count charge from one zero, and every row has a temperature."""
    logs, settings = [_lighter(log) for log in logs], settings or Settings()
    rows = circuit._joined(logs)
    cells = float(np.median(rows.voltage_V)) / 3.7  # in series
    guess, penalty = _guess(rows, cells, settings), _penalty(cells, settings)
    socs = [(log.charge_Ah - rows.charge_Ah.min()) / guess.capacity_Ah for log in logs]
    side = sum(circuit._sides(logs), np.zeros(len(rows.time_s)))  # for hysteresis
    sides = np.split(side, np.cumsum([len(soc) for soc in socs])[:-1])
    parts, outlier_V = (
        list(zip(logs, socs, sides, strict=True)),
        cells * settings.outlier_V,
    )

    def misses_V(x: Array) -> list[Array]:
        model = _changed(guess, x)
        return [
            log.voltage_V - model.voltage_V(log, soc[0]) - model.hysteresis_V[0] * side
            for log, soc, side in parts
        ]

    def cost(x: Array) -> float:
        sizes_V = np.hypot(outlier_V, np.hstack(misses_V(x))) - outlier_V
        return float(2 * outlier_V * sizes_V.mean() + np.sum((penalty @ x) ** 2))

    def step_from(x: Array) -> Array:
        gram = penalty.T @ penalty
        moments = -gram @ x
        for part, miss_V in zip(parts, misses_V(x), strict=True):
            root = np.sqrt(outlier_V / np.hypot(outlier_V, miss_V) / len(side))
            columns = _responses(_changed(guess, x), *part) * root[:, None]
            gram += columns.T @ columns
            moments += columns.T @ (root * miss_V)
        return linalg.solve(gram, moments, assume_a="pos")

    x = _descended(cost, step_from, np.zeros(penalty.shape[1]), settings.converged)
    model = _changed(guess, x)
    return replace(
        model,
        ocv_V=np.maximum.accumulate(model.ocv_V),  # it may only rise
        hysteresis_V=model.hysteresis_V.clip(min=0),
        error_V=float(np.sqrt(np.mean(np.hstack(misses_V(x)) ** 2))),
    )


def _descended(cost: Any, step_from: Any, x: Array, converged: float) -> Array:
    before = cost(x)
    for _ in range(_MOST_STEPS):
        step = step_from(x)
        for share in 0.5 ** np.arange(12):  # a step that overshoots is halved
            with np.errstate(all="ignore"):
                after = cost(x + share * step)
            if after < before:
                break
        else:
            return x
        x = x + share * step
        if before - after < converged * share * before:
            return x
        before = after
    return x


# %%
settings = Settings(converged=0.05) if quick else Settings()
training = [*pulses.values(), *mixed.values()]
model = fit(training, settings)

# %% tags=["hide-input"]
# Draw the fitted resistances against the temperature and the state of charge.
figure, (left, right) = plots.panels(1, 2)
range_C, socs = np.linspace(-20, 25), np.linspace(0, 1, 101)
parts = ["$R_0$", *(f"{each:.0f} s" for each in model.tau_s)]
parts_ohm = model.resistances_ohm(0.6, range_C)
most_raised = sorted(np.argsort(parts_ohm[:, 0] / parts_ohm[:, -1])[-2:])
raised = [f"the pair of {parts[k]}" if k else "R0" for k in most_raised]
for r_ohm, label, dashes in zip(
    parts_ohm, parts, cycle(["-", "--", ":", "-."]), strict=False
):
    left.semilogy(range_C, 1000 * r_ohm, dashes, label=label, **ROLES["improved"])
for at, chamber_C in CHAMBER_C.items():
    seen = socs[socs >= 1 + mixed[at].charge_Ah.min() / model.capacity_Ah]
    for shown, style in [(socs, {"ls": ":"}), (seen, {"label": study.label(at)})]:
        r_ohm = model.resistances_ohm(shown, chamber_C, 2.9).sum(axis=0)
        right.semilogy(100 * shown, 1000 * r_ohm, color=COLOURS[at], **style)
left.set(xlabel="Temperature (°C)", ylabel="Resistance (mΩ)", title="At 60% SOC")
right.set(xlabel="SOC (%)", title="Their sum, at 1C", ylim=(40, 9000))
for ax in (left, right):
    plots.plain_log_ticks(ax.yaxis)
left.legend(ncols=2, columnspacing=0.8, handlelength=1.6, loc="upper right")
right.legend(handlelength=1, labelspacing=0.2, loc="upper right")
left.set(ylim=(None, 1500))
study.figure(
    figure,
    f"Left: the cold raises {' and '.join(raised)} most. Right: the steep rise towards"
    " empty comes earlier in the cold. The dotted ends lie beyond the mixed drives.",
    "The fitted resistances against temperature, and their sum against state of"
    " charge in each chamber.",
)

# %% [markdown]
# ## The test: twelve drives
#
# Each model gets the current and the logged temperature, and starts full. We compare its voltage with the measured one, second by second.


# %% tags=["hide-input"]
# Define the helpers that score a model on the drives.
def error_mV(each: Model, drive: Log, start_soc: float = 1.0) -> float:
    predicted_V = each.voltage_V(drive, start_soc)
    return 1000 * float(battnb.score("rmse", drive.voltage_V, predicted_V))


def without(at: str) -> list[Log]:
    return [each[key] for each in (pulses, mixed) for key in CHAMBER_C if key != at]


def in_chamber(log: Log, at: str) -> Log:
    return replace(log, temperature_C=np.full(len(log.time_s), CHAMBER_C[at]))


def gain(key: str, gains: Any, unit: str) -> str:
    """Notes a mean gain over the drives, with its standard error."""
    mean, error = np.mean(gains), pd.Series(gains).sem()
    study.note("gains", "panasonic", key, "gain", unit, mean)
    study.note("gains", "panasonic", key, "standard_error", unit, error)
    return f"{mean:z.1f} ± {error:.1f}" + (", a tie" if abs(mean) <= 2 * error else "")


def all_drives(experiment: str, method: str, metric: str = "rmse") -> Array:
    return np.hstack([study.runs(experiment, at, method, metric) for at in CHAMBER_C])


# %% tags=["hide-input"]
# Fit the rivals and the variations of our model, and score each on the drives.
unheated = [in_chamber(each[at], at) for each in (pulses, mixed) for at in CHAMBER_C]
variations: dict[str, tuple[Any, ...]] = {
    "pulses_only": (list(pulses.values()), settings),
    "chamber": (unheated, settings),
    "no_bend": (training, replace(settings, bending=0)),
    "no_slow_pair": (training, replace(settings, tau_s=settings.tau_s[:-1])),
    "one_energy": (training, replace(settings, energy_stiffness_V=0.1)),
    "not_robust": (training, replace(settings, outlier_V=10.0)),
}
variations = dict(list(variations.items())[: 1 if quick else None])
held_out = ["n10C"] if quick else list(CHAMBER_C)
jobs = variations | {at: (without(at), settings) for at in held_out}
fits = dict(zip(jobs, battnb.parallel(fit, jobs.values(), here=quick), strict=True))
by_chamber = {float(CHAMBER_C[at]): test for at, test in pulses.items()}
models: dict[str, Any] = {
    "warm": tabled(warm_circuit, np.stack([warm_circuit.r_ohm] * 2, axis=1), [24, 26]),
    "interpolated": interpolated(warm_circuit, by_chamber),
    "plain": plain_fit(training, list(by_chamber)),
    "improved": model,
}
for method, at in product([*models, *variations], CHAMBER_C):
    given = [in_chamber(d, at) if method == "chamber" else d for d in tests[at]]
    errors_mV = [error_mV((models | fits)[method], drive) for drive in given]
    study.note("drives", at, method, "rmse", "mV", errors_mV)
    for route, drive in zip(ROUTES, given, strict=True):
        if method == "improved":
            saved: dict[str, Any] = {"x": drive.time_s, "quantity": "voltage"}
            saved |= {"actual": 1000 * drive.voltage_V, "metrics": ["rmse"]}
            saved |= {"predicted": 1000 * model.voltage_V(drive), "unit": "mV"}
            study.record(route, at, method, **saved)
gain("plain", all_drives("drives", "plain") - all_drives("drives", "improved"), "mV")
study.compare(
    "RMSE of the voltage (mV): the mean over a chamber's drives ± its spread",
    digits=2,
    experiment="drives",
    method=list(models),
)
study.compare(
    "Our model's RMSE (mV) on each drive",
    rows="experiment",
    digits=2,
    folded=True,
    experiment=ROUTES,
)

# %% tags=["hide-input"]
# Draw four minutes of the hard drive at −10 °C, as measured and as modelled.
hard = logs["panasonic/n10C/US06"]
minutes = (hard.time_s - hard.time_s[np.argmax(hard.current_A < -0.5)]) / 60
shown = (minutes > 30) & (minutes < 34)
figure, ax = plots.panels()
ax.plot(
    minutes[shown], hard.voltage_V[shown], lw=2.5, label="measured", **ROLES["measured"]
)
for method, role in {"warm": "baseline", "improved": "improved"}.items():
    shown_V = models[method].voltage_V(hard)[shown]
    ax.plot(minutes[shown], shown_V, lw=1.1, label=study.label(method), **ROLES[role])
ax.set(xlabel="Time (min)", ylabel="Voltage (V)")
plots.legend(figure)
study.figure(
    figure,
    "Late in the hard drive at −10 °C. The 25 °C circuit sags far too little, and a"
    " gauge would take the rest for an emptier cell. Ours is a little too high"
    " as well.",
    "Measured voltage and two models' voltages during the US06 drive at −10 °C.",
)

# %% [markdown] tags=["finding"]
# Pulse tests alone remove about half of the error in the cold. The two fits that also saw a drive remove most of the rest, and over the twelve drives **they
# tie**: our gain on the plain fit is {glue:text}`gains_plain_gain:.1f` ± {glue:text}`gains_plain_standard_error:.1f` mV. The plain fit is a little closer at 25 and 0 °C, and ours below.
# If you have tests at every temperature that you need, and want only a voltage, it is enough. The figure after ± is the *standard error*, which says how far chance could move the gain. It is taken over drives of one cell, which share three routes, so it says nothing about other cells.
#
# ### Does each part earn its place?

# %% tags=["hide-input"]
# Tabulate what each change to our model costs.
rises: dict[str, dict[str, str]] = {}
for key in variations:
    row = rises[study.label(key)] = {}
    for at in CHAMBER_C:
        mine, ours = (study.value("drives", at, m, "rmse") for m in (key, "improved"))
        row[study.label(at)] = f"{round(mine - ours):+d}"
    lost_mV = all_drives("drives", key) - all_drives("drives", "improved")
    row["all drives"] = gain(key, lost_mV, "mV")
study.table(
    pd.DataFrame(rises).T,
    "How much the RMSE rises (mV) when we fit again with one change. Within two"
    " standard errors (±) it is a tie",
)

# %% [markdown] tags=["finding"]
# **The data matter more than the model.** Without the drives, the error at −20 °C is {glue:text}`drives_n20C_pulses_only:.0f` mV in place of {glue:text}`drives_n20C_improved:.0f`. With the
# chamber's temperature in place of the cell's, it is {glue:text}`drives_n20C_chamber:.0f`. That loss, and the one from dropping the bend, fall almost wholly on the two coldest
# chambers, so over all drives they count as ties.
#
# The slow pair, and energies that vary with the SOC, gain in every chamber. The robust cost gains nothing here. It stays because a collapse in one log would otherwise pull the OCV down
# for all of them, which the book's tests simulate.
#
# ### A temperature that it has not seen
#
# Next we leave out all of one chamber's logs, fit again, and score that chamber's drives, as far down in charge as the other logs went. We also try two drives in which the chamber warms from −20 °C
# while the cell works, with the models that saw all four chambers.

# %% tags=["hide-input"]
# Score the fits that lack one chamber, and the warming drives.
for at in held_out:
    others_C = [each for key, each in CHAMBER_C.items() if key != at]
    unseen = {"plain": plain_fit(without(at), others_C), "improved": fits[at]}
    for method, each in unseen.items():
        covered = [drive[drive.charge_Ah > -each.capacity_Ah] for drive in tests[at]]
        errors_mV = [error_mV(each, drive) for drive in covered]
        study.note("held_out", at, method, "rmse", "mV", errors_mV)
warming = [logs[f"panasonic/warming/Cycle_{number}"] for number in (2, 3)]
for method, each in models.items():
    errors_mV = [error_mV(each, drive) for drive in warming]
    study.note("drives", "warming", method, "rmse", "mV", errors_mV)
study.compare(
    "RMSE (mV) in the chamber that was left out, and on the warming drives",
    digits=2,
    experiment=["held_out", "drives"],
    subject=[*held_out, "warming"],
    method=["plain", "improved"],
    rows=["experiment", "method"],
)

# %% [markdown] tags=["finding"]
# Between tested temperatures, leaving a chamber out costs our model little: {glue:text}`held_out_0C_improved:.0f` mV at 0 °C, where the plain fit's straight line gives {glue:text}`held_out_0C_plain:.0f`.
# That gain is Arrhenius's, and a table could have it too, by interpolating along {eq}`cold-arrhenius`. At −10 °C, with near neighbours on both sides, the two are alike. **Beyond the tests, trust neither.** Ten kelvin colder, we are out by {glue:text}`held_out_n20C_improved:.0f` mV. From cold
# tests alone, we are out by {glue:text}`held_out_25C_improved:.0f` mV at 25 °C, since they never show the OCV near empty.
#
# The warming drives are out by {glue:text}`drives_warming_improved:.0f` mV, and the plain fit is closer, at {glue:text}`drives_warming_plain:.0f`. They were the cell's last tests, so it was oldest then. The chamber also warms it from
# outside, so its core is probably colder than the surface that was logged.
#
# ## A gauge for the cold
#
# The [fuel gauge](fuel_gauge.ipynb) needs only to be told what drop to expect. We step each pair's voltage at the logged temperature and the gauge's latest SOC.
# The rest stays as it was, including its rule that the circuit may be off by a fifth of its drop. So the interval widens in
# the cold, with no new setting.
#
# One thing is new. A gauge that wakes in mid-drive does not know what the slow pairs already hold, and in the cold that is worth many points of SOC.
# So if it wakes under load, it supposes that the load before was like the load since. That guess fades as the pairs forget.


# %% tags=["method"]
_LOADED_C = 0.05  # a larger current, in capacities an hour, is a load


class _ColdReading(gauge._Reading):
    """Before each `advance`, it is given the `temperature_C` and the latest `soc`."""

    model: ColdModel

    def __init__(self, model: ColdModel, doubts: gauge.Doubts, soc: float) -> None:
        super().__init__(model, doubts)
        self.soc, self.temperature_C = soc, model.reference_C
        self.lags_s = np.r_[1e-9, model.tau_s]  # R0 does not lag
        self.drops_V = np.zeros(len(self.lags_s))
        self.age_s = self.counted_As = self.recent_V = 0.0
        self.woke_loaded: bool | None = None

    def resistances_ohm(self, soc: Any) -> Array:
        return self.model.resistances_ohm(soc, self.temperature_C)

    def advance(
        self, step_s: float, moved: float, current_A: float, voltage_V: float
    ) -> None:
        r_ohm = self.resistances_ohm(self.soc + moved)
        settled_V = bent_ohm(r_ohm, current_A, self.model.bend_V) * current_A
        if self.woke_loaded is None:  # the fast pair has settled, and the slow may have
            self.woke_loaded = abs(current_A) > _LOADED_C * self.model.capacity_Ah
            self.drops_V[1] = settled_V[1]
            slow_ohm = self.resistances_ohm(0.5)[2:].sum()
            self.unsettled_V = float(slow_ohm * self.model.capacity_Ah)  # as after 1C
        super().advance(step_s, moved, current_A, voltage_V)
        keep = np.exp(-max(step_s, 1e-6) / self.lags_s)
        self.drops_V = keep * self.drops_V + (1 - keep) * settled_V
        self.recent_V = gauge._chase(
            self.recent_V, abs(self.drops_V.sum()), step_s / 60
        )
        # The filters multiply these by the resistances at their own SOC.
        self.currents_A = self.drops_V / r_ohm
        self.age_s += step_s
        self.counted_As += current_A * step_s
        if self.woke_loaded and self.age_s:
            usual_A = self.counted_As / self.age_s
            self.currents_A[2:] += usual_A * np.exp(-self.age_s / self.lags_s[2:])

    def lasting_V(self, r_ohm: Array) -> float:
        return self.recent_V


class _ColdGauge(gauge._Gauge):
    row: _ColdReading

    def __init__(
        self, model: ColdModel, believed: float, spread: float, doubts: gauge.Doubts
    ) -> None:
        super().__init__(model, believed, spread, doubts)
        self.row = _ColdReading(model, doubts, believed)

    def update(
        self,
        step_s: float,
        moved: float,
        current_A: float,
        voltage_V: float,
        temperature_C: float = np.nan,
    ) -> tuple[float, float, float]:
        self.row.temperature_C = temperature_C
        found = super().update(step_s, moved, current_A, voltage_V)
        self.row.soc = found[0]
        return found


# %% [markdown]
# `state_of_charge` uses this for any `ColdModel`. The test is the one from the gauge's chapter: we wake the gauge at a true 80%, let it believe 50%, and add 50 mA to its
# current. It is scored from five minutes on, in points of the rated 2.9 Ah. The rival is that chapter's extended Kalman filter (EKF), which tracks only the SOC. Its interval reaches at least two points either way.
# We run it on each model. The strongest rival is that EKF *mended* with our gauge's three ideas: it guesses the load before it woke, distrusts the
# voltage while that guess matters, and widens its interval with the drop.


# %% tags=["hide-input"]
# Define the rival filter, and the test that every gauge is given.
def one_state(each: Any, log: Log, soc: float, mended: bool) -> Array:
    """The EKF of `fuel_gauge`, on a model that takes the temperature."""
    variance, drops_V, found = 0.3**2, np.zeros(1 + len(each.tau_s)), []
    usual_A = log.current_A.cumsum() / np.arange(1, len(log.time_s) + 1)
    unseen = mended * np.exp(-(log.time_s - log.time_s[0])[:, None] / each.tau_s)
    recent_V = 0.0
    for k, (step_s, moved, current_A, voltage_V) in enumerate(
        gauge._readings(each, log)
    ):
        soc, variance = soc + moved, variance + 1e-10 * step_s
        keep = np.r_[0, np.exp(-step_s / each.tau_s)]
        r_ohm = each.resistances_ohm(soc, log.temperature_C[k], current_A)
        drops_V = keep * drops_V + (1 - keep) * r_ohm * current_A
        drop_V = drops_V.sum() + r_ohm[1:] @ unseen[k] * usual_A[k]
        recent_V += (abs(drop_V) - recent_V) / min(k + 1, 120)  # over ten minutes
        slope, noise_V2 = float(gauge.slope_V(each, soc)), 0.02**2
        noise_V2 += (0.5 * unseen[k, -1]) ** 2
        gain = variance * slope / (slope**2 * variance + noise_V2)
        soc += gain * (voltage_V - each.open_V(soc) - drop_V)
        variance *= 1 - gain * slope
        margin = max(1.645 * np.sqrt(variance), 0.02, mended * 0.2 * recent_V)
        found.append((soc, soc - margin, soc + margin))
    return np.transpose(found)


def gauged(each: Model, method: str, drive: Log, offset_A: float) -> Array:
    """From 300 s on: the time, and in % of 2.9 Ah the truth, estimate and interval."""
    true = circuit.in_seconds(drive[np.argmax(drive.charge_Ah <= -0.58) :], 5)
    drift_Ah = offset_A * (true.time_s - true.time_s[0]) / 3600
    log = replace(
        true, current_A=true.current_A + offset_A, charge_Ah=true.charge_Ah + drift_Ah
    )
    share = each.capacity_Ah / 2.9
    estimator: Any = partial(one_state, mended=method == "mended")
    if method == "improved":
        estimator = gauge.state_of_charge
    bands = 100 - 100 * share * (1 - estimator(each, log, 1 - 0.5 / share))
    found = np.vstack([true.time_s, 100 + 100 * true.charge_Ah / 2.9, bands])
    return found[:, true.time_s >= true.time_s[0] + 300]


# %% tags=["hide-input"]
# Run each gauge on each drive, and tabulate the errors.
gauges = models | {"one_state": model, "mended": models["plain"]}
beds = tests | {"warming": warming[: len(ROUTES)]}
OFFSETS_A = {"soc": 0.05, "soc_no_offset": 0.0, "soc_low_offset": -0.05}
trials = [("soc", at, method) for at, method in product(beds, gauges)]
if not quick:
    trials += product(list(OFFSETS_A)[1:], tests, ["mended", "improved"])
runs = [(*trial, k) for trial in trials for k in range(len(beds[trial[1]]))]
asked = [(gauges[m], m, beds[at][k], OFFSETS_A[key]) for key, at, m, k in runs]
tracks = dict(zip(runs, battnb.parallel(gauged, asked, here=quick), strict=True))
for trial, metric in product(trials, ["rmse", "coverage90", "width90"]):
    own = [track for run, track in tracks.items() if run[:3] == trial]
    scores = [battnb.score(metric, *track[1:]).round(9) for track in own]
    study.note(*trial, metric, "%", scores)
for rival in ("plain", "mended"):
    gained = all_drives("soc", rival) - all_drives("soc", "improved")
    gain(f"soc_{rival}", gained, "%")


def summed_up(key: str, at: str, method: str) -> str:
    metrics = "rmse", "coverage90", "width90"
    error, held, width = (study.value(key, at, method, each) for each in metrics)
    return f"{error:.1f} ({held:.0f}%, {width:.0f})"


GAUGES = {
    "warm": "EKF, 25 °C circuit",
    "interpolated": "EKF, interpolated circuits",
    "plain": "EKF, plain fit",
    "one_state": "EKF, our model",
    "mended": "mended EKF, plain fit",
    "improved": "our gauge, our model",
}
summary = {study.label(at): [summed_up("soc", at, m) for m in GAUGES] for at in beds}
study.table(
    pd.DataFrame(summary, list(GAUGES.values())),
    "RMSE in points of SOC, and in brackets how often the 90% interval holds, and its"
    " width",
)
study.compare(
    "The same with other faults of the current sensor",
    rows=["metric", "experiment", "method"],
    digits=2,
    folded=True,
    experiment=list(OFFSETS_A),
    subject=list(CHAMBER_C),
    method=["mended", "improved"],
    metric=["rmse", "coverage90"],
)

# %% tags=["hide-input"]
# Draw the errors of three gauges on one drive at −10 °C.
figure, ax = plots.panels()
for method, role in {
    "warm": "baseline",
    "plain": "rival",
    "improved": "improved",
}.items():
    time_s, truth, *bands = tracks["soc", "n10C", method, 0]
    minutes = (time_s - time_s[0] + 300) / 60
    middle, *ends = np.array(bands) - truth
    ax.plot(minutes, middle, label=GAUGES[method], **ROLES[role])
    ax.fill_between(minutes, *ends, alpha=0.2, lw=0, **ROLES[role])
ax.axhline(0, ls=":", **ROLES["measured"])
ax.set(xlabel="Time since waking (min)", ylabel="Error (points of SOC)")
plots.legend(figure, 3)
study.figure(
    figure,
    f"The {ROUTES[0]} drive at −10 °C, with each gauge's 90% interval. With the 25 °C"
    " circuit, the filter is far too low, and sure of itself. Ours starts well, and"
    " drifts.",
    f"The errors of three gauges, with their intervals, during the {ROUTES[0]} drive at"
    " −10 °C.",
)

# %% [markdown] tags=["finding"]
# Our gauge gains {glue:text}`gains_soc_plain_gain:.1f` ± {glue:text}`gains_soc_plain_standard_error:.1f` points on the EKF with the plain fit. **The credit is not the model's:** the same EKF does no better on ours.
# It mistakes the drop that the slow pairs held before it woke for an emptier cell, and never gets over that start. Its fixed interval fails altogether in the cold.
#
# Mended, that EKF ties with our gauge, whose gain is then {glue:text}`gains_soc_mended_gain:.1f` ± {glue:text}`gains_soc_mended_standard_error:.1f`, and its interval holds at least as often. So for a cell whose OCV slopes, one filter is enough. Our gauge runs 21 filters, which only a flat OCV curve needs.
#
# Our interval widens to {glue:text}`soc_n20C_improved_width90:.0f` points at −20 °C, and still falls short of its 90%: it holds {glue:text}`soc_25C_improved_coverage90:.0f`% of the time at 25 °C, and
# {glue:text}`soc_n10C_improved_coverage90:.0f`% at −10 °C. At 25 °C, the 25 °C circuit makes the better gauge, at {glue:text}`soc_25C_warm:.1f` points against {glue:text}`soc_25C_improved:.1f`. If your cell lives indoors, use that.
#
# ## How much charge can a cold cell give?
#
# The cold takes no charge out of a cell. But a device stops at a lowest voltage, its *cut-off*, and a larger drop gets there sooner. What is left
# comes back when the cell warms. We can ask the model how much a steady load would get.


# %% tags=["method"]
def charge_given_Ah(
    model: ColdModel, drawn_A: float, temperature_C: float, cut_off_V: float
) -> float:
    """From full to the cut-off, with the cell held at this temperature."""
    given_Ah, ones = np.linspace(0, model.capacity_Ah, 1001), np.ones(1001)
    time_s, no_gap = 3600 * given_Ah / drawn_A, ones < 0
    log = Log(time_s, ones, -drawn_A * ones, -given_Ah, temperature_C * ones, no_gap)
    return float(given_Ah[model.voltage_V(log) <= cut_off_V].min(initial=given_Ah[-1]))


# %% tags=["hide-input"]
# Draw the charge that a cold cell gives, and check the model on the drives.
def charge_at_Ah(drive: Log, voltage_V: Array, floor_V: float) -> float:
    """The charge drawn when the voltage, lagged by 30 s, first falls to `floor_V`."""
    low = lagged(voltage_V - floor_V, drive.step_s, 30) + 1e-9 < 0
    return float(-drive.charge_Ah[low.argmax()]) if low.any() else np.nan


figure, (left, right) = plots.panels(1, 2)
range_C = np.linspace(-20, 25, 46)
for c_rate, dashes in [(0.2, ":"), (1, "-"), (2, "--")]:
    given_Ah = [charge_given_Ah(model, 2.9 * c_rate, each, 2.5) for each in range_C]
    left.plot(range_C, given_Ah, dashes, label=f"{c_rate}C", **ROLES["improved"])
reached: list[Any] = []
for at, chamber_C in CHAMBER_C.items():
    at_1C_Ah = charge_given_Ah(model, 2.9, chamber_C, 2.5)
    study.note("charge_given", at, "improved", "charge", "Ah", at_1C_Ah)
    both = [
        [
            charge_at_Ah(drive, each, 3.2)
            for each in (drive.voltage_V, model.voltage_V(drive))
        ]
        for drive in tests[at]
    ]
    right.plot(*np.transpose(both), "o", color=COLOURS[at], label=study.label(at))
    reached += both
right.axline((1, 1), slope=1, lw=0.8, **ROLES["baseline"])
left.set(xlabel="The cell (°C)", ylabel="Charge to 2.5 V (Ah)", ylim=(0, 3))
right.set(xlabel="Measured (Ah)", ylabel="Our model (Ah)", title="Drives, to 3.2 V")
left.set(title="Steady loads, simulated")
left.legend()
right.legend(loc="lower right")
study.figure(
    figure,
    "Left: the colder the cell and the heavier the load, the less it gives. No test"
    " measured these curves. Right: a check that was measured, the charge that each"
    " drive had drawn when its smoothed voltage first fell to 3.2 V.",
    "Simulated charge against temperature at three currents, and the modelled against"
    " the measured charge at which each drive reached 3.2 V.",
)
misses_Ah = np.abs(np.diff(reached)).ravel()
study.quote(reached=np.isfinite(misses_Ah).sum(), reached_Ah=np.nanmean(misses_Ah))
study.quote(reached_worst_Ah=np.nanmax(misses_Ah))

# %% [markdown] tags=["finding"]
# At 1C, the model's cell gives {glue:text}`charge_given_25C_improved_charge:.1f` Ah at 25 °C, {glue:text}`charge_given_0C_improved_charge:.1f` at 0 °C and {glue:text}`charge_given_n20C_improved_charge:.1f` at −20 °C. That is for a cell that is *held* so cold. A real one warms
# itself and gives more, and a gentle load gets most of the charge at any of these temperatures. On the {glue:text}`reached:.0f` drives, the model finds the charge at 3.2 V to {glue:text}`reached_Ah:.2f` Ah on average, and is out by
# {glue:text}`reached_worst_Ah:.2f` Ah at worst.
#
# The forecast of [the time left](time_left.ipynb) runs this model onwards, at the cell's temperature of the last five minutes. We cannot score it here, since the cold drives were stopped at a fixed charge and not at the cut-off.

# %% [markdown]
# ```{exercise} Warm it first, 10 minutes
# :label: cold-preheat
# Write `warm_enough_C(model, drawn_A, wanted_Ah)`: the lowest whole degree, from −20 to 25 °C, at which `charge_given_Ah` gives at least that much before 2.5 V. Warming this cell
# takes about 50 J a kelvin, and an ampere-hour is worth about 12,000 J. Does it pay to warm it from its own charge?
# ```
#
# ```{solution-start} cold-preheat
# :class: dropdown
# ```
# It does, if the cell is well wrapped. Twenty kelvin cost under 0.1 Ah, and free several times as much. That is one reason why electric cars heat their packs.


# %% tags=["solution"]
def warm_enough_C(model: ColdModel, drawn_A: float, wanted_Ah: float) -> int:
    return next(
        each
        for each in range(-20, 26)
        if charge_given_Ah(model, drawn_A, each, 2.5) >= wanted_Ah
    )


# %% tags=["check"]
# This cell gives 3 Ah, less 2 Ah for each volt of drop. It has only an R0, which is
# 0.1 Ω at −8 °C, and falls by about 5% a degree. So at −8 °C and 5 A it gives 2 Ah.
toy_cell = ColdModel(
    capacity_Ah=3.0,
    soc=np.array([0.0, 1.0]),
    ocv_V=np.array([2.5, 4.0]),
    r_ohm=np.array([[0.1, 0.1]]),
    tau_s=np.array([]),
    hysteresis_V=np.zeros(2),
    error_V=0.0,
    reference_C=-8.0,
    energy_kJ_mol=np.array([[30.0, 30.0]]),
    bend_V=np.array([1000.0]),
)
wrong_degrees = {
    "that is the last degree that gives too little": -9,
    "give the lowest degree that is enough, not the highest": 25,
    "give the temperature, not its place in a list": 12,
}
battnb.expect(warm_enough_C, toy_cell, 5, 1.98, gives=-8, slips=wrong_degrees)
halved = "twice the current needs half the resistance, which takes 14 degrees"
battnb.expect(warm_enough_C, toy_cell, 10, 1.98, gives=6, hint=halved)
battnb.expect(warm_enough_C, toy_cell, 2, 1.5, gives=-20, hint="start at −20 °C")
warmest_Ah = charge_given_Ah(toy_cell, 5, 25, 2.5) - 1e-6
battnb.expect(
    warm_enough_C,
    toy_cell,
    5,
    warmest_Ah,
    gives=25,
    hint="try every degree, and 25 °C too",
)
frozen_Ah, thawed_Ah = (charge_given_Ah(model, 5.8, each, 2.5) for each in (-20, 0))
needed_C = warm_enough_C(model, 5.8, thawed_Ah - 1e-6)
print(f"At 2C: {frozen_Ah:.2f} Ah at −20 °C, and {thawed_Ah:.2f} Ah at {needed_C} °C")

# %% [markdown]
# ```{solution-end}
# ```
#
# ## Another cell
#
# A Nissan Leaf's pouch cell holds eleven times as much {cite:p}`leaf`. It has pulse tests at 10, 25 and 40 °C, with long discharges between the pulses.
# Its temperature was not logged, so we state the chamber's. We first leave out the test at 25 °C, and predict it. Then we fit all three, and predict
# whole discharges at 1C, 2C and 3C, supposing that they were made at 25 °C. Each model starts full.


# %% tags=["hide-input"]
# Fit and score the models on the Leaf's cell.
def held_at(log: Log, temperature_C: float) -> Log:
    return replace(log, temperature_C=np.full(len(log.time_s), temperature_C))


def discharges_of(log: Log) -> list[Log]:
    """Each whole discharge, from the last row of the rest before it."""
    turns = np.diff((log.current_A < -15).astype(int), append=0)
    ends = np.flatnonzero(turns == -1)
    return [log[at : ends[ends > at][0] + 1] for at in np.flatnonzero(turns == 1)]


leaf = circuit.aligned([held_at(logs[f"leaf/{at}C/pulses"], at) for at in (25, 10, 40)])
asked_leaf = [(leaf[1:], settings), (leaf, settings)]
between, whole = battnb.parallel(fit, asked_leaf, here=quick)
from_full = leaf[0][np.argmax(leaf[0].current_A < -15) - 1 :]
for method, each in {
    "plain": plain_fit(leaf[1:], [10, 40]),
    "improved": between,
}.items():
    study.note("leaf", "25C", method, "rmse", "mV", error_mV(each, from_full))
for method, each in {
    "warm": circuit.identify(leaf[:1]),
    "plain": plain_fit(leaf, [10, 25, 40]),
    "improved": whole,
}.items():
    for rate in ("1C", "2C", "3C"):
        loads = discharges_of(held_at(logs[f"leaf/discharges/{rate}"], 25))
        errors_mV = [error_mV(each, load) for load in loads]
        study.note("leaf", rate, method, "rmse", "mV", errors_mV)
study.compare(
    "RMSE (mV) on the Leaf's cell: the pulse test that was left out, and discharges",
    digits=2,
    experiment="leaf",
)

# %% [markdown] tags=["finding"]
# With nothing changed, our model and the plain fit both predict the missing test to about {glue:text}`leaf_25C_improved:.0f` mV. On the discharges ours is the closest, though its error grows from {glue:text}`leaf_1C_improved:.0f` mV at 1C to
# {glue:text}`leaf_3C_improved:.0f` at 3C. The 25 °C circuit's grows from {glue:text}`leaf_1C_warm:.0f` to {glue:text}`leaf_3C_warm:.0f`. The plain fit keeps constants that suit the small cell, and has no column for hysteresis.
# No pulse was above 1C, and the cell must have warmed, unlogged. A model's error on its own test says little about a harder load.
#
# ## Where it fails
#
# **A hard drive in the cold.** US06 is out by {glue:text}`US06_n10C_improved:.0f` mV at −10 °C and {glue:text}`US06_n20C_improved:.0f` at −20 °C, about three times the other routes. In the figures above, the real cell sags ever further below
# the model, and the gauge drifts down and out of its interval. The mixed drive holds such a load for only some minutes. Fit to a load as hard as the one that you expect.
#
# **The warming drives.** There the gauge is out by {glue:text}`soc_warming_improved:.1f` points, and its interval holds only {glue:text}`soc_warming_improved_coverage90:.0f`% of the time. It narrows as the surface warms, and knows nothing of age or of a colder core.
#
# **Charging.** No cold test charged the cell, so the model's cold charges are a mirror image of its discharges. It says nothing of lithium plating, which is the real danger there.
#
# **What the test data decided.** The model and the gauge were chosen, from about 80 variants, on parts of the mixed drives that were left out of each fit, on four other drives at 25 °C, and on two cells
# simulated with PyBaMM, a battery simulator. The twelve test drives were then scored. After that we raised the penalty that keeps the activation energies smooth, on the same validation data, and mended how the gauge takes its first reading. Both moved the test's figures a little. The plain fit's penalty and the mended EKF were set with the test in view, which favours them. The 25 °C drives and the Leaf
# had been seen in work on the circuit.

# %% [markdown]
# ## On your data
#
# Give `circuit_fit` all the tests of one cell. If their temperatures differ, it fits this chapter's model. Include a drive or a long discharge at each
# temperature, and keep another back to check the model on.
#
# ```bash
# battnb run circuit_fit --data tests/ --out runs/cell
# battnb run circuit_fit --data another_drive.csv --model runs/cell
# battnb run fuel_gauge --data today.csv --model runs/cell
# ```
#
# If a log has no temperature, state it. The model can also go to PyBaMM {cite:p}`sulzer2021`, or to any tool that takes tables.
#
# ```python
# from battnb.library import Circuit, FuelGauge
#
# circuit = Circuit().fit(["cold.csv", "warm.csv"], temperature_C=[-10, 25])
# print(circuit.predict("drive.csv", temperature_C=0))
# print(FuelGauge(circuit, temperature_C=0).predict("today.csv"))
# parameters = circuit.to_pybamm()
# ```
#
# [The manual](../manual/answers.md#several-temperatures) has the details. The folded cells are what these commands add to the method. They place each log on one scale
# of charge, check the fit, write its tables, and run the model onwards for the time left.


# %% tags=["method", "hide-input"]
# Place a user's logs on one scale of charge.
_OPENING_S = 60  # so soon after a rest, only the fast drops matter
_GENTLE_C = 0.1  # in capacities an hour: under less, the voltage is near the OCV
_BLIND_S = 600  # in this long a cell's temperature can move far, or its voltage settle
_NEARLY_FULL = 0.94  # a log that begins under load above this began full


def _filled(draft: Draft, name: str, log: Log) -> Log:
    """The log, with straight lines between its readings of temperature."""
    known = np.isfinite(log.temperature_C)
    if not known.any():
        raise battnb.InputError(
            f"{name} has no temperature, and a circuit over several temperatures needs"
            f" one; {circuit._STATE_IT}"
        )
    logged_s = np.cumsum(log.step_s * ~log.gap)
    blind_s = np.diff(np.r_[0, logged_s[known], logged_s[-1]]).max()
    if blind_s > _BLIND_S:
        draft.warn(
            f"{name} has no temperature for {blind_s / 60:.0f} minutes on end. The"
            " nearest readings are used there, so the answer is wrong if the cell"
            " warmed or cooled meanwhile."
        )
    filled_C = np.interp(log.time_s, log.time_s[known], log.temperature_C[known])
    return replace(log, temperature_C=filled_C)


def _settles_when_fullest(log: Log, capacity_Ah: float) -> bool:
    """Whether it is at rest when fullest, or at the end of a gentle charge."""
    gentle = np.abs(log.current_A) < _GENTLE_C * capacity_Ah
    fullest = log.charge_Ah >= log.charge_Ah.max() - 0.005 * capacity_Ah
    opens_so = gentle[0] and fullest[0]
    return bool(opens_so or log.step_s[gentle & fullest].sum() > _BLIND_S)


def _begun_at(model: Model, log: Log) -> float:
    """The first SOC that best explains the log's opening, if a rest came before."""
    opening, socs = (
        log[log.time_s <= log.time_s[0] + _OPENING_S],
        np.linspace(0, 1, 201),
    )
    misses_V = [model.voltage_V(opening, soc) - opening.voltage_V for soc in socs]
    best = float(socs[np.abs(misses_V).mean(axis=1).argmin()])
    return 1.0 if best > _NEARLY_FULL else best


def _begun(log: Log, at_Ah: float) -> Log:
    return replace(log, charge_Ah=log.charge_Ah - log.charge_Ah[0] + at_Ah)


def _placed(draft: Draft, given: Mapping[str, Log]) -> dict[str, Log]:
    """On one scale of charge. In the cold, only a rested voltage shows the SOC."""
    logs = dict(zip(given, circuit.aligned(list(given.values())), strict=True))
    (_, main), *others = logs.items()
    warm, loaded = circuit.fit([main], circuit._ROUGH_TAU_S), []
    for name, log in others:
        if _settles_when_fullest(log, warm.capacity_Ah):
            continue
        if abs(log.current_A[0]) > _GENTLE_C * warm.capacity_Ah:
            loaded.append(name)
        else:
            start_Ah = warm.capacity_Ah * circuit._opening_soc(warm, log)
            logs[name] = _begun(log, main.charge_Ah.min() + start_Ah)
    if not loaded:
        return logs
    rested = [log for name, log in logs.items() if name not in loaded]
    rough, rows = fit(rested, Settings(converged=0.02)), circuit._joined(rested)
    known_C = np.quantile(rows.temperature_C, [0.01, 0.99])
    known_C += np.array([-1, 1]) * circuit._OTHER_CHAMBER_K
    starts = {}
    for name in loaded:
        log, starts[name] = logs[name], 1.0
        if known_C[0] < log.temperature_C[0] < known_C[1]:
            starts[name] = _begun_at(rough, log)
        else:
            starts[name] -= (log.charge_Ah.max() - log.charge_Ah[0]) / rough.capacity_Ah
            draft.warn(
                f"{name} is ASSUMED to be full at its fullest: it begins under load,"
                " and no log near its temperature begins at rest. If it was not, the"
                " model is wrong. Include the rest before the load."
            )
        logs[name] = _begun(
            log, rows.charge_Ah.min() + rough.capacity_Ah * starts[name]
        )
    draft.warn(
        "A log that begins under load is placed less surely than one that begins at"
        " rest. These were taken to begin: "
        f"{some_of(f'{name} at {soc:.0%}' for name, soc in starts.items())}."
    )
    return logs


# %% tags=["method", "hide-input"]
# Fit a user's logs, and check the fit and their temperatures.
_LASTING_C = 0.2  # in capacities an hour: the least load that tests the slow pair


def _at_several_temperatures(
    draft: Draft, given: Mapping[str, Log]
) -> tuple[ColdModel, dict[str, Log]]:
    """The model, and the logs on its scale of charge."""
    if lacking := [n for n, log in given.items() if np.isnan(log.temperature_C).all()]:
        raise battnb.InputError(
            f"the logs differ in temperature, but none is known for {some_of(lacking)};"
            f" {circuit._STATE_IT}, with a value for each, separated by commas"
        )
    filled = {
        name: circuit.closed(_filled(draft, name, log)) for name, log in given.items()
    }
    named = _placed(draft, filled)
    logs = list(named.values())
    model, zero_Ah = fit(logs), circuit._joined(logs).charge_Ah.min()
    misses_V = {}
    for name, log in named.items():
        start_soc = (log.charge_Ah[0] - zero_Ah) / model.capacity_Ah
        misses_V[name] = np.abs(model.voltage_V(log, start_soc) - log.voltage_V)
    # The collapse of a spent cell would decide an RMSE, so we judge the usual miss.
    worst = max(misses_V, key=lambda name: np.median(misses_V[name]))
    apart = np.median(misses_V[worst]) > circuit._OTHER_CELL * np.median(model.ocv_V)
    larger = [name for name, log in named.items() if circuit._larger(log, logs[0])]
    if apart or larger:
        raise battnb.InputError(
            f"{[*larger, worst][0]} does not fit one model with the other logs; all the"
            " files must be of one cell at one age, with the right temperatures"
        )
    usual_V = float(np.median(np.hstack(list(misses_V.values()))))
    circuit._check_fit(draft, replace(model, error_V=usual_V), logs)
    _check_temperatures(draft, model, named)
    return model, named


def _check_temperatures(
    draft: Draft, model: ColdModel, logs: Mapping[str, Log]
) -> None:
    usual_C = {name: circuit._working_C(log)[1] for name, log in logs.items()}
    coldest_C, warmest_C = min(usual_C.values()), max(usual_C.values())
    cold_ohm, warm_ohm = model.resistances_ohm(0.5, np.r_[coldest_C, warmest_C]).sum(0)
    if cold_ohm < warm_ohm:
        taken = [f"{name} at {round(each)} °C" for name, each in usual_C.items()]
        draft.warn(
            "The resistance rises with the temperature, where a cell's falls. Are the"
            f" temperatures right, and in the right order? They are {', '.join(taken)}."
        )
    shown_C = [
        circuit._working_C(log)[0]
        for log in logs.values()
        if np.abs(lagged(log.current_A, log.step_s * ~log.gap, model.tau_s[-1])).max()
        > _LASTING_C * model.capacity_Ah
    ]
    if min(shown_C, default=np.inf) > coldest_C + circuit._OTHER_CHAMBER_K:
        draft.warn(
            f"No log near {round(coldest_C)} °C has a lasting load, and short pulses"
            " hardly show the slow drop. On a drive there, the model may be out by"
            " 100 mV or more, and a gauge by more than its interval. Add a drive or a"
            " long discharge at that temperature."
        )


def _lasting_in_words(model: ColdModel, tested_C: Array) -> str:
    ends_C = np.round(tested_C).astype(int)
    ends_ohm = model.resistances_ohm(0.5, ends_C, model.capacity_Ah).sum(axis=0)
    return " and ".join(
        f"{number(1000 * r_ohm)} mΩ at {at_C} °C"
        for r_ohm, at_C in zip(ends_ohm, ends_C, strict=True)
    )


# %% tags=["method", "hide-input"]
# Warn of a log that goes beyond the tests, and check a saved model.
def _reached(logs: Sequence[Log], socs: Sequence[Array]) -> list[list[float]]:
    """For each log: how cold it was, its lowest SOC, and its highest current."""
    return [
        [
            float(circuit._working_C(log)[0]),
            float(soc.min()),
            float(log.current_A.max()),
        ]
        for log, soc in zip(logs, socs, strict=True)
    ]


def _as_cold(values: Mapping[str, Any], at_C: Array) -> NDArray[np.bool_]:
    """For each temperature, which tests were about as cold, or colder."""
    tested_C = np.transpose(values["reached"])[0]
    return (
        tested_C <= np.maximum(at_C, tested_C.min())[:, None] + circuit._OTHER_CHAMBER_K
    )


def _emptier(values: Mapping[str, Any], at_C: Array, soc: Array) -> NDArray[np.bool_]:
    lowest_soc = np.transpose(values["reached"])[1]
    return soc < np.where(_as_cold(values, at_C), lowest_soc, 1).min(axis=1) - 0.05


def _beyond_reached(values: Mapping[str, Any], log: Log, soc: Array) -> list[str]:
    """What the log does that no test did at about its temperature, or colder."""
    as_cold, found = _as_cold(values, log.temperature_C), []
    emptier = _emptier(values, log.temperature_C, soc)
    charging_A = np.transpose(values["reached"])[2]
    if emptier.mean() > 0.02:
        found.append("it is emptier than any test that was as cold")
    charged = (as_cold & (charging_A > _LASTING_C * values["capacity_Ah"])).any(axis=1)
    charging = log.current_A > _LASTING_C * values["capacity_Ah"]
    if (charging & ~charged).mean() > 0.25:
        found.append("it is charged, and no test that was as cold charged the cell")
    return found


def _check_saved(values: Values, resistances: int, knots: int) -> None:
    values.numbers("r_ohm", resistances, knots, above=0)
    values.numbers("bend_V", resistances, above=0)
    energies = values.numbers("energy_kJ_mol", resistances, knots)
    values.require(np.abs(energies).max() < 1000, "an activation energy is impossible")
    least_C, most_C = circuit._POSSIBLE_C
    for name, shape in {"reference_C": [], "tested_C": [2]}.items():
        found_C = values.numbers(name, *shape, above=least_C)
        values.require(np.max(found_C) < most_C, f"{name} is too high")
    values.numbers("reached", None, 3)


# %% tags=["method", "hide-input"]
# Write the model out for PyBaMM, as tables, and for the charging simulator.
def _symbolic_ohm(
    model: ColdModel, curve: Any, place: int, at_C: Any, current_A: Any, soc: Any
) -> Any:
    """One row of `resistances_ohm` for PyBaMM, whose symbols NumPy's functions take."""
    rise = curve(model.energy_kJ_mol[place], soc) * coldness(at_C, model.reference_C)
    r_ohm = np.exp(curve(np.log(model.r_ohm[place]), soc) + rise)
    return bent_ohm(r_ohm, current_A, float(model.bend_V[place]))


def _tables(model: ColdModel, values: Mapping[str, Any]) -> pd.DataFrame:
    """On a grid that is fine enough for straight lines between its points."""
    least_C, most_C = np.array(values["tested_C"]) / 2.5
    grid_C = 2.5 * np.arange(np.floor(least_C), np.ceil(most_C) + 1)
    grid_A = np.abs(values["tested_A"]).max() * np.linspace(0, 1, 11) ** 2
    at_C, current_A, soc = (
        each.ravel() for each in np.meshgrid(grid_C, grid_A, model.soc, indexing="ij")
    )
    r_ohm = model.resistances_ohm(soc, at_C, current_A)
    columns = {"temperature_C": at_C, "current_A": current_A, "soc_percent": 100 * soc}
    columns |= {"ocv_V": model.open_V(soc), "r0_ohm": r_ohm[0]}
    for k, tau_s in enumerate(model.tau_s, start=1):
        columns |= {f"r{k}_ohm": r_ohm[k], f"c{k}_F": tau_s / r_ohm[k]}
        columns[f"tau{k}_s"] = np.full(len(soc), tau_s)
    return pd.DataFrame(columns | {"tested": ~_emptier(values, at_C, soc)})


def _with_two_pairs(model: ColdModel, temperature_C: float) -> Model:
    """For the charging simulator: at 1C, with the fastest pair as part of R0."""
    r0, r1, *slow = model.resistances_ohm(model.soc, temperature_C, model.capacity_Ah)
    rest = model.tau_s[1:], model.hysteresis_V, model.error_V
    return Model(
        model.capacity_Ah, model.soc, model.ocv_V, np.array([r0 + r1, *slow]), *rest
    )


# %% tags=["method", "hide-input"]
# Run the model onwards to the cut-off, for the time left.
def _run_down(
    model: ColdModel,
    soc: Array,
    loads: Array,
    tick_s: float,
    cut_off_V: Array,
    power: bool,
    past: Log,
) -> Array:
    """`time_left.run_down` from the end of `past`, with the cell as warm as of late."""
    at_C = past.temperature_C[past.time_s >= past.time_s[-1] - model.tau_s[-1]].mean()
    keep = np.r_[0, np.exp(-tick_s / model.tau_s)][:, None]
    lagging_A = circuit.branch_currents_A(past, model.tau_s)[:, -1:]
    drops_V = model.resistances_ohm(soc, at_C, lagging_A[-1]) * lagging_A
    lasted_s, going = np.zeros(len(soc)), np.ones(len(soc), bool)
    for load in loads:
        unbent_ohm, current_A = model.resistances_ohm(soc, at_C), load
        inner_V = model.open_V(soc) + (keep * drops_V).sum(axis=0)
        voltage_V = inner_V
        for _ in range(4 if power else 1):  # the current and the voltage set each other
            current_A = load / np.maximum(voltage_V, cut_off_V) if power else load
            r_ohm = bent_ohm(unbent_ohm, current_A, model.bend_V[:, None])
            added_V = (1 - keep) * r_ohm * current_A
            voltage_V = inner_V + added_V.sum(axis=0)
        going &= (voltage_V > cut_off_V) & (soc > -0.02)
        if not going.any():
            break
        soc = np.minimum(
            soc + going * current_A * tick_s / 3600 / model.capacity_Ah, 1.05
        )
        drops_V = keep * drops_V + added_V
        lasted_s += going * tick_s
    return lasted_s


# %% [markdown]
# ## An open project
#
# ```{exercise} No thermometer, open project
# :label: cold-no-thermometer
# Many devices know only the air's temperature. Write `warmed(model, log, air_C)`, which returns the log with a `temperature_C` that is worked out from the model's own heat.
# The heat is the current times `model.drop_V(log, soc)`, and the log starts full. The cell starts at the air's temperature, settles 1 K warmer for each 0.15 W, and has a time
# constant of 400 s. `lagged(values, log.step_s, 400)` makes such a lag, and `replace(log, temperature_C=...)` makes the new log. Remember that the drop depends on the temperature.
#
# How close does it get to the logged temperature? Could the voltage itself tell a gauge the temperature?
# ```
#
# ```{solution-start} cold-no-thermometer
# :class: dropdown
# ```
# Here is a start. Heat and temperature depend on each other, so we go round a few times. The estimate comes out too cold, and yet gives a better voltage than the thermometer: that is luck, since the model sags too little on this drive. The jump in voltage at a step in current is a thermometer too, but an aged cell
# would pass for a cold one.


# %% tags=["solution"]
def warmed(model: ColdModel, log: Log, air_C: float) -> Log:
    soc = 1 + log.charge_Ah / model.capacity_Ah
    log = replace(log, temperature_C=np.full(len(soc), air_C))
    for _ in range(8):
        heat_W = log.current_A * model.drop_V(log, soc)
        log = replace(log, temperature_C=air_C + lagged(heat_W / 0.15, log.step_s, 400))
    return log


# %% tags=["check"]
# With only an R0 of 0.1 Ω, 3 A gives 0.9 W, and so 6 K in the end.
ohms, seconds = np.full_like(model.r_ohm, 1e-9), np.arange(4001.0)
ohms[0] = 0.1
simple = replace(
    model,
    capacity_Ah=5.0,
    r_ohm=ohms,
    reference_C=-10.0,
    energy_kJ_mol=0 * ohms,
    bend_V=1e6 * model.bend_V,
)
ones = np.ones(len(seconds))
steady = Log(seconds, 3.5 * ones, -3 * ones, -seconds / 1200, 60 * ones, ones < 0)
at_times = (
    "its temperature at 0, 400 and 4000 s",
    lambda new: new.temperature_C[[0, 400, -1]],
)
rise_K = 6 * (1 - np.exp([0, -1, -10]))
wrong_C = {
    "add the air's temperature": rise_K,
    "the cell warms with a lag": [-4, -4, -4],
    "the current and the drop are both negative, so the heat is positive": -10 - rise_K,
}
battnb.expect(
    warmed,
    simple,
    steady,
    -10.0,
    of=at_times,
    gives=-10 + rise_K,
    atol=0.05,
    slips=wrong_C,
)
# If 5 K of warmth takes a sixth off the resistance, the cell settles just 5 K warmer.
easing = replace(simple, energy_kJ_mol=0 * ohms + np.log(5 / 6) / coldness(-5, -10))
at_last = "its last temperature", lambda new: new.temperature_C[-1]
again = "work out the heat at the temperature that you found, until the two agree"
battnb.expect(warmed, easing, steady, -10.0, of=at_last, gives=-5, atol=0.1, hint=again)
# If the resistance doubles below 80% SOC, the cell ends 12 K warmer.
emptying = replace(simple, r_ohm=ohms * np.where(model.soc < 0.8, 2, 1))
by_soc = "the SOC falls from 1, by charge_Ah over the capacity"
battnb.expect(
    warmed, emptying, steady, -10.0, of=at_last, gives=2, atol=0.1, hint=by_soc
)
for whose, guessed in {
    "the air's": held_at(hard, -10),
    "worked out": warmed(model, hard, -10.0),
    "logged": hard,
}.items():
    off_K = (guessed.temperature_C - hard.temperature_C)[hard.charge_Ah < -0.01].mean()
    print(f"Temperature {whose}: {off_K:+.1f} K, and {error_mV(model, guessed):.0f} mV")

# %% [markdown]
# ```{solution-end}
# ```

# %% tags=["remove-cell"]
for row in study.results.itertuples():
    name = f"{row.experiment}_{row.subject}_{row.method}_{row.metric}"
    study.quote(**{name.replace("_panasonic", "").removesuffix("_rmse"): row.value})
held = [study.value("soc", at, "improved", "coverage90") for at in CHAMBER_C]
study.quote(least_coverage=min(held), most_coverage=max(held))
study.require(["drives"], CHAMBER_C, models, ["rmse"])
study.require(["soc"], CHAMBER_C, GAUGES, ["rmse", "coverage90"])
study.finish()
