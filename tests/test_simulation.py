import numpy as np
import pytest
import reference
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import pymc_gedgamma as gg


@pytest.mark.parametrize("law", [{"r": 1.3, "kappa": 0.3}, {"nu": 7, "kappa": -0.2}])
def test_simulation_follows_the_process(law):
    drift = 0.1 * np.cos(np.arange(40_000))
    out = gg.simulate(
        40_000, -0.1, 0.9, 0.04, mu=0.5, scale=2, drift=drift, rho=-0.5, random_seed=1, **law
    )
    log_h = -out["log_precision"].to_numpy()
    unit = 2 * np.exp(log_h / law.get("r", 2))
    eps = (out["returns"].to_numpy() - 0.5) / unit
    grid = np.linspace(-60, 60, 120_001)
    cdf = cumulative_trapezoid(np.exp(reference.error_logpdf(grid, **law)), grid, initial=0)
    assert stats.kstest(eps, lambda x: np.interp(x, grid, cdf)).pvalue > 0.001
    noise = ((log_h[1:] + 0.1 - drift[1:] - 0.9 * log_h[:-1]) / 0.2 + 0.5 * eps[:-1]) / np.sqrt(
        0.75
    )
    assert stats.kstest(noise, "norm").pvalue > 0.001
    np.testing.assert_allclose(out["volatility"] / unit, eps.std(), rtol=0.02)


def test_batches_start_stationary_and_repeat():
    out = gg.simulate(2, -0.1, 0.9, 0.19, size=5000, random_seed=1)
    assert stats.kstest(out["log_precision"][:, 0] - 1, "norm").pvalue > 0.001
    assert out.equals(gg.simulate(2, -0.1, 0.9, 0.19, size=5000, random_seed=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phi": 1}, "phi"),
        ({"a0": 1}, "both a0 and b0"),
        ({"a0": 0, "b0": 1}, "a0 > 0"),
        ({"steps": 0}, "steps"),
        ({"mu": [0, 1]}, "mu"),
        ({"nu": 4, "r": 1}, "nu and r"),
        ({"random_seed": "a"}, "random_seed"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        gg.simulate(**{"steps": 5, "alpha": 0, "phi": 0.9, "sigma2": 0.1} | changes)


def test_a_random_walk_starts_where_it_is_told():
    out = gg.simulate(50, 0.01, 1, 0.04, a0=4, b0=8, size=4000, random_seed=1)
    for step in (1, 50):
        expected = stats.norm(np.log(2) + 0.01 * step, np.sqrt(0.25 + 0.04 * step))
        assert stats.kstest(-out["log_precision"][:, step - 1], expected.cdf).pvalue > 0.001
