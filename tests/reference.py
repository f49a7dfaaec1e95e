"""Plain implementations, written from the model's definition and sharing no code with it."""

import mpmath as mp
import numpy as np
from scipy import special, stats

P = {"alpha": -0.028, "phi": 0.978, "sigma2": 0.019, "r": 1.884}


def start_level(alpha, phi, drift, steps, follows_drift):
    """Return the mean of the stationary start. The distribution's follows the drift."""
    first = np.broadcast_to(np.array(drift, object), steps)[:250]
    weights = [abs(phi) ** lag for lag in range(len(first))]
    return (alpha + (sum(first * weights) / sum(weights) if follows_drift else 0)) / (1 - phi)


def gamma_filter(
    y, alpha, phi, sigma2, r=2, mu=0, scale=1, drift=0, kappa=0, rho=0, a0=None, b0=None,
    follows_drift=False,
):  # fmt: skip
    """Return a row per step of logp, a, b, a_p and b_p, in 50-digit arithmetic."""
    with mp.workdps(50):
        alpha, phi, sigma2, r, kappa, rho = map(mp.mpf, (alpha, phi, sigma2, r, kappa, rho))
        psi = (mp.gamma(3 / r) / mp.gamma(1 / r)) ** (r / 2)
        c = r * mp.sqrt(mp.gamma(3 / r)) / (2 * mp.gamma(1 / r) ** 1.5)
        a = (1 - phi**2) / sigma2 if a0 is None else mp.mpf(a0)
        b = mp.mpf(b0) if b0 else a * mp.exp(start_level(alpha, phi, drift, len(y), follows_drift))
        shift, noise, rows = 0, sigma2, []
        paths = (np.broadcast_to(np.array(x, object), len(y)) for x in (y, mu, scale, drift))
        for value, location, size, extra in zip(*paths, strict=True):
            ap = 1 / (phi**2 / a + noise)
            bp = ap * mp.exp(alpha + extra + shift) * (b / a) ** phi
            a, b, logp, shift, noise = ap, bp, 0, 0, sigma2
            if not mp.isnan(value):
                e = (mp.mpf(value) - location) / size
                a, b = ap + 1 / r, bp + psi * (abs(e) / (1 + kappa * mp.sign(e))) ** r
                logp = mp.loggamma(a) - mp.loggamma(ap) + ap * mp.log(bp) - a * mp.log(b)
                logp += mp.log(c / size)
                shift, noise = rho * mp.sqrt(sigma2) * e * (a / b) ** (1 / r), sigma2 * (1 - rho**2)
            rows.append((logp, a, b, ap, bp))
        return np.array(rows, object)


def gamma_logp(y, **parameters):
    return gamma_filter(y, **parameters)[:, 0].astype(float)


def gamma_slope(y, name, direction=1.0, **parameters):
    """Differentiate the log likelihood along one input, by a 50-digit central difference."""
    given = {"y": y, **parameters}
    with mp.workdps(50), np.errstate(invalid="ignore"):  # Gaps are NaN.
        step = mp.mpf(10) ** -22 * np.array(direction, object)
        ends = [
            gamma_filter(**{**given, name: np.array(given[name], object) + x})[:, 0].sum()
            for x in (step, -step)
        ]
        return float((ends[0] - ends[1]) * mp.mpf(10) ** 22 / 2)


def error_logpdf(eps, r=2, kappa=0, nu=None):
    z = eps / (1 + kappa * np.sign(eps))
    if nu is not None:
        return stats.t.logpdf(z, nu, scale=np.sqrt((nu - 2) / nu))
    return stats.gennorm.logpdf(z, r, scale=np.sqrt(special.gamma(1 / r) / special.gamma(3 / r)))


def exact_filter(
    y, alpha, phi, sigma2, r=2, mu=0, scale=1, drift=0, kappa=0, rho=0, nu=None,
    grid=None, smooth=False, follows_drift=False,
):  # fmt: skip
    """Return the log densities on a dense grid over ln h, or the grid and smoothed weights."""
    level, sd = (
        start_level(alpha, phi, drift, len(y), follows_drift),
        np.sqrt(sigma2 / (1 - phi**2)),
    )
    x = level + sd * np.linspace(-10, 10, 401) if grid is None else grid
    mu, scale, drift = (np.broadcast_to(v, len(y)) for v in (mu, scale, drift))

    def move(shift, noise):
        distance = x - (alpha + phi * x + shift)[:, None]
        return np.exp(-(distance**2) / (2 * noise)) * (x[1] - x[0]) / np.sqrt(2 * np.pi * noise)

    plain, logp, history = move(0, sigma2), [], []
    ahead = stats.norm.pdf(x, alpha + phi * level + drift[0], sd) * (x[1] - x[0])
    for t, e in enumerate((np.asarray(y) - mu) / scale):
        eps, term, mass = e * np.exp(-x / r), 0.0, ahead
        if not np.isnan(e):
            with np.errstate(divide="ignore"):
                joint = np.log(ahead) + error_logpdf(eps, r, kappa, nu) - x / r - np.log(scale[t])
            term = joint.max() + np.log(np.exp(joint - joint.max()).sum())
            mass = np.exp(joint - term)
        extra = drift[min(t + 1, len(y) - 1)]
        if rho and not np.isnan(e):
            step = move(extra + rho * np.sqrt(sigma2) * eps, sigma2 * (1 - rho**2))
        else:
            step = move(extra, sigma2) if extra else plain
        ahead = mass @ step
        logp.append(term)
        history += [(mass, step, ahead)] * smooth
    if not smooth:
        return np.array(logp)
    weights = [history[-1][0]]
    for mass, step, ahead in history[-2::-1]:
        weights.append(mass * (step @ (weights[-1] / np.maximum(ahead, 1e-300))))
    return x, np.array(weights[::-1])


