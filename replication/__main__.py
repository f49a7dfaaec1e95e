"""Reproduce the paper's tables and figures."""

import argparse
from importlib import import_module

from benchmarks.common import ROOT, publish

PARTS = ("case_study", "differences", "simulation")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    arguments = parser.parse_args()
    folder = ROOT / ("docs/images" if arguments.write else "build/replication")
    folder.mkdir(parents=True, exist_ok=True)
    for part in [arguments.only] if arguments.only else PARTS:
        for key, result in import_module(f"replication.{part}").results():
            if hasattr(result, "savefig"):
                result.savefig(folder / f"{key}.png", dpi=100)
                print(f"\nWrote {folder / key}.png")
            else:
                publish(key, result, arguments.write)
