"""The posterior of a PyMC model as a `Target`, evaluated for many points without compiling.

The priors, and the inputs of each observed `GEDGammaSV`, are one graph that NumPy evaluates with
the points on a leading axis. Those inputs then go to the kernels, as `fit`'s do.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from .._types import Array
from ..inference.sampling import budget_for
from ..inference.search import WideSearch, distant_draws
from ..inference.settings import Settings
from ..inference.target import PriorSample, Target, Values
from ..kernels.chunk import NO_MEASURE
from ..kernels.common import A0, B0, SIGMA2, SIZE
from ..kernels.methods import METHODS, Features, Likelihood
from ..model.density import summed_likelihoods
from ..ops.batched import WorkMeter, batched_function, pointwise_function
from ..ops.log_density import step_logp
from ..ops.observed import observed_array
from ..records.draws import Draws
from . import graphs
from .graphs import Inputs, block_chunk
from .parts import Part, independent_parts
from .prior import is_mixture, prior_draws, transformed

_MAX_VALUES = 2_000_000  # Of a path over time, for all the points evaluated at once.
_SLOW_WORK = 1_000_000  # Of the graph at one point, as `WorkMeter` counts it,
_WORK_A_VALUE = 100  # and more for each observation.
_LANES_WORK = 7  # Of one step of a filter that runs in the vector lanes,
_GRID_WORK = 200  # and of one on the grid.
_CHECKED_POINTS = 3
_NEGLIGIBLE = -1e8  # A log density below which two evaluations need not agree.


class ModelTarget(Target):
    """The model's own transformed variables, joined in a vector.

    `point` gives each a value, and so a shape. `replaced` gives variables another likelihood
    than their own, and `reported` are the variables that `values` returns. A `part` narrows the
    target to some free variables, in the order of `point`, and their terms.
    """

    def __init__(
        self,
        model: Any,
        point: list[Array],
        reported: Any = (),
        replaced: dict[Any, Likelihood] | None = None,
        cores: int | None = 1,
        part: Part | None = None,
    ) -> None:
        if discrete := model.discrete_value_vars:
            raise ValueError(f"{discrete[0].name!r} is discrete; marginalise it out first.")
        self.model = model
        self.reported = list(reported)
        self.replaced = replaced or {}
        self.cores = cores
        self.nearby: Array | None = None  # Draws of a posterior that is close to this one.
        part = part or Part.whole(model)
        self.free = part.free
        self.inputs = [model.rvs_to_values[rv] for rv in part.free]
        self.shapes = [x.shape for x in point]
        self.meter = WorkMeter()
        self.lock = threading.Lock()
        self.start = np.concatenate([x.ravel() for x in point]).astype(float)
        self.width = np.full(len(self.start), 0.1)
        self.factors = part.factors
        self.series = [rv for rv in graphs.observed_variables(model) if rv in self.factors]
        self.data = [observed_array(model, rv) for rv in self.series]

    @classmethod
    def around(
        cls, model: Any, draws: Draws, numbers: Array | None = None, **options: Any
    ) -> tuple["ModelTarget", Array]:
        """Return the target, started among some draws, and the draws in its coordinates.

        Their `numbers` choose some of the draws.
        """
        numbers = np.arange(np.prod(draws.shape)) if numbers is None else numbers
        forward = {rv.name: transformed(model, rv) for rv in model.free_RVs}
        parts = graphs.evaluator(model, forward, draws)(numbers).values()
        z = np.concatenate([x.reshape(len(x), -1) for x in parts], axis=1)
        target = cls(model, [x.mean(axis=0) for x in parts], **options)
        target.width = z.std(axis=0)
        target.nearby = z
        return target, z

    def _split(self, z: Array) -> list[Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = zip(np.split(z, ends[:-1], axis=1), self.shapes, strict=True)
        return [part.reshape(len(z), *shape) for part, shape in parts]

    @cached_property
    def _pymc_terms(self) -> dict[Any, Any]:
        """PyMC's own term of the log density for each factor, Jacobians included."""
        # A series under another likelihood or engine would only be built to be thrown away.
        unused = [rv for rv in self.series if rv in self.replaced or rv.owner.op.engine != "kernel"]
        factors = [x for x in self.factors if x not in unused]
        return dict(zip(factors, self.model.logp(factors, sum=False), strict=True))

    @cached_property
    def _graph(self) -> list[Any]:
        """The inputs of each series, and then the model's other terms."""
        inputs = [x for rv in self.series for x in graphs.distribution_inputs(rv).values()]
        others = [self._pymc_terms[x] for x in self.factors if x not in self.series]
        return [*self.model.replace_rvs_by_values(inputs), *others]

    @cached_property
    def _terms(self) -> Callable[..., list[Array]]:
        return batched_function(self.inputs, self._graph, self.meter)

    def why_slow(self) -> str | None:
        """Return the reason if NumPy would take far longer over the graph than compiled code."""
        nodes = {x.owner for x in ancestors(self._graph) if x.owner is not None}
        for node in nodes:
            if isinstance(node.op, Scan) and not set(self.inputs).isdisjoint(
                ancestors(node.inputs)
            ):
                return "The model holds a scan, which is too slow without compiling"
        allowed = _SLOW_WORK + _WORK_A_VALUE * sum(data.size for data in self.data)
        if self.graph_work > allowed:
            return (
                f"The model takes about {self.graph_work / 1e6:.0f} million operations for each "
                "draw without compiling"
            )
        return None

    @cached_property
    def graph_work(self) -> int:
        """The work that one more point adds to an evaluation of the graph."""
        work = []
        for count in (1, 2):
            before = self.meter.work
            self._terms(*self._split(np.tile(self.start, (count, 1))))
            work.append(self.meter.work - before)
        return work[1] - work[0]

    @cached_property
    def _series_work(self) -> int:
        """The work of the filters at one point."""
        work = 0
        for rv, data in zip(self.series, self.data, strict=True):
            work += data.size * (_LANES_WORK if self._likelihood_of(rv).in_lanes else _GRID_WORK)
        return work

    def limit_work(self, settings: Settings) -> None:
        """Give the parts one budget, within which an easy posterior can be sampled."""
        parts = [part for part, _ in self.parts if isinstance(part, ModelTarget)]
        sizes = [(len(part.start), part.graph_work + part._series_work) for part in parts]
        budget = budget_for(sizes, settings)
        for target in (self, *parts):
            target.budget = budget

    @np.errstate(all="ignore")
    def agrees_with_pymc(self) -> bool:
        """Tell whether each term of the density is that of ``Model.logp``, at a few points.

        PyTensor's own code evaluates PyMC's graph, one point at a time. It shares neither our
        batching nor the vector kernels of the series.
        """
        shape = (_CHECKED_POINTS, len(self.start))
        points = self._split(self.start + np.random.default_rng(0).normal(0, 1, shape))
        outputs = self._terms(*points)
        ours = dict(zip(self.series, self._series_terms(outputs, _CHECKED_POINTS), strict=True))
        others = [x for x in self.factors if x not in self.series]
        ours |= zip(others, outputs[len(outputs) - len(others) :], strict=True)
        expected = pointwise_function(self.inputs, list(self._pymc_terms.values()))(*points)
        for factor, theirs in zip(self._pymc_terms, expected, strict=True):
            one, other = (x.reshape(len(x), -1).sum(axis=1) for x in (ours[factor], theirs))
            one, other = (np.where(x > _NEGLIGIBLE, x, _NEGLIGIBLE) for x in (one, other))
            if not np.allclose(one, other, 1e-5, 1e-5):
                return False
        return True

    def _other_terms(self, outputs: Sequence[Array], count: int) -> Array:
        terms = outputs[sum(len(graphs.distribution_inputs(rv)) for rv in self.series) :]
        return sum((x.reshape(len(x), -1).sum(axis=1) for x in terms), np.zeros(count))

    @cached_property
    def _search(self) -> WideSearch:
        def prior_terms(z: Array) -> Array:
            return self._other_terms(self._terms(*self._split(z)), len(z))

        draws = self._prior_draws if self.nearby is None else None
        return WideSearch(self, partial(self._in_batches, prior_terms), draws)

    def starts(self) -> Array:  # noqa: D102
        return self._search.starts()

    def rival_starts(self, peak: Array, covariance: Array) -> Array:  # noqa: D102
        if self.nearby is not None:
            return distant_draws(self.nearby, peak, covariance)
        return self._search.rival_starts(peak, covariance)

    @cached_property
    def _prior_draws(self) -> Array | None:
        # Beside a series, a prior with one mode is too wide to add to the searches along lines.
        if self.series and not any(map(is_mixture, self.free)):
            return None
        return prior_draws(self.model, self.free)

    @np.errstate(all="ignore")
    def _log_prior(self, z: Array) -> Array:
        others = [x for x in self.factors if x not in self.series]
        terms = self._terms(*self._split(z))[-len(others) :]
        total = np.zeros(len(z))
        for factor, term in zip(others, terms, strict=True):
            if factor in self.free:
                total += term.reshape(len(term), -1).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def prior_sample(self) -> PriorSample | None:  # noqa: D102
        if self._prior_draws is None:
            return None
        logpdf = partial(self._in_batches, self._log_prior)
        return PriorSample(self._prior_draws, logpdf) if len(self._prior_draws) else None

    @cached_property
    def parts(self) -> list[tuple[Target, Array]]:  # noqa: D102
        separate = independent_parts(self.model)
        if len(separate) == 1 or len(self.inputs) < len(self.model.free_RVs):
            return super().parts
        pieces = self._split(np.arange(len(self.start))[None])
        places = dict(zip(self.model.free_RVs, pieces, strict=True))
        found: list[tuple[Target, Array]] = []
        for part in separate:
            point = [self.start[places[rv][0]] for rv in part.free]
            target = ModelTarget(self.model, point, part.free, self.replaced, self.cores, part)
            place = np.concatenate([places[rv].ravel() for rv in part.free])
            target.width = self.width[place]
            if self.nearby is not None:
                target.nearby = self.nearby[:, place]
            found.append((target, place))
        return found

    def _likelihood_of(self, rv: Any) -> Likelihood:
        return self.replaced.get(rv, METHODS[rv.owner.op.method])

    def _likelihood(self, rv: Any, data: Array, inputs: Inputs, count: int) -> Array:
        steps = data.shape[-1]
        graphs.check_lengths(rv, inputs, steps)
        form = rv.owner.op.form
        likelihood = self._likelihood_of(rv)
        core = data.shape[-2:] if form.measured else (steps,)
        batch = np.broadcast_shapes(
            data.shape[: -len(core)], *(x.shape[1:-1] for x in inputs.values())
        )
        rows = np.broadcast_to(data, (*batch, *core)).reshape(-1, 1 + form.measured, steps)
        total = np.zeros(count)
        for series, (y, *measure) in zip(graphs.per_series(inputs, batch), rows, strict=True):
            if likelihood.refusal(Features(given_start=True)):
                series["theta"] = np.where(np.isin(np.arange(SIZE), [A0, B0]), 0.0, series["theta"])
            log_measure = np.log(measure[0]) if measure else NO_MEASURE
            chunk = block_chunk(series, count, graphs.start_steps(rv, steps), y, log_measure)
            sigma2 = chunk.theta[:, SIGMA2]
            total += summed_likelihoods(likelihood, chunk.some, sigma2, steps, self.cores)
            for valid in chunk.valid_paths().values():
                total += np.where(valid, 0.0, -np.inf)
        return total

    def _series_terms(self, outputs: Sequence[Array], count: int) -> Iterator[Array]:
        """Yield the log likelihood of each observed `GEDGammaSV` at `count` points."""
        remaining = iter(outputs)
        for rv, data in zip(self.series, self.data, strict=True):
            inputs = {name: next(remaining) for name in graphs.distribution_inputs(rv)}
            yield self._likelihood(rv, data, inputs, count)

    def _logp(self, z: Array) -> Array:
        before = self.meter.work
        outputs = self._terms(*self._split(z))
        self.budget.spend(self.meter.work - before + len(z) * self._series_work)
        total = sum(self._series_terms(outputs, len(z)), np.zeros(len(z)))
        return total + self._other_terms(outputs, len(z))

    def _in_batches(self, function: Callable[[Array], Array], z: Array) -> Array:
        size = max(_MAX_VALUES // max((x.size for x in self.data), default=1000), 8)
        return np.concatenate([function(z[i : i + size]) for i in range(0, len(z), size)])

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        logp = self._in_batches(self._logp, z)
        return np.where(np.isfinite(logp), logp, -np.inf)

    @cached_property
    def _slope(self) -> Callable[..., Any]:
        density = self.model.logp([x for x in self.factors if x not in self.replaced])
        for rv, likelihood in self.replaced.items():
            op = rv.owner.op
            data = self.model.rvs_to_values[rv]
            form = op.form._replace(method=likelihood.name)
            terms = step_logp(form, op.engine, data, op.dist_params(rv.owner))
            density += self.model.replace_rvs_by_values([terms.sum()])[0]
        z = pt.dvector("z")
        joined = {}
        at = 0
        for value, shape in zip(self.inputs, self.shapes, strict=True):
            piece = z[at : (at := at + int(np.prod(shape)))].reshape(shape)
            joined[value] = value.type.filter_variable(piece.astype(value.dtype))
        density = rewrite_pregrad(graph_replace(density, joined, strict=False))
        return pm.compile([z], [density, pt.grad(density, z)])

    def logp_and_gradient(self, z: Array) -> tuple[float, Array]:
        """Compile the gradient, which only NUTS needs, and return it with the log density."""
        with self.lock, np.errstate(all="ignore"):  # NUTS calls from several threads.
            logp, gradient = self._slope(z)
        sound = np.isfinite(logp) and np.isfinite(gradient).all()
        return (float(logp), gradient) if sound else (-np.inf, np.zeros(len(z)))

    @cached_property
    def _report(self) -> Callable[..., list[Array]]:
        return batched_function(self.inputs, self.model.replace_rvs_by_values(self.reported))

    @np.errstate(all="ignore")
    def values(self, z: Array) -> Values:  # noqa: D102
        arrays = zip(self.reported, self._report(*self._split(z)), strict=True)
        return {v.name: x if len(x) == len(z) else np.repeat(x, len(z), axis=0) for v, x in arrays}
