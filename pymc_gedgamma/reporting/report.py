"""The summary in words."""

import html
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..kernels.methods import GAMMA
from ..model.spec import SEASON
from ..records.names import LOADING, NEXT_STEP, SPECIFIC
from .findings import verdict

_WIDTH = 100
_NOTICEABLE = 0.5
_NAMED_SHIFTS = 3


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _number(value: Any, unit: str = "") -> str:
    value = float(value)
    if np.isnan(value):
        return "none"
    return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")) + unit


def _table(rows: dict[str, Any], columns: list[str], corner: str = "") -> str:
    frame = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis(columns=corner)
    return frame.to_string(col_space=11)


def _horizons(s: xr.Dataset) -> list[int]:
    return s["horizon"].to_numpy().tolist() if "horizon" in s.dims else []


def _year(s: xr.Dataset) -> str:
    if "steps_per_year" in s and np.ptp(s["steps_per_year"].to_numpy()):
        return f"Each series is annualised by its own steps a year, {s.attrs['periods_basis']}."
    periods = s.attrs["periods_per_year"]
    return (
        f"A year is taken as {periods:,g} step{'s' * (periods != 1)}, {s.attrs['periods_basis']}."
    )


def _half_life(s: xr.Dataset, ending: str = "") -> xr.DataArray | None:
    return s.get(f"half_life{ending}", s.get(f"{SPECIFIC}half_life{ending}"))


def _volatility(s: xr.Dataset) -> Iterator[str]:
    unit = s.attrs["units"]

    def row(name: str, **at: Any) -> list[str]:
        return [_number(s[name + end].sel(at), unit) for end in ("", "_annualised")]

    rows = {f"now ({s.attrs['last_step']})": row("volatility_now")}
    for steps in _horizons(s):
        rows["in 1 step" if steps == 1 else f"in {steps} steps"] = row(
            "volatility_forecast", horizon=steps
        )
    rows["long run"] = row("volatility_long_run")
    yield _table(rows, ["per step", "annualised"], "Volatility")
    if "forecast_sd" in s:
        deviations = ", ".join(_number(x, unit) for x in s["forecast_sd"])
        horizons = ", ".join(map(str, _horizons(s)))
        yield f"The series itself has a forecast sd of {deviations} in {horizons} steps."
    slow, fast = _half_life(s), _half_life(s, "_fast")
    other = "" if fast is None else f", or {_number(fast)} for the fast component"
    what = "specific volatility" if LOADING in s else "volatility"
    if slow is not None and np.isfinite(slow):
        yield f"Half of a shock to {what} fades in {_number(slow)} steps{other}."


def _volatility_by_series(s: xr.Dataset) -> Iterator[str]:
    unit = s.attrs["units"]
    columns = {"now": s["volatility_now_annualised"]}
    for steps in _horizons(s):
        columns[f"in {steps}"] = s["volatility_forecast_annualised"].sel(horizon=steps)
    columns["long run"] = s["volatility_long_run_annualised"]
    frame = pd.DataFrame(
        {k: x.to_series().map(lambda v: _number(v, unit)) for k, x in columns.items()}
    )
    if LOADING in s:
        specific_share = s[f"{SPECIFIC}volatility_now"] / s["volatility_now"]
        specific = (specific_share * s["volatility_now_annualised"]).to_series()
        frame["specific now"] = specific.map(lambda v: _number(v, unit))
        for factor, loadings in s[LOADING].to_pandas().items():
            frame[f"on {factor}"] = loadings.map("{:.2f}".format)
    else:
        frame["half-life"] = s["half_life"].to_series().map(_number)
    if np.ptp(s["steps_per_year"].to_numpy()):
        frame["steps a year"] = s["steps_per_year"].to_series().map("{:,g}".format)
    if "contribution" in s and np.isfinite(s["expected_shortfall"][0]):
        share = s["contribution"].isel(horizon=0) / s["expected_shortfall"].isel(horizon=0)
        frame["share of ES"] = share.to_series().map("{:.0%}".format)
    elif "value_at_risk" in s and "contribution" not in s and "forecast_median" not in s:
        if "scenario" in s.attrs:
            losses = s["scenario_expected_loss"].isel(horizon=0).to_series()
            frame["scenario loss"] = losses.map(lambda v: _number(v, unit))
        frame["1-step VaR"] = (
            s["value_at_risk"].isel(horizon=0).to_series().map(lambda v: _number(v, unit))
        )
    yield f"Annualised volatility at {s.attrs['last_step']}, and some steps ahead"
    yield frame.rename_axis([None] * frame.index.nlevels).to_string(col_space=9)


