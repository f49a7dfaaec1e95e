"""What follows a fit: states, forecasts, risk, evidence and checks."""
