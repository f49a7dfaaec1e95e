"""The arguments that say how to sample."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from .._checks import one_of, positive_integer

SAMPLERS = ("auto", "nuts")


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    sampler: str = "auto"
    target_accept: float = 0.9

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings from a function's arguments, and check them; None is the default."""
        given = {x.name: arguments.get(x.name) for x in fields(cls)}
        chosen = {name: value for name, value in given.items() if value is not None}
        for name in {"draws", "tune", "chains"} & set(chosen):
            chosen[name] = positive_integer(name, chosen[name])
        settings = cls(**chosen)
        one_of("sampler", settings.sampler, SAMPLERS)
        if not 0 < settings.target_accept < 1:
            raise ValueError(
                f"target_accept must lie between 0 and 1, not {settings.target_accept}."
            )
        return replace(settings, target_accept=float(settings.target_accept))

    @property
    def points(self) -> int:
        """About how many densities a run of Metropolis computes, tuning included."""
        return self.chains * (self.tune + self.draws)
