"""Fit an area-level model with a link from the first two moments of its response."""
