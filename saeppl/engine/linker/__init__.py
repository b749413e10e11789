"""Turns a PyTensor graph into a fast function, and checks it against PyTensor's own evaluation."""
