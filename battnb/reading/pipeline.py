"""The reader's pipeline, from paths or DataFrames to one set of tables."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from battnb.errors import NoData
from battnb.reading.checks import joining, witness
from battnb.reading.cycles import tabling
from battnb.reading.files import folders, sources
from battnb.reading.files.folders import File, Frame, Group, Paths
from battnb.reading.records import Reading
from battnb.reading.signals import layouts
from battnb.reading.tables.options import Options, amperes
from battnb.reading.wording import Refusals, blaming, counted, printable, some, warning
from battnb.tables import Note, Tables, warnings_in


def read(
    path_or_paths: Paths,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    sign: str | None = None,
    current: str | float | None = None,
    join: bool = False,
    keep_going: bool = False,
) -> Tables:
    """The book's tables from cycler exports, logs or summaries.

    Give a path, a DataFrame, a list of either, or a dict of them by cell. A lone DataFrame is named "cell".
    `columns` and `units` map a role, such as "current", to its column and its unit. `sign` is
    "charge-positive" or "discharge-positive". They are needed only where a file leaves these in doubt.
    `current`, as in "1mA", stands in for a missing column. `join` takes the files as one cell's life.
    With `keep_going`, a cell that cannot be read is named in a warning, unless none is left.
    A refusal is an `InputError`, whose `remedies` hold the keywords that would get the file read.
    """
    options = replace(Options.checked(columns, units, sign), current_A=amperes(current), join=join)
    readings, skipped = read_cells(path_or_paths, options, keep_going)
    names = list(readings)
    parts = [reading.tables for reading in readings.values()]
    samples = [part.samples.drop(columns="cell") for part in parts]
    every = pd.concat(samples, ignore_index=True) if len(parts) > 1 else samples[0]
    codes = np.repeat(pd.Categorical(names, names).codes, list(map(len, samples)))
    every["cell"] = pd.Categorical.from_codes(codes, names, validate=False)
    rows = pd.concat([part.cycles.assign(cell=name) for name, part in zip(names, parts, strict=True)])
    cells = pd.concat([part.cells for part in parts]).assign(cell=names, group=names)
    if "per_gram" in cells:
        cells["per_gram"] = cells["per_gram"].notna()
    severities = [{note.severity for note in warnings_in(each.all_notes)} for each in readings.values()]
    extras: dict[str, list] = {"may_have_failed": ["failure" in each for each in severities]}
    extras["joined"] = [", ".join(each.joined) for each in readings.values()]
    cells = cells.assign(**{name: values for name, values in extras.items() if any(values)})
    tables = Tables.of(every, rows, cells, "user", skipped + joined_notes(readings))
    if "soc_percent" in every:
        tables.samples["soc_percent"] = every["soc_percent"].to_numpy()
    return tables


def read_cells(
    path_or_paths: Paths, options: Options, keep_going: bool = False
) -> tuple[dict[str, Reading], list[str]]:
    """Each cell by its name, and notes on the files as a whole."""
    refusals = Refusals(keep_going)
    read_in: list[tuple[Group, list[Reading]]] = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # A life that lacks one of its files would be wrong, so it is read whole or not at all.
        gathering = Refusals(False) if options.join else refusals
        groups, notes = folders.gather(path_or_paths, Path(scratch), gathering)
        for group in groups:
            with refusals.noted():
                own = Refusals(False) if options.join or group.one_cell else refusals
                read_in.append((group, _read_group(group, options, notes, own)))
    everything = [each for _, parts in read_in for each in parts]
    originals = set(map(id, joining.without_copies(everything, notes)))
    finished: list[Reading] = []
    for group, parts in read_in:
        parts = [each for each in parts if id(each) in originals]
        with refusals.noted():
            finished += _finished(group, parts, options.join or group.one_cell, notes, refusals)
    if refusals and not finished:
        raise refusals[0]
    notes += [warning(f"left out {error}.") for error in refusals]
    return _named(finished, notes), notes


def _read_group(group: Group, options: Options, notes: list[str], refusals: Refusals) -> list[Reading]:
    readings, empty = [], []
    for file in group.files:
        with refusals.noted():
            try:
                readings += _examined(file, options)
            except NoData as error:
                if not group.name:  # a file that was named singly must be read
                    raise
                empty.append(error)
    if empty and not readings:
        raise empty[0]
    notes += [warning(f"passed over {error}.") for error in empty]
    return readings


def _examined(file: File | Frame, options: Options) -> list[Reading]:
    with file.blamed():
        if isinstance(file, Frame):
            found = layouts.read_sources([sources.of_frame(file.rows)], options)
        else:
            found = layouts.read_file(file.path, options)
        found = [witness.examine(each, options) for each in found]
    # A lone DataFrame has no name of its own, so the cells in it keep theirs.
    nameless = isinstance(file, Frame) and file.name == "cell" and len(found) > 1
    stem = "" if nameless else file.name
    return [replace(each, name="_".join(filter(None, [stem, each.label]))) for each in found]


def _finished(
    group: Group, parts: list[Reading], join: bool, notes: list[str], refusals: Refusals
) -> list[Reading]:
    finished = []
    for each in _lives(group, parts) if join else parts:
        with refusals.noted(), blaming(each.name):
            finished.append(tabling.tabled(each))
    if not join and len(finished) == len(parts) and joining.look_like_one_life(parts, finished):
        names, advice = some([each.name for each in parts]), "If so, give --join (in Python, `join=True`)."
        notes.append(warning(f"{counted(len(parts), 'file')} look like one cell's life ({names}). {advice}"))
    return finished


def _lives(group: Group, parts: list[Reading]) -> list[Reading]:
    """Files are joined cell by cell. The sheets of a single file are joined to each other."""
    stems = [file.name for file in group.files]
    name = printable(group.name) or os.path.commonprefix(stems).rstrip("_-. ") or stems[0]
    cells: dict[str, list[Reading]] = {}
    for part in parts:
        cells.setdefault(part.label if len(stems) > 1 else "", []).append(part)
    with blaming(name):
        return [joining.joined(own, "_".join(filter(None, [name, label]))) for label, own in cells.items()]


def _named(readings: list[Reading], notes: list[str]) -> dict[str, Reading]:
    wanted, named = {each.name for each in readings}, dict[str, Reading]()
    for reading in readings:
        name, copy = reading.name, 1
        while name in named or (copy > 1 and name in wanted):
            copy += 1
            name = f"{reading.name}_{copy}"
        if copy > 1:
            notes.append(f"Another cell named {reading.name} is called {name}.")
        named[name] = reading
    return named


def joined_notes(readings: Mapping[str, Reading]) -> list[str]:
    """Each note once. Unless it is about every cell, it opens with the names of those that it is about."""
    cells_by_note: dict[str, list[str]] = {}
    for name, reading in readings.items():
        for note in dict.fromkeys(reading.all_notes):
            cells_by_note.setdefault(note, []).append(name)
    notes: list[str] = []
    for note, names in cells_by_note.items():
        own = note if isinstance(note, Note) else Note(note)
        notes.append(Note(own.text, own.severity, "" if len(names) == len(readings) else ", ".join(names)))
    return notes
