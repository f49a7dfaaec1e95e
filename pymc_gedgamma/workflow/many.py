"""One fit per column, with a folder to resume from."""

import hashlib
import json
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._checks import seed_sequence, warn
from .._files import safe_name, write_atomically
from ..data.containers import as_series, as_table, time_zone
from ..data.returns import align_covariates
from ..inference.sampling import Settings, sample
from ..posterior.pointwise import compute_log_likelihood
from .fitting import groups_of, take_options
from .jobs import reason, run_jobs, series_seed
from .problem import Problem, prepare

_KEY = "gedgamma_fingerprint"


class Fits(dict[Any, _compat.Results]):
    """Results by column name. ``failures`` and ``warnings`` map names to messages."""

    failures: dict[Any, str]
    warnings: dict[Any, str]


def columns_of(frame: Any, name: str) -> pd.DataFrame:
    """Return a table of series; their values are checked one series at a time."""
    table = as_table(frame, name)
    if table.size == 0:
        raise ValueError(f"{name} is empty; pass a row per date and a column per series.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{name} has more than one column named {twice!r}; rename them.")
    return table


def _trimmed(column: pd.Series) -> pd.Series:
    series = as_series(column)
    seen = np.flatnonzero(series.notna())
    return series.iloc[seen[0] : seen[-1] + 1] if len(seen) else series


def _fingerprint(problem: Problem, *choices: Any) -> str:
    text = json.dumps([problem.spec.attributes(), problem.labels, *choices], sort_keys=True)
    dates = problem.y.index.astype(str).str.cat(sep=",")
    parts = (
        text.encode(),
        dates.encode(),
        problem.y.to_numpy().tobytes(),
        problem.covariates.tobytes(),
    )
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _stored(path: Path, fingerprint: str) -> _compat.Results | None:
    with suppress(OSError, KeyError, ValueError):  # Absent or damaged, so fit again.
        results = _compat.read_results(path)
        if results["posterior"].attrs[_KEY] == fingerprint:
            return results
    return None


def _fit_one(
    problem: Problem, settings: Settings, seed: np.random.SeedSequence, cores: int
) -> dict[str, xr.Dataset]:
    return groups_of(problem, sample(problem.target(cores), settings, seed, cores))


def summarise(messages: dict[Any, str], what: str, where: str) -> None:
    """Warn once about many series, with the first few reasons."""
    if messages:
        lines = [f"{name}: {message}" for name, message in list(messages.items())[:3]]
        warn("\n".join([f"{len(messages)} {what}; see {where}.", *lines]))


def fit_many(
    frame: Any,
    *,
    executor: Executor | None = None,
    output: str | PathLike[str] | None = None,
    covariates: Any = None,
    log_likelihood: bool = False,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Fits:
    """Fit every column of a table of returns.

    Parameters
    ----------
    frame : DataFrame, dict or array_like
        A row per date and a column per series. Missing values at either end are cut off.
    executor : concurrent.futures.Executor, optional
        Where to run, such as Dask's ``client.get_executor()``. By default, local processes.
    output : path, optional
        A folder to which each fit is written as it finishes. A rerun reads back those made from
        the same data, options and seed, and leaves all other files alone.
    covariates, log_likelihood, progressbar, **options
        As in `fit`, without the arguments that need ``pm.sample``.
    random_seed : int or numpy.random.Generator, optional
        A series' draws depend on this and on its name, and not on the executor.
    cores : int, optional
        Number of local processes; all cores by default.

    Returns
    -------
    dict
        Results of `fit` by column name. Its attribute ``failures`` holds the reason for each
        column that is absent, and ``warnings`` what `fit` would have warned of.
    """
    (model, settings), table = take_options(options), columns_of(frame, "frame")
    root, zone = seed_sequence(random_seed), time_zone(frame)
    shared = None if covariates is None else align_covariates(covariates, table.index)
    folder = None if output is None else Path(output)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    done, failures, jobs, places = {}, {}, {}, {}
    for name, column in table.items():
        try:
            series = _trimmed(column)
            problem = prepare(series, None if shared is None else shared.loc[series.index], model)
        except ValueError as error:
            failures[name] = reason(error)
            continue
        problem = replace(problem, labels=problem.labels | ({"time_zone": zone} if zone else {}))
        seed = None if random_seed is None else np.asarray(root.entropy).tolist()
        fingerprint = _fingerprint(problem, asdict(settings), seed, bool(log_likelihood))
        path = folder and folder / f"{safe_name(name)}-{fingerprint[:12]}.nc"
        if path and (stored := _stored(path, fingerprint)) is not None:
            done[name] = stored
        else:
            jobs[name], places[name] = (
                (problem, settings, series_seed(root, name)),
                (path, fingerprint),
            )
    for name, groups in run_jobs(_fit_one, jobs, executor, cores, progressbar):
        if isinstance(groups, BaseException):
            failures[name] = reason(groups)
            continue
        path, groups["posterior"].attrs[_KEY] = places[name]
        done[name] = _compat.make_results(groups)
        if log_likelihood:
            compute_log_likelihood(done[name], cores=1, extend_inferencedata=True)
        if path:
            write_atomically(path, done[name].to_netcdf)
    fits = Fits({name: done[name] for name in table if name in done})
    fits.failures = {name: failures[name] for name in table if name in failures}
    notes = {name: result["posterior"].attrs["warnings"] for name, result in fits.items()}
    fits.warnings = {name: note for name, note in notes.items() if len(note)}
    summarise(fits.failures, "series failed", "the result's .failures")
    summarise(fits.warnings, "fits have warnings", "the result's .warnings")
    return fits
