"""A case for every combination of some values, shared among processes or among groups of ranks."""
