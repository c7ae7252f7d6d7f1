"""The objects in released pickles of estimators, and the way from them to a saved model."""

from collections.abc import Sequence
from typing import Any

from krr_dask.data.chunks import Chunk, Piece
from krr_dask.formats.saved_model import FORMAT_VERSION, SavedModel
from krr_dask.kernels.kernel import Kernel, to_plain


class Origin:
    """What a fit knew beyond its coefficients."""

    alpha: float
    held_out: Sequence[Piece]
    n_solved: int | None
    n_neighbours: int
    residuals: Sequence[Piece]
    step_kernel: Kernel | None


class Expansion:
    """A model. The first release had no `origin`, and its kernel was a name with `widths`."""

    kernel: Any
    widths: Any = None
    chunks: Sequence[Chunk]
    origin: Origin | None = None

    def migrate(self) -> SavedModel:
        kernel = self.kernel if self.widths is None else Kernel(self.kernel, self.widths)
        description: dict[str, Any] = {"terms": to_plain(kernel)}
        arrays: dict[str, Sequence[Piece]] = {
            "X": [chunk.X for chunk in self.chunks],
            "dual_coef": [chunk.y for chunk in self.chunks],
            "sample_weight": [chunk.weight for chunk in self.chunks if chunk.weight],
        }
        if (origin := self.origin) is not None:
            names = "alpha", "n_solved", "n_neighbours"
            description["origin"] = {name: getattr(origin, name) for name in names}
            if origin.step_kernel is not None:
                description["origin"]["step_terms"] = to_plain(origin.step_kernel)
            arrays |= {"held_out": origin.held_out, "residual": origin.residuals}
        return SavedModel(FORMAT_VERSION, description, arrays)
