"""What the filter says of one series: its states, one-step laws, residuals and paths."""
