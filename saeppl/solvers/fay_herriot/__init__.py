"""Exact solvers and analytic MSEs for the Fay-Herriot model."""
