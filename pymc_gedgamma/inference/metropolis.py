"""Independence Metropolis from a frozen proposal (Tierney, 1994).

A draw costs one likelihood value and no gradient, and all of them can be computed at once. The
chains run on fresh points, to which the proposal was not fitted. So they are independent, each
step leaves the posterior invariant, and R-hat, the effective sample size and the Pareto k of the
importance weights mean what they say.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from .adaptation import Adaptation, Trial
from .diagnostics import pareto_shape
from .proposal import log_sum

_MIN_PROPOSALS = 500  # Fewer cannot show the tail of the weights.


class Run(NamedTuple):
    """The chains of one frozen proposal, and the evidence on that proposal."""

    z: Array  # Over (chain, draw, coordinate).
    stats: dict[str, Array]
    trial: Trial
    pareto_k: float
    unreached: float  # The posterior mass that earlier proposals found and this one does not reach.


def _walk(bids: Array, log_weights: Array, chains: int) -> Array:
    """Return the number of the point that each chain holds after each step.

    A point is accepted if its bid, which is its log weight plus a standard exponential variable,
    exceeds the log weight of the point held. The chains' starts are the last `log_weights`.
    """
    steps = len(bids) // chains
    offers = bids.tolist()
    heights = log_weights.tolist()
    held = []
    for chain in range(chains):
        current = len(offers) + chain
        for offer in range(chain * steps, (chain + 1) * steps):
            if offers[offer] > heights[current]:
                current = offer
            held.append(current)
    return np.reshape(held, (chains, steps))


def run_metropolis(adaptation: Adaptation, chains: int, draws: int, steps_per_draw: int) -> Run:
    """Run chains under the adaptation's present proposal, which they leave as it is."""
    rng = adaptation.rng
    steps_per_draw = max(steps_per_draw, math.ceil(_MIN_PROPOSALS / (chains * draws)))
    count = chains * draws * steps_per_draw
    pool_weights = adaptation.weights()
    pool_log_weights = adaptation.logp - adaptation.proposal.logpdf(adaptation.z)
    starts = rng.choice(len(pool_weights), chains, p=pool_weights)
    trial = adaptation.try_points(count)
    fresh = trial.log_weights
    bids = fresh + rng.standard_exponential(count)
    held = _walk(bids, np.r_[fresh, pool_log_weights[starts]], chains)
    held = held.reshape(chains, draws, steps_per_draw)
    kept = held[..., -1]
    stats = {
        "lp": np.r_[trial.logp, adaptation.logp[starts]][kept],
        "acceptance_rate": (held == np.arange(count).reshape(held.shape)).mean(axis=2),
        "diverging": np.zeros((chains, draws), bool),  # ArviZ's plots look for it.
    }
    # One such point would outweigh a tenth of all the fresh ones, so they cannot have covered it.
    beyond_reach = pool_log_weights > log_sum(fresh) - math.log(10)
    unreached = float(pool_weights[beyond_reach].sum())
    z = np.r_[trial.z, adaptation.z[starts]][kept]
    return Run(z, stats, trial, pareto_shape(fresh), unreached)
