"""Estimating what joins a portfolio's series."""
