# %% [markdown]
# # Released names that `supercap_monitor` no longer teaches
#
# `battnb.library.supercap_monitor` finds them here. Each still does what it did.

# %% tags=["method"]
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import NDArray

from battnb.library import supercap_rls_ukf as cap
from battnb.library.supercap_monitor import (
    Truth,
    alarm_s,
    logged,
    monitor,
    scores,
    true_values,
)

Array = NDArray[np.floating]


def window_fit(log: cap.Log, device: cap.Device, window_s: float = 30.0) -> cap.Track:
    """Refitted every 2 s, for an evenly sampled log.

    Where the current was steady, the last fit stands.
    """
    time_s, amps, (step_s, charge_C, _) = log.time_s, log.current_A, log.steps(device)
    taus_s, padded = np.array([0.3, 2.0]), np.pad(amps, 1, "edge")
    pairs = [
        scipy.signal.lfilter([0, 1 - keep], [1, -keep], amps)
        for keep in np.exp(-step_s[1] / taus_s)
    ]
    X = np.column_stack(
        [charge_C.cumsum(), padded[:-2], amps, padded[2:], *pairs, time_s]
    )
    found = cap.datasheet(log, device)
    for end in np.searchsorted(time_s, np.arange(time_s[0] + 10, time_s[-1], 2)):
        rows = slice(np.searchsorted(time_s, time_s[end] - window_s), end)
        if amps[rows].std() > 0.3 * amps.std():
            fit = np.linalg.lstsq(X[rows] - X[rows].mean(axis=0), log.voltage_V[rows])[
                0
            ]
            found.capacitance_F[end:] = 1 / fit[0]
            found.esr_ohm[end:] = (
                fit[1:4].sum(axis=0) - np.expm1(-1 / taus_s) @ fit[4:6]
            )
    return found


def trial(
    truth: Truth, tuned: dict[str, dict[str, float]], draws: int, healthy: int
) -> dict[tuple[str, str], Array]:
    """Results by method and metric.

    The device's datasheet is right, at the voltage where it works.
    """
    log = logged(truth, 0, draws)
    voltage_V = float(
        np.average(
            log.voltage_V[:, 0], weights=np.abs(log.current_A) > 0.04 * truth.peak_A
        )
    )
    true = true_values(truth, voltage_V)
    device = cap.Device(true[1], true[0], truth.told_V)
    found: dict[tuple[str, str], Array] = {}
    with np.errstate(all="ignore"):
        tracks = {
            method: cap.ESTIMATORS[method][0](log, device, **each)
            for method, each in tuned.items()
        }
    tracks["simple_filter"] = tracks.pop("improved")
    tracks |= {
        "window_fit": window_fit(log, device),
        "improved": monitor(log, device, voltage_V),
    }
    for method, track in tracks.items():
        found |= {
            (method, metric): values
            for metric, values in scores(log, track, true).items()
        }
        alarm: Callable[..., Array] = alarm_s if method == "improved" else cap.alarm_s
        found[method, "alarms"] = 100.0 * np.isfinite(alarm(log.time_s, track, device))

    rows = []
    for seed in range(1, healthy + 1):
        log = logged(truth, seed)
        track = monitor(log, device, voltage_V)
        rows.append(
            scores(log, track, true)
            | {"alarms": 100.0 * np.isfinite(alarm_s(log.time_s, track, device))}
        )
    found |= {
        ("healthy", metric): np.ravel([row[metric] for row in rows])
        for metric in rows[0]
    }

    for fault, times in {"c_down": (0.7, 1), "esr_up": (1, 3)}.items():
        delays_s = []
        for seed in range(1000, 1000 + draws):
            in_use_s = np.random.default_rng(seed).uniform(30, truth.load_s - 35)
            fault_s = in_use_s + truth.rest_s * (in_use_s > 60)
            log = logged(truth, seed, 1, fault_s, *times)
            track = monitor(log, device, voltage_V)
            sounded_s = alarm_s(log.time_s, track, device)[0]
            load_s = np.diff(np.interp([fault_s, sounded_s], log.time_s, track.load_s))[
                0
            ]
            delays_s.append(load_s if fault_s < sounded_s < np.inf else np.inf)
        found["fault", fault] = np.array(delays_s)
    return found


RETUNING = {
    "rls_fixed": cap.grid(memory_s=np.geomspace(0.1, 300, 12)),
    "ukf": cap.grid(
        esr_drift=[1e-3, 1e-2, 1e-1],
        c_drift=[1e-4, 1e-3, 1e-2, 1e-1],
        u_drift_V=[1e-5, 1e-4, 1e-3],
    ),
}


def error_by_setting(truth: Truth, method: str) -> Array:
    """The RMSE of C for each setting in `RETUNING`."""
    log, settings = logged(truth, 0), RETUNING[method]
    true = true_values(truth, log.voltage_V.mean())
    log = replace(
        log, voltage_V=np.tile(log.voltage_V, len(next(iter(settings.values()))))
    )
    with np.errstate(all="ignore"):
        track = cap.ESTIMATORS[method][0](
            log, cap.Device(true[1], true[0], truth.told_V), **settings
        )
    return scores(log, track, true)["c_rmse"]


def paper_scenarios(
    draws: int, seed: int, step_s: float = 0.01
) -> tuple[cap.Log, cap.Track]:
    """The paper's three ageings and three faults, in turn: the log, and the truth of
    each run.
    """
    time_s = np.arange(round(100 / step_s)) * step_s
    truth = cap.wear(
        np.column_stack([time_s / 100, time_s >= 50] * 3),
        np.repeat([4, 2, 1.5], 2),
        np.repeat([0.8, 0.8, 0.9], 2),
    )
    return cap.simulate(
        time_s, cap.square_wave_A(time_s), truth, draws, 0.001, seed
    ), truth.runs(np.repeat(range(6), draws))
