"""Choosing the kernel and alpha: as they are given, by a search, or by learning them."""
