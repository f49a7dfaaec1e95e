"""The two likelihoods by name. Their modules offer the same functions."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from . import exact, exact_adjoint, exact_states, gamma, gamma_states


class Filter(NamedTuple):
    """A likelihood's forward pass and its adjoint."""

    log_densities: Callable[..., Any]
    gradient: Callable[..., Any]


FILTERS = {
    "gamma": Filter(gamma.log_densities, gamma.gradient),
    "exact": Filter(exact.log_densities, exact_adjoint.gradient),
}
STATES: dict[str, ModuleType] = {"gamma": gamma_states, "exact": exact_states}
GRID_LIMITS = (
    "the exact method's grid cannot hold its accuracy here: phi is within 1e-7 of 1, or the "
    "returns are wildly unlikely under these parameters (check their units)"
)
