"""The normal linear model with clusters, random slopes or a model for the error variance."""
