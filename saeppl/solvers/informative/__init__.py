"""Models for surveys whose chances of selection depend on the response."""
