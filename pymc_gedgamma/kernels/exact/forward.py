"""The exact likelihood: a hidden Markov forward pass on a lattice.

Write ``ln h_t = m_t + sigma u_t``, where ``m_t`` is the path that alpha and the drift would give
without noise. Then ``u_t = phi u_{t-1} + rho eps_{t-1} + sqrt(1 - rho^2) xi_t``, and the trapezoid
rule on an evenly spaced lattice in u converges geometrically.

Only the window of points with probability above ``exp(-depth)`` is live, and each point spreads
to a band of its neighbours. A crash can make the discarded tail matter, so a second vector
carries a bound on what was discarded through the same recursion. If the bound grows, the pass
is repeated deeper; if the distribution grows too sharp for the lattice, finer. A repeat replaces
terms only from the step that failed, so no term depends on later data. When neither helps, the
terms from that step on are minus infinity.
"""

import math
from typing import Any

import numpy as np

from ..._types import Array
from .. import errors
from ..common import (
    ALPHA,
    KAPPA,
    NU,
    PHI,
    RHO,
    SIGMA2,
    R,
    allocator,
    check_lengths,
    checked_steps,
    helper,
    in_domain,
    kernel,
    row,
)
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store
from . import transition
from .transition import ORIGIN

MAX_TAPE = 1 << 28  # Floats, so 2 GiB.
FIRST_DEPTH = 30.0
MAX_DEPTH = 660.0
MAX_REFINEMENT = 8.0
MAX_LOSS = 1e-4  # On the likelihood's relative error from truncation.
MAX_SHARPNESS = 0.38  # On the sum of squared probabilities: a deviation of 0.74 spacings.
DONE, TOO_SHALLOW, TOO_COARSE, TOO_WIDE = range(4)
GRID_LIMITS = (
    "the exact method's grid cannot hold its accuracy here: phi is within 1e-7 of 1, or the "
    "returns are wildly unlikely under these parameters (check their units)"
)
GRID_FAILURE = f"For at least one draw, {GRID_LIMITS}."

# A tape starts with depth, spacing and steps held, then has these fields for each step. The
# window's predicted probabilities lie at OFFSET, followed by the factors that update them.
DEPTH, SPACING, HELD, HEADER = range(4)
LOW, HIGH, OFFSET, MEAN, FIELDS = range(5)


def squared_resolution(sigma2: Any, r: Any, rho: Any) -> Any:
    """Return ``1 / spacing^2``, to resolve noise, errors and leverage; takes tensors too."""
    return 1.0 / (1.0 - rho**2) + sigma2 * (3.5 + 40.0 * rho**2 * sigma2 / r**2)


_squared_resolution = helper(squared_resolution)


@helper
def field(tape: Array, t: int, name: int) -> float:
    """Read one field of a step."""
    return tape[HEADER + FIELDS * t + name]


@helper
def window(tape: Array, t: int) -> tuple[int, int, int, int]:
    """Return a step's lattice range, and the tape offsets of its probabilities and factors."""
    low = int(field(tape, t, LOW))
    high = int(field(tape, t, HIGH))
    offset = int(field(tape, t, OFFSET)) - low
    return low, high, offset, offset + high - low


@helper
def fill_decay(out: Array, low: int, high: int, intercept: float, slope: float) -> None:
    """Set ``out[j] = exp(intercept - slope * (j - ORIGIN))``, capped short of overflow."""
    factor = math.exp(-slope * WIDTH)
    values = lanes.splat(0.0)
    fresh = True
    for j in range(low, high, WIDTH):
        if fresh:
            power = intercept - slope * lanes.count_from(j - ORIGIN)
            values = lanes.exp(lanes.if_less(600.0, power, 600.0, power))
            fresh = intercept - slope * (j - ORIGIN) > 600.0
        else:
            values *= factor
        store(out, j, values)


@helper
def _trim(values: Array, low: int, high: int, cut: float) -> tuple[int, int]:
    while low < high and lanes.largest(load(values, low)) < cut:
        low += WIDTH
    while low < high and lanes.largest(load(values, high - WIDTH)) < cut:
        high -= WIDTH
    return low, high


@allocator
def new_vectors() -> tuple[Array, Array, Array, Array, Array]:
    """Allocate five vectors as long as the lattice."""
    # The odd stride keeps the same window of each vector in different cache sets.
    block = np.empty((5, 2 * ORIGIN + 104))
    return block[0], block[1], block[2], block[3], block[4]


