"""The log-normal method's results, against the exact method and against the process."""

import json

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import constant_model, draws, fit, repeated
from reference import FAST, LEVERED, MEASURE, P
from scipy import integrate, optimize, stats

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.chunk import NO_MEASURE, Chunk
from pymc_gedgamma.kernels.common import pack
from pymc_gedgamma.kernels.lognormal.nodes import normal_points
from pymc_gedgamma.kernels.methods import LOGNORMAL
from pymc_gedgamma.kernels.mixture import Mixtures
from pymc_gedgamma.model.options import Options

WHOLE = P | FAST | LEVERED | {"in_mean": 0.2}
ONES = np.ones((1, 1))


def plain_chunk(y, point, measure=NO_MEASURE):
    return Chunk(np.asarray(y), measure, pack(point)[None], 0 * ONES, ONES, 0 * ONES)


@pytest.mark.parametrize("variance", [0.01, 0.149, 0.39, 0.99, 2.4, 6.0])
@pytest.mark.parametrize("errors", [{"r": 2.0}, {"r": 1.0}, {"nu": 5.0}])
def test_the_nodes_reach_a_far_quantile(variance, errors):
    r = errors.get("r", 2.0)
    law = stats.t(5, scale=0.6**0.5) if "nu" in errors else stats.gennorm(r)
    state = stats.norm(0, variance**0.5)

    def below(y):
        def density(x):
            return state.pdf(x) * law.cdf(y * np.exp(-x / r) * law.std())

        x = state.std() * np.linspace(-9, 9, 2001)
        return integrate.trapezoid(density(x), x) - 0.001

    points = normal_points(0 * ONES, variance * ONES)
    mixture = Mixtures.standard(plain_chunk([1.0], P | {"r": 2.0} | errors), points)
    expected = optimize.brentq(below, -1e5, 0)
    assert mixture.quantile(stats.norm.ppf(0.001))[0] == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize("errors", [{"r": 1.6, "rho": -0.5}, {"nu": 7.0}])
def test_states_residuals_and_risk_are_the_exact_methods(sterling, errors):
    y = sterling.mask(np.arange(len(sterling)) % 97 == 5)[:400]
    found = []
    for method in ("lognormal", "exact"):
        with constant_model(y, alpha=-0.03, phi=0.96, sigma2=0.03, method=method, **errors):
            point = repeated(1)
            states = gg.filter_states(point)
            found.append(
                {
                    "filtered": states["volatility"],
                    "variance": states["predicted_variance"] ** 0.5,
                    "smoothed": gg.smooth(point, paths=False)["volatility"],
                    "pit": 1 + gg.residuals(point)["pit"].dropna("time"),
                    "next": gg.value_at_risk(point, [0.001, 0.05])["expected_shortfall"],
                    "week": gg.value_at_risk(point, 0.05, 5, random_seed=1)["value_at_risk"],
                    "curve": gg.forecast_volatility(point, 10, random_seed=1)["total_volatility"],
                }
            )
    for name, values in found[0].items():
        assert abs(np.log(values / found[1][name])).mean() < 0.015, name


def test_the_next_step_has_one_distribution_in_closed_form_and_by_simulation(sterling):
    with constant_model(sterling[:200].to_numpy(), **WHOLE, method="lognormal"):
        point = repeated(1)
        paths = gg.forecast(point, 1, simulations=200_000, random_seed=1)["returns"].to_numpy()
        risk = gg.value_at_risk(point, 0.01)["value_at_risk"]
        states = gg.filter_states(point, sterling[:201].to_numpy()).isel(time=[-1])
    assert np.mean(paths < -float(risk)) == pytest.approx(0.01, abs=0.001)
    assert float(states["predicted_mean"][0]) == pytest.approx(paths.mean(), abs=0.005)
    assert float(states["predicted_variance"][0]) == pytest.approx(paths.var(), rel=0.02)


