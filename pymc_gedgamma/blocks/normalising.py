"""The share of a prior that an ordering or a constraint leaves, which the evidence must divide out.

PyMC does not renormalise a prior under a transform that narrows its support, such as ``ordered``,
or under a potential that is 0 or minus infinity. That share is estimated from draws of the prior.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, _default_transform
from pytensor.graph.traversal import ancestors

from .._types import PyMCModel
from ..ops.likelihood import SVFilter
from ..ops.scans import Tensor
from ..records.draws import Draws
from .graphs import evaluator
from .prior import draws_of, transformed

_FIRST_DRAWS = 200  # If all of these are allowed, no more are drawn.
_DRAWS = 5000
_POSTERIOR_POINTS = 20


class PriorMass(NamedTuple):
    """The log of that share, its standard error, and why it may not be the whole correction."""

    log_share: float = 0.0
    error: float = 0.0
    doubts: tuple[str, ...] = ()


def _may_be_narrowed(model: PyMCModel, rv: Tensor) -> bool:
    transform = model.rvs_to_transforms.get(rv)
    usual = _default_transform(rv.owner.op, rv)
    return transform is not None and (
        type(transform) is not type(usual) or isinstance(transform, Interval)
    )


def _is_reached(model: PyMCModel, rv: Tensor) -> Tensor:
    """Tell whether a draw of a variable is among the values of its transform."""
    back = model.rvs_to_transforms[rv].backward(transformed(model, rv), *rv.owner.inputs)
    return pt.isclose(back, rv, atol=1e-6).all()


def _sorted_potentials(model: PyMCModel, draws: Draws) -> tuple[list[Tensor], list[Tensor]]:
    """Return the constraints, and the other potentials that may belong to the prior."""
    potentials = {}
    for x in model.potentials:
        if not any(isinstance(y.owner.op, SVFilter) for y in ancestors([x]) if y.owner):
            potentials[x.name] = x
    if not potentials:
        return [], []
    numbers = np.linspace(0, np.prod(draws.shape) - 1, _POSTERIOR_POINTS).astype(int)
    values = evaluator(model, potentials, draws)(numbers)
    constraints = [x for name, x in potentials.items() if not values[name].any()]
    return constraints, [x for x in potentials.values() if x not in constraints]


def prior_mass(model: PyMCModel, draws: Draws) -> PriorMass:
    """Estimate how much of the prior a model allows, given draws of its posterior."""
    constraints, others = _sorted_potentials(model, draws)
    doubts = [
        f"the potential {x.name!r} may leave the prior unnormalised (if it is a likelihood, write "
        "it as an observed CustomDist)"
        for x in others
    ]
    narrowed = [rv for rv in model.free_RVs if _may_be_narrowed(model, rv)]
    tests = [pt.exp(x.sum()) for x in constraints] + [_is_reached(model, rv) for rv in narrowed]
    if not tests:
        return PriorMass(doubts=tuple(doubts))
    for count in (_FIRST_DRAWS, _DRAWS):
        drawn = draws_of(tests, count)
        if drawn is None or (weights := drawn.prod(axis=1)).min() == 1 == weights.max():
            break
    if drawn is None or not weights.mean() > 0:
        name = [*constraints, *narrowed][0].name
        doubts.append(
            f"the prior may be unnormalised by {name!r}, and its draws cannot tell how far"
        )
        return PriorMass(doubts=tuple(doubts))
    error = weights.std() / weights.mean() / math.sqrt(count)
    return PriorMass(math.log(weights.mean()), float(error), tuple(doubts))
