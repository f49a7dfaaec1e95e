"""The arguments of `fit` that choose the model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._checks import one_of
from ..data.returns import ZEROS
from ..kernels.methods import EXACT, METHODS, Features
from ..parameters import COPULA, PARAMETERS
from .priors import as_prior

FIXED_SHAPES = {"ged": None, "normal": 2.0, "laplace": 1.0, "t": 2.0}  # r, by the errors.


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
        one_of("errors", self.errors, FIXED_SHAPES)
        one_of("mean", self.mean, ("constant", "zero", "ar1"))
        one_of("method", self.method, METHODS)
        one_of("zeros", self.zeros, ZEROS)
        for name in ("skew", "leverage"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} is True or False; set a prior or value through priors.")
            setattr(self, name, bool(getattr(self, name)))
        if isinstance(self.components, bool) or self.components not in (1, 2):
            raise ValueError(f"components must be 1 or 2, not {self.components!r}.")
        self.components = int(self.components)
        if self.features.student:
            self.method = EXACT.name
        METHODS[self.method].check(self.features)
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

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from a function's arguments."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    @property
    def features(self) -> Features:
        """What the options ask of a method."""
        return Features(fast=self.components == 2, student=self.errors == "t")

    def switches(self) -> set[str]:
        """Return the options in force, as the table of parameters spells them."""
        on = {f'errors="{self.errors}"', f'mean="{self.mean}"'}
        on |= {f"{name}={getattr(self, name)}" for name in ("skew", "leverage", "components")}
        return on | ({'mean="constant"'} if self.mean == "ar1" else set())
