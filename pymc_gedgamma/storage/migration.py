"""What fits in earlier formats lack, recovered from what they do hold."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.methods import LOGNORMAL
from ..model.spec import Spec
from ..records.builtin import BuiltinFit
from ..records.names import NAMES_KEY, OTHER, SERIES
from .data_copy import read_copy


def fitted_names(attrs: dict[str, Any], posterior: xr.Dataset, constant: xr.Dataset) -> list[str]:
    """Return a portfolio's series in the order of its stored models, whatever was selected."""
    if NAMES_KEY in attrs:
        return list(json.loads(attrs[NAMES_KEY]))
    # Earlier releases did not list them.
    original = read_copy(posterior)[1].get("constant_data", constant)
    return [str(x) for x in np.atleast_1d(original[OTHER])]


def with_measure_left_out(specs: list[Spec], warnings: str, y: xr.DataArray) -> list[Spec]:
    """Recover a decision that formats 2 and 3 kept only in the text of a warning."""
    in_portfolio = SERIES in y.coords
    names = np.atleast_1d(y[SERIES]) if in_portfolio else [None]
    migrated = []
    for spec, name in zip(specs, names, strict=True):
        whose = re.escape(f"{name}: ") if in_portfolio else ""
        found = re.search(f"^{whose}The realised .* left out (before|from) then", warnings, re.M)
        migrated.append(spec.deciding(measure_left_out=found[1]) if found else spec)
    return migrated


def as_debiased(fitted: BuiltinFit) -> BuiltinFit:
    """Give a result of `debias` its own model. Before format 6 it kept that of the original fit."""
    specs = [spec.as_lognormal() for spec in fitted.specs]
    values = []
    for spec, own in zip(specs, fitted.values, strict=True):
        alpha = spec.priors.get("alpha")  # A fixed one may have lost its offset.
        values.append(
            own | {"alpha": 0 * own["alpha"] + alpha} if isinstance(alpha, float) else own
        )
    return replace(fitted, method=LOGNORMAL, features=specs[0].features, specs=specs, values=values)