@kernel
def attempt(
    e: Array,
    drift: Array,
    theta: Array,
    depth: float,
    refinement: float,
    keep: bool,
    logp: Array,
) -> tuple[Array, int, int]:
    """Run one forward pass; return its tape, the number of terms written and why it ended.

    `e` and `drift` are over time, and `theta` is one parameter vector. Points with probability
    below ``exp(-depth)`` are dropped, and `refinement` divides the lattice's spacing. `logp`
    receives ``ln sum_j p(u_j | earlier) f(e_t | u_j)`` for each step. The tape holds the windows
    only if `keep` is set.
    """
    check_lengths(len(e), len(drift), len(theta))
    alpha = theta[ALPHA]
    phi = theta[PHI]
    r = theta[R]
    rho = theta[RHO]
    nu = theta[NU]
    steps = len(e)
    k = 1.0 / r
    cut = math.exp(-depth)
    spacing = 1.0 / (refinement * math.sqrt(_squared_resolution(theta[SIGMA2], r, rho)))
    pitch = math.sqrt(theta[SIGMA2]) * spacing
    used = HEADER + FIELDS * steps if keep else HEADER
    tape = np.empty(used + (min(128 * steps, MAX_TAPE) if keep else 0))
    tape[DEPTH] = depth
    tape[SPACING] = spacing
    tape[HELD] = 0
    deviations = math.sqrt(2.0 * depth)
    deviation = 1.0 / (spacing * math.sqrt((1.0 - phi) * (1.0 + phi)))
    if not (deviations * deviation < ORIGIN - 2 * WIDTH and spacing > 2e-3):
        return tape, 0, TOO_WIDE
    log_c, log_psi, _, _ = errors.constants(theta)
    log_size = np.empty(lanes.padded(steps))
    errors.log_sizes(e, theta[KAPPA], log_size)
    vectors = new_vectors()
    ahead, ahead_loss, mass, loss, work = vectors
    free = 1.0 / spacing
    levered = math.sqrt(1.0 - rho * rho) / spacing
    table = np.empty(0)
    table_low = 0
    table_high = 0
    known_low = known_high = 0
    profile = transition.band_profile(levered, deviations * levered)
    low = transition.band_start(ORIGIN, deviations * deviation)
    high = low + transition.band_width(2.0 * deviations * deviation)
    for j in range(low, high, WIDTH):
        store(ahead, j, transition.normal(lanes.count_from(j - ORIGIN), deviation))
        store(ahead_loss, j, 0.0)
    mean = alpha / (1.0 - phi)
    zero = lanes.splat(0.0)
    for t in range(steps):
        mean = alpha + drift[t] + phi * mean
        low, high = _trim(ahead, low, high, cut)
        size = high - low
        if keep and used + 2 * size > len(tape):
            if len(tape) >= MAX_TAPE:
                return tape, t, TOO_WIDE
            grown = np.empty(min(2 * len(tape), MAX_TAPE) + 2 * size)
            for j in range(used):
                grown[j] = tape[j]
            tape = grown

        # Observe. The shift keeps the largest product of prediction and density near one.
        seen = not math.isnan(e[t])
        shift = 0.0
        if seen:
            fill_decay(work, low, high, log_psi + r * log_size[t] - mean, pitch)
            best = lanes.splat(-math.inf)
            for j in range(low, high, WIDTH):
                penalty = load(work, j)
                if errors.is_student(nu):
                    penalty = 0.5 * (nu + 1.0) * lanes.log(1.0 + penalty)
                density = (-k * pitch) * lanes.count_from(j - ORIGIN) - penalty
                density = lanes.if_less(load(ahead, j), cut, -math.inf, density)
                best = lanes.maximum(best, density + math.log(2.0) * lanes.exponent(load(ahead, j)))
                store(work, j, density)
            shift = lanes.largest(best)
        evidence = zero
        for j in range(low, high, WIDTH):
            factor = lanes.exp(load(work, j) - shift) if seen else lanes.splat(1.0)
            evidence += factor * load(ahead, j)
            store(work, j, factor)
        norm = lanes.total(evidence)
        lost = sharpness = zero
        for j in range(low, high, WIDTH):
            factor = load(work, j) * (1.0 / norm)
            p = load(ahead, j) * factor
            q = (load(ahead_loss, j) + cut) * factor
            store(mass, j, p)
            store(loss, j, q)
            lost += q
            sharpness += p * p
            if keep:
                store(tape, used + j - low, load(ahead, j))
                store(tape, used + size + j - low, factor)
        if keep:
            at = HEADER + FIELDS * t
            tape[at + LOW] = low
            tape[at + HIGH] = high
            tape[at + OFFSET] = used
            tape[at + MEAN] = mean
            tape[HELD] = t + 1
            used += 2 * size
        if not (norm > 0.0 and lanes.total(lost) < MAX_LOSS):
            return tape, t, TOO_SHALLOW
        if lanes.total(sharpness) > MAX_SHARPNESS:
            return tape, t, TOO_COARSE
        logp[t] = log_c - k * mean + shift + math.log(norm) if seen else 0.0

        # Predict.
        low, high = _trim(mass, low, high, cut)
        if seen and rho != 0.0:
            fill_decay(work, low, high, -k * mean, k * pitch)
            leverage = rho * e[t] / spacing
            low, high = transition.push_levered(
                vectors, low, high, profile, phi, leverage, levered, deviations * levered, cut
            )
        else:
            reach = deviations * free
            if low < table_low or high > table_high:
                table, table_low, table_high = transition.new_table(low, high, phi, reach)
                known_low = known_high = low
                if not len(table):
                    return tape, t + 1, TOO_WIDE
            if low < known_low or high > known_high:
                transition.tabulate(table, table_low, low, known_low, phi, free, reach)
                transition.tabulate(table, table_low, known_high, high, phi, free, reach)
                known_low = min(low, known_low)
                known_high = max(high, known_high)
            low, high = transition.push_tabulated(vectors, low, high, table, table_low, phi, reach)
        if low == high and t + 1 < steps:
            return tape, t + 1, TOO_WIDE
    return tape[:used], steps, DONE


