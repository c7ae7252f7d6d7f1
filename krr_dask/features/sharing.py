"""When a number is no longer one person's, so that a model's description may hold it."""

MIN_SHARING_ROWS = 10  # that have the number, or that it is the mean of
