"""A portfolio's covariance matrices: over its horizon, and at one step for every earlier day."""

from dataclasses import fields, replace

import numpy as np
from scipy.special import ndtri

from .._checks import LIMITS
from .._types import Array
from ..data.calendar import span_of
from ..filtering.states import median_variances
from ..kernels.copula import to_correlations
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.mixture import Mixtures
from ..records.chunks import affordable_draws
from ..records.portfolio import PortfolioFit
from ..records.scales import predicted_scales
from .joint import JointPaths
from .limits import require_room
from .one_step import daily_mixtures
from .score_paths import GRID, variates_of
from .variances import term_structure

_LEFT_OUT = 0.001  # The share of each tail that a spread leaves out, since it would rule it.
_EVEN_SCORES = ndtri(np.clip((np.arange(2000) + 0.5) / 2000, _LEFT_OUT, 1 - _LEFT_OUT))
_SCALES = np.geomspace(0.1, 10, 41)
_NODES = GRID[::8]
_DRAWS = 600
_PATH_DRAWS = 400
_STEP_BUDGET = 2_000_000  # Of one series, over all draws; ten times that is for all series.


def _spread(sums: Array) -> Array:
    """Return each series' standard deviation over some paths, without the wildest few."""
    low, high = np.quantile(sums, [_LEFT_OUT, 1 - _LEFT_OUT], axis=0)
    return np.clip(sums, low, high).std(axis=0)


def _last_quantiles(fitted: PortfolioFit, series: int) -> Array:
    """Return a series' predicted quantiles at `_NODES` on its last day, at the posterior mean."""
    alone = replace(fitted.one(series), horizon=0).averaged()
    stop = span_of(alone.rows[0]).stop
    found = next(daily_mixtures(alone.until(stop), stop - 1, 1)[0], None)
    if found is None:
        raise ValueError(GRID_FAILURE)
    _, one_day = found
    copies = Mixtures(*(np.tile(getattr(one_day, x.name), len(_NODES)) for x in fields(Mixtures)))
    days = np.repeat(np.arange(len(_NODES)), len(one_day.day))
    return replace(copies, day=days).quantile(_NODES, 1e-4)


def _widening(fitted: PortfolioFit, scales: Array) -> Array:
    """Return by how much common volatility multiplies each series' standard deviation.

    `scales` multiply the Student-t variates, and are over (time, series) like the result.
    """
    variates = variates_of(fitted.copula.nu)
    even = np.interp(_EVEN_SCORES, GRID, variates)
    scores = np.interp(_SCALES[:, None] * even, variates, GRID)
    columns = []
    for series, column in enumerate(np.log(scales).T):
        spreads = np.log(np.interp(scores, _NODES, _last_quantiles(fitted, series)).std(axis=1))
        at_one = np.interp(0.0, np.log(_SCALES), spreads)
        columns.append(np.exp(np.interp(column, np.log(_SCALES), spreads) - at_one))
    return np.transpose(columns)


def _whole_covariances(fitted: PortfolioFit, correlations: Array, deviations: Array) -> Array:
    """Join the parts' correlations and deviations, and map them through any factors."""
    with np.errstate(invalid="ignore"):
        covariances = correlations * deviations[..., None] * deviations[..., None, :]
    exposed = fitted.exposed_steps() if fitted.horizon else None
    return fitted.factors.whole_covariances(covariances, exposed)


def _one_step_covariances(fitted: PortfolioFit, scales: Array, deviations: Array) -> Array:
    """Return covariances over (time, series, series).

    They come from the copula's scale matrices, and from each part's own standard deviation over
    (time, series).
    """
    if fitted.copula.common is not None:
        deviations = deviations * _widening(fitted, np.sqrt(scales.diagonal(0, 1, 2)))
    return _whole_covariances(fitted, to_correlations(scales), deviations)


def covariance_history(fitted: PortfolioFit, cores: int | None, finite: bool) -> Array:
    """Return each step's matrix as predicted a step before.

    A series that has ended keeps the variance that it had then. If all are to be `finite`, as for
    correlations, a variance that does not exist gives way to the series' largest that does, or else
    to that of its returns.
    """
    size, days = fitted.shape
    draws = affordable_draws(fitted, _DRAWS, _STEP_BUDGET * min(10 / size, 1))
    variances = median_variances(fitted.parts.thinned(draws), cores)
    for row, span in zip(variances, fitted.spans, strict=True):
        if (last := span.stop - fitted.start) < days:
            row[max(last, 0) :] = row[max(last, 0)]
    if finite:
        for row, returns in zip(variances, fitted.parts.rows, strict=True):
            exists = np.isfinite(row)
            row[~exists] = row[exists].max(initial=np.nanvar(returns))
    scales = predicted_scales(fitted.copula, days)[:-1]
    return _one_step_covariances(fitted, scales, np.sqrt(variances.T))


def covariance_ahead(
    fitted: PortfolioFit, count: int, seed: np.random.SeedSequence, cores: int | None
) -> Array:
    """Return the covariance of the sums, from each part's own standard deviation and some paths."""
    if fitted.horizon > 1:
        require_room(fitted.horizon * count, 5.0 * count * len(fitted.rows))
    terms = term_structure(fitted.parts, min(10 * count, LIMITS["simulations"]), seed, cores)
    deviations = terms["total_volatility"].to_numpy()[:, -1]
    if fitted.horizon == 1:
        return _one_step_covariances(fitted, predicted_scales(fitted.copula, 0), deviations[None])[
            0
        ]
    paths = JointPaths(fitted.parts.thinned(_PATH_DRAWS), cores)
    (sums,) = paths.sums(0, count, [fitted.horizon], seed, cores)
    is_idle = np.ptp(sums, axis=0) == 0  # Such a series is shut throughout.
    # Normal scores, as the copula has at one step. Heavy tails would make plain ones noisy.
    ranks = sums.argsort(axis=0).argsort(axis=0)
    correlation = np.atleast_2d(np.corrcoef(ndtri((ranks + 0.5) / count).T))
    if fitted.copula.common is not None:
        (unscaled,) = paths.without_common_scale().sums(0, count, [fitted.horizon], seed, cores)
        deviations = deviations * _spread(sums) / np.where(is_idle, 1.0, _spread(unscaled))
    return _whole_covariances(fitted, correlation, deviations)
