"""Joint paths of a portfolio.

The copula draws normal scores, and each series turns its own into returns through its one-step
predictive quantiles.
"""

from dataclasses import replace

import numpy as np

from .._checks import stream
from .._threads import single_blas_thread
from ..filtering.paths import to_returns
from ..filtering.pointwise import pooled_residuals
from ..filtering.predictive import Mixtures
from ..kernels import copula
from ..kernels.chunk import Points
from ..kernels.common import ALPHA, NU, PHI, RHO, SIGMA2, Array
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.gamma import states as gamma_states
from ..results.fitted import Chunk, Fitted

COPULA_DRAWS = 32
GRID = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 513)  # Of scores, for interpolation.
_NODES = np.linspace(-6, 6, 121)
_TOLERANCE = 1e-4


def _score_draws(rows: Array) -> int:
    """Return how many draws to average scores over; fewer do where the posteriors are narrow."""
    shortest = int(np.sum(~np.isnan(rows), axis=1).min())
    return int(np.clip(100_000 // max(shortest, 1), 32, 100))


def all_scores(
    fitted: Fitted, known: Array | None, cores: int | None, size: int | None = None
) -> Array:
    """Return the normal scores over (time, series), of which the first may be `known`."""
    known = np.empty((0, len(fitted.rows))) if known is None else known[: fitted.steps]
    if len(known) == fitted.steps:
        return known
    count = _score_draws(fitted.rows[:, : len(known) or None])  # Later days have no say in it.
    later = replace(fitted, start=len(known), horizon=0).thinned(count)
    return np.r_[known, pooled_residuals(later, cores, size)["normal_score"].T]


def some_draws(theta: Array) -> Array:
    """Keep as many of the copula's draws as are worth filtering."""
    return theta[np.linspace(0, len(theta) - 1, min(COPULA_DRAWS, len(theta))).astype(int)]


def _score_paths(
    q: Array, qbar: Array, theta: Array, count: int, horizon: int, rng: np.random.Generator
) -> Array:
    """Return scores over (path, horizon, series), from one draw's Q.

    A later Q is a weighted sum of the first, of `qbar` and of each step's ``n n'``. So a sum of
    independent normals has it as covariance, and no path needs a matrix of its own.
    """
    (a, b, nu), size = theta, len(q)
    roots, variates = (
        (np.linalg.cholesky(q).T, np.linalg.cholesky(qbar).T),
        copula.t_variates(GRID, nu),
    )
    out, diagonal = np.empty((count, horizon, size)), np.tile(q.diagonal(), (count, 1))
    for step in range(horizon):
        z = b ** (step / 2) * rng.standard_normal((count, size)) @ roots[0]
        if step:
            anchor = (1 - a - b) * (1 - b**step) / (1 - b)
            z += anchor**0.5 * rng.standard_normal((count, size)) @ roots[1]
            shocks = rng.standard_normal((count, 1, step)) * np.sqrt(a * b ** np.arange(step)[::-1])
            z += (shocks @ out[:, :step])[:, 0]
        z /= np.sqrt(diagonal * rng.chisquare(nu, (count, 1)) / nu)
        out[:, step] = np.interp(z, variates, GRID)
        diagonal = 1 - a - b + a * out[:, step] ** 2 + b * diagonal
    return out


def _standard_quantiles(chunk: Chunk, variances: Array, scores: Array) -> Array:
    """Turn scores over (draws, paths, horizon) into residuals under a predicted ``ln h`` of 0."""
    draws, paths, horizon = scores.shape
    if paths > len(_NODES):
        nodes = np.broadcast_to(_NODES[:, None], (draws, len(_NODES), horizon))
        table, place = _standard_quantiles(chunk, variances, nodes), (scores + 6) * 10
        cell = np.clip(place.astype(int), 0, len(_NODES) - 2)
        low, high = (np.take_along_axis(table, cell + i, axis=1) for i in (0, 1))
        return low + (place - cell) * (high - low)
    draw, _, step = np.indices(scores.shape).reshape(3, -1)
    ones = np.ones(scores.size)
    points = Points(np.arange(scores.size), draw, ones, 0 * ones, variances[step, draw])
    return (
        Mixtures.standard(chunk, points).quantile(scores.ravel(), _TOLERANCE).reshape(scores.shape)
    )


def _gamma_margin(fitted: Fitted, chunk: Chunk, scores: Array, rng: np.random.Generator) -> Array:
    variances = gamma_states.future_variances(chunk.block, chunk.steps)
    given = _standard_quantiles(chunk, variances, scores)
    origins, (_, count, horizon) = range(chunk.steps, chunk.steps + 1), scores.shape
    return np.array(next(gamma_states.futures(chunk.block, origins, horizon, count, rng, given)))


def _exact_margin(fitted: Fitted, chunk: Chunk, scores: Array, rng: np.random.Generator) -> Array:
    """Do as `_gamma_margin`. A grid for each path would be too slow, so its ``ln h`` is normal."""
    (draws, paths, horizon), out = scores.shape, np.empty((2, *scores.shape))
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights, cell = weights / weights.sum(), np.arange(paths).repeat(len(nodes))
    drift = chunk.block.since("drift", chunk.steps).T + np.zeros((draws, horizon))
    predictions = fitted.kernels.predictions(chunk.block.until(chunk.steps + 1), chunk.steps)
    for i, (first, theta) in enumerate(zip(predictions, chunk.block.theta, strict=True)):
        if not len(first.day):
            raise ValueError(GRID_FAILURE)
        mean = np.full(paths, first.weight @ first.log_h)
        variance = np.full(paths, first.weight @ (first.log_h - mean[0]) ** 2)
        for step in range(horizon):
            log_h = mean[:, None] + np.sqrt(variance)[:, None] * nodes
            points = Points(cell, 0 * cell + i, np.tile(weights, paths), log_h.ravel(), 0.0 * cell)
            law = Mixtures.standard(chunk, points)
            e = law.quantile(scores[i, :, step], _TOLERANCE)
            u = law.locate(e)[1].reshape(log_h.shape)
            if np.isfinite(nu := theta[NU]):
                u = (nu + 1) / 2 * np.log1p(2 * u / nu)
            fit = np.log(weights) - chunk.k[i] * log_h - u
            after = np.exp(fit - fit.max(axis=1, keepdims=True))
            after /= after.sum(axis=1, keepdims=True)
            centre = np.sum(after * log_h, axis=1)
            spread = np.sqrt(np.sum(after * (log_h - centre[:, None]) ** 2, axis=1))
            out[:, i, :, step] = e, centre + spread * rng.standard_normal(paths)
            errors = e[:, None] * np.exp(-chunk.k[i] * log_h)
            moved = theta[PHI] * log_h + theta[RHO] * theta[SIGMA2] ** 0.5 * errors
            mean = np.sum(after * moved, axis=1)
            variance = np.sum(after * (moved - mean[:, None]) ** 2, axis=1)
            variance += theta[SIGMA2] * (1 - theta[RHO] ** 2)
            mean += theta[ALPHA] + drift[i, min(step + 1, horizon - 1)]
    return out


class JointPaths:
    """Paths over the horizon of a fitted portfolio."""

    def __init__(self, fitted: Fitted, cores: int | None) -> None:
        own = fitted.require_copula()
        self.fitted, self.cores = fitted, cores
        self.qbar, self.theta = own.qbar, some_draws(own.theta)
        self.q = copula.run(all_scores(fitted, own.scores, cores), self.qbar, self.theta)[1]

    @single_blas_thread()
    def draw(self, count: int, root: np.random.SeedSequence) -> Array:
        """Return returns and volatility, each over (draws, `count` paths, series, horizon)."""
        fitted, rng, groups = self.fitted, stream(root, 0, 0, 0), len(self.theta)
        scores: Array = np.empty((fitted.count * count, fitted.horizon, len(fitted.rows)))
        for i, (q, theta) in enumerate(zip(self.q, self.theta, strict=True)):
            own = scores[i::groups]
            own[:] = _score_paths(q, self.qbar, theta, len(own), fitted.horizon, rng)
        scores = scores.reshape(fitted.count, count, *scores.shape[1:])
        out = np.empty((2, fitted.count, count, len(fitted.rows), fitted.horizon))
        margin = _gamma_margin if fitted.method == "gamma" else _exact_margin

        def fill(chunk: Chunk) -> None:
            e, log_h = margin(
                fitted, chunk, scores[chunk.draws, ..., chunk.series], chunk.stream(root)
            )
            out[:, chunk.draws, :, chunk.series] = to_returns(chunk, chunk.steps, e, log_h)

        fitted.each(fill, self.cores)
        return out
