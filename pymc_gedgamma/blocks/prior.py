"""A model's prior as a proposal, which reaches places that no search from a mode would."""

import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm

from .._types import Array, PyMCModel
from ..ops.scans import Tensor

DRAWS = 400  # A region with a fiftieth of the prior's mass then gets about eight.


def transformed(model: PyMCModel, rv: Tensor) -> Tensor:
    """Return a free variable in the sampler's coordinates."""
    transform = model.rvs_to_transforms.get(rv)
    return transform.forward(rv, *rv.owner.inputs) if transform else rv


def is_mixture(rv: Tensor) -> bool:
    """Tell whether a variable's own prior may have several modes."""
    return "Mixture" in type(rv.owner.op).__name__


def draws_of(outputs: Sequence[Tensor], count: int) -> Array | None:
    """Return prior draws of some tensors over (draw, entry), or None if PyMC cannot make them."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Nobody asked for these draws.
            draws = pm.draw(list(outputs), count, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, RuntimeError, TypeError, ValueError):  # As for a flat prior.
        return None
    return np.column_stack([np.reshape(x, (count, -1)) for x in draws]).astype(float)


def prior_draws(model: PyMCModel, free: Sequence[Tensor]) -> Array | None:
    """Do as `draws_of` for some free variables, in the sampler's coordinates."""
    z = draws_of([transformed(model, rv) for rv in free], DRAWS)
    return None if z is None else z[np.isfinite(z).all(axis=1)]
