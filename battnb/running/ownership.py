"""Which files in a run's folder are ours to replace."""

import json
import os
from pathlib import Path
from typing import Any

from battnb.errors import InputError
from battnb.study import models

_ALWAYS = ("run.json", "results.csv", "predictions.csv", "report.html")


def written_by_runs(folder: Path) -> set[str]:
    """The names of the files there that a run wrote; none, if `run.json` is somebody else's."""
    try:
        record: dict[str, Any] = json.loads((folder / "run.json").read_bytes())
        if type(record["format"]) is not int or "battnb" not in record["versions"]:
            return set()
        names = {
            *_ALWAYS,
            f"{record['chapter']}.ipynb",
            *record.get("files", []),
            *record.get("earlier_files", []),
        }
        return {name for name in names if os.path.lexists(folder / name)}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return set()


def refuse_to_replace(target: Path, new: Path) -> None:
    """Raise unless each file of the run in `new` may take the place of its namesake in `target`."""
    ours = written_by_runs(target)
    if not ours and any(target.iterdir()):
        raise InputError(f"{target} holds files that battnb did not write; choose a new or empty folder")
    for name in (path.name for path in new.iterdir() if os.path.lexists(target / path.name)):
        if name not in ours:
            raise InputError(f"{target / name} was not written by a run, so it stays; choose another --out")
        if name == models.FILE and (there := models.kind_of(target / name)) != models.kind_of(new / name):
            whose = f"a model from {there}" if there else "no longer the model that a run saved"
            raise InputError(f"{target / name} is {whose}, so it stays; choose another --out")
