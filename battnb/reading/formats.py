"""Telling what kind of file this is, by its content, and reading what it says."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from battnb.errors import InputError
from battnb.reading import (
    cells,
    instruments,
    matfiles,
    numbers,
    step_summaries,
    timeline,
    vocabulary,
    workbooks,
)
from battnb.reading.capacities import to_capacities
from battnb.reading.log import to_log
from battnb.reading.options import Options
from battnb.reading.records import Capacities, Log, Reading
from battnb.reading.sources import Source, check_size, first_bytes, text_source
from battnb.reading.table import Table
from battnb.reading.vocabulary import Found

_LOG, _NUMBERED_CAPACITIES, _CAPACITIES = 5, 4, 2  # merits of a header; a log that lacks a column has 3


def read_file(path: Path, options: Options) -> list[Reading]:
    head = first_bytes(path)
    if matfiles.is_hdf5(head):
        return matfiles.read_batch(path)
    if head.startswith(b"MATLAB"):
        return [matfiles.read_mat(path)]
    if _is_supercap(head):
        from battnb.datasets import supercap

        check_size(path.stat().st_size, "supercapacitor")
        return [Reading(supercap.read_csv(path), "supercapacitor discharge", sign="The load is I_dc.")]
    return read_sources(sources(path), options)


def read_sources(everything: list[Source], options: Options) -> list[Reading]:
    sheets = cells.data_sheets(everything, vocabulary.LOG_ROLES, options, _merit, _LOG)
    names = ", ".join(repr(sheet.source.sheet) for sheet in sheets)
    notes = (f"Of {len(everything)} sheets, read {names}.",) * (len(everything) > 1)
    tables, readings, refusals = cells.split(sheets, options), [], []
    for table in tables:
        try:
            readings.append(_read_table(table))
        except InputError as error:
            refusals.append(type(error)(f"{table.label}: {error}" if table.label else str(error)))
    if not readings:
        raise refusals[0]
    notes += tuple(f"Warning: left out {refusal}." for refusal in refusals)
    return [replace(reading, notes=notes + reading.notes) for reading in readings]


def sources(path: Path) -> list[Source]:
    """A text, or one for each sheet."""
    head = first_bytes(path)
    if own := instruments.source(path, head):
        return [own]
    if head.startswith(workbooks.SIGNATURES) and path.suffix.lower() != ".numbers":
        return workbooks.sheets(path, head)
    return [text_source(path, head)]


def _is_supercap(head: bytes) -> bool:
    text = head[:20_000].replace(b"\0", b"").lower()  # which also makes UTF-16 searchable
    return bool(re.search(rb"\bi_dc\b", text) and re.search(rb"\bvalue\b", text)) and b"current" not in text


def _merit(found: Found) -> int:
    lacking = len(timeline.lacking(found))
    if not lacking:
        return _LOG
    if {"capacity", "cycle"} <= set(found):
        return _NUMBERED_CAPACITIES
    if lacking == 1:
        return 3
    return _CAPACITIES if "capacity" in found and not {"voltage", "current"} & set(found) else 3 - lacking


def _read_table(table: Table) -> Reading:
    content: Log | Capacities
    sign = "There is no current."
    if _one_row_a_cycle(table):
        content, layout = to_capacities(table), "table of capacities"
    elif step_summaries.fits(table):
        content, layout = step_summaries.to_capacities(table), "summary of steps"
    else:
        (content, sign), layout = to_log(table), "log"
        table.notes.append(sign)
    table.release()
    return Reading(content, layout, table.used, sign, dict(+table.dropped), tuple(table.notes), table.label)


def _one_row_a_cycle(table: Table) -> bool:
    """A summary of cycles may have columns of time, voltage and current too."""
    found = set(table.found)
    signals = bool({"voltage", "current"} & found)
    if "cycle" in found and _cycle_changes_at_each_row(table):
        return "capacity" in found or not signals
    return "capacity" in found and not signals and not step_summaries.fits(table)


def _cycle_changes_at_each_row(table: Table) -> bool:
    if table.label and "cell" in table.found:  # the file's first rows may be those of several cells in turn
        cycle = table.floats(table.column("cycle"))[:300]
    else:
        cycle = numbers.to_floats(table.peek(table.column("cycle")), table.mark)
        cycle = cycle[np.isfinite(cycle)]
    return len(cycle) > 2 and bool(np.mean(np.diff(cycle) != 0) > 0.75)
