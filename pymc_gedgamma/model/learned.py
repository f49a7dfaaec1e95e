"""The preset's priors, which are learned from how the parameters vary among real markets.

`learned_priors.json` holds a location and a scale for each parameter, in one table for each
frequency and one more for fits with a realised measure. `python -m benchmarks.learning` writes it.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

from .._types import Array
from ..data.calendar import typical_step
from ..data.returns import is_a_level
from .priors import Prior

Table = Mapping[str, Sequence[float]]  # A location and a scale, by parameter.
FILE = "learned_priors.json"
NAMES = ("phi", "sigma", "kappa", "rho", "sigma_fast", "rho_fast", "premium", "mu")
TAIL_DEGREES = 4.0  # Of freedom. Heavy tails let a series that really differs have its way.
# These are log-normal, phi by its distance from 1. The others have Student-t distributions.
LOG_NORMAL = ("phi", "sigma", "sigma_fast")
CUT = ("kappa", "rho", "rho_fast")  # These are cut at -1 and 1, where their density is not 0.
_DAYS_IN_A_STEP = {"daily": (0.9, 3.0), "weekly": (5.0, 9.0), "monthly": (26.0, 35.0)}
_LEAST_SHARE = 0.1  # Of a prior's variance, that the data count as having resolved.
_MEASURED = " with a measure"


@cache
def tables() -> dict[str, Table]:
    """Return every table by its name."""
    return json.loads(files(__package__).joinpath(FILE).read_text(encoding="utf-8"))


def table_name(frequency: str, measured: bool) -> str:
    """Name the table of a frequency, for fits with or without a realised measure."""
    return frequency + _MEASURED * measured


def frequency_of(returns: pd.Series) -> str | None:
    """Tell by their dates whether returns are daily, weekly or monthly, or none of these."""
    dates = returns.dropna().index
    if not isinstance(dates, pd.DatetimeIndex) or is_a_level(returns.to_numpy()):
        return None
    days = typical_step(dates) / pd.Timedelta(days=1)
    for frequency, (fewest, most) in _DAYS_IN_A_STEP.items():
        if fewest <= days <= most:
            return frequency
    return None


def as_priors(table: Table, size: float, offset: float = 0.0) -> dict[str, Prior]:
    """Return the priors of a table, for returns of a typical `size`.

    `offset` is how far `mu` may have to move to make up for covariates of the mean.
    """
    priors = {}
    for name, (location, scale) in table.items():
        if name == "phi":
            priors[name] = Prior("LogNormal", [location, scale], 1.0, -1.0)
        elif name in LOG_NORMAL:
            priors[name] = Prior("LogNormal", [location, scale])
        elif name == "mu":
            priors[name] = Prior("StudentT", [TAIL_DEGREES, location * size, scale * size + offset])
        else:
            priors[name] = Prior("StudentT", [TAIL_DEGREES, location, scale])
    return priors


def discrepancy(prior: Prior, draws: Array) -> float:
    """Return in standard errors how far the data pull a parameter from the middle of its prior.

    A posterior mean varies from series to series by the prior's variance less the posterior's.
    """
    *_, location, scale = prior.args
    if prior.family == "LogNormal":
        draws = np.log((draws - prior.loc) / prior.scale)
        variance = scale**2
    else:
        variance = scale**2 * TAIL_DEGREES / (TAIL_DEGREES - 2)
    spread = max(variance - draws.var(), _LEAST_SHARE * variance) ** 0.5
    return float(abs(draws.mean() - location) / spread)
