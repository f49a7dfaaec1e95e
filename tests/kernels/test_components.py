"""The fast component and the realised measure, in each kernel of the gamma filter."""

import numpy as np
import pytest
import reference
from helpers import kernel_logp
from hypothesis import given
from hypothesis import strategies as st
from reference import FAST, LEVERED, MEASURE, P

from pymc_gedgamma.kernels.chunk import NO_MEASURE, Chunk
from pymc_gedgamma.kernels.common import pack
from pymc_gedgamma.kernels.gamma import states as gamma_states
from pymc_gedgamma.kernels.methods import METHODS
from pymc_gedgamma.parameters import NAMES

Y, LOG_H = reference.process(40, **P)
X = np.exp(LOG_H / 2 - 0.3 + 0.3 * np.random.default_rng(1).normal(size=40))
Y[[0, 20, 21]], X[[1, 2, 30, 39]] = np.nan, np.nan
DRIFT = 0.05 * np.cos(np.arange(40))
CASES = [FAST | LEVERED, MEASURE | {"rho": -0.4}, FAST | LEVERED | MEASURE]
CASES += [{"in_mean": 0.3}, FAST | LEVERED | MEASURE | {"in_mean": -0.2}]


def chunk(y, x, points, mu=0.0, scale=1.0, drift=0.0):
    theta = np.array([pack(point) for point in points])
    measure = NO_MEASURE if x is None else np.log(x)
    return Chunk(y, measure, theta, *map(np.atleast_2d, (mu, scale, drift)))


def test_published_log_likelihoods(pound):
    y = pound.to_numpy().copy()
    assert kernel_logp(y, **P | FAST).sum() == pytest.approx(-921.623967, abs=1e-6)
    assert kernel_logp(y, **P | FAST | LEVERED).sum() == pytest.approx(-937.576459, abs=1e-6)
    smoothed = gamma_states.smoothed(chunk(y, None, [P | FAST]))
    at = [0, 472, 944]
    np.testing.assert_allclose(-smoothed["mean"][at, 0], [0.3431, 1.08, -0.2323], atol=6e-5)
    np.testing.assert_allclose(
        smoothed["variance"][at, 0] ** 0.5, [0.5073, 0.4467, 0.5073], atol=6e-5
    )
    y[100:110] = np.nan
    assert kernel_logp(y, **P | FAST | LEVERED).sum() == pytest.approx(-929.823755, abs=1e-6)


@pytest.mark.parametrize("changes", [*CASES, FAST | {"a0": 0.5, "b0": 0.3}])
def test_value_and_gradient_agree_with_the_reference(changes):
    point, measured = P | changes, "xi" in changes

    def plain(y=Y, x=X, drift=DRIFT, **moved):
        out = reference.joint_filter(y, x=x if measured else None, drift=drift, **point | moved)
        return np.r_[
            out["returns"], (out["measure"] + np.nan_to_num(np.log(x) + 0 * y))[: 40 * measured]
        ]

    inputs = np.r_[Y, np.log(X)[: 40 * measured]][None], DRIFT[None], pack(point)[None]
    terms, tape = METHODS["gamma"].log_densities(*inputs, True)
    np.testing.assert_allclose(terms[0], plain(), atol=1e-11)
    weight = np.random.default_rng(0).normal(size=terms.shape)
    by_e, by_drift, by_theta = (x[0] for x in METHODS["gamma"].gradient(*inputs, tape, weight))
    move = np.random.default_rng(1).normal(size=40)
    slopes = {name: (by_theta[NAMES.index(name)], x, 1.0) for name, x in point.items()}
    slopes |= {"y": (by_e[:40] @ move, Y, move), "drift": (by_drift @ move, DRIFT, move)}
    slopes |= {"x": (by_e[40:] @ move, X, move * X)} if measured else {}
    for name, (found, at, way) in slopes.items():
        ends = [plain(**{name: at + h * way}) @ weight[0] for h in (1e-6, -1e-6)]
        assert found == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6, abs=1e-6), name


@given(
    phi=st.floats(-0.9, 0.999),
    sigma2=st.floats(1e-4, 2),
    r=st.floats(0.6, 4),
    case=st.sampled_from([{}, *CASES]),
)
def test_lanes_agree_with_the_reference(case, **parameters):
    point, x = {"alpha": -0.01, **parameters, **case}, X if "xi" in case else None
    paths = {"mu": 0.1 * DRIFT, "scale": 1.2 + DRIFT, "drift": DRIFT}
    own, plain = (
        chunk(Y, x, [P | case, point], **paths),
        reference.joint_filter(Y, x=x, **point, **paths),
    )
    np.testing.assert_allclose(gamma_states.terms(own, 3)[:, 1], plain["returns"][3:], atol=1e-8)
    total = plain["returns"].sum() + plain["measure"].sum()
    assert gamma_states.log_likelihoods(own)[1] == pytest.approx(total, abs=1e-7)
    mean, cov = plain["smoothed"], plain["smoothed_cov"]
    expected = {"mean": mean.sum(axis=1), "variance": cov.sum(axis=(1, 2))}
    expected |= {"slow_mean": mean[:, 0], "slow_variance": cov[:, 0, 0]}
    for name, found in gamma_states.smoothed(own).items():
        np.testing.assert_allclose(found[:, 1], expected[name], atol=1e-8, err_msg=name)
    if x is not None:
        np.testing.assert_allclose(
            gamma_states.measure_scores(own, 0)[:, 1], plain["score"], atol=1e-8
        )


def test_a_draws_bits_do_not_depend_on_its_neighbours():
    y = reference.process(600, **P)[0]
    others = [P | FAST | {"phi": phi, "sigma2": s} for phi, s in [(0.2, 1.0), (0.999, 1e-4)]]
    alone, beside = (gamma_states.terms(chunk(y, None, [P | FAST, *x]), 0) for x in ([], others))
    np.testing.assert_array_equal(alone[:, 0], beside[:, 0])


def test_paths_have_the_smoothed_moments():
    many = chunk(Y, X, [P | CASES[2]] * 8000)
    moments, paths = gamma_states.smoothed(many), gamma_states.paths(many, np.random.default_rng(0))
    for part, prefix in zip(paths, ("", "slow_"), strict=True):
        mean, variance = moments[f"{prefix}mean"][:, 0], moments[f"{prefix}variance"][:, 0]
        assert np.abs((part.mean(axis=0) - mean) / np.sqrt(variance / 8000)).max() < 4
        np.testing.assert_allclose(part.var(axis=0), variance, rtol=4 * np.sqrt(2 / 8000))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_inputs_that_do_not_fit_are_refused(method):
    e, drift, theta = np.ones((2, 9)), np.zeros((2, 9)), np.tile(pack(P), (2, 1))
    kernels = METHODS[method]
    tape = kernels.log_densities(e, drift, theta, True)[1]
    for bad in [(e, drift[:, 1:], theta), (e, drift, theta[:, 1:]), (e, drift, theta[:1])]:
        with pytest.raises(ValueError, match="differ in length"):
            kernels.log_densities(*map(np.ascontiguousarray, bad), True)
    for bad in [(tape[:1], e), (tape, e[:1])]:
        with pytest.raises(ValueError, match="differ in length"):
            kernels.gradient(e, drift, theta, *bad)
