"""The arguments of `fit` that choose the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import one_of
from ..kernels.methods import EXACT, GAMMA, LOGNORMAL, METHODS, Features, Method
from ..parameters import COMMON, COPULA, PARAMETERS
from ..screening.artefacts import BAD_TICKS
from ..screening.screen import Rules
from ..screening.zeros import ZEROS
from .learned import NAMES as LEARNED
from .learned import frequency_of, table_name
from .priors import as_prior

FIXED_SHAPES = {"ged": None, "normal": 2.0, "laplace": 1.0, "t": 2.0}  # r, by the errors.
_PLAIN = {"skew": False, "leverage": False, "components": 1, "in_mean": False, "seasonal": False}
_PRESETS: dict[str, dict[str, Any]] = {
    "forecast": {"skew": True, "leverage": True, "components": 2, "in_mean": True, "seasonal": None}
}


def _orders(arma: object) -> tuple[int, int] | None:
    if arma is None:
        return None
    orders = list(arma) if isinstance(arma, tuple | list | np.ndarray) else []
    whole = all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in orders)
    if len(orders) != 2 or not whole or min(orders) < 0:
        raise ValueError(f"arma is two numbers of lags (p, q), such as (1, 0), not {arma!r}.")
    return (int(orders[0]), int(orders[1])) if any(orders) else None


class Addition(NamedTuple):
    """The format version that first stored a field, and the value that switches it off."""

    version: int
    off: object


def _added(version: int, off: object, default: object = None) -> Any:
    """Declare an option that older releases lack, so that they refuse a fit that uses it."""
    return field(default=default, metadata={"addition": Addition(version, off)})


@dataclass
class Options:
    """The arguments of `fit` that choose the model, checked and in a form that can be stored."""

    errors: str = "ged"
    mean: str = "constant"
    skew: bool | None = None  # None leaves it to the preset.
    leverage: bool | None = None
    priors: Any = None
    method: str = "gamma"
    zeros: str = "auto"
    components: int | None = _added(version=2, off=1)
    kind: str | None = _added(version=2, off=None)
    in_mean: bool | None = _added(version=3, off=False)
    # It stays None under a preset until the dates are known.
    seasonal: bool | None = _added(version=3, off=False)
    preset: str | None = _added(version=3, off=None)
    arma: tuple[int, int] | None = _added(version=3, off=None)
    bad_ticks: str = _added(version=5, off="keep", default="keep")
    # The name of the table of learned priors, or "" for the wide ones. The data settle a None.
    prior_table: str | None = _added(version=5, off="")

    def __post_init__(self) -> None:
        one_of("errors", self.errors, FIXED_SHAPES)
        one_of("mean", self.mean, ("constant", "zero", "ar1"))
        one_of("method", self.method, METHODS)
        one_of("zeros", self.zeros, ZEROS)
        one_of("bad_ticks", self.bad_ticks, BAD_TICKS)
        self.arma = _orders(self.arma)
        if self.arma and self.mean == "ar1":
            raise ValueError('arma and mean="ar1" both add lags to the mean; give arma alone.')
        if self.preset is not None:
            one_of("preset", self.preset, _PRESETS)
        for name, default in (_PLAIN | _PRESETS.get(self.preset or "", {})).items():
            if getattr(self, name) is None:
                setattr(self, name, default)
        for name, default in _PLAIN.items():
            if not isinstance(default, bool) or getattr(self, name) is None:
                continue
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} is True or False; set a prior or value through priors.")
            setattr(self, name, bool(getattr(self, name)))
        if isinstance(self.components, bool) or self.components not in (1, 2):
            raise ValueError(f"components must be 1 or 2, not {self.components!r}.")
        self.components = 2 if self.components == 2 else 1
        if self.kind is not None:
            one_of("kind", self.kind, ("returns",))
        if isinstance(self.priors, Mapping):
            for name in self.priors:
                one_of(
                    "A key of priors",
                    name,
                    [x for x in PARAMETERS if x not in ("a0", "b0", *COPULA, *COMMON)],
                )
            self.priors = {name: as_prior(name, value) for name, value in self.priors.items()}
        elif isinstance(self.priors, str) and self.priors in ("paper", "wide"):
            self.prior_table = ""
            self.priors = None if self.priors == "wide" else self.priors
        elif self.priors is not None:
            raise ValueError(
                f'priors must be None, "wide", "paper" or a dict, not {self.priors!r}.'
            )
        self.method_for(measured=False).check(self.features)

    def method_for(self, measured: bool) -> Method:
        """Return the method to use. Student-t errors replace the gamma filter, which lacks them."""
        if not GAMMA.refusal(self.features) or self.method != GAMMA.name:
            return METHODS[self.method]
        return LOGNORMAL if EXACT.refusal(self.features._replace(measured=measured)) else EXACT

    @property
    def features(self) -> Features:
        """What the options ask of a method."""
        return Features(
            fast=self.components == 2,
            student=self.errors == "t",
            in_mean=bool(self.in_mean),
            random_walk=isinstance(self.priors, Mapping) and self.priors.get("phi") == 1,
        )

    @property
    def rules(self) -> Rules:
        """How doubtful returns are treated."""
        return Rules(self.zeros, self.bad_ticks)

    @property
    def lags(self) -> dict[str, int]:
        """The number of lags of "ar" and of "ma", for each that `arma` gives any."""
        return {name: n for name, n in zip(("ar", "ma"), self.arma or (0, 0), strict=True) if n}

    @property
    def has_lags(self) -> bool:
        """Whether earlier returns enter the mean."""
        return self.mean == "ar1" or self.arma is not None

    @property
    def learned(self) -> list[str]:
        """The parameters that take a learned prior, if the model has them."""
        return [x for x in LEARNED if self.prior_table and x not in (self.priors or ())]

    def for_labels(self, index: pd.Index) -> "Options":
        """Settle `seasonal`, which needs dates."""
        dated = isinstance(index, pd.DatetimeIndex)
        if self.seasonal and not dated:
            raise ValueError(
                "seasonal=True takes its pattern from the dates; index returns by them."
            )
        return replace(self, seasonal=dated) if self.seasonal is None else self

    def for_returns(self, returns: pd.Series, measured: bool) -> "Options":
        """Settle `method` and `prior_table`. The tables describe the preset's two components."""
        settled = replace(self, method=self.method_for(measured).name)
        if self.prior_table is not None:
            return settled
        frequency = frequency_of(returns) if self.preset and self.components == 2 else None
        return replace(settled, prior_table=table_name(frequency, measured) if frequency else "")

    def arguments(self) -> dict[str, Any]:
        """Return the options as `fit` takes them."""
        arguments = dict(vars(self))
        if arguments.pop("prior_table") == "" and self.priors is None:
            arguments["priors"] = "wide"
        return arguments

    def has_common_volatility(self, given: object) -> bool:
        """Settle a portfolio's `common_volatility`, which the preset switches on."""
        if given is None:
            return self.preset is not None
        if not isinstance(given, bool | np.bool_):
            raise ValueError(f"common_volatility is True or False, not {given!r}.")
        return bool(given)

    def switches(self) -> set[str]:
        """Return the options in force, as the table of parameters spells them."""
        on = {f'errors="{self.errors}"', f'mean="{self.mean}"'}
        on |= {f"{name}={getattr(self, name)}" for name in _PLAIN}
        on |= {f"{name} lags in arma" for name in self.lags}
        return on | ({'mean="constant"'} if self.mean == "ar1" else set())


ADDED_OPTIONS: dict[str, Addition] = {
    option.name: option.metadata["addition"] for option in fields(Options) if option.metadata
}
