"""The `GEDGammaSV` and `RealizedGEDGammaSV` distributions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape, get_support_shape_1d
from pytensor.graph.basic import Variable

from ._checks import one_of, positive_integer
from ._types import MethodName, TensorLike
from .data.containers import as_numbers
from .kernels.arma import NO_LAGS
from .kernels.common import inside_domain, pack
from .kernels.errors import TWO_TAILS
from .kernels.methods import METHODS, Features
from .ops.log_density import is_constant
from .ops.observed import (
    NO_MINIBATCH,
    check_container,
    check_in_model,
    check_values,
    observed_array,
    refuse_minibatch,
    remember_data,
    warn_if_transposed,
)
from .ops.random import GEDGammaSVRV, RealizedGEDGammaSVRV
from .ops.scans import GRID_POINTS, Form, Tensor
from .ops.shapes import check_shapes
from .parameters import HALF_A_START, NAMES, NEUTRAL, NO_START, PATHS, SWITCHED_ON

Parameters: TypeAlias = "Mapping[str, TensorLike | None]"  # By name; None is switched off.
LAGS = "_lags"  # The keyword by which `build_model` passes an ARMA mean,
PLAIN_START = "_plain_start"  # and keeps `fit`'s start, which ignores its centred drift.
_VALID_POINT = {"alpha": 0.0, "phi": 0.0, "sigma2": 1.0}
_OFF_AT_ZERO = ("a0", "b0", "sigma_u")  # The kernels read 0 as "off", but a user's 0 is an error.


def _tensor(name: str, value: Any) -> Tensor:
    # Left to PyTensor, a Python float that single precision can hold would become a float32.
    value = value if isinstance(value, Variable) else as_numbers(value, name)
    return pt.as_tensor_variable(value).astype("float64")


def _in_doubt(name: str, value: Any) -> bool:
    """Tell whether a parameter may lie outside its range when the density is evaluated."""
    if value is None or isinstance(value, Variable):
        return value is not None
    values = as_numbers(value, name)
    if name in _OFF_AT_ZERO and not values.all():
        return True
    theta = pack(_VALID_POINT | {name: values})
    return not inside_domain(theta)[..., NAMES.index(name)].all()


def _walks(phi: Any) -> bool:
    """Tell whether a persistence is fixed at 1, for any series."""
    if isinstance(phi, Variable):
        return is_constant(phi, 1.0)
    return phi is not None and bool(np.any(as_numbers(phi, "phi") == 1))


def _form(given: Parameters, method: str, measured: bool, grid_points: int = GRID_POINTS) -> Form:
    """Check the arguments that choose the likelihood."""
    one_of("method", method, METHODS)
    features = Features(
        fast=not is_constant(_tensor("sigma2_fast", given["sigma2_fast"]), 0.0),
        measured=measured,
        student=given.get("nu") is not None,
        in_mean=not is_constant(_tensor("in_mean", given["in_mean"]), 0.0),
        given_start=given["a0"] is not None,
        random_walk=given["a0"] is not None and _walks(given["phi"]),
    )
    METHODS[method].check(features)
    if features.student and not is_constant(_tensor("r", given["r"]), 2.0):
        raise ValueError(TWO_TAILS)
    if features.given_start != (given["b0"] is not None):
        raise ValueError(HALF_A_START)
    points = positive_integer("grid_points", grid_points)
    return Form(method, points, features, tuple(x for x in NAMES if _in_doubt(x, given.get(x))))


def _parameter_vector(given: Parameters) -> Tensor:
    """Stack the parameters on a last axis; those that are None or absent are switched off."""
    tensors = {name: _tensor(name, x) for name, x in given.items() if x is not None}
    for name in set(_OFF_AT_ZERO) & set(tensors):
        tensors[name] = pt.where(tensors[name] > 0, tensors[name], -1.0)
    if not is_constant(tensors["in_mean"], 0.0):
        tensors["in_mean"] += SWITCHED_ON
    if not any(x.ndim for x in tensors.values()):
        return pt.stack([tensors[x] if x in tensors else _tensor(x, NEUTRAL[x]) for x in NAMES])
    # Numba takes seconds over a join of so many columns and over its gradient. These switches fuse.
    theta = pt.constant(np.array([NEUTRAL.get(name, 0.0) for name in NAMES], "float64"))
    for name, x in tensors.items():
        if x.ndim or not is_constant(x, NEUTRAL.get(name, np.nan)):
            theta = pt.where(np.array(NAMES) == name, x[..., None], theta)
    return theta


def _observed(observed: Any, measured: bool) -> Tensor:
    values = as_numbers(observed, "observed")
    check_container(observed)
    check_values(values, measured)
    # NaN inside a tensor is left alone, where NaN in an array would be imputed.
    return pt.as_tensor_variable(pm.pytensorf.floatX(values))


def _rv_op(rv_type: type[GEDGammaSVRV], ndim_supp: int) -> Any:
    def create(*inputs: Tensor, options: dict[str, Any], **kwargs: Any) -> Tensor:
        """Create the random variable, with PyMC's choice of size and generator."""
        op = rv_type(dtype=kwargs.pop("dtype", None) or pytensor.config.floatX, **options)
        rng = kwargs.pop("rng", None)
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        return op.make_node(rng, kwargs.pop("size", None), *inputs, **kwargs).outputs[1]

    create.ndim_supp = ndim_supp  # type: ignore[attr-defined]
    return staticmethod(create)


