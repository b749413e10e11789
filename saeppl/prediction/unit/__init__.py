"""The distribution of each area's indicators under a unit-level model."""
