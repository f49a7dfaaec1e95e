"""The groups of a `fit` result. Their names and attributes are format version 1."""

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .sampling import Chains
from .spec import Spec

VARIABLE, TIME, COVARIATE = "y", "time", "covariate"


def result_groups(
    spec: Spec, chains: Chains, y: pd.Series, covariates: np.ndarray, notes: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Lay out draws and data; `notes` become attributes of the posterior."""
    sample_dims = ("chain", "draw")
    coords = dict(zip(sample_dims, map(np.arange, chains.stats["diverging"].shape), strict=True))
    names = {COVARIATE: list(spec.centres)} if spec.centres else {}
    dates = {TIME: y.index.to_numpy()}
    attributes = {
        "inference_library": "pymc-gedgamma",
        "inference_library_version": version("pymc-gedgamma"),
        "sampler": chains.sampler,
        **spec.attributes(),
        **notes,
    }
    parameters = {k: ((*sample_dims, COVARIATE)[: x.ndim], x) for k, x in chains.values.items()}
    groups = {
        "posterior": xr.Dataset(parameters, coords | names, attributes),
        "sample_stats": xr.Dataset({k: (sample_dims, x) for k, x in chains.stats.items()}, coords),
        "observed_data": xr.Dataset({VARIABLE: (TIME, y.to_numpy())}, dates),
    }
    if spec.centres:
        table = {"covariates": ((TIME, COVARIATE), covariates)}
        groups["constant_data"] = xr.Dataset(table, dates | names)
    return groups
