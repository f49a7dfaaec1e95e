"""The posterior of the latent process's parameters, by the normal filter."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import _compat
from .._arguments import documented
from .._compat import Results
from .._compiling import announced
from .._seeds import as_seed_sequence, series_seed
from .._threads import single_blas_thread
from .._types import Posterior, PyMCModel, Seed
from .._warnings import warn
from ..inference.chains import Chains, largest_pareto_k
from ..inference.sampling import STEPS_PER_DRAW, Advance, in_parts, progress
from ..inference.settings import Settings
from ..inference.target import Target
from ..kernels.methods import CORRECTED_NORMAL, NORMAL, Likelihood
from ..model.spec import VERSION_KEY
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.factors import FactorFit
from ..records.labels import about
from ..records.names import DEBIASED_KEY, DEBIASED_VARIABLES_KEY, SAMPLE_DIMS, SERIES
from ..results.data_copy import with_copy
from ..results.layout import sample_groups
from ..results.loading import draws_for, find_model
from ..results.reading import MODEL_KEYS, stored_parts
from .targets import (
    MAX_FREE,
    MIN_DRAWS,
    block_target,
    builtin_target,
    reference_for,
    too_many_values,
    why_not_debiased,
)

_DOUBTFUL = 0.5  # An estimated error, in posterior deviations.
_CHECKED_DRAWS = 300
_FIRST_FORMAT = 3  # Of the releases that have this function.
_ALREADY_EXACT = "This fit uses the exact likelihood, so its parameters need no debiasing."

TargetFor = Callable[[Likelihood], Target]


def estimated_error(target_for: TargetFor, chains: Chains) -> float:
    """Estimate the largest shift that the normal filter leaves, in posterior deviations.

    A small term added to the log density moves a mean by its covariance with the parameter.
    """
    assert chains.points is not None
    some = np.linspace(0, len(chains.points) - 1, _CHECKED_DRAWS).astype(int)
    z = chains.points[some]
    missed = target_for(CORRECTED_NORMAL).logp(z) - chains.stats["lp"].ravel()[some]
    values = np.column_stack([x[some].reshape(len(some), -1) for x in chains.pooled.values()])
    values = values[:, np.ptp(values, axis=0) > 0]
    shifts = (missed - missed.mean()) @ ((values - values.mean(axis=0)) / values.std(axis=0))
    return float(np.abs(shifts).max(initial=0.0) / len(some))


def error_warning(error: float) -> list[str]:
    """Return a warning if an `estimated_error` is large."""
    if error < _DOUBTFUL:
        return []
    return [
        f"The debiased values may still be off, by very roughly {error:.1f} posterior deviations: "
        'the normal filter is strained by outliers or rough volatility. Where method="exact" '
        "covers the model, fit by that to publish parameters."
    ]


@single_blas_thread()
def sample_normal(
    target: Target,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    advance: Advance = int,
    schedule: Sequence[int] = STEPS_PER_DRAW,
) -> Chains:
    """Sample a posterior under the normal filter, which has no gradient."""
    if (size := target.largest_part) > MAX_FREE:
        raise ValueError(too_many_values(size, exact_applies=False))
    chains = in_parts(target, settings, seed_sequence, advance, schedule)
    if chains is None:
        raise ValueError("No proposal fits the debiased posterior; narrow the priors.")
    return chains


def _debiased(
    target_for: TargetFor,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    progressbar: bool,
) -> Chains:
    with announced(progressbar), progress(settings.points, progressbar) as advance:
        chains = sample_normal(target_for(NORMAL), settings, seed_sequence, advance)
    error = estimated_error(target_for, chains)
    chains.notes += error_warning(error)
    chains.stats["estimated_error"] = np.full(chains.stats["lp"].shape, error)
    return chains


def _variables_of(model: PyMCModel, var_name: str | None) -> list[Any]:
    """Return the variables of a model block that are to be debiased."""
    from ..blocks import graphs  # It imports PyMC.

    variables = graphs.approximate_variables(model)
    if var_name is not None or not graphs.observed_variables(model):
        chosen = graphs.find_variable(model, var_name)
        variables = [rv for rv in variables if rv is chosen]
    if not variables:
        raise ValueError(_ALREADY_EXACT)
    return variables


def _of_portfolio(
    fitted: BuiltinFit,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool,
) -> tuple[Chains, list[str]]:
    """Debias each series, and stack them after the draws."""
    parts = []
    warnings = []
    for number in tqdm(
        range(len(fitted.rows)), "Debiasing", unit=" series", disable=not progressbar
    ):
        target_for = partial(builtin_target, fitted.one(number), cores=cores)
        seed = series_seed(seed_sequence, fitted.y[SERIES].to_numpy()[number])
        parts.append(_debiased(target_for, settings, seed, False))
        warnings += [about(fitted, number, text) for text in parts[-1].problems()]
    values = {k: np.stack([x.values[k] for x in parts], axis=2) for k in parts[0].values}
    stats = {k: np.stack([x.stats[k] for x in parts], axis=2) for k in parts[0].stats}
    return Chains("metropolis", values, stats, pareto_k=largest_pareto_k(parts)), warnings


def _result(
    chains: Chains, idata: Posterior, draws: Draws, marks: dict[str, Any], warnings: list[str]
) -> Results:
    """Lay out the chains with the dims, model and data of the original fit, and mark them."""
    original = draws.dataset.transpose(*SAMPLE_DIMS, ...)
    values = {name: x for name, x in chains.values.items() if name in original}
    dims = {name: original[name].dims[2:] for name in values}
    coords = {str(dim): original[dim].to_numpy() for axes in dims.values() for dim in axes}
    if SERIES in original.coords:  # One series of a portfolio keeps its name.
        coords[SERIES] = original[SERIES].to_numpy()
    attrs, data = stored_parts(idata, draws)
    notes = {name: x for name, x in attrs.items() if name in MODEL_KEYS}
    if VERSION_KEY in notes:  # Earlier formats know nothing of the marks.
        notes[VERSION_KEY] = max(int(notes[VERSION_KEY]), _FIRST_FORMAT)
    notes |= marks | {"warnings": "\n".join(warnings)}
    groups = sample_groups(replace(chains, values=values), dims, coords, notes) | data
    for variable in groups["posterior"].data_vars.values():  # az.extract keeps only these.
        variable.attrs |= marks
    return _compat.make_results(with_copy(groups) if VERSION_KEY in notes else groups)


@documented
def debias(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Results:
    """Sample the latent process's parameters, which those of the gamma filter are not.

    It samples again under the fit's own priors, with a normal assumed-density filter as the
    likelihood. That is an approximation too, though a far closer one, and a warning says when its
    estimated error reaches half a posterior deviation. With `in_mean`, the coefficient is the
    latent model's own, on the same step's volatility and not on its prediction.

    In a random walk, ``alpha=-sigma2 / 2`` offsets a drift that only the gamma filter has. So the
    normal filter takes that model as a random walk without drift.

    The result is for reporting. `summary`, `smooth`, `plot_volatility`, `compute_log_likelihood`,
    `log_marginal_likelihood` and `bayes_factor` take it, and use the normal filter. Forecasts and
    risk refuse it, because the gamma filter forecasts best with its own parameters.

    Parameters
    ----------
    var_name : str, optional
        In a model block, the one variable to debias; by default all that use the gamma filter.

    Returns
    -------
    InferenceData or DataTree
        The posterior under the fit's names, without a portfolio's copula and any path over time.
        ``sample_stats`` has ``lp``, ``acceptance_rate``, and the ``estimated_error`` in posterior
        deviations. The posterior's attribute ``warnings`` holds what was said. It carries the fit's
        model and data, also through ``to_netcdf``.

    See Also
    --------
    check_approximation : Measure the bias.
    arviz.summary : Tabulate the result.

    References
    ----------
    Ito, K. and Xiong, K. (2000). Gaussian filters for nonlinear filtering problems. IEEE
    Transactions on Automatic Control 45.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> latent = gg.debias(idata, random_seed=1)
    >>> bool(latent["posterior"]["level"].mean() > idata["posterior"]["level"].mean())
    True
    """
    settings = Settings.checked(draws=draws, tune=tune, chains=chains)
    seed_sequence = as_seed_sequence(random_seed)
    original = Draws.read(idata)
    source = find_model(idata, original, model)
    original = draws_for(source, original)
    target_for: TargetFor
    marks: dict[str, Any] = {DEBIASED_KEY: 1}
    if not isinstance(source, BuiltinFit):
        if np.prod(original.shape) < MIN_DRAWS:
            raise ValueError(
                "debias starts from a model block's posterior; pass draws, not a point."
            )
        variables = _variables_of(source, var_name)
        if obstacle := why_not_debiased(source, variables, original):
            raise ValueError(obstacle)
        target_for = partial(block_target, source, variables, original, cores=cores)
        marks[DEBIASED_VARIABLES_KEY] = json.dumps([rv.name for rv in variables])
    elif isinstance(source, FactorFit):
        raise ValueError(
            "debias does not take a portfolio with factors. Fit a series by itself, with the "
            "factors' returns as mean_covariates, and debias that."
        )
    elif reference_for(source) is None:
        raise ValueError(_ALREADY_EXACT)
    else:
        target_for = partial(builtin_target, source, cores=cores)
    if isinstance(source, BuiltinFit) and source.y.ndim > 1:
        found, warnings = _of_portfolio(source, settings, seed_sequence, cores, progressbar)
    else:
        found = _debiased(target_for, settings, seed_sequence, progressbar)
        warnings = found.problems()
    for message in warnings:
        warn(message)
    return _result(found, idata, original, marks, warnings)
