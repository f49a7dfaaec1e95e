"""Marginal likelihoods by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit, logsumexp

from .._arguments import documented
from .._seeds import as_seed_sequence, stream
from .._threads import single_blas_thread
from .._types import Array, Posterior, PyMCModel, Seed
from .._warnings import warn
from ..inference.diagnostics import convergence
from ..inference.proposal import fit_proposal
from ..inference.target import Target
from ..kernels.methods import GAMMA
from ..model.density import KernelTarget
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..storage.loading import checked_source

_MAX_ERROR = 0.1
_MIN_DRAWS = 100
_MIN_PROPOSALS = 2000


def _fingerprint(*groups: list[Array]) -> str:
    """Hash the series in some groups of arrays, whatever their order within a group."""
    parts = []
    for arrays in groups:
        rows = [row for x in map(np.atleast_1d, arrays) for row in x.reshape(-1, x.shape[-1])]
        parts += sorted((row[~np.isnan(row)] + 0.0).tobytes() for row in rows)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _marks(returns: list[Array], measures: list[Array], methods: list[str]) -> dict[str, str]:
    """Return the attributes by which `bayes_factor` tells whether two evidences compare."""
    return {
        "data": _fingerprint(returns, measures),
        "returns": _fingerprint(returns),
        "methods": " ".join(sorted(methods)),
    }


class _Posterior(NamedTuple):
    """What the evidence is estimated from."""

    target: Target
    z: Array  # The draws, in its coordinates.
    marks: dict[str, str]
    log_prior_mass: float = 0.0
    mass_error: float = 0.0
    doubts: tuple[str, ...] = ()


def _of_fit(fitted: BuiltinFit, cores: int | None) -> _Posterior:
    problem = fitted.problem("The marginal likelihood")
    target = KernelTarget(problem, cores)
    measures = [] if problem.measure is None else [problem.measure]
    marks = _marks([problem.y.to_numpy()], measures, [fitted.method.name])
    return _Posterior(target, target.coordinates(fitted.values[0]), marks)


def _of_block(model: PyMCModel, draws: Draws, cores: int | None) -> _Posterior:
    import pymc as pm

    from ..blocks.graphs import observed_variables
    from ..blocks.normalising import prior_mass
    from ..blocks.target import ModelTarget
    from ..ops.observed import observed_array

    for rv in model.free_RVs:
        if isinstance(rv.owner.op, (pm.Flat, pm.HalfFlat)):
            raise ValueError(f"{rv.name!r} has an improper prior; the evidence needs a proper one.")
    series = observed_variables(model)
    returns, measures = [], []
    for rv in model.observed_RVs:
        data = observed_array(model, rv)
        if rv in series and rv.owner.op.form.measured:
            measures.append(data[..., 1, :])
            data = data[..., 0, :]
        returns.append(data)
    marks = _marks(returns, measures, [rv.owner.op.method for rv in series])
    target, z = ModelTarget.around(model, draws, cores=cores)
    return _Posterior(target, z, marks, *prior_mass(model, draws))


def _bridge(held: Array, fresh: Array) -> tuple[float, float]:
    """Return the estimate and its error from the log weights of posterior and proposal draws.

    The error is Frühwirth-Schnatter's (2004), with the chains' effective sample size.
    """
    worth = min(convergence(held[None])[0][0], held.size)
    odds = math.log(worth / len(fresh))
    estimate = float(np.median(held))
    for _ in range(1000):
        above = -np.logaddexp(odds, estimate - fresh)
        below = -np.logaddexp(odds + held - estimate, 0.0)
        step = logsumexp(above) - logsumexp(below) + math.log(held.size / len(fresh))
        estimate += step
        if not abs(step) > 1e-9:
            break
    above = expit(odds + fresh - estimate)
    below = expit(estimate - odds - held)
    variance = (
        above.var() / above.mean() ** 2 / len(fresh) + below.var() / below.mean() ** 2 / worth
    )
    return estimate, math.sqrt(variance) if np.isfinite(variance) else math.inf


@documented
def log_marginal_likelihood(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Estimate the log density of all the data with every parameter integrated out.

    The first half of each chain fits a proposal, and the second half is bridged to it. A warning
    says when the estimate is unreliable. The priors must be proper, and `idata` must hold draws.
    A prior that an ordered transform or a constraint has cut is normalised, from draws of it.

    Parameters
    ----------
    var_name : str, optional
        Has no effect: the evidence belongs to the whole model.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its Monte Carlo ``standard_error``, and ``reliable``.

    See Also
    --------
    bayes_factor : Compare two models.

    References
    ----------
    Meng, X.-L. and Wong, W. (1996). Simulating ratios of normalizing constants via a simple
    identity. Statistica Sinica 6.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> bool(gg.log_marginal_likelihood(idata, random_seed=1)["reliable"])
    True
    """
    draws = Draws.read(idata)
    chains, length = draws.shape
    if chains * length < _MIN_DRAWS or length < 20:
        raise ValueError(f"The evidence needs at least {_MIN_DRAWS} posterior draws; sample more.")
    source, draws = checked_source(idata, model)
    if isinstance(source, BuiltinFit):
        posterior = _of_fit(source, cores)
    else:
        posterior = _of_block(source, draws, cores)
    target, z = posterior.target, posterior.z
    size = z.shape[1]
    first, second = (
        x.reshape(-1, size) for x in np.array_split(z.reshape(chains, length, size), 2, 1)
    )
    if not (np.isfinite(z).all() and np.ptp(first, axis=0).all()):
        raise ValueError("A parameter is stuck or outside its prior in idata; sample again.")
    with single_blas_thread():
        proposal = fit_proposal(first, np.ones(len(first)))
        rng = stream(as_seed_sequence(random_seed), 0)
        offers = proposal.draw(max(len(second), _MIN_PROPOSALS), rng)
        held, fresh = (target.logp(x) - proposal.logpdf(x) for x in (second, offers))
    if not np.isfinite(held).all():
        raise ValueError("The model gives some draws zero density; was idata sampled from it?")
    estimate, error = _bridge(held.reshape(chains, -1), fresh)
    doubts = []
    if not error < _MAX_ERROR:
        doubts.append(f"its standard error is {error:.2f}")
    if chains > 1 and convergence(z.T.reshape(size, chains, length))[2].max() > 1.05:
        doubts.append("the chains have not mixed")
    if len(first) < 10 * size:
        doubts.append(f"{len(z)} draws are few for {size} dimensions")
    # Draws from this posterior would agree with plain importance sampling, where that is precise.
    weights = np.exp(fresh - fresh.max())
    noise = math.hypot(error, weights.std() / weights.mean() / math.sqrt(len(weights)))
    if abs(fresh.max() + math.log(weights.mean()) - estimate) > _MAX_ERROR + 4 * noise:
        doubts.append("the draws do not look like this model's posterior")
    cure = " Sample for longer." * bool(doubts)
    doubts += posterior.doubts
    if not posterior.mass_error < _MAX_ERROR:
        doubts.append("an ordering or a constraint leaves too little of the prior to measure")
    if doubts:
        warn(f"The marginal likelihood is unreliable: {', and '.join(doubts)}.{cure}")
    estimate -= posterior.log_prior_mass
    error = math.hypot(error, posterior.mass_error)
    return xr.Dataset(
        {"estimate": estimate, "standard_error": error, "reliable": not doubts},
        attrs=posterior.marks,
    )


