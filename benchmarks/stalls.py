"""The preset's time on many short windows, whose posteriors are the hardest to propose from."""

import time
import warnings

import numpy as np

import pymc_gedgamma as gg

from .common import PRESET, bar_series, on_both_cores, reference_table

INTRADAY = (
    "hourly_gbpusd",
    "hourly_gold",
    "intraday/ethusdt_1h",
    "intraday/spy_15min_extended",
    "intraday/spy_1min_regular",
)


def timed_fit(bars, ranged, seed):
    returns = gg.log_returns(bars["close"])
    measure = gg.range_volatility(bars) if ranged else None
    start = time.process_time()
    try:
        idata = gg.fit(
            returns, realized=measure, random_seed=seed, cores=1, progressbar=False, **PRESET
        )
    except ValueError:  # The window is pegged or coarsely rounded.
        return None
    return time.process_time() - start, "Poor convergence" in idata["posterior"].attrs["warnings"]


def windows(name):
    """Return each fit's CPU seconds and whether it failed its checks, without and with ranges."""
    warnings.simplefilter("ignore")
    bars = reference_table(name).rename(columns=str.lower)
    count, length = (16, 400) if name in INTRADAY else (3, 250)
    firsts = np.linspace(0, len(bars) - length - 1, count).astype(int)
    gg.fit(gg.log_returns(gg.load_exchange_rates()["DEM"])[-100:], draws=10, progressbar=False)
    return [
        [timed_fit(bars.iloc[first : first + length + 1], ranged, first) for first in firsts]
        for ranged in (False, True)
    ]


def tables():
    found = on_both_cores(windows, [*INTRADAY, *bar_series()])
    rows = []
    for data, names in (("250 days", bar_series()), ("400 intraday bars", INTRADAY)):
        for ranged in (False, True):
            seconds, poor = np.transpose([x for name in names for x in found[name][ranged] if x])
            rows.append(
                {
                    "window": data + " with ranges" * ranged,
                    "fits": len(seconds),
                    "median": f"{np.median(seconds):.2f} s",
                    "worst": f"{seconds.max():.2f} s",
                    "poorly converged": int(poor.sum()),
                }
            )
    yield "stalls", rows
