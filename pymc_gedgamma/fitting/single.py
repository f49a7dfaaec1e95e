"""Fitting one series in one line."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any, Literal

import numpy as np

from .. import _compat
from .._arguments import documented
from .._checks import without_none
from .._compat import Results
from .._seeds import as_seed_sequence
from .._threads import single_blas_thread
from .._types import (
    BadTicks,
    Data,
    Errors,
    Mean,
    MethodName,
    Priors,
    PyMCModel,
    Sampler,
    Seed,
    Zeros,
)
from .._warnings import warn
from ..checking.filter_error import ERROR, error_of_problem, error_warning
from ..filtering.pointwise import compute_log_likelihood
from ..inference.chains import Chains
from ..inference.mode import climb, find_peaks
from ..inference.sampling import sample
from ..inference.settings import Settings
from ..inference.target import Values
from ..model.conflict import degeneracy, learned_conflict, persistence_conflict
from ..model.density import KernelTarget
from ..model.exogenous import Exogenous
from ..model.learned import CUT
from ..model.options import Options
from ..model.problem import Problem, prepare
from ..records.draws import Draws
from ..records.names import SAMPLE_DIMS
from ..storage.layout import log_prior_group, result_groups


def sample_problem(
    problem: Problem,
    settings: Settings,
    seed: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool = False,
    nearby: Values | None = None,
) -> tuple[Chains, list[str]]:
    """Sample a problem, and return with the chains all that the user should hear.

    The search for modes starts among any `nearby` draws.
    """
    target = KernelTarget(problem, cores)
    if nearby is not None:
        target.start_among(nearby)
    chains = sample(target, settings, seed, cores, progressbar)
    return chains, _warnings(problem, chains, cores)


def _warnings(problem: Problem, chains: Chains, cores: int | None) -> list[str]:
    """Check some draws. Any estimated error of their filter is added to their statistics."""
    error = error_of_problem(problem, chains.pooled, cores)
    if error is not None:
        chains.stats[ERROR] = np.full(chains.stats["diverging"].shape, error)
    conflict = persistence_conflict(problem, chains.values["phi"], cores)
    conflict += learned_conflict(problem, chains.values, cores)
    degenerate = degeneracy(chains.values["r"], chains.values["sigma2"])
    return [*problem.warnings, *conflict, *degenerate, *error_warning(error), *chains.problems()]


def _checked_problem(returns: Data, options: Options, exogenous: Exogenous) -> Problem:
    problem = prepare(returns, options, exogenous)
    for message in problem.warnings:
        warn(message)
    return problem


def refuse_interrupted(idata: _compat.Results, draws: int, chains: int | None) -> None:
    """Raise the Ctrl-C that PyMC's samplers swallow, leaving chains short or full of NaN."""
    posterior = Draws.read(idata).dataset
    short = posterior.sizes["draw"] < draws or posterior.sizes["chain"] < (chains or 1)
    floats = [x for x in posterior.data_vars.values() if x.dtype.kind == "f" and x.size]
    varying = [x for x in floats if np.ptp(x.to_numpy()) != 0]
    unfinished = bool(varying) and all(x.isel(draw=-1).isnull().any() for x in varying)
    if short or unfinished:
        raise KeyboardInterrupt


def add_estimated_error(idata: Results, error: float) -> None:
    """Put the estimated error of the filter among a result's statistics."""
    stats = _compat.get_group(idata, "sample_stats")
    assert stats is not None
    errors = np.full([stats.sizes[dim] for dim in SAMPLE_DIMS], error)
    _compat.set_group(idata, "sample_stats", stats.assign({ERROR: (SAMPLE_DIMS, errors)}))


def _sample_with_pymc(problem: Problem, keywords: dict[str, Any]) -> _compat.Results:
    import pymc as pm

    from ..model.pymc_model import as_model

    # Under nutpie, pm.sample would ignore a misspelt option.
    known = {*inspect.signature(pm.sample).parameters, "target_accept", "nuts"}
    if unknown := sorted(set(keywords) - known):
        raise TypeError(
            f"{unknown[0]!r} cannot go to pm.sample; check its spelling, or leave it out."
        )
    if "step" in keywords:
        raise ValueError(
            "A step method needs its model: use pm.sample inside build_model(returns)."
        )
    idata = pm.sample(model=as_model(problem), **keywords)
    refuse_interrupted(idata, keywords.get("draws", 1000), keywords.get("chains"))
    draws = Draws.read(idata)
    stats = idata["sample_stats"]
    values = {str(name): x.to_numpy() for name, x in draws.dataset.data_vars.items()}
    diverging = np.asarray(stats.get("diverging", np.zeros(draws.shape, bool)))
    chains = Chains("pymc", values, {"diverging": diverging})
    for name, group in result_groups(problem, chains, _warnings(problem, chains, 1)).items():
        if name != "sample_stats":
            _compat.set_group(idata, name, group)
    if ERROR in chains.stats:
        add_estimated_error(idata, chains.stats[ERROR].item(0))
    return idata


