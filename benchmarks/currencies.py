"""All 23 euro exchange rates through `fit_many`, pegs and devaluations included."""

import arviz as az

import pymc_gedgamma as gg

from .common import QUIET, reference_table


def tables():
    returns = gg.log_returns(reference_table("euro_rates"))
    fits, rows = gg.fit_many(returns, **QUIET), []
    for name in returns:
        rows.append(row := {"currency": name})
        if name in fits:
            draws = {
                key: fits[name]["posterior"][key].to_numpy() for key in ("phi", "sigma", "r", "mu")
            }
            row |= {key: f"{draws[key].mean():.3f}" for key in ("phi", "sigma", "r")}
            row["R-hat"] = f"{max(float(az.rhat(x)) for x in draws.values()):.3f}"
        row["note"] = (fits.failures | fits.warnings).get(name, "").split(" (")[0]
    yield "currencies", rows
