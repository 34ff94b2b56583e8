"""A file as its own witness: its current against its counters, its clock against its dates, and its sizes
against physics. Where they disagree, the one reading that reconciles them is taken, and otherwise we ask.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from battnb.errors import InputError
from battnb.reading import counters, gaps, leaps, spikes, thermometers, totals
from battnb.reading.clocks import DAY_S
from battnb.reading.counters import Counter
from battnb.reading.options import Options
from battnb.reading.records import (
    SEVERAL_CELLS,
    Capacities,
    Log,
    Reading,
    duration,
    listed,
    run_starts,
    sampled,
)
from battnb.reading.vocabulary import unit_meaning

_FACTORS = {
    "time": (1e-3, 1e3, 60, 1 / 60, 3600, 1 / 3600, 1e-6, DAY_S),
    "current": (1e-3, 1e3, 1e-6),
    "capacity": (1e-3, 1e3, 1e-6),
}
_UNITS = {
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6, "min": 60, "h": 3600, "d": DAY_S},
    "current": {"A": 1, "mA": 1e-3, "uA": 1e-6},
    "capacity": {"Ah": 1, "mAh": 1e-3, "uAh": 1e-6},
}
LONGEST_STEP_S = 400 * 3600.0
CELL_V = 5.5  # above this it is a pack
LARGE_CELL_AH, IMPOSSIBLE_CELL_AH, LARGE_PACK_AH = 600.0, 1500.0, 5000.0


def examine(reading: Reading, options: Options) -> Reading:
    """Every layout passes through here."""
    notes: list[str] = []
    dropped = dict(reading.dropped)
    content = reading.content
    if isinstance(content, Log):
        content = _sound_voltage(spikes.without_spikes(content, dropped, notes), options, notes)
        content = thermometers.without_failures(content, notes)
        content = _reconciled(content, reading, options, notes)
        notes += _unexplained(content)
    elif isinstance(content, Capacities):
        content = replace(content, rows=totals.per_cycle(content.rows, options.running_total, dropped, notes))
        _check_sizes(content, reading, options, notes)
    else:
        recorded = content.cycles  # by the people who ran the test, so they stay
        if len(wild := recorded["cycle"][leaps.above_neighbours(recorded)]):
            notes.append(
                f"Warning: the file's capacities leap above their neighbours in {listed(wild.tolist())}."
            )
    return replace(reading, content=content, dropped=dropped, notes=(*reading.notes, *notes))


def _sound_voltage(log: Log, options: Options, notes: list[str]) -> Log:
    low_V, high_V = np.quantile(sampled(log.voltage_V), [0.05, 0.95])
    factor = 1e-3 if 1600 < high_V < 1e6 else 1e3 if 1e-3 < low_V <= high_V < 5e-3 else 1
    if factor != 1 and "voltage" in options.units:
        notes.append(f"Warning: no battery works at {high_V:.4g} V; check --unit voltage.")
    elif factor != 1:
        notes.append(
            f"Warning: no battery works at {high_V:.4g} V, so that is read as {high_V * factor:.4g} V."
        )
        return replace(log, voltage_V=log.voltage_V * factor)
    return log


def _reconciled(log: Log, reading: Reading, options: Options, notes: list[str]) -> Log:
    found = counters.recognised(log)
    if found and _blurred(log):  # the rows are then no witness against a counter of about the right size
        found = [replace(each, ratio=1.0) if 0.3 < each.overall < 3 else each for each in found]
    steady = [counter for counter in found if np.isfinite(counter.ratio)]
    chief = min(steady, key=lambda counter: abs(np.log(counter.ratio)), default=None)
    if chief and chief.evidence < 10 and not _near(chief.ratio, 1) and 0.05 < chief.ratio < 20:
        chief = None  # too few rows to accuse anything
    pace, log = _pace(log)
    odd_pace = np.isfinite(pace) and not any(_near(pace, each) for each in (1, *_FACTORS["time"]))
    if odd_pace and chief and _near(chief.ratio, 1):
        notes.append("The dates do not keep pace with the clock, which the counter bears out.")
        pace, log = np.nan, replace(log, dates=None)
    factors = _one_reading(log, chief, pace, reading, options)
    witnesses = ([repr(chief.name)] if chief else []) + ["the dates"] * bool(np.isfinite(pace))
    for role, factor in factors.items():
        if factor != 1:
            why = f"to agree with {' and '.join(witnesses)}" if witnesses else "as no cell could give more"
            notes.append(f"Warning: the {role} is read {_correction(reading, role, factor)}, {why}.")
    if factors["time"] != 1 or factors["current"] != 1:
        time_s, current_A = log.time_s * factors["time"], log.current_A * factors["current"]
        log = replace(log, time_s=time_s, current_A=current_A, origin_s=log.origin_s * factors["time"])
    sound = []
    for counter in found:
        ratio = counter.ratio * factors["capacity"] / (factors["time"] * factors["current"])
        if not _near(ratio, 1):
            notes.append(f"{counter.name!r} does not follow the current, and is ignored.")
            continue
        scale = factors["capacity"]
        if abs(ratio - 1) > 0.05 and counter.evidence >= 10:
            notes.append(f"Warning: {counter.name!r} counts {ratio:.2f} times the current, which is used.")
            scale /= ratio
        sound.append(
            replace(counter, values_Ah=counter.values_Ah * scale, resolution_Ah=counter.resolution_Ah * scale)
        )
        if (
            counter.name == reading.columns.get("charge_capacity", {}).get("name")
            and counter.trends.get(1) == 0
        ):
            notes.append(f"Warning: {counter.name!r} grows during what is read as discharge; check --sign.")
    log = _with_pauses(log, sound)
    return replace(log, counted=counters.combined(log, sound), counters_Ah={})


def _blurred(log: Log) -> bool:
    """Whether the load changes much from row to row, or is printed with only one digit."""
    rows = np.flatnonzero(log.signs[:-1])[:200_000]
    sizes_A = np.abs(log.current_A[rows])
    if not len(rows):
        return False
    step_A = 10 ** np.floor(np.log10(sizes_A.max()))
    one_digit = (
        step_A < 0.05
        and sizes_A.max() < 3.5 * step_A
        and np.allclose(sizes_A / step_A, np.round(sizes_A / step_A))
    )
    changing = np.abs(log.current_A[rows + 1] - log.current_A[rows]) > 0.2 * sizes_A
    return bool(
        one_digit or np.mean(changing & (log.signs[rows + 1] != 0) & (log.intervals_s[rows] > 0)) > 0.25
    )


def _unexplained(log: Log) -> list[str]:
    """What no reading of the file accounts for, though it need not stop one."""
    notes, starts = [], run_starts(log.signs)
    resting = (log.signs[starts] == 0) & (np.diff(starts, append=len(log.signs)) > 20)
    if resting.any() and log.signs.any():
        first = starts[resting]
        low_V, high_V = (bound.reduceat(log.voltage_V, starts)[resting] for bound in (np.minimum, np.maximum))
        if (swept := (high_V - low_V > 0.9 * log.span_V) & (log.span_V > 0.3)).any():
            notes.append(
                f"Warning: after {duration(log.time_s[first[swept][0]])} the voltage sweeps its whole range "
                "with next to no current. Does the current change its unit there?"
            )
    if log.numbered is not None and (log.numbered[log.seams + 1] < log.numbered[log.seams]).any():
        notes.append(f"Warning: the clock and the cycle numbers start again. {SEVERAL_CELLS}")
    return notes


def _near(value: float, target: float) -> bool:
    return bool(0.8 < value / target < 1.25)


def _pace(log: Log) -> tuple[float, Log]:
    """Seconds of the dates for each second of the clock, or NaN; and the log with the dates that fit best."""
    if log.dates is None or len(log.dates.rows) < 3:
        return np.nan, log
    clock_s, paces, misfits = log.time_s[log.dates.rows], {}, {}
    for order, dates_s in log.dates.seconds.items():
        # Strides just long enough to outweigh the rounding, and a median, since a test may have been paused.
        needed_s = (20 if log.dates.resolution_s < DAY_S else 5) * log.dates.resolution_s
        marks = run_starts(np.maximum.accumulate(dates_s - dates_s[0]) // needed_s)
        passed_s, ticked_s = np.diff(dates_s[marks]), np.diff(clock_s[marks])
        ratios = passed_s[ticked_s > 0] / ticked_s[ticked_s > 0]
        paces[order] = float(np.median(ratios)) if len(ratios) > 2 else np.nan
        misfits[order] = round(
            np.abs(np.diff(dates_s) - np.nan_to_num(paces[order], nan=1) * np.diff(clock_s)).sum()
        )
    fitting = {
        order: log.dates.seconds[order] for order in paces if misfits[order] <= min(misfits.values()) + 1
    }
    return paces[next(iter(fitting))], replace(log, dates=replace(log.dates, seconds=fitting))


def _with_pauses(log: Log, sound: list[Counter]) -> Log:
    """Note where the clock stood still. If the cell did not, rows are lost, and the dates tell the time."""
    if log.dates is None or log.dates.resolution_s == DAY_S:
        return log
    rows, slack_s = log.dates.rows, 60 + log.dates.resolution_s
    stood_s = np.diff(next(iter(log.dates.seconds.values())) - log.time_s[rows])
    paused = (stood_s > slack_s) & (np.diff(rows) == 1)
    places, stood_s = rows[:-1][paused], stood_s[paused]
    dt_s, signs = log.intervals_s[places], log.signs[places]
    moved_V = (log.voltage_V[places + 1] - log.voltage_V[places]) * signs
    went_on = moved_V > 2 * np.abs(gaps.pace_V_s(log, places)) * dt_s + 0.01 * log.span_V
    went_on &= signs == log.signs[places + 1]
    for counter in sound:
        reach_Ah = 2 * np.abs(log.current_A).max() * dt_s / 3600 + 2 * counter.resolution_Ah
        went_on |= np.abs(counter.values_Ah[places + 1]) - np.abs(counter.values_Ah[places]) > reach_Ah + 1e-5
    if went_on.any():
        lost_s = np.zeros(len(log.time_s))
        lost_s[places[went_on] + 1] = stood_s[went_on]
        log = replace(log, time_s=log.time_s + lost_s.cumsum())
    stood = ~went_on & (np.abs(stood_s - 3600) > slack_s)  # an hour is the start of summer time
    return replace(log, pauses_s=dict(zip(places[stood].tolist(), stood_s[stood].tolist(), strict=True)))


def _usual_step(log: Log) -> tuple[float, float]:
    """The length in s and charge in Ah of a long stretch of one current. Gaps hardly sway them."""
    stride = len(log.time_s) // 200_000 + 1
    starts = run_starts(log.signs[::stride])
    time_s, current_A = log.time_s[::stride], log.current_A[::stride]
    dt_s = np.diff(time_s, append=time_s[-1])
    if not log.only_changes:
        dt_s = np.minimum(dt_s, 10 * np.maximum(np.roll(dt_s, 1), np.roll(dt_s, -1)))
    loaded = log.signs[::stride][starts] != 0
    if not loaded.any():
        return 0.0, 0.0
    sizes = (np.add.reduceat(each, starts)[loaded] for each in (dt_s, np.abs(current_A) * dt_s / 3600))
    step_s, step_Ah = (float(np.quantile(each, 0.75, method="lower")) for each in sizes)
    return step_s, step_Ah


def _one_reading(
    log: Log, counter: Counter | None, pace: float, reading: Reading, options: Options
) -> dict[str, float]:
    """The factors on the time, current and counter that satisfy every witness with the fewest changes."""
    step_s, step_Ah = _usual_step(log)
    top_V = log.voltage_V.max()
    # A lead-acid cell of 2 V may hold thousands of Ah.
    large_Ah, most_Ah = (LARGE_CELL_AH, IMPOSSIBLE_CELL_AH) if 2.8 < top_V < CELL_V else (LARGE_PACK_AH,) * 2
    given = set(options.units) & set(_FACTORS)
    vouched = {"time", "current"} & given
    free = set(_FACTORS) - given - ({"capacity"} if vouched or not counter else set())

    def fault(time: float, current: float, capacity: float) -> str:
        if np.isfinite(pace) and not _near(pace, time):
            return f"the dates run {pace:.3g} times as fast as the clock"
        if counter and not _near(counter.ratio * capacity, time * current):
            return f"{counter.name!r} counts {counter.ratio:.3g} times what the current adds up to"
        attested = "time" in given or np.isfinite(pace) or (counter and time == current == capacity == 1)
        if step_s * time > LONGEST_STEP_S and not attested:
            return f"a charge or discharge would last {duration(step_s)}"
        if time != 1 and np.isnan(pace) and step_s * time < 100:
            return "too fast"
        if step_Ah * time * current > most_Ah and "current" not in given:
            return f"it would hold {step_Ah:.4g} Ah at {top_V:.3g} V"
        return ""

    readings: list[tuple[float, ...]] = [(1.0, 1.0, 1.0)]
    doubt = fault(*readings[0])
    if doubt:
        choices = (
            [1.0, *(f for f in factors if role in free and (role == "time" or _unit(reading, role, f)))]
            for role, factors in _FACTORS.items()
        )
        readings = [each for each in product(*choices) if not fault(*each)]
        if not counter:  # physics alone cannot tell a thousandth from a millionth, so the commonest slip wins
            readings = [
                each
                for each in readings
                if each[1] in (1, 1e-3) and (np.isfinite(pace) or each[0] in (1, 1e-3))
            ]
        fewest = min((np.count_nonzero(np.array(each) != 1) for each in readings), default=0)
        readings = [each for each in readings if np.count_nonzero(np.array(each) != 1) == fewest]
    elif step_Ah > large_Ah and "current" not in given:
        doubt, readings = f"it would hold {step_Ah:.4g} Ah at {top_V:.3g} V", [*readings, (1.0, 1e-3, 1e-3)]
    if len(readings) == 1:
        return dict(zip(_FACTORS, readings[0], strict=True))
    raise InputError(f"{doubt}; {_advice(readings, reading, counter, pace, vouched)}")


def _advice(
    readings: list[tuple[float, ...]],
    reading: Reading,
    counter: Counter | None,
    pace: float,
    vouched: set[str],
) -> str:
    if readings:
        roles = [role for role in _FACTORS if counter or role != "capacity"]
        flags = (
            " ".join(
                f"--unit {role}={_unit(reading, role, f) or 'UNIT'}"
                for role, f in zip(roles, each, strict=False)
            )
            for each in readings
        )
        return f"more than one reading fits, so give {', or '.join(flags)}"
    remedies = ["check or drop --unit, or give --unit capacity=Ah|mAh too"] * bool(vouched)
    if np.isfinite(pace) and not _near(pace, 1):
        dates = reading.columns.get("date", {}).get("name", "NAME")
        remedies += [
            "give --column date=none to go by the clock",
            f"--column time={dates} to go by the dates",
        ]
    elif counter:
        remedies.append("give --column capacity=none --column charge_capacity=none to go by the current")
    else:
        remedies.append("state the units with --unit time=s|ms|min|h --unit current=A|mA")
    return f"no other unit reconciles that, so {', or '.join(remedies)}"


def _unit(reading: Reading, role: str, factor: float) -> str:
    """The unit that the column has, if its values are to be multiplied by `factor`."""
    was = float(unit_meaning(role, reading.columns.get(role, {}).get("unit", "")) or 1)
    return next((name for name, size in _UNITS[role].items() if _near(size, was * factor)), "")


def _correction(reading: Reading, role: str, factor: float) -> str:
    unit = _unit(reading, role, factor)
    return f"as {factor:.4g} times what it says" if not unit else f"in {unit}, against its header"


def _check_sizes(summary: Capacities, reading: Reading, options: Options, notes: list[str]) -> None:
    rows = summary.rows
    usual_Ah, ratio = (
        rows["capacity_Ah"].median(),
        (rows["capacity_Ah"] / rows["integral_Ah"]).dropna().median(),
    )
    if "capacity" in options.units or "capacity" not in reading.columns or summary.per_gram:
        return
    if _near(ratio, 1e3) or _near(ratio, 1e-3):
        doubt = f"the capacity is {ratio:.3g} times the current times the step time"
    elif usual_Ah > IMPOSSIBLE_CELL_AH:
        doubt = f"few batteries hold {usual_Ah:.4g} Ah"
    else:
        notes += [
            f"Warning: {usual_Ah:.4g} Ah is a large battery's. If it is mAh, give --unit capacity=mAh."
        ] * bool(usual_Ah > 350)
        return
    raise InputError(f"{doubt}; give --unit capacity=mAh, or --unit capacity=Ah")
