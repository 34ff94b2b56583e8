"""From a log or a summary to the book's tables: pairing steps, and telling whole cycles from partial ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from battnb.errors import InputError
from battnb.reading import flow as flows
from battnb.reading import kinds, leaps, limits
from battnb.reading.flow import Flow
from battnb.reading.records import (
    MAY_HAVE_FAILED,
    SEVERAL_CELLS,
    Capacities,
    Log,
    Reading,
    counted,
    duration,
    listed,
)
from battnb.reading.steps import find_steps
from battnb.tables import SAMPLE_TYPES, Tables

_GAPS_NAMED = 20
_NEAR_A_LIMIT = 0.2  # of the span between the voltage limits


def tabled(reading: Reading) -> Reading:
    """The reading with the tables of its one cell, as yet without a name."""
    if isinstance(reading.content, Log):
        return _from_log(reading, reading.content)
    if isinstance(reading.content, Capacities):
        return replace(reading, content=_from_summary(reading.content))
    return reading


def _from_log(reading: Reading, log: Log) -> Reading:
    flow, notes = flows.of(log), []
    steps = find_steps(flow)
    if by_counter := _counter_differs(flow, steps):
        flow = flows.of(log, by_counter=True)
        steps = find_steps(flow)
        notes.append("The rows do not add up to quite what the cycler counted, so its count is used.")
    v_min_V, v_max_V = limits.of(flow, steps)
    cycles = _cycles(log, limits.reached(flow, steps, v_min_V, v_max_V), abs(v_max_V - v_min_V), notes)
    if limits.only_partial(flow, steps, v_min_V, v_max_V):
        cycles = cycles.assign(capacity_Ah=np.nan, charge_complete=False, kind="ageing")
        notes = [
            "Warning: no discharge runs from full to empty, as is usual in a vehicle, so none has a capacity."
        ]
    else:
        notes += _remarks_on_capacities(cycles, v_min_V, v_max_V)
    notes += _empty_cycles_at_the_end(log, cycles, v_min_V, v_max_V)
    cycles["kind"] = kinds.settled(cycles, notes) if cycles["capacity_Ah"].notna().any() else "ageing"
    rated_Ah = _rated_Ah(cycles)
    if np.isnan(rated_Ah):
        rated_Ah = steps["net_Ah"].max()
        notes.append(f"The rated capacity is unknown. The largest step, {rated_Ah:.4g} Ah, stands in for it.")
    else:
        notes.append(
            f"Inferred a rated capacity of {rated_Ah:.4g} Ah and limits of {v_min_V:.4g} and {v_max_V:.4g} V."
        )
    if len(flow.afresh):
        notes.append(f"The voltage shows {counted(len(flow.afresh), 'charge')} that the log does not hold.")
    if log.numbered is not None and len(cycles):
        theirs = log.numbered[steps["last"][steps["sign"] < 0]]
        if not np.array_equal(theirs, cycles["cycle"]):
            notes.append("Cycles are counted from 1, one for each discharge; the file's own numbers differ.")
    if repeats := int(np.count_nonzero(log.intervals_s == 0)):
        notes.append(f"Kept {counted(repeats, 'row')} with the time of the row before.")
    samples = _samples(flow, steps)
    gaps = _gaps(flow, samples)
    tables = Tables.of(samples, cycles, _cell(rated_Ah, v_min_V, v_max_V), "user", notes + _gap_notes(gaps))
    return replace(reading, content=tables, gaps=gaps, held=log.held, by_counter=by_counter)


def _counter_differs(flow: Flow, steps: pd.DataFrame) -> bool:
    """Whether any discharge is over 1% from what the cycler counted, or already rests in part on that."""
    counts, own = flow.log.counted, steps[steps["sign"] < 0]
    if counts is None or not len(own):
        return False
    if counts.resolution_As < 3.6 * own["net_Ah"].max() < flow.gaps["bridged_As"].abs().sum() / 100:
        return True
    off_As = np.nan_to_num(counts.net_As - np.diff(flow.charge_As))
    off_As[flow.gaps.index] = 0
    total_As = np.append(0, np.cumsum(off_As))
    first, last = own["first"].to_numpy(), own["last"].to_numpy()
    start, stop = np.maximum(first - 1, 0), np.minimum(last + 1, len(off_As))
    return bool(
        (np.abs(total_As[stop] - total_As[start]) > 36 * own["net_Ah"] + 2 * counts.resolution_As).any()
    )


def _samples(flow: Flow, steps: pd.DataFrame) -> pd.DataFrame:
    log = flow.log
    lengths = np.diff(np.concatenate([[0], steps["first"][1:], [len(log.time_s)]])).astype(int)
    ended = np.cumsum(np.append(0, steps["sign"] < 0), dtype="int32")[: len(lengths)]
    gap = np.zeros(len(log.time_s), bool)
    gap[flow.gaps.index + 1] = gap[flow.afresh] = True
    return pd.DataFrame(
        {
            "cell": pd.Categorical.from_codes(np.zeros(len(gap), "int8"), [""], validate=False),
            "cycle": np.repeat(ended + 1, lengths),
            "step": np.repeat(np.arange(1, len(lengths) + 1, dtype="int32"), lengths),
            **{name: getattr(log, name) for name in ("time_s", "voltage_V", "current_A", "temperature_C")},
            "charge_Ah": np.divide(flow.charge_As, 3600, out=flow.charge_As),  # the flow is not used again
            "gap": gap,
        },
        copy=False,
    )


def _gaps(flow: Flow, samples: pd.DataFrame) -> tuple[dict[str, float | None], ...]:
    before = samples.iloc[flow.gaps.index]
    return tuple(
        {
            "start_s": start_s,
            "length_s": length_s,
            "cycle": cycle,
            "bridged_Ah": None if np.isnan(As) else As / 3600,
            "clock_stood": interval in flow.log.pauses_s and bool(length_s == flow.log.pauses_s[interval]),
        }
        for interval, start_s, cycle, length_s, As in zip(
            flow.gaps.index,
            before["time_s"],
            before["cycle"],
            flow.gaps["length_s"],
            flow.gaps["bridged_As"],
            strict=True,
        )
    )


def _gap_notes(gaps: tuple[dict, ...]) -> list[str]:
    notes = []
    for gap in gaps[:_GAPS_NAMED]:
        length = duration(gap["length_s"]) if gap["length_s"] else "unknown length"
        charge = "no charge is counted across it"
        if gap["clock_stood"]:
            charge = "the cycler's clock stood still, so no charge is missing"
        elif gap["bridged_Ah"] is not None:
            charge = f"by the cycler's count, {gap['bridged_Ah']:+.3g} Ah passed"
        notes.append(
            f"A gap of {length} in cycle {gap['cycle']}, after {duration(gap['start_s'])}: {charge}."
        )
    more = len(gaps) - _GAPS_NAMED
    return notes + [f"`battnb inspect --json` lists {counted(more, 'more gap')}."] * (more > 0)


def _remarks_on_capacities(cycles: pd.DataFrame, v_min_V: float, v_max_V: float) -> Iterator[str]:
    known, span_V = cycles["capacity_Ah"].notna(), v_max_V - v_min_V
    if not len(cycles):
        yield "The log holds no discharge."
    if len(cycles) == 1 and known.all():
        yield "With one discharge, nothing shows whether it ran from full to empty."
    if len(partial := cycles["cycle"][~known]):
        yield f"Discharges that are partial or cut by a gap have no capacity: {listed(partial.tolist())}."
    if known.sum() > 1 and span_V < 0.12 * v_max_V:
        yield f"Warning: the voltage spans only {v_min_V:.3g} to {v_max_V:.3g} V, so cycles may be partial."
    lasted_s = (cycles["end_s"] - cycles["start_s"])[known].dropna()
    if len(lasted_s) and lasted_s.median() < 200 and v_min_V > 1.9 and span_V > 0.7:
        yield f"Warning: a discharge lasts {lasted_s.median():.3g} s; for a battery, check --unit time."


def _empty_cycles_at_the_end(log: Log, cycles: pd.DataFrame, v_min_V: float, v_max_V: float) -> list[str]:
    """A dead cell goes from limit to limit on so little charge that none of it counts as a step."""
    known = cycles.dropna(subset="capacity_Ah")
    if len(known) < 2:
        return []
    later_V = log.voltage_V[np.searchsorted(log.time_s, known["start_s"].iloc[-1]) :]
    near_V = _NEAR_A_LIMIT * (v_max_V - v_min_V)
    limit = (later_V > v_max_V - near_V).astype("int8") - (later_V < v_min_V + near_V)
    falls = np.count_nonzero(np.diff(limit[limit != 0]) < 0)
    uncounted = falls - np.count_nonzero(cycles["cycle"] >= known["cycle"].iloc[-1])
    if uncounted < 2:
        return []
    return [
        f"Warning: after cycle {cycles['cycle'].iloc[-1]}, the voltage falls from limit to limit "
        f"{uncounted} more times, on hardly any charge. {MAY_HAVE_FAILED}"
    ]


def _cycles(log: Log, steps: pd.DataFrame, span_V: float, notes: list[str]) -> pd.DataFrame:
    first, last = steps["first"].to_numpy(int), steps["last"].to_numpy(int)
    steps = steps.assign(
        opening_V=np.maximum(steps["high_V"], log.voltage_V[np.maximum(first - 1, 0)]),
        number=np.arange(1, len(steps) + 1),
        start_s=log.time_s[first],
        end_s=log.time_s[np.minimum(last + log.held, len(log.time_s) - 1)],
    )
    own, before, earlier = (steps.shift(lag)[steps["sign"] < 0] for lag in range(3))
    charged, filled = before["sign"] > 0, before["filled"].eq(True)
    # With no charge on record, only the other discharges can show whether this one began full.
    peers = filled & own["emptied"] & own["sound"]
    if peers.any():
        began_full = own["net_Ah"] > 0.97 * own["net_Ah"].where(peers).bfill().ffill()
    else:
        began_full = own["opening_V"] >= own["opening_V"].max() - 0.1 * span_V
    whole = own["emptied"] & own["sound"] & filled.where(charged, began_full) & (own["net_Ah"] > 0)
    from_empty = earlier["emptied"].eq(True) | (
        earlier["sign"].isna() & (before["net_Ah"] > 0.95 * own["net_Ah"])
    )
    cycles = pd.DataFrame(
        {
            "cell": "",
            "cycle": np.arange(1, len(own) + 1),
            "capacity_Ah": own["net_Ah"].where(whole),
            "discharge_step": own["number"],
            "charge_step": before["number"].where(charged, 0),
            "charge_complete": filled
            & from_empty
            & before["broken"].eq(False)
            & (whole | earlier["sign"].notna()),
            "start_s": own["start_s"],
            "end_s": own["end_s"],
            "rest_empty_s": (before["start_s"] - earlier["end_s"]).where(charged),
            "rest_full_s": (own["start_s"] - before["end_s"]).where(charged),
            "kind": kinds.by_rate(own["level_A"].to_numpy(float), notes),
            "charged_Ah": before["net_Ah"].where(charged & before["sound"].eq(True)),
        }
    )
    cycles.loc[own["deeper"].astype(bool) & (cycles["kind"] == "ageing"), "kind"] = "check_up"
    # A slow cycle may well give more. A counter may have run on in a gap, so a bridged one gets less room.
    slower = own["level_A"] < 0.8 * own["level_A"].median()
    most = np.select([slower, own["bridged"].astype(bool)], [2 * leaps.DOUBLED, 1.1], leaps.DOUBLED)
    return cycles.assign(capacity_Ah=leaps.without_leaps(cycles, notes, pd.Series(most, cycles.index)))


def _from_summary(summary: Capacities) -> Tables:
    rows, notes = summary.rows, []
    strides = np.diff(rows["number"])
    if (strides <= 0).any():
        notes.append("The cycle numbers restart or repeat, and were continued instead.")
    if ((strides < 0) & (rows["capacity_Ah"].pct_change()[1:] > 0.02)).any():
        notes.append(f"Warning: the cycle numbers start again, and the capacity recovers. {SEVERAL_CELLS}")
    if rows["number"].iloc[0] == 0:
        notes.append("The file counts cycles from 0; here they count from 1.")
    numbers = np.cumsum(np.append(max(rows["number"].iloc[0], 1), np.maximum(strides, 1))).astype(int)
    cycles = (
        rows[["capacity_Ah", "charged_Ah"]].where(lambda amounts: amounts > 0).assign(cell="", cycle=numbers)
    )
    if cycles["capacity_Ah"].isna().all():
        raise InputError("none of its cycles has a capacity")
    if len(empty := cycles["cycle"][cycles["capacity_Ah"].isna()]):
        notes.append(f"Capacities that are 0, empty or partial are left unknown: {listed(empty.tolist())}.")
    if rows["label"].notna().any():
        cycles["kind"] = kinds.by_label(rows["label"].fillna(""))
    elif rows["rate"].notna().all():
        cycles["kind"] = kinds.by_rate(rows["rate"].to_numpy(), notes)
    else:  # rows that are many cycles apart are all check-ups, and so all alike
        cycles["kind"] = kinds.by_capacity(cycles["capacity_Ah"]) if np.mean([*strides, 1]) < 5 else "ageing"
    cycles["kind"] = kinds.settled(cycles, notes)
    cycles["capacity_Ah"] = leaps.without_leaps(cycles, notes)
    cycles["capacity_Ah"] = leaps.without_dips(cycles, notes)
    # A cell that has just died looks like a run of bad readings, so a forecast must see them.
    set_aside_Ah = rows["capacity_Ah"].where(cycles["capacity_Ah"].isna())
    if set_aside_Ah.notna().any():
        cycles["set_aside_Ah"] = set_aside_Ah
    cell = _cell(_rated_Ah(cycles), np.nan, np.nan)
    if summary.per_gram:
        cell["per_gram"] = True
        notes.append("Warning: the capacities are per gram. Read every Ah as Ah/g, which is 1000 mAh/g.")
    rating = f"{1000 * _rated_Ah(cycles):.4g} mAh/g" if summary.per_gram else f"{_rated_Ah(cycles):.4g} Ah"
    notes.append(f"Inferred a rated capacity of {rating}. A table of capacities has no voltage limits.")
    cycles = cycles.assign(discharge_step=0, charge_step=0, charge_complete=False)
    cycles = cycles.assign(start_s=np.nan, end_s=np.nan, rest_empty_s=np.nan, rest_full_s=np.nan)
    return Tables.of(pd.DataFrame(columns=list(SAMPLE_TYPES)), cycles, cell, "user", notes)


def _rated_Ah(cycles: pd.DataFrame) -> float:
    """The capacity when new: the middle one of the first three ageing cycles that have one."""
    known = cycles[cycles["kind"] == "ageing"].dropna(subset="capacity_Ah")
    known_Ah = known["capacity_Ah"]
    if known["cycle"].iloc[:3].diff().min() > 5:  # check-ups, by the second of which the cell has aged
        return float(known_Ah.iloc[:3].max())
    return float(known_Ah.iloc[:3].median()) if len(known_Ah) else np.nan


def _cell(rated_Ah: float, v_min_V: float, v_max_V: float) -> pd.DataFrame:
    return pd.DataFrame(
        [{"cell": "", "group": "", "rated_Ah": rated_Ah, "v_min_V": v_min_V, "v_max_V": v_max_V}]
    )
