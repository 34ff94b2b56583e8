"""The book's data sets: measured where the files are on this machine, and simulated otherwise.

A data set is one line of `_DESCRIPTIONS` and a module or package of the same name, which defines
`read(folder) -> Tables` and `simulate() -> Tables`. Those modules are imported on first use.
"""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from battnb.errors import InputError, cause
from battnb.paths import data_home

if TYPE_CHECKING:
    from battnb.tables import Tables

_DESCRIPTIONS = {
    "nasa": "Four 2 Ah cells cycled to end of life at NASA Ames (Saha and Goebel, 2007)",
    "severson": "Discharges 2 to 100 of 124 fast-charged 1.1 Ah LFP cells (Severson et al., 2019)",
    "panasonic": "Nine drive cycles of one 2.9 Ah cell at room temperature (Kollmeyer, 2018)",
    "supercap": "Nine constant-current discharges of three Maxwell 25 F supercapacitors",
    "fleets": "Whole lives of 600 cells from four laboratories, as capacities alone",
    "tongji": "Capacities and charges of 66 NCA cells of 3.5 Ah over their lives (Zhu et al., 2022)",
    "bench": "Pulse tests, slow tests and CC-CV charges of a Panasonic cell and an A123 LFP cell",
    "cold": "Pulse tests and drives of the Panasonic cell down to -20 °C, and tests of a Nissan Leaf's cell",
    "storage": "Cells parked or cycled under 141 conditions, from 0 to 45 °C, at Warwick and KIT",
}
NAMES = tuple(_DESCRIPTIONS)


def describe(name: str) -> str:
    """One line on what the data set holds."""
    return _DESCRIPTIONS[_known(name)]


def folder(name: str) -> Path:
    """Where the measured files are, or would be."""
    return data_home() / _known(name)


def is_present(name: str) -> bool:
    """Whether the data set's folder holds anything. Only `load` finds out if it is whole."""
    place = folder(name)
    try:
        # File managers leave hidden files in folders that their owner takes for empty.
        return any(not entry.name.startswith(".") for entry in place.iterdir())
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(f"cannot read the folder {place}: {cause(error)}") from None


def load(name: str, simulated: bool = False) -> "Tables":
    """The measured data set if it is present, or else its stand-in. Damaged files raise `InputError`."""
    from battnb.datasets.cache import cached

    module = import_module(f"{__name__}.{_known(name)}")
    if simulated or not is_present(name):
        return module.simulate()
    try:
        return cached(name, folder(name), module.read)
    except InputError as error:
        raise InputError(
            f"{error}\nRestore the file, or delete {folder(name)} and run `battnb data --download {name}`."
        ) from None


def download(name: str, *others: str) -> None:
    """Fetch the files that are missing or damaged. The name "all" stands for every data set.

    One that fails does not stop the rest, but a host's block does. Nothing else in battnb uses the network.
    """
    from battnb.datasets._transfer import Client
    from battnb.datasets.downloads import fetch, missing, size_of

    asked = [each for given in (name, *others) for each in (NAMES if given == "all" else [_known(given)])]
    names = list(dict.fromkeys(asked))
    client, failures = Client(), []
    if len(names) > 1:
        with suppress(InputError, OSError):  # the set that is at fault says so below
            if needed := [entry for each in names for entry in missing(each, folder(each))]:
                print(f"In all: {size_of(needed)}", file=sys.stderr)
    for each in names:
        try:
            fetch(each, folder(each), client)
        except InputError as error:
            failures.append(str(error))
        if client.blocked:
            break
    if failures:
        raise InputError("\n".join(failures))


def _known(name: str) -> str:
    if name not in _DESCRIPTIONS:
        raise InputError(f"no data set named {name!r}; choose from: {', '.join(NAMES)}")
    return name
