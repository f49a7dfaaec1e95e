"""The model and data that a result of `fit` or `fit_portfolio` carries."""

import sys
from dataclasses import dataclass
from typing import Any

import xarray as xr

from .. import _compat
from ..model.density import KernelTarget
from ..model.spec import SPEC_KEY, Covariates, Spec, read_specs
from .draws import Draws
from .layout import DATA_GROUPS, MEASURE, VARIABLE, read_copy

WHOLE_SERIES = "fitted_data"  # Holds the returns once `observed_data` has lost its gaps.


@dataclass(frozen=True)
class StoredFit:
    """A model for each series, and the data over (..., time)."""

    specs: list[Spec]
    y: xr.DataArray
    constant: xr.Dataset
    attrs: dict[str, Any]

    @property
    def is_portfolio(self) -> bool:
        """Whether there is a dimension of series."""
        return self.y.ndim > 1

    @property
    def covariates(self) -> Covariates:
        """The covariates by role, not centred."""
        return {role: self.constant[role].to_numpy() for role in self.specs[0].centres}

    @property
    def measure(self) -> Any:
        """The realised measure, shaped like the returns, or None."""
        return self.constant[MEASURE].to_numpy() if self.specs[0].measured else None

    def single_spec(self, what: str) -> Spec:
        """Return the model of a single series, which `what` needs."""
        if self.is_portfolio:
            raise ValueError(f"{what} takes one series; use it on a result of fit or fit_many.")
        return self.specs[0]

    def target(self, spec: Spec, cores: int | None) -> KernelTarget:
        """Return the posterior of a model of these data."""
        return KernelTarget(spec, self.y.to_numpy(), self.covariates, self.measure, cores)


def stored_fit(idata: Any, draws: Draws) -> StoredFit | None:
    """Return what a result carries, or None if it does not come from `fit`."""
    attrs = draws.dataset.attrs
    groups = {name: _compat.get_group(idata, name) for name in (WHOLE_SERIES, *DATA_GROUPS)}
    if SPEC_KEY not in attrs or groups["observed_data"] is None:
        copied, data = read_copy(draws.dataset)
        attrs, groups = copied | attrs, groups | data
    if SPEC_KEY not in attrs:
        return None
    specs, constant = read_specs(attrs), groups["constant_data"]
    observed = groups[WHOLE_SERIES] or groups["observed_data"]
    if observed is None or ((specs[0].centres or specs[0].measured) and constant is None):
        raise ValueError(
            "idata lacks its data groups. Pass the whole result of fit, thinned if you like by "
            "idata.sel(draw=slice(0, None, 10))."
        )
    return StoredFit(
        specs, observed[VARIABLE], xr.Dataset() if constant is None else constant, attrs
    )


def find_model(idata: Any, draws: Draws, model: Any) -> Any:
    """Return the PyMC model to use, or the `StoredFit`."""
    # A stored fit wins over a model that merely happens to be in context.
    if model is None and (stored := stored_fit(idata, draws)):
        return stored
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if not hasattr(model, "observed_RVs"):
        raise ValueError(
            "Only a result of fit carries its model. Pass the PyMC model as model=, or call this "
            "inside `with model:`. For a result of find_mode, pass model=build_model(returns)."
        )
    return model
