"""The GARCH models that we are measured against, each fitted once to the days before `start`."""

import numba
import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import HARX
from scipy import optimize, special, stats

MODELS = {
    "GJR-t": {"o": 1, "dist": "t"},
    "EGARCH skew-t": {"vol": "EGARCH", "o": 1, "dist": "skewt"},
}
HORIZONS = (1, 5, 10, 22)
PATHS = 2000
LEVELS = (0.01, 0.05)


def scored(y, start, horizon, mean, variance, bounds=()):
    """Return two QLIKE losses from each day on, and the percentage of breaches at each level.

    One holds the variance to the squared sum of the returns, and one to their sum of squares.
    `mean` is that of the sum.
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.asarray(y)[start:], horizon)
    mean, variance = (x[: len(windows)] if np.ndim(x) else x for x in (mean, variance))
    errors = windows - np.reshape(mean, (-1, 1)) / horizon
    out = {
        f"qlike {horizon}": np.mean(np.log(variance) + errors.sum(axis=1) ** 2 / variance),
        f"squares {horizon}": np.mean(np.log(variance) + (errors**2).sum(axis=1) / variance),
    }
    for level, bound in zip(LEVELS, bounds, strict=False):
        out[f"hits {horizon} {level}"] = 100 * np.mean(windows.sum(axis=1) < bound[: len(windows)])
    return out


def by_arch(y, start, horizons=HORIZONS, simulations=PATHS, **options):
    """Return the mean one-day log score, and what `scored` gives at each horizon."""
    model = arch_model(y, rescale=False, **options)
    fitted = model.fit(last_obs=start, disp="off")
    mean, variance = (
        fitted.params["mu"],
        fitted.forecast(start=start - 1).variance.to_numpy()[:-1, 0],
    )
    law, shape = model.distribution, fitted.params.to_numpy()[-model.distribution.num_params :]
    out = {
        "log score": law.loglikelihood(shape, y.to_numpy()[start:] - mean, variance, True).mean()
    }
    out |= scored(
        y, start, 1, mean, variance, [mean + law.ppf(x, shape) * np.sqrt(variance) for x in LEVELS]
    )
    if horizons[1:]:
        # Drawing from one large sample of errors is far quicker than inverting the CDF each day.
        rng = np.random.default_rng(1)
        errors = law.ppf((np.arange(200_000) + 0.5) / 200_000, shape)
        options = {
            "method": "simulation",
            "simulations": simulations,
            "rng": lambda size: rng.choice(errors, size),
        }
        paths = fitted.forecast(horizon=max(horizons), start=start - 1, **options)
        for horizon in horizons[1:]:
            sums = paths.simulations.values[..., :horizon].sum(axis=2)
            total = paths.variance.to_numpy()[:, :horizon].sum(axis=1)
            out |= scored(
                y,
                start,
                horizon,
                horizon * mean,
                total,
                np.quantile(sums, LEVELS, axis=1, method="weibull"),
            )
    return out


@numba.njit
def _news(z, log_measure, log_h, p):
    """Return the measure's innovation and the next log variance."""
    _, omega, beta, tau1, tau2, gamma, xi, delta1, delta2, _, _ = p
    innovation = log_measure - xi - log_h - delta1 * z - delta2 * (z * z - 1)
    innovation = 0.0 if np.isnan(innovation) else innovation
    return innovation, omega + beta * (log_h - omega) + tau1 * z + tau2 * (
        z * z - 1
    ) + gamma * innovation


@numba.njit
def _filter(y, log_measure, p):
    log_h, innovations = np.full(len(y) + 1, p[1]), np.empty(len(y))
    for t in range(len(y)):
        z = (y[t] - p[0]) * np.exp(-log_h[t] / 2)
        innovations[t], ahead = _news(z, log_measure[t], log_h[t], p)
        log_h[t + 1] = min(max(ahead, -20.0), 20.0)
    return log_h[:-1], innovations


def _student(errors, log_h, nu):
    squares = errors**2 * np.exp(-log_h) / (nu - 2)
    return (
        -special.betaln(nu / 2, 0.5) - (np.log(nu - 2) + log_h + (nu + 1) * np.log1p(squares)) / 2
    )


def realised_egarch(y, measure, start):
    """Hansen and Huang's (2016) model with Student-t returns, by joint maximum likelihood."""
    values, logs = y.to_numpy(), 2 * np.log(measure.to_numpy())

    def loss(p):
        log_h, innovations = _filter(values[:start], logs[:start], tuple(p))
        own = stats.norm.logpdf(innovations[np.isfinite(logs[:start])], 0, p[9]).sum()
        return -(_student(values[:start] - p[0], log_h, 1 / p[10]).sum() + own) / start

    level = np.log(values[:start].var())
    guess = [0, level, 0.97, -0.05, 0.02, 0.2, np.nanmean(logs[:start]) - level, 0, 0.1, 0.7, 0.1]
    bounds = [(None, None)] * 2 + [(0, 0.9999)] + [(None, None)] * 6 + [(0.05, 5), (0.005, 0.4)]
    p = optimize.minimize(
        loss, guess, method="SLSQP", bounds=bounds, tol=1e-10, options={"maxiter": 500}
    ).x
    mean, omega, beta, tau1, tau2, gamma, *_, noise, nu = *p[:10], 1 / p[10]
    log_h = _filter(values, logs, tuple(p))[0][start:]
    out = {"log score": _student(values[start:] - mean, log_h, nu).mean()}
    # Under Student-t errors the later variances have no mean, so the fitted errors are resampled.
    past = (values[:start] - mean) * np.exp(-_filter(values[:start], logs[:start], tuple(p))[0] / 2)
    shocks, growth, variances = tau1 * past + tau2 * (past**2 - 1), 0.0, []
    for step in range(max(HORIZONS)):
        variances.append(np.exp(omega + beta**step * (log_h - omega) + growth))
        growth += (
            np.log(np.mean(np.exp(beta**step * shocks))) + (beta**step * gamma * noise) ** 2 / 2
        )
    for horizon in HORIZONS:
        out |= scored(y, start, horizon, horizon * mean, np.sum(variances[:horizon], axis=0))
    return out


def har(y, measure, start):
    """Corsi's (2009) regression for the squared measure, scaled to the variance of the returns."""
    squares = pd.Series(measure.ffill().bfill().to_numpy() ** 2)
    fitted = HARX(squares, lags=[1, 5, 22], rescale=False).fit(last_obs=start, disp="off")
    paths = fitted.forecast(horizon=max(HORIZONS), start=start - 1).mean.to_numpy()
    paths = np.maximum(paths, squares[:start].min()) * y[:start].var() / squares[:start].mean()
    out = {}
    for horizon in HORIZONS:
        out |= scored(y, start, horizon, horizon * y[:start].mean(), paths[:, :horizon].sum(axis=1))
    return out
