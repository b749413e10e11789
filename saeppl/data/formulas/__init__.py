"""Reads a formula, and codes a table's columns as a model matrix."""
