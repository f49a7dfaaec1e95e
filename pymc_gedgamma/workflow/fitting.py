"""Fitting one series in one line."""

import inspect
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .. import _compat
from .._checks import one_of, positive_integer, seed_sequence, warn
from ..inference.mode import climb
from ..inference.results import result_groups
from ..inference.sampling import SAMPLERS, Chains, Settings, sample
from ..inference.target import Values
from ..posterior.draws import Draws
from ..posterior.pointwise import compute_log_likelihood
from .problem import Options, Problem, prepare

if TYPE_CHECKING:
    import pymc as pm


def _take_settings(keywords: dict[str, Any]) -> Settings:
    """Remove the built-in samplers' settings from a dict of keyword arguments."""
    given = {f.name: keywords.pop(f.name, None) for f in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    for name in ("draws", "tune", "chains"):
        positive_integer(name, getattr(settings, name))
    one_of("sampler", settings.sampler, SAMPLERS)
    if not 0 < settings.target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {settings.target_accept}.")
    return settings


def take_options(keywords: dict[str, Any]) -> tuple[Options, Settings]:
    """Split keyword arguments between the model and the built-in samplers."""
    settings = _take_settings(keywords)
    for name in set(keywords) - {f.name for f in fields(Options)}:
        raise TypeError(f"Unknown argument {name!r}; pm.sample's own arguments work only in fit.")
    return Options(**keywords), settings


def groups_of(problem: Problem, chains: Chains) -> dict[str, xr.Dataset]:
    """Lay out a fit, with whatever the user should hear in the attribute ``warnings``."""
    notes = problem.labels | {"warnings": "\n".join([*problem.warnings, *chains.problems()])}
    return result_groups(problem.spec, chains, problem.y, problem.covariates, notes)


def _sample_with_pymc(problem: Problem, keywords: dict[str, Any]) -> _compat.Results:
    import pymc as pm

    from .model import as_model

    # Under nutpie, pm.sample would ignore a misspelt option.
    for name in set(keywords) - {*inspect.signature(pm.sample).parameters, "target_accept", "nuts"}:
        raise TypeError(f"{name!r} cannot go to pm.sample; check its spelling, or leave it out.")
    if "step" in keywords:
        raise ValueError(
            "A step method needs its model: use pm.sample inside build_model(returns)."
        )
    idata = pm.sample(model=as_model(problem), **keywords)
    draws, stats = Draws.read(idata), idata["sample_stats"]
    values = {str(name): x.to_numpy() for name, x in draws.dataset.data_vars.items()}
    diverging = np.asarray(stats.get("diverging", np.zeros(draws.shape, bool)))
    for name, group in groups_of(problem, Chains("pymc", values, {"diverging": diverging})).items():
        if name != "sample_stats":
            _compat.set_group(idata, name, group)
    return idata


def fit(
    returns: Any,
    *,
    errors: str = "ged",
    mean: str = "constant",
    skew: bool = False,
    leverage: bool = False,
    covariates: Any = None,
    priors: Any = None,
    method: str = "gamma",
    zeros: str = "auto",
    log_likelihood: bool = False,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> _compat.Results:
    """Fit a stochastic volatility model to one series of returns.

    Parameters
    ----------
    returns : array_like
        A list or a NumPy, pandas, Polars or xarray series, in any unit. NaN is a gap.
    errors : {"ged", "normal", "laplace", "t"}, default "ged"
        Law of the errors. ``"t"`` selects the exact method.
    mean : {"constant", "zero", "ar1"}, default "constant"
        The returns' location ``mu``; ``"ar1"`` adds ``ar * (y[t-1] - mu)``.
    skew, leverage : bool, default False
        Add ``kappa`` and ``rho``.
    covariates : DataFrame or array_like, optional
        Regressors for ``ln h``, matched by date and centred. Their coefficients are ``beta``.
    priors : dict or "paper", optional
        The paper's priors and start, or replacements by name: distributions such as
        ``pm.Beta.dist(20, 1.5)``, or numbers that fix a parameter.
    method : {"gamma", "exact"}, default "gamma"
        The gamma filter, which is approximate, or quadrature on a grid.
    zeros : {"auto", "keep", "gap"}, default "auto"
        Whether exact zeros are data or gaps. ``"auto"`` makes them gaps, with a warning, if they
        are over 5% of the series or run for 10 steps.
    log_likelihood : bool, default False
        Add the group that ``az.loo`` needs; see `compute_log_likelihood`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on any number of cores.
    cores : int, optional
        Number of threads; all by default.
    progressbar : bool, default True
        Show progress.
    **sample_kwargs
        ``draws`` (1000), ``tune`` (500), ``chains`` (4), ``target_accept``, and ``sampler``:
        ``"auto"`` is independence Metropolis with NUTS as its fallback, and ``"nuts"`` is NUTS.
        Any other argument, such as ``nuts_sampler``, hands `build_model` to ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. The posterior has ``alpha``, ``phi``, ``sigma2``, ``r``, ``level``,
        ``sigma``, ``log_volatility`` and the chosen extras. It carries its model and data, also
        through ``to_netcdf``.
    """
    options = Options(errors, mean, skew, leverage, priors, method, zeros)
    problem, keywords = prepare(returns, covariates, options), dict(sample_kwargs)
    if extra := dict(keywords.pop("idata_kwargs", None) or {}):
        log_likelihood = extra.pop("log_likelihood", log_likelihood)
        keywords |= {"idata_kwargs": extra} if extra else {}
    if set(keywords) <= {f.name for f in fields(Settings)}:
        settings, root = _take_settings(keywords), seed_sequence(random_seed)
        chains = sample(problem.target(cores), settings, root, cores, progressbar)
        idata = _compat.make_results(groups_of(problem, chains))
    else:
        shared = {"random_seed": random_seed, "cores": cores, "progressbar": progressbar}
        idata = _sample_with_pymc(problem, keywords | shared)
    for message in idata["posterior"].attrs["warnings"].splitlines():
        warn(message)
    if log_likelihood:
        compute_log_likelihood(idata, cores=cores, extend_inferencedata=True)
    return idata


def _problem(returns: Any, keywords: dict[str, Any]) -> Problem:
    covariates = keywords.pop("covariates", None)
    problem = prepare(returns, covariates, Options(**keywords))
    for message in problem.warnings:
        warn(message)
    return problem


def build_model(returns: Any, **options: Any) -> "pm.Model":
    """Return the model of `fit` as a PyMC model.

    Parameters
    ----------
    returns : array_like
        As in `fit`.
    **options
        ``errors``, ``mean``, ``skew``, ``leverage``, ``covariates``, ``priors``, ``method`` and
        ``zeros``, as in `fit`.

    Returns
    -------
    pymc.Model
        With the observed variable ``y`` over ``time``.
    """
    problem = _problem(returns, options)
    from .model import as_model

    return as_model(problem)


def mode_of(problem: Problem) -> Values:
    """Return the posterior mode as a single draw."""
    target = problem.target(1)
    # Without the Jacobian, the maximum is that of the density over the parameters themselves.
    best = climb(lambda z: target.logp_and_gradient(z, False), target.start, target.spread, 1e-5)
    return target.values(best[None])


def find_mode(returns: Any, **options: Any) -> dict[str, float]:
    """Find the posterior mode, over the parameters that carry the priors.

    Parameters
    ----------
    returns, **options
        As in `build_model`.

    Returns
    -------
    dict of float
        Every parameter on its natural scale, with ``beta[name]`` for each covariate. On a short
        series the mode may lie at a bound, such as ``sigma2`` near 0.
    """
    problem = _problem(returns, options)
    values = mode_of(problem)
    slopes = zip(problem.spec.centres, values.pop("beta", [[]])[0], strict=True)
    point = {name: value[0] for name, value in values.items()} | {
        f"beta[{k}]": x for k, x in slopes
    }
    return {name: float(value) for name, value in point.items()}
