"""The one set of rules for doubtful data, in a fit and among new days."""
