"""How a kernel is learned: the shapes that are tried, and the phases of their training."""

from typing import NamedTuple


class Phase(NamedTuple):
    """Steps of Adam on blocks of one size, at a rate that falls linearly."""

    steps: int
    block_size: int
    first_rate: float
    last_rate: float
    blocks_a_step: int = 1
    time_share: float = 0.1  # of a time limit


class LearningPlan(NamedTuple):
    """Any names of `kernels.SHAPES` will do as its shapes."""

    shape: str = "matern32"
    rough_shape: str = "matern12"  # of a second term
    smooth_shape: str = "matern52"  # tried in place of the first, if that wins alone
    scales: Phase = Phase(30, 256, 0.25, 0.2)
    mixing: Phase = Phase(40, 256, 0.2, 0.06)
    finalists: Phase = Phase(40, 384, 0.1, 0.03, time_share=0.15)
    likelihood: Phase = Phase(50, 512, 0.06, 0.0)
    # The leave-one-out error is noisy, and local: many small blocks serve it best.
    leave_one_out: Phase = Phase(64, 256, 0.12, 0.0, blocks_a_step=6, time_share=0.2)
    # For rows that lie like a map's points, whose larger scales no block of neighbours shows.
    all_scales: Phase = Phase(240, 320, 0.12, 0.0, time_share=0.2)
    # Up to here, one factorization costs less than one for each held-out row.
    exact_rows: int = 2_000

    @property
    def last_phases(self) -> dict[str, Phase]:
        """By their objectives."""
        return {"likelihood": self.likelihood, "leave-one-out": self.leave_one_out}

    @property
    def n_phases(self) -> int:
        return 4 + len(self.last_phases)
