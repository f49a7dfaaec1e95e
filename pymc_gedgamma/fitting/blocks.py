"""`fit`'s sampler on a user's own model block."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression

from .. import _compat
from .._arguments import documented
from .._checks import without_none
from .._compat import Results
from .._compiling import announced
from .._seeds import as_seed_sequence, stream
from .._threads import single_blas_thread
from .._types import PyMCModel, Seed
from .._warnings import warn
from ..blocks.graphs import check_data, observed_variables, without_initial_values
from ..blocks.target import ModelTarget
from ..checking.filter_error import error_of_model, error_warning
from ..filtering.pointwise import without_gaps
from ..inference.budget import OverBudget
from ..inference.chains import BLOCK_CURE, Chains
from ..inference.sampling import MAX_DIMENSION, in_parts, progress
from ..inference.settings import Settings
from ..ops.batched import CannotBatch, batched_function
from ..ops.observed import observed_array
from ..records.draws import Draws
from ..records.labels import added_to
from ..records.names import DATA_GROUPS, SAMPLE_DIMS
from ..storage.layout import sample_groups
from .jobs import Execution
from .single import add_estimated_error, refuse_interrupted

_OWN_IDATA_KWARGS = {"log_likelihood", "coords", "dims"}


@dataclass(frozen=True, kw_only=True)
class _Request:
    """The arguments of `sample` that ``pm.sample`` takes under the same names."""

    tune: int | None
    target_accept: float | None
    var_names: Sequence[str] | None
    initvals: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None
    idata_kwargs: Mapping[str, object] | None
    cores: int | None
    progressbar: bool


class Handover(NamedTuple):
    """Why `pm.sample` must take over, and what the user can do about it."""

    reason: str
    advice: str = ""
    is_for_size: bool = False


def _initial_point(
    model: Any, initvals: Mapping[Any, Any] | None, rng: np.random.Generator
) -> list[np.ndarray]:
    strategies = model.rvs_to_initial_values | convert_str_to_rv_dict(model, dict(initvals or {}))
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )
    if any(isinstance(x, str) and x == "prior" for x in strategies.values()):
        return [np.asarray(x) for x in pm.draw(expressions, random_seed=rng, mode="FAST_COMPILE")]
    return [x[0] for x in batched_function([], expressions)()]


def _reported(model: Any, var_names: Sequence[str] | None) -> list[Any]:
    """Return the variables to keep, and all the free ones, which the checks need."""
    variables = {x.name: x for x in (*model.free_RVs, *model.deterministics)}
    if var_names is None:
        return list(variables.values())
    if unknown := [name for name in var_names if name not in variables]:
        raise ValueError(f"var_names has {unknown[0]!r}; choose from {list(variables)}.")
    return list(dict.fromkeys([*model.free_RVs, *(variables[name] for name in var_names)]))


@single_blas_thread()
def _attempt(
    model: Any, settings: Settings, seed_sequence: np.random.SeedSequence, request: _Request
) -> Chains | Handover:
    """Return the chains, or the reason why `pm.sample` must take over."""
    if discrete := model.discrete_value_vars:
        return Handover(f"{discrete[0].name!r} is discrete")
    if foreign := set(request.idata_kwargs or {}) - _OWN_IDATA_KWARGS:
        return Handover(f"idata_kwargs has {min(foreign)!r}")
    reported = _reported(model, request.var_names)
    initvals = request.initvals
    if isinstance(initvals, Sequence):  # The chains share one proposal, and so one start.
        initvals = initvals[0]
    try:
        point = _initial_point(model, initvals, stream(seed_sequence, 1))
        target = ModelTarget(model, point, reported, cores=request.cores)
        if (size := target.largest_part) > MAX_DIMENSION:
            return Handover(
                f"The model has {size} free values, and this sampler takes {MAX_DIMENSION}",
                is_for_size=True,
            )
        if slow := target.why_slow():
            return Handover(slow)
        if not target.agrees_with_pymc():
            return Handover(
                "Evaluated for many draws at once, the model has another density than PyMC's"
            )
        target.limit_work(settings)
        with progress(settings.points * len(target.parts), request.progressbar) as advance:
            chains = in_parts(target, settings, seed_sequence, advance)
    except CannotBatch as error:
        return Handover(f"The model cannot be evaluated for many draws at once ({error})")
    except (np.linalg.LinAlgError, OverBudget):  # The search for modes could not finish.
        chains = None
    if chains is None:
        return Handover("Metropolis found no proposal that fits this posterior", BLOCK_CURE)
    if not chains.is_good():
        failures = chains.failures() or [f"only {chains.efficiency:.0%} of its draws count"]
        return Handover(
            f"Metropolis mixed poorly on this model ({', '.join(failures)})", BLOCK_CURE
        )
    return replace(chains, notes=chains.problems(BLOCK_CURE))


def _labelled(
    arrays: dict[str, Any], dims: dict[str, Any], coords: dict[str, Any], skip: int
) -> Any:
    """Return each array's dims after the first `skip`, by ArviZ's defaults, and their coords."""
    named = {}
    used = dict[str, Any]()
    for name, values in arrays.items():
        shape = np.shape(values)[skip:]
        given = [*dims.get(name, ()), *[None] * len(shape)]
        named[name] = [given[i] or f"{name}_dim_{i}" for i in range(len(shape))]
        used |= {
            dim: coords.get(dim, np.arange(n)) for dim, n in zip(named[name], shape, strict=True)
        }
    return named, used


def _results(model: Any, chains: Chains, seconds: float) -> Results:
    coords, dims = coords_and_dims_for_inferencedata(model)
    named, used = _labelled(chains.values, dims, coords, 2)
    groups = sample_groups(chains, named, used, {"sampling_time": seconds})
    observed = {x.name: observed_array(model, x).astype(x.dtype) for x in model.observed_RVs}
    for group, arrays in (("observed_data", observed), ("constant_data", find_constants(model))):
        if arrays:
            named, used = _labelled(arrays, dims, coords, 0)
            groups[group] = xr.Dataset({k: (named[k], x) for k, x in arrays.items()}, used)
    return _compat.make_results(groups)


def _relabelled(group: xr.Dataset, dims: dict[str, Any], coords: dict[str, Any]) -> xr.Dataset:
    """Give the variables of a group other dims and coords."""
    sample_dims = [dim for dim in SAMPLE_DIMS if dim in group.dims]
    arrays = {str(name): x.to_numpy() for name, x in group.data_vars.items()}
    named, used = _labelled(arrays, dims, coords, len(sample_dims))
    variables = {name: ([*sample_dims, *named[name]], x) for name, x in arrays.items()}
    return xr.Dataset(variables, used | {dim: group[dim] for dim in sample_dims}, group.attrs)


def _finished(model: Any, idata: Results, extras: Mapping[str, Any]) -> Results:
    """Apply `_OWN_IDATA_KWARGS`, in one way whichever sampler ran."""
    if wanted := extras.get("log_likelihood"):
        names = None if wanted is True else wanted
        plain = without_initial_values(model)
        pm.compute_log_likelihood(idata, var_names=names, model=plain, progressbar=False)
    if extras.get("coords") or extras.get("dims"):
        coords, dims = coords_and_dims_for_inferencedata(model)
        coords |= extras.get("coords") or {}
        dims |= extras.get("dims") or {}
        for name in ("posterior", "log_likelihood", *DATA_GROUPS):
            if (group := _compat.get_group(idata, name)) is not None:
                _compat.set_group(idata, name, _relabelled(group, dims, coords))
    return _without_gap_terms(model, idata)


def _without_gap_terms(model: Any, idata: Results) -> Results:
    """Take the gaps' constant terms, which ArviZ cannot handle, out of any log likelihood."""
    group = _compat.get_group(idata, "log_likelihood")
    if group is None:
        return idata
    for rv in observed_variables(model):
        values = observed_array(model, rv)
        if rv.name not in group or not np.isnan(values).any():
            continue
        if rv.owner.op.form.measured:  # A missing return skips its measure too.
            values = values + 0 * values[..., :1, :]
        terms = group[[rv.name]]
        y = xr.DataArray(
            np.broadcast_to(values, terms[rv.name].shape[2:]), dims=terms[rv.name].dims[2:]
        )
        group = added_to(group, without_gaps(terms, y), rv.name)
    _compat.set_group(idata, "log_likelihood", group)
    return idata


