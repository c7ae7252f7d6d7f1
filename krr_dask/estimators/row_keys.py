"""The `groups` and `time` of a fit: from a column's name or an array to numbers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data import inputs
from krr_dask.data.alignment import map_aligned
from krr_dask.data.chunks import to_numpy
from krr_dask.data.containers import is_data_array, is_frame, is_table, samples_first
from krr_dask.data.frames.table import Frame
from krr_dask.data.names import suggestion
from krr_dask.data.row_split import RowSplit


def column_or_values(X: UserArray, given: UserArray, name: str) -> UserArray:
    """The column of X that `given` names, or else `given` itself."""
    if not isinstance(given, str):
        return given
    headers = inputs.column_headers(X) or []
    if given not in headers:
        hint = suggestion(given, headers) if headers else " Its columns have no names."
        raise ValueError(f"{name}={given!r}, but X has no such column.{hint}")
    if is_data_array(X):
        return samples_first(X)[:, headers.index(given)]
    assert is_table(X)
    return X[X.columns[headers.index(given)]] if is_frame(X) else X.select([given])


def _checked(given: UserArray, name: str, n_rows: int) -> AnyArray | None:
    if given is None:
        return None
    values = inputs.as_array(given, name, labels=True)
    if values.ndim not in (1, 2) or len(values) != n_rows:
        raise ValueError(
            f"{name} has shape {values.shape}, but X has {n_rows:,} rows. Pass one value for each "
            "row, or the name of one of its columns."
        )
    return values


def _pick(rows: np.ndarray, start: int, block: np.ndarray) -> np.ndarray:
    first, last = rows.searchsorted([start, start + len(block)])
    picked = to_numpy(block[rows[first:last] - start])
    return picked if picked.ndim == 2 else picked[:, None]


def _columns_at(values: AnyArray, rows: np.ndarray) -> np.ndarray:
    order = rows.argsort()
    picked = np.concatenate(map_aligned(partial(_pick, rows[order]), [values], "keys"))
    return picked[order.argsort()].T


def _labels(values: np.ndarray) -> np.ndarray:
    import pandas as pd

    return np.asarray(pd.factorize(values)[0])


def _time_keys(values: np.ndarray) -> np.ndarray:
    """Numbers in the order of time, a column or several. A gap comes before all else."""
    import pandas as pd

    column = pd.Series(values).infer_objects()
    if column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(pd.factorize(column, sort=True)[0])
    if column.nunique() < 2:
        return np.zeros(len(column))
    return _written_time_keys(column)


def _written_time_keys(column: UserArray) -> np.ndarray:
    """Text and objects are read as a frame's column would be."""
    from krr_dask.data.frames.arrow import arrow_columns
    from krr_dask.features.frames.encoding import encode
    from krr_dask.features.frames.fitting import fit_encoding
    from krr_dask.features.frames.source import FrameSource
    from krr_dask.features.inference import first_values, infer_column
    from krr_dask.features.problems import DataError

    frame = Frame(column.to_frame("time"), "time")
    source = FrameSource(arrow_columns(frame.value, "time"), "time")
    ((_, first),) = first_values([source], ["time"])
    if infer_column(first).kind in ("text", "category"):
        shown = column.dropna().iloc[0]
        raise ValueError(f"time holds values such as {shown!r}, which are not dates or numbers.")
    try:
        encoding = fit_encoding(frame, 0)
    except DataError as error:  # its row is one of a sample, and its advice is for features
        raise ValueError(f"time: {error.problems[0].cause}") from None
    (read_as,) = encoding.features
    if read_as.kind == "category":
        raise ValueError(
            "time holds some values that are not dates or numbers, among some that are."
        )
    features: np.ndarray = encode(frame, encoding, tells=False)
    if read_as.marks_gaps:
        features[features[:, -1] != 0] = -np.inf
    return features


def _ranks(keys: list[np.ndarray], name: str) -> np.ndarray | None:
    ranks = np.zeros(len(keys[0]), np.int64)
    for key in np.column_stack(keys).T:
        key_ranks = np.unique(key, return_inverse=True)[1]
        ranks = np.unique(ranks * len(ranks) + key_ranks, return_inverse=True)[1]
    if not ranks.any():
        warnings.warn(
            f"{name} is the same in every row, so no rows can stand for new ones, and it is "
            "ignored. Intervals will hold only for rows like these.",
            stacklevel=2,
        )
    return ranks if ranks.any() else None


@dataclass(frozen=True, eq=False)
class RowKeys:
    """A value for each row, or several that count together."""

    groups: AnyArray | None
    times: AnyArray | None

    @classmethod
    def of(cls, groups: UserArray, time: UserArray, n_rows: int) -> RowKeys | None:
        if groups is None and time is None:
            return None
        return cls(_checked(groups, "groups", n_rows), _checked(time, "time", n_rows))

    def __call__(self, rows: np.ndarray) -> RowSplit | None:
        """Only these rows' values are kept."""
        groups = times = None
        if self.groups is not None:
            groups = _ranks(list(map(_labels, _columns_at(self.groups, rows))), "groups")
        if self.times is not None:
            times = _ranks(list(map(_time_keys, _columns_at(self.times, rows))), "time")
        return None if groups is None and times is None else RowSplit(rows, groups, times)
