"""Fitting one series, a model block, many series or a portfolio."""
