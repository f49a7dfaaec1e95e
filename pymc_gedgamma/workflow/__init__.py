"""Default priors, and fitting one series, many, or one window after another."""
