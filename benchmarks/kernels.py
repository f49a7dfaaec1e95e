"""The kernels, the smoother and start-up, each against a baseline timed in the same run."""

import math
import time

import numba
import numpy as np

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.common import pack, plain
from pymc_gedgamma.kernels.methods import METHODS

from .common import POINT, QUIET, best_seconds, centred, dow, in_new_process, model_call


@numba.njit
def bare_loop(y):
    state = 0.0
    for value in y:
        state = 0.9 * state + math.log(1.0 + value * value * math.exp(-state))
    return state


def kernel_call(method, y):
    """Return a call of the log density and its gradient, for one series or a row for each."""
    e, kernels = plain(np.atleast_2d(y)), METHODS[method]
    inputs, ones = (e, 0 * e, plain([pack(POINT)] * len(e))), np.ones(e.shape)
    values, gradient = (
        kernels.for_panels if y.ndim > 1 else (kernels.log_densities, kernels.gradient)
    )
    return lambda: gradient(*inputs, values(*inputs, True)[1], ones)


def start_up(which):
    """Return the seconds to import and fit; this runs in a new process."""
    y, start = centred("pound/dollar"), time.perf_counter()
    if which == "fit":
        gg.fit(y, **QUIET)
    else:
        import pymc as pm

        with pm.Model():
            pm.Normal("x", shape=4)
            pm.sample(chains=4, **QUIET)
    return time.perf_counter() - start


def compilations_in_a_second_fit(y):
    from numba.core import event

    gg.fit(y, **QUIET)
    with event.install_recorder("numba:compile") as recorder:
        gg.fit(gg.log_returns(gg.load_exchange_rates()["JPY"]), leverage=True, **QUIET)
    return len(recorder.buffer)


def tables():
    pound, long = centred("pound/dollar").to_numpy(copy=True), centred("S&P 500").to_numpy()[:5000]
    rows = []

    def compare(what, ours, against, baseline, steps=None):
        def show(seconds):
            return f"{seconds:.2f} s" if steps is None else f"{1e9 * seconds / steps:,.0f} ns"

        ratio = (
            f"{baseline / ours:.0f} times faster"
            if baseline > 10 * ours
            else f"{ours / baseline:.2f}"
        )
        rows.append(
            {
                "what": what,
                "time": show(ours),
                "against": against,
                "its time": show(baseline),
                "ratio": ratio,
            }
        )

    methods = ("gamma", "lognormal", "exact")
    gamma, lognormal, exact = (best_seconds(kernel_call(method, pound)) for method in methods)
    bare = best_seconds(lambda: bare_loop(pound))
    compare("gamma kernel, pound/dollar", gamma, "loop of one exp and one log", bare, 945)
    compare("log-normal kernel, pound/dollar", lognormal, "gamma kernel", gamma, 945)
    compare("exact kernel, pound/dollar", exact, "gamma kernel", gamma, 945)
    panel = np.array([centred(name).to_numpy()[-1000:] for name in dow()[:16]])
    gamma, lognormal = (best_seconds(kernel_call(method, panel)) for method in methods[:2])
    compare("log-normal panel, 16 stocks", lognormal, "gamma panel", gamma, panel.size)
    for extended in (False, True):
        ours, scan = (
            best_seconds(model_call(long, extended, engine=x)) for x in ("kernel", "scan")
        )
        compare(
            f"compiled model, {'all extensions' if extended else 'plain'}",
            ours,
            "plain scan",
            scan,
            5000,
        )
    idata = gg.fit(long, **QUIET)
    normals = best_seconds(lambda: np.random.default_rng(1).standard_normal((4000, 5000)), 3)
    for cores in (None, 1):
        seconds = best_seconds(lambda cores=cores: gg.smooth(idata, cores=cores), 3)
        what = f"`smooth`, 4,000 by 5,000, {'one core' if cores else 'all cores'}"
        compare(what, seconds, "as many NumPy normals", normals)
    ours, trivial = (
        min(in_new_process(__name__, "start_up", x) for _ in range(3)) for x in ("fit", "pymc")
    )
    compare("`fit` in a new process", ours, "`pm.sample` of four normals", trivial)
    rows.append(
        {
            "what": "a second `fit`, other data and model",
            "time": f"{compilations_in_a_second_fit(pound)} compilations",
        }
    )
    yield "kernels", rows
