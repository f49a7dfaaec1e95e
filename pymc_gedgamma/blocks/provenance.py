"""Whether some draws come from the model in hand, with its present data.

The best evidence is the log density that a sampler recorded for each draw. If the model gives the
same values, it has the same variables, priors and data. Failing that, the data that a result
carries are compared. Draws that carry neither cannot be checked. That brings a warning only if
there is a sign of trouble: the model's data were changed, or the draws have a variable that it
lacks.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from .._compat import get_group
from .._types import Array, Posterior, PyMCModel
from ..ops.batched import CannotBatch
from ..ops.observed import data_were_changed, observed_array
from ..records.draws import Draws
from ..records.names import DATA_GROUPS, SAMPLE_DIMS
from .graphs import observed_variables
from .target import ModelTarget

_POINTS = 3
_TOLERANCE = 0.02  # Of the log density. Single precision and other backends stay far below it.
_RELATIVE_TOLERANCE = 1e-5
_DENSITIES = ("lp", "logp")  # Their names under PyMC, and under nutpie.
# Beside another step method, NUTS records its density before that one has moved.
_OTHER_STEPS = {"accepted", "nstep_out", "p_jump"}
_OWN_RESULTS = ("volatility", "log_precision")  # `smooth` may add these to the posterior.
_CURE = (
    "Pass the model and data that were sampled, and any later data as returns=. For predictions, "
    "use forecast."
)


def _recorded_densities(idata: Posterior, draws: Draws) -> Array | None:
    """Return the log density that the sampler stored for each draw, if that is the model's own."""
    stats = get_group(idata, "sample_stats")
    if stats is None or _OTHER_STEPS & set(stats) or draws.are_from_fit:
        return None
    recorded = next((stats[name] for name in _DENSITIES if name in stats), None)
    if recorded is None or set(recorded.dims) != set(SAMPLE_DIMS):
        return None
    if not all(recorded.get_index(dim).equals(draws.dataset.get_index(dim)) for dim in SAMPLE_DIMS):
        return None
    return recorded.transpose(*SAMPLE_DIMS).to_numpy().ravel()


def _has_same_density(model: PyMCModel, idata: Posterior, draws: Draws) -> bool | None:
    """Tell whether the model gives some draws their recorded log density; None if unknown."""
    recorded = _recorded_densities(idata, draws)
    is_complete = model.free_RVs and all(rv.name in draws for rv in model.free_RVs)
    if recorded is None or not is_complete or model.discrete_value_vars:
        return None
    numbers = np.linspace(0, len(recorded) - 1, _POINTS).astype(int)
    try:
        target, z = ModelTarget.around(model, draws, numbers)
        found = target.logp(z)
    except CannotBatch:
        return None
    allowed = _TOLERANCE + _RELATIVE_TOLERANCE * np.abs(recorded[numbers])
    # Some versions of PyMC store NumPyro's potential energy, which has the other sign.
    agrees = np.abs(np.abs(found) - np.abs(recorded[numbers])) < allowed
    return bool(2 * agrees.sum() > _POINTS)


def _data_pairs(model: PyMCModel, idata: Posterior) -> dict[str, tuple[Array, Array]]:
    """Return the stored and the present values of the data that the series depend on."""
    observed, constant = (get_group(idata, name) or xr.Dataset() for name in DATA_GROUPS)
    pairs = {}
    for rv in observed_variables(model):
        if rv.name in observed:
            pairs[rv.name] = observed[rv.name].to_numpy(), observed_array(model, rv)
        for x in ancestors(rv.owner.inputs):
            if x.name in constant.data_vars and hasattr(x, "get_value"):
                pairs[x.name] = constant[x.name].to_numpy(), x.get_value()
    return pairs


def _is_kept(old: Array, new: Array) -> bool:
    """Tell whether the fitted values are still there. Series may be reordered, and steps added."""
    old, new = np.asarray(old, np.float32), np.asarray(new, np.float32)
    if old.shape == new.shape and old.ndim < 2:
        return np.array_equal(old, new, equal_nan=True)
    return bool(np.isin(old[~np.isnan(old)], new).all())


def _foreign_variable(model: PyMCModel, draws: Draws) -> str | None:
    """Name a variable that varies among the draws, and that the model does not know."""
    for name in map(str, draws.dataset.data_vars):
        is_known = name in model.named_vars or name.endswith(("__", *_OWN_RESULTS))
        if (
            not is_known
            and "draw" in draws.dataset[name].dims
            and (draws[name] != draws[name][0]).any()
        ):
            return name
    return None


def carries_evidence(idata: Posterior, draws: Draws) -> bool:
    """Tell whether a result holds anything by which its model can be checked."""
    has_data = get_group(idata, "observed_data") is not None
    return has_data or _recorded_densities(idata, draws) is not None


def doubts_about_draws(model: PyMCModel, idata: Posterior, draws: Draws) -> list[str]:
    """Return a warning unless the draws, in the model's order, may be taken to come from it."""
    pairs = _data_pairs(model, idata)
    changed = [name for name, pair in pairs.items() if not _is_kept(*pair)]
    if changed:
        return [
            f"The data of {changed[0]!r} are no longer those that idata was fitted to, as after "
            f"pm.set_data, so this result describes the model's present data. {_CURE}"
        ]
    is_longer = any(np.size(new) > np.size(old) for old, new in pairs.values())
    same_density = None if is_longer else _has_same_density(model, idata, draws)
    if same_density:
        return []
    foreign = _foreign_variable(model, draws)
    if same_density is False:
        hint = f" It also holds {foreign!r}, which the model lacks." if foreign else ""
        return [
            "idata does not come from this model with its present data: the sampler recorded other "
            f"log densities for its draws.{hint} {_CURE}"
        ]
    if foreign:
        return [
            f"idata holds {foreign!r}, which the model lacks, so it may come from another model. "
            "If you derived that variable yourself, drop it, or pass the sampler's whole result."
        ]
    is_point = np.prod(draws.shape) == 1
    if not (pairs or is_point) and any(
        data_were_changed(model, rv) for rv in observed_variables(model)
    ):
        return [
            "The model's data have been set since it was built, and idata carries nothing by which "
            "to check that it was fitted to the present ones. Pass the sampler's whole result."
        ]
    return []
