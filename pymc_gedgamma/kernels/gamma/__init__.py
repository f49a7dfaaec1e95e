"""The gamma filter. `step` has its formulas, which all the other modules call."""
