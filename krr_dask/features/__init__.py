"""Turning columns into numbers. It works on Arrow batches, and knows no files."""
