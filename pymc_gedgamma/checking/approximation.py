"""How far the gamma filter has moved the posterior from the exact one."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import documented
from .._checks import seed_sequence
from .._types import Posterior, PyMCModel, Seed
from ..inference.diagnostics import convergence
from ..inference.sampling import Chains, Settings, sample
from ..kernels.methods import EXACT
from ..results.draws import Draws
from ..results.fitted import Fitted
from ..results.loading import load

_FIRST, _LONGER = Settings(draws=250, tune=250, chains=2), Settings(draws=1000, tune=250, chains=2)
_SMALL, _LARGE, _MIN_ESS = 0.5, 1.0, 50
_ERRORS = 3  # A verdict other than the middle one must hold by this many standard errors.
_ONE_COMPONENT = (
    "check_approximation compares with the exact method, which covers one component and no "
    "realised measure. Check a fit without them, or judge this one by residuals and backtest."
)
_ALREADY_EXACT = "This fit uses the exact likelihood, so there is no approximation to check."


def why_unchecked(fitted: Fitted) -> str | None:
    """Return why a fit cannot be compared with the exact posterior, or None if it can."""
    if fitted.copula is not None:
        return "check_approximation takes one series; use it on a result of fit or fit_many."
    if not fitted.method.is_approximate:
        return _ALREADY_EXACT
    if EXACT.refusal(fitted.features._replace(given_start=False)):
        return _ONE_COMPONENT
    if fitted.count < 20:
        return "check_approximation compares posteriors; pass draws, not a point."
    return None


def _compared(draws: Draws, chains: Chains) -> xr.Dataset:
    names, rows = [], []
    for name, values in chains.values.items():
        variable = draws.dataset[name].transpose("chain", "draw", ...)
        labels = product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        exact, old = (
            np.moveaxis(x.reshape(*x.shape[:2], -1), 2, 0) for x in (values, variable.to_numpy())
        )
        for label, new, approximate in zip(labels, exact, old, strict=True):
            if np.ptp(new) > 0:
                names.append(f"{name}[{', '.join(map(str, label))}]" if label else name)
                shift = (new.mean() - approximate.mean()) / new.std()
                rows.append(
                    (
                        approximate.mean(),
                        new.mean(),
                        new.std(),
                        shift,
                        _error(new, approximate, shift),
                    )
                )
    *columns, errors = np.array(rows).T
    keys = ("approximate_mean", "exact_mean", "exact_sd", "shift")
    table = {key: ("parameter", x) for key, x in zip(keys, columns, strict=True)}
    return xr.Dataset(
        table | {"standard_error": errors[np.abs(columns[-1]).argmax()]}, {"parameter": names}
    )


def _error(exact: np.ndarray, approximate: np.ndarray, shift: float) -> float:
    """Return the error of a shift, from those of both means and of the exact deviation."""
    worth = [
        convergence(x[None])[0][0] if x.shape[1] >= 10 else x.size for x in (exact, approximate)
    ]
    z = (exact - exact.mean()) / exact.std()
    own = np.var(z - shift * z**2 / 2) / worth[0]
    return float(np.sqrt(own + approximate.var() / exact.var() / worth[1]))


def _range(result: xr.Dataset, errors: float = _ERRORS) -> tuple[float, float]:
    """Return bounds on the largest shift."""
    worst, margin = float(abs(result["shift"]).max()), errors * float(result["standard_error"])
    return worst - margin, worst + margin


def _verdict(result: xr.Dataset, ess: float) -> str:
    (low, high), shifts = _range(result), result["shift"].to_series().sort_values(key=abs)
    moves = ", ".join(f"{name} {shift:+.1f}" for name, shift in shifts[::-1][:3].items())
    if ess < _MIN_ESS:
        return 'Inconclusive: the short exact run mixed poorly. Fit with method="exact" to compare.'
    if high < _SMALL:
        return f"The approximation is good: no parameter would move by {_SMALL} posterior sd."
    return (
        f"The approximation {'misleads' if low > _LARGE else 'is noticeable'}: under the exact "
        f"likelihood, parameters would move by {moves} posterior sds. "
        'Use method="exact" to report parameters.'
    )


def exact_comparison(
    idata: Any, model: Any, var_name: str | None, random_seed: Any, cores: int | None, settle: bool
) -> xr.Dataset:
    """Do `check_approximation`; the chain is lengthened only to `settle` the verdict."""
    fitted = load(idata, model, var_name)
    draws = Draws.read(idata)
    root = seed_sequence(random_seed)
    if reason := why_unchecked(fitted):
        raise ValueError(reason)
    target = fitted.target(EXACT, cores)
    result = _compared(draws, chains := sample(target, _FIRST, root, cores, fallback=False))
    low, high = _range(result, _ERRORS + 2)
    if settle and (low < _SMALL < high or low < _LARGE < high):
        # Any rule has a boundary on which noise decides. One stream for all seeds decides it once.
        chains = sample(target, _LONGER, np.random.SeedSequence(0), cores, fallback=False)
        result = _compared(draws, chains)
    verdict = _verdict(result, chains.ess)
    return result.assign(verdict=verdict).assign_attrs(verdict=verdict)


@documented
def check_approximation(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Measure how far each parameter of a gamma-filter fit would move under the exact likelihood.

    It runs a short chain on the exact posterior. The verdict is "good" or "misleads" only if it
    holds by three Monte Carlo errors, and a close call goes to a longer chain that is the same for
    every seed.

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``approximate_mean``, ``exact_mean``, ``exact_sd``, and the ``shift``
        between the means in exact standard deviations. Also the largest shift's Monte Carlo
        ``standard_error``, and a ``verdict`` in words, which is an attribute too.

    References
    ----------
    Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time series. JASA 82.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> check = gg.check_approximation(idata, random_seed=1)
    >>> bool(check["shift"].sel(parameter="level") > 0)
    True
    """
    return exact_comparison(idata, model, var_name, random_seed, cores, settle=True)
