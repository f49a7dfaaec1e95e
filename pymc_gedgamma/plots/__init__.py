"""Matplotlib views of the results."""

from .diagnostics import plot_residuals
from .forecasts import plot_backtest, plot_forecast
from .portfolios import plot_common_volatility, plot_correlations
from .volatility import plot_seasonality, plot_volatility

__all__ = [
    "plot_backtest",
    "plot_common_volatility",
    "plot_correlations",
    "plot_forecast",
    "plot_residuals",
    "plot_seasonality",
    "plot_volatility",
]
