"""Writing, reading and migrating a stored fit."""
