"""Finding placeholders such as −9999 among the arrays of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, to_numpy
from krr_dask.data.sample import read_run
from krr_dask.data.survey import Moments, Survey
from krr_dask.features.placeholders import (
    PLACEHOLDERS,
    Bounds,
    PlaceholderTally,
    bounds_of,
    columns_with_candidates,
)
from krr_dask.sparse_rows import Rows, dense

SHOWN_COLUMNS = 5
X_PLACE, Y_PLACE = 0, 1  # in what `read_run` gives


class Placeholders(NamedTuple):
    """The rows whose target is one, and those numbers."""

    rows: np.ndarray
    numbers: list[float]


def _tallies(columns: np.ndarray, values: Rows) -> list[PlaceholderTally]:
    return [PlaceholderTally.of(dense(values.take([column], 1))[:, 0]) for column in columns]


def _chunk_tallies(place: int, columns: np.ndarray, chunk: Chunk) -> list[PlaceholderTally]:
    *arrays, weights = read_run([chunk])
    return _tallies(columns, to_numpy(arrays[place])[np.flatnonzero(weights > 0)])


def _find(data: Survey, place: int, moments: Moments, sample: Rows) -> dict[int, PlaceholderTally]:
    """The columns that have some. The data is read again only if the sample allows them."""
    ends = np.stack([moments.low, moments.high], axis=1)
    columns = columns_with_candidates(moments.low, moments.high)
    suspects = []
    for column, tally in zip(columns, _tallies(columns, sample), strict=True):
        tally.add(np.repeat(ends[column][np.isin(ends[column], PLACEHOLDERS)], len(sample)))
        if tally.placeholders():
            suspects.append(column)
    if not suspects:
        return {}
    job = partial(_chunk_tallies, place, np.array(suspects))
    by_chunk = map_tasks(job, data.chunks, "placeholders", here=data.chunks[0].X.is_held)
    totals = PlaceholderTally.totals(by_chunk)
    pairs = zip(suspects, totals, strict=True)
    return {int(column): total for column, total in pairs if total.placeholders()}


def _described(found: dict[int, PlaceholderTally], names: Sequence[str] | None) -> str:
    texts = [
        f"column {column if names is None else repr(str(names[column]))} holds "
        + " and ".join(f"{number:.7g}" for number in tally.placeholders())
        for column, tally in found.items()
    ]
    if len(texts) > SHOWN_COLUMNS:
        texts[SHOWN_COLUMNS:] = [f"and {len(texts) - SHOWN_COLUMNS} more"]
    return "; ".join(texts)


def refuse_placeholders_in_features(data: Survey) -> None:
    if found := _find(data, X_PLACE, data.X, data.drawn.X):
        raise ValueError(
            f"In X, {_described(found, data.chunks[0].X.columns)}, far from the other values. Such "
            "a number stands for a missing value, and an array can't have those. Pass a frame, "
            "or ingest the table again: both take it as a gap. If it is real, rescale its column."
        )


def _rows_with_placeholders(bounds: Bounds, chunk: Chunk) -> np.ndarray:
    y = to_numpy(chunk.y.read())[:, 0].astype(np.float64)
    return np.flatnonzero(bounds.placeholders_in(y)) + chunk.X.start


def placeholder_targets(data: Survey) -> Placeholders | None:
    """Among several targets one is refused, since its row's other targets are real."""
    found = _find(data, Y_PLACE, data.y, data.drawn.y)
    if not found:
        return None
    if len(data.y.mean) > 1:
        raise ValueError(
            f"In y, {_described(found, None)}, far from the other values. Such a number stands for "
            "a missing value. Drop those rows, or fit each target by itself."
        )
    job = partial(_rows_with_placeholders, found[0].bounds())
    rows = map_tasks(job, data.chunks, "placeholders", here=data.chunks[0].y.is_held)
    return Placeholders(np.concatenate(rows), list(found[0].placeholders()))


def bounds_of_columns(moments: Moments, sample: np.ndarray) -> Bounds:
    """For later rows, from the statistics of rows that have no placeholders."""
    n_distinct = 1 + np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    n_nonzero = np.count_nonzero(sample, axis=0)
    return bounds_of(moments.low, moments.high, len(sample), n_nonzero, n_distinct)
