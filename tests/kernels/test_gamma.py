import numpy as np
import pytest
import reference
from helpers import kernel_gradient, kernel_logp
from hypothesis import given
from hypothesis import strategies as st
from reference import P
from scipy.integrate import quad

Y = reference.process(60, **P)[0]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, -918.758175),
        ({"a0": 0.001, "b0": 0.001}, -923.833000),
        (
            {"alpha": -0.036, "phi": 0.974, "sigma2": 0.025, "r": 2, "a0": 0.001, "b0": 0.001},
            -924.157853,
        ),
        ({"kappa": -0.1}, -924.596219),
        ({"rho": -0.4}, -922.313849),
        ({"mu": 0.02, "scale": 1.1, "drift": 0.01 * np.cos(np.arange(945))}, -920.859563),
    ],
)
def test_published_log_likelihoods(pound, changes, expected):
    assert kernel_logp(pound.to_numpy(), **P | changes).sum() == pytest.approx(expected, abs=1e-6)


def test_published_log_likelihood_with_a_gap(pound):
    y = pound.to_numpy().copy()
    y[100:110] = np.nan
    assert kernel_logp(y, **P).sum() == pytest.approx(-911.826919, abs=1e-6)


@given(
    phi=st.floats(-0.95, 0.999),
    sigma2=st.floats(1e-4, 2),
    r=st.floats(0.6, 4),
    kappa=st.floats(-0.8, 0.8),
    rho=st.floats(-0.9, 0.9),
    gaps=st.lists(st.integers(0, 19), max_size=5),
)
def test_agrees_with_the_reference(gaps, **parameters):
    y = Y[:20].copy()
    y[gaps] = np.nan
    parameters["alpha"] = -(1 - parameters["phi"])
    expected = reference.gamma_logp(y, **parameters)
    np.testing.assert_allclose(kernel_logp(y, **parameters), expected, rtol=1e-10, atol=1e-10)


def _with(index, value):
    y = Y.copy()
    y[index] = value
    return y


@pytest.mark.parametrize(
    ("y", "changes"),
    [
        *[(_with([0, 5, 6, 59], 0.0), {"r": r}) for r in (0.7, 1.0, 2.0)],
        (_with(30, 50 * Y.std()), {}),
        *[(Y, {"sigma2": x}) for x in (1e-12, 1e-6, 10.0)],
        (Y, {"phi": 0.9999, "alpha": -1e-4}),
        (Y[:1], {}),
        (Y[:2], {}),
        (_with([0, 1, 20, 58, 59], np.nan), {"kappa": 0.2, "rho": -0.6}),
        (Y, {"a0": 0.001, "b0": 0.002}),
    ],
)
def test_value_and_gradient_stay_accurate(y, changes):
    parameters = P | {"kappa": 0.0, "rho": 0.0} | changes
    np.testing.assert_allclose(
        kernel_logp(y, **parameters), reference.gamma_logp(y, **parameters), rtol=1e-10
    )
    gradient = kernel_gradient(y, **parameters)
    for name in parameters:
        expected = reference.gamma_slope(y, name, **parameters)
        assert gradient[name] == pytest.approx(expected, rel=1e-9, abs=1e-9), name
    assert np.isfinite(gradient["y"]).all()


@pytest.mark.parametrize("method", ["gamma", "exact"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"r": 0.8, "kappa": 0.4},
        {"rho": -0.7, "kappa": -0.2, "mu": 0.1, "scale": 2.0, "drift": 0.05},
    ],
)
def test_one_step_density_integrates_to_one(method, changes):
    def density(value):
        return np.exp(kernel_logp(np.r_[Y[:8], value], method, **P | changes)[-1])

    mu = changes.get("mu", 0)
    assert quad(density, -np.inf, mu)[0] + quad(density, mu, np.inf)[0] == pytest.approx(
        1, abs=1e-6
    )


def test_series_long_enough_for_huge_pages():
    y = np.resize(Y, 600_000)
    terms = kernel_logp(y, **P)
    # The filter forgets its start, so late rounds of the repeated series are all alike.
    expected = reference.gamma_logp(y[:600], **P)
    np.testing.assert_allclose(terms[:600], expected, rtol=1e-10)
    np.testing.assert_allclose(terms[-60:], expected[-60:], rtol=1e-10)
    up, down = (kernel_logp(y, **P | {"phi": P["phi"] + step}).sum() for step in (1e-6, -1e-6))
    assert kernel_gradient(y, **P)["phi"] == pytest.approx((up - down) / 2e-6, rel=1e-6)
