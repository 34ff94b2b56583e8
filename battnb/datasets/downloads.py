"""Fetching a data set's files from the addresses in `data/registry.csv`."""

import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from battnb.datasets import _transfer, hashing, text
from battnb.errors import InputError, cause
from battnb.paths import project_root

TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Entry:
    """One row of the registry."""

    file: str  # relative to the data set's folder
    sha256: str
    checked: bool  # whether the checksum was confirmed on a copy of the file
    url: str
    size_bytes: int = 0  # if it is known

    def is_in(self, folder: Path) -> bool:
        path = folder / self.file
        return path.is_file() and hashing.of_file(path) == self.sha256


def registry(name: str) -> list[Entry]:
    """The files of one data set."""
    path = project_root() / "data" / "registry.csv"
    table = text.read_fields(path, ["dataset", "file", "bytes", "sha256", "checked", "url"])
    entries = []
    for row in table[table["dataset"] == name].itertuples():
        file = PurePosixPath(row.file)
        if not file.name or file.is_absolute() or ".." in file.parts:
            raise InputError(f"{path}, line {row.Index}: {row.file!r} is not inside the data set's folder")
        size_bytes = int(row.bytes) if row.bytes.isdecimal() else 0
        entries.append(Entry(row.file, row.sha256.lower(), row.checked == "yes", row.url, size_bytes))
    if not entries:
        raise InputError(f"{path} lists no files for {name}")
    return entries


def size_of(entries: Sequence[Entry]) -> str:
    count = f"{len(entries)} file{'s' if len(entries) > 1 else ''}"
    if not (size_MB := sum(entry.size_bytes for entry in entries) / 1e6):
        return f"{count}, of unknown size"
    about = "" if all(entry.size_bytes for entry in entries) else "over "
    return f"{count}, {about}{size_MB:.{0 if size_MB > 10 else 1}f} MB"


def _needs(name: str, folder: Path) -> list[list[Entry]]:
    """What each edition lacks: the loose files first, and then each zip. Empty if one edition is whole."""
    entries = registry(name)
    loose = [entry for entry in entries if not entry.file.endswith(".zip")]
    editions = [edition for edition in (loose, *([e] for e in entries if e not in loose)) if edition]
    needs = [[entry for entry in edition if not entry.is_in(folder)] for edition in editions]
    return needs if all(needs) else []


def missing(name: str, folder: Path) -> list[Entry]:
    """The files that a download would ask for first."""
    needs = _needs(name, folder)
    return needs[0] if needs else []


def fetch(name: str, folder: Path, client: _transfer.Client | None = None) -> None:
    """Complete `folder`, or leave it as it was. Verified files wait beside it for the next attempt.

    A zip in the registry holds the whole data set. It is the fallback if a loose file cannot be fetched.
    """
    client = client or _transfer.Client()
    waiting, lock = (folder.with_name(f".{folder.name}.{ending}") for ending in ("partial", "lock"))
    failures = []
    try:
        if not (needs := _needs(name, folder)):
            return
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(lock, timeout=0):
            try:
                for needed in needs:
                    try:
                        _gather(needed, waiting, client, name)
                    except _transfer.Failure as failure:
                        failures.append(str(failure))
                        if client.blocked:
                            break
                    else:
                        _move_in(needed, waiting, folder)
                        return
            finally:
                with suppress(OSError):
                    lock.unlink()
    except Timeout:
        raise InputError(f"{name} is already being downloaded by another command") from None
    except OSError as error:
        raise InputError(
            f"cannot write {folder}: {cause(error)}; set BATTNB_DATA to another folder"
        ) from None
    kept = sum((waiting / entry.file).is_file() for entry in needs[0])
    progress = f"{kept} of {len(needs[0])} files are kept for the next attempt. " * bool(kept)
    raise InputError(
        f"could not download {name}: {'; '.join(failures)}.\n"
        f"{progress}Try again, or fetch the files listed in {project_root() / 'data' / 'registry.csv'} "
        f"by hand and put them in {folder}. For a class, see `battnb data --pack`"
    )


def _gather(entries: Sequence[Entry], waiting: Path, client: _transfer.Client, name: str) -> None:
    """Bring each file to `waiting`. It gets its name there only once it has passed its checksum."""
    arriving = waiting.with_suffix(".arriving")
    print(f"Downloading {name}: {size_of(entries)}", file=sys.stderr)
    for number, entry in enumerate(entries, start=1):
        if entry.is_in(waiting):
            continue
        origin = f"{entry.file} from {urlsplit(entry.url).netloc}"
        try:
            client.save(entry.url, arriving, f"{name} {number}/{len(entries)} {entry.file}", TIMEOUT_S)
            if hashing.of_file(arriving) != entry.sha256:
                doubt = "" if entry.checked else " (which is unconfirmed, so the file may be sound)"
                raise _transfer.Failure(f"does not match its checksum{doubt}")
            (waiting / entry.file).parent.mkdir(parents=True, exist_ok=True)
            arriving.replace(waiting / entry.file)
        except _transfer.Failure as failure:
            raise _transfer.Failure(f"{origin} {failure}") from None
        finally:
            arriving.unlink(missing_ok=True)


def _move_in(entries: Sequence[Entry], waiting: Path, folder: Path) -> None:
    wanted = {waiting / entry.file for entry in entries}
    # In reverse, so that a folder comes after its files. The others belong to another edition.
    for path in sorted(set(waiting.rglob("*")) - wanted, reverse=True):
        if path.is_file():
            path.unlink()
        elif not any(path.iterdir()):
            path.rmdir()
    with suppress(OSError):
        folder.rmdir()  # succeeds only if it is empty, and lets a single rename do the job
    if not folder.exists():
        waiting.rename(folder)
        return
    for entry in entries:
        (folder / entry.file).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(waiting / entry.file, folder / entry.file)
    shutil.rmtree(waiting)
