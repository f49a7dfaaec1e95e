import itertools

import numpy as np
import pytest
import reference
from helpers import kernel_gradient, kernel_logp
from reference import P

Y = reference.process(60, **P)[0]
Y[[0, 20, 21]], Y[30] = np.nan, 0.0
VARIANTS = [
    {},
    {"r": 0.9, "kappa": 0.3},
    {"rho": -0.6, "kappa": -0.1, "drift": 0.05 * np.cos(np.arange(60))},
    {"r": 2.0, "nu": 5.0, "kappa": 0.2, "rho": 0.4},
    {"phi": -0.5, "sigma2": 0.5},
]


def test_published_log_likelihoods(pound):
    y = pound.to_numpy()
    assert kernel_logp(y, "exact", **P).sum() == pytest.approx(-920.706502, abs=1e-5)
    assert kernel_logp(y, "exact", **P, rho=-0.4).sum() == pytest.approx(-923.665393, abs=1e-5)


@pytest.mark.parametrize("changes", VARIANTS)
def test_agrees_with_a_dense_grid(changes):
    expected = reference.exact_filter(Y, **P | changes)
    np.testing.assert_allclose(kernel_logp(Y, "exact", **P | changes), expected, atol=2e-6)


@pytest.mark.parametrize("changes", VARIANTS)
def test_gradient_agrees_with_differences_on_a_dense_grid(changes):
    parameters = P | {"kappa": 0.0, "drift": 0.0} | changes
    gradient = kernel_gradient(Y, "exact", **parameters)
    for name in set(parameters) - ({"r"} if "nu" in changes else set()):
        ends = [
            reference.exact_filter(Y, **parameters | {name: parameters[name] + x}).sum()
            for x in (1e-6, -1e-6)
        ]
        assert gradient[name].sum() == pytest.approx(
            (ends[0] - ends[1]) / 2e-6, rel=1e-3, abs=1e-4
        ), name


def _crash_error(phi, sigma2, r, steps):
    """Return the error against a grid with under half the spacing and a far wider range."""
    y, log_h = reference.process(steps, 0.0, phi, sigma2, r, seed=3)
    crash = steps // 2
    y[crash] = -25 * np.exp(log_h[crash] / r)
    sigma = np.sqrt(sigma2)
    reach = 9 * sigma / np.sqrt(1 - phi**2) + min(300 * sigma, 3 * r * np.log(25))
    grid = np.arange(min(log_h.min(), 0) - reach, max(log_h.max(), 0) + reach, min(sigma, 0.5) / 2)
    expected = reference.exact_filter(y, 0.0, phi, sigma2, r, grid=grid).sum()
    return kernel_logp(y, "exact", alpha=0.0, phi=phi, sigma2=sigma2, r=r).sum() - expected


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("phi", "sigma2", "r"),
    [(0.0, 2.0, 3.0), (0.9, 1e-4, 0.7), (0.98, 0.02, 2.0), (0.98, 2.0, 0.7), (0.5, 0.01, 2.0)],
)
def test_grid_holds_through_a_crash(phi, sigma2, r):
    assert abs(_crash_error(phi, sigma2, r, 5000)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "sigma2", "r"),
    list(itertools.product([0.0, 0.5, 0.9, 0.98, 0.999], [1e-4, 1e-2, 0.2, 2.0], [0.7, 2.0, 3.0])),
)
def test_grid_holds_over_the_whole_range(request, phi, sigma2, r):
    if (phi, sigma2, r) == (0.9, 1e-4, 3.0):
        reason = "the crash needs states less likely than a double can hold, and gives -inf"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert abs(_crash_error(phi, sigma2, r, 5000)) < 0.01


def test_a_grid_that_cannot_hold_gives_minus_infinity():
    assert kernel_logp(Y, "exact", **P | {"phi": 1 - 1e-12, "alpha": 0.0}).sum() == -np.inf


def test_a_crash_beyond_double_precision_gives_minus_infinity():
    y = np.r_[np.ones(50), -25.0]
    assert kernel_logp(y, "exact", alpha=0.0, phi=0.7, sigma2=3e-4, r=3.0)[-1] == -np.inf


def test_no_term_depends_on_later_data():
    crashed = np.r_[Y[:40], -200.0, Y[41:]]
    before, after = (kernel_logp(y, "exact", **P, rho=-0.3) for y in (Y, crashed))
    np.testing.assert_array_equal(before[:40], after[:40])
    assert np.isfinite(after).all()


def test_a_wide_transition_needs_no_large_table():
    from pymc_gedgamma.kernels.exact.transition import ORIGIN, new_table

    for reach in (10.0, 500.0, 30_000.0):
        table, low, high = new_table(ORIGIN - 400, ORIGIN + 400, 0.5, reach)
        assert table.nbytes <= 2**26
        assert low <= ORIGIN - 400 < ORIGIN + 400 <= high


def test_a_window_that_leaves_its_table_gets_another():
    y = np.r_[np.full(40, 1.0), np.geomspace(1, 1e13, 200)] * np.resize([1, -1], 240)
    point = {"alpha": 0.0, "phi": 0.9, "sigma2": 1.0}
    expected = reference.exact_filter(y, **point, grid=np.arange(-30, 80, 0.2))
    np.testing.assert_allclose(kernel_logp(y, "exact", **point), expected, atol=1e-4)
