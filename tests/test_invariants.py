"""One answer by every route, whatever the options, calendar, gaps, zeros and late starts."""

import json
import warnings
from dataclasses import dataclass
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main

DAYS = 700
QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
CALENDARS = {
    "weekdays": pd.bdate_range("2015", periods=DAYS),
    "every day": pd.date_range("2015", periods=DAYS),
    "six days": pd.bdate_range("2015", periods=DAYS, freq="C", weekmask="1111101"),
    "Gulf": pd.bdate_range("2015", periods=DAYS, freq="C", weekmask="1111001"),
    "weekly": pd.date_range("2005", periods=DAYS, freq="W"),
    "hours": pd.date_range("2015", periods=DAYS, freq="h", tz="Asia/Tokyo"),
    "none": pd.RangeIndex(DAYS),
}
CASES = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]


@dataclass
class Case:
    """Three series, of which A has the quirks, with the options and inputs to fit them."""

    returns: pd.DataFrame
    options: dict
    realized: pd.DataFrame | None
    covariates: dict

    def inputs(self, names):
        measure = {} if self.realized is None else {"realized": self.realized[names]}
        return self.options | self.covariates | measure

    def risk(self, idata, **options):
        later = {name: x.iloc[DAYS:] for name, x in self.covariates.items()}
        later = {name: x.iloc[: options.get("horizon", 1)] for name, x in later.items()}
        return gg.value_at_risk(idata, 0.05, **options, **later, **QUIET)


def drawn_case(seed, sigma2=0.03):
    rng = np.random.default_rng(seed)
    index = list(CALENDARS.values())[seed % len(CALENDARS)]
    volatility = gg.simulate(DAYS, 0, 0.95, sigma2, size=3, random_seed=seed)["volatility"].values
    if seed % 4 == 1:
        volatility = volatility * np.where(getattr(index, "day_of_week", 0) == 2, 1.8, 1.0)
    errors = 0.6 * rng.normal(size=DAYS) + 0.8 * rng.normal(size=(3, DAYS))
    returns = pd.DataFrame((volatility * errors).T, index, list("ABC"))
    options = {name: bool(rng.random() < 0.5) for name in ("skew", "leverage", "in_mean")}
    options["seasonal"] = isinstance(index, pd.DatetimeIndex) and seed % 2 == 1
    options |= {
        "components": int(rng.integers(1, 3)),
        "mean": rng.choice(["constant", "ar1"]).item(),
    }
    if options["mean"] == "constant" and seed % 3 == 0:
        options["arma"] = (2, 1) if seed % 2 else (1, 0)
    quirks = np.arange(DAYS) < DAYS - 8  # The last days stay plain, so that all can be scored.
    if rng.random() < 0.5:
        returns.loc[quirks & (rng.random(DAYS) < 0.25), "A"] = 0.0
    if rng.random() < 0.5:
        returns.loc[quirks & (rng.random(DAYS) < 0.05), "A"] = np.nan
    if rng.random() < 0.5:
        returns.iloc[: rng.integers(50, 250), 0] = np.nan
    realized = None
    if rng.random() < 0.3:
        realized = pd.DataFrame(volatility.T * rng.lognormal(0, 0.3, (DAYS, 3)), index, list("ABC"))
    covariates = {}
    if rng.random() < 0.4:
        whole = pd.RangeIndex(DAYS + 22)
        if isinstance(index, pd.DatetimeIndex):
            whole = pd.date_range(index[0], periods=DAYS + 22, freq=index.freq)
        role = rng.choice(["covariates", "scale_covariates", "mean_covariates"]).item()
        covariates[role] = pd.DataFrame({"trend": np.linspace(0, 1, DAYS + 22)}, whole)
    return Case(returns, options, realized, covariates)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*treated as gaps")
        case = drawn_case(request.param)
        if not isinstance(case.returns.index, pd.DatetimeIndex):
            case.covariates = {}  # Undated ones must have the returns' very length.
        case.portfolio = gg.fit_portfolio(case.returns, **case.inputs(list("ABC")), **QUIET)
    return case


pytestmark = pytest.mark.filterwarnings("ignore:(?s).*treated as gaps")
FIGURES = ["volatility_now_annualised", "volatility_long_run_annualised", "half_life"]


