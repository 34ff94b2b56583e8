"""A file as blocks of text, within the limits on size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath

import pandas as pd

from battnb.datasets.text import encoding_of
from battnb.errors import InputError, NoData

ZIP = b"PK\x03\x04"
LIMITS_MB = {
    "text": 2000,
    "unpacked workbook": 500,
    "supercapacitor": 200,
    "MATLAB": 500,
    "HDF5": 8000,
    "instrument": 2000,
}
BLOCK_CHARACTERS = 2_000_000
_LONGEST_LINE = 1_000_000

_EXPORTS = {
    "Arbin's MITS Pro": ".res",
    "Neware's BTSDA": ".nda .ndax",
    "BioLogic's EC-Lab or BT-Lab": ".mpr",
    "Maccor's MIMS Client": ".mdat",
    "LAND's LANDdt": ".cex .ccs",
    "a spreadsheet": ".numbers",
}
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


@dataclass(frozen=True)
class Source:
    sheet: str  # empty for a text file
    blocks: Callable[[], Iterator[str]]  # whole lines, ended by "\n" except perhaps the last
    frame: pd.DataFrame | None = None  # the rows, if a library has parsed them; the text is then a sample
    utf8_file: Path | None = None  # if the text is just that


def check_size(size_bytes: int, kind: str) -> None:
    if size_bytes > LIMITS_MB[kind] * 1e6:
        raise InputError(
            f"its {size_bytes / 1e6:.0f} MB are over the limit of {LIMITS_MB[kind]} MB ({kind}); "
            "export fewer rows or columns"
        )


def vendor_of(path: PurePath) -> str | None:
    """The program that writes binary files with this extension."""
    return next((name for name, endings in _EXPORTS.items() if path.suffix.lower() in endings.split()), None)


def first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError("it is not an ordinary file" if path.exists() else "there is no such file")
    with path.open("rb") as file:
        return file.read(1 << 18)


def text_source(path: Path, head: bytes) -> Source:
    if (
        head.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!"))
        or head[257:262] == b"ustar"
    ):
        raise InputError("it is an archive that cannot be opened here; unpack it first")
    encoding = encoding_of(head)
    if not head.decode(encoding, errors="replace").strip():
        raise NoData("it is empty")
    # A few control bytes are common in exports; in binary files they are a tenth or more.
    sample = head[:20_000].decode(encoding, errors="replace").encode("latin-1", errors="replace")
    if len(sample.translate(None, _CONTROLS)) < 0.93 * len(sample):
        raise _binary(path)
    check_size(path.stat().st_size, "text")
    return Source(
        "", partial(_file_blocks, path, encoding), utf8_file=path if encoding == "utf-8-sig" else None
    )


def _binary(path: Path) -> InputError:
    program = vendor_of(path) or "the program that wrote it"
    return InputError(f"it is a binary file; open it in {program} and export it as CSV, text or xlsx")


def _file_blocks(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace") as file:
        while block := file.read(BLOCK_CHARACTERS):
            rest = file.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE:
                raise InputError(f"a line is longer than {_LONGEST_LINE:,} characters")
            block += rest
            for stray in "\0\x1a\ufeff":
                if stray in block:  # much faster than a replacement that finds nothing
                    block = block.replace(stray, "")
            yield block


def text_blocks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:stop]
        start = stop
