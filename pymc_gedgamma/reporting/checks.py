"""Running all the summary's checks of a fit."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from ..fitting.copula.checks import lead_and_lag
from ..forecasting.calibration import check_position
from ..kernels.chunk import Chunk
from ..kernels.common import SIGMA2, R
from ..model.conflict import degeneracy
from ..predictive.position import Position
from ..records.chunks import affordable_draws, map_chunks
from ..records.fitted import Fitted
from ..records.labels import about, as_dataset
from ..records.names import SERIES
from ..updating.scores import normal_scores
from .data_checks import series_checks
from .diagnosis import CHECKS, residual_pvalues
from .findings import data_findings, labelled_outcomes, options_off
from .outlook import DRAWS, STEP_BUDGET


def _degeneracies(fitted: Fitted) -> list[str]:
    def check(chunk: Chunk) -> list[str]:
        return degeneracy(chunk.theta[:, R], chunk.theta[:, SIGMA2])

    found = map_chunks(fitted.thinned(DRAWS), check, 1, DRAWS)
    return [about(fitted, i, text) for i, texts in enumerate(found) for text in texts]


def run_checks(
    fitted: Fitted, present: xr.Dataset, position: Position | None, cores: int | None
) -> xr.Dataset:
    """Test the residuals, and compare the model with the data; attributes say what failed."""
    doubts = _degeneracies(fitted)
    scores = normal_scores(fitted, affordable_draws(fitted, DRAWS // 4, STEP_BUDGET), cores)
    if fitted.copula is not None:
        doubts += lead_and_lag(scores.T, fitted.y[SERIES].to_numpy())
    pvalues = np.array([residual_pvalues(x, fitted.index) for x in scores])
    result = as_dataset(fitted, {"residual_pvalue": pvalues}, last=pd.Index(CHECKS, name="check"))
    off = options_off(fitted)
    outcomes = series_checks(fitted.parts, present, scores, cores)
    doubts += data_findings(fitted, outcomes, off)
    result = result.assign(labelled_outcomes(fitted, outcomes).data_vars)
    outcome, findings = check_position(fitted, position, cores)
    if not math.isnan(outcome.ratio):
        result = result.assign(portfolio_ratio=outcome.ratio, portfolio_failed=bool(findings))
    doubts += findings
    return result.assign_attrs(doubts=" ".join(doubts), options_off="; ".join(off))
