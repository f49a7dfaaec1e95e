"""Effective draws per CPU second, beside stochvol and latent states in PyMC and NumPyro."""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from .common import ONE_THREAD, centred, in_new_process, peak_megabytes

SEEDS, DATA = (1, 2, 3), ("pound/dollar", "S&P 500")
ENOUGH = 15  # CPU seconds, after which a contender gets no further seed.
COLD = ("gamma", "lognormal", "exact")
MODELS = ("normal", "t", "leverage")
CONTENDERS = {
    "gamma": ("`fit`, gamma filter", MODELS[:1]),
    "lognormal": ("`fit`, log-normal", MODELS),
    "debiased": ("`fit`, then `debias`", ("normal", "leverage")),
    "exact": ("`fit`, exact", MODELS),
    "sample_gamma": ("block, `gg.sample`, gamma", MODELS[:1]),
    "sample_lognormal": ("block, `gg.sample`, log-normal", MODELS[:1]),
    "sample_exact": ("block, `gg.sample`, exact", MODELS[:1]),
    "collinear_gamma": ("the same, priors on `alpha`, gamma", MODELS[:1]),
    "collinear_exact": ("the same, priors on `alpha`, exact", MODELS[:1]),
    "nuts_gamma": ("block, nutpie, gamma", MODELS[:1]),
    "nuts_lognormal": ("block, nutpie, log-normal", MODELS[:1]),
    "nuts_exact": ("block, nutpie, exact", MODELS[:1]),
    "pymc_gamma": ("block, PyMC's own NUTS, gamma", MODELS[:1]),
    "stochvol": ("stochvol", MODELS),
    "latent_pymc": ("latent states, PyMC and nutpie", MODELS[:1]),
    "latent_numpyro": ("latent states, NumPyro", MODELS[:1]),
}


def smallest_ess(draws):
    import arviz as az

    return min(float(az.ess(x, method="bulk")) for x in draws)


def rates(run):
    """Return effective draws per second for each seed; `run` gives draws and CPU seconds."""
    found, spent = [], 0.0
    for seed in SEEDS:
        draws, seconds = run(seed)
        found.append(smallest_ess(draws) / seconds)
        if (spent := spent + seconds) > ENOUGH:
            break
    return found


def measure(name, model, data):
    """Return rates, compile seconds and peak memory; this runs in a new process."""
    from . import contenders

    warnings.simplefilter("ignore")
    y, start = centred(data).to_numpy(), time.perf_counter()
    sample = getattr(contenders, name)(y, model)
    compiling = time.perf_counter() - start
    smallest_ess([np.sin(np.arange(100.0))[None]])  # Imports are not sampling.

    def run(seed):
        start = time.process_time()
        return sample(seed), time.process_time() - start

    return {"rates": rates(run), "compile": compiling, "memory": peak_megabytes()}


def compile_seconds(name, model):
    from . import contenders

    y, start = centred(DATA[0]).to_numpy(), time.perf_counter()
    getattr(contenders, name)(y, model)
    return time.perf_counter() - start


def stochvol(model, data, folder):
    np.savetxt(returns := Path(folder, "returns"), centred(data))
    script, draws, peaks = Path(__file__).with_name("stochvol.R"), Path(folder, "draws"), []

    def run(seed):
        printed = subprocess.check_output(["Rscript", script, returns, model, str(seed), draws])
        seconds, memory = map(float, printed.split())
        peaks.append(memory)
        return np.loadtxt(draws).T[:, None], seconds

    return {"rates": rates(run), "memory": max(peaks)}


def has_stochvol():
    command = ["Rscript", "-e", "library(stochvol)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def contest(name, model):
    with tempfile.TemporaryDirectory() as folder:
        if name == "stochvol":
            return [stochvol(model, data, folder) for data in DATA] if has_stochvol() else None
        results = [in_new_process(__name__, "measure", name, model, x, **ONE_THREAD) for x in DATA]
        if name in COLD and model == "normal":
            empty = ONE_THREAD | {"NUMBA_CACHE_DIR": folder}
            results[0]["cold"] = in_new_process(__name__, "compile_seconds", name, model, **empty)
        return results


def _digits(x):
    return f"{x:,.{0 if x >= 10 else 1 if x >= 1 else 2}f}"


def tables():
    jobs = [(name, model) for name, (_, models) in CONTENDERS.items() for model in models]
    results = {job: contest(*job) for job in jobs}
    rows = []
    for name, model in sorted(jobs, key=lambda job: MODELS.index(job[1])):
        rows.append(row := {"model": model, "sampler": CONTENDERS[name][0]})
        if not (own := results[name, model]):
            row |= dict.fromkeys(DATA, "skipped")
            continue
        peers = [results.get((x, model)) for x in ("stochvol", "latent_numpyro")]
        for i, data in enumerate(DATA):
            rate = np.median(own[i]["rates"])
            ratios = [f"{_digits(rate / np.median(x[i]['rates']))}x" for x in peers if x]
            is_ours = name.endswith(("gamma", "lognormal", "exact", "debiased"))
            row[data] = _digits(rate) + (f" ({', '.join(ratios)})" if is_ours and ratios else "")
        if "compile" in own[0]:
            cold = f" (cold {own[0]['cold']:.0f})" if "cold" in own[0] else ""
            row["start-up s"] = f"{min(x['compile'] for x in own):.1f}{cold}"
        row["peak MB"] = f"{own[1]['memory']:,.0f}"
    yield "peers", rows
