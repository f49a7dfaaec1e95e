"""The modes of a posterior and the curvature there.

The search is Newton's method on differences of the density, from several starts at once. It
needs no gradient, and each iteration is two calls with many points, which the lanes make cheap.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .target import Target, Values

Objective = Callable[[Array], tuple[float, Array]]
_PROBE, _CUSP = 1e-4, 300.0  # A step, and a curvature over it that no smooth peak has.
_REACH = 0.4  # Of the differences, in deviations: wide enough to miss the cusps that r < 1 makes.
_LENGTHS = np.array([0.01, 0.04, 0.12, 0.3, 0.6, 1.0, 1.5, 2.5])
_MAX_ITERATIONS = 40
_CLOSE = 2.0
_HOPELESS = 15.0
_PROFILE_DISTANCE = 6.0  # In deviations. A normal is then 9 below its peak, penalty included,
_RIDGE_DROP = 6.5  # and a ridge less than this.
_ROUGH_STEPS = 3
MAX_MODES = 32  # Beyond so many, the search stops, and the sampler doubts its draws.
_WORTH_A_SEARCH = 5.0  # How far a mode's log mass may lie below the largest.
_NO_START = (
    "The posterior density is zero at the starting point. Check that the priors and any fixed "
    "values suit the returns' units."
)


class NoStart(ValueError):
    """No search can begin."""


class Peak(NamedTuple):
    """A point, the covariance of a normal approximation there, and the log density."""

    point: Array
    covariance: Array
    height: float

    @property
    def log_mass(self) -> float:
        """The log of that approximation's integral, up to a constant."""
        return self.height + float(np.linalg.slogdet(self.covariance)[1]) / 2

    def distances(self, z: Array) -> Array:
        """Return how many deviations away each row lies."""
        offsets = (z - self.point).T
        return np.sqrt(np.sum(offsets * np.linalg.solve(self.covariance, offsets), axis=0))


