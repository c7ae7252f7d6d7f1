"""What a fitted model knows of the columns behind its numbers. Workers load no encoding."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.features.placeholders import Bounds

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding

MAX_FEATURES = 2**17  # as many as a fit takes in an array


@dataclass(frozen=True, eq=False)
class Features:
    """The way from raw columns to the encoded features, and from those to the kernel's numbers."""

    names: tuple[str, ...] | None = None  # of the encoded features
    target: str | None = None
    # Left as JSON until it is needed, so that a model with a later encoding still takes numbers.
    stored_encoding: Mapping[str, Any] | None = None
    # Whether the estimator's attributes describe the raw columns, and not the encoded features.
    is_by_column: bool = False
    mapping: FeatureMap | None = None
    means: list[float] | None = None  # of the encoded features, if the model keeps mapped rows
    link: Link | None = None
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

    @property
    def kernel_names(self) -> tuple[str, ...] | None:
        return self.names if self.mapping is None else tuple(self.mapping.names)

    @property
    def format_version(self) -> int:
        """The oldest of a saved model that holds it."""
        return 5 if self.is_by_column or self.mapping or self.link else 1

    def for_workers(self) -> Features:
        return Features(self.names, mapping=self.mapping)

    def to_annotations(self) -> dict[str, Any]:
        """As a saved estimator keeps it, beside its `feature_names_in_`."""
        stored: dict[str, Any] = {"encoding": self.stored_encoding, "target": self.target}
        checks: dict[str, Any] = {"profile": self.profile} if self.profile else {}
        if self.bounds:
            checks["bounds"] = self.stored_bounds
        if self.format_version == 1:
            return checks if self.target is None else stored | checks
        return (
            stored
            | checks
            | {
                "names": self.names and list(self.names),
                "is_by_column": self.is_by_column,
                "mapping": self.mapping and self.mapping.to_plain(),
                "means": self.means,
                "link": self.link and self.link.to_plain(),
            }
        )

    @classmethod
    def from_annotations(cls, names: Iterable[str] | None, stored: Mapping[str, Any]) -> Features:
        names, mapping, link = stored.get("names", names), stored.get("mapping"), stored.get("link")
        return cls(
            None if names is None else tuple(names),
            stored.get("target"),
            stored.get("encoding"),
            stored.get("is_by_column", False),
            mapping and FeatureMap.from_plain(mapping),
            stored.get("means"),
            link and Link.from_plain(link),
            stored.get("profile"),
            stored.get("bounds"),
        )
