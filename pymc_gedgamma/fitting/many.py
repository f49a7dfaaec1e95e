"""One fit per column, with a folder to resume from."""

from __future__ import annotations

import hashlib
import json
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from .. import _compat
from .._arguments import documented, formerly
from .._compat import Results
from .._files import DamagedFile, require_writable, safe_name, verify_checksum
from .._seeds import as_seed_sequence, series_seed
from .._source import source_hash
from .._types import BadTicks, Data, Errors, Mean, MethodName, Priors, Sampler, Seed, Zeros
from .._warnings import warn
from ..filtering.pointwise import compute_log_likelihood
from ..inference.chains import Chains
from ..inference.settings import Settings
from ..model.exogenous import Exogenous
from ..model.options import Options
from ..model.problem import Problem
from ..records.names import PARETO_K
from ..storage.layout import result_groups
from .jobs import Execution, reason, run_jobs
from .panel import Panel
from .single import sample_problem

_KEY = "gedgamma_fingerprint"


class Fits(dict[Any, _compat.Results]):
    """Results by column name. ``failures`` and ``warnings`` map names to messages."""

    failures: dict[Any, str]
    warnings: dict[Any, str]


@dataclass
class Column:
    """One series' fit. Its ArviZ result is built only when someone asks for it."""

    problem: Problem
    chains: Chains
    warnings: list[str]
    built: Results | None = None

    def result(self, log_likelihood: bool) -> _compat.Results:
        """Return it as `fit` would."""
        if self.built is None:
            self.built = _compat.make_results(
                result_groups(self.problem, self.chains, self.warnings)
            )
            if log_likelihood:
                compute_log_likelihood(self.built, cores=1, extend_inferencedata=True)
        return self.built


def _resumed(problem: Problem, path: Path, fingerprint: str) -> Column | None:
    """Return a finished fit, or None if its file is absent, damaged or of another fit."""
    try:
        if not verify_checksum(path):
            return None
    except (OSError, DamagedFile):
        return None
    stored = _compat.read_results(path)
    posterior = stored["posterior"]
    if posterior.attrs.get(_KEY) != fingerprint:
        return None
    values = {str(name): x.to_numpy() for name, x in posterior.data_vars.items()}
    pareto_k = posterior.attrs.get(PARETO_K)
    chains = Chains(posterior.attrs["sampler"], values, {}, pareto_k=pareto_k)
    notes = posterior.attrs["warnings"]
    return Column(problem, chains, notes.splitlines() if len(notes) else [], stored)


