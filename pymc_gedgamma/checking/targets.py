"""The posterior of a fit's own priors and data under another likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from .._threads import single_blas_thread
from .._types import PyMCModel
from .._warnings import warn
from ..inference.chains import Chains
from ..inference.sampling import STEPS_PER_DRAW, Advance, in_parts
from ..inference.settings import Settings
from ..inference.target import Target
from ..kernels.methods import CORRECTED, EXACT, LOGNORMAL, Features, Likelihood
from ..model.density import KernelTarget
from ..model.problem import Problem
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.fitted import Fitted
from ..records.names import SAMPLE_DIMS
from .filter_error import error_of_model, error_of_problem

MAX_FREE = 64  # Values that a short run can sample without gradients.
MIN_DRAWS = 20  # Of a posterior that is to be compared with another.


def latent_problem(fitted: BuiltinFit, what: str) -> Problem:
    """Return one series of `fit`'s model under the log-normal method, which `what` needs."""
    problem = fitted.problem(what)
    return replace(problem, spec=problem.spec.as_lognormal())


def _builtin_target(fitted: BuiltinFit, likelihood: Likelihood, cores: int | None) -> KernelTarget:
    problem = latent_problem(fitted, "check_approximation")
    if likelihood.refusal(Features(given_start=True)):
        problem = replace(problem, spec=replace(problem.spec, start={}))
    target = KernelTarget(problem, cores, likelihood)
    if likelihood.in_lanes:
        target.start_among(fitted.values[0])
    return target


def _block_target(
    model: PyMCModel, name: str, draws: Draws, likelihood: Likelihood, cores: int | None
) -> Target:
    """Give one variable the likelihood, and free all the others of the gamma filter's bias.

    Of the deterministics, the target reports those that are no path over time.
    """
    from ..blocks.graphs import biased_variables, observed_variables  # They import PyMC.
    from ..blocks.latent import as_lognormal
    from ..blocks.target import ModelTarget
    from ..ops.observed import observed_array

    model = as_lognormal(model, biased_variables(model))
    lengths = {observed_array(model, rv).shape[-1] for rv in observed_variables(model)}
    reported = list(model.free_RVs)
    for x in model.deterministics:
        if x.name in draws and lengths.isdisjoint(draws[x.name].shape[1:]):
            reported.append(x)
    replaced = {} if likelihood is LOGNORMAL else {model[name]: likelihood}
    target = ModelTarget.around(model, draws, replaced=replaced, reported=reported, cores=cores)[0]
    if reason := target.why_slow():
        warn(f"{reason}, and this check cannot use NUTS, so it may take many minutes.")
    return target


def target_of(fitted: Fitted, likelihood: Likelihood, cores: int | None) -> Target:
    """Return it for either kind of record."""
    if isinstance(fitted, BuiltinFit):
        return _builtin_target(fitted, likelihood, cores)
    from ..blocks.record import BlockFit

    assert isinstance(fitted, BlockFit)
    return _block_target(fitted.model, fitted.name, fitted.draws, likelihood, cores)


def error_of_run(fitted: Fitted, target: Target, chains: Chains, cores: int | None) -> float | None:
    """Return the estimated error of a run on the `target_of` a fit under the log-normal method."""
    if isinstance(fitted, BuiltinFit):
        return error_of_problem(latent_problem(fitted, "summary"), chains.pooled, cores)
    from ..blocks.target import ModelTarget

    assert isinstance(target, ModelTarget)
    variables = {}
    for name, x in chains.values.items():
        variables[name] = ([*SAMPLE_DIMS, *(f"{name}_{axis}" for axis in range(2, x.ndim))], x)
    return error_of_model(target.model, Draws(xr.Dataset(variables)), cores)


def reference_for(fitted: Fitted) -> Likelihood | None:
    """Return the best likelihood that a fit's parameters can be held to, if there is a better."""
    if fitted.method is EXACT:
        return None
    # A start that is merely given has the stationary one in its place.
    if not EXACT.refusal(fitted.features._replace(given_start=False)):
        return EXACT
    return CORRECTED if fitted.method is LOGNORMAL else LOGNORMAL


def _too_many_values(size: int) -> str:
    return f"The model has {size} free values, and a short run takes {MAX_FREE}."


def obstacle_to_a_short_run(fitted: Fitted) -> str:
    """Say why `short_run` cannot sample a fit's model, if it cannot."""
    if isinstance(fitted, BuiltinFit):
        return ""
    from ..blocks.parts import independent_parts  # They import PyMC.
    from ..blocks.record import BlockFit

    assert isinstance(fitted, BlockFit)
    draws = fitted.draws
    sizes = [0]
    for part in independent_parts(fitted.model):
        sizes.append(sum(draws[rv.name][0].size for rv in part.free if rv.name in draws))
    return _too_many_values(max(sizes)) if max(sizes) > MAX_FREE else ""


@single_blas_thread()
def short_run(
    target: Target,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    advance: Advance = int,
    schedule: Sequence[int] = STEPS_PER_DRAW,
) -> Chains:
    """Sample a posterior by Metropolis alone, which compiles no gradient."""
    if (size := target.largest_part) > MAX_FREE:
        raise ValueError(_too_many_values(size))
    chains = in_parts(target, settings, seed_sequence, advance, schedule)
    if chains is None:
        raise ValueError("No proposal fits the debiased posterior; narrow the priors.")
    return chains
