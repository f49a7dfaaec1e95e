"""The record of a portfolio: the fit of each series, and what joins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from .._types import Array
from .builtin import BuiltinFit
from .copula import Copula
from .fitted import Fitted
from .new_data import NewData


@dataclass(frozen=True, kw_only=True)
class PortfolioFit(BuiltinFit):
    """Several series, each with its own model, and their copula."""

    copula: Copula
    # For a selection under common volatility: every series that was fitted, with a few draws.
    unselected: PortfolioFit | None = None

    @classmethod
    def joining(cls, margins: BuiltinFit, copula: Copula, **others: object) -> Self:
        """Join the fits of some series; `others` are the further fields of a subclass."""
        given = {x.name: getattr(margins, x.name) for x in fields(BuiltinFit)}
        given.update(others)
        return cls(copula=copula, **given)

    @property
    def parts(self) -> PortfolioFit:  # noqa: D102
        return self

    def needed_for(self, series: Sequence[int] | Array) -> Array:
        """Return in order the series that must be simulated to get the returns of some."""
        return np.unique(series).astype(int)

    def exposures(self, weights: Array) -> Array:
        """Turn weights of the series into weights of their `parts`."""
        return weights

    def whole_moments(self, moments: Array) -> Array:
        """Turn how many moments each of the `parts` has into how many each series has."""
        return moments

    def in_utc(self) -> Self:  # noqa: D102
        return replace(super().in_utc(), unselected=self.unselected and self.unselected.in_utc())

    def select(self, series: Sequence[int] | Array) -> Self:  # noqa: D102
        return replace(super().select(series), copula=self.copula.select(list(series)))

    def until(self, stop: int) -> Self:  # noqa: D102
        return replace(super().until(stop), copula=self.copula.until(stop))

    def with_inputs(self, given: NewData, kept: int) -> Self:  # noqa: D102
        return replace(super().with_inputs(given, kept), copula=self.copula.until(kept))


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
