"""DataFrames as sources, so that they pass through the same stages as a file."""

from functools import partial

import numpy as np
import pandas as pd

from battnb.errors import NoData
from battnb.reading.sources import Source, text_blocks

_SAMPLE_ROWS = 300


def source(frame: pd.DataFrame) -> Source:
    """The frame is not changed."""
    if frame.empty:
        raise NoData("it has no rows")
    plain = _plain(_with_index(frame))
    return Source("", partial(text_blocks, plain.head(_SAMPLE_ROWS).to_csv(sep="\t", index=False)), plain)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index counts as a column if it has a name, or holds times."""
    if frame.index.names == [None] and frame.index.dtype.kind in "Mm":
        frame = frame.rename_axis("Date" if frame.index.dtype.kind == "M" else "Time")
    levels = [name for name in frame.index.names if name is not None and name not in list(frame.columns)]
    return frame.reset_index(levels) if levels else frame


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Numbers as floats, moments and durations as seconds, and the rest as text."""
    names, columns = [], []
    for title, column in frame.items():
        name = " ".join(" ".join(map(str, title if isinstance(title, tuple) else [title])).split())
        if column.dtype.kind == "M":
            column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        if column.dtype.kind == "m":
            name, column = f"{name} (s)", column.dt.total_seconds()
        names.append(name)
        if column.dtype.kind in "fiu":
            columns.append(column.to_numpy(float, na_value=np.nan, copy=True))
        else:
            columns.append(column.astype(object).to_numpy(object, na_value=np.nan))
    # By position, since two columns may share a name.
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)