def _set_aside(path: Path) -> None:
    """Keep under another name a file that was changed since it was written."""
    with suppress(DamagedFile):
        if not path.is_file() or verify_checksum(path):
            return
    names = (path.with_suffix(f".changed-{number}.nc") for number in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    warn(
        f"{path.name} was edited or damaged, so its series was fitted again. That file is kept as "
        f"{kept.name}."
    )


def _fingerprint(problem: Problem, *choices: Any) -> str:
    """Hash all that decides a fit, the code included."""
    code = source_hash(".")
    text = json.dumps([code, problem.spec.attributes(), problem.labels, *choices], sort_keys=True)
    dates = problem.y.index.astype(str).str.cat(sep=",")
    arrays = [problem.y.to_numpy(), *problem.covariates.values()]
    arrays += [] if problem.measure is None else [problem.measure]
    parts = (text.encode(), dates.encode(), *(x.tobytes() for x in arrays))
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def summarise(messages: dict[Any, str], what: str, where: str) -> None:
    """Warn once about many series, with the first few reasons."""
    if messages:
        lines = [f"{name}: {message}" for name, message in list(messages.items())[:3]]
        warn("\n".join([f"{len(messages)} {what}; see {where}.", *lines]))


class Archive(NamedTuple):
    """A folder that holds each finished fit, and what else decides whether one may be reused."""

    folder: Path
    seeded: bool
    log_likelihood: bool

    @classmethod
    def at(
        cls, output: str | PathLike[str] | None, random_seed: Seed, log_likelihood: bool = False
    ) -> Archive | None:
        """Return the archive that a user asked for, if any."""
        if output is None:
            return None
        return cls(Path(output), random_seed is not None, bool(log_likelihood))


def fit_columns(
    panel: Panel,
    options: Options,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    execution: Execution,
    archive: Archive | None,
    together: bool = False,
) -> tuple[dict[Any, Column], dict[Any, str]]:
    """Fit each series, and return the fits and the failures.

    Series that are fitted `together` keep the table's rows, and unusable data stop all of them.
    """
    settings.require_room(panel.table.shape[1])
    problems = {}
    failures = {}
    for name in panel.table:
        try:
            problems[name] = panel.problem(name, options, every_row=together)
        except ValueError as error:
            failures[name] = reason(error)
    if together and failures:
        return {}, failures

    done = {}
    files = {}
    if archive is not None:
        require_writable(archive.folder)
        seed = np.asarray(seed_sequence.entropy).tolist() if archive.seeded else None
        for name, problem in problems.items():
            key = _fingerprint(problem, asdict(settings), seed, archive.log_likelihood)
            files[name] = (archive.folder / f"{safe_name(name)}-{key[:12]}.nc", key)
            if column := _resumed(problem, *files[name]):
                done[name] = column

    for name, outcome in run_jobs(
        sample_problem,
        [name for name in problems if name not in done],
        lambda name: (problems[name], settings, series_seed(seed_sequence, name)),
        execution,
    ):
        if isinstance(outcome, BaseException):
            failures[name] = reason(outcome)
            continue
        done[name] = Column(problems[name], *outcome)
        if archive is not None:
            path, key = files[name]
            result = done[name].result(archive.log_likelihood)
            result["posterior"].attrs[_KEY] = key
            _set_aside(path)
            _compat.write_results(result, path)
    return (
        {name: done[name] for name in panel.table if name in done},
        {name: failures[name] for name in panel.table if name in failures},
    )


def warnings_of(columns: dict[Any, Column]) -> dict[Any, str]:
    """Return what each fit has to say, if anything."""
    return {name: "\n".join(x.warnings) for name, x in columns.items() if x.warnings}


@formerly(frame="returns")
@documented
def fit_many(
    returns: Data,
    *,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
    executor: Executor | None = None,
    output: str | PathLike[str] | None = None,
    log_likelihood: bool = False,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    sampler: Sampler = "auto",
    target_accept: float | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Fits:
    """Fit every column of a table of returns.

    Parameters
    ----------
    returns : DataFrame, dict or array_like
        A row per date and a column per series. Missing values at either end are cut off. Its
        earlier name, ``frame``, works too.

    Returns
    -------
    dict
        Results of `fit` by column name. Its attribute ``failures`` holds the reason for each
        column that is absent, and ``warnings`` what `fit` would have warned of.

    See Also
    --------
    fit_portfolio : Also estimate the correlations.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> list(gg.fit_many(returns, random_seed=1, cores=1))
    ['DEM', 'JPY']
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    settings = Settings.checked(
        draws=draws, tune=tune, chains=chains, sampler=sampler, target_accept=target_accept
    )
    execution = Execution(executor=executor, cores=cores, progressbar=progressbar)
    panel = Panel.read(returns, "returns", exogenous)
    archive = Archive.at(output, random_seed, log_likelihood)
    seed_sequence = as_seed_sequence(random_seed)
    columns, failures = fit_columns(panel, options, settings, seed_sequence, execution, archive)
    fits = Fits({name: column.result(log_likelihood) for name, column in columns.items()})
    fits.failures = failures
    fits.warnings = warnings_of(columns)
    summarise(fits.failures, "series failed", "the result's .failures")
    summarise(fits.warnings, "fits have warnings", "the result's .warnings")
    return fits
