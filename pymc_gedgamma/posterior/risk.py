"""Value at risk and expected shortfall."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import positive_integer, probabilities, require_memory, seed_sequence, stream, warn
from ..kernels import errors
from ..kernels.common import KAPPA, NU, PHI, RHO, SIGMA2, Array, R
from ..kernels.gamma_states import predictions
from .fitted import GRID_FAILURE, Case, Fitted
from .forecasts import continuations
from .inputs import load
from .mixture import daily_mixtures


def _has_mean(fitted: Fitted, case: Case) -> bool:
    """Tell whether returns several steps ahead have a mean."""
    theta, r = case.theta, case.theta[R]
    if fitted.method == "gamma":
        # The predictive tail index is r / vp, and vp follows from the gaps alone.
        e = np.r_[case.inputs[0], np.ones(fitted.horizon)]
        return bool(predictions(e, np.zeros(len(e)), theta, len(case.inputs[0]))[3].max() < r)
    # Leverage puts exp(pull * error) into later volatility, which only thin tails can bear.
    if theta[RHO] == 0 or (r > 1 and np.isinf(theta[NU])):
        return True
    stretch = 1 + theta[KAPPA] * np.sign(theta[RHO]) if theta[PHI] >= 0 else 1 + abs(theta[KAPPA])
    pull = abs(theta[RHO]) * math.sqrt(theta[SIGMA2]) * stretch
    return bool(r == 1 and pull < math.exp(errors.constants(theta)[1]))


def _simulated(
    fitted: Fitted, levels: Array, simulations: int, random_seed: Any, cores: int | None
) -> Array:
    if simulations * levels.min() < 20:
        needed = math.ceil(20 / levels.min())
        raise ValueError(f"level={levels.min():g} needs simulations={needed} or more.")
    root, count = seed_sequence(random_seed), -(-simulations // fitted.count)
    shape = (len(fitted.rows), fitted.count, count)
    require_memory(np.prod(shape, dtype=float), "The simulations", "Lower simulations.")
    totals, finite = np.empty(shape), np.ones(len(fitted.rows), bool)

    def fill(number: int, cases: Iterator[Case]) -> None:
        rng = stream(root, number)
        for case in cases:
            totals[case.series, case.draw] = continuations(fitted, case, count, rng)[0].sum(axis=1)
            if not _has_mean(fitted, case):
                finite[case.series] = False

    fitted.each(fill, cores)
    out = np.empty((len(totals), len(levels), 2))
    for i, losses in enumerate(-totals.reshape(len(totals), -1)):
        for j, bound in enumerate(np.quantile(losses, 1 - levels)):
            out[i, j] = bound, losses[losses >= bound].mean() if finite[i] else np.inf
    return out


def value_at_risk(
    idata: Any,
    level: Any = 0.01,
    horizon: int = 1,
    *,
    model: Any = None,
    var_name: str | None = None,
    returns: Any = None,
    simulations: int = 200_000,
    random_seed: Any = None,
    cores: int | None = None,
    **inputs: Any,
) -> xr.Dataset:
    """Compute value at risk and expected shortfall of the return summed over the horizon.

    Both belong to the predictive mixture over all posterior draws, so they include parameter
    uncertainty. One step ahead they are in closed form; beyond, they are simulated.

    Parameters
    ----------
    idata, model, var_name, returns, random_seed, cores, **inputs
        As in `forecast`.
    level : float or sequence of float, default 0.01
        Probability of a worse loss, below 0.5.
    horizon : int, default 1
        Number of steps.
    simulations : int, default 200000
        Number of paths when `horizon` is above 1.

    Returns
    -------
    xarray.Dataset
        ``value_at_risk`` and ``expected_shortfall`` as positive losses in the units of the
        returns, over the series and, for several levels, ``level``. Where the loss has no mean,
        the shortfall is inf and a warning says so.
    """
    levels = probabilities("level", level, below=0.5)
    fitted = load(idata, model, var_name, returns, positive_integer("horizon", horizon), **inputs)
    if horizon > 1:
        out = _simulated(
            fitted, levels, positive_integer("simulations", simulations), random_seed, cores
        )
    elif laws := next(daily_mixtures(fitted, fitted.y.shape[-1], cores), None):
        out = np.array([[law.risk(x) for x in levels] for law in laws])
    else:
        raise ValueError(GRID_FAILURE)
    if np.isinf(out).any():
        warn(
            "Expected shortfall does not exist and is reported as inf: under some draws the loss "
            "has no mean. That happens when the gamma filter's law is very diffuse, and beyond one "
            "step when leverage meets Student-t errors or r < 1. Value at risk is unaffected."
        )
    variables = {"value_at_risk": out[..., 0], "expected_shortfall": out[..., 1]}
    result = fitted.dataset(variables, last=pd.Index(levels, name="level")).assign_coords(
        horizon=horizon
    )
    return result if np.ndim(level) else result.squeeze("level")
