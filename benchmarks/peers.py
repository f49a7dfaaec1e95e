"""Effective draws per CPU second, beside stochvol and latent states in PyMC and NumPyro."""

import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .common import centred, in_new_process, peak_megabytes

SEEDS, DATA = (1, 2, 3), ("pound/dollar", "S&P 500")
MODELS = ("normal", "t", "leverage")
CONTENDERS = {
    "gamma": ("`fit`, gamma filter", MODELS[:1]),
    "exact": ("`fit`, exact", MODELS),
    "stochvol": ("stochvol", MODELS),
    "scan": ("plain scan, nutpie", MODELS[:1]),
    "latent_pymc": ("latent states, PyMC and nutpie", MODELS[:1]),
    "latent_numpyro": ("latent states, NumPyro", MODELS[:1]),
}


def smallest_ess(draws):
    import arviz as az

    return min(float(az.ess(x, method="bulk")) for x in draws)


def measure(name, model, data):
    """Return rates, compile seconds and peak memory; this runs in a new process."""
    from . import contenders

    warnings.simplefilter("ignore")
    y, start = centred(data).to_numpy(), time.perf_counter()
    run = getattr(contenders, name)(y, model)
    compiling, rates = time.perf_counter() - start, []
    smallest_ess([np.sin(np.arange(100.0))[None]])  # Imports are not sampling.
    for seed in SEEDS:
        start = time.process_time()
        draws = run(seed)
        seconds = time.process_time() - start
        rates.append(smallest_ess(draws) / seconds)
    return {"rates": rates, "compile": compiling, "memory": peak_megabytes()}


def compile_seconds(name, model):
    from . import contenders

    y, start = centred(DATA[0]).to_numpy(), time.perf_counter()
    getattr(contenders, name)(y, model)
    return time.perf_counter() - start


def stochvol(model, data, folder):
    np.savetxt(returns := Path(folder, "returns"), centred(data))
    rates, draws = [], Path(folder, "draws")
    for seed in SEEDS:
        command = [
            "Rscript",
            Path(__file__).with_name("stochvol.R"),
            returns,
            model,
            str(seed),
            draws,
        ]
        seconds, memory = map(float, subprocess.check_output(command).split())
        rates.append(smallest_ess(np.loadtxt(draws).T[:, None]) / seconds)
    return {"rates": rates, "memory": memory}


def has_stochvol():
    command = ["Rscript", "-e", "library(stochvol)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def contest(name, model):
    with tempfile.TemporaryDirectory() as folder:
        if name == "stochvol":
            return [stochvol(model, data, folder) for data in DATA] if has_stochvol() else None
        environment = {
            "NUMBA_CACHE_DIR": folder,
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "OPENBLAS_NUM_THREADS": "1",
            "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
        }
        cold = in_new_process(__name__, "compile_seconds", name, model, **environment)
        results = [in_new_process(__name__, "measure", name, model, x, **environment) for x in DATA]
        return [results[0] | {"cold": cold}, results[1]]


def tables():
    jobs = [(name, model) for name, (_, models) in CONTENDERS.items() for model in models]
    with ThreadPoolExecutor(2) as pool:
        results = dict(
            zip(jobs[::-1], pool.map(lambda job: contest(*job), jobs[::-1]), strict=True)
        )
    rows = []
    for name, model in sorted(jobs, key=lambda job: MODELS.index(job[1])):
        own, peer = results[name, model], results["stochvol", model]
        rows.append(row := {"model": model, "sampler": CONTENDERS[name][0]})
        for i, data in enumerate(DATA):
            rate = own and np.median(own[i]["rates"])
            row[data] = f"{rate:,.{0 if rate >= 10 else 2}f}" if own else "skipped"
            if own and peer and name in ("gamma", "exact"):
                row[data] += f" ({rate / np.median(peer[i]['rates']):,.0f}x)"
        if own and "cold" in own[0]:
            row["compile s, cold / warm"] = f"{own[0]['cold']:.0f} / {own[0]['compile']:.1f}"
        row["peak MB"] = own and f"{own[1]['memory']:,.0f}"
    yield "peers", rows
