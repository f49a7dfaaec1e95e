"""The groups of a `fit` result. Their names and attributes are part of the stored format."""

import base64
import io
import json
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..inference.sampling import Chains
from ..model.spec import ROLES, Covariates, Spec

VARIABLE, MEASURE, TIME, SERIES = "y", "realized", "time", "series"
OTHER, QBAR, SCORES = "other_series", "Qbar", "normal_score"  # Of a portfolio.
SAMPLE_DIMS = ("chain", "draw")
DATA_GROUPS = ("observed_data", "constant_data")
_CARRIER, _COPY_KEY, _MAX_COPY = "alpha", "gedgamma_copy", 4_000_000


@cache
def library() -> dict[str, str]:
    """Return the attributes that name this package."""
    name = "pymc-gedgamma"
    return {"inference_library": name, "inference_library_version": version(name)}


def sample_groups(
    chains: Chains, dims: dict[str, Any], coords: dict[str, Any], notes: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Lay out draws, with the further `dims` of some; `notes` become the posterior's attributes."""
    shape = chains.stats["diverging"].shape
    numbers = xr.Coordinates(dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=True)))
    values = {k: ((*SAMPLE_DIMS, *dims.get(k, ())), x) for k, x in chains.values.items()}
    posterior = xr.Dataset(values, numbers, library() | {"sampler": chains.sampler} | notes)
    return {
        "posterior": posterior.assign_coords(coords) if coords else posterior,
        "sample_stats": xr.Dataset({k: (SAMPLE_DIMS, x) for k, x in chains.stats.items()}, numbers),
    }


def result_groups(
    spec: Spec,
    chains: Chains,
    y: pd.Series,
    covariates: Covariates,
    measure: np.ndarray | None,
    notes: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """Lay out draws and data."""
    dims = {ROLES[role].coefficient: [ROLES[role].dim] for role in spec.centres}
    names = {ROLES[role].dim: list(own) for role, own in spec.centres.items()}
    groups, dates = (
        sample_groups(chains, dims, names, spec.attributes() | notes),
        {TIME: y.index.to_numpy()},
    )
    groups["observed_data"] = xr.Dataset({VARIABLE: (TIME, y.to_numpy())}, dates)
    constant: dict[str, Any] = {
        role: ((TIME, ROLES[role].dim), x) for role, x in covariates.items()
    }
    if measure is not None:
        constant[MEASURE] = (TIME, measure)
    if constant:
        groups["constant_data"] = xr.Dataset(constant, dates | names)
    return with_copy(groups)


def with_copy(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Attach a copy of the model and data to one variable of the posterior.

    ``az.extract`` and ``az.thin`` return the posterior alone, and only its variables' attributes.
    """
    data = {name: groups[name] for name in DATA_GROUPS if name in groups}
    if sum(group.nbytes for group in data.values()) > _MAX_COPY:
        return groups
    arrays, layout = {}, list[Any]()
    for name, group in data.items():
        for key, variable in group.variables.items():
            values = variable.to_numpy()
            arrays[str(len(layout))] = values.astype(str) if values.dtype.kind == "O" else values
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
