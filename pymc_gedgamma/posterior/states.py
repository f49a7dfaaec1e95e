"""Smoothed and filtered volatility."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from .._checks import probabilities, require_memory, seed_sequence, stream, warn
from ..kernels import common
from ..kernels.common import Array, R
from .fitted import Case, Fitted, checked, deliver
from .inputs import load


def _paths(fitted: Fitted, random_seed: Any, cores: int | None) -> xr.Dataset:
    shape, root = (fitted.count, *fitted.rows.shape), seed_sequence(random_seed)
    cure = (
        "Use paths=False for means and intervals, or thinning: idata.sel(draw=slice(0, None, 10))."
    )
    require_memory(2 * np.prod(shape, dtype=float), "The paths", cure)
    log_precision, volatility = np.empty(shape), np.empty(shape)

    def fill(number: int, cases: Iterator[Case]) -> None:
        rng = stream(root, number)
        for case in cases:
            log_h = checked(fitted.kernels.smoothed_path(*case.inputs, rng))
            np.negative(log_h, out=log_precision[case.draw, case.series])
            log_h *= 1 / case.theta[R]
            log_h += np.log(case.error_sd)
            np.multiply(
                np.exp(log_h, out=log_h), case.scale, out=volatility[case.draw, case.series]
            )

    fitted.each(fill, cores)
    return fitted.dataset({"log_precision": log_precision, "volatility": volatility}, per_draw=True)


def _raw_moments(mean: Array, variance: Array, third: Array) -> list[Array]:
    square = mean * mean
    return [mean, variance + square, third + mean * (3 * variance + square)]


def _interval(raw: Array, z: float) -> tuple[Array, Array, Array]:
    """Return the mean and Cornish-Fisher bounds from three raw moments."""
    mean, variance = raw[0], np.maximum(raw[1] - raw[0] ** 2, 1e-300)
    sd, third = np.sqrt(variance), raw[2] - mean * (3 * variance + mean**2)
    shift = np.clip(third / variance, -sd, sd) * (z * z - 1) / 6
    return mean, mean - z * sd + shift, mean + z * sd + shift


def _summary(fitted: Fitted, prob: float, cores: int | None) -> xr.Dataset:
    """Pool each draw's smoothed moments, so that nothing is simulated or kept."""
    shape = (7, *fitted.rows.shape)

    def add(_: int, cases: Iterator[Case]) -> Array:
        sums = np.zeros(shape)
        for case in cases:
            mean, variance, third, power = checked(fitted.kernels.smoothed_moments(*case.inputs))
            k, unit = 1 / case.theta[R], case.scale * case.error_sd
            logs = _raw_moments(k * mean + np.log(unit), k**2 * variance, k**3 * third)
            terms = [*_raw_moments(mean, variance, third), *logs, unit * power]
            for total, term in zip(sums[:, case.series], terms, strict=True):
                total += term
        return sums

    pooled = np.zeros(shape)
    for sums in fitted.map(add, cores):
        pooled += sums
    pooled /= fitted.count
    z = float(ndtri(0.5 + prob / 2))
    (log_h, low, high), (_, lower, upper) = _interval(pooled[:3], z), _interval(pooled[3:6], z)
    variables = {
        "log_precision": -log_h,
        "log_precision_lower": -high,
        "log_precision_upper": -low,
        "volatility": pooled[6],
        "volatility_lower": np.exp(lower),
        "volatility_upper": np.exp(upper),
    }
    return fitted.dataset(variables).assign_attrs(prob=prob)


