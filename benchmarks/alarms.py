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
