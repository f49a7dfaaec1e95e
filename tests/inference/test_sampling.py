import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from pymc_gedgamma.inference.adaptation import Adaptation
from pymc_gedgamma.inference.chains import Chains
from pymc_gedgamma.inference.diagnostics import convergence, pareto_shape
from pymc_gedgamma.inference.mode import find_peaks
from pymc_gedgamma.inference.proposal import ModeMixture, StudentTMixture, fit_proposal
from pymc_gedgamma.inference.sampling import by_metropolis, sample
from pymc_gedgamma.inference.settings import Settings
from pymc_gedgamma.inference.target import Target


class Funnel(Target):
    """x is the log of a gamma variable, and y is normal with deviation exp(pinch * x)."""

    def __init__(self, size, pinch, shape=2.0):
        self.start, self.width = np.full(size, 0.1), np.ones(size)
        self.pinch, self.shape = pinch, shape

    def logp(self, z):
        x, y = z[:, 0], z[:, 1:]
        with np.errstate(all="ignore"):
            squares = (y**2).sum(axis=1) * np.exp(-2 * self.pinch * x)
            return (self.shape - self.pinch * y.shape[1]) * x - np.exp(x) - squares / 2

    def logp_and_gradient(self, z):
        pull = z[1:] * np.exp(-2 * self.pinch * z[0])
        first = self.shape - np.exp(z[0]) + self.pinch * (pull @ z[1:] - len(pull))
        return float(self.logp(z[None])[0]), np.r_[first, -pull]

    def values(self, z):
        return {"x": z[:, 0], "y": z[:, 1] * np.exp(-self.pinch * z[:, 0])}


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_draws_have_the_known_law_into_the_tails(sampler):
    draws = 25_000 if sampler == "auto" else 2500
    settings = Settings(draws, sampler=sampler, target_accept=0.98)  # As a funnel needs.
    chains = sample(Funnel(3, 0.3), settings, np.random.SeedSequence(1), 1)
    assert chains.sampler == ("metropolis" if sampler == "auto" else "nuts")
    assert not chains.problems()
    for name, law in {"x": stats.loggamma(2), "y": stats.norm()}.items():
        for p in (0.002, 0.02, 0.5, 0.98, 0.998):
            error = np.sqrt(p * (1 - p) / chains.ess)
            assert np.mean(chains.values[name] < law.ppf(p)) == pytest.approx(p, abs=4 * error)


def test_nuts_takes_over_when_the_proposal_is_poor(monkeypatch):
    monkeypatch.setattr(Adaptation, "refit", fixed_proposal(0.25))
    chains = sample(Funnel(3, 0.0), Settings(400, 200, 2), np.random.SeedSequence(1), 1)
    assert (chains.sampler, chains.pareto_k) == ("nuts", None)
    assert "NUTS ran too" in chains.problems()[0]
    assert chains.values["y"].std() == pytest.approx(1, rel=0.15)


def test_proposal_follows_a_hierarchy_whose_members_are_well_known():
    rng = np.random.default_rng(0)
    log_spread, typical = rng.normal(0, 0.5, (24_000, 1)), rng.normal(size=(24_000, 1))
    own = stats.norm(-typical / np.exp(log_spread), 0.3 / np.exp(log_spread))
    z = np.c_[log_spread, typical, own.rvs((24_000, 3), rng)]
    logp = stats.norm.logpdf(z[:, :2], 0, [0.5, 1]).sum(axis=1) + own.logpdf(z[:, 2:]).sum(axis=1)
    log_weights = (logp - fit_proposal(z[:4000], np.ones(4000)).logpdf(z))[4000:]
    # A chain seldom enters where the weight is high, and so misses that share of the law.
    assert np.mean(log_weights > np.log(10)) < 0.02


def test_proposal_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    points = np.c_[stats.loggamma(1).rvs(3000, rng), rng.normal(size=3000)]
    proposal = fit_proposal(points, np.ones(3000))
    z = proposal.draw(200_000, rng)
    weights = np.exp(stats.norm.logpdf(z, -0.5, 0.8).sum(axis=1) - proposal.logpdf(z))
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(z)))


