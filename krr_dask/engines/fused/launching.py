"""Running a program on a group of packed rows."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import triton.language as tl

from krr_dask.arrays import Array
from krr_dask.engines.fused import packing, programs
from krr_dask.engines.fused.tiles import Form, Tile, round_up, targets_at_once, width_and_depth
from krr_dask.kernels import Shape

FILLING_PROGRAMS = 2048  # several rounds for each of a large GPU's multiprocessors
MIN_SPAN = 256  # columns in a program, so that its sums outweigh writing them


def constants(
    shape: Shape, form: Form, tile: Tile, n_dimensions: int, precision: str
) -> dict[str, Any]:
    """What either program is compiled for."""
    width, depth = width_and_depth(form, tile, n_dimensions)
    c1, c2 = shape.polynomial
    return {
        "WIDTH": width,
        "DEPTH": depth,
        "ROWS": tile.rows,
        "COLUMNS": tile.columns,
        "NORM": shape.norm,
        "TAKES_ROOT": shape.takes_root,
        "C1": c1 * packing.LN2,
        "C2": c2 * packing.LN2**2,
        "IS_DOUBLE": precision == "float64",
        "num_warps": tile.warps,
        "num_stages": tile.stages,
        "maxnreg": tile.registers,
    }


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Those rows of the A in K(A, X) that take one form, packed for one tile."""

    places: Array  # in A
    packed: Array
    form: Form
    tile: Tile
    precision: str
    constants: dict[str, Any]

    @classmethod
    def of(
        cls, shape: Shape, points: Array, places: Array, form: Form, tile: Tile, precision: str
    ) -> "RowGroup":
        compiled_for = constants(shape, form, tile, points.shape[1], precision)
        length = round_up(len(points), tile.rows)
        packed = packing.pack_left(points, form, length, compiled_for["WIDTH"])
        return cls(places, packed, form, tile, precision, compiled_for)

    @property
    def nbytes(self) -> int:
        return int(self.packed.nbytes + self.places.nbytes)

    @property
    def _length(self) -> int:
        return round_up(len(self.places), self.tile.rows)

    def _span(self, n_columns: int, n_programs: int) -> int:
        """The columns for each program. If the rows alone don't fill a GPU, it takes only some."""
        n_parts = math.ceil(min(FILLING_PROGRAMS / n_programs, n_columns / MIN_SPAN))
        return round_up(math.ceil(n_columns / n_parts), self.tile.columns)

    def product(self, points: Array, V: Array) -> Array:
        """K(these rows, points) @ V in float64, for a V of at most 2 in size."""
        n_rows, n_targets = len(self.places), V.shape[1]
        at_once = targets_at_once(n_targets)
        n_down = self._length // self.tile.rows
        n_runs = math.ceil(n_targets / at_once)
        span = self._span(len(points), n_down * n_runs)
        length = round_up(len(points), span)
        n_parts = length // span

        X = packing.pack_right(points, self.form, length, self.constants["WIDTH"])
        V = packing.pack_coefficients(V, self.precision, length, n_runs * at_once)
        parts = self.packed.new_empty((n_parts, n_rows, n_targets), dtype=torch.float64)
        sizes = self._length, length, V.shape[1], n_rows, n_targets
        # Triton 3.6's interpreter can loop only to a constant.
        bound = tl.constexpr(span) if programs.IS_INTERPRETED else span
        launch = programs.product[n_down, n_parts, n_runs]
        launch(self.packed, X, V, parts, *sizes, bound, TARGETS=at_once, **self.constants)
        return parts.sum(0)

    def write_matrix(self, points: Array, out: Array) -> None:
        """Write K(these rows, points) to their places in `out`, whose rows are contiguous."""
        length = round_up(len(points), self.tile.columns)
        X = packing.pack_right(points, self.form, length, self.constants["WIDTH"])
        sizes = self._length, length, out.stride(0), len(self.places), len(points)
        n_tiles = (self._length // self.tile.rows) * (length // self.tile.columns)
        programs.matrix[(n_tiles,)](self.packed, X, self.places, out, *sizes, **self.constants)
