"""How many paths a simulation needs, and how many it may have."""

import math

from .._checks import positive_integer, within_limit
from .._memory import require_memory
from .._types import Array


def fewest_simulations(levels: Array) -> int:
    """Return the number of paths that puts twenty beyond every level."""
    return math.ceil(20 / levels.min())


def check_simulations(simulations: int, levels: Array, horizon: int) -> int:
    """Refuse too few paths to reach a level, and too many to finish."""
    needed = fewest_simulations(levels)
    if positive_integer("simulations", simulations) < needed:
        raise ValueError(f"level={levels.min():g} needs simulations={needed} or more.")
    require_room(horizon * int(simulations), 0)
    return int(simulations)


def require_room(steps: int, floats: float, cure: str = "Lower simulations.") -> None:
    """Refuse a simulation of so many `steps` in all that would not finish, or not fit in memory."""
    within_limit("horizon times simulations", steps)
    require_memory(floats, "The simulations", cure)
