"""A portfolio in two stages: each series by itself, then the copula that joins them."""

import json
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._checks import seed_sequence, warn
from .._threads import single_blas_thread
from ..data.containers import as_frame
from ..data.returns import MIN_OBSERVATIONS
from ..filtering.pointwise import compute_log_likelihood
from ..inference.sampling import sample
from ..model.spec import FORMAT_VERSION, ROLES, SPEC_KEY, VERSION_KEY
from ..portfolio.dependence import CopulaTarget, long_run_correlation
from ..portfolio.joint import all_scores
from ..results.layout import (
    MEASURE,
    OTHER,
    QBAR,
    SAMPLE_DIMS,
    SCORES,
    SERIES,
    TIME,
    VARIABLE,
    sample_groups,
    with_copy,
)
from ..results.loading import load
from .many import Fits, fit_columns, summarise
from .panel import Panel
from .single import take_inputs, take_options

MAX_SERIES = 200
_SAME = 1e-7  # Of one less a correlation, or of an eigenvalue.


def check_size(count: int) -> None:
    """Refuse too few or too many series."""
    if not 2 <= count <= MAX_SERIES:
        raise ValueError(
            f"A portfolio takes 2 to {MAX_SERIES} series, not {count}. Use fit for one; for more, "
            "group them into sectors, or fit each alone with fit_many."
        )


def check_distinct(table: pd.DataFrame) -> list[str]:
    """Refuse series that determine each other, and name pairs that hardly overlap."""
    returns, names = as_frame(table, "frame"), list(table.columns)
    correlation = returns.corr(min_periods=MIN_OBSERVATIONS).to_numpy()
    for i, j in np.argwhere(np.triu(np.abs(correlation) > 1 - _SAME, 1))[:1]:
        raise ValueError(
            f"{names[i]!r} and {names[j]!r} are perfectly correlated. Keep one of them."
        )
    complete = returns.dropna().loc[:, lambda x: x.std() > 0]
    if len(complete) > 2 * len(names) and complete.shape[1]:
        values, vectors = np.linalg.eigh(complete.corr())
        if values[0] < _SAME:
            tied = list(complete.columns[np.abs(vectors[:, 0]) > 0.01])
            raise ValueError(f"Each of {tied} is a combination of the others. Leave one out.")
    seen = 1.0 * returns.notna().to_numpy()
    apart = np.argwhere(np.triu(seen.T @ seen < MIN_OBSERVATIONS, 1))
    return [
        f"{len(apart)} pairs share under {MIN_OBSERVATIONS} days, first "
        f"{names[i]!r} and {names[j]!r}. Their correlation rests on the other series."
        for i, j in apart[:1]
    ]


def _stacked(fits: Fits, panel: Panel) -> dict[str, xr.Dataset]:
    """Join the fits along the dimension `series`, on the panel's dates."""
    names = pd.Index([x if isinstance(x, int) else str(x) for x in fits], name=SERIES)
    coords = {SERIES: names.to_numpy(), TIME: panel.table.index.to_numpy()}
    posteriors = [_compat.get_group(fit, "posterior") or xr.Dataset() for fit in fits.values()]
    draws = {}
    for name, first in posteriors[0].data_vars.items():
        dims = (*SAMPLE_DIMS, SERIES, *first.dims[2:])
        draws[name] = dims, np.stack([x[name].to_numpy() for x in posteriors], axis=2)
    specs = json.dumps([json.loads(x.attrs[SPEC_KEY]) for x in posteriors])
    attrs = {VERSION_KEY: FORMAT_VERSION, SPEC_KEY: specs}
    observed = [fit["observed_data"][VARIABLE].to_series() for fit in fits.values()]
    y = np.array([x.reindex(panel.table.index) for x in observed])
    constant: dict[str, Any] = {k: ((TIME, ROLES[k].dim), x) for k, x in panel.covariates.items()}
    labels = {ROLES[role].dim: list(x.columns) for role, x in panel.covariates.items()}
    if panel.realized is not None:
        constant[MEASURE] = (SERIES, TIME), np.array([panel.measure(name) for name in fits])
    return {
        "posterior": xr.Dataset(draws, {**posteriors[0].coords, SERIES: coords[SERIES]}, attrs),
        "observed_data": xr.Dataset({VARIABLE: ((SERIES, TIME), y)}, coords),
        "constant_data": xr.Dataset(constant, coords | labels),
    }


def fit_portfolio(
    frame: Any,
    *,
    executor: Executor | None = None,
    output: str | PathLike[str] | None = None,
    log_likelihood: bool = False,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> _compat.Results:
    """Fit each series, and join them by a Student-t copula whose correlations move.

    The copula is sampled given the series' fits, so its posterior leaves out their uncertainty,
    and that of the long-run correlations ``Qbar``.

    Parameters
    ----------
    frame : DataFrame, dict or array_like
        A row per date and 2 to 200 columns of returns. A series may start late and have gaps. One
        that cannot be fitted, or that repeats others, is an error that names it.
    executor, output, log_likelihood, random_seed, cores, progressbar, **options
        As in `fit_many`, which is the first stage.

    Returns
    -------
    InferenceData or DataTree
        The parameters of `fit` over ``series``, and ``copula_a``, ``copula_b`` and ``copula_nu``.
        It carries its model and data, also through ``to_netcdf``.
    """
    inputs, root = take_inputs(options), seed_sequence(random_seed)
    (model, settings), panel = take_options(options), Panel.read(frame, "frame", inputs)
    check_size(panel.table.shape[1])
    notes = check_distinct(panel.table)
    seed = None if random_seed is None else root
    fits = fit_columns(
        panel,
        model,
        settings,
        seed,
        executor=executor,
        output=output,
        cores=cores,
        progressbar=progressbar,
        all_or_none=True,
    )
    if fits.failures:
        reasons = "\n".join(f"{name}: {text}" for name, text in fits.failures.items())
        raise ValueError(
            f"{len(fits.failures)} series failed. Mend them or leave them out.\n{reasons}"
        )
    groups = _stacked(fits, panel)
    with single_blas_thread():
        scores = all_scores(load(_compat.make_results(groups)), None, cores)
        target = long_run_correlation(scores)
    brief = replace(settings, tune=max(settings.tune // 3, 1))  # Three dimensions need little.
    chains = sample(CopulaTarget(scores, target, cores), brief, root, cores, progressbar)
    notes += [f"The copula: {text}" for text in chains.problems()]
    own = [f"{name}: {line}" for name, text in fits.warnings.items() for line in text.splitlines()]
    attrs = groups["posterior"].attrs | {"warnings": "\n".join(own + notes)}
    second = sample_groups(chains, {}, {}, attrs | ({"time_zone": x} if (x := panel.zone) else {}))
    groups["posterior"] = groups["posterior"].assign(second["posterior"].data_vars)
    groups["posterior"].attrs = second["posterior"].attrs
    extras = {QBAR: ((SERIES, OTHER), target), SCORES: ((SERIES, TIME), scores.T)}
    names = {OTHER: groups["posterior"][SERIES].to_numpy()}
    groups["constant_data"] = groups["constant_data"].assign(extras).assign_coords(names)
    idata = _compat.make_results(with_copy(groups | {"sample_stats": second["sample_stats"]}))
    summarise(fits.warnings, "fits have warnings", "the posterior's attribute 'warnings'")
    for message in notes:
        warn(message)
    if log_likelihood:
        compute_log_likelihood(idata, cores=cores, extend_inferencedata=True)
    return idata
