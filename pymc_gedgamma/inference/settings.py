"""The arguments that say how to sample."""

from dataclasses import dataclass

from .._checks import one_of, positive_integer, within_limit
from .._memory import require_memory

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
    def checked(
        cls,
        *,
        draws: int | None,
        tune: int | None,
        chains: int | None,
        sampler: str | None = None,
        target_accept: float | None = None,
    ) -> "Settings":
        """Check a user's arguments, of which None stands for the default."""
        sampler = cls.sampler if sampler is None else sampler
        target_accept = cls.target_accept if target_accept is None else target_accept
        one_of("sampler", sampler, SAMPLERS)
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        settings = cls(
            draws=cls.draws if draws is None else positive_integer("draws", draws),
            tune=cls.tune if tune is None else positive_integer("tune", tune),
            chains=cls.chains if chains is None else positive_integer("chains", chains),
            sampler=sampler,
            target_accept=float(target_accept),
        )
        within_limit("draws times chains", settings.draws * settings.chains)
        within_limit("tune times chains", settings.tune * settings.chains)
        # A draw has some twenty values, each held a few times while the chains run.
        require_memory(100.0 * settings.points, "The chains", "Lower draws, tune or chains.")
        return settings

    def require_room(self, series: int) -> None:
        """Refuse more draws than can be kept for so many series."""
        kept = 50.0 * self.draws * self.chains * series
        require_memory(kept, f"The draws of {series} series", "Lower draws or chains.")

    @property
    def points(self) -> int:
        """About how many densities a run of Metropolis computes, tuning included."""
        return self.chains * (self.tune + self.draws)
