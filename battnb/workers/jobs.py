"""Sharing independent pieces of work (seeds, folds, sweeps) among the cores."""

import ctypes
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any, TypeVar

import joblib

from battnb.errors import InputError

Result = TypeVar("Result")
MOST_WORKERS = 4  # each one holds its own copy of the libraries and the data


def workers() -> int:
    chosen = os.environ.get("BATTNB_JOBS")
    if chosen and not (chosen.isdecimal() and int(chosen)):
        raise InputError(f"BATTNB_JOBS should be a whole number from 1, not {chosen!r}")
    return int(chosen or min(joblib.cpu_count(), MOST_WORKERS))


def parallel(
    work: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], here: bool = False
) -> list[Result]:
    """`[work(*job) for job in jobs]`, in worker processes of one thread each.

    `here` stays in this process, for work that is shorter than a worker's start-up. A Dask cluster,
    named by `--scheduler` or `BATTNB_SCHEDULER`, gets the work in either case.
    """
    if address := os.environ.get("BATTNB_SCHEDULER"):
        from battnb.workers.cluster import distribute

        return distribute(work, jobs, address)
    if here or workers() == 1 or not find_spec("psutil"):  # a light install may lack it
        return [work(*job) for job in jobs]
    from battnb.workers.orphans import exit_with

    with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        # loky takes a worker that imports torch late for a leak, and replaces it. No job is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        watch: dict[str, Any] = {"initializer": exit_with, "initargs": (os.getpid(),)}
        _release_freed_memory()
        return joblib.Parallel(workers(), batch_size=1, pre_dispatch="n_jobs", max_nbytes=None, **watch)(
            joblib.delayed(_in_worker)(work, job) for job in jobs
        )


def _in_worker(work: Callable[..., Result], job: tuple[Any, ...]) -> Result:
    _release_freed_memory()
    return work(*job)


def _release_freed_memory() -> None:
    """glibc keeps what loading data or an earlier job has freed: hundreds of MB in each process."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
