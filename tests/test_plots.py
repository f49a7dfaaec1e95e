import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import constant_model
from reference import P

import pymc_gedgamma as gg


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_volatility_is_drawn_on_the_users_dates(mark_fit, mark):
    ax = plt.subplots()[1]
    assert gg.plot_volatility(mark_fit, ax=ax, units="$ per $") is ax
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), mark.index)
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), gg.smooth(mark_fit, paths=False)["volatility"]
    )
    assert ax.get_ylabel() == "Volatility ($ per $)"
    from_paths = gg.plot_volatility(gg.smooth(mark_fit, random_seed=1), returns=mark)
    np.testing.assert_allclose(from_paths.lines[0].get_ydata(), ax.lines[0].get_ydata(), rtol=0.02)


def test_a_batch_needs_a_choice(mark):
    model = constant_model(np.stack([mark, 10 * mark]), **P)
    for plot in (gg.plot_volatility, gg.plot_forecast, gg.plot_residuals):
        with pytest.raises(ValueError, match="series="):
            plot({}, model=model)
    assert np.mean(gg.plot_volatility({}, model=model, series=1).lines[0].get_ydata()) > 3


def test_forecast_fan(mark_fit):
    paths = gg.forecast(mark_fit, 5, random_seed=1)
    ax = gg.plot_forecast(paths, variable="returns")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), paths["returns"].median(["chain", "draw"]))
    assert len(ax.collections) == 3


def test_residual_panels(full_fit):
    histogram, qq, correlation = gg.plot_residuals(full_fit, lags=10)
    assert len(qq.lines[1].get_ydata()) == 596
    assert sum(bar.get_height() for bar in histogram.patches[:20]) == pytest.approx(20)
    assert len(correlation.containers[0]) == 10


def test_breaches_are_marked(mark):
    result = gg.backtest(mark, start=300, estimate="mode", level=[0.01, 0.05], progressbar=False)
    marked = gg.plot_backtest(result, level=0.05).lines[1].get_ydata()
    np.testing.assert_array_equal(marked, mark[300:][(result["pit"] < 0.05).to_numpy()])


def test_annualised_volatility_and_the_slow_component(mark):
    states = gg.smooth(gg.fit(mark, components=2, random_seed=1, progressbar=False), paths=False)
    ax = gg.plot_volatility(states, annualize=True)
    for line, name in zip(ax.lines, ("volatility", "slow_volatility"), strict=True):
        np.testing.assert_allclose(line.get_ydata(), states[name] * 252**0.5)
    assert "252" in ax.get_ylabel()
