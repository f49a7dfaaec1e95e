"""A warning for forecasts of a random walk that the gamma filter makes explode.

Every update lifts that filter's state a little, and its heavy tails lift the variance. A stationary
model forgets both, but a random walk adds them up.
"""

from dataclasses import replace

import numpy as np

from ..kernels.chunk import Chunk
from ..kernels.common import ALPHA, PHI, SIGMA2, SIGMA2_FAST
from ..parameters import is_drift_offset
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import about

_DRAWS = 32
_LONGEST = 250  # Steps. Their covariances take memory, and an explosion shows long before.
_TOO_HIGH = 1.5  # The ratio of the gamma filter's volatility to that of the process.


def _excess(fitted: Fitted, chunk: Chunk, horizon: int) -> float:
    """Return how many times more than in the process volatility grows over a horizon."""
    assert fitted.method.residual_moments is not None
    origins = range(chunk.steps, chunk.steps + 1)
    ((_, covariance),) = fitted.method.residual_moments(chunk, origins, horizon)
    exists = fitted.method.finite_moments(chunk)[:, horizon - 1] == 2
    growth = np.where(exists, covariance[:, -1, -1] / covariance[:, 0, 0], np.inf)
    alpha, sigma2, sigma2_fast = chunk.theta[:, [ALPHA, SIGMA2, SIGMA2_FAST]].T
    trend = np.where(is_drift_offset(alpha, sigma2), 0.0, alpha) * (horizon - 1)
    trend += chunk.ahead("drift", chunk.steps, horizon)[:, 1:].sum(axis=1)
    k = chunk.error.k
    expected = np.exp(2 * k * (trend + k * (sigma2 * (horizon - 1) + sigma2_fast)))
    return float(np.sqrt(np.median(np.nan_to_num(growth / expected, nan=np.inf, posinf=np.inf))))


def doubts_about_walks(fitted: Fitted) -> list[str]:
    """Say where a random walk's forecast volatility is far above that of the process."""
    if fitted.method.is_latent or not fitted.features.given_start or fitted.horizon < 2:
        return []
    horizon = min(fitted.horizon, _LONGEST)

    def check(chunk: Chunk) -> str:
        if (chunk.theta[:, PHI] < 1).any():
            return ""
        with np.errstate(all="ignore"):
            excess = _excess(fitted, chunk, horizon)
        if excess < _TOO_HIGH:
            return ""
        size = f"{excess:.1f} times" if excess < 100 else "many times"
        return about(
            fitted,
            chunk.series,
            f"Under the gamma filter, this random walk's forecasts explode: in {horizon} steps, "
            f"volatility is {size} what the random walk itself implies. Fit with "
            'method="lognormal", or forecast from the result of debias.',
        )

    few = replace(fitted, progress=None, shut_times=[[]] * len(fitted.rows)).thinned(_DRAWS)
    return [text for text in map_chunks(few, check, 1, _DRAWS) if text]
