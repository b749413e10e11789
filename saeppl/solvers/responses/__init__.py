"""The distributions of units' responses given their effects."""
