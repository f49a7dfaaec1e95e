"""The inputs beside the returns that have a row for each date."""

from dataclasses import dataclass

from .._types import Data
from .spec import ROLES


@dataclass(frozen=True, kw_only=True)
class Exogenous:
    """A realised measure and the three kinds of covariates, as a user passed them."""

    realized: Data | None = None
    covariates: Data | None = None
    scale_covariates: Data | None = None
    mean_covariates: Data | None = None

    @property
    def by_role(self) -> dict[str, Data]:
        """The covariates that were given, by the name of their argument."""
        given = {role: getattr(self, role) for role in ROLES}
        return {role: table for role, table in given.items() if table is not None}
