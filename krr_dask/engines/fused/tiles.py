"""How much of a product or a matrix each program on the GPU takes at once."""

import math
from enum import Enum
from typing import NamedTuple

MIN_DOT = 16  # the shortest side of a product on tensor cores
MAX_TARGETS = 32  # in one program, whose float64 sums must stay in registers
NORM_COLUMNS = 2  # that the expansion adds to a point


class Form(Enum):
    """A way to take distances. Its value is the type in which its rows are packed."""

    EXPANSION = "float16"
    DIFFERENCES = "float32"
    DOUBLE_DIFFERENCES = "float64"


class Tile(NamedTuple):
    """One program's share. Rows and columns are powers of two, from 16 up."""

    rows: int
    columns: int
    warps: int
    stages: int  # of loads in flight
    depth: int = 32  # the most coordinates in one turn of its loop
    registers: int | None = None  # a thread's allowance, where the compiler's own would spill


# Chosen by the compiler's counts of instructions, registers and shared memory, of which the
# smallest cards have 99 KB. `make spills` compiles them all, and `make gpu-check` sweeps others.
FOR_ONE_TARGET = {
    Form.EXPANSION: Tile(128, 128, warps=8, stages=3),
    Form.DIFFERENCES: Tile(512, 16, warps=4, stages=1, depth=12),
    Form.DOUBLE_DIFFERENCES: Tile(128, 16, warps=4, stages=1, depth=4, registers=168),
}
FOR_MANY_TARGETS = {
    Form.EXPANSION: Tile(128, 64, warps=8, stages=3),
    Form.DIFFERENCES: Tile(128, 32, warps=4, stages=1, depth=6, registers=255),
    Form.DOUBLE_DIFFERENCES: Tile(64, 16, warps=4, stages=1, depth=4, registers=168),
}
FOR_MATRICES = FOR_MANY_TARGETS
# The interpreter's time goes by the number of operations, and hardly by their size.
INTERPRETED = {
    form: tile._replace(rows=256, columns=256) for form, tile in FOR_MANY_TARGETS.items()
}


def round_up(size: int, multiple: int) -> int:
    return math.ceil(size / multiple) * multiple


def targets_at_once(n_targets: int) -> int:
    if n_targets == 1:
        return 1
    return min(round_up(n_targets, MIN_DOT), MAX_TARGETS)


def width_and_depth(form: Form, tile: Tile, n_dimensions: int) -> tuple[int, int]:
    """The coordinates of a packed row, zeros included, and those in one turn of the loop."""
    if form is Form.EXPANSION:
        needed = n_dimensions + NORM_COLUMNS
        power_of_two = 1 << (needed - 1).bit_length()
        depth = max(MIN_DOT, min(power_of_two, tile.depth))
    else:
        needed = n_dimensions
        depth = math.ceil(needed / math.ceil(needed / tile.depth))
    return round_up(needed, depth), depth
