"""Sampling a target: independence Metropolis, then tempering, then NUTS, and their checks."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from .._checks import series_seed, stream
from .._compiling import announced
from .._threads import core_count, single_blas_thread
from ..kernels.common import Array
from .chains import MIN_EFFICIENCY, Chains
from .metropolis import Metropolis
from .mode import Peak, find_peaks, ridge_points
from .nuts import run_nuts
from .settings import Settings
from .target import Target
from .tempering import tempered

MAX_TAIL_SHAPE = 0.7
MAX_DIMENSION = 30  # Beyond it, neither a fitted proposal nor a Hessian is worth its cost.
_THINNING = (1, 3, 8, 20)
_TEMPERED_EFFICIENCY = 0.3  # Higher, since only the moves tell populations from their ancestors.
_HOPELESS = 0.03  # An efficiency that the last and longest run of Metropolis will not mend.
_FALLBACK_STEPS = 400_000  # The most gradients that NUTS may take when nobody asked for it.


def _chains(sampler: str, target: Target, z: Array, stats: dict[str, Array]) -> Chains:
    values = target.values(z.reshape(-1, z.shape[2]))
    return Chains(
        sampler,
        {k: x.reshape(*z.shape[:2], *x.shape[1:]) for k, x in values.items()},
        stats,
        points=z.reshape(-1, z.shape[2]),
    )


def _nuts(target: Target, peaks: list[Peak], settings: Settings, **options: Any) -> Chains:
    centre, covariance = peaks[0][:2] if peaks else (target.start, np.diag(target.width**2))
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


def _metropolis(
    target: Target,
    peaks: list[Peak],
    ridges: Callable[[], list[Peak]],
    settings: Settings,
    rng: np.random.Generator,
    bar: tqdm,
) -> Iterator[Chains]:
    """Yield chains with ever more steps per draw."""
    sampler = Metropolis(target, peaks, rng, partial(_advance, bar))
    sampler.tune(settings.tune * settings.chains)
    for thin in _THINNING:
        if thin > 1:
            sampler.refit(wary=thin > _THINNING[1])
        bar.total = bar.n + settings.chains * settings.draws * thin
        z, stats, shape = sampler.run(settings.chains, settings.draws, thin)
        chains = _chains("metropolis", target, z, stats)
        if shape > MAX_TAIL_SHAPE:
            chains.doubts.append(f"the proposal's tails are too thin (Pareto k is {shape:.2f})")
        yield chains
        if thin == _THINNING[1] and ridges():  # Longer chains could pass, and yet miss its far end.
            return
        if thin == _THINNING[-2] and chains.ess < _HOPELESS * stats["lp"].size:
            return


def _tempering(
    target: Target,
    peaks: list[Peak],
    ridges: Callable[[], list[Peak]],
    settings: Settings,
    rng: np.random.Generator,
    bar: tqdm,
) -> Iterator[Chains]:
    """Yield ever better mixed populations."""
    bar.set_description("Tempering")
    shape = (settings.chains, settings.draws)
    for z, stats in tempered(target, peaks + ridges(), shape, rng, partial(_advance, bar)):
        yield _chains("tempering", target, z, stats)


def _advance(bar: tqdm, count: int) -> None:
    bar.total = max(bar.total, bar.n + count)
    bar.update(count)


def without_gradients(
    target: Target,
    peaks: list[Peak],
    settings: Settings,
    root: np.random.SeedSequence,
    progressbar: bool,
    attempts: int | None = None,
) -> Chains | None:
    """Run Metropolis, and tempering if that is poor; None if neither can start.

    With `attempts`, only that many runs of Metropolis are made.
    """
    total = settings.chains * (settings.tune + settings.draws)
    last = []
    ridges = cache(partial(ridge_points, target, peaks[:2]))
    delay = 2.0 if attempts else 0.0  # A short check shows itself only if it turns out slow.
    with tqdm(
        total=total, desc="Sampling", unit=" draws", disable=not progressbar, delay=delay
    ) as bar:
        for sampler, key, efficiency in (
            (_metropolis, 0, MIN_EFFICIENCY),
            (_tempering, 3, _TEMPERED_EFFICIENCY),
        ):
            chains = None
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                for chains in islice(
                    sampler(target, peaks, ridges, settings, stream(root, key), bar), attempts
                ):
                    if chains.is_good(efficiency):
                        return chains
            if chains is not None:
                last.append(chains)
            if attempts:
                break
    return _best(last)


def in_parts(
    target: Target,
    parts: list[tuple[Target, Array]],
    settings: Settings,
    root: np.random.SeedSequence,
    progressbar: bool,
    attempts: int | None = None,
) -> Chains | None:
    """Do `without_gradients` for each of a target's `parts`, and join the chains."""
    if len(parts) == 1:
        return without_gradients(target, find_peaks(target), settings, root, progressbar, attempts)
    runs = []
    z = np.empty((settings.chains * settings.draws, len(target.start)))
    for number, (part, place) in enumerate(parts):
        seed = series_seed(root, number)
        run = without_gradients(part, find_peaks(part), settings, seed, progressbar, attempts)
        if run is None:
            return None
        z[:, place] = run.points
        runs.append(run)
    stats = {
        "lp": np.sum([run.stats["lp"] for run in runs], axis=0),
        "acceptance_rate": np.mean([run.stats["acceptance_rate"] for run in runs], axis=0),
        "diverging": runs[0].stats["diverging"],
    }
    samplers = "/".join(sorted({run.sampler for run in runs}))
    chains = _chains(samplers, target, z.reshape(settings.chains, settings.draws, -1), stats)
    chains.doubts = [doubt for run in runs for doubt in run.doubts]
    chains.parts = runs
    return chains


def _best(candidates: list[Chains]) -> Chains | None:
    return max(candidates, key=lambda x: (not x.doubts, x.ess), default=None)


@single_blas_thread()
def sample(
    target: Target,
    settings: Settings,
    root: np.random.SeedSequence,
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
        first = without_gradients(target, peaks, settings, root, progressbar)
        if first is not None and (not fallback or first.is_good(MIN_EFFICIENCY / 2)):
            return first
        iterations = settings.chains * (settings.draws + max(settings.tune, 100))
        options["maxdepth"] = int(np.clip(math.log2(_FALLBACK_STEPS / iterations), 4, 10))
        if progressbar:
            tqdm.write("Metropolis mixed poorly. Trying NUTS, which can take a few minutes.")
    options |= {"seed": int(stream(root, 1).integers(2**62)), "progress_bar": progressbar}
    second = _nuts(
        target, peaks, settings, cores=min(core_count(cores), settings.chains), **options
    )
    best = _best([x for x in (first, second) if x]) or second
    if depth := options.get("maxdepth"):
        best.notes.append(
            f"Metropolis mixed poorly, so NUTS ran too, with up to {2**depth} steps a draw."
        )
    return best
