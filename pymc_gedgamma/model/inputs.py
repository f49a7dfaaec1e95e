"""From named parameters to the distribution's inputs: the mean equation, scale and drift."""

from typing import Any

import numpy as np

from .._types import Array
from ..inference.target import Values
from ..kernels.arma import pack_lags
from ..kernels.chunk import Chunk
from ..kernels.common import pack
from ..parameters import PATHS
from .spec import HOLIDAY, ROLES, SEASON, Covariates, Spec


def paths_of(values: Values, regressors: Covariates, exp: Any = np.exp) -> dict[str, Any]:
    """Return mu, scale and drift, before any lags; takes arrays or tensors."""

    def combination(role: str, first: Any) -> Any:
        # A sum of columns, unlike a matrix product, gives a day the same bits at any length.
        if role in regressors:
            for j, column in enumerate(regressors[role].T):
                first = first + values[ROLES[role].coefficient][..., j, None] * column
        return first

    zero = np.zeros(1)
    scale = regressors.get(SEASON, zero + 1) * regressors.get(HOLIDAY, 1.0)
    if "scale_covariates" in regressors:
        scale = exp(combination("scale_covariates", zero)) * scale
    return {
        "mu": combination("mean_covariates", values["mu"][..., None] if "mu" in values else zero),
        "scale": scale,
        "drift": combination("covariates", zero),
    }


def lags_of(spec: Spec, values: Values) -> Any:
    """Return the `lags` of the mean equation, or None if it has none; takes arrays or tensors."""
    if spec.options.mean == "ar1":
        return pack_lags(values["ar"][..., None], None, (1, 0))
    if spec.options.arma is None:
        return None
    return pack_lags(values.get("ar"), values.get("ma"), spec.options.arma)


def chunk_of(
    spec: Spec, values: Values, y: Array, log_measure: Array, regressors: Covariates
) -> Chunk:
    """Return one series under some draws, whose values have them on the first axis.

    `y` and `log_measure` are over time, and each of the `regressors` over (time, column).
    """
    paths = paths_of(values, regressors)
    location, scale, drift = (np.atleast_2d(paths[name])[:, : len(y)] for name in PATHS)
    return Chunk(
        y,
        log_measure,
        pack(values | spec.gamma_start(values["r"])),
        location,
        scale,
        drift,
        lags_of(spec, values),
        idle_share=spec.decisions.idle_share,
    )
