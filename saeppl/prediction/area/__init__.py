"""The distribution of θ under an area-level model."""
