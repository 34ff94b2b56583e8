"""A kernel-to-be, which imports a chapter's libraries while the command imports its own.

In a small run those imports are most of the time. This module must itself be quick to import.
"""

import gc
import json
import os
import runpy
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from battnb.workers.orphans import python_command

# After a kernel is killed, joblib frees what its workers shared, and would warn of that in the terminal.
CLEAN_UP = "ignore:resource_tracker:UserWarning"
_waiting: list[subprocess.Popen[bytes]] = []


def kernel_environment() -> dict[str, str]:
    ignored = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), CLEAN_UP]))
    # BATTNB_FRAMES would be those of a run that started this one.
    own = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "BATTNB_FRAMES")}
    return own | {"PYTHONWARNINGS": ignored}


@contextmanager
def prepared(chapter: str) -> Iterator[None]:
    """The first kernel that is started within the block is this one."""
    if sys.platform == "win32":  # Jupyter must start its own there, to be able to interrupt it
        yield
        return
    python, *command = python_command(f"import {__name__} as standby; standby._wait({chapter!r})")
    environment = kernel_environment() | {"MPLBACKEND": "agg"}
    # -P keeps the files in the user's folder from being taken for modules.
    process = subprocess.Popen(
        [python, "-P", *command], stdin=subprocess.PIPE, env=environment, start_new_session=True
    )
    _waiting.append(process)
    try:
        yield
    finally:
        if process in _waiting:
            _waiting.remove(process)
            process.kill()
            process.communicate()


def as_kernel(
    arguments: Sequence[str], environment: Mapping[str, str], folder: str
) -> subprocess.Popen[bytes] | None:
    """The waiting process, if there is one, told to become a kernel."""
    if not _waiting:
        return None
    process = _waiting.pop()
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin as orders:  # if it has died, the caller finds out
        orders.write(json.dumps([arguments, dict(environment), folder]).encode())
    return process


def _wait(chapter: str) -> None:
    gc.disable()  # imports make little garbage, and collecting it takes a fifth of their time
    with suppress(Exception):  # the notebook meets the same fault, and reports it
        for module in ("ipykernel.kernelapp", "battnb.study.study", f"battnb.library.{chapter}"):
            import_module(module)
    gc.freeze()
    gc.enable()
    if orders := sys.stdin.buffer.read():
        sys.argv[1:], environment, folder = json.loads(orders)
        os.environ.update(environment)
        os.chdir(folder)
        runpy.run_module("ipykernel_launcher", run_name="__main__")
