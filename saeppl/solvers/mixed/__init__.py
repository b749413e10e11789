"""The normal linear model with clusters, random slopes or a model for the error variance.

It also covers the plain nested-error model, but `nested_error` fits that by a search over one variance ratio.
"""
