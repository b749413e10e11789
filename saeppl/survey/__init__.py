"""Design-based estimates and their variances, the smoothing of those variances, and benchmarking."""
