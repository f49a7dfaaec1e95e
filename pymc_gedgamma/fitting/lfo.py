"""The adapter through which ``az.lfo_cv`` refits a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._checks import seed_sequence, stream
from ..filtering.pointwise import step_terms
from ..results.draws import Draws
from ..results.layout import MEASURE
from ..results.loading import load
from ..results.stored import StoredFit, find_model
from .single import fit

# From the data with its future hidden, and a seed, to a new result.
Refit = Callable[[xr.DataArray, Any], Any]


def _refit_stored(stored: StoredFit, kwargs: dict[str, Any]) -> tuple[Refit, dict[str, Any]]:
    spec, dates = stored.single_spec("az.lfo_cv"), stored.y.get_index(stored.y.dims[0])
    inputs = {
        k: pd.DataFrame(x, dates, list(spec.centres[k])) for k, x in stored.covariates.items()
    }
    if spec.measured:
        inputs[MEASURE] = pd.Series(stored.measure, dates)

    def refit(hidden: xr.DataArray, seed: Any) -> Any:
        past = hidden.to_series().loc[: hidden.to_series().last_valid_index()]
        own = {name: x.iloc[: len(past)] for name, x in inputs.items()}
        return fit(past, random_seed=seed, **own, **spec.options, **kwargs)

    return refit, {"returns": stored.y, **inputs}


def _refit_model(
    model: Any, name: str, measure: Any, kwargs: dict[str, Any]
) -> tuple[Refit, dict[str, Any]]:
    import pymc as pm
    import pytensor.tensor as pt

    def refit(hidden: xr.DataArray, seed: Any) -> Any:
        data = hidden.to_numpy() if measure is None else np.stack([hidden, measure])
        values = pt.as_tensor(data.astype(model[name].dtype))
        return pm.sample(model=pm.observe(model, {name: values}), random_seed=seed, **kwargs)

    return refit, {"model": model, "var_name": name}


def lfo_wrapper(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> Any:
    """Return the ``SamplingWrapper`` for leave-future-out cross-validation with ``az.lfo_cv``.

    It needs ArviZ 1, and a ``log_likelihood`` group from `compute_log_likelihood`.

    Parameters
    ----------
    idata, model, var_name, random_seed
        As in `smooth`; the variable must be a single series.
    **sample_kwargs
        For each refit, by `fit` or, with a model, by ``pm.sample``.

    Returns
    -------
    arviz.SamplingWrapper
    """
    base, fitted = _compat.sampling_wrapper(), load(idata, model, var_name)
    if fitted.y.ndim > 1:
        raise ValueError("az.lfo_cv takes one series; for several, use backtest.")
    source, root = find_model(idata, Draws.read(idata), model), seed_sequence(random_seed)
    kwargs = {"progressbar": False, **sample_kwargs}
    if isinstance(source, StoredFit):
        refit, whole = _refit_stored(source, kwargs)
    else:
        refit, whole = _refit_model(source, fitted.name, fitted.measure, kwargs)
    seen = np.flatnonzero(fitted.y.notnull())  # ArviZ counts these, and not the gaps.

    class Wrapper(base):  # type: ignore[misc, valid-type]
        def sel_observations(self, idx: Any) -> tuple[int, np.ndarray]:
            return int(seen[idx].min()), seen[idx]

        def sample(self, cutoff: int) -> Any:
            hidden = fitted.y.copy(
                data=np.where(np.arange(len(fitted.y)) < cutoff, fitted.y, np.nan)
            )
            return refit(hidden, stream(root, cutoff))

        def get_inference_data(self, result: Any) -> Any:
            return result

        def log_likelihood__i(self, excluded: np.ndarray, result: Any) -> xr.DataArray:
            again = load(result, **whole)
            terms = again.dataset({"terms": step_terms(again, None)}, per_draw=True)["terms"]
            return terms.isel({again.time: excluded})

    return Wrapper(model=source, idata_orig=idata)
