"""The exact solver for the gamma-gamma model."""
