"""Stage three of a portfolio: the posterior of common volatility, and its factors over time."""

import numpy as np
from scipy.special import expit, logit

from ..._types import Array
from ...inference.target import Target, Values
from ...kernels import common_volatility
from ...model.priors import Prior
from ...parameters import COMMON, PARAMETERS
from ...records.copula import Copula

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