def _by_pymc(
    model: Any, settings: Settings, seed_sequence: np.random.SeedSequence, request: _Request
) -> Results:
    extras = request.idata_kwargs or {}
    foreign = {name: x for name, x in extras.items() if name not in _OWN_IDATA_KWARGS}
    names = request.var_names and [x.name for x in _reported(model, request.var_names)]
    options = without_none(vars(replace(request, idata_kwargs=foreign or None, var_names=names)))
    seed = int(stream(seed_sequence, 2).integers(2**31))
    draws, chains = settings.draws, settings.chains
    idata = pm.sample(draws, model=model, chains=chains, random_seed=seed, **options)
    refuse_interrupted(idata, draws, chains)
    idata["posterior"].attrs["sampler"] = "pymc"
    return idata


def _sampled(
    model: Any,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    request: _Request,
    expects_nuts: bool = False,
) -> tuple[Results, list[str]]:
    """Sample a model, and return with the result the warnings that were given about its draws.

    If the caller `expects_nuts` for a large model, that handover brings no warning.
    """
    began = time.perf_counter()
    if not model.free_RVs:
        raise ValueError("The model has no free variable; give a parameter a prior.")
    check_data(model)
    with announced(request.progressbar):
        outcome = _attempt(model, settings, seed_sequence, request)
    if isinstance(outcome, Chains):
        idata, doubts = _results(model, outcome, time.perf_counter() - began), outcome.notes
    else:
        if not (expects_nuts and outcome.is_for_size):
            warn(
                f"{outcome.reason}, so pm.sample takes over. It compiles the model, and takes "
                f"longer. {outcome.advice}".rstrip()
            )
        idata, doubts = _by_pymc(model, settings, seed_sequence, request), []
    draws = Draws.read(idata)
    if (error := error_of_model(model, draws, request.cores)) is not None:
        add_estimated_error(idata, error)
    doubts = doubts + error_warning(error)
    for message in doubts:
        warn(message)
    idata = _finished(model, idata, request.idata_kwargs or {})
    if request.var_names is not None:
        _compat.set_group(idata, "posterior", Draws.read(idata).dataset[list(request.var_names)])
    return idata, doubts


