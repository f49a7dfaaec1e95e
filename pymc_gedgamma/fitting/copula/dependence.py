"""Stage two of a portfolio: the posterior of the DCC t-copula."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._seeds import series_seed
from ..._threads import ordered_map, single_blas_thread
from ..._types import Array
from ...inference.chains import Chains, largest_pareto_k
from ...inference.mode import laplace
from ...inference.sampling import sample
from ...inference.settings import Settings
from ...inference.target import Target, Values
from ...kernels import copula
from ...model.priors import Prior
from ...parameters import COMMON, COPULA, PARAMETERS
from ...records.builtin import BuiltinFit
from ...records.copula import CommonVolatility, Copula, rest_times
from ...records.names import SERIES
from ...records.portfolio import PortfolioFit
from ...records.scales import statistics_of
from ...updating.scores import all_scores
from .checks import lead_and_lag, too_few_days
from .common_scale import CommonTarget
from .long_run import long_run_correlation

MAX_WHOLE, _GROUP = 16, 8  # A day's density costs the cube of the number of series.


class CopulaTarget(Target):
    """The posterior of a, b and nu, with ``a + b < 1``.

    Beyond `MAX_WHOLE` series the likelihood is a composite one: a product over disjoint groups.
    """

    def __init__(self, scores: Array, qbar: Array, cores: int | None) -> None:
        size = scores.shape[1]
        self.cores = cores
        count = 1 if size <= MAX_WHOLE else -(-size // _GROUP)
        self.groups = [(scores[:, i::count], qbar[i::count, i::count]) for i in range(count)]
        self.priors = [Prior(*PARAMETERS[name].prior) for name in COPULA]  # type: ignore[misc]
        self.start = self.starts()[0]
        self.width = np.full(3, 0.2)

    def starts(self) -> Array:  # noqa: D102
        a, b, nu = (np.array(PARAMETERS[name].guesses) for name in COPULA)
        return np.log(np.c_[a / (1 - a), b / (1 - a - b), nu - 2])

    def values(self, z: Array) -> Values:  # noqa: D102
        a = expit(z[:, 0])
        return dict(zip(COPULA, (a, (1 - a) * expit(z[:, 1]), 2 + np.exp(z[:, 2])), strict=True))

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        a, b, nu = values = list(self.values(z).values())
        total = sum(prior.logpdf(x) for prior, x in zip(self.priors, values, strict=True))
        total += np.log(a * b * (1 - a - b) * (nu - 2))  # The Jacobian.

        def likelihood(theta: Array) -> Array:
            table = copula.variate_table(theta)
            terms = [copula.run(*group, theta, table=table)[0] for group in self.groups]
            return np.sum(terms, axis=(0, 1))

        parts = np.split(np.column_stack(values), range(32, len(z), 32))
        total += np.concatenate(list(ordered_map(likelihood, parts, self.cores)))
        return np.where(np.isfinite(total), total, -np.inf)


class CopulaFit(NamedTuple):
    """The second stage's result."""

    fitted: PortfolioFit
    chains: Chains
    warnings: list[str]


def _estimated(
    target: Target,
    settings: Settings | None,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool,
) -> Chains:
    """Sample a posterior of a few dimensions or, with no settings, take its mode."""
    if settings is None:
        mode = target.values(laplace(target)[0][None])
        return Chains("mode", {name: x[None] for name, x in mode.items()}, {})
    brief = replace(settings, tune=max(settings.tune // 3, 1))
    return sample(target, brief, seed_sequence, cores, progressbar)


@single_blas_thread()
def fit_copula(
    fitted: BuiltinFit,
    settings: Settings | None,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool = False,
    common_volatility: bool = False,
) -> CopulaFit:
    """Fit the copula given each series' fit, and then any common volatility given the copula."""
    scores = all_scores(fitted, None, cores)
    qbar = long_run_correlation(scores)
    names = fitted.y[SERIES].to_numpy()
    warnings = too_few_days(np.sum(~np.isnan(scores), axis=0), names) + lead_and_lag(scores, names)
    joint = Copula(np.empty((0, 3)), qbar, scores, rest_times=rest_times(fitted.specs))
    joint = joint.on(fitted.index)
    target = CopulaTarget(scores[joint.is_step], qbar, cores)
    chains = _estimated(target, settings, seed_sequence, cores, progressbar)
    joint = joint._replace(theta=np.column_stack([chains.pooled[name] for name in COPULA]))
    stages = {"The copula": chains}
    if common_volatility:
        statistics = statistics_of(joint)
        seed = series_seed(seed_sequence, "common volatility", 0)
        of_scales = CommonTarget(statistics[joint.is_step], joint)
        third = _estimated(of_scales, settings, seed, cores, progressbar)
        theta = np.column_stack([third.pooled[name] for name in COMMON])
        joint = joint._replace(common=CommonVolatility(theta, statistics, joint.members))
        stages["Common volatility"] = third
        pareto_k = largest_pareto_k([chains, third])
        chains = replace(chains, values=chains.values | third.values, pareto_k=pareto_k)
    if settings is not None:
        for stage, run in stages.items():
            warnings += [f"{stage}: {text}" for text in run.problems()]
    return CopulaFit(PortfolioFit.joining(fitted, joint), chains, warnings)
