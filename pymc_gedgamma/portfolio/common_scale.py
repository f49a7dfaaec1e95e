"""Stage three of a portfolio: the posterior of common volatility, and its factors over time."""

import numpy as np
from scipy.special import expit, logit

from .._types import Array
from ..inference.target import Target, Values
from ..kernels import common_volatility, copula
from ..model.priors import Prior
from ..parameters import COMMON, PARAMETERS
from ..records.copula import Copula

_BATCH = 64


class CommonTarget(Target):
    """The posterior of the six parameters, given the copula's estimate."""

    def __init__(self, statistics: Array, joint: Copula) -> None:
        self.statistics = statistics
        self.nu = joint.nu
        self.size = len(joint.qbar)
        parameters = [PARAMETERS[name] for name in COMMON]
        self.priors = [Prior(*x.prior) for x in parameters]  # type: ignore[misc]
        self.low = np.array([x.low for x in parameters])
        self.range = np.array([x.high - x.low for x in parameters])
        self.guesses = logit(
            (np.transpose([x.guesses for x in parameters]) - self.low) / self.range
        )
        self.start = self.guesses[0]
        self.width = np.full(len(COMMON), 0.3)

    def starts(self) -> Array:  # noqa: D102
        return self.guesses

    def values(self, z: Array) -> Values:  # noqa: D102
        return dict(zip(COMMON, (self.low + self.range * expit(z)).T, strict=True))

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        values = list(self.values(z).values())
        total = np.log(self.range * expit(z) * expit(-z)).sum(axis=1)  # The Jacobian.
        for prior, value in zip(self.priors, values, strict=True):
            total += prior.logpdf(value)
        theta = np.column_stack(values)
        for first in range(0, len(z), _BATCH):
            rows = slice(first, first + _BATCH)
            terms, _ = common_volatility.run(self.statistics, theta[rows], self.nu, self.size)
            total[rows] += terms.sum(axis=0)
        return np.where(np.isfinite(total), total, -np.inf)


def statistics_of(joint: Copula, known: int = 0) -> Array:
    """Return the daily statistics of a copula's scores, after the first `known` steps."""
    direction = common_volatility.market_direction(joint.qbar)
    days = len(joint.scores) - known
    return copula.market_statistics(joint.scores, joint.qbar, joint.estimate, direction, days)


def with_statistics(joint: Copula) -> Copula:
    """Give any common volatility the statistics of every step that has scores."""
    common = joint.common
    if common is None or len(common.statistics) == len(joint.scores):
        return joint
    statistics = np.r_[common.statistics, statistics_of(joint, len(common.statistics))]
    return joint._replace(common=common._replace(statistics=statistics))


def log_factors(joint: Copula) -> Array:
    """Return g and h before each step and after the last, over (time + 1, 2); 0 without them."""
    common = joint.common
    if common is None:
        return np.zeros((len(joint.scores) + 1, 2))
    theta = common.estimate[None]
    return common_volatility.run(common.statistics, theta, joint.nu, len(joint.qbar))[1]


def predicted_scales(joint: Copula, kept: int) -> Array:
    """Return the scale matrices of the series in hand, on the last `kept` steps and the next.

    Without common volatility they are the copula's correlations.
    """
    scales = copula.to_correlations(
        copula.predicted(joint.scores, joint.qbar, joint.estimate, kept)
    )
    if joint.common is None:
        return scales
    direction = common_volatility.market_direction(joint.qbar)
    scales = common_volatility.scale_matrices(scales, direction, log_factors(joint)[-kept - 1 :])
    return scales[:, joint.members[:, None], joint.members]
