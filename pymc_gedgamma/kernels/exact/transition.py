"""One step of the latent process on the exact filter's lattice, and its transpose.

Each point moves its mass to a normal band of deviation `deviation` around its `centre`, both in
lattice units. Windows are whole vectors, and every array is indexed by lattice position.
"""

import math
from typing import Any

import numpy as np

from ..._types import Array
from ..common import allocator, helper, kernel
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store

ORIGIN = 1 << 15  # Index of u = 0; the lattice is twice as long.
_MAX_TABLE = 1 << 23  # Floats, so 64 MiB.
_LIFT = 300.0  # Moved between two factors of a band, so that neither underflows.


@helper
def normal(z: Any, deviation: float) -> Any:
    """Return the density at a vector of distances from the centre."""
    return lanes.exp(z * z * (-0.5 / deviation**2)) * (1.0 / (deviation * math.sqrt(2.0 * math.pi)))


@helper
def band_start(centre: float, reach: float) -> int:
    """Return where the vector that holds a band's first point starts."""
    return (int(centre - reach) + 1) & -WIDTH


@helper
def band_width(span: float) -> int:
    """Return a length of whole vectors that covers a span, wherever it starts."""
    return lanes.padded(int(span) + WIDTH)


@helper
def _clear(ahead: Array, ahead_loss: Array, low: int, high: int) -> None:
    for j in range(low, high, WIDTH):
        store(ahead, j, 0.0)
        store(ahead_loss, j, 0.0)


@helper
def _tile(group: int, phi: float, reach: float) -> tuple[int, int]:
    """Return the start and width of the points that one vector of sources reaches."""
    lowest = ORIGIN + phi * (group - ORIGIN) + min(phi, 0.0) * (WIDTH - 1)
    return band_start(lowest, reach), band_width(2.0 * reach + abs(phi) * (WIDTH - 1))


