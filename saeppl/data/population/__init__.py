"""Read the population: a census of units, a table of area means, or a table of areas."""
