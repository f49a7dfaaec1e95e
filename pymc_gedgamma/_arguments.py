"""The text of the arguments that public functions share, written once.

`documented` builds each docstring's Parameters section in the order of the signature. An entry
in the function's own docstring takes the place of the shared one.
"""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from itertools import groupby
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_MODEL = """
returns : array_like
    A list or a NumPy, pandas, Polars or xarray series, in any unit. NaN is a gap.
errors : {"ged", "normal", "laplace", "t"}, default "ged"
    Distribution of the errors. The gamma filter has no Student-t errors, so ``"t"`` selects the
    exact method where that covers the model, and otherwise the log-normal method.
mean : {"constant", "zero", "ar1"}, default "constant"
    The returns' location ``mu``; ``"ar1"`` adds ``ar * (y[t-1] - mu)``.
arma : (int, int), optional
    Add p lags of the return's distance from its location, ``ar``, and q of its innovation, ``ma``.
    The priors are on ``ar_partial`` and ``ma_partial``, and keep them stationary and invertible.
skew : bool, optional
    Add ``kappa``, which skews the errors.
leverage : bool, optional
    Add ``rho``, by which a return moves the next volatility.
components : {1, 2}, optional
    2 adds a fast component of volatility, which forecasts better: ``phi_fast``, which stays
    below ``phi``, ``sigma_fast``, ``sigma2_fast`` and, with leverage, ``rho_fast``.
in_mean : bool, optional
    Add ``premium``, the expected return per unit of volatility, and ``in_mean``, which follows
    from it. It also keeps `skew` from moving the mean when volatility is high.
seasonal : bool, optional
    Scale volatility by a pattern over the time of day and the weekday, on the dates' own clock,
    or over the months for weekly, monthly and quarterly data. It is estimated before sampling, and
    is flat where the returns show none.
preset : {"forecast"}, optional
    Switch on what forecasts best: two `components`, `leverage`, `skew`, `in_mean` and, given
    dates, `seasonal`. An option that you set yourself overrules it. Without it, all are off. For
    daily returns it also raises the variance of a return that follows a holiday.
common_volatility : bool, optional
    For a portfolio, add two scale factors that all series share: one for the market's move, and
    one for all other moves. They improve the portfolio's risk figures. The preset switches it on.
factors : label or sequence of labels, optional
    For a portfolio, the columns on which the others are regressed, such as an index. What the
    factors leave of a series is its specific return. Returns are compared over the same periods,
    and a factor that is missing on the last days is inferred from the other series. Only the
    factors use a realised measure.
calendar : {"all", "weekdays"}, default "all"
    For a table of daily returns, "weekdays" adds each weekend into the next weekday, and gives
    Monday its larger variance. A fit remembers it for new days.
realized : Series or array_like, optional
    A measure of each step's volatility in any unit, such as `range_volatility`, matched by
    date; for several series, a table with their columns. It may start late and have gaps. Adds
    ``xi``, ``sigma_u``, ``tau1`` and ``tau2``.
covariates : DataFrame or array_like, optional
    Regressors for ``ln h``, matched by date and centred. Their effect persists, and their
    coefficients are ``beta``. Several series share them.
scale_covariates : DataFrame or array_like, optional
    The same for the log volatility of their own step alone, as suits announcements. Their
    coefficients are ``beta_scale``.
mean_covariates : DataFrame or array_like, optional
    Regressors for the location, not centred. Their coefficients are ``beta_mean``.
priors : dict, "wide" or "paper", optional
    Replacements by name: distributions such as ``pm.Beta.dist(20, 1.5)``, or numbers that fix a
    parameter. The preset's priors for daily, weekly and monthly returns are learned from many
    markets, and ``"wide"`` gives it weak ones. ``"paper"`` gives the paper's priors and start.
method : {"gamma", "lognormal", "exact"}, default "gamma"
    The gamma filter forecasts best, but biases the parameters. The log-normal method gives
    parameters to publish, and warns if its own estimated error is large. The exact method
    integrates on a grid, and covers one component without a measure or volatility in the mean.
zeros : {"auto", "keep", "gap"}, default "auto"
    Whether exact zeros are data or gaps. ``"auto"`` makes them gaps, with a warning, if they
    are over 5% of the series. Halts, frozen quotes and a small move in an unfinished last bar
    become gaps too, unless this is ``"keep"``.
bad_ticks : {"keep", "gap"}, default "keep"
    What to do with a huge move that the next step undoes. It may be a flash crash, so by default
    it is kept, with a warning. ``"gap"`` makes gaps of both returns.
kind : {"returns"}, optional
    Fit the series even if it looks like prices, as inflation may.
log_likelihood : bool, default False
    Add the group that ``az.loo`` needs; see `compute_log_likelihood`.
executor : concurrent.futures.Executor, optional
    Where to run, such as Dask's ``client.get_executor()``. By default, local processes. The
    draws do not depend on it.
output : path, optional
    A folder to which each series' fit is written as it finishes. A rerun reads back those made
    from the same data, options and seed by the same release, and leaves all other files alone.
"""
_AFTER_A_FIT = """
idata : InferenceData, DataTree or dict
    The result of `fit`, `fit_portfolio` or a PyMC sampler, a thinned copy, or a dict of point
    values.
returns : array_like, optional
    Other returns to run with the same draws. If their dates follow the fitted ones, or repeat
    the last of them, the filter continues from the fit. Otherwise it starts afresh.
horizon : int
    Number of steps ahead.
dates : sequence, optional
    Dates of the steps ahead. By default the returns' calendar is continued, if it is regular or
    the covariates show how.
realized : Series or array_like, optional
    The measure on new `returns`, in the fitted unit, if the fit has one.
covariates, scale_covariates, mean_covariates : DataFrame or array_like, optional
    Rows for any new `returns` and then the steps ahead, of each kind that `fit` had.
mu, scale, drift : array_like, optional
    The same for a model block, whichever change over time: over (..., steps) or
    (chain, draw, ..., steps).
series : label, optional
    Which of several series.
units : str, optional
    For the axis label, such as ``"% per day"``.
annualize : bool or float, default False
    Show volatility for a year. A number means the same as `periods_per_year`.
ax : matplotlib.axes.Axes, optional
    Where to draw.
"""
_EVERYWHERE = """
model : pymc.Model, optional
    Needed unless `idata` comes from `fit` or a model is in context.
var_name : str, optional
    Which variable, if the model has several `GEDGammaSV`.
level : float or sequence of float, default 0.01
    Probability of a loss beyond the value at risk, below 0.5.
weights : dict, Series or float, optional
    For a portfolio: holdings by name, as shares or money, short if negative. The portfolio's return
    is the weighted sum of its series' returns. A holding named ``"cash"`` returns nothing. For a
    single series, a number, such as -1 for a short position.
given : dict or Series, optional
    For a portfolio, a scenario: the next return of some series by name, in the units of the
    returns. The others are drawn given those, and later steps run on from there.
log_units : {"percent", "fraction"}, optional
    With `weights`, say that the series are log returns in these units. Each holding is then
    revalued exactly, and the figures are in the units of the weights.
periods_per_year : float, optional
    Steps in a year, for annualising. By default they follow from the dates, or are 252.
prob : float, default 0.95
    Probability of the equal-tailed intervals, which follow from three moments of the log.
max_draws : int
    Average over at most this many evenly spaced draws.
draws : int, default 1000
    Number of draws in each chain.
tune : int, optional
    About how many points per chain the sampler learns from; 500 by default.
chains : int, optional
    Number of chains; 4 by default.
sampler : {"auto", "nuts"}, default "auto"
    ``"auto"`` is independence Metropolis, which hands over to NUTS if it fails its checks.
target_accept : float, optional
    The acceptance rate that NUTS aims at, where it runs.
random_seed : int or numpy.random.Generator, optional
    The same seed gives the same numbers on any number of cores.
cores : int, optional
    How many to use; all by default.
progressbar : bool, default True
    Show progress.
"""


