"""The logistic model with one normal effect for each area."""
