"""Series side by side against the same series one at a time, which the reference holds."""

import numpy as np
import pytest

from pymc_gedgamma.kernels.common import PHI, pack, plain
from pymc_gedgamma.kernels.gamma import adjoint, forward, panel

OPTIONS = {
    "plain": {},
    "rough": {"sigma2": 0.8, "phi": 0.6},
    "calm": {"sigma2": 1e-22},
    "leverage and skew": {"rho": -0.4, "kappa": 0.2},
    "random walk": {"phi": 1.0, "a0": 2.0, "b0": 3.0},
    "in mean": {"in_mean": 0.2},
    "measure": {"xi": -0.2, "sigma_u": 0.4, "tau1": -0.1, "tau2": 0.2},
    "two components": {"phi_fast": 0.5, "sigma2_fast": 0.1, "rho_fast": -0.5, "rho": -0.2},
}
OPTIONS["all"] = OPTIONS["in mean"] | OPTIONS["measure"] | OPTIONS["two components"]


def inputs(options, series, steps, gaps):
    rng = np.random.default_rng(0)
    values = {"alpha": -0.02, "phi": 0.95, "sigma2": 0.04, "r": 1.6} | options
    own = {k: x * (1 if x == 1 else rng.uniform(0.9, 1, series)) for k, x in values.items()}
    e = rng.standard_t(5, (series, steps * (1 + ("xi" in options))))
    e[rng.random(e.shape) < 0.01] = 0.0
    e[rng.random(e.shape) < gaps] = np.nan
    if gaps:
        e[:, 3:5] = np.nan
        e[-1, : steps // 2] = np.nan
    return e, 0.05 * rng.normal(size=(series, steps)), plain(pack(own))


def assert_same(e, drift, theta):
    weight = np.random.default_rng(1).uniform(0.5, 1.5, e.shape)
    results = []
    for first, second in ((forward, adjoint), (panel, panel)):
        terms, tape = first.log_densities(e, drift, theta, True)
        results.append((terms, *second.gradient(e, drift, theta, tape, weight)))
    for ours, expected in zip(*results, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("series", "steps", "gaps"),
    # In the last, the variances settle between the gaps, and the rows are fetched ahead.
    [(2, 9, 0), (3, 5, 0), (8, 400, 0), (19, 403, 0.03), (11, 2003, 0.0003)],
)
def test_a_panel_is_its_series_one_by_one(name, series, steps, gaps):
    assert_same(*inputs(OPTIONS[name], series, steps, gaps))


@pytest.mark.parametrize("name", ["plain", "all"])
def test_a_series_outside_the_domain_leaves_its_neighbours_alone(name):
    e, drift, theta = inputs(OPTIONS[name], 10, 50, 0.03)
    theta[[1, 9], PHI] = [1.5, np.nan]
    assert_same(e, drift[:1], theta)


def test_a_tape_of_another_kernel_is_refused():
    e, drift, theta = inputs({}, 4, 20, 0)
    with pytest.raises(ValueError, match="differ in length"):
        panel.gradient(e, drift, theta, forward.log_densities(e, drift, theta, True)[1], e)