def _mixes_methods(one: xr.Dataset, other: xr.Dataset) -> bool:
    """Tell whether the gamma filter has another share in two evidences' volatility models."""
    shares = set()
    for evidence in (one, other):
        if methods := evidence.attrs.get("methods", "").split():
            shares.add(methods.count(GAMMA.name) / len(methods))
    return len(shares) > 1


@documented
def bayes_factor(
    a: Posterior,
    b: Posterior,
    *,
    model_a: PyMCModel | None = None,
    model_b: PyMCModel | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Compare two models of the same data by their marginal likelihoods.

    The gamma filter's evidence differs from the latent process's for the same model. A warning says
    when only one of the two fits uses it.

    Parameters
    ----------
    a, b : InferenceData, DataTree or xarray.Dataset
        Fits, or results of `log_marginal_likelihood`.
    model_a, model_b : pymc.Model, optional
        The models, for fits that do not come from `fit`.

    Returns
    -------
    xarray.Dataset
        ``bayes_factor`` in favour of `a`, its logarithm ``log_bayes_factor``, the logarithm's
        ``standard_error``, and ``reliable``.

    See Also
    --------
    log_marginal_likelihood : The evidence for one model.
    arviz.compare : Compare models by LOO.

    References
    ----------
    Kass, R. and Raftery, A. (1995). Bayes factors. JASA 90.

    Meng, X.-L. and Wong, W. (1996). Simulating ratios of normalizing constants via a simple
    identity. Statistica Sinica 6.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> ged, laplace = (gg.fit(returns, errors=x, random_seed=1) for x in ("ged", "laplace"))
    >>> bool(gg.bayes_factor(ged, laplace)["log_bayes_factor"] > 0)
    True
    """
    seed_sequence = as_seed_sequence(random_seed)

    def evidence(fit: Posterior, model: PyMCModel | None, number: int) -> xr.Dataset:
        if isinstance(fit, xr.Dataset) and "estimate" in fit:
            return fit
        seed = stream(seed_sequence, number)
        return log_marginal_likelihood(fit, model=model, random_seed=seed, cores=cores)

    one = evidence(a, model_a, 0)
    other = evidence(b, model_b, 1)
    if len({x.attrs["data"] for x in (one, other) if "data" in x.attrs}) > 1:
        if one.attrs.get("returns", "a") == other.attrs.get("returns", "b"):
            raise ValueError(
                "a and b were fitted to different realised measures, so their evidences do not "
                "compare. Their returns agree, so use az.compare or backtest, which score those."
            )
        raise ValueError(
            "a and b were fitted to different returns, so they cannot be compared. Fit both to the "
            "same values, in the same unit."
        )
    if _mixes_methods(one, other):
        warn(
            "One of these fits uses the gamma filter and the other does not, so this Bayes factor "
            "also compares the methods. That can reverse its sign. To compare the models alone, "
            'fit both with method="lognormal", or pass the gamma filter\'s fit to debias first.'
        )
    difference = float(one["estimate"] - other["estimate"])
    with np.errstate(over="ignore"):
        factor = np.exp(difference)
    return xr.Dataset(
        {
            "bayes_factor": factor,
            "log_bayes_factor": difference,
            "standard_error": np.hypot(one["standard_error"], other["standard_error"]),
            "reliable": one["reliable"] & other["reliable"],
        }
    )
