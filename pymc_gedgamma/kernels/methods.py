"""The two likelihoods by name. Their modules offer the same functions."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from .exact import adjoint as exact_adjoint
from .exact import forward as exact
from .exact import states as exact_states
from .gamma import adjoint as gamma_adjoint
from .gamma import forward as gamma
from .gamma import states as gamma_states


class Filter(NamedTuple):
    """A likelihood's forward pass and its adjoint."""

    log_densities: Callable[..., Any]
    gradient: Callable[..., Any]


FILTERS = {
    "gamma": Filter(gamma.log_densities, gamma_adjoint.gradient),
    "exact": Filter(exact.log_densities, exact_adjoint.gradient),
}
STATES: dict[str, ModuleType] = {"gamma": gamma_states, "exact": exact_states}
ONE_COMPONENT = (
    'method="exact", which Student-t errors and check_approximation need, covers one component '
    'and no realised measure. Use method="gamma", or leave out the fast component and the measure.'
)
