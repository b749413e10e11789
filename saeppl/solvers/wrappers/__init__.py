"""Solvers that wrap another one, to transform the response or to take another variable as the area effect."""