def test_later_steps_follow_the_process_from_the_filters_state(sterling):
    y = sterling.to_numpy()[:200]
    point = WHOLE | {"kappa": 0.0}
    expected = reference.normal_steps(np.r_[y, [np.nan] * 6], **point)
    with constant_model(y, **point, method="lognormal"):
        paths = gg.forecast(repeated(1), 6, simulations=100_000, random_seed=1)
    log_h = P["r"] * np.log(paths["volatility"][0].to_numpy())
    np.testing.assert_allclose(log_h.mean(axis=0), expected["ahead"][200:].sum(axis=1), atol=0.01)
    # Across a gap the filter lacks only the covariance that a shared error gives the components.
    shared = 2 * point["rho"] * point["rho_fast"] * np.sqrt(P["sigma2"] * FAST["sigma2_fast"])
    added = shared * np.r_[0, np.cumsum((P["phi"] * FAST["phi_fast"]) ** np.arange(5))]
    variances = expected["ahead_cov"][200:].sum(axis=(1, 2)) + added
    np.testing.assert_allclose(log_h.var(axis=0), variances, rtol=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("measured", [False, True])
def test_paths_from_normal_scores_follow_the_process(measured):
    point = WHOLE | (MEASURE if measured else {})
    series = gg.simulate(100, **point, random_seed=1)
    ahead = np.full(10, np.nan)
    measure = np.r_[np.log(series["realized"]), ahead] if measured else NO_MEASURE
    chunk = plain_chunk(np.r_[series["returns"], ahead], point, measure)
    rng = np.random.default_rng(1)
    origins = range(100, 101)
    ((expected, states),) = LOGNORMAL.continuations(chunk, origins, 10, 200_000, rng)
    follow = LOGNORMAL.paths_from_scores(chunk, origins, 10)
    found, log_h = follow(0, rng.standard_normal((10, 200_000)), rng, True)
    levels = [0.005, 0.05, 0.95, 0.995]
    for one, other in ((found.sum(0), expected[0].sum(1)), (found[-1], expected[0, :, -1])):
        np.testing.assert_allclose(np.quantile(one, levels), np.quantile(other, levels), rtol=0.03)
    assert log_h[-1].std() == pytest.approx(states[0, :, -1].std(), rel=0.02)


def test_a_measures_residuals_are_standard_normal():
    series = gg.simulate(5000, **WHOLE, **MEASURE, random_seed=1)
    with pm.Model():
        observed = np.stack([series["returns"], series["realized"]])
        gg.RealizedGEDGammaSV("y", **WHOLE, **MEASURE, method="lognormal", observed=observed)
        residuals = gg.residuals(repeated(1))
    for name in ("normal_score", "realized_normal_score"):
        assert stats.kstest(residuals[name], "norm").pvalue > 0.001, name


def test_pymcs_draws_follow_the_latent_process():
    walk = {"alpha": 0, "phi": 1, "sigma2": 0.04, "nu": 8, "a0": 4, "b0": 8} | MEASURE
    dist = gg.RealizedGEDGammaSV.dist(**walk, steps=30, method="lognormal", size=4000)
    found = pm.draw(dist, random_seed=1, mode="FAST_COMPILE")[..., -1]
    expected = gg.simulate(30, **walk, size=4000, random_seed=2).isel(time=-1)
    for row, name in enumerate(("returns", "realized")):
        assert stats.ks_2samp(found[:, row], expected[name]).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "measured", "method"),
    [
        ({}, False, "exact"),
        ({}, True, "lognormal"),
        ({"components": 2}, False, "lognormal"),
        ({"in_mean": True}, False, "lognormal"),
        ({"priors": {"phi": 1}}, False, "lognormal"),
        ({"method": "lognormal"}, False, "lognormal"),
    ],
)
def test_student_errors_take_the_exact_method_where_it_applies(options, measured, method):
    assert Options(errors="t", **options).method_for(measured).name == method


def test_the_exact_method_is_not_replaced_when_it_was_asked_for(mark):
    with pytest.raises(ValueError, match='Use method="lognormal"'):
        fit(mark, errors="t", method="exact", components=2)


def test_the_preset_with_student_errors_has_the_premium_that_it_reports(mark):
    idata = fit(mark, errors="t", preset="forecast", draws=500)
    attrs = idata["posterior"].attrs
    assert json.loads(attrs["gedgamma_model"])["method"] == "lognormal"
    assert attrs["gedgamma_format_version"] == 6
    nu, kappa, in_mean, premium = (
        draws(idata, x)[0] for x in ("nu", "kappa", "in_mean", "premium")
    )
    eps = np.linspace(-300, 300, 600_001)
    weights = np.exp(reference.error_logpdf(eps, kappa=kappa, nu=nu))
    mean, square = (np.average(eps**n, weights=weights) for n in (1, 2))
    assert premium == pytest.approx((in_mean + mean) / np.sqrt(square - mean**2), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["ged", "t"])
@pytest.mark.parametrize("name", ["pound/dollar", "S&P 500", "WTI"])
@pytest.mark.filterwarnings("ignore:.*(exact zeros|treated as|gaps):UserWarning")
def test_posterior_means_are_the_exact_methods(reference_data, name, errors):
    from benchmarks.common import series

    ours, exact = (fit(series(name), errors=errors, method=x) for x in ("lognormal", "exact"))
    for parameter in ("level", "phi", "sigma", "mu", "nu" if errors == "t" else "r"):
        one, other = draws(ours, parameter), draws(exact, parameter)
        print(name, errors, parameter, round((one.mean() - other.mean()) / other.std(), 2))
        assert abs(one.mean() - other.mean()) < 0.3 * other.std(), parameter
