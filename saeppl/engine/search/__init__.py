"""Sets up the search for a graph's maximum likelihood: its coordinates, starting values and penalties."""
