"""Observed factors: the linear map between a portfolio's returns and their parts.

A series' whole return is ``y = loading' f + e``, where `f` holds the returns of the factors and `e`
is its specific return. The parts are the factors themselves and the other series' specific returns.
Each part has its own model, and the copula joins the parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from .builtin import BuiltinFit
from .fitted import Labelled
from .names import SERIES
from .portfolio import PortfolioFit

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


class Factors(NamedTuple):
    """Which series are factors, and how much each of the others moves with them."""

    numbers: Array
    loadings: Array  # Over (draw, series, factor), with 0 for the factors themselves.

    @property
    def estimate(self) -> Array:
        """The posterior mean of the loadings, over (series, factor)."""
        return self.loadings.mean(axis=0)

    @property
    def own(self) -> Array:
        """Over (series, factor): 1 where the series is that factor."""
        return np.eye(self.loadings.shape[1])[:, self.numbers]

    @property
    def matrix(self) -> Array:
        """The map from the parts to the whole returns, over (series, part)."""
        return np.eye(self.loadings.shape[1]) + self.estimate @ self.own.T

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
        usable = np.array([usable_returns(y, rows[self.numbers]) for y in rows])
        usable[self.numbers] = rows[self.numbers]
        return usable - self.explained(rows)

    def split_fit(self, whole: BuiltinFit) -> BuiltinFit:
        """Do the same in the record of a fit."""
        return replace(whole, y=whole.y.copy(data=self.split(whole.rows)))

    def add_to_paths(self, paths: Array, moves: Array, rng: np.random.Generator) -> None:
        """Turn simulated parts over (series, horizon, path) into whole returns, in place.

        Each path has its own draw of the loadings. `moves` tells over (series, horizon) where a
        series' market is open.
        """
        draws = rng.integers(len(self.loadings), size=paths.shape[-1])
        for series in np.setdiff1d(range(len(paths)), self.numbers):
            loadings = self.loadings[draws, series].T[:, None]
            paths[series] += moves[series, :, None] * (loadings * paths[self.numbers]).sum(axis=0)

    def whole_deviations(self, deviations: Array, correlations: Array) -> Array:
        """Turn the parts' standard deviations over (..., series, time) into the whole returns'.

        `correlations` holds each part's with the factors, over (series, factor, time or 1).
        """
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


@dataclass(frozen=True, kw_only=True)
class FactorFit(PortfolioFit):
    """A portfolio with factors. Its `y` holds whole returns, and its chunks hold their `parts`."""

    factors: Factors
    # The label or labels that a user selected, if that left out a factor, which is here anyway.
    selection: Any = None

    @cached_property
    def parts(self) -> PortfolioFit:  # noqa: D102
        margins = self.factors.split_fit(self)
        return PortfolioFit.joining(margins, self.copula, unselected=self.unselected)

    @cached_property
    def spans(self) -> list[slice]:  # noqa: D102
        return self.parts.spans

    @property
    def margins(self) -> BuiltinFit:  # noqa: D102
        return self.parts.margins

    def needed_for(self, series: Sequence[int] | Array) -> Array:  # noqa: D102
        return np.union1d(series, self.factors.numbers).astype(int)

    def select(self, series: Sequence[int] | Array) -> Any:
        """Keep some series. Without every factor among them, the result is that of their parts."""
        chosen = list(series)
        if not set(self.factors.numbers) <= set(chosen):
            return self.parts.select(chosen)
        numbers = np.array([chosen.index(number) for number in self.factors.numbers])
        factors = Factors(numbers, self.factors.loadings[:, chosen])
        return replace(super().select(chosen), factors=factors)

    def exposures(self, weights: Array) -> Array:  # noqa: D102
        return weights @ self.factors.matrix

    def whole_moments(self, moments: Array) -> Array:  # noqa: D102
        return np.minimum(moments, moments[self.factors.numbers].min(axis=0))

    def rough_whole(self, deviations: Array) -> Array:  # noqa: D102
        return self.factors.whole_deviations(deviations[:, None], self.factors.own[..., None])[:, 0]

    def shown(self, result: Labelled) -> Labelled:  # noqa: D102
        if self.selection is None:
            return result
        return result.sel({SERIES: self.selection}) if SERIES in result.dims else result
