"""Priors as plain data, so that a fit can store them and evaluate them without compiling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaincc, gammaln, ndtr, stdtr

INF = math.inf


def _normal(x: Any, mu: Any, sigma: Any) -> Any:
    return -0.5 * ((x - mu) / sigma) ** 2 - np.log(sigma * math.sqrt(2 * math.pi))


def _student(x: Any, nu: Any, mu: Any, sigma: Any) -> Any:
    constant = -betaln(nu / 2, 0.5) - np.log(sigma * np.sqrt(nu))
    return constant - (nu + 1) / 2 * np.log(1 + ((x - mu) / sigma) ** 2 / nu)


def _gamma(x: Any, alpha: Any, beta: Any) -> Any:
    return alpha * np.log(beta) - gammaln(alpha) + (alpha - 1) * np.log(x) - beta * x


def _beta(x: Any, alpha: Any, beta: Any) -> Any:
    return (alpha - 1) * np.log(x) + (beta - 1) * np.log(1 - x) - betaln(alpha, beta)


def _truncated(x: Any, mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    return _normal(x, mu, sigma) - np.log(ndtr((upper - mu) / sigma) - ndtr((lower - mu) / sigma))


class Family(NamedTuple):
    """PyMC's keywords, a log density that takes complex values, and the support."""

    keywords: tuple[str, ...]
    logpdf: Callable[..., Any]
    support: tuple[float, float] | None  # None where the last two arguments give it.


_REAL = (-INF, INF)
_POSITIVE = (0.0, INF)
FAMILIES = {
    "Normal": Family(("mu", "sigma"), _normal, _REAL),
    "StudentT": Family(("nu", "mu", "sigma"), _student, _REAL),
    "Cauchy": Family(("alpha", "beta"), lambda x, a, b: _student(x, 1, a, b), _REAL),
    "HalfNormal": Family(("sigma",), lambda x, s: math.log(2) + _normal(x, 0, s), _POSITIVE),
    "HalfCauchy": Family(("beta",), lambda x, s: math.log(2) + _student(x, 1, 0, s), _POSITIVE),
    "LogNormal": Family(
        ("mu", "sigma"), lambda x, m, s: _normal(np.log(x), m, s) - np.log(x), _POSITIVE
    ),
    "Exponential": Family(("scale",), lambda x, s: _gamma(x, 1, 1 / s), _POSITIVE),
    "Gamma": Family(("alpha", "beta"), _gamma, _POSITIVE),
    "InverseGamma": Family(
        ("alpha", "beta"), lambda x, a, b: _gamma(1 / x, a, b) - 2 * np.log(x), _POSITIVE
    ),
    "Beta": Family(("alpha", "beta"), _beta, (0.0, 1.0)),
    "Uniform": Family(("lower", "upper"), lambda x, a, b: 0 * x - np.log(b - a), None),
    "TruncatedNormal": Family(("mu", "sigma", "lower", "upper"), _truncated, None),
}
_CDFS: dict[str, Callable[..., Any]] = {  # Each up to an added constant.
    "Normal": lambda x, m, s: ndtr((x - m) / s),
    "StudentT": lambda x, nu, m, s: stdtr(nu, (x - m) / s),
    "Cauchy": lambda x, a, b: np.arctan((x - a) / b) / math.pi,
    "HalfNormal": lambda x, s: 2 * ndtr(x / s),
    "HalfCauchy": lambda x, s: 2 * np.arctan(x / s) / math.pi,
    "LogNormal": lambda x, m, s: ndtr((np.log(x) - m) / s),
    "Exponential": lambda x, s: -np.exp(-x / s),
    "Gamma": lambda x, a, b: gammainc(a, b * x),
    "InverseGamma": lambda x, a, b: gammaincc(a, b / x),
    "Beta": lambda x, a, b: betainc(a, b, x),
    "Uniform": lambda x, a, b: x / (b - a),
    "TruncatedNormal": lambda x, m, s, a, b: (
        ndtr((x - m) / s) / (ndtr((b - m) / s) - ndtr((a - m) / s))
    ),
}


