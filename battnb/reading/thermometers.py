"""Readings that a failed thermometer gives, such as -999 or a frozen 85."""

from dataclasses import replace

import numpy as np

from battnb.reading.records import Log, counted, run_starts, sampled

_COLDEST_C, _HOTTEST_C = -100.0, 800.0  # beyond any chamber, and a cell in flames
_CHAMBER_LEAP_K = 50.0  # a chamber's set point may leap by less than this
_SENSOR_LEAP_K = 15.0  # a cell's own temperature cannot, between two rows
_SET_POINTS = 10  # a column with more values than this is a sensor's


def without_failures(log: Log, notes: list[str]) -> Log:
    reading_C = log.temperature_C
    if not np.isfinite(reading_C).any():
        return log
    failed = (reading_C < _COLDEST_C) | (reading_C > _HOTTEST_C)
    failed |= _frozen(np.where(failed, np.nan, reading_C) if failed.any() else reading_C)
    if not failed.any():
        return log
    notes.append(
        f"Warning: the thermometer seems to fail in {counted(int(failed.sum()), 'row')}, where it reads "
        f"{reading_C[failed][0]:g} °C or the like. The temperature is left unknown there."
    )
    return replace(log, temperature_C=np.where(failed, np.nan, reading_C))


def _frozen(reading_C: np.ndarray) -> np.ndarray:
    """The rows in which it has leapt away from its earlier readings, and stays at one value."""
    frozen = np.zeros(len(reading_C), bool)
    if not np.fmax.reduce(reading_C) - np.fmin.reduce(reading_C) > _SENSOR_LEAP_K:
        return frozen
    measured = len(np.unique(sampled(reading_C))) > _SET_POINTS
    leap_K = _SENSOR_LEAP_K if measured else _CHAMBER_LEAP_K
    starts = run_starts(reading_C)
    stops, values_C = np.append(starts[1:], len(reading_C)), reading_C[starts]
    # A sensor that fails is far from the runs on both sides of it. Either end of the log has only one.
    far = np.abs(np.diff(values_C)) > leap_K
    apart = np.append(True, far) & np.append(far, True)
    # Where nothing else varies, the sound readings stand apart too. They are the ones nearest a room's.
    usual_C = np.nanmedian(values_C) if measured else values_C[np.nanargmin(np.abs(values_C - 25))]
    for run in np.flatnonzero(apart & (np.abs(values_C - usual_C) > leap_K)):
        frozen[starts[run] : stops[run]] = True
    return frozen
