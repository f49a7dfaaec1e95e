"""The distribution's log density as a graph: residuals, gaps and checks around the filter."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.tensor.blockwise import Blockwise

from ..kernels.common import inside_domain
from ..kernels.exact.forward import GRID_LIMITS
from ..kernels.methods import METHODS
from ..kernels.start import centred_on_start
from ..parameters import NAMES, PATHS, condition
from .arma import ArmaFilter
from .likelihood import log_densities
from .scans import Form, Tensor


def is_constant(tensor: Tensor, value: float) -> bool:
    """Tell whether a tensor is known to have one value throughout."""
    while tensor.owner and isinstance(tensor.owner.op, pt.elemwise.DimShuffle):
        tensor = tensor.owner.inputs[0]
    return isinstance(tensor, Constant) and bool(np.all(tensor.data == value))


def _within_domain(logp: Tensor, theta: Tensor, names: tuple[str, ...]) -> Tensor:
    """Check some parameters one by one, so that a failure names only what is wrong."""
    holds = inside_domain(theta)
    for name in names:
        logp = check_parameters(logp, holds[..., NAMES.index(name)], msg=condition(name))
    return logp


def filter_inputs(form: Form, theta: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """Return the parameters and the drift, with the start's share of the drift moved to alpha."""
    if not form.follows_drift or is_constant(drift, 0.0):
        return theta, drift
    return centred_on_start(theta, drift, arange=pt.arange)


def step_logp(form: Form, engine: str, value: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return one log density per step; `inputs` are those of the random variable."""
    theta, mu, scale, drift, lags, _ = inputs
    value = pt.as_tensor_variable(value).astype("float64")
    if form.measured:
        value, measure = value[..., 0, :], value[..., 1, :]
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
    shocks = pt.where(gap, 0.0, value) - mu
    if form.lagged:
        predicted, inflation = Blockwise(ArmaFilter())(pt.where(gap, np.nan, shocks), lags)
        shocks = (shocks - predicted) / inflation
    e = pt.where(gap, np.nan, shocks / scale)
    centred, filter_drift = filter_inputs(form, theta, drift)
    e, filter_drift = pt.broadcast_arrays(e, filter_drift)
    if form.measured:
        absent = gap | pt.isnan(measure)
        log_measure = pt.log(pt.where(absent | (measure <= 0), 1.0, measure))
        relative = pt.where(absent, np.nan, log_measure - pt.log(scale))
        e = pt.concatenate(pt.broadcast_arrays(e, relative), axis=-1)
    logp = log_densities(e, filter_drift, centred, form, engine)
    if form.measured:
        steps = filter_drift.shape[-1]
        logp, measure_logp = logp[..., :steps], logp[..., steps:] - log_measure
    if not is_constant(scale, 1.0):
        logp -= pt.where(gap, 0.0, pt.log(scale))
    if form.lagged:
        logp -= pt.where(gap, 0.0, pt.log(inflation))
    if form.measured:
        logp = pt.stack([logp, pt.where(~absent & (measure <= 0), -np.inf, measure_logp)], axis=-2)
    if not all(is_constant(x, 0.0) for x in (mu, drift)):
        finite = (abs(mu) < np.inf).all() & (abs(drift) < np.inf).all()
        logp = check_parameters(logp, finite, msg="mu and drift are finite")
    if METHODS[form.method].has_grid:
        limits = GRID_LIMITS if engine == "kernel" else "the scan needs more grid_points"
        logp = check_parameters(logp, logp > -np.inf, msg=f"valid parameters, or {limits}")
    if not is_constant(scale, 1.0):
        logp = check_parameters(logp, scale > 0, msg="scale > 0")
    return _within_domain(logp, theta, form.in_doubt)
