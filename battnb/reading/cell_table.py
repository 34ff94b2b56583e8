"""A table of a cell's equivalent circuit against its state of charge."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from battnb.errors import InputError
from battnb.reading import cells, formats, frames, numbers
from battnb.reading.folders import Place, blaming
from battnb.reading.options import Options
from battnb.reading.table import Table

COLUMNS = {
    "soc": "soc_percent",
    "ocv": "ocv_V",
    "r0": "r0_ohm",
    "r1": "r1_ohm",
    "r2": "r2_ohm",
    "c1": "c1_F",
    "c2": "c2_F",
}


def read_cell_table(path: Place, units: Mapping[str, str] | None = None) -> pd.DataFrame:
    """The open-circuit voltage and a circuit of two RC pairs, in rising order of state of charge.

    `units` maps soc, ocv, r0, r1, r2, c1 or c2 to a unit, where the header gives none.
    """
    roles, is_frame = list(COLUMNS), isinstance(path, pd.DataFrame)
    file = Path("cell" if is_frame else os.path.expanduser(path))
    options = Options.checked(None, units, None, roles)
    with blaming(file):
        sources = [frames.source(path)] if is_frame else formats.sources(file)
        table = Table(cells.data_sheets(sources, roles, options, len, len(roles)), options)
        if lacking := [role.upper() for role in roles if role not in table.found]:
            raise InputError(f"found no column of {', '.join(lacking)}; {table.listing()}")
        table.load([table.column(role) for role in roles])
        if fault := next(iter(+table.dropped), None):
            raise InputError(f"some rows cannot be read: {fault}")
        circuit = pd.DataFrame({name: _values(table, role) for role, name in COLUMNS.items()})
        soc_percent = circuit["soc_percent"]
        if len(circuit) < 2 or soc_percent.duplicated().any() or soc_percent.max() > 100.001:
            raise InputError("it needs two or more rows, each with its own SOC from 0 to 100%")
        return circuit.sort_values("soc_percent", ignore_index=True)


def _values(table: Table, role: str) -> np.ndarray:
    column = table.column(role)
    raw = table.raw(column)
    if raw.dtype.kind not in "fiu":
        raw = raw.astype(str).str.rstrip("% ")
    values = numbers.to_floats(raw, table.mark)
    wrong = ~(values >= 0 if role == "soc" else values > 0)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row)}: {column.name} is {str(raw.iloc[row])!r}, not a positive number"
        )
    unit = table.stated_unit(role, column)
    if role == "soc" and role not in table.options.units:
        # A spreadsheet keeps 50% as 0.5, whatever the header says.
        unit = "fraction" if values.max() <= 1 else "percent"
    elif not unit:
        # Bare numbers are in the paper's units, unless they would be absurd for a cell.
        unit, most = {"o": ("V", 100.0), "r": ("ohm", 1.0), "c": ("F", np.inf)}[role[0]]
        if np.median(values) > most:
            raise table.unit_error(role, column)
    return values * table.factor(role, column, unit)
