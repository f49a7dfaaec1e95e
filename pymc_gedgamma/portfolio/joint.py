"""Joint paths of a portfolio, from the model that was fitted.

The copula was fitted to normal scores under each series' pooled one-step distribution, the mixture
over its posterior draws. So it draws such scores, and a series turns them into returns by that same
distribution. Pairing draws instead would add each series' own parameter noise to a hedge.

To filter along a path under every draw would be too slow. The path is filtered at the posterior
mean, and its scores are first widened by the map under which that one draw gives the pooled
distribution. That is exact at the first step. Later steps keep the same map and learn the mean as
they go; they leave out that uncertainty about `phi` and the level matters more with the horizon.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._checks import stream
from .._threads import ordered_map, single_blas_thread, with_progress
from ..filtering.predictive import daily_mixtures
from ..kernels import copula
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.methods import PathsFromScores
from ..kernels.mixture import normal_score
from ..kernels.special import interpolate
from ..model.priors import Prior
from ..results.fitted import Fitted
from ..results.stored import BuiltinFit
from .dependence import predicted_q

GRID = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 513)  # Of scores, for interpolation.
_NODES = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 33)  # Of the map.
_BATCH = 1_000_000  # Steps of all series and paths that are simulated at a time.


def score_paths(
    q: Array, qbar: Array, theta: Array, count: int, horizon: int, rng: np.random.Generator
) -> Array:
    """Return scores over (path, horizon, series), from one Q.

    A later Q is a weighted sum of the first, of `qbar` and of each step's ``n n'``. So a sum of
    independent normals has it as covariance, and no path needs a matrix of its own.
    """
    a, b, nu = theta
    variates = _variates(float(nu))
    out = np.empty((count, horizon, len(q)))
    diagonal = np.tile(q.diagonal(), (count, 1))
    for step in range(horizon):
        known = b**step * q + (1 - a - b) * (1 - b**step) / (1 - b) * qbar
        z = rng.standard_normal((count, len(q))) @ np.linalg.cholesky(known).T
        if step:
            shocks = rng.standard_normal((count, 1, step)) * np.sqrt(a * b ** np.arange(step)[::-1])
            z += (shocks @ out[:, :step])[:, 0]
        z /= np.sqrt(diagonal * rng.chisquare(nu, (count, 1)) / nu)
        out[:, step] = interpolate(z, variates, GRID)
        diagonal = 1 - a - b + a * out[:, step] ** 2 + b * diagonal
    return out


@lru_cache(8)
def _variates(nu: float) -> Array:
    return copula.t_variates(GRID, nu)


class _Margin(NamedTuple):
    """One series at its posterior mean."""

    chunk: Chunk
    origins: range
    paths_from_scores: PathsFromScores
    learning: float  # How far a score moves the later ones, through the estimated mean.

    def paths(
        self, number: int, scores: Array, rng: np.random.Generator, with_volatility: bool = False
    ) -> Array:
        """Turn scores over (horizon, paths) into returns and any volatility, on a first axis."""
        origin = self.origins[number]
        e, log_h = self.paths_from_scores(number, scores, rng, with_volatility)
        returns = (
            self.chunk.to_returns(origin, e.T[None])[0] * self.chunk.traded(e.T.shape, rng)
        ).T
        if log_h is None:
            return returns[None]
        return np.array([returns, self.chunk.to_volatility(origin, log_h.T[None])[0].T])


class JointPaths:
    """Paths after the data, or else over a `horizon` from each of some earlier steps."""

    def __init__(
        self, fitted: Fitted, cores: int | None, origins: range | None = None, horizon: int = 0
    ) -> None:
        self.copula = fitted.require_copula()
        assert isinstance(fitted, BuiltinFit)
        self.fitted = fitted
        self.origins = origins or range(fitted.steps, fitted.steps + 1)
        self.horizon = horizon or fitted.horizon
        self.q = predicted_q(fitted, fitted.steps - self.origins.start, cores)
        self.margins = list(fitted.averaged().map(self._margin, 1))
        size = len(self.margins)
        tables = ordered_map(self._pooled_scores, range(size), cores)
        self.pooled_scores = list(with_progress(tables, size, fitted.progress))

    def _margin(self, chunk: Chunk) -> _Margin:
        missed = self.fitted.steps - chunk.steps  # By a series that ended.
        origins = range(self.origins.start - missed, self.origins.stop - missed)
        paths_from_scores = self.fitted.method.paths_from_scores(chunk, origins, self.horizon)
        estimated = isinstance(self.fitted.specs[chunk.series].priors.get("mu"), Prior)
        observed = np.sum(~np.isnan(chunk.y[: origins.start]))
        return _Margin(chunk, origins, paths_from_scores, float(estimated / observed))

    def _pooled_scores(self, series: int) -> Array:
        """Return over (origin, node) the pooled score where the posterior mean's is at `_NODES`."""
        margin = self.margins[series]
        rng = np.random.default_rng(0)  # A first step's return makes no use of it.
        returns = np.array(
            [margin.paths(i, _NODES[None], rng)[0, 0] for i in range(len(self.origins))]
        )
        alone = replace(
            self.fitted.select([series]), horizon=min(self.fitted.horizon, 1), progress=None
        )
        returns = np.pad(returns, ((0, self.horizon), (0, 0)), "edge")  # The data may go on.
        scores = np.full(returns.shape, np.nan)
        for days, predictive in daily_mixtures(alone, self.origins.start, 1)[0]:
            scores[days] = np.transpose(
                [normal_score(*predictive.tails(x)) for x in returns[days].T]
            )
        scores = scores[: len(self.origins)]
        if np.isnan(scores).any():
            raise ValueError(GRID_FAILURE)
        # Where the market is shut the return is 0 at every node, and there is nothing to map.
        return np.where(np.ptp(scores, axis=1, keepdims=True) > 0, scores, _NODES)

    @single_blas_thread()
    def draw(
        self, number: int, count: int, rng: np.random.Generator, with_volatility: bool = False
    ) -> Array:
        """Return one origin's returns and any volatility, over (kind, series, horizon, paths)."""
        joint = self.copula
        drawn = count if with_volatility else -(-count // 2)
        scores = score_paths(self.q[number], joint.qbar, joint.estimate, drawn, self.horizon, rng)
        if drawn < count:  # The copula is symmetric, so for risk each path serves twice.
            scores = np.concatenate([scores, -scores])[:count]
        out = np.empty((1 + with_volatility, len(self.margins), self.horizon, count))
        for series, margin in enumerate(self.margins):
            pooled = np.ascontiguousarray(scores[..., series].T)
            pooled[1:] += margin.learning * pooled[:-1].cumsum(axis=0)
            widened = interpolate(pooled, self.pooled_scores[series][number], _NODES)
            out[:, series] = margin.paths(number, widened, rng, with_volatility)
        return out

    def sums(
        self,
        number: int,
        count: int,
        horizons: Sequence[int],
        seed_sequence: np.random.SeedSequence,
        cores: int | None,
    ) -> Array:
        """Return the returns summed over some horizons, over (horizon, paths, series)."""
        size = int(np.clip(_BATCH // (len(self.margins) * self.horizon), 500, 20_000))

        def batch(first: int) -> Array:
            paths = self.draw(
                number, min(size, count - first), stream(seed_sequence, number, first)
            )[0]
            return np.array([paths[:, :steps].sum(axis=1).T for steps in horizons])

        firsts = range(0, count, size)
        batches = ordered_map(batch, firsts, cores if len(firsts) > 1 else 1)
        return np.concatenate(
            list(with_progress(batches, len(firsts), self.fitted.progress)), axis=1
        )