@dataclass(frozen=True)
class Prior:
    """The distribution of ``loc + scale * x``, where x follows a PyMC family."""

    family: str
    args: list[Any] = field(default_factory=list)  # Floats, or lists of them for a vector.
    loc: float = 0.0
    scale: float = 1.0

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bound."""
        ends = [self.loc + self.scale * x for x in FAMILIES[self.family].support or self.args[-2:]]
        return min(ends), max(ends)

    def mass(self, low: Any, high: Any) -> Any:
        """Return the probability between two values in the support."""
        if np.ndim(low) == np.ndim(high) == 0 and (low, high) == self.support:
            return 1.0
        args = [np.array(x) for x in self.args]
        cdf = _CDFS[self.family]
        lowest, highest = FAMILIES[self.family].support or self.args[-2:]
        ends = [np.clip((x - self.loc) / self.scale, lowest, highest) for x in (low, high)]
        with np.errstate(divide="ignore"):
            return np.abs(cdf(ends[1], *args) - cdf(ends[0], *args))

    def logpdf(self, value: Any) -> Any:
        """Return the log density of values inside the support."""
        args = [np.array(x) if isinstance(x, list) else x for x in self.args]
        density = FAMILIES[self.family].logpdf((value - self.loc) / self.scale, *args)
        return density - math.log(abs(self.scale))


def _unsupported(name: str) -> ValueError:
    return ValueError(
        f"priors[{name!r}] must be a number, or an unnamed PyMC distribution with numbers for "
        f"parameters, such as pm.Normal.dist(0, 1) or 2 * pm.Beta.dist(20, 1.5) - 1, from: "
        f"{', '.join(FAMILIES)}. For any other prior, use GEDGammaSV in a model block."
    )


def _is_random(tensor: Any) -> bool:
    from pymc.pytensorf import rvs_in_graph

    return bool(rvs_in_graph(tensor))


def _value(tensor: Any) -> Any:
    from pytensor.compile.mode import Mode

    return np.squeeze(tensor.eval(mode=Mode("py", None))).astype(float).tolist()


def _peel(name: str, tensor: Any) -> tuple[Any, float, float]:
    """Split ``loc + scale * x`` into x, loc and scale."""
    operation = getattr(getattr(tensor.owner.op, "scalar_op", None), "name", None)
    if operation is None:
        return tensor, 0.0, 1.0
    inputs = tensor.owner.inputs
    random = [_is_random(x) for x in inputs]
    if operation not in ("add", "sub", "mul") or len(inputs) != 2 or sum(random) != 1:
        raise _unsupported(name)
    base, loc, scale = _peel(name, inputs[random.index(True)])
    constant = _value(inputs[random.index(False)])
    if not isinstance(constant, float):
        raise _unsupported(name)
    if operation == "mul":
        return base, loc * constant, scale * constant
    if operation == "add":
        return base, loc + constant, scale
    return (base, loc - constant, scale) if random[0] else (base, constant - loc, -scale)


def as_prior(name: str, value: Any) -> Prior | float:
    """Read a user's prior; a number fixes the parameter."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    if getattr(value, "owner", None) is None:
        raise _unsupported(name)
    import pymc as pm

    base, loc, scale = _peel(name, value)
    op = base.owner.op
    family = next((key for key in FAMILIES if isinstance(op, getattr(pm, key))), None)
    if family is None or any(map(_is_random, op.dist_params(base.owner))):
        raise _unsupported(name)
    args = [_value(x) for x in op.dist_params(base.owner)][-len(FAMILIES[family].keywords) :]
    if family == "Gamma":  # PyTensor holds the scale, and PyMC's keyword is the rate.
        args[1] = (1 / np.asarray(args[1])).tolist()
    bounds = args[-2:] if FAMILIES[family].support is None else []
    is_vector = name.startswith("beta") or name.endswith("partial")
    must_be_scalar = bounds if is_vector else args
    if any(isinstance(x, list) for x in must_be_scalar):
        raise _unsupported(name)
    return Prior(family, args, loc, scale)
