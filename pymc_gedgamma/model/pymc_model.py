"""The model behind `fit`, written as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import _logprob

from ..distribution import LAGS, PLAIN_START, GEDGammaSV, RealizedGEDGammaSV
from ..parameters import NAMES
from .density import KernelTarget
from .inputs import lags_of, paths_of
from .priors import FAMILIES, Prior
from .problem import Problem
from .spec import TIME, VARIABLE, Spec

PART = "part"


class _Dispatch:
    """What PyMC registered for a ``CustomDist``, which a pickle would otherwise lose."""

    _TABLES = (_logprob, _support_point)

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.functions = [table.registry.get(kind) for table in self._TABLES]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for table, function in zip(self._TABLES, self.functions, strict=True):
            if function is not None:
                table.register(self.kind, function)


def _variable(name: str, spec: Spec, start: Any, dims: Any, ceiling: Any = None) -> Any:
    """Create a prior, cut to its bounds and to below any `ceiling`, and renormalised."""
    prior = spec.priors[name]
    bounds = spec.bounds(name)
    assert isinstance(prior, Prior)
    family = getattr(pm, prior.family)
    args = dict(zip(FAMILIES[prior.family].keywords, map(np.asarray, prior.args), strict=True))
    shifted = (prior.loc, prior.scale) != (0, 1)
    cut = bounds != prior.support or ceiling is not None
    if not shifted and not cut and prior.family != "Uniform":
        return family(name, **args, dims=dims)

    def dist(*inputs: Any) -> Any:
        distribution = family.dist(**args, size=inputs[-1])
        if cut:
            top = bounds[1] if ceiling is None else pt.minimum(bounds[1], inputs[0])
            lower: Any = (np.float64(bounds[0]) - prior.loc) / prior.scale
            upper = (top - prior.loc) / prior.scale
            if prior.scale < 0:
                lower, upper = upper, lower
            distribution = pm.Truncated.dist(family.dist(**args), lower, upper, size=inputs[-1])
        return prior.loc + prior.scale * distribution if shifted else distribution

    def logp(value: Any, *ceiling: Any) -> Any:
        density = pm.logp(family.dist(**args), (value - prior.loc) / prior.scale)
        top = pt.minimum(bounds[1], *ceiling) if ceiling else bounds[1]
        inside = (value >= bounds[0]) & (value <= top)
        return pt.where(inside, density - np.log(abs(prior.scale)) - spec.log_mass(name), -np.inf)

    # On the logit scale of a very wide interval, a sampler's first jitter would move by hundreds.
    free = bounds[0] < -100 and bounds[1] > 100
    transform = None if free else Interval(*[x if np.isfinite(x) else None for x in bounds])
    if ceiling is not None:

        def limits(*inputs: Any) -> tuple[Any, Any]:
            slow = next(x for x in inputs if getattr(x, "dtype", "") == "float64")
            return bounds[0], pt.minimum(bounds[1], slow)

        transform = Interval(bounds_fn=limits)
    variable = pm.CustomDist(
        name,
        *([] if ceiling is None else [ceiling]),
        dist=dist,
        logp=logp if cut else None,
        # An initval would do the same, but pm.compute_log_likelihood refuses models with one.
        support_point=lambda rv, *_: pt.zeros_like(rv) + start,
        default_transform=transform,
        class_name=f"Shifted{prior.family}" if shifted else prior.family,
        dims=dims,
    )
    kind = type(variable.owner.op)
    kind.gedgamma_dispatch = _Dispatch(kind)
    return variable


def as_model(problem: Problem) -> pm.Model:
    """Build the model. It starts where `fit` does, since wide priors have absurd midpoints."""
    spec = problem.spec
    y = problem.y.to_numpy()
    target = KernelTarget(problem)
    start = {name: value[0] for name, value in target.values(target.start[None]).items()}
    dims = spec.dims
    coords = {TIME: problem.y.index} | spec.coords
    with pm.Model(coords=coords, model=None) as model:
        values: dict[str, Any] = {}
        for name, prior in spec.priors.items():
            if isinstance(prior, Prior):
                ceiling = values["phi"] if name == "phi_fast" and "phi" in target.free else None
                values[name] = _variable(name, spec, start[name], dims.get(name), ceiling)
            else:
                constant = pt.constant(np.array(start[name]))
                values[name] = pm.Deterministic(name, constant, dims=dims.get(name))
        for name, value in spec.with_premium(spec.complete(values), pt.gammaln).items():
            if name not in values:
                values[name] = pm.Deterministic(name, pt.as_tensor(value), dims=dims.get(name))
        inputs = {name: values[name] for name in NAMES if name in values}
        inputs |= spec.gamma_start(values["r"])
        inputs |= paths_of(values, problem.regressors, pt.exp)
        inputs |= {LAGS: lags_of(spec, values), PLAIN_START: True}
        if "r" not in target.free:
            inputs["r"] = spec.priors["r"]
        if problem.measure is None:
            GEDGammaSV(VARIABLE, **inputs, method=spec.method, observed=y, dims=TIME)
        else:
            model.add_coord(PART, ["returns", "realized"])
            observed = np.stack([y, problem.measure])
            RealizedGEDGammaSV(
                VARIABLE, **inputs, method=spec.method, observed=observed, dims=(PART, TIME)
            )
    return model
