from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import diffuse_days, fit, many_zeros, short_chains

import pymc_gedgamma as gg

FORECASTS = ["mean", "variance", "value_at_risk", "expected_shortfall"]


def backtest(returns, **options):
    return gg.backtest(returns, **{"random_seed": 1, "progressbar": False, "cores": 1, **options})


@pytest.mark.thorough
@diffuse_days
@pytest.mark.parametrize("method", ["gamma", "exact"])
@pytest.mark.parametrize("estimate", ["posterior", "mode"])
@pytest.mark.filterwarnings("ignore:.*windows have warnings")
def test_no_look_ahead(mark, weekday, method, estimate):
    options = {
        "start": 560,
        "refit_every": 15,
        "window": 200,
        "method": method,
        "estimate": estimate,
    }
    options |= {
        "leverage": True,
        "skew": True,
        "mean": "ar1",
        "draws": 50,
        "tune": 50,
        "max_draws": 10,
    }
    changed, later = mark.copy(), weekday.copy()
    changed.iloc[580:], later.iloc[581:] = [-30.0, 0.0, np.nan, 2.0] * 5, 3.0
    one, other = (
        backtest(mark, covariates=weekday, **options),
        backtest(changed, covariates=later, **options),
    )
    xr.testing.assert_equal(*(x[FORECASTS].isel(time=slice(21)) for x in (one, other)))
    assert one["variance"][21] != other["variance"][21]
    shorter = backtest(mark[:581], covariates=weekday, **options)
    xr.testing.assert_equal(shorter[FORECASTS], one[FORECASTS].isel(time=slice(21)))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_days_and_summaries_agree_with_the_other_functions(mark, method):
    returns, options = mark.mask(np.arange(600) == 550), {"skew": True, "method": method}
    result = backtest(returns, start=mark.index[500], estimate="mode", level=[0.01, 0.1], **options)
    mode, model = gg.find_mode(returns[:500], **options), gg.build_model(returns[:500], **options)
    states = gg.filter_states(mode, returns, model=model).isel(time=slice(500, None))
    pit = gg.residuals(mode, returns, model=model)["pit"][500:]
    np.testing.assert_allclose(result["log_score"].fillna(0), states["log_predictive"], rtol=1e-9)
    np.testing.assert_allclose(result["variance"], states["predicted_variance"], rtol=1e-6)
    np.testing.assert_allclose(result["pit"], pit, atol=1e-9)
    risk = gg.value_at_risk(mode, [0.01, 0.1], model=model)
    np.testing.assert_allclose(
        result["expected_shortfall"][0], risk["expected_shortfall"], rtol=1e-9
    )
    squares, variance = (
        (returns[500:] - states["predicted_mean"].to_numpy()) ** 2,
        result["variance"].to_numpy(),
    )
    assert result["days"] == 99
    assert float(result["srmse"]) == pytest.approx(np.sqrt(((squares - variance) ** 2).mean()))
    assert float(result["mae"]) == pytest.approx((squares - variance).abs().mean())
    assert float(result["qlike"]) == pytest.approx((np.log(variance) + squares / variance).mean())
    assert float(result["hit_rate"][1]) == pytest.approx(float((pit < 0.1).sum()) / 99)


@pytest.mark.thorough
@many_zeros
def test_a_failed_window_is_reported_and_the_rest_kept(mark, tmp_path):
    pegged = mark.copy()
    pegged.iloc[300:400] = 0.0
    with pytest.warns(UserWarning, match="1 windows failed"):
        result = backtest(pegged, start=200, refit_every=100, window=100, estimate="mode")
    assert ["constant" in text for text in result["failure"].to_numpy()] == [
        False,
        False,
        True,
        False,
    ]
    assert result["variance"].count() == 300
    result.to_netcdf(tmp_path / "backtest.nc")
    assert xr.load_dataset(tmp_path / "backtest.nc")["failure"].equals(result["failure"])


