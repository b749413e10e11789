"""Threads, Dask clusters, progress displays and Ctrl-C."""
