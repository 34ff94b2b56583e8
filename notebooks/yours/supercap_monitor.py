# %% [markdown]
# # Capacitance and ESR of your supercapacitors
#
# The monitor is that of the chapter `supercap_monitor`, and the UKF that of `supercap_rls_ukf`.

# %% tags=["parameters"]
data: list[str] = []
read_options: dict = {}
quick: bool = False  # has no effect here
rated_F: float | None = None  # when new
rated_esr_ohm: float | None = None
noise_V: float | None = None  # only a first guess, since the monitor learns it
reference_V: float | None = None  # at which C is stated; by default the mean voltage under load
most_samples: int = 50_000_000  # for one log

# %%
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from tqdm import tqdm

import battnb
from battnb.study import plots
from battnb.study.plots import ROLES

EXCERPT, SAVED = 20_000, 5000  # the most samples for the UKF, and in a saved track
cap, sequel = battnb.methods("supercap_rls_ukf"), battnb.methods("supercap_monitor")
study = battnb.Study("supercap_monitor")
given = {"rated_F": rated_F, "rated_esr_ohm": rated_esr_ohm, "noise_V": noise_V, "reference_V": reference_V}
tables = study.read(data, read_options, show=False, **given)
names = study.enough(
    {name: len(tables.cell(name).samples) for name in tables.names},
    50,
    "samples of time, voltage and current",
)


# %%
def rough_fit(log: Any, gap_s: float, loaded: np.ndarray) -> tuple[float, float]:
    """The ESR and 1/C near the start of the load, from changes over several spans; NaN if the current never changes."""
    load_A, first = sequel.usual_load_A(log.current_A), max(int(loaded.argmax()) - 3, 0)
    amps = np.r_[log.current_A[0], ndimage.median_filter(log.current_A, 3)[1:]][first:]
    changed = np.abs(amps - amps[0]) > 0.2 * load_A
    if not changed.any():
        return np.nan, np.nan
    count = max(
        2 * int(changed.argmax()), int(np.searchsorted(log.time_s, log.time_s[first] + 30)) - first, 50
    )
    head = cap.Log(log.time_s[first : first + count], amps[:count], log.voltage_V[first : first + count, 0])
    _, charge_C, gap = head.steps(cap.Device(gap_s=gap_s))
    volts = np.r_[head.voltage_V[0], ndimage.median_filter(head.voltage_V, 3)[1:]]
    columns = np.column_stack([head.current_A, charge_C.cumsum(), volts, gap.cumsum()])
    changes = np.vstack([columns[span:] - columns[:-span] for span in (3, 10, 30, 100)])
    changes = changes[changes[:, 3] == 0]
    esr_ohm, per_F = np.linalg.lstsq(changes[:, :2], changes[:, 2])[0]
    return esr_ohm, per_F


def describe(log: Any, facts: dict[str, Any], gap_s: float, loaded: np.ndarray) -> Any:
    """Where the filters start: from the log where it tells, since a worn device is far from its datasheet."""
    esr_ohm, per_F = rough_fit(log, gap_s, loaded)
    if per_F <= 0:
        raise battnb.InputError(f"the start of {facts['cell']} does not fit a capacitor; check --sign")
    if np.isnan(per_F):
        if missing := [f"-p {name} VALUE" for name in ("rated_F", "rated_esr_ohm") if name not in facts]:
            raise battnb.InputError(
                f"the current of {facts['cell']} never changes, so the log cannot show its ESR; give {' and '.join(missing)}"
            )
        esr_ohm, per_F = facts["rated_esr_ohm"], 1 / facts["rated_F"]
    # Second differences remove the slope, and the median ignores the jumps where the current changes.
    wobble_V = 1.483 * np.median(np.abs(np.diff(log.voltage_V[loaded, 0][:100_000], 2))) / np.sqrt(6)
    # A slow log can hide the ESR altogether. In most devices, R times C is not far below a second.
    return cap.Device(1 / per_F, max(esr_ohm, 0.1 * per_F), facts.get("noise_V", max(wobble_V, 1e-4)), gap_s)


