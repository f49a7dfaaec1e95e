"""The one way from ``(idata, model)``, and any new or future data, to a `Fitted`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data import alignment
from ..data.containers import as_numbers, as_table, on_clock
from ..kernels.common import Array, pack
from ..model.spec import ROLES, Covariates, Spec, paths_of
from ..parameters import COPULA, PATHS
from .draws import Draws
from .fitted import Copula, Evaluate, Fitted, Inputs
from .layout import MEASURE, QBAR, SAMPLE_DIMS, SCORES, SERIES
from .new_data import by_series, history_kept, labelled
from .stored import StoredFit, find_model


class MissingFuture(ValueError):
    """The model needs inputs for steps that the fit did not cover."""


@dataclass(frozen=True)
class _Steps:
    """The steps to run: some fitted ones, then any new ones, then the horizon."""

    y: xr.DataArray  # Over the first two.
    kept: int
    horizon: int
    dates: pd.Index | None  # Of the horizon, if the user named them.
    zone: str | None

    @classmethod
    def of(cls, old: xr.DataArray, returns: Any, horizon: int, dates: Any, zone: Any) -> "_Steps":
        y, kept, time = old, old.shape[-1], old.dims[-1]
        if returns is not None:
            y = labelled(returns, old, zone)
            if kept := history_kept(old, y):
                y = xr.concat([old[..., :kept], y], time)
        if dates is not None:
            dates = alignment.dates_on_clock(dates, zone, y.get_index(time))
            if len(dates) != horizon:
                raise ValueError(f"dates has {len(dates)} entries, and horizon is {horizon}.")
        return cls(y, kept, horizon, dates, zone)

    @property
    def index(self) -> pd.Index:
        return self.y.get_index(self.y.dims[-1])

    @property
    def new(self) -> pd.Index:
        return self.index[self.kept :]

    @property
    def added(self) -> int:
        """The number of steps that the fit knows nothing of."""
        return len(self.new) + self.horizon

    def __str__(self) -> str:
        parts = ["the new returns"] * bool(len(self.new))
        return " and ".join(parts + [f"{self.horizon} future steps"] * (self.horizon > 0))


def _added_covariates(
    role: str, given: Any, names: list[str], steps: _Steps, dates: pd.Index | None
) -> tuple[Array, pd.Index | None]:
    """Return the rows for the new returns and the horizon, and the horizon's dates if known."""
    if given is None:
        raise MissingFuture(f"Pass {role} with the columns {names} for {steps}.")
    table = alignment.covariate_table(given, role, steps.index, steps.zone, names)
    if isinstance(table.index, pd.DatetimeIndex) and isinstance(steps.index, pd.DatetimeIndex):
        if steps.horizon and not isinstance(dates, pd.DatetimeIndex):
            dates = alignment.next_dates(steps.index, table.index, role, steps.horizon)
        needed = steps.new.append(dates) if steps.horizon else steps.new
        return alignment.rows_on(table, role, needed).to_numpy(), dates
    past, future = table.iloc[: len(steps.new)], table.iloc[len(steps.new) :]
    if len(future) != steps.horizon:
        raise ValueError(
            f"{role} has {len(future)} rows after the last return, and needs {steps.horizon}."
        )
    parts = [(past, steps.new), (future, future.index)]
    return np.concatenate([alignment.rows_on(x, role, i) for x, i in parts if len(i)]), dates


def _measure(old: Array | None, given: Any, steps: _Steps) -> Array | None:
    """Return the realised measure over the fitted and new steps."""
    if old is None or not len(steps.new):
        if given is not None:
            raise ValueError("realized has no use here: the fit has none, or it holds it already.")
        return old
    if given is None:
        raise ValueError("Pass realized= for the new returns, with NaN where there is none.")
    if steps.y.ndim == 1:
        new = alignment.align_measure(given, steps.new, steps.zone).to_numpy()
    else:
        table = as_table(on_clock(given, MEASURE, steps.zone, steps.new), MEASURE)
        columns = by_series(table, steps.y, MEASURE).items()
        new = np.stack([alignment.align_measure(x, steps.new, None) for _, x in columns])
    return np.concatenate([old[..., : steps.kept], new], axis=-1)


def from_specs(specs: list[Spec], values: list[dict[str, Array]], x: Covariates) -> Evaluate:
    """Evaluate the inputs of `fit`'s model, from each series' draws and the covariates."""
    centred = [spec.centred(x) for spec in specs]

    def evaluate(numbers: Array) -> Iterator[Inputs]:
        for spec, draws, covariates in zip(specs, values, centred, strict=True):
            own = {name: value[numbers] for name, value in draws.items()}
            paths = {k: np.atleast_2d(path) for k, path in paths_of(own, covariates).items()}
            yield paths | {"theta": pack(own | spec.start), "ar": own.get("ar", np.zeros(1))}

    return evaluate


