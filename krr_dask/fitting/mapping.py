"""The training rows as the kernel sees them."""

from dataclasses import replace

import numpy as np

from krr_dask.data.chunks import Chunk, Piece
from krr_dask.data.mapped import mapped
from krr_dask.data.sample import sample_size
from krr_dask.data.survey import Survey, survey
from krr_dask.engines.threads import available_cores, map_each
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link


def _unchecked(piece: Piece, parent: Piece) -> Piece:
    """Another processor may round a mapped value differently, so only the parent is checked."""
    return piece if piece.source is parent.source else replace(piece, checksum=None)


def mapped_survey(data: Survey, mapping: FeatureMap, link: Link | None) -> Survey:
    """It reads the rows again. Lazy ones stay lazy, and are mapped wherever they are read."""
    width = len(mapping.sources)
    is_log = link is not None and link.is_log.any()

    def of(chunk: Chunk) -> Chunk:
        y = mapped(chunk.y, link.fitted, chunk.y.width, np.float64) if link and is_log else chunk.y
        return Chunk(mapped(chunk.X, mapping, width, mapping.dtype), y, chunk.weight)

    chunks = map_each(of, data.chunks, available_cores())  # which maps those in memory at once
    seen = survey(chunks, min(len(data.drawn), sample_size(chunks[0], is_large=True)))
    chunks = [
        Chunk(_unchecked(new.X, old.X), _unchecked(new.y, old.y), new.weight)
        for new, old in zip(seen.chunks, data.chunks, strict=True)
    ]
    return replace(seen, chunks=chunks, fingerprints=data.fingerprints, row_split=data.row_split)
