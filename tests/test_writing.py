"""Results appear together or not at all, and nobody's file is replaced unasked."""

import csv
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma import _threads
from pymc_gedgamma._files import write_together
from pymc_gedgamma.cli import main

PRICES = gg.load_exchange_rates()[["DEM", "CHF", "JPY"]][-200:]
QUIET = {"random_seed": 1, "cores": 1, "progressbar": False, "draws": 250}


def new(name):
    Path(name).write_text("new")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def earlier(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("old")
    return [tmp_path / name for name in "ab"]


def test_an_interruption_while_writing_leaves_the_earlier_files(earlier, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        write_together({earlier[0]: new, earlier[1]: lambda _: signal.raise_signal(signal.SIGINT)})
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_an_interruption_between_two_renames_waits_for_both(earlier, tmp_path, monkeypatch):
    rename = os.replace
    monkeypatch.setattr(os, "replace", lambda *x: (rename(*x), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        write_together(dict.fromkeys(earlier, new))
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_a_file_is_flushed_and_keeps_its_permissions(earlier, monkeypatch):
    earlier[0].chmod(0o640)
    mode = earlier[0].stat().st_mode
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(earlier[0].read_text()))
    write_together({earlier[0]: new})
    assert seen == ["old"] and earlier[0].stat().st_mode == mode


def test_the_slower_of_two_runs_replaces_nothing(tmp_path):
    def other_run_finishes(name):
        (tmp_path / "b").write_text("theirs")

    with pytest.raises(ValueError, match=r"b exists\. Pass --overwrite"):
        write_together({tmp_path / "a": new, tmp_path / "b": other_run_finishes}, overwrite=False)
    assert contents(tmp_path) == {"b": "theirs"}


def test_sigterm_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pymc_gedgamma.cli.running.write_plot", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    with pytest.raises(SystemExit, match="143"):
        main(["--draws", "250", "--json", "--output", str(tmp_path)])
    assert not list(tmp_path.iterdir()) and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_folder_that_cannot_be_written_is_found_before_sampling(tmp_path, monkeypatch, capsys):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert main(["--output", str(tmp_path)]) == 1
    said = " ".join(capsys.readouterr().err.split())
    assert "cannot be written" in said and "Sampling" not in said


@pytest.mark.thorough
def test_a_closed_pipe_ends_quietly(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    code = "import sys; from pymc_gedgamma.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", code, "--output", tmp_path]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


def test_an_edited_fit_is_kept_and_a_damaged_one_is_named(tmp_path, capsys):
    returns = gg.log_returns(PRICES[["DEM"]])
    gg.fit_many(returns, output=tmp_path, **QUIET)
    (path,) = tmp_path.iterdir()
    damaged = path.read_bytes()[:-4096] + bytes(4096)
    path.write_bytes(damaged)
    assert main(["--from-fit", str(path)]) == 1 and "damaged" in capsys.readouterr().err
    with pytest.warns(UserWarning, match=path.name):
        gg.fit_many(returns, output=tmp_path, **QUIET)
    assert path.with_suffix(".changed-1.nc").read_bytes() == damaged


def test_names_stay_text_under_any_separator(tmp_path):
    names = ["0700", "=1+1", "x;@y"]
    PRICES.set_axis(names, axis=1).to_csv(tmp_path / "p.csv")
    flags = ["--weights", ",".join(f"{x}=1" for x in names), "--draws", "250", "--json"]
    assert main([str(tmp_path / "p.csv"), *flags, "--output", str(tmp_path)]) == 0
    lines = (tmp_path / "p_portfolio-volatility.csv").read_text().splitlines()[1:4]
    rows = list(csv.reader(lines, quoting=csv.QUOTE_NONNUMERIC))
    assert [row[1] for row in rows] == ["0700", "'=1+1", "x;'@y"]
    assert rows[0][2] == pytest.approx(gg.log_returns(PRICES).iloc[0, 0], rel=1e-5)


def test_the_memory_for_draws_counts_every_series(monkeypatch):
    monkeypatch.setattr("pymc_gedgamma._memory.available_memory", lambda: 10**9)
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 100)))
    for function in (gg.fit_many, gg.fit_portfolio):
        with pytest.raises(MemoryError, match="draws of 100 series"):
            function(returns, draws=50_000)


def test_a_limit_that_belongs_to_each_thread_is_set_and_restored_in_each(monkeypatch):
    libraries = [_threads._Library(x.controller) for x in _threads._libraries()]
    monkeypatch.setattr(_threads, "_libraries", lambda: libraries[:1])
    library = libraries[0].controller.lib_controllers[0]
    local = threading.local()
    monkeypatch.setattr(type(library), "get_num_threads", lambda _: getattr(local, "count", 2))
    monkeypatch.setattr(type(library), "set_num_threads", lambda _, x: setattr(local, "count", x))
    later = _threads.single_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        with _threads.single_blas_thread():
            pool.submit(later.__enter__).result()
            assert pool.submit(library.get_num_threads).result() == 1
        assert library.get_num_threads() == 2
        pool.submit(later.__exit__, None, None, None).result()
        assert pool.submit(library.get_num_threads).result() == 2