@kernel
def new_table(low: int, high: int, phi: float, reach: float) -> tuple[Array, int, int]:
    """Allocate the bands of a window and its surroundings, and return the sources they cover.

    The table is empty if even the window's own bands would be too large.
    """
    width = _tile(ORIGIN, phi, reach)[1]
    spare = _MAX_TABLE // width - (high - low)
    if spare < 0:
        return np.empty(0), low, high
    margin = min(spare // 2, 8 * (high - low)) & -WIDTH
    return np.empty((high - low + 2 * margin) * width), low - margin, high + margin


@helper
def tabulate(
    table: Array, first: int, low: int, high: int, phi: float, deviation: float, reach: float
) -> None:
    """Fill a range of bands in a table that starts at `first`. Without leverage they are fixed."""
    for group in range(low, high, WIDTH):
        at, width = _tile(group, phi, reach)
        for j in range(0, width, WIDTH):
            for i in range(WIDTH):
                z = lanes.count_from(at + j - ORIGIN - phi * (group + i - ORIGIN))
                store(table, (group - first) * width + (j + i) * WIDTH, normal(z, deviation))


@helper
def push_tabulated(
    vectors: tuple[Array, ...],
    low: int,
    high: int,
    table: Array,
    first: int,
    phi: float,
    reach: float,
) -> tuple[int, int]:
    """Move mass and loss a step ahead; return the new window, empty if it left the lattice."""
    ahead, ahead_loss, mass, loss, _ = vectors
    one, width = _tile(low, phi, reach)
    other, _ = _tile(high - WIDTH, phi, reach)
    new_low = min(one, other)
    new_high = max(one, other) + width
    if new_low < 0 or new_high > 2 * ORIGIN:
        return 0, 0
    _clear(ahead, ahead_loss, new_low, new_high)
    for group in range(low, high, WIDTH):
        at = _tile(group, phi, reach)[0]
        bands = (group - first) * width
        for j in range(0, width, WIDTH):
            p = q = lanes.splat(0.0)
            for i in range(WIDTH):
                move = load(table, bands + (j + i) * WIDTH)
                source = np.uint64(group + i)
                p += mass[source] * move
                q += loss[source] * move
            store(ahead, at + j, load(ahead, at + j) + p)
            store(ahead_loss, at + j, load(ahead_loss, at + j) + q)
    return new_low, new_high


@allocator
def band_profile(deviation: float, reach: float) -> Array:
    """Return the factor that all bands share, for `push_levered`."""
    profile = np.empty(band_width(2.0 * reach))
    for j in range(len(profile)):
        power = _LIFT - 0.5 * ((j - len(profile) // 2) / deviation) ** 2
        profile[j] = math.exp(power) / (deviation * math.sqrt(2.0 * math.pi))
    return profile


@helper
def _centres(
    group: int, mass: Array, unit: Array, phi: float, leverage: float, cut: float
) -> tuple[Any, float, float]:
    """Return a vector of centres and their range. Dead points borrow a live one's centre."""
    centre = ORIGIN + phi * lanes.count_from(group - ORIGIN) + leverage * load(unit, group)
    weight = load(mass, group)
    highest = lanes.largest(lanes.if_less(weight, cut, -math.inf, centre))
    centre = lanes.if_less(weight, cut, highest, centre)
    return centre, -lanes.largest(0.0 - centre), highest


@helper
def push_levered(
    vectors: tuple[Array, ...],
    low: int,
    high: int,
    profile: Array,
    phi: float,
    leverage: float,
    deviation: float,
    reach: float,
    cut: float,
) -> tuple[int, int]:
    """Do as `push_tabulated`, where the work vector times `leverage` moves each centre.

    A band is ``start * growth^j * profile[j]``, which takes two exponentials per source.
    """
    ahead, ahead_loss, mass, loss, work = vectors
    width = len(profile)
    lowest = math.inf
    highest = -math.inf
    for group in range(low, high, WIDTH):
        centre, least, most = _centres(group, mass, work, phi, leverage, cut)
        store(work, group, centre)
        if most > -math.inf:
            lowest = min(lowest, least)
            highest = max(highest, most)
    if not width < lowest <= highest < 2 * ORIGIN - width:
        return 0, 0
    new_low = band_start(lowest, reach)
    new_high = band_start(highest, reach) + width
    _clear(ahead, ahead_loss, new_low, new_high)
    lane = lanes.count_from(0)
    precision = 1.0 / deviation**2
    half = width // 2
    upper = lanes.if_less(lane, 4, lane, lane - 4)
    odd = lanes.if_less(upper, 2, upper, upper - 2)
    for group in range(low, high, WIDTH):
        centre = load(work, group)
        ats = WIDTH * lanes.floor((lanes.floor(centre - reach) + 1.0) * (1 / WIDTH))
        offset = centre - ats - half
        growths = lanes.exp(offset * precision)
        starts = lanes.exp(-precision * offset * (half + 0.5 * offset) - _LIFT)
        for i in range(WIDTH):
            source = np.uint64(group + i)
            if mass[source] < cut:
                continue
            one = lanes.pick(growths, i)
            at = int(lanes.pick(ats, i))
            two = one * one
            four = two * two
            powers = lanes.if_less(odd, 1, 1.0, one) * lanes.if_less(upper, 2, 1.0, two)
            powers *= lanes.if_less(lane, 4, 1.0, four) * lanes.pick(starts, i)
            for j in range(0, width, WIDTH):
                move = powers * load(profile, j)
                store(ahead, at + j, load(ahead, at + j) + mass[source] * move)
                store(ahead_loss, at + j, load(ahead_loss, at + j) + loss[source] * move)
                powers *= four * four
    return new_low, new_high


@helper
def transpose_transition(
    d_ahead: Array,
    next_low: int,
    next_high: int,
    group: int,
    mass: Array,
    unit: Array,
    phi: float,
    leverage: float,
    deviation: float,
    reach: float,
    cut: float,
) -> tuple[Any, Any, Any]:
    """Sum `d_ahead` over the bands of a vector of sources, times distance to powers 0, 1, 2.

    `d_ahead`, `mass` and `unit` are over the lattice, and the sources are the vector that starts at
    `group`. A source j has a normal band about ``phi j + leverage * unit[j]``, cut to the range
    from `next_low` to `next_high`. Sources whose mass is below `cut` give 0.
    """
    level = first = second = lanes.splat(0.0)
    if lanes.largest(load(mass, group)) < cut:
        return level, first, second
    if (
        leverage == 0.0
    ):  # The range is then known at once, and the exponentials need not wait for it.
        centre = ORIGIN + phi * lanes.count_from(group - ORIGIN)
        lowest = ORIGIN + phi * (group - ORIGIN) + min(phi, 0.0) * (WIDTH - 1)
        highest = lowest + abs(phi) * (WIDTH - 1)
    else:
        centre, lowest, highest = _centres(group, mass, unit, phi, leverage, cut)
    begin = max(int(lowest - reach) + 1, next_low)
    end = min(int(highest + reach) + 1, next_high)
    if highest - begin < 37.0 * deviation:
        # Along a band, the ratio of neighbouring densities is geometric.
        density = normal(begin - centre, deviation)
        ratio = lanes.exp((centre - (begin + 0.5)) * (1.0 / deviation**2))
        decay = math.exp(-1.0 / deviation**2)
        for j in range(begin, end):
            level += density * d_ahead[np.uint64(j)]
            first += level
            second += first
            density *= ratio
            ratio *= decay
    else:
        for j in range(begin, end):
            level += normal(j - centre, deviation) * d_ahead[np.uint64(j)]
            first += level
            second += first
    # The running sums measure distance from the end of the band.
    z = end - centre
    live = lanes.if_less(load(mass, group), cut, 0.0, 1.0)
    squares = z * (z * level - 2.0 * first) + 2.0 * second - first
    return live * level, live * (z * level - first), live * squares