@pytest.mark.thorough
@many_zeros
@short_chains
def test_any_executor_gives_the_same_numbers():
    frame = gg.log_returns(gg.load_exchange_rates())[["GBP", "JPY"]][-300:]
    options = {"start": -40, "refit_every": 20, "draws": 300}
    inline = backtest(frame, **options)
    assert inline["mean_log_score"].dims == ("series",)
    with ThreadPoolExecutor(2) as threads:
        xr.testing.assert_equal(inline, backtest(frame, executor=threads, **options))
    xr.testing.assert_equal(inline, backtest(frame, cores=2, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 600}, "start=600"),
        ({"start": "soon"}, "not a date"),
        ({"start": 0.5}, "position"),
        ({"start": 5}, "too short"),
        ({"start": 598, "horizon": 5}, "fewer days than horizon"),
        ({"start": 300, "window": 0}, "window"),
        ({"start": 300, "estimate": "mean"}, "estimate"),
    ],
)
def test_bad_arguments(mark, options, message):
    with pytest.raises(ValueError, match=message):
        backtest(mark, **options)


@pytest.mark.thorough
@short_chains
@pytest.mark.skipif(not hasattr(az, "lfo_cv"), reason="az.lfo_cv needs ArviZ 1")
@pytest.mark.parametrize("by_hand", [False, True])
def test_leave_future_out_agrees_with_the_backtest(mark, by_hand):
    returns = mark.mask(np.arange(600) == 10)
    idata = fit(returns, log_likelihood=True)
    model = gg.build_model(returns) if by_hand else None
    wrapper = gg.lfo_wrapper(idata, model=model, random_seed=1, chains=2, draws=500, tune=300)
    lfo = az.lfo_cv(idata, wrapper, min_observations=589, forecast_horizon=1, pointwise=True)
    expected = backtest(returns, start=590, refit_every=1)["log_score"]
    np.testing.assert_allclose(lfo.elpd_i, expected, atol=0.05)


@pytest.mark.thorough
@short_chains
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_sums_of_several_days_agree_with_forecasts_and_see_no_later_day(mark, weekday, method):
    model = {"mean": "ar1", "leverage": True, "method": method, "scale_covariates": weekday}
    options = {"start": 590, "horizon": 5, "estimate": "mode", "level": 0.05, **model}
    options["known_ahead"] = True
    result = backtest(mark, simulations=40_000, **options)
    np.testing.assert_allclose(result["returns"], mark.rolling(5).sum()[594:])
    assert result.indexes["time"].equals(mark.index[590:596])
    idata = fit(mark[:590], **model, draws=20, tune=20).isel(chain=[0], draw=[0])
    for name, value in gg.find_mode(mark[:590], **model).items():
        name, _, column = name.rstrip("]").partition("[")
        idata["posterior"][name].loc[{"scale_covariate": column} if column else {}] = value
    own = {"returns": mark[590:593], "scale_covariates": weekday, "random_seed": 2}
    risk, terms = gg.value_at_risk(idata, 0.05, 5, **own), gg.forecast_volatility(idata, 5, **own)
    np.testing.assert_allclose(result["value_at_risk"][3], risk["value_at_risk"], rtol=0.03)
    np.testing.assert_allclose(result["variance"][3], terms["total_volatility"][4] ** 2, rtol=0.04)
    changed = backtest(mark.mask(np.arange(600) >= 593, 3.0)[:598], simulations=40_000, **options)
    xr.testing.assert_equal(changed[FORECASTS], result[FORECASTS].isel(time=slice(4)))


@pytest.mark.parametrize(
    "weights", [None, pytest.param({"DEM": 1, "JPY": 1}, marks=pytest.mark.thorough)]
)
def test_covariates_that_are_not_known_ahead_are_held(weekday, weights):
    returns = gg.log_returns(gg.load_exchange_rates())[-600:][list(weights or ["DEM"])]
    plan = {"start": 590, "horizon": 5, "estimate": "mode", "weights": weights}
    held = weekday.copy()
    held.iloc[592:, 1] = held.iloc[592, 1]
    changed = weekday.copy()
    changed.iloc[593:, 1] = 30.0

    def variances(covariates, known_ahead):
        test = backtest(returns, scale_covariates=covariates, known_ahead=known_ahead, **plan)
        return test["variance"].to_numpy()

    honest = variances(weekday, ["monday"])
    np.testing.assert_array_equal(variances(changed, ["monday"])[:3], honest[:3])
    assert honest[2] == pytest.approx(variances(held, True)[2], rel=0.1 if weights else 1e-9)
    assert variances(weekday, False)[2] != honest[2]
    with pytest.warns(UserWarning, match="known_ahead"):
        np.testing.assert_array_equal(variances(changed, None), variances(changed, True))
    with pytest.raises(ValueError, match="known_ahead names 'vix'"):
        variances(weekday, ["vix"])
