"""Running independent jobs on any executor, where one failure costs only itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from dataclasses import dataclass
from multiprocessing import current_process
from typing import Any

from tqdm import tqdm

from .._threads import core_count
from ..inference.mode import NoStart

_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_MAX_PENDING = 500
_ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where jobs run, and whether their progress is shown."""

    executor: Executor | None
    cores: int | None
    progressbar: bool


def reason(error: BaseException) -> str:
    """Describe a failure; our own messages need no class name."""
    return (
        str(error) if type(error) in (ValueError, NoStart) else f"{type(error).__name__}: {error}"
    )


def _local_pool(workers: int) -> Executor:
    # Unlike the standard pool, loky needs no `if __name__ == "__main__"` and keeps its workers.
    import loky

    single = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES}
    return loky.get_reusable_executor(workers, timeout=60, env=single)


def _outcome(future: Future[Any]) -> Any:
    error = CancelledError() if future.cancelled() else future.exception()
    return future.result() if error is None else error


def _submitted(
    submit: Callable[[Any], Future[Any]], keys: Iterable[Any], most: int
) -> Iterator[tuple[Any, Any]]:
    """Yield each key with its result or exception, with at most `most` jobs under way."""
    pending: dict[Future[Any], Any] = {}

    def finished() -> Iterator[tuple[Any, Any]]:
        for future in wait(pending, return_when=FIRST_COMPLETED).done:
            yield pending.pop(future), _outcome(future)

    try:
        for key in keys:
            try:
                pending[submit(key)] = key
            except (ValueError, RuntimeError) as error:  # Bad data, or a broken executor.
                yield key, error
            if len(pending) >= most:
                yield from finished()
        while pending:
            yield from finished()
    finally:
        for future in pending:
            future.cancel()


def _with_retries(
    submit: Callable[[Any], Future[Any]], keys: Iterable[Any], most: int
) -> Iterator[tuple[Any, Any]]:
    """Do as `_submitted`, and run again the jobs that were under way when a worker died.

    They run one at a time, so that a job which kills its worker fails alone.
    """
    for attempt in range(_ATTEMPTS):
        lost = []
        for key, result in _submitted(submit, keys, 1 if attempt else most):
            if isinstance(result, BrokenExecutor) and attempt + 1 < _ATTEMPTS:
                lost.append(key)
            else:
                yield key, result
        keys = lost


def run_jobs(
    function: Callable[..., Any],
    keys: Sequence[Any],
    arguments: Callable[[Any], tuple[Any, ...]],
    execution: Execution,
) -> Iterator[tuple[Any, Any]]:
    """Yield each key with ``function(*arguments(key), cores)``, or its exception, as jobs finish.

    A job's arguments are built only when its turn is near.
    """
    executor = execution.executor
    is_dask_client = hasattr(executor, "get_executor")  # Its own futures are of another kind.
    if executor is not None and (is_dask_client or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as client.get_executor()."
        )
    workers = core_count(execution.cores)

    def inline() -> Iterator[tuple[Any, Any]]:
        for key in keys:
            try:
                yield key, function(*arguments(key), workers)
            except Exception as error:
                yield key, error

    def submit(key: Any) -> Future[Any]:
        job_arguments = arguments(key)
        return (executor or _local_pool(workers)).submit(function, *job_arguments, 1)

    # A worker of multiprocessing.Pool is a daemon, and may start no processes of its own.
    if executor is None and (min(workers, len(keys)) <= 1 or current_process().daemon):
        results = inline()
    else:
        results = _with_retries(submit, keys, _MAX_PENDING if executor else 2 * workers)
    shown = execution.progressbar and len(keys) > 0
    yield from tqdm(results, "Fitting", len(keys), unit=" fits", disable=not shown)
