"""Kernels that compiled models call by name: across processes, and when that route is lost."""

import os
import pickle
import subprocess
import sys

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from reference import P

import pymc_gedgamma as gg
from pymc_gedgamma.kernels import arma, common
from pymc_gedgamma.ops import external

Y = reference.process(30, **P)[0]
EXPECTED = reference.gamma_logp(Y, **P).sum()
PROGRAM = f"""
import pymc as pm, pytensor, pytensor.tensor as pt, pymc_gedgamma as gg
phi = pt.dscalar()
total = pm.logp(gg.GEDGammaSV.dist(**{P} | {{"phi": phi}}, steps=30), {Y.tolist()}).sum()
print(pytensor.function([phi], total, mode="NUMBA")({P["phi"]}))
"""
WITHOUT_INTERNALS = """
from pymc_gedgamma.ops import external
external.binding = None
"""


def printed(code, folder, *arguments):
    flags = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return float(done.stdout)


@pytest.mark.thorough
def test_a_cached_caller_works_in_a_second_process_and_without_numbas_internals(tmp_path):
    for code in (PROGRAM, PROGRAM, WITHOUT_INTERNALS + PROGRAM):
        assert printed(code, tmp_path) == pytest.approx(EXPECTED)


@pytest.mark.thorough
def test_a_pickled_function_works_in_a_new_process(tmp_path):
    phi = pt.dscalar()
    total = pm.logp(gg.GEDGammaSV.dist(**P | {"phi": phi}, steps=30), Y).sum()
    (tmp_path / "f").write_bytes(cloudpickle.dumps(pytensor.function([phi], total, mode="NUMBA")))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))(0.978))"
    assert printed(code, tmp_path, tmp_path / "f") == pytest.approx(EXPECTED)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*number of samples", "ignore:Only 20 samples")
def test_spawned_chains_give_the_draws_of_inline_ones():
    with pm.Model():
        gg.GEDGammaSV("y", **P | {"alpha": pm.Normal("alpha", 0, 0.1)}, observed=Y)
        options = {"draws": 20, "tune": 20, "chains": 2, "random_seed": 1, "progressbar": False}
        options |= {"compute_convergence_checks": False, "compile_kwargs": {"mode": "NUMBA"}}
        spawned = pm.sample(**options, nuts_sampler="pymc", cores=2, mp_ctx="spawn")
        inline = pm.sample(**options, nuts_sampler="pymc", cores=1)
    np.testing.assert_allclose(spawned["posterior"]["alpha"], inline["posterior"]["alpha"])


def test_a_stand_in_returns_the_kernels_result_also_after_pickling():
    call = external.Linker()(arma.predict_one, external.FLAT, external.FLAT)
    caller = numba.njit(lambda x, lags: call(x, lags))
    lags = np.asarray(arma.NO_LAGS, float)
    for function in (caller, pickle.loads(cloudpickle.dumps(caller))):
        np.testing.assert_array_equal(function(Y, lags), arma.predict_one(Y, lags))


def test_the_key_changes_with_the_source_and_with_the_route(monkeypatch):
    def key():
        link = external.Linker("an Op")
        return link(arma.predict_one, external.FLAT, external.FLAT), link.key

    stand_in, first = key()
    monkeypatch.setattr(external, "_publish", lambda *_: None.library)
    kernel, second = key()
    monkeypatch.setattr(external, "source_hash", lambda *_: "edited")
    assert kernel is arma.predict_one is not stand_in
    assert len({first, second, key()[1]}) == 3


def test_a_kernel_is_not_cached_if_its_stamp_cannot_be_set(monkeypatch):
    from numba.core import caching

    def double(x):
        return 2 * x

    assert isinstance(common.kernel(double)._cache, caching.FunctionCache)
    monkeypatch.setattr(caching.IndexDataCacheFile, "__init__", lambda *_, **__: None)
    uncached = common.kernel(double)
    assert isinstance(uncached._cache, caching.NullCache) and uncached(2.0) == 4.0
