"""How often the screen on realised measures drops a bar of the 32 daily series."""

import warnings

import pymc_gedgamma as gg
from pymc_gedgamma.screening.measures import impossible

from .common import bar_series, reference_table, series


def tables():
    warnings.simplefilter("ignore")
    rows = []
    for overnight in (False, True):
        bars, dropped = 0, {}
        for name in bar_series():
            y = series(name)
            measure = gg.range_volatility(reference_table(name), overnight=overnight).reindex(
                y.index
            )
            bars += measure.count()
            if count := impossible(y.to_numpy(), measure.to_numpy()).sum():
                dropped[name.removeprefix("bars/")] = count
        rows.append(
            {
                "`overnight`": overnight,
                "bars": f"{bars:,}",
                "dropped": sum(dropped.values()),
                "in": ", ".join(f"{name} ({count})" for name, count in dropped.items()),
            }
        )
    yield "screen", rows
