"""Choose a model's covariates: read the candidates, screen them against a census, and search among them."""
