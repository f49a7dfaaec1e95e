"""Simulation from the latent process."""

from typing import Any

import numpy as np
import xarray as xr

from ._checks import positive_integer, seed_sequence, stream
from .data.containers import as_numbers
from .kernels import errors
from .kernels.common import R, pack, plain, valid_rows
from .kernels.exact import process
from .parameters import PATHS, domain


def simulate(
    steps: int,
    alpha: Any,
    phi: Any,
    sigma2: Any,
    r: Any = 2,
    *,
    mu: Any = 0,
    scale: Any = 1,
    drift: Any = 0,
    kappa: Any = 0,
    rho: Any = 0,
    phi_fast: Any = 0,
    sigma2_fast: Any = 0,
    rho_fast: Any = 0,
    nu: Any = None,
    size: int | tuple[int, ...] = (),
    random_seed: Any = None,
) -> xr.Dataset:
    """Simulate returns and their volatility from the latent process, started stationary.

    Parameters
    ----------
    steps : int
        Length of each series.
    alpha, phi, sigma2, r, mu, scale, drift, kappa, rho, nu : array_like
        As in `GEDGammaSV`; arrays give several series.
    phi_fast, sigma2_fast, rho_fast : array_like
        Likewise, for the fast component.
    size : int or tuple of int, optional
        Shape of a batch of independent series.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same series.

    Returns
    -------
    xarray.Dataset
        ``returns``, ``log_precision`` and ``volatility`` over (..., time).
    """
    positive_integer("steps", steps)
    given = {"alpha": alpha, "phi": phi, "sigma2": sigma2, "r": r, "kappa": kappa, "rho": rho}
    given |= {"nu": np.inf if nu is None else nu, "mu": mu, "scale": scale, "drift": drift}
    given |= {"phi_fast": phi_fast, "sigma2_fast": sigma2_fast, "rho_fast": rho_fast}
    values = {name: as_numbers(value, name) for name, value in given.items()}
    if nu is not None and np.any(values["r"] != 2):
        raise ValueError("nu and r both set the tails; leave r at 2 for Student-t errors.")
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
    if not (
        valid_rows(theta).all() and (scale > 0).all() and np.isfinite(mu + scale + drift).all()
    ):
        raise ValueError(f"simulate needs finite parameters with {domain(given)}.")
    rng = stream(seed_sequence(random_seed), 0)
    draws = [process.simulate(plain(own), row, rng) for own, row in zip(drift, theta, strict=True)]
    e, log_h = np.stack(draws, axis=1)
    volatility = scale * errors.describe(theta)[2][:, None] * np.exp(log_h / theta[:, R, None])
    dims = ["series"] if len(batch) == 1 else [f"series_{axis}" for axis in range(len(batch))]
    arrays = {"returns": mu + scale * e, "log_precision": -log_h, "volatility": volatility}
    variables = {k: ([*dims, "time"], x.reshape(*batch, steps)) for k, x in arrays.items()}
    return xr.Dataset(variables, {"time": np.arange(steps)})
