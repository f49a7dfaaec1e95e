"""Which places along a ridge get a part of the proposal."""

import numpy as np
import pytest

from pymc_gedgamma.inference.adaptation import Adaptation
from pymc_gedgamma.inference.mode import Peak
from pymc_gedgamma.inference.target import Target

SIZE = 12
AXES = np.eye(SIZE)


class Bumps(Target):
    """A standard normal distribution, with a share of its mass moved far along the first axis."""

    start, width = np.zeros(SIZE), np.ones(SIZE)

    def __init__(self, share):
        self.share = share

    def logp(self, z):
        near, far = (-((z - centre) ** 2).sum(axis=1) / 2 for centre in (0, 30 * AXES[0]))
        return np.logaddexp(near, far + np.log(self.share))

    def values(self, z):
        return {"z": z}


@pytest.mark.parametrize(("share", "parts"), [(1e-12, 1), (0.1, 2)])
def test_only_a_place_with_mass_out_of_reach_gets_its_own_part(share, parts):
    adaptation = Adaptation(
        Bumps(share), [Peak(np.zeros(SIZE), AXES, 0.0)], np.random.default_rng(1)
    )
    with np.errstate(all="ignore"):
        adaptation.learn(2000)
        adaptation.explore([Peak(x, AXES, 0.0) for x in (*4 * AXES[1:], 30 * AXES[0])], 6000)
    assert len(adaptation.proposal.parts) == parts
    far = np.mean(adaptation.proposal.draw(20_000, np.random.default_rng(2))[:, 0] > 15)
    assert far == pytest.approx(share / (1 + share), abs=0.02)
