"""Noticing when a default prior has overruled the data, and when a fit is degenerate."""

import math
from dataclasses import replace

import numpy as np

from .._threads import single_blas_thread
from .._types import Array
from ..inference.mode import NoStart, find_peaks
from ..inference.sampling import by_metropolis
from ..inference.settings import Settings
from ..inference.target import Values
from ..parameters import PARAMETERS
from . import learned
from .defaults import default_priors, replace_priors
from .density import KernelTarget
from .prefit import rough_shocks
from .priors import Prior
from .problem import Problem

_CLEARLY_PERSISTENT = 0.8
_MIN_SHIFT = 0.1
_SHORT_RUN = Settings(draws=500, tune=375)
_UNUSUAL = 2.5  # In standard errors.
_CLEAR_ODDS = 20.0
_OVERRULED = 1.0  # The shift of a parameter that matters, in posterior standard deviations.
_BOXY = 6.0  # An r that no returns have.
_ROUGH = 1.0  # Likewise for the deviation of a step in log volatility.


@single_blas_thread()
def evidence_against(problem: Problem, cores: int | None) -> tuple[float, float] | None:
    """Return the Bayes factor of a flat prior on `phi` over the default, and phi's median there.

    There is neither if the run under the flat prior fails its checks.
    """
    spec = problem.spec
    default = spec.priors["phi"]
    flat = Prior("Uniform", [-1.0, 1.0])
    assert isinstance(default, Prior)
    unbiased = replace(spec, priors=spec.priors | {"phi": flat})
    target = KernelTarget(replace(problem, spec=unbiased), cores)
    # The seed is fixed, so that the verdict belongs to the data.
    chains = by_metropolis(target, find_peaks(target), _SHORT_RUN, np.random.SeedSequence(0))
    if chains is None or chains.objections:
        return None
    phi = chains.pooled["phi"]
    prior_ratio = np.exp(default.logpdf(phi) - flat.logpdf(phi))
    with np.errstate(divide="ignore"):
        return 1 / prior_ratio.mean(), float(np.median(phi))


def persistence_conflict(problem: Problem, phi: Array, cores: int | None) -> list[str]:
    """Return a warning if a flat prior fits better, and puts `phi` well below its draws."""
    spec = problem.spec
    low = np.quantile(phi, 0.025)
    default = spec.priors["phi"] == Prior(*PARAMETERS["phi"].prior)  # type: ignore[misc]
    if not default or "phi_fast" in spec.priors or low > _CLEARLY_PERSISTENT:
        return []
    evidence = evidence_against(problem, cores)
    if evidence is None:
        return []
    odds, median = evidence
    # In a year or two of ordinary returns, a few large moves often favour a low phi by chance.
    if odds < 1.5 * max(1000 / problem.y.count(), 1) ** 2.5 or median > np.median(phi) - _MIN_SHIFT:
        return []
    return [
        f"The default prior on phi expects persistent volatility, and these returns disagree: phi "
        f"is {np.median(phi):.2f} with it and about {median:.1f} under a flat prior, which fits "
        'better. Pass priors={"phi": pm.Uniform.dist(-1, 1)}, or try components=2.'
    ]


def _with_wide_priors(problem: Problem) -> Problem:
    spec = problem.spec
    options = replace(spec.options, prior_table="")
    y = problem.y.to_numpy()
    shocks = rough_shocks(y, options, problem.covariates.get("mean_covariates"))
    wide = default_priors(options, y, shocks, problem.covariates, problem.measure)
    return replace(problem, spec=replace(spec, priors=replace_priors(wide, options)))


@single_blas_thread()
def learned_conflict(problem: Problem, draws: Values, cores: int | None) -> list[str]:
    """Return a warning if the wide priors fit clearly better than the learned ones, and differ.

    The Bayes factor is from Laplace's approximation. It is worked out only if some parameter is
    unusual for its prior, which the draws show at no cost.
    """
    spec = problem.spec
    pulls = {}
    for name in spec.options.learned:
        if isinstance(prior := spec.priors.get(name), Prior):
            pulls[name] = learned.discrepancy(prior, draws[name])
    if max(pulls.values(), default=0.0) < _UNUSUAL:
        return []
    wide = KernelTarget(_with_wide_priors(problem), cores)
    try:
        own_peak, wide_peak = (find_peaks(x)[0] for x in (KernelTarget(problem, cores), wide))
    except NoStart:
        return []
    if wide_peak.log_mass - own_peak.log_mass < math.log(_CLEAR_ODDS):
        return []
    free = wide.values(wide_peak.point[None])
    shifts = {x: abs(free[x][0] - np.median(draws[x])) / draws[x].std() for x in sorted(pulls)}
    moved = [name for name, shift in shifts.items() if shift >= _OVERRULED]
    if not moved:
        return []
    name = max(moved, key=lambda x: pulls[x])
    return [
        "The preset's priors are learned from ordinary markets, and this series is unlike them: "
        f"{name} is {np.median(draws[name]):.3g} with them and about {free[name][0]:.3g} under "
        'weak priors, which fit clearly better. Pass priors="wide".'
    ]


def degeneracy(r: Array, sigma2: Array) -> list[str]:
    """Return a warning if the draws describe the data's rounding, and not their volatility."""
    shape = float(np.median(r))
    if shape > _BOXY:
        sign = f"r is {shape:.0f}, so the errors are almost uniform"
    elif (roughness := np.median(np.sqrt(sigma2) / r)) > _ROUGH:
        sign = f"volatility changes by a factor of {np.exp(roughness):.1f} in a typical step"
    else:
        return []
    return [
        f"The fit is degenerate: {sign}. That comes of coarse ticks, or of very wide priors on few "
        'returns. Do not rely on its risk figures; use a lower frequency, or errors="normal".'
    ]
