"""Fitting one series in one line."""

import inspect
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .. import _compat
from .._checks import one_of, positive_integer, seed_sequence, warn
from .._threads import single_blas_thread
from ..filtering.pointwise import compute_log_likelihood
from ..inference.mode import climb, find_peaks
from ..inference.sampling import SAMPLERS, Chains, Settings, sample
from ..inference.target import Values
from ..model.conflict import persistence_conflict
from ..model.density import KernelTarget
from ..model.problem import INPUTS, Options, Problem, prepare
from ..model.spec import Spec
from ..results.draws import Draws
from ..results.layout import result_groups

if TYPE_CHECKING:
    import pymc as pm


def take_settings(keywords: dict[str, Any]) -> Settings:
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
    settings = take_settings(keywords)
    for name in set(keywords) - {f.name for f in fields(Options)}:
        raise TypeError(f"Unknown argument {name!r}; pm.sample's own arguments work only in fit.")
    return Options(**keywords), settings


def take_inputs(keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove the arguments that have a row for each date from a dict of keyword arguments."""
    return {name: keywords.pop(name, None) for name in INPUTS}


def sample_problem(
    problem: Problem,
    settings: Settings,
    seed: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool = False,
) -> Chains:
    """Sample a problem, and note if its default prior has overruled the data."""
    chains = sample(problem.target(cores), settings, seed, cores, progressbar)
    chains.notes += _conflict(problem, chains, cores)
    return chains


def _conflict(problem: Problem, chains: Chains, cores: int | None) -> list[str]:
    def target_of(spec: Spec) -> KernelTarget:
        return replace(problem, spec=spec).target(cores)

    return persistence_conflict(problem.spec, chains.values["phi"], problem.y.count(), target_of)


def groups_of(problem: Problem, chains: Chains) -> dict[str, xr.Dataset]:
    """Lay out a fit, with whatever the user should hear in the attribute ``warnings``."""
    notes = problem.labels | {"warnings": "\n".join([*problem.warnings, *chains.problems()])}
    return result_groups(
        problem.spec, chains, problem.y, problem.covariates, problem.measure, notes
    )


def refuse_interrupted(idata: _compat.Results, draws: int, chains: int | None) -> None:
    """Raise the Ctrl-C that PyMC's samplers swallow, leaving chains short or full of NaN."""
    posterior = Draws.read(idata).dataset
    short = posterior.sizes["draw"] < draws or posterior.sizes["chain"] < (chains or 1)
    last = posterior.isel(draw=-1)
    if short or all(x.isnull().any() for x in last.data_vars.values() if np.ptp(x.values) != 0):
        raise KeyboardInterrupt


def _sample_with_pymc(problem: Problem, keywords: dict[str, Any]) -> _compat.Results:
    import pymc as pm

    from ..model.twin import as_model

    # Under nutpie, pm.sample would ignore a misspelt option.
    for name in set(keywords) - {*inspect.signature(pm.sample).parameters, "target_accept", "nuts"}:
        raise TypeError(f"{name!r} cannot go to pm.sample; check its spelling, or leave it out.")
    if "step" in keywords:
        raise ValueError(
            "A step method needs its model: use pm.sample inside build_model(returns)."
        )
    idata = pm.sample(model=as_model(problem), **keywords)
    refuse_interrupted(idata, keywords.get("draws", 1000), keywords.get("chains"))
    draws, stats = Draws.read(idata), idata["sample_stats"]
    values = {str(name): x.to_numpy() for name, x in draws.dataset.data_vars.items()}
    diverging = np.asarray(stats.get("diverging", np.zeros(draws.shape, bool)))
    chains = Chains("pymc", values, {"diverging": diverging})
    chains.notes += _conflict(problem, chains, 1)
    for name, group in groups_of(problem, chains).items():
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
    components: int = 1,
    realized: Any = None,
    covariates: Any = None,
    scale_covariates: Any = None,
    mean_covariates: Any = None,
    priors: Any = None,
    method: str = "gamma",
    zeros: str = "auto",
    kind: str | None = None,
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
    components : {1, 2}, default 1
        2 adds a fast component of volatility, which forecasts better: ``phi_fast``, which stays
        below ``phi``, ``sigma_fast``, ``sigma2_fast`` and, with leverage, ``rho_fast``.
    realized : Series or array_like, optional
        A measure of each step's volatility in any unit, such as `range_volatility`, matched by
        date. It may start late and have gaps. Adds ``xi``, ``sigma_u``, ``tau1`` and ``tau2``.
    covariates : DataFrame or array_like, optional
        Regressors for ``ln h``, matched by date and centred. Their effect persists, and their
        coefficients are ``beta``.
    scale_covariates : DataFrame or array_like, optional
        The same for the log volatility of their own step alone, as suits weekdays, hours and
        announcements. Their coefficients are ``beta_scale``.
    mean_covariates : DataFrame or array_like, optional
        Regressors for the location, not centred. Their coefficients are ``beta_mean``.
    priors : dict or "paper", optional
        The paper's priors and start, or replacements by name: distributions such as
        ``pm.Beta.dist(20, 1.5)``, or numbers that fix a parameter.
    method : {"gamma", "exact"}, default "gamma"
        The gamma filter, which is approximate, or quadrature on a grid.
    zeros : {"auto", "keep", "gap"}, default "auto"
        Whether exact zeros are data or gaps. ``"auto"`` makes them gaps, with a warning, if they
        are over 5% of the series or run for 10 steps.
    kind : {"returns"}, optional
        Fit the series even if it looks like prices, as inflation may.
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
    options = Options(errors, mean, skew, leverage, priors, method, zeros, components, kind)
    inputs = {"scale_covariates": scale_covariates, "mean_covariates": mean_covariates}
    problem = prepare(returns, covariates, options, realized=realized, **inputs)
    keywords = dict(sample_kwargs)
    if extra := dict(keywords.pop("idata_kwargs", None) or {}):
        log_likelihood = extra.pop("log_likelihood", log_likelihood)
        keywords |= {"idata_kwargs": extra} if extra else {}
    if set(keywords) <= {f.name for f in fields(Settings)}:
        settings, root = take_settings(keywords), seed_sequence(random_seed)
        chains = sample_problem(problem, settings, root, cores, progressbar)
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
    inputs = take_inputs(keywords)
    problem = prepare(returns, options=Options(**keywords), **inputs)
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
        The arguments of `fit` from ``errors`` to ``kind``.

    Returns
    -------
    pymc.Model
        With the observed variable ``y`` over ``time``; with a measure, over ``part`` too.
    """
    problem = _problem(returns, options)
    from ..model.twin import as_model

    return as_model(problem)


@single_blas_thread()
def mode_of(problem: Problem) -> Values:
    """Return the posterior mode as a single draw."""
    target = problem.target(1)
    starts = list(target.starts())
    # The sampler's search is cheap only in the lanes. Flat priors send it where the grid is vast.
    if problem.spec.method == "gamma":
        starts = [*(peak.point for peak in find_peaks(target)), *starts]
    # Without the Jacobian, the maximum is that of the density over the parameters themselves.
    objective = partial(target.logp_and_gradient, jacobian=False)
    modes = [
        climb(objective, x, target.width, 1e-5) for x in starts if np.isfinite(objective(x)[0])
    ]
    return target.values(max(modes, key=lambda z: objective(z)[0])[None])


def find_mode(returns: Any, **options: Any) -> dict[str, float]:
    """Find the highest posterior mode, over the parameters that carry the priors.

    Parameters
    ----------
    returns, **options
        As in `build_model`.

    Returns
    -------
    dict of float
        Every parameter on its natural scale, with entries such as ``beta[name]`` for covariates.
        On a short series the mode may lie at a bound, such as ``sigma2`` near 0.
    """
    problem = _problem(returns, options)
    values = mode_of(problem)
    vectors = problem.spec.vectors
    point = {name: float(value[0]) for name, value in values.items() if name not in vectors}
    for name, labels in vectors.items():
        point |= {f"{name}[{k}]": float(x) for k, x in zip(labels, values[name][0], strict=True)}
    return point
