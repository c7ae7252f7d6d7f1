"""Dask only: connections, liveness, launching, and what a worker may use of its machine."""