@pytest.mark.thorough
def test_a_series_is_the_same_alone_among_many_and_in_a_portfolio(case):
    many = gg.fit_many(case.returns[["A"]], **case.inputs(["A"]), **QUIET)["A"]
    alone = gg.fit(case.returns["A"], **case.inputs("A"), **QUIET)
    routes = [(many, 1e-3), (case.portfolio.sel(series="A"), 1e-3), (alone, 0.08)]
    joint = gg.summary(case.portfolio, check=False, **QUIET).sel(series="A")
    risk = case.risk(case.portfolio)["value_at_risk"].sel(series="A")
    for idata, tolerance in routes:
        report = gg.summary(idata, check=False, **QUIET)
        for name in FIGURES[: 2 if idata is alone else 3]:
            assert float(report[name]) == pytest.approx(float(joint[name]), rel=tolerance), name
        assert float(case.risk(idata)["value_at_risk"]) == pytest.approx(
            float(risk), rel=tolerance / 2
        )


@pytest.mark.thorough
@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("weights", [None, {"A": 2, "B": -1}])
def test_a_backtests_day_is_the_risk_of_a_fit_to_the_days_before(case, horizon, weights, request):
    if (request.node.callspec.params["case"], horizon, bool(weights)) == (39, 1, True):
        reason = "Metropolis fails its checks for about one seed in 130 on this series, and warns"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=UserWarning, strict=False))
    names = list("AB") if weights else "A"
    plan = {"level": 0.05, "horizon": horizon, "weights": weights, **QUIET}
    plan["simulations"] = 100_000 if weights else 400_000  # One series' paths are cheap.
    returns = case.returns[names]
    test = gg.backtest(
        returns, start=-horizon, max_draws=1000, known_ahead=True, **plan, **case.inputs(names)
    )
    fit = gg.fit_portfolio if weights else gg.fit
    inputs = case.inputs(names)
    if case.realized is not None:  # An undated measure must have the returns' very length.
        inputs["realized"] = inputs["realized"][:-horizon]
    idata = fit(returns[:-horizon], **inputs, **QUIET)
    risk = gg.value_at_risk(idata, **plan, **case.covariates)
    for name in ("value_at_risk", "expected_shortfall"):
        assert test[name].item() == pytest.approx(risk[name].item(), rel=0.025)


@pytest.mark.thorough
def test_units_order_other_series_and_storage_change_no_book(case, tmp_path):
    book = {"weights": {"A": 2, "B": -1, "cash": 3}, "horizon": 4}
    risk = case.risk(case.portfolio, **book)["value_at_risk"].item()
    case.portfolio.to_netcdf(str(tmp_path / "book.nc"))
    stored = az.from_netcdf(tmp_path / "book.nc")
    assert case.risk(stored, **book)["value_at_risk"].item() == risk
    selected = stored.sel(series=["B", "A"])
    assert case.risk(selected, **book)["value_at_risk"].item() == pytest.approx(risk, rel=0.015)
    other = gg.fit_portfolio(case.returns[["B", "A"]] / 100, **case.inputs(["B", "A"]), **QUIET)
    assert 100 * case.risk(other, **book)["value_at_risk"].item() == pytest.approx(risk, rel=0.04)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [*range(6), *CASES[7:]])
def test_constant_volatility_is_annualised_as_the_samples(seed):
    case = drawn_case(seed, sigma2=1e-12)
    y = case.returns["A"].dropna()
    years = len(case.returns.loc[y.index[0] :]) / 252
    if isinstance(y.index, pd.DatetimeIndex):
        years = (y.index[-1] - y.index[0]) / pd.Timedelta(days=365.25)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default prior on phi")
        idata = gg.fit(case.returns["A"], **case.options, **QUIET)
    annual = gg.summary(idata, check=False, **QUIET)["volatility_long_run_annualised"]
    assert float(annual) == pytest.approx(np.sqrt((y**2).sum() / years), rel=0.05)


# A desk's portfolio: two stocks, their index and perhaps a coin. The last row is a Monday.
HOLDINGS = {"A": 200.0, "B": 100.0}
DESKS = {
    "holiday": {"holiday": True},
    "factor": {"factors": "INDEX"},
    "factor and holiday": {"factors": "INDEX", "holiday": True},
    "coin": {"coin": True},
    "coin as a factor": {"coin": True, "factors": "COIN"},
}


@dataclass
class Desk:
    prices: pd.DataFrame
    factors: str | None

    def __post_init__(self):
        self.returns = gg.log_returns(self.prices)
        self.friday = self.returns[: self.returns.index[-1] - pd.Timedelta(days=3)]
        self.fit = gg.fit_portfolio(self.friday, factors=self.factors, draws=250, **QUIET)


