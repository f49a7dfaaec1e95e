"""Everything that defines the model behind `fit`, and the form in which a result stores it."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..parameters import NOISES, PARAMETERS
from .priors import Prior

FORMAT_VERSION = 1
VERSION_KEY, SPEC_KEY = "gedgamma_format_version", "gedgamma_model"

ORDER = ("alpha", "phi", "sigma2", "r", "level", "sigma", "log_volatility")


@dataclass(frozen=True)
class Spec:
    """The priors, the likelihood, and how the data were prepared."""

    priors: dict[str, Prior | float]  # A float is a fixed parameter.
    method: str
    start: dict[str, float]  # a0 and b0, or empty for the stationary start.
    centres: dict[str, float]  # The mean of each covariate.
    stale: float | None  # The tied value that counts as a gap.
    options: dict[str, Any]  # What a refit on other data needs.

    def bounds(self, name: str) -> tuple[float, float]:
        """Return where a parameter's prior and its domain overlap."""
        prior, low, high = self.priors[name], PARAMETERS[name].low, PARAMETERS[name].high
        ends = prior.support if isinstance(prior, Prior) else (prior, prior)
        return max(low, ends[0]), min(high, ends[1])

    def complete(self, free: dict[str, Any]) -> dict[str, Any]:
        """Add fixed and derived parameters to the free ones, as arrays or tensors."""
        out = {name: free.get(name, prior) for name, prior in self.priors.items()}
        for deviation, variance in NOISES:
            if deviation in out:
                out[variance] = out[deviation] ** 2
            elif variance in out:
                out[deviation] = out[variance] ** 0.5
        if "log_volatility" in out:
            out["level"] = out["log_volatility"] * out["r"]
        elif "alpha" in out:
            out["level"] = out["alpha"] / (1 - out["phi"])
        out.setdefault("alpha", out["level"] * (1 - out["phi"]))
        out.setdefault("log_volatility", out["level"] / out["r"])
        return {name: out[name] for name in (*ORDER, *out)}

    def observed(self, returns: np.ndarray) -> np.ndarray:
        """Return the series as the likelihood sees it."""
        return returns if self.stale is None else np.where(returns == self.stale, np.nan, returns)

    def centred(self, covariates: np.ndarray) -> np.ndarray:
        """Subtract the means that the fit used."""
        return covariates - np.array(list(self.centres.values()))

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that make a result self-contained."""
        return {VERSION_KEY: FORMAT_VERSION, SPEC_KEY: json.dumps(asdict(self))}

    @classmethod
    def read(cls, attributes: dict[Any, Any]) -> "Spec | None":
        """Return the model stored with a result, if there is one."""
        if SPEC_KEY not in attributes:
            return None
        if attributes.get(VERSION_KEY) != FORMAT_VERSION:
            raise ValueError(
                f"This fit has format version {attributes.get(VERSION_KEY)}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade pymc-gedgamma."
            )
        fields = json.loads(attributes[SPEC_KEY])
        for holder in (fields, fields["options"]):
            if isinstance(holder["priors"], dict):
                items = holder["priors"].items()
                holder["priors"] = {k: Prior(**x) if isinstance(x, dict) else x for k, x in items}
        return cls(**fields)


def mean_path(values: dict[str, Any], y: np.ndarray) -> Any:
    """Return ``mu`` for every step of `y`, or for all at once; takes arrays or tensors.

    An autoregressive mean falls back to the constant at the start and after a gap.
    """
    if "mu" not in values:
        return np.zeros(1)
    mu = values["mu"][..., None]
    if "ar" not in values:
        return mu
    lagged = np.r_[np.nan, y[:-1]]
    return mu + values["ar"][..., None] * (np.nan_to_num(lagged) - mu) * np.isfinite(lagged)


def drift_path(values: dict[str, Any], centred: np.ndarray) -> Any:
    """Return the covariates' term in ``ln h``; takes arrays or tensors."""
    # A sum of columns, unlike a matrix product, gives a day the same bits at any length.
    terms = (values["beta"][..., j, None] * column for j, column in enumerate(centred.T))
    return sum(terms, np.zeros(1))


def typical_size(y: np.ndarray) -> float:
    """Return a scale of the returns that, unlike their deviation, one crash hardly moves."""
    return math.sqrt(math.pi / 2) * float(np.nanmean(np.abs(y - np.nanmedian(y))))
