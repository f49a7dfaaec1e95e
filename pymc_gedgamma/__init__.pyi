# The public names. lazy_loader reads this file, and so do type checkers and editors.
from .backtesting.schedule import backtest as backtest
from .backtesting.scores import compare_backtests as compare_backtests
from .checking.approximation import check_approximation as check_approximation
from .checking.evidence import bayes_factor as bayes_factor
from .checking.evidence import log_marginal_likelihood as log_marginal_likelihood
from .checking.posterior_predictive import (
    sample_posterior_predictive as sample_posterior_predictive,
)
from .data.example import load_exchange_rates as load_exchange_rates
from .data.ranges import range_volatility as range_volatility
from .data.readers.files import read_returns as read_returns
from .data.returns import log_returns as log_returns
from .distribution import GEDGammaSV as GEDGammaSV
from .distribution import RealizedGEDGammaSV as RealizedGEDGammaSV
from .filtering.pointwise import compute_log_likelihood as compute_log_likelihood
from .filtering.pointwise import residuals as residuals
from .filtering.smoothing import smooth as smooth
from .filtering.states import filter_states as filter_states
from .fitting.blocks import sample as sample
from .fitting.debiasing import debias as debias
from .fitting.lfo import lfo_wrapper as lfo_wrapper
from .fitting.many import fit_many as fit_many
from .fitting.portfolio import fit_portfolio as fit_portfolio
from .fitting.single import build_model as build_model
from .fitting.single import find_mode as find_mode
from .fitting.single import fit as fit
from .forecasting.correlations import correlations as correlations
from .forecasting.correlations import covariance as covariance
from .forecasting.forecasts import forecast as forecast
from .forecasting.forecasts import forecast_volatility as forecast_volatility
from .forecasting.risk import value_at_risk as value_at_risk
from .plots.diagnostics import plot_residuals as plot_residuals
from .plots.forecasts import plot_backtest as plot_backtest
from .plots.forecasts import plot_forecast as plot_forecast
from .plots.portfolios import plot_common_volatility as plot_common_volatility
from .plots.portfolios import plot_correlations as plot_correlations
from .plots.volatility import plot_seasonality as plot_seasonality
from .plots.volatility import plot_volatility as plot_volatility
from .reporting.overview import summary as summary
from .simulation import simulate as simulate

__version__: str
