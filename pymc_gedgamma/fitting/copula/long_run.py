"""The long-run correlations of a portfolio's normal scores, with gaps and with few days."""

import numpy as np

from ..._types import Array
from ...kernels import copula

_MIN_EIGENVALUE = 1e-6
_CROWDED = 0.2  # Series for each day, from which the smallest eigenvalues are far too small.
_TIGHT = 0.2  # Of the median eigenvalue.


def _completed_products(scores: Array, covariance: Array) -> Array:
    """Return the expected sum of ``n n'`` over the days, given the scores that are there.

    `scores` is over (time, series), with NaN at gaps. This is the E step of EM for a normal vector
    with the given `covariance`: a missing score is replaced by its regression on the others, and
    its conditional covariance is added.
    """
    missing = np.isnan(scores)
    filled = np.nan_to_num(scores)
    precision = np.linalg.inv(covariance)
    extra = np.zeros(covariance.shape)
    counts = missing.sum(axis=1)
    projections = filled @ precision
    for count in np.unique(counts[counts > 0]):
        days = np.flatnonzero(counts == count)
        patterns, which = np.unique(missing[days], axis=0, return_inverse=True)
        absent = np.nonzero(patterns)[1].reshape(-1, count)
        which = which.ravel()
        pairs = absent[:, :, None], absent[:, None, :]
        left = np.linalg.inv(precision[pairs])  # The covariance of the missing, given the rest.
        cells = days[:, None], absent[which]
        filled[cells] = -np.einsum("dij,dj->di", left[which], projections[cells])
        np.add.at(extra, pairs, left * np.bincount(which)[:, None, None])
    return filled.T @ filled + extra


def _shrunk(correlation: Array, overlaps: Array) -> Array:
    """Move each correlation towards their mean, as far as its own sampling noise explains.

    The share is James and Stein's, with the variance ``(1 - rho^2)^2 / days`` of each entry. So
    the correlation of a close hedge, which is known sharply, stays as it is.
    """
    size = len(correlation)
    values = correlation[np.triu_indices(size, 1)]
    if len(values) <= 3:
        return correlation
    noise = (1 - correlation**2) ** 2 / overlaps
    shares = np.minimum(noise * (1 - 3 / len(values)) / max(values.var(), 1e-12), 1.0)
    # Entries that move one by one could undo a hedge of several series, which shows as a variance
    # far below the usual. So the move fades in such directions,
    variances, directions = np.linalg.eigh(correlation)
    fading = (
        directions * np.minimum(variances / (_TIGHT * np.median(variances)), 1.0) @ directions.T
    )
    shrunk = correlation + fading @ (shares * (values.mean() - correlation)) @ fading
    # and no portfolio's variance changes by more than sampling can have moved it
    # (Marchenko-Pastur).
    reach = min(np.sqrt(size / overlaps.diagonal().min()), 0.9)
    cholesky = np.linalg.cholesky(correlation)
    whitened = np.linalg.solve(cholesky, np.linalg.solve(cholesky, shrunk).T)
    ratios, directions = np.linalg.eigh(whitened)
    factor = cholesky @ directions * np.sqrt(np.clip(ratios, (1 + reach) ** -2, (1 - reach) ** -2))
    return copula.to_correlations(factor @ factor.T)


def _with_shrunk_eigenvalues(correlation: Array, days: int) -> Array:
    """Apply Ledoit and Wolf's (2022) quadratic-inverse shrinkage.

    It estimates the variance that each eigenvector has out of sample. An eigenvalue is corrected
    by its neighbours on a log scale, so that a close hedge stays close.
    """
    size = len(correlation)
    days -= 1  # For the mean.
    ratio = size / days
    values, directions = np.linalg.eigh(correlation)
    null = max(size - days, 0)
    inverse = 1 / np.maximum(values[null:], _MIN_EIGENVALUE)
    width = min(ratio**2, ratio**-2) ** 0.35 / size**0.35
    distances = inverse[:, None] - inverse
    weights = inverse[:, None] / (distances**2 + (width * inverse[:, None]) ** 2)
    shift = np.mean(weights * distances, axis=0)
    amplitude = shift**2 + np.mean(weights * width * inverse[:, None], axis=0) ** 2
    if null:
        shrunk = 1 / (inverse * amplitude)
        shrunk = np.r_[np.full(null, 1 / ((ratio - 1) * inverse.mean())), shrunk]
    else:
        mixed = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * shift + ratio**2 * amplitude
        shrunk = 1 / (inverse * mixed)
    if ratio > 0.8:  # The smallest are then too near 0 for that estimate, and they are pooled.
        lower = slice(size // 2)
        shrunk[lower] = np.maximum(shrunk[lower], np.median(shrunk))
    return copula.to_correlations(directions * shrunk @ directions.T)


def _with_newcomers_shrunk(correlation: Array, days: Array) -> Array:
    """Explain a series with far fewer days than most by the market, and less by the others.

    Its regression on all of them would fit too well. So a share of it, the number of series over
    its days, is replaced by its regression on the leading eigenvector.
    """
    shares = np.minimum(len(days) / days, 1.0)
    shares[(shares < _CROWDED) | (days > np.median(days) / 2)] = 0.0
    if not shares.any():
        return correlation
    market = np.linalg.eigh(correlation)[1][:, -1]
    mixing = np.diag(1 - shares) + np.outer(shares * market, market)
    shrunk = mixing @ correlation @ mixing.T
    np.fill_diagonal(shrunk, 1.0)  # What is lost becomes the series' own noise.
    return shrunk


def long_run_correlation(scores: Array) -> Array:
    """Return ``Qbar`` from scores over (time, series).

    Gaps are filled by EM, since correlations taken pair by pair need not form a valid matrix.
    """
    scores = np.clip(scores[~np.isnan(scores).all(axis=1)], -copula.MAX_SCORE, copula.MAX_SCORE)
    scores, size = scores - np.nanmean(scores, axis=0), scores.shape[1]
    covariance = np.eye(size)
    for _ in range(200 if np.isnan(scores).any() else 1):
        products = _completed_products(scores, covariance) / len(scores)
        last = covariance
        covariance = products + _MIN_EIGENVALUE * np.eye(size)
        if np.abs(covariance - last).max() < 1e-4:
            break
    seen = 1.0 * ~np.isnan(scores)
    overlaps = np.maximum(seen.T @ seen, 1)
    correlation = _with_newcomers_shrunk(copula.to_correlations(covariance), overlaps.diagonal())
    if size > _CROWDED * (days := int(np.median(overlaps.diagonal()))):
        correlation = _with_shrunk_eigenvalues(correlation, days)
    return _shrunk(correlation, overlaps)
