"""The built-in models: PyMC declarations, and exact formulas where they exist."""
