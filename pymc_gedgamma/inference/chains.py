"""A sampler's draws, and the checks that they must pass."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from .diagnostics import convergence
from .target import Values

MAX_RHAT = 1.01
MIN_ESS = 400
_LONGEST_VECTOR = 200
MAX_PARETO_K = 0.7
MIN_EFFICIENCY = 0.2  # Effective draws per draw.
CURE = "Raise draws and tune, narrow the priors, or look for breaks and stale prices."
BLOCK_CURE = (
    "A posterior with a funnel, a curved ridge or many modes is hard for NUTS too, so check its "
    "diagnostics. Write a hierarchy in its non-centred form, as mean + scale * z with z ~ "
    "Normal(0, 1), and rule out mirrored modes by ordering the variables or bounding their priors."
)


class _Worst(NamedTuple):
    ess: float
    rhat: float


@dataclass
class Chains:
    """Parameters and sampler statistics over (chain, draw, ...)."""

    sampler: str
    values: Values
    stats: dict[str, Array]
    doubts: list[str] = field(default_factory=list)  # What only the sampler could notice.
    notes: list[str] = field(default_factory=list)
    points: Array | None = None  # The draws in the target's coordinates, one a row.
    pareto_k: float | None = None  # Of the importance weights, if Metropolis ran.
    weight_count: int | None = None  # How many weights that is of; by default one a draw.
    parts: list["Chains"] = field(default_factory=list)  # If it joins independent runs.

    @property
    def pooled(self) -> Values:
        """The values with chain and draw as one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.values.items()}

    @cached_property
    def _worst(self) -> _Worst:
        shape = self.stats["diverging"].shape
        flat = [np.moveaxis(x.reshape(*shape, -1), 2, 0) for x in self.values.values()]
        # A path over time adds little to what the parameters behind it show.
        static = [x for x in flat if len(x) <= _LONGEST_VECTOR]
        columns = np.concatenate(static or [flat[0][:1]])
        varies = np.isfinite(columns).all(axis=(1, 2)) & (np.ptp(columns, axis=(1, 2)) > 0)
        if shape[1] < 10 or not varies.any():
            return _Worst(ess=1.0, rhat=math.inf)
        bulk, tail, rhat = convergence(columns[varies])
        return _Worst(ess=float(min(bulk.min(), tail.min())), rhat=float(rhat.max()))

    @property
    def ess(self) -> float:
        """The smallest effective sample size, in the bulk or the tails."""
        return self._worst.ess

    @property
    def rhat(self) -> float:
        """The largest R-hat."""
        return self._worst.rhat

    @property
    def efficiency(self) -> float:
        """The effective draws per draw; of too few draws to tell, the acceptance rate."""
        count = self.stats["lp"].size
        if count < MIN_ESS or self.stats["lp"].shape[1] < 10:
            return float(self.stats["acceptance_rate"].mean())
        return self.ess / count

    @property
    def _pareto_k_limit(self) -> float:
        """The largest k at which so many weights are reliable (Vehtari et al., 2024)."""
        count = self.weight_count or self.stats["lp"].size
        return min(1 - 1 / math.log10(max(count, 10)), MAX_PARETO_K)

    @property
    def objections(self) -> list[str]:
        """The signs that the draws come from the wrong distribution, however well they mix."""
        if self.pareto_k is None or self.pareto_k <= self._pareto_k_limit:
            return self.doubts
        thin_tails = f"the proposal's tails are too thin (Pareto k is {self.pareto_k:.2f})"
        return [thin_tails, *self.doubts]

    def is_good(self, efficiency: float = MIN_EFFICIENCY) -> bool:
        """Tell whether more work by the sampler, for the same number of draws, is needless."""
        if self.parts:  # The worst of many values would fail by chance.
            return all(part.is_good(efficiency) for part in self.parts)
        if self.objections or self.efficiency <= efficiency:
            return False
        # The R-hat of short chains exceeds its bound by chance.
        return self.stats["lp"].size < 2000 or self.rhat <= MAX_RHAT

    def failures(self) -> list[str]:
        """Name each check that the draws fail."""
        found = []
        if not self.rhat <= MAX_RHAT:
            found.append(f"R-hat is {self.rhat:.4g}")
        if not self.ess >= MIN_ESS:
            found.append(f"the effective sample size is {self.ess:.0f}")
        if divergences := int(self.stats["diverging"].sum()):
            found.append(f"{divergences} transitions diverged")
        return found + self.objections

    def problems(self, cure: str = CURE) -> list[str]:
        """Return the warnings that a user should get with these draws."""
        if failures := self.failures():
            return [*self.notes, f"Poor convergence: {', '.join(failures)}. {cure}"]
        return self.notes


def largest_pareto_k(runs: Iterable[Chains]) -> float | None:
    """Return the worst Pareto k among some runs, if any has one."""
    return max((run.pareto_k for run in runs if run.pareto_k is not None), default=None)
