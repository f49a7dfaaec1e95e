"""How far the gamma filter has moved the posterior from the exact one."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .._checks import seed_sequence
from ..inference.sampling import Settings, sample
from ..inference.spec import Spec
from ..inference.target import KernelTarget, Target
from .draws import Draws, find_model, stored_data

_SETTINGS = Settings(draws=300, tune=300, chains=2)
_SMALL, _LARGE, _MIN_ESS = 0.5, 1.0, 50
_ALREADY_EXACT = "This fit uses the exact likelihood, so there is no approximation to check."


def _exact_target(
    idata: Any, draws: Draws, model: Any, var_name: str | None, cores: int | None
) -> Target:
    model = find_model(draws, model)
    if isinstance(model, Spec):
        if model.method == "exact":
            raise ValueError(_ALREADY_EXACT)
        y, covariates = stored_data(idata, model)
        spec = replace(model, method="exact", start={})
        return KernelTarget(spec, y.to_numpy(), covariates, cores)
    from .graphs import find_variable, observed_values
    from .model_target import ModelTarget

    rv = find_variable(model, var_name)
    if rv.owner.op.method == "exact":
        raise ValueError(_ALREADY_EXACT)
    steps = observed_values(model, rv).shape[-1]
    named = [x for x in (*model.free_RVs, *model.deterministics) if x.name in draws]
    static = [
        x
        for x in named
        if steps not in draws[x.name].shape[1:] and np.ptp(draws[x.name], axis=0).any()
    ]
    return ModelTarget(model, draws, exact=rv, reported=static)


def _verdict(names: list[str], shift: np.ndarray, ess: float) -> str:
    order = np.argsort(-np.abs(shift))
    worst = abs(shift[order[0]])
    moves = ", ".join(f"{names[i]} {shift[i]:+.1f}" for i in order[:3])
    if ess < _MIN_ESS:
        return 'Inconclusive: the short exact run mixed poorly. Fit with method="exact" to compare.'
    if worst < _SMALL:
        return f"The approximation is good: no parameter would move by {_SMALL} posterior sd."
    finding = "is noticeable" if worst < _LARGE else "misleads"
    return (
        f"The approximation {finding}: under the exact likelihood, parameters would move by "
        f'{moves} posterior sds. Use method="exact" to report them.'
    )


def check_approximation(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    random_seed: Any = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Measure how far each parameter of a gamma-filter fit would move under the exact likelihood.

    It finds the exact posterior's mode and curvature, and from them runs a short chain.

    Parameters
    ----------
    idata, model, var_name, random_seed, cores
        As in `smooth`; `idata` must hold draws.

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``approximate_mean``, ``exact_mean``, ``exact_sd``, and the ``shift``
        between the means in exact standard deviations. Also that shift's Monte Carlo
        ``standard_error``, and a ``verdict`` in words, which is an attribute too.
    """
    draws = Draws.read(idata)
    if np.prod(draws.shape) < 20:
        raise ValueError("check_approximation compares posteriors; pass draws, not a point.")
    target = _exact_target(idata, draws, model, var_name, cores)
    chains = sample(target, _SETTINGS, seed_sequence(random_seed), cores)
    names, rows = [], []
    for name, values in chains.values.items():
        variable = draws.dataset[name].transpose("chain", "draw", ...)
        labels = product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        exact, old = (
            x.reshape(x.shape[0] * x.shape[1], -1).T for x in (values, variable.to_numpy())
        )
        for label, new, approximate in zip(labels, exact, old, strict=True):
            if np.ptp(new) > 0:
                names.append(f"{name}[{', '.join(map(str, label))}]" if label else name)
                rows.append((approximate.mean(), new.mean(), new.std()))
    before, after, sd = np.array(rows).T
    shift = (after - before) / sd
    table = {"approximate_mean": before, "exact_mean": after, "exact_sd": sd, "shift": shift}
    result = xr.Dataset({key: ("parameter", x) for key, x in table.items()}, {"parameter": names})
    verdict = _verdict(names, shift, chains.ess)
    result = result.assign(standard_error=chains.ess**-0.5, verdict=verdict)
    return result.assign_attrs(verdict=verdict)
