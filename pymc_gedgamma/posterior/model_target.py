"""The posterior of a PyMC model as a `Target`."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace, vectorize_graph

from ..distribution import step_logp
from ..inference.sampling import MAX_DIMENSION
from ..inference.target import Target, Values
from ..kernels.common import Array
from .draws import Draws
from .graphs import UNCOMPILED, evaluator


class ModelTarget(Target):
    """The model's own transformed variables, joined in a vector.

    `exact` is a variable whose likelihood is to be the exact one, and `reported` are the
    variables that `values` returns.
    """

    def __init__(self, model: Any, draws: Draws, exact: Any = None, reported: Any = ()) -> None:
        if discrete := model.discrete_value_vars:
            raise ValueError(f"{discrete[0].name!r} is discrete; marginalise it out first.")
        self.model, self.reported, self.lock = model, list(reported), threading.Lock()
        forward = {}
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms.get(rv)
            forward[rv.name] = transform.forward(rv, *rv.owner.inputs) if transform else rv
        parts = evaluator(model, forward, draws)(np.arange(np.prod(draws.shape))).values()
        self.draws = np.concatenate([x.reshape(len(x), -1) for x in parts], axis=1)
        self.start, self.spread = self.draws.mean(axis=0), self.draws.std(axis=0)
        self.z, self.joined, at = pt.dvector("z"), {}, 0
        for rv, part in zip(model.free_RVs, parts, strict=True):
            value = model.rvs_to_values[rv]
            piece = self.z[at : (at := at + part[0].size)].reshape(part.shape[1:])
            self.joined[value] = value.type.filter_variable(piece.astype(value.dtype))
        # After posterior predictive sampling, PyMC 5 lists observed variables twice.
        factors = dict.fromkeys((*model.basic_RVs, *model.potentials))
        density = model.logp([x for x in factors if x is not exact])
        if exact is not None:
            op, data = exact.owner.op, model.rvs_to_values[exact]
            terms = step_logp(op, data, op.dist_params(exact.owner), "exact")
            density += model.replace_rvs_by_values([terms.sum()])[0]
        # The few thousand calls that a small model gets take less time than compiling it would.
        self.mode = "FAST_COMPILE" if len(self.start) <= MAX_DIMENSION else None
        self.density = graph_replace(density, self.joined, strict=False)

    @cached_property
    def _value(self) -> Callable[..., Any]:
        return pm.compile([self.z], self.density, mode=self.mode)

    @cached_property
    def _slope(self) -> Callable[..., Any]:
        density = rewrite_pregrad(self.density)
        return pm.compile([self.z], [density, pt.grad(density, self.z)], mode=self.mode)

    def logp(self, z: Array) -> Array:  # noqa: D102
        with np.errstate(all="ignore"):
            logp = np.array([self._value(row) for row in z], float)
        return np.where(np.isfinite(logp), logp, -np.inf)

    def logp_and_gradient(self, z: Array) -> tuple[float, Array]:  # noqa: D102
        with self.lock, np.errstate(all="ignore"):  # NUTS calls from several threads.
            logp, gradient = self._slope(z)
        sound = np.isfinite(logp) and np.isfinite(gradient).all()
        return (float(logp), gradient) if sound else (-np.inf, np.zeros(len(z)))

    def values(self, z: Array) -> Values:  # noqa: D102
        outputs = self.model.replace_rvs_by_values(self.reported)
        rows = pt.dmatrix()
        outputs = vectorize_graph(graph_replace(outputs, self.joined, strict=False), {self.z: rows})
        arrays = pytensor.function([rows], outputs, mode=UNCOMPILED)(z)
        return {tensor.name: array for tensor, array in zip(self.reported, arrays, strict=True)}
