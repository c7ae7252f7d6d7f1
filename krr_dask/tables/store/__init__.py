"""Datasets and prediction files."""
