"""Writing output beside its target and renaming it into place."""

import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from battnb.errors import InputError, cause


@contextmanager
def staged_folder(
    target: Path, marker: str, keep_others: bool = False, check: Callable[[Path, Path], None] | None = None
) -> Iterator[Path]:
    """Yield an empty folder that replaces `target` if the block succeeds.

    A target that holds files but not `marker` is somebody else's, and is refused. With `keep_others`,
    files that the new folder lacks are carried over from the old one. `check` is given a target that exists
    and the new folder, before the block and after it, and may refuse too. If the target cannot be replaced,
    as on Windows while a file in it is open, the new folder is kept beside it and the error names it.
    """
    target = target.expanduser().resolve()
    staging = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    alive = FileLock(staging.with_suffix(".lock"))  # the system releases it however this process ends
    try:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with _turn(target.parent):
                _clear_dead_runs(target, keep_others)
                alive.acquire()
                staging.mkdir()
                _refuse_if_foreign(target, staging, marker, check)
        except OSError as error:
            raise InputError(f"cannot write beside {target}: {cause(error)}") from None
        yield staging
        with _turn(target.parent):
            try:
                _refuse_if_foreign(target, staging, marker, check)
                _swap(staging, target, keep_others)
            except (InputError, OSError) as error:
                raise _not_replaced(target, staging, error) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        alive.release()
        with suppress(OSError):
            staging.with_suffix(".lock").unlink()


def _swap(staging: Path, target: Path, keep_others: bool) -> None:
    previous = staging.with_suffix(".previous")
    try:
        if target.exists():
            target.rename(previous)
        staging.rename(target)
    finally:
        try:
            _settle(previous, target, keep_others)
        except OSError as error:  # the next run into this folder settles it
            print(f"battnb: earlier files are still in {previous}: {cause(error)}", file=sys.stderr)


def _not_replaced(target: Path, finished: Path, error: Exception) -> InputError:
    """Keep finished output under the first free name beside `target`, and say where it is."""
    stem, suffix = (target.name, "") if finished.is_dir() else (target.stem, target.suffix)
    places = (target.with_name(f"{stem}-{number}{suffix}") for number in count(2))
    kept = next(place for place in places if not os.path.lexists(place))
    try:
        finished.rename(kept)
    except OSError:  # a virus scanner may hold one of the new files, which can still be read
        try:
            (shutil.copytree if finished.is_dir() else shutil.copy)(finished, kept)
        except OSError:
            return InputError(f"cannot replace {target}, nor write beside it: {cause(error)}")
    if isinstance(error, OSError):
        error = InputError(f"cannot replace {target}: {cause(error)}. Is a file open in another program?")
    return InputError(f"{error}\nThe new output is kept in {kept}")


def _refuse_if_foreign(
    target: Path, new: Path, marker: str, check: Callable[[Path, Path], None] | None
) -> None:
    if target.exists() and (
        not target.is_dir() or (any(target.iterdir()) and not (target / marker).exists())
    ):
        raise InputError(f"{target} holds files that battnb did not write; choose a new or empty folder")
    if check and target.exists():
        check(target, new)


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Keep other runs from renaming things in `folder`, and leave no lock file there."""
    with ExitStack() as held:
        if sys.platform == "win32":
            held.enter_context(FileLock(folder / ".battnb.lock"))
        else:
            import fcntl

            with suppress(OSError):  # some network file systems cannot lock a folder
                descriptor = os.open(folder, os.O_RDONLY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _clear_dead_runs(target: Path, keep_others: bool) -> None:
    leftover = re.compile(rf"\.{re.escape(target.name)}\.[0-9a-f]{{8}}\.(partial|previous|lock)")
    for lock in {
        path.with_suffix(".lock") for path in target.parent.iterdir() if leftover.fullmatch(path.name)
    }:
        with suppress(Timeout, PermissionError):  # that run is alive, or another user's
            with FileLock(lock, timeout=0):
                _settle(lock.with_suffix(".previous"), target, keep_others)
                shutil.rmtree(lock.with_suffix(".partial"), ignore_errors=True)
            lock.unlink(missing_ok=True)


def _settle(previous: Path, target: Path, keep_others: bool) -> None:
    """Put the old output back if no new one took its place, and otherwise drop it."""
    if not previous.exists():
        return
    if not target.exists():
        previous.rename(target)
        return
    for entry in list(previous.iterdir()) if keep_others else ():
        if not os.path.lexists(target / entry.name):
            entry.rename(target / entry.name)
    shutil.rmtree(previous)


def replace_file(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        try:
            partial.replace(target)
        except OSError as error:
            raise _not_replaced(target, partial, error) from None
    finally:
        partial.unlink(missing_ok=True)
