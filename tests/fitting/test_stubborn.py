"""Posteriors and models that a single proposal, or NumPy's batching, does not serve."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
from helpers import draws, fit, quietly
from scipy import stats
from scipy.special import logit

import pymc_gedgamma as gg
from pymc_gedgamma.blocks.target import ModelTarget
from pymc_gedgamma.inference.mode import find_peaks
from pymc_gedgamma.inference.sampling import sample
from pymc_gedgamma.inference.settings import Settings
from pymc_gedgamma.inference.target import Target
from pymc_gedgamma.ops import batched

RATES = gg.log_returns(gg.load_exchange_rates())
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


class Ring(Target):
    """A thin ring that holds 70% of the mass, and a point in its middle with the rest."""

    start, width = np.array([3.0, 0.0]), np.ones(2)

    def logp(self, z):
        radius = np.hypot(*z.T)
        ring = np.log(0.7 / (2 * np.pi * radius)) + stats.norm.logpdf(radius, 3, 0.1)
        return np.logaddexp(ring, np.log(0.3) + stats.norm.logpdf(z, 0, 0.2).sum(axis=1))

    def starts(self):
        return np.array([self.start, [0.1, 0.1]])

    def values(self, z):
        return {"z": z}


@pytest.fixture(scope="module")
def ring():
    return sample(Ring(), Settings(), np.random.SeedSequence(0), 1, fallback=False)


def test_the_ring_is_sampled_evenly_and_without_a_warning(ring):
    x, y = ring.points.T
    outer = np.hypot(x, y) > 2
    angles = np.arctan2(y, x)[outer][::10]  # Metropolis repeats some draws.
    assert stats.kstest(angles, "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001
    assert not ring.failures()


def test_a_ring_and_its_centre_get_their_masses(ring):
    x, y = ring.points.T
    outer = np.hypot(x, y) > 2
    assert outer.mean() == pytest.approx(0.7, abs=0.03)
    assert np.hypot(x, y)[outer].std() == pytest.approx(0.1, rel=0.06)


@pytest.mark.parametrize(("name", "days"), [("JPY", 500), ("DEM", 100)])
def test_the_papers_priors_on_a_short_series(name, days):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is degenerate")
        idata = fit(RATES[name][-days:], priors="paper", mean="zero")
    assert idata["posterior"].attrs["sampler"] != "nuts"
    assert np.isfinite(idata["sample_stats"]["lp"]).all() and draws(idata, "phi").std() > 0.01


@pytest.mark.thorough
def test_a_distant_switchpoint_is_found():
    days = np.arange(1500)
    y = gg.simulate(1500, 0, 0.9, 0.02, random_seed=3)["returns"].values
    y = y * 1.8 ** (days >= 1150) * 2.4 ** (days >= 240)
    with pm.Model() as model:
        tau, jump, level = pm.Uniform("tau", 0, 1500), pm.Normal("jump"), pm.Normal("level", 0, 2)
        scale = pm.math.exp(jump * pm.math.sigmoid((days - tau) / 2))
        gg.GEDGammaSV("y", 0.1 * level, 0.9, 0.04, scale=scale, observed=y)
    # Wherever the search begins, it ends at the same switch.
    found = [gg.sample(model=model, initvals={"tau": x}, **QUIET) for x in (200, 1200)]
    medians = [np.median(draws(idata, "tau")) for idata in found]
    assert medians[0] == pytest.approx(medians[1], abs=5)
    assert min(abs(medians[0] - 240), abs(medians[0] - 1150)) < 20


@pytest.mark.thorough
@pytest.mark.parametrize("switches", [(240, 1150), (350, 1250), (200, 900)])
def test_a_switchpoint_that_needs_another_level_is_found(switches):
    days = np.arange(1500)
    y = gg.simulate(1500, 0, 0.9, 0.02, random_seed=1)["returns"].values
    y = y * 2.0 ** (days >= switches[0]) * 2.0 ** (days >= switches[1])
    with pm.Model() as model:
        tau, jump, level = pm.Uniform("tau", 0, 1500), pm.Normal("jump"), pm.Normal("level", 0, 2)
        scale = pm.math.exp(jump * pm.math.sigmoid((days - tau) / 2))
        gg.GEDGammaSV("y", 0.1 * level, 0.9, 0.04, scale=scale, observed=y)
    axes = logit(np.array(switches) / 1500), np.linspace(0.4, 1.4, 11), np.linspace(-0.5, 2, 26)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    for day in switches:
        target = ModelTarget(model, [np.array(x) for x in (logit(day / 1500), 0.0, 0.0)])
        assert max(peak.height for peak in find_peaks(target)) > target.logp(grid).max() - 1


def masked_model():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Potential("penalty", -3 * b[b > 0].sum())
        gg.GEDGammaSV("y", 0.0, 0.95, 0.02, mu=1e-9 * b[b > 0].sum(), observed=RATES["GBP"][:50])
    return model


@pytest.mark.thorough
def test_a_boolean_mask_gives_the_right_density():
    model = masked_model()
    idata = gg.sample(600, model=model, **QUIET)
    positive = np.exp(4.5) * stats.norm.sf(3)
    assert np.mean(draws(idata, "b") > 0) == pytest.approx(positive / (positive + 0.5), abs=0.05)
    assert np.isfinite(gg.smooth(idata.sel(draw=slice(3)), model=model)["volatility"]).all()


def test_a_wrong_batched_density_is_handed_over(monkeypatch):
    class HandedOver(Exception):
        pass

    def take_over(*_, **options):
        raise HandedOver(options["target_accept"])

    monkeypatch.setitem(batched._UNLISTED, "Softplus", np.abs)
    monkeypatch.setattr(pm, "sample", take_over)
    with pm.Model():
        gg.GEDGammaSV("y", 0, 0.9, pm.math.log1pexp(pm.Normal("x")), observed=RATES["GBP"][:50])
        with (
            pytest.warns(UserWarning, match="another density"),
            pytest.raises(HandedOver, match="0.95"),
        ):
            gg.sample(target_accept=0.95, **QUIET)


@pytest.mark.thorough
def test_the_arguments_of_pm_sample():
    with pm.Model():
        level, sigma = pm.Normal("level"), pm.HalfNormal("sigma", 0.3)
        alpha = pm.Deterministic("alpha", 0.05 * level)
        gg.GEDGammaSV("y", alpha, 0.95, sigma**2, observed=RATES["GBP"][:50])
        options = {"var_names": ["level", "sigma"], "idata_kwargs": {"log_likelihood": True}}
        idata = gg.sample(initvals={"sigma": 0.2}, target_accept=0.9, **options, **QUIET)
        with pytest.raises(ValueError, match="var_names has 'beta'"):
            gg.sample(var_names=["beta"])
    assert set(idata["posterior"].data_vars) == {"level", "sigma"}
    assert idata["log_likelihood"]["y"].shape == (4, 1000, 50)


@pytest.mark.filterwarnings("ignore:.*(pymc.dims|xtensor).*experimental")
def test_priors_from_pymc_dims():
    import pymc.dims as pmd

    returns, volatility = RATES[["GBP", "DEM"]][:50], []
    for labelled in (True, False):
        with pm.Model(coords={"time": returns.index, "asset": returns.columns}):
            level = (
                pmd.Normal("level", 0, 2, dims="asset").values
                if labelled
                else pm.Normal("level", 0, 2, dims="asset")
            )
            gg.GEDGammaSV("y", 0.05 * level, 0.95, 0.04, observed=returns.T, dims=("asset", "time"))
            volatility.append(gg.smooth({"level": [-1.0, 0.5]}, paths=False)["volatility"])
    np.testing.assert_allclose(*volatility)


def test_a_degenerate_fit_gets_no_all_clear():
    ticks = np.random.default_rng(0).choice([-1.0, 1.0], 500) + np.linspace(0, 1e-3, 500)
    with pytest.warns(UserWarning, match="degenerate: r is"):
        idata = fit(ticks, mean="zero", priors={"phi": 0.9})
    text = " ".join(repr(gg.summary(idata, check=False)).split())
    assert "degenerate" in text and "hardly affected" not in text


def test_numpy_integers_as_settings(tmp_path):
    fits = gg.fit_many(RATES[["DEM"]][:200], draws=np.int64(500), output=tmp_path, **QUIET)
    assert fits["DEM"]["posterior"].sizes["draw"] == 500


class Arc(Target):
    """Two log deviations whose variances must add up to 1, with more room at one end."""

    start, width = np.array([-0.3, -0.4, 0.0]), np.full(3, 0.1)

    def logp(self, z):
        total = stats.norm.logpdf(np.exp(2 * z[:, :2]).sum(axis=1), 1, 0.02)
        loose = stats.norm.logpdf(z[:, 2], 0, 0.05 * np.exp(-z[:, 1]))
        return total + loose + stats.norm.logpdf(z[:, :2], -1, 1).sum(axis=1)

    def values(self, z):
        return {"z": z}


def test_both_ends_of_a_curved_ridge_are_reached():
    chains = sample(Arc(), Settings(), np.random.SeedSequence(0), 1)
    assert not chains.problems()
    z = chains.points
    assert np.mean(z[:, 0] > z[:, 1]) == pytest.approx(0.5, abs=0.05)  # By symmetry.


def test_a_wrong_likelihood_is_handed_over(monkeypatch):
    right = ModelTarget._likelihood
    monkeypatch.setattr(ModelTarget, "_likelihood", lambda *arguments: 3 * right(*arguments))
    with pm.Model(), pytest.raises(UserWarning, match="another density"):
        gg.GEDGammaSV("y", pm.Normal("alpha"), 0.9, 0.04, observed=RATES["GBP"][:50])
        quietly(gg.sample, **QUIET)


def test_a_density_that_pymc_refuses_is_refused():
    with pm.Model() as model:
        log = pm.distributions.transforms.log
        pm.CustomDist("x", logp=lambda x: -x.sum(), shape=3, default_transform=log)
    with pytest.raises((ValueError, NotImplementedError)) as theirs:
        model.logp()
    with pytest.raises(theirs.type, match=re.escape(str(theirs.value)[:30])):
        gg.sample(model=model, **QUIET)


def test_a_fault_of_ours_is_no_handover(monkeypatch):
    monkeypatch.setattr(ModelTarget, "starts", lambda self: {}["a fault"])
    with pm.Model(), pytest.raises(KeyError, match="a fault"):
        pm.Normal("x")
        gg.sample(**QUIET)
