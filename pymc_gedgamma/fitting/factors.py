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
from ..records.factors import usable_returns

ROLE = "mean_covariates"
_COEFFICIENT = ROLES[ROLE].coefficient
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


def on_usable_days(problem: Problem, factors: pd.DataFrame) -> Problem:
    """Leave out of a regression the days on which a factor is missing."""
    whole = problem.y
    y = whole.copy()
    y[:] = usable_returns(whole.to_numpy(), factors.to_numpy().T)
    lost = whole.count() - y.count()
    warnings = list(problem.warnings)
    if lost > _NOTABLE_LOSS * whole.count():
        warnings.append(
            f"A factor is missing on {lost} of its {whole.count()} days, which count as gaps. To "
            "use them, choose factors with the same calendar and period."
        )
    span = span_of(y)
    return replace(
        problem,
        y=y.iloc[span],
        whole=whole,
        covariates={role: x[span] for role, x in problem.covariates.items()},
        measure=None if problem.measure is None else problem.measure[span],
        warnings=warnings,
    )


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
