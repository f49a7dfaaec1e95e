"""The correlations and scale matrices that a copula predicts from its scores."""

import numpy as np
from scipy.special import logsumexp

from .._types import Array
from ..kernels import common_volatility, copula
from .copula import Copula

_SCORED_DRAWS = 32


def _steps_before(joint: Copula) -> Array:
    """Count the copula's steps before each row, and after the last."""
    return np.r_[0, np.cumsum(joint.is_step)]


def predicted_q(joint: Copula, kept: int) -> Array:
    """Return Q before each of the last `kept` rows, and after the last."""
    steps = _steps_before(joint)[-kept - 1 :]
    scores = joint.scores[joint.is_step]
    q = copula.predicted(scores, joint.qbar, joint.estimate, int(steps[-1] - steps[0]))
    return q if len(q) == len(steps) else q[steps - steps[0]]


def statistics_of(joint: Copula, known: int = 0) -> Array:
    """Return the daily statistics of a copula's scores, after the first `known` rows."""
    direction = common_volatility.market_direction(joint.qbar)
    scores, is_step = joint.scores[joint.is_step], joint.is_step[known:]
    found = copula.market_statistics(scores, joint.qbar, joint.estimate, direction, is_step.sum())
    statistics = np.zeros((len(is_step), found.shape[1]))
    statistics[is_step] = found
    return statistics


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
    statistics = common.statistics[joint.is_step]
    factors = common_volatility.run(statistics, theta, joint.nu, len(joint.qbar))[1]
    return factors[_steps_before(joint)]


def predicted_scales(joint: Copula, kept: int) -> Array:
    """Return the scale matrices of the series in hand, on the last `kept` steps and the next.

    Without common volatility they are the copula's correlations.
    """
    scales = copula.to_correlations(predicted_q(joint, kept))
    if joint.common is None:
        return scales
    direction = common_volatility.market_direction(joint.qbar)
    scales = common_volatility.scale_matrices(scales, direction, log_factors(joint)[-kept - 1 :])
    return scales[:, joint.members[:, None], joint.members]


def _some(theta: Array) -> Array:
    return theta[np.linspace(0, len(theta) - 1, min(_SCORED_DRAWS, len(theta))).astype(int)]


def copula_log_scores(joint: Copula) -> Array:
    """Return each step's joint log predictive density, less those of the series by themselves."""
    is_step = joint.is_step
    scores = joint.scores[is_step]
    if joint.common is None:
        terms = copula.run(scores, joint.qbar, _some(joint.theta))[0]
    else:
        terms = copula.run(scores, joint.qbar, joint.estimate[None])[0]
        statistics, theta = joint.common.statistics[is_step], _some(joint.common.theta)
        terms = terms + common_volatility.run(statistics, theta, joint.nu, len(joint.qbar))[0]
    densities = np.zeros(len(is_step))
    densities[is_step] = logsumexp(terms, axis=1) - np.log(terms.shape[1])
    return densities
