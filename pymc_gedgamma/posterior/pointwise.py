"""What each observation says about the fit: its log likelihood and its residual."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from .._checks import positive_integer, require_memory
from ..kernels.common import Array
from ..kernels.methods import FILTERS
from .fitted import GRID_FAILURE, Case, Fitted, deliver
from .inputs import load
from .mixture import Components, error_law


def step_terms(fitted: Fitted, cores: int | None, start: int = 0) -> Array:
    """Return the log densities from `start` on, over (draws, series, time); 0 at a gap."""
    shape = (fitted.count, len(fitted.rows), fitted.y.shape[-1] - start)
    require_memory(np.prod(shape, dtype=float), "The log likelihoods", "Thin the draws first.")
    out = np.empty(shape)

    def fill(_: int, cases: Iterator[Case]) -> None:
        for case in cases:
            terms, _tape = FILTERS[fitted.method].log_densities(
                *(x[None] for x in case.inputs), False
            )
            scale = np.where(np.isnan(case.inputs[0]), 1.0, case.scale)
            out[case.draw, case.series] = terms[0, start:] - np.log(scale[start:])

    fitted.each(fill, cores)
    return out


def compute_log_likelihood(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Compute each return's one-step log density, for ``az.loo`` and ``az.compare``.

    Unlike ``pm.compute_log_likelihood`` it needs no model for a result of `fit`, and it leaves
    gaps out, whose constant terms ArviZ cannot handle.

    Parameters
    ----------
    idata, model, var_name, cores
        As in `smooth`.
    extend_inferencedata : bool, default False
        Also set the group ``log_likelihood``, where ArviZ looks.

    Returns
    -------
    xarray.Dataset
        The terms over (chain, draw, ..., time). Where several series have gaps, their observed
        values share one dimension, ``observation``.
    """
    fitted = load(idata, model, var_name)
    terms, seen = step_terms(fitted, cores), fitted.y.notnull()
    if np.isinf(terms).any():
        raise ValueError(GRID_FAILURE)
    result = fitted.dataset({fitted.name: terms}, per_draw=True)
    if not seen.all():
        dim = fitted.time if seen.ndim == 1 else "observation"
        places = zip(seen.dims, np.nonzero(seen.to_numpy()), strict=True)
        result = result.isel({name: xr.Variable(dim, index) for name, index in places})
    return deliver(result, idata, "log_likelihood", extend_inferencedata)


def residuals(
    idata: Any,
    returns: Any = None,
    *,
    model: Any = None,
    var_name: str | None = None,
    max_draws: int = 100,
    cores: int | None = None,
    extend_inferencedata: bool = False,
    **inputs: Any,
) -> xr.Dataset:
    """Place each return in its one-step predictive distribution, averaged over the posterior.

    Parameters
    ----------
    idata, returns, model, var_name, cores, **inputs
        As in `filter_states`.
    max_draws : int, default 100
        Average over at most this many evenly spaced draws.
    extend_inferencedata : bool, default False
        Also add the result as the group ``residuals``.

    Returns
    -------
    xarray.Dataset
        ``pit`` and its ``normal_score`` over (..., time), NaN at gaps. Under the model they are
        independent, and uniform and standard normal.
    """
    fitted = load(idata, model, var_name, returns, **inputs)
    fitted = fitted.thinned(positive_integer("max_draws", max_draws))
    rows = fitted.rows

    def add(_: int, cases: Iterator[Case]) -> Array:
        sums = np.zeros((2, *rows.shape))
        for case in cases:
            counts, *points = fitted.kernels.predictions(*case.inputs, 0)
            if len(counts) < rows.shape[1]:
                raise ValueError(GRID_FAILURE)
            day = np.repeat(np.arange(len(counts)), counts)
            law = Components.build(*points, case.mu[day], case.scale[day], error_law(case))  # type: ignore[call-arg]
            sums[:, case.series] += [np.bincount(day, x) for x in law.tails(rows[case.series, day])]
        return sums

    tails = sum(fitted.map(add, cores), np.zeros((2, *rows.shape)))
    below, above = np.maximum(tails / tails.sum(axis=0), 1e-300)
    score = np.where(below < above, ndtri(below), -ndtri(above))
    result = fitted.dataset({"pit": below, "normal_score": score})
    return deliver(result, idata, "residuals", extend_inferencedata)
