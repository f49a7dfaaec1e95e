"""Joint paths of a portfolio, from the model that was fitted.

The copula was fitted to normal scores under each series' pooled one-step distribution, the mixture
over its posterior draws. So it draws such scores, and a series turns them into returns by that same
distribution. Pairing draws instead would add each series' own parameter noise to a hedge.

To filter along a path under every draw would be too slow. The path is filtered at the posterior
mean, and its scores are first widened by the map under which that one draw gives the pooled
distribution. That is exact at the first step. Later steps keep the same map and learn the mean as
they go; they leave out that uncertainty about `phi` and the level matters more with the horizon.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._seeds import stream
from .._threads import ordered_map, single_blas_thread, with_progress
from .._types import Array
from ..kernels import copula
from ..kernels.chunk import Chunk
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.mixture import normal_score
from ..kernels.own_steps import PathsFromScores
from ..kernels.special import interpolate
from ..model.priors import Prior
from ..records.chunks import map_chunks
from ..records.names import SERIES
from ..records.portfolio import PortfolioFit
from ..records.scales import log_factors, predicted_q, predicted_scales
from .one_step import daily_mixtures
from .scenario import FirstStep, Margin, Scenario, conditioned_series
from .score_paths import GRID, Fixed, scaled_score_paths, score_paths, unscaled

_NODES = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 33)  # Of the map.
_BATCH = 1_000_000  # Steps of all series and paths that are simulated at a time.


class _Margin(NamedTuple):
    """One series at its posterior mean."""

    chunk: Chunk
    origins: range
    paths_from_scores: PathsFromScores
    learning: float  # How far a score moves the later ones, through the estimated mean.

    def paths(
        self,
        number: int,
        scores: Array,
        rng: np.random.Generator,
        with_volatility: bool = False,
        scales: Array | None = None,
    ) -> Array:
        """Turn scores over (horizon, paths) into returns and any volatility, on a first axis.

        `scales` are those of common volatility, which the first step's scores hold already.
        """
        origin = self.origins[number]
        e, log_h = self.paths_from_scores(number, scores, rng, with_volatility)
        if scales is not None:
            e[1:] *= scales[1:]
        returns = self.chunk.simulated_returns(origin, e.T[None], rng)[0].T
        if log_h is None:
            return returns[None]
        return np.array([returns, self.chunk.to_volatility(origin, log_h.T[None])[0].T])


class JointPaths:
    """Paths after the data, or else over a `horizon` from each of some earlier steps.

    Only some `series` may be wanted. The others still inform the correlations.
    """

    def __init__(
        self,
        fitted: PortfolioFit,
        cores: int | None,
        origins: range | None = None,
        horizon: int = 0,
        series: Array | None = None,
    ) -> None:
        self.copula = joint = fitted.copula
        self.fitted = fitted
        self.origins = origins or range(fitted.steps, fitted.steps + 1)
        self.horizon = horizon or fitted.horizon
        # Q on the origins alone: a long window of a large portfolio would fill the memory.
        last = self.origins.stop - 1
        self.q = predicted_q(joint.until(last), len(self.origins) - 1)
        self.first_q = 0  # The origin of the first Q.
        self.factors = log_factors(joint)[self.origins.start :]
        if series is not None:
            self._keep(series)
        self.margins = list(map_chunks(self.fitted.averaged(), self._margin, 1))
        size = len(self.margins)
        tables = ordered_map(self._pooled_scores, range(size), cores)
        self.pooled_scores = list(with_progress(tables, size, fitted.progress))
        self.first_step: FirstStep | None = None

    def given(self, scenario: Scenario | None) -> "JointPaths":
        """Return the paths after the data under a scenario, if there is one."""
        if scenario is None:
            return self
        factors = self.fitted.factors
        margins = [self._next_margin(series) for series in conditioned_series(scenario, factors)]
        scales = predicted_scales(self.copula, 0)[0]
        paths = copy(self)
        paths.first_step = FirstStep(scenario, factors, margins, scales, self.copula.nu)
        return paths

    def _next_margin(self, series: int) -> Margin:
        returns = self.margins[series].paths(0, GRID[None], np.random.default_rng(0))[0, 0]
        if not np.ptp(returns) or self.fitted.spans[series].stop < self.fitted.steps:
            name = self.fitted.y[SERIES].to_numpy()[series]
            raise ValueError(
                f"The scenario needs the next return of {name}, which has ended or whose market "
                "is shut then. Change given, or pass dates."
            )
        return Margin(returns, np.interp(GRID, _NODES, self.pooled_scores[series][0]))

    def _keep(self, series: Array) -> None:
        self.fitted = self.fitted.select(series)
        self.copula = self.fitted.copula
        if self.copula.common is None:
            self.q = self.q[:, series[:, None], series]

    def of_day(self, number: int, series: Array) -> "JointPaths":
        """Return the paths of one origin and of some series, which draw their own numbers."""
        if len(series) == len(self.margins):
            return self
        part = copy(self)
        part.q = self.q[number, None]
        part.first_q = number
        part._keep(series)
        part.margins = [self.margins[i] for i in series]
        part.pooled_scores = [self.pooled_scores[i] for i in series]
        return part

    def _margin(self, chunk: Chunk) -> _Margin:
        missed = self.fitted.steps - chunk.steps  # By a series that ended.
        origins = range(self.origins.start - missed, self.origins.stop - missed)
        paths_from_scores = self.fitted.method.paths_from_scores(chunk, origins, self.horizon)
        estimated = isinstance(self.fitted.specs[chunk.series].priors.get("mu"), Prior)
        observed = np.sum(~np.isnan(chunk.y[: origins.start]))
        return _Margin(chunk, origins, paths_from_scores, float(estimated / observed))

    def _pooled_scores(self, series: int) -> Array:
        """Return over (origin, node) the pooled score where the posterior mean's is at `_NODES`."""
        margin = self.margins[series]
        rng = np.random.default_rng(0)  # A first step's return makes no use of it.
        returns = np.array(
            [margin.paths(i, _NODES[None], rng)[0, 0] for i in range(len(self.origins))]
        )
        alone = replace(
            self.fitted.parts.select([series]), horizon=min(self.fitted.horizon, 1), progress=None
        )
        returns = np.pad(returns, ((0, self.horizon), (0, 0)), "edge")  # The data may go on.
        scores = np.full(returns.shape, np.nan)
        for days, predictive in daily_mixtures(alone, self.origins.start, 1)[0]:
            scores[days] = np.transpose(
                [normal_score(*predictive.tails(x)) for x in returns[days].T]
            )
        scores = scores[: len(self.origins)]
        if np.isnan(scores).any():
            raise ValueError(GRID_FAILURE)
        # Where the market is shut the return is 0 at every node, and there is nothing to map.
        return np.where(np.ptp(scores, axis=1, keepdims=True) > 0, scores, _NODES)

    def _scores(
        self,
        number: int,
        count: int,
        rng: np.random.Generator,
        independent: bool,
        fixed: Fixed | None,
    ) -> tuple[Array, Array | None]:
        """Return scores over (path, horizon, series), and what common volatility scaled them by."""
        joint = self.copula
        q = self.q[number - self.first_q]
        if joint.common is not None:
            drawn = 2 * count if independent and fixed is None else count
            paths = scaled_score_paths(
                joint, q, self.factors[number], drawn, self.horizon, rng, fixed
            )
            scores, scales = (x[:count] for x in paths)
            return unscaled(scores, scales, joint.nu), scales
        drawn = count if independent or fixed is not None else -(-count // 2)
        scores = score_paths(q, joint.qbar, joint.estimate, drawn, self.horizon, rng, fixed)
        if drawn < count:  # The copula is symmetric, so for risk each path serves twice.
            scores = np.concatenate([scores, -scores])[:count]
        return scores, None

    def without_common_scale(self) -> "JointPaths":
        """Return paths from the same random numbers, with both factors held at 0."""
        common = self.copula.common
        assert common is not None
        plain = copy(self)
        plain.copula = self.copula._replace(common=common._replace(theta=0 * common.theta))
        plain.factors = 0 * self.factors
        return plain

    @single_blas_thread()
    def draw(
        self, number: int, count: int, rng: np.random.Generator, with_volatility: bool = False
    ) -> Array:
        """Return one origin's returns and any volatility, over (kind, series, horizon, paths).

        With factors the returns are whole, and the volatility is that of their parts.
        """
        first = self.first_step
        fixed = None
        if first is not None:
            parts, variates = first.draw(count, rng)
            fixed = Fixed(first.series, variates)
        scores, scales = self._scores(number, count, rng, with_volatility, fixed)
        out = np.empty((1 + with_volatility, len(self.margins), self.horizon, count))
        for series, margin in enumerate(self.margins):
            pooled = np.ascontiguousarray(scores[..., series].T)
            pooled[1:] += margin.learning * pooled[:-1].cumsum(axis=0)
            widened = interpolate(pooled, self.pooled_scores[series][number], _NODES)
            scale = None if scales is None else scales[..., series].T
            out[:, series] = margin.paths(number, widened, rng, with_volatility, scale)
        if with_volatility and scales is not None:
            out[1] *= scales.T
        if first is not None:
            out[0, first.series, 0] = parts.T
        if self.fitted.factors:
            closed = [x.chunk.closed_from(x.origins[number], self.horizon) for x in self.margins]
            waiting = self.fitted.waiting_moves(self.origins[number])
            self.fitted.factors.add_to_paths(out[0], ~np.array(closed), waiting, rng)
        if first is not None:
            out[0, first.scenario.series, 0] = first.scenario.returns[:, None]
        return out

    def sums(
        self,
        number: int,
        count: int,
        horizons: Sequence[int],
        seed_sequence: np.random.SeedSequence,
        cores: int | None,
    ) -> Array:
        """Return the returns summed over some horizons, over (horizon, paths, series)."""
        size = int(np.clip(_BATCH // (len(self.margins) * self.horizon), 500, 20_000))

        def batch(first: int) -> Array:
            paths = self.draw(
                number, min(size, count - first), stream(seed_sequence, number, first)
            )[0]
            return np.array([paths[:, :steps].sum(axis=1).T for steps in horizons])

        firsts = range(0, count, size)
        batches = ordered_map(batch, firsts, cores if len(firsts) > 1 else 1)
        return np.concatenate(
            list(with_progress(batches, len(firsts), self.fitted.progress)), axis=1
        )
