"""Frames of pandas, Dask, Polars and Arrow, through the encoder that files go through."""
