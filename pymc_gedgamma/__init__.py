"""Bayesian stochastic volatility for PyMC, with the volatility integrated out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .data.example import load_exchange_rates
    from .data.ranges import range_volatility
    from .data.readers.files import read_returns
    from .data.returns import log_returns
    from .distribution import GEDGammaSV, RealizedGEDGammaSV
    from .plots import (
        plot_backtest,
        plot_correlations,
        plot_forecast,
        plot_residuals,
        plot_volatility,
    )
    from .posterior.approximation import check_approximation
    from .posterior.correlations import correlations, covariance
    from .posterior.evidence import bayes_factor, log_marginal_likelihood
    from .posterior.forecasts import forecast, forecast_volatility
    from .posterior.overview import summary
    from .posterior.pointwise import compute_log_likelihood, residuals
    from .posterior.replicas import sample_posterior_predictive
    from .posterior.risk import value_at_risk
    from .posterior.smoothing import smooth
    from .posterior.states import filter_states
    from .simulation import simulate
    from .workflow.backtesting import backtest
    from .workflow.blocks import sample
    from .workflow.fitting import build_model, find_mode, fit
    from .workflow.lfo import lfo_wrapper
    from .workflow.many import fit_many
    from .workflow.portfolio import fit_portfolio
    from .workflow.scores import compare_backtests

# Names load on first use, so that the command and worker processes need not wait for PyMC.
_MODULES = {
    "data.example": ["load_exchange_rates"],
    "data.readers.files": ["read_returns"],
    "data.ranges": ["range_volatility"],
    "data.returns": ["log_returns"],
    "distribution": ["GEDGammaSV", "RealizedGEDGammaSV"],
    "posterior.overview": ["summary"],
    "plots": [
        "plot_backtest",
        "plot_correlations",
        "plot_forecast",
        "plot_residuals",
        "plot_volatility",
    ],
    "posterior.approximation": ["check_approximation"],
    "posterior.correlations": ["correlations", "covariance"],
    "posterior.evidence": ["bayes_factor", "log_marginal_likelihood"],
    "posterior.forecasts": ["forecast", "forecast_volatility"],
    "posterior.replicas": ["sample_posterior_predictive"],
    "posterior.pointwise": ["compute_log_likelihood", "residuals"],
    "posterior.risk": ["value_at_risk"],
    "posterior.states": ["filter_states"],
    "posterior.smoothing": ["smooth"],
    "simulation": ["simulate"],
    "workflow.backtesting": ["backtest"],
    "workflow.blocks": ["sample"],
    "workflow.fitting": ["build_model", "find_mode", "fit"],
    "workflow.lfo": ["lfo_wrapper"],
    "workflow.many": ["fit_many"],
    "workflow.portfolio": ["fit_portfolio"],
    "workflow.scores": ["compare_backtests"],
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
