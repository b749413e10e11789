"""Solves a graph with several effects, by Laplace's approximation and quadrature about its mode."""
