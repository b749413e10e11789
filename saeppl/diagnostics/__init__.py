"""Checks of a fit against its survey, and of a population against the survey."""
