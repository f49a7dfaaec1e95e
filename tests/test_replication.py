import numpy as np
import pytest

from replication import case_study, simulation


@pytest.mark.thorough
def test_pound_dollar_figures(pound):
    ours, _ = case_study.study(pound, draws=500)
    for key in ("median", "standard deviation", "skewness", "kurtosis"):
        assert ours[key] == pytest.approx(case_study.PAPER[key][0], rel=0.005), key
    for name in ("GED", "normal"):
        key = f"{name}: log likelihood at the mode"
        assert 1.7 < ours[key] - case_study.PAPER[key][0] < 2.1
    assert ours["GED: log marginal likelihood"] == pytest.approx(-957.79, abs=0.1)
    assert ours["normal: log marginal likelihood"] == pytest.approx(-950.10, abs=0.1)
    for key, mode in {"alpha": -0.028, "phi": 0.978, "sigma2": 0.019, "r": 1.884}.items():
        found, _, low, high = ours[f"GED: `{key}`"]
        assert found == pytest.approx(mode, abs=0.05 * (high - low)), key
    np.testing.assert_allclose(ours["GED: in-sample SRMSE, MAE"], (1.15, 0.48), rtol=0.05)
    np.testing.assert_allclose(ours["GED: out-of-sample SRMSE, MAE"], (1.88, 1.27), rtol=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("block", ["normal", "laplace-sqrt"])
def test_a_reduced_table_1(block):
    found = simulation.modes(block, 10, 0.95, "ged", 60)
    paper = simulation.PAPER.loc[block.removesuffix("-sqrt"), 10, 0.95, "ged", "mean"]
    assert found.notna().all(axis=None)
    # The paper's modes sit nearer the truth than a global search finds, so allow one deviation.
    assert ((found.mean() - paper).abs() < found.std()).all()
