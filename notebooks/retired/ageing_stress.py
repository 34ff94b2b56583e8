# %% [markdown]
# # Released names that `ageing_stress` no longer teaches
#
# `battnb.library.ageing_stress` finds them here. Each still does what it did.
# Prefer the chapter's `life_under` to `forecast`, which can predict a life of next to nothing when it knows few conditions.

# %% tags=["method"]
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from battnb.library import cccv_lifetime as cccv
from battnb.library.ageing_stress import (
    INPUTS,
    Array,
    Predictor,
    extra_trees,
    power_law,
)


def fade_per_root_Ah(throughput_Ah: ArrayLike, capacity_Ah: ArrayLike) -> float:
    root, capacities = np.sqrt(np.asarray(throughput_Ah)), np.asarray(capacity_Ah)
    return float(root @ (1 - capacities / capacities[0]) / (root @ root))


def two_damages(known: pd.DataFrame) -> Predictor:
    def log_life(p: Array, inputs: Array) -> Array:
        depth, charge_C, discharge_C = inputs.T
        by_time = p[0] + p[1] * depth + p[2] * np.log(1 / charge_C + 1 / discharge_C)
        return -np.logaddexp(by_time, p[3] + np.log(inputs) @ p[4:])

    inputs, wanted = known[INPUTS].to_numpy(), np.log(known["life_Ah"].to_numpy())
    # Taken out, so that one starting point suits cells of any size.
    usual = np.median(wanted)
    start = [-0.7, 1, 0, -4, 2, 5, 0]
    fit = optimize.least_squares(
        lambda p: usual + log_life(p, inputs) - wanted, start, loss="soft_l1"
    )
    return lambda asked: usual + log_life(fit.x, asked[INPUTS].to_numpy())


def improved(known: pd.DataFrame, trees: int = 100) -> Predictor:
    stepped, smooth = extra_trees(known, trees), two_damages(known)
    return lambda asked: (stepped(asked) + smooth(asked)) / 2


# %% tags=["method"]
def forecast(
    known: pd.DataFrame, asked: pd.DataFrame, trees: int = 100
) -> pd.DataFrame:
    """The life in Ah, its 90% interval, and whether a stress lies `outside` the known
    range.
    """
    for table, needed in ((known, [*INPUTS, "life_Ah"]), (asked, INPUTS)):
        for name in needed:
            valid = (
                name in table and (np.isfinite(table[name]) & (table[name] > 0)).all()
            )
            cccv.require(valid, f"every row needs a positive {name}")
    cccv.require(
        "group" in known and known["group"].nunique() >= 10,
        "ten conditions are needed, named in `group`",
    )
    fold = pd.factorize(known["group"])[0] % 5
    errors = [
        np.log(known["life_Ah"][fold == each])
        - improved(known[fold != each], trees // 3)(known[fold == each])
        for each in range(5)
    ]
    ends = np.quantile(np.concatenate(errors), [0.05, 0.95])
    life_Ah = np.exp(improved(known, trees)(asked)[:, None] + [0, *ends])
    outside = (asked[INPUTS] < known[INPUTS].min()) | (
        asked[INPUTS] > known[INPUTS].max()
    )
    return pd.DataFrame(life_Ah, asked.index, ["predicted", "lower", "upper"]).assign(
        outside=outside.any(axis=1)
    )


def contest(known: pd.DataFrame, asked: pd.DataFrame, trees: int) -> pd.DataFrame:
    return forecast(known, asked, trees).assign(
        median=known["life_Ah"].median(),
        power_law=np.exp(power_law(known)(asked)),
        extra_trees=np.exp(extra_trees(known, trees)(asked)),
        two_damages=np.exp(two_damages(known)(asked)),
    )
