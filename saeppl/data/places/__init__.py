"""Where and when the areas lie: boundaries, neighbours and times."""
