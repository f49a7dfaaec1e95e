import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from helpers import constant_model, kernel_logp, repeated
from reference import P
from scipy.integrate import quad

import pymc_gedgamma as gg

Y = reference.process(30, **P)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gamma", "r": 1.3, "kappa": -0.2, "rho": -0.5, "mu": 0.1, "scale": 1.5},
        {"method": "gamma", "kappa": 0.6},
        {"method": "gamma", "sigma2": 1e-12},
        {"method": "exact", "r": 0.9, "kappa": 0.3, "rho": -0.5},
        {"method": "exact", "r": 2, "nu": 4.0, "kappa": -0.2},
    ],
)
def test_one_step_figures_agree_with_quadrature_of_the_mixture(options):
    alphas, fixed = [-0.06, 0.0], {k: x for k, x in (P | options).items() if k != "alpha"}
    with pm.Model() as model:
        gg.GEDGammaSV("y", pm.Normal("alpha"), **fixed, observed=Y)
    posterior = xr.Dataset({"alpha": (("chain", "draw"), [alphas])})

    def below(bound, weight=lambda value: 1):
        def density(value):
            terms = [kernel_logp(np.r_[Y, value], alpha=a, **fixed)[-1] for a in alphas]
            return weight(value) * np.exp(terms).mean()

        cusp = min(bound, fixed.get("mu", 0))
        return quad(density, -np.inf, cusp)[0] + quad(density, cusp, bound)[0]

    risk = gg.value_at_risk(posterior, [0.01, 0.3], model=model)
    for level, row in risk.to_dataframe().iterrows():
        assert below(-row["value_at_risk"]) == pytest.approx(level, rel=1e-5)
        assert below(-row["value_at_risk"], np.negative) / level == pytest.approx(
            row["expected_shortfall"], rel=1e-3
        )
    pit = gg.residuals(posterior, np.r_[Y, 0.7], model=model)["pit"][-1]
    assert float(pit) == pytest.approx(below(0.7), abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_longer_horizons_agree_with_forecast_paths(method):
    model = constant_model(np.stack([Y, 3 * Y]), **P, rho=-0.6, method=method)
    risk = gg.value_at_risk({}, 0.05, 5, model=model, random_seed=1)
    losses = -gg.forecast(repeated(20_000), 5, model=model, random_seed=2)["returns"].sum("horizon")
    np.testing.assert_allclose(
        risk["value_at_risk"], losses.quantile(0.95, ["chain", "draw"]), rtol=0.04
    )
    tail = losses.where(losses > risk["value_at_risk"]).mean(["chain", "draw"])
    np.testing.assert_allclose(risk["expected_shortfall"], tail, rtol=0.04)
    assert risk.equals(gg.value_at_risk({}, 0.05, 5, model=model, random_seed=1, cores=1))


@pytest.mark.parametrize(
    ("options", "horizon"),
    [
        ({"sigma2": 3.0}, 1),
        ({"sigma2": 3.0}, 2),
        ({"method": "exact", "r": 2, "nu": 8, "rho": -0.5}, 2),
    ],
)
def test_a_shortfall_that_does_not_exist_is_infinite(options, horizon):
    with pytest.warns(UserWarning, match="does not exist"):
        risk = gg.value_at_risk(
            {}, horizon=horizon, model=constant_model(Y, **P | options), random_seed=1
        )
    assert risk["expected_shortfall"] == np.inf
    assert 0 < risk["value_at_risk"] < np.inf


@pytest.mark.parametrize("level", [0.99, 1, 0.0, [0.01, 0.01], "1%"])
def test_bad_levels(mark_fit, level):
    with pytest.raises(ValueError, match="level.*0.01 for 1%"):
        gg.value_at_risk(mark_fit, level)


def test_residuals_of_gaps_and_outliers():
    y = np.r_[Y, np.nan, 1e3, -1e9]
    scores = gg.residuals({}, model=constant_model(y, **P))["normal_score"]
    assert np.isnan(scores[30])
    assert 8.3 < scores[31] < np.inf  # Beyond where 1 - pit rounds to zero.
    assert -np.inf < scores[32] < -8
