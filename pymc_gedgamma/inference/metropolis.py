"""Independence Metropolis with a proposal learnt by adaptive importance sampling.

A draw costs one likelihood value and no gradient, and all of them can be computed at once. The
proposal is frozen before the chains start, so each step leaves the posterior invariant.
"""

from collections.abc import Callable

import numpy as np

from ..kernels.common import Array
from .mode import laplace
from .proposal import Proposal, effective_count, fit_proposal
from .target import Target

_ROUNDS, _MAX_ROUNDS, _GOOD_EFFICIENCY = 3, 8, 0.3
_BLOCK = 2000


class Metropolis:
    """The sampler, with every point that it has tried; `advance` is told of progress."""

    def __init__(
        self, target: Target, rng: np.random.Generator, advance: Callable[[int], object]
    ) -> None:
        self.target, self.rng, self.advance = target, rng, advance
        self.proposal = Proposal.around(*laplace(target))
        self.tried: list[tuple[Proposal, Array, Array]] = []

    def _try(self, count: int) -> tuple[Array, Array, Array]:
        """Return fresh proposals, their log densities and their log weights."""
        z, parts = self.proposal.draw(count, self.rng), []
        for first in range(0, count, _BLOCK):
            parts.append(self.target.logp(z[first : first + _BLOCK]))
            self.advance(len(parts[-1]))
        logp = np.concatenate(parts)
        self.tried.append((self.proposal, z[: 3 * _BLOCK], logp[: 3 * _BLOCK]))
        return z, logp, logp - self.proposal.logpdf(z)

    def pool(self) -> tuple[Array, Array, Array]:
        """Return the points tried, their log densities, and weights against all proposals."""
        z, logp = (np.concatenate([batch[i] for batch in self.tried]) for i in (1, 2))
        densities = [proposal.logpdf(z) + np.log(len(own)) for proposal, own, _ in self.tried]
        log_weights = logp - np.logaddexp.reduce(densities)
        if np.isfinite(log_weights).sum() <= 2 * z.shape[1]:
            raise np.linalg.LinAlgError("Too few proposals have a positive density.")
        return z, logp, np.exp(log_weights - log_weights.max())

    def refit(self) -> None:
        """Fit the proposal to all points tried."""
        z, _, weights = self.pool()
        weights = np.maximum(weights, 1e-300) * (weights > 0)
        # Flattening weights that a few points dominate keeps the proposal from collapsing.
        while effective_count(weights) < min(10 * z.shape[1], np.count_nonzero(weights) / 2):
            weights **= 0.8
        self.proposal = fit_proposal(z, weights)

    def tune(self, count: int) -> None:
        """Learn the proposal from `count` points, or from more while it stays poor."""
        for done in range(1, _MAX_ROUNDS + 1):
            log_weights = self._try(max(-(-count // _ROUNDS), 40 * len(self.target.start)))[2]
            self.refit()
            worth = effective_count(np.exp(log_weights - log_weights.max()))
            if done >= _ROUNDS and worth > _GOOD_EFFICIENCY * len(log_weights):
                break

    def run(self, chains: int, draws: int, thin: int) -> tuple[Array, dict[str, Array]]:
        """Return draws as (chain, draw, coordinate), and their statistics."""
        pool, pool_logp, weights = self.pool()
        starts = self.rng.choice(len(pool), chains, p=weights / weights.sum())
        z, logp, log_weights = self._try(chains * draws * thin)
        z, logp = np.r_[z, pool[starts]], np.r_[logp, pool_logp[starts]]
        heights = [*log_weights.tolist(), *(logp[-chains:] - self.proposal.logpdf(z[-chains:]))]
        slack = self.rng.standard_exponential(len(log_weights)).tolist()
        held = np.empty((chains, draws * thin), int)
        offers = np.arange(held.size).reshape(held.shape)
        for chain in range(chains):
            current = held.size + chain
            for step, offer in enumerate(offers[chain].tolist()):
                if heights[offer] + slack[offer] > heights[current]:
                    current = offer
                held[chain, step] = current
        kept = held[:, thin - 1 :: thin]
        return z[kept], {
            "lp": logp[kept],
            "acceptance_rate": (held == offers).reshape(chains, draws, thin).mean(axis=2),
            "diverging": np.zeros(kept.shape, bool),  # ArviZ's plots look for it.
        }
