"""The one way from a user's arguments to the record of a fit."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from .._checks import warn
from .._types import Posterior, PyMCModel
from ..model.problem import INPUTS
from ..parameters import PATHS
from .draws import Draws
from .fitted import Fitted
from .names import DEBIASED_KEY
from .new_data import history_kept, labelled
from .stored import BuiltinFit, read_stored


def find_model(idata: Posterior, draws: Draws, model: PyMCModel | None) -> BuiltinFit | PyMCModel:
    """Return the record that a result carries, or else the PyMC model to use."""
    if any(DEBIASED_KEY in x.attrs for x in (draws.dataset, *draws.dataset.data_vars.values())):
        raise ValueError(
            "idata comes from debias, whose parameters are for reporting: read them with "
            "az.summary. For volatility, forecasts and risk, pass the original fit."
        )
    # A stored fit wins over a model that merely happens to be in context.
    if model is None and (stored := read_stored(idata, draws)):
        return stored
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if not hasattr(model, "observed_RVs"):
        raise ValueError(
            "Only a result of fit carries its model. Pass the PyMC model as model=, or call this "
            "inside `with model:`. For a result of find_mode, pass model=build_model(returns)."
        )
    return model


def load(
    idata: Posterior,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    unobserved: bool = False,
) -> Fitted:
    """Return the record of a fit as it was made; `unobserved` admits a sampled variable."""
    draws = Draws.read(idata)
    source = find_model(idata, draws, model)
    if not isinstance(source, BuiltinFit):
        from .blocks import BlockFit  # It imports PyMC.

        return BlockFit.from_model(source, var_name, draws, unobserved)
    if var_name not in (None, source.name):
        raise ValueError("var_name is for model blocks; a result of fit has one variable.")
    return source


def extend(fitted: Fitted, arguments: Mapping[str, Any], horizon: int = 0) -> Fitted:
    """Add the new returns, dates and other inputs among a function's arguments, and a horizon."""
    given = {name: arguments[name] for name in (*PATHS, *INPUTS) if arguments.get(name) is not None}
    new = None
    kept = fitted.steps
    if arguments.get("returns") is not None:
        new = labelled(arguments["returns"], fitted.y, fitted.zone)
        kept = history_kept(fitted.y, new)
    fitted = fitted.continued(new, given, kept, horizon, arguments.get("dates"))
    if new is not None:
        fitted, notes = fitted.screened(check_unit=True)
        for message in notes:
            warn(message)
    return fitted


def load_extended(
    arguments: Mapping[str, Any], horizon: int = 0, unobserved: bool = False
) -> Fitted:
    """Do `load` and `extend`, from the arguments of a public function."""
    fitted = load(arguments["idata"], arguments["model"], arguments["var_name"], unobserved)
    return extend(fitted, arguments, horizon)
