"""Collecting Polars LazyFrames, whose rows may come in another order each time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krr_dask.arrays import UserArray


def _row_hashes(frame: UserArray) -> np.ndarray:
    """Floats are rounded, since a sum's last digits depend on the order of its terms."""
    import polars as pl

    comparable = frame.with_columns(
        pl.col(pl.Float64).cast(pl.Float32), pl.col(pl.Categorical).cast(pl.String)
    ).select(pl.exclude(pl.Object))
    if not comparable.width:
        return np.zeros(len(frame), np.uint64)
    return np.asarray(comparable.hash_rows())


def _count_changed(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> int:
    """The rows of these columns that one run has and the other lacks, in whatever order."""
    import polars as pl

    runs = [pl.DataFrame(list(run), orient="col").hash_rows() for run in (first, second)]
    kinds, rows = np.unique(np.concatenate(runs), return_inverse=True)
    in_first = np.bincount(rows[: len(runs[0])], minlength=len(kinds))
    in_second = np.bincount(rows[len(runs[0]) :], minlength=len(kinds))
    return int(np.abs(in_first - in_second).sum())


def _columns(frames: Sequence[UserArray], needs_fixed_order: bool) -> list[np.ndarray]:
    hashes = list(map(_row_hashes, frames))
    if needs_fixed_order:
        hashes.append(np.arange(len(frames[0])))
    return hashes


def _agree(
    frames: Sequence[UserArray], again: Sequence[UserArray], needs_fixed_order: bool
) -> bool:
    """A second run may pick other rows, as top_k does among ties. It must not pair them anew."""
    if len(set(map(len, again))) > 1:
        return False
    first, second = _columns(frames, needs_fixed_order), _columns(again, needs_fixed_order)
    picked_anew = max(_count_changed([a], [b]) for a, b in zip(first, second, strict=True))
    has_none_in_common = 0 < picked_anew == len(frames[0]) + len(again[0])
    return not has_none_in_common and _count_changed(first, second) <= picked_anew


def collect_together(queries: Sequence[UserArray], *, needs_fixed_order: bool) -> list[UserArray]:
    """The queries' frames, with their rows side by side.

    They need a fixed order if they are to be matched with anything that is computed apart.
    """
    import polars as pl

    frames = pl.collect_all(queries)
    if len(set(map(len, frames))) > 1:
        return frames  # for the caller to refuse by name
    # Polars runs most shared steps once for all the queries, but only another run can tell. An
    # order that it does not promise often repeats by chance, though seldom in another engine too.
    engines: list[Any] = ["auto", "in-memory"] if needs_fixed_order else ["auto"]
    for engine in engines:
        if not _agree(frames, pl.collect_all(queries, engine=engine), needs_fixed_order):
            raise ValueError(
                "This LazyFrame orders its rows differently each time it is collected, so X, y and "
                "predictions would not line up. Call table = table.collect(), and take X and y "
                "from that."
            )
    return frames
