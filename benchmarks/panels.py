"""A panel's compiled log density and gradient, against the same series run one by one."""

import timeit

import pandas as pd
import pymc as pm

import pymc_gedgamma as gg

from .common import gradient_call, reference_table

EXTENDED = {"rho": -0.3, "kappa": -0.05, "phi_fast": 0.5, "sigma2_fast": 0.1}
PANELS = {
    "8 series of 1,000": (8, 1000, {}),
    "30 series of 3,000": (30, 3000, {}),
    "the same, with two components, leverage and skew": (30, 3000, EXTENDED),
}
ROUNDS, CALLS = 50, 10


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


def one_by_one(count, steps, **options):
    """Return a call that computes the gradient of one such series, once for each of them."""
    y = reference_table("dow30").iloc[-steps:, 0]
    with pm.Model() as model:
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        r = pm.TruncatedNormal("r", 2, 0.5, lower=0.5)
        gg.GEDGammaSV("y", pm.Normal("alpha"), phi, sigma**2, r, **options, observed=y - y.mean())
    call = gradient_call(model)
    return lambda: [call() for _ in range(count)]


def tables():
    rows = []
    for name, (count, steps, options) in PANELS.items():
        calls = {
            "one by one": one_by_one(count, steps, **options),
            "side by side": gradient_call(hierarchy(count, steps, **options)),
        }
        # The two take short turns, so that a slow spell of the machine hits both.
        rounds = [
            {way: min(timeit.repeat(call, number=1, repeat=CALLS)) for way, call in calls.items()}
            for _ in range(ROUNDS)
        ]
        seconds = pd.DataFrame(rounds).median()
        times = {way: f"{1e6 * x:,.0f} µs" for way, x in seconds.items()}
        rows.append({"panel": name, **times, "speed": f"{seconds.iloc[0] / seconds.iloc[1]:.1f}x"})
    yield "panels", rows
