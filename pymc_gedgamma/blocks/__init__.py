"""A user's PyMC model: its graph, its record, and its posterior as the samplers take it."""
