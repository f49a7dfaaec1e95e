"""Learning a proposal by adaptive multiple importance sampling (Cornuet et al., 2012).

Every point that has been tried stays in a pool, and is weighted against the mixture of all the
proposals so far. Each new proposal is fitted to the pool.

A proposal fitted to the posterior p itself has tails that are too thin about as often as not. So
it is fitted to ``p^beta`` with beta a little below 1, which has the same shape and wider tails.
While it is still learning, beta is lower, so that it reaches out along ridges.

Nothing here gives draws of the posterior. Those come from `metropolis`, with a frozen proposal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .mode import Peak
from .proposal import ModeMixture, StudentTMixture, effective_count, fit_proposal, log_sum
from .target import Target

_LEARNING_BETA = 0.72
_FINAL_BETA = 0.82
_FINAL_BETA_IF_EASY = 0.92
_PLANNED_ROUNDS = 3
_MAX_ROUNDS = 8
_EASY = 0.5  # The effective share of a round's points at which learning stops,
_GOOD = 0.4  # and at which it stops once the planned rounds are over.
_MIN_MODE_SHARE = 0.04  # Of the proposal, for any mode that is kept.
_NEGLIGIBLE_MASS = 2e-4
_OUT_OF_REACH = 100.0  # A ratio of the posterior's density to the proposal's,
_MISSED_MASS = 2e-3  # and the mass beyond it for which a place gets a part of its own.
_MOST_NEW_PARTS = 3
_BATCH = 4000
_PROPOSAL_WORK = 100  # Of one mode's proposal density, for each point and coordinate.
_FITTING_WORK = 2_000_000  # Of fitting one mode's proposal, for each coordinate.
_MAX_POOLED = 16_000  # Of the points of one round.

LogDensity = Callable[[Array], Array]


class Trial(NamedTuple):
    """Independent points from a proposal, one a row, with their log densities."""

    z: Array
    logp: Array
    log_proposal: Array

    @property
    def log_weights(self) -> Array:
        """The log importance weights."""
        return _finite_or_zero_weight(self.logp - self.log_proposal)


def _finite_or_zero_weight(log_weights: Array) -> Array:
    # Far out, a proposal's own density can overflow. Such a point counts for nothing.
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)


def normalised(log_weights: Array) -> Array:
    """Return weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def proposal_work(dimension: int) -> int:
    """Return the work of one mode's proposal density at one point."""
    return _PROPOSAL_WORK * (dimension + 2)


def _around(peaks: list[Peak]) -> list[StudentTMixture]:
    return [StudentTMixture.around(peak.point, peak.covariance) for peak in peaks]


