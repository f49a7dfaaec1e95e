"""Evidence for each point on which we differ from the paper."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_gedgamma as gg
from benchmarks.common import QUIET, centred, series

from .case_study import MODELS, log_likelihood


def smoother_errors(phi, sigma2, r):
    """Return each smoother's mean error in ln h, against the exact smoother."""
    y = gg.simulate(4000, 0.0, phi, sigma2, r, random_seed=1)["returns"].to_numpy()
    with pm.Model() as model:
        for method in ("gamma", "exact"):
            gg.GEDGammaSV(method, 0.0, phi, sigma2, r, method=method, observed=y)
    ours, exact = (
        gg.smooth({}, model=model, var_name=x, paths=False)["log_precision"].to_numpy()
        for x in ("gamma", "exact")
    )
    shapes = [(1 - phi**2) / sigma2]
    for _ in y:
        shapes.append(1 / (phi**2 / shapes[-1] + sigma2) + 1 / r)
    a = np.array(shapes[1:])
    b = a / np.exp(gg.filter_states({}, model=model, var_name="gamma")["log_precision"].to_numpy())

    def backwards(f):
        q = special.polygamma(1, a)
        for t in range(len(f) - 2, -1, -1):
            f[t] = (phi * f[t + 1] / sigma2 + f[t] / q[t]) / (phi**2 / sigma2 + 1 / q[t])
        return f

    smoothers = {
        "as printed": backwards(np.log(a) - special.digamma(b)),
        "Appendix I": backwards(special.digamma(a) - np.log(b)),
        "ours": ours,
    }
    return {name: f"{np.mean(exact - x):+.3f}" for name, x in smoothers.items()}


def checks():
    out = gg.simulate(200_000, -0.1, 0.9, 0.01, 1, random_seed=1)
    h = np.exp(-out["log_precision"])
    ratios = [float((out["returns"] ** 2 / h**power).mean()) for power in (1, 2)]
    yield (
        "mean of y²/h and of y²/h^(2/r), simulated with r = 1",
        "{:.2f} and {:.2f}".format(*ratios),
    )
    y = gg.simulate(4000, 0.0, 0.9, 0.456, random_seed=1)["returns"]
    modes = [gg.find_mode(y, **MODELS["GED"], method=x)["sigma2"] for x in ("gamma", "exact")]
    yield (
        "mode of `sigma2`, gamma and exact, simulated with 0.456",
        "{:.2f} and {:.2f}".format(*modes),
    )
    means = []
    for name in ("GED", "normal"):
        idata = gg.fit(centred("pound/dollar"), **MODELS[name], **QUIET)
        totals = gg.compute_log_likelihood(idata)["y"].sum("time").to_numpy()
        means.append(np.log(totals.size) - special.logsumexp(-totals))
    yield (
        "harmonic-mean estimates on pound/dollar, GED and normal",
        "{:.1f} and {:.1f}".format(*means),
    )
    y = series("PETR3")
    y, profile = y.mask(np.random.default_rng(1).random(len(y)) < 0.1, 0.0), []
    for r in (1.0, 0.1, 0.01):
        options = {
            "mean": "zero",
            "zeros": "keep",
            "priors": {"r": r, "phi": 0.95, "sigma": 0.1, "level": pm.Normal.dist(0, 100)},
        }
        profile.append(log_likelihood(y, gg.find_mode(y, **options), **options))
    yield (
        "log likelihood at r = 1, 0.1 and 0.01; PETR3 with 10% set to zero",
        "{:,.0f}, {:,.0f} and {:,.0f}".format(*profile),
    )


def log_gamma_figure():
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.7), layout="constrained")
    for ax, (a, b) in zip(axes, ((2, 2), (2, 100), (10, 10), (100, 100)), strict=True):
        law = stats.loggamma(a, loc=-np.log(b))
        x = law.mean() + law.std() * np.linspace(-4.5, 4, 400)
        ax.plot(x, law.pdf(x), label="log-gamma")
        ax.plot(x, stats.norm.pdf(x, law.mean(), law.std()), "--", label="normal")
        ax.set(title=f"a = {a}, b = {b}", xlabel="Log precision")
    axes[0].set_ylabel("Density")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def results():
    cases = [(0.978, 0.019, 1.884), (0.95, 0.068, 2), (0.9, 0.456, 2)]
    yield (
        "smoother",
        [{"phi, sigma2, r": ", ".join(map(str, x))} | smoother_errors(*x) for x in cases],
    )
    yield "checks", [{"quantity": name, "value": value} for name, value in checks()]
    yield "log-gamma", log_gamma_figure()
