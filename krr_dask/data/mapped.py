"""Chunks whose values are a function of other chunks'."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from krr_dask.data.chunks import Held, Piece, Source, to_numpy

RowFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Mapped(Source):
    """A function of another piece's rows, which is applied where they are read."""

    parent: Piece
    function: RowFunction

    @property
    def is_borrowed(self) -> bool:
        return self.parent.source.is_borrowed

    def load(self) -> np.ndarray:
        return self.function(to_numpy(self.parent.read()))


def mapped(piece: Piece, function: RowFunction, width: int, dtype: DTypeLike) -> Piece:
    """Values in memory are mapped at once. The parent's checksum guards both."""
    source: Source = Mapped(piece, function)
    source = Held(source.load()) if piece.is_held else source
    return replace(
        piece, width=width, dtype=np.dtype(dtype), source=source, checksum=None, columns=None
    )
