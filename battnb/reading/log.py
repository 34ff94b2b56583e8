"""From a table of time, voltage and current to a log in the book's units."""

import numpy as np
import pandas as pd

from battnb.errors import InputError, NoData
from battnb.reading import direction, timeline, vocabulary
from battnb.reading.numbers import scaled, take
from battnb.reading.records import Log, lost_ending, run_starts, signs_of
from battnb.reading.table import Needs, Table


def to_log(table: Table) -> tuple[Log, str]:
    """The usable rows, and a sentence on the current's sign. A refusal asks for all that is missing."""
    needs, given_A = Needs(), table.options.current_A
    if given_A and "current" in table.found:
        table.notes.append("The file has a column of current, which is used instead of --current.")
        given_A = None
    if lacking := [role for role in timeline.lacking(table.found) if not (role == "current" and given_A)]:
        needs.asked.append(_lacking(table, lacking))
    if not table.found:
        raise NoData(needs.asked[0])
    table.load_known()
    signals: dict[str, np.ndarray] = {
        role: table.floats(table.column(role)) for role in ("voltage", "current") if role in table.found
    }
    count = len(table.raw(next(iter(table.found.values()))[0]))
    clock_s = np.full(count, np.nan)
    if "time" not in lacking:
        with needs.noted():
            clock_s = timeline.seconds(table)
    for role, values in signals.items():
        with needs.noted():
            signals[role] = scaled(values, _factor(table, role, values, clock_s))
    if "current" in signals:
        with needs.noted():
            signals["current"] = _with_other_way(table, signals["current"])
    with needs.noted():
        temperature_C = _temperature_C(table, count)
    if needs.asked:
        if len(signals) == 2:
            with needs.noted():
                rows = np.flatnonzero(np.isfinite(signals["voltage"] + signals["current"]))
                if len(rows) > 1:
                    direction.charge_positive(
                        table, rows, signals["current"][rows], signals["voltage"][rows], False
                    )
        needs.refuse_if_any()

    held = not given_A and _fill_blanks(table, signals, clock_s)
    time_s, rows, seams = timeline.rising(
        table, clock_s, signals["voltage"], _usable(table, time=clock_s, **signals)
    )
    voltage_V, only_changes = take(signals["voltage"], rows), False
    if given_A:
        signs, sign = direction.from_voltage(table, rows, voltage_V)
        current_A = given_A * _where_counted(signs, _counters_Ah(table, rows))
    else:
        current_A = take(signals["current"], rows)
        only_changes = not held and _only_changes(time_s, current_A)
        if held := held or only_changes:
            table.notes.append("The current is logged only when it changes, so it is held between samples.")
        current_A, sign = direction.charge_positive(table, rows, current_A, voltage_V, held)
    numbered = table.optional("cycle")
    log = Log(
        time_s,
        voltage_V,
        current_A,
        take(temperature_C, rows),
        None if numbered is None else take(numbered, rows),
        held,
        only_changes,
        _counters_Ah(table, rows),
        timeline.dates(table, rows, time_s),
        clock_s[rows[0]],
        _lost_time(seams, current_A),
    )
    return log, sign


def _with_other_way(table: Table, current_A: np.ndarray) -> np.ndarray:
    """A pack may log its charge current and its discharge current in two columns."""
    own = table.column("current")
    for other in table.found.get("rate", []):
        if vocabulary.direction_of(own.name) == 1 and "current" in vocabulary.key(other.name):
            table.notes.append(f"The current is {own.name!r} less {other.name!r}.")
            other = vocabulary.as_role(table.header, other.position, "current")
            unit = other.unit or table.used.get("current", {}).get("unit", "")
            if not (factor := vocabulary.unit_meaning("current", unit)):
                raise table.unit_error("current", own)
            return np.abs(np.nan_to_num(current_A)) - np.abs(np.nan_to_num(table.floats(other))) * float(
                factor
            )
    return current_A


def _where_counted(signs: np.ndarray, counters_Ah: dict[str, np.ndarray]) -> np.ndarray:
    """A counter that moves under a load shows, by standing still, where the rests are."""
    moving = np.zeros(len(signs), bool)
    for values_Ah in counters_Ah.values():
        moving[1:] |= np.abs(values_Ah[1:]) > np.abs(values_Ah[:-1])
    for sign in (1, -1):
        if (signs == sign).any() and moving[signs == sign].mean() > 0.6:
            signs = np.where((signs == sign) & ~moving, 0, signs)
    return signs


def _lost_time(restarts: np.ndarray, current_A: np.ndarray) -> np.ndarray:
    """The restarts of the clock, unless it is a step time, which restarts at every step and loses nothing."""
    if not len(restarts):
        return restarts
    edges = run_starts(signs_of(current_A))[1:] - 1
    return restarts[:0] if np.isin(restarts, edges).sum() > max(len(edges) / 2, 1) else restarts


def _lacking(table: Table, roles: list[str]) -> str:
    columns = " ".join(f"--column {role}=NAME" for role in roles)
    units = " ".join(
        f"--unit {role}={vocabulary.unit_choices(role)}" for role in roles if role not in table.options.units
    )
    advice = f"give {columns}" + f" and, where a name has no unit, {units}" * bool(units)
    advice += "; or state a constant current, as in --current 1mA" * ("current" in roles)
    advice += "; or, for a summary, --column capacity=NAME" * (len(roles) > 1)
    return f"found no column of {' or '.join(roles)}; {advice} ({table.listing()})"


