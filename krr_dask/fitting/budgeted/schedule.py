"""Pure functions that divide a budget between a subset, the search for terms, and the cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.parts.rounds import (
    LARGEST_LEAF,
    LEAF_SIZES,
    MAX_TREES,
    balanced_leaf,
    coefficient_type,
    tree_cost,
)
from krr_dask.parts.trees import LeafTerm

SUBSET_PASSES = 10  # the time of a subset's solve, which is less accurate than a whole one
FIRST_SHARE = 0.07  # of the work, at least, for the first subset and its residuals
TELLING_SUBSET = 1 / 16  # of the rows. A smaller one would slow each prediction, and gain little.
GROWN_SHARE = 0.65  # the same for a second, where more rows gain more than a correction does
TRUSTED_SLOPE = 0.7  # the error falls ever more slowly with the rows, so its trend is discounted
MIN_SUBSET = 16  # rows
SEARCH_SHARE = 0.18  # of the time, for finding terms
SEARCHED_ROWS_A_SECOND = 25_000  # for each second of the search
MIN_TREES = 6  # for each row. With time for fewer, it is better to leave rows out.
ROUNDS_A_HALVING, MAX_ROUNDS = 1.75, 8  # see `trees_needed`
WORTHWHILE_GAIN = 0.08  # of the loss, over the number of trees: what a term must save
MOVING_SECONDS = 1e-7  # for one feature of a row on one lane: its residual, and into its cell
MANY_CELLS, MANY_CELL_ROWS = 40, 20_000_000  # so that a first query reads little of a large model
MIN_CELL_ROWS = 2**15  # smaller cells would lose more than another worker gains


class Costs(NamedTuple):
    """What is left, and what the workers have been measured to do."""

    seconds: float
    entries: float
    rate: float  # entries of the problem's kernel a second, on all the workers
    lanes: int
    n_rows: int
    read_seconds: float  # for all the rows, once
    n_features: int = 8
    n_at_hand: int = 0  # of the rows: those that the survey drew, which need no other read
    slowness: float = 1.0  # of a lane at trees, against `tree_cost`
    n_columns: float = 8  # of a term
    n_trees: int = 2 * MIN_TREES  # that a row needs

    @property
    def work(self) -> float:
        return min(self.entries, self.seconds * self.rate)


def _row_seconds(costs: Costs, n_trees: int, subset_size: int) -> float:
    trees = n_trees * costs.slowness * float(tree_cost(balanced_leaf(n_trees), costs.n_columns))
    return (trees + MOVING_SECONDS * costs.n_features) / costs.lanes + subset_size / costs.rate


def trees_needed(n_terms: int, loss_share: float) -> int:
    """For terms that leave this share of the loss.

    The more they explain, the more each is the others' noise, and the more rounds tell them apart.
    """
    rounds = min(1 - ROUNDS_A_HALVING * math.log2(max(loss_share, 1e-9)), MAX_ROUNDS)
    return min(max(round(n_terms * rounds), MIN_TREES), MAX_TREES)


def first_share(costs: Costs) -> float:
    """Of what is left, for the first subset. It takes the time that the cells have no need of."""
    trees = MAX_TREES * float(tree_cost(LARGEST_LEAF, costs.n_columns))
    row_seconds = (trees + MOVING_SECONDS * costs.n_features) / costs.lanes
    needed = costs.n_rows * row_seconds + costs.read_seconds
    spare = min(1 - SEARCH_SHARE - needed / max(costs.seconds, 1e-9), GROWN_SHARE)
    is_ample = spare > FIRST_SHARE and costs.seconds * costs.rate <= costs.entries
    is_telling = is_ample and subset_size(costs, spare) >= TELLING_SUBSET * costs.n_rows
    return spare if is_telling else FIRST_SHARE


def rows_to_correct(costs: Costs, subset_size: int) -> int:
    """As many as can each get a residual, and enough trees."""
    row_seconds = _row_seconds(costs, costs.n_trees, subset_size)
    by_reading = (costs.seconds - costs.read_seconds) / row_seconds
    by_time = max(by_reading, min(costs.n_at_hand, costs.seconds / row_seconds))
    by_entries = costs.entries / (subset_size + int(LEAF_SIZES[0]))
    return int(max(0, min(costs.n_rows, by_time, by_entries)))


def terms_to_keep(costs: Costs, gains: Sequence[float]) -> int:
    """Of terms with these descending gains. Each takes its turns from the others."""
    counts = range(MIN_TREES, MAX_TREES + 1)
    paid = (n for n in counts if costs.n_rows * _row_seconds(costs, n, 0) <= costs.seconds)
    least = WORTHWHILE_GAIN / max(paid, default=MIN_TREES)
    return max(1, sum(gain >= least for gain in gains))


def subset_size(costs: Costs, share: float) -> int:
    """The largest that can be solved, and taken from the corrected rows, with this share."""
    rest = costs._replace(seconds=(1 - share) * costs.seconds)
    rows = rows_to_correct(rest, 0)
    work = share * costs.work
    # The root of SUBSET_PASSES·m² + rows·m = work.
    size = (math.sqrt(rows**2 + 4 * SUBSET_PASSES * work) - rows) / (2 * SUBSET_PASSES)
    return min(max(int(size), MIN_SUBSET), costs.n_rows)


def should_grow(losses: dict[int, float], size: int, corrected_share: float) -> bool:
    """Whether a subset of this size should beat a correction, which left this share of the loss.

    `losses` holds the held-out losses of two smaller subsets, by their sizes.
    """
    small = min(losses)
    large = max(losses)
    if size < 1.5 * large or small == large or not min(losses.values()):
        return False
    slope = math.log(losses[large] / losses[small]) / math.log(large / small)
    return bool((size / large) ** (TRUSTED_SLOPE * slope) < corrected_share)


def cell_row_bytes(n_columns: int, terms: Sequence[LeafTerm], n_targets: int) -> int:
    """What a row of a solved cell takes, at most."""
    coefficient = max(np.dtype(coefficient_type(term)).itemsize for term in terms)
    return 4 * n_columns + MAX_TREES * (4 + coefficient * n_targets)


def in_full_cells(n_rows: int, n_workers: int, max_rows: int) -> int:
    """Of rows that are only a part of the data. A few more would make every cell smaller."""
    turn = n_workers * max_rows
    return min(n_rows, max(1, round(n_rows / turn)) * turn)


def cell_count(n_rows: int, n_workers: int, max_rows: int) -> int:
    """As few as fit in a worker's memory and keep all the workers busy to the end."""
    count = math.ceil(n_rows / max_rows)
    if n_rows >= MANY_CELL_ROWS:
        count = max(count, MANY_CELLS)
    busy = n_workers * math.ceil(count / n_workers)
    return max(count, min(busy, n_rows // MIN_CELL_ROWS), 1)
