"""Sampling a target: independence Metropolis, NUTS where that does poorly, and their checks."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import _compat
from .._checks import stream
from .._threads import core_count
from ..kernels.common import Array
from .metropolis import Metropolis
from .mode import laplace
from .target import Target, Values

SAMPLERS = ("auto", "nuts")
MAX_RHAT, MIN_ESS = 1.01, 400
MAX_DIMENSION = 30  # Beyond it, neither a fitted proposal nor a Hessian is worth its cost.
_MIN_EFFICIENCY, _THINNING = 0.2, (1, 4, 12)


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    sampler: str = "auto"
    target_accept: float = 0.9


@dataclass
class Chains:
    """Parameters and sampler statistics over (chain, draw, ...)."""

    sampler: str
    values: Values
    stats: dict[str, Array]

    @cached_property
    def _columns(self) -> list[Array]:
        flat = [x.reshape(*x.shape[:2], -1) for x in self.values.values()]
        return [x[..., i] for x in flat for i in range(x.shape[2]) if np.ptp(x[..., i]) > 0]

    @cached_property
    def ess(self) -> float:
        """The smallest effective sample size, in the bulk or the tails."""
        if self.stats["diverging"].shape[1] < 10:
            return 1.0
        sizes = (_compat.ess(x, method) for x in self._columns for method in ("bulk", "tail"))
        return min(sizes, default=1.0)

    @cached_property
    def rhat(self) -> float:
        """The largest R-hat; a single chain is cut in two."""
        chains, draws = self.stats["diverging"].shape
        if draws < 10:
            return math.inf
        halved = (x if chains > 1 else x[0, draws % 2 :].reshape(2, -1) for x in self._columns)
        return max(map(_compat.rhat, halved), default=math.inf)

    def problems(self) -> list[str]:
        """Describe any sign of poor convergence."""
        found = []
        if not self.rhat <= MAX_RHAT:
            found.append(f"R-hat is {self.rhat:.3f}")
        if not self.ess >= MIN_ESS:
            found.append(f"the effective sample size is {self.ess:.0f}")
        if divergences := int(self.stats["diverging"].sum()):
            found.append(f"{divergences} transitions diverged")
        cure = "Raise draws and tune, narrow the priors, or look for breaks and stale prices."
        return [f"Poor convergence: {', '.join(found)}. {cure}"] if found else []


def _chains(sampler: str, target: Target, z: Array, stats: dict[str, Array]) -> Chains:
    values = target.values(z.reshape(-1, z.shape[2]))
    return Chains(
        sampler, {k: x.reshape(*z.shape[:2], *x.shape[1:]) for k, x in values.items()}, stats
    )


def _nuts(target: Target, settings: Settings, seed: int, cores: int | None, bar: bool) -> Chains:
    """Run nutpie on the target's own gradient, which needs no compiling."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(target.start)
    # Around the mode, whitened coordinates leave the diagonal mass matrix little to learn.
    mode, covariance = (
        laplace(target) if size <= MAX_DIMENSION else (target.start, np.diag(target.spread**2))
    )
    root = np.linalg.cholesky(covariance)

    def density(x: Array) -> tuple[float, Array]:
        logp, gradient = target.logp_and_gradient(mode + root @ x)
        return logp, gradient @ root

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"z": mode + root @ x},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-0.5, 0.5, size),
    )
    trace = nutpie.sample(
        model,
        draws=settings.draws,
        tune=max(settings.tune, 100),
        chains=settings.chains,
        cores=min(core_count(cores), settings.chains),
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=bar,
    )
    names = {"logp": "lp", "mean_tree_accept": "acceptance_rate", "depth": "tree_depth"}
    kept = (*names, "diverging", "energy", "step_size", "n_steps")
    stats = {names.get(name, name): trace["sample_stats"][name].to_numpy() for name in kept}
    return _chains("nuts", target, trace["posterior"]["z"].to_numpy(), stats)


def _is_good(chains: Chains) -> bool:
    count = chains.stats["lp"].size
    if count < 400:  # Too few for the diagnostics to tell.
        return bool(chains.stats["acceptance_rate"].mean() > _MIN_EFFICIENCY)
    return chains.ess > _MIN_EFFICIENCY * count and (count < 2000 or chains.rhat <= MAX_RHAT)


def _metropolis(target: Target, settings: Settings, rng: np.random.Generator, bar: Any) -> Chains:
    def advance(count: int) -> None:
        bar.total = max(bar.total, bar.n + count)
        bar.update(count)

    sampler = Metropolis(target, rng, advance)
    sampler.tune(settings.tune * settings.chains)
    for thin in _THINNING:
        if thin > 1:
            sampler.refit()
        bar.total = bar.n + settings.chains * settings.draws * thin
        chains = _chains("metropolis", target, *sampler.run(settings.chains, settings.draws, thin))
        if _is_good(chains):
            break
    return chains


def sample(
    target: Target,
    settings: Settings,
    root: np.random.SeedSequence,
    cores: int | None,
    progressbar: bool = False,
) -> Chains:
    """Sample a target; the draws depend on the seed and not on the cores."""
    tried = []
    if settings.sampler == "auto" and len(target.start) <= MAX_DIMENSION:
        total = settings.chains * (settings.tune + settings.draws)
        bar = tqdm(total=total, desc="Sampling", unit=" draws", disable=not progressbar)
        with bar, suppress(np.linalg.LinAlgError):  # Raised where no proposal can be fitted.
            tried.append(_metropolis(target, settings, stream(root, 0), bar))
        if tried and _is_good(tried[0]):
            return tried[0]
    tried.append(_nuts(target, settings, int(stream(root, 1).integers(2**62)), cores, progressbar))
    return max(tried, key=lambda chains: chains.ess)
