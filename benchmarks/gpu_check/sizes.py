"""All that differs between the measurements on a card and those on the stand-ins."""

from dataclasses import dataclass

from which_gpu import HAS_CARD


@dataclass(frozen=True)
class Sizes:
    """How much each part does."""

    # A product is that of a solver's step: many rows against one block.
    block_rows: int
    first_rows: int  # the race takes more until the product lasts long enough
    max_coordinates: int  # of the rows, as in one of a shard's slabs
    repeats: int  # of which the median counts
    n_tiles: int | None  # that the sweep tries, or None for all
    # The fits and the profile.
    flights: int
    synthetic_rows: int
    test_rows: int
    checked_rows: int  # at most, whose residual is computed again in float64
    block_size: int | str
    # The plain call, on the card and on the host's cores.
    plain_rows: int
    plain_thresholds: dict[str, float]  # under which so many rows are fitted in parts


ON_A_CARD = Sizes(
    block_rows=8_192,
    first_rows=4_096,
    max_coordinates=2**26,
    repeats=3,
    n_tiles=None,
    flights=309_809,
    synthetic_rows=1_000_000,
    test_rows=10_000,
    checked_rows=309_809,
    block_size="auto",
    plain_rows=200_000,
    plain_thresholds={},
)
ON_STAND_INS = Sizes(
    block_rows=200,
    first_rows=64,
    max_coordinates=2**12,
    repeats=1,
    n_tiles=2,
    flights=2_000,
    synthetic_rows=1_000,
    test_rows=200,
    checked_rows=2_000,
    block_size=500,  # by default so few rows are one block, solved in float64 with no product
    plain_rows=1_500,
    plain_thresholds={
        "min_subset_table": 100,
        "max_direct_rows": 100,
        "min_exact_rows": 0,
        "exact_work": 0,
        "entries_a_row": 4_000,
        "gpu_cores": 2,
        "max_landmarks": 32,
    },
)
SIZES = ON_A_CARD if HAS_CARD else ON_STAND_INS
