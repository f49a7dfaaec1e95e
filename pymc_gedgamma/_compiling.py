"""The first run's compilation: saying that it is under way, and sharing it with a second core."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core import event
from tqdm import tqdm


class _OnCompiling(event.Listener):
    def __init__(self, action: Callable[[], Any]) -> None:
        self.action = action

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__  # None for generated code.
        if str(module).startswith(str(__package__)):
            self.action()

    def on_end(self, _: Any) -> None:
        pass


@cache  # So that it speaks once.
def _announce() -> None:
    tqdm.write("Compiling the kernels. It takes some seconds, and is done once.", sys.stderr)


@contextmanager
def announced(speak: bool) -> Iterator[None]:
    """Say so if a kernel is compiled inside the block."""
    with event.install_listener("numba:compile", _OnCompiling(_announce if speak else int)):
        yield


def compile_for_summary() -> None:
    """Put the kernels of forecasts and of debiasing into the cache on disk."""
    import numpy as np

    from .kernels.chunk import NO_MEASURE, Chunk
    from .kernels.common import pack
    from .kernels.gamma import draws, step, sweep
    from .kernels.methods import LOGNORMAL

    theta = pack({"alpha": 0.0, "phi": 0.5, "sigma2": 0.1})[None]
    one = np.ones((1, 1))
    LOGNORMAL.log_likelihoods(Chunk(np.ones(1), NO_MEASURE, theta, one, one, one))
    inputs = np.ones((1, sweep.ROWS)), step.GAP, one, theta, np.zeros(1, bool)
    draws.outlook(*inputs)
    draws.future(*inputs, 0, np.random.default_rng(0))


@contextmanager
def compiled_alongside(wanted: bool) -> Iterator[Callable[[], None]]:
    """If the cache proves empty, run `compile_for_summary` in another process; yield a wait for it.

    A thread would not do, since Numba compiles one function at a time.
    """
    children: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if wanted and not children:
            code = f"from {__name__} import compile_for_summary; compile_for_summary()"
            # Without -P, the current folder would come first on its path.
            command = [sys.executable, "-P", "-c", code]
            nothing = subprocess.DEVNULL
            children.append(
                subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
            )

    def wait() -> None:
        for child in children:
            child.wait()

    try:
        with event.install_listener("numba:compile", _OnCompiling(start)):
            yield wait
    finally:
        for child in children:
            child.kill()
        wait()
