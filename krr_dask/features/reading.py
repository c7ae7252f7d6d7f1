"""How the training tables were written, which an encoding carries for whoever reads later ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Reading:
    """The reading choices made for a training set, which later files are read with too.

    A byte-order mark overrules the code page. The delimiter is only one more to try, since a file
    shows its own.
    """

    text_encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] | None = None
    # Of files without a header: how many fields they had, and which of them, from 1, the target
    # and the weight.
    n_fields: int | None = None
    target_field: int | None = None
    weight_field: int | None = None

    def to_dict(self) -> dict[str, Any]:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return given if self.missing is None else given | {"missing": list(self.missing)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Reading:
        words = content.get("missing")
        return cls(**{**content, "missing": None if words is None else tuple(words)})
