"""A limit on the sampler's work. It is counted and not timed, so no clock decides the draws."""

import math
from dataclasses import dataclass


class OverBudget(Exception):
    """The sampler has done all the work that it may."""


@dataclass
class Budget:
    """Work in operations on an element of an array, each of which takes about a nanosecond."""

    allowed: float = math.inf
    spent: float = 0.0

    @property
    def share_spent(self) -> float:
        """The share that is gone, which is 0 without a limit."""
        return self.spent / self.allowed

    def spend(self, work: float) -> None:
        """Count some work that is about to be done, unless that would exceed the limit."""
        self.spent += work
        if self.spent > self.allowed:
            raise OverBudget
