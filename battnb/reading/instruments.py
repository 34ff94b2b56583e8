"""Instruments' own binary files and Parquet, through libraries that are extras."""

import logging
import warnings
import zipfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from battnb.errors import InputError
from battnb.reading import frames
from battnb.reading.sources import ZIP, Source, check_size, vendor_of


def source(path: Path, head: bytes) -> Source | None:
    """The file as a table with plain columns; None if it is of no kind that is known here."""
    ndax = head.startswith(ZIP) and (path.suffix.lower() == ".ndax" or b"data.ndc" in head)
    kinds: list[tuple[bool, str, str, str, Callable[[Any, Path], pd.DataFrame]]] = [
        (head.startswith(b"NEWARE") and b"\0" in head, "neware", "NewareNDA", "NewareNDA.NewareNDA", _nda),
        (ndax, "neware", "NewareNDA", "NewareNDA.NewareNDAx", _ndax),
        (head.startswith(b"BIO-LOGIC MODULAR"), "biologic", "galvani", "galvani.BioLogic", _mpr),
        (head.startswith(b"PAR1"), "parquet", "pyarrow", "pyarrow.parquet", _parquet),
    ]
    for fits, extra, package, module, read in kinds:
        if fits:
            check_size(path.stat().st_size, "instrument")
            try:
                import_module(module.partition(".")[0])
                library = import_module(module)
            except ImportError:
                raise InputError(
                    f"reading it needs battnb's extra `{extra}`: run `pip install {package}`, "
                    f'or in a clone `pip install ".[{extra}]"`'
                ) from None
            try:
                with warnings.catch_warnings(action="ignore"):  # they are for the library's authors
                    return frames.source(read(library, path))
            except InputError:
                raise
            except Exception as error:  # each library raises its own kinds
                raise InputError(
                    f"it is damaged, or {package} does not know its version ({type(error).__name__}); "
                    f"open it in {vendor_of(path) or 'the program that wrote it'} and export it as CSV"
                ) from None
    return None


def _nda(library: Any, path: Path) -> pd.DataFrame:
    return _neware(library.read_nda, path)


def _ndax(library: Any, path: Path) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "instrument")
    return _neware(library.read_ndax, path)


def _neware(read: Callable[..., pd.DataFrame], path: Path) -> pd.DataFrame:
    logging.getLogger("newarenda").setLevel(logging.ERROR)  # its remarks would land in a report
    frame = read(str(path), software_cycle_number=False)
    return frame.rename(columns={"Time": "Time (s)", "Voltage": "Voltage (V)", "T1": "T1 (C)"})


def _mpr(library: Any, path: Path) -> pd.DataFrame:
    with path.open("rb") as file:
        content = library.MPRfile(file)
    frame = pd.DataFrame(content.data)
    passed = next((name for name in ("dq/mA.h", "dQ/mA.h") if name in frame), None)
    # Galvanostatic files hold no current. Their column `control` holds a voltage during a hold.
    if not {"I/mA", "<I>/mA"} & set(frame) and (passed or "(Q-Qo)/mA.h" in frame):
        passed_mAh = frame[passed] if passed else frame["(Q-Qo)/mA.h"].diff()
        interval_s = frame["time/s"].diff()
        frame["I/mA"] = (3600 * passed_mAh / interval_s.where(interval_s > 0)).ffill().fillna(0)
    if started := getattr(content, "timestamp", None):
        frame["Date"] = pd.Timestamp(started) + pd.to_timedelta(frame["time/s"], unit="s")
    return frame


def _parquet(library: Any, path: Path) -> pd.DataFrame:
    with library.ParquetFile(path) as file:
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns, "instrument")
        return file.read().to_pandas()
