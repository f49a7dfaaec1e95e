"""From the fits of a portfolio's series to the record of the portfolio."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..inference.settings import Settings
from ..inference.target import Values
from ..model.problem import Problem
from ..records.factors import NO_FACTORS, Factors
from ..records.portfolio import PortfolioFit, specific_returns
from .copula.dependence import CopulaFit, fit_copula
from .factors import without_loadings, without_measure
from .jobs import Execution
from .panel import Panel


def _take_out_loadings(
    panel: Panel, problems: list[Problem], values: list[Values]
) -> tuple[list[Problem], list[Values], Factors]:
    """Return each series with its whole returns and the model of its part, and the factors."""
    assert panel.factors is not None
    numbers = panel.table.columns.get_indexer(panel.factors.columns)
    loadings = np.zeros((len(values[0]["phi"]), len(problems), len(numbers)))
    problems, values = list(problems), list(values)
    for series, problem in enumerate(problems):
        if series in numbers:
            continue
        spec, values[series], loadings[:, series] = without_loadings(
            problem.spec, values[series], len(numbers)
        )
        if panel.realized is not None:
            factor = problems[numbers[0]].spec, values[numbers[0]]
            spec, values[series] = without_measure(spec, values[series], *factor)
        problems[series] = replace(problem, spec=spec)
    return problems, values, Factors(numbers, loadings)


def join_series(
    panel: Panel,
    problems: list[Problem],
    values: list[Values],
    settings: Settings | None,
    common_volatility: bool,
    seed_sequence: np.random.SeedSequence,
    execution: Execution,
    sample_coords: dict[str, Array] | None = None,
) -> CopulaFit:
    """Fit the copula and any common volatility; with no settings, take their modes."""
    factors = NO_FACTORS
    if panel.factors is not None:
        problems, values, factors = _take_out_loadings(panel, problems, values)
    whole = replace(panel.fitted(problems, values, sample_coords), own_spans=True)
    parts = replace(whole, y=specific_returns(whole, factors))
    joined = fit_copula(
        parts, settings, seed_sequence, execution.cores, execution.progressbar, common_volatility
    )
    return joined._replace(fitted=PortfolioFit.joining(whole, joined.fitted.copula, factors))
