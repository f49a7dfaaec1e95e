"""Whether forecasts stay calibrated after holidays and weekends, and when a factor is late."""

import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg
from pymc_gedgamma.data.holidays import trading_days

from .common import PRESET, QUIET, bar_series, on_both_cores, reference_table

PLAN = {"draws": 250, "cores": 1, **PRESET, **QUIET}
LATE = {"2005-08-01": 3, "2007-02-27": 1, "2008-09-29": 5, "2008-10-09": 3}


def closes(*names):
    columns = {name: reference_table(f"bars/{name}")["close"] for name in names}
    return pd.concat(columns, axis=1, sort=True)


def coverage(days, pits):
    outside, breaches = np.mean(abs(pits - 0.5) > 0.45), np.mean(pits < 0.01)
    return {
        "days": days,
        "count": f"{len(pits):,}",
        "outside the 90% interval": f"{outside:.1%}",
        "breaches of the 1% value at risk": f"{breaches:.1%}",
    }


def second_half(name):
    """Return each day's probability integral transform, and the trading days missed before it."""
    warnings.simplefilter("ignore")
    y = gg.log_returns(reference_table(name)["close"])
    pits = gg.backtest(y, start=len(y) // 2, max_draws=40, **PLAN)["pit"].to_series()
    days = pits.index.to_numpy().astype("datetime64[D]")
    missed = np.busday_count(days[:-1], days[1:], trading_days(y.index)) - 1
    return pd.DataFrame({"pit": pits.iloc[1:], "missed": missed}).dropna()


def holidays():
    names = [name for name in bar_series() if "crypto" not in name]
    days = pd.concat(on_both_cores(second_half, names))
    yield coverage("after a holiday", days.query("missed > 0")["pit"])
    yield coverage("after one of three days or more", days.query("missed > 2")["pit"])
    yield coverage("all others", days.query("missed <= 0")["pit"])


def mondays():
    weights = {"crypto_ltc": 0.45, "crypto_xrp": 0.45, "etf_vnq": 0.1}
    prices = closes(*weights)
    y = gg.log_returns(prices[prices.dropna().index[0] : prices.dropna().index[-1]])
    options = {"weights": weights, "calendar": "weekdays", "simulations": 2000, "max_draws": 40}
    pits = gg.backtest(y, start=500, refit_every=500, **options, **PLAN)["pit"].to_series().dropna()
    is_monday = pits.index.day_of_week == 0
    yield coverage("Mondays of a portfolio that is 90% coins", pits[is_monday])
    yield coverage("its other weekdays", pits[~is_monday])


def late_factor(date):
    from arch.data import sp500

    warnings.simplefilter("ignore")
    dow = reference_table("dow30")[:date].iloc[-1000:].dropna(axis=1)
    index = gg.log_returns(sp500.load()["Adj Close"]).reindex(dow.index)
    stocks = dow.iloc[:, :8]
    y = stocks.assign(index=index)
    idata = gg.fit_portfolio(y[:-10], factors="index", **PLAN)
    late = y.copy()
    late.iloc[-LATE[date] :, -1] = np.nan
    question = {"weights": dict.fromkeys(stocks, 1), "simulations": 50_000, **QUIET}
    known, inferred = (gg.value_at_risk(idata, returns=x, **question) for x in (y, late))
    ratio = (inferred["value_at_risk"] / known["value_at_risk"]).item()
    return {"last day": date, "days without the factor": LATE[date], "ratio": f"{ratio:.2f}"}


def tables():
    warnings.simplefilter("ignore")
    yield "calendars", [*holidays(), *mondays()]
    yield "late factors", list(on_both_cores(late_factor, list(LATE)).values())
