"""The record of a fit: written to an ArviZ result, and read from one or from a PyMC model."""
