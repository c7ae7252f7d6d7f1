"""Pure functions that divide a budget between the trend, the leaves and the terms."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from krr_dask.fitting.thresholds import Thresholds
from krr_dask.parts.leaf_growing import N_TREES
from krr_dask.parts.leaf_solving import USUAL_PASSES, LeafCosts
from krr_dask.parts.rounds import (
    LEAF_SIZES,
    MAX_TREES,
    balanced_leaf,
    coefficient_type,
    tree_cost,
)
from krr_dask.parts.trees import LeafTerm

TREND_SHARE = 0.15  # of the work, at most, for the trend and its residuals
STEP_SHARE = 0.02  # the same for the step functions of its columns
LANDMARK_COUNTS = np.geomspace(8, 2**14, 45).round().astype(int)
TREND_READING_SHARE = 0.05  # of the time, at most, for more rows than the survey drew
MIN_ROWS_EACH = 4  # for a feature of the trend
MAX_ROWS_EACH = 100  # in the sample, whose Hessian is then good to a tenth
MAX_GRADIENT_ROWS_EACH = 2_048  # More would gain under 0.05% of the loss.
GRADIENT_SHARE = 0.1  # of the work, at most
MIN_LEAF_ENTRIES = 750  # for each row. With fewer, it is better to leave rows out.
MIN_FACTORED = 2_048  # rows of a leaf, if memory allows. ASkotch has more overhead than that.
AMPLE_SHARE = 0.125  # of the work; see `ample_leaf`
MIN_AMPLE_ROWS = 1_024
MIN_PART_SHARE = 0.03  # of the cells' work, below which the leaves or the terms are left out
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
    entry_flops: float = 50  # of a factorization, that take as long as one entry
    n_landmarks: int = 0
    trend_reads: float = 1.0  # of its sample

    @property
    def work(self) -> float:
        return min(self.entries, self.seconds * self.rate)

    def times(self, share: float) -> Self:
        share = max(share, 1e-9)  # of what may be infinite
        return self._replace(seconds=share * self.seconds, entries=share * self.entries)


def _row_seconds(costs: Costs, n_trees: int) -> float:
    trees = n_trees * costs.slowness * float(tree_cost(balanced_leaf(n_trees), costs.n_columns))
    return (
        trees + MOVING_SECONDS * costs.n_features
    ) / costs.lanes + costs.n_landmarks / costs.rate


def trees_needed(n_terms: int, loss_share: float) -> int:
    """For terms that leave this share of the loss.

    The more they explain, the more each is the others' noise, and the more rounds tell them apart.
    """
    rounds = min(1 - ROUNDS_A_HALVING * math.log2(max(loss_share, 1e-9)), MAX_ROUNDS)
    return min(max(round(n_terms * rounds), MIN_TREES), MAX_TREES)


def _rows_paid_for(costs: Costs, row_seconds: float, row_entries: float) -> int:
    by_reading = (costs.seconds - costs.read_seconds) / row_seconds
    by_time = max(by_reading, min(costs.n_at_hand, costs.seconds / row_seconds))
    return int(max(0, min(costs.n_rows, by_time, costs.entries / row_entries)))


def rows_for_terms(costs: Costs) -> int:
    """As many as can each get a residual, and enough trees."""
    row_entries = costs.n_landmarks + int(LEAF_SIZES[0])
    return _rows_paid_for(costs, _row_seconds(costs, costs.n_trees), row_entries)


def rows_for_leaves(costs: Costs) -> int:
    """The same for leaves of the whole kernel."""
    row_entries = costs.n_landmarks + MIN_LEAF_ENTRIES
    row_seconds = MOVING_SECONDS * costs.n_features / costs.lanes + row_entries / costs.rate
    return _rows_paid_for(costs, row_seconds, row_entries)


def can_fill_cells(costs: Costs, thresholds: Thresholds) -> bool:
    return max(rows_for_terms(costs), rows_for_leaves(costs)) >= thresholds.min_corrected_rows


def terms_to_keep(costs: Costs, gains: Sequence[float]) -> int:
    """Of terms with these descending gains. Each takes its turns from the others."""
    counts = range(MIN_TREES, MAX_TREES + 1)
    paid = (
        n
        for n in counts
        if costs.n_rows * _row_seconds(costs._replace(n_landmarks=0), n) <= costs.seconds
    )
    least = WORTHWHILE_GAIN / max(paid, default=MIN_TREES)
    return max(1, sum(gain >= least for gain in gains))


class TrendSizes(NamedTuple):
    """The features of a trend, and the rows that it is fitted on."""

    n_landmarks: int
    n_columns: int
    n_rows: int  # in the sample
    n_gradient_rows: int = 0  # for a step from there, if more are worth it


def trend_entries(costs: Costs, sizes: TrendSizes) -> float:
    """For the sample's features and their products, and for the gradient."""
    flops = sizes.n_landmarks**2 + (sizes.n_landmarks + sizes.n_columns) ** 2
    of_sample = sizes.n_rows * (sizes.n_landmarks + flops / costs.entry_flops)
    return costs.trend_reads * of_sample + 2 * sizes.n_gradient_rows * sizes.n_landmarks


