"""Data, timing and tables, for the benchmarks and the replication."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

ROOT = Path(__file__).parents[1]
POINT = {"alpha": -0.028, "phi": 0.978, "sigma2": 0.019, "r": 1.884}
BEST = {"components": 2, "leverage": True, "skew": True}
PRESET = {"preset": "forecast"}
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
QUIET = {"random_seed": 1, "progressbar": False}


def reference_folder():
    if "GEDGAMMA_REFERENCE_DATA" not in os.environ:
        sys.exit("Set GEDGAMMA_REFERENCE_DATA to the folder described in docs/replication.md.")
    return Path(os.environ["GEDGAMMA_REFERENCE_DATA"])


@cache
def reference_table(name):
    return pd.read_csv(reference_folder() / f"{name}.csv", index_col=0, parse_dates=True)


def bar_series():
    return [f"bars/{path.stem}" for path in sorted(reference_folder().glob("bars/*.csv"))]


def on_both_cores(function, names):
    """Return a function's result for each name, from two processes."""
    with ProcessPoolExecutor(2) as pool:
        return dict(zip(names, pool.map(function, names), strict=True))


def dow():
    return list(reference_table("dow30"))


def all_series():
    rates = [f"EUR/{x}" for x in ("USD", "JPY", "GBP", "CHF", "AUD", "TRY")]
    return ["S&P 500", "NASDAQ", "WTI", "pound/dollar", "PETR3", *rates, *dow()]


def series(name):
    """Return percent returns by name: simple ones for the paper's PBR, and otherwise logs."""
    if name == "PBR":
        changes = 100 * reference_table("pbr")["close"].pct_change()
        return changes["2001-01-02":"2015-02-06"].rename(name)
    if name in ("pound/dollar", "PETR3"):
        file, factor = ("petr3", 100) if name == "PETR3" else ("pound_dollar", 1)
        return factor * reference_table(file)["return"].rename(name)
    if name.startswith(("bars/", "hourly_")):
        return gg.log_returns(reference_table(name)["close"])
    if name.startswith("EUR/"):
        return gg.log_returns(reference_table("euro_rates")[name[4:]])
    if name in dow():
        return reference_table("dow30")[name]
    module = {"S&P 500": "sp500", "NASDAQ": "nasdaq", "WTI": "wti"}[name]
    prices = import_module(f"arch.data.{module}").load()
    return gg.log_returns(prices["DCOILWTICO" if name == "WTI" else "Adj Close"].dropna())


def centred(name):
    returns = series(name)
    return returns - returns.mean()


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def best_seconds(function, repeat=5):
    """Return the shortest time of a call, after one that warms it up."""
    function()
    timer = timeit.Timer(function)
    number = timer.autorange()[0]
    return min(timer.repeat(repeat, number)) / number


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e3
    return import_module("resource").getrusage(0).ru_maxrss / 1e6


def in_new_process(module, function, *arguments, **environment):
    """Call a function of a benchmark module in a fresh interpreter; JSON carries the values."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def from_an_empty_cache(module, function, *arguments):
    """Do as `in_new_process` on one thread, where PyTensor has compiled nothing yet."""
    with tempfile.TemporaryDirectory() as folder:
        flags = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        return in_new_process(module, function, *arguments, **flags, **ONE_THREAD)


def pages():
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read_table(key):
    """Return the rows that `publish` last put into the docs."""
    text = "".join(path.read_text(encoding="utf-8") for path in pages())
    table = text.partition(f"<!-- table: {key} -->")[2].partition("<!-- end -->")[0]
    heading, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()
    )
    return [dict(zip(heading, row, strict=True)) for row in rows]


def publish(key, rows, write):
    """Print rows as a Markdown table, and if asked put it between its markers in the docs."""
    frame = pd.DataFrame(rows).fillna("")
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{key}\n\n{table}", flush=True)
    marker = f"<!-- table: {key} -->"
    for path in pages() if write else ():
        before, found, rest = path.read_text(encoding="utf-8").partition(marker)
        if found:
            after = rest[rest.index("<!-- end -->") :]
            path.write_text(f"{before}{marker}\n\n{table}\n\n{after}", encoding="utf-8")


def model_call(y, extended=False, **options):
    """Return a call of the compiled model's logp and gradient."""
    import pymc as pm

    with pm.Model() as model:
        inputs = {name: pm.Normal(name, value) for name, value in POINT.items()}
        if extended:
            extras = {"mu": 0.02, "scale": 1.1, "kappa": -0.1, "rho": -0.4, "drift": 0.01}
            inputs |= {name: pm.Normal(name, value) for name, value in extras.items()}
            inputs["drift"] *= np.cos(np.arange(len(y)))
        gg.GEDGammaSV("y", **inputs, **options, observed=y)
    return gradient_call(model)


def gradient_call(model):
    """Return a call of any model's compiled logp and gradient, at its initial point."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    start = model.initial_point()
    point = np.hstack([start[x.name] for x in model.value_vars])
    return lambda: function(point)
