"""Sending the work of `battnb.parallel` to a Dask cluster."""

import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import joblib
from threadpoolctl import threadpool_limits

from battnb.errors import InputError

PATIENCE_S = 10
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of a cluster that has a worker, or else an `InputError`."""
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install battnb's extra, `battnb[cluster]`") from None
    # Jobs carry their data on purpose (see `distribute`), and a warning would stop `battnb publish`.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        try:
            client = Client(address, timeout=PATIENCE_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        with client:
            try:
                client.wait_for_workers(1, timeout=PATIENCE_S)
            except TimeoutError:
                raise InputError(f"the Dask scheduler at {address} has no worker") from None
            yield client


def check(address: str) -> None:
    """Fail now, rather than minutes into a chapter."""
    with connected(address):
        pass


def distribute(work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], address: str) -> list[Any]:
    # Jobs travel as bytes, which the scheduler keeps. joblib would scatter arrays to the workers
    # instead, and what is scattered is lost with a worker that dies.
    with _chapters_by_value():
        packed = [cloudpickle.dumps((work, job)) for job in jobs]
    with connected(address) as client, joblib.parallel_config("dask", client=client):
        slots = max(2, sum(client.nthreads().values()))  # with one, joblib would stay in this process
        answers = joblib.Parallel(slots, batch_size=1)(map(joblib.delayed(_call), packed))
    return [pickle.loads(answer) for answer in answers]


@contextmanager
def _chapters_by_value() -> Iterator[None]:
    """A worker's notebooks may be older than ours, so their code travels. What numba compiles cannot."""
    chapters = [
        module
        for name, module in list(sys.modules.items())
        if name.startswith("battnb.library.") and "njit" not in vars(module)
    ]
    for module in chapters:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in chapters:
            cloudpickle.unregister_pickle_by_value(module)


def _call(job: bytes) -> bytes:
    # A worker's threads share the global random generators, and sums depend on the number of threads.
    with _ONE_AT_A_TIME:
        work, arguments = pickle.loads(job)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        with threadpool_limits(1):
            return cloudpickle.dumps(work(*arguments))
