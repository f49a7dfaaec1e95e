"""Simulation from the latent process."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._checks import positive_integer, without_none
from ._seeds import as_seed_sequence, stream
from ._types import Seed
from .data.containers import as_numbers
from .kernels.common import R, pack, plain, require_domain
from .kernels.errors import TWO_TAILS, ErrorDistribution
from .kernels.exact import process
from .kernels.start import centred_on_start
from .parameters import HALF_A_START, NO_START, PATHS


def simulate(
    steps: int,
    alpha: ArrayLike,
    phi: ArrayLike,
    sigma2: ArrayLike,
    r: ArrayLike = 2,
    *,
    mu: ArrayLike = 0,
    scale: ArrayLike = 1,
    drift: ArrayLike = 0,
    kappa: ArrayLike = 0,
    rho: ArrayLike = 0,
    phi_fast: ArrayLike = 0,
    sigma2_fast: ArrayLike = 0,
    rho_fast: ArrayLike = 0,
    in_mean: ArrayLike = 0,
    xi: ArrayLike = 0,
    sigma_u: ArrayLike | None = None,
    tau1: ArrayLike = 0,
    tau2: ArrayLike = 0,
    nu: ArrayLike | None = None,
    a0: ArrayLike | None = None,
    b0: ArrayLike | None = None,
    size: int | tuple[int, ...] = (),
    random_seed: Seed = None,
) -> xr.Dataset:
    """Simulate returns and their volatility from the latent process.

    Parameters
    ----------
    steps : int
        Length of each series.
    alpha, phi, sigma2, r, mu, scale, drift, kappa, rho, in_mean, nu : array_like
        As in `GEDGammaSV`; arrays give several series.
    phi_fast, sigma2_fast, rho_fast : array_like
        Likewise, for the fast component.
    xi, sigma_u, tau1, tau2 : array_like, optional
        As in `RealizedGEDGammaSV`. Giving `sigma_u` adds a realised measure.
    a0, b0 : array_like, optional
        Start ``ln h`` from a normal distribution with mean ``ln(b0 / a0)`` and variance ``1 / a0``,
        in place of the stationary one. A random walk, ``phi=1``, needs them.
    size : int or tuple of int, optional
        Shape of a batch of independent series.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same series.

    Returns
    -------
    xarray.Dataset
        ``returns``, ``log_precision`` and ``volatility`` over (..., time), and any ``realized``.

    See Also
    --------
    GEDGammaSV : The distribution, whose draws follow its own density.

    References
    ----------
    Taylor, S. (1986). Modelling Financial Time Series. Wiley.

    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> series = gg.simulate(250, alpha=0, phi=0.97, sigma2=0.03, size=3, random_seed=1)
    >>> series["returns"].shape
    (3, 250)
    """
    positive_integer("steps", steps)
    given = {"alpha": alpha, "phi": phi, "sigma2": sigma2, "r": r, "kappa": kappa, "rho": rho}
    given |= {"nu": np.inf if nu is None else nu, "mu": mu, "scale": scale, "drift": drift}
    given |= {"phi_fast": phi_fast, "sigma2_fast": sigma2_fast, "rho_fast": rho_fast}
    given |= {"in_mean": in_mean, "xi": xi, "tau1": tau1, "tau2": tau2}
    if sigma_u is not None:
        given["sigma_u"] = sigma_u
    elif any(np.any(x) for x in (xi, tau1, tau2)):
        raise ValueError("xi, tau1 and tau2 belong to a realised measure; pass sigma_u too.")
    if (a0 is None) != (b0 is None):
        raise ValueError(HALF_A_START)
    given |= without_none({"a0": a0, "b0": b0})
    values = {name: as_numbers(value, name) for name, value in given.items()}
    if a0 is not None and not (values["a0"] > 0).all():
        raise ValueError("simulate needs a0 > 0.")
    if nu is not None and np.any(values["r"] != 2):
        raise ValueError(TWO_TAILS)
    for name in PATHS:
        if values[name].shape[-1:] not in ((), (1,), (steps,)):
            raise ValueError(
                f"The last axis of {name} is time, so its length must be 1 or {steps}."
            )
    theta = pack(values)
    batch = np.broadcast_shapes(size, theta.shape[:-1], *(values[x].shape[:-1] for x in PATHS))
    theta = plain(np.broadcast_to(theta, (*batch, theta.shape[-1])).reshape(-1, theta.shape[-1]))
    mu, scale, drift = (
        np.broadcast_to(values[x], (*batch, steps)).reshape(-1, steps) for x in PATHS
    )
    if a0 is None and np.any(values["phi"] == 1):
        raise ValueError(NO_START)
    require_domain(theta, "Pass such a value.")
    if not (scale > 0).all():
        raise ValueError("simulate needs scale > 0.")
    for name in PATHS:
        if not np.isfinite(values[name]).all():
            raise ValueError(f"simulate needs a finite {name}.")
    theta, drift = centred_on_start(theta, drift)
    rng = stream(as_seed_sequence(random_seed), 0)
    draws = [
        process.from_start(plain(path), row, rng) for path, row in zip(drift, theta, strict=True)
    ]
    e, log_h = np.stack(draws, axis=1)
    volatility = scale * ErrorDistribution.of(theta).sd[:, None] * np.exp(log_h / theta[:, R, None])
    dims = ["series"] if len(batch) == 1 else [f"series_{axis}" for axis in range(len(batch))]
    arrays = {"returns": mu + scale * e, "log_precision": -log_h, "volatility": volatility}
    if sigma_u is not None:
        logs = [process.log_measures(x, row, rng) for x, row in zip(draws, theta, strict=True)]
        arrays["realized"] = scale * np.exp(logs)
    variables = {k: ([*dims, "time"], x.reshape(*batch, steps)) for k, x in arrays.items()}
    return xr.Dataset(variables, {"time": np.arange(steps)})
