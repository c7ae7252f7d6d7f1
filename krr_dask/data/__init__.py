"""Any input as checked, named, aligned row chunks."""
