"""The adapter through which ``az.lfo_cv`` refits a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._arguments import documented
from .._seeds import as_seed_sequence, stream
from .._types import Posterior, PyMCModel, Seed
from ..data.calendar import span_of
from ..data.containers import to_utc
from ..filtering.pointwise import step_terms
from ..model.spec import MEASURE
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.labels import as_dataset
from ..records.new_data import NewData
from ..storage.loading import find_model, load, read_draws, record_of
from ..updating.days import with_new_days
from .single import fit

if TYPE_CHECKING:
    from arviz_stats.loo import SamplingWrapper

# From the data with its future hidden, and a seed, to a new result.
Refit = Callable[[xr.DataArray, Any], Any]


def _refit_stored(stored: BuiltinFit, kwargs: dict[str, Any]) -> tuple[Refit, NewData]:
    spec = stored.specs[0]
    dates = stored.index
    if stored.zone is not None:  # A refit may keep another clock, so it needs true instants.
        clock = (spec.season and spec.season.clock) or stored.zone
        dates = to_utc(dates, stored.zone).tz_localize("UTC").tz_convert(clock)
    inputs: dict[str, Any] = {}
    for role, values in stored.covariates.items():
        inputs[role] = pd.DataFrame(values, dates, list(spec.centres[role]))
    if spec.features.measured:
        inputs[MEASURE] = pd.Series(stored.measure, dates)
    arguments = spec.refit_arguments()

    def refit(hidden: xr.DataArray, seed: Any) -> Any:
        stop = span_of(hidden.to_numpy()).stop
        past = pd.Series(hidden.to_numpy(), dates).iloc[:stop]
        so_far = {name: x.iloc[:stop] for name, x in inputs.items()}
        return fit(past, random_seed=seed, **so_far, **arguments, **kwargs)

    return refit, NewData(returns=pd.Series(stored.y.to_numpy(), dates), **inputs)


def _refit_model(
    model: Any, name: str, measure: Any, kwargs: dict[str, Any]
) -> tuple[Refit, NewData]:
    import pymc as pm
    import pytensor.tensor as pt

    def refit(hidden: xr.DataArray, seed: Any) -> Any:
        data = hidden.to_numpy() if measure is None else np.stack([hidden, measure])
        values = pt.as_tensor(data.astype(model[name].dtype))
        return pm.sample(model=pm.observe(model, {name: values}), random_seed=seed, **kwargs)

    return refit, NewData()


@documented
def lfo_wrapper(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    **sample_kwargs: Any,
) -> SamplingWrapper:
    """Return the ``SamplingWrapper`` for leave-future-out cross-validation with ``az.lfo_cv``.

    It needs ArviZ 1, and a ``log_likelihood`` group from `compute_log_likelihood`.

    Parameters
    ----------
    **sample_kwargs
        For each refit, by `fit` or, with a model, by ``pm.sample``.

    Returns
    -------
    arviz.SamplingWrapper

    See Also
    --------
    backtest : Score forecasts out of sample, with any version of ArviZ.

    References
    ----------
    Buerkner, P.-C., Gabry, J. and Vehtari, A. (2020). Approximate leave-future-out
    cross-validation. Journal of Statistical Computation and Simulation 90.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> import arviz as az
    >>> idata = gg.fit(returns, log_likelihood=True, random_seed=1)
    >>> if hasattr(az, "lfo_cv"):
    ...     wrapper = gg.lfo_wrapper(idata)
    ...     scores = az.lfo_cv(idata, wrapper, min_observations=490, forecast_horizon=1)
    """
    base = _compat.sampling_wrapper()
    fitted = load(idata, model, var_name)
    if fitted.y.ndim > 1:
        raise ValueError("az.lfo_cv takes one series; for several, use backtest.")
    source = find_model(idata, Draws.read(idata), model)
    seed_sequence = as_seed_sequence(random_seed)
    kwargs = {"progressbar": False, **sample_kwargs}
    block = None
    if isinstance(source, BuiltinFit):
        refit, whole = _refit_stored(source, kwargs)
    else:
        block = source
        refit, whole = _refit_model(block, fitted.name, fitted.measure, kwargs)
    seen = np.flatnonzero(fitted.y.notnull())  # ArviZ counts these, and not the gaps.

    class Wrapper(base):  # type: ignore[misc, valid-type]
        def sel_observations(self, idx: Any) -> tuple[int, np.ndarray]:
            return int(seen[idx].min()), seen[idx]

        def sample(self, cutoff: int) -> Any:
            hidden = fitted.y.copy(
                data=np.where(np.arange(len(fitted.y)) < cutoff, fitted.y, np.nan)
            )
            return refit(hidden, stream(seed_sequence, cutoff))

        def get_inference_data(self, result: Any) -> Any:
            return result

        def log_likelihood__i(self, excluded: np.ndarray, result: Any) -> xr.DataArray:
            # A refit saw fewer returns than the block holds, which `load` would warn of.
            draws = read_draws(result, block)
            refitted = record_of(find_model(result, draws, block), draws, fitted.name)
            again = with_new_days(refitted, whole)
            terms = as_dataset(again, {"terms": step_terms(again, None)}, per_draw=True)["terms"]
            return terms.assign_coords({again.time: fitted.index}).isel({again.time: excluded})

    return Wrapper(model=source, idata_orig=idata)
