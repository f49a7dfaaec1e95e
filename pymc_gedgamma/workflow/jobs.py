"""Running independent jobs on any executor, where one failure costs only itself."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import Any

import numpy as np
from tqdm import tqdm

from .._threads import core_count

_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_MAX_PENDING = 1000


def series_seed(root: np.random.SeedSequence, name: Any, *key: int) -> np.random.SeedSequence:
    """Return a seed that depends on a series' name, and not on its neighbours."""
    digest = hashlib.sha256(str(name).encode()).digest()
    entropy = np.random.SeedSequence(root.entropy, spawn_key=(*digest[:8], *key)).generate_state(4)
    return np.random.SeedSequence(entropy)


def reason(error: BaseException) -> str:
    """Describe a failure; our own messages need no class name."""
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def _local_pool(workers: int) -> Executor:
    # Unlike the standard pool, loky needs no `if __name__ == "__main__"` and keeps its workers.
    import loky

    single = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES}
    return loky.get_reusable_executor(workers, timeout=60, env=single)


def _submitted(
    function: Callable[..., Any],
    jobs: Iterable[tuple[Any, tuple[Any, ...]]],
    pool: Callable[[], Executor],
) -> Iterator[tuple[Any, Any]]:
    pending: dict[Future[Any], Any] = {}

    def finished() -> Iterator[tuple[Any, Any]]:
        for future in wait(pending, return_when=FIRST_COMPLETED).done:
            error = CancelledError() if future.cancelled() else future.exception()
            yield pending.pop(future), future.result() if error is None else error

    try:
        for key, arguments in jobs:
            try:
                pending[pool().submit(function, *arguments)] = key
            except RuntimeError as error:  # The executor has broken down.
                yield key, error
            if len(pending) >= _MAX_PENDING:
                yield from finished()
        while pending:
            yield from finished()
    finally:
        for future in pending:
            future.cancel()


def run_jobs(
    function: Callable[..., Any],
    jobs: dict[Any, tuple[Any, ...]],
    executor: Executor | None,
    cores: int | None,
    progressbar: bool,
) -> Iterator[tuple[Any, Any]]:
    """Yield each key with ``function(*arguments, cores)``, or its exception, as jobs finish."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as client.get_executor()."
        )
    workers = core_count(cores)

    def inline() -> Iterator[tuple[Any, Any]]:
        for key, arguments in jobs.items():
            try:
                yield key, function(*arguments, workers)
            except Exception as error:
                yield key, error

    if executor is None and min(workers, len(jobs)) <= 1:
        results = inline()
    else:
        single = ((key, (*arguments, 1)) for key, arguments in jobs.items())
        results = _submitted(function, single, lambda: executor or _local_pool(workers))
    yield from tqdm(results, "Fitting", len(jobs), unit=" fits", disable=not (progressbar and jobs))
