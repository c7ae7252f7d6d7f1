"""Thresholds under which a small table takes the paths of a large one."""

from dataclasses import replace


def planned(model, **thresholds):
    """The estimator, whose fits are now planned by these `Thresholds`."""
    model._thresholds = replace(model._thresholds, **thresholds)
    return model


def as_if_large(model, **thresholds):
    """A budget may then lead to a model in parts from a hundred rows on."""
    return planned(model, min_subset_table=100, max_direct_rows=100, **thresholds)


def with_own_budget(model, entries_a_row, **thresholds):
    """Then "auto" fits a few thousand rows in parts, with `entries_a_row` for every two cores."""
    rules = {"exact_work": 0, "min_exact_rows": 0, "entries_a_row": entries_a_row}
    return as_if_large(model, **rules, **thresholds)
