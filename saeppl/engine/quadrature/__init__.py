"""Solves a graph that has one effect for each area, by adaptive quadrature."""
