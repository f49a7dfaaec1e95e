"""Everything that defines the model behind `fit`, and the form in which a result stores it."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import loggamma

from .._types import Array
from ..data.holidays import holiday_scales, weekend_scales
from ..data.seasonality import Season
from ..data.timetable import is_shut
from ..inference.target import Values
from ..kernels.arma import from_partials
from ..kernels.errors import ged_moments, student_moments
from ..kernels.gamma.draws import MIN_START_SHAPE
from ..kernels.methods import GAMMA, LOGNORMAL, Features
from ..parameters import NOISES, PARAMETERS, SWITCHED_ON, is_drift_offset
from ..screening.screen import Decisions
from .learned import NAMES as LEARNED
from .options import ADDED_OPTIONS, Addition, Options
from .priors import Prior

FORMAT_VERSION = 6
VARIABLE = "y"
MEASURE = "realized"
TIME = "time"
SEASON = "seasonal_factor"
HOLIDAY = "holiday_factor"
VERSION_KEY = "gedgamma_format_version"
SPEC_KEY = "gedgamma_model"
ORDER = ("alpha", "phi", "sigma2", "r", "level", "sigma", "log_volatility")
# What each format version added. A model that leaves them at these values is stored without them.
_ADDED_FIELDS = {
    "other_centres": Addition(version=2, off={}),
    "measure_power": Addition(version=3, off=1.0),
    "season": Addition(version=3, off=None),
    "measure_left_out": Addition(version=4, off=None),
    "idle_share": Addition(version=4, off=0.0),
    "discarded": Addition(version=4, off=[]),
    "discarded_values": Addition(version=5, off=[]),
    "shut_times": Addition(version=6, off=[]),
    "trading_days": Addition(version=6, off=""),
    "weekend_days": Addition(version=6, off=None),
    "spans_gaps": Addition(version=6, off=[False, False]),
    "keeps_stale": Addition(version=6, off=False),
}
_ADDED_TO_SEASONS = {"by_month": Addition(version=4, off=[])}


class Role(NamedTuple):
    """The names that go with one kind of covariate."""

    coefficient: str
    dim: str


# By the argument of `fit` that takes them.
ROLES = {
    "covariates": Role("beta", "covariate"),
    "scale_covariates": Role("beta_scale", "scale_covariate"),
    "mean_covariates": Role("beta_mean", "mean_covariate"),
}
Covariates = dict[str, np.ndarray]  # By role, over (time, column).


@dataclass(frozen=True)
class Spec:
    """The priors, the likelihood, and how the data were prepared."""

    priors: dict[str, Prior | float]  # A float is a fixed parameter.
    method: str
    # Empty for the stationary start; else a0, and b0 or the `size` of returns that implies it.
    start: dict[str, float]
    centres: dict[str, dict[str, float]]  # By role, what is subtracted from each covariate.
    decisions: Decisions
    options: Options  # What a refit on other data needs.
    season: Season | None = None

    @property
    def features(self) -> Features:
        """What the model asks of a method."""
        return self.options.features._replace(
            measured="xi" in self.priors, given_start=bool(self.start)
        )

    @property
    def dims(self) -> dict[str, list[str]]:
        """The dimension of each parameter that is a vector."""
        dims = {ROLES[role].coefficient: [ROLES[role].dim] for role in self.centres}
        for name in self.options.lags:
            dims[name] = dims[f"{name}_partial"] = [f"{name}_lag"]
        return dims

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels along those dimensions."""
        lags = {f"{name}_lag": list(range(1, n + 1)) for name, n in self.options.lags.items()}
        return {ROLES[role].dim: list(columns) for role, columns in self.centres.items()} | lags

    @cached_property
    def vectors(self) -> dict[str, list[Any]]:
        """The labels of each vector's entries."""
        return {name: self.coords[dim] for name, (dim,) in self.dims.items()}

    def prior_bounds(self, name: str) -> tuple[float, float]:
        """Return where a parameter's prior and its domain overlap."""
        prior = self.priors[name]
        parameter = PARAMETERS[name]
        ends = prior.support if isinstance(prior, Prior) else (prior, prior)
        return max(parameter.low, ends[0]), min(parameter.high, ends[1])

    def bounds(self, name: str) -> tuple[float, float]:
        """Do as `prior_bounds`, and leave room for ``phi_fast < phi``, which fixes their labels."""
        low, high = self.prior_bounds(name)
        if name == "phi" and "phi_fast" in self.priors:
            low = max(low, self.prior_bounds("phi_fast")[0])
        if name == "phi_fast":
            high = min(high, self.prior_bounds("phi")[1])
        return low, high

    def log_mass(self, name: str) -> Any:
        """Return the log probability that a prior keeps when it is cut to its bounds."""
        prior = self.priors[name]
        slow = self.priors["phi"]
        assert isinstance(prior, Prior)
        low, high = self.bounds(name)
        if name != "phi_fast" or not isinstance(slow, Prior):
            return np.log(prior.mass(low, high))
        # The two persistences are cut together, so average over phi.
        edges = np.linspace(*self.bounds("phi"), 2001)
        weights = slow.mass(edges[:-1], edges[1:])
        tops = np.minimum((edges[:-1] + edges[1:]) / 2, high)
        return np.log(np.average(prior.mass(low, tops), weights=weights))

    def complete(self, free: dict[str, Any]) -> dict[str, Any]:
        """Add fixed and derived parameters to the free ones, as arrays or tensors."""
        out = {name: free.get(name, prior) for name, prior in self.priors.items()}
        for deviation, variance in NOISES:
            if deviation in out:
                out[variance] = out[deviation] ** 2
            elif variance in out:
                out[deviation] = out[variance] ** 0.5
        for name, sign in (("ar", 1), ("ma", -1)):
            if f"{name}_partial" in out:
                lags = len(self.vectors[name])
                out[name] = sign * from_partials(
                    sign * out[f"{name}_partial"] + np.zeros(lags), lags
                )
        if not self.features.random_walk:
            self._add_levels(out)
        return {name: out[name] for name in (*ORDER, *out) if name in out}

    @staticmethod
    def _add_levels(out: dict[str, Any]) -> None:
        if "log_volatility" in out:
            out["level"] = out["log_volatility"] * out["r"]
        elif "alpha" in out:
            out["level"] = out["alpha"] / (1 - out["phi"])
        out.setdefault("alpha", out["level"] * (1 - out["phi"]))
        out.setdefault("log_volatility", out["level"] / out["r"])

    def gamma_start(self, r: Any) -> dict[str, Any]:
        """Return any a0 and b0, for a shape that is an array or a tensor."""
        if "size" not in self.start:
            return dict(self.start)
        return {"a0": self.start["a0"], "b0": self.start["a0"] * self.start["size"] ** r}

    def with_premium(self, values: Values, log_gamma: Callable[[Any], Any] = loggamma) -> Values:
        """Add whichever of `premium` and `in_mean` follows from the other."""
        if not self.features.in_mean:
            return values
        kappa = values.get("kappa", 0.0)
        if self.features.student:
            mean, sd = student_moments(values["nu"], kappa, log_gamma)
        else:
            mean, sd = ged_moments(values["r"], kappa, log_gamma)
        if "premium" in self.priors:
            return values | {"in_mean": values["premium"] * sd - mean + SWITCHED_ON}
        in_mean = values["in_mean"] + SWITCHED_ON
        return values | {"in_mean": in_mean, "premium": (in_mean + mean) / sd}

    def as_lognormal(self) -> "Spec":
        """Return the model under the log-normal method, less what only the gamma filter needs."""
        if self.method != GAMMA.name:
            return self
        priors = dict(self.priors)
        options = replace(self.options, method=LOGNORMAL.name)
        alpha, sigma = priors.get("alpha"), priors.get("sigma")
        sigma2 = sigma**2 if isinstance(sigma, float) else priors.get("sigma2")
        is_fixed = isinstance(alpha, float) and isinstance(sigma2, float)
        if self.features.random_walk and is_fixed and is_drift_offset(alpha, sigma2):
            priors["alpha"] = 0.0
            options = replace(options, priors=options.priors | {"alpha": 0.0})
        start = self.start if self.start.get("a0", 0.0) >= MIN_START_SHAPE else {}
        return replace(self, method=LOGNORMAL.name, priors=priors, start=start, options=options)

    def deciding(self, **changes: Any) -> "Spec":
        """Return the model with some of its `decisions` changed."""
        return replace(self, decisions=replace(self.decisions, **changes))

    @property
    def is_seasonal(self) -> bool:
        """Whether there is a seasonal pattern that is not flat."""
        is_estimated = self.season is not None and not self.season.is_flat
        return is_estimated or bool(self.decisions.weekend_days)

    def regressors(self, covariates: Covariates, dates: pd.Index, traded: Array) -> Covariates:
        """Return the covariates less the means that the fit used, and any factors on the scale.

        `traded` tells which of the dates have a return, or will have one.
        """
        known = {role: covariates[role] - [*means.values()] for role, means in self.centres.items()}
        known |= calendar_scales(self.decisions, dates, traded)
        if self.season is not None and not self.season.is_flat:
            # A pause is measured from the series' own last step.
            is_step = traded | ~is_shut(dates, self.decisions.shut_times)
            pattern = np.ones(len(dates))
            pattern[is_step] = self.season.factors(dates[is_step])
            known[SEASON] = known.get(SEASON, 1.0) * pattern
        return known

    def fields(self) -> tuple[int, dict[str, Any]]:
        """Return the lowest format version that can hold this model, and the model in it."""
        fields: dict[str, Any] = {}
        for name, value in asdict(self).items():  # The decisions are stored beside the rest.
            fields |= value if name == "decisions" else {name: value}
        fields["other_centres"] = fields["centres"]
        fields["centres"] = fields["other_centres"].pop("covariates", {})
        needed = [1]
        if self.features.measured:
            needed.append(2)
        if self.features.random_walk:
            needed.append(3)
        if self.options.has_lags:  # Earlier releases would filter them otherwise.
            needed.append(4)
        if self.method == LOGNORMAL.name:
            needed.append(6)
        needed += _omit_unused(fields, _ADDED_FIELDS)
        if self.season is not None:
            needed += _omit_unused(fields["season"], _ADDED_TO_SEASONS)
        options = dict(fields["options"])
        needed += _omit_unused(options, ADDED_OPTIONS)
        if self.options.preset:  # Format 3 reads an absent option as left to the preset.
            unknown = {name for name, x in ADDED_OPTIONS.items() if x.version > 3} - set(options)
            options = {name: x for name, x in fields["options"].items() if name not in unknown}
        fields["options"] = options
        return max(needed), fields

    def refit_arguments(self) -> dict[str, Any]:
        """Return the options with which `fit` makes the same model of other days."""
        options = self.options
        arguments = options.arguments()
        if options.preset and not options.prior_table and isinstance(options.priors, dict):
            # Beside a dictionary, a new fit would take learned priors where this one had wide ones.
            wide = {name: self.priors[name] for name in LEARNED if name in self.priors}
            arguments["priors"] = wide | options.priors
        return arguments

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that make a result self-contained."""
        version, fields = self.fields()
        return {VERSION_KEY: version, SPEC_KEY: json.dumps(fields)}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Spec":
        """Invert `fields`."""
        for holder in (fields, fields["options"]):
            if isinstance(holder["priors"], dict):
                for name, prior in holder["priors"].items():
                    if isinstance(prior, dict):
                        holder["priors"][name] = Prior(**prior)
        centres = {"covariates": fields["centres"]} if fields["centres"] else {}
        centres |= fields.pop("other_centres", {})
        fields["centres"] = centres
        if fields.get("season"):
            fields["season"] = Season(**fields["season"])
        # An absent option was off, whatever the preset says.
        off = {name: addition.off for name, addition in ADDED_OPTIONS.items()}
        fields["options"] = Options(**off | fields["options"])
        decided = {name: fields.pop(name) for name in asdict(Decisions()) if name in fields}
        return cls(**fields, decisions=Decisions(**decided))


def calendar_scales(decisions: Decisions, dates: pd.Index, traded: Array) -> Covariates:
    """Return the factors on volatility for returns that span a holiday or a weekend."""
    scales: Covariates = {}
    if not isinstance(dates, pd.DatetimeIndex):
        if decisions.weekend_days:
            raise ValueError('The fit has calendar="weekdays", so new returns need their dates.')
        return scales
    if decisions.trading_days:
        # Where stale days are gaps, an empty row need not be a holiday.
        traded = traded | (decisions.stale is not None)
        scales[HOLIDAY] = holiday_scales(dates, traded, decisions.trading_days)
    if decisions.weekend_days:
        scales[SEASON] = weekend_scales(dates, decisions.weekend_days)
    return scales


def _omit_unused(fields: dict[str, Any], additions: dict[str, Addition]) -> list[int]:
    """Delete the added fields that are switched off, and return the versions of the others."""
    versions = []
    for name, addition in additions.items():
        if fields[name] == addition.off:
            del fields[name]
        else:
            versions.append(addition.version)
    return versions


def portfolio_attributes(
    specs: list[Spec], common_volatility: bool, factors: bool
) -> dict[str, Any]:
    """Do as `Spec.attributes` for the series of a portfolio, which version 1 did not have."""
    versions, models = zip(*(spec.fields() for spec in specs), strict=True)
    return {
        VERSION_KEY: max(2, 4 * common_volatility, 5 * factors, *versions),
        SPEC_KEY: json.dumps(models),
    }


def read_specs(attributes: dict[Any, Any]) -> list[Spec]:
    """Return the model stored with a result, or that of each series of a portfolio."""
    if attributes.get(VERSION_KEY) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This fit has format version {attributes.get(VERSION_KEY)}, and this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade pymc-gedgamma."
        )
    if not isinstance(attributes[SPEC_KEY], str):  # ArviZ lists attributes that differ.
        raise ValueError("idata joins fits of different models or data; use one at a time.")
    stored = json.loads(attributes[SPEC_KEY])
    models = stored if isinstance(stored, list) else [stored]
    return [Spec.from_fields(model) for model in models]


def typical_size(y: np.ndarray) -> float:
    """Return a scale of the returns that, unlike their deviation, one crash hardly moves."""
    return math.sqrt(math.pi / 2) * float(np.nanmean(np.abs(y - np.nanmedian(y))))
