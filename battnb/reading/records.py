"""What the stages of the reader hand to each other.

An *interval* is the time between two rows, and has the number of the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from battnb.tables import Tables

SEVERAL_CELLS = "If these are several cells, name the column that tells them apart with --column cell=NAME."
_NONE = np.empty(0, int)


@dataclass(frozen=True)
class Dates:
    """The calendar time of some rows."""

    rows: np.ndarray
    seconds: dict[str, np.ndarray]  # for each order of day and month that fits
    resolution_s: float


@dataclass(frozen=True)
class Counted:
    """What a cycler's counters say of each interval."""

    net_As: np.ndarray  # NaN where they say nothing
    both_ways: np.ndarray  # whether charge went in as well as out
    resolution_As: float


@dataclass(frozen=True)
class Log:
    time_s: np.ndarray  # from 0, never falling
    voltage_V: np.ndarray
    current_A: np.ndarray  # charging is positive
    temperature_C: np.ndarray
    numbered: np.ndarray | None = None  # the file's own cycle numbers, which are only a hint
    held: bool = False  # each current lasts until the next row
    only_changes: bool = False  # and there is a row only where it changes
    counters_Ah: dict[str, np.ndarray] = field(default_factory=dict)  # by the column's name
    dates: Dates | None = None
    origin_s: float = 0.0  # what the file's clock read at the first row
    seams: np.ndarray = field(default_factory=lambda: _NONE)  # intervals whose length is not known
    pauses_s: dict[int, float] = field(default_factory=dict)  # intervals in which the clock stood still
    counted: Counted | None = None  # from the counters, once they are found to be sound

    def only(self, rows: np.ndarray) -> "Log":
        """These rows, which rise."""
        dates, counted = self.dates, self.counted
        if dates is not None:
            kept = np.isin(dates.rows, rows)
            seconds = {order: each[kept] for order, each in dates.seconds.items()}
            dates = Dates(np.searchsorted(rows, dates.rows[kept]), seconds, dates.resolution_s)
        if counted is not None:
            net_As = np.where(np.diff(rows) == 1, counted.net_As[rows[:-1]], np.nan)
            counted = Counted(net_As, counted.both_ways[rows[:-1]], counted.resolution_As)
        place = {old: int(np.searchsorted(rows, old, "right")) - 1 for old in [*self.seams, *self.pauses_s]}
        place = {old: new for old, new in place.items() if 0 <= new < len(rows) - 1}
        return replace(
            self,
            time_s=self.time_s[rows] - self.time_s[rows[0]],
            voltage_V=self.voltage_V[rows],
            current_A=self.current_A[rows],
            temperature_C=self.temperature_C[rows],
            numbered=None if self.numbered is None else self.numbered[rows],
            counters_Ah={name: values[rows] for name, values in self.counters_Ah.items()},
            dates=dates if dates and len(dates.rows) else None,
            origin_s=self.origin_s + self.time_s[rows[0]],
            seams=np.array([place[old] for old in self.seams if old in place], int),
            pauses_s={place[old]: each for old, each in self.pauses_s.items() if old in place},
            counted=counted,
        )

    @cached_property
    def signs(self) -> np.ndarray:
        return signs_of(self.current_A)

    @cached_property
    def intervals_s(self) -> np.ndarray:
        return np.diff(self.time_s)

    @cached_property
    def span_V(self) -> float:
        return max(float(np.ptp(self.voltage_V)), 1e-9)


@dataclass(frozen=True)
class Capacities:
    """A summary, with a row for each cycle."""

    # `number`, `capacity_Ah`, `charged_Ah`, `rate`, `label` and `integral_Ah`; all NaN where not given.
    rows: pd.DataFrame
    per_gram: bool = False
    dates: Dates | None = None


@dataclass(frozen=True)
class Reading:
    """One cell, and how its file was understood."""

    content: Log | Capacities | Tables  # the last stage turns the first two into tables
    layout: str
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    sign: str = "Charging is positive in this layout."
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    label: str = ""  # tells the cells of one file apart
    name: str = ""
    gaps: tuple[dict[str, float | None], ...] = ()
    held: bool = False
    by_counter: bool = False

    @property
    def tables(self) -> Tables:
        assert isinstance(self.content, Tables)
        return self.content

    @property
    def all_notes(self) -> list[str]:
        dropped = [f"Dropped {counted(count, 'row')}: {why}." for why, count in self.dropped.items()]
        return [*self.notes, *dropped, *self.tables.notes]


def sampled(values: np.ndarray) -> np.ndarray:
    """Enough of them for a quantile. The stride is odd, so that values which alternate are both seen."""
    return values[:: len(values) // 20_000 | 1]


def signs_of(current_A: np.ndarray, floor: float = 0.002) -> np.ndarray:
    """1, -1 or, at rest, 0. A quantile sets the floor of noise, so that a spike cannot."""
    sample_A = sampled(current_A)
    if np.count_nonzero(sample_A) < 1000:
        sample_A = current_A
    sample_A = np.abs(sample_A[sample_A != 0])
    floor_A = floor * np.quantile(sample_A, 0.99) if len(sample_A) else 0.0
    return (current_A > floor_A).view("int8") - (current_A < -floor_A).view("int8")


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


MAY_HAVE_FAILED = "The cell may have failed there."


def lost_ending(rows: int, fault: str) -> list[str]:
    """A warning, if rows were dropped from the end of a log. A single one is often just cut off."""
    if rows < 2:
        return []
    return [f"Warning: the last {rows} rows were dropped, because {fault}. {MAY_HAVE_FAILED}"]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(cycles: Sequence[int]) -> str:
    more = f" and {len(cycles) - 8} more" if len(cycles) > 8 else ""
    return f"cycle{'s' * (len(cycles) > 1)} {', '.join(map(str, cycles[:8]))}{more}"


def duration(seconds: float) -> str:
    size, unit = next(
        (size, unit) for size, unit, most in _SPANS if seconds < most * size or unit == _SPANS[-1][1]
    )
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


_SPANS = ((1, "s", 120), (60, "min", 120), (3600, "h", 72), (86400, "days", 0))


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
