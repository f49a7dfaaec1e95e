"""Plots of the residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._arguments import documented
from .._checks import positive_integer
from .._types import Data, Label, Posterior, PyMCModel
from ..filtering.pointwise import residuals
from .axes import (
    DATA,
    LINE,
    holds,
    new_axes,
    one_series,
)


@documented
def plot_residuals(
    idata: Posterior,
    *,
    lags: int = 30,
    series: Label = None,
    ax: Sequence[Axes] | np.ndarray | None = None,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    max_draws: int = 100,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> np.ndarray:
    """Plot the PIT histogram, a normal QQ plot and the autocorrelation of squared scores.

    Parameters
    ----------
    idata : InferenceData, DataTree, dict or xarray.Dataset
        What `residuals` takes, or what it returns.
    lags : int, default 30
        The longest lag.
    ax : three matplotlib.axes.Axes, optional
        Where to draw.
    extend_inferencedata : bool, default False
        Also add the residuals as the group ``residuals``.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    See Also
    --------
    residuals : Return the numbers.

    References
    ----------
    Diebold, F., Gunther, T. and Tay, A. (1998). Evaluating density forecasts. International
    Economic Review 39.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> len(gg.plot_residuals(idata))
    3
    """
    if holds(idata, "pit"):
        result = idata
    else:
        result = residuals(
            idata,
            returns=returns,
            model=model,
            var_name=var_name,
            max_draws=max_draws,
            realized=realized,
            covariates=covariates,
            scale_covariates=scale_covariates,
            mean_covariates=mean_covariates,
            mu=mu,
            scale=scale,
            drift=drift,
            cores=cores,
            extend_inferencedata=extend_inferencedata,
        )
    result = one_series(result, series, "pit")
    pit = result["pit"].to_series().dropna()
    score = result["normal_score"].to_series()
    axes = np.ravel(new_axes(ax, 3, (10, 3.2)))
    if len(axes) != 3:
        raise ValueError("ax must hold three axes, as from plt.subplots(1, 3).")
    whose = " of the specific return" if "long_name" in result["pit"].attrs else ""
    count = len(pit)
    bins = 20
    axes[0].hist(pit, bins, range=(0, 1), density=True, color=LINE, alpha=0.7, rwidth=0.92)
    noise = 1.96 * np.sqrt((bins - 1) / count)
    axes[0].axhspan(1 - noise, 1 + noise, color=DATA, alpha=0.4, lw=0)
    axes[0].set(
        title="PIT, with 95% band", xlabel="Probability integral transform", ylabel="Density"
    )
    axes[1].axline((0, 0), slope=1, color=DATA)
    axes[1].plot(
        ndtri((np.arange(count) + 0.5) / count), np.sort(score.dropna()), ".", color=LINE, ms=3
    )
    axes[1].set(title="Normal QQ plot", xlabel="Normal quantile", ylabel=f"Normal score{whose}")
    steps = range(1, min(positive_integer("lags", lags), count - 3) + 1)
    axes[2].bar(steps, [(score**2).autocorr(lag) for lag in steps], color=LINE)
    axes[2].axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color=DATA, alpha=0.4, lw=0)
    axes[2].set(title="Squared scores, with 95% band", xlabel="Lag", ylabel="Autocorrelation")
    return np.asarray(axes)
