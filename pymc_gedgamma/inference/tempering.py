"""Tempering of whole populations, for posteriors that no single proposal covers.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006). Particles start from a wide law
q, and pass through the densities ``q^(1 - beta) p^beta`` as beta rises to 1. At each stage they are
reweighted, resampled and moved by Metropolis steps, for which all their densities are computed at
once. Steps alternate between a mixture fitted to the particles, which crosses between modes, and
the difference of two other particles, which follows a ridge.

Each chain of the result is a population that is resampled by itself. Relatives stay side by side in
it, so that R-hat and the effective sample size see what the moves have not yet undone.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import softmax

from ..kernels.common import Array
from .mode import Peak
from .proposal import Blend, Students, effective_count, fit_clusters
from .target import Target

_KEPT_SHARE = 0.5  # The effective share of particles that a stage's weights leave.
_MIN_PARTICLES = 500  # Of each population.
_MAX_STAGES = 60
_STAGE_MOVES = 3
_SETTLED = 5.0  # A drift of the population's mean, in standard errors.
_ROUND = 3  # Times those moves between checks on the result,
_FINAL_ROUNDS = 12  # and the most checks.
_WIDENING = 2.0  # Of the peaks' normal approximations, for q.
_HEAVIEST_SCOUT = 0.02


class Population:
    """Particles over (chain, particle, coordinate), with their log densities under p and q."""

    def __init__(
        self,
        target: Target,
        peaks: list[Peak],
        shape: tuple[int, int],
        rng: np.random.Generator,
        advance: Callable[[int], object],
    ) -> None:
        self.target = target
        self.rng = rng
        self.advance = advance
        self.shape = shape
        parts = [Students.around(x.point, _WIDENING**2 * x.covariance) for x in peaks]
        self.base = Blend(np.full(len(parts), 1 / len(parts)), [*parts])
        self.beta = 0.0
        self.z = self.base.draw(shape[0] * shape[1], rng)
        self.logp, self.logq = self._densities(self.z)
        self.accepted = np.zeros(len(self.z))
        self.steps = 0
        self.scouts = self.z[:0]

    def _densities(self, z: Array) -> tuple[Array, Array]:
        self.advance(len(z))
        return self.target.logp(z), self.base.logpdf(z)

    def _weights(self, beta: float) -> Array:
        """Return each population's normalised weights for a higher beta."""
        logs = ((beta - self.beta) * (self.logp - self.logq)).reshape(self.shape)
        if not np.isfinite(logs).any(axis=1).all():
            raise np.linalg.LinAlgError("No particle has a positive density.")
        return softmax(np.where(np.isfinite(logs), logs, -np.inf), axis=1)

    def _next_beta(self) -> float:
        wanted = _KEPT_SHARE * np.isfinite(self.logp).sum()
        low = self.beta
        high = 1.0
        if effective_count(self._weights(high)) >= wanted:
            return high
        for _ in range(30):
            middle = (low + high) / 2
            if effective_count(self._weights(middle)) >= wanted:
                low = middle
            else:
                high = middle
        return high

    def _resample(self, beta: float) -> None:
        chains, size = self.shape
        places = (np.arange(size) + self.rng.random((chains, 1))) / size
        running = self._weights(beta).cumsum(axis=1)
        picked = [np.searchsorted(x, y * x[-1]) for x, y in zip(running, places, strict=True)]
        chosen = (np.array(picked) + size * np.arange(chains)[:, None]).ravel()
        self.z = self.z[chosen]
        self.logp = self.logp[chosen]
        self.logq = self.logq[chosen]
        self.beta = beta

    def _step(self, offers: Array, correction: Array | float) -> Array:
        """Accept or refuse each offer, and return their tempered log densities."""
        logp, logq = self._densities(offers)
        gain = self.beta * (logp - self.logp) + (1 - self.beta) * (logq - self.logq) + correction
        moved = gain > -self.rng.standard_exponential(len(gain))
        self.z[moved] = offers[moved]
        self.logp[moved] = logp[moved]
        self.logq[moved] = logq[moved]
        self.accepted += moved
        self.steps += 1
        return self.beta * logp + (1 - self.beta) * logq

    def move(self, steps: int) -> None:
        """Take some Metropolis steps, with proposals that stay fixed throughout."""
        count, size = self.z.shape
        earlier = self.z.copy()
        mixture = fit_clusters(np.r_[earlier[::2], self.scouts], self.rng)
        tried = []
        log_weights = []
        for number in range(steps):
            if number % 3 < 2:
                offers = mixture.draw(count, self.rng)
                offered = mixture.logpdf(offers)
                tried.append(offers)
                log_weights.append(self._step(offers, mixture.logpdf(self.z) - offered) - offered)
            else:
                one, other = earlier[self.rng.integers(count, size=(2, count))]
                lengths = np.exp(self.rng.uniform(-2.5, 0.3, (count, 1))) * 1.7 / math.sqrt(size)
                self._step(self.z + lengths * (one - other), 0.0)
        self._scout(np.concatenate(tried), np.concatenate(log_weights))

    def _scout(self, offers: Array, log_weights: Array) -> None:
        """Keep offers by their importance weights, for the next mixture to be fitted to.

        Particles only creep into a region that the mixture underrates, but its weights stand out.
        """
        weights = softmax(np.nan_to_num(log_weights, nan=-np.inf))
        weights = np.minimum(weights, _HEAVIEST_SCOUT)
        chosen = self.rng.choice(len(offers), len(self.z) // 2, p=weights / weights.sum())
        self.scouts = offers[chosen]

    def temper(self) -> None:
        """Raise beta to 1."""
        for _ in range(_MAX_STAGES):
            self._resample(self._next_beta())
            self.move(_STAGE_MOVES)
            if self.beta == 1.0:
                return
        raise np.linalg.LinAlgError("Tempering did not reach the posterior.")


def tempered(
    target: Target,
    peaks: list[Peak],
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Yield ever better mixed draws as (chain, draw, coordinate), with their statistics."""
    chains, draws = shape
    size = max(draws, _MIN_PARTICLES, 4 * _MIN_PARTICLES // chains)
    population = Population(target, peaks, (chains, size), rng, advance)
    population.temper()
    kept = (size * np.arange(chains)[:, None] + np.linspace(0, size - 1, draws).astype(int)).ravel()
    for left in reversed(range(_FINAL_ROUNDS)):
        before = population.z.mean(axis=0)
        for _ in range(_ROUND):
            population.move(_STAGE_MOVES)
        # The chains share their proposals, so R-hat would not see them all drifting together.
        drift = np.abs(population.z.mean(axis=0) - before) / population.z.std(axis=0)
        if drift.max() > _SETTLED / math.sqrt(len(population.z)) and left:
            continue
        stats = {
            "lp": population.logp[kept].reshape(shape),
            "acceptance_rate": population.accepted[kept].reshape(shape) / population.steps,
            "diverging": np.zeros(shape, bool),
        }
        yield population.z[kept].reshape(*shape, -1), stats