def test_each_kind_of_poor_convergence_is_reported():
    x, calm = np.random.default_rng(0).normal(size=(4, 500)), np.zeros((4, 500), bool)

    def report(x, diverging=calm):
        return " ".join(Chains("nuts", {"x": x}, {"diverging": diverging}).problems())

    assert report(x) == ""
    assert "R-hat" in report(x + np.arange(4)[:, None])
    assert "effective sample size" in report(np.repeat(x[:, :20], 25, axis=1))
    assert "diverged" in report(x, x > 3)


class TwoModes(Target):
    """A narrow mode with 70% of the mass, far from a wide one."""

    start, width = np.zeros(3), np.ones(3)

    def starts(self):
        return np.array([self.start, self.start + 8])

    def logp(self, z):
        wide, narrow = (stats.norm.logpdf(z, *x).sum(axis=1) for x in [(0, 1), (9, 0.2)])
        return np.logaddexp(np.log(0.3) + wide, np.log(0.7) + narrow)

    def values(self, z):
        return {"x": z[:, 0]}


def test_each_mode_gets_its_mass():
    chains = sample(TwoModes(), Settings(), np.random.SeedSequence(1), 1)
    assert not chains.problems()
    assert np.mean(chains.values["x"] > 5) == pytest.approx(0.7, abs=4 * 0.46 / chains.ess**0.5)


def test_nuts_says_when_it_misses_a_mode():
    chains = sample(TwoModes(), Settings(100, 100, 1, "nuts"), np.random.SeedSequence(1), 1)
    assert "another mode" in chains.problems()[0]


def fixed_proposal(deviation):
    def refit(self, beta=1.0):
        roots = deviation * np.eye(3)[None]
        law = StudentTMixture(np.ones(1), np.zeros((1, 3)), roots, np.full(1, 300.0))
        self.proposal = ModeMixture(np.ones(1), [law])

    return refit


def test_thin_tails_fail_the_diagnostics(monkeypatch):
    monkeypatch.setattr(Adaptation, "refit", fixed_proposal(0.25))
    target, root = Funnel(3, 0.0), np.random.SeedSequence(1)
    chains = by_metropolis(target, find_peaks(target), Settings(200), root)
    assert chains.pareto_k > 0.7
    assert "Pareto k" in chains.problems()[0]


def test_a_mode_that_the_proposal_has_lost_fails_the_diagnostics(monkeypatch):
    monkeypatch.setattr(Adaptation, "refit", fixed_proposal(1.2))
    root = np.random.SeedSequence(1)
    chains = by_metropolis(TwoModes(), find_peaks(TwoModes()), Settings(), root, schedule=[1])
    assert chains.pareto_k < 0.7  # The weights of the one mode look perfect.
    assert "misses about" in chains.problems()[0]


def test_diagnostics_are_arvizs():
    noise = np.random.default_rng(0).normal(size=(3, 4, 500))
    x = np.array([noise[0].round(1), lfilter([1], [1, -0.8], noise[1]), noise[2] + np.c_[:4] / 4])
    for own, (bulk, tail, rhat) in zip(x, np.transpose(convergence(x)), strict=True):
        assert bulk == pytest.approx(float(az.ess(own, method="bulk")), rel=0.01)
        assert tail == pytest.approx(float(az.ess(own, method="tail", prob=0.05)), rel=0.01)
        assert rhat == pytest.approx(float(az.rhat(own)), abs=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(400_000, random_state=0)
    assert pareto_shape(np.log(weights)) == pytest.approx(shape, abs=0.15)


@pytest.mark.parametrize(
    ("weights", "k", "objects"), [(500, 0.62, False), (500, 0.68, True), (4000, 0.68, False)]
)
def test_the_limit_on_pareto_k_follows_the_number_of_weights(weights, k, objects):
    stats = {"lp": np.zeros((4, 125))}
    chains = Chains("metropolis", {}, stats, pareto_k=k, weight_count=weights)
    assert bool(chains.objections) == objects
