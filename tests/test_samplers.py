"""The distribution under each of PyMC's inference methods, against a posterior by quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import reference
from helpers import draws, kernel_logp
from scipy import stats

import pymc_gedgamma as gg

FIXED = {"phi": 0.9, "sigma2": 0.1}
Y = reference.process(150, -0.1, r=1.5, **FIXED)[0]
Y[70] = np.nan
RUN = {"random_seed": 1, "progressbar": False, "chains": 2}


@pytest.fixture
def model():
    """A model for each test, since PyMC 5 changes one when it draws from the predictive."""
    with pm.Model(coords={"time": np.arange(150)}) as model:
        alpha, r = pm.Normal("alpha", 0, 0.3), pm.LogNormal("r", 0.5, 0.3)
        gg.GEDGammaSV("y", alpha=alpha, r=r, **FIXED, observed=Y, dims="time")
    return model


@pytest.fixture(scope="module")
def truth():
    alpha, r = np.meshgrid(np.linspace(-0.5, 0.3, 81), np.linspace(0.6, 4, 86))
    logp = np.vectorize(lambda a, r: kernel_logp(Y, alpha=a, r=r, **FIXED).sum())(alpha, r)
    density = (
        np.exp(logp) * stats.norm.pdf(alpha, 0, 0.3) * stats.lognorm.pdf(r, 0.3, scale=np.exp(0.5))
    )
    out = {"evidence": np.log(density.sum() * 0.01 * 0.04)}
    for name, x in {"alpha": alpha, "r": r}.items():
        mean = np.average(x, weights=density)
        out[name] = mean, np.sqrt(np.average((x - mean) ** 2, weights=density))
    return out


SAMPLERS = {
    "nutpie": lambda: pm.sample(500, tune=300, nuts_sampler="nutpie", **RUN),
    "numpyro": lambda: pm.sample(500, tune=300, nuts_sampler="numpyro", **RUN),
    "spawn": lambda: pm.sample(500, tune=300, nuts_sampler="pymc", cores=2, mp_ctx="spawn", **RUN),
    "metropolis": lambda: pm.sample(3000, step=pm.Metropolis(), cores=1, **RUN),
    "smc": lambda: pm.sample_smc(500, cores=1, **RUN),
    "advi": lambda: pm.fit(
        30_000, obj_optimizer=pm.adam(learning_rate=0.001), random_seed=1, progressbar=False
    ).sample(500, random_seed=1),
}


MARKS = dict.fromkeys(("numpyro", "advi"), pytest.mark.slow)
MARKS |= dict.fromkeys(("spawn", "metropolis", "smc"), pytest.mark.thorough)


@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in SAMPLERS])
def test_sampler_finds_the_posterior_and_its_output_smooths(model, truth, name):
    with model:
        idata = SAMPLERS[name]()
        states = gg.smooth(idata, random_seed=1)
    for key in ("alpha", "r"):
        mean, sd = truth[key]
        assert draws(idata, key).mean() == pytest.approx(mean, abs=0.3 * sd)
        assert draws(idata, key).std() == pytest.approx(sd, rel=0.25)
    assert states["volatility"].shape == (*idata["posterior"]["r"].shape, 150)
    assert np.isfinite(states["volatility"]).all()


@pytest.mark.thorough
def test_mode_and_hessian(model, truth):
    with model:
        mode = pm.find_MAP(progressbar=False)
    hessian = model.compile_d2logp(negate_output=False, mode="FAST_COMPILE")(
        {k: mode[k] for k in ("alpha", "r_log__")}
    )
    assert mode["alpha"] == pytest.approx(truth["alpha"][0], abs=0.3 * truth["alpha"][1])
    assert np.sqrt(np.linalg.inv(-hessian)[0, 0]) == pytest.approx(truth["alpha"][1], rel=0.15)
    assert gg.smooth(mode, model=model)["volatility"].shape == (1, 1, 150)


@pytest.mark.thorough
def test_what_follows_sampling(model, truth):
    with model:
        idata = pm.sample(500, tune=300, nuts_sampler="nutpie", **RUN)
        pm.compute_log_likelihood(idata, progressbar=False)
        replicas = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        prior = pm.sample_prior_predictive(20, random_seed=1)
        theirs = idata["log_likelihood"]["y"].drop_sel(time=70)
        ours = gg.compute_log_likelihood(idata, extend_inferencedata=True)
        evidence = gg.log_marginal_likelihood(idata, random_seed=1)
        check = gg.check_approximation(idata, random_seed=1)
    np.testing.assert_allclose(ours["y"], theirs, rtol=1e-10)
    assert az.loo(idata).n_data_points == 149
    assert replicas["posterior_predictive"]["y"].shape == (2, 500, 150)
    assert prior["prior_predictive"]["y"].shape == (1, 20, 150)
    assert float(evidence["estimate"]) == pytest.approx(truth["evidence"], abs=0.05)
    priors = FIXED | {"alpha": pm.Normal.dist(0, 0.3), "r": pm.LogNormal.dist(0.5, 0.3)}
    exact = gg.fit(Y, priors=priors, mean="zero", method="exact", random_seed=1, progressbar=False)
    for name in ("alpha", "r"):
        row = check.to_dataframe().loc[name]
        assert row["exact_mean"] == pytest.approx(
            draws(exact, name).mean(), abs=0.25 * row["exact_sd"]
        )


@pytest.mark.slow
def test_student_t_as_a_scale_mixture():
    y = gg.simulate(150, -0.1, 0.9, 0.01, nu=5, random_seed=2)["returns"].to_numpy()
    with pm.Model():
        mixing = pm.Gamma("mixing", 2.5, 2.5, shape=150)
        alpha = pm.Normal("alpha", 0, 0.3)
        scale = (5 / 3 * mixing) ** -0.5  # The factor gives the errors unit variance.
        gg.GEDGammaSV("y", alpha, 0.9, 0.01, scale=scale, method="exact", observed=y)
        idata = pm.sample(400, tune=300, nuts_sampler="nutpie", **RUN)
        with pytest.warns(UserWarning, match="unreliable"):
            gg.log_marginal_likelihood(idata, random_seed=1)
    priors = {"alpha": pm.Normal.dist(0, 0.3), "phi": 0.9, "sigma2": 0.01, "nu": 5}
    direct = draws(
        gg.fit(y, errors="t", mean="zero", priors=priors, random_seed=1, progressbar=False), "alpha"
    )
    assert idata["sample_stats"]["diverging"].sum() == 0
    assert draws(idata, "alpha").mean() == pytest.approx(direct.mean(), abs=0.25 * direct.std())
