"""X as encoded features, with what is known of the columns that they came from."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data import inputs
from krr_dask.data.containers import is_table, library
from krr_dask.data.frames.table import Frame
from krr_dask.data.headers import Headers, column_headers, is_numbering
from krr_dask.data.names import may_name_things
from krr_dask.data.shuffles import repeatable
from krr_dask.features.placeholders import has_placeholders

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding

MAX_ONE_HOT = 64  # levels of a category, unless the kernel learns its features


class Encoded(NamedTuple):
    """Rows that have been through an encoding already. Estimators take them in place of X."""

    X: AnyArray
    encoding: Encoding


class Columns(NamedTuple):
    """With an `encoding`, the names are those of the raw columns, and X holds its features."""

    X: AnyArray
    names: list[str] | None  # only if all are text, as in scikit-learn
    headers: Headers  # by these, later columns are matched, whatever their names' type
    encoding: Encoding | None = None

    @classmethod
    def of(cls, X: UserArray, learns_features: bool, earlier: Encoding | None) -> Columns:
        """`earlier` is the encoding of a warm start."""
        if isinstance(X, Encoded):
            raw_names = X.encoding.column_names
            return cls(inputs.as_features(X.X), raw_names, raw_names, X.encoding)
        names = inputs.column_names(X)
        headers = column_headers(X)
        if not (is_table(X) and headers) or _unfolds_into_numbers(X):
            return cls(inputs.as_features(X), names, headers)
        frame = Frame(X, "X")
        if not learns_features and (rows := _plain_rows(frame)) is not None:
            return cls(inputs.as_features(rows), names, headers)
        from krr_dask.features.frames.encoding import encode
        from krr_dask.features.frames.fitting import fit_encoding

        encoding = fit_encoding(frame, 0 if learns_features else MAX_ONE_HOT)
        if earlier is not None:
            encoding = encoding.following(earlier)
        rows = encode(frame, encoding, tells=False)
        return cls(inputs.as_features(rows), names, headers, encoding)

    @property
    def n_columns(self) -> int:
        return len(self.headers) if self.headers else int(self.X.shape[1])

    @property
    def owners(self) -> np.ndarray:
        """For each feature of X, the number of the column that it comes from."""
        if self.encoding is None or self.headers is None:
            return np.arange(self.X.shape[1])
        return self.encoding.owners_among(self.headers)

    @property
    def feature_names(self) -> list[str] | None:
        return self.encoding.feature_names if self.encoding else self.names


def _unfolds_into_numbers(table: UserArray) -> bool:
    """Whether it is a Polars frame with struct columns."""
    if library(table) != "polars":
        return False
    from krr_dask.data.frames.columnar import has_structs

    return has_structs(table)


def _complete_numbers(part: UserArray) -> np.ndarray | None:
    """A table in memory as an array, unless it has gaps, placeholders or anything but numbers."""
    if not inputs.holds_plain_numbers(part):
        return None
    values: np.ndarray = inputs.as_array(part, "X")
    return None if np.isnan(values).any() or has_placeholders(values) else values


def _needs_encoding(part: UserArray) -> bool:
    return _complete_numbers(part) is None


def _plain_rows(frame: Frame) -> AnyArray | None:
    """The frame as an array, if it needs no encoding."""
    if any(map(may_name_things, frame.headers)):
        return None
    if not frame.is_lazy:
        return _complete_numbers(frame.value)
    # A frame with gaps nearly always has one in its first partition. Without any, the pass gives
    # the partitions' lengths, which the array needs.
    if not inputs.holds_plain_numbers(frame.value) or any(frame.map(_needs_encoding, first_wave=1)):
        return None
    return inputs.as_array(frame.value, "X")


def encoded_like(X: UserArray, encoding: Encoding, fitted: Headers, name: str) -> AnyArray:
    """The features of a frame, or of an array of raw rows.

    Columns that have no headers, or only numbers, stand for the `fitted` ones in order.
    """
    from krr_dask.features.frames.encoding import encode

    frame = Frame(repeatable(X), name)
    is_by_position = not is_table(X) or _only_numbers_them(frame.headers, fitted)
    return encode(frame, encoding, tells=True, numbered=fitted if is_by_position else None)


def _only_numbers_them(headers: list[str], fitted: Headers) -> bool:
    if not fitted or len(headers) != len(fitted):
        return False
    return is_numbering(headers) and set(headers).isdisjoint(fitted)