def process(steps, alpha, phi, sigma2, r=2, seed=0):
    """Return returns and ln h from the plain latent process."""
    rng, log_h = np.random.default_rng(seed), np.empty(steps)
    state = rng.normal(alpha / (1 - phi), np.sqrt(sigma2 / (1 - phi**2)))
    for t in range(steps):
        log_h[t] = state = alpha + phi * state + np.sqrt(sigma2) * rng.normal()
    unit = np.sqrt(special.gamma(1 / r) / special.gamma(3 / r))
    return np.exp(log_h / r) * stats.gennorm.rvs(r, 0, unit, steps, random_state=rng), log_h


def joint_filter(
    y, alpha, phi, sigma2, r=2, mu=0, scale=1, drift=0, kappa=0, rho=0, phi_fast=0, sigma2_fast=0,
    rho_fast=0, x=None, xi=0, sigma_u=1, tau1=0, tau2=0, a0=None, b0=None, in_mean=0,
    follows_drift=False,
):  # fmt: skip
    """Return the two-component filter with a measure, in its 2 by 2 form, as arrays by name."""
    mu, scale, drift = (np.broadcast_to(v, len(y)) for v in (mu, scale, drift))
    x, k = np.full(len(y), np.nan) if x is None else x, 1 / r
    move, free = np.diag([phi, phi_fast]), np.array([sigma2, sigma2_fast], float)
    rhos, gamma = np.array([rho, rho_fast]), special.gamma
    psi, c = (gamma(3 * k) / gamma(k)) ** (r / 2), r * gamma(3 * k) ** 0.5 / (2 * gamma(k) ** 1.5)
    z = np.array([start_level(alpha, phi, drift, len(y), follows_drift), 0])
    cov = np.diag(free / (1 - np.diag(move) ** 2))
    if a0:
        z[0], cov[0, 0] = np.log(b0 / a0), 1 / a0
    shift, noise, rows = np.zeros(2), free, []
    for t, e in enumerate((y - mu) / scale):
        z, cov = move @ z + shift + [alpha + drift[t], 0], move @ cov @ move + np.diag(noise)
        row = {"ahead": z, "ahead_cov": cov, "returns": 0.0, "measure": 0.0, "score": np.nan}
        link, m, vp, shift, noise = cov.sum(axis=1), z.sum(), cov.sum(), np.zeros(2), free
        if not np.isnan(e):
            e = e - in_mean * np.exp(k * m)
            a, bp = 1 / vp + k, np.exp(m) / vp
            b = bp + psi * (abs(e) / (1 + kappa * np.sign(e))) ** r
            row["returns"] = special.gammaln(a) - special.gammaln(1 / vp) + np.log(c / scale[t])
            row["returns"] += np.log(bp) / vp - a * np.log(b)
            s, v = np.log(b / a), 1 / a
            if not np.isnan(x[t]):
                eps, width = e * np.exp(-k * s), k**2 * v + sigma_u**2
                centre = xi + np.log(scale[t]) + k * s + tau1 * eps + tau2 * abs(eps)
                row["measure"] = stats.lognorm.logpdf(x[t], np.sqrt(width), 0, np.exp(centre))
                row["score"] = (np.log(x[t]) - centre) / np.sqrt(width)
                s, v = s + k * v * (np.log(x[t]) - centre) / width, v * sigma_u**2 / width
            z, cov = z + link * (s - m) / vp, cov - np.outer(link, link) * (1 - v / vp) / vp
            shift, noise = rhos * np.sqrt(free) * e * np.exp(-k * s), free * (1 - rhos**2)
        rows.append(row | {"mean": z, "cov": cov})
    out = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    mean, cov = out["mean"].copy(), out["cov"].copy()
    for t in range(len(y) - 2, -1, -1):
        gain = cov[t] @ move @ np.linalg.pinv(out["ahead_cov"][t + 1])
        mean[t] += gain @ (mean[t + 1] - out["ahead"][t + 1])
        cov[t] += gain @ (cov[t + 1] - out["ahead_cov"][t + 1]) @ gain.T
    return out | {"smoothed": mean, "smoothed_cov": cov}


