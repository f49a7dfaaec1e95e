"""Each series' own paths after the data, under every posterior draw."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._types import Array
from ..kernels.chunk import Chunk
from ..records.chunks import each_chunk, map_chunks
from ..records.fitted import Fitted
from ..records.labels import over_horizon


def continuations(
    fitted: Fitted, chunk: Chunk, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `count` paths of returns and of volatility for each draw."""
    origins = range(chunk.steps, chunk.steps + 1)
    ((e, log_h),) = fitted.method.continuations(chunk, origins, fitted.horizon, count, rng)
    returns = chunk.simulated_returns(chunk.steps, e, rng)
    return returns, chunk.to_volatility(chunk.steps, log_h)


def own_paths(
    fitted: Fitted, per_chain: int, seed_sequence: np.random.SeedSequence, cores: int | None
) -> Array:
    """Return returns and volatility over (2, path, series, horizon), chain by chain."""
    chains, draws = fitted.sample_shape
    rounds = -(-per_chain // draws)
    out = np.empty((2, fitted.count, rounds, len(fitted.rows), fitted.horizon))

    def fill(chunk: Chunk) -> None:
        paths = continuations(fitted, chunk, rounds, chunk.stream(seed_sequence))
        out[:, chunk.draws, :, chunk.series] = paths

    each_chunk(fitted, fill, cores)
    in_turn = out.reshape(2, chains, draws, *out.shape[2:]).swapaxes(2, 3)
    by_chain = in_turn.reshape(2, chains, -1, *out.shape[3:])[:, :, :per_chain]
    return by_chain.reshape(2, -1, *out.shape[3:])


def own_sums(
    fitted: Fitted,
    horizons: Sequence[int],
    count: int,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> Array:
    """Return summed returns over (horizon, path, series)."""
    paths = -(-count // fitted.count)
    shape = (len(horizons), len(fitted.rows), fitted.count, paths)
    totals = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        rng = chunk.stream(seed_sequence)
        width = max(2_000_000 // (len(chunk) * fitted.horizon), 1)
        for first in range(0, paths, width):
            returns = continuations(fitted, chunk, min(width, paths - first), rng)[0]
            sums = [returns[..., :steps].sum(axis=2) for steps in horizons]
            totals[:, chunk.series, chunk.draws, first : first + width] = sums

    each_chunk(fitted, fill, cores)
    return totals.reshape(*shape[:2], -1).swapaxes(1, 2)


def intervals(
    fitted: Fitted, simulations: int, seed_sequence: np.random.SeedSequence, cores: int | None
) -> xr.Dataset:
    """Return the median and the 95% interval of each value ahead."""
    count = -(-simulations // fitted.count)
    paths = np.empty((len(fitted.rows), fitted.count, count, fitted.horizon))

    def fill(chunk: Chunk) -> None:
        rng = chunk.stream(seed_sequence)
        paths[chunk.series, chunk.draws] = continuations(fitted, chunk, count, rng)[0]

    each_chunk(fitted, fill, cores)
    bounds = np.quantile(paths, [0.025, 0.5, 0.975], axis=(1, 2))
    names = ("forecast_lower", "forecast_median", "forecast_upper")
    return over_horizon(fitted, dict(zip(names, bounds, strict=True)))


def fewest_moments(fitted: Fitted, cores: int | None) -> Array:
    """Count how many moments exist under all draws, over (series, horizon)."""
    moments = np.full((len(fitted.rows), fitted.horizon), 2)
    counts = map_chunks(
        fitted, lambda x: (x.series, fitted.method.finite_moments(x).min(axis=0)), cores
    )
    for series, count in counts:
        moments[series] = np.minimum(moments[series], count)
    return moments