def _from_fit(stored: StoredFit, draws: Draws, steps: _Steps, given: dict[str, Any]) -> Fitted:
    for name in set(given) & set(PATHS):
        raise ValueError(f"{name} is for model blocks; a result of fit takes covariates= alone.")
    if len(stored.specs) != stored.y.size // stored.y.shape[-1]:
        raise ValueError(
            "idata holds only some of a portfolio's series; select from the result instead."
        )
    specs, covariates, dates = stored.specs, stored.covariates, steps.dates
    for role in ROLES:
        if role in covariates and steps.added:
            names = list(specs[0].centres[role])
            added, dates = _added_covariates(role, given.get(role), names, steps, dates)
            covariates[role] = np.r_[covariates[role][: steps.kept], added]
        elif role in given:
            raise ValueError(f"{role} has no use here: the fit has none, or it holds them already.")
    rows = steps.y.to_numpy().reshape(len(specs), -1)
    observed = np.stack([spec.observed(row) for spec, row in zip(specs, rows, strict=True)])
    needed = {
        *specs[0].priors,
        "alpha",
        "sigma2",
        *["sigma2_fast"] * ("phi_fast" in specs[0].priors),
    }
    values = [{name: draws[name] for name in needed}]
    copula = None
    if QBAR in stored.constant:
        theta = np.column_stack([draws[name] for name in COPULA])
        scores = stored.constant[SCORES].to_numpy().T[: steps.kept]
        copula = Copula(theta, stored.constant[QBAR].to_numpy(), scores)
    if stored.is_portfolio:
        chosen = Draws(draws.dataset[list(needed)].sel({SERIES: stored.y[SERIES]}))
        whole = {name: chosen[name] for name in needed}
        values = [{name: x[:, i] for name, x in whole.items()} for i in range(len(specs))]
    return Fitted(
        name=str(stored.y.name),
        method=specs[0].method,
        y=steps.y.copy(data=observed.reshape(steps.y.shape)),
        measure=_measure(stored.measure, given.get(MEASURE), steps),
        sample_coords=draws.coords,
        evaluate=from_specs(specs, values, covariates),
        horizon=steps.horizon,
        dates=dates,
        copula=copula,
        stored=True,
    )


def _given_path(name: str, value: Any, draws: Draws, y: xr.DataArray, length: int) -> Array:
    """Return a path that the user passed, over (draws or 1, ..., length)."""
    per_draw = isinstance(value, xr.DataArray) and bool(set(SAMPLE_DIMS) & set(value.dims))
    if isinstance(value, xr.DataArray):
        known = [*SAMPLE_DIMS * per_draw, *y.dims[:-1]]
        value = value.expand_dims([dim for dim in known if dim not in value.dims])
        value = value.transpose(*known, ...)
        value = value if value.ndim > len(known) else value.expand_dims("step", axis=-1)
    array = as_numbers(value, name)
    per_draw = per_draw or array.ndim == y.ndim + 2
    shape = (*(draws.shape if per_draw else ()), *y.shape[:-1], length)
    try:
        return np.broadcast_to(array, shape).reshape(-1, *y.shape[:-1], length)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


def _with_paths(base: Any, given: dict[str, Any], draws: Draws, steps: _Steps) -> Any:
    """Carry a model's mu, scale and drift over to new returns or into the future."""
    if not steps.added:
        for name in given:
            raise ValueError(f"{name} is for new returns; the model gives the fitted one.")
        return base
    sample, y = base(np.zeros(1, int)), steps.y
    for name in PATHS:
        if name not in given and np.any(np.ptp(sample[name], axis=-1) != 0):
            raise MissingFuture(
                f"{name} changes over time in this model, so pass {name}= for {steps}."
            )
    paths = {name: _given_path(name, value, draws, y, steps.added) for name, value in given.items()}

    def evaluate(numbers: Array) -> Inputs:
        values = base(numbers)
        for name in PATHS:
            if name not in paths:
                values[name] = values[name][..., :1]
                continue
            path = paths[name] if len(paths[name]) == 1 else paths[name][numbers]
            parts = (values[name][..., : steps.kept], steps.kept), (path, steps.added)
            shape = (len(numbers), *y.shape[:-1])
            values[name] = np.concatenate([np.broadcast_to(x, (*shape, n)) for x, n in parts], -1)
        return values

    return evaluate


def _from_model(
    model: Any, rv: Any, measure: Array | None, draws: Draws, steps: _Steps, given: dict[str, Any]
) -> Fitted:
    from . import graphs

    for name in set(given) & set(ROLES):
        raise ValueError(f"{name} is for results of fit; with a model, pass drift=, scale= or mu=.")
    base = graphs.input_evaluator(model, rv, draws)
    evaluate = _with_paths(base, {k: x for k, x in given.items() if k in PATHS}, draws, steps)
    return Fitted(
        name=rv.name,
        method=rv.owner.op.method,
        y=steps.y,
        measure=_measure(measure, given.get(MEASURE), steps),
        sample_coords=draws.coords,
        evaluate=lambda numbers: graphs.per_series(evaluate(numbers), steps.y.shape[:-1]),
        horizon=steps.horizon,
        dates=steps.dates,
    )


def load(
    idata: Any,
    model: Any = None,
    var_name: str | None = None,
    returns: Any = None,
    horizon: int = 0,
    dates: Any = None,
    **inputs: Any,
) -> Fitted:
    """Return the fitted series, or new `returns` under its draws, with `horizon` more steps."""
    for name in set(inputs) - {*PATHS, *ROLES, MEASURE}:
        raise TypeError(f"Unknown argument {name!r}.")
    draws, given = Draws.read(idata), {k: x for k, x in inputs.items() if x is not None}
    model = find_model(idata, draws, model)
    attrs = model.attrs if isinstance(model, StoredFit) else draws.dataset.attrs
    if isinstance(model, StoredFit):
        if var_name not in (None, model.y.name):
            raise ValueError("var_name is for model blocks; a result of fit has one variable.")
        steps = _Steps.of(model.y, returns, horizon, dates, attrs.get("time_zone"))
        fitted = _from_fit(model, draws, steps, given)
    else:
        from . import graphs

        rv = graphs.find_variable(model, var_name)
        y, measure, zone = graphs.observed_values(model, rv)
        steps = _Steps.of(y, returns, horizon, dates, zone)
        fitted = _from_model(model, rv, measure, draws, steps, given)
    fitted.attrs = {key: x for key, x in attrs.items() if key in ("series", "time_zone")}
    fitted.start = 0 if returns is None else steps.kept
    return fitted
