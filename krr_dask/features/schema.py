"""What a fitted model knows of the columns behind its numbers. Workers load nothing else here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding


@dataclass(frozen=True)
class Features:
    """The features' names and, for a model of tables, the way from raw columns to them."""

    names: tuple[str, ...] | None = None
    target: str | None = None
    # Left as JSON until it is needed, so that a model with a later encoding still takes numbers.
    stored_encoding: Mapping[str, Any] | None = None

    @property
    def encoding(self) -> Encoding | None:
        from krr_dask.features.encoding import Encoding

        return Encoding.from_dict(self.stored_encoding) if self.stored_encoding else None

    def to_annotations(self) -> dict[str, Any]:
        """As a saved estimator keeps it, beside its `feature_names_in_`."""
        if self.target is None:
            return {}
        return {"encoding": self.stored_encoding, "target": self.target}

    @classmethod
    def from_annotations(cls, names: Iterable[str] | None, stored: Mapping[str, Any]) -> Features:
        known = None if names is None else tuple(names)
        return cls(known, stored.get("target"), stored.get("encoding"))
