"""What the filter says of one series: its states, one-step distributions, residuals and paths."""
