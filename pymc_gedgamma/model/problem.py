"""From a user's returns and options to a checked model with its priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of
from ..data.alignment import align_measure, covariate_table, rows_on
from ..data.containers import as_series, time_zone
from ..data.ranges import check_measure
from ..data.returns import (
    ZEROS,
    check_kind,
    check_returns,
    find_stale,
    refuse_coarse_rounding,
    spanning_returns,
    tied_value,
)
from ..kernels.methods import FILTERS, ONE_COMPONENT
from ..parameters import COPULA, LEVELS, NOISES, PARAMETERS, Sizes, parameters_of
from ..results.layout import MEASURE
from .density import KernelTarget
from .priors import Prior, as_prior
from .spec import ROLES, Covariates, Spec, typical_size

INPUTS = (*ROLES, MEASURE)  # The arguments of `fit` that have a row for each date.
_FIXED_SHAPES = {"ged": None, "normal": 2.0, "laplace": 1.0, "t": 2.0}
_PAPER = {
    "alpha": Prior("Uniform", [-1000.0, 1000.0]),
    "phi": Prior("Uniform", [0.0, 1.0]),
    "sigma2": Prior("Uniform", [0.0, 1000.0]),
    "r": Prior("Uniform", [0.0, 1000.0]),
}


@dataclass
class Options:
    """The arguments of `fit` that choose the model, checked and in a form that can be stored."""

    errors: str = "ged"
    mean: str = "constant"
    skew: bool = False
    leverage: bool = False
    priors: Any = None
    method: str = "gamma"
    zeros: str = "auto"
    components: int = 1
    kind: str | None = None

    def __post_init__(self) -> None:
        one_of("errors", self.errors, _FIXED_SHAPES)
        one_of("mean", self.mean, ("constant", "zero", "ar1"))
        one_of("method", self.method, FILTERS)
        one_of("zeros", self.zeros, ZEROS)
        for name in ("skew", "leverage"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} is True or False; set a prior or value through priors.")
            setattr(self, name, bool(getattr(self, name)))
        if self.errors == "t":
            self.method = "exact"
        if isinstance(self.components, bool) or self.components not in (1, 2):
            raise ValueError(f"components must be 1 or 2, not {self.components!r}.")
        self.components = int(self.components)
        if self.components == 2 and self.method == "exact":
            raise ValueError(ONE_COMPONENT)
        if self.kind is not None:
            one_of("kind", self.kind, ("returns",))
        if isinstance(self.priors, Mapping):
            for name in self.priors:
                one_of(
                    "A key of priors",
                    name,
                    [x for x in PARAMETERS if x not in ("a0", "b0", *COPULA)],
                )
            self.priors = {name: as_prior(name, value) for name, value in self.priors.items()}
        elif self.priors is not None and not (
            isinstance(self.priors, str) and self.priors == "paper"
        ):
            raise ValueError(f'priors must be None, "paper" or a dict, not {self.priors!r}.')

    def switches(self) -> set[str]:
        """Return the options in force, as the table of parameters spells them."""
        on = {f'errors="{self.errors}"', f'mean="{self.mean}"'}
        on |= {f"{name}={getattr(self, name)}" for name in ("skew", "leverage", "components")}
        return on | ({'mean="constant"'} if self.mean == "ar1" else set())


def default_priors(
    options: Options, y: np.ndarray, covariates: Covariates, measure: np.ndarray | None
) -> dict[str, Any]:
    """Return the priors; those with units take them from the data."""
    size, on = typical_size(y), options.switches() | set(covariates)
    location, log_ratio = size + abs(float(np.nanmedian(y))), 0.0
    deviations = {ROLES[role].coefficient: x.std(axis=0) for role, x in covariates.items()}
    if "mean_covariates" in covariates:  # They are not centred, so mu must be free to offset them.
        offsets = np.abs(covariates["mean_covariates"].mean(axis=0)) / deviations["beta_mean"]
        location += 2 * size * float(offsets.sum())
    if measure is not None:
        log_ratio, on = float(np.nanmean(np.log(measure / size))), on | {MEASURE}
    sizes = Sizes(size, location, deviations, log_ratio)
    priors: dict[str, Any] = {}
    for name, parameter in parameters_of(options.components == 2).items():
        law = parameter.prior
        if law is not None and on.issuperset(parameter.needs):
            priors[name] = Prior(*(law(sizes) if callable(law) else law))
        elif name == "r":
            priors[name] = _FIXED_SHAPES[options.errors]
    return priors


def _replace_priors(defaults: dict[str, Any], options: Options) -> dict[str, Any]:
    given = options.priors or {}
    if given == "paper":
        given = {name: x for name, x in _PAPER.items() if name != "r" or options.errors == "ged"}
    names = {name: name for name in defaults}
    for group in (LEVELS, *NOISES):
        chosen = [name for name in group if name in given]
        if group[0] not in names:
            continue
        if len(chosen) > 1:
            raise ValueError(f"priors has {' and '.join(chosen)}, which fix each other; give one.")
        names[group[0]] = chosen[0] if chosen else group[0]
    for name in given:
        if name not in names.values() or (name == "r" and options.errors != "ged"):
            needs = " and ".join(PARAMETERS[name].needs)
            raise ValueError(f"priors[{name!r}] has no effect without {needs}.")
    return {new: given.get(new, defaults[old]) for old, new in names.items()}


def _check_priors(spec: Spec) -> None:
    for name, prior in spec.priors.items():
        (low, high), domain = spec.own_bounds(name), (PARAMETERS[name].low, PARAMETERS[name].high)
        if not (low < high if isinstance(prior, Prior) else domain[0] < prior < domain[1]):
            raise ValueError(
                f"priors[{name!r}] must allow values between {domain[0]} and {domain[1]}."
            )
        lengths = {len(x) for x in getattr(prior, "args", []) if isinstance(x, list)}
        if lengths - {len(spec.vectors.get(name, ()))}:
            raise ValueError(f"priors[{name!r}] needs one value, or one for each covariate.")
    if "phi_fast" in spec.priors and spec.own_bounds("phi_fast")[0] >= spec.own_bounds("phi")[1]:
        raise ValueError("priors must allow phi_fast below phi, which tells the components apart.")
    if not any(isinstance(prior, Prior) for prior in spec.priors.values()):
        raise ValueError("priors fixes every parameter; leave one free.")


@dataclass
class Problem:
    """One series, ready to fit."""

    spec: Spec
    y: pd.Series  # With stale values as gaps.
    covariates: Covariates
    measure: np.ndarray | None
    warnings: list[str]
    labels: dict[str, str]

    def target(self, cores: int | None) -> KernelTarget:
        """Return the posterior."""
        return KernelTarget(self.spec, self.y.to_numpy(), self.covariates, self.measure, cores)


def aligned_covariates(given: dict[str, Any], index: pd.Index, zone: str | None) -> dict[str, Any]:
    """Return each kind of covariates that was given, with a row for each date."""
    roles = [role for role in ROLES if given.get(role) is not None]
    return {x: rows_on(covariate_table(given[x], x, index, zone), x, index) for x in roles}


def _checked_returns(y: np.ndarray, options: Options) -> tuple[np.ndarray, float | None, list[str]]:
    """Return the series with stale values as gaps, that value, and what to tell the user."""
    check_returns(y)
    warnings = [] if options.kind else check_kind(y, options.mean == "ar1")
    stale, notes = find_stale(y, options.zeros)
    warnings += notes + spanning_returns(y)
    if options.mean != "zero":
        refuse_coarse_rounding(y, tied_value(y))
    if stale is not None:
        check_returns(y := np.where(y == stale, np.nan, y))
    return y, stale, warnings


def prepare(returns: Any, covariates: Any, options: Options, **inputs: Any) -> Problem:
    """Check the data and settle the priors; `inputs` are the others of `INPUTS`."""
    series, zone, measure = as_series(returns), time_zone(returns), None
    y, stale, warnings = _checked_returns(series.to_numpy(), options)
    frames = aligned_covariates(inputs | {"covariates": covariates}, series.index, zone)
    x, centres = {role: np.ascontiguousarray(x, dtype=float) for role, x in frames.items()}, {}
    for role, frame in frames.items():
        for name in frame.columns[frame.nunique() == 1]:
            cover = "mu" if role == "mean_covariates" else "alpha"
            raise ValueError(
                f"The covariate {name!r} is constant, which {cover} covers; leave it out."
            )
        means = x[role].mean(axis=0) * (role != "mean_covariates")
        centres[role] = dict(zip(frame.columns, means.tolist(), strict=True))
    if inputs.get(MEASURE) is not None:
        if options.method == "exact":
            raise ValueError(ONE_COMPONENT)
        measure = align_measure(inputs[MEASURE], series.index, zone).to_numpy()
        warnings += check_measure(y, measure)
    diffuse = options.priors == "paper" and options.method == "gamma"
    spec = Spec(
        priors=_replace_priors(default_priors(options, y, x, measure), options),
        method=options.method,
        start={"a0": 0.001, "b0": 0.001} if diffuse else {},
        centres=centres,
        stale=stale,
        options=dict(vars(options)),
    )
    _check_priors(spec)
    labels = {"series": series.name, "time_zone": zone}
    labels = {key: str(value) for key, value in labels.items() if value is not None}
    return Problem(spec, pd.Series(y, series.index), x, measure, warnings, labels)
