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
from ..data.calendar import span_of

_LARGE = 6.0  # Times the mean size of a series' recent returns, which is about five deviations.
_RECENT = 20
_LONGEST_SPAN = 10  # The most returns of a series that are set against one of a factor.


def _usable_returns(y: Array, factors: Array) -> Array:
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


def over_same_periods(y: Array, factors: Array, spans_gaps: Sequence[bool]) -> tuple[Array, Array]:
    """Return a series' returns over time, and the factors' over (factor, time), to be compared.

    `spans_gaps` tells whether the series' next return spans a gap of its own, and whether the
    factors' do theirs. If so, the other side's returns are added up over the same period.
    """
    has_own, has_factors = ~np.isnan(y), ~np.isnan(factors).any(axis=0)
    both = has_own & has_factors
    usable, moves = _usable_returns(y, factors), np.nan_to_num(factors)
    if both.all() or not any(spans_gaps):
        return usable, moves
    period = np.cumsum(both) - both  # Each ends on a day that both have.
    alone = has_own & ~has_factors
    so_far = pd.Series(alone).groupby(period).cumsum().to_numpy()
    is_pooled = (period > 0) & (so_far <= _LONGEST_SPAN)
    waiting = is_pooled & alone & spans_gaps[1]
    counted = both | waiting | (is_pooled & ~has_own & spans_gaps[0])
    ends = both & is_pooled
    usable = np.where(waiting, np.nan, usable)
    usable[ends] = np.bincount(period, np.where(counted & has_own, y, 0.0))[period[ends]]
    for row in moves:
        row[ends] = np.bincount(period, row * counted)[period[ends]]
    return usable, moves


def _carried(moves: Array, is_open: Array, waiting: Array) -> Array:
    """Add the factors' moves over (factor, horizon, path) into a series' next open step.

    `waiting` holds each factor's moves since the series' last return.
    """
    totals = np.cumsum(moves, axis=1)[:, is_open] + waiting[:, None, None]
    carried = np.zeros(moves.shape)
    carried[:, is_open] = np.diff(totals, axis=1, prepend=0.0)
    return carried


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

    def whole_covariances(self, covariances: Array, exposed: Array | None = None) -> Array:
        """Turn the parts' covariances over (..., series, series) into the whole returns'.

        For sums, `exposed` tells over (series, step) which of the factors' steps reach a series. A
        variance that does not exist makes inf of its own series' entries, and of those that it
        reaches as a factor.
        """
        to_whole = self.matrix(covariances.shape[-1])
        is_infinite = ~np.isfinite(covariances.diagonal(0, -2, -1))
        if not self and not is_infinite.any():
            return covariances
        finite = np.where(np.isfinite(covariances), covariances, 0.0)
        matrices = to_whole @ finite @ to_whole.T
        if self and exposed is not None and exposed.shape[1]:
            loadings = to_whole[:, self.numbers]
            of_factors = finite[..., self.numbers[:, None], self.numbers]
            shared = 1.0 * exposed @ exposed.T / exposed.shape[1]
            matrices -= (loadings @ of_factors @ loadings.T) * (1 - shared)
            is_idle = ~exposed.any(axis=1) & (finite.diagonal(0, -2, -1) == 0)
            matrices *= np.outer(~is_idle, ~is_idle)
        spoilt = is_infinite @ (to_whole != 0).T
        matrices = (matrices + matrices.swapaxes(-1, -2)) / 2
        return np.where(spoilt[..., None] | spoilt[..., None, :], np.inf, matrices)

    def explained(self, rows: Array) -> Array:
        """Return what the factors add to each series, from values over (..., series, time)."""
        factors = np.nan_to_num(rows[..., self.numbers, :], posinf=np.inf, neginf=-np.inf)
        # A sum of columns, unlike a matrix product, gives a day the same bits at any length.
        total = np.zeros(rows.shape)
        for k, column in enumerate(self.estimate.T):
            total += column[:, None] * factors[..., k, None, :]
        return total

    def split(self, rows: Array, spans_gaps: Sequence[Sequence[bool]]) -> Array:
        """Turn whole returns over (series, time) into their parts; see `over_same_periods`."""
        parts = rows.copy()
        for series in np.setdiff1d(range(len(rows)), self.numbers) if self else ():
            y, moves = over_same_periods(rows[series], rows[self.numbers], spans_gaps[series])
            # A sum of rows, unlike a matrix product, gives a day the same bits at any length.
            parts[series] = y - sum(self.estimate[series, :, None] * moves)
        return parts

    def waiting_moves(self, rows: Array) -> Array:
        """Return over (series, factor) the factors' moves since each series' last return."""
        moves = np.nan_to_num(rows[self.numbers])
        return np.array([moves[:, span_of(row).stop :].sum(axis=1) for row in rows])

    def add_to_paths(
        self, paths: Array, is_open: Array, waiting: dict[int, Array], rng: np.random.Generator
    ) -> None:
        """Turn simulated parts over (series, horizon, path) into whole returns, in place.

        Each path has its own draw of the loadings. `is_open` is over (series, horizon). `waiting`
        has the `waiting_moves` of each series whose returns span its gaps.
        """
        if not self:
            return
        draws = rng.integers(len(self.loadings), size=paths.shape[-1])
        for series in np.setdiff1d(range(len(paths)), self.numbers):
            moves = paths[self.numbers]
            if series in waiting and (waiting[series].any() or not is_open[series].all()):
                moves = _carried(moves, is_open[series], waiting[series])
            loadings = self.loadings[draws, series].T[:, None]
            paths[series] += is_open[series, :, None] * (loadings * moves).sum(axis=0)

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
