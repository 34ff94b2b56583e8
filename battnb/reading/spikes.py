"""Rows that no cell could give, such as 0 or 65535 for a failed reading."""

import numpy as np

from battnb.reading.records import Log, lost_ending, sampled


def without_spikes(log: Log, dropped: dict[str, int], notes: list[str]) -> Log:
    wild = np.union1d(wild_voltages(log.voltage_V), _wild_currents(log))
    if not len(wild):
        return log
    fault = "they hold a voltage or current that no cell could give"
    dropped[fault] = len(wild)
    kept = np.delete(np.arange(len(log.time_s)), wild)
    notes += lost_ending(int((wild > kept.max(initial=-1)).sum()), fault)
    return log.only(kept)


def _sizes(values: np.ndarray) -> np.ndarray:
    sample = np.abs(sampled(values))
    return sample[sample > 0]


def wild_voltages(voltage_V: np.ndarray) -> np.ndarray:
    """A real voltage does not leap to twice its size, or to nothing, and come straight back."""
    if len(sizes_V := _sizes(voltage_V)) < 20:
        return np.empty(0, int)
    low_V, high_V = np.quantile(sizes_V, [0.05, 0.9])
    floor_V = 0.05 * low_V if low_V > 1 else -np.inf
    if max(voltage_V.max(), -voltage_V.min()) <= 2 * high_V and voltage_V.min() > floor_V:
        return np.empty(0, int)
    wild = (np.abs(voltage_V) > 2 * high_V) | (np.abs(voltage_V) <= floor_V)
    edges = np.flatnonzero(np.diff(wild))
    abrupt = np.abs(voltage_V[edges + 1] - voltage_V[edges]) > 0.5 * low_V + 0.2 * high_V
    # A half cell's first rows may be far above its working range, but they come down by degrees.
    spells = np.searchsorted(edges, rows := np.flatnonzero(wild))
    return rows[np.append(True, abrupt)[spells] & np.append(abrupt, True)[spells] & (high_V > 1)]


def _wild_currents(log: Log) -> np.ndarray:
    """A real pulse moves the voltage."""
    current_A, voltage_V = log.current_A, log.voltage_V
    if len(sizes_A := _sizes(current_A)) < 20:
        return np.empty(0, int)
    bound_A = 10 * np.quantile(sizes_A, 0.95)
    if max(current_A.max(), -current_A.min()) <= bound_A:
        return np.empty(0, int)
    rows = np.flatnonzero(np.abs(current_A) > bound_A)
    before, after = np.where(rows > 0, rows - 1, 1), np.where(rows < len(current_A) - 1, rows + 1, rows - 1)
    lone = ~np.isin(before, rows) & ~np.isin(after, rows)
    moved_V = np.minimum(*(np.abs(voltage_V[rows] - voltage_V[side]) for side in (before, after)))
    return rows[lone & (moved_V < 0.01 * np.abs(voltage_V[rows]))]
