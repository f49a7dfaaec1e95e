"""One set of rules for a fit and for new days, and no cleaning that lowers risk."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly

import pymc_gedgamma as gg
from pymc_gedgamma.records.new_data import NewData
from pymc_gedgamma.storage.loading import load
from pymc_gedgamma.updating.days import with_new_days

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
DAYS = pd.bdate_range("2020-01-01", periods=600)


def simulated(seed=1, index=DAYS, phi=0.95, sigma2=0.04):
    series = gg.simulate(len(index), 0, phi, sigma2, random_seed=seed)
    return pd.Series(series["returns"].to_numpy().copy(), index)


def risk(idata, **options):
    return gg.value_at_risk(idata, **options, **QUIET)["value_at_risk"].item()


def heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(x.message) for x in said]


@pytest.fixture(scope="module")
def earlier():
    return fit(simulated()[:-20])


KINDS = ("does not move", "all but frozen", "straight back", "unfinished bar", "have no return")


def spoilt(seed):
    """Return a series with faults among its last 60 days, and the step at which new days begin."""
    rng = np.random.default_rng(seed)
    index = [
        DAYS,
        pd.date_range("2024", periods=600, freq="h"),
        pd.date_range("2010", periods=600, freq="W"),
    ][seed % 3]
    if rng.random() < 0.3 and seed % 3:
        index = index[:-1].append(index[-1:] - (index[-1] - index[-2]) / 2)
    y = simulated(seed, index)
    y[rng.random(600) < rng.choice([0, 0.01, 0.2])] = 0.0
    y[rng.random(600) < rng.choice([0, 0.02])] = np.nan
    cut = int(rng.integers(545, 598))
    # Each fault reaches into the new days, and may begin among the fitted ones.
    for fault in rng.choice(["halt", "tick", "gap", "frozen"], 2, replace=False):
        stop = min(cut + int(rng.integers(1, 25)), 600)
        if fault == "tick":
            y.iloc[stop - 2 : stop] = [-60.0, 60.0]
        elif fault == "frozen":
            y.iloc[stop - 40 : stop] *= 0.005
        else:
            y.iloc[stop - int(rng.integers(2, 15)) : stop] = 0.0 if fault == "halt" else np.nan
    options = {
        "zeros": rng.choice(["auto", "auto", "keep", "gap"]).item(),
        "bad_ticks": rng.choice(["keep", "gap"]).item(),
    }
    return y, cut, options


@pytest.mark.parametrize(
    "seed", [*range(25), *(pytest.param(x, marks=pytest.mark.slow) for x in range(25, 200))]
)
def test_the_last_days_are_treated_alike_by_every_route(seed):
    y, cut, options = spoilt(seed)
    options |= {
        "priors": {"phi": 0.95, "sigma": 0.2, "r": 2},
        "mean": "zero",
        "draws": 20,
        "tune": 20,
    }
    whole, in_fit = heard(fit, y, **options)
    stored, before = heard(fit, y[:cut], **options)

    def kinds(messages):
        return {kind for kind in KINDS if any(kind in text for text in messages)}

    routes = [
        heard(with_new_days, load(stored), NewData(returns=x)) for x in (y[cut:], y[cut - 30 :], y)
    ]
    for later, said in routes:
        np.testing.assert_array_equal(later.rows[0, cut:], load(whole).rows[0, cut:])
        np.testing.assert_array_equal(later.rows, routes[0][0].rows)
        assert said == routes[0][1]
        assert kinds(said) <= kinds(in_fit) <= kinds(said + before)


def test_frozen_days_that_only_the_new_days_reveal_become_gaps():
    y = simulated()
    y.iloc[-25:-3] *= 0.005
    stored = quietly(fit, y[:-6])
    assert not np.isnan(load(stored).rows).any()
    y.iloc[-6] = 1.0  # It parts the fitted stretch from the new days.
    y.iloc[-5] = -1.0
    with pytest.warns(UserWarning, match="all but frozen"):
        later = with_new_days(load(stored), NewData(returns=y[-6:]))
    assert np.isnan(later.rows[0, -25:-6]).all()


@pytest.mark.parametrize("zeros", ["auto", "keep", "gap"])
def test_a_fall_and_its_rebound_stay_unless_the_user_asks(zeros):
    y = 0.03 * simulated()
    y.iloc[-3:-1] = [-4.0, 3.8]
    with pytest.warns(UserWarning, match='2022-04-15.*is kept.*bad_ticks="gap"'):
        kept = fit(y, zeros=zeros)
    with pytest.warns(UserWarning, match="treated as gaps"):
        dropped = fit(y, zeros=zeros, bad_ticks="gap")
    assert risk(kept) > 3 * risk(dropped)


@pytest.mark.parametrize(("frequency", "early"), [("h", "1s"), ("W", "3D"), ("MS", "15D")])
def test_an_unfinished_bar_is_dropped_only_if_its_move_is_small(frequency, early):
    index = pd.date_range("1990", periods=300, freq=frequency)
    y = simulated(index=index[:-1].append(index[-1:] - pd.Timedelta(early)))
    for move, dropped in ((0.0, True), (-9.0, False)):
        y.iloc[-1] = move
        with pytest.warns(UserWarning, match="unfinished bar"):
            idata = fit(y, priors={"phi": 0.95})
        assert bool(np.isnan(idata["observed_data"]["y"][-1])) == dropped
    assert gg.forecast_volatility(idata, 2)["date"].values[0] == index[-1]


@pytest.mark.parametrize(
    ("share", "run", "is_halt"), [(0, 2, False), (0, 3, True), (0.04, 3, False), (0.04, 6, True)]
)
def test_a_run_of_zeros_is_judged_by_the_series_own_share(share, run, is_halt):
    y = simulated()
    y.iloc[: 500 if share else 0 : 21] = 0.0
    y.iloc[-run:] = 0.0
    idata, said = heard(fit, y)
    assert any("does not move" in text for text in said) == is_halt
    assert int(idata["observed_data"]["y"].isnull().sum()) == run * is_halt


def test_days_at_a_price_limit_are_no_halt():
    y = simulated()
    y.iloc[-12:] = -5.0
    assert fit(y)["observed_data"]["y"].notnull().all()


@pytest.mark.filterwarnings("ignore:.*all but frozen")  # An earlier long gap must hide nothing.
def test_a_series_that_ends_in_empty_rows_has_ended():
    y = simulated(phi=0.97, sigma2=0.5)
    with pytest.warns(UserWarning, match="last 33 steps have no return.*ended"):
        idata = fit(y.mask(np.arange(600) >= 567))
    with pytest.warns(UserWarning, match="The series ends on"):
        assert risk(idata) == pytest.approx(risk(fit(y[:567])), rel=0.05)


@pytest.mark.filterwarnings("ignore:.*(does not exist|steps have no return|all but frozen)")
def test_a_long_gap_is_named_where_it_makes_the_tails_far_too_heavy(earlier):
    rough = fit(simulated(phi=0.97, sigma2=0.5)[:-15])
    empty = pd.Series(np.nan, DAYS[-20:])
    with pytest.warns(UserWarning, match="After 15 steps without a return.*far too heavy"):
        risk(rough, returns=empty[-15:])
    assert not any("too heavy" in x for x in heard(risk, earlier, returns=empty[:15])[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[:5] / 100, "far smaller than the fit predicts"),
        (lambda y: y.where(np.arange(20) < 15, y / 100), "From 2022-04-13 on"),
        (lambda y: y[:3] * 100, "another unit"),
        (lambda y: 50 + y[:5].cumsum(), "as prices would be"),
        (lambda y: 2000 + y[:1], "as prices would be"),
    ],
)
def test_new_days_in_another_unit_are_warned_of(earlier, change, message):
    with pytest.warns(UserWarning, match=message):
        risk(earlier, returns=change(simulated()[-20:]))


def test_a_real_crash_is_accepted_and_the_history_in_another_unit_is_not(earlier):
    y = simulated()
    crash = pd.Series([-25.0, 9.0, -8.0], DAYS[-20:-17])
    for days in (1, 2, 3):
        assert quietly(risk, earlier, returns=crash[:days]) > 2 * risk(earlier)
    for rescaled in (y / 100, 100 * y[-23:]):
        with pytest.raises(ValueError, match="times the fitted returns.*another unit"):
            risk(earlier, returns=rescaled)


@pytest.mark.parametrize("version", [4, 5])
def test_a_corrected_value_replaces_one_that_the_fit_dropped(version):
    faulty, corrected = simulated(), simulated()
    faulty.iloc[-3:-1] = [60, -60]
    corrected.iloc[-3:-1] = [-8, -6]
    with pytest.warns(UserWarning, match="treated as gaps"):
        idata = fit(faulty, bad_ticks="gap")
    attrs = idata["posterior"].attrs
    assert attrs["gedgamma_format_version"] == 5
    if version == 4:
        model = json.loads(attrs["gedgamma_model"])
        del model["discarded_values"], model["options"]["bad_ticks"]
        attrs.update(gedgamma_model=json.dumps(model), gedgamma_format_version=4)
    assert risk(idata, returns=faulty) == risk(idata)
    assert risk(idata, returns=corrected) > 1.5 * risk(idata)
    assert risk(idata, returns=corrected[-3:]) == risk(idata, returns=corrected)


def test_revised_last_days_continue_the_filter(earlier):
    revised = simulated()[-22:] + 0.1
    with pytest.warns(UserWarning, match="differs from the fitted returns.*replaces"):
        found = risk(earlier, returns=revised)
    assert found == risk(earlier, returns=pd.concat([simulated()[:-22], revised]))


@pytest.mark.filterwarnings("ignore:(?s).*windows have warnings")
def test_no_rule_looks_ahead_in_a_backtest():
    y = simulated(index=pd.date_range("2024", periods=2000, freq="15min"))
    y.iloc[1000:1400] *= 0.01
    y.iloc[1500:1520] = 0.0
    changed = y.copy()
    changed.iloc[1502::2] = np.nan
    changed.iloc[1503::2] = 1.0
    one, other = (gg.backtest(x, start=900, estimate="mode", **QUIET) for x in (y, changed))
    np.testing.assert_array_equal(one["value_at_risk"][:603], other["value_at_risk"][:603])
    assert one["value_at_risk"][620] > 0.7 * one["value_at_risk"][600]


@pytest.mark.filterwarnings("ignore:(?s).*(does not move|fits have warnings)")
def test_a_portfolio_treats_a_halt_as_a_single_fit_does():
    table = pd.DataFrame({"A": simulated(1), "B": simulated(2)})
    table.iloc[-9:, 0] = 0.0
    fitted = gg.fit_portfolio(table, **QUIET)
    stored = gg.fit_portfolio(table[:-7], **QUIET)
    later = with_new_days(load(stored), NewData(returns=table[-7:]))
    np.testing.assert_array_equal(later.rows, load(fitted).rows)
    assert np.isnan(later.rows).sum() == 9
