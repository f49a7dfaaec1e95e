import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import constant_model, fit, many_zeros, quietly
from reference import FAST, LEVERED, MEASURE

import pymc_gedgamma as gg
from pymc_gedgamma.data.calendar import periods_in_a_year

POINT = {"alpha": -0.05, "phi": 0.95, "sigma2": 0.04, "r": 1.6}


@pytest.mark.parametrize(
    "options",
    [{}, FAST | LEVERED, FAST | LEVERED | MEASURE, {"method": "exact", "rho": -0.5, "kappa": -0.2}],
)
def test_long_run_volatility_is_that_of_a_long_draw(options):
    law = gg.RealizedGEDGammaSV if "xi" in options else gg.GEDGammaSV
    value = pm.draw(law.dist(**POINT, **options, steps=400_000), random_seed=1, mode="FAST_COMPILE")
    with pm.Model() as model:
        law("y", **POINT, **options, observed=value[..., :200])
    result = gg.summary({}, model=model, random_seed=1)
    assert float(result["volatility_long_run"]) == pytest.approx(
        np.atleast_2d(value)[0].std(), rel=0.025
    )
    assert float(result["half_life"]) == pytest.approx(np.log(0.5) / np.log(0.95))


def test_long_run_volatility_escapes_the_bias_in_level():
    y = gg.simulate(4000, 0.0, 0.9, 0.15, random_seed=1)["returns"]
    result = gg.summary(fit(y, errors="normal"), random_seed=1)
    level = result.sel(parameter="level")
    assert level["exact_mean"] - level["mean"] > 3 * level["sd"]
    assert float(result["volatility_long_run"]) == pytest.approx(float(y.std()), rel=0.05)


def test_figures_are_those_of_the_other_functions(mark_fit):
    result = quietly(gg.summary, mark_fit, level=0.05, units="%", random_seed=1)
    now, terms = gg.filter_states(mark_fit)["volatility"][-1], gg.forecast_volatility(mark_fit)
    assert float(result["volatility_now_annualised"]) == pytest.approx(
        float(now) * 252**0.5, rel=0.02
    )
    np.testing.assert_allclose(
        result["volatility_forecast"], terms["volatility"][[0, 4, 21]], rtol=0.03
    )
    risk = gg.value_at_risk(mark_fit, 0.05, 5, random_seed=2)["value_at_risk"]
    assert float(result["value_at_risk"].sel(horizon=5)) == pytest.approx(float(risk), rel=0.03)
    assert "The residuals look right" in str(result)
    assert result._repr_html_().startswith("<pre>Volatility")
    assert "Data variables" in repr(result[["mean"]])


def test_residuals_that_are_wrong_are_described():
    y = gg.simulate(2000, 0.0, 0.97, 0.1, random_seed=1)["returns"].to_numpy()
    text = " ".join(
        repr(gg.summary({}, model=constant_model(y, alpha=0, phi=0, sigma2=0.01))).split()
    )
    assert "clustering of volatility is left" in text
    assert "a guess, since there are no dates" in text


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [("B", 252), ("D", 365), ("W", 52), ("ME", 12), ("QE", 4), ("h", 8760)],
)
def test_periods_per_year_follow_from_the_dates(frequency, expected):
    dates = pd.date_range("1950", periods=400, freq=frequency)
    assert periods_in_a_year(xr.DataArray(np.ones(400), {"time": dates}))[0] == expected


@pytest.mark.thorough
@many_zeros
def test_the_check_of_sums_judges_the_forecasts_with_their_idle_steps():
    y = gg.simulate(4000, 0.0, 0.9, 0.02, random_seed=1)["returns"].to_numpy().copy()
    y[np.random.default_rng(0).random(len(y)) < 0.4] = 0.0
    idata = fit(y)

    def ratio():
        report = gg.summary(idata, check=False, random_seed=1, progressbar=False)
        return report.sel(data_check="sums")["data_ratio"].item()

    assert ratio() == pytest.approx(1, abs=0.15)
    # Forecasts that expect too few trades are too narrow, and the check must see that.
    attrs = idata["posterior"].attrs
    spec = json.loads(attrs["gedgamma_model"]) | {"idle_share": 0.8}
    attrs["gedgamma_model"] = json.dumps(spec)
    assert ratio() < 0.75
