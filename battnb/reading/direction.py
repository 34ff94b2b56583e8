"""Which way the current flows: from the user, a state column, the counters or the voltage."""

from itertools import pairwise

import numpy as np
import pandas as pd

from battnb.errors import InputError
from battnb.reading import spikes, vocabulary
from battnb.reading.records import run_starts, signs_of
from battnb.reading.table import Table

_CLEAR_V = 0.002  # a smaller response could be noise


def charge_positive(
    table: Table, rows: np.ndarray, current_A: np.ndarray, voltage_V: np.ndarray, held: bool
) -> tuple[np.ndarray, str]:
    """The current with charging positive, and a sentence on how its sign was found."""
    logged = signs_of(current_A)
    flowing = logged != 0
    if not flowing.any():
        return current_A, "No current flows."
    one_signed = min(np.count_nonzero(logged == sign) for sign in (1, -1)) <= 0.002 * np.count_nonzero(
        flowing
    )
    stated, witness = states(table, rows, flowing)
    if stated is None and one_signed:
        stated, witness = _counters(table, rows, flowing)
    if stated is not None and one_signed and (stated[flowing] > 0).any() and (stated[flowing] < 0).any():
        # A row at the end of a step may bear another label while its current still flows.
        signs = pd.Series(np.where(stated == 0, np.nan, stated)).ffill().bfill().to_numpy()
        return np.abs(current_A) * signs, f"The current has no sign, so its direction comes from {witness}."
    if len(wild := spikes.wild_voltages(voltage_V)):
        voltage_V = (
            pd.Series(voltage_V).mask(np.isin(np.arange(len(voltage_V)), wild)).ffill().bfill().to_numpy()
        )
    if table.options.sign:
        agreement, witness = (1.0 if table.options.sign == "charge-positive" else -1.0), "the option given"
    elif stated is not None and abs(votes := np.mean((stated * logged)[flowing & (stated != 0)])) > 0.5:
        agreement = float(votes)
    else:
        if one_signed:
            span_V, voltage_V = np.ptp(voltage_V), _without_leaps(current_A, voltage_V, flowing)
            if _goes_both_ways(current_A, voltage_V, flowing, span_V):
                raise InputError(
                    "the current has one sign, but the voltage both rises and falls under it; name the "
                    "column that tells charge from discharge with --column state=NAME, or give --sign if it "
                    "is all one"
                )
        agreement, witness = _voltage_agreement(logged, voltage_V, held), "the voltage's response"
        if one_signed and not held:
            agreement = _after_heavy_start(current_A, voltage_V, flowing) or agreement
    if abs(agreement) < 0.4 and table.column("current").name == "current_A":
        agreement, witness = 1.0, "the column's name, which is the book's own"
    if abs(agreement) < 0.4:
        raise InputError(
            "cannot tell whether positive current charges or discharges; "
            "give --sign charge-positive or --sign discharge-positive"
        )
    if agreement > 0:
        return current_A, f"Charging is positive in the file, according to {witness}."
    return (
        0.0 - current_A,
        f"Discharging is positive in the file, according to {witness}; the sign was reversed.",
    )


def states(
    table: Table, rows: np.ndarray, flowing: np.ndarray, share: float = 0.5
) -> tuple[np.ndarray | None, str]:
    """Each row's direction, from the first state column whose words cover most of the current."""
    for column in table.found.get("state", []):
        raw = table.raw(column)
        if raw.dtype.kind in "fiu" and "state" not in table.options.columns:
            continue  # vendors' codes mean different things
        codes, words = pd.factorize(raw)
        known = [{1: 1, -1: -1}.get(word) or vocabulary.direction_of(str(word)) for word in words[:200]]
        meanings = np.zeros(len(words) + 1)
        meanings[: len(known)] = np.nan_to_num(known)
        # A label may be written only where it changes.
        stated = meanings[pd.Series(codes).where(codes >= 0).ffill().fillna(-1).to_numpy(int)[rows]]
        if np.mean(stated[flowing] != 0) > share:
            table.use("state", column)
            return stated, repr(column.name)
        if "state" in table.options.columns:
            raise InputError(
                f"{column.name!r} should hold words such as charge and discharge, C and D, or 1 and -1"
            )
    return None, ""


