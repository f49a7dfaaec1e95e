"""How often the preset's warnings and the summary's checks fire on real series."""

import warnings

import pymc_gedgamma as gg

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
    "frozen quotes": "all but frozen",
    "a bad tick": "like a bad tick",
    "an unfinished bar": "unfinished",
    "thin hours": "--hours",
    "a moving clock": "--timezone",
}


def alarms(name):
    """Return whether each alarm fired, among those that apply to the series."""
    warnings.simplefilter("ignore")
    path = reference_folder() / f"{name}.csv"
    y = gg.read_returns(path) if name.startswith("intraday/") else series(name)
    idata = gg.fit(y, cores=1, **PRESET, **QUIET)
    attributes = idata["posterior"].attrs
    fired = {"falls back on NUTS": attributes["sampler"] == "nuts"}
    fired |= {f"warns of {x}": phrase in attributes["warnings"] for x, phrase in PHRASES.items()}
    failed = gg.summary(idata, check=False, cores=1, **QUIET)["data_failed"].to_series()
    return fired | {f"fails the check of {check}": x for check, x in failed.items()}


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
        count = f"{len(fired)} of {len(checked)}"
        rows.append({"the fit": alarm, "series": count, "which": ", ".join(fired)})
    yield "alarms", rows
    yield "portfolio alarms", list(on_both_cores(portfolio_alarms, PANELS).values())
