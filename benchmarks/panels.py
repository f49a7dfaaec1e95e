"""A panel's compiled log density and gradient, against the release that ran its series in turn."""

import json
import os
import subprocess
import sys
import timeit

import pandas as pd
import pymc as pm

import pymc_gedgamma as gg

from .common import ROOT, gradient_call, reference_table
from .release import RELEASE, first_on_path, released

SIZES = {
    "one series of 3,000": (1, 3000),
    "8 series of 1,000": (8, 1000),
    "30 series of 3,000": (30, 3000),
}
ROUNDS, CALLS = 200, 10


def hierarchy(count, steps, **options):
    """Return a non-centred hierarchy of the first Dow stocks; `options` go to the distribution."""
    table = reference_table("dow30").iloc[-steps:, :count]
    table = table - table.mean()

    def pooled(name, centre):
        spread = pm.HalfNormal(f"{name}_spread", 0.5)
        offset = pm.Normal(f"{name}_offset", dims="stock")
        return pm.Normal(f"{name}_mean", centre, 1) + spread * offset

    with pm.Model(coords={"stock": table.columns, "time": table.index}) as model:
        phi = pm.math.invlogit(pooled("phi", 3))
        sigma = pm.math.exp(pooled("sigma", -2))
        level = pm.Normal("level", 0, 2, dims="stock")
        r = pm.TruncatedNormal("r", 2, 0.5, lower=0.5)
        alpha = level * (1 - phi)
        dims = ("stock", "time")
        gg.GEDGammaSV("y", alpha, phi, sigma**2, r, **options, observed=table.T, dims=dims)
    return model


def serve():
    """Time whichever version is first on the path, once for each line of standard input."""
    calls = {name: gradient_call(hierarchy(*size)) for name, size in SIZES.items()}
    extended = hierarchy(30, 3000, rho=-0.3, kappa=-0.05, phi_fast=0.5, sigma2_fast=0.1)
    calls["the same, with two components, leverage and skew"] = gradient_call(extended)
    for _ in sys.stdin:
        seconds = {name: min(timeit.repeat(x, number=1, repeat=CALLS)) for name, x in calls.items()}
        print(json.dumps(seconds), flush=True)


def timer_of(folder):
    return subprocess.Popen(
        [sys.executable, "-c", f"import {__name__} as m; m.serve()"],
        env=os.environ | first_on_path(folder),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def one_round(timer):
    print(file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())


def tables():
    with released() as old, timer_of(old) as earlier, timer_of(ROOT) as present:
        # The versions take short turns, so that a slow spell of the machine hits both.
        rounds = [(one_round(earlier), one_round(present)) for _ in range(ROUNDS)]
    before, now = (pd.DataFrame(own).median() for own in zip(*rounds, strict=True))
    rows = []
    for name, seconds in before.items():
        times = {RELEASE: f"{1e6 * seconds:,.0f} µs", "now": f"{1e6 * now[name]:,.0f} µs"}
        rows.append({"panel": name, **times, "speed": f"{seconds / now[name]:.1f}x"})
    yield "panels", rows
