"""The thresholds by which a fit is planned, each with its meaning. They all change the model."""

from dataclasses import dataclass

from krr_dask.data.sample import POOL_ROWS
from krr_dask.solver.settings import ONE_BLOCK


@dataclass(frozen=True)
class Thresholds:
    """A pass is n² entries of the kernel."""

    # Between the whole solve and a model in parts
    min_subset_table: int = 4_096  # a table of up to so many rows is always solved whole
    max_direct_rows: int = 8_192  # and so is one up to here, if one factor solves it
    whole_passes: float = 14  # that a whole solve takes, in the time of bare products
    newton_solves: float = 2  # times that, for a loss other than the squared error
    ample_passes: float = 30  # a larger max_passes only ends a solve that does not converge
    ample_time: float = 3.0  # times a fit's forecast: a max_time that will hardly be reached

    # The budget that "auto" sets itself
    min_exact_rows: int = 12_000  # up to here it sets none, whatever their width
    exact_work: float = 4.5e10  # nor up to here: pairs of rows, times the variables and
    features_beside: int = 32  # so many more
    cheap_fast_entries: float = 6e11  # a solve with fast products up to here is worth its minutes
    entries_a_row: float = 24_000  # that it spends beyond the work of the largest exact solve
    usual_cores: float = 2  # for which that holds. More cores get as many times the budget.
    gpu_cores: float = 50  # that one GPU counts for

    # Reruns from a checkpoint, with one max_time
    deepening_slices: int = 3  # that go to the cells, before the whole solve has its turn
    near_slices: int = 10  # a whole solve that takes no more has its turn at once
    usable_residual: float = 0.03  # from which a whole solve that was cut short beats the parts

    # Learning
    pool_rows: int = POOL_ROWS  # drawn to learn from, to search on, or to try the parts on
    learning_share: float = 0.35  # of the time that is left
    parts_learning_share: float = 0.2  # the same for a model in parts, whose terms are learned too
    max_separate: int = 8  # targets that may each get a kernel, which adds the time of learning it
    # A target's left-out loss with the shared kernel, over that with its own, from which it gets
    # its own. That is 7% of its error: little, since a needless fit is harmless.
    sharing_loss: float = 1.15

    # The search for a bandwidth and alpha
    first_round_rows: int = ONE_BLOCK  # which are solved directly
    trial_tol: float = 3e-3
    trial_passes: float = 12

    # A model in parts
    max_landmarks: int = 1_024
    max_factored_leaf: int = 8_192  # rows. ASkotch solves larger leaves.
    min_corrected_rows: int = 64  # that the budget must pay for, or there are no cells
    max_cell_rows: int = 1_500_000

    def learning_seconds(self, n_rows: int) -> float:
        """On two cores of a server. More than some thousands of rows take no longer."""
        return 25.0 * min(1, n_rows / 5_000)

    def plain_seconds(self, n_rows: int, rate: float) -> float:
        """For a wide table's plain kernels: some 30 matrices, each factored with six ridges."""
        size = min(n_rows, 2_000)
        return 30 * (2 * size**2 / rate + 6 * size**3 / 1e11)
