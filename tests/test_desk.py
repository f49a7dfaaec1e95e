"""What a risk desk brings: a file of positions, its own horizon, scenarios and new prices."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import fit, quietly

import pymc_gedgamma as gg
from pymc_gedgamma.backtesting.regulatory import regulatory_tests
from pymc_gedgamma.cli import main
from pymc_gedgamma.cli.holdings import read_holdings
from pymc_gedgamma.predictive.tails import Tail

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
PRICES = gg.load_exchange_rates()[["DEM", "CHF", "JPY"]][-400:]
RETURNS = gg.log_returns(PRICES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    PRICES[:-20].to_csv(folder / "old.csv")
    (folder / "first.csv").write_text("Ticker,Weight\nDEM,50%\nCHF,30%\nJPY,20%\n")
    flags = ["--holdings", str(folder / "first.csv"), "--draws", "250", "--output", str(folder)]
    assert main([str(folder / "old.csv"), *flags, "--seed", "1", "--json"]) == 0
    return folder


@pytest.fixture
def report(folder, tmp_path, capsys):
    def run(*flags, prices=PRICES, holdings=None, status=0):
        prices.to_csv(tmp_path / "new.csv")
        if holdings:
            (tmp_path / "held.csv").write_text(holdings)
            flags += ("--holdings", str(tmp_path / "held.csv"))
        stored = ["--from-fit", str(folder / "old_portfolio.nc"), "--seed", "1", "--json"]
        capsys.readouterr()
        assert main([str(tmp_path / "new.csv"), *stored, *flags]) == status
        printed = capsys.readouterr()
        return " ".join(printed.err.split()) if status else json.loads(printed.out)

    return run


def test_shares_are_valued_at_the_last_price_and_a_horizon_is_added(report):
    found = report("--horizon", "10", holdings="Symbol,Shares\nDEM,3\nchf,-1\nDEM,1\nCash,7\n")
    last = PRICES.iloc[-1] * 1000
    amounts = f"DEM={4 * last['DEM']},CHF={-last['CHF']}"
    expected = report("--horizon", "10", "--weights", amounts)["value_at_risk"]
    assert list(expected) == ["1", "5", "10", "22"]
    assert {k: 1000 * x for k, x in found["value_at_risk"].items()} == pytest.approx(expected)


def test_shares_are_valued_however_the_two_files_spell_a_name(tmp_path, capsys):
    PRICES[:-5].to_csv(tmp_path / "old.csv")
    PRICES[-5:].rename(columns=str.title).to_csv(tmp_path / "new.csv")
    (tmp_path / "held.csv").write_text("Symbol,Shares\ndem,1000\njpy,1000000\nCash,50\n")
    flags = ["--holdings", str(tmp_path / "held.csv"), "--seed", "1", "--json"]
    runs = {
        -6: [str(tmp_path / "old.csv"), "--draws", "250", "--output", str(tmp_path)],
        -1: [str(tmp_path / "new.csv"), "--from-fit", str(tmp_path / "old_portfolio.nc")],
    }
    for day, words in runs.items():
        assert main([*words, *flags]) == 0
        worth = 1000 * PRICES["DEM"].iloc[day] + 1e6 * PRICES["JPY"].iloc[day] + 50
        printed = capsys.readouterr()
        assert f"worth {worth:,.0f}." in printed.err
    assert json.loads(printed.out)["days_since_fit"] == 5


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        (
            "Ticker,Amount\nLOW,2000\n0700,2001\nMAX,2002\n",
            {"LOW": 2000, "0700": 2001, "MAX": 2002},
        ),
        ("Fund\n\nName;Symbol;Qty\nA b;NA;1.000,5\nTotal;;1.000,5\n", {"NA": 1000.5}),
        ('Symbol,Market Value\nA,"($1,200.50)"\nTotal,3\n', {"A": -1200.5}),
        ("Symbol,Weight (%)\nA,2\nB,3\n", {"A": 0.02, "B": 0.03}),
        ("Symbol,Weight\nA,60\nB,40\n", {"A": 0.6, "B": 0.4}),
    ],
)
def test_positions_as_desks_write_them(text, sizes, tmp_path):
    (tmp_path / "held.csv").write_text(text)
    assert read_holdings(tmp_path / "held.csv", None, None).sizes == pytest.approx(sizes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Shares\nDEM,1\nDEMM,1\n", "names 'DEMM', which the stored fit lacks"),
        ("Symbol,Shares,Weight\nDEM,1,1\n", "'Shares' and 'Weight' could each"),
        ("Symbol,Shares\n", "no row under its headings"),
        ("Symbol,Position\nDEM,1\n", "such as Shares, Amount or Weight"),
        ("Symbol,Shares\nDEM,1\nCHF,\n", "Row 3 of held.csv lacks"),
        ("Symbol,Shares\nDEM,1,000\nCHF,2\n", "more cells than"),
        ("Date,Symbol,Shares\n2020-01-01,DEM,1\n2020-01-02,DEM,1\n", "several dates"),
    ],
)
def test_unclear_positions_are_refused(report, text, message):
    assert message in report(holdings=text, status=1)


def test_shares_need_prices_and_a_name_blames_its_flag(tmp_path, capsys):
    RETURNS.to_csv(tmp_path / "returns.csv")
    (tmp_path / "held.csv").write_text("Symbol,Shares\nDEM,1\nCHF,1\n")
    words = [str(tmp_path / "returns.csv"), "--output", str(tmp_path)]
    assert main([*words, "--holdings", str(tmp_path / "held.csv")]) == 1
    assert "no prices at which" in capsys.readouterr().err
    assert main([*words, "--weights", "DEM=1,YEN=1"]) == 1
    assert "--weights names 'YEN'" in capsys.readouterr().err


def test_a_scenario_with_a_percent_sign_is_a_change_of_price(report):
    change, log = (report("--weights", "DEM=1e6", "--given", x) for x in ("DEM=-30%", "DEM=-30"))
    assert change["scenario_expected_loss"]["1"] == pytest.approx(300_000)
    assert log["scenario_expected_loss"]["1"] == pytest.approx(1e6 * (1 - np.exp(-0.3)))
    assert "change of price" in change["scenario"] and "log return" in log["scenario"]


@pytest.mark.parametrize("days", [1, 20])
def test_a_file_of_new_prices_alone_keeps_its_first_return(report, days):
    fallen = PRICES[: len(PRICES) - 20 + days].copy()
    fallen[-days:] *= 0.9
    whole, new = (report("--weights", "DEM=1", prices=x) for x in (fallen, fallen[-days:]))
    assert new["days_since_fit"] == days and new["breaches_since_fit"] >= 1
    assert new["value_at_risk"] == pytest.approx(whole["value_at_risk"], rel=0.02)


@pytest.fixture(scope="module")
def joint():
    return gg.fit_portfolio(RETURNS[:-20], factors="DEM", draws=250, **QUIET)


def test_a_fit_without_its_last_prices_warns_of_the_lost_return(joint, tmp_path, capsys):
    joint.to_netcdf(str(tmp_path / "fit.nc"))
    for rows, is_lost in ((20, True), (21, False)):
        PRICES[-rows:].to_csv(tmp_path / "new.csv")
        assert main([str(tmp_path / "new.csv"), "--from-fit", str(tmp_path / "fit.nc")]) == 0
        assert ("has no return" in " ".join(capsys.readouterr().err.split())) == is_lost


def test_the_breaches_are_those_of_the_positions_that_were_held(joint):
    new = RETURNS[-20:] / 3
    new.iloc[[3, 12]] = -4.0
    table = pd.DataFrame({"CHF": [1.0, -1.0]}, new.index[[2, 10]])
    found = gg.summary(joint, returns=new, weights=table, horizons=10, **QUIET)
    assert found["breaches_since_fit"] == 1 and found["expected_breaches"] == pytest.approx(0.18)
    short = gg.summary(joint, returns=new, weights={"CHF": -1}, horizons=[1, 10], **QUIET)
    assert short["breaches_since_fit"] == 0 and short["value_at_risk"].equals(
        found["value_at_risk"]
    )


@pytest.mark.parametrize(("horizon", "log_units"), [(1, None), (1, "percent"), (3, None)])
def test_a_backtest_takes_a_short_position(horizon, log_units):
    y = RETURNS["DEM"]
    plan = {"weights": -50, "log_units": log_units, "horizon": horizon, "simulations": 200_000}
    options = {"skew": True, "draws": 250} | QUIET
    test = gg.backtest(y, start=-horizon, max_draws=1000, **plan, **options)
    risk = gg.value_at_risk(gg.fit(y[:-horizon], **options), **plan, **QUIET)
    assert test["value_at_risk"].item() == pytest.approx(risk["value_at_risk"].item(), rel=0.03)
    total = y[-horizon:].sum()
    gain = -50 * (np.expm1(total / 100) if log_units else total)
    assert test["returns"].item() == pytest.approx(gain)
    assert (test["pit"].item() > 0.5) == (gain > test["mean"].item())


@pytest.mark.parametrize("given", [-300, -0.02])
def test_a_scenario_in_another_unit_is_warned_of(joint, given):
    quietly(gg.forecast, joint, given={"DEM": -20})
    with pytest.warns(UserWarning, match="DEM: The scenario's return .* another unit"):
        gg.forecast(joint, given={"DEM": given})


def test_a_mild_scenario_in_percent_is_warned_of_among_fractions():
    idata = gg.fit_portfolio(RETURNS / 50, draws=250, **QUIET)
    with pytest.warns(UserWarning, match="another unit"):
        gg.forecast(idata, given={"DEM": -1})


AT_THE_LIMIT = pytest.mark.xfail(
    reason="The cap then makes exactly half of the mean, so rounding decides.",
    raises=AssertionError,
    strict=False,
)


@pytest.mark.parametrize("wild", [150, pytest.param(200, marks=AT_THE_LIMIT)])
def test_wild_gains_do_not_rule_an_expected_loss(wild):
    losses = np.random.default_rng(1).normal(5, 1, 100_000)
    losses[0] = -1e30
    tail = Tail(losses, np.array([0.01]), has_mean=True, has_wild_gains=True)
    assert tail.mean() == pytest.approx(5, abs=0.01)
    losses[:wild] = -1e30
    assert tail.mean() == -np.inf


def test_a_variance_that_does_not_exist_spoils_only_its_own_series():
    table = RETURNS[["DEM", "CHF"]].copy()
    table["JUMPY"] = table["DEM"] + np.random.default_rng(1).standard_t(0.8, len(table))
    with pytest.warns(UserWarning) as said:
        idata = gg.fit_portfolio(table, factors="DEM", errors="normal", draws=250, **QUIET)
        matrix = gg.covariance(idata).to_numpy()
    assert any("The variance of JUMPY does not" in str(x.message) for x in said)
    assert np.isfinite(matrix[:2, :2]).all() and np.isinf(matrix[2]).all()
    assert np.isfinite(quietly(gg.correlations, idata)["correlation"]).all()


def test_a_broken_peg_calls_for_a_refit():
    y = RETURNS["DEM"].copy()
    y[:-12] /= 20
    y.iloc[-12] = -5.0
    found = gg.summary(fit(y[:-12], draws=250), returns=y, **QUIET)
    assert "far beyond any in the fit" in found.attrs["refit_reasons"]


def test_the_report_needs_no_new_day_and_no_future_covariate(joint):
    assert "No step has passed" in repr(gg.summary(joint, returns=RETURNS[:0], **QUIET))
    y, sizes = RETURNS["DEM"], RETURNS[["JPY"]].abs()
    idata = fit(y[:-20], scale_covariates=sizes, draws=250)
    gg.smooth(idata, extend_inferencedata=True)
    found = gg.summary(idata, returns=y[-20:], scale_covariates=sizes, **QUIET)
    assert found["days_since_fit"] == 20 and "No forecast or risk" in found.attrs["notes"]
    assert found.sizes["parameter"] < 10


def test_a_start_that_is_also_a_year_is_warned_of():
    y = gg.log_returns(gg.load_exchange_rates()["DEM"])
    y = pd.concat([y, y]).set_axis(pd.bdate_range("2015", periods=2 * len(y)))[:2030]
    with pytest.warns(UserWarning, match='write start="2020"'):
        assert gg.backtest(y, start=2020, estimate="mode", **QUIET)["days"] == 10


def test_the_traffic_light_of_sums_looks_back_250_days():
    pit = xr.DataArray(np.r_[np.full(500, 0.001), np.full(250, 0.5)], dims="time")
    breach = 1.0 * (pit < 0.01).assign_coords(level=0.01)
    assert regulatory_tests(pit, breach, 5)["traffic_light"] == "green"


def test_the_covariance_refuses_more_paths_than_fit_in_memory(joint, monkeypatch):
    monkeypatch.setattr("pymc_gedgamma._memory.available_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match="Lower simulations"):
        gg.covariance(joint, horizon=2, simulations=10**8)
