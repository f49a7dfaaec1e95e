"""``pm.Mixture`` of whole series.

PyMC expects a component's log density to have one term for each series, and ours has one for each
step. Left alone, it would mix step by step. A component cannot tell that it is being mixed, so the
mixture's own rule is extended. Any mixture without one of our components gets PyMC's rule as it is.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .scans import Tensor


def mix_whole_series(series_type: type) -> None:
    """Make mixtures add up the steps of components whose Op has this type."""
    usual_rule = _logprob.dispatch(pm.Mixture.rv_type)

    def whole_logp(component: Tensor, value: Tensor) -> Tensor:
        terms = pm.logp(component, value)
        op = component.owner.op
        steps = tuple(range(-op.ndim_supp, 0))
        return terms.sum(axis=steps) if isinstance(op, series_type) else terms

    @_logprob.register(pm.Mixture.rv_type)
    def logp(
        op: Any, values: Any, rng: Any, weights: Tensor, *components: Tensor, **options: Any
    ) -> Tensor:
        if not any(isinstance(x.owner.op, series_type) for x in components):
            return usual_rule(op, values, rng, weights, *components, **options)
        (value,) = values
        if len(components) == 1:  # Its last batch axis is that of the mixture.
            (batch,) = components
            each = whole_logp(batch, pt.expand_dims(value, -batch.owner.op.ndim_supp - 1))
        else:
            each = pt.stack([whole_logp(x, value) for x in components], axis=-1)
        return check_parameters(
            pt.logsumexp(pt.log(weights) + each, axis=-1),
            weights >= 0,
            pt.isclose(weights.sum(axis=-1), 1),
            msg="the weights are not negative, and add up to 1",
        )
