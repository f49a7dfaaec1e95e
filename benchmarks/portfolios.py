"""Portfolios out of sample, against DCC-GARCH, RiskMetrics and GARCH on the portfolio's return."""

import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import StudentsT
from scipy import stats

import pymc_gedgamma as gg

from .common import PRESET, QUIET, bar_series, on_both_cores, reference_table, series

LEVEL = 0.01
LONG_HORIZON = 10
PATHS = 2000
MOST_SERIES_AHEAD = 10  # Ten-day paths of the Dow 30 would take longer than all the rest.
# Zeros are kept, so that all models score the same days.
OPTIONS = PRESET | QUIET | {"zeros": "keep", "cores": 1}
CURRENCIES = ["USD", "JPY", "GBP", "CAD", "AUD", "SEK"]
PANELS = ("Dow 30", "every third of the Dow", "six euro rates", "commodities", "bond funds")
CASES = {
    "equal, 1 day": ("equal", 1),
    "long-short, 1 day": ("long-short", 1),
    "equal, 10 days": ("equal", LONG_HORIZON),
}


def panel(name):
    """Return percent log returns, on the days that all the series share."""
    if name == "six euro rates":
        return gg.log_returns(reference_table("euro_rates")[CURRENCIES])
    if "Dow" in name:
        return reference_table("dow30").iloc[:, :: 1 if name == "Dow 30" else 3]
    prefix = {"commodities": "bars/commodity", "bond funds": "bars/bond"}[name]
    closes = {x: reference_table(x)["close"] for x in bar_series() if x.startswith(prefix)}
    return gg.log_returns(pd.DataFrame(closes).dropna())


def weights_of(kind, size):
    """Return equal weights, or the same with every second series held short."""
    return (-1.0 if kind == "long-short" else 1.0) ** np.arange(size) / size


def risk_scores(frame, start, case, quantiles):
    """Return the mean quantile loss and the share of breaches, given each day's 1% quantile."""
    kind, horizon = CASES[case]
    gains = frame.to_numpy()[start:] @ weights_of(kind, frame.shape[1])
    sums = np.lib.stride_tricks.sliding_window_view(gains, horizon).sum(axis=1)
    excess = sums - np.asarray(quantiles)[: len(sums)]
    return np.mean(excess * (LEVEL - (excess < 0))), np.mean(excess < 0)


def minimum_variance_risk(covariances, returns):
    """Return the annual volatility of the weights that each day's covariances call the safest."""
    weights = np.linalg.solve(covariances, np.ones(returns.shape[1]))
    weights /= weights.sum(axis=1, keepdims=True)
    return np.std((weights * returns).sum(axis=1)) * np.sqrt(252)


def elliptical(frame, start, scores, covariances, means, quantile):
    """Score a model with an elliptical distribution, at one day."""
    out = {
        "joint": np.mean(scores),
        "safest": minimum_variance_risk(covariances, frame.to_numpy()[start:]),
    }
    for case, (kind, horizon) in CASES.items():
        if horizon == 1:
            weights = weights_of(kind, frame.shape[1])
            bounds = means @ weights + quantile * np.sqrt(covariances @ weights @ weights)
            out[case] = risk_scores(frame, start, case, bounds)
    return out


def riskmetrics(frame, start, decay=0.94):
    y, covariances = frame.to_numpy(), [np.cov(frame[:start].T)]
    for day in y[:-1]:
        covariances.append(decay * covariances[-1] + (1 - decay) * np.outer(day, day))
    y, covariances = y[start:], np.array(covariances[start:])
    scores = [
        stats.multivariate_normal(cov=c).logpdf(x) for x, c in zip(y, covariances, strict=True)
    ]
    return elliptical(frame, start, scores, covariances, 0 * y, stats.norm.ppf(LEVEL))


def dcc(frame, start):
    import pymgarch

    margins = pymgarch.UnivariateSpec(vol="GARCH", p=1, o=1, q=1, dist="t")
    fitted = pymgarch.DCC(dist="t").fit(frame[:start], marginals=margins, compute_se=False)
    filtered, y = fitted.filter(frame), frame.to_numpy()[start:]
    nu = dict(zip(fitted.psi_names, fitted.psi, strict=True))["nu"]
    means = y - np.asarray(filtered.eps * filtered.sigma)[start:]
    covariances = np.asarray(filtered.conditional_covariances)[start:]
    quantile = stats.t.ppf(LEVEL, nu) * np.sqrt(1 - 2 / nu)
    return elliptical(frame, start, filtered.llt[start:], covariances, means, quantile)


def own_garch(frame, start):
    """Fit GJR-t to each portfolio's own return."""
    out = {}
    for case, (kind, horizon) in CASES.items():
        gains = frame @ weights_of(kind, frame.shape[1])
        model = arch_model(gains, o=1, rescale=False)
        model.distribution = StudentsT(seed=1)
        fitted = model.fit(last_obs=start, disp="off")
        if horizon == 1:
            deviations = np.sqrt(fitted.forecast(start=start - 1).variance.to_numpy()[:, 0])
            quantile = model.distribution.ppf(LEVEL, [fitted.params["nu"]])
            bounds = fitted.params["mu"] + quantile * deviations
        else:
            paths = fitted.forecast(
                horizon=horizon, start=start - 1, method="simulation", simulations=PATHS
            )
            sums = paths.simulations.values.sum(axis=2)
            bounds = np.quantile(sums, LEVEL, axis=1, method="weibull")
        out[case] = risk_scores(frame, start, case, bounds)
    return out


def ours(frame, start, common_volatility):
    options, out = OPTIONS | {"common_volatility": common_volatility}, {}
    for case, (kind, horizon) in CASES.items():
        if horizon > 1 and frame.shape[1] > MOST_SERIES_AHEAD:
            continue
        weights = dict(zip(frame, weights_of(kind, frame.shape[1]), strict=True))
        plan = {"start": start, "weights": weights, "horizon": horizon, "estimate": "mode"}
        test = gg.backtest(frame, simulations=PATHS, **plan, **options)
        out[case] = risk_scores(frame, start, case, -test["value_at_risk"])
        if horizon == 1:
            out["joint"] = float(test["mean_joint_log_score"])
    idata = gg.fit_portfolio(frame[:start], draws=50, **options)
    covariances = gg.covariance(idata, frame, history=True).to_numpy()[start:]
    return out | {"safest": minimum_variance_risk(covariances, frame.to_numpy()[start:])}


MODELS = {
    "preset": lambda *data: ours(*data, common_volatility=True),
    "without common volatility": lambda *data: ours(*data, common_volatility=False),
    "DCC-GJR-t": dcc,
    "RiskMetrics": riskmetrics,
    "GJR-t on the portfolio": own_garch,
}


def contest(entry):
    warnings.simplefilter("ignore")
    name, model = entry
    frame = panel(name)
    return MODELS[model](frame, 2 * len(frame) // 3)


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
    results = on_both_cores(contest, [(name, model) for name in PANELS for model in MODELS])
    joint, risk = [], []
    for (name, model), scores in results.items():
        row = {"panel": name, "model": model}
        cells = {x: f"{scores[x][0]:.4f} ({scores[x][1]:.1%})" for x in CASES if x in scores}
        risk.append(row | cells)
        if "joint" in scores:
            row["joint log score"] = f"{scores['joint']:.3f}"
            joint.append(row | {"minimum-variance volatility": f"{scores['safest']:.2f}%"})
    yield "portfolio risk", risk
    yield "portfolios", joint
    yield "hedged pair", list(hedged_pair())
