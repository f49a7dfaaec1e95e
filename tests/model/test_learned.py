"""The learned priors: who gets them, what they never overrule, and how they are learned."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import draws, fit, quietly

import pymc_gedgamma as gg
from pymc_gedgamma.cli.options import parse
from pymc_gedgamma.model import learned
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare
from pymc_gedgamma.storage.loading import load

MARK = gg.log_returns(gg.load_exchange_rates()["DEM"])[-300:]
PRESET = {"preset": "forecast"}


def spec_of(returns, realized=None, **options):
    return prepare(returns, Options(**PRESET | options), Exogenous(realized=realized)).spec


def dated(frequency):
    return MARK.set_axis(pd.date_range("1950", periods=len(MARK), freq=frequency))


@pytest.mark.parametrize(
    ("returns", "options", "table"),
    [
        (MARK, {}, "daily"),
        (dated("D"), {}, "daily"),
        (dated("W"), {}, "weekly"),
        (dated("MS"), {}, "monthly"),
        (dated("W-FRI").asfreq("B"), {}, "weekly"),
        (MARK, {"realized": MARK.abs() + 0.3}, "daily with a measure"),
        (dated("QS"), {}, ""),
        (dated("h"), {}, ""),
        (MARK.to_numpy(), {}, ""),
        (5 + MARK.ewm(halflife=20).mean(), {"arma": (1, 0), "kind": "returns"}, ""),
        (MARK, {"priors": "wide"}, ""),
        (MARK, {"components": 1}, ""),
        (MARK, {"preset": None, "components": 2}, ""),
    ],
)
def test_the_dates_choose_the_table(returns, options, table):
    spec = spec_of(returns, **options)
    assert spec.options.prior_table == table
    assert (spec.priors["phi"].family == "LogNormal") == bool(table)


def test_a_dictionary_replaces_single_priors_and_units_do_not_matter():
    plain, changed = spec_of(MARK), spec_of(MARK / 100, priors={"rho": pm.Normal.dist(0, 1)})
    assert changed.priors["rho"].family == "Normal"
    assert changed.priors["phi"] == plain.priors["phi"]
    assert changed.priors["mu"].args[-1] == pytest.approx(plain.priors["mu"].args[-1] / 100)


def test_the_summary_names_the_priors_and_an_earlier_fit_keeps_its_own():
    narrow, wide = fit(MARK, **PRESET), fit(MARK, priors="wide", **PRESET)
    assert draws(narrow, "phi").std() < draws(wide, "phi").std() / 3
    assert "learned from many markets (daily)" in repr(gg.summary(narrow, check=False))
    assert "The priors are wide." in repr(gg.summary(wide, check=False))
    assert narrow["posterior"].attrs["gedgamma_format_version"] == 6  # For its holidays.
    assert "prior_table" not in json.loads(wide["posterior"].attrs["gedgamma_model"])["options"]
    assert load(wide).specs[0].options.arguments()["priors"] == "wide"
    assert parse(["--pr", "forecast", "--priors", "wide"]).priors == "wide"


@pytest.mark.thorough
def test_heavy_tails_let_an_extreme_skew_through():
    skewed = pd.Series(np.random.default_rng(0).exponential(size=300) - 1, MARK.index)
    narrow, wide = (quietly(fit, skewed, priors=x, **PRESET) for x in (None, "wide"))
    assert draws(narrow, "kappa").mean() > draws(wide, "kappa").mean() - 0.1 > 0.5


def test_a_series_unlike_any_market_is_warned_of_and_keeps_its_drift():
    with pytest.warns(UserWarning, match='unlike them.*priors="wide"'):
        idata = fit(0.1 * MARK + 0.1, **PRESET)
    assert float(gg.filter_states(idata)["predicted_mean"].mean()) == pytest.approx(0.1, rel=0.15)


@pytest.mark.thorough
def test_pymc_has_the_same_priors():
    problem = prepare(MARK, Options(**PRESET), Exogenous())
    target = KernelTarget(problem)
    z = target.starts()[0] + 0.1
    values = target.values(z[None])
    model = pm.model.transform.conditioning.remove_value_transforms(gg.build_model(MARK, **PRESET))
    theirs = model.compile_logp()({rv.name: values[rv.name][0] for rv in model.free_RVs})
    assert theirs == pytest.approx(target.logp_and_gradient(z, jacobian=False)[0])


def test_the_rule_takes_the_noise_out_of_the_spread():
    pytest.importorskip("arch")
    from benchmarks.learning import maximise

    rng = np.random.default_rng(1)
    estimates = rng.normal(-2.0, 0.3, (300, 1)) + rng.normal(0, 0.4, (300, 1))
    posteriors = estimates + rng.normal(0, 0.4, (300, 500))
    table = maximise(posteriors[None], np.zeros((300, 500)), np.ones(300), ["sigma"])
    assert table["sigma"] == pytest.approx([-2.0, 0.3], abs=0.07)
    assert all(set(x) == set(learned.NAMES) for x in learned.tables().values())


def test_rounding_makes_no_mode_where_volatility_is_absurd():
    target = KernelTarget(prepare(MARK, Options(**PRESET), Exogenous()))
    absurd = np.random.default_rng(0).normal(0, 40, (20_000, len(target.start)))
    assert target.logp(absurd).max() < target.logp(target.starts()).max()


def test_the_mode_keeps_away_from_perfect_leverage(sp500):
    mode = gg.find_mode(sp500[: 2 * len(sp500) // 3], **PRESET)
    assert -0.97 < mode["rho_fast"] < -0.7


def test_the_mode_forecasts_about_as_well_as_the_posterior(reference_data):
    names = ("brent", "gasoil", "gold", "heatingoil", "natgas", "wti")
    futures = pd.DataFrame({x: reference_data(f"bars/commodity_{x}")["close"] for x in names})
    closes = futures.dropna()["brent"]  # On these days the highest density is at rho = -1.
    plan = {"start": "2017-07-03", "random_seed": 1, "progressbar": False, "cores": 1} | PRESET
    mode, posterior = (
        gg.backtest(gg.log_returns(closes), estimate=x, **plan)["mean_log_score"].item()
        for x in ("mode", "posterior")
    )
    assert mode == pytest.approx(posterior, abs=0.02)
