"""The nested-error model that learns its transformation and errors, and how areas differ."""
