"""Labelled results: tables and plots."""
