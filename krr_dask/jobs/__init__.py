"""From datasets to models, predictions and reports: the work behind the commands."""
