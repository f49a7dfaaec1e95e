"""Every parameter, declared once. The kernels, the Ops, `fit` and the summary read this table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

INF = math.inf
PriorRecipe = tuple[
    Any, ...
]  # A PyMC family and its arguments, then optionally a shift and a scale.


class Sizes(NamedTuple):
    """What the default priors take from the data, so that units do not matter."""

    returns: float  # Their typical size,
    shocks: float  # that of what the mean equation leaves,
    location: float  # and a bound on that of `mu`.
    deviations: dict[str, Any]  # Of the covariates that each coefficient multiplies.
    log_ratio: float = 0.0  # Of a typical realised measure to a typical return.


@dataclass(frozen=True)
class Parameter:
    """A parameter with values between `low` and `high`, or equal to `neutral`."""

    name: str
    meaning: str
    low: float = -INF
    high: float = INF
    neutral: float | None = None  # The value that switches it off.
    kernel: bool = True  # Whether the kernels take it.
    prior: PriorRecipe | Callable[[Sizes], PriorRecipe] | None = (
        None  # None where another member carries it.
    )
    needs: tuple[str, ...] = ()  # The options of `fit` that bring it in.
    guesses: tuple[float, ...] = ()  # Where the searches for a mode start.
    width: float | None = None  # Its coordinate's rough deviation, times the root of the length.


def signed_beta(a: float, b: float) -> PriorRecipe:
    """Return a beta distribution stretched over (-1, 1)."""
    return "Beta", [a, b], -1.0, 2.0


def _per_deviation(name: str, width: float, sizes: Sizes) -> PriorRecipe:
    return "Normal", [0.0, (width / sizes.deviations[name]).tolist()]


_FAST = ("components=2",)
_MEASURE = ("realized",)
_COMMON = ("common_volatility=True",)
# fmt: off
_TABLE = (
    Parameter("alpha", "intercept of ln h"),
    Parameter("level", "long-run mean of ln h", kernel=False),
    Parameter(
        "log_volatility", "level / r", kernel=False,
        prior=lambda sizes: ("Normal", [math.log(sizes.shocks), 1.5]),
    ),
    Parameter(
        "phi", "persistence of log volatility", -1.0, 1.0,
        prior=signed_beta(20.0, 1.5), guesses=(0.95, 0.3, 0.995), width=12.0,
    ),
    Parameter(
        "sigma", "size of its shocks", 0.0, kernel=False,
        prior=("HalfNormal", [1.0]), guesses=(0.2, 0.6, 0.04), width=6.0,
    ),
    Parameter("sigma2", "variance of its shocks", 0.0, guesses=(0.04, 0.36, 0.0016), width=12.0),
    Parameter(
        "r", "tails: 2 is normal, 1 Laplace", 0.0, neutral=2.0,
        prior=("Gamma", [3.0, 2.0], 0.5), needs=('errors="ged"',), guesses=(1.6, 2.0, 1.3),
        width=3.5,
    ),
    Parameter(
        "nu", "degrees of freedom", 2.0, neutral=INF,
        prior=("Exponential", [10.0], 2.0), needs=('errors="t"',), guesses=(10.0, 20.0, 5.0),
        width=14.0,
    ),
    Parameter(
        "mu", "location of the returns", kernel=False,
        prior=lambda sizes: ("Normal", [0.0, sizes.location]), needs=('mean="constant"',),
    ),
    Parameter(
        "ar", "weight of an earlier return", -1.0, 1.0, kernel=False,
        prior=signed_beta(4.0, 4.0), needs=('mean="ar1"',), guesses=(0.0,), width=2.0,
    ),
    Parameter("ma", "weight of an earlier innovation", kernel=False),
    Parameter(
        "ar_partial", "partial autocorrelations, which give ar", -1.0, 1.0, kernel=False,
        prior=signed_beta(2.0, 2.0), needs=("ar lags in arma",), guesses=(0.1, 0.7, -0.5),
        width=2.0,
    ),
    Parameter(
        "ma_partial", "the same for ma", -1.0, 1.0, kernel=False,
        prior=signed_beta(2.0, 2.0), needs=("ma lags in arma",), guesses=(0.1, -0.5, 0.5),
        width=2.0,
    ),
    Parameter(
        "kappa", "skew", -1.0, 1.0, neutral=0.0,
        prior=signed_beta(10.0, 10.0), needs=("skew=True",), guesses=(0.0,), width=2.5,
    ),
    Parameter(
        "rho", "leverage", -1.0, 1.0, neutral=0.0,
        prior=signed_beta(4.0, 4.0), needs=("leverage=True",), guesses=(0.0,), width=7.0,
    ),
    Parameter("a0", "shape of a gamma start", 0.0, neutral=0.0),
    Parameter("b0", "rate of a gamma start", 0.0, neutral=0.0),
    Parameter(
        "phi_fast", "persistence of the fast component", -1.0, 1.0, neutral=0.0,
        prior=("Beta", [2.0, 2.0]), needs=_FAST, guesses=(0.5, 0.1, 0.9), width=25.0,
    ),
    Parameter(
        "sigma_fast", "size of its shocks", 0.0, kernel=False,
        prior=("Gamma", [2.0, 6.0]), needs=_FAST, guesses=(0.3, 0.5, 0.15), width=10.0,
    ),
    Parameter(
        "sigma2_fast", "variance of its shocks", 0.0, neutral=0.0,
        needs=_FAST, guesses=(0.09, 0.25, 0.0225), width=20.0,
    ),
    Parameter(
        "rho_fast", "its leverage", -1.0, 1.0, neutral=0.0,
        prior=signed_beta(4.0, 4.0), needs=(*_FAST, "leverage=True"), guesses=(0.0,), width=12.0,
    ),
    Parameter(
        "xi", "log ratio of the measure to volatility", neutral=0.0,
        prior=lambda sizes: ("Normal", [sizes.log_ratio, 1.5]), needs=_MEASURE,
    ),
    Parameter(
        "sigma_u", "noise of the log measure", 0.0, neutral=0.0,
        prior=("Gamma", [2.0, 4.0]), needs=_MEASURE, guesses=(0.35,), width=1.0,
    ),
    Parameter(
        "tau1", "its response to the day's error", neutral=0.0,
        prior=("Normal", [0.0, 0.5]), needs=_MEASURE, guesses=(0.0,), width=0.4,
    ),
    Parameter(
        "tau2", "its response to that error's size", neutral=0.0,
        prior=("Normal", [0.0, 0.5]), needs=_MEASURE, guesses=(0.1,), width=0.7,
    ),
    Parameter(
        "premium", "expected return per unit of volatility", kernel=False,
        prior=("Normal", [0.0, 0.15]), needs=("in_mean=True",), guesses=(0.0,), width=3.0,
    ),
    Parameter(
        "in_mean", "weight of volatility in the mean", neutral=0.0,
        needs=("in_mean=True",), guesses=(0.0,), width=3.0,
    ),
    Parameter(
        "beta", "lasting effect on ln h", kernel=False,
        prior=lambda sizes: _per_deviation("beta", 0.5, sizes), needs=("covariates",),
    ),
    Parameter(
        "beta_scale", "one-step effect on log volatility", kernel=False,
        prior=lambda sizes: _per_deviation("beta_scale", 0.5, sizes), needs=("scale_covariates",),
    ),
    Parameter(
        "beta_mean", "effect on the location", kernel=False,
        prior=lambda sizes: _per_deviation("beta_mean", 2 * sizes.returns, sizes),
        needs=("mean_covariates",),
    ),
    Parameter(
        "copula_a", "weight of a day's scores in the correlations", 0.0, 1.0, kernel=False,
        prior=("Beta", [1.5, 30.0]), needs=("a portfolio",), guesses=(0.01, 0.04),
    ),
    Parameter(
        "copula_b", "weight of the last correlations", 0.0, 1.0, kernel=False,
        prior=("Beta", [10.0, 1.0]), needs=("a portfolio",), guesses=(0.98, 0.85),
    ),
    Parameter(
        "copula_nu", "degrees of freedom of joint extremes", 2.0, kernel=False,
        prior=("Gamma", [2.0, 0.1], 2.0), needs=("a portfolio",), guesses=(15.0, 10.0),
    ),
    Parameter(
        "market_persistence", "persistence of the market's common scale", 0.0, 0.99, kernel=False,
        prior=("Beta", [5.0, 1.2], 0.0, 0.99), needs=_COMMON, guesses=(0.95, 0.6),
    ),
    Parameter(
        "market_reaction", "its response to a large market move", 0.0, 0.3, kernel=False,
        prior=("Beta", [1.0, 8.0], 0.0, 0.3), needs=_COMMON, guesses=(0.02, 0.04),
    ),
    Parameter(
        "market_leverage", "its response to the market's direction", -0.4, 0.4, kernel=False,
        prior=("Beta", [8.0, 8.0], -0.4, 0.8), needs=_COMMON, guesses=(-0.03, 0.0),
    ),
    Parameter(
        "specific_persistence", "persistence of the scale of other moves", 0.0, 0.99, kernel=False,
        prior=("Beta", [5.0, 1.2], 0.0, 0.99), needs=_COMMON, guesses=(0.95, 0.6),
    ),
    Parameter(
        "specific_reaction", "its response to large moves of that kind", 0.0, 1.0, kernel=False,
        prior=("Beta", [1.0, 6.0]), needs=_COMMON, guesses=(0.05, 0.2),
    ),
    Parameter(
        "specific_leverage", "its response to the market's direction", -0.4, 0.4, kernel=False,
        prior=("Beta", [8.0, 8.0], -0.4, 0.8), needs=_COMMON, guesses=(0.0, 0.0),
    ),
)
# fmt: on
PARAMETERS = {parameter.name: parameter for parameter in _TABLE}
NAMES = tuple(x.name for x in _TABLE if x.kernel)  # The order of the kernels' vector.
NEUTRAL = {x.name: x.neutral for x in _TABLE if x.neutral is not None}
COPULA = ("copula_a", "copula_b", "copula_nu")
COMMON = tuple(x.name for x in _TABLE if x.needs == _COMMON)
PATHS = ("mu", "scale", "drift")  # The inputs that may change from step to step.

# One member of each group carries the prior, by default the first, and the others follow from it.
LEVELS = ("log_volatility", "level", "alpha")
NOISES = (("sigma", "sigma2"), ("sigma_fast", "sigma2_fast"))
PREMIUMS = ("premium", "in_mean")
# The kernels skip `in_mean` at 0, and its gradient too. Adding this keeps a free one switched on.
SWITCHED_ON = 1e-100

NO_START = (
    "With phi=1 there is no long-run level to start from. Pass a0 and b0, such as a0=1 and b0 = (a "
    "typical early return) ** r, or keep |phi| < 1."
)
HALF_A_START = "Give both a0 and b0, or neither for the stationary start."

# What changes beside a fast component. It explains heavy tails as well as a low r does, so the
# likelihood has a ridge along which both grow, and a narrower prior on r cuts it short.
_WITH_FAST: dict[str, dict[str, Any]] = {
    "phi": {"guesses": (0.985, 0.96, 0.997)},
    "sigma": {"guesses": (0.1, 0.15, 0.05)},
    "sigma2": {"guesses": (0.01, 0.0225, 0.0025)},
    "r": {"prior": ("Gamma", [81.0, 60.0], 0.5), "guesses": (1.9, 2.0, 1.7)},
}


def parameters_of(fast: bool) -> dict[str, Parameter]:
    """Return the table for a model with or without a fast component."""
    changes = _WITH_FAST if fast else {}
    return PARAMETERS | {name: replace(PARAMETERS[name], **x) for name, x in changes.items()}


def is_drift_offset(alpha: Any, sigma2: Any) -> Any:
    """Tell where ``alpha = -sigma2 / 2``, which offsets the gamma filter's drift in a random walk.

    It takes floats, arrays and tensors.
    """
    return abs(2 * alpha + sigma2) < 1e-6 * sigma2


def condition(name: str) -> str:
    """Describe the values that a parameter may take."""
    parameter = PARAMETERS[name]
    if name == "phi":
        return "|phi| < 1, or phi = 1 with a start a0 and b0"
    if parameter.high < INF:
        return f"|{name}| < {parameter.high:g}"
    if parameter.low > -INF:
        return f"{name} {'>=' if name == 'sigma2_fast' else '>'} {parameter.low:g}"
    return f"a finite {name}"
