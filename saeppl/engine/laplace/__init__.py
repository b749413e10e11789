"""Solves a graph with several effects, by Laplace's approximation and quadrature about its mode.

A "score" here is a standard normal variable behind one entry of an effect (see `standard_form`). Only `area_scores`
uses the word for a gradient. The solver in `saeppl.solvers.dependent.graph` reads its graphs with these modules too.
"""
