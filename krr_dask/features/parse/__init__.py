"""From raw values to numbers, times and labels."""
