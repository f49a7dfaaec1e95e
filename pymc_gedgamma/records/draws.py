"""Posterior draws from whatever a sampler returned."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from ..model.spec import SPEC_KEY
from .names import DEBIASED_KEY, DEBIASED_VARIABLES_KEY, SAMPLE_DIMS


@dataclass(frozen=True)
class Draws:
    """Named values over (chain, draw, ...). A point estimate is one chain of one draw."""

    dataset: xr.Dataset

    @classmethod
    def read(cls, idata: Any) -> "Draws":
        """Take the posterior of a result, a posterior group, or a dict of point values."""
        dataset = _compat.get_group(idata, "posterior")
        if dataset is None and isinstance(idata, xr.Dataset | xr.DataTree) and idata.data_vars:
            dataset = idata if isinstance(idata, xr.Dataset) else idata.to_dataset()
        if dataset is None and isinstance(idata, dict):
            dataset = _point(idata)
        if dataset is None:
            raise ValueError(
                "idata has no posterior. Pass the result of fit or pm.sample, or a dict of point "
                f"values, not this {type(idata).__name__}."
            )
        if "sample" in dataset.dims and "draw" not in dataset.dims:  # From az.extract.
            dataset = dataset.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore")
            dataset = dataset.rename(sample="draw")
        lacking = [dim for dim in SAMPLE_DIMS if dim not in dataset.dims]
        dataset = dataset.expand_dims({dim: [0] for dim in lacking})
        if not (dataset.sizes["chain"] and dataset.sizes["draw"]):
            raise ValueError("idata holds no draws; check how it was thinned or sliced.")
        return cls(dataset)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains and of draws in each."""
        return self.dataset.sizes["chain"], self.dataset.sizes["draw"]

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The labels of chains and draws."""
        return {dim: self.dataset[dim].to_numpy() for dim in SAMPLE_DIMS}

    def _mark(self, key: str) -> Any:
        """Return an attribute of the posterior, or of its variables as after ``az.extract``."""
        holders = (self.dataset, *self.dataset.data_vars.values())
        return next((x.attrs[key] for x in holders if key in x.attrs), None)

    @property
    def are_from_fit(self) -> bool:
        """Whether the draws come from `fit`'s own model, whose sampler has other coordinates."""
        return SPEC_KEY in self.dataset.attrs

    @property
    def are_debiased(self) -> bool:
        """Whether the draws come from `debias`."""
        return self._mark(DEBIASED_KEY) is not None

    def are_debiased_for(self, variable: str) -> bool:
        """Tell whether `debias` gave the normal filter to one variable of a model block."""
        names = self._mark(DEBIASED_VARIABLES_KEY)
        return self.are_debiased and (names is None or variable in json.loads(names))

    def __contains__(self, name: str) -> bool:
        return name in self.dataset.data_vars

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a variable with chain and draw as one leading axis."""
        if name not in self:
            raise ValueError(f"idata lacks {name!r}, which the model needs; pass the whole result.")
        values = self.dataset[name].transpose(*SAMPLE_DIMS, ...).to_numpy()
        return values.reshape(-1, *values.shape[2:])


def _point(values: Mapping[str, Any]) -> xr.Dataset:
    """Gather entries such as ``beta[vix]``, as `find_mode` writes them, into vectors."""
    arrays: dict[str, Any] = {}
    for key, value in values.items():
        name, bracket, _ = key.partition("[")
        arrays[key] = value
        if bracket and name not in values:
            arrays.setdefault(name, []).append(value)
    dims = {name: [f"{name}_{axis}" for axis in range(np.ndim(x))] for name, x in arrays.items()}
    return xr.Dataset({name: (dims[name], np.asarray(x)) for name, x in arrays.items()})