def _counters(table: Table, rows: np.ndarray, flowing: np.ndarray) -> tuple[np.ndarray | None, str]:
    """Each row's direction, from which of two separate counters grows."""
    if not {"capacity", "charge_capacity"} <= set(table.found):
        return None, ""
    columns = [table.found[role][0] for role in ("charge_capacity", "capacity")]
    table.load(columns)
    charged, discharged = (np.diff(table.floats(column)[rows], prepend=np.nan) for column in columns)
    stated = np.where((charged > 0) & ~(discharged > charged), 1.0, np.where(discharged > 0, -1.0, 0.0))
    # A counter that only jumps where the other starts again was carried in from elsewhere.
    lone = (stated < 0) & (charged < 0) & (np.append(stated[1:], 1) > 0)
    stated[lone] = 0
    # A row or two may stand for a pulse that fell between samples.
    votes = [int((stated[flowing] == sign).sum()) for sign in (1, -1)]
    if sum(votes) < flowing.sum() / 2 or 0 < min(votes) < 3:
        return None, ""
    # A counter shows nothing yet on the first row of its step.
    stated[:-1] = np.where((stated[:-1] == 0) & flowing[:-1], stated[1:], stated[:-1])
    return stated, "the charge and discharge counters"


def from_voltage(table: Table, rows: np.ndarray, voltage_V: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's direction in a log that has no current, and a sentence on how it was found."""
    stated, witness = states(table, rows, np.ones(len(rows), bool), share=0.1)
    if stated is not None:
        return stated, f"The current is as given, and its direction comes from {witness}."
    span_V = np.ptp(voltage_V)
    if span_V < _CLEAR_V:
        raise InputError("the voltage hardly moves, so it cannot show the direction of the current")
    turns = _turns(voltage_V, 0.3 * span_V)
    signs = np.zeros(len(voltage_V))
    for start, end in pairwise(turns):
        leg_V = voltage_V[start : end + 1]
        moving = np.flatnonzero(
            (np.abs(leg_V - leg_V[0]) > 0.002 * span_V) & (np.abs(leg_V - leg_V[-1]) > 0.002 * span_V)
        )
        # A stay at either end is a rest or a hold, in which the given current cannot have flowed.
        first, last = (moving[0], moving[-1] + 1) if len(moving) else (1, len(leg_V) - 1)
        first, last = (
            first if first > 0.05 * len(leg_V) else 1,
            last if last < 0.95 * len(leg_V) else len(leg_V) - 1,
        )
        signs[start + first : start + last + 1] = np.sign(leg_V[-1] - leg_V[0])
    signs[0] = signs[1]
    table.notes.append("Warning: with no current logged, a rest in which the voltage drifts counts as load.")
    return signs, "The current is as given, and its direction comes from the voltage."


def _turns(voltage_V: np.ndarray, swing_V: float) -> list[int]:
    """The first and last rows, and each peak or trough from which the voltage goes back by `swing_V`."""
    rising = np.diff(voltage_V) > 0
    rows = np.append(run_starts(rising), len(rising))
    turns, low, high, heading = [0], 0, 0, 0
    for row, value in zip(rows.tolist(), voltage_V[rows].tolist(), strict=True):
        low, high = row if value <= voltage_V[low] else low, row if value >= voltage_V[high] else high
        if heading <= 0 and value - voltage_V[low] > swing_V:
            turns, heading, high = [*turns, low] if heading else turns, 1, row
        elif heading >= 0 and voltage_V[high] - value > swing_V:
            turns, heading, low = [*turns, high] if heading else turns, -1, row
    last = high if heading > 0 else low
    tail = abs(voltage_V[-1] - voltage_V[last]) > 0.1 * swing_V
    return [*turns, *[last] * bool(tail), len(voltage_V) - 1]


def _voltage_agreement(logged: np.ndarray, voltage_V: np.ndarray, held: bool) -> float:
    """From -1 to 1: how far the voltage moves the way that the current's sign says it should."""
    starts = run_starts(logged)
    ends = np.append(starts[1:], len(logged)) - 1
    moves_V = (voltage_V[ends] - voltage_V[np.maximum(starts - 1, 0)]) * logged[starts]
    if held and len(starts) > len(logged) / 2:  # one row a step, which shows its effect only on the next
        moves_V = (voltage_V[np.minimum(ends + 1, len(logged) - 1)] - voltage_V[starts]) * logged[starts]
    total_V = np.abs(moves_V).sum()
    jitter_V = np.median(np.abs(np.diff(voltage_V[:100_000], 2))) if len(voltage_V) > 20 and not held else 0.0
    clear = np.abs(moves_V).max() > max(_CLEAR_V, min(4 * jitter_V, 0.05))
    return float(moves_V.sum() / total_V) if clear else 0.0


def _after_heavy_start(current_A: np.ndarray, voltage_V: np.ndarray, flowing: np.ndarray) -> float:
    """The agreement at the steps in current, if a log opens under a load that then eases; else 0.

    The voltage recovers in such a log, whichever way the charge goes.
    """
    last = np.argmin(np.append(flowing, False)) - 1
    if not flowing[0] or abs(current_A[0]) < 2 * abs(current_A[last]):
        return 0.0
    steps = np.flatnonzero(np.abs(np.diff(current_A)) > 0.3 * abs(current_A[0]))
    moves_V = (voltage_V[steps + 1] - voltage_V[steps]) * np.sign(np.diff(current_A)[steps])
    total_V = np.abs(moves_V).sum()
    clear = total_V > _CLEAR_V * len(steps) and abs(moves_V.sum()) > 0.9 * total_V
    return float(np.sign(moves_V.sum())) if clear else 0.0


def _steady(current_A: np.ndarray, flowing: np.ndarray) -> np.ndarray:
    return flowing[1:] & (np.abs(np.diff(current_A)) < 0.05 * np.abs(current_A[1:]))


def _without_leaps(current_A: np.ndarray, voltage_V: np.ndarray, flowing: np.ndarray) -> np.ndarray:
    """The voltage with its leaps under a steady current closed up: they are where a logger was off."""
    changes_V, steady = np.diff(voltage_V), _steady(current_A, flowing)
    if not steady.any():
        return voltage_V
    leaps = steady & (np.abs(changes_V) > max(0.02, 4 * np.quantile(np.abs(changes_V[steady]), 0.8)))
    # A steep end of a step is no leap, for the rows beside it move the same way, and fast.
    beside_V = np.append(changes_V[1:], 0) + np.append(0, changes_V[:-1])
    leaps &= beside_V * np.sign(changes_V) < 0.25 * np.abs(changes_V)
    return voltage_V - np.append(0, np.cumsum(changes_V * leaps))


def _goes_both_ways(current_A: np.ndarray, voltage_V: np.ndarray, flowing: np.ndarray, span_V: float) -> bool:
    """Whether the voltage makes long climbs and long falls while the current is steady."""
    steady = _steady(current_A, flowing)
    changes_V = np.diff(voltage_V)
    # A leap is a charge or discharge that was not logged.
    path_V = np.cumsum(np.where(steady & (np.abs(changes_V) < 0.3 * span_V), changes_V, 0.0))
    climb_V = np.max(path_V - np.minimum.accumulate(path_V), initial=0)
    fall_V = np.max(np.maximum.accumulate(path_V) - path_V, initial=0)
    return bool(min(climb_V, fall_V) > max(0.25 * span_V, 0.05))
