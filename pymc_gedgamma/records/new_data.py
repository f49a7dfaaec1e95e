"""All that a user may pass after a fit."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._checks import without_none
from .._types import Data
from ..model.exogenous import Exogenous
from ..parameters import PATHS


@dataclass(frozen=True, kw_only=True)
class NewData(Exogenous):
    """All that a user may pass after a fit, for new returns and for the steps ahead."""

    returns: Data | None = None
    dates: ArrayLike | None = None
    mu: ArrayLike | None = None
    scale: ArrayLike | None = None
    drift: ArrayLike | None = None

    @property
    def paths(self) -> dict[str, ArrayLike]:
        """The inputs of a model block that were given, by name."""
        return without_none({name: getattr(self, name) for name in PATHS})


class NoNewDays(ValueError):
    """The new returns hold no step."""
