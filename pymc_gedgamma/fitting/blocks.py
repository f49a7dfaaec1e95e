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
from ..blocks.graphs import check_data, observed_variables
from ..blocks.target import ModelTarget
from ..filtering.pointwise import without_gaps
from ..inference.budget import OverBudget
from ..inference.chains import BLOCK_CURE, Chains
from ..inference.sampling import MAX_DIMENSION, in_parts, progress
from ..inference.settings import Settings
from ..ops.batched import CannotBatch, batched_function
from ..ops.observed import observed_array
from ..records.names import DATA_GROUPS, SAMPLE_DIMS
from ..results.layout import sample_groups
from .single import refuse_interrupted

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
    variables = {x.name: x for x in (*model.free_RVs, *model.deterministics)}
    if var_names is None:
        return list(variables.values())
    if unknown := [name for name in var_names if name not in variables]:
        raise ValueError(f"var_names has {unknown[0]!r}; choose from {list(variables)}.")
    return [variables[name] for name in var_names]


@single_blas_thread()
def _attempt(
    model: Any, settings: Settings, seed_sequence: np.random.SeedSequence, request: _Request
) -> Chains | Handover:
    """Return the chains, or the reason why `pm.sample` must take over."""
    if discrete := model.discrete_value_vars:
        return Handover(f"{discrete[0].name!r} is discrete")
    if foreign := set(request.idata_kwargs or {}) - _OWN_IDATA_KWARGS:
        return Handover(f"idata_kwargs has {min(foreign)!r}")
    kept = _reported(model, request.var_names)
    # The checks on mixing need every free variable, also those that are not kept.
    reported = list(dict.fromkeys([*model.free_RVs, *kept]))
    initvals = request.initvals
    if isinstance(initvals, Sequence):  # The chains share one proposal, and so one start.
        initvals = initvals[0]
    try:
        point = _initial_point(model, initvals, stream(seed_sequence, 1))
        target = ModelTarget(model, point, reported, cores=request.cores)
        if (size := target.largest_part) > MAX_DIMENSION:
            return Handover(
                f"The model has {size} free values, and this sampler takes {MAX_DIMENSION}"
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
    for message in chains.problems(BLOCK_CURE):
        warn(message)
    return replace(chains, values={x.name: chains.values[x.name] for x in kept})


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
        pm.compute_log_likelihood(idata, var_names=names, model=model, progressbar=False)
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
        kept = without_gaps(terms, y)
        group = group.drop_vars(rv.name)
        if group.data_vars:  # The other variables have other gaps, or none.
            shared = {*kept.dims, *kept.coords} - set(SAMPLE_DIMS)
            kept = kept.rename({name: f"{rv.name}_{name}" for name in shared})
        group = group.merge(kept) if group.data_vars else kept
    _compat.set_group(idata, "log_likelihood", group)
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
    began = time.perf_counter()
    model = pm.modelcontext(model)
    _compat.drop_repeated_observed(model)
    settings = Settings.checked(draws=draws, tune=tune, chains=chains, target_accept=target_accept)
    seed_sequence = as_seed_sequence(random_seed)
    if not model.free_RVs:
        raise ValueError("The model has no free variable; give a parameter a prior.")
    check_data(model)
    with announced(progressbar):
        outcome = _attempt(model, settings, seed_sequence, request)
    extras = idata_kwargs or {}
    if isinstance(outcome, Chains):
        return _finished(model, _results(model, outcome, time.perf_counter() - began), extras)
    warn(
        f"{outcome.reason}, so pm.sample takes over. It compiles the model, and takes longer. "
        f"{outcome.advice}".rstrip()
    )
    foreign = {name: x for name, x in extras.items() if name not in _OWN_IDATA_KWARGS}
    options = without_none(vars(replace(request, idata_kwargs=foreign or None)))
    seed = int(stream(seed_sequence, 2).integers(2**31))
    idata = pm.sample(draws, model=model, chains=settings.chains, random_seed=seed, **options)
    refuse_interrupted(idata, draws, settings.chains)
    idata["posterior"].attrs["sampler"] = "pymc"
    return _finished(model, idata, extras)
