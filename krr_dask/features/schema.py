"""What a fitted model knows of the columns behind its numbers. Workers load no encoding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from krr_dask.features.placeholders import Bounds

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Features:
    """The way from raw columns to the encoded features."""

    names: tuple[str, ...] | None = None  # of the encoded features
    target: str | None = None
    # Left as JSON until it is needed, so that a model with a later encoding still takes numbers.
    stored_encoding: Mapping[str, Any] | None = None
    # Whether the estimator's attributes describe the raw columns, and not the encoded features.
    is_by_column: bool = False
    means: list[float] | None = None  # of the encoded features, if the model keeps mapped rows
    profile: Mapping[str, Any] | None = None  # of the training columns, as `profile_of` gives it
    stored_bounds: Sequence[Sequence[float]] | None = None  # of columns that have no encoding

    @cached_property
    def bounds(self) -> Bounds | None:
        """An encoding has its own."""
        if self.stored_encoding or not self.stored_bounds:
            return None
        return Bounds.from_plain(self.stored_bounds)

    @cached_property
    def encoding(self) -> Encoding | None:
        from krr_dask.features.encoding import Encoding

        return Encoding.from_dict(self.stored_encoding) if self.stored_encoding else None

    def to_plain(self) -> dict[str, Any]:
        return {
            "names": self.names and list(self.names),
            "target": self.target,
            "encoding": self.stored_encoding,
            "is_by_column": self.is_by_column,
            "means": self.means,
            "profile": self.profile,
            "bounds": self.stored_bounds if self.bounds else None,
        }

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Features:
        return cls(
            names=None if stored["names"] is None else tuple(stored["names"]),
            target=stored["target"],
            stored_encoding=stored["encoding"],
            is_by_column=stored["is_by_column"],
            means=stored["means"],
            profile=stored["profile"],
            stored_bounds=stored["bounds"],
        )
