"""Run the benchmarks and print their tables."""

import argparse
from importlib import import_module

from .common import publish

PAGES = {
    "kernels": "performance",
    "peers": "performance",
    "scaling": "performance",
    "forecasts": "forecasting",
    "cusp": "priors",
    "methods": "methods",
    "currencies": "many-series",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PAGES)}; all by default")
    parser.add_argument("--write", action="store_true", help="also put the tables into docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PAGES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    for name in arguments.names or PAGES:
        for key, table in import_module(f"benchmarks.{name}").tables():
            publish(PAGES[name], key, table, arguments.write)
