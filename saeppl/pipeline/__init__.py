"""Runs one call of `predict`, from its arguments to its table of results."""
