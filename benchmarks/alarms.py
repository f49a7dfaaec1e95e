"""How often the preset's warnings and the summary's checks fire on real series."""

import warnings

import pymc_gedgamma as gg
from pymc_gedgamma.records.new_data import NewData
from pymc_gedgamma.storage.loading import load
from pymc_gedgamma.updating.days import with_new_days

from .common import (
    PRESET,
    QUIET,
    all_series,
    bar_series,
    on_both_cores,
    reference_folder,
    series,
)
from .portfolios import PANELS, panel, weights_of

PHRASES = {
    "poor convergence": "Poor convergence",
    "a conflict with the priors": "unlike them",
    "a halt": "does not move",
    "frozen quotes": "all but frozen",
    "a bad tick": "like a bad tick",
    "an unfinished bar": "unfinished",
    "empty last rows": "have no return",
    "thin hours": "--hours",
    "a moving clock": "--timezone",
}
NEW_DAYS = 250
MONTH = 21


def one_at_a_time(idata, y):
    """Return what is said as the last days arrive one by one, each time with those before it."""
    stored = load(idata)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for stop in range(len(y) - NEW_DAYS + 1, len(y) + 1):
            with_new_days(stored, NewData(returns=y.iloc[len(y) - NEW_DAYS : stop]))
    return [str(x.message) for x in said]


def alarms(name):
    """Return whether each alarm fired, among those that apply to the series."""
    warnings.simplefilter("ignore")
    path = reference_folder() / f"{name}.csv"
    y = gg.read_returns(path) if name.startswith("intraday/") else series(name)
    idata = gg.fit(y, cores=1, **PRESET, **QUIET)
    attributes = idata["posterior"].attrs
    fired = {"the fit falls back on NUTS": attributes["sampler"] == "nuts"}
    for what, phrase in PHRASES.items():
        fired[f"the fit warns of {what}"] = phrase in attributes["warnings"]
    failed = gg.summary(idata, check=False, cores=1, **QUIET)["data_failed"].to_series()
    fired |= {f"the summary fails the check of {check}": x for check, x in failed.items()}
    year = gg.fit(y[-NEW_DAYS:], cores=1, **PRESET, **QUIET)["posterior"].attrs["warnings"]
    fired["a fit to 250 steps warns of a conflict with the priors"] = "unlike them" in year
    earlier = gg.fit(y[:-NEW_DAYS], draws=250, cores=1, **PRESET, **QUIET)
    fired["one of the last 250 steps is warned of as it arrives"] = one_at_a_time(earlier, y)
    month = gg.summary(earlier, returns=y[-NEW_DAYS:][:MONTH], cores=1, **QUIET)
    fired["a refit is advised after 21 steps"] = bool(month["refit_advised"])
    return fired


def portfolio_alarms(name):
    """Return, for three portfolios, the predicted over the realised size of their returns."""
    warnings.simplefilter("ignore")
    frame = panel(name)
    idata = gg.fit_portfolio(frame, cores=1, **PRESET, **QUIET)
    positions = {
        kind: dict(zip(frame, weights_of(kind, frame.shape[1]), strict=True))
        for kind in ("equal", "long-short")
    }
    positions["first against second"] = {frame.columns[0]: 1.0, frame.columns[1]: -1.0}
    row = {"panel": name}
    for kind, weights in positions.items():
        report = gg.summary(idata, weights=weights, check=False, cores=1, **QUIET)
        verdict = ", fails" if report["portfolio_failed"] else ""
        row[kind] = f"{float(report['portfolio_ratio']):.2f}{verdict}"
    return row


def tables():
    intraday = [f"intraday/{x.stem}" for x in sorted(reference_folder().glob("intraday/*.csv"))]
    names = [*intraday, "hourly_gbpusd", "hourly_gold", *bar_series(), *all_series()]
    results = on_both_cores(alarms, names)
    rows = []
    for alarm in dict.fromkeys(key for found in results.values() for key in found):
        checked = [name for name, found in results.items() if alarm in found]
        fired = [name for name in checked if results[name][alarm]]
        if fired:
            count = f"{len(fired)} of {len(checked)}"
            rows.append({"alarm": alarm, "series": count, "which": ", ".join(fired)})
    yield "alarms", rows
    yield "portfolio alarms", list(on_both_cores(portfolio_alarms, PANELS).values())
