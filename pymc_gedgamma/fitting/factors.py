"""Fitting a portfolio's series as regressions on its factors, and taking the loadings out again."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data.calendar import span_of
from ..data.returns import MIN_OBSERVATIONS
from ..inference.target import Values
from ..model.priors import Prior
from ..model.problem import Problem
from ..model.spec import ROLES, Spec
from ..records.factors import over_same_periods

ROLE = "mean_covariates"
_COEFFICIENT = ROLES[ROLE].coefficient
_FEWEST_GAPS = 5  # That can show whether returns span them.
_NOTABLE_LOSS = 0.1  # Of a series' returns. Holidays that differ take less.


def factor_names(given: object, columns: pd.Index) -> list[Any]:
    """Check a user's `factors`, and return them as the table spells them."""
    if given is None:
        return []
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    by_text = {str(column): column for column in columns}
    for name in names:
        if str(name) not in by_text:
            raise ValueError(
                f"factors takes names of the columns of returns, which are {list(by_text)}, and "
                f"{name!r} is not among them. Add a factor's returns to the table as a column."
            )
    chosen = [by_text[str(name)] for name in names]
    if len(set(chosen)) < len(chosen) or len(chosen) == len(columns):
        raise ValueError("factors must name each column once at most, and leave out at least one.")
    return chosen


def with_regressors(
    covariates: dict[str, pd.DataFrame], factors: pd.DataFrame, y: pd.Series
) -> dict[str, pd.DataFrame]:
    """Add the factors to the covariates of a series' mean, after any that the user gave."""
    shared = int((factors.notna().all(axis=1) & y.notna()).sum())
    if shared < MIN_OBSERVATIONS <= y.count():
        raise ValueError(
            f"It has a return on only {shared} days on which every factor has one, and needs "
            f"{MIN_OBSERVATIONS}. Choose factors that cover its period."
        )
    regressors = factors.fillna(0.0).rename(columns=lambda name: f"the factor {name}")
    return covariates | {ROLE: pd.concat([covariates.get(ROLE), regressors], axis=1)}


def _spans_gaps(y: Array, factors: Array) -> list[bool]:
    """Tell whether the series' returns span their gaps, and whether the factors' do.

    Returns from prices do, so that is assumed unless the regression fits better without.
    """
    plain, moves = over_same_periods(y, factors, [False, False])
    both = ~np.isnan(y + factors.sum(axis=0))
    follows_both = both & np.r_[False, both[:-1]]
    clean = follows_both if follows_both.sum() >= MIN_OBSERVATIONS else both
    loadings = np.linalg.lstsq(moves.T[clean], y[clean])[0]
    verdicts = []
    for trial in ([True, False], [False, True]):
        pooled, sums = over_same_periods(y, factors, trial)
        days = both & ((pooled != plain) | (sums != moves).any(axis=0))
        misses = [np.abs(a - loadings @ b)[days].sum() for a, b in ((pooled, sums), (plain, moves))]
        # Over two days the specific return is larger too, if the series' own returns are added up.
        allowed = np.sqrt(2) if trial[1] else 1.0
        verdicts.append(bool(days.sum() < _FEWEST_GAPS or misses[0] <= allowed * misses[1]))
    return verdicts


def on_usable_days(problem: Problem, factors: pd.DataFrame) -> Problem:
    """Make a regression compare returns over the same periods, and leave out the other days."""
    whole = problem.y
    steps = factors.index.get_indexer(whole.index)
    rows, moves = whole.reindex(factors.index).to_numpy(), factors.to_numpy().T
    spans_gaps = _spans_gaps(rows, moves)
    usable, moves = over_same_periods(rows, moves, spans_gaps)
    y = pd.Series(usable[steps], whole.index, name=whole.name)
    regressors = problem.covariates[ROLE].copy()
    regressors[:, -len(moves) :] = moves.T[steps]
    lost = whole.count() - y.count()
    warnings = list(problem.warnings)
    if lost > _NOTABLE_LOSS * whole.count():
        warnings.append(
            f"A factor is missing on {lost} of its {whole.count()} days, which therefore have no "
            "specific return of their own. Choose factors with the same calendar and period or, if "
            'those days are weekends, pass calendar="weekdays".'
        )
    span = span_of(y)
    return replace(
        problem,
        spec=problem.spec.deciding(spans_gaps=spans_gaps),
        y=y.iloc[span],
        whole=whole,
        covariates={role: x[span] for role, x in (problem.covariates | {ROLE: regressors}).items()},
        warnings=warnings,
    )


def as_factor(problem: Problem, given: pd.Series) -> Problem:
    """Keep a factor's stale returns too, since they are returns of zero in a regression."""
    stale = problem.spec.decisions.stale
    if stale is None:
        return problem
    whole = problem.y.mask(given.reindex(problem.y.index) == stale, stale)
    return replace(problem, spec=problem.spec.deciding(keeps_stale=True), whole=whole)


def without_measure(
    spec: Spec, values: Values, like: Spec, like_values: Values
) -> tuple[Spec, Values]:
    """Give a specific return the parameters of a factor's realised measure, switched off."""
    priors = spec.priors | {name: 0.0 for name in like.priors if name not in spec.priors}
    values = {name: np.zeros_like(x) for name, x in like_values.items()} | values
    return replace(spec, priors=priors).deciding(measure_left_out="all"), values


def without_loadings(spec: Spec, values: Values, count: int) -> tuple[Spec, Values, Array]:
    """Return the model and draws of a specific return, and those of its `count` loadings."""
    priors, values, centres = dict(spec.priors), dict(values), dict(spec.centres)
    prior, coefficients = priors[_COEFFICIENT], values[_COEFFICIENT]
    others = list(centres[ROLE].items())[:-count]
    if others:
        centres[ROLE] = dict(others)
        values[_COEFFICIENT] = coefficients[:, :-count]
        if isinstance(prior, Prior):
            args = [x[:-count] if np.ndim(x) else x for x in prior.args]
            priors[_COEFFICIENT] = replace(prior, args=args)
    else:
        del centres[ROLE], values[_COEFFICIENT], priors[_COEFFICIENT]
    return replace(spec, priors=priors, centres=centres), values, coefficients[:, -count:]