def _span(steps: int) -> str:
    return f"over {steps:2} step{'s:' if steps > 1 else ': '}"


def _risk(s: xr.Dataset) -> Iterator[str]:
    whose = " of the portfolio" if "contribution" in s else ""
    if "position" in s.attrs:
        whose = f" of a position of {s.attrs['position']:,g}"
    unit = s.attrs["book_units" if whose else "units"]

    def figure(name: str, steps: int) -> str:
        return _number(s[name].sel(horizon=steps), unit)

    yield ""
    yield f"Losses{whose} at the {100 * float(s['level']):g}% level{s.attrs.get('losses_as', '')}"
    for steps in _horizons(s):
        yield (
            f"{_span(steps)} value at risk {figure('value_at_risk', steps)}, expected shortfall "
            f"{figure('expected_shortfall', steps)}"
        )
    if NEXT_STEP in s.attrs:
        yield f"The next step is taken to be {s.attrs[NEXT_STEP]}."
    if "value_at_risk_share" in s:
        shares = ", ".join(_number(x, unit) for x in s["value_at_risk_share"])
        yield f"As shares of a long position, those values at risk are {shares}."
    if "factor_contribution" in s and np.isfinite(total := s["expected_shortfall"][0]):
        by_factor = (s["factor_contribution"].isel(horizon=0) / total).to_series()
        listed = ", ".join(f"{x:.0%} is due to {name}" for name, x in by_factor.items())
        rest = float(s["specific_contribution"][0] / total)
        yield _wrapped(f"Of the next step's shortfall, {listed}, and {rest:.0%} is specific.")
    if "scenario" in s.attrs:
        yield ""
        yield f"The same, if the next step has {s.attrs['scenario']}"
        for steps in _horizons(s):
            mean, bound, shortfall = (
                figure(f"scenario_{x}", steps)
                for x in ("expected_loss", "value_at_risk", "expected_shortfall")
            )
            tail = f"value at risk {bound}, expected shortfall {shortfall}"
            yield f"{_span(steps)} expected loss {mean}, {tail}"


def _since_fit(s: xr.Dataset) -> str:
    days = int(s["days_since_fit"])
    until = s.attrs["fitted_until"]
    if s.attrs["ends_before_fit"]:
        return (
            f"These data are older than the fit, which ends at {until}. The report is for their "
            f"last step, {s.attrs['last_step']}."
        )
    if not days:
        return f"No step has passed since the fit, which ends at {until}."
    breaches = int(s["breaches_since_fit"].sum())
    among = ", counting every series" if s["breaches_since_fit"].ndim else ""
    text = (
        f"{days:,} step{' has' if days == 1 else 's have'} passed since the fit, which ends at "
        f"{until}. The one-step value at risk was breached {breaches} time{'s' * (breaches != 1)}"
        f"{among}, where {float(s['expected_breaches'].sum()):.1f} were expected."
    )
    if s["refit_advised"]:
        return f"{text} A refit is advised: {s.attrs['refit_reasons']}."
    if s.attrs["days_checked"] < 2:
        return f"{text} That is too few returns to check the model."
    return f"{text} The number of breaches and the size of the returns agree with the model."


