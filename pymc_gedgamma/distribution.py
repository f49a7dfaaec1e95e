"""The `GEDGammaSV` distribution."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import get_support_shape_1d
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable

from ._checks import one_of, positive_integer
from .data.containers import as_numbers
from .kernels.common import A0, B0, HIGHEST, LOWEST, NEUTRALS
from .kernels.methods import FILTERS, GRID_LIMITS
from .ops.likelihood import log_densities
from .ops.random import GEDGammaSVRV
from .ops.scans import GRID_POINTS, Tensor, columns
from .parameters import NAMES, NEUTRAL, PATHS, domain


def _tensor(name: str, value: Any) -> Tensor:
    # Left to PyTensor, a Python float that single precision can hold would become a float32.
    value = value if isinstance(value, Variable) else as_numbers(value, name)
    return pt.as_tensor_variable(value).astype("float64")


def _is_constant(tensor: Tensor, value: float) -> bool:
    while tensor.owner and isinstance(tensor.owner.op, pt.elemwise.DimShuffle):
        tensor = tensor.owner.inputs[0]
    return isinstance(tensor, Constant) and bool(np.all(tensor.data == value))


def _check_options(method: str, engine: str, r: Tensor, nu: Any, a0: Any, b0: Any) -> None:
    one_of("method", method, FILTERS)
    one_of("engine", engine, ("kernel", "scan"))
    if nu is not None and method != "exact":
        raise ValueError('nu (Student-t errors) needs method="exact".')
    if nu is not None and not _is_constant(r, 2.0):
        raise ValueError("nu and r both set the tails; leave r at 2 for Student-t errors.")
    if (a0 is None) != (b0 is None):
        raise ValueError("Give both a0 and b0, or neither for the stationary start.")
    if a0 is not None and method == "exact":
        raise ValueError('method="exact" starts from the stationary law; leave out a0 and b0.')


def _parameter_vector(**given: Any) -> Tensor:
    """Stack the parameters on a last axis; those that are None or absent are switched off."""
    tensors = {name: _tensor(name, x) for name, x in given.items() if x is not None}
    if "a0" in tensors:  # 0 stands for the stationary start, but a user's 0 is out of range.
        tensors["a0"] = pt.where(tensors["a0"] > 0, tensors["a0"], -1.0)
    stack = [tensors[name] if name in tensors else _tensor(name, NEUTRAL[name]) for name in NAMES]
    return pt.stack(pt.broadcast_arrays(*stack) if any(x.ndim for x in stack) else stack, axis=-1)


def _observed(observed: Any) -> Tensor:
    values, index = as_numbers(observed, "observed"), getattr(observed, "index", None)
    if values.ndim == 0 or values.size == 0 or np.isinf(values).any():
        raise ValueError(
            "observed must hold finite returns with time on the last axis; write NaN for a gap."
        )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        if values.ndim == 2:
            raise ValueError(
                "observed has its dates in rows, but time is the last axis. Pass one column, or "
                "frame.T for several series."
            )
        if not index.is_monotonic_increasing:
            raise ValueError(
                "observed is not in date order; sort it, and its coords, oldest first."
            )
    # NaN inside a tensor is left alone, where NaN in an array would be imputed.
    return pt.as_tensor_variable(pm.pytensorf.floatX(values))


class GEDGammaSV(Continuous):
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
    alpha, phi, sigma2 : tensor_like
        Intercept, persistence (``|phi| < 1``) and noise variance of ``ln h``, one per series.
    r : tensor_like, default 2
        Shape of the unit-variance GED errors: 2 is normal and 1 Laplace.
    mu, scale, drift : tensor_like, default 0, 1, 0
        Location and scale of the returns, and an added term in ``ln h``. They broadcast against
        ``(..., time)``, so a value per series needs a last axis of length 1.
    kappa : tensor_like, default 0
        Skew in (-1, 1). Positive values lengthen the right tail; `mu` is then the mode.
    rho : tensor_like, default 0
        Leverage in (-1, 1): the weight of one step's error in the next step's noise.
    nu : tensor_like, optional
        Degrees of freedom, above 2, of unit-variance Student-t errors. Needs the exact method.
    a0, b0 : tensor_like, optional
        Shape and rate of a gamma start for the precision, in place of the stationary one.
    method : {"gamma", "exact"}, default "gamma"
        The gamma filter, which is approximate, or quadrature on a grid.
    steps : int, optional
        Length of the series, if `observed`, `dims` or `shape` does not give it.
    engine : {"kernel", "scan"}, default "kernel"
        Run the compiled kernel, or the plain scan that defines it.
    grid_points : int, default 201
        Lattice size wherever the exact method runs as a scan: under JAX and with
        ``engine="scan"``. The kernel sizes its own.
    **kwargs
        ``observed``, ``dims``, ``shape`` and whatever else PyMC's distributions take.
    """

    rv_type = GEDGammaSVRV

    @staticmethod
    def rv_op(*inputs: Tensor, options: dict[str, Any], **kwargs: Any) -> Tensor:
        """Create the random variable, with PyMC's choice of size and generator."""
        op = GEDGammaSVRV(dtype=pytensor.config.floatX, **options)
        rng = kwargs.pop("rng", None)
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        return op.make_node(rng, kwargs.pop("size", None), *inputs, **kwargs).outputs[1]

    rv_op.__func__.ndim_supp = 1  # type: ignore[attr-defined]

    def __new__(cls, name: str, *args: Any, steps: Any = None, **kwargs: Any) -> Tensor:
        """Add the variable to the model in context."""
        observed = kwargs.get("observed")
        if observed is not None and not isinstance(observed, Variable):
            observed = kwargs["observed"] = _observed(observed)
        if kwargs.get("shape") is None:
            dims = kwargs.get("dims")
            last = dims if dims is None or isinstance(dims, str) else dims[-1]
            if last is not None and last not in pm.modelcontext(None).dim_lengths:
                dims = None
            steps = get_support_shape_1d(steps, dims=dims, observed=observed)
        return super().__new__(cls, name, *args, steps=steps, **kwargs)

    @classmethod
    def dist(
        cls,
        alpha: Any,
        phi: Any,
        sigma2: Any,
        r: Any = 2,
        *,
        mu: Any = 0,
        scale: Any = 1,
        drift: Any = 0,
        kappa: Any = 0,
        rho: Any = 0,
        nu: Any = None,
        a0: Any = None,
        b0: Any = None,
        method: str = "gamma",
        steps: Any = None,
        engine: str = "kernel",
        grid_points: int = GRID_POINTS,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model; the arguments are those of the class."""
        _check_options(method, engine, _tensor("r", r), nu, a0, b0)
        theta = _parameter_vector(
            alpha=alpha, phi=phi, sigma2=sigma2, r=r, nu=nu, kappa=kappa, rho=rho, a0=a0, b0=b0
        )
        paths = [
            pt.atleast_1d(_tensor(name, value))
            for name, value in zip(PATHS, (mu, scale, drift), strict=True)
        ]
        if steps is not None and not isinstance(steps, Variable):
            positive_integer("steps", steps)
        steps = get_support_shape_1d(steps, shape=kwargs.get("shape"))
        if steps is None:
            raise ValueError("Give the series' length as steps, shape, dims or observed.")
        points = positive_integer("grid_points", grid_points)
        return super().dist(
            [theta, *paths, pt.as_tensor_variable(steps).astype("int64")],
            options={"method": method, "engine": engine, "points": points},
            **kwargs,
        )


@_support_point.register(GEDGammaSVRV)
def _start(op: GEDGammaSVRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor) -> Tensor:
    theta, mu, scale, _, _ = inputs
    alpha, phi, r = columns(theta, "alpha", "phi", "r")
    # A typical size, alternating in sign. A run of zeros would drive the volatility to nothing.
    signs = 1 - 2 * (pt.arange(rv.shape[-1]) % 2)
    typical = pt.exp(pt.clip(alpha / ((1 - phi) * r), -20, 20))[..., None]
    return pt.broadcast_to(mu + scale * typical * signs, rv.shape).astype(rv.dtype)


def _refuse_mixture() -> None:
    # A mixture gives its components no sign that it is the caller, and would mix step by step.
    frame = inspect.currentframe()
    while frame := frame.f_back if frame else None:
        if frame.f_globals.get("__name__") == "pymc.distributions.mixture":
            raise NotImplementedError(
                "pm.Mixture needs one logp per series, and GEDGammaSV gives one per step. Mix "
                "pm.logp(component, y).sum(-1) with pm.math.logsumexp in a pm.Potential instead."
            )


def step_logp(op: GEDGammaSVRV, value: Tensor, inputs: Any, method: str | None = None) -> Tensor:
    """Return one log density per step, by the variable's own method or another."""
    theta, mu, scale, drift, _ = inputs
    method = method or op.method
    value = pt.as_tensor_variable(value).astype("float64")
    for name, path in zip(PATHS, (mu, scale, drift), strict=True):
        lengths = path.type.shape[-1], value.type.shape[-1]
        if None not in lengths and lengths[0] not in (1, lengths[1]):
            raise ValueError(
                f"{name} has {lengths[0]} values on its last axis and the series has {lengths[1]} "
                f"steps. Time is the last axis; for one value per series write {name}[:, None]."
            )
    gap = pt.isnan(value)
    # A mean built from lagged returns may be NaN at a gap, where nothing reads it.
    mu, scale = (x if x.type.shape[-1] == 1 else pt.where(gap, 1.0, x) for x in (mu, scale))
    e = pt.where(gap, np.nan, (pt.where(gap, 0.0, value) - mu) / scale)
    logp = log_densities(e, drift, theta, method, op.engine, op.points)
    if not _is_constant(scale, 1.0):
        logp -= pt.where(gap, 0.0, pt.log(scale))
    if not all(_is_constant(x, 0.0) for x in (mu, drift)):
        finite = (abs(mu) < np.inf).all() & (abs(drift) < np.inf).all()
        logp = check_parameters(logp, finite, msg="mu and drift are finite")
    if method == "exact":
        limits = GRID_LIMITS if op.engine == "kernel" else "the scan needs more grid_points"
        logp = check_parameters(logp, logp > -np.inf, msg=f"valid parameters, or {limits}")
    inside = ((theta > LOWEST) & (theta < HIGHEST)) | pt.eq(theta, NEUTRALS)
    started = pt.eq(theta[..., A0], 0) | (theta[..., B0] > 0)
    return check_parameters(logp, inside, started, scale > 0, msg=domain())


@_logprob.register(GEDGammaSVRV)
def _logp(op: GEDGammaSVRV, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any) -> Tensor:
    _refuse_mixture()
    return step_logp(op, values[0], inputs)
