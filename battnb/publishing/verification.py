"""Rerunning chapters in full, and comparing their results with the published edition."""

import json
import sys
import tempfile
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from battnb.errors import ChapterError, InputError
from battnb.publishing import edition
from battnb.running import chapters
from battnb.running.runs import run
from battnb.study import models, results

RELATIVE, FLOOR = 1e-6, 1e-9
# A solver stops near its optimum, not at it. One point may then cross the end of its interval.
ITERATIVE_RELATIVE, ITERATIVE_COVERAGE_POINTS = 1e-3, 1.0
# Another processor trains from the same seeds, and so differs by far less than another seed would.
TRAINED_RELATIVE, TRAINED_SPREADS, TRAINED_CYCLES = 0.1, 0.5, 1
_MOST_RELATIVE = 0.5  # so that no result can vanish unnoticed


def verify(names: Sequence[str] = (), scheduler: str | None = None) -> None:
    """Print each row that differs, and raise `ChapterError` if any does."""
    chosen = []
    for chapter in [chapters.find(name) for name in names] or chapters.all_chapters():
        if chapter.timed:
            print(f"{chapter.name}: not compared, because its results are timings")
            continue
        edition.require_measurements(chapter, "verified")
        if not edition.results_path(chapter.name, ".csv").exists():
            raise InputError(f"{chapter.name} has no published results; run `battnb publish {chapter.name}`")
        chosen.append(chapter)
    failed = []
    for chapter in chosen:
        published = results.read(edition.results_path(chapter.name, ".csv"))
        with tempfile.TemporaryDirectory() as scratch:
            done = run(chapter.name, out=Path(scratch, chapter.name), scheduler=scheduler)
            rerun, left_out = done.results, list(done.record.get("left_out", {}))
            claims = done.record["claims"]
            ships = models.FILE in done.record.get("files", [])
            of_model = _model_differences(chapter.name, done.folder) if ships else []
        if left_out:
            published = published[[not _matches(row, left_out) for row in published.itertuples()]]
            print(f"{chapter.name}: not compared, because this machine left them out: {', '.join(left_out)}")
        found = differences(
            published, rerun, *(chapter.header.get(kind, []) for kind in ("trained", "iterative"))
        )
        recorded = json.loads(edition.results_path(chapter.name, ".json").read_bytes())
        found += of_model + verdict_differences(recorded["claims"], claims)
        for line in found or [f"all {len(published)} rows agree" + ", and so does the shipped model" * ships]:
            print(f"{chapter.name}: {line}")
        sys.stdout.flush()
        if found:
            failed.append(chapter.name)
    if failed:
        raise ChapterError(f"the rerun differs from the published edition in {', '.join(failed)}")


def verdict_differences(
    published: Sequence[Mapping[str, str]], rerun: Sequence[Mapping[str, str]]
) -> list[str]:
    """One line for each claim that is judged otherwise, or that fares otherwise against its baseline."""
    before, after = ({each["claim"]: each for each in side} for side in (published, rerun))
    lines = []
    for claim in before | after:
        for name, words in {"verdict": "has the verdict", "beats_baseline": "beats its baseline:"}.items():
            old, new = (side[claim][name] if claim in side else "(absent)" for side in (before, after))
            if old != new:
                lines.append(f"the claim {claim!r} {words} {new}, published {old}")
                break
    return lines


def _model_differences(chapter: str, folder: Path) -> list[str]:
    try:
        shipped = models.read(models.shipped_path(chapter), chapter)
    except InputError as error:
        return [f"the shipped model cannot be compared: {error}"]
    refitted = models.read(folder, chapter)
    return [
        f"the shipped model differs from the rerun's in {name}"
        for name in shipped | refitted
        if not _alike(np.asarray(shipped.get(name)), np.asarray(refitted.get(name)))
    ]


def _alike(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or not {old.dtype.kind, new.dtype.kind} <= set("fi"):
        return np.array_equal(old, new)
    return np.allclose(new, old, rtol=ITERATIVE_RELATIVE, atol=RELATIVE)


def differences(
    published: pd.DataFrame, rerun: pd.DataFrame, trained: Sequence[str] = (), iterative: Sequence[str] = ()
) -> list[str]:
    """One line for each row that differs. `trained` and `iterative` hold patterns; see `_matches`."""
    before, after = (
        {tuple(getattr(row, name) for name in results.KEY): row for row in table.itertuples()}
        for table in (published, rerun)
    )
    lines = []
    for key in before | after:
        if key not in after:
            fault = "is missing from the rerun"
        elif key not in before:
            fault = "is not in the published edition"
        else:
            old = before[key]
            fault = _fault(old, after[key], _matches(old, trained), _matches(old, iterative))
        if fault:
            lines.append(f"{'/'.join(key)} {fault}")
    return lines


def _matches(row: Any, patterns: Sequence[str]) -> bool:
    """A pattern is "experiment/method" or "experiment/method/metric", with * for any text."""
    parts = row.experiment, row.method, row.metric
    return any(fnmatchcase("/".join(parts[: max(each.count("/"), 1) + 1]), each) for each in patterns)


def _fault(old: Any, new: Any, trained: bool, iterative: bool) -> str:
    for name in ("unit", "runs", "data"):
        if getattr(old, name) != getattr(new, name):
            return f"has {name} {getattr(new, name)}, published {getattr(old, name)}"
    allowed = max(RELATIVE * abs(old.value), FLOOR)
    if iterative:
        points = ITERATIVE_COVERAGE_POINTS if old.metric == "coverage90" else 0
        allowed = max(allowed, ITERATIVE_RELATIVE * abs(old.value), points)
    if trained:
        cycles = TRAINED_CYCLES if old.unit == "cycles" else 0
        allowed = max(allowed, TRAINED_RELATIVE * abs(old.value), TRAINED_SPREADS * old.spread, cycles)
    if old.value:
        allowed = min(allowed, max(_MOST_RELATIVE * abs(old.value), FLOOR))
    if not abs(new.value - old.value) <= allowed:
        return f"is {new.value:.9g}, published {old.value:.9g} (tolerance {allowed:.2g})"
    if not trained and not abs(new.spread - old.spread) <= max(allowed, RELATIVE * old.spread):
        return f"has spread {new.spread:.9g}, published {old.spread:.9g}"
    return ""
