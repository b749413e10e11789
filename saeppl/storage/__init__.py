"""The stored format of fits and results, which docs/saving.md describes."""
