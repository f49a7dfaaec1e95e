"""Threads for the kernels, which release the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numba
from tqdm import tqdm

from ._checks import positive_integer

Item = TypeVar("Item")
Result = TypeVar("Result")
_BLAS_LOCK = threading.Lock()


@cache
def _usable_cores() -> int:
    import loky  # It reads a container's quota, which Numba does not.

    return min(int(numba.config.NUMBA_NUM_THREADS), int(loky.cpu_count()))


def core_count(cores: int | None) -> int:
    """Return the number of threads to use; by default every usable core."""
    return _usable_cores() if cores is None else positive_integer("cores", cores)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _release_blas() -> None:
    """Let any thread set the next limit.

    From threadpoolctl 3.8 the thread that sets one owns OpenBLAS until a ``with`` block ends, and
    the limits of other threads, the user's among them, are silently ignored.
    """
    with _blas().limit(limits=None):
        pass


@dataclass
class _Library:
    """A BLAS library, and the threads that have limited it."""

    controller: Any
    limits: dict[int, Any] = field(default_factory=dict)  # By thread.
    first_limit: Any = None  # It knows the process's own number of threads.
    is_per_thread: bool = False  # As with MKL and OpenMP. It shows once two threads overlap.

    def enter(self) -> None:
        if self.limits and self.controller.lib_controllers[0].num_threads != 1:
            self.is_per_thread = True
        limit = self.controller.limit(limits=1)
        self.first_limit = self.first_limit if self.limits else limit
        self.limits[threading.get_ident()] = limit

    def leave(self) -> None:
        own = self.limits.pop(threading.get_ident())
        if self.is_per_thread:
            own.restore_original_limits()
        elif not self.limits:
            self.first_limit.restore_original_limits()


@cache
def _libraries() -> list[_Library]:
    return [_Library(_blas().select(filepath=x.filepath)) for x in _blas().lib_controllers]


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, until the last caller that shares the limit leaves.

    On small matrices its threads cost more than they save, and make the bits depend on the cores.
    """
    with _BLAS_LOCK:
        entered = [x for x in _libraries() if threading.get_ident() not in x.limits]
        for library in entered:
            library.enter()
        _release_blas()
    try:
        yield
    finally:
        with _BLAS_LOCK:
            for library in entered:
                library.leave()
            _release_blas()


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], cores: int | None
) -> Iterator[Result]:
    """Map in parallel and in order, holding only a few items and results at a time."""
    workers = core_count(cores)
    if workers == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def with_progress(items: Iterable[Item], total: int, label: str | None) -> Iterator[Item]:
    """Show a bar once some work has proved slow, unless it has no label."""
    return iter(items if label is None else tqdm(items, label, total, leave=False, delay=1.5))