@cache
def desk_of(name):
    plan = DESKS[name]
    rng = np.random.default_rng(5)
    days = pd.date_range(end="2024-06-24", periods=560, name="date")
    coin, index = gg.simulate(560, 0, 0.9, 0.02, size=2, random_seed=5)["returns"].to_numpy()
    leader = coin if plan.get("factors") == "COIN" else index
    moves = {name: leader + 0.5 * rng.normal(size=560) for name in HOLDINGS}
    moves = pd.DataFrame(moves | {"INDEX": index, "COIN": coin}, days)
    moves.loc[days.day_of_week > 4, ["A", "B", "INDEX"]] = np.nan
    if not plan.get("coin"):
        moves = moves.drop(columns="COIN").dropna()
    prices = 100 * np.exp(moves.cumsum() / 100)
    if plan.get("holiday"):  # One holding is shut on the last two days.
        prices.iloc[-2:, 1] = np.nan
    return Desk(prices, plan.get("factors"))


EVERY_DESK = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "factor" else pytest.mark.thorough) for x in DESKS]
)


@EVERY_DESK
def test_the_risk_the_summary_and_the_command_agree_on_a_day(name, tmp_path, capsys):
    desk = desk_of(name)
    question = {"weights": HOLDINGS, "log_units": "percent", "level": 0.05, **QUIET}
    risk = gg.value_at_risk(desk.fit, **question)["value_at_risk"].item()
    usual = desk.friday[list(HOLDINGS)].dropna().mul(pd.Series(HOLDINGS)).sum(axis=1).std() / 100
    assert risk == pytest.approx(1.645 * usual, rel=0.4)
    report = gg.summary(desk.fit, **question)
    assert report["value_at_risk"].sel(horizon=1).item() == pytest.approx(risk, rel=0.04)
    desk.fit.to_netcdf(str(tmp_path / "fit.nc"))
    desk.prices[: desk.friday.index[-1]].to_csv(tmp_path / "prices.csv")
    flags = ["--weights", "A=200,B=100", "--level", "0.05", "--json", "--seed", "1"]
    assert main([str(tmp_path / "prices.csv"), "--from-fit", str(tmp_path / "fit.nc"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["value_at_risk"]["1"] == pytest.approx(
        risk, rel=0.04
    )


@EVERY_DESK
def test_a_backtest_scores_the_risk_that_was_reported_the_day_before(name):
    desk = desk_of(name)
    question = {"weights": HOLDINGS, "level": 0.05, "simulations": 50_000, **QUIET}
    test = gg.backtest(
        desk.returns, start=len(desk.friday), factors=desk.factors, draws=250, **question
    )
    risk = gg.value_at_risk(desk.fit, **question)["value_at_risk"].item()
    assert test["value_at_risk"][-1].item() == pytest.approx(risk, rel=0.04)
    assert test["days"] == 1
    gain = desk.returns[list(HOLDINGS)].iloc[-1].mul(pd.Series(HOLDINGS)).sum()
    assert test["returns"][-1].item() == pytest.approx(gain)


@EVERY_DESK
def test_the_covariance_is_that_of_the_paths(name):
    fit = desk_of(name).fit
    matrix = gg.covariance(fit, horizon=7, simulations=10_000, random_seed=1).to_numpy()
    paths = gg.forecast(fit, 7, simulations=40_000, random_seed=1)["returns"].sum("horizon")
    sampled = np.cov(paths.to_numpy().reshape(-1, len(matrix)).T)
    deviations = np.sqrt(sampled.diagonal())
    assert (abs(matrix - sampled) / np.outer(deviations, deviations)).max() < 0.1


@EVERY_DESK
@pytest.mark.filterwarnings("ignore:The next step is Saturday")  # So it is, if the coin is held.
def test_contributions_add_up_also_in_a_selection(name):
    desk = desk_of(name)
    some = desk.fit.sel(series=["A", "B"])
    weights = HOLDINGS | ({desk.factors: -100.0} if desk.factors else {})
    risk = gg.value_at_risk(some, horizon=4, weights=weights, simulations=5000, **QUIET)
    assert risk["contribution"].sum().item() == pytest.approx(risk["expected_shortfall"].item())
    assert risk["value_at_risk_contribution"].sum().item() == pytest.approx(
        risk["value_at_risk"].item()
    )


@EVERY_DESK
def test_new_days_give_the_same_together_or_one_at_a_time(name):
    desk = desk_of(name)
    fit = gg.fit_portfolio(desk.returns[:-9], factors=desk.factors, draws=250, **QUIET)
    fit = fit.sel(draw=slice(0, None, 10))
    new = desk.returns[-9:]
    together = gg.covariance(fit, new, history=True)
    for days in (1, 4, 7):
        so_far = gg.covariance(fit, new[:days], history=True)
        np.testing.assert_allclose(so_far, together[:days], rtol=1e-9)
    question = {"weights": HOLDINGS, "simulations": 5000, **QUIET}
    appended, whole = (gg.value_at_risk(fit, returns=x, **question) for x in (new, desk.returns))
    assert appended["value_at_risk"].item() == pytest.approx(
        whole["value_at_risk"].item(), rel=0.02
    )
