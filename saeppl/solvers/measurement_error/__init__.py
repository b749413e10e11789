"""The exact solver for area-level models whose covariates are measured with error."""
