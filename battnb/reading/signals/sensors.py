"""The temperature, and readings that only a failed sensor gives, such as 0 V, 65535 A or a frozen 85 °C."""

from dataclasses import replace

import numpy as np

from battnb.reading.records import Log, run_starts, sampled
from battnb.reading.signals import thresholds as tuned
from battnb.reading.tables import vocabulary
from battnb.reading.tables.columns import Table
from battnb.reading.wording import counted, failure, warning


def temperature_C(table: Table, count: int) -> np.ndarray:
    """That of the first column that holds any: the cell's own, or else another sensor's or the room's."""
    for column in table.found.get("temperature", []):
        values, guessed = table.floats(column), not (column.known or "temperature" in table.options.columns)
        if not ((values > 0) | (values < 0)).any():  # a channel with no sensor on it
            continue
        if not (scale := vocabulary.unit_meaning("temperature", table.stated_unit("temperature", column))):
            usual, ranges = np.nanmedian(values), {"C": tuned.CELSIUS, "K": tuned.KELVIN}
            scale = next((name for name, (low, high) in ranges.items() if low < usual < high), None)
            if not scale and guessed:
                continue
            if not scale:
                raise table.unit_error("temperature", column)
            table.notes.append(f"The temperature has no unit; values near {usual:.0f} are taken as {scale}.")
        if guessed:
            table.notes.append(f"No column is known as the cell's temperature, so {column.name!r} stands in.")
        table.use("temperature", column, scale)
        return vocabulary.in_celsius(values, scale)
    table.notes.append("No temperature was logged.")
    return np.full(count, np.nan)


def without_failures(log: Log, dropped: dict[str, int], notes: list[str]) -> Log:
    if len(wild := np.union1d(wild_voltages(log.voltage_V, log.signs), _wild_currents(log))):
        fault = "they hold a voltage or current that no cell could give"
        dropped[fault], kept = len(wild), np.delete(np.arange(len(log.time_s)), wild)
        if wild[0]:  # or else that is how the sensor reads whenever no load is on
            notes += lost_ending(int((wild > kept.max(initial=-1)).sum()), fault)
        log = log.only(kept)
    reading_C = log.temperature_C
    failed = (reading_C < tuned.POSSIBLE_C[0]) | (reading_C > tuned.POSSIBLE_C[1])
    failed |= _frozen(np.where(failed, np.nan, reading_C) if failed.any() else reading_C)
    if not failed.any():
        return log
    where = f"in {counted(int(failed.sum()), 'row')}, where it reads {reading_C[failed][0]:g} °C or the like"
    notes.append(warning(f"the thermometer seems to fail {where}. The temperature is left unknown there."))
    return replace(log, temperature_C=np.where(failed, np.nan, reading_C))


def lost_ending(rows: int, fault: str) -> list[str]:
    """A warning, if rows were dropped from the end of a log. A single one is often just cut off."""
    return [failure(f"the last {rows} rows were dropped, because {fault}.")] if rows > 1 else []


def wild_voltages(voltage_V: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """A cell's voltage does not leap to twice or half of what it is under load."""
    sizes_V = np.abs(sampled(voltage_V))
    loaded_V = sizes_V[sampled(signs) != 0]
    sizes_V = loaded_V if len(loaded_V) >= tuned.WILD_ROWS else sizes_V
    if len(sizes_V := sizes_V[sizes_V > 0]) < tuned.WILD_ROWS:
        return np.empty(0, int)
    low_V, high_V = np.quantile(sizes_V, [0.05, 0.9])
    floor_V, ceiling_V = low_V / tuned.WILD_VOLTAGE if low_V > 1 else -np.inf, tuned.WILD_VOLTAGE * high_V
    if max(voltage_V.max(), -voltage_V.min()) <= ceiling_V and voltage_V.min() > floor_V:
        return np.empty(0, int)
    wild = (np.abs(voltage_V) > ceiling_V) | (np.abs(voltage_V) <= floor_V)
    edges = np.flatnonzero(np.diff(wild))
    abrupt = np.abs(voltage_V[edges + 1] - voltage_V[edges]) > (low_V + high_V) / 2 / tuned.WILD_VOLTAGE
    # A half cell's first rows may be far above its working range, but they come down by degrees.
    spells = np.searchsorted(edges, rows := np.flatnonzero(wild))
    return rows[np.append(True, abrupt)[spells] & np.append(abrupt, True)[spells] & (high_V > 1)]


def _wild_currents(log: Log) -> np.ndarray:
    """A real pulse moves the voltage."""
    current_A, voltage_V, sizes_A = log.current_A, log.voltage_V, np.abs(sampled(log.current_A))
    if len(sizes_A := sizes_A[sizes_A > 0]) < tuned.WILD_ROWS:
        return np.empty(0, int)
    bound_A = tuned.WILD_CURRENT * np.quantile(sizes_A, 0.95)
    if max(current_A.max(), -current_A.min()) <= bound_A:
        return np.empty(0, int)
    rows = np.flatnonzero(np.abs(current_A) > bound_A)
    before, after = np.where(rows > 0, rows - 1, 1), np.where(rows < len(current_A) - 1, rows + 1, rows - 1)
    moved_V = np.minimum(*(np.abs(voltage_V[rows] - voltage_V[side]) for side in (before, after)))
    lone = ~np.isin(before, rows) & ~np.isin(after, rows)
    return rows[lone & (moved_V < tuned.NO_RESPONSE * np.abs(voltage_V[rows]))]


def _frozen(reading_C: np.ndarray) -> np.ndarray:
    """The rows in which it has leapt away from its earlier readings, and stays at one value."""
    if not np.fmax.reduce(reading_C) - np.fmin.reduce(reading_C) > tuned.SENSOR_LEAP_K:
        return np.zeros(len(reading_C), bool)
    measured = len(np.unique(sampled(reading_C))) > tuned.SET_POINTS
    leap_K, starts = tuned.SENSOR_LEAP_K if measured else tuned.CHAMBER_LEAP_K, run_starts(reading_C)
    # A sensor that fails is far from the runs on both sides of it. Either end of the log has only one.
    far = np.abs(np.diff(values_C := reading_C[starts])) > leap_K
    # Where nothing else varies, the sound readings stand apart too. They are the ones nearest a room's.
    usual_C = np.nanmedian(values_C) if measured else values_C[np.nanargmin(np.abs(values_C - 25))]
    frozen = np.append(True, far) & np.append(far, True) & (np.abs(values_C - usual_C) > leap_K)
    return np.repeat(frozen, np.diff(starts, append=len(reading_C)))
