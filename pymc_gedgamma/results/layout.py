"""The groups of a `fit` result. Their names and attributes are part of the stored format."""

import base64
import io
import json
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..inference.chains import Chains
from ..model.problem import Problem
from ..model.spec import MEASURE, ROLES, TIME, VARIABLE, Covariates, Spec, portfolio_attributes

if TYPE_CHECKING:
    from .stored import OwnFit

SERIES = "series"
OTHER, QBAR, SCORES = "other_series", "Qbar", "normal_score"  # Of a portfolio.
NAMES_KEY = "gedgamma_series"  # Their names, in the order of their models.
DEBIASED_KEY = "gedgamma_debiased"
PARETO_K = "pareto_k"
SAMPLE_DIMS = ("chain", "draw")
DATA_GROUPS = ("observed_data", "constant_data")
_CARRIER = "alpha"
_COPY_KEY = "gedgamma_copy"
_MAX_COPY = 4_000_000


@cache
def library() -> dict[str, str]:
    """Return the attributes that name this package."""
    name = "pymc-gedgamma"
    return {"inference_library": name, "inference_library_version": version(name)}


def sample_groups(
    chains: Chains, dims: dict[str, Any], coords: dict[str, Any], notes: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Lay out draws, with the further `dims` of some; `notes` become the posterior's attributes."""
    shape = chains.stats["diverging"].shape[:2]
    numbers = xr.Coordinates(dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=True)))
    values = {k: ((*SAMPLE_DIMS, *dims.get(k, ())), x) for k, x in chains.values.items()}
    attrs: dict[str, Any] = library() | {"sampler": chains.sampler}
    if chains.pareto_k is not None:
        attrs[PARETO_K] = chains.pareto_k
    posterior = xr.Dataset(values, numbers, attrs | notes)
    stats = xr.Dataset(
        {k: ((*SAMPLE_DIMS, SERIES)[: x.ndim], x) for k, x in chains.stats.items()}, numbers
    )
    if SERIES in stats.dims:
        stats = stats.assign_coords({SERIES: coords[SERIES]})
    return {
        "posterior": posterior.assign_coords(coords) if coords else posterior,
        "sample_stats": stats,
    }


def _constant_data(
    spec: Spec, covariates: Covariates, measure: np.ndarray | None, y: xr.DataArray
) -> xr.Dataset:
    variables: dict[str, Any] = {
        role: ((TIME, ROLES[role].dim), x) for role, x in covariates.items()
    }
    if measure is not None:
        variables[MEASURE] = (y.dims, measure)
    return xr.Dataset(variables, {**y.coords, **spec.coords})


def result_groups(problem: Problem, chains: Chains, warnings: list[str]) -> dict[str, xr.Dataset]:
    """Lay out the draws and data of one series."""
    spec = problem.spec
    notes = spec.attributes() | problem.labels | {"warnings": "\n".join(warnings)}
    groups = sample_groups(chains, spec.dims, spec.coords, notes)
    y = xr.DataArray(problem.y.to_numpy(), {TIME: problem.y.index.to_numpy()}, TIME)
    groups["observed_data"] = y.to_dataset(name=VARIABLE)
    if constant := _constant_data(spec, problem.covariates, problem.measure, y):
        groups["constant_data"] = constant
    return with_copy(groups)


def portfolio_groups(
    fitted: "OwnFit", chains: Chains, warnings: list[str]
) -> dict[str, xr.Dataset]:
    """Lay out a portfolio, where `chains` are the copula's."""
    copula = fitted.require_copula()
    spec = fitted.specs[0]
    names = fitted.y[SERIES].to_numpy()
    values = {}
    for name in fitted.values[0]:
        stacked = np.stack([series[name] for series in fitted.values], axis=1)
        values[name] = stacked.reshape(*fitted.sample_shape, *stacked.shape[1:])
    dims = {name: [SERIES, *spec.dims.get(name, ())] for name in values}
    notes = portfolio_attributes(fitted.specs) | {"warnings": "\n".join(warnings)} | fitted.attrs
    notes[NAMES_KEY] = json.dumps([str(name) for name in names])
    joined = replace(chains, values=values | chains.values)
    groups = sample_groups(joined, dims, {SERIES: names} | spec.coords, notes)
    groups["observed_data"] = fitted.y.to_dataset(name=VARIABLE)
    constant = _constant_data(spec, fitted.covariates, fitted.measure, fitted.y)
    extras = {QBAR: ((SERIES, OTHER), copula.qbar), SCORES: ((SERIES, TIME), copula.scores.T)}
    groups["constant_data"] = constant.assign(extras).assign_coords({OTHER: names})
    return with_copy(groups)


def with_copy(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Attach a copy of the model and data to one variable of the posterior.

    ``az.extract`` and ``az.thin`` return the posterior alone, and only its variables' attributes.
    """
    data = {name: groups[name] for name in DATA_GROUPS if name in groups}
    if sum(group.nbytes for group in data.values()) > _MAX_COPY:
        return groups
    arrays = {}
    layout = list[Any]()
    for name, group in data.items():
        for key, variable in group.variables.items():
            values = variable.to_numpy()
            # Naming the type anew drops any metadata, of which NumPy would warn.
            arrays[str(len(layout))] = (
                values.astype(str) if values.dtype.kind == "O" else values.view(values.dtype.str)
            )
            layout.append((name, key, variable.dims))
    header = json.dumps({"attrs": groups["posterior"].attrs, "layout": layout})
    np.savez(file := io.BytesIO(), header=np.array(header.encode()), **arrays)  # type: ignore[arg-type]
    groups["posterior"].variables[_CARRIER].attrs[_COPY_KEY] = base64.b64encode(
        file.getvalue()
    ).decode()
    return groups


def read_copy(posterior: xr.Dataset) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the attributes and groups that `with_copy` attached, if any."""
    text = posterior[_CARRIER].attrs.get(_COPY_KEY) if _CARRIER in posterior else None
    if text is None:
        return {}, {}
    with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].item())
        groups: dict[str, dict[str, Any]] = {}
        for i, (name, key, dims) in enumerate(header["layout"]):
            groups.setdefault(name, {})[key] = (dims, arrays[str(i)])
    return header["attrs"], {name: xr.Dataset(group) for name, group in groups.items()}
