"""X as encoded features, with what is known of the columns that they came from."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data import inputs
from krr_dask.data.frames.detection import (
    has_structs,
    holds_plain_numbers,
    is_table,
    needs_encoding,
)
from krr_dask.data.frames.table import Frame
from krr_dask.data.headers import Headers, column_headers
from krr_dask.data.names import may_name_things
from krr_dask.data.shuffles import repeatable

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
    def of(
        cls,
        X: UserArray,
        learns_features: bool,
        encoding: Encoding | None,
        earlier: Encoding | None,
    ) -> Columns:
        """`encoding` is the one that X has been through, and `earlier` that of a warm start."""
        if encoding is not None:
            return cls(
                inputs.as_features(X), encoding.column_names, encoding.column_names, encoding
            )
        names, headers = inputs.column_names(X), column_headers(X)
        if is_table(X) and headers and not has_structs(X):
            frame = Frame(X, "X")
            is_plain = holds_plain_numbers(X) and not any(map(may_name_things, headers))
            if learns_features or not is_plain or any(frame.map(needs_encoding)):
                from krr_dask.features.frames.encoding import encode
                from krr_dask.features.frames.fitting import fit_encoding

                encoding = fit_encoding(frame, 0 if learns_features else MAX_ONE_HOT)
                encoding = encoding.following(earlier or encoding)
                X = encode(frame, encoding, tells=False)
        return cls(inputs.as_features(X), names, headers, encoding)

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


def encoded_like(X: UserArray, encoding: Encoding, fitted: Headers, name: str) -> AnyArray:
    """A frame's rows. One whose columns are only numbered takes the `fitted` headers in order."""
    from krr_dask.features.frames.encoding import encode

    X = repeatable(X)
    headers = column_headers(X) or []
    if fitted and headers == [str(k) for k in range(len(fitted))] and {*headers}.isdisjoint(fitted):
        X = X.rename(columns=dict(zip(X.columns, fitted, strict=True)))
    return encode(Frame(X, name), encoding, tells=True)
