"""Which files to read, from folders and archives, and which of them are one cell's."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, TypeAlias

import pandas as pd

from battnb.reading.files import thresholds as tuned
from battnb.reading.files.sources import ZIP, check_size, first_bytes, vendor_of
from battnb.reading.wording import Refusals, blaming, printable, refusal, some

Place: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Paths: TypeAlias = Place | Iterable[Place] | Mapping[Any, Place]

_DOCUMENTS = r".*\.(md|rst|pdf|docx?|pptx?|png|jpe?g|svg|html?|json|ya?ml|toml|py|ipynb|m|mps)"
_NOT_DATA = re.compile(rf"(readme|licen[cs]e|notes\b|thumbs\.db|desktop\.ini).*|{_DOCUMENTS}", re.IGNORECASE)
_HIDDEN = (".", "~$", "__MACOSX")
_WHAT_TO_GIVE = "give a path, a DataFrame, or a list or dict of them"
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OWN_FORMATS = ("xl/workbook.", "mimetype", "data.ndc")  # members of a workbook, or of Neware's .ndax


@dataclass(frozen=True)
class File:
    path: Path  # where its bytes are
    shown: PurePath  # what the user calls it, which differs inside an archive
    key: str = ""  # its name in a dict

    @property
    def name(self) -> str:
        return self.key or printable(self.shown.stem)

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(self.shown, self.path)


@dataclass(frozen=True, eq=False)
class Frame:
    rows: pd.DataFrame
    name: str

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(self.name)


@dataclass
class Group:
    files: list[File | Frame] = field(default_factory=list)
    name: str = ""  # of the folder or archive that holds them
    one_cell: bool = False


def named(data: Paths) -> list[tuple[str, Place]]:
    """Each file, folder or DataFrame, with the name that it was given. A DataFrame always gets one."""
    if isinstance(data, Mapping):
        given = [(printable(str(name)) or "cell", each) for name, each in data.items()]
    else:
        several = isinstance(data, Iterable) and not isinstance(data, str | bytes | pd.DataFrame | pd.Series)
        places: list[Any] = list(data) if several else [data]  # type: ignore[arg-type]
        names = ["cell"] if len(places) == 1 else [f"cell_{n + 1}" for n in range(len(places))]
        pairs = zip(names, places, strict=True)
        given = [(name if isinstance(each, pd.DataFrame) else "", each) for name, each in pairs]
    if not given:
        raise refusal("no file was given", _WHAT_TO_GIVE)
    for _, each in given:
        if not isinstance(each, str | os.PathLike | pd.DataFrame):
            raise refusal(f"cannot read a {type(each).__name__}", _WHAT_TO_GIVE)
    return given


def gather(data: Paths, scratch: Path, refusals: Refusals) -> tuple[list[Group], list[str]]:
    """A group for each folder, one for all that is named singly, and notes on what was passed over."""
    loose, notes = Group(), list[str]()
    groups: list[Group] = []
    for key, given in named(data):
        found: list[File | Frame] = []
        if isinstance(given, pd.DataFrame):
            found.append(Frame(given, key))
        else:
            path = Path(os.path.expanduser(given))
            with refusals.noted(), blaming(path):
                if path.is_dir():
                    inside: dict[PurePath, Path] = {each.relative_to(path): each for each in _listing(path)}
                    name = key or Path(os.path.abspath(path)).name
                    groups += _groups(inside, path, name, scratch, notes, refusals)
                elif (members := unpacked(path, scratch)) and len(members) > 1:
                    groups += _groups(dict(members.items()), path, key or path.stem, scratch, notes, refusals)
                else:
                    files = _files(members, path) if members is not None else [File(path, path)]
                    found += [replace(file, key=key) for file in files]
        if found and not loose.files:
            groups.append(loose)
        loose.files += found
    # The same file twice would put one cell on both sides of a held-out test.
    seen: dict[object, File | Frame] = {}
    for group in groups:
        places = [each if isinstance(each, Frame) else os.path.realpath(each.path) for each in group.files]
        group.files = [e for e, at in zip(group.files, places, strict=True) if seen.setdefault(at, e) is e]
    return [group for group in groups if group.files], notes


def _listing(folder: Path) -> Iterator[Path]:
    """Its entries; or, if only folders hold data, theirs."""
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(_HIDDEN)]
    deeper = not any(entry.is_file() and not _NOT_DATA.fullmatch(entry.name) for entry in entries)
    for entry in entries:
        yield from entry.iterdir() if deeper and entry.is_dir() else [entry]


def _groups(
    inside: dict[PurePath, Path], home: Path, name: str, scratch: Path, notes: list[str], refusals: Refusals
) -> list[Group]:
    visible = [each for each in inside if not _is_hidden(each)]
    data = [each for each in visible if inside[each].is_file() and not _NOT_DATA.fullmatch(each.name)]
    exported = {each.with_suffix("") for each in data if not vendor_of(each)}
    data = [each for each in data if not (vendor_of(each) and each.with_suffix("") in exported)]
    if not data:
        raise refusal("it holds no data files, nor do the folders just inside it", "give the files' folder")
    if others := sorted(printable(each.as_posix()) for each in set(visible) - set(data)):
        notes.append(f"Passed over {some(others)}.")
    # An archive usually wraps its contents in one folder, which is then no cell.
    several = len({each.parent for each in data}) > 1 or home.is_dir()
    groups: dict[PurePath, Group] = {}
    for each in sorted(data, key=_natural_order):
        own = Group(name=each.parent.name or name, one_cell=several and bool(each.parent.name))
        # A life that lacks one of its files would be wrong, so there a bad one stops the reading.
        with nullcontext() if own.one_cell else refusals.noted(), blaming(each.as_posix()):
            members = unpacked(inside[each], scratch)
            found = [File(inside[each], home / each)] if members is None else _files(members, home / each)
            groups.setdefault(each.parent, own).files += found
    return list(groups.values())


def _files(members: dict, archive: PurePath) -> list[File]:
    """The data files of an archive."""
    names = [name for name in members if not (_NOT_DATA.fullmatch(name.name) or _is_hidden(name))]
    if not names:
        raise refusal("the archive holds no data files", "give a cycler's export")
    if len(members) == 1 and archive.suffix.lower() != ".zip":
        return [File(members[names[0]], archive.with_suffix("") if len(archive.suffixes) > 1 else archive)]
    return [File(members[name], archive / name.name) for name in sorted(names, key=_natural_order)]


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith(_HIDDEN) for part in path.parts)


def _natural_order(path: PurePath) -> str:
    """Puts cell2 before cell10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix())


