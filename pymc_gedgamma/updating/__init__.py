"""Adding new days and a horizon to a fit."""
