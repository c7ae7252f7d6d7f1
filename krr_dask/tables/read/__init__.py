"""From files to rows of raw values."""
