"""Portfolios out of sample, against DCC-GARCH and RiskMetrics' moving average."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_gedgamma as gg

from .common import BEST, QUIET, reference_table, series

LEVEL = 0.01
OPTIONS = BEST | {"zeros": "keep"} | QUIET  # So that all models score the same days.
CURRENCIES = ["USD", "JPY", "GBP", "CAD", "AUD", "SEK"]


def minimum_variance_risk(covariances, returns):
    """Return the annual volatility of the book that each day's covariances say is the safest."""
    weights = np.linalg.solve(covariances, np.ones(returns.shape[1]))
    weights /= weights.sum(axis=1, keepdims=True)
    return np.std((weights * returns).sum(axis=1)) * np.sqrt(252)


def elliptical(scores, covariances, mean, quantile, returns):
    bound = mean + quantile * np.sqrt(covariances.mean(axis=(1, 2)))
    breaches = np.mean(returns.mean(axis=1) < bound)
    return np.mean(scores), breaches, minimum_variance_risk(covariances, returns)


def riskmetrics(frame, start, decay=0.94):
    y, covariances = frame.to_numpy(), [np.cov(frame[:start].T)]
    for day in y[:-1]:
        covariances.append(decay * covariances[-1] + (1 - decay) * np.outer(day, day))
    y, covariances = y[start:], np.array(covariances[start:])
    scores = [
        stats.multivariate_normal(cov=c).logpdf(x) for x, c in zip(y, covariances, strict=True)
    ]
    return elliptical(scores, covariances, 0.0, stats.norm.ppf(LEVEL), y)


def dcc(frame, start):
    import pymgarch

    margins = pymgarch.UnivariateSpec(vol="GARCH", p=1, o=1, q=1, dist="t")
    fitted = pymgarch.DCC(dist="t").fit(frame[:start], marginals=margins, compute_se=False)
    filtered, y = fitted.filter(frame), frame.to_numpy()[start:]
    nu = dict(zip(fitted.psi_names, fitted.psi, strict=True))["nu"]
    mean = np.mean(y - (filtered.eps * filtered.sigma)[start:])
    covariances = np.asarray(filtered.conditional_covariances)[start:]
    quantile = stats.t.ppf(LEVEL, nu) * np.sqrt(1 - 2 / nu)
    return elliptical(filtered.llt[start:], covariances, mean, quantile, y)


def ours(frame, start):
    weights = dict.fromkeys(frame, 1 / frame.shape[1])
    test = gg.backtest(frame, start=start, weights=weights, max_draws=100, **OPTIONS)
    idata = gg.fit_portfolio(frame[:start], **OPTIONS).sel(draw=slice(0, None, 20))
    variances = gg.filter_states(idata, frame)["predicted_variance"].transpose("time", "series")
    deviations = np.sqrt(variances.to_numpy()[start:])
    correlations = gg.correlations(idata, frame)["correlation"].to_numpy()[start:]
    covariances = correlations * deviations[:, None] * deviations[..., None]
    risk = minimum_variance_risk(covariances, frame.to_numpy()[start:])
    return float(test["mean_joint_log_score"]), float(test["hit_rate"]), risk


def hedged_pair(noise=0.03, days=1500):
    """Yield the next day's risk of an index held against a copy with normal noise added."""
    import pymgarch

    index = series("S&P 500")[-days - 1 :]
    twin = index + noise * np.random.default_rng(0).standard_normal(len(index))
    frame, weights = pd.DataFrame({"A": index, "B": twin}), np.array([1.0, -1.0])
    idata = gg.fit_portfolio(frame[:-1], **QUIET)
    risk = gg.value_at_risk(idata, LEVEL, weights={"A": 1, "B": -1}, random_seed=1)
    margins = pymgarch.UnivariateSpec(vol="GARCH", p=1, o=1, q=1, dist="t")
    peer = pymgarch.DCC(dist="t").fit(frame[:-1], marginals=margins, compute_se=False)
    nu = dict(zip(peer.psi_names, peer.psi, strict=True))["nu"]
    variance = weights @ np.asarray(peer.filter(frame).conditional_covariances)[-1] @ weights
    yield {
        "true": f"{stats.norm.isf(LEVEL) * noise:.3f}",
        "`fit_portfolio`": f"{float(risk['value_at_risk']):.3f}",
        "DCC-GJR-t": f"{stats.t.isf(LEVEL, nu) * np.sqrt((1 - 2 / nu) * variance):.3f}",
    }


def tables():
    warnings.simplefilter("ignore")
    panels = {
        "six euro rates": gg.log_returns(reference_table("euro_rates")[CURRENCIES]),
        "Dow 30": reference_table("dow30"),
    }
    models = {"`fit_portfolio`": ours, "DCC-GJR-t": dcc, "RiskMetrics": riskmetrics}
    rows = []
    for panel, frame in panels.items():
        for name, model in models.items():
            score, breaches, risk = model(frame, 2 * len(frame) // 3)
            rows.append(
                {
                    "panel": panel,
                    "model": name,
                    "joint log score": f"{score:.3f}",
                    "1% VaR breached": f"{breaches:.2%}",
                    "minimum-variance volatility": f"{risk:.2f}%",
                }
            )
    yield "portfolios", rows
    yield "hedged pair", list(hedged_pair())
