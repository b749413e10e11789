"""Simulation studies: draw a population, sample it, estimate, and compare with the truth."""
