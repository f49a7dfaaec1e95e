import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
from helpers import constant_model, draws, fit, repeated
from reference import FAST, LEVERED, MEASURE, P
from scipy import stats

import pymc_gedgamma as gg

Y = reference.process(80, **P)[0]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_squared_returns_agree_with_the_volatility_at_every_horizon(method):
    model = constant_model(Y, **P | {"r": 1.5}, rho=-0.5, scale=2.0, method=method)
    paths = gg.forecast(repeated(20_000), 15, model=model, random_seed=1).squeeze("chain")
    excess = paths["returns"] ** 2 - paths["volatility"] ** 2
    assert (abs(excess.mean("draw")) < 4 * excess.std("draw") / np.sqrt(20_000)).all()
    predicted = gg.filter_states({}, np.r_[Y, np.nan], model=model)["predicted_variance"][-1]
    assert float((paths["volatility"][:, 0] ** 2).mean()) == pytest.approx(
        float(predicted), rel=0.02
    )


@pytest.mark.thorough
def test_exact_forecast_reverts_as_the_autoregression_does():
    grid, weights = reference.exact_filter(Y, **P, smooth=True)
    paths = gg.forecast(
        repeated(20_000), 60, model=constant_model(Y, **P, method="exact"), random_seed=1
    )
    level = P["alpha"] / (1 - P["phi"])
    expected = level + P["phi"] ** np.arange(1, 61) * (weights[-1] @ grid - level)
    np.testing.assert_allclose(
        P["r"] * np.log(paths["volatility"]).mean(["chain", "draw"]), expected, atol=0.02
    )


def test_autoregressive_mean_follows_the_simulated_returns():
    y = np.r_[Y[:-1], 3.0]
    idata = gg.fit(y, mean="ar1", priors={"ar": 0.6, "mu": 0.5}, random_seed=1, progressbar=False)
    paths = gg.forecast(idata, 4, random_seed=1)["returns"]
    np.testing.assert_allclose(
        paths.median(["chain", "draw"]), 0.5 + 2.5 * 0.6 ** np.arange(1, 5), atol=0.1
    )
    replicas = gg.sample_posterior_predictive(idata, random_seed=1)["y"].to_numpy() - 0.5
    assert stats.spearmanr(replicas[..., 1:].ravel(), replicas[..., :-1].ravel())[
        0
    ] == pytest.approx(0.6, abs=0.05)


def test_future_covariates(full_fit):
    future = pd.DataFrame(
        {"wave": 0.0, "monday": [0.0, 1.0]}, pd.to_datetime(["1987-05-22", "1987-05-26"])
    )
    base, moved = (
        gg.forecast(full_fit, 2, covariates=x, random_seed=1)
        for x in (future, future.assign(wave=1.0))
    )
    assert list(base["date"].to_numpy()) == list(future.index)
    effect = (
        draws(full_fit, "r")
        * np.log(moved["volatility"] / base["volatility"])[..., 0].to_numpy().ravel()
    )
    np.testing.assert_allclose(
        effect, full_fit["posterior"]["beta"].sel(covariate="wave").to_numpy().ravel(), atol=1e-9
    )
    for covariates, message in [
        (None, "Pass covariates"),
        (future[:1], "1 rows"),
        (future[["wave"]], "'monday'"),
        (future.assign(wave=np.nan), "'wave' is NaN at 1987-05-22"),
    ]:
        with pytest.raises(ValueError, match=message):
            gg.forecast(full_fit, 2, covariates=covariates)


def test_dates_after_holidays_are_given_and_never_guessed(mark_fit):
    assert "date" not in gg.forecast(mark_fit, 2).coords
    assert gg.forecast(mark_fit, 1, dates=["1987-05-22"])["date"] == np.datetime64("1987-05-22")
    with pytest.raises(ValueError, match="dates has 1"):
        gg.forecast(mark_fit, 2, dates=["1987-05-22"])
    with pytest.raises(ValueError, match="horizon"):
        gg.forecast(mark_fit, 0)


