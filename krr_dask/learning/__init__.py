"""Learning a kernel and its ridge from small blocks of neighbouring rows."""
