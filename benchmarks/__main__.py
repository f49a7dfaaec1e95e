"""Run the benchmarks and print their tables."""

import argparse
from importlib import import_module

from .common import publish

ACCURACY = (
    "forecasts",
    "history",
    "hourly",
    "realized",
    "portfolios",
    "factors",
    "calendars",
    "currencies",
    "debiasing",
    "screen",
    "alarms",
)
TIMED = (
    "peers",
    "release",
    "kernels",
    "panels",
    "compiling",
    "gallery",
    "hierarchy",
    "scaling",
    "portfolio_times",
    "convergence",
    "methods",
    "stalls",
    "cusp",
    "macro",
)
NAMES = (*ACCURACY, *TIMED, "headlines")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--write", action="store_true", help="also put the tables into docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    for name in arguments.names or NAMES:
        for key, table in import_module(f"benchmarks.{name}").tables():
            publish(key, table, arguments.write)
