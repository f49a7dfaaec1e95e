"""The log-normal method's kernels for the Ops: their values, their gradient, and panels."""

import numpy as np
import pytest
import reference
from reference import FAST, LEVERED, MEASURE, P

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.common import pack, plain
from pymc_gedgamma.kernels.lognormal import series
from pymc_gedgamma.parameters import NAMES

STEPS = 40
STUDENT = {"alpha": -0.028, "phi": 0.978, "sigma2": 0.019, "nu": 8.0}
WALK = {"alpha": 0.0, "phi": 1.0, "a0": 1.0, "b0": 1.0}
WHOLE = P | FAST | LEVERED | MEASURE
POINTS = {
    "plain": P,
    "student": STUDENT,
    "walk": STUDENT | WALK | {"rho": -0.4},
    "fast": P | FAST | LEVERED,
    "in mean": P | {"in_mean": 0.2, "kappa": 0.1},
    "measure": P | MEASURE,
    "whole": WHOLE | {"in_mean": 0.2},
    "whole student": STUDENT | FAST | LEVERED | MEASURE | WALK | {"in_mean": -0.1},
}
DRIFT = 0.05 * np.cos(np.arange(STEPS))


def data(point, seed=1):
    """Return returns with gaps and a zero, any measure, and the kernels' row of both."""
    simulated = gg.simulate(STEPS, **WHOLE, random_seed=seed)
    y, x = simulated["returns"].to_numpy(), simulated["realized"].to_numpy()
    y[[0, 20 + seed, 21 + seed]], x[[1, 2, 10 + seed]], y[5] = np.nan, np.nan, 0.0
    return (y, x, np.r_[y, np.log(x)]) if "xi" in point else (y, None, y)


def inputs_of(point):
    return [plain(data(point)[2][None]), plain(DRIFT[None]), plain(pack(point)[None])]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, -922.973547), ({"rho": -0.4}, -925.323604), (WALK, -924.579829)],
)
def test_published_log_likelihoods_with_student_errors(pound, changes, expected):
    inputs = plain([pound]), np.zeros((1, len(pound))), plain(pack(STUDENT | changes)[None])
    # The published values have converged quadrature, which five nodes miss by about 0.001.
    assert series.log_densities(*inputs, False)[0].sum() == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("name", POINTS)
def test_each_term_agrees_with_a_plain_filter_on_a_dense_grid(name):
    point = POINTS[name]
    y, x, _ = data(point)
    expected = reference.normal_steps(y, x=x, drift=DRIFT, **point)
    terms = series.log_densities(*inputs_of(point), False)[0][0]
    np.testing.assert_allclose(terms[:STEPS], expected["returns"], atol=0.003)
    if x is not None:  # The kernel's density is that of the log measure.
        jacobian = np.nan_to_num(np.log(x) + 0 * y)
        np.testing.assert_allclose(terms[STEPS:] - jacobian, expected["measure"], atol=0.003)


@pytest.mark.parametrize("name", POINTS)
def test_the_gradient_is_that_of_the_computed_value(name):
    point = {"rho": 0.0, "kappa": 0.0} | POINTS[name]
    inputs = inputs_of(point)
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.5, 1.5, inputs[0].shape)
    gradients = series.gradient(*inputs, series.log_densities(*inputs, True)[1], weight)

    def slope(place, direction):
        ends = []
        size = 1e-6 * max(np.abs(inputs[place][direction != 0]).max() if place == 2 else 1, 1)
        for step in (size, -size):
            moved = [x + step * direction if i == place else x for i, x in enumerate(inputs)]
            ends.append(np.sum(weight * series.log_densities(*moved, False)[0]))
        return pytest.approx((ends[0] - ends[1]) / (2 * size), rel=2e-6, abs=2e-7)

    for place in (0, 1):
        direction = rng.normal(size=inputs[place].shape) * (inputs[place] != 0)
        assert np.sum(gradients[place] * direction) == slope(place, direction)
    for parameter in set(point) - ({"phi"} if point["phi"] == 1 else set()):
        direction = np.array([NAMES]) == parameter
        assert gradients[2][direction][0] == slope(2, direction), parameter


@pytest.mark.thorough
@pytest.mark.parametrize("measured", [False, True])
def test_a_panel_gives_what_its_series_give_alone(measured):
    points = [x for x in POINTS.values() if ("xi" in x) == measured] * 3
    points[1] = points[1] | {"phi": 1.5}
    e = plain([data(point, seed)[2] for seed, point in enumerate(points)])
    inputs = e, np.tile(DRIFT, (len(e), 1)), plain([pack(point) for point in points])
    weight = np.random.default_rng(0).uniform(0.5, 1.5, e.shape)
    terms, tape = series.panel_log_densities(*inputs, True)
    alone, own_tape = series.log_densities(*inputs, True)
    assert np.isneginf(terms[1]).all()
    np.testing.assert_allclose(terms, alone, atol=1e-10)
    expected = series.gradient(*inputs, own_tape, weight)
    found = series.panel_gradient(*inputs, tape, weight)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-8)
    for row, point in enumerate(points):  # A parameter that is switched off has no gradient.
        used = np.isin(NAMES, list(point))
        np.testing.assert_allclose(found[2][row, used], expected[2][row, used], atol=1e-8)
