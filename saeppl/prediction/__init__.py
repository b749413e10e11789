"""From parameters and a population to the distribution of each area's indicators."""
