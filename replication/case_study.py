"""The case study. Figures named PAPER are from Tables 2 to 6 of the paper."""

import matplotlib.pyplot as plt
import numpy as np
from arch import arch_model
from scipy import stats

import pymc_gedgamma as gg
from benchmarks.common import QUIET, centred

MODELS = {
    "GED": {"priors": "paper", "mean": "zero"},
    "normal": {"priors": "paper", "mean": "zero", "errors": "normal"},
    "exact normal": {"mean": "zero", "errors": "normal", "method": "exact"},
}
# Each entry holds the figure for pound/dollar, then that for Petrobras from 2001 to 2015.
PAPER = {
    "observations": (946, 3546),
    "median": (-0.0104, 0.003662),
    "standard deviation": (0.711, 3.059),
    "skewness": (0.604, 0.340),
    "kurtosis": (7.862, 11.54),
    "normality p-value": (0.0, 0.0),
    "GED: log likelihood at the mode": (-925.74, -8390.52),
    "normal: log likelihood at the mode": (-925.97, -8396.45),
    "GED: log marginal likelihood": (-928.94, -8393.00),
    "normal: log marginal likelihood": (-928.03, -8398.00),
    "Bayes factor, normal against GED": (2.48, 0.0067),
    "GED: `alpha`": ("-0.028, -0.063 [-0.176, -0.019]", "0.019, 0.022 [0.008, 0.043]"),
    "GED: `phi`": ("0.978, 0.956 [0.911, 0.985]", "0.985, 0.983 [0.969, 0.993]"),
    "GED: `sigma2`": ("0.019, 0.047 [0.014, 0.100]", "0.011, 0.012 [0.007, 0.023]"),
    "GED: `r`": ("1.884, 2.049 [1.710, 2.479]", "1.725, 1.744 [1.597, 1.904]"),
    "normal: `alpha`": ("-0.036, -0.059 [-0.129, -0.019]", "0.028, 0.031 [0.017, 0.049]"),
    "normal: `phi`": ("0.974, 0.957 [0.905, 0.988]", "0.980, 0.978 [0.967, 0.987]"),
    "normal: `sigma2`": ("0.025, 0.042 [0.016, 0.088]", "0.019, 0.021 [0.014, 0.031]"),
    "exact normal: `alpha`": ("-0.031 [-0.067, -0.006]", "0.037 [0.020, 0.059]"),
    "exact normal: `phi`": ("0.969 [0.938, 0.992]", "0.980 [0.968, 0.989]"),
    "exact normal: `sigma2`": ("0.036 [0.016, 0.068]", "0.025 [0.016, 0.038]"),
    "GARCH-t: omega, alpha, beta, nu": ("0.031, 0.138, 0.810, 8.635", "0.205, 0.082, 0.894, 7.289"),
    "GED: in-sample SRMSE, MAE": ("1.15, 0.48", "27.23, 8.36"),
    "exact normal: in-sample SRMSE, MAE": ("1.25, 0.59", "25.89, 8.87"),
    "GARCH-t: in-sample SRMSE, MAE": ("1.34, 0.47", "30.34, 8.53"),
    "GED: out-of-sample SRMSE, MAE": ("1.88, 1.27", "80.77, 56.57"),
    "exact normal: out-of-sample SRMSE, MAE": ("1.84, 1.10", "86.58, 57.05"),
    "GARCH-t: out-of-sample SRMSE, MAE": ("2.06, 1.29", "86.78, 59.45"),
}


def log_likelihood(y, point, **options):
    terms = gg.compute_log_likelihood(point, model=gg.build_model(y, **options))
    return float(terms["y"].sum())


def _errors(y, variance):
    miss = np.asarray(y) ** 2 - np.asarray(variance)
    return np.sqrt(np.mean(miss**2)), np.mean(np.abs(miss))


def study(y, draws=2500):
    """Return our figure, or a tuple of them, for each key of PAPER; and the fits."""
    fits = {name: gg.fit(y, draws=draws, **options, **QUIET) for name, options in MODELS.items()}
    out = {
        "observations": len(y),
        "median": y.median(),
        "standard deviation": y.std(),
        "skewness": stats.skew(y),
        "kurtosis": stats.kurtosis(y, fisher=False),
        "normality p-value": stats.jarque_bera(y).pvalue,
    }
    for name, options in MODELS.items():
        mode, idata = gg.find_mode(y, **options), fits[name]
        out[f"{name}: log likelihood at the mode"] = log_likelihood(y, mode, **options)
        out[f"{name}: log marginal likelihood"] = float(
            gg.log_marginal_likelihood(idata, random_seed=1)["estimate"]
        )
        for key in ("alpha", "phi", "sigma2", "r"):
            x = idata["posterior"][key].to_numpy()
            out[f"{name}: `{key}`"] = (mode[key], x.mean(), *np.quantile(x, [0.025, 0.975]))
        paths = gg.smooth(idata.sel(draw=slice(0, None, 5)), random_seed=1)["volatility"]
        out[f"{name}: in-sample SRMSE, MAE"] = _errors(y, (paths**2).mean(["chain", "draw"]))
        test = gg.backtest(y, start=-5, refit_every=1, draws=500, **options, **QUIET)
        out[f"{name}: out-of-sample SRMSE, MAE"] = float(test["srmse"]), float(test["mae"])
    out["Bayes factor, normal against GED"] = float(
        gg.bayes_factor(fits["normal"], fits["GED"], random_seed=1)["bayes_factor"]
    )
    garch = [
        arch_model(y[:n], mean="Zero", dist="t").fit(disp="off")
        for n in range(len(y) - 5, len(y) + 1)
    ]
    ahead = [fit.forecast().variance.iloc[-1, 0] for fit in garch[:5]]
    out["GARCH-t: omega, alpha, beta, nu"] = tuple(garch[5].params)
    out["GARCH-t: in-sample SRMSE, MAE"] = _errors(y, garch[5].conditional_volatility ** 2)
    out["GARCH-t: out-of-sample SRMSE, MAE"] = _errors(y[-5:], ahead)
    return out, fits


def show(key, value):
    if "`" in key:
        points = ", ".join(f"{x:.3f}" for x in value[key.startswith("exact") : 2])
        return f"{points} [{value[2]:.3f}, {value[3]:.3f}]"
    digits = 0 if key == "observations" else 2 if "log " in key or "SRMSE" in key else 3
    return ", ".join(f"{x:.{digits}f}" for x in np.atleast_1d(value))


def results():
    figure, axes = plt.subplots(2, figsize=(9, 6), layout="constrained")
    for i, name in enumerate(("pound/dollar", "PBR")):
        ours, fits = study(centred(name))
        yield (
            name,
            [
                {"quantity": key, "ours": show(key, ours[key]), "paper": f"{x[i]}"}
                for key, x in PAPER.items()
            ],
        )
        gg.plot_volatility(fits["GED"], units="% per day", ax=axes[i])
    yield "case-study", figure