def _entries(section: str) -> dict[str, str]:
    """Split a Parameters section by name, into what follows the name."""
    found = re.findall(r"^(\S[^:\n]*?)((?: :.*)?(?:\n    .*)+)", section, re.M)
    return {name.strip(" *"): text for names, text in found for name in names.split(",")}


def documented(function: Function) -> Function:
    """Complete a docstring's Parameters section with the shared text."""
    if function.__doc__ is None:  # Under python -OO.
        return function
    parameters = inspect.signature(function).parameters
    intro, _, rest = inspect.cleandoc(function.__doc__).partition("\n\nReturns\n")
    intro, _, written = intro.partition("\n\nParameters\n----------\n")
    shared = _AFTER_A_FIT if {"idata", "result"} & set(parameters) else _MODEL
    entries = _entries(_EVERYWHERE + shared + written)
    lines = []
    for text, group in groupby(parameters.values(), lambda x: entries[x.name]):
        names = [str(x.replace(annotation=x.empty, default=x.empty)) for x in group]
        lines.append(", ".join(names) + text)
    section = "\n".join(["Parameters", "----------", *lines])
    function.__doc__ = f"{intro}\n\n{section}\n\nReturns\n{rest}"
    return function


def formerly(**new_names: str) -> Callable[[Function], Function]:
    """Let a function still take its arguments' earlier names, which are the keywords here."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def renaming(*arguments: Any, **keywords: Any) -> Any:
            for old in set(new_names) & set(keywords):
                if new_names[old] in keywords:
                    raise TypeError(f"{old} is another name for {new_names[old]}; pass one.")
                keywords[new_names[old]] = keywords.pop(old)
            return function(*arguments, **keywords)

        return cast(Function, renaming)

    return decorate