class Adaptation:
    """A proposal, and the pool of points from which it is learnt.

    `advance` is told how many densities have been computed, for a progress bar.
    """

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
        self.dimension = len(target.start)
        # A normal approximation can misjudge a mode's mass widely, so each gets a fair share.
        shares = normalised(np.array([peak.log_mass for peak in peaks]) / 4) + _MIN_MODE_SHARE
        self.proposal = ModeMixture(shares / shares.sum(), [*_around(peaks)])
        # Each proposal's log density, and the number of its points in the pool.
        self.rounds: list[tuple[LogDensity, int]] = []
        self.z = np.empty((0, self.dimension))
        self.logp = np.empty(0)
        self.log_offered = np.empty(0)  # The sum of the proposals' densities, each times its count.
        if (prior := target.prior_sample()) is not None:
            self._pool(Trial(prior.z, target.logp(prior.z), prior.logpdf(prior.z)), prior.logpdf)

    def _spend_on(self, points: int, proposals: int = 1) -> None:
        """Count the work of evaluating some proposals like the present one."""
        densities = points * proposals * len(self.proposal.parts)
        self.target.budget.spend(densities * proposal_work(self.dimension))

    def try_points(self, count: int) -> Trial:
        """Draw fresh points from the proposal."""
        self._spend_on(count, proposals=2)  # Drawing costs about as much as the density.
        z = self.proposal.draw(count, self.rng)
        logp = np.empty(count)
        log_proposal = np.empty(count)
        for first in range(0, count, _BATCH):
            batch = slice(first, first + _BATCH)
            logp[batch] = self.target.logp(z[batch])
            log_proposal[batch] = self.proposal.logpdf(z[batch])
            self.advance(len(z[batch]))
        return Trial(z, logp, log_proposal)

    def remember(self, trial: Trial) -> None:
        """Add points of the present proposal to the pool."""
        self._pool(trial, self.proposal.logpdf)

    def _pool(self, trial: Trial, logpdf: LogDensity) -> None:
        z, logp, log_proposal = (values[:_MAX_POOLED] for values in trial)
        self._spend_on(len(z), len(self.rounds))
        self._spend_on(len(self.z))
        terms = [log_proposal + np.log(len(z))]
        for earlier_logpdf, count in self.rounds:
            terms.append(earlier_logpdf(z) + np.log(count))
        if self.rounds:
            at_old_points = logpdf(self.z) + np.log(len(z))
            self.log_offered = np.logaddexp(self.log_offered, at_old_points)
        self.log_offered = np.concatenate([self.log_offered, log_sum(np.array(terms))])
        self.z = np.concatenate([self.z, z])
        self.logp = np.concatenate([self.logp, logp])
        self.rounds.append((logpdf, len(z)))

    def weights(self, beta: float = 1.0) -> Array:
        """Return the pool's importance weights for the posterior raised to `beta`."""
        log_weights = _finite_or_zero_weight(beta * self.logp - self.log_offered)
        if np.isfinite(log_weights).sum() <= 2 * self.dimension:
            raise np.linalg.LinAlgError("Too few proposals have a positive density.")
        return normalised(log_weights)

    def _memberships(self) -> Array:
        """Return how far each point of the pool belongs to each mode, over (mode, point)."""
        if len(self.proposal.parts) == 1:
            return np.ones((1, len(self.z)))
        self._spend_on(len(self.z))
        terms = self.proposal.terms(self.z)
        sharpened = np.exp(terms - log_sum(terms)) ** 2
        return np.nan_to_num(sharpened / sharpened.sum(axis=0))

    def refit(self, beta: float = _FINAL_BETA) -> None:
        """Fit the proposal to the pool, with a part for each mode that has mass."""
        memberships = self._memberships()
        weights = self.weights(beta)
        has_mass = memberships @ weights > _NEGLIGIBLE_MASS
        parts = []
        for of_mode in memberships[has_mass] * weights:
            of_mode = np.maximum(of_mode / of_mode.max(), 1e-300) * (of_mode > 0)
            # Flattening weights that a few points dominate keeps the proposal from collapsing.
            wanted = min(10 * self.dimension, np.count_nonzero(of_mode) / 2)
            while effective_count(of_mode) < wanted:
                of_mode **= 0.8
            self.target.budget.spend(_FITTING_WORK * (self.dimension + 2))
            parts.append(fit_proposal(self.z, of_mode))
        heaviest = self.z[[weights.argmax()]]
        if not parts or not all(np.isfinite(part.logpdf(heaviest)) for part in parts):
            raise np.linalg.LinAlgError("No proposal fits the points.")
        shares = np.maximum(memberships[has_mass] @ self.weights(), _MIN_MODE_SHARE)
        self.proposal = ModeMixture(shares / shares.sum(), [*parts])

    def trust(self, peak: Peak) -> None:
        """Propose mostly from the normal approximation at a peak."""
        self.proposal = ModeMixture(
            np.ones(1), [StudentTMixture.around(peak.point, peak.covariance, 0.7)]
        )

    def explore(self, places: list[Peak], count: int) -> None:
        """Learn again from about `count` points, with parts of the proposal at some further places.

        In many dimensions a part for each would split the points too thinly, at a cost that grows
        with their square. Most places are then only the tails of a known mode, whose own part can
        learn from their points. So only the few are kept that hold most mass out of its reach.
        """
        known = self.proposal
        self._include(known, places)
        if places and self.smallest_round > count / 2:
            self.remember(self.try_points(min(self.smallest_round, _MAX_POOLED)))
            masses = self._mass_out_of_reach(known)[len(known.parts) :]
            heaviest = np.argsort(-masses)[:_MOST_NEW_PARTS]
            places = [places[i] for i in heaviest if masses[i] > _MISSED_MASS]
            self._include(known, places)
            if not places:
                self.refit(_LEARNING_BETA)
            self.learn(count, _PLANNED_ROUNDS + 1)
        else:
            self.learn(count)

    def _include(self, known: ModeMixture, places: list[Peak]) -> None:
        """Give half of a proposal to some further places, if there are any."""
        self.proposal = known
        if places:
            shares = np.r_[known.weights, np.full(len(places), 1 / len(places))] / 2
            self.proposal = ModeMixture(shares, [*known.parts, *_around(places)])

    def _mass_out_of_reach(self, known: ModeMixture) -> Array:
        """Return the posterior mass near each part that a `known` proposal hardly reaches."""
        log_evidence = log_sum(_finite_or_zero_weight(self.logp - self.log_offered))
        is_reached = self.logp - log_evidence - known.logpdf(self.z) < math.log(_OUT_OF_REACH)
        return self._memberships() @ (self.weights() * ~is_reached)

    @property
    def smallest_round(self) -> int:
        """The fewest points from which a proposal is worth fitting."""
        return self.dimension * max(40, 7 * self.dimension) * len(self.proposal.parts)

    def learn(self, count: int, rounds: int = _MAX_ROUNDS) -> None:
        """Learn the proposal from about `count` points: fewer if it is good, more while poor."""
        size = max(-(-count // _PLANNED_ROUNDS), self.smallest_round)
        for done in range(1, rounds + 1):
            trial = self.try_points(size)
            self.remember(trial)
            log_weights = _finite_or_zero_weight(_LEARNING_BETA * trial.logp - trial.log_proposal)
            efficiency = effective_count(normalised(log_weights)) / size
            if done == 2 and efficiency > _EASY:
                self.refit(_FINAL_BETA_IF_EASY)
                return
            if done == rounds or (done > _PLANNED_ROUNDS and efficiency > _GOOD):
                break
            self.refit(_LEARNING_BETA)
        self.refit()
