"""Value at risk and expected shortfall after the data: of each series, or of a position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array
from ..records.fitted import Fitted
from ..records.labels import as_dataset, with_next_step
from ..records.names import FACTOR, SERIES
from .distribution import Predictive
from .limits import check_simulations, fewest_simulations
from .one_step import mirrored, next_mixtures
from .position import Holdings, Position
from .scenario import Scenario
from .tails import CAP_NOTE, Tail

_PATHS = 200_000
_PORTFOLIO_STEPS = 12_000_000  # Over all holdings and paths, by default.


@dataclass(frozen=True, kw_only=True)
class Question:
    """Which risk figures are wanted, and how they are to be simulated."""

    levels: Array
    horizons: Sequence[int]
    simulations: int | None
    seed_sequence: np.random.SeedSequence
    cores: int | None
    position: Position | None = None
    scenario: Scenario | None = None

    @property
    def holdings(self) -> Array | None:
        """The series whose next step it is about, or None if each series has its own."""
        if self.position is not None:
            return self.position.held
        return None if self.scenario is None else self.scenario.series

    @property
    def is_capped(self) -> bool:
        """Whether it is about a position whose worst losses are capped."""
        return self.position is not None and self.position.is_capped

    def paths(self, predictive: Predictive) -> int:
        """Return the number of paths. A series that runs by itself is cheap at any horizon."""
        horizon = predictive.fitted.horizon
        if self.simulations is not None:
            return check_simulations(self.simulations, self.levels, horizon)
        # A cap lies far out in the tail, and so needs more of them.
        most = 5 * _PATHS if self.is_capped else _PATHS
        least = _PATHS // 10 if predictive.is_joint else _PATHS
        affordable = _PORTFOLIO_STEPS // (len(predictive.fitted.rows) * horizon)
        return max(min(affordable, most), least, fewest_simulations(self.levels))


def _by_series(fitted: Fitted, tails: list[Tail]) -> xr.Dataset:
    """Label the figures of each series' tail."""
    each = [tail.variables() for tail in tails]
    variables = {name: np.array([x[name] for x in each]) for name in each[0]}
    return as_dataset(fitted, variables, last=pd.Index(tails[0].levels, name="level"))


def _factor_shares(held: Fitted, holdings: Position, returns: Array, tail: Tail) -> xr.Dataset:
    """Return the exposure to each factor, and split the shortfall among them and the rest."""
    numbers = held.factors.numbers
    loadings = held.factors.matrix(len(held.rows))[:, numbers]
    # Revalued exactly, a holding's gain is shared out in proportion to the parts of its return.
    weights = np.broadcast_to(holdings.weights, returns.shape) / (holdings.unit or 1.0)
    weights = np.divide(holdings.gains(returns), returns, weights, where=returns != 0)
    losses = -(weights @ loadings) * returns[:, numbers]
    shares = tail.shortfall_shares(np.c_[losses, tail.losses - losses.sum(axis=1)])
    variables = {
        "exposure": (FACTOR, holdings.weights[0] @ loadings),
        "factor_contribution": ((FACTOR, "level"), shares[:-1]),
        "specific_contribution": ("level", shares[-1]),
    }
    return xr.Dataset(variables, {FACTOR: held.factor_names})


def _in_closed_form(
    fitted: Fitted, levels: Array, cores: int | None, weight: float = 1.0
) -> xr.Dataset:
    """Return in closed form the risk at one step of holding a `weight` of each series."""
    figures = []
    for predictive in next_mixtures(replace(fitted, horizon=1), cores):
        if weight < 0:
            predictive = mirrored(predictive)
        figures.append([predictive.risk(level) for level in levels])
    bounds, shortfalls = abs(weight) * np.moveaxis(np.array(figures)[..., 0], -1, 0)
    is_shut = fitted.timeline.shut[:, fitted.steps, None]
    bounds, shortfalls = np.where(is_shut, 0.0, [bounds, shortfalls])
    variables = {"value_at_risk": bounds, "expected_shortfall": shortfalls}
    result = as_dataset(fitted, variables, last=pd.Index(levels, name="level"))
    return result.assign_coords(horizon=1)


def _of_each_series(fitted: Fitted, question: Question, sums: Array, moments: Array) -> xr.Dataset:
    tails = [Tail(-x, question.levels, n > 0) for x, n in zip(sums.T, moments, strict=True)]
    result = _by_series(fitted, tails)
    if question.scenario is not None:
        result["expected_loss"] = (SERIES, [tail.mean() for tail in tails])
    return result


def _of_position(
    fitted: Fitted, holdings: Holdings, question: Question, sums: Array, moments: Array
) -> xr.Dataset:
    """Return a position's risk and, in a portfolio, what each holding contributes to it."""
    position = holdings.position
    losses = -position.gains(sums)
    tail = position.tail(losses.sum(axis=1), question.levels, moments)
    if fitted.copula is None:
        result = _by_series(fitted, [tail])
    else:
        shares = np.zeros((2, len(fitted.rows), len(question.levels)))
        shares[:, holdings.series] = tail.shortfall_shares(losses), tail.quantile_shares(losses)
        shares[:, holdings.series[position.weights[0] == 0]] = 0.0
        contributions = {"contribution": shares[0], "value_at_risk_contribution": shares[1]}
        result = as_dataset(fitted, contributions, last=pd.Index(question.levels, name="level"))
        result = result.assign({name: ("level", x) for name, x in tail.variables().items()})
    if fitted.factors:
        result = result.assign(_factor_shares(holdings.fitted, position, sums, tail).data_vars)
    if question.scenario is not None:
        result["expected_loss"] = tail.mean()
    return result.assign_attrs(note=CAP_NOTE) if position.is_capped else result


def risks(fitted: Fitted, question: Question, most_draws: int | None = None) -> list[xr.Dataset]:
    """Answer a question for each of its horizons, in closed form where there is one.

    A series' own paths may come from only `most_draws` draws. All decide whether the shortfall
    exists.
    """
    position, scenario = question.position, question.scenario
    holdings = None
    simulated = fitted
    if position is not None:
        holdings = position.within(fitted, () if scenario is None else scenario.series)
        simulated = holdings.fitted
        scenario = scenario and scenario.among(holdings.series)
    predictive = Predictive(simulated, question.cores, scenario, holdings is not None, most_draws)
    horizons = question.horizons
    results = []
    if horizons[0] == 1 and not predictive.is_joint and (position is None or position.unit is None):
        weight = 1.0 if position is None else position.weights.item()
        result = _in_closed_form(fitted, question.levels, question.cores, weight)
        results.append(with_next_step(fitted, result))
        horizons = horizons[1:]
    if not horizons:
        return results
    sums = predictive.sums(question.paths(predictive), horizons, question.seed_sequence)
    for steps, returns, moments in zip(horizons, *sums, strict=True):
        if holdings is None:
            result = _of_each_series(fitted, question, returns, moments)
        else:
            result = _of_position(fitted, holdings, question, returns, moments)
        results.append(with_next_step(fitted, result.assign_coords(horizon=steps)))
    return results
