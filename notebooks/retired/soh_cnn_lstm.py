# %% [markdown]
# # Released names that `soh_cnn_lstm` no longer teaches
#
# `battnb.library.soh_cnn_lstm` finds them here. Each still does what it did.

# %% tags=["method"]
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from sklearn.linear_model import HuberRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import battnb
from battnb.library import soh_narx as narx

Array = NDArray[np.floating]


def charged_Ah(charge: pd.DataFrame) -> Array:
    return cumulative_trapezoid(charge["current_A"], charge["time_s"], initial=0) / 3600


def whole_charge_features(charge: pd.DataFrame, limit_V: float) -> dict[str, Array]:
    """Feature sets. Each begins with the charge that went in."""
    total_Ah, three = charged_Ah(charge)[-1], narx.charge_features(charge, limit_V)
    return {
        "count": np.array([total_Ah]),
        "count, warmth": np.array([total_Ah, charge["temperature_C"].iloc[0]]),
        "count, F3": np.array([total_Ah, three[2]]),
        "count, F1 to F3": np.array([total_Ah, *three]),
    }


def window_features(
    charge: pd.DataFrame, low_V: float, high_V: float
) -> dict[str, Array]:
    """Feature sets from the samples between the two voltages; NaN if the charge does
    not span them.
    """
    reached_V = charge["voltage_V"].cummax().to_numpy()
    first, last = np.searchsorted(reached_V, [low_V, high_V])
    # One sample on either side, to place the crossings.
    part = charge.iloc[max(first - 1, 0) : last + 1]
    time_s, voltage_V, current_A = (
        part[["time_s", "voltage_V", "current_A"]].to_numpy().T
    )
    taken_Ah = charged_Ah(part) * (1.0 if first > 0 and last < len(charge) else np.nan)
    peak = narx.incremental_capacity(
        time_s, voltage_V, current_A, np.linspace(low_V, high_V, 41)
    ).max()

    def slices_Ah(count: int) -> Array:
        return np.diff(
            np.interp(
                np.linspace(low_V, high_V, count + 1),
                np.maximum.accumulate(voltage_V),
                taken_Ah,
            )
        )

    four = slices_Ah(4)
    return {
        "4 slices": four,
        "4 slices, roots": np.append(four, np.sqrt(four.clip(min=0))),
        "4 slices, F3": np.append(four, peak),
        "8 slices, F3": np.append(slices_Ah(8), peak),
    }


# Cell to its feature sets and its SOH.
Cells = dict[str, tuple[dict[str, Array], Array]]
MODELS: dict[str, Callable[[], Any]] = {
    "ridge": lambda: make_pipeline(StandardScaler(), Ridge(0.5)),
    "robust": lambda: make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000)),
}


def gather(
    tables: battnb.Tables,
    cycles: pd.DataFrame,
    describe: Callable[[pd.DataFrame], dict[str, Array]],
) -> tuple[dict[str, Array], Any]:
    """One cell's feature sets, and which of its cycles have them all."""
    rows = [
        describe(tables.step(cycle.cell, cycle.charge_step))
        for cycle in cycles.itertuples()
    ]
    sets = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    usable = np.isfinite(np.hstack(list(sets.values()))).all(axis=1)
    return {name: values[usable] for name, values in sets.items()}, usable


def fit_predict(
    data: Cells, training: Sequence[str], target: str, feature_set: str, model: str
) -> Array:
    inputs, soh = (
        np.vstack([data[name][0][feature_set] for name in training]),
        np.concatenate([data[name][1] for name in training]),
    )
    return MODELS[model]().fit(inputs, soh).predict(data[target][0][feature_set])


def averaged(data: Cells, training: Sequence[str], target: str) -> Array:
    return np.mean(
        [
            fit_predict(data, training, target, *each)
            for each in product(data[target][0], MODELS)
        ],
        axis=0,
    )


def improved(data: Cells, target: str) -> tuple[Array, float]:
    """Estimates for the target from the other cells, and the half-width of their 90%
    interval.
    """
    others = [name for name in data if name != target]
    misses = [
        averaged(data, [name for name in others if name != held], held) - data[held][1]
        for held in others
    ]
    return averaged(data, others, target), float(
        np.quantile(np.abs(np.concatenate(misses)), 0.9)
    )
