"""Sampling a target: independence Metropolis for as long as it has hope, and then NUTS."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from .._compiling import announced
from .._seeds import series_seed, stream
from .._threads import core_count, single_blas_thread
from .._types import Array
from .adaptation import Adaptation, proposal_work
from .budget import Budget, OverBudget
from .chains import MIN_EFFICIENCY, MIN_ESS, Chains
from .metropolis import Run, run_metropolis
from .mode import MAX_MODES, Peak, find_peaks, ridge_points
from .nuts import run_nuts
from .settings import Settings
from .target import Target

MAX_DIMENSION = 30  # Beyond it, neither a fitted proposal nor a Hessian is worth its cost.
STEPS_PER_DRAW = (1, 2, 4, 8, 20)  # Of the successive runs of Metropolis.
_RIDGE_SEARCH_AFTER = 3  # Failed runs.
_SHORT_RUN = 500  # Draws in all chains.
_MAX_UNREACHED = 0.01
_HOPELESS = 0.03  # An efficiency that the last and longest run of Metropolis will not mend.
_IMPROVEMENT = 2.0  # By which a poor run must beat the earlier ones,
_PATIENCE = 0.3  # once this share of the budget is spent.
_SPARE_WORK = 6e9  # Some seconds, which any posterior may take.
_PLANNED_RUNS = 7  # An easy posterior needs fewer points than this many plain runs have,
_SEARCH_POINTS = 60  # and its modes fewer than this, times its dimension squared.
_FALLBACK_STEPS = 400_000  # The most gradients that NUTS may take when nobody asked for it.

Advance = Callable[[int], object]  # It is told how many more densities have been computed.


def _chains(sampler: str, target: Target, z: Array, stats: dict[str, Array]) -> Chains:
    values = target.values(z.reshape(-1, z.shape[2]))
    return Chains(
        sampler,
        {k: x.reshape(*z.shape[:2], *x.shape[1:]) for k, x in values.items()},
        stats,
        points=z.reshape(-1, z.shape[2]),
    )


def _nuts(target: Target, peaks: list[Peak], settings: Settings, **options: Any) -> Chains:
    centre = target.start
    covariance = np.diag(target.width**2)
    if peaks:
        centre = peaks[0].point
        covariance = peaks[0].covariance
    if settings.sampler == "auto":  # Where Metropolis failed, the mode's shape is no guide.
        covariance = np.diag(covariance.diagonal())
    z, stats = run_nuts(
        target,
        centre,
        covariance,
        draws=settings.draws,
        tune=max(settings.tune, 100),
        chains=settings.chains,
        target_accept=settings.target_accept,
        **options,
    )
    chains = _chains("nuts", target, z, stats)
    if len(peaks) > 1:  # NUTS seldom crosses between modes, and R-hat cannot tell.
        rivals = [i for i, x in enumerate(peaks) if x.log_mass > peaks[0].log_mass - 2.5]
        nearest = np.argmin([x.distances(z.reshape(-1, len(centre))) for x in peaks], axis=0)
        if any(np.mean(nearest == i) < 0.005 for i in rivals):
            chains.doubts.append("the chains never reached another mode that holds much mass")
    return chains


def _runs(
    target: Target,
    peaks: list[Peak],
    settings: Settings,
    rng: np.random.Generator,
    advance: Advance,
    schedule: Sequence[int],
) -> Iterator[Chains]:
    """Yield ever longer runs. Each has a proposal of its own, learnt from all earlier points."""
    adaptation = Adaptation(target, peaks, rng, advance)

    def checked(run: Run) -> Chains:
        chains = _chains("metropolis", target, run.z, run.stats)
        chains.pareto_k = run.pareto_k
        chains.weight_count = len(run.trial.z)
        if run.unreached > _MAX_UNREACHED:
            chains.doubts.append(f"the proposal misses about {run.unreached:.0%} of the posterior")
        if len(peaks) > MAX_MODES:
            chains.doubts.append(f"the posterior has over {MAX_MODES} modes, so some may be missed")
        return chains

    count = settings.chains * settings.draws
    if len(peaks) == 1 and MIN_ESS <= count <= min(_SHORT_RUN, adaptation.smallest_round / 2):
        # So short a run costs less than learning, and a long series' normal approximation may do.
        adaptation.trust(peaks[0])
        adaptation.remember(adaptation.try_points(count // 4))
        for steps_per_draw in (1, 2):
            run = run_metropolis(adaptation, settings.chains, settings.draws, steps_per_draw)
            yield checked(run)
            adaptation.remember(run.trial)
            adaptation.refit()
    adaptation.learn(settings.tune * settings.chains)
    best = 0.0  # Of the effective draws for each step.
    efficiencies = []
    for number, steps_per_draw in enumerate(schedule, 1):
        run = run_metropolis(adaptation, settings.chains, settings.draws, steps_per_draw)
        chains = checked(run)
        yield chains
        if len(peaks) > MAX_MODES or number == len(schedule):
            return
        # One point of great weight can hold up a single run, and the next proposal covers it.
        efficiencies.append(chains.efficiency)
        if steps_per_draw == STEPS_PER_DRAW[-2] and max(efficiencies[-2:]) < _HOPELESS:
            return
        per_step = chains.efficiency / steps_per_draw
        stalled = number > 1 and per_step < min(_IMPROVEMENT * best, MIN_EFFICIENCY / schedule[-1])
        if stalled and target.budget.share_spent > _PATIENCE:
            return
        best = max(best, per_step)
        adaptation.remember(run.trial)
        adaptation.refit()
        if number == _RIDGE_SEARCH_AFTER:
            # Longer chains could pass their checks, and yet miss the far end of a ridge.
            adaptation.explore(ridge_points(target, peaks[:2]), 3 * settings.tune * settings.chains)


@contextmanager
def progress(total: int, shown: bool, delay: float = 0.0) -> Iterator[Advance]:
    """Show a bar, after `delay` seconds, whose total grows if the work does."""
    with tqdm(total=total, desc="Sampling", unit=" draws", disable=not shown, delay=delay) as bar:

        def advance(count: int) -> None:
            if bar.n + count > bar.total:
                bar.total = bar.n + count + total // 2
            bar.update(count)

        yield advance
        bar.total = bar.n


def _would_warn_needlessly(chains: Chains) -> bool:
    """Tell whether the draws fail a check that as many better draws would pass."""
    return chains.stats["lp"].size >= 2 * MIN_ESS and bool(chains.failures())


def by_metropolis(
    target: Target,
    peaks: list[Peak],
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    advance: Advance = int,
    schedule: Sequence[int] = STEPS_PER_DRAW,
) -> Chains | None:
    """Return the first run that passes its checks, or else the last; None if none can start."""
    chains = None
    with suppress(np.linalg.LinAlgError, OverBudget), np.errstate(all="ignore"):
        for chains in _runs(target, peaks, settings, stream(seed_sequence, 0), advance, schedule):
            if chains.is_good() and not _would_warn_needlessly(chains):
                break
    return chains


def budget_for(parts: Iterable[tuple[int, float]], settings: Settings) -> Budget:
    """Allow some seconds' work or, if that is more, all that an easy posterior could need.

    `parts` has the dimension of each independent part, and the work of its density at one point.
    """
    planned = 0.0
    for dimension, density_work in parts:
        points = _PLANNED_RUNS * settings.points
        planned += points * (density_work + 5 * proposal_work(dimension))
        planned += _SEARCH_POINTS * dimension**2 * density_work
    return Budget(max(planned, _SPARE_WORK))


def in_parts(
    target: Target,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    advance: Advance = int,
    schedule: Sequence[int] = STEPS_PER_DRAW,
) -> Chains | None:
    """Run Metropolis on each of a target's independent parts, and join the chains."""
    if len(target.parts) == 1:
        return by_metropolis(target, find_peaks(target), settings, seed_sequence, advance, schedule)
    runs = []
    z = np.empty((settings.chains * settings.draws, len(target.start)))
    for number, (part, place) in enumerate(target.parts):
        seed = series_seed(seed_sequence, number)
        run = by_metropolis(part, find_peaks(part), settings, seed, advance, schedule)
        if run is None:
            return None
        z[:, place] = run.points
        runs.append(run)
    stats = {
        "lp": np.sum([run.stats["lp"] for run in runs], axis=0),
        "acceptance_rate": np.mean([run.stats["acceptance_rate"] for run in runs], axis=0),
        "diverging": runs[0].stats["diverging"],
    }
    chains = _chains("metropolis", target, z.reshape(settings.chains, settings.draws, -1), stats)
    worst = max(runs, key=lambda run: run.pareto_k or 0.0)
    chains.pareto_k = worst.pareto_k
    chains.weight_count = worst.weight_count
    chains.doubts = [x for run in runs for x in (run.doubts if run is worst else run.objections)]
    chains.parts = runs
    return chains


