"""Where to look for the modes of a posterior about which little is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from .._types import Array
from .mode import Peak, climb_across
from .target import Target

_DISTANCES = 2.0 ** np.arange(-6, 15)  # At which a prior's range is probed,
_PRIOR_DROP = 6.0  # and the fall in log density at which it ends.
_LINE_POINTS = 48
_RIVALS = 8
_DISTANT = 8.0  # In standard deviations beyond a typical draw,
_DISTANT_SHARE = 0.02  # and the share of such draws that suggests another mode.
_FAR = 20.0  # A fall in log density under a normal distribution,
_SHALLOW = 0.05  # the share of it that is suspiciously small,
_DEEPEST = 300.0  # and the largest fall from which a mode may yet be reached.


def distant_draws(nearby: Array, peak: Array, covariance: Array) -> Array:
    """Return some draws of a nearby posterior that lie far from a mode, if many do."""
    distances = Peak(peak, covariance, 0.0).distances(nearby)
    distant = nearby[distances > math.sqrt(len(peak)) + _DISTANT]
    if len(distant) < _DISTANT_SHARE * len(distances):  # They are only its tails.
        return distant[:0]
    return distant[np.linspace(0, len(distant) - 1, _RIVALS).astype(int)]


@dataclass
class WideSearch:
    """Starts for the search for a target's modes, over the whole range of its priors."""

    target: Target
    prior_terms: Callable[[Array], Array]  # The log density of each row, without its costly terms.
    prior_draws: Array | None  # One a row.

    def starts(self) -> Array:
        """Return the start, and the furthest apart of the better points scattered round it."""
        points = self.target.start + 2 * np.random.default_rng(0).standard_normal(
            (160, len(self.target.start))
        )
        points = points[np.argsort(-self.target.logp(points))[:24]]
        chosen = [self.target.start]
        for _ in range(2 if len(self.target.start) <= 16 else 1):
            gaps = np.linalg.norm(points[:, None] - np.array(chosen), axis=2).min(axis=1)
            chosen.append(points[gaps.argmax()])
        return np.array(chosen)

    def rival_starts(self, peak: Array, covariance: Array) -> Array:
        """Return further starts, given a mode and its normal approximation."""
        return np.r_[
            self._summits(peak, covariance),
            self._mirror_images(peak),
            self._unexplained_draws(peak, covariance),
        ]

    @cached_property
    def _prior_ranges(self) -> Array:
        """Return how far each coordinate reaches below and above the start, under the priors."""
        size = len(self.target.start)
        offsets = np.array([-1, 1])[:, None, None, None] * _DISTANCES[:, None, None] * np.eye(size)
        points = np.r_[self.target.start[None], (self.target.start + offsets).reshape(-1, size)]
        terms = self.prior_terms(points)
        likely = terms[1:].reshape(2, len(_DISTANCES), size) > terms[0] - _PRIOR_DROP
        count = np.cumprod(likely, axis=1).sum(axis=1)
        # A flat prior has no range to search.
        return np.where(count == len(_DISTANCES), 4.0, _DISTANCES[np.maximum(count - 1, 0)])

    def _lines(self, peak: Array, precision: Array, count: int) -> tuple[Array, Array, Array]:
        """Return lines through a peak, each across one coordinate's prior, and their heights.

        Also tell which points lie far higher than the peak's curvature implies. Another mode may
        hide there, which shows only once the other coordinates adapt.
        """
        below, above = self._prior_ranges
        size = len(peak)
        places = np.linspace(self.target.start - below, self.target.start + above, count).T
        lines = np.where(np.eye(size, dtype=bool)[:, None], places[..., None], peak)
        heights = self.target.logp(np.r_[peak[None], lines.reshape(-1, size)])
        drops = heights[0] - heights[1:].reshape(size, -1)
        expected = (lines - peak) ** 2 @ precision.diagonal() / 2
        shallow = (expected > _FAR) & (drops < np.minimum(_SHALLOW * expected, _DEEPEST))
        return lines, heights[0] - drops, shallow

    def _unexplained_draws(self, peak: Array, covariance: Array) -> Array:
        """Return prior draws whose density is high, though a peak's curvature says otherwise.

        Each is tried whole, and then with all but one coordinate at the peak.
        """
        size = len(peak)
        if self.prior_draws is None:
            return np.empty((0, size))
        spliced = np.where(np.eye(size, dtype=bool), self.prior_draws[:_LINE_POINTS, None], peak)
        points = np.r_[self.prior_draws, spliced.reshape(-1, size)]
        drops = self.target.logp(peak[None]) - self.target.logp(points)
        expected = Peak(peak, covariance, 0.0).distances(points) ** 2 / 2
        unexplained = (drops < _FAR) & (np.abs(drops - expected) > _FAR)
        return points[unexplained][:_RIVALS]

    def _mirror_images(self, peak: Array) -> Array:
        """Return the changes of sign and swaps of two coordinates that keep a peak's height.

        Those are how the modes of a factor model or of a mixture differ.
        """
        reflected = 2 * self.target.start - peak
        images = [peak, reflected]
        for pair in map(list, combinations(range(len(peak)), 2)):
            swapped = peak.copy()
            swapped[pair] = peak[pair[::-1]]
            flipped = peak.copy()
            flipped[pair] = reflected[pair]
            images += [swapped, flipped]
        heights = self.target.logp(np.array(images))
        return np.array(images)[heights > heights[0] - _FAR][1 : 2 * _RIVALS]

    def _summits(self, peak: Array, covariance: Array) -> Array:
        """Return the other summits on the `_lines` through a peak."""
        precision = np.linalg.inv(covariance)
        lines, heights, shallow = self._lines(peak, precision, _LINE_POINTS)
        if shallow.any():
            lines, heights, shallow = self._lines(peak, precision, 4 * _LINE_POINTS)
        if shallow.any():
            lines[shallow], heights[shallow] = climb_across(
                self.target, lines[shallow], heights[shallow], np.nonzero(shallow)[0], precision
            )
        places = lines.diagonal(0, 0, 2).T
        padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
        summits = (heights > padded[:, :-2]) & (heights >= padded[:, 2:])
        summits &= np.abs(places - peak[:, None]) > 1.5 * np.diff(places[:, :2])
        return lines[summits][np.argsort(-heights[summits])[:_RIVALS]]
