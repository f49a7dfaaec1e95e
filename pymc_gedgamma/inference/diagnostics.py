"""Effective sample size and R-hat (Vehtari et al., 2021), and the Pareto shape of weights.

The figures are ArviZ's, and a test holds them to it. They are computed here for all parameters
at once because, one at a time, they would take longer than the fit.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from .._types import Array


@lru_cache(4)
def _normal_scores(count: int) -> Array:
    """Return the score of each whole and half rank."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _rank_normalised(x: Array) -> Array:
    out = np.empty((len(x), x[0].size))
    for normalised, values in zip(out, x.reshape(out.shape), strict=True):
        order = np.argsort(values)
        ends = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf))
        normalised[order] = np.repeat(
            _normal_scores(len(normalised))[ends[:-1] + ends[1:] - 1], np.diff(ends)
        )
    return out.reshape(x.shape)


def _split(x: Array) -> Array:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _ess(x: Array) -> Array:
    _, chains, draws = x.shape
    means = x.mean(axis=2)
    padded = 1 << (2 * draws - 1).bit_length()
    spectrum = np.fft.rfft(x - means[..., None], padded)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :draws] / draws
    total = covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * draws / (draws - 1) - covariance) / np.maximum(total, 1e-300)
    rho[:, 0] = 1.0
    # Geyer's initial monotone sequence of pairs, and the even lag after it if that is positive.
    pairs = rho[:, : (draws - 1) // 2 * 2].reshape(len(x), -1, 2).sum(axis=2)
    pairs[:, -1] = -1.0
    stop = (pairs <= 0).argmax(axis=1)
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1
    time += rho[np.arange(len(x)), 2 * stop].clip(0)
    size = chains * draws
    return np.where(total[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def _rhat(x: Array) -> Array:
    draws = x.shape[2]
    within = x.var(axis=2, ddof=1).mean(axis=1)
    between = x.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / np.maximum(within, 1e-300) + (draws - 1) / draws)


def convergence(x: Array) -> tuple[Array, Array, Array]:
    """Return bulk and tail effective sample sizes, and R-hat, of (parameter, chain, draw)."""
    halves = _split(x)
    low, median, high = np.quantile(x, [0.05, 0.5, 0.95], axis=(1, 2))[..., None, None]
    scores = _rank_normalised(halves)
    bulk, *tails = np.split(_ess(np.concatenate([scores, halves <= low, halves <= high])), 3)
    folded = _rank_normalised(np.abs(halves - median))
    return bulk, np.minimum(*tails), np.maximum(_rhat(scores), _rhat(folded))


def pareto_shape(log_weights: Array) -> float:
    """Fit a generalised Pareto distribution to the largest weights (Zhang and Stephens, 2009).

    Above 0.7 the proposal's tails are too thin for any practical number of draws.
    """
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    top = np.sort(log_weights)[-count - 1 :]
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    if count < 5 or not (quartile := excess[int(count / 4 + 0.5) - 1]) > 0:
        return 0.0 if count < 5 or top[-1] - top[0] < 1 else np.inf
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))
