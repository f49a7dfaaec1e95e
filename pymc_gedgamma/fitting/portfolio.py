"""A portfolio in two stages: each series by itself, then the copula that joins them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Literal

import numpy as np

from .. import _compat
from .._arguments import documented, formerly
from .._compat import Results
from .._seeds import as_seed_sequence
from .._types import BadTicks, Data, Errors, Label, Mean, MethodName, Priors, Sampler, Seed, Zeros
from .._warnings import warn
from ..data.regrouping import unfinished_weekend, wants_weekdays
from ..filtering.pointwise import compute_log_likelihood
from ..inference.chains import largest_pareto_k
from ..inference.settings import Settings
from ..model.exogenous import Exogenous
from ..model.options import Options
from ..storage.layout import portfolio_groups
from .copula.checks import check_distinct, check_size
from .factors import factor_names
from .jobs import Execution
from .joining import join_series
from .many import Archive, fit_columns, summarise, warnings_of
from .panel import Panel, open_rows


@formerly(frame="returns")
@documented
def fit_portfolio(
    returns: Data,
    *,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    common_volatility: bool | None = None,
    factors: Label | Sequence[Label] = None,
    calendar: Literal["all", "weekdays"] = "all",
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
    executor: Executor | None = None,
    output: str | PathLike[str] | None = None,
    log_likelihood: bool = False,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    sampler: Sampler = "auto",
    target_accept: float | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Results:
    """Fit each series, and join them by a DCC t-copula, whose correlations move.

    The copula is sampled given the series' fits, so its posterior leaves out their uncertainty,
    and that of the long-run correlations ``Qbar``.

    Parameters
    ----------
    returns : DataFrame, dict or array_like
        A row per date and 2 to 200 columns. A series may start late and have gaps. One that cannot
        be fitted, or that repeats others, is an error that names it. Its earlier name, ``frame``,
        works too.

    Returns
    -------
    InferenceData or DataTree
        The parameters of `fit` over ``series``, and ``copula_a``, ``copula_b`` and ``copula_nu``.
        Common volatility adds the ``_persistence``, ``_reaction`` and ``_leverage`` of ``market``
        and of ``specific``. Factors add ``loading`` over ``series`` and ``factor``, and the other
        series' parameters are then those of their specific returns.
        It carries its model and data, also through ``to_netcdf``.

    See Also
    --------
    value_at_risk : The risk of a portfolio, given its weights.
    covariance : Forecast the covariance matrix.
    fit_many : Fit the series without their correlations.

    References
    ----------
    Engle, R. (2002). Dynamic conditional correlation. Journal of Business & Economic
    Statistics 20.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, random_seed=1, cores=1)
    >>> idata["posterior"]["phi"].dims
    ('chain', 'draw', 'series')
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    settings = Settings.checked(
        draws=draws, tune=tune, chains=chains, sampler=sampler, target_accept=target_accept
    )
    execution = Execution(executor=executor, cores=cores, progressbar=progressbar)
    has_common = options.has_common_volatility(common_volatility)
    seed_sequence = as_seed_sequence(random_seed)
    panel = Panel.read(returns, "returns", exogenous, open_rows(returns, options))
    check_size(panel.table.shape[1])
    notes = []
    if wants_weekdays(calendar, panel.table.index):
        notes = unfinished_weekend(panel.table)
        panel = panel.on_weekdays()
    notes += check_distinct(panel.table)
    panel = panel.with_factors(factor_names(factors, panel.table.columns), options)
    archive = Archive.at(output, random_seed)
    columns, failures = fit_columns(
        panel, options, settings, seed_sequence, execution, archive, together=True
    )
    if failures:
        reasons = "\n".join(f"{name}: {text}" for name, text in failures.items())
        raise ValueError(f"{len(failures)} series failed. Mend them or leave them out.\n{reasons}")
    joined = join_series(
        panel,
        [column.problem for column in columns.values()],
        [column.chains.pooled for column in columns.values()],
        settings,
        has_common,
        seed_sequence,
        execution,
        {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)},
    )
    notes += joined.warnings
    by_series = [f"{name}: {line}" for name, x in columns.items() for line in x.warnings]
    runs = [joined.chains, *(column.chains for column in columns.values())]
    checked = replace(joined.chains, pareto_k=largest_pareto_k(runs))
    groups = portfolio_groups(joined.fitted, checked, by_series + notes)
    idata = _compat.make_results(groups)
    summarise(warnings_of(columns), "fits have warnings", "the posterior's attribute 'warnings'")
    for message in notes:
        warn(message)
    if log_likelihood:
        compute_log_likelihood(idata, cores=cores, extend_inferencedata=True)
    return idata