def _intervals(s: xr.Dataset) -> Iterator[str]:
    names = {"forecast_median": "median", "forecast_lower": "2.5%", "forecast_upper": "97.5%"}
    table = s[list(names)].reset_coords(drop=True).to_dataframe().rename(columns=names)
    yield ""
    yield "Forecasts of the series itself, by steps ahead"
    yield table.map(_number).rename_axis([None] * table.index.nlevels).to_string(col_space=11)


def _parameters(s: xr.Dataset) -> Iterator[str]:
    debiased = "debiased_mean" in s
    names = [str(x) for x in s["parameter"].to_numpy()]
    width = max(map(len, ["Parameters", *names])) + 1
    yield (
        f"{'Parameters':{width}}{'mean':>10}{'sd':>9}{'95% interval':>22}"
        + (f"{'debiased':>10}" if debiased else "")
    )
    for name, x in zip(names, (s.isel(parameter=i) for i in range(len(names))), strict=True):
        interval = f"{float(x['lower']):.3g} to {float(x['upper']):.3g}"
        beside = f"{float(x['debiased_mean']):10.3g}" if debiased else ""
        line = f"{name:{width}}{float(x['mean']):10.3g}{float(x['sd']):9.2g}{interval:>22}{beside}"
        yield f"{line}   {x['meaning'].item()}".rstrip()


def _approximation(s: xr.Dataset) -> str:
    or_debias = ", or pass the fit to debias" if s.attrs.get("can_debias", True) else ""
    advice = f'To publish parameters, fit again with method="lognormal"{or_debias}.'
    if "shift" not in s:
        return f"The gamma filter is an approximation, and its bias was not measured here. {advice}"
    # In the standard deviations that the table shows, which are the fit's.
    shifts = abs(s["debiased_mean"] - s["mean"]) / s["sd"]
    shifts = shifts.to_series().sort_values(ascending=False)
    moved = shifts[shifts > _NOTICEABLE]
    if moved.empty:
        return (
            "The approximation in the gamma filter moves no parameter by half a posterior standard "
            "deviation."
        )
    listed = ", ".join(f"{name} by {x:.1f}" for name, x in moved.iloc[:_NAMED_SHIFTS].items())
    others = ", and others by less" if len(moved) > _NAMED_SHIFTS else ""
    return (
        f"The approximation in the gamma filter shifts {listed} posterior standard deviations"
        f"{others}. {advice}"
    )


def report(s: xr.Dataset) -> str:
    """Write a summary for a person."""
    lines = list(_volatility_by_series(s) if s["volatility_now"].ndim else _volatility(s))
    lines.append(_year(s))
    if f"volatility_now_{SEASON}" in s:
        lines.append(
            "Annualised figures are net of the seasonal pattern, and the others include it."
        )
    if "forecast_median" in s:
        lines += _intervals(s)
    elif "value_at_risk" in s and s["value_at_risk"].ndim == 1:
        lines += _risk(s)
    lines.append("")
    if s.attrs["notes"]:
        lines.append(_wrapped(s.attrs["notes"]))
    if "days_since_fit" in s:
        lines.append(_wrapped(_since_fit(s)))
    else:
        lines.append(_wrapped(verdict(s)))
    if s.sizes["parameter"]:
        lines += ["", *_parameters(s)]
    if s.attrs.get("priors"):
        lines.append(_wrapped(f"The priors are {s.attrs['priors']}."))
    if s.attrs["method"] == GAMMA.name and "days_since_fit" not in s:
        lines += ["", _wrapped(f"{_approximation(s)} {s.attrs.get('debiasing', '')}".rstrip())]
    return "\n".join(lines)


class Summary(xr.Dataset):
    """A Dataset that prints as a report, for as long as it holds all that the report needs."""

    __slots__ = ()

    def _report(self) -> str | None:
        try:
            return report(self)
        except (KeyError, TypeError, ValueError):
            return None

    def __repr__(self) -> str:
        return self._report() or super().__repr__()

    def _repr_html_(self) -> str:
        text = self._report()
        return f"<pre>{html.escape(text)}</pre>" if text else super()._repr_html_()
