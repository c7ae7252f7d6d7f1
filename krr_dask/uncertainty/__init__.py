"""Variances, calibration, intervals and probabilities."""
