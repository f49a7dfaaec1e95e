"""Forecasts out of sample, their scores, and tests of their coverage."""
