"""Value at risk and expected shortfall of simulated losses, their errors and their shares."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._types import Array

CAP_NOTE = (
    "A short position's loss has no mean when it is revalued exactly. So the expected shortfall "
    "caps the worst hundredth of the tail. At the 1% level, that means that losses beyond the "
    "0.01% quantile count as that quantile."
)
_NO_MEAN = (
    "Expected shortfall does not exist and is reported as inf: under some posterior draws the loss "
    "has no mean. Value at risk is unaffected. On a short series the gamma filter allows such "
    'draws, and method="lognormal" or a narrower prior on sigma is the cure. Beyond one step it '
    "also happens when leverage meets Student-t errors or r < 1; then leave one of them out."
)
_RULED_BY_CAP = (
    "Expected shortfall does not exist and is reported as inf: a short position's loss has no mean "
    "when it is revalued exactly. This one is so volatile that the worst hundredth of its tail "
    "would dominate the figure even when capped. Use the value at risk, which is unaffected, or a "
    "shorter horizon."
)
_RULED_BY_GAINS = (
    "The scenario's expected loss does not exist and is reported as -inf: revalued exactly, a long "
    "position's gain has no mean, and its best paths would dominate this figure even when capped. "
    "Use the value at risk, which is unaffected, or a shorter horizon."
)
_CAPPED_GAINS = 0.001  # Of the paths.
_CAPPED_SHARE = 0.01  # Of the tail.
_RULING_SHARE = 0.5  # Of the mean excess over the value at risk, from which the cap rules it.
_NEAR = 0.25  # The paths near a quantile reach this share of the tail's to either side.
_LARGE_ERROR = 0.1  # Of a figure.


class Tail(NamedTuple):
    """Simulated losses, and what decides their shortfall."""

    losses: Array
    levels: Array
    has_mean: bool
    is_capped: bool = False
    has_wild_gains: bool = False  # As a long position has when it is revalued exactly.

    def _quantiles(self, levels: Array) -> Array:
        return np.quantile(self.losses, 1 - levels)

    def _quantile_errors(self, levels: Array) -> Array:
        # The count of paths beyond the true quantile is binomial.
        wobble = np.sqrt(levels * (1 - levels) / len(self.losses))
        low, high = self._quantiles(np.array([levels + wobble, np.maximum(levels - wobble, 0)]))
        return (high - low) / 2

    def _caps(self) -> Array:
        if not self.is_capped:
            return np.full(len(self.levels), np.inf)
        return self._quantiles(_CAPPED_SHARE * self.levels)

    def figures(self) -> Array:
        """Return value at risk and expected shortfall, a row per level."""
        rows = []
        for bound, cap in zip(self._quantiles(self.levels), self._caps(), strict=True):
            shortfall = np.minimum(self.losses[self.losses >= bound], cap).mean()
            # The figure would then be little but the cap, which varies manyfold with the seed.
            from_cap = _CAPPED_SHARE * (cap - bound)
            is_ruled = self.is_capped and from_cap > _RULING_SHARE * (shortfall - bound) > 0
            rows.append((bound, shortfall if self.has_mean and not is_ruled else np.inf))
        return np.array(rows)

    def _has_shortfall(self) -> Array:
        return np.isfinite(self.figures()[:, 1])

    def variables(self) -> dict[str, Array]:
        """Return those figures and their Monte Carlo errors, by name and over the levels."""
        bounds, shortfalls = self.figures().T
        limits = zip(bounds, self._caps(), strict=True)
        excess = np.array([np.clip(self.losses, bound, cap).std() for bound, cap in limits])
        errors = excess / (self.levels * math.sqrt(len(self.losses)))
        if self.is_capped:
            errors += _CAPPED_SHARE * self._quantile_errors(_CAPPED_SHARE * self.levels)
        return {
            "value_at_risk": bounds,
            "expected_shortfall": shortfalls,
            "value_at_risk_error": self._quantile_errors(self.levels),
            "expected_shortfall_error": np.where(np.isfinite(shortfalls), errors, np.inf),
        }

    def mean(self) -> float:
        """Return the expected loss, with any wild gains capped as wild losses are."""
        if not self._has_shortfall().all():
            return np.inf
        losses = np.minimum(self.losses, self._caps().max())
        if not self.has_wild_gains:
            return float(losses.mean())
        floor, middle = np.quantile(losses, [_CAPPED_GAINS, 0.5])
        losses = np.maximum(losses, floor)
        from_cap = _CAPPED_GAINS * (middle - floor)
        is_ruled = from_cap > _RULING_SHARE * np.maximum(middle - losses, 0).mean()
        return -np.inf if is_ruled else float(losses.mean())

    def shortfall_shares(self, parts: Array) -> Array:
        """Split the shortfall among `parts` of the loss over (path, part), over (part, level)."""
        shares = []
        for bound, cap in zip(self._quantiles(self.levels), self._caps(), strict=True):
            beyond = self.losses >= bound
            counted = np.ones(beyond.sum())
            np.divide(cap, self.losses[beyond], counted, where=self.losses[beyond] > cap)
            shares.append(np.mean(counted[:, None] * parts[beyond], axis=0))
        return np.where(self._has_shortfall(), np.transpose(shares), np.inf)

    def quantile_shares(self, parts: Array) -> Array:
        """Do the same for the value at risk, by each part's mean over the paths near it."""
        shares = []
        for level in self.levels:
            low, bound, high = self._quantiles(level * np.array([1 + _NEAR, 1, 1 - _NEAR]))
            means = parts[(self.losses >= low) & (self.losses <= high)].mean(axis=0)
            if abs(means.sum() - bound) < 0.1 * abs(bound):
                shares.append(means * bound / means.sum())
            else:  # A value at risk near 0 cannot be reached by scaling.
                sizes = np.abs(means) / (np.abs(means).sum() or 1.0)
                shares.append(means + (bound - means.sum()) * sizes)
        return np.transpose(shares)


def doubts_about_risk(risk: xr.Dataset, is_capped: bool) -> list[str]:
    """Explain an infinite shortfall, and say if a Monte Carlo error is large."""
    doubts = []
    if np.isinf(risk["expected_shortfall"]).any():
        doubts.append(_RULED_BY_CAP if is_capped else _NO_MEAN)
    if any(np.isneginf(x).any() for name, x in risk.items() if "expected_loss" in str(name)):
        doubts.append(_RULED_BY_GAINS)
    if "value_at_risk_error" not in risk:
        return doubts
    # The distance between the two figures is the yardstick where a drift puts one of them near 0.
    spread = (risk["expected_shortfall"] - risk["value_at_risk"]).where(np.isfinite, 0.0)
    for name in ("value_at_risk", "expected_shortfall"):
        size = abs(risk[name]).clip(min=spread).where(lambda x: np.isfinite(x) & (x > 0))
        share = float((risk[f"{name}_error"] / size).fillna(0.0).max())
        if share > _LARGE_ERROR:
            doubts.append(
                f"The {name.replace('_', ' ')} has a Monte Carlo error of {share:.0%}, so another "
                "seed would give another figure. Raise simulations in value_at_risk."
            )
            break
    return doubts
