"""Exact solvers for the normal nested-error model."""
