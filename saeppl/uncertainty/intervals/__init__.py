"""The interval methods, one in each file."""
