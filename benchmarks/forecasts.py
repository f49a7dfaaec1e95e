"""Out-of-sample log score and value-at-risk coverage against arch's GARCH family."""

import numpy as np
import pandas as pd
from arch import arch_model

import pymc_gedgamma as gg

from .common import QUIET, series

SERIES = ["S&P 500", "NASDAQ", "WTI", "pound/dollar", "PETR3"]
SERIES += [f"EUR/{name}" for name in ("USD", "JPY", "GBP", "CHF", "AUD", "TRY")]
GARCH = {
    "GARCH-t": {"dist": "t"},
    "GJR-t": {"o": 1, "dist": "t"},
    "EGARCH skew-t": {"vol": "EGARCH", "o": 1, "dist": "skewt"},
}
OURS = {
    "plain": {},
    "leverage": {"leverage": True},
    "leverage, skew": {"leverage": True, "skew": True},
    "the same, exact": {"leverage": True, "skew": True, "method": "exact", "max_draws": 50},
}


def garch(y, start, **options):
    """Return the mean log score and the 1% hit rate."""
    model = arch_model(y, rescale=False, **options)
    fitted = model.fit(last_obs=start, disp="off")
    variance = fitted.forecast(start=start - 1).variance.to_numpy()[:-1, 0]
    errors = y.to_numpy()[start:] - fitted.params["mu"]
    law, shape = model.distribution, fitted.params.to_numpy()[-model.distribution.num_params :]
    scores = law.loglikelihood(shape, errors, variance, individual=True)
    return scores.mean(), np.mean(errors < law.ppf(0.01, shape) * np.sqrt(variance))


def tables():
    scores, hits = {}, {}
    for name in SERIES:
        y = series(name)
        start = 2 * len(y) // 3
        results = {key: garch(y, start, **options) for key, options in GARCH.items()}
        for key, options in OURS.items():
            # Zeros are kept, so that every model scores the same days.
            test = gg.backtest(y, start=start, zeros="keep", draws=500, **options, **QUIET)
            results[key] = float(test["mean_log_score"]), float(test["hit_rate"])
        scores[name] = {key: 1000 * (x[0] - results["GARCH-t"][0]) for key, x in results.items()}
        hits[name] = {key: 100 * x[1] for key, x in results.items()}
    for key, table, form in (("scores", scores, "{:+.1f}"), ("hits", hits, "{:.2f}")):
        frame = pd.DataFrame(table).T.rename_axis("series")
        frame.loc["**mean**"], frame.loc["**median**"] = frame.mean(), frame.median()
        frame = frame.drop(columns="GARCH-t") if key == "scores" else frame
        yield key, frame.map(form.format).reset_index()
