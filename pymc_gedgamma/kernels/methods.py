"""The likelihoods behind one typed interface, and which models each covers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from .._types import Array
from . import own_steps
from .chunk import Chunk, Points
from .exact import adjoint as exact_adjoint
from .exact import forward as exact_forward
from .exact import moments as exact_moments
from .exact import process
from .exact import states as exact_states
from .gamma import adjoint, ahead, draws, forward, from_scores, moments, panel, states
from .lognormal import series as lognormal_series
from .lognormal import states as lognormal_states
from .lognormal.from_scores import LatentPathsFromScores
from .own_steps import Moments, PathsFromScores

LogDensities = Callable[[Array, Array, Array, bool], tuple[Array, Array]]
Gradient = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array, Array]]


# These also take a chunk that stands still on some rows. The others need its `own` steps.
_ON_OWN_STEPS = (
    "terms",
    "measure_scores",
    "filtered",
    "smoothed",
    "paths",
    "predictions",
    "continuations",
    "paths_from_scores",
    "residual_moments",
    "finite_moments",
    "finite_moments_from",
)


class Features(NamedTuple):
    """The parts of a model that not every method covers."""

    fast: bool = False
    measured: bool = False
    student: bool = False
    given_start: bool = False
    in_mean: bool = False
    random_walk: bool = False


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """All that a sampler needs."""

    name: str
    log_likelihoods: Callable[[Chunk], Array]
    in_lanes: bool  # Whether draws run side by side, so that many values are cheap.
    level_bias: float  # How far a step lifts the state, as a share of sigma2.
    refusals: dict[str, str]  # The message for each of the `Features` that it lacks.

    def refusal(self, features: Features) -> str | None:
        """Return why a model is beyond this likelihood, if it is."""
        return next((x for name, x in self.refusals.items() if getattr(features, name)), None)

    def check(self, features: Features) -> None:
        """Refuse a model that is beyond this likelihood."""
        if message := self.refusal(features):
            raise ValueError(message)


@dataclass(frozen=True, kw_only=True)
class Method(Likelihood):
    """A likelihood that also has a gradient, describes the past and forecasts."""

    is_latent: bool  # Whether its parameters and its random draws are the latent process's.
    has_grid: bool  # A grid can fail to hold its accuracy.
    has_gamma_tails: bool  # Whether the state is log-gamma, whose tails grow heavy as it widens.
    corrected: Likelihood | None  # A closer likelihood, from which its own error is estimated.
    log_densities: LogDensities
    gradient: Gradient
    for_panels: tuple[LogDensities, Gradient]  # The same pair, as it is quickest for many series.
    simulate: Callable[[Array, Array, Generator], Array]
    terms: Callable[[Chunk, int], Array]
    measure_scores: Callable[[Chunk, int], Array] | None  # If it takes a measure.
    filtered: Callable[[Chunk, int], Moments]
    smoothed: Callable[[Chunk], Moments]
    paths: Callable[[Chunk, Generator], Array]
    predictions: Callable[[Chunk, int], Iterator[Points]]
    continuations: Callable[[Chunk, range, int, int, Generator], Iterator[tuple[Array, Array]]]
    paths_from_scores: Callable[[Chunk, range, int], PathsFromScores]
    # Future residuals' means and covariances, where they have a closed form.
    residual_moments: Callable[[Chunk, range, int], Iterator[tuple[Array, Array]]] | None
    finite_moments: Callable[[Chunk], Array]
    finite_moments_from: Callable[[Chunk, int], Array]
    long_run_square: Callable[[Chunk, Array], Array]

    def __post_init__(self) -> None:
        for name in _ON_OWN_STEPS:
            if (function := getattr(self, name)) is not None:
                object.__setattr__(self, name, getattr(own_steps, name)(function))

    def __reduce__(self) -> str:
        return self.name.upper()  # A pickle names one of the three below.


GAMMA = Method(
    name="gamma",
    in_lanes=True,
    level_bias=0.5,
    refusals={"student": 'nu (Student-t errors) needs method="lognormal" or method="exact".'},
    is_latent=False,
    has_grid=False,
    has_gamma_tails=True,
    corrected=None,
    log_likelihoods=states.log_likelihoods,
    log_densities=forward.log_densities,
    gradient=adjoint.gradient,
    for_panels=(panel.log_densities, panel.gradient),
    simulate=draws.simulate,
    terms=states.terms,
    measure_scores=states.measure_scores,
    filtered=states.filtered,
    smoothed=states.smoothed,
    paths=states.paths,
    predictions=states.predictions,
    continuations=ahead.continuations,
    paths_from_scores=from_scores.GammaPathsFromScores,
    residual_moments=moments.residual_moments,
    finite_moments=moments.finite_moments,
    finite_moments_from=moments.finite_moments_from,
    long_run_square=moments.long_run_square,
)
_ONE_COMPONENT = (
    'method="exact" covers one component and no realised measure. Use method="lognormal", or leave '
    "out the fast component and the measure."
)
EXACT = Method(
    name="exact",
    in_lanes=False,
    level_bias=0.0,
    refusals={
        "fast": _ONE_COMPONENT,
        "measured": _ONE_COMPONENT,
        "in_mean": 'method="exact" has no volatility in the mean. Use method="lognormal", or leave '
        "out in_mean.",
        "random_walk": 'method="exact" starts from the stationary distribution, and a random walk '
        'has none. Use method="lognormal", or phi below 1.',
        "given_start": 'method="exact" starts from the stationary distribution; leave out '
        "a0 and b0.",
    },
    is_latent=True,
    has_grid=True,
    has_gamma_tails=False,
    corrected=None,
    log_likelihoods=exact_states.log_likelihoods,
    log_densities=exact_forward.log_densities,
    gradient=exact_adjoint.gradient,
    for_panels=(exact_forward.log_densities, exact_adjoint.gradient),
    simulate=process.simulate,
    terms=exact_states.terms,
    measure_scores=None,
    filtered=exact_states.filtered,
    smoothed=exact_states.smoothed,
    paths=exact_states.paths,
    predictions=exact_states.predictions,
    continuations=exact_states.continuations,
    paths_from_scores=partial(LatentPathsFromScores, exact_states.predicted_states),
    residual_moments=None,
    finite_moments=exact_moments.finite_moments,
    finite_moments_from=exact_moments.finite_moments_from,
    long_run_square=exact_moments.long_run_square,
)
CORRECTED = Likelihood(
    name="corrected",
    log_likelihoods=lognormal_states.corrected_log_likelihoods,
    in_lanes=True,
    level_bias=0.0,
    refusals={},
)
LOGNORMAL = Method(
    name="lognormal",
    in_lanes=True,
    level_bias=0.0,
    refusals={},
    is_latent=True,
    has_grid=False,
    has_gamma_tails=False,
    corrected=CORRECTED,
    log_likelihoods=lognormal_states.log_likelihoods,
    log_densities=lognormal_series.log_densities,
    gradient=lognormal_series.gradient,
    for_panels=(lognormal_series.panel_log_densities, lognormal_series.panel_gradient),
    simulate=process.simulate,
    terms=lognormal_states.terms,
    measure_scores=lognormal_states.measure_scores,
    filtered=lognormal_states.filtered,
    smoothed=lognormal_states.smoothed,
    paths=lognormal_states.paths,
    predictions=lognormal_states.predictions,
    continuations=lognormal_states.continuations,
    paths_from_scores=partial(LatentPathsFromScores, lognormal_states.predicted_states),
    residual_moments=None,
    finite_moments=exact_moments.finite_moments,
    finite_moments_from=exact_moments.finite_moments_from,
    long_run_square=exact_moments.long_run_square,
)
METHODS = {method.name: method for method in (GAMMA, EXACT, LOGNORMAL)}
