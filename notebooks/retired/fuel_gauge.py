# %% [markdown]
# # Released names that `fuel_gauge` no longer teaches
#
# `battnb.library.fuel_gauge` finds them here. Each still does what it did.

# %% tags=["method"]
import numpy as np
from numpy.typing import NDArray

from battnb.library import fuel_gauge as _gauge
from battnb.library.circuit_fit import Log, Model

Array = NDArray[np.floating]


def three_states(
    model: Model, log: Log, starts: Array, spread: float, doubts: _gauge.Doubts
) -> Array:
    """The SOC, its variance and the log-likelihood, each (rows, filters)."""
    row, filters = (
        _gauge._Row(model, doubts),
        _gauge._Filters(model, starts, spread, doubts),
    )
    found = np.empty((3, len(log.time_s), len(starts)))
    for k, reading in enumerate(_gauge._readings(model, log)):
        row.advance(*reading)
        filters.update(row)
        found[:, k] = filters.x[:, 0], filters.P[:, 0, 0], filters.log_likelihood
    return found


def not_ruled_out(model: Model, log: Log, soc: Array, doubts: _gauge.Doubts) -> Array:
    """The lowest and highest SOC that all the readings so far allow."""
    row, allowed, found = (
        _gauge._Row(model, doubts),
        _gauge._NotRuledOut(model, doubts),
        [],
    )
    for reading, each in zip(_gauge._readings(model, log), soc, strict=True):
        row.advance(*reading)
        found.append(allowed.update(row, each))
    return np.transpose(found)
