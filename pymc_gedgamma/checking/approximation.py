"""How far a filter has moved the posterior from the latent process's."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import documented
from .._compiling import announced
from .._seeds import as_seed_sequence, series_seed
from .._types import Posterior, PyMCModel, Seed
from ..inference.chains import Chains
from ..inference.diagnostics import convergence
from ..inference.sampling import progress, sample
from ..inference.settings import Settings
from ..kernels.methods import CORRECTED, EXACT, LOGNORMAL, Likelihood, Method
from ..records.draws import Draws
from ..records.fitted import Fitted
from ..storage.loading import load, read_draws
from .targets import MAX_FREE, MIN_DRAWS, reference_for, short_run, target_of

SHORT_RUN = Settings(draws=250, tune=250, chains=2)
_LONGER = Settings(draws=1000, tune=250, chains=2)
_SMALL = 0.5
_LARGE = 1.0
_MIN_ESS = 50
_ERRORS = 3  # A verdict is borderline unless it holds by this many standard errors.


class _Wording(NamedTuple):
    """How to speak of a reference likelihood."""

    method: str
    column_prefix: str
    name: str
    how_to_get: str


_WORDS = {
    EXACT.name: _Wording("exact", "exact", "the exact likelihood", 'method="exact"'),
    LOGNORMAL.name: _Wording("normal", "debiased", "the normal filter", "debias"),
    CORRECTED.name: _Wording(
        "corrected",
        "debiased",
        "a more careful normal filter",
        "Student-t errors or a narrower prior on the size of volatility's shocks",
    ),
}
_ALREADY_EXACT = "This fit uses the exact likelihood, so there is no approximation to check."


def is_conclusive(chains: Chains) -> bool:
    """Tell whether a short run is sound enough to compare posterior means."""
    return chains.ess >= _MIN_ESS and not chains.objections


def compared(draws: Draws, chains: Chains, prefix: str) -> xr.Dataset:
    """Hold draws to the chains of a better likelihood, whose columns start with `prefix`."""
    rows = {}
    errors = []
    for name, values in chains.values.items():
        variable = draws.dataset[name].transpose("chain", "draw", ...)
        labels = product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        entries = zip(labels, _by_entry(values), _by_entry(variable.to_numpy()), strict=True)
        for label, better, approximate in entries:
            if np.ptp(better) == 0:
                continue
            key = f"{name}[{', '.join(map(str, label))}]" if label else name
            shift = (better.mean() - approximate.mean()) / better.std()
            rows[key] = {
                "approximate_mean": approximate.mean(),
                f"{prefix}_mean": better.mean(),
                f"{prefix}_sd": better.std(),
                "shift": shift,
            }
            errors.append(_error(better, approximate, shift))
    table = pd.DataFrame.from_dict(rows, "index")
    variables = {str(key): ("parameter", column.to_numpy()) for key, column in table.items()}
    largest = table["shift"].abs().argmax()
    return xr.Dataset(variables | {"standard_error": errors[largest]}, {"parameter": list(rows)})


def _by_entry(values: np.ndarray) -> np.ndarray:
    """Turn draws over (chain, draw, ...) into (entry, chain, draw)."""
    return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)


def _effective_size(draws: np.ndarray) -> float:
    """Return what draws over (chain, draw) are worth, for their mean and their deviation."""
    if draws.shape[1] < 10:
        return float(draws.size)
    bulk, tail, _ = convergence(draws[None])
    return float(min(bulk[0], tail[0]))


def _error(exact: np.ndarray, approximate: np.ndarray, shift: float) -> float:
    """Return the error of a shift, from those of both means and of the exact deviation.

    The level has heavy tails. A short run that misses them understates its deviation, which
    inflates the shift, and its kurtosis, which hides that error. So the kurtosis is at least the
    geometric mean of its own and that of the fit, which has more draws and much the same shape.
    """
    z, z_fit = ((x - x.mean()) / (x.std() or 1.0) for x in (exact, approximate))
    kurtosis = np.mean(z**4)
    kurtosis = max(kurtosis, np.sqrt(kurtosis * np.mean(z_fit**4)))
    variance = max(1 - shift * np.mean(z**3), 1.0) + shift**2 * (kurtosis - 1) / 4
    of_fit = approximate.var() / exact.var() / _effective_size(approximate)
    return float(np.sqrt(variance / _effective_size(exact) + of_fit))


def _range(result: xr.Dataset, errors: float = _ERRORS) -> tuple[float, float]:
    """Return bounds on the largest shift."""
    worst = float(abs(result["shift"]).max())
    margin = errors * float(result["standard_error"])
    return worst - margin, worst + margin


def _verdict(result: xr.Dataset, chains: Chains, reference: Likelihood, can_debias: bool) -> str:
    low, high = _range(result)
    shifts = result["shift"].to_series().sort_values(key=abs)
    moves = ", ".join(f"{name} {shift:+.1f}" for name, shift in shifts[::-1][:3].items())
    name = _WORDS[reference.name].name
    cure = _WORDS[reference.name].how_to_get
    if not is_conclusive(chains):
        return f"Inconclusive: the short run under {name} mixed poorly. Use {cure} to compare."
    if high < _SMALL:
        return (
            f"The approximation is good: under {name}, no parameter would move by {_SMALL} "
            "posterior sd."
        )
    cures = f"debias or {cure}" if can_debias and cure != "debias" else cure
    if low > _LARGE:
        finding = "misleads"
    elif high > _LARGE:
        finding = "is borderline, between noticeable and misleading"
    elif low < _SMALL:
        finding = "is borderline, between good and noticeable"
    else:
        finding = "is noticeable"
    return (
        f"The approximation {finding}: under {name}, parameters would move by {moves} posterior "
        f"sds. Use {cures} to report parameters."
    )


def _comparison(
    fitted: Fitted,
    draws: Draws,
    reference: Likelihood,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool,
) -> xr.Dataset:
    target = target_of(fitted, reference, cores)

    def run(settings: Settings, seed: np.random.SeedSequence) -> tuple[xr.Dataset, Chains]:
        is_cheap = reference.in_lanes and target.largest_part <= MAX_FREE
        if isinstance(reference, Method) and not is_cheap:
            chains = sample(target, settings, seed, cores, progressbar, fallback=False)
        else:
            with announced(progressbar), progress(settings.points, progressbar) as advance:
                chains = short_run(target, settings, seed, advance)
        static = {name: x for name, x in chains.values.items() if fitted.steps not in x.shape[2:]}
        chains = replace(chains, values=static or chains.values)
        return compared(draws, chains, _WORDS[reference.name].column_prefix), chains

    result, chains = run(SHORT_RUN, seed_sequence)
    low, high = _range(result, _ERRORS + 2)
    if low < _SMALL < high or low < _LARGE < high:
        result, chains = run(_LONGER, series_seed(seed_sequence, "a longer run"))
    verdict = _verdict(result, chains, reference, can_debias=not fitted.method.is_latent)
    notes = {"verdict": verdict, "method": _WORDS[reference.name].method}
    return result.assign(notes).assign_attrs(notes)


@documented
def check_approximation(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Measure how far each parameter of a fit would move without its filter's approximation.

    It runs a short chain on the exact posterior or, for a model that the exact method does not
    cover, on that of `debias`. A log-normal fit of such a model is held to a corrected normal
    filter, which has more nodes and allows for skew.

    The verdict is "good" if the largest shift is under half a standard deviation, "misleads" if it
    is over one, and "noticeable" between them. A close call goes to a longer chain. If the shift
    is then still within three Monte Carlo errors of a threshold, the verdict is "borderline".

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``approximate_mean``, ``exact_mean``, ``exact_sd``, and the ``shift``
        between the means in exact standard deviations. Also the largest shift's Monte Carlo
        ``standard_error``, a ``verdict`` in words, and the ``method``, which is "exact", "normal"
        or "corrected"; both are attributes too. By the last two, the columns are ``debiased_mean``
        and ``debiased_sd``.

    See Also
    --------
    debias : Return the corrected parameters.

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
    fitted = load(idata, model, var_name)
    reference = reference_for(fitted)
    if reference is None:
        raise ValueError(_ALREADY_EXACT)
    if fitted.count < MIN_DRAWS:
        raise ValueError("check_approximation compares posteriors; pass draws, not a point.")
    return _comparison(
        fitted,
        read_draws(idata, model),
        reference,
        as_seed_sequence(random_seed),
        cores,
        progressbar,
    )
