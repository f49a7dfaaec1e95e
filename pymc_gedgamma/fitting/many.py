"""One fit per column, with a folder to resume from."""

import hashlib
import json
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from .._checks import seed_sequence, warn
from .._files import safe_name, write_atomically
from .._source import source_hash
from ..filtering.pointwise import compute_log_likelihood
from ..inference.sampling import Settings
from ..model.problem import Options, Problem
from .jobs import reason, run_jobs, series_seed
from .panel import Panel
from .single import groups_of, sample_problem, take_inputs, take_options

_KEY = "gedgamma_fingerprint"


class Fits(dict[Any, _compat.Results]):
    """Results by column name. ``failures`` and ``warnings`` map names to messages."""

    failures: dict[Any, str]
    warnings: dict[Any, str]


def _fingerprint(problem: Problem, *choices: Any) -> str:
    """Hash all that decides a fit, the code included."""
    code = source_hash(".")
    text = json.dumps([code, problem.spec.attributes(), problem.labels, *choices], sort_keys=True)
    dates = problem.y.index.astype(str).str.cat(sep=",")
    arrays = [problem.y.to_numpy(), *problem.covariates.values()]
    arrays += [] if problem.measure is None else [problem.measure]
    parts = (text.encode(), dates.encode(), *(x.tobytes() for x in arrays))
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
    return groups_of(problem, sample_problem(problem, settings, seed, cores))


def summarise(messages: dict[Any, str], what: str, where: str) -> None:
    """Warn once about many series, with the first few reasons."""
    if messages:
        lines = [f"{name}: {message}" for name, message in list(messages.items())[:3]]
        warn("\n".join([f"{len(messages)} {what}; see {where}.", *lines]))


def fit_columns(
    panel: Panel,
    model: Options,
    settings: Settings,
    root: np.random.SeedSequence | None,
    *,
    executor: Executor | None,
    output: str | PathLike[str] | None,
    cores: int | None,
    progressbar: bool,
    log_likelihood: bool = False,
    all_or_none: bool = False,
) -> Fits:
    """Do the work of `fit_many`. With `all_or_none`, unusable data stop it before any fit."""
    choices = asdict(settings), root and np.asarray(root.entropy).tolist(), bool(log_likelihood)
    root, folder = root or seed_sequence(None), None if output is None else Path(output)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    done, failures, problems, places = {}, {}, {}, {}
    for name in panel.table:
        try:
            problems[name] = panel.whole(name, model)
        except ValueError as error:
            failures[name] = reason(error)
            continue
        if folder is not None:
            key = _fingerprint(problems[name], *choices)
            places[name] = folder / f"{safe_name(name)}-{key[:12]}.nc", key
            if (stored := _stored(*places[name])) is not None:
                done[name] = stored
    names = [] if all_or_none and failures else [name for name in problems if name not in done]

    def arguments(name: Any) -> tuple[Any, ...]:
        return problems[name], settings, series_seed(root, name)

    for name, groups in run_jobs(_fit_one, names, arguments, executor, cores, progressbar):
        if isinstance(groups, BaseException):
            failures[name] = reason(groups)
            continue
        done[name] = _compat.make_results(groups)
        if log_likelihood:
            compute_log_likelihood(done[name], cores=1, extend_inferencedata=True)
        if name in places:
            path, done[name]["posterior"].attrs[_KEY] = places[name]
            write_atomically(path, done[name].to_netcdf)
    fits = Fits({name: done[name] for name in panel.table if name in done})
    fits.failures = {name: failures[name] for name in panel.table if name in failures}
    notes = {name: result["posterior"].attrs["warnings"] for name, result in fits.items()}
    fits.warnings = {name: note for name, note in notes.items() if len(note)}
    return fits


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
        the same data, options and seed by the same release, and leaves all other files alone.
    covariates, log_likelihood, progressbar, **options
        As in `fit`, without the arguments that need ``pm.sample``. Covariates are shared by all
        series, and ``realized`` is a table with the columns of `frame`.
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
    inputs = take_inputs(options) | {"covariates": covariates}
    (model, settings), panel = take_options(options), Panel.read(frame, "frame", inputs)
    fits = fit_columns(
        panel,
        model,
        settings,
        None if random_seed is None else seed_sequence(random_seed),
        executor=executor,
        output=output,
        cores=cores,
        progressbar=progressbar,
        log_likelihood=log_likelihood,
    )
    summarise(fits.failures, "series failed", "the result's .failures")
    summarise(fits.warnings, "fits have warnings", "the result's .warnings")
    return fits
