"""Maximises a likelihood over unbounded coordinates."""
