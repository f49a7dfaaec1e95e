"""Sampling a target: independence Metropolis, then tempering, then NUTS, and their checks."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from .._checks import one_of, positive_integer, series_seed, stream
from .._compiling import announced
from .._threads import core_count, single_blas_thread
from ..kernels.common import Array
from .diagnostics import convergence
from .metropolis import Metropolis
from .mode import Peak, find_peaks, ridge_points
from .nuts import run_nuts
from .target import Target, Values
from .tempering import tempered

SAMPLERS = ("auto", "nuts")
MAX_RHAT = 1.01
MIN_ESS = 400
MAX_TAIL_SHAPE = 0.7
MAX_DIMENSION = 30  # Beyond it, neither a fitted proposal nor a Hessian is worth its cost.
_MIN_EFFICIENCY = 0.2
_THINNING = (1, 3, 8, 20)
_TEMPERED_EFFICIENCY = 0.3  # Higher, since only the moves tell populations from their ancestors.
_HOPELESS = 0.03  # An efficiency that the last and longest run of Metropolis will not mend.
_FALLBACK_STEPS = 400_000  # The most gradients that NUTS may take when nobody asked for it.


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    sampler: str = "auto"
    target_accept: float = 0.9

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings from a function's arguments, and check them; None is the default."""
        given = {x.name: arguments.get(x.name) for x in fields(cls)}
        chosen = {name: value for name, value in given.items() if value is not None}
        for name in {"draws", "tune", "chains"} & set(chosen):
            chosen[name] = positive_integer(name, chosen[name])
        settings = cls(**chosen)
        one_of("sampler", settings.sampler, SAMPLERS)
        if not 0 < settings.target_accept < 1:
            raise ValueError(
                f"target_accept must lie between 0 and 1, not {settings.target_accept}."
            )
        return replace(settings, target_accept=float(settings.target_accept))


@dataclass
class Chains:
    """Parameters and sampler statistics over (chain, draw, ...)."""

    sampler: str
    values: Values
    stats: dict[str, Array]
    doubts: list[str] = field(default_factory=list)  # What only the sampler could notice.
    notes: list[str] = field(default_factory=list)
    points: Array | None = None  # The draws in the target's coordinates, one a row.
    parts: list["Chains"] = field(default_factory=list)  # If it joins independent runs.

    @property
    def pooled(self) -> Values:
        """The values with chain and draw as one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.values.items()}

    @cached_property
    def _figures(self) -> tuple[float, float]:
        shape = self.stats["diverging"].shape
        flat = [x.reshape(*shape, -1) for x in self.values.values()]
        # A path over time adds little to what the parameters behind it show.
        columns = np.concatenate(
            [np.moveaxis(x, 2, 0) for x in flat if x.shape[2] <= 200] or [flat[0][None, ..., 0]]
        )
        columns = columns[
            np.isfinite(columns).all(axis=(1, 2)) & (np.ptp(columns, axis=(1, 2)) > 0)
        ]
        if shape[1] < 10 or not len(columns):
            return 1.0, math.inf
        bulk, tail, rhat = convergence(columns)
        return float(min(bulk.min(), tail.min())), float(rhat.max())

    @property
    def ess(self) -> float:
        """The smallest effective sample size, in the bulk or the tails."""
        return self._figures[0]

    @property
    def rhat(self) -> float:
        """The largest R-hat."""
        return self._figures[1]

    def is_good(self, efficiency: float = _MIN_EFFICIENCY) -> bool:
        """Tell whether more work by the sampler, for the same number of draws, is needless."""
        if self.parts:  # The worst of many values would fail by chance.
            return all(part.is_good(efficiency) for part in self.parts)
        count = self.stats["lp"].size
        if count < 400:  # Too few for the diagnostics to tell.
            return bool(self.stats["acceptance_rate"].mean() > efficiency)
        mixed = self.ess > efficiency * count and (count < 2000 or self.rhat <= MAX_RHAT)
        return mixed and not self.doubts

    def problems(self) -> list[str]:
        """Describe any sign of poor convergence."""
        found = []
        if not self.rhat <= MAX_RHAT:
            found.append(f"R-hat is {self.rhat:.3f}")
        if not self.ess >= MIN_ESS:
            found.append(f"the effective sample size is {self.ess:.0f}")
        if divergences := int(self.stats["diverging"].sum()):
            found.append(f"{divergences} transitions diverged")
        found += self.doubts
        cure = "Raise draws and tune, narrow the priors, or look for breaks and stale prices."
        return self.notes + ([f"Poor convergence: {', '.join(found)}. {cure}"] if found else [])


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
            (_metropolis, 0, _MIN_EFFICIENCY),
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
        if first is not None and (not fallback or first.is_good(_MIN_EFFICIENCY / 2)):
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
