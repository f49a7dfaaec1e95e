"""The one record of a fit, from which all later results are computed.

`builtin.BuiltinFit` is that of `fit`'s model, `portfolio.PortfolioFit` that of `fit_portfolio`, and
`blocks.record.BlockFit` that of a model block. The modules beside this one each do a job with it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._seeds import as_seed_sequence, series_seed
from .._types import Array, Label, Seed
from ..data.containers import to_utc
from ..data.timetable import shut_times
from ..kernels.chunk import Chunk
from ..kernels.methods import Features, Method
from ..model.spec import Spec
from ..screening.screen import Decisions
from .copula import Copula
from .factors import NO_FACTORS, Factors
from .names import SERIES
from .new_data import NewData
from .timeline import Timeline

Builder = Callable[[Array, Array], Chunk]  # From returns and log measures.


AnyFit = TypeVar("AnyFit", bound="Fitted")
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class MissingFuture(ValueError):
    """The model needs inputs for steps that the fit did not cover."""


@dataclass(frozen=True, kw_only=True)
class Fitted(ABC):
    """Observed series, and draws of what the distribution needs for each."""

    name: str
    method: Method
    features: Features
    y: xr.DataArray  # Over (..., time), with NaN at gaps.
    measure: Array | None  # Of the same shape.
    sample_coords: dict[str, Array]
    specs: list[Spec] = field(default_factory=list)  # Each series' model; a block has its graph.
    copula: Copula | None = None  # What joins the series of a portfolio.
    factors: Factors = NO_FACTORS  # With factors, `y` is whole, and the chunks hold its `parts`.
    # The label or labels that a user selected, if that left out a factor, which is here anyway.
    selection: Label | list[Label] = None
    has_lags: bool = False  # Whether earlier returns enter the mean.
    is_one_of_several: bool = False  # Whether its model has other such variables, as a VAR has.
    zone: str | None = None
    horizon: int = 0
    dates: pd.Index | None = None  # Of the horizon.
    start: int = 0  # Results over time begin here; earlier steps only lead the filter in.
    given_from: int | None = None  # The first step whose inputs came with new days, if any did.
    chosen: Array | None = None  # The draws in use, after thinning.
    # Each series' `shut_times`. They are found once, in the fitted steps, and hold for later ones.
    shut_times: list[list[int]] = field(default_factory=list)
    clock: str | None = None  # The fit's zone, if its steps have since been put in UTC.
    progress: str | None = None  # What a progress bar says, should the work take long.
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.shut_times:
            pairs = zip(self.rows, self.decisions, strict=True)
            found = [x.shut_times or shut_times(row, self.index) for row, x in pairs]
            object.__setattr__(self, "shut_times", found)

    @property
    def decisions(self) -> list[Decisions]:
        """What the fit decided about each series' data; a model block decides nothing."""
        return [spec.decisions for spec in self.specs] or [Decisions()] * len(self.rows)

    @cached_property
    def timeline(self) -> Timeline:
        """Its dates, and where each market is shut."""
        return Timeline(
            index=self.index,
            absent=np.isnan(self.rows),
            shut_times=self.shut_times,
            stands_still=[bool(x.shut_times) for x in self.decisions],
            clock=self.clock,
            horizon=self.horizon,
            ahead=self.dates,
        )

    def added_steps(self, kept: int) -> str:
        """Describe the steps after the first `kept`, for a message; it is empty without any."""
        parts = ["the new returns"] if self.steps > kept else []
        if self.horizon:
            parts.append(f"{self.horizon} future steps")
        return " and ".join(parts)

    @abstractmethod
    def builders(self, numbers: Array) -> Iterable[Builder]:
        """Return, for some draws, a function for each series from its data to its chunk."""

    @abstractmethod
    def with_inputs(self, given: NewData, kept: int, spare: int = 0) -> Self:
        """Add the inputs for all that follows the first `kept` steps.

        Those that go by position may hold `spare` more steps, for a horizon that is added later.
        """

    def seeds(self, random_seed: Seed) -> np.random.SeedSequence:
        """Return the root of its random numbers. Under one seed, a model's variables differ."""
        root = as_seed_sequence(random_seed)
        return series_seed(root, self.name) if self.is_one_of_several else root

    def in_utc(self) -> Self:
        """Label the steps in UTC, so that later ones may cross the hour when clocks go back."""
        y = self.y.assign_coords({self.time: to_utc(self.index, self.zone)})
        attrs = self.attrs | {"time_zone": "UTC"}
        return replace(self, y=y, zone="UTC", clock=self.zone, attrs=attrs)

    @property
    def parts(self) -> "Fitted":
        """The record of what the filters see: the returns, less what any factors explain."""
        return self

    @property
    def factor_names(self) -> Array:
        """The labels of the series that are factors."""
        return self.y[SERIES].to_numpy()[self.factors.numbers] if self.factors else np.empty(0)

    def shown(self, result: Labelled) -> Labelled:
        """Keep of a result the series that the user selected."""
        if self.selection is None or SERIES not in result.dims:
            return result
        return result.sel({SERIES: self.selection})

    @cached_property
    def spans(self) -> list[slice]:
        """The steps that belong to each series."""
        return [slice(0, self.steps)] * len(self.rows)

    @property
    def seasonal_factors(self) -> Array | None:
        """The pattern that volatility holds, over (series, steps and horizon), if there is one."""
        return None

    @property
    def holiday_factors(self) -> Array:
        """What holidays multiply volatility by, over (series, steps and horizon)."""
        return np.ones((len(self.rows), self.steps + self.horizon))

    @property
    def index(self) -> pd.Index:
        """The labels of the steps with data."""
        return self.y.get_index(self.time)

    @property
    def steps(self) -> int:
        """The number of steps with data."""
        return self.y.shape[-1]

    @property
    def rows(self) -> Array:
        """The observations, a row per series."""
        return self.y.to_numpy().reshape(-1, self.steps)

    def measure_of(self, series: int) -> Array | None:
        """Return one series' realised measure, if the model has one."""
        return None if self.measure is None else self.measure.reshape(-1, self.steps)[series]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of series, and of steps from `start` on."""
        return len(self.rows), self.steps - self.start

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.y.dims[-1])

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of chains and of draws in each."""
        return tuple(map(len, self.sample_coords.values()))

    @property
    def numbers(self) -> Array:
        """The draws in use."""
        return np.arange(math.prod(self.sample_shape)) if self.chosen is None else self.chosen

    @property
    def count(self) -> int:
        """The number of draws in use."""
        return len(self.numbers)

    def thinned(self, most: int) -> Self:
        """Keep evenly spaced draws, for results that are pooled over them."""
        places = np.linspace(0, self.count - 1, min(most, self.count)).astype(int)
        return replace(self, chosen=self.numbers[places])

    @property
    def steps_per_draw(self) -> int:
        """The number of steps that a chunk holds in memory for each draw."""
        return self.steps + self.horizon