def _newton(changes: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Return new axes, a step and the curvatures, from changes over the stencil of `_ascend`.

    `changes` is over (start, stencil point), and `axes` over (start, coordinate, axis). The
    differences give a Hessian in the units of the axes. Its eigenvalues are made positive, so that
    a step always climbs.
    """
    size = axes.shape[1]
    # A wall counts as a steep drop, and a cliff must not shrink the axes to nothing.
    changes = np.where(np.isfinite(changes), changes, -2.0)
    changes = np.maximum(changes, -50 - 2 * np.abs(changes.max(axis=1, keepdims=True)))
    up, down, both = np.split(changes, [size, 2 * size], axis=1)
    i, j = np.tril_indices(size, -1)
    hessian = np.zeros(axes.shape)
    hessian[:, i, j] = up[:, i] + up[:, j] - both
    hessian[:, range(size), range(size)] = -up - down
    curvatures, turns = np.linalg.eigh(hessian / _REACH**2)
    curvatures = np.maximum(np.abs(curvatures), 0.05)
    turns = turns / np.sqrt(curvatures)[:, None]
    turns = turns @ turns.swapaxes(1, 2)
    step = axes @ turns @ (up - down)[..., None] / (2 * _REACH)
    # A triangular root, unlike eigenvectors, changes smoothly with the data.
    covariance = axes @ turns @ axes.swapaxes(1, 2)
    covariance += 1e-12 * covariance * np.eye(size)
    return np.linalg.cholesky(covariance), step[..., 0], curvatures


def _ascend(target: Target, starts: Array, floor: float = -np.inf) -> list[Peak]:
    """Climb from each start, and return the distinct peaks, highest first.

    A climb that has no hope of the highest peak, or of `floor`, is given up.
    """
    size = starts.shape[1]
    heights = target.logp(starts)
    if not np.isfinite(heights).any():
        raise NoStart(_NO_START)
    z = starts[np.isfinite(heights)]
    heights = heights[np.isfinite(heights)]
    unit = np.eye(size)
    i, j = np.tril_indices(size, -1)
    stencil = _REACH * np.r_[unit, -unit, unit[i] + unit[j]]
    axes = np.tile(np.diag(target.width), (len(z), 1, 1))
    active = np.ones(len(z), bool)

    def changes(offsets: Array) -> Array:
        points = z[active, None] + offsets
        return (
            target.logp(points.reshape(-1, size)).reshape(len(points), -1) - heights[active, None]
        )

    for iteration in range(_MAX_ITERATIONS):
        probes = changes(stencil @ axes[active].swapaxes(1, 2))
        axes[active], step, curvatures = _newton(probes, axes[active])
        gains = changes(_LENGTHS[:, None] * step[:, None])
        gain = np.maximum(gains.max(axis=1), 0.0)
        z[active] += (gain > 0)[:, None] * _LENGTHS[gains.argmax(axis=1), None] * step
        heights[active] += gain
        badly_scaled = np.abs(np.log(curvatures)).max(axis=1) > 2
        moving = (gain > 0.1) | (badly_scaled & (iteration < 8))
        hopeful = heights[active] + 30 * gain > max(heights.max() - _HOPELESS, floor)
        active[active] = moving & hopeful
        peaks: list[Peak] = []
        kept = []
        for k in np.argsort(-heights):
            if all(peak.distances(z[k, None])[0] > _CLOSE for peak in peaks):
                peaks.append(Peak(z[k], axes[k] @ axes[k].T, heights[k]))
                kept.append(k)
        z = z[kept]
        heights = heights[kept]
        axes = axes[kept]
        active = active[kept]
        if not active.any():
            break
    return peaks


def climb_across(
    target: Target, points: Array, heights: Array, held: Array, precision: Array
) -> tuple[Array, Array]:
    """Take some cheap steps uphill from many points, each with one coordinate held.

    `points` is over (point, coordinate), `heights` are their log densities, and `held` names each
    one's fixed coordinate. `precision` is the curvature somewhere else, so steps by its diagonal
    are tried too.
    """
    count, size = points.shape
    moving = np.arange(size) != held[:, None]
    scalings = np.linalg.inv(np.where(moving[:, None] & moving[..., None], precision, np.eye(size)))
    probes = 0.1 / np.sqrt(precision.diagonal())
    for _ in range(_ROUGH_STEPS):
        nearby = target.logp((points[:, None] + np.diag(probes)).reshape(-1, size))
        changes = np.nan_to_num(nearby.reshape(count, size) - heights[:, None], neginf=0.0)
        slopes = moving * changes / probes
        newton = (scalings @ slopes[..., None])[..., 0]
        plain = slopes / precision.diagonal()
        offers = points + np.array([0 * plain, newton, 0.3 * newton, plain, 0.3 * plain])
        found = np.r_[heights, target.logp(offers[1:].reshape(-1, size))].reshape(-1, count)
        points = offers[found.argmax(axis=0), range(count)]
        heights = found.max(axis=0)
    return points, heights


def laplace(target: Target) -> tuple[Array, Array]:
    """Return the mode nearest the first start, and the covariance of a normal approximation."""
    peak = _ascend(target, target.start[None])[0]
    return peak.point, peak.covariance


def _is_known(z: Array, peaks: list[Peak]) -> Array:
    """Tell which rows lie on one of some peaks."""
    return np.min([peak.distances(z) for peak in peaks], axis=0) <= _CLOSE


def _heavy(peaks: list[Peak], margin: float) -> list[Peak]:
    """Return the peaks whose log mass is within a margin of the largest, the heaviest first."""
    ranked = sorted(peaks, key=lambda peak: -peak.log_mass)
    return [peak for peak in ranked if peak.log_mass > ranked[0].log_mass - margin]


def find_peaks(target: Target) -> list[Peak]:
    """Return the modes that may hold any mass, the heaviest first.

    Each heavy mode is the origin of a search for others, since modes often differ from their
    neighbours in one coordinate and from the rest in several. More than `MAX_MODES` peaks mean
    that this search was given up.
    """
    peaks = _ascend(target, target.starts())
    searched: set[int] = set()
    while len(heavy := _heavy(peaks, _WORTH_A_SEARCH)) <= MAX_MODES:
        origin = next((peak for peak in heavy if id(peak) not in searched), None)
        if origin is None or len(searched) > 2 * MAX_MODES:
            return _heavy(peaks, _HOPELESS)[:MAX_MODES]
        searched.add(id(origin))
        starts = target.rival_starts(origin.point, origin.covariance)
        starts = starts[~_is_known(starts, peaks)]
        if len(starts):
            with suppress(NoStart):
                rivals = _ascend(target, starts)
                peaks += [rival for rival in rivals if not _is_known(rival.point[None], peaks)]
    return heavy


class _Penalised(Target):
    """A target with one coordinate held near a value."""

    def __init__(self, target: Target, axis: int, value: float, slack: float) -> None:
        self.target = target
        self.axis = axis
        self.value = value
        self.slack = slack
        self.start = target.start
        self.width = target.width

    def logp(self, z: Array) -> Array:
        return self.target.logp(z) - ((z[:, self.axis] - self.value) / self.slack) ** 2 / 2

    def values(self, z: Array) -> Values:
        return self.target.values(z)


def ridge_points(target: Target, peaks: list[Peak]) -> list[Peak]:
    """Return places far along any curved ridge, which a peak's normal approximation misses.

    Each coordinate in turn is held far out by a penalty while the others climb, as for a profile
    likelihood.
    """
    found: list[Peak] = []
    floor = max(peak.height for peak in peaks) - _RIDGE_DROP
    for peak in peaks:
        for axis, deviation in enumerate(np.sqrt(peak.covariance.diagonal())):
            for offset in (-_PROFILE_DISTANCE * deviation, _PROFILE_DISTANCE * deviation):
                penalised = _Penalised(target, axis, peak.point[axis] + offset, deviation)
                (point,) = _ascend(penalised, peak.point[None], floor)
                known = (
                    x.distances(point.point[None])[0] < _PROFILE_DISTANCE / 2
                    for x in [*peaks, *found]
                )
                if point.height > floor and not any(known):
                    found.append(point)
    return found


def climb(objective: Objective, start: Array, width: Array, tolerance: float) -> Array:
    """Return the maximum of a function that gives its own gradient."""
    from scipy.optimize import minimize

    best: list[Any] = [objective(start)[0], start]
    if not np.isfinite(best[0]):
        raise NoStart(_NO_START)

    def loss(x: Array, origin: Array, unit: Array) -> tuple[float, Array]:
        value, gradient = objective(z := origin + unit * x)
        if value > best[0]:
            best[:] = value, z
        return (-value, -gradient * unit) if np.isfinite(value) else (1e3 - best[0], 0 * x)

    unit = width
    options = {"gtol": tolerance, "maxiter": 200}
    for attempt in range(4):
        before = best[0]
        result = minimize(loss, 0 * start, (best[1], unit), "BFGS", jac=True, options=options)
        if (result.success and unit is width) or (attempt and best[0] - before < tolerance):
            break
        # The line search stalls on a cusp. Hold the coordinates that have one and move the rest.
        drops = [
            2 * best[0] - objective(best[1] + step)[0] - objective(best[1] - step)[0]
            for step in np.diag(width * _PROBE)
        ]
        unit = width * (np.array(drops) < _CUSP * _PROBE**2) if unit is width else width
    return np.asarray(best[1])
