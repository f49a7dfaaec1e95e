"""`fit`'s sampler on a user's own model block."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants
from pymc.initial_point import make_initial_point_expression

from .. import _compat
from .._arguments import documented
from .._checks import seed_sequence, stream, warn
from .._compat import Results
from .._compiling import announced
from .._threads import single_blas_thread
from .._types import PyMCModel, Seed
from ..inference.mode import find_peaks
from ..inference.sampling import MAX_DIMENSION, Chains, Settings, metropolis
from ..ops.batched import batched_function
from ..results.graphs import observed_array
from ..results.layout import sample_groups
from ..results.model_target import ModelTarget
from .single import refuse_interrupted


def _initial_point(model: Any, rng: np.random.Generator) -> list[np.ndarray]:
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    if any(isinstance(x, str) and x == "prior" for x in model.rvs_to_initial_values.values()):
        return [np.asarray(x) for x in pm.draw(expressions, random_seed=rng, mode="FAST_COMPILE")]
    return [x[0] for x in batched_function([], expressions)()]


@single_blas_thread()
def _attempt(
    model: Any,
    settings: Settings,
    root: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool,
) -> Chains | str:
    """Return the chains, or the reason why `pm.sample` must take over."""
    if discrete := model.discrete_value_vars:
        return f"{discrete[0].name!r} is discrete"
    try:
        point = _initial_point(model, stream(root, 1))
        if (size := sum(x.size for x in point)) > MAX_DIMENSION:
            return f"The model has {size} free values, and this sampler takes {MAX_DIMENSION}"
        target = ModelTarget(model, point, [*model.free_RVs, *model.deterministics], cores=cores)
        chains = metropolis(target, find_peaks(target), settings, stream(root, 0), progressbar)
    except (
        NotImplementedError,
        TypeError,
        KeyError,
        AssertionError,
        np.linalg.LinAlgError,
    ) as error:
        return f"The model cannot be evaluated for many draws at once ({error!r})"
    return chains if chains and chains.is_good() else "Metropolis mixed poorly on this model"


def _labelled(
    arrays: dict[str, Any], dims: dict[str, Any], coords: dict[str, Any], skip: int
) -> Any:
    """Return each array's dims after the first `skip`, by ArviZ's defaults, and their coords."""
    named, used = {}, dict[str, Any]()
    for name, values in arrays.items():
        shape = np.shape(values)[skip:]
        given = [*dims.get(name, ()), *[None] * len(shape)]
        named[name] = [given[i] or f"{name}_dim_{i}" for i in range(len(shape))]
        used |= {
            dim: coords.get(dim, np.arange(n)) for dim, n in zip(named[name], shape, strict=True)
        }
    return named, used


def _results(model: Any, chains: Chains, seconds: float) -> _compat.Results:
    coords, dims = coords_and_dims_for_inferencedata(model)
    named, used = _labelled(chains.values, dims, coords, 2)
    groups = sample_groups(chains, named, used, {"sampling_time": seconds})
    observed = {x.name: observed_array(model, x).astype(x.dtype) for x in model.observed_RVs}
    for group, arrays in (("observed_data", observed), ("constant_data", find_constants(model))):
        if arrays:
            named, used = _labelled(arrays, dims, coords, 0)
            groups[group] = xr.Dataset({k: (named[k], x) for k, x in arrays.items()}, used)
    return _compat.make_results(groups)


@documented
def sample(
    draws: int = 1000,
    *,
    model: PyMCModel | None = None,
    tune: int | None = None,
    chains: int | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Results:
    """Sample a PyMC model with the sampler of `fit`, which compiles nothing.

    It takes any continuous priors and transforms, deterministics, potentials, other likelihood
    terms, and several or batched `GEDGammaSV`. If the model has discrete variables or more than 30
    free values, or mixes poorly, a warning says so and ``pm.sample`` takes over.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the one in context.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``.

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
    model, began = pm.modelcontext(model), time.perf_counter()
    settings = Settings.among({"draws": draws, "tune": tune, "chains": chains})
    if not model.free_RVs:
        raise ValueError("The model has no free variable; give a parameter a prior.")
    with announced(progressbar):
        outcome = _attempt(model, settings, root := seed_sequence(random_seed), cores, progressbar)
    if isinstance(outcome, Chains):
        for message in outcome.problems():
            warn(message)
        return _results(model, outcome, time.perf_counter() - began)
    warn(f"{outcome}, so pm.sample takes over. It compiles the model, and takes longer.")
    options = {"chains": settings.chains, "cores": cores, "progressbar": progressbar}
    options |= {} if tune is None else {"tune": tune}
    idata = pm.sample(
        draws, model=model, random_seed=int(stream(root, 2).integers(2**31)), **options
    )
    refuse_interrupted(idata, draws, settings.chains)
    return idata
