"""The interval methods."""