def settled(values: np.ndarray, sigmas: np.ndarray, load_s: np.ndarray, enough: float) -> int:
    """The first sample at which an estimate is sure `enough`, or nearly as sure as the first quarter of the load makes it."""
    doubt = np.where(values[:, 0] > 0, sigmas[:, 0], np.inf)
    return int(np.argmax(doubt <= max(enough, 1.2 * doubt[load_s <= max(load_s[-1] / 4, 20)].min())))


def in_step(name: str, log: Any) -> Any:
    """The log with its two sensors in step, if sharp changes of current show that they are not."""
    amps, volts = log.current_A, log.voltage_V[:, 0]
    edges = np.flatnonzero(np.abs(np.diff(ndimage.median_filter(amps, 5))) > 0.5 * sequel.usual_load_A(amps))
    edges = edges[(edges > 10) & (edges < len(amps) - 12)][:500]
    if len(edges) < 4 or np.median(np.diff(edges)) < 20:
        return log
    moves_V = np.abs(np.diff(volts[edges[:, None] + np.arange(-10, 12)]))
    lags, stale = moves_V.argmax(axis=1) - 10, np.mean(moves_V == 0)
    lag = int(np.median(lags))
    if lag >= 0 and stale > 0.45 and np.mean(lags > 0) > 0.3 and (np.diff(volts) != 0).sum() >= 50:
        study.notice(
            f"{name}: the voltage is refreshed less often than it is logged, so its repeats were left out."
        )
        fresh = np.r_[True, np.diff(volts) != 0]
        return cap.Log(log.time_s[fresh], amps[fresh], log.voltage_V[fresh])
    if abs(lag) > 1 and np.mean(lags == lag) > 0.7:
        study.notice(
            f"{name}: the current was logged {abs(lag)} samples {'early' if lag > 0 else 'late'}, and was moved."
        )
        return replace(log, current_A=ndimage.shift(amps, lag, order=0, mode="nearest"))
    return log


def prepared(name: str) -> tuple[Any, float, bool]:
    """The log, the silence that counts as a gap, and whether it is one discharge at a constant current."""
    samples = tables.cell(name).samples
    if len(samples) > most_samples:
        raise battnb.InputError(
            f"{name} has {len(samples):,} samples; cut it, or raise -p most_samples from {most_samples:,}"
        )
    time_s, current_A, voltage_V = (
        samples[key].to_numpy(float) for key in ("time_s", "current_A", "voltage_V")
    )
    log = in_step(name, cap.Log(time_s, current_A, voltage_V[:, None]))
    steady = current_A.max() <= 0 and np.ptp(current_A[1:]) < 0.05 * -current_A.min()
    if steady and current_A[0] == 0 and np.ptp(time_s) > 1:
        # The one step in current is all that tells of the ESR, and a nominal current is wrong while the load comes on.
        log = cap.discharge_log(samples, lowest_V=-np.inf)
        if len(log.time_s) < len(time_s):
            study.notice(f"{name}: left out the first 45 ms under load, while the load comes on.")
    steps_s = np.diff(time_s, prepend=time_s[0])
    usual_s, gaps_s = (
        np.median(np.diff(np.unique(log.time_s))),
        steps_s[samples["gap"].to_numpy() & (steps_s > 0)],
    )
    gap_s = min(max(5.0, 20 * usual_s), max(0.99 * gaps_s.min(initial=np.inf), 1.5 * usual_s))
    return log, gap_s, bool(steady and cap.middle_of(log, voltage_V[0]).sum() > 10)


