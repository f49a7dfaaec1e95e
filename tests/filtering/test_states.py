import numpy as np
import pytest
import reference
import xarray as xr
from helpers import constant_model, repeated
from reference import P
from scipy import special, stats

import pymc_gedgamma as gg

Y = reference.process(60, **P)[0]
Y[[0, 25, 26, 59]] = np.nan
EXTENDED = P | {
    "r": 1.4,
    "kappa": 0.2,
    "rho": -0.6,
    "mu": 0.1,
    "scale": 1.3,
    "drift": 0.1 * np.cos(np.arange(60)),
}


def test_published_smoothed_moments(pound):
    model, at = constant_model(pound, **P), [0, 472, 944]
    means, sds = [0.2770, 1.2474, -0.0867], np.array([0.3844, 0.3055, 0.3844])
    summary = gg.smooth({}, model=model, paths=False).isel(time=at)
    np.testing.assert_allclose(summary["log_precision"], means, atol=1e-4)
    np.testing.assert_allclose(summary["log_precision_upper"] - means, 1.959964 * sds, atol=2e-4)
    paths = gg.smooth(repeated(4000), model=model, random_seed=1)["log_precision"][0, :, at]
    np.testing.assert_allclose(paths.mean("draw"), means, atol=4 * 0.39 / np.sqrt(4000))
    np.testing.assert_allclose(paths.std("draw"), sds, rtol=0.045)


@pytest.mark.parametrize("parameters", [P, EXTENDED, EXTENDED | {"r": 2, "nu": 6}])
def test_exact_paths_have_the_smoothed_law_and_show_no_grid(parameters):
    model = constant_model(Y, **parameters, method="exact")
    grid, weights = reference.exact_filter(Y, **parameters, smooth=True, follows_drift=True)
    mean = weights @ grid
    sd = np.sqrt(weights @ grid**2 - mean**2)
    np.testing.assert_allclose(
        -gg.smooth({}, model=model, paths=False)["log_precision"], mean, atol=1e-5
    )
    paths = -gg.smooth(repeated(4000), model=model, random_seed=1)["log_precision"][0].to_numpy()
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(4000)
    np.testing.assert_allclose(paths.std(axis=0), sd, rtol=0.05)
    cdf = np.cumsum(weights[30]) - weights[30] / 2
    assert stats.kstest(paths[:, 30], lambda x: np.interp(x, grid, cdf)).pvalue > 0.001
    assert len(np.unique(paths[:, 30])) == 4000


@pytest.mark.parametrize(("method", "rho"), [("gamma", 0.0), ("gamma", -0.6), ("exact", -0.6)])
def test_intervals_cover_simulated_volatility(method, rho):
    arguments = P | {"rho": rho, "kappa": 0.1, "scale": 2.0}
    truth = gg.simulate(1000, **arguments, size=40, random_seed=1)
    model = constant_model(truth["returns"], **arguments, method=method)
    band = gg.smooth({}, model=model, paths=False, prob=0.9)
    real = truth["volatility"].to_numpy()
    assert np.mean(
        (band["volatility_lower"] < real) & (real < band["volatility_upper"])
    ) == pytest.approx(0.9, abs=0.03)
    # Joint paths have the process's own innovations, where marginal draws would be far rougher.
    paths = -gg.smooth({}, model=model, random_seed=1)["log_precision"].to_numpy()
    assert np.var(paths[..., 1:] - P["phi"] * paths[..., :-1]) == pytest.approx(
        P["sigma2"], rel=0.05
    )


@pytest.mark.thorough
def test_summary_agrees_with_paths(full_fit, mark):
    paths = xr.concat([gg.smooth(full_fit, random_seed=i) for i in range(5)], "chain")
    summary = gg.smooth(full_fit, paths=False)
    assert paths.indexes["time"].equals(mark.index)
    values = paths["volatility"].stack(sample=["chain", "draw"])
    np.testing.assert_allclose(summary["volatility"], values.mean("sample"), rtol=0.02)
    for name, q in (("lower", 0.025), ("upper", 0.975)):
        assert float((values < summary[f"volatility_{name}"]).mean()) == pytest.approx(q, abs=0.004)


def test_seed_decides_the_paths_and_cores_do_not(mark_fit):
    one, two, other = (
        gg.smooth(mark_fit, random_seed=s, cores=c) for s, c in ((1, 1), (1, 3), (2, 1))
    )
    assert one.equals(two)
    assert not one.equals(other)
    assert gg.smooth(mark_fit, paths=False, cores=1).equals(
        gg.smooth(mark_fit, paths=False, cores=3)
    )


def test_paths_that_cannot_fit_are_refused():
    model = constant_model(np.resize(Y, 1_000_000), **P)
    with pytest.raises(MemoryError, match="paths=False.*thinning"):
        gg.smooth(repeated(1_000_000), model=model)


def test_filter_agrees_with_the_reference():
    states = gg.filter_states({}, model=constant_model(Y, **EXTENDED))
    logp, a, b, ap, bp = reference.gamma_filter(Y, **EXTENDED, follows_drift=True).astype(float).T
    r, kappa = 1.4, 0.2
    m1 = special.gamma(2 / r) / np.sqrt(special.gamma(1 / r) * special.gamma(3 / r))
    sd = np.sqrt(1 + 3 * kappa**2 - (2 * kappa * m1) ** 2)

    def power(a, b, k):
        return b**k * special.gamma(a - k) / special.gamma(a)

    shift = 1.3 * 2 * kappa * m1 * power(ap, bp, 1 / r)
    expected = {
        "log_predictive": logp,
        "log_precision": np.log(a / b),
        "predicted_log_precision": np.log(ap / bp),
        "volatility": 1.3 * sd * power(a, b, 1 / r),
        "predicted_volatility": 1.3 * sd * power(ap, bp, 1 / r),
        "predicted_mean": 0.1 + shift,
        "predicted_variance": 1.69 * (1 + 3 * kappa**2) * power(ap, bp, 2 / r) - shift**2,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(states[name], value, rtol=1e-9, atol=1e-12, err_msg=name)


def test_exact_filter_agrees_with_the_reference():
    states = gg.filter_states({}, model=constant_model(Y, **P, method="exact"))
    grid, weights = reference.exact_filter(Y[:40], **P, smooth=True)
    assert float(states["volatility"][39]) == pytest.approx(
        weights[-1] @ np.exp(grid / P["r"]), rel=1e-5
    )
    grid, weights = reference.exact_filter(np.r_[Y[:40], np.nan], **P, smooth=True)
    assert float(states["predicted_variance"][40]) == pytest.approx(
        weights[-1] @ np.exp(2 * grid / P["r"]), rel=1e-5
    )


def test_pooled_filter_is_the_mixture_of_the_draws(full_fit):
    pooled, each = gg.filter_states(full_fit), gg.filter_states(full_fit, per_draw=True)
    density = np.exp(each["log_predictive"]).mean(["chain", "draw"])
    np.testing.assert_allclose(np.exp(pooled["log_predictive"]), density, rtol=1e-10)
    variance = each["predicted_variance"].mean(["chain", "draw"]) + each["predicted_mean"].var(
        ["chain", "draw"]
    )
    np.testing.assert_allclose(pooled["predicted_variance"], variance, rtol=1e-10)


def test_a_variance_that_does_not_exist_is_announced():
    with pytest.warns(UserWarning, match="does not exist"):
        states = gg.filter_states({}, model=constant_model(Y, alpha=0.0, phi=0.9, sigma2=2.0))
    assert np.isinf(states["predicted_variance"]).all()