class _Series(Continuous):
    """What the two distributions share."""

    measured = False

    def __new__(cls, name: str, *args: Any, steps: Any = None, **kwargs: Any) -> Tensor:
        """Add the variable to the model in context."""
        if _walks(args[1] if args[1:] else kwargs.get("phi")) and kwargs.get("a0") is None:
            raise ValueError(NO_START)
        if kwargs.get("total_size") is not None:
            raise ValueError(NO_MINIBATCH)
        observed = kwargs.get("observed")
        if isinstance(observed, Variable):
            refuse_minibatch([observed])
        if observed is not None and not isinstance(observed, Variable):
            observed = kwargs["observed"] = _observed(observed, cls.measured)
        if kwargs.get("shape") is None:
            dims = kwargs.get("dims")
            last = dims if dims is None or isinstance(dims, str) else dims[-1]
            if last is not None and last not in pm.modelcontext(None).dim_lengths:
                dims = None
            steps = get_support_shape_1d(steps, dims=dims, observed=observed)
        rv = super().__new__(cls, name, *args, steps=steps, **kwargs)
        model = pm.modelcontext(None)
        check_in_model(model, rv)
        remember_data(model, rv)
        if observed is not None:
            warn_if_transposed(observed_array(model, rv).shape)
        return rv

    @classmethod
    def _create(
        cls,
        parameters: Parameters,
        paths: Mapping[str, TensorLike],
        form: Form,
        engine: str,
        steps: Any,
        **kwargs: Any,
    ) -> Tensor:
        """Create the variable; `kwargs` are those of any PyMC distribution."""
        lags = kwargs.pop(LAGS, None)
        form = form._replace(
            lagged=lags is not None, follows_drift=not kwargs.pop(PLAIN_START, False)
        )
        one_of("engine", engine, ("kernel", "scan"))
        theta = _parameter_vector(parameters)
        over_time = [pt.atleast_1d(_tensor(name, paths[name])) for name in PATHS]
        if steps is not None and not isinstance(steps, Variable):
            positive_integer("steps", steps)
        shape = convert_shape(kwargs.get("shape"))  # It may be symbolic, as another's shape is.
        if shape is not None:
            given = {name: _tensor(name, x) for name, x in parameters.items() if x is not None}
            check_shapes(given | dict(zip(PATHS, over_time, strict=True)), shape, 1 + cls.measured)
        steps = get_support_shape_1d(steps, shape=shape)
        if steps is None:
            raise ValueError("Give the series' length as steps, shape, dims or observed.")
        inputs = [
            theta,
            *over_time,
            _tensor(LAGS, NO_LAGS if lags is None else lags),
            pt.as_tensor_variable(steps).astype("int64"),
        ]
        return super().dist(inputs, options={"form": form, "engine": engine}, **kwargs)


