"""The posterior of a fit's own priors and data under another likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._types import PyMCModel
from .._warnings import warn
from ..inference.target import Target
from ..kernels.methods import EXACT, NORMAL, Features, Likelihood
from ..model.density import KernelTarget
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.fitted import Fitted

MAX_FREE = 64  # Values that can be sampled without gradients.
MIN_DRAWS = 20  # Of a posterior that is to be compared with another.


def builtin_target(fitted: BuiltinFit, likelihood: Likelihood, cores: int | None) -> KernelTarget:
    """Return it for one series of `fit`'s model."""
    problem = fitted.problem("check_approximation")
    if likelihood.refusal(Features(given_start=True)):
        problem = replace(problem, spec=replace(problem.spec, start={}))
    target = KernelTarget(problem, cores, likelihood)
    if likelihood.in_lanes:
        target.start_among(fitted.values[0])
    return target


def block_target(
    model: PyMCModel, variables: list[Any], draws: Draws, likelihood: Likelihood, cores: int | None
) -> Target:
    """Return it for some variables of a model block; it reports what is not a path over time."""
    from ..blocks.target import ModelTarget
    from ..ops.observed import observed_array  # They import PyMC.

    lengths = {observed_array(model, rv).shape[-1] for rv in variables}
    static = [
        x
        for x in (*model.free_RVs, *model.deterministics)
        if x.name in draws
        and lengths.isdisjoint(draws[x.name].shape[1:])
        and np.ptp(draws[x.name], axis=0).any()
    ]
    replaced = dict.fromkeys(variables, likelihood)
    target = ModelTarget.around(model, draws, replaced=replaced, reported=static, cores=cores)[0]
    if reason := target.why_slow():
        warn(f"{reason}, and this check cannot use NUTS, so it may take many minutes.")
    return target


def target_of(fitted: Fitted, likelihood: Likelihood, cores: int | None) -> Target:
    """Return it for either kind of record."""
    if isinstance(fitted, BuiltinFit):
        return builtin_target(fitted, likelihood, cores)
    from ..blocks.record import BlockFit

    assert isinstance(fitted, BlockFit)
    return block_target(fitted.model, [fitted.model[fitted.name]], fitted.draws, likelihood, cores)


def reference_for(fitted: Fitted) -> Likelihood | None:
    """Return the best likelihood that a fit's parameters can be held to, if they need one."""
    if fitted.method.is_latent:
        return None
    # A start that is merely given has the stationary one in its place.
    return NORMAL if EXACT.refusal(fitted.features._replace(given_start=False)) else EXACT


def too_many_values(size: int, exact_applies: bool) -> str:
    """Say that a model is too large to debias, and what can be done instead."""
    cure = "For unbiased parameters, sample the latent volatility itself, as with pm.AR"
    if exact_applies:
        cure = 'For unbiased parameters, give the variable method="exact" and sample again'
    return f"The model has {size} free values, and debiasing takes {MAX_FREE}. {cure}."


def why_not_debiased(model: PyMCModel, variables: list[Any], draws: Draws) -> str:
    """Say why some variables of a model block cannot be debiased, if they cannot."""
    from ..blocks.parts import independent_parts  # It imports PyMC.

    sizes = []
    for part in independent_parts(model):
        sizes.append(sum(draws[rv.name][0].size for rv in part.free if rv.name in draws))
    if max(sizes, default=0) <= MAX_FREE:
        return ""
    exact_applies = not any(EXACT.refusal(rv.owner.op.form.features) for rv in variables)
    return too_many_values(max(sizes), exact_applies)


def obstacle_to_debiasing(fitted: Fitted) -> str:
    """Do the same for either kind of record."""
    if isinstance(fitted, BuiltinFit):
        return ""
    from ..blocks.record import BlockFit

    assert isinstance(fitted, BlockFit)
    return why_not_debiased(fitted.model, [fitted.model[fitted.name]], fitted.draws)