def refit(
    model: PyMCModel,
    nearby: Draws,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    execution: Execution,
) -> Results:
    """Do as `sample`, starting from the last of some draws of a posterior that is `nearby`."""
    request = _Request(
        tune=None if settings.tune == Settings.tune else settings.tune,  # NUTS has its own default.
        target_accept=None,
        var_names=None,
        initvals={rv.name: nearby[rv.name][-1] for rv in model.free_RVs if rv.name in nearby},
        idata_kwargs=None,
        cores=execution.cores,
        progressbar=execution.progressbar,
    )
    idata, doubts = _sampled(model, settings, seed_sequence, request, expects_nuts=True)
    idata["posterior"].attrs["warnings"] = "\n".join(doubts)
    return idata


@documented
def sample(
    draws: int = 1000,
    *,
    model: PyMCModel | None = None,
    tune: int | None = None,
    chains: int | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    idata_kwargs: Mapping[str, object] | None = None,
    target_accept: float | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Results:
    """Sample a PyMC model with the sampler of `fit`, which compiles nothing.

    It takes any continuous priors and transforms, deterministics, potentials, other likelihood
    terms, and several or batched `GEDGammaSV`. Parts of the model that share no variable, such
    as a VAR's equations, are sampled separately. If one part has more than 30 free values, the
    model has discrete variables, or the draws fail their checks, a warning says so and
    ``pm.sample`` takes over.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the one in context.
    var_names : sequence of str, optional
        The variables to keep; by default all that are free or deterministic.
    initvals : dict or list of dict, optional
        Values by name, from which the search for modes starts. Of a list, the first is used.
    idata_kwargs : dict, optional
        ``log_likelihood``, ``coords`` and ``dims``, as ``pm.sample`` takes them. Any other key
        hands over to it. The log likelihood has no terms for gaps.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``.

    See Also
    --------
    fit : Sample a ready-made model.
    pymc.sample : The samplers of PyMC, which work too.

    References
    ----------
    Tierney, L. (1994). Markov chains for exploring posterior distributions. Annals of
    Statistics 22.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> import pymc as pm
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> with pm.Model():
    ...     level = pm.Normal("level", 0, 2)
    ...     y = gg.GEDGammaSV("y", 0.05 * level, 0.95, 0.03, observed=returns)
    ...     idata = gg.sample(random_seed=1)
    >>> idata["posterior"]["level"].shape
    (4, 1000)
    """
    request = _Request(
        tune=tune,
        target_accept=target_accept,
        var_names=var_names,
        initvals=initvals,
        idata_kwargs=idata_kwargs,
        cores=cores,
        progressbar=progressbar,
    )
    model = pm.modelcontext(model)
    _compat.drop_repeated_observed(model)
    settings = Settings.checked(draws=draws, tune=tune, chains=chains, target_accept=target_accept)
    return _sampled(model, settings, as_seed_sequence(random_seed), request)[0]
