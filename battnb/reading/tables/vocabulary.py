"""What the names, units and state words in a file mean, according to `data/columns.csv`."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from battnb.paths import project_root
from battnb.reading.tables import thresholds as tuned

LOG_ROLES: tuple[str, ...] = ("time", "step_time", "date", "voltage", "current", "temperature", "cycle")
LOG_ROLES += ("state", "capacity", "charge_capacity", "cell", "step", "rate", "kind", "soc", "increment")
CLOCKS = ("time", "date", "step_time")
NO_COLUMN = "none"  # as in --column capacity=none
_QUANTITIES = {"step_time": "time", "date": "time", "charge_capacity": "capacity", "increment": "capacity"}
_QUANTITIES |= {"ocv": "voltage", "c1": "capacitance", "c2": "capacitance"}
_QUANTITIES |= dict.fromkeys(["r0", "r1", "r2"], "resistance")
_MARKED_UNIT = re.compile(r"(.+?)\s*(?:[(\[{](.*)[)\]}]|[/#](.+))\W*")
_FULL_WIDTH = str.maketrans("（）［］【】／", "()[][]/")
_LAST_BRACKET = re.compile(r"(.+)[(\[]([^()\[\]]*)[)\]]\W*")
_PREFIXED = r"(?:[muµ]|[Mm]illi|[Mm]icro)(?:A[mp]*s?\W?h(?:ou)?r?s?|[Aa]mp(?:ere)?s?|[Vv]olts?|A|V)"
_NOT_MEASURED = re.compile(r"set|lim|target|range|control|cut|nominal|rated|delta|diff")
_NOT_THE_CELLS = re.compile(r"max|min|dens|aux|ref|ocv|open")
_DOUBTFUL = re.compile(r"avg|mean|supply|input", re.IGNORECASE)  # never taken, but a rival to the others
# What marks a column of an unknown name as a temperature or a state of charge.
HINTS = {"temperature": r"^(?!.*(fet|pcb|cpu|board)).*((?<!at)temp|^t_|ambient|温度|°[cf]|℃|deg ?[cf])"}
HINTS["soc"] = r"(?<![a-z])soc|soc(?![a-z])"


@dataclass(frozen=True)
class Column:
    position: int
    name: str
    unit: str  # as the file spells it; empty if it gives none
    rank: tuple[bool, int, bool] = (False, 0, False)  # among the columns that could play a role, lowest wins
    known: bool = True  # whether its name is in the vocabulary


Found = dict[str, list[Column]]  # the columns that could play each role, best first


def key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).lower())


def unit_key(unit: str) -> str:
    # Marks of a lost character stay, or a garbled µA would pass for A.
    plain = unicodedata.normalize("NFKC", unit).lower().replace("\N{GREEK SMALL LETTER MU}", "u")
    return re.sub(r"\svs\b.*|[\s_.·*()\[\]{}<>^°\N{MINUS SIGN}-]+?", "", plain)


def is_per_gram(unit: str) -> bool:
    return "g" in unit_key(unit)


def quantity_of(unit: str) -> str:
    """What a unit measures, or an empty string."""
    quantities = ("voltage", "current", "capacity", "time", "temperature", "energy", "power")
    return next((each for each in quantities if unit_key(unit) in _units(each)), "")


def unit_meaning(role: str, unit: str) -> str | None:
    """The factor to the book's unit or, for a temperature, its scale. None if the unit is unknown."""
    spelled = unit_key(unit)
    if role == "temperature":  # the degree sign rarely survives a change of code page
        spelled = re.sub("[^a-z]", "", spelled)
    return _units(role).get(spelled)


def in_celsius(values: Any, scale: str) -> Any:
    if scale == "F":
        return (values - 32) / 1.8
    return values - 273.15 if scale == "K" else values


def size(role: str, unit: str) -> float:
    """The factor to the book's unit; 0 if the unit is unknown."""
    return float(unit_meaning(role, unit) or 0)


