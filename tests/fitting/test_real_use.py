"""Data that used to give a wrong answer without a word."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arch.data import core_cpi
from helpers import draws, fit, quietly
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare

RATES = gg.log_returns(gg.load_exchange_rates())
INFLATION = gg.log_returns(core_cpi.load().iloc[:, 0])


@pytest.mark.filterwarnings("ignore:The default prior on phi")
def test_two_modes_get_the_mass_that_plain_importance_sampling_gives():
    y = gg.simulate(3000, 0, 0.995, 0.001, nu=4, random_seed=2)["returns"].to_numpy()
    target = KernelTarget(prepare(y, Options(), Exogenous()), None)
    # Each half of the prior's range has one mode, which a fit cut to it finds.
    halves = [fit(y, priors={"phi": pm.Uniform.dist(*x)}) for x in [(0, 0.75), (0.9, 1)]]
    points = [target.coordinates({k: draws(x, k) for k in target.free}) for x in halves]
    laws = [stats.multivariate_t(z.mean(axis=0), 2 * np.cov(z.T), df=4, seed=1) for z in points]
    z = np.concatenate([law.rvs(10_000) for law in laws])
    logs = target.logp(z) - np.logaddexp(*(law.logpdf(z) for law in laws))
    expected = np.average(target.values(z)["phi"] < 0.75, weights=np.exp(logs - logs.max()))
    assert 0.5 < expected < 0.66
    assert np.mean(draws(fit(y), "phi") < 0.75) == pytest.approx(expected, abs=0.05)
    mode = gg.find_mode(y)
    height = target.logp_and_gradient(
        target.coordinates({k: np.array([x]) for k, x in mode.items()})[0], False
    )[0]
    assert height >= max(target.logp_and_gradient(x, False)[0] for x in z[::100])


@pytest.mark.thorough
def test_a_prior_that_overrules_the_data_is_named():
    series = gg.simulate(2000, 0, 0.3, 0.25, size=6, random_seed=0)["returns"]
    with pytest.warns(UserWarning, match="default prior on phi.*Uniform") as caught:
        for y in series:
            fit(y)
    assert len(caught) >= 4
    cured = quietly(fit, series[0], priors={"phi": pm.Uniform.dist(-1, 1)})
    assert np.quantile(draws(cured, "phi"), 0.025) < 0.3


@pytest.mark.parametrize("name", RATES)
def test_ordinary_daily_series_bring_no_warning(name):
    for returns in (RATES[name], RATES[name][-1000:], RATES[name][:500]):
        quietly(fit, returns, zeros="gap")


def test_coarse_rounding_is_refused_and_its_cure_works():
    rounded = INFLATION["1990":].round(1)
    for function in (fit, gg.find_mode):
        with pytest.raises(ValueError, match="coarsely rounded.*between -0.05 and 0.05"):
            function(rounded)
    noise = np.random.default_rng(0).uniform(-0.05, 0.05, len(rounded))
    assert gg.find_mode(rounded + noise)["mu"] == pytest.approx(rounded.median(), abs=0.03)


def test_inflation_can_be_fitted_and_prices_still_cannot():
    monthly = INFLATION["1985":"1994"]
    assert gg.find_mode(monthly, mean="ar1")["mu"] == pytest.approx(monthly.mean(), abs=0.03)
    with pytest.raises(ValueError, match='kind="returns"'):
        fit(monthly)
    idata = fit(monthly[:-24], kind="returns")
    assert gg.residuals(idata, monthly[-24:])["pit"].size == 24
    with pytest.raises(ValueError, match="looks like prices"):
        fit(gg.load_exchange_rates()["GBP"], mean="ar1")


def test_returns_that_span_missing_prices_are_noticed():
    data, rng = gg.simulate(3000, 0, 0.97, 0.02, random_seed=1), np.random.default_rng(1)
    prices = pd.Series(np.exp(data["returns"].cumsum() / 100), pd.bdate_range("2001", periods=3000))
    holed = prices.mask(rng.random(3000) < 0.2)
    with pytest.warns(UserWarning, match='span the missing prices.*spans="gap"'):
        gg.find_mode(gg.log_returns(holed))
    states = gg.smooth(quietly(fit, gg.log_returns(holed, spans="gap")), paths=False)
    assert float(states["volatility"].mean() / data["volatility"].mean()) == pytest.approx(
        1, abs=0.04
    )
    suspended = prices * np.where(np.arange(3000) > 2900, 1.06, 1)
    with pytest.warns(UserWarning, match="up to 21 steps"):
        gg.find_mode(gg.log_returns(suspended.mask(abs(np.arange(3000) - 2900.5) < 10)))
    for holidays in (prices.mask(rng.random(3000) < 0.04), prices.asfreq("D")):
        quietly(gg.find_mode, gg.log_returns(holidays))


def test_one_step_and_mean_covariates_are_recovered():
    days = pd.bdate_range("2010-01-04", periods=3005)
    friday = pd.DataFrame({"friday": days.day_of_week == 4}, days)  # Booleans, as from get_dummies.
    market = pd.Series(np.random.default_rng(0).normal(1, 2, 3005), days, name="market")
    paths = {"scale": 1 + 2 * friday["friday"].to_numpy(), "mu": 0.2 + 0.7 * market.to_numpy()}
    y = pd.Series(gg.simulate(3005, 0, 0.97, 0.02, **paths, random_seed=0)["returns"], days)
    inputs = {"scale_covariates": friday, "mean_covariates": market}
    idata = quietly(fit, y[:3000], **inputs)
    for name, value in {"phi": 0.97, "beta_scale": np.log(3), "beta_mean": 0.7, "mu": 0.2}.items():
        assert abs(draws(idata, name).mean() - value) < 3 * draws(idata, name).std() < 0.15, name
    volatility = gg.forecast_volatility(idata, 5, **inputs, random_seed=1)["volatility"]
    assert float(volatility[4] / volatility[3]) == pytest.approx(3, rel=0.1)
    returns = gg.forecast(idata, 5, **inputs, random_seed=1)["returns"].mean(["chain", "draw"])
    np.testing.assert_allclose(returns, paths["mu"][3000:], atol=0.25)
