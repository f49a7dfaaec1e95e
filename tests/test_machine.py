"""Full disks, damaged files, and processes that are not the main one."""

import errno
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import draws, fit
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_gedgamma as gg
from pymc_gedgamma._compat import read_results
from pymc_gedgamma._threads import single_blas_thread
from pymc_gedgamma.fitting import jobs

QUIET = {"random_seed": 1, "progressbar": False}
RETURNS = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-300:]


def with_small_files(code, limit, folder, **environment):
    """Run Python under a limit on the size of files, which stands in for a full disk."""
    pytest.importorskip("resource")
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))\n"
    command = [sys.executable, "-B", "-c", limited + code]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.thorough
def test_a_result_that_cannot_be_written_ends_in_one_line(tmp_path, mark_fit):
    (earlier := tmp_path / "exchange_rates_GBP.nc").write_text("an earlier result")
    code = "from pymc_gedgamma.cli import main; raise SystemExit(main(['--overwrite', '--json']))"
    done = with_small_files(code, 60_000, tmp_path)
    assert done.returncode == 1
    assert "exchange_rates_GBP.nc cannot be written" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_text() == "an earlier result"


@pytest.mark.thorough
def test_kernels_run_when_their_cache_is_full(tmp_path):
    code = "from pymc_gedgamma.kernels import special; special.log_gamma_ratio(0.1, 1.0)"
    done = with_small_files(code, 2000, tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.thorough
def test_a_disabled_compiler_is_named(tmp_path):
    code = "import pymc_gedgamma as gg; gg.fit"
    done = with_small_files(code, 10**9, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "Unset NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # h5netcdf's.
@pytest.mark.parametrize("part", ["structure", "draws"])
def test_a_damaged_file_is_fitted_again(tmp_path, part):
    first = gg.fit_many(RETURNS[["DEM"]], output=tmp_path, cores=1, **QUIET)["DEM"]
    (path,) = tmp_path.iterdir()
    data = path.read_bytes()
    at = 2000 if part == "structure" else data.index(draws(first, "phi")[:4].tobytes())
    path.write_bytes(data[:at] + bytes(3000) + data[at + 3000 :])
    with pytest.warns(UserWarning, match="was edited or damaged"):
        again = gg.fit_many(RETURNS[["DEM"]], output=tmp_path, cores=1, **QUIET)["DEM"]
    np.testing.assert_array_equal(draws(again, "phi"), draws(first, "phi"))


def test_a_full_folder_is_an_os_error_that_names_the_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match=r"DEM.*\.nc cannot be written: No space"):
        gg.fit_many(RETURNS, output=tmp_path, cores=1, **QUIET)
    assert not list(tmp_path.iterdir())


def test_a_daemon_runs_its_jobs_itself(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setattr(jobs, "_local_pool", None)
    assert list(gg.fit_many(RETURNS, cores=2, **QUIET)) == ["DEM", "JPY"]


def test_a_dask_client_is_sent_to_its_executor():
    from distributed import Client

    with pytest.raises(ValueError, match="get_executor"):
        gg.fit_many(RETURNS, executor=Client.__new__(Client), **QUIET)


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")  # xarray's.
def test_a_fit_to_early_dates_opens_again(tmp_path):
    years = pd.date_range("1600-01-01", periods=300, freq="YS", unit="s")
    idata = fit(RETURNS["DEM"].set_axis(years))
    idata.to_netcdf(path := str(tmp_path / "fit.nc"))
    expected = gg.smooth(idata, paths=False)["volatility"]
    for stored in (read_results(path), az.from_netcdf(path)):
        states = gg.smooth(stored, paths=False)
        np.testing.assert_array_equal(states["volatility"], expected)
        np.testing.assert_array_equal(states["time"], expected["time"])


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    def in_passing(function):  # A thread that has ended owns nothing.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    limit = in_passing(lambda: threadpool_limits(2, "blas"))
    assert blas_threads() == {2}
    yield
    in_passing(limit.restore_original_limits)


def test_blas_is_limited_in_whichever_thread_asks(two_blas_threads):
    limited = single_blas_thread()(blas_threads)
    with ThreadPoolExecutor(1) as pool:
        assert limited() == pool.submit(limited).result() == limited() == {1}
        assert blas_threads() == {2}
        pool.submit(threadpool_limits, 1, "blas").result()
        assert blas_threads() == {1}  # The user's own limits still work.


def test_the_last_thread_to_leave_restores_blas(two_blas_threads):
    later = single_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        with single_blas_thread():
            pool.submit(later.__enter__).result()
        assert blas_threads() == {1}
        pool.submit(later.__exit__, None, None, None).result()
        assert blas_threads() == {2}
