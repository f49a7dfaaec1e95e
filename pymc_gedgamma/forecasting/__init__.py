"""Forecasts for one series or a portfolio: paths, volatility, covariance and risk."""
