"""Reads a PyMC graph: its effects, parameters, observed columns and densities."""