class GEDGammaSV(_Series):
    r"""Returns with stochastic volatility, the volatility integrated out.

    .. math::

        y_t &= \mu_t + \mathrm{scale}_t \, h_t^{1/r} \, \varepsilon_t \\
        \ln h_t &= \alpha + \mathrm{drift}_t + \phi \ln h_{t-1} + \eta_t,
        \quad \eta_t \sim N(0, \sigma^2)

    Time is the last axis, and leading axes are independent series. The log density has one term
    per step. NaN or masked observations are gaps: the filter steps over them and their term is 0.

    Parameters
    ----------
    name : str
        Name of the variable.
    alpha : tensor_like
        Intercept of ``ln h``, whose long-run mean is ``alpha / (1 - phi)``. Like every input but
        `mu`, `scale` and `drift`, it has one value for each series.
    phi : tensor_like
        Persistence of ``ln h``, with ``|phi| < 1``. With `a0` and `b0`, ``phi=1`` makes it a
        random walk.
    sigma2 : tensor_like
        Variance of the shocks to ``ln h``, above 0.
    r : tensor_like, default 2
        Shape of the unit-variance GED errors: 2 is normal and 1 Laplace.
    mu : tensor_like, default 0
        Location of the returns. It broadcasts against ``(..., time)``, so a value per series needs
        a last axis of length 1.
    scale : tensor_like, default 1
        A positive factor on each step's volatility. It broadcasts as `mu` does.
    drift : tensor_like, default 0
        A term that is added to `alpha` at each step, so that its effect persists. It broadcasts as
        `mu` does. The stationary start allows for its first values, so it need not be centred.
    kappa : tensor_like, default 0
        Skew in (-1, 1). Positive values lengthen the right tail; `mu` is then the mode.
    rho : tensor_like, default 0
        Leverage in (-1, 1): the weight of one step's error in the next step's noise.
    phi_fast : tensor_like, default 0
        Persistence of a second component of ``ln h``, which has a mean of zero. Keep it below
        `phi`, or the two can swap labels.
    sigma2_fast : tensor_like, default 0
        Variance of that component's shocks. A value above 0 switches it on. The exact method does
        not take it.
    rho_fast : tensor_like, default 0
        That component's leverage, in (-1, 1).
    in_mean : tensor_like, default 0
        Volatility in the mean: it is added to the error, so that the return has
        ``in_mean * scale * h^(1/r)`` more. The exact method does not take it.
    nu : tensor_like, optional
        Degrees of freedom, above 2, of unit-variance Student-t errors. The gamma filter does not
        take them.
    a0 : tensor_like, optional
        Shape of a gamma distribution for the first precision ``1 / h``, in place of the stationary
        start. It goes with `b0`. Under the log-normal method, ``ln h`` starts from a normal
        distribution with mean ``ln(b0 / a0)`` and variance ``1 / a0``.
    b0 : tensor_like, optional
        Rate of that distribution.
    method : {"gamma", "lognormal", "exact"}, default "gamma"
        The gamma filter forecasts best, but biases the parameters. The log-normal method gives
        those of the process above, by a normal filter. The exact method integrates on a grid.
    steps : int, optional
        Length of the series, if `observed`, `dims` or `shape` does not give it.
    engine : {"kernel", "scan"}, default "kernel"
        Run the compiled kernel, or the plain scan that defines it.
    grid_points : int, default 201
        Lattice size wherever the exact method runs as a scan: under JAX and with
        ``engine="scan"``. The kernel sizes its own.
    **kwargs
        ``observed``, ``dims``, ``shape`` and whatever else PyMC's distributions take.

    See Also
    --------
    sample : Sample the model quickly.
    fit : The same model with default priors.
    pymc.sample : The samplers of PyMC.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time series. JASA 82.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> import pymc as pm
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> with pm.Model():
    ...     level = pm.Normal("level", 0, 2)
    ...     y = gg.GEDGammaSV("y", 0.05 * level, 0.95, 0.03, observed=returns)
    ...     idata = gg.sample(random_seed=1)
    >>> idata["posterior"]["level"].shape
    (4, 1000)
    """

    rv_type = GEDGammaSVRV
    rv_op = _rv_op(rv_type, 1)

    @classmethod
    def dist(
        cls,
        alpha: TensorLike,
        phi: TensorLike,
        sigma2: TensorLike,
        r: TensorLike = 2,
        *,
        mu: TensorLike = 0,
        scale: TensorLike = 1,
        drift: TensorLike = 0,
        kappa: TensorLike = 0,
        rho: TensorLike = 0,
        phi_fast: TensorLike = 0,
        sigma2_fast: TensorLike = 0,
        rho_fast: TensorLike = 0,
        in_mean: TensorLike = 0,
        nu: TensorLike | None = None,
        a0: TensorLike | None = None,
        b0: TensorLike | None = None,
        method: MethodName = "gamma",
        steps: TensorLike | None = None,
        engine: Literal["kernel", "scan"] = "kernel",
        grid_points: int = GRID_POINTS,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model; the arguments are those of the class."""
        parameters = {
            "alpha": alpha,
            "phi": phi,
            "sigma2": sigma2,
            "r": r,
            "kappa": kappa,
            "rho": rho,
            "phi_fast": phi_fast,
            "sigma2_fast": sigma2_fast,
            "rho_fast": rho_fast,
            "in_mean": in_mean,
            "a0": a0,
            "b0": b0,
            "nu": nu,
        }
        paths = {"mu": mu, "scale": scale, "drift": drift}
        form = _form(parameters, method, cls.measured, grid_points)
        return cls._create(parameters, paths, form, engine, steps, **kwargs)


class RealizedGEDGammaSV(_Series):
    r"""Returns as in `GEDGammaSV`, with a realised measure of each step's volatility.

    .. math::

        \ln x_t = \xi + \ln \mathrm{scale}_t + \ln(h_t) / r
        + \tau_1 \varepsilon_t + \tau_2 |\varepsilon_t| + \sigma_u u_t, \quad u_t \sim N(0, 1)

    The value and the log density are over ``(..., 2, time)``: the returns, then the measure. A NaN
    measure is skipped, and a NaN return skips both.

    Parameters
    ----------
    name : str
        Name of the variable.
    alpha : tensor_like
        Intercept of ``ln h``.
    phi : tensor_like
        Persistence of ``ln h``.
    sigma2 : tensor_like
        Variance of the shocks to ``ln h``.
    r : tensor_like, default 2
        Shape of the GED errors: 2 is normal and 1 Laplace.
    xi : tensor_like
        Intercept of the log measure, which absorbs its unit.
    sigma_u : tensor_like
        Standard deviation of its noise.
    tau1 : tensor_like, default 0
        Its response to the same step's error.
    tau2 : tensor_like, default 0
        Its response to the size of that error.
    mu, scale, drift, kappa, rho, phi_fast, sigma2_fast, rho_fast, in_mean, nu, a0, b0
        As in `GEDGammaSV`.
    steps, engine, **kwargs
        Likewise.
    method : {"gamma", "lognormal"}, default "gamma"
        The exact method takes no measure.

    See Also
    --------
    GEDGammaSV : The distribution of the returns alone.
    range_volatility : A measure from highs and lows.

    References
    ----------
    Hansen, P., Huang, Z. and Shek, H. (2012). Realized GARCH. Journal of Applied Econometrics 27.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> import pymc as pm
    >>> joint = gg.RealizedGEDGammaSV.dist(0, 0.95, 0.03, xi=-0.2, sigma_u=0.3, steps=2)
    >>> pm.logp(joint, [[0.5, -1.0], [0.7, 0.9]]).eval(mode="FAST_COMPILE").shape
    (2, 2)
    """

    rv_type = RealizedGEDGammaSVRV
    rv_op = _rv_op(rv_type, 2)
    measured = True

    @classmethod
    def dist(
        cls,
        alpha: TensorLike,
        phi: TensorLike,
        sigma2: TensorLike,
        r: TensorLike = 2,
        *,
        xi: TensorLike,
        sigma_u: TensorLike,
        tau1: TensorLike = 0,
        tau2: TensorLike = 0,
        mu: TensorLike = 0,
        scale: TensorLike = 1,
        drift: TensorLike = 0,
        kappa: TensorLike = 0,
        rho: TensorLike = 0,
        phi_fast: TensorLike = 0,
        sigma2_fast: TensorLike = 0,
        rho_fast: TensorLike = 0,
        in_mean: TensorLike = 0,
        nu: TensorLike | None = None,
        a0: TensorLike | None = None,
        b0: TensorLike | None = None,
        method: MethodName = "gamma",
        steps: TensorLike | None = None,
        engine: Literal["kernel", "scan"] = "kernel",
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model; the arguments are those of the class."""
        parameters = {
            "alpha": alpha,
            "phi": phi,
            "sigma2": sigma2,
            "r": r,
            "kappa": kappa,
            "rho": rho,
            "phi_fast": phi_fast,
            "sigma2_fast": sigma2_fast,
            "rho_fast": rho_fast,
            "in_mean": in_mean,
            "a0": a0,
            "b0": b0,
            "nu": nu,
            "xi": xi,
            "sigma_u": sigma_u,
            "tau1": tau1,
            "tau2": tau2,
        }
        paths = {"mu": mu, "scale": scale, "drift": drift}
        form = _form(parameters, method, cls.measured)
        return cls._create(parameters, paths, form, engine, steps, **kwargs)
