"""Each day's one-step distribution, pooled over a fit's draws."""

from collections.abc import Iterator
from dataclasses import replace

from ..kernels.chunk import Chunk, Points
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.mixture import Mixtures
from ..kernels.slabs import slabs
from ..records.chunks import map_chunks
from ..records.fitted import Fitted


def daily_mixtures(
    fitted: Fitted, start: int, cores: int | None
) -> list[Iterator[tuple[slice, Mixtures]]]:
    """Return for each series the `slabs` of its distributions over all draws, from step `start` on.

    A horizon of 1 adds the step after the data.
    """
    parts: list[list[tuple[Chunk, Points]]] = [[] for _ in fitted.rows]

    def predict(chunk: Chunk) -> tuple[Chunk, list[Points]]:
        first = start - (fitted.steps - chunk.steps)  # A series that ended has fewer steps.
        return chunk.tail(first), list(fitted.method.predictions(chunk, first))

    for chunk, predictions in map_chunks(fitted, predict, cores):
        parts[chunk.series] += [(chunk, points) for points in predictions]
    return [slabs(of_series, 0) for of_series in parts]


def next_mixtures(fitted: Fitted, cores: int | None) -> list[Mixtures]:
    """Return each series' next predictive distribution, from a fit with a horizon of 1."""
    predictives = [
        predictive for days in daily_mixtures(fitted, fitted.steps, cores) for _, predictive in days
    ]
    if len(predictives) < len(fitted.rows):
        raise ValueError(GRID_FAILURE)
    return predictives


def mirrored(predictive: Mixtures) -> Mixtures:
    """Return the distribution of the returns with their sign changed, for a short position."""
    return replace(predictive, centre=-predictive.centre, kappa=-predictive.kappa)
