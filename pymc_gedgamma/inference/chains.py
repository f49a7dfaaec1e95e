"""A sampler's draws, and the checks that they must pass."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..kernels.common import Array
from .diagnostics import convergence
from .target import Values

MAX_RHAT = 1.01
MIN_ESS = 400
MIN_EFFICIENCY = 0.2


@dataclass
class Chains:
    """Parameters and sampler statistics over (chain, draw, ...)."""

    sampler: str
    values: Values
    stats: dict[str, Array]
    doubts: list[str] = field(default_factory=list)  # What only the sampler could notice.
    notes: list[str] = field(default_factory=list)
    points: Array | None = None  # The draws in the target's coordinates, one a row.
    parts: list["Chains"] = field(default_factory=list)  # If it joins independent runs.

    @property
    def pooled(self) -> Values:
        """The values with chain and draw as one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.values.items()}

    @cached_property
    def _figures(self) -> tuple[float, float]:
        shape = self.stats["diverging"].shape
        flat = [x.reshape(*shape, -1) for x in self.values.values()]
        # A path over time adds little to what the parameters behind it show.
        columns = np.concatenate(
            [np.moveaxis(x, 2, 0) for x in flat if x.shape[2] <= 200] or [flat[0][None, ..., 0]]
        )
        columns = columns[
            np.isfinite(columns).all(axis=(1, 2)) & (np.ptp(columns, axis=(1, 2)) > 0)
        ]
        if shape[1] < 10 or not len(columns):
            return 1.0, math.inf
        bulk, tail, rhat = convergence(columns)
        return float(min(bulk.min(), tail.min())), float(rhat.max())

    @property
    def ess(self) -> float:
        """The smallest effective sample size, in the bulk or the tails."""
        return self._figures[0]

    @property
    def rhat(self) -> float:
        """The largest R-hat."""
        return self._figures[1]

    def is_good(self, efficiency: float = MIN_EFFICIENCY) -> bool:
        """Tell whether more work by the sampler, for the same number of draws, is needless."""
        if self.parts:  # The worst of many values would fail by chance.
            return all(part.is_good(efficiency) for part in self.parts)
        count = self.stats["lp"].size
        if count < 400:  # Too few for the diagnostics to tell.
            return bool(self.stats["acceptance_rate"].mean() > efficiency)
        mixed = self.ess > efficiency * count and (count < 2000 or self.rhat <= MAX_RHAT)
        return mixed and not self.doubts

    def problems(self) -> list[str]:
        """Describe any sign of poor convergence."""
        found = []
        if not self.rhat <= MAX_RHAT:
            found.append(f"R-hat is {self.rhat:.3f}")
        if not self.ess >= MIN_ESS:
            found.append(f"the effective sample size is {self.ess:.0f}")
        if divergences := int(self.stats["diverging"].sum()):
            found.append(f"{divergences} transitions diverged")
        found += self.doubts
        cure = "Raise draws and tune, narrow the priors, or look for breaks and stale prices."
        return self.notes + ([f"Poor convergence: {', '.join(found)}. {cure}"] if found else [])
