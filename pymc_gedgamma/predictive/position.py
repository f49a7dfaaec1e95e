"""A position: its weights, their unit, and its predicted and realised gains."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import one_of
from .._types import Array
from ..data.containers import as_numbers, as_table, on_clock
from ..records.fitted import AnyFit, Fitted
from ..records.labels import describe_ended
from ..records.names import SERIES
from ..records.portfolio import require_portfolio
from .tails import Tail

_UNITS = {"percent": 100.0, "fraction": 1.0}
CASH = "cash"


def is_a_number(value: object) -> bool:
    """Tell whether a user's value is a real number, and no truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def summed(y: Array, horizon: int) -> Array:
    """Add up each run of `horizon` values on the last axis."""
    return np.lib.stride_tricks.sliding_window_view(y, horizon, axis=-1).sum(axis=-1)


def share_lost(log_loss: xr.DataArray) -> xr.DataArray:
    """Turn a log loss in percent into the percentage of a long position that is lost."""
    return log_loss.copy(data=-100 * np.expm1(-log_loss.to_numpy() / 100))


def _by_series(given: pd.DataFrame, names: Iterable[Any]) -> Array:
    """Return weights over (rows, series), from a column for each holding."""
    labels = [str(name) for name in names]
    given = given.rename(columns=str)
    unknown = [x for x in given if x not in labels and x.lower() != CASH]
    if unknown:
        raise ValueError(f"weights names {unknown[0]!r}, but the series are {labels}, and 'cash'.")
    if given.columns.is_unique:
        values = as_numbers(given.reindex(columns=labels, fill_value=0.0), "weights")
        if np.isfinite(as_numbers(given, "weights")).all() and values.any():
            return values
    raise ValueError("weights needs one finite number for each holding, not all zero.")


