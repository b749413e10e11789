"""Fits that bound the influence of outliers, for the Fay-Herriot and nested-error models."""
