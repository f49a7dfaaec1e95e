"""The normal scores of a portfolio's series, which drive its copula."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.special import ndtr

from .._types import Array
from ..kernels.chunk import Chunk
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.mixture import normal_score
from ..kernels.slabs import slabs
from ..records.chunks import average_chunks
from ..records.fitted import Fitted
from ..records.portfolio import PortfolioFit
from ..records.scales import with_statistics

AnyPortfolio = TypeVar("AnyPortfolio", bound=PortfolioFit)
_CHUNK = 40  # With chunks of a fixed size, a day's bits do not depend on how many days follow.


def pooled_residuals(
    fitted: Fitted, cores: int | None, size: int | None = None
) -> dict[str, Array]:
    """Return the variables of `residuals`, over (series, time)."""

    def add(chunk: Chunk) -> dict[str, Array]:
        y = chunk.y[fitted.start :]
        sums = np.zeros((2, fitted.shape[1]))
        for points in fitted.method.predictions(chunk, fitted.start):
            if points.days < len(y):
                raise ValueError(GRID_FAILURE)
            for days, predictive in slabs([(chunk, points)], fitted.start):
                sums[:, days] += points.draws * np.array(predictive.tails(y[days]))
        if fitted.measure is None or fitted.method.measure_scores is None:
            return {"": sums}
        scores = fitted.method.measure_scores(chunk, fitted.start)
        return {"": sums, "realized_": ndtr([scores, -scores]).sum(axis=2)}

    out = {}
    for prefix, tails in average_chunks(fitted, add, cores, size).items():
        below, above = tails.swapaxes(0, 1)
        out[f"{prefix}pit"] = np.clip(below, 1e-300, 1.0)
        out[f"{prefix}normal_score"] = normal_score(below, above)
    return out


def _score_draws(rows: Array) -> int:
    """Return how many draws to average scores over; fewer do where the posteriors are narrow."""
    shortest = int(np.sum(~np.isnan(rows), axis=1).min())
    return int(np.clip(100_000 // max(shortest, 1), 32, 100))


def all_scores(fitted: Fitted, known: Array | None, cores: int | None) -> Array:
    """Return the normal scores over (time, series), of which the first may be `known`."""
    known = np.empty((0, len(fitted.rows))) if known is None else known[: fitted.steps]
    if len(known) == fitted.steps:
        return known
    count = _score_draws(
        fitted.parts.rows[:, : len(known) or None]
    )  # Later days have no say in it.
    later = replace(fitted, start=len(known), horizon=0).thinned(count)
    return np.r_[
        known, pooled_residuals(later, cores, _CHUNK if len(known) else None)["normal_score"].T
    ]


def with_all_scores(fitted: AnyPortfolio, cores: int | None) -> AnyPortfolio:
    """Give a portfolio's copula the scores of any new days; series that are unknown have gaps."""
    joint = fitted.copula
    known = len(joint.scores)
    if known >= fitted.steps:
        return fitted
    if fitted.unselected is not None and fitted.unselected.steps == fitted.steps:
        scored = with_all_scores(fitted.unselected, cores).copula
        return replace(fitted, copula=scored.select(joint.members.tolist()))
    later = np.full((fitted.steps - known, len(joint.qbar)), np.nan)
    later[:, joint.members] = all_scores(fitted, joint.scores[:, joint.members], cores)[known:]
    joint = with_statistics(joint._replace(scores=np.r_[joint.scores, later]).on(fitted.index))
    return replace(fitted, copula=joint)


def normal_scores(fitted: Fitted, draws: int, cores: int | None) -> Array:
    """Return the scores over (series, time): a copula's own, or else from so many draws."""
    if fitted.copula is None:
        return pooled_residuals(fitted.thinned(draws), cores)["normal_score"]
    return fitted.copula.scores.T[fitted.copula.members]
