"""The record of a portfolio: the fit of each series, and what joins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from .._types import Array
from .builtin import BuiltinFit
from .copula import Copula
from .factors import NO_FACTORS, Factors
from .fitted import Fitted


def specific_returns(whole: BuiltinFit, factors: Factors) -> xr.DataArray:
    """Return what the filters see of a portfolio's returns."""
    parts = whole.y.copy(data=factors.split(whole.rows, [x.spans_gaps for x in whole.decisions]))
    for series in factors.numbers:
        parts[series] = whole.decisions[series].without_stale(whole.rows[series])
    return parts


@dataclass(frozen=True, kw_only=True)
class PortfolioFit(BuiltinFit):
    """Several series, each with its own model, and their copula."""

    copula: Copula
    # For a selection under common volatility: every series that was fitted, with a few draws.
    unselected: PortfolioFit | None = None

    @classmethod
    def joining(cls, margins: BuiltinFit, copula: Copula, factors: Factors = NO_FACTORS) -> Self:
        """Join the fits of some series, whose `y` holds their whole returns."""
        given = {x.name: getattr(margins, x.name) for x in fields(BuiltinFit)}
        given.update(copula=copula, factors=factors)
        return cls(**given)

    @cached_property
    def parts(self) -> PortfolioFit:  # noqa: D102
        if not self.factors:
            return self
        y = specific_returns(self, self.factors)
        return replace(self, y=y, factors=NO_FACTORS, selection=None)

    def waiting_moves(self, origin: int) -> dict[int, Array]:
        """Return the factors' moves before a step that will be in a series' next return."""
        moves = self.factors.waiting_moves(self.rows[:, :origin])
        spanning = [i for i, decisions in enumerate(self.decisions) if decisions.spans_gaps[0]]
        return {i: moves[i] * (self.spans[i].stop == self.steps) for i in spanning}

    def exposed_steps(self) -> Array:
        """Tell over (series, the factors' steps ahead) which of these reach a series' sum."""
        is_open = ~self.timeline.shut[:, self.steps :]
        opens_later = np.cumsum(is_open[:, ::-1], axis=1)[:, ::-1] > 0
        spanning = np.c_[[decisions.spans_gaps[0] for decisions in self.decisions]]
        exposed = np.where(spanning, opens_later, is_open)
        exposed[self.factors.numbers] = True
        return exposed[:, is_open[self.factors.numbers].any(axis=0)]

    def in_utc(self) -> Self:  # noqa: D102
        return replace(super().in_utc(), unselected=self.unselected and self.unselected.in_utc())

    def select(self, series: Sequence[int] | Array) -> Any:
        """Keep some series. Without every factor among them, the result is that of their parts."""
        chosen = list(series)
        if not set(self.factors.numbers) <= set(chosen):
            return self.parts.select(chosen)
        return replace(
            super().select(chosen),
            copula=self.copula.select(chosen),
            factors=self.factors.select(chosen),
        )

    def until(self, stop: int) -> Self:  # noqa: D102
        return replace(super().until(stop), copula=self.copula.until(stop))


def require_portfolio(fitted: Fitted) -> PortfolioFit:
    """Return the record of a portfolio, or refuse any other."""
    if type(fitted) is BuiltinFit and fitted.y.ndim > 1:
        raise ValueError(
            "Release 0.5.0 stored a debiased portfolio without its copula, which weights and "
            "correlations need. Pass idata to debias again."
        )
    if not isinstance(fitted, PortfolioFit):
        raise ValueError("Weights and correlations need the result of fit_portfolio as idata.")
    return fitted
