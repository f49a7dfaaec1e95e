"""Checks on a fit: replicas, the evidence, and the gamma filter's approximation."""