def unit_choices(role: str) -> list[str]:
    """One spelling of each unit."""
    spellings: dict[str, str] = {}
    for spelling, meaning in _entries("unit", _QUANTITIES.get(role, role)):
        spellings.setdefault(meaning, spelling)
    return list(spellings.values())


def lacking(found: Found) -> list[str]:
    """The roles that a log needs and this header does not have. The charge of each row gives a current."""
    plays = {"time": CLOCKS, "voltage": ["voltage"], "current": ["current", "increment"]}
    return [role for role, players in plays.items() if not set(players) & set(found)]


def conventional_unit(role: str, header: Sequence[str]) -> str:
    """The unit of a layout that never prints its units, known by a column that is typical of it."""
    names = {key(name) for name in header}
    markers = _entries("convention", _QUANTITIES.get(role, role))
    return next((unit for marker, unit in markers if key(marker) in names), "")


def direction_of(state: str) -> float:
    """1 for a word that means charging, -1 for discharging, 0 for rest, and NaN for any other."""
    word = key(state)
    for spelling, meaning in _entries("state", "state"):
        if word == key(spelling) or (len(spelling) > 1 and key(spelling) in word):
            return float(meaning)
    return float("nan")


def kind_of(label: str) -> str:
    """The kind of cycle that a label names, or an empty string."""
    return next((kind for spelling, kind in _entries("kind", "kind") if key(spelling) in key(label)), "")


def match(header: Sequence[str], roles: Sequence[str], chosen: Mapping[str, str]) -> Found:
    """The columns that could play each role, best first. `chosen` gives a role's column by name or number."""
    taken = {role: _chosen(header, role, name) for role, name in chosen.items()}
    reserved = {column.position for columns in taken.values() for column in columns}
    found: Found = {}
    for position, name in enumerate(header):
        if position not in reserved and 0 < len(name) <= tuned.LONGEST_NAME:
            for role, unit, rank in _meanings(name, tuple(roles)):
                found.setdefault(role, []).append(Column(position, name, unit, rank))
    ranked = {role: sorted(columns, key=lambda column: column.rank) for role, columns in found.items()}
    return {role: columns for role, columns in (ranked | taken).items() if columns}


@lru_cache(maxsize=4096)
def _meanings(name: str, roles: tuple[str, ...]) -> list[tuple[str, str, tuple[bool, int, bool]]]:
    """The role that a name suggests, with its unit and rank; an empty list if it suggests none."""
    meanings = []
    for role in roles:
        for stem, unit in _splits(name, role):
            if entry := _names(role).get(key(stem)):
                place, spelling, implied = entry
                foreign = bool(unit) and unit_meaning(role, unit) is None
                if foreign and _units(role) and (quantity_of(unit) or role == "increment"):  # Wh, or dQ/dV
                    break
                # Letter case alone tells t, the time, from T, the temperature.
                other_case = len(spelling) == 1 and stem != spelling
                place += 1000 * (role.endswith("capacity") and is_per_gram(unit or implied))
                meanings.append((role, unit or implied, (foreign, place, other_case)))
                break
    meanings.sort(key=lambda meaning: (meaning[2][0], meaning[2][2]))
    # Step holds words or numbers, and a net counter can give the current too.
    return meanings[:1] + [each for each in meanings[1:] if each[0] in ("step", "increment")]


def likely(header: Sequence[str], found: Found, chosen: Mapping[str, str]) -> Found:
    """Columns of unknown name, for a role that their unit or their wording fits."""
    taken = {column.position for columns in found.values() for column in columns}
    free = [place for place, name in enumerate(header) if place not in taken]
    guesses: Found = {}
    for role in (role for role in [*lacking(found), *HINTS] if role not in chosen):
        columns = {as_role(header, place, role): key(stem(header[place], role)) for place in free}
        fitting = [column for column, word in columns.items() if not _NOT_MEASURED.search(word)]
        if role in HINTS:
            fitting = [each for each in fitting if re.search(HINTS[role], each.name.lower())]
            fitting.sort(key=lambda each: not re.search("bat|cell|surf|pack", each.name.lower()))
        else:
            words = {each: columns[each].replace("terminal", "") for each in fitting}
            fitting = [c for c in fitting if size(role, c.unit) or (role in words[c] and not c.unit)]
            fitting = [each for each in fitting if not _NOT_THE_CELLS.search(words[each])]
        if fitting and (role in HINTS or not (fitting[1:] or _DOUBTFUL.search(fitting[0].name))):
            guesses[role] = fitting
    # Only a log has use for them, and a summary must not pass for one.
    return guesses if {"voltage", "current"} & set(found | guesses) else {}


