"""The one way to add a horizon to a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._types import Array
from ..data.alignment import dates_on_clock
from ..records.fitted import Fitted
from ..records.names import NEXT_STEP
from ..records.new_data import NewData, NoNewDays
from .days import with_new_days
from .late_factors import with_late_factors


@dataclass(frozen=True)
class Future:
    """A fit with any new days, and a horizon whose dates depend on what is held."""

    today: Fitted
    given: NewData
    horizon: int

    @classmethod
    def after(cls, stored: Fitted, given: NewData, horizon: int, cores: int | None) -> "Future":
        """Add any new days to a fit first, and infer the factors that are late."""
        try:
            today = with_new_days(stored, given, cores, spare=horizon)
        except NoNewDays:
            given = replace(given, returns=None, realized=None)
            today = with_new_days(stored, given, cores, spare=horizon)
        return cls(with_late_factors(today, cores), given, horizon)

    def of(self, holdings: Sequence[int] | Array | None = None) -> Fitted:
        """Return the fit with the next steps of some holdings, or by default of all the series."""
        today = self.today
        if self.given.dates is None:
            held = range(len(today.rows)) if holdings is None else holdings
            dates = today.timeline.dates_for(list(held), self.horizon)
        else:
            dates = dates_on_clock(self.given.dates, today.zone, today.index)
            if len(dates) != self.horizon:
                raise ValueError(f"dates has {len(dates)} entries, and horizon is {self.horizon}.")
        kept = today.steps if today.given_from is None else today.given_from
        return replace(today, horizon=self.horizon, dates=dates).with_inputs(self.given, kept)

    def answer(
        self, compute: Callable[[Fitted], xr.Dataset], holdings: Array | None = None
    ) -> xr.Dataset:
        """Compute a result on the steps of some holdings, or by default for each series on its own.

        Where the series' calendars differ, so do their dates.
        """
        calendars = self.today.timeline.calendars
        if holdings is not None or self.given.dates is not None or len(calendars) == 1:
            return compute(self.of(holdings))
        y = self.today.y.isel({self.today.time: 0}, drop=True)
        numbers = y.copy(data=np.arange(y.size).reshape(y.shape))
        merged, *others = (compute(self.of(group)) for group in calendars)
        has_dates = "date" in merged.coords
        next_steps = xr.full_like(numbers, merged.attrs.get(NEXT_STEP), object)
        merged = merged.reset_coords(["date"] * has_dates)
        for group, result in zip(calendars[1:], others, strict=True):
            elsewhere = ~numbers.isin(group)
            merged = merged.where(elsewhere, result.reset_coords(["date"] * has_dates))
            next_steps = next_steps.where(elsewhere, result.attrs.get(NEXT_STEP))
        merged = merged.transpose(*y.dims, ...).set_coords(["date"] * has_dates)
        if len(set(next_steps.to_numpy().flat)) == 1:
            return merged
        del merged.attrs[NEXT_STEP]
        return merged.assign_coords({NEXT_STEP: next_steps})
