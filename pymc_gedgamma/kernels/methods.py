"""The two likelihoods by name. Their modules offer the same functions."""

from types import ModuleType

from . import exact, exact_states, gamma, gamma_states

FILTERS: dict[str, ModuleType] = {"gamma": gamma, "exact": exact}
STATES: dict[str, ModuleType] = {"gamma": gamma_states, "exact": exact_states}
GRID_LIMITS = (
    "the exact method's grid cannot hold its accuracy here: phi is within 1e-7 of 1, or the "
    "returns are wildly unlikely under these parameters (check their units)"
)