def _splits(name: str, role: str) -> Iterator[tuple[str, str]]:
    """The ways to part a name from its unit: `U (V)`, `U/V`, `U_V`, `U in V`, or no unit at all."""
    name = name.translate(_FULL_WIDTH)
    if (last := _LAST_BRACKET.fullmatch(name)) and unit_meaning(role, last[2]):
        yield last[1].strip(), last[2]
    if marked := _MARKED_UNIT.fullmatch(name):
        unit = marked[2] or marked[3] or ""
        yield marked[1], unit if unit_key(unit) else ""
    for gap in re.finditer(r"[\s_,.-]+(?:in[\s_]+)?|(?<=[a-z])(?=[A-Z%])|(?=%)", name):
        if unit_meaning(role, name[gap.end() :]):
            yield name[: gap.start()], name[gap.end() :]
    yield name, ""


def stem(name: str, role: str) -> str:
    """The name without its unit."""
    return next(_splits(name[: tuned.LONGEST_NAME], role))[0]


def as_role(header: Sequence[str], position: int, role: str) -> Column:
    """The column in that role, with whatever its name says of its unit."""
    name = header[position][: tuned.LONGEST_NAME]
    splits = list(_splits(name, role))
    known = [unit or _names(role)[key(each)][2] for each, unit in splits if key(each) in _names(role)]
    units = [*known[:1], *(unit for each, unit in splits if not name.startswith(each + unit))]
    if not any(map(quantity_of, units)) and "/" not in name:  # mA.h and mA/g are no mA
        # Last, since mAmps must not part into m and Amps.
        units += [*re.findall(_PREFIXED, name)[:1], *(unit for _, unit in splits), name if name[1:] else ""]
    units = ["mAh/g"] * bool(re.search(r"mah\W*_?per\W*_?g", name, re.IGNORECASE)) + units
    unit = next((each for each in units if unit_meaning(role, each)), splits[0][1])
    return Column(position, header[position], unit, known=bool(known))


def _chosen(header: Sequence[str], role: str, wanted: str) -> list[Column]:
    names = [name[: tuned.LONGEST_NAME] for name in header]
    places = (
        [place for place, name in enumerate(header) if name == wanted.strip()]
        or [place for place in range(len(header)) if wanted == str(place + 1)]
        or [place for place, name in enumerate(names) if key(wanted) and key(name) == key(wanted)]
        or [place for place, name in enumerate(names) if key(wanted) and key(stem(name, role)) == key(wanted)]
    )
    return [as_role(header, place, role) for place in places]


@cache
def _names(role: str) -> dict[str, tuple[int, str, str]]:
    return {key(name): (place, name, unit) for place, (name, unit) in enumerate(_entries("name", role))}


@cache
def _units(role: str) -> dict[str, str]:
    return {unit_key(unit): meaning for unit, meaning in _entries("unit", _QUANTITIES.get(role, role))}


@cache
def _entries(kind: str, role: str) -> list[tuple[str, str]]:
    path = project_root() / "data" / "columns.csv"
    if not path.exists():  # a book of the user's own need not copy the table
        package = Path(__file__).resolve().parents[2]
        home = package / "_project" if (package / "_project").is_dir() else package.parent
        path = home / "data" / path.name
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if (row["kind"], row["role"]) == (kind, role)]
    return [(row["spelling"], row["meaning"]) for row in rows]
