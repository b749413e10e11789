"""Models whose areas depend on each other, through one long vector of normal effects with a sparse precision."""