def _factor(table: Table, role: str, values: np.ndarray, time_s: np.ndarray) -> float:
    column = table.column(role)
    unit = table.stated_unit(role, column)
    unit = unit or (
        _voltage_unit(table, values) if role == "voltage" else _current_unit(table, time_s, values)
    )
    return table.factor(role, column, unit)


def _fill_blanks(table: Table, signals: dict[str, np.ndarray], time_s: np.ndarray) -> bool:
    """Carry the current down, if the file leaves it blank until it changes."""
    blank = table.raw(table.column("current")).isna().to_numpy()
    if not blank.any():
        return False
    blank = blank & np.isfinite(time_s) & np.isfinite(signals["voltage"])
    if held := bool(0.2 < blank.mean() < 1):
        signals["current"] = np.where(blank, pd.Series(signals["current"]).ffill(), signals["current"])
    return held


def _counters_Ah(table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
    counters = {}
    for role, most in {"capacity": 2, "charge_capacity": 1}.items():
        for column in table.found.get(role, [])[:most]:
            unit = table.stated_unit(role, column)
            if (factor := vocabulary.unit_meaning(role, unit)) and not vocabulary.is_per_gram(unit):
                counters[column.name] = scaled(take(table.floats(column), rows), float(factor))
                table.used.setdefault(role, {"name": column.name, "unit": unit})
    return counters


def _usable(table: Table, **signals: np.ndarray) -> np.ndarray:
    usable = np.ones(len(signals["time"]), bool)
    for role, values in signals.items():
        if (wrong := np.isnan(values)).any() and (wrong := wrong & usable).any():
            fault = f"the {role} is missing or unreadable, first at {table.place(int(wrong.argmax()))}"
            table.dropped[fault] += int(wrong.sum())
            usable &= ~wrong
            if usable.sum() < len(usable) / 10:
                raise InputError(f"in most rows {fault}; it needs bare numbers, or --column {role}=NAME")
    if np.count_nonzero(usable) < 2:
        raise NoData("it has fewer than two rows with a time, a voltage and a current")
    if not (usable[-1] or table.label):  # beside a longer life, a short one ends in empty fields
        timed = np.isfinite(signals["time"][np.flatnonzero(usable)[-1] + 1 :])
        table.notes += lost_ending(int(timed.sum()), "their voltage or current is missing or unreadable")
    return np.arange(len(usable), dtype="int32") if usable.all() else np.flatnonzero(usable)


def _voltage_unit(table: Table, voltages: np.ndarray) -> str:
    """V or mV, where the other is absurd. Hundreds may be a pack's volts or a half cell's millivolts."""
    known = np.abs(voltages[np.isfinite(voltages)])
    top = np.quantile(known, 0.99) if len(known) else 0.0
    unit = "V" if top < 100 else "mV" if 1500 < top < 20_000 else ""
    table.notes.append(f"The voltage has no unit; values up to {top:.4g} are taken as {unit}.")
    return unit


def _current_unit(table: Table, time_s: np.ndarray, currents: np.ndarray) -> str:
    """The unit in which the current adds up to a capacity counter whose own unit is known."""
    for role in ("capacity", "charge_capacity"):
        for counter in table.found.get(role, [])[:1]:
            stated = table.stated_unit(role, counter)
            if (factor := vocabulary.unit_meaning(role, stated)) and not vocabulary.is_per_gram(stated):
                counted_Ah = np.abs(np.diff(table.floats(counter))) * float(factor)
                passed = np.abs(currents[1:]) * np.diff(time_s) / 3600
                both = (counted_Ah > 0) & (passed > 0)
                ratio = np.median(counted_Ah[both] / passed[both]) if both.sum() > 5 else 0.0
                for unit, expected in {"A": 1, "mA": 1e-3, "uA": 1e-6}.items():
                    if 0.8 < ratio / expected < 1.25:
                        table.notes.append(
                            f"The current has no unit; it adds up to {counter.name!r} in {unit}."
                        )
                        return unit
    return ""


def _only_changes(time_s: np.ndarray, current_A: np.ndarray) -> bool:
    """Whether each row marks a new level of current, rather than a tick of the logger's clock."""
    if len(time_s) < 4 or (current_A[1:-1] == current_A[:-2]).any():
        return False
    if np.mean(np.abs(np.diff(current_A[:-1])) > 0.05 * np.abs(current_A).max()) <= 0.8:
        return False
    low_s, high_s = np.quantile(np.diff(time_s), [0.1, 0.9])
    return bool(high_s > 1.5 * low_s or low_s >= 60)


def _temperature_C(table: Table, count: int) -> np.ndarray:
    for column in table.found.get("temperature", []):
        values = table.floats(column)
        if not ((values > 0) | (values < 0)).any():  # a channel with no sensor on it
            continue
        scale = vocabulary.unit_meaning("temperature", table.stated_unit("temperature", column))
        if scale is None:
            typical = np.nanmedian(values)
            if not (-60 < typical < 62 or 220 < typical < 380):  # between these, it could be Fahrenheit
                raise table.unit_error("temperature", column)
            scale = "K" if typical > 220 else "C"
            table.notes.append(
                f"The temperature has no unit; values near {typical:.0f} are taken as {scale}."
            )
        table.use("temperature", column, scale)
        return values if scale == "C" else values - 273.15 if scale == "K" else (values - 32) / 1.8
    table.notes.append("No temperature was logged.")
    return np.full(count, np.nan)