@pytest.mark.thorough
def test_arviz_reads_our_results(full_fit, mark_fit, request):
    import matplotlib.pyplot as plt

    idata = full_fit.copy()
    gg.sample_posterior_predictive(idata, random_seed=1, extend_inferencedata=True)
    gg.compute_log_likelihood(idata, extend_inferencedata=True)
    assert "beta[monday]" in az.summary(idata).index
    ratio = float(
        abs(idata["posterior_predictive"]["y"]).median() / abs(idata["observed_data"]["y"]).median()
    )
    assert ratio == pytest.approx(1, abs=0.2)
    assert az.plot_trace(idata, var_names=["phi"]) is not None
    assert (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(idata) is not None
    plt.close("all")
    if "lognormal" in idata["posterior"].attrs["gedgamma_model"]:
        reason = "From these 400 draws, one day's Pareto k is 0.73, and ArviZ warns."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=UserWarning, strict=False))
    assert az.loo(idata).n_data_points == 596


def test_term_structure_is_the_log_normal_one():
    y, (alpha, phi, sigma2) = reference.process(30, 0.0, 0.8, 0.2)[0], (-0.1, 0.8, 0.2)
    grid, weights = reference.exact_filter(y, alpha, phi, sigma2, smooth=True)
    decay = phi ** np.arange(1, 7)
    logs = alpha * (1 - decay) / (1 - phi) + sigma2 * (1 - decay**2) / (2 - 2 * phi**2)
    variances = np.exp(logs) * (weights[-1] @ np.exp(np.outer(grid, decay)))
    model = constant_model(y, alpha=alpha, phi=phi, sigma2=sigma2, method="exact")
    terms = gg.forecast_volatility({}, 6, model=model, random_seed=1)
    np.testing.assert_allclose(terms["volatility"] ** 2, variances, rtol=0.015)
    np.testing.assert_allclose(terms["total_volatility"] ** 2, variances.cumsum(), rtol=0.02)


def test_term_structure_of_a_short_series_holds_over_seeds(sp500):
    idata = fit(sp500[-100:])
    ends = [float(gg.forecast_volatility(idata, random_seed=i)["volatility"][-1]) for i in range(4)]
    assert np.ptp(ends) < 0.05 * np.mean(ends)
    paths = gg.forecast(idata, 22, random_seed=1)["volatility"][..., -1]
    assert (
        paths.median() < np.mean(ends) < paths.quantile(0.8)
    )  # A root mean square, of a skewed law.


def test_a_variance_that_does_not_exist_is_infinite():
    model = constant_model([0.3, -1.0], **P | {"r": 2}, nu=8, rho=-0.5, method="exact")
    with pytest.warns(UserWarning, match="does not exist"):
        terms = gg.forecast_volatility({}, 2, model=model, random_seed=1)
    assert list(terms["infinite_share"]) == [0, 1]
    assert terms["volatility"][0] < terms["volatility"][1] == np.inf


ROUGH = {"alpha": -0.05, "phi": 0.9, "sigma2": 0.12, "r": 1.5}


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"kappa": -0.5, "rho": -0.6}, FAST | LEVERED | MEASURE])
def test_the_closed_form_term_structure_is_that_of_simulated_paths(options):
    law = gg.RealizedGEDGammaSV if "xi" in options else gg.GEDGammaSV
    value = pm.draw(law.dist(**ROUGH, **options, steps=60), random_seed=1, mode="FAST_COMPILE")
    value[..., -4:-1] = np.nan  # So that the filter has not settled.
    with pm.Model() as model:
        law("y", **ROUGH, **options, observed=value)
    terms = gg.forecast_volatility({}, 12, model=model)
    paths = gg.forecast(repeated(400_000), 12, model=model, random_seed=1)["returns"].values[0]
    np.testing.assert_allclose(terms["volatility"], paths.std(axis=0), rtol=0.015)
    np.testing.assert_allclose(terms["total_volatility"], paths.cumsum(1).std(axis=0), rtol=0.01)
