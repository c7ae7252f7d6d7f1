"""Rows with their vectors, in this process or on Dask workers, behind one interface."""