def is_sweep(log: Any, loaded: np.ndarray) -> bool:
    """Does the voltage move at one speed, while the current varies?"""
    rows = np.flatnonzero(loaded[:-1] & (np.diff(log.time_s) > 0))[:100_000]
    speeds = np.abs(np.diff(log.voltage_V[:, 0])[rows] / np.diff(log.time_s)[rows])
    (slow, fast), (least_A, most_A) = (
        np.percentile(each, [5, 95]) for each in (speeds, np.abs(log.current_A[rows]))
    )
    return bool(0 < fast < 1.03 * slow and most_A > 1.1 * least_A)


def paper_filter(
    log: Any, device: Any, loaded: np.ndarray, single: bool
) -> tuple[Any, Any, tuple[float, float]]:
    """The UKF on the last samples of the load: their times, its track, and its ESR and C."""
    busy = np.flatnonzero(loaded)
    # It cannot survive a long rest with a biased sensor, so it gets the last spell of load that is long enough.
    spells = np.split(busy, np.flatnonzero(np.diff(log.time_s[busy]) > 120) + 1)
    spell = next((each for each in spells[::-1] if len(each) >= 50), busy)
    first, stop = max(spell[0] - 3, 0), spell[-1] + 1
    rows = slice(0, stop, -(-stop // EXCERPT)) if single else slice(max(stop - EXCERPT, first), stop)
    part = cap.Log(log.time_s[rows], log.current_A[rows], log.voltage_V[rows])
    track, used = (
        cap.ukf(part, replace(device, gap_s=np.inf) if single else device, 0.03, 0.01),
        np.flatnonzero(loaded[rows]),
    )
    for_c = for_esr = used[int(0.9 * len(used)) :]
    if single:
        for_c, for_esr = (
            cap.middle_of(part, part.voltage_V[0, 0]),
            used[: np.searchsorted(part.time_s[used], part.time_s[0] + 1) + 1][-1:],
        )
    return part.time_s, track, (track.esr_ohm[for_esr].mean(), 1 / np.mean(1 / track.capacitance_F[for_c]))


# %% [markdown]
# ## Estimates over time
#
# C is the slope of the voltage from 5 to 10 s after a step in current, and the ESR is read 1 s after it. A slow device or log gets longer delays for C, and a single discharge is
# summed up as a test bench would. The alarm sounds near the usual end of life: capacitance down by 20%, or ESR doubled.

# %%
QUANTITIES = {
    "esr": ("ESR", "mΩ", 1000, "esr_ohm", "esr_sigma_ohm", "rated_esr_ohm", 0.1),
    "capacitance": ("C", "F", 1, "capacitance_F", "capacitance_sigma_F", "rated_F", 0.02),
}


def draw(
    name: str, time_s: np.ndarray, watched: Any, ukf: tuple, facts: dict[str, Any], sounded_s: float
) -> None:
    """Show and save the thinned tracks."""
    kept = np.unique(np.linspace(0, len(time_s) - 1, SAVED).astype(int))
    figure, axes = plots.panels(2, 1, 4.4, sharex=True)
    for ax, (quantity, (short, unit, scale, field, sigma, rated, _)) in zip(
        axes[::-1], QUANTITIES.items(), strict=True
    ):
        found, reach = (
            scale * getattr(watched, field)[kept, 0],
            1.645 * scale * getattr(watched, sigma)[kept, 0],
        )
        study.record(
            "measured",
            name,
            "improved",
            quantity=quantity,
            unit=unit,
            metrics=(),
            x=time_s[kept],
            actual=np.nan,
            predicted=found,
            lower=found - reach,
            upper=found + reach,
        )
        low, high = np.percentile(
            np.append(found, [scale * facts[rated]] * (len(found) // 10) if rated in facts else []), [2, 98]
        )
        ax.plot(
            ukf[0],
            np.clip(scale * getattr(ukf[1], field), 0, 2 * high),
            lw=0.8,
            label=study.label("ukf"),
            **ROLES["paper"],
        )
        ax.fill_between(time_s[kept], found - reach, found + reach, alpha=0.25, lw=0, **ROLES["improved"])
        ax.plot(time_s[kept], found, label=study.label("improved"), **ROLES["improved"])
        if rated in facts:
            ax.axhline(scale * facts[rated], ls=":", label="datasheet", **ROLES["measured"])
        if np.isfinite(sounded_s):
            ax.axvline(sounded_s, label="alarm", **ROLES["flawed"])
        ax.set(ylabel=f"{short} ({unit})", ylim=(0.85 * low, 1.15 * high))
    axes[0].set(title=plots.literal(name))
    axes[1].set(xlabel="Time (s)")
    plots.legend(figure, 4)
    study.figure(
        figure,
        f"Estimated capacitance and ESR of {name} over time, with the monitor's 90% intervals.",
        lead=name == names[0],
    )


def judged(
    sounded_s: float, shares: dict[str, float], unsure: list[str], unrated: list[str]
) -> tuple[str, str]:
    """The outcome, and a sentence. `shares` are the last C and ESR over the new ones."""
    if np.isfinite(sounded_s):
        recovered = bool(shares["C"] > 0.9 and shares["ESR"] < 1.5)
        return (
            "alarm",
            f"The ALARM sounds at {sounded_s:.1f} s{', though the values recover later' * recovered}.",
        )
    if past := [
        each
        for each, worn in {"C": shares["C"] <= 0.81, "ESR": shares["ESR"] >= 1.95}.items()
        if worn and each not in unsure
    ]:
        return (
            "unconfirmed",
            f"The {' and the '.join(past)} ended past the limit, but the log has too little evidence for the alarm.",
        )
    doubt = f" This log cannot judge the {' or the '.join(unsure)}." * bool(unsure)
    if unrated:
        return (
            "not judged without rated values",
            f"No change in the log raises the alarm, but its wear cannot be judged without rated values: give -p {' and -p '.join(unrated)}.{doubt}",
        )
    known = " and ".join(f"{each} is {share:.0%}" for each, share in shares.items() if each not in unsure)
    return (
        "judged in part" if unsure else "healthy",
        f"{known} of the rating, and there is no alarm.{doubt}" if known else doubt.strip(),
    )


def examine(name: str) -> dict[str, Any]:
    facts = tables.cell(name).cells.iloc[0].dropna().to_dict()
    log, gap_s, single = prepared(name)
    loaded = np.abs(ndimage.median_filter(log.current_A, 3)) > 0.1 * sequel.usual_load_A(log.current_A)
    if loaded.sum() < 10:
        raise battnb.InputError(f"{name} has only {loaded.sum()} samples under load, and ten are needed")
    device, single = describe(log, facts, gap_s, loaded), single and reference_V is None
    step_s = np.median(np.diff(log.time_s)[loaded[:-1]])
    span_s = max(1, device.esr_ohm * device.capacitance_F / 3, step_s / 2.5) * np.array([5, 10])
    if single:
        watched, *read_at = sequel.on_discharge(log, device, log.voltage_V[0, 0])
    else:
        # The kernel's own stderr goes only to the notebook.
        shown = {"file": sys.__stderr__, "mininterval": 2, "disable": len(loaded) <= 500_000}
        with tqdm(desc="monitor", total=len(loaded), unit=" samples", unit_scale=True, **shown) as bar:
            watched = sequel.monitor(log, device, reference_V, span_s, progress=bar.update)
        read_at = [max(watched.load_s.argmax(), np.flatnonzero(loaded)[-1])] * 2
    with np.errstate(all="ignore"):
        *ukf, ukf_values = paper_filter(log, device, loaded, single)

    sweep, sounded_s, words, shares, unsure = is_sweep(log, loaded), np.inf, {}, {}, []
    for read, ukf_value, (quantity, (short, unit, scale, field, sigma, rated, share)) in zip(
        read_at, ukf_values, QUANTITIES.items(), strict=True
    ):
        values, sigmas = getattr(watched, field), getattr(watched, sigma)
        start = read if single else settled(values, sigmas, watched.load_s, share * getattr(device, field))
        new = facts.get(rated, values[start, 0])
        study.note("measured", name, "datasheet" if rated in facts else "start", quantity, unit, scale * new)
        if np.isfinite(ukf_value):
            study.note("measured", name, "ukf", quantity, unit, scale * ukf_value)
        else:
            study.notice(f"{name}: the UKF diverged, so its {short} is left out.")
        study.note("measured", name, "improved", quantity, unit, scale * values[read])
        value, doubt = values[read, 0], sigmas[read, 0]
        words[short] = (
            f"{np.format_float_positional(scale * value, 3, False, False, '-')} {unit} ± {1.645 * doubt / abs(value):.0%}"
        )
        shares[short] = value / new
        if value <= 0 or doubt > 2.5 * share * new:
            unsure.append(short)
            study.notice(
                f"{name}: this log says little about {short}. That takes several sharp steps in current, with some samples in each second."
            )
        if not sweep and (rated in facts or sigmas[start, 0] < 4 * share * new):
            # Each value is watched alone, and only once there is something to compare it with.
            listening = replace(
                watched, load_s=watched.load_s.clip(min=0 if rated in facts else watched.load_s[start])
            )
            sounded_s = min(
                sounded_s,
                sequel.alarm_s(log.time_s, listening, replace(cap.Device(0, np.inf), **{field: new}))[0],
            )
        elif short not in unsure:
            unsure.append(short)

    study.note("measured", name, "improved", "alarms", "%", 100 * np.isfinite(sounded_s))
    if np.isfinite(sounded_s):
        study.note("measured", name, "improved", "alarm_time", "s", sounded_s)
        if "rated_F" in facts and not single and reference_V is None and shares["C"] < 0.81:
            study.notice(
                f"{name}: C is stated at {watched.voltage_V:.3g} V. If that is under half of the rated voltage, a healthy device shows less than its rating: set -p reference_V."
            )
    draw(name, log.time_s, watched, tuple(ukf), facts, sounded_s)
    outcome, verdict = judged(
        sounded_s, shares, unsure, [each for each in ("rated_F", "rated_esr_ohm") if each not in facts]
    )
    as_of = f"As of {log.time_s[read_at[1]]:,.0f} s, when its load ends, " * bool(
        not single and log.time_s[read_at[1]] < 0.9 * log.time_s[-1]
    )
    sentence = f"{as_of}{name} has C = {words['C']} at {watched.voltage_V:.3g} V, and an ESR of {words['ESR']}. {verdict}"
    if sweep:
        outcome, sentence = (
            "not judged",
            f"{name} is a voltage sweep, which does not suit this method. Do not trust its values.",
        )
    return {
        "outcome": outcome,
        "C is taken": "from 80% to 40% of the voltage"
        if single
        else f"{span_s[0]:.3g} to {span_s[1]:.3g} s after a step",
        "the paper's UKF ran on": f"{ukf[0][0]:,.0f} to {ukf[0][-1]:,.0f} s",
        "samples in predictions.csv": f"{min(SAVED, len(loaded)):,} of {len(loaded):,}",
        "in words": sentence,
    }


examined, refusals = {}, []
for name in names:
    try:
        examined[name] = examine(name)
    except battnb.InputError as refusal:
        refusals.append(refusal)
        study.notice(f"{name} was left out: {refusal}.")
if not examined:
    raise refusals[0]

summary = pd.DataFrame(examined).T
study.table(summary, "Each log")
study.compare(
    "Capacitance (F) and ESR (mΩ) where the load ends. For a single discharge, C is the mean over its middle, and the ESR is from its first second",
    rows="subject",
    columns=["metric", "method"],
    metric=["capacitance", "esr"],
)
tally = "; ".join(
    f"{outcome}: {', '.join(rows.index) if len(rows) < 4 or outcome == 'alarm' else len(rows)}"
    for outcome, rows in summary.groupby("outcome")
)
study.answer(" ".join(summary["in words"]) if len(summary) < 3 else f"Of {len(summary)} logs, {tally}.")
study.finish()
