"""Dask only: connections, liveness and launching."""
