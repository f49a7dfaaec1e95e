"""The model behind `fit`, written as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from ..distribution import GEDGammaSV
from ..inference.priors import FAMILIES, Prior
from ..inference.results import COVARIATE, TIME, VARIABLE
from ..inference.spec import drift_path, mean_path
from ..parameters import NAMES
from .problem import Problem


def _variable(name: str, prior: Prior, bounds: tuple[float, float], start: Any, dims: Any) -> Any:
    family = getattr(pm, prior.family)
    args = dict(zip(FAMILIES[prior.family].keywords, map(np.asarray, prior.args), strict=True))
    shifted = (prior.loc, prior.scale) != (0, 1)
    if not shifted and bounds == prior.support and prior.family != "Uniform":
        return family(name, **args, dims=dims)

    def dist(size: Any) -> Any:
        x = family.dist(**args, size=size)
        return prior.loc + prior.scale * x if shifted else x

    # On the logit scale of a very wide interval, a sampler's first jitter would move by hundreds.
    free = bounds[0] < -100 and bounds[1] > 100
    return pm.CustomDist(
        name,
        dist=dist,
        # An initval would do the same, but pm.compute_log_likelihood refuses models with one.
        support_point=lambda rv, size: pt.zeros_like(rv) + start,
        default_transform=None
        if free
        else Interval(*[x if np.isfinite(x) else None for x in bounds]),
        class_name=f"Shifted{prior.family}" if shifted else prior.family,
        dims=dims,
    )


def as_model(problem: Problem) -> pm.Model:
    """Build the model. It starts where `fit` does, since wide priors have absurd midpoints."""
    spec, y, target = problem.spec, problem.y.to_numpy(), problem.target(1)
    start = {name: value[0] for name, value in target.values(target.start[None]).items()}
    coords = {TIME: problem.y.index} | ({COVARIATE: list(spec.centres)} if spec.centres else {})
    with pm.Model(coords=coords, model=None) as model:
        values = {}
        for name, prior in spec.priors.items():
            dims = COVARIATE if name == "beta" else None
            if isinstance(prior, Prior):
                values[name] = _variable(name, prior, spec.bounds(name), start[name], dims)
            else:
                values[name] = pm.Deterministic(name, pt.constant(np.array(start[name])), dims=dims)
        for name, value in spec.complete(values).items():
            if name not in values:
                values[name] = pm.Deterministic(name, value)
        GEDGammaSV(
            VARIABLE,
            **{name: values[name] for name in NAMES if name in values and name != "r"},
            r=values["r"] if isinstance(spec.priors["r"], Prior) else spec.priors["r"],
            mu=mean_path(values, y),
            drift=drift_path(values, spec.centred(problem.covariates)),
            method=spec.method,
            observed=y,
            dims=TIME,
            **spec.start,
        )
    return model
