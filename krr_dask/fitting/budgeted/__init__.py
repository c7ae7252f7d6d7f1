"""The best model that a budget pays for, when it can't pay for the whole solve."""
