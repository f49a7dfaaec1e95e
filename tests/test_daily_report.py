"""A desk's daily job: the report from a stored fit, short positions and the regulators' tests."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import draws, fit, quietly
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma._compat import read_results
from pymc_gedgamma.backtesting.regulatory import regulatory_tests
from pymc_gedgamma.cli import main
from pymc_gedgamma.predictive.tails import Tail

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
PRICES = gg.load_exchange_rates()[["DEM", "GBP", "JPY"]][-560:]
RETURNS = gg.log_returns(PRICES)
MARK = RETURNS["DEM"]


@pytest.fixture(scope="module")
def stored():
    return fit(MARK[:-60], skew=True)


def test_the_report_is_for_the_last_new_day(stored):
    report = quietly(gg.summary, stored, returns=MARK, level=0.05, **QUIET)
    risk = gg.value_at_risk(stored, 0.05, returns=MARK)["value_at_risk"].item()
    assert report["value_at_risk"][0].item() == pytest.approx(risk, rel=0.005)
    breaches = int((gg.residuals(stored, MARK[-60:])["pit"] < 0.05).sum())
    assert (report["days_since_fit"], report["breaches_since_fit"]) == (60, breaches)
    assert not report["refit_advised"] and "debiased_mean" not in report
    assert "60 steps have passed" in repr(report)
    xr.testing.assert_allclose(gg.summary(stored, returns=MARK[-60:], level=0.05, **QUIET), report)
    assert "too few returns" in " ".join(repr(gg.summary(stored, returns=MARK[:-59])).split())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda y: y.mask(np.arange(60) % 8 == 0, -4.0), "breached too often"),
        (lambda y: y / 5, "smaller"),
    ],
)
def test_a_refit_is_advised_when_a_check_fails(stored, change, reason):
    report = gg.summary(stored, returns=change(MARK[-60:]), **QUIET)
    assert report["refit_advised"] and reason in report.attrs["refit_reasons"]


def test_another_series_is_refused(stored):
    with pytest.raises(ValueError, match="not the series that was fitted"):
        gg.summary(stored, returns=RETURNS["GBP"])


def test_a_short_position_takes_the_upper_tail(stored):
    paths = gg.forecast(stored, 5, simulations=200_000, random_seed=2)["returns"]
    assert paths.shape == (4, 50_000, 5)
    for horizon in (1, 5):
        gains = paths[..., :horizon].sum("horizon").to_numpy().ravel()
        for log_units, losses in ((None, 50 * gains), ("percent", 50 * np.expm1(gains / 100))):
            risk = gg.value_at_risk(
                stored, 0.01, horizon, weights=-50, log_units=log_units, **QUIET
            )
            bound = np.quantile(losses, 0.99)
            assert risk["value_at_risk"].item() == pytest.approx(bound, rel=0.025)
            assert risk["expected_shortfall"].item() == pytest.approx(
                losses[losses > bound].mean(), rel=0.03
            )
            assert ("worst hundredth" in risk.attrs.get("note", "")) == bool(log_units)
    assert "of a position of -1" in repr(gg.summary(stored, weights=-1, check=False, **QUIET))


@pytest.mark.thorough
def test_a_short_shortfall_is_stable_or_warned_of():
    wild = fit(5 * gg.simulate(600, 0, 0.93, 0.15, random_seed=4)["returns"].to_numpy(), draws=250)
    plan = {"horizon": 22, "weights": -100, "log_units": "percent", "progressbar": False}
    found = [quietly(gg.value_at_risk, wild, random_seed=x, **plan) for x in range(3)]
    shortfalls = np.array([x["expected_shortfall"].item() for x in found])
    assert np.ptp(shortfalls) < 5 * found[0]["expected_shortfall_error"] < 0.3 * shortfalls[0]
    with pytest.warns(UserWarning, match="Monte Carlo error of"):
        gg.value_at_risk(wild, random_seed=0, simulations=2000, **plan)


@pytest.mark.parametrize(("index", "exists"), [(1.0, True), (0.3, False)])
def test_a_shortfall_that_its_cap_would_rule_is_infinite(index, exists):
    losses = ((np.arange(10**6) + 0.5) / 10**6) ** (-1 / index)  # Pareto quantiles.
    tail = Tail(losses, np.array([0.01]), has_mean=True, is_capped=True)
    bound, shortfall = tail.figures()[0]
    assert bound == pytest.approx(100 ** (1 / index), rel=0.001)
    assert shortfall == (pytest.approx(100 * (1 + np.log(100)), rel=0.002) if exists else np.inf)
    assert tail.shortfall_shares(losses[:, None]).item() == pytest.approx(shortfall)
    assert np.isfinite(tail.mean()) == exists


def test_a_wild_short_position_has_no_shortfall_at_any_seed():
    wild = fit(5 * gg.simulate(600, 0, 0.93, 0.5, random_seed=4)["returns"].to_numpy(), draws=250)
    plan = {"horizon": 22, "weights": -100, "log_units": "percent", "simulations": 100_000}
    for seed in range(3):
        with pytest.warns(UserWarning, match="even when capped"):
            risk = gg.value_at_risk(wild, random_seed=seed, progressbar=False, **plan)
        assert risk["expected_shortfall"] == np.inf and np.isfinite(risk["value_at_risk"])


def regulatory(pits, level=0.01):
    pit = xr.DataArray(pits, dims=("run", "time"))
    return regulatory_tests(pit, 1.0 * (pit < level).assign_coords(level=level), 1)


def test_the_shortfall_test_has_its_size_and_has_power():
    rng = np.random.default_rng(1)
    under_the_model = regulatory(rng.random((4000, 500)), 0.025)["shortfall_pvalue"]
    assert float((under_the_model < 0.05).mean()) == pytest.approx(0.05, abs=0.012)
    too_wide = stats.norm.cdf(1.25 * rng.normal(size=(400, 500)))
    assert float((regulatory(too_wide, 0.025)["shortfall_pvalue"] < 0.05).mean()) > 0.9
    no_breach = regulatory(np.full((1, 250), 0.5))["shortfall_pvalue"].item()
    assert no_breach == pytest.approx(2 * 0.99**250, rel=0.01)


def test_the_traffic_light_has_basels_zones():
    pits = np.full((4, 400), 0.5)
    pits[:, :100] = 0.001  # Before the last 250 days.
    for row, count in zip(pits, (4, 5, 9, 10), strict=True):
        row[-count:] = 0.001
    assert regulatory(pits)["traffic_light"].values.tolist() == ["green", "amber", "amber", "red"]


def test_the_backtest_and_its_plot_show_both():
    test = gg.backtest(MARK, start=-250, estimate="mode", **QUIET)
    legend = [text.get_text() for text in gg.plot_backtest(test).get_legend().get_texts()]
    assert f"Basel traffic light: {test['traffic_light'].item()}" in legend
    assert f"Expected shortfall, p = {float(test['shortfall_pvalue']):.2g}" in legend


@pytest.fixture
def command(tmp_path, capsys):
    def run(table, *flags, status=0):
        table.to_csv(tmp_path / "prices.csv")
        common = [
            "--seed",
            "1",
            "--draws",
            "250",
            "--output",
            str(tmp_path),
            "--overwrite",
            "--json",
        ]
        assert main([str(tmp_path / "prices.csv"), *map(str, flags), *common]) == status
        printed = capsys.readouterr()
        return " ".join(printed.err.split()) if status else json.loads(printed.out)

    return run


def test_the_command_reports_from_its_own_file(command, tmp_path):
    close = PRICES["DEM"]
    widths = np.exp(np.random.default_rng(1).gamma(4, 0.001, (2, len(close))))
    ends = np.array([close, close.shift().bfill()])
    bars = close.to_frame("Close").assign(
        Open=ends[1], High=ends.max(0) * widths[0], Low=ends.min(0) / widths[1]
    )
    path = tmp_path / "prices.nc"
    command(bars[:-20], "--preset", "forecast")
    before = path.read_bytes()
    today = command(bars, "--from-fit", path)
    measure = gg.range_volatility(bars, overnight=True)
    risk = gg.value_at_risk(read_results(path), returns=MARK, realized=measure)
    assert today["value_at_risk"]["1"] == pytest.approx(risk["value_at_risk"].item(), rel=0.005)
    assert today["days_since_fit"] == 20 and today["files"] == [] and path.read_bytes() == before
    assert "--errors contradicts" in command(bars, "--from-fit", path, "--errors", "t", status=1)
    assert "--column contradicts" in command(bars, "--from-fit", path, "--column", "Open", status=1)
    other = bars.mul(PRICES["JPY"] / close, axis=0)
    assert "measure differs from the fit's" in command(other, "--from-fit", path, status=1)
    assert "no stored fit" in command(bars, "--from-fit", tmp_path / "prices.csv", status=1)


@pytest.mark.thorough
def test_the_command_takes_factors_and_scenarios_and_revalues_any_weights(command, tmp_path):
    shares = command(
        PRICES[:-20], "--weights", "GBP=0.6,JPY=-0.4", "--factors", "DEM", "--given", "DEM=-3"
    )
    plan = {"weights": {"GBP": 60, "JPY": -40}, "log_units": "percent", "given": {"DEM": -3}}
    stress = gg.value_at_risk(read_results(tmp_path / "prices_portfolio.nc"), **plan, **QUIET)
    expected = stress["expected_loss"].item()
    assert shares["scenario_expected_loss"]["1"] == pytest.approx(expected, abs=0.02)
    assert shares["book_units"] == "%"
    path = tmp_path / "prices_portfolio.nc"
    money = command(PRICES[:-20], "--from-fit", path, "--weights", "GBP=60,JPY=-40")
    assert money["value_at_risk"] == pytest.approx(shares["value_at_risk"], rel=0.02)
    today = command(PRICES, "--from-fit", path)
    assert today["days_since_fit"] == 20 and today["expected_breaches"] == pytest.approx(0.2)
    assert "--factors contradicts" in command(
        PRICES, "--from-fit", path, "--factors", "JPY", status=1
    )


def test_the_command_says_that_losses_are_log_returns(command):
    report = command(np.exp(20 * MARK.cumsum() / 100).to_frame("price"))
    assert report["losses_as"] == ", as log returns"
    loss, share = (report[name]["22"] for name in ("value_at_risk", "value_at_risk_share"))
    assert loss > 100 > share == pytest.approx(100 * (1 - np.exp(-loss / 100)))


@pytest.mark.thorough
def test_the_command_refuses_a_damaged_fit_and_opens_one_that_arviz_changed(command, tmp_path):
    prices, path = PRICES[["DEM"]], tmp_path / "prices.nc"
    command(prices[:-20])
    whole = path.read_bytes()
    in_draws = whole.index(draws(read_results(path), "phi")[:4].tobytes())
    for at in (2000, in_draws):
        path.write_bytes(whole[:at] + bytes(3000) + whole[at + 3000 :])
        assert "prices.nc is damaged" in command(prices, "--from-fit", path, status=1)
    path.write_bytes(whole)
    xr.Dataset({"note": 1.0}).to_netcdf(path, mode="a", group="desk", engine="h5netcdf")
    assert command(prices, "--from-fit", path)["days_since_fit"] == 20
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:  # A change that leaves the length as it was.
        file["posterior/phi"][0, 0] = 0.9
    assert command(prices, "--from-fit", path)["days_since_fit"] == 20


@pytest.mark.thorough
def test_a_range_with_the_overnight_return_needs_earlier_days(command, tmp_path):
    from arch.data import sp500

    bars = sp500.load()[["Open", "High", "Low", "Close"]][-1200:]
    stored = ["--from-fit", tmp_path / "prices.nc"]
    command(bars[:-20], "--preset", "forecast")
    whole, rolling = (command(x, *stored)["value_at_risk"]["1"] for x in (bars, bars[-520:]))
    assert rolling == pytest.approx(whole, rel=0.02)
    for short in (bars[-21:], bars[-35:]):
        assert "500 steps or more" in command(short, *stored, status=1)


def test_the_command_names_a_series_that_the_newer_file_lacks(command, tmp_path):
    command(PRICES[:-20], "--column", "DEM")
    said = command(PRICES[["GBP", "JPY"]], "--from-fit", tmp_path / "prices_DEM.nc", status=1)
    assert "The stored fit needs 'DEM'" in said


def test_the_report_says_when_the_data_are_older_than_the_fit(stored):
    report = " ".join(repr(gg.summary(stored, returns=MARK[:-80], **QUIET)).split())
    assert "older than the fit" in report and "No step has passed" not in report
