"""The record of a portfolio: the fit of each series, and what joins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

from .._types import Array
from .builtin import BuiltinFit
from .copula import Copula
from .factors import NO_FACTORS, Factors
from .fitted import Fitted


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
        y = self.y.copy(data=self.factors.split(self.rows))
        return replace(self, y=y, factors=NO_FACTORS, selection=None)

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
