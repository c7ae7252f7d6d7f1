"""Exact kernel ridge regression for data too large for one machine."""

__version__ = "0.1.0"
