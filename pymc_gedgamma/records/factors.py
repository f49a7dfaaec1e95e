"""Observed factors: the linear map between a portfolio's returns and their parts.

A series' whole return is ``y = loading' f + e``, where `f` holds the returns of the factors and `e`
is its specific return. The parts are the factors themselves and the other series' specific returns.
Each part has its own model, and the copula joins the parts. Without factors, the parts are the
returns, and every map here is the identity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array

_LARGE = 6.0  # Times the mean size of a series' recent returns, which is about five deviations.
_RECENT = 20


def usable_returns(y: Array, factors: Array) -> Array:
    """Make gaps of the returns that cannot be split, because a factor is missing on their day.

    `y` is over time, and `factors` over (factor, time). A large move stays in once the factors
    have begun, so that no gap in a factor hides a crash. It then counts as specific.
    """
    missing = np.isnan(factors).any(axis=0)
    if not missing.any():
        return y
    sizes = pd.Series(np.abs(y)).dropna()
    usual = sizes.rolling(_RECENT).mean().shift().reindex(range(len(y))).to_numpy()
    is_large = (np.abs(y) > _LARGE * usual) & (np.cumsum(~missing) > 0)
    return np.where(missing & ~is_large, np.nan, y)


@dataclass(frozen=True)
class Factors:
    """Which series are factors, and how much each of the others moves with them."""

    numbers: Array
    loadings: Array  # Over (draw, series, factor), with 0 for the factors themselves.

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def estimate(self) -> Array:
        """The posterior mean of the loadings, over (series, factor)."""
        return self.loadings.mean(axis=0)

    @property
    def own(self) -> Array:
        """Over (series, factor): 1 where the series is that factor."""
        return np.eye(self.loadings.shape[1])[:, self.numbers]

    def matrix(self, size: int) -> Array:
        """Return the map from the parts of `size` series to their whole returns."""
        return np.eye(size) + self.estimate @ self.own.T if self else np.eye(size)

    def needed_for(self, series: Sequence[int] | Array) -> Array:
        """Return in order the series that must be simulated to get the returns of some."""
        return np.union1d(series, self.numbers).astype(int)

    def select(self, series: list[int]) -> Factors:
        """Keep some series, among which are all the factors."""
        if not self:
            return self
        numbers = np.array([series.index(number) for number in self.numbers])
        return Factors(numbers, self.loadings[:, series])

    def whole_moments(self, moments: Array) -> Array:
        """Turn how many moments each part has into how many each series has."""
        return np.minimum(moments, moments[self.numbers].min(axis=0, initial=2))

    def whole_covariances(self, covariances: Array) -> Array:
        """Turn the parts' covariances over (..., series, series) into the whole returns'."""
        if not self:
            return covariances
        to_whole = self.matrix(covariances.shape[-1])
        with np.errstate(invalid="ignore"):
            matrices = to_whole @ covariances @ to_whole.T
        return np.where(np.isnan(matrices), np.inf, (matrices + matrices.swapaxes(-1, -2)) / 2)

    def explained(self, rows: Array) -> Array:
        """Return what the factors add to each series, from values over (..., series, time)."""
        factors = np.nan_to_num(rows[..., self.numbers, :], posinf=np.inf, neginf=-np.inf)
        # A sum of columns, unlike a matrix product, gives a day the same bits at any length.
        total = np.zeros(rows.shape)
        for k, column in enumerate(self.estimate.T):
            total += column[:, None] * factors[..., k, None, :]
        return total

    def split(self, rows: Array) -> Array:
        """Turn whole returns over (series, time) into their parts."""
        if not self:
            return rows
        usable = np.array([usable_returns(y, rows[self.numbers]) for y in rows])
        usable[self.numbers] = rows[self.numbers]
        return usable - self.explained(rows)

    def add_to_paths(self, paths: Array, moves: Array, rng: np.random.Generator) -> None:
        """Turn simulated parts over (series, horizon, path) into whole returns, in place.

        Each path has its own draw of the loadings. `moves` tells over (series, horizon) where a
        series' market is open.
        """
        if not self:
            return
        draws = rng.integers(len(self.loadings), size=paths.shape[-1])
        for series in np.setdiff1d(range(len(paths)), self.numbers):
            loadings = self.loadings[draws, series].T[:, None]
            paths[series] += moves[series, :, None] * (loadings * paths[self.numbers]).sum(axis=0)

    def whole_deviations(self, deviations: Array, correlations: Array | None = None) -> Array:
        """Turn the parts' standard deviations over (..., series, time) into the whole returns'.

        `correlations` holds each part's with the factors, over (series, factor, time or 1). By
        default the parts are uncorrelated.
        """
        if not self:
            return deviations
        correlations = self.own[..., None] if correlations is None else correlations
        with np.errstate(invalid="ignore", over="ignore"):
            moves = [
                np.where(column[:, None] == 0, 0.0, column[:, None] * deviations[..., [number], :])
                for column, number in zip(self.estimate.T, self.numbers, strict=True)
            ]
            variances = deviations**2
            for k, move in enumerate(moves):
                variances = variances + 2 * move * deviations * correlations[:, k]
                for other, number in zip(moves, self.numbers, strict=True):
                    variances = variances + move * other * correlations[number, k]
        whole = np.sqrt(np.where(np.isnan(variances), np.inf, np.maximum(variances, 0)))
        return np.where(deviations > 0, whole, deviations)  # A market that is shut has no move.


NO_FACTORS = Factors(np.empty(0, int), np.empty((1, 0, 0)))
