"""Read and check tables, match areas and apply the formula."""
