"""Independence Metropolis with a proposal learnt by adaptive importance sampling.

A draw costs one likelihood value and no gradient, and all of them can be computed at once. The
proposal is frozen before the chains start, so each step leaves the posterior invariant.
"""

from collections.abc import Callable

import numpy as np

from ..kernels.common import Array
from .diagnostics import pareto_shape
from .mode import Peak
from .proposal import Blend, Students, effective_count, fit_proposal, log_sum
from .target import Target

_ROUNDS = 3
_MAX_ROUNDS = 8
_GOOD_EFFICIENCY = 0.3
_AMPLE_EFFICIENCY = 0.6
_MIN_SHARE, _NEGLIGIBLE = 0.04, 2e-4  # Of the proposal for any mode, and of a mode's mass.
_BATCH = 4000


def _or_nothing(log_weights: Array) -> Array:
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


class Metropolis:
    """The sampler, with every point that it has tried; `advance` is told of progress."""

    def __init__(
        self,
        target: Target,
        peaks: list[Peak],
        rng: np.random.Generator,
        advance: Callable[[int], object] = int,
    ) -> None:
        self.target = target
        self.rng = rng
        self.advance = advance
        # A normal approximation can misjudge a mode's mass widely, so each gets a fair share.
        shares = _normalised(np.array([peak.log_mass for peak in peaks]) / 4) + _MIN_SHARE
        parts = [Students.around(peak.point, peak.covariance) for peak in peaks]
        self.proposal = Blend(shares / shares.sum(), [*parts])
        self.tried: list[tuple[Blend, int]] = []
        self.z = np.empty((0, len(target.start)))
        self.logp = np.empty(0)
        self.offered = np.empty(0)
        self.waiting: list[tuple[Array, Array, Array]] = []

    def _try(self, count: int) -> tuple[Array, Array, Array]:
        """Return fresh proposals, their log densities and their log weights."""
        z = self.proposal.draw(count, self.rng)
        logp = np.empty(count)
        log_proposal = np.empty(count)
        for first in range(0, count, _BATCH):
            part = slice(first, first + _BATCH)
            logp[part] = self.target.logp(z[part])
            log_proposal[part] = self.proposal.logpdf(z[part])
            self.advance(len(z[part]))
        self.waiting.append((z[: 4 * _BATCH], logp[: 4 * _BATCH], log_proposal[: 4 * _BATCH]))
        return z, logp, _or_nothing(logp - log_proposal)

    def weights(self) -> Array:
        """Add the latest points to the pool, and return its weights against all proposals."""
        while self.waiting:
            z, logp, log_proposal = self.waiting.pop()
            earlier = [proposal.logpdf(z) + np.log(count) for proposal, count in self.tried]
            if self.tried:
                self.offered = np.logaddexp(
                    self.offered, self.proposal.logpdf(self.z) + np.log(len(z))
                )
            self.offered = np.r_[
                self.offered, log_sum(np.array([*earlier, log_proposal + np.log(len(z))]))
            ]
            self.z = np.r_[self.z, z]
            self.logp = np.r_[self.logp, logp]
            self.tried.append((self.proposal, len(z)))
        # Far out, a proposal's own density can overflow. Such a point counts for nothing.
        log_weights = _or_nothing(self.logp - self.offered)
        if np.isfinite(log_weights).sum() <= 2 * self.z.shape[1]:
            raise np.linalg.LinAlgError("Too few proposals have a positive density.")
        return _normalised(log_weights)

    def refit(self, wary: bool = False) -> None:
        """Fit the proposal to all points tried, a part for each mode that has mass."""
        weights = self.weights()
        size = self.z.shape[1]
        owners = np.ones((1, len(weights)))
        if len(self.proposal.parts) > 1:
            terms = self.proposal.terms(self.z)
            owners = np.exp(terms - log_sum(terms)) ** 2
            owners = np.nan_to_num(owners / owners.sum(axis=0))
        masses = owners @ weights
        parts = []
        for of_mode in owners[masses > _NEGLIGIBLE] * weights:
            of_mode = np.maximum(of_mode / of_mode.max(), 1e-300) * (of_mode > 0)
            # Flattening weights that a few points dominate keeps the proposal from collapsing.
            while effective_count(of_mode) < min(10 * size, np.count_nonzero(of_mode) / 2):
                of_mode **= 0.8
            parts.append(fit_proposal(self.z, of_mode, wary))
        if not parts or not all(np.isfinite(x.logpdf(self.z[[weights.argmax()]])) for x in parts):
            raise np.linalg.LinAlgError("No proposal fits the points.")
        shares = np.maximum(masses[masses > _NEGLIGIBLE], _MIN_SHARE)
        self.proposal = Blend(shares / shares.sum(), [*parts])

    def tune(self, count: int) -> None:
        """Learn the proposal from about `count` points: fewer if it is good, more while poor."""
        least = len(self.target.start) * max(40, 7 * len(self.target.start))
        size = max(-(-count // _ROUNDS), least * len(self.proposal.parts))
        for done in range(1, _MAX_ROUNDS + 1):
            log_weights = self._try(size)[2]
            self.refit()
            efficiency = effective_count(_normalised(log_weights)) / size
            if done > 1 and efficiency > (
                _GOOD_EFFICIENCY if done >= _ROUNDS else _AMPLE_EFFICIENCY
            ):
                break

    def run(self, chains: int, draws: int, thin: int) -> tuple[Array, dict[str, Array], float]:
        """Return draws as (chain, draw, coordinate), their statistics, and `_tail_shape`."""
        weights = self.weights()
        starts = self.rng.choice(len(weights), chains, p=weights)
        z, logp, log_weights = self._try(chains * draws * thin)
        z = np.r_[z, self.z[starts]]
        logp = np.r_[logp, self.logp[starts]]
        heights = np.r_[log_weights, logp[-chains:] - self.proposal.logpdf(z[-chains:])].tolist()
        bids = (log_weights + self.rng.standard_exponential(len(log_weights))).tolist()
        steps = draws * thin
        held = []
        for chain in range(chains):
            current = len(bids) + chain
            for offer in range(chain * steps, (chain + 1) * steps):
                if bids[offer] > heights[current]:
                    current = offer
                held.append(current)
        states = np.reshape(held, (chains, draws, thin))
        stats = {
            "lp": logp[states[..., -1]],
            "acceptance_rate": (states == np.arange(len(bids)).reshape(states.shape)).mean(axis=2),
            "diverging": np.zeros((chains, draws), bool),  # ArviZ's plots look for it.
        }
        return z[states[..., -1]], stats, _tail_shape(log_weights)


def _tail_shape(log_weights: Array) -> float:
    """Return the Pareto shape of the weights, or 0 if even the largest is of no account.

    The shape is blind to scale, and is often high when the weights are all nearly equal.
    """
    weights = _normalised(log_weights)
    return pareto_shape(log_weights) if weights.max() > max(0.01, 20 / len(weights)) else 0.0
