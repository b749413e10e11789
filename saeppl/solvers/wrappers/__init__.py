"""Solvers that wrap another one, to transform the response or to rename the effect's parameters."""
