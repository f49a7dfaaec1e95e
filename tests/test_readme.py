"""The README and the manual against the code and the benchmarks."""

import re

import numpy as np
import pymc as pm

import pymc_gedgamma as gg
from benchmarks import headlines
from benchmarks.common import ROOT, read_table


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_headline_figures_are_those_of_the_benchmark_tables():
    tables = dict(headlines.tables())
    assert tables and {key: read_table(key) for key in tables} == tables


def test_the_reference_lists_every_public_name():
    assert sorted(re.findall(r"^   (\w+)$", page("api.rst"), re.M)) == sorted(
        name for name in gg.__all__ if not name.startswith("_")
    )


def test_the_recipe_for_recursive_forecasts_gives_the_variance_of_a_var():
    recipe = {"gg": gg, "np": np}
    exec(re.search(r"def recursive_forecast.*?\n\n\n", page("macro.md"), re.S)[0], recipe)
    rng, y = np.random.default_rng(0), np.zeros((1500, 2))
    lags, impact = np.array([[0.8, 0.1], [0.0, 0.7]]), np.array([[1.0, 0.0], [0.5, 1.0]])
    for t in range(1, len(y)):
        y[t] = lags @ y[t - 1] + impact @ rng.normal(size=2)
    with pm.Model() as model:
        for i, name in enumerate("uv"):
            x = np.column_stack([np.ones(len(y) - 1), y[:-1], y[1:, :i]])
            b = pm.Normal(f"b_{name}", 0, 2, shape=x.shape[1])
            gg.GEDGammaSV(name, 0.0, 0.0, 1e-4, mu=x @ b, observed=y[1:, i])
        idata = gg.sample(random_seed=1, progressbar=False)
    last = recipe["recursive_forecast"](idata, model, ["u", "v"], y, 1, 8)[:, :, -1].reshape(-1, 2)
    responses = [np.linalg.matrix_power(lags, step) @ impact for step in range(8)]
    np.testing.assert_allclose(np.cov(last.T), sum(x @ x.T for x in responses), rtol=0.2)
    np.testing.assert_allclose(last.mean(axis=0), np.linalg.matrix_power(lags, 8) @ y[-1], atol=0.5)