def smooth(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    paths: bool = True,
    prob: float = 0.95,
    random_seed: Any = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Estimate the volatility at every step from all the data.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
        The result of `fit` or a PyMC sampler, a thinned copy, or a dict of point values.
    model : pymc.Model, optional
        Needed unless `idata` comes from `fit` or a model is in context.
    var_name : str, optional
        Which variable, if the model has several observed `GEDGammaSV`.
    paths : bool, default True
        Draw one joint path per posterior draw. If False, return means and intervals, in memory
        that does not grow with the draws.
    prob : float, default 0.95
        Probability of the equal-tailed intervals, which follow from three moments of the log.
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same paths on any number of cores.
    cores : int, optional
        Number of threads; all by default.
    extend_inferencedata : bool, default False
        Also add paths to the posterior group, or a summary as the group ``smoothed``.

    Returns
    -------
    xarray.Dataset
        ``log_precision`` and ``volatility``, the conditional standard deviation in the units of
        the returns, over (chain, draw, ..., time). With ``paths=False`` their means over
        (..., time), and bounds whose names end in ``_lower`` and ``_upper``.
    """
    (prob,) = probabilities("prob", prob)
    fitted = load(idata, model, var_name)
    result = _paths(fitted, random_seed, cores) if paths else _summary(fitted, float(prob), cores)
    return deliver(result, idata, "posterior" if paths else "smoothed", extend_inferencedata)


def _filtered(fitted: Fitted, case: Case) -> dict[str, Array]:
    moments = checked(fitted.kernels.filtered_moments(*case.inputs))
    power, square = moments[common.PREDICTED_POWER], moments[common.PREDICTED_SQUARE]
    unit, seen = case.scale * case.error_sd, ~np.isnan(case.inputs[0])
    shift = case.scale * case.error_mean * np.where(np.isinf(power), 0.0, power)
    second = (unit**2 + (case.scale * case.error_mean) ** 2) * square
    return {
        "log_precision": -moments[common.FILTERED_MEAN],
        "volatility": unit * moments[common.FILTERED_POWER],
        "predicted_log_precision": -moments[common.PREDICTED_MEAN],
        "predicted_volatility": unit * power,
        "predicted_mean": case.mu + shift,
        "predicted_variance": second - shift**2,
        "log_predictive": moments[common.LOGP] - np.log(np.where(seen, case.scale, 1.0)),
    }


def pooled_filter(fitted: Fitted, cores: int | None) -> dict[str, Array]:
    """Average the filter over the draws; densities and variances are those of the mixture."""

    def merge(total: dict[Any, Array], key: tuple[str, int], value: Array) -> None:
        join = np.logaddexp if key[0] == "log_predictive" else np.add
        total[key] = join(total[key], value) if key in total else value

    def add(_: int, cases: Iterator[Case]) -> dict[Any, Array]:
        sums: dict[Any, Array] = {}
        for case in cases:
            own = _filtered(fitted, case)
            own["predicted_variance"] += own["predicted_mean"] ** 2
            for name, value in own.items():
                merge(sums, (name, case.series), value)
        return sums

    totals: dict[Any, Array] = {}
    for sums in fitted.map(add, cores):
        for key, value in sums.items():
            merge(totals, key, value)
    series = range(len(fitted.rows))
    out = {
        name: np.stack([totals[name, i] for i in series]) for name, first in totals if first == 0
    }
    density = out.pop("log_predictive") - np.log(fitted.count)
    out = {name: value / fitted.count for name, value in out.items()}
    out["predicted_variance"] -= out["predicted_mean"] ** 2
    return out | {"log_predictive": np.where(np.isnan(fitted.rows), 0.0, density)}


def filter_states(
    idata: Any,
    returns: Any = None,
    *,
    model: Any = None,
    var_name: str | None = None,
    per_draw: bool = False,
    cores: int | None = None,
    extend_inferencedata: bool = False,
    **inputs: Any,
) -> xr.Dataset:
    """Estimate the volatility at every step from the data up to it, and up to the step before.

    Parameters
    ----------
    idata, model, var_name, cores
        As in `smooth`.
    returns : array_like, optional
        Other returns to filter with the same draws. The filter starts at their first value, so
        pass the fitted history with the new days appended.
    per_draw : bool, default False
        Keep (chain, draw) instead of averaging over the posterior.
    extend_inferencedata : bool, default False
        Also add the result as the group ``filtered``.
    **inputs
        For new `returns`: ``covariates`` if `fit` had any; in a model block, whichever of
        ``mu``, ``scale`` and ``drift`` change over time.

    Returns
    -------
    xarray.Dataset
        The means ``log_precision`` and ``volatility`` after each observation, and
        ``predicted_log_precision`` and ``predicted_volatility`` before it. The return's own
        ``predicted_mean``, ``predicted_variance`` and ``log_predictive``, which is 0 at a gap.
        A moment that does not exist is inf. Under the gamma filter that is usual at the first
        step or two, when some draws have `phi` near 1; anywhere else it brings a warning.
    """
    fitted = load(idata, model, var_name, returns, **inputs)
    if per_draw:
        shape = (fitted.count, *fitted.rows.shape)
        require_memory(
            7 * np.prod(shape, dtype=float), "The states", "Use per_draw=False, or thin."
        )
        out: dict[str, Array] = {}
        for chunk in fitted.map(
            lambda _, cases: [(x[:2], _filtered(fitted, x)) for x in cases], cores
        ):
            for place, states in chunk:
                out = out or {name: np.empty(shape) for name in states}
                for name, value in states.items():
                    out[name][place] = value
    else:
        out = pooled_filter(fitted, cores)
    if np.isinf(
        out["predicted_variance"][..., np.cumsum(~np.isnan(fitted.rows), axis=1) > 10]
    ).any():
        warn(
            "The predicted variance does not exist at some steps and is reported as inf: the "
            'gamma filter\'s law is too diffuse there. It always exists with method="exact".'
        )
    return deliver(fitted.dataset(out, per_draw), idata, "filtered", extend_inferencedata)
