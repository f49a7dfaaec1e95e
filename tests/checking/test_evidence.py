import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import draws, fit, many_zeros

import pymc_gedgamma as gg
from pymc_gedgamma._seeds import as_seed_sequence
from pymc_gedgamma.checking.approximation import SHORT_RUN, compared
from pymc_gedgamma.checking.targets import target_of
from pymc_gedgamma.inference.sampling import sample
from pymc_gedgamma.kernels.methods import EXACT
from pymc_gedgamma.records.draws import Draws
from pymc_gedgamma.storage.loading import load


def test_published_marginal_likelihoods(pound):
    ged, normal = (fit(pound, priors="paper", mean="zero", errors=x) for x in ("ged", "normal"))
    for idata, expected in ((ged, -957.79), (normal, -950.10)):
        result = gg.log_marginal_likelihood(idata, random_seed=1)
        assert float(result["estimate"]) == pytest.approx(expected, abs=0.1)
        assert result["reliable"]
    factor = gg.bayes_factor(normal, ged, random_seed=1)
    assert float(factor["log_bayes_factor"]) == pytest.approx(7.69, abs=0.1)


def test_standard_error_matches_the_spread_between_runs(mark):
    runs = [
        gg.log_marginal_likelihood(fit(mark, draws=400, random_seed=i), random_seed=i)
        for i in range(12)
    ]
    spread = np.std([run["estimate"] for run in runs], ddof=1)
    assert 0.5 < spread / np.mean([run["standard_error"] for run in runs]) < 2


def test_pymc_model_with_transforms_gives_the_same(mark, mark_fit):
    own, graph = (
        gg.log_marginal_likelihood(mark_fit, model=m, random_seed=1)
        for m in (None, gg.build_model(mark))
    )
    assert float(own["estimate"]) == pytest.approx(float(graph["estimate"]), abs=0.08)


def test_draws_that_are_not_the_posterior_bring_a_warning(mark_fit):
    wrong = mark_fit.copy()
    wrong["posterior"]["mu"] = wrong["posterior"]["mu"] + 0.06
    with pytest.warns(UserWarning, match="unreliable"):
        assert not gg.log_marginal_likelihood(wrong, random_seed=1)["reliable"]


def test_refusals(mark, mark_fit):
    with pytest.raises(ValueError, match="different returns"):
        gg.bayes_factor(mark_fit, fit(mark[:300]))
    with pytest.raises(ValueError, match="sample more"):
        gg.log_marginal_likelihood(mark_fit.sel(draw=[0]))
    with pytest.raises(ValueError, match="improper"), pm.Model() as model:
        gg.GEDGammaSV("y", pm.Flat("alpha"), 0.9, 0.1, observed=mark)
        with pytest.warns(UserWarning, match="another model"):
            gg.log_marginal_likelihood(mark_fit, model=model)


@pytest.mark.thorough
def test_loo_prefers_leverage_on_equities(sp500):
    fits = {
        str(x): fit(sp500[-1500:], leverage=x, draws=400, log_likelihood=True)
        for x in (False, True)
    }
    assert az.compare(fits).index[0] == "True"


@pytest.fixture
def petr(reference_data):
    return reference_data("petr3")["return"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sterling", "pound", "petr", "sp500"])
def test_approximation_check_agrees_with_a_full_exact_fit(request, name):
    returns = request.getfixturevalue(name)
    gamma, exact = fit(returns), fit(returns, method="exact", draws=500, random_seed=2)
    check = gg.check_approximation(gamma, random_seed=1)
    for key, shift in check["shift"].to_series().items():
        expected = (draws(exact, key).mean() - draws(gamma, key).mean()) / draws(exact, key).std()
        assert shift == pytest.approx(expected, abs=0.25, rel=0.15), key
    assert ("noticeable" if name == "sterling" else "misleads") in check.attrs["verdict"]
    with pytest.raises(ValueError, match="no approximation"):
        gg.check_approximation(exact)


def test_approximation_is_good_when_volatility_hardly_moves():
    y = gg.simulate(500, 0.0, 0.5, 1e-4, random_seed=1)["returns"]
    idata = fit(y, priors={"phi": 0.5, "sigma": 0.01})
    assert "is good" in gg.check_approximation(idata, random_seed=1).attrs["verdict"]


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_prior_cut_to_its_domain_is_renormalised(mark, by_hand):
    cut = {"sigma": pm.Normal.dist(0, 1), "rho": pm.Normal.dist(0, 10)}
    whole = {"rho": pm.TruncatedNormal.dist(0, 10, lower=-1, upper=1)}
    fits = [fit(mark, leverage=True, priors=priors) for priors in (cut, whole)]
    model = gg.build_model(mark, leverage=True, priors=cut) if by_hand else None
    factor = gg.bayes_factor(*fits, model_a=model, random_seed=1)
    assert abs(factor["log_bayes_factor"]) < 4 * factor["standard_error"] < 0.1


@pytest.mark.thorough
def test_a_verdict_near_a_threshold_is_borderline_and_follows_the_seed():
    idata = fit(gg.log_returns(gg.load_exchange_rates()["GBP"]))
    checks = [gg.check_approximation(idata, random_seed=seed) for seed in range(3)]
    shifts = [float(abs(check["shift"]).max()) for check in checks]
    assert len(set(shifts)) == 3
    assert shifts == pytest.approx([1] * 3, abs=0.2)
    assert all("borderline" in check.attrs["verdict"] for check in checks)


@pytest.mark.slow
def test_shifts_scatter_by_their_stated_error_where_the_tails_are_heavy(pound):
    idata = fit(pound)
    exact = draws(fit(pound, method="exact", draws=10_000), "log_volatility")
    truth = (exact.mean() - draws(idata, "log_volatility").mean()) / exact.std()
    checks = [gg.check_approximation(idata, random_seed=seed) for seed in range(16)]
    misses = [
        (x["shift"].sel(parameter="log_volatility") - truth) / x["standard_error"] for x in checks
    ]
    print(np.round(misses, 1))
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5


def short_comparison(idata, seed):
    target = target_of(load(idata), EXACT, 1)
    return compared(
        Draws.read(idata), sample(target, SHORT_RUN, as_seed_sequence(seed), 1), "exact"
    )


@pytest.mark.thorough
@many_zeros
def test_standard_error_of_the_shift_matches_its_spread(mark):
    checks = [short_comparison(fit(mark[:200], random_seed=i), i) for i in range(8)]
    spread = np.std([x["shift"].sel(parameter="level") for x in checks], ddof=1)
    assert 0.4 < spread / np.mean([x["standard_error"] for x in checks]) < 2
