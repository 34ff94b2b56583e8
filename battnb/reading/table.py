"""One cell's table, as columns with roles and units."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy

import numpy as np
import pandas as pd

from battnb.errors import InputError, NoData
from battnb.reading import numbers, vocabulary
from battnb.reading.options import Options
from battnb.reading.sheets import Sheet
from battnb.reading.vocabulary import Column, Found


class _Parsed:
    """Columns are parsed on request, since most of an export is of no use here."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets = sheets
        self.rows = pd.DataFrame()
        self.sheet_starts = np.zeros(1, int)
        self.dropped: Counter[str] = Counter()

    def load(self, positions: set[int]) -> None:
        if not (wanted := sorted(positions - set(self.rows))):
            return
        first = not len(self.rows.columns)
        parts = [sheet.load(wanted, self.dropped if first else Counter()) for sheet in self.sheets]
        if first:
            self.sheet_starts = np.cumsum([0, *map(len, parts[:-1])])
            self.rows = pd.concat(parts) if len(parts) > 1 else parts[0]
            if not len(self.rows):
                raise NoData("it has a header but no rows")
        else:
            lines = np.split(self.rows.index.to_numpy(), self.sheet_starts[1:])
            more = pd.concat([part.reindex(kept) for part, kept in zip(parts, lines, strict=True)])
            for position in wanted:
                self.rows[position] = more[position].array


class Table:
    def __init__(
        self, sheets: Sequence[Sheet], options: Options, found: Found | None = None, label: str = ""
    ) -> None:
        self.options, self.label = options, label
        self.header, self.mark, self.sample = sheets[0].header, sheets[0].mark, sheets[0].sample
        self.found = sheets[0].found if found is None else found
        self.notes = list(sheets[0].notes)
        self.used: dict[str, dict[str, str]] = {}  # the name and unit of each role's column
        self._parsed = _Parsed(sheets)
        self.dropped = self._parsed.dropped  # rows, by the reason
        self._selected: np.ndarray | None = None

    def part(self, rows: np.ndarray, label: str) -> "Table":
        """Some of the rows, as a table of their own."""
        part = copy(self)
        part.notes, part.used, part.label, part._selected = list(self.notes), {}, label, rows
        part.dropped = self.dropped.copy()
        return part

    def listing(self) -> str:
        names = [repr(name[:30]) for name in self.header if name]
        return f"its columns are {', '.join(names[:12])}{' and more' * (len(names) > 12)}"

    def column(self, role: str) -> Column:
        best, *others = self.found[role]
        if role in ("time", "voltage", "current", "capacity") or role not in vocabulary.LOG_ROLES:
            for other in others:
                if other.rank == best.rank and vocabulary.key(other.name) == vocabulary.key(best.name):
                    raise InputError(
                        f"columns {best.position + 1} and {other.position + 1} are both named {best.name!r}; "
                        f"choose one with --column {role}=NUMBER"
                    )
        return best

    def load(self, columns: Sequence[Column]) -> None:
        """Parse these columns in one pass. The first call decides which lines count as rows."""
        self._parsed.load({column.position for column in columns})

    def load_known(self) -> None:
        """Parse the best column of each role, and the further ones that may be needed."""
        several = {"state": None, "capacity": 2}
        self.load([each for role, found in self.found.items() for each in found[: several.get(role, 1)]])

    def peek(self, column: Column) -> pd.Series:
        """The column's first fields, without a pass over the file."""
        fields = [row[column.position] for row in self.sample if len(row) > column.position]
        return pd.Series([field for field in fields if field], dtype=object)

    def release(self) -> None:
        """Free the parsed columns, which are as large as the log that was made of them."""
        self._parsed = _Parsed(self._parsed.sheets)

    def raw(self, column: Column) -> pd.Series:
        self.load([column])
        whole = self._parsed.rows[column.position]
        return whole if self._selected is None else whole.iloc[self._selected]

    def floats(self, column: Column) -> np.ndarray:
        return numbers.to_floats(self.raw(column), self.mark)

    def optional(self, role: str) -> np.ndarray | None:
        """The numbers of a role that has no unit, if the table has it."""
        if role not in self.found:
            return None
        self.use(role, self.column(role))
        return self.floats(self.column(role))

    def place(self, row: int) -> str:
        """Where a row is in the file, for a message."""
        row, parsed = row if self._selected is None else self._selected[row], self._parsed
        sheet = parsed.sheets[int(np.searchsorted(parsed.sheet_starts, row, side="right")) - 1].source.sheet
        return f"line {parsed.rows.index[row]}" + (f" of sheet {sheet!r}" if sheet else "")

    def stated_unit(self, role: str, column: Column) -> str:
        """The unit that the user, the header or the layout gives, or an empty string."""
        given = self.options.units.get(role) if column == self.found[role][0] else None
        if role == "charge_capacity" and not column.unit:
            given = given or self.options.units.get("capacity")
        # A layout's habit says nothing of a column that is not one of its own.
        usual = vocabulary.conventional_unit(role, self.header) if column.known else ""
        return given or column.unit or usual

    def factor(self, role: str, column: Column, unit: str) -> float:
        """What turns the column's `unit` into the book's. Records the choice."""
        meaning = vocabulary.unit_meaning(role, unit)
        if meaning is None:
            raise self.unit_error(role, column)
        if not (column.unit or role in self.options.units) and unit == self.stated_unit(role, column):
            self.notes.append(
                f"{column.name!r} has no unit; files with these column names give it in {unit}."
            )
        if vocabulary.unit_meaning(role, column.unit) not in (None, meaning):
            self.notes.append(f"Warning: {column.name!r} is read in {unit}, as asked, against its header.")
        self.use(role, column, unit)
        return float(meaning)

    def use(self, role: str, column: Column, unit: str = "") -> None:
        self.used[role] = {"name": column.name, "unit": unit}

    def unit_error(self, role: str, column: Column) -> InputError:
        if other := vocabulary.quantity_of(column.unit):
            return InputError(f"{column.name!r} is a {other}, not the {role}; give --column {role}=NAME")
        return InputError(
            f"cannot tell the unit of {column.name!r}; give --unit {role}={vocabulary.unit_choices(role)}"
        )


class Needs:
    """Collects what a table leaves open, so that one refusal can ask for all of it."""

    def __init__(self) -> None:
        self.asked: list[str] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.asked.append(str(error))

    def refuse_if_any(self) -> None:
        if self.asked:
            raise InputError(". Also: ".join(dict.fromkeys(self.asked)))
