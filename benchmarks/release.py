"""The checkout against the last release, taken from git and timed in turn with it."""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import contextmanager

import numpy as np

import pymc_gedgamma as gg

from .common import PRESET, QUIET, ROOT, best_seconds, centred, in_new_process, model_call
from .peers import smallest_ess

RELEASE, ROUNDS = "3021764", 2


def seconds(function):
    function()
    return min(best_seconds(function, 1) for _ in range(2))


def draw_cost(y, seeds=5, **options):
    """Return the CPU seconds that 1,000 effective draws of the default fit take."""
    options |= {"cores": 1, "progressbar": False}
    gg.fit(y[:300], random_seed=1, **options)
    costs = []
    for seed in range(seeds):
        start = time.process_time()
        posterior = gg.fit(y, random_seed=seed, **options)["posterior"]
        spent = time.process_time() - start
        costs.append(spent / smallest_ess([x.to_numpy() for x in posterior.data_vars.values()]))
    return 1000 * np.median(costs)


def measure():
    """Time whichever version is first on the path; this runs in a new process."""
    warnings.simplefilter("ignore")
    pound, long = centred("pound/dollar"), centred("S&P 500")
    idata, start = gg.fit(long, **QUIET), 2 * len(long) // 3
    calls = {
        "`smooth(paths=False)`": lambda: gg.smooth(idata, paths=False),
        "`filter_states`": lambda: gg.filter_states(idata),
        "one-step `value_at_risk`": lambda: gg.value_at_risk(idata),
        "`backtest` of the last third": lambda: gg.backtest(long, start=start, **QUIET),
    }
    return {
        "`fit`, 1,000 effective draws, pound/dollar": draw_cost(pound),
        "`fit`, 1,000 effective draws, S&P 500": draw_cost(long),
        "the same for the exact method, pound/dollar": draw_cost(pound, 3, method="exact"),
        "the same for the preset, S&P 500": draw_cost(long, 3, **PRESET),
        **{name: seconds(call) for name, call in calls.items()},
        "1,000 gradients of a compiled model": 1000 * best_seconds(model_call(long.to_numpy())),
    }


def command(folder, cache):
    """Return the seconds that the command takes on its example."""
    code = "import sys; from pymc_gedgamma.cli import main; sys.exit(main())"
    line = ["env", f"PYTHONPATH={folder}", f"NUMBA_CACHE_DIR={cache}", sys.executable, "-c", code]
    start = time.perf_counter()
    subprocess.run([*line, "--overwrite"], cwd=cache, check=True, capture_output=True)
    return time.perf_counter() - start


@contextmanager
def released():
    """Yield a folder that holds the package as it was released."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_gedgamma"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        yield old


def first_on_path(folder):
    """Return the environment variables that make Python import the package from a folder."""
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": f"{folder}:{ROOT}"}


def tables():
    with released() as old:
        runs = {old: [], str(ROOT): []}
        for _ in range(ROUNDS):
            caches = {folder: tempfile.mkdtemp(dir=old) for folder in runs}
            for folder, own in runs.items():
                own.append(in_new_process(__name__, "measure", **first_on_path(folder)))
            # The versions take turns, so that a slow spell of the machine hits both.
            for state in ("first run", *["later runs"] * 4):
                for folder, own in runs.items():
                    key, spent = f"the command, {state}", command(folder, caches[folder])
                    own[-1][key] = min(spent, own[-1].get(key, spent))
    before, now = ({k: min(x[k] for x in own) for k in own[0]} for own in runs.values())
    rows = [
        {"what": k, RELEASE: f"{x:.3g} s", "now": f"{now[k]:.3g} s", "speed": f"{x / now[k]:.2f}x"}
        for k, x in before.items()
    ]
    yield "release", rows
