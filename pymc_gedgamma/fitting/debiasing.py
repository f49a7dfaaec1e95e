"""`debias`: a fit's own priors and data, sampled again by the log-normal method."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np

from .. import _compat
from .._arguments import documented
from .._compat import Results
from .._seeds import as_seed_sequence, series_seed
from .._types import Posterior, PyMCModel, Seed
from .._warnings import warn
from ..checking.targets import latent_problem
from ..inference.chains import largest_pareto_k
from ..inference.settings import Settings
from ..kernels.methods import EXACT, LOGNORMAL
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.labels import about
from ..records.names import DEBIASED_KEY, DEBIASED_VARIABLES_KEY, SERIES
from ..records.portfolio import PortfolioFit
from ..storage.layout import portfolio_groups, result_groups
from ..storage.loading import checked_source
from .copula.dependence import fit_copula
from .jobs import Execution, run_jobs
from .single import sample_problem

_ALREADY_EXACT = "This fit uses the exact likelihood, so its parameters need no debiasing."


def _of_series(
    fitted: BuiltinFit, settings: Settings, seed: np.random.SeedSequence, execution: Execution
) -> Results:
    problem = replace(latent_problem(fitted, "debias"), labels=fitted.attrs)
    chains, warnings = sample_problem(
        problem, settings, seed, execution.cores, execution.progressbar, fitted.values[0]
    )
    groups = result_groups(problem, chains, warnings)
    if SERIES in fitted.y.coords:  # One series of a portfolio keeps its name.
        groups["posterior"].coords[SERIES] = fitted.y[SERIES].item()
    return _compat.make_results(groups)


def _of_portfolio(
    fitted: BuiltinFit, settings: Settings, seed: np.random.SeedSequence, execution: Execution
) -> Results:
    """Refit each series, and then what joins them."""
    names = fitted.y[SERIES].to_numpy()
    problems = [latent_problem(fitted.one(number), "debias") for number in range(len(names))]
    outcomes = dict(
        run_jobs(
            sample_problem,
            range(len(names)),
            lambda number: (problems[number], settings, series_seed(seed, names[number])),
            execution,
        )
    )
    runs = []
    warnings = []
    for number in range(len(names)):
        if isinstance(outcomes[number], BaseException):
            raise outcomes[number]
        chains, said = outcomes[number]
        runs.append(chains)
        warnings += [about(fitted, number, text) for text in said]
    margins = replace(
        fitted.margins,
        method=LOGNORMAL,
        features=problems[0].spec.features,
        specs=[problem.spec for problem in problems],
        values=[run.pooled for run in runs],
        sample_coords={"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)},
    )
    common = fitted.specs[0].options.has_common_volatility(None)
    if isinstance(fitted, PortfolioFit):
        common = fitted.copula.common is not None
    joined = fit_copula(margins, settings, seed, execution.cores, execution.progressbar, common)
    shared = [name for name in runs[0].stats if all(name in run.stats for run in runs)]
    stats = {name: np.stack([run.stats[name] for run in runs], axis=2) for name in shared}
    chains = replace(joined.chains, stats=stats, pareto_k=largest_pareto_k([joined.chains, *runs]))
    return _compat.make_results(portfolio_groups(joined.fitted, chains, warnings + joined.warnings))


def _of_block(
    model: PyMCModel,
    var_name: str | None,
    original: Draws,
    settings: Settings,
    seed: np.random.SeedSequence,
    execution: Execution,
) -> tuple[Results, list[str]]:
    """Refit a model block, and return with the result the variables that it has converted."""
    from ..blocks import graphs  # They import PyMC.
    from ..blocks.latent import as_lognormal
    from .blocks import refit

    chosen = graphs.observed_variables(model)
    if var_name is not None or not chosen:
        chosen = [graphs.find_variable(model, var_name)]
    if all(rv.owner.op.method == EXACT.name for rv in chosen):
        raise ValueError(_ALREADY_EXACT)
    names = [rv.name for rv in chosen if rv.name in graphs.biased_variables(model)]
    earlier = [
        rv.name for rv in graphs.observed_variables(model) if original.are_debiased_for(rv.name)
    ]
    return refit(as_lognormal(model, names), original, settings, seed, execution), earlier + names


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
    """Fit again by the log-normal method, whose parameters are free of the gamma filter's bias.

    The refit keeps the fit's priors, its data and all that it decided about them. Its result is an
    ordinary fit, which every function takes. A large model block is sampled by NUTS. The method is
    an approximation too, though a far closer one, and a warning says when its estimated error
    reaches half a posterior standard deviation.

    Two things that only the gamma filter needs are taken out. In a random walk, ``alpha=-sigma2 /
    2`` offsets a drift of that filter, so it becomes 0. A start with ``a0 < 0.1``, such as the
    paper's, gives way to the stationary one. With `in_mean`, the coefficient is on the same step's
    volatility, and not on its prediction.

    Parameters
    ----------
    var_name : str, optional
        In a model block, the one variable to debias; by default all that use the gamma filter.

    Returns
    -------
    InferenceData or DataTree
        As from the function that made the fit. ``sample_stats`` also has the ``estimated_error`` in
        posterior standard deviations, and the posterior's attribute ``warnings`` holds what was
        said. For a model block, pass it with the original model. Our functions then use the
        log-normal method, but PyMC's own would still use the gamma filter.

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
    source, original = checked_source(idata, model)
    execution = Execution(executor=None, cores=cores, progressbar=progressbar)
    marks: dict[str, int | str] = {DEBIASED_KEY: 1}
    if not isinstance(source, BuiltinFit):
        result, names = _of_block(source, var_name, original, settings, seed_sequence, execution)
        marks[DEBIASED_VARIABLES_KEY] = json.dumps(names)
    elif source.factors:
        raise ValueError(
            "debias does not take a portfolio with factors, whose result does not keep the "
            'loadings\' priors. Call fit_portfolio again with method="lognormal", or fit one '
            "series with the factors' returns as mean_covariates, and debias that."
        )
    elif source.method is EXACT:
        raise ValueError(_ALREADY_EXACT)
    else:
        of_kind = _of_series if source.y.ndim == 1 else _of_portfolio
        result = of_kind(source, settings, seed_sequence, execution)
        for message in result["posterior"].attrs["warnings"].splitlines():
            warn(message)
    posterior = Draws.read(result).dataset
    for variable in posterior.data_vars.values():  # az.extract keeps only these.
        variable.attrs |= marks
    _compat.set_group(result, "posterior", posterior.assign_attrs(marks))
    return result
