"""Finding an earlier fit's rows among a later one's, wherever they now stand."""

from collections.abc import Sequence

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Piece, to_numpy
from krr_dask.data.hashing import row_hashes

ABSENT = -1


def _hashes_of(piece: Piece) -> np.ndarray:
    return row_hashes(to_numpy(piece.read()))


def _sorted_hashes(pieces: Sequence[Piece]) -> tuple[np.ndarray, np.ndarray]:
    hashes = np.concatenate(map_tasks(_hashes_of, pieces, "match", here=pieces[0].is_held))
    order = hashes.argsort(kind="stable")
    return hashes[order], order


def places_among(earlier: Sequence[Piece], later: Sequence[Piece]) -> np.ndarray:
    """For each earlier row, its number among the later ones, or `ABSENT`. Equals pair in order."""
    ours, our_order = _sorted_hashes(earlier)
    theirs, their_order = _sorted_hashes(later)
    at = theirs.searchsorted(ours) + np.arange(len(ours)) - ours.searchsorted(ours)
    is_found = (at < len(theirs)) & (theirs.take(at, mode="clip") == ours)
    places = np.full(len(ours), ABSENT)
    places[our_order[is_found]] = their_order[at[is_found]]
    return places
