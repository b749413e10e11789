"""Read a formula, and turn a table's columns into a design matrix."""
