"""Joint paths of a portfolio.

The copula draws normal scores, and each series turns its own into returns through its one-step
predictive quantiles.
"""

import numpy as np

from .._checks import stream
from .._threads import single_blas_thread
from ..kernels import copula
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..results.fitted import Fitted
from .dependence import all_scores

COPULA_DRAWS = 32
GRID = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 513)  # Of scores, for interpolation.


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

        def fill(chunk: Chunk) -> None:
            e, log_h = fitted.method.steer(
                chunk, scores[chunk.draws, ..., chunk.series], chunk.stream(root)
            )
            out[0, chunk.draws, :, chunk.series] = chunk.to_returns(chunk.steps, e)
            out[1, chunk.draws, :, chunk.series] = chunk.to_volatility(chunk.steps, log_h)

        fitted.each(fill, self.cores)
        return out