@single_blas_thread()
def sample(
    target: Target,
    settings: Settings,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool = False,
    fallback: bool = True,
) -> Chains:
    """Sample a target; the draws depend on the seed and not on the cores."""
    small = len(target.start) <= MAX_DIMENSION
    with announced(progressbar):
        peaks = find_peaks(target) if small else []
    first = None
    options: dict[str, Any] = {}
    if settings.sampler == "auto" and small:
        with progress(settings.points, progressbar) as advance:
            first = by_metropolis(target, peaks, settings, seed_sequence, advance)
        if first is not None and (not fallback or first.is_good(MIN_EFFICIENCY / 2)):
            return first
        iterations = settings.chains * (settings.draws + max(settings.tune, 100))
        options["maxdepth"] = int(np.clip(math.log2(_FALLBACK_STEPS / iterations), 4, 10))
        if progressbar:
            tqdm.write("Metropolis mixed poorly. Trying NUTS, which can take a few minutes.")
    options |= {"seed": int(stream(seed_sequence, 1).integers(2**62)), "progress_bar": progressbar}
    nuts_cores = min(core_count(cores), settings.chains)
    best = _nuts(target, peaks, settings, cores=nuts_cores, **options)
    if first is not None and not first.objections and (best.objections or first.ess > best.ess):
        best = first
    if depth := options.get("maxdepth"):
        best.notes.append(
            f"Metropolis mixed poorly, so NUTS ran too, with up to {2**depth} steps a draw."
        )
    return best
