"""Tables of storage tests: check-ups, or conditions to ask about."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from battnb.reading.files import folders, opening, sources
from battnb.reading.files.folders import Frame
from battnb.reading.records import DAY_S
from battnb.reading.tables import clocks, numbers, splitting, thresholds as tuned, vocabulary
from battnb.reading.tables.columns import Table
from battnb.reading.tables.options import Options
from battnb.reading.tables.vocabulary import HINTS, Found, as_role
from battnb.reading.wording import Refusals, printable, refusal, warning

ROLES = ("day", "date", "temperature", "soc", "capacity", "health", "cell")
_LASTING = "duration|length|share|fraction|weight|per.?(day|year)"
_RELATIVE = "soh|health|retention|rel|normal"
_ENOUGH = 3  # roles, which make a line the header


def read_check_ups(
    data: folders.Paths, columns: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> tuple[list[pd.DataFrame], list[str]]:
    """A table for each file, sheet or DataFrame, with its rows in order; and notes on how they were read.

    Each has `temperature_C`, `soc_percent`, `source` and `cell`. If the file has them, it also has `day` (or
    `duration_days`), whether that was `dated`, and `capacity` in the file's own unit, with a `new` cell's if
    that unit is relative. Dates count from each cell's first. `columns` and `units` are as for `read`.
    """
    options, found = Options.checked(columns, units, None, ROLES), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        groups, notes = folders.gather(data, Path(scratch), Refusals(keep_going=False))
        for file in (file for group in groups for file in group.files):
            with file.blamed():
                texts = (
                    [sources.of_frame(file.rows)] if isinstance(file, Frame) else opening.sources(file.path)
                )
                for sheet in splitting.data_sheets(texts, ROLES, options, len, _ENOUGH):
                    table = Table([sheet], options, _with_hints(sheet.header, sheet.found))
                    found.append(_rows(table).assign(source=f"{file.name} {sheet.source.sheet}".strip()))
                    notes += table.notes
                    notes += [warning(f"dropped {n} rows: {why}.") for why, n in (+table.dropped).items()]
    return found, list(dict.fromkeys(notes))


def _with_hints(header: list[str], found: Found) -> Found:
    """A name such as `Storage temp` will do, if no other is like it."""
    hints = HINTS | {"soc": HINTS["soc"] + "|state.of.charge"}
    places = {
        role: [n for n, name in enumerate(header) if re.search(hints[role], name.lower())] for role in hints
    }
    return {role: [as_role(header, at[0], role)] for role, at in places.items() if len(at) == 1} | found


def _rows(table: Table) -> pd.DataFrame:
    named = [role for role, name in table.options.columns.items() if name != vocabulary.NO_COLUMN]
    if lacking := [role for role in dict.fromkeys(["temperature", "soc", *named]) if role not in table.found]:
        why = f"found no column of {' or '.join(lacking)} ({table.listing()})"
        raise refusal(why, table.choose(*lacking))
    table.load_known()
    rows = pd.DataFrame({"temperature_C": _values(table, "temperature")})
    rows["soc_percent"] = _values(table, "soc")
    cell = table.raw(table.column("cell")).ffill() if "cell" in table.found else [""] * len(rows)
    rows["cell"] = [printable(f"{n:.15g}" if isinstance(n, float) else str(n).strip()) for n in cell]
    if role := _either(table, "capacity", "health"):
        rows["capacity"] = _values(table, role)
        if re.search(_RELATIVE, table.column(role).name.lower()):
            rows["new"] = 100 if rows["capacity"].median() > 2 else 1
        # A spreadsheet's merged cells give a condition only in its first row.
        rows.update(rows.groupby("cell")[["temperature_C", "soc_percent"]].ffill())
    role = _either(table, "day", "date")
    if role and table.raw(table.column(role)).astype(str).str.contains(r"\d").any():  # or it names months
        days, dated = _days(table, role, "capacity" in rows)
        lasts = not (dated or "capacity" in rows) and re.search(_LASTING, table.column(role).name.lower())
        rows["duration_days" if lasts else "day"], rows["dated"] = days, dated
        if dated:
            rows["day"] -= rows.groupby("cell")["day"].transform("min")
    rows["temperature_C"] = _celsius(table, rows["temperature_C"])
    return rows.assign(soc_percent=_percent(table, rows["soc_percent"]))


def _either(table: Table, *roles: str) -> str:
    """The one whose column the user named, or else the first that the table has."""
    present = [role for role in roles if role in table.found]
    return next((role for role in [*table.options.columns, *roles] if role in present), "")


def _values(table: Table, role: str) -> np.ndarray:
    raw = table.raw(column := table.column(role))
    if raw.dtype.kind not in "fiu":
        raw = raw.where(
            raw.isna(), raw.astype(str).str.replace(r"(?i)\s*(%|[°º]?\s*c|℃|deg\s*c)\s*$", "", regex=True)
        )
    values = numbers.to_floats(raw, table.mark)
    if (wrong := np.isnan(values) & raw.notna().to_numpy()).any() and role not in ("capacity", "health"):
        why = f"{table.place(int(wrong.argmax()))}: {column.name!r} is {str(raw[wrong].iloc[0])[:30]!r}"
        raise refusal(f"{why}, which is no number", "mend it")
    return values


def _days(table: Table, role: str, measured: bool) -> tuple[np.ndarray, bool]:
    """The time in days, and whether it is a date. A question may be far ahead, but no check-up is."""
    column = table.column(role)
    if clocks.kind_of(table.raw(column)) == "date":
        one, *others = clocks.date_readings(table.raw(column), table.options.date_order).values()
        if others and not np.array_equal(one, others[0], equal_nan=True):
            raise refusal(f"cannot tell day from month in {column.name!r}", *clocks.GIVE_ORDER)
        return one / DAY_S, True
    size = table.factor("day", column, unit := table.stated_unit(role, column))
    late = np.fmin.reduce(days := size * _values(table, role)) > tuned.OLDEST_DAYS
    return days, role == "date" or bool(late and (measured or unit == "s"))


def _celsius(table: Table, values: pd.Series) -> pd.Series:
    column = table.column("temperature")
    scale = vocabulary.unit_meaning("temperature", table.stated_unit("temperature", column))
    if not scale:
        scale = "K" if values.min() > tuned.LEAST_KELVIN else "C"
        table.notes.append(f"The temperature has no unit, and is taken as {scale}.")
    celsius = vocabulary.in_celsius(values, scale)
    if (wrong := celsius.abs() > tuned.MOST_STORED_C).any():
        why = f"{table.place(int(wrong.argmax()))}: no cell is stored at {celsius[wrong].iloc[0]:g} °C"
        raise refusal(why, *table.unit_error("temperature", column).remedies)
    return celsius


def _percent(table: Table, values: pd.Series) -> pd.Series:
    column, given = table.column("soc"), table.options.units.get("soc")
    # A spreadsheet keeps 50% as 0.5, whatever the header says. Only 0 and 1 could be either.
    in_percent = vocabulary.size("soc", column.unit) == 1
    shares = values.max() <= 1 and (not in_percent or values.between(0, 1, "neither").any())
    if shares and not given:
        say = warning if in_percent else str
        table.notes.append(say(f"{column.name!r} never passes 1, so 1 is taken as full; see --unit soc."))
    percent = values * vocabulary.size("soc", given or ("fraction" if shares else "percent"))
    if (wrong := (percent < 0) | (percent > tuned.FULL_PERCENT)).any():
        why = f"{table.place(int(wrong.argmax()))}: {percent[wrong].iloc[0]:g}% is no state of charge"
        raise refusal(why, *table.unit_error("soc", column).remedies)
    return percent