def unpacked(path: Path, scratch: Path) -> dict[PurePosixPath, Path] | None:
    """The files inside, by their names there; None if this is no archive."""
    head, total_bytes = first_bytes(path), 0

    def copy(stream: IO[bytes], name: PurePosixPath) -> Path:
        nonlocal total_bytes
        # Only the ending of a member's name is used, so that no name can lead out of the folder.
        ending = name.suffix if name.suffix[1:].isalnum() and len(name.suffix) < tuned.LONGEST_ENDING else ""
        target = Path(tempfile.mkdtemp(dir=scratch), f"unpacked{ending}")
        with stream, target.open("wb") as file:
            while block := stream.read(1 << 22):
                total_bytes += file.write(block)
                check_size(total_bytes, "text")
        return target

    try:
        if opener := next((each for mark, each in _STREAMS.items() if head.startswith(mark)), None):
            packed = path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz")
            name = PurePosixPath(path.stem if packed else path.name)
            return {name: copy(opener(path), name)}
        if not head.startswith(ZIP) or path.suffix.lower() in (".xlsx", ".ndax", ".numbers"):
            return None
        with zipfile.ZipFile(path) as archive:
            if any(name.startswith(_OWN_FORMATS) for name in archive.namelist()):
                return None
            check_size(sum(member.file_size for member in archive.infolist()), "text")
            members = {PurePosixPath(each.filename): each for each in archive.infolist() if not each.is_dir()}
            return {name: copy(archive.open(member), name) for name, member in members.items()}
    except (zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError) as error:
        raise refusal(f"the archive is damaged ({error})", "copy or pack it again") from None
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise refusal(f"it cannot be unpacked here ({error})", "unpack it first") from None
