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
    """Put the forecast's kernel and the exact likelihood, into the cache on disk."""
    import numpy as np

    from .kernels import common
    from .kernels.exact.forward import forward
    from .kernels.gamma import draws as gamma_draws
    from .kernels.gamma import step as gamma_step
    from .kernels.gamma import sweep as gamma_lanes

    theta = common.pack({"alpha": 0.0, "phi": 0.5, "sigma2": 0.1})
    gamma_draws.future(
        last=np.ones((1, gamma_lanes.ROWS)),
        before=gamma_step.GAP,
        drift=np.zeros((1, 1)),
        theta=theta[None],
        closed=np.zeros(1, bool),
        count=0,
        rng=np.random.default_rng(0),
    )
    forward(np.ones(1), np.zeros(1), theta, False, np.empty(1))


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
            command, nothing = [sys.executable, "-P", "-c", code], subprocess.DEVNULL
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
