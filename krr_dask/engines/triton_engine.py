"""Products and block matrices that are fused in Triton. Everything else is the torch engine's."""

import torch
from torch.utils.weak import WeakIdKeyDictionary

from krr_dask.engines.base import Array
from krr_dask.engines.fused import packing, programs, tiles
from krr_dask.engines.fused.launching import RowGroup
from krr_dask.engines.fused.tiles import Form, Tile
from krr_dask.engines.torch_engine import TorchEngine
from krr_dask.engines.way import slices
from krr_dask.kernels import Term

MIN_CAPABILITY = 8  # Triton has no tensor-core code for older cards
MAX_DOUBLE_DIMENSIONS = 256  # beyond this, torch's GEMM in float64 beats differences
MIN_PIECE = 128  # rows


def _suits_torch(term: Term, precision: str) -> bool:
    is_wide = term.n_dimensions > MAX_DOUBLE_DIMENSIONS
    return precision == "float64" and is_wide and not term.shape.has_cusp


class TritonEngine(TorchEngine):
    """The torch engine, with entries that never leave a GPU's registers.

    A `tile` takes the place of the usual ones in products, so that it can be timed.
    """

    name = "triton"

    def __init__(self, n_threads: int, device: str, tile: Tile | None = None) -> None:
        if device != "cpu":
            card = torch.cuda.get_device_properties(0)
            if card.major < MIN_CAPABILITY:
                raise RuntimeError(
                    f"The {card.name} is too old for Triton: its compute capability is "
                    f"{card.major}.{card.minor}, and Triton needs {MIN_CAPABILITY}.0."
                )
        super().__init__(n_threads, device)
        self._tile_to_time = tile
        # For each array that is to be kept, its groups by term and by targets at once.
        self._kept = WeakIdKeyDictionary()

    def keep(self, rows: Array) -> None:
        self._kept.setdefault(rows, {})

    def _make_room(self) -> None:
        super()._make_room()
        self._kept.clear()
        self.spare_bytes = 0

    def _pieces(self, term: Term, n_rows: int) -> list[slice]:
        """Runs of rows whose points, in float64, take about a tile's memory."""
        width = max(*term.scale.shape, tiles.MIN_DOT)
        return slices(n_rows, max(MIN_PIECE, self.tile_bytes // (8 * width)))

    def _groups(
        self, term: Term, A: Array, precision: str, tile_of: dict[Form, Tile]
    ) -> list[RowGroup]:
        groups = []
        for piece in self._pieces(term, len(A)):
            points = self.points(term, A[piece])
            for form, rows in packing.forms_of(term.shape, points, precision).items():
                halved = packing.in_halvings(term.shape, points[rows])
                places = rows + piece.start
                groups.append(
                    RowGroup.of(term.shape, halved, places, form, tile_of[form], precision)
                )
        return groups

    def _product_tiles(self, n_targets: int) -> dict[Form, Tile]:
        if self._tile_to_time is not None:
            return dict.fromkeys(Form, self._tile_to_time)
        if programs.IS_INTERPRETED:
            return tiles.INTERPRETED
        return tiles.FOR_ONE_TARGET if n_targets == 1 else tiles.FOR_MANY_TARGETS

    def _product_groups(
        self, term: Term, A: Array, n_targets: int, precision: str
    ) -> list[RowGroup]:
        """Those of the last product, if A is kept and there was memory to spare for them."""
        kept = self._kept.get(A)
        key = term, precision, tiles.targets_at_once(n_targets)
        if kept is not None and key in kept:
            return list(kept[key])
        groups = self._groups(term, A, precision, self._product_tiles(n_targets))
        nbytes = sum(group.nbytes for group in groups)
        if kept is not None and nbytes <= self.spare_bytes:
            kept[key] = groups
            self.spare_bytes -= nbytes
        return groups

    def _columns(self, term: Term, rows: Array) -> Array:
        return packing.in_halvings(term.shape, self.points(term, rows))

    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        if _suits_torch(term, precision):
            return super().term_product(term, A, X, V, precision)

        def compute() -> Array:
            unit = self.unit_of(V)
            out = self.zeros((len(A), V.shape[1]))
            groups = self._product_groups(term, A, V.shape[1], precision)
            for piece in self._pieces(term, len(X)):
                points = self._columns(term, X[piece])
                coefficients = V[piece] / unit
                for group in groups:
                    out.index_add_(0, group.places, group.product(points, coefficients))
            return out.mul_(unit * term.weight)

        return self._within_memory(compute)

    def term_matrix(
        self,
        term: Term,
        A: Array,
        X: Array,
        precision: str,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        if _suits_torch(term, precision):
            return super().term_matrix(term, A, X, precision, total, is_upper)
        tile_of = tiles.INTERPRETED if programs.IS_INTERPRETED else tiles.FOR_MATRICES

        def compute() -> Array:
            out = torch.empty((len(A), len(X)), dtype=getattr(torch, precision), device=self.device)
            groups = self._groups(term, A, precision, tile_of)
            for piece in self._pieces(term, len(X)):
                points = self._columns(term, X[piece])
                for group in groups:
                    group.write_matrix(points, out[:, piece])
            return out

        matrix = self._within_memory(compute).mul_(term.weight)
        return matrix if total is None else total.add_(matrix)
