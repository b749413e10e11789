"""What the survey design adds to a model: weights, and selection that depends on the response."""
