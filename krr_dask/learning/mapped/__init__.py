"""Learning a map of the features together with the kernel that applies to them."""
