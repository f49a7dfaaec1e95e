"""Risk from a portfolio's joint paths: of a position, or of each series, perhaps in a scenario."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._memory import require_memory
from .._types import Array
from .._warnings import warn
from ..predictive.joint import JointPaths
from ..predictive.position import Position, held_part, refuse_ended
from ..predictive.scenario import Scenario
from ..predictive.tails import CAP_NOTE, Tail, check_simulations, fewest_simulations
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import as_dataset
from ..records.names import FACTOR, SERIES
from ..records.portfolio import PortfolioFit
from ..records.timeline import reopened
from .last_days import doubts_about_gaps
from .random_walks import doubts_about_walks

PATHS = 200_000
_PORTFOLIO_STEPS = 12_000_000  # Over all holdings and paths, by default.
_PORTFOLIO_DRAWS = 200  # Under which a portfolio's moments must exist.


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
    def is_capped(self) -> bool:
        """Whether it is about a position whose worst losses are capped."""
        return self.position is not None and self.position.is_capped

    def paths(self, steps: int) -> int:
        """Return the number of paths, when each has so many `steps` over all its series."""
        if self.simulations is not None:
            return self.simulations
        # A cap lies far out in the tail, and so needs more of them.
        most = 5 * PATHS if self.is_capped else PATHS
        return max(
            min(_PORTFOLIO_STEPS // steps, most), PATHS // 10, fewest_simulations(self.levels)
        )

    def own_paths(self, steps: int) -> int:
        """Do the same for a series that is simulated alone, which is cheap at any horizon."""
        if self.simulations is not None:
            return self.simulations
        return PATHS if self.position is None else max(PATHS, self.paths(steps))


def fewest_moments(fitted: Fitted, cores: int | None) -> Array:
    """Count how many moments exist under all draws, over (series, horizon)."""
    moments = np.full((len(fitted.rows), fitted.horizon), 2)
    counts = map_chunks(
        fitted, lambda x: (x.series, fitted.method.finite_moments(x).min(axis=0)), cores
    )
    for series, count in counts:
        moments[series] = np.minimum(moments[series], count)
    return moments


def by_series(fitted: Fitted, tails: list[Tail]) -> xr.Dataset:
    """Label the figures of each series' tail."""
    each = [tail.variables() for tail in tails]
    variables = {name: np.array([x[name] for x in each]) for name in each[0]}
    return as_dataset(fitted, variables, last=pd.Index(tails[0].levels, name="level"))


def _sums(
    fitted: PortfolioFit, question: Question, scenario: Scenario | None
) -> tuple[Array, Array]:
    """Return summed returns over (horizon, path, series), and their counts of moments."""
    size = len(fitted.rows)
    count = check_simulations(
        question.paths(size * fitted.horizon), question.levels, fitted.horizon
    )
    cells = (2.0 + len(question.horizons)) * count * size
    require_memory(cells, "The simulations", "Lower simulations.")
    paths = JointPaths(fitted, question.cores).given(scenario)
    sums = paths.sums(0, count, question.horizons, question.seed_sequence, question.cores)
    moments = fitted.factors.whole_moments(
        fewest_moments(fitted.thinned(_PORTFOLIO_DRAWS), question.cores)
    )
    return sums, moments[:, np.array(question.horizons) - 1].T


def series_risks(fitted: PortfolioFit, question: Question) -> list[xr.Dataset]:
    """Return for each horizon the risk of each series' whole return."""
    sums, moments = _sums(reopened(fitted), question, question.scenario)
    results = []
    for steps, returns, counts in zip(question.horizons, sums, moments, strict=True):
        tails = [Tail(-x, question.levels, n > 0) for x, n in zip(returns.T, counts, strict=True)]
        result = by_series(fitted, tails).assign_coords(horizon=steps)
        if question.scenario is not None:
            result["expected_loss"] = (SERIES, [tail.mean() for tail in tails])
        results.append(result)
    return results


def _factor_shares(
    held: PortfolioFit, holdings: Position, returns: Array, tail: Tail
) -> xr.Dataset:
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


def position_risks(fitted: PortfolioFit, question: Question) -> list[xr.Dataset]:
    """Return for each horizon a position's risk, and what each holding contributes to it."""
    position, scenario = question.position, question.scenario
    assert position is not None
    fixed = [] if scenario is None else scenario.series.tolist()
    needed = fitted.factors.needed_for([*position.held, *fixed])
    held, holdings = held_part(fitted, position, fixed)
    refuse_ended(held)
    for message in doubts_about_gaps(held) + doubts_about_walks(held):
        warn(message)
    held = reopened(held, together=True)
    sums, moments = _sums(held, question, scenario and scenario.among(needed))
    results = []
    for steps, returns, counts in zip(question.horizons, sums, moments, strict=True):
        losses = -holdings.gains(returns)
        tail = Tail(
            losses.sum(axis=1), question.levels, holdings.loss_has_mean(counts), position.is_capped
        )
        shares = np.zeros((2, len(fitted.rows), len(question.levels)))
        shares[:, needed] = tail.shortfall_shares(losses), tail.quantile_shares(losses)
        shares[:, position.weights[0] == 0] = 0.0
        contributions = {"contribution": shares[0], "value_at_risk_contribution": shares[1]}
        result = as_dataset(fitted, contributions, last=pd.Index(question.levels, name="level"))
        result = result.assign({name: ("level", x) for name, x in tail.variables().items()})
        if held.factors:
            result = result.assign(_factor_shares(held, holdings, returns, tail).data_vars)
        if scenario is not None:
            result["expected_loss"] = tail.mean()
        if position.is_capped:
            result.attrs["note"] = CAP_NOTE
        results.append(result.assign_coords(horizon=steps))
    return results
