"""Plain labels for the keys of results. They all stand in `data/labels.csv`."""

import csv
import re
from collections.abc import Mapping

import pandas as pd

from battnb.paths import project_root


def of(chapter: str, of_user: bool = False) -> dict[str, str]:
    """The labels of one chapter's keys. A row may name several chapters, with spaces between, or `*`.

    In a run `of_user`'s files, the rows for `yours/CHAPTER` and `yours/*` win.
    """
    path = project_root() / "data" / "labels.csv"
    if not path.exists():
        return {}
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    scopes = ["*", chapter, *["yours/*", f"yours/{chapter}"] * of_user]
    return {row["key"]: row["label"] for name in scopes for row in rows if name in row["chapters"].split()}


def in_words(table: pd.DataFrame, chapter: str, of_user: bool = False) -> pd.DataFrame:
    """A table of results with labels for its keys. In a run `of_user`'s files, cells keep their names."""
    known, shown = of(chapter, of_user), table.copy()
    for name in ("experiment", "method", "metric", *["subject"] * (not of_user)):
        shown[name] = [find(key, known) or key.replace("_", " ") for key in map(str, table[name])]
    return shown


def find(key: str, known: Mapping[str, str]) -> str | None:
    """A key's label, if it has one. In the table, `#` stands for any number that ends a key."""
    if key not in known and (parts := re.fullmatch(r"(\D+)(\d+)", str(key))) and f"{parts[1]}#" in known:
        return known[f"{parts[1]}#"].replace("#", parts[2])
    return known.get(key)
