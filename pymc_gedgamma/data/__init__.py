"""Checking returns, reading files, and the example data."""
