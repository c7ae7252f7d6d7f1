"""How a budget is divided between the parts, and how much each of them then counts."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from krr_dask.data.sample import Sample
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.attempt import N_SUMS, OF_LEAVES, OF_TERMS
from krr_dask.fitting.budgeted.blend import MAX_SHARE, Blend
from krr_dask.fitting.working import Working
from krr_dask.losses import SQUARED_ERROR


def random_costs(seed):
    rng = np.random.default_rng(seed)
    seconds = 10 ** rng.uniform(0, 5)
    rate = 10 ** rng.uniform(7, 12)
    n_rows = int(10 ** rng.uniform(4, 9))
    return schedule.Costs(seconds, np.inf, rate, int(rng.integers(1, 200)), n_rows, 0.0)


@pytest.mark.parametrize("seed", range(20))
def test_no_stage_is_planned_beyond_what_is_left(seed):
    costs = random_costs(seed)
    sizes = n_landmarks, _, n_rows, n_gradient_rows = schedule.trend_sizes(
        costs, 1024, n_columns=10 * seed
    )
    assert 0 < n_landmarks <= min(n_rows, 1024) and n_rows <= costs.n_rows
    assert n_gradient_rows == 0 or n_rows < n_gradient_rows <= costs.n_rows
    assert schedule.trend_entries(costs, sizes) <= costs.work / 3
    costs = costs._replace(n_landmarks=n_landmarks)
    for rows_paid_for in (schedule.rows_for_terms, schedule.rows_for_leaves):
        rows = rows_paid_for(costs)
        assert 0 <= rows <= costs.n_rows and rows * n_landmarks <= costs.work
        assert rows_paid_for(costs.times(2)) >= rows


@pytest.mark.parametrize("rows_paid_for", [schedule.rows_for_terms, schedule.rows_for_leaves])
def test_with_no_time_to_read_again_the_rows_at_hand_are_solved(rows_paid_for):
    costs = schedule.Costs(3.0, np.inf, 1e9, 2, 10**8, read_seconds=60.0, n_at_hand=100_000)
    assert rows_paid_for(costs._replace(n_landmarks=100)) == 100_000
    assert rows_paid_for(costs._replace(n_at_hand=0)) == 0
    assert schedule.trend_sizes(costs, 1024, 8).n_rows <= 100_000


def test_the_part_that_gains_more_gets_more_of_the_work_and_all_of_too_little():
    ample = schedule.Costs(1e4, np.inf, 1e9, 2, 10**5, 0.0)
    shares = [schedule.leaf_share(ample, gain, 0.5) for gain in (0, 0.3, 0.5, 0.8, 100)]
    assert shares == sorted(set(shares)) and (shares[0], shares[-1]) == (0, 1)
    short = ample._replace(seconds=1.0, n_rows=10**8)
    assert [schedule.leaf_share(short, gain, 0.5) for gain in (0.3, 0.8)] == [0, 1]


@pytest.mark.parametrize("room", np.geomspace(1e6, 1e11, 6))
def test_a_factor_fits_in_its_room(room):
    n_rows = schedule.largest_factor(entry_flops=500, room=room, max_rows=8192)
    assert 0 < n_rows <= 8192 and 8 * n_rows**2 <= room


def test_terms_that_explain_more_need_more_trees():
    needed = [schedule.trees_needed(4, share) for share in (1.0, 0.6, 0.1, 0.0)]
    assert needed == sorted(set(needed)) and needed[-1] <= schedule.MAX_TREES


@pytest.mark.parametrize("n_workers", [1, 2, 64])
def test_no_cell_is_a_large_part_of_a_large_model(n_workers):
    assert schedule.cell_count(2 * 10**7, n_workers, 1_500_000) >= 40


FIRST, SECOND, NOISE, OTHER_NOISE = np.random.default_rng(0).normal(size=(4, 2000, 1))


def shares(residuals, of_terms, of_leaves, weights=1.0):
    """For held-out rows, of which the trend leaves these residuals."""
    sums = np.zeros((*residuals.shape, N_SUMS))
    sums[:, :, OF_TERMS.start] = of_terms
    sums[:, :, OF_LEAVES.start] = of_leaves
    count = len(residuals)
    held_out = Sample(np.arange(count), residuals, residuals, np.broadcast_to(weights, count))
    working = Working.of(SQUARED_ERROR, held_out, np.zeros(1))
    order = SimpleNamespace(
        held_out=held_out,
        working=working,
        y_unit=working.y_unit,
        loss=partial(working.left_share, held_out),
    )
    attempt = SimpleNamespace(sums=sums, has_old_cells=False)
    blend = Blend(SimpleNamespace(order=order, attempt=attempt, fitted=lambda _: 0 * residuals))
    return blend.term_share, blend.leaf_share


def test_the_shares_are_those_of_least_squares():
    found = shares(0.4 * FIRST + 0.9 * SECOND + 0.1 * NOISE, FIRST, SECOND)
    assert found == pytest.approx((0.4, 0.9), abs=0.01)
    assert shares(5 * FIRST - SECOND, FIRST, SECOND) == (MAX_SHARE, 0)


def test_a_part_that_the_held_out_rows_do_not_gain_from_is_dropped():
    residuals = FIRST + NOISE
    assert shares(residuals, FIRST, OTHER_NOISE) == (pytest.approx(1, abs=0.05), 0)
    assert shares(residuals, OTHER_NOISE, FIRST) == (0, pytest.approx(1, abs=0.05))
    assert shares(residuals, SECOND, OTHER_NOISE) == shares(residuals, 0, 0) == (0, 0)
    assert np.count_nonzero(shares(residuals, FIRST, FIRST)) == 1


def test_rows_count_by_their_weights_and_a_wild_one_does_not_decide():
    is_heavy = np.arange(2000) < 1000
    residuals = np.where(is_heavy[:, None], FIRST, SECOND)
    found = shares(residuals, FIRST, SECOND, np.where(is_heavy, 3.0, 1.0))
    assert found == pytest.approx((0.75, 0.25), abs=0.06)
    wild = FIRST + NOISE
    wild[FIRST.argmax()] = -100
    assert shares(wild, 0, FIRST)[1] == pytest.approx(1, abs=0.06)
