import itertools
import os
import signal
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from helpers import draws, many_zeros

import pymc_gedgamma as gg
from pymc_gedgamma.fitting import jobs, many
from pymc_gedgamma.model.density import KernelTarget


@pytest.fixture(scope="module")
def frame():
    frame = gg.log_returns(gg.load_exchange_rates())[["DEM", "GBP", "JPY"]][-400:]
    frame.iloc[:50, 0] = frame.iloc[-30:, 1] = np.nan
    return frame.rename(columns={"JPY": "../$ per ¥"})


def fit_many(frame, **options):
    return gg.fit_many(frame, **{"random_seed": 1, "progressbar": False, "cores": 1, **options})


def same(one, other):
    return list(one) == list(other) and all(
        np.array_equal(draws(one[k], "phi"), draws(other[k], "phi")) for k in one
    )


class Counting(ThreadPoolExecutor):
    """Counts jobs, and loses those after the first few."""

    def __init__(self, survivors=99):
        super().__init__(2)
        self.jobs, self.survivors = 0, survivors

    def submit(self, *arguments):
        self.jobs += 1
        if self.jobs <= self.survivors:
            return super().submit(*arguments)
        lost = Future()
        lost.set_exception(ConnectionError("worker lost"))
        return lost


@pytest.mark.thorough
@many_zeros
def test_every_executor_gives_the_same_draws(frame):
    from distributed import Client, LocalCluster

    inline = fit_many(frame)
    assert [x["observed_data"].sizes["time"] for x in inline.values()] == [350, 370, 400]
    assert same(inline, fit_many(frame, cores=2))
    assert same({"GBP": inline["GBP"]}, fit_many(frame[["GBP"]]))
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        assert len({*client.run(os.getpid).values(), os.getpid()}) == 3
        assert same(inline, fit_many(frame, executor=client.get_executor()))
        options = {"start": 380, "refit_every": 10, "random_seed": 1, "progressbar": False}
        remote = gg.backtest(frame["DEM"], executor=client.get_executor(), **options)
    assert remote.equals(gg.backtest(frame["DEM"], cores=1, **options))


@many_zeros
def test_failures_are_reported_and_the_rest_kept(frame):
    broken = frame[["GBP"]].assign(
        peg=0.0, note="n/a", price=np.arange(1.0, 401), empty=np.nan, spike=np.inf
    )
    with pytest.warns(UserWarning, match="5 series failed"):
        fits = fit_many(broken)
    assert list(fits) == ["GBP"]
    for name, cause in {
        "peg": "constant",
        "note": "text",
        "price": "prices",
        "empty": "missing",
        "spike": "infinite",
    }.items():
        assert cause in fits.failures[name]


@pytest.mark.thorough
@many_zeros
def test_a_rerun_fits_only_what_is_missing_or_changed(frame, tmp_path):
    def jobs(data, **options):
        with Counting() as executor:
            return fit_many(data, output=tmp_path, executor=executor, **options), executor.jobs

    with pytest.warns(UserWarning, match="worker lost"), Counting(survivors=1) as executor:
        assert list(fit_many(frame, output=tmp_path, executor=executor)) == ["DEM"]
    resumed, count = jobs(frame)
    assert count == 2
    assert same(resumed, fit_many(frame))
    assert gg.value_at_risk(resumed["DEM"])["value_at_risk"] > 0
    assert sorted(path.name.split("-")[0] for path in tmp_path.iterdir()) == ["DEM", "GBP", "per"]
    next(tmp_path.glob("GBP*")).write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="was edited or damaged"):
        assert jobs(frame)[1] == 1
    assert jobs(frame)[1] == 0
    assert jobs(frame.assign(GBP=frame["GBP"] * 1.0001))[1] == 1
    for options in ({"leverage": True}, {"draws": 999}, {"random_seed": 2}):
        assert jobs(frame[["GBP"]], **options)[1] == 1


def test_every_exchange_rate_converges_and_so_does_a_peg():
    returns = gg.log_returns(gg.load_exchange_rates())
    returns["peg"] = (returns["CAD"] / 0.1).round() * 0.001
    with pytest.warns(UserWarning, match="peg.*exact zeros"):
        fits = fit_many(returns, cores=2, mean="zero")
    assert (list(fits), fits.failures) == (list(returns), {})
    assert not any("Poor convergence" in text for text in fits.warnings.values())
    assert min(draws(idata, "r").min() for idata in fits.values()) > 0.55


def test_fits_by_other_code_are_not_reused(frame, tmp_path, monkeypatch):
    fit_many(frame[["DEM"]], output=tmp_path)
    monkeypatch.setattr(many, "source_hash", lambda *_: "a later release")
    with Counting() as executor:
        fit_many(frame[["DEM"]], output=tmp_path, executor=executor)
    assert executor.jobs == 1


def test_a_killed_worker_costs_only_a_job_that_keeps_killing(tmp_path):
    def job(number, folder, cores):
        first_time = not (folder / str(number)).exists()
        (folder / str(number)).touch()
        if number == 7 or (number == 2 and first_time):
            os.kill(os.getpid(), signal.SIGKILL)
        return number

    results = dict(
        jobs.run_jobs(
            job,
            range(20),
            lambda key: (key, tmp_path),
            jobs.Execution(executor=None, cores=2, progressbar=False),
        )
    )
    assert isinstance(results.pop(7), Exception)
    assert results == {number: number for number in range(20) if number != 7}


def test_jobs_are_built_only_when_due():
    built = []

    def arguments(key):
        built.append(key)
        return (key,)

    with ThreadPoolExecutor(2) as pool:
        results = jobs.run_jobs(
            max, range(5000), arguments, jobs.Execution(executor=pool, cores=1, progressbar=False)
        )
        next(results)
        assert len(built) <= 500
        assert len(list(results)) == 4999


def test_ctrl_c_during_nuts_interrupts_and_stores_nothing(frame, tmp_path, monkeypatch):
    gradient, calls = KernelTarget.logp_and_gradient, itertools.count()

    def interrupting(*arguments):
        if next(calls) == 300:
            os.kill(os.getpid(), signal.SIGINT)
        return gradient(*arguments)

    monkeypatch.setattr(KernelTarget, "logp_and_gradient", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit_many(frame, output=tmp_path, sampler="nuts")
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.iterdir())
