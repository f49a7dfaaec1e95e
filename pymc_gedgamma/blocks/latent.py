"""A copy of a model block in which the log-normal method takes the gamma filter's place."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import toposort_replace

from .._types import PyMCModel
from ..kernels.common import A0, ALPHA, SIZE
from ..kernels.gamma.draws import MIN_START_SHAPE
from ..kernels.methods import LOGNORMAL
from ..ops.scans import Tensor, columns
from ..parameters import is_drift_offset
from .graphs import without_initial_values


def _latent_parameters(theta: Tensor) -> Tensor:
    """Do for a parameter vector what `Spec.as_lognormal` does for the model of `fit`."""
    alpha, phi, sigma2, a0 = columns(theta, "alpha", "phi", "sigma2", "a0")
    is_diffuse = (a0 > 0) & (a0 < MIN_START_SHAPE) & (phi < 1)
    is_offset = (phi >= 1) & is_drift_offset(alpha, sigma2)
    places = np.arange(SIZE)
    dropped = (is_diffuse[..., None] & (places == A0)) | (is_offset[..., None] & (places == ALPHA))
    return pt.where(dropped, 0.0, theta)


def _converted(rv: Tensor) -> Tensor:
    op = rv.owner.op
    rng, size, theta, *others = rv.owner.inputs
    if op.form.features.given_start:
        theta = _latent_parameters(theta)
    form = op.form._replace(method=LOGNORMAL.name)
    new_op = type(op)(dtype=op.dtype, form=form, engine=op.engine)
    return new_op.make_node(rng, size, theta, *others).outputs[1]


def as_lognormal(model: PyMCModel, names: Collection[str]) -> PyMCModel:
    """Return a model with the named observed variables converted; the original is not changed."""
    if not names:
        return model
    fgraph, copies = fgraph_from_model(without_initial_values(model))
    variables = [copies[model.named_vars[name]].owner.inputs[0] for name in names]
    toposort_replace(fgraph, [(rv, _converted(rv)) for rv in variables], reverse=True)
    return model_from_fgraph(fgraph, mutate_fgraph=True)
