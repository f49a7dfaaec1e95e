"""Containers, dates and the checks on returns and bars. `readers` reads files."""