def affordable_steps(costs: Costs) -> int:
    """Of all the columns together."""

    def entries(count: int) -> float:
        return trend_entries(costs, TrendSizes(0, count, min(costs.n_rows, MAX_ROWS_EACH * count)))

    counts = LANDMARK_COUNTS.tolist()
    return max((count for count in counts if entries(count) <= STEP_SHARE * costs.work), default=0)


def trend_sizes(costs: Costs, max_landmarks: int, n_columns: int) -> TrendSizes:
    """With the most landmarks that can be paid for.

    The columns and a few landmarks are fitted whatever they cost, so that no model is much worse
    than a linear one.
    """
    n_corrected = rows_for_terms(costs.times(1 - TREND_SHARE))
    may_read = costs.read_seconds <= TREND_READING_SHARE * costs.seconds
    available = costs.n_rows if may_read else costs.n_at_hand

    def with_landmarks(count: int) -> TrendSizes:
        return TrendSizes(count, n_columns, min(available, MAX_ROWS_EACH * (count + n_columns)))

    sizes = with_landmarks(min(int(LANDMARK_COUNTS[0]), available))
    for count in LANDMARK_COUNTS[min(max_landmarks, available / MIN_ROWS_EACH) >= LANDMARK_COUNTS]:
        larger = with_landmarks(int(count))
        if trend_entries(costs, larger) + n_corrected * count <= TREND_SHARE * costs.work:
            sizes = larger
    n_useful = min(available, MAX_GRADIENT_ROWS_EACH * (sizes.n_landmarks + sizes.n_columns))
    n_rows = int(min(n_useful, GRADIENT_SHARE * costs.work / (2 * sizes.n_landmarks)))
    return sizes._replace(n_gradient_rows=n_rows) if n_rows > sizes.n_rows else sizes


def largest_factor(entry_flops: float, room: float, max_rows: int) -> int:
    """The rows of a leaf, beyond which ASkotch is quicker, or this room in bytes too small."""
    break_even = max(3 * entry_flops * USUAL_PASSES, MIN_FACTORED)
    # A power of two, so that the model seldom depends on how much memory is free.
    in_room = 2 ** int(math.log2(max(room / 8, 2**16)) / 2)
    return int(min(break_even, in_room, max_rows))


def ample_leaf(costs: Costs, leaf_costs: LeafCosts) -> int:
    """Its rows, where larger leaves gain too little to be worth the whole budget."""
    row_entries = AMPLE_SHARE * costs.work / costs.n_rows / N_TREES
    return max(leaf_costs.largest_leaf(row_entries), MIN_AMPLE_ROWS)


def leaf_share(costs: Costs, leaf_gain: float, term_gain: float) -> float:
    """Of the cells' work. Each gain is −log of the share of the loss that a trial left.

    Unless each part can take all the rows with its share, the better one gets all the work.
    """
    share = leaf_gain**2 / (leaf_gain**2 + term_gain**2 + 1e-12)
    n_rows = min(rows_for_leaves(costs.times(share)), rows_for_terms(costs.times(1 - share)))
    if n_rows < costs.n_rows or min(share, 1 - share) < MIN_PART_SHARE:
        return float(leaf_gain > term_gain)
    return share


def cell_row_bytes(n_columns: int, terms: Sequence[LeafTerm], n_targets: int) -> int:
    """What a row of a solved cell takes, at most."""
    if not terms:
        return 0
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
