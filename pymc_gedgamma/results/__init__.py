"""ArviZ results: writing a fit into one, and reading its record back."""
