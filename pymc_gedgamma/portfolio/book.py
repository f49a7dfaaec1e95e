"""A weighted book of a portfolio's series: its holdings, and its risk from simulated returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import one_of, stream
from ..data.containers import as_numbers
from ..kernels.common import Array
from ..results.fitted import Fitted
from .joint import JointPaths

_UNITS = {"percent": 100.0, "fraction": 1.0}
_BATCH, _DRAWS = 12_000_000, 200


@dataclass(frozen=True)
class Book:
    """A weight for each series, and the unit of log returns that are to be compounded."""

    weights: Array
    unit: float | None

    @classmethod
    def read(cls, weights: Any, names: Any, log_units: str | None) -> "Book | None":
        """Check a user's weights, if any; a series that they leave out is not held."""
        if weights is None:
            if log_units is not None:
                raise ValueError("log_units goes with weights; pass both, or neither.")
            return None
        labels = [str(name) for name in np.asarray(names)]
        if not isinstance(weights, Mapping | pd.Series):
            raise ValueError(
                f"weights go by name: pass a dict such as {{{labels[0]!r}: 0.6, ...}}."
            )
        given = {str(name): value for name, value in weights.items()}
        for name in given:
            if name not in labels:
                raise ValueError(f"weights names {name!r}, but the series are {labels}.")
        values = as_numbers([given.get(name, 0.0) for name in labels], "weights")
        if (
            len(given) < len(weights)
            or values.ndim > 1
            or not (np.isfinite(values).all() and values.any())
        ):
            raise ValueError("weights needs one finite number for each holding, not all zero.")
        if log_units is not None:
            one_of("log_units", log_units, _UNITS)
        return cls(values, None if log_units is None else _UNITS[log_units])

    def gains(self, returns: Array) -> Array:
        """Return each holding's gain, from returns with the series on the last axis."""
        returns = np.where(self.weights == 0, 0.0, returns)
        return self.weights * (returns if self.unit is None else np.expm1(returns / self.unit))


def simulated_gains(
    fitted: Fitted, book: Book, simulations: int, root: np.random.SeedSequence, cores: int | None
) -> tuple[Array, int]:
    """Return the holdings' gains over (path, series), and how many moments the book's has."""
    paths = JointPaths(fitted.thinned(_DRAWS), cores)
    draws, size = paths.fitted.count, len(fitted.rows)
    count, most = -(-simulations // draws), max(_BATCH // (draws * size * fitted.horizon), 1)
    parts = []
    for first in range(0, count, most):
        seed = np.random.SeedSequence(stream(root, first).integers(2**63, size=2))
        summed = paths.draw(min(most, count - first), seed)[0].sum(axis=3)
        parts.append(book.gains(summed).reshape(-1, size))
    orders = paths.fitted.map(
        lambda x: fitted.method.finite_moments(x).min() if book.weights[x.series] else 2, cores
    )
    return np.concatenate(parts), min(orders)


def book_risk(fitted: Fitted, gains: Array, levels: Array, has_mean: bool) -> xr.Dataset:
    """Return the book's risk, its Monte Carlo errors, and each holding's part of the shortfall."""
    losses, rows, parts = -gains.sum(axis=1), [], []
    for level in levels:
        # The count of paths beyond the true quantile is binomial.
        wobble = math.sqrt(level * (1 - level) / len(losses))
        low, bound, high = np.quantile(losses, 1 - level + np.array([-wobble, 0, wobble]))
        error = np.maximum(losses - bound, 0).std() / (level * math.sqrt(len(losses)))
        own = -gains[losses >= bound].mean(axis=0)
        parts.append(own if has_mean else np.where(own == 0, 0.0, np.inf))
        rows.append((bound, parts[-1].sum(), (high - low) / 2, error if has_mean else np.inf))
    names = (
        "value_at_risk",
        "expected_shortfall",
        "value_at_risk_error",
        "expected_shortfall_error",
    )
    result = fitted.dataset(
        {"contribution": np.array(parts).T}, last=pd.Index(levels, name="level")
    )
    return result.assign({k: ("level", x) for k, x in zip(names, np.transpose(rows), strict=True)})
