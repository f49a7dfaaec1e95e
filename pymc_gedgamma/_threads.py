"""Threads for the kernels, which release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

from ._checks import positive_integer

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count(cores: int | None) -> int:
    """Return the number of threads to use; by default Numba's, which is every usable core."""
    if cores is None:
        return int(numba.config.NUMBA_NUM_THREADS)
    return positive_integer("cores", cores)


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