@dataclass(frozen=True)
class Position:
    """Weights over (days, series), and the unit of log returns that are to be compounded."""

    weights: Array  # One row stands for all days.
    unit: float | None

    @classmethod
    def read(cls, weights: Any, names: Any, log_units: str | None) -> "Position | None":
        """Check a user's weights, if any; a series that they leave out is not held."""
        if weights is None:
            if log_units is not None:
                raise ValueError("log_units goes with weights; pass both, or neither.")
            return None
        names = np.asarray(names)
        if not isinstance(weights, Mapping | pd.Series):
            raise ValueError(
                f"weights go by name: pass a dict such as {{{str(names[0])!r}: 0.6, ...}}."
            )
        pairs = list(weights.items())
        row = pd.DataFrame([[x for _, x in pairs]], columns=[str(name) for name, _ in pairs])
        return cls._of(row, names, log_units)

    @classmethod
    def in_fit(cls, fitted: Fitted, weights: Any, log_units: str | None) -> "Position | None":
        """Check a user's weights, if any, against a fit; a table also covers the next step."""
        if is_a_number(weights) and fitted.shown(fitted.y).ndim == 1:
            names = fitted.y[SERIES].to_numpy().tolist() if fitted.y.ndim > 1 else ["series"]
            return cls.of_one(weights, names, log_units)
        if weights is not None and fitted.y.ndim == 1:
            raise ValueError(
                "Weights by name need the result of fit_portfolio as idata. For a single series, "
                "weights is a number, such as -1."
            )
        if weights is not None:
            require_portfolio(fitted)
        if hasattr(weights, "columns"):
            # One more row, for the step after the data.
            dates = replace(fitted, horizon=1).timeline.dates
            return cls.read_table(
                weights, dates, fitted.y[SERIES].to_numpy(), fitted.zone, log_units
            )
        return cls.read(weights, fitted.y.coords.get(SERIES), log_units)

    @classmethod
    def of_one(cls, weight: Any, names: Sequence[Any], log_units: str | None) -> "Position":
        """Check a number that is the position in the first of some series."""
        return cls._of(pd.DataFrame([[weight]], columns=[str(names[0])]), names, log_units)

    @classmethod
    def read_table(
        cls, weights: Any, index: pd.Index, names: Any, zone: str | None, log_units: str | None
    ) -> "Position":
        """Check weights with a row per date, each of which holds until the next."""
        table = as_table(on_clock(weights, "weights", zone, index), "weights")
        if isinstance(table.index, pd.DatetimeIndex) != isinstance(index, pd.DatetimeIndex):
            raise ValueError("weights needs the same kind of row labels as the returns.")
        position = cls._of(table.sort_index(), names, log_units)
        rows = table.index.sort_values().searchsorted(index, "right") - 1
        return replace(
            position, weights=np.where(rows[:, None] < 0, np.nan, position.weights[rows])
        )

    @classmethod
    def _of(cls, table: pd.DataFrame, names: Iterable[Any], log_units: str | None) -> "Position":
        if log_units is not None:
            one_of("log_units", log_units, _UNITS)
        return cls(_by_series(table, names), None if log_units is None else _UNITS[log_units])

    @property
    def held(self) -> Array:
        """The numbers of the series that are held on some day."""
        return np.flatnonzero(np.nan_to_num(self.weights).any(axis=0))

    def on(self, days: slice) -> "Position":
        """Keep some days."""
        return self if len(self.weights) == 1 else replace(self, weights=self.weights[days])

    @property
    def latest(self) -> "Position":
        """The position that is held on the last of its days."""
        if not np.nan_to_num(self.weights[-1]).any():
            raise ValueError("weights holds nothing on the next step. Add a row for that date.")
        return replace(self, weights=self.weights[-1:])

    def select(self, series: Sequence[int] | Array) -> "Position":
        """Keep some series."""
        return replace(self, weights=self.weights[:, series])

    def within(self, fitted: Fitted, also: Iterable[int] = ()) -> "Holdings":
        """Keep of a fit the series that are held or `also` needed; none may have ended."""
        if fitted.copula is None:
            return Holdings(fitted, self, np.zeros(1, int))
        series = fitted.factors.needed_for([*self.held, *also])
        held = require_portfolio(fitted).select(series)
        if reason := why_not_held(held):
            raise ValueError(reason)
        return Holdings(held, self.select(series), series)

    def showing(self, fitted: AnyFit) -> AnyFit:
        """Add to a selection of series any factor that it left out, and that is held."""
        if fitted.selection is None:
            return fitted
        chosen = np.atleast_1d(np.array(fitted.selection, object)).tolist()
        added = [x for x in fitted.y[SERIES].to_numpy()[self.held].tolist() if x not in chosen]
        return replace(fitted, selection=chosen + added) if added else fitted

    def gains(self, returns: Array) -> Array:
        """Return each holding's gain, from returns over (days or paths, series)."""
        weights = self.weights[: len(returns)]
        returns = np.where(weights == 0, 0.0, returns)
        if self.unit is None:
            return weights * returns
        return weights * np.expm1(np.minimum(returns / self.unit, 300.0))

    def realised(self, rows: Array, horizon: int = 1) -> Array:
        """Return the gain over a horizon from each day on, from returns over (series, time).

        A holding gains nothing on a day without a return. If none has any, the gain is NaN.
        """
        traded = summed(~np.isnan(rows), horizon).T > 0
        at_risk = (traded & (self.weights[: len(traded)] != 0)).any(axis=1)
        gains = self.gains(summed(np.nan_to_num(rows), horizon).T).sum(axis=1)
        return np.where(at_risk, gains, np.nan)

    def tail(self, losses: Array, levels: Array, moments: Array) -> Tail:
        """Return the tail of simulated losses, given how many moments each series' return has."""
        # Revalued exactly, a long holding loses at most its worth, and a short one is capped.
        has_mean = self.unit is not None or bool((moments[self.weights[0] != 0] > 0).all())
        has_wild_gains = self.unit is not None and bool((self.weights[0] > 0).any())
        return Tail(losses, levels, has_mean, self.is_capped, has_wild_gains)

    @property
    def is_capped(self) -> bool:
        """Whether the loss holds the exponential of a heavy-tailed return, which has no mean."""
        return self.unit is not None and bool((self.weights[0] < 0).any())


class Holdings(NamedTuple):
    """A position, with only the series that its figures need."""

    fitted: Fitted
    position: Position
    series: Array  # Their numbers in the whole fit.


def why_not_held(fitted: Fitted) -> str:
    """Say why some series cannot be held, if any has no price any more."""
    ended = describe_ended(fitted)
    if not ended:
        return ""
    return (
        f"The portfolio holds what is no longer traded: {ended}. Leave it out of weights, "
        "or pass its later returns."
    )