@kernel
def escalate(depth: float, refinement: float, outcome: int) -> tuple[float, float, bool]:
    """Return the next pass's depth and refinement, and whether there is a next pass.

    `outcome` is why the last `attempt` ended. Lost mass calls for more depth, and a distribution
    that is too sharp for a finer lattice.
    """
    if outcome == TOO_SHALLOW and depth < MAX_DEPTH:
        return min(2.2 * depth, MAX_DEPTH), refinement, True
    if outcome == TOO_COARSE and refinement < MAX_REFINEMENT:
        return depth, 1.6 * refinement, True
    return depth, refinement, False


@kernel
def forward(e: Array, drift: Array, theta: Array, keep: bool, logp: Array) -> Array:
    """Fill one series' log densities; the tape returned is empty if the grid failed.

    `e` and `drift` are over time, and `theta` is one parameter vector. `logp` is over time. It
    repeats `attempt` until one succeeds or `escalate` gives up.
    """
    check_lengths(len(e), len(drift), len(theta))
    check_lengths(len(e), len(logp), len(theta))
    depth = FIRST_DEPTH
    refinement = 1.0
    again = in_domain(theta)
    terms = np.empty(len(e))
    done = 0
    while again:
        tape, count, outcome = attempt(e, drift, theta, depth, refinement, keep, terms)
        for t in range(done, count):
            logp[t] = terms[t]
        done = max(done, count)
        if outcome == DONE:
            return tape
        depth, refinement, again = escalate(depth, refinement, outcome)
    for t in range(done, len(logp)):
        logp[t] = -math.inf
    return np.empty(0)


@kernel
def log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Return each row's one-step log densities and, if kept, the tape for `gradient`.

    `e` is over (series, time), `drift` likewise, and `theta` over (series, parameter). One row of
    `e` or `drift` may stand for all. The densities are over (series, time), and the tape is flat.
    """
    count = len(theta)
    logp = np.empty((len(theta), checked_steps(e, drift, theta)))
    tapes = [forward(row(e, i), row(drift, i), theta[i], keep, logp[i]) for i in range(count)]
    if count == 1:
        return logp, tapes[0]
    # Several tapes are joined behind a table of where each one starts.
    joined = np.empty(count + 1 + sum([len(tape) for tape in tapes]))
    at = count + 1
    for i in range(count):
        joined[i] = at
        for value in tapes[i]:
            joined[at] = value
            at += 1
    joined[count] = at
    return logp, joined
