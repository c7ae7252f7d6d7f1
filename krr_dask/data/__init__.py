"""Any input as validated row chunks, and the stores that hold them."""
