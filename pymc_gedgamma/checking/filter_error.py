"""An estimate of how far the normal filter leaves a posterior from the latent process's.

A closer likelihood has more nodes, and allows for the skew of ``ln h``. Weighting the draws by its
ratio to the filter's own likelihood shows how far each posterior mean would move. Where the two
differ much, the draws do not reach far enough, and the true shift is larger than its estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import softmax

from .._types import Array, PyMCModel
from ..inference.target import Values
from ..kernels.chunk import Chunk
from ..kernels.methods import METHODS
from ..model.problem import Problem
from ..model.spec import TIME
from ..records.builtin import BuiltinFit
from ..records.chunks import each_chunk
from ..records.draws import Draws
from ..records.fitted import Fitted

ERROR = "estimated_error"  # Its name among the sampler's statistics.
_DOUBTFUL = 0.5  # In posterior standard deviations.
_DRAWS = 200
_BY_CHANCE = 3.0  # Standard errors of a correlation.


def _missed(fitted: Fitted, cores: int | None) -> Array:
    """Return what the closer likelihood adds, over (series, draw)."""
    corrected = fitted.method.corrected
    assert corrected is not None
    out = np.empty((len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        chunk = chunk.own
        plain = fitted.method.log_likelihoods(chunk)
        out[chunk.series, chunk.draws] = corrected.log_likelihoods(chunk) - plain

    each_chunk(replace(fitted, progress=None), fill, cores)
    return out


def _largest_shift(fits: Sequence[Fitted], values: Values, cores: int | None) -> float:
    """Return it in posterior deviations, for some variables of one posterior and its draws."""
    few = [fitted.thinned(_DRAWS) for fitted in fits]
    missed = np.concatenate([_missed(fitted, cores) for fitted in few])
    if not np.isfinite(missed).all():
        return math.inf
    count = few[0].count
    columns = np.column_stack([x[few[0].numbers].reshape(count, -1) for x in values.values()])
    columns = columns[:, np.ptp(columns, axis=0) > 0].astype(float)
    standardised = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    shifts = softmax(missed, axis=1) @ standardised
    if len(missed) > 1:  # A series adds only noise to the shift of another series' parameters.
        covariances = (missed - missed.mean(axis=1, keepdims=True)) @ standardised / count
        noise = missed.std(axis=1, keepdims=True) / math.sqrt(count)
        shifts[np.abs(covariances) < _BY_CHANCE * noise] = 0.0
    return float(np.abs(shifts.sum(axis=0)).max(initial=0.0))


def error_of_problem(problem: Problem, values: Values, cores: int | None) -> float | None:
    """Return the error of draws from `fit`'s model, or None if its method has no estimate."""
    if METHODS[problem.spec.method].corrected is None:
        return None
    y = xr.DataArray(problem.y.to_numpy(), {TIME: problem.y.index.to_numpy()}, TIME)
    fitted = BuiltinFit.from_draws([problem.spec], [values], y, problem.covariates, problem.measure)
    return _largest_shift([fitted], values, cores)


def error_of_model(model: PyMCModel, draws: Draws, cores: int | None) -> float | None:
    """Do the same for a model block, over all its variables that use the normal filter."""
    from ..blocks.graphs import observed_variables  # They import PyMC.
    from ..blocks.record import BlockFit

    fits = []
    for rv in observed_variables(model):
        if METHODS[rv.owner.op.method].corrected is not None:
            fits.append(BlockFit.from_model(model, rv.name, draws))
    names = [x.name for x in (*model.free_RVs, *model.deterministics) if x.name in draws]
    if not fits or not names:
        return None
    # A deterministic path over time adds little to what its inputs show.
    free = {rv.name for rv in model.free_RVs}
    kept = [x for x in names if x in free or fits[0].steps not in draws.dataset[x].shape]
    return _largest_shift(fits, {name: draws[name] for name in kept or names}, cores)


def error_of_fit(fitted: Fitted, cores: int | None) -> float | None:
    """Do the same for either kind of record; of several series' own fits, return the largest."""
    if fitted.method.corrected is None:
        return None
    if isinstance(fitted, BuiltinFit):
        margins = fitted.margins
        fits = [margins.one(i) for i in range(len(fitted.rows))] if fitted.y.ndim > 1 else [fitted]
        return max(_largest_shift([one], one.values[0], cores) for one in fits)
    from ..blocks.record import BlockFit

    assert isinstance(fitted, BlockFit)
    return error_of_model(fitted.model, fitted.draws, cores)


def error_warning(error: float | None) -> list[str]:
    """Return a warning if an estimated error is large."""
    if error is None or error < _DOUBTFUL:
        return []
    return [
        f"The log-normal method's parameters may still be off, by very roughly {error:.1f} "
        "posterior standard deviations: its filter is strained by outliers or rough volatility. "
        'Student-t errors usually relieve it. Where method="exact" covers the model, that has no '
        "such error."
    ]
