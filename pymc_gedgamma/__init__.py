"""Bayesian stochastic volatility for PyMC, with the volatility integrated out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .backtesting.schedule import backtest
    from .backtesting.scores import compare_backtests
    from .checking.approximation import check_approximation
    from .checking.debiasing import debias
    from .checking.evidence import bayes_factor, log_marginal_likelihood
    from .checking.posterior_predictive import sample_posterior_predictive
    from .data.example import load_exchange_rates
    from .data.ranges import range_volatility
    from .data.readers.files import read_returns
    from .data.returns import log_returns
    from .distribution import GEDGammaSV, RealizedGEDGammaSV
    from .filtering.pointwise import compute_log_likelihood, residuals
    from .filtering.smoothing import smooth
    from .filtering.states import filter_states
    from .fitting.blocks import sample
    from .fitting.lfo import lfo_wrapper
    from .fitting.many import fit_many
    from .fitting.portfolio import fit_portfolio
    from .fitting.single import build_model, find_mode, fit
    from .forecasting.correlations import correlations, covariance
    from .forecasting.forecasts import forecast, forecast_volatility
    from .forecasting.risk import value_at_risk
    from .plots import (
        plot_backtest,
        plot_correlations,
        plot_forecast,
        plot_residuals,
        plot_seasonality,
        plot_volatility,
    )
    from .reporting.overview import summary
    from .simulation import simulate

# Names load on first use, so that the command and worker processes need not wait for PyMC.
_MODULES = {
    "data.example": ["load_exchange_rates"],
    "data.readers.files": ["read_returns"],
    "data.ranges": ["range_volatility"],
    "data.returns": ["log_returns"],
    "distribution": ["GEDGammaSV", "RealizedGEDGammaSV"],
    "reporting.overview": ["summary"],
    "plots": [
        "plot_backtest",
        "plot_correlations",
        "plot_forecast",
        "plot_residuals",
        "plot_seasonality",
        "plot_volatility",
    ],
    "checking.approximation": ["check_approximation"],
    "forecasting.correlations": ["correlations", "covariance"],
    "checking.debiasing": ["debias"],
    "checking.evidence": ["bayes_factor", "log_marginal_likelihood"],
    "forecasting.forecasts": ["forecast", "forecast_volatility"],
    "checking.posterior_predictive": ["sample_posterior_predictive"],
    "filtering.pointwise": ["compute_log_likelihood", "residuals"],
    "forecasting.risk": ["value_at_risk"],
    "filtering.states": ["filter_states"],
    "filtering.smoothing": ["smooth"],
    "simulation": ["simulate"],
    "backtesting.schedule": ["backtest"],
    "fitting.blocks": ["sample"],
    "fitting.single": ["build_model", "find_mode", "fit"],
    "fitting.lfo": ["lfo_wrapper"],
    "fitting.many": ["fit_many"],
    "fitting.portfolio": ["fit_portfolio"],
    "backtesting.scores": ["compare_backtests"],
}
__all__ = [
    "GEDGammaSV",
    "RealizedGEDGammaSV",
    "backtest",
    "bayes_factor",
    "build_model",
    "check_approximation",
    "compare_backtests",
    "compute_log_likelihood",
    "correlations",
    "covariance",
    "debias",
    "filter_states",
    "find_mode",
    "fit",
    "fit_many",
    "fit_portfolio",
    "forecast",
    "forecast_volatility",
    "lfo_wrapper",
    "load_exchange_rates",
    "log_marginal_likelihood",
    "log_returns",
    "plot_backtest",
    "plot_correlations",
    "plot_forecast",
    "plot_residuals",
    "plot_seasonality",
    "plot_volatility",
    "range_volatility",
    "read_returns",
    "residuals",
    "sample",
    "sample_posterior_predictive",
    "simulate",
    "smooth",
    "summary",
    "value_at_risk",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pymc-gedgamma")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
