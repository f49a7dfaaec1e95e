"""Hourly returns out of sample, against GJR-t on returns with their daily cycle divided out."""

import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

from . import garch
from .common import PRESET, on_both_cores, reference_table
from .forecasts import gains, moving_days, ours, signed

FILES = ("hourly_gbpusd", "hourly_gold")


def hourly_sizes(y, start):
    """Return the mean absolute return in each step's hour, or after a weekend, before `start`."""
    after_weekend = y.index.to_series().diff() > pd.Timedelta(days=1.5)
    slots = pd.Series(np.where(after_weekend, -1, y.index.hour), y.index)
    return slots.map(y[:start].abs().groupby(slots[:start]).mean()).fillna(y[:start].abs().mean())


def contest(name):
    warnings.simplefilter("ignore")
    y, start = moving_days(name)
    sizes = hourly_sizes(y, start)
    peer = garch.by_arch(y / sizes, start, [1], **garch.MODELS["GJR-t"])
    peer["log score"] -= np.log(sizes[start:]).mean()
    measure = gg.range_volatility(reference_table(name), overnight=True)
    results = {
        "GJR-t": peer,
        "GJR-t, raw returns": garch.by_arch(10 * y, start, [1], **garch.MODELS["GJR-t"]),
        "preset, no season": ours(y, start, [1], seasonal=False, **PRESET),
        "preset": ours(y, start, [1], **PRESET),
        "preset and range": ours(y, start, [1], realized=measure, **PRESET),
    }
    results["GJR-t, raw returns"]["log score"] += np.log(10)  # arch's optimiser needs larger units.
    return pd.DataFrame(results)


def tables():
    yield "hourly", signed(gains(on_both_cores(contest, FILES), "log score")).reset_index()
