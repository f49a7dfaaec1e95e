"""Modes and samplers for any density of a few dimensions. It knows nothing of volatility."""
