import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from pytensor.scan.op import Scan
from reference import P

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.common import pack
from pymc_gedgamma.kernels.methods import METHODS

RNG = np.random.default_rng(0)
Y = reference.process(30, **P)[0]
Y[[0, 12]] = np.nan
POINT = P | {
    "kappa": 0.15,
    "rho": -0.5,
    "mu": 0.05 * RNG.normal(size=30),
    "scale": RNG.uniform(0.8, 1.3, 30),
    "drift": 0.05 * RNG.normal(size=30),
    "y": Y,
}
DIRECTION = RNG.normal(size=30)


def compiled(point, mode=None, **options):
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in point.items()}
    parameters = {name: x for name, x in inputs.items() if name != "y"}
    terms = pm.logp(gg.GEDGammaSV.dist(**parameters, steps=30, **options), inputs["y"])
    outputs = [terms, *pt.grad(terms.sum(), list(inputs.values()))]
    return pytensor.function(list(inputs.values()), outputs, mode=mode)


def has_scan(function):
    return any(isinstance(node.op, Scan) for node in function.maker.fgraph.apply_nodes)


def check_gamma(function, point):
    terms, *gradients = function(*point.values())
    parameters = {name: x for name, x in point.items() if name != "y"} | {"follows_drift": True}
    np.testing.assert_allclose(terms, reference.gamma_logp(point["y"], **parameters), rtol=1e-9)
    for name, gradient in zip(point, gradients, strict=True):
        direction = DIRECTION * (point["y"] != 0) if np.ndim(gradient) else 1.0
        expected = reference.gamma_slope(point["y"], name, direction, **parameters)
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-9, abs=1e-9), name


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("mode", "engine"),
    [
        ("NUMBA", "kernel"),
        ("CVM", "kernel"),
        ("JAX", "kernel"),
        ("FAST_COMPILE", "scan"),
        pytest.param(None, "scan", marks=pytest.mark.slow),
    ],
)
def test_every_backend_agrees_with_the_reference(mode, engine):
    mode = pytensor.compile.Mode("cvm", "fast_run") if mode == "CVM" else mode
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        function = compiled(POINT, mode, engine=engine)
    assert has_scan(function) == (engine == "scan" or mode == "JAX")
    zeros = {"y": np.where(np.arange(30) % 7 == 3, 0.0, Y), "mu": np.zeros(30)}
    outlier = {"y": np.where(np.arange(30) == 20, 40.0, Y)}
    for changes in (
        {},
        {"sigma2": 1e-12, "rho": 0.0},
        {"sigma2": 10.0},
        outlier,
        zeros | {"r": 0.7},
    ):
        check_gamma(function, POINT | changes)


@pytest.mark.parametrize("method", METHODS)
def test_kernels_leave_their_inputs_alone(method):
    kernels, theta = METHODS[method], pack(P | {"kappa": 0.15, "rho": -0.5})[None]
    inputs = [Y[None].copy(), POINT["drift"][None].copy(), theta]
    before = [x.copy() for x in inputs]
    inputs += [kernels.log_densities(*inputs, True)[1], DIRECTION[None].copy()]
    before += [x.copy() for x in inputs[3:]]
    kernels.gradient(*inputs)
    for now, earlier in zip(inputs, before, strict=True):
        np.testing.assert_array_equal(now, earlier)


@pytest.mark.thorough
@pytest.mark.parametrize("student", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exact_scan_agrees_with_its_kernel(student):
    point = {k: x for k, x in POINT.items() if k != "r"} | {"nu": 6.0} if student else POINT
    kernel, scan = (
        compiled(point, mode, method="exact")(*point.values()) for mode in (None, "JAX")
    )
    np.testing.assert_allclose(
        kernel[0], reference.exact_filter(**point, follows_drift=True), atol=2e-6
    )
    for name, one, other in zip(["logp", *point], kernel, scan, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_exact_scan_says_when_its_lattice_is_too_small():
    dist = gg.GEDGammaSV.dist(**P, steps=30, method="exact", engine="scan", grid_points=11)
    with pytest.raises(pm.logprob.utils.ParameterValueError, match="grid_points"):
        pm.logp(dist, Y).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        ("gamma", "FAST_COMPILE"),
        ("exact", "FAST_COMPILE"),
        pytest.param("gamma", "NUMBA", marks=pytest.mark.slow),
        pytest.param("gamma", "JAX", marks=pytest.mark.slow),
    ],
)
def test_second_derivatives_agree_with_the_reference(method, mode):
    names = [*P, "mu", "rho"]
    at, theta = np.array([*P.values(), 0.02, -0.3]), pt.tensor(shape=(6,))
    dist = gg.GEDGammaSV.dist(**{k: theta[i] for i, k in enumerate(names)}, steps=30, method=method)
    slope = pt.grad(pm.logp(dist, Y).sum(), theta) @ DIRECTION[:6]
    found = pt.grad(slope, theta).eval({theta: at}, mode=mode) @ DIRECTION[6:12]
    plain = reference.gamma_logp if method == "gamma" else reference.exact_filter

    def total(i, j):
        point = at + 1e-5 * (i * DIRECTION[:6] + j * DIRECTION[6:12])
        return plain(Y, **dict(zip(names, point, strict=True))).sum()

    expected = (total(1, 1) - total(1, -1) - total(-1, 1) + total(-1, -1)) / 4e-10
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_vectorised_graph_and_weighted_gradient(method):
    phi, many = pt.dscalar(), pt.dvector()
    terms = pm.logp(gg.GEDGammaSV.dist(**P | {"phi": phi}, steps=30, method=method), Y)
    outputs = [terms @ DIRECTION, pt.grad(terms @ DIRECTION, phi)]
    function = pytensor.function([many], pytensor.graph.vectorize_graph(outputs, {phi: many}))
    values, slopes = function([0.9 - 1e-6, 0.9, 0.9 + 1e-6])
    plain = reference.gamma_logp if method == "gamma" else reference.exact_filter
    assert values[1] == pytest.approx(plain(Y, **P | {"phi": 0.9}) @ DIRECTION, abs=1e-5)
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-5)
