"""The terms of a PyMC model's log density, as a graph of its value variables.

``Model.logp`` rewrites the whole graph in search of derived distributions, which takes a quarter
of the time of `sample`. A model of plain scalar distributions has none, so its terms are put
together directly. A test holds both routes to ``Model.compile_logp``.
"""

from collections.abc import Sequence

import pymc as pm
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.tensor.random.op import RandomVariable

from .._types import PyMCModel
from ..ops.scans import Tensor

_ELEMENTWISE_TRANSFORMS = (type(None), LogTransform, LogOddsTransform, Interval)


def _is_plain(model: pm.Model, factor: Tensor) -> bool:
    if factor not in model.basic_RVs or not isinstance(factor.owner.op, RandomVariable):
        return False
    transform = model.rvs_to_transforms.get(factor)
    return factor.owner.op.ndim_supp == 0 and type(transform) in _ELEMENTWISE_TRANSFORMS


def _plain_term(model: pm.Model, rv: Tensor) -> Tensor:
    inputs = rv.owner.inputs
    value = model.rvs_to_values[rv]
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return _logprob(rv.owner.op, (value,), *inputs)
    constrained = transform.backward(value, *inputs)
    return _logprob(rv.owner.op, (constrained,), *inputs) + transform.log_jac_det(value, *inputs)


def log_terms(
    model: PyMCModel, factors: Sequence[Tensor], others: Sequence[Tensor]
) -> list[Tensor]:
    """Return some other tensors and then the factors' log densities, Jacobians included."""
    if all(_is_plain(model, factor) for factor in factors):
        terms = [_plain_term(model, rv) for rv in factors]
        return list(model.replace_rvs_by_values([*others, *terms]))
    return [*model.replace_rvs_by_values(others), *model.logp(factors, sum=False)]
