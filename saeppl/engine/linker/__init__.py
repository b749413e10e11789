"""Turns a PyTensor graph into a fast function, and holds it to PyTensor's own evaluation."""
