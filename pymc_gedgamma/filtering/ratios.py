"""The verdict on a ratio of two standard deviations, the model's over the data's.

A check fails when that ratio is far enough from 1 to matter, and further than chance would take it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array

LONG_RUN = "long run"
SUMS = "sums"
OPENING_BARS = "opening bars"
PORTFOLIO = "portfolio"
_TOLERANCES = {LONG_RUN: 2.0, SUMS: 1.3, OPENING_BARS: 1.4, PORTFOLIO: 1.3}
_ERRORS = 3.5  # Standard errors of the log ratio.
_LARGEST_SCORE = 4.0  # One crash must not fail a check.


class Outcome(NamedTuple):
    """A check's ratio, and the standard error of its logarithm. The ratio is NaN if not made."""

    ratio: float = math.nan
    error: float = 0.0

    def fails(self, check: str) -> bool:
        """Tell whether the ratio is out of bounds."""
        bound = max(math.log(_TOLERANCES[check]), _ERRORS * self.error)
        with np.errstate(divide="ignore"):
            return bool(abs(np.log(self.ratio)) > bound)


def of_scores(scores: Array, kurtosis: float) -> Outcome:
    """Judge errors that have been divided by their predicted standard deviations."""
    scores = np.clip(scores[np.isfinite(scores)], -_LARGEST_SCORE, _LARGEST_SCORE)
    if not scores.any():
        return Outcome()
    # With few scores the logarithm has a long tail on one side, and the test must not use it.
    spread = float(np.sqrt(np.mean(scores**2)))
    error = math.sqrt((kurtosis - 1) / len(scores)) / 2
    return Outcome(1 / spread, error if spread < 1 else math.log1p(_ERRORS * error) / _ERRORS)
