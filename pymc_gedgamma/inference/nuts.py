"""NUTS by nutpie on a target's own gradient, which needs no compiling."""

from typing import Any

import numpy as np

from .._types import Array
from .target import Target

_NAMES = {
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
}
_KEPT = (*_NAMES, "diverging", "energy", "step_size", "n_steps")


def run_nuts(
    target: Target, centre: Array, covariance: Array, **options: Any
) -> tuple[Array, dict[str, Array]]:
    """Return draws as (chain, draw, coordinate) and their statistics; `options` are nutpie's."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    # Around the mode, whitened coordinates leave the diagonal mass matrix little to learn.
    size = len(centre)
    cholesky = np.linalg.cholesky(covariance)

    def density(x: Array) -> tuple[float, Array]:
        logp, gradient = target.logp_and_gradient(centre + cholesky @ x)
        return logp, gradient @ cholesky

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"z": centre + cholesky @ x},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-0.5, 0.5, size),
    )
    # When nutpie itself waits, it swallows Ctrl-C and returns the unfinished draws as NaN.
    running = nutpie.sample(model, save_warmup=False, blocking=False, **options)
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    stats = {_NAMES.get(name, name): trace["sample_stats"][name].to_numpy() for name in _KEPT}
    return trace["posterior"]["z"].to_numpy(), stats
