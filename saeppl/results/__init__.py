"""Labelled results: tables, plots, files and the report."""
