"""Checks on a fit: predictive draws, the evidence, and the gamma filter's approximation."""
