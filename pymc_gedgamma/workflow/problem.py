"""From a user's returns and options to a checked model with its priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of
from ..data.containers import as_series, time_zone
from ..data.returns import ZEROS, align_covariates, check_returns, find_stale
from ..inference.priors import Prior, as_prior
from ..inference.spec import Spec, typical_size
from ..inference.target import KernelTarget
from ..kernels.methods import FILTERS
from ..parameters import LEVELS, NOISES, PARAMETERS, Sizes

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
        if isinstance(self.priors, Mapping):
            for name in self.priors:
                one_of("A key of priors", name, [x for x in PARAMETERS if x not in ("a0", "b0")])
            self.priors = {name: as_prior(name, value) for name, value in self.priors.items()}
        elif self.priors is not None and not (
            isinstance(self.priors, str) and self.priors == "paper"
        ):
            raise ValueError(f'priors must be None, "paper" or a dict, not {self.priors!r}.')

    def switches(self) -> set[str]:
        """Return the options in force, as the table of parameters spells them."""
        on = {f'errors="{self.errors}"', f'mean="{self.mean}"'}
        on |= {f"{name}={getattr(self, name)}" for name in ("skew", "leverage")}
        return on | ({'mean="constant"'} if self.mean == "ar1" else set())


def default_priors(options: Options, y: np.ndarray, covariates: np.ndarray) -> dict[str, Any]:
    """Return the priors; those with units take them from the data."""
    size, on = typical_size(y), options.switches() | ({"covariates"} if covariates.size else set())
    sizes = Sizes(size, size + abs(float(np.nanmedian(y))), {"beta": covariates.std(axis=0)})
    priors: dict[str, Any] = {}
    for name, parameter in PARAMETERS.items():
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
        (low, high), domain = spec.bounds(name), (PARAMETERS[name].low, PARAMETERS[name].high)
        if not (low < high if isinstance(prior, Prior) else domain[0] < prior < domain[1]):
            raise ValueError(
                f"priors[{name!r}] must allow values between {domain[0]} and {domain[1]}."
            )
        lengths = {len(x) for x in getattr(prior, "args", []) if isinstance(x, list)}
        if lengths - {len(spec.centres)}:
            raise ValueError(f"priors[{name!r}] needs one value, or one for each covariate.")
    if not any(isinstance(prior, Prior) for prior in spec.priors.values()):
        raise ValueError("priors fixes every parameter; leave one free.")


@dataclass
class Problem:
    """One series, ready to fit."""

    spec: Spec
    y: pd.Series  # With stale values as gaps.
    covariates: np.ndarray
    warnings: list[str]
    labels: dict[str, str]

    def target(self, cores: int | None) -> KernelTarget:
        """Return the posterior."""
        return KernelTarget(self.spec, self.y.to_numpy(), self.covariates, cores)


def prepare(returns: Any, covariates: Any, options: Options) -> Problem:
    """Check the data and settle the priors."""
    series = as_series(returns)
    y = series.to_numpy()
    check_returns(y)
    stale, warnings = find_stale(y, options.zeros)
    if stale is not None:
        check_returns(y := np.where(y == stale, np.nan, y))
    frame = pd.DataFrame(index=series.index, dtype=float)
    if covariates is not None:
        frame = align_covariates(covariates, series.index)
    for name in frame.columns[frame.nunique() == 1]:
        raise ValueError(f"The covariate {name!r} is constant, which alpha covers; leave it out.")
    x = np.ascontiguousarray(frame, dtype=float)
    diffuse = options.priors == "paper" and options.method == "gamma"
    spec = Spec(
        priors=_replace_priors(default_priors(options, y, x), options),
        method=options.method,
        start={"a0": 0.001, "b0": 0.001} if diffuse else {},
        centres=dict(zip(frame.columns, x.mean(axis=0).tolist(), strict=True)),
        stale=stale,
        options=dict(vars(options)),
    )
    _check_priors(spec)
    labels = {"series": series.name, "time_zone": time_zone(returns)}
    labels = {key: str(value) for key, value in labels.items() if value is not None}
    return Problem(spec, pd.Series(y, series.index), x, warnings, labels)