FAST = {"phi_fast": 0.6, "sigma2_fast": 0.1}
LEVERED = {"rho": -0.2, "rho_fast": -0.5, "kappa": -0.1}
MEASURE = {"xi": -0.5, "sigma_u": 0.3, "tau1": -0.05, "tau2": 0.2}


def measure_of(simulated, xi, sigma_u, tau1, tau2, seed=0):
    """Return a realised measure of a symmetric, centred result of `simulate`."""
    volatility = simulated["volatility"].to_numpy()
    eps = simulated["returns"].to_numpy() / volatility
    noise = sigma_u * np.random.default_rng(seed).normal(size=eps.shape)
    return volatility * np.exp(xi + tau1 * eps + tau2 * abs(eps) + noise)


def normal_filter(y, **parameters):
    """Return the assumed-density filter's log likelihood, with a dense grid for its integrals."""
    steps = normal_steps(y, **parameters)
    return steps["returns"].sum() + steps["measure"].sum()


def normal_steps(
    y, alpha, phi, sigma2, r=2, mu=0, scale=1, drift=0, kappa=0, rho=0, phi_fast=0, sigma2_fast=0,
    rho_fast=0, x=None, xi=0, sigma_u=1, tau1=0, tau2=0, in_mean=0, nu=None, a0=None, b0=None,
    follows_drift=False,
):  # fmt: skip
    """Return that filter's log densities and predicted states, as arrays by name."""
    mu, scale, drift = (np.broadcast_to(v, len(y)) for v in (mu, scale, drift))
    x = np.full(len(y), np.nan) if x is None else x
    move, free = np.diag([phi, phi_fast]), np.array([sigma2, sigma2_fast], float)
    loading, nodes = np.array([rho, rho_fast]) * np.sqrt(free), np.linspace(-9, 9, 1201)
    if a0:
        first = np.log(b0 / a0), 1 / a0
    else:
        first = start_level(alpha, phi, drift, len(y), follows_drift), sigma2 / (1 - phi**2)
    z = np.array([alpha + phi * first[0], 0])
    cov = np.diag([phi**2 * first[1] + sigma2, sigma2_fast / (1 - phi_fast**2)])
    rows = []
    for t, e in enumerate((y - mu) / scale):
        z = z + np.array([drift[t], 0])
        rows.append(row := {"ahead": z, "ahead_cov": cov, "returns": 0.0, "measure": 0.0})
        if np.isnan(e):
            z, cov = move @ z + [alpha, 0], move @ cov @ move + np.diag(free)
            continue
        log_h = z.sum() + np.sqrt(cov.sum()) * nodes
        eps = e * np.exp(-log_h / r) - in_mean
        logs = stats.norm.logpdf(nodes) + error_logpdf(eps, r, kappa, nu) - log_h / r
        logs += np.log((nodes[1] - nodes[0]) / scale[t])
        row["returns"] = special.logsumexp(logs)
        if not np.isnan(x[t]):
            centre = xi + np.log(scale[t]) + log_h / r + tau1 * eps + tau2 * abs(eps)
            logs += stats.norm.logpdf(np.log(x[t]), centre, sigma_u) - np.log(x[t])
            row["measure"] = special.logsumexp(logs) - row["returns"]
        slopes = cov.sum(axis=1) / cov.sum()
        given = z + np.outer(log_h - z.sum(), slopes)
        later, weights = given @ move + np.outer(eps, loading), special.softmax(logs)
        left = move @ (cov - np.outer(slopes, slopes) * cov.sum()) @ move
        z = weights @ later + [alpha, 0]
        cov = np.cov(later.T, aweights=weights, ddof=0) + left + np.diag(free - loading**2)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def particle_filter(
    y, x, alpha, phi, sigma2, r, phi_fast, sigma2_fast, kappa, rho, rho_fast, xi, sigma_u, tau1,
    tau2, particles=50_000, seed=0,
):  # fmt: skip
    """Return the latent process's own log likelihood, by a bootstrap filter."""
    rng, total = np.random.default_rng(seed), 0.0
    phis, rhos = np.array([phi, phi_fast]), np.array([rho, rho_fast])
    sigmas = np.sqrt([sigma2, sigma2_fast])
    state = [alpha / (1 - phi), 0] + sigmas / np.sqrt(1 - phis**2) * rng.normal(size=(particles, 2))
    for value, measure in zip(y, x, strict=True):
        log_volatility = state.sum(axis=1) / r
        eps = value * np.exp(-log_volatility)
        centre = xi + log_volatility + tau1 * eps + tau2 * abs(eps)
        logs = error_logpdf(eps, r, kappa) - log_volatility
        logs += stats.norm.logpdf(np.log(measure), centre, sigma_u) - np.log(measure)
        total += special.logsumexp(logs) - np.log(particles)
        places = (np.arange(particles) + rng.random()) / particles
        kept = np.searchsorted(np.cumsum(special.softmax(logs))[:-1], places)
        noise = rhos * eps[kept, None] + np.sqrt(1 - rhos**2) * rng.normal(size=(particles, 2))
        state = [alpha, 0] + phis * state[kept] + sigmas * noise
    return total