@documented
def fit(
    returns: Data,
    *,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
    log_likelihood: bool = False,
    log_prior: bool = False,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    sampler: Sampler = "auto",
    target_accept: float | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Results:
    """Fit a stochastic volatility model to one series of returns.

    Parameters
    ----------
    log_prior : bool, default False
        Add the groups that ``az.psense_summary`` needs to measure the priors' influence: each
        prior's log density as ``log_prior``, and the `log_likelihood`.
    **sample_kwargs
        Any other argument, such as ``nuts_sampler``, hands `build_model` to ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. The posterior has ``alpha``, ``phi``, ``sigma2``, ``r``, ``level``,
        ``sigma``, ``log_volatility`` and the chosen extras. It carries its model and data, also
        through ``to_netcdf``.

    See Also
    --------
    summary : Describe the result in words and tables.
    debias : Remove the bias of its parameters.
    sample : Sample a model that you wrote yourself.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time series. JASA 82.

    Tierney, L. (1994). Markov chains for exploring posterior distributions. Annals of
    Statistics 22.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, leverage=True, random_seed=1)
    >>> idata["posterior"]["rho"].shape
    (4, 1000)
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    problem = prepare(returns, options, exogenous)
    settings = Settings.checked(
        draws=draws, tune=tune, chains=chains, sampler=sampler, target_accept=target_accept
    )
    if extra := dict(sample_kwargs.pop("idata_kwargs", None) or {}):
        log_likelihood = extra.pop("log_likelihood", log_likelihood)
    if extra:
        sample_kwargs["idata_kwargs"] = extra
    if sample_kwargs:
        shared = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "random_seed": random_seed,
            "cores": cores,
            "progressbar": progressbar,
        }
        sample_kwargs |= without_none(shared)
        if sampler != "auto":
            sample_kwargs["sampler"] = sampler
        idata = _sample_with_pymc(problem, sample_kwargs)
    else:
        found = sample_problem(problem, settings, as_seed_sequence(random_seed), cores, progressbar)
        idata = _compat.make_results(result_groups(problem, *found))
    for message in idata["posterior"].attrs["warnings"].splitlines():
        warn(message)
    if log_prior:
        _compat.set_group(idata, "log_prior", log_prior_group(problem.spec, Draws.read(idata)))
    if log_likelihood or log_prior:
        compute_log_likelihood(idata, cores=cores, extend_inferencedata=True)
    return idata


@documented
def build_model(
    returns: Data,
    *,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
) -> PyMCModel:
    """Return the model of `fit` as a PyMC model.

    Returns
    -------
    pymc.Model
        With the observed variable ``y`` over ``time``; with a measure, over ``part`` too.

    See Also
    --------
    fit : Sample the same model without PyTensor.
    pymc.Model : The class of the result.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> model = gg.build_model(returns, errors="normal")
    >>> [variable.name for variable in model.free_RVs]
    ['log_volatility', 'phi', 'sigma', 'mu']
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    problem = _checked_problem(returns, options, exogenous)
    from ..model.pymc_model import as_model

    return as_model(problem)


@single_blas_thread()
def mode_of(problem: Problem) -> Values:
    """Return the posterior mode as a single draw."""
    target = KernelTarget(problem)
    starts = list(target.starts())
    # The sampler's search is cheap only in the lanes. Flat priors send it where the grid is vast.
    if target.likelihood.in_lanes:
        starts = [*(peak.point for peak in find_peaks(target)), *starts]
    # Without the Jacobian, the maximum is that of the density over the parameters themselves.
    # A prior that is cut would let it reach rho = -1, where the filter stops correcting itself.
    kept_inside = [name for name in problem.spec.options.learned if name in CUT]
    objective = partial(target.logp_and_gradient, jacobian=kept_inside)
    modes = [
        climb(objective, x, target.width, 1e-5) for x in starts if np.isfinite(objective(x)[0])
    ]
    return target.values(max(modes, key=lambda z: objective(z)[0])[None])


@documented
def find_mode(
    returns: Data,
    *,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
) -> dict[str, float]:
    """Find the highest posterior mode, over the parameters that carry the priors.

    The preset's learned priors of `kappa`, `rho` and `rho_fast` do not fall to zero at -1 and 1.
    Their mode is taken on the scale of ``arctanh``, which keeps it away from those ends.

    Returns
    -------
    dict of float
        Every parameter on its natural scale, with entries such as ``beta[name]`` for covariates.
        On a short series the mode may lie at a bound, such as ``sigma2`` near 0.

    See Also
    --------
    fit : Sample the whole posterior.
    pymc.find_MAP : The same for a model of your own.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> mode = gg.find_mode(returns)
    >>> 0.5 < mode["phi"] < 1
    True
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    problem = _checked_problem(returns, options, exogenous)
    values = mode_of(problem)
    vectors = problem.spec.vectors
    point = {name: float(value[0]) for name, value in values.items() if name not in vectors}
    for name, labels in vectors.items():
        point |= {f"{name}[{k}]": float(x) for k, x in zip(labels, values[name][0], strict=True)}
    return point
