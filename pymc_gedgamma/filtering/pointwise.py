"""What each observation says about the fit: its log likelihood and its residual."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer
from .._memory import require_memory
from .._types import Array, Data, Posterior, PyMCModel
from ..kernels.chunk import Chunk
from ..kernels.exact.forward import GRID_FAILURE
from ..records.chunks import average_chunks, each_chunk
from ..records.fitted import Fitted
from ..records.labels import added_to, as_dataset, deliver, labelled_as_specific
from ..records.new_data import NewData
from ..storage.loading import load, load_all
from ..updating.days import with_new_days
from ..updating.scores import pooled_residuals

_LOCATION_DRAWS = 32
_NOTABLE_MEAN = 0.05  # The share of the returns' squares that their mean explains.


def step_terms(fitted: Fitted, cores: int | None, start: int = 0) -> Array:
    """Return the returns' log densities from `start` on, over (draws, series, time); 0 at a gap."""
    shape = (fitted.count, len(fitted.rows), fitted.steps - start)
    require_memory(np.prod(shape, dtype=float), "The log likelihoods", "Thin the draws first.")
    out = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        out[chunk.draws, chunk.series] = fitted.method.terms(chunk, start).T

    each_chunk(fitted, fill, cores)
    return out


def without_gaps(data: xr.Dataset, y: xr.DataArray) -> xr.Dataset:
    """Keep the steps at which there is a return; several series then share one dimension."""
    seen = y.notnull()
    if seen.all():
        return data
    dim = str(y.dims[0]) if y.ndim == 1 else "observation"
    places = zip(y.dims, np.nonzero(seen.to_numpy()), strict=True)
    return data.isel({name: xr.Variable(dim, index) for name, index in places})


@documented
def compute_log_likelihood(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Compute each return's one-step log density, for ``az.loo`` and ``az.compare``.

    Unlike ``pm.compute_log_likelihood`` it needs no model for a result of `fit`, and it leaves
    gaps out, whose constant terms ArviZ cannot handle. A realised measure's terms are left
    out too, so that the fit compares with one that has none.

    Parameters
    ----------
    var_name : str, optional
        In a model block, the one variable to cover; by default every observed `GEDGammaSV`.
    extend_inferencedata : bool, default False
        Also add them to the group ``log_likelihood``, where ArviZ looks.

    Returns
    -------
    xarray.Dataset
        The terms over (chain, draw, ..., time). Where several series have gaps, their observed
        values share one dimension, ``observation``.

    See Also
    --------
    arviz.loo : Score a model by these terms.

    References
    ----------
    Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using
    leave-one-out cross-validation and WAIC. Statistics and Computing 27.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.compute_log_likelihood(idata)["y"].shape
    (4, 1000, 500)
    """
    results = None
    for fitted in load_all(idata, model, var_name):
        terms = step_terms(fitted, cores)
        if np.isinf(terms).any():
            raise ValueError(GRID_FAILURE)
        result = fitted.shown(as_dataset(fitted, {fitted.name: terms}, per_draw=True))
        result = labelled_as_specific(fitted, without_gaps(result, fitted.shown(fitted.y)))
        deliver(fitted, result, idata, "log_likelihood", extend_inferencedata)
        results = added_to(results, result, fitted.name)
    assert results is not None
    return results


def sizes_to_show(fitted: Fitted) -> xr.DataArray:
    """Return what volatility is the size of: the returns or, if their mean matters, innovations.

    The result is named after what it holds.
    """

    def add(chunk: Chunk) -> dict[str, Array]:
        return {"location": (chunk.shock_location + 0 * chunk.y).mean(axis=0) * len(chunk)}

    location = average_chunks(fitted.thinned(_LOCATION_DRAWS), add, 1)["location"]
    with np.errstate(invalid="ignore"):
        matters = np.nansum(location**2) > _NOTABLE_MEAN * np.nansum(fitted.rows**2)
    if not matters:
        return fitted.shown(fitted.y).rename("return")
    return fitted.shown(fitted.y - location.reshape(fitted.y.shape)).rename("innovation")


@documented
def residuals(
    idata: Posterior,
    returns: Data | None = None,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    max_draws: int = 100,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Place each return in its one-step predictive distribution, averaged over the posterior.

    Parameters
    ----------
    extend_inferencedata : bool, default False
        Also add the result as the group ``residuals``.

    Returns
    -------
    xarray.Dataset
        ``pit`` and its ``normal_score`` over (..., time), NaN at gaps. Under the model they are
        independent, and uniform and standard normal. With a measure, the same
        for it as ``realized_pit`` and ``realized_normal_score``.

    See Also
    --------
    plot_residuals : Draw them.
    summary : Test them.

    References
    ----------
    Diebold, F., Gunther, T. and Tay, A. (1998). Evaluating density forecasts. International
    Economic Review 39.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> round(float(gg.residuals(idata)["pit"].mean()), 1)
    0.5
    """
    given = NewData(
        returns=returns,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
        mu=mu,
        scale=scale,
        drift=drift,
    )
    fitted = with_new_days(load(idata, model, var_name), given, cores)
    fitted = fitted.thinned(positive_integer("max_draws", max_draws))
    result = fitted.shown(as_dataset(fitted, pooled_residuals(fitted, cores)))
    result = labelled_as_specific(fitted, result)
    return deliver(fitted, result, idata, "residuals", extend_inferencedata)
