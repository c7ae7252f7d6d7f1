"""What a user can say about how their files are written."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from krr_dask.storage import StorageOptions

# "None" is left out: it is too often a real category.
MISSING_WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
PLACEHOLDER = r"(?i)^([-?.*_–—]+|n[./]?[ad]\.?|nan|nil|null|none|missing|unknown|#[a-z/0]+[!?]?)$"


def is_placeholder(text: str) -> bool:
    """Whether people write this for "no value"."""
    return text in MISSING_WORDS or bool(re.match(PLACEHOLDER, text))


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read raw tables. What is left at `None` is worked out for each file.

    Parameters
    ----------
    text_encoding, delimiter, decimal : str, optional
        The code page of unmarked CSV files, the character between fields, and "." or ",".
    day_first : bool, optional
        Whether 01/02/2024 is 1 February (True) or 2 January (False).
    missing : tuple of str
        The words that mean "no value", besides an empty field.
    no_header : bool
        Whether CSV files start with a row. Their columns are then column_1, column_2, ...
    storage_options : dict, optional
        For fsspec; used with URLs only.
    """

    text_encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] = MISSING_WORDS
    no_header: bool = False
    storage_options: StorageOptions = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.text_encoding is not None:
            try:
                "".encode(codecs.lookup(self.text_encoding).name)
            except LookupError:
                raise ValueError(
                    f"--encoding {self.text_encoding!r} is not a known text encoding. "
                    "Examples: utf-8, cp1252, cp1251, shift_jis."
                ) from None
        delimiter = self.delimiter
        if delimiter is not None and (
            len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'
        ):
            raise ValueError(f"--delimiter must be one ASCII character or tab, not {delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if isinstance(self.missing, str):
            raise ValueError(f"missing must be a list of words, not the text {self.missing!r}.")


@dataclass(frozen=True)
class Reading:
    """The reading choices made for a training set, which later files are read with too.

    The code page serves only for what is not UTF-8, and the delimiter is one more to try, since a
    file shows both.
    """

    text_encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] | None = None
    # Of files without a header: how many fields they had, and which of them, from 1, the target.
    n_fields: int | None = None
    target_field: int | None = None

    def completing(self, options: ReadOptions) -> ReadOptions:
        """`options`, with these choices wherever they make none."""
        words = options.missing
        if self.missing is not None:
            given = () if tuple(words) == MISSING_WORDS else words
            words = tuple(dict.fromkeys([*self.missing, *given]))
        return replace(
            options,
            decimal=options.decimal or self.decimal,
            day_first=self.day_first if options.day_first is None else options.day_first,
            missing=words,
            no_header=options.no_header or self.n_fields is not None,
        )

    def updated(self, options: ReadOptions) -> Reading:
        """These choices, with those that `options` make."""
        options = self.completing(options)
        return replace(
            self,
            text_encoding=options.text_encoding or self.text_encoding,
            delimiter=options.delimiter or self.delimiter,
            decimal=options.decimal,
            day_first=options.day_first,
            missing=None if tuple(options.missing) == MISSING_WORDS else tuple(options.missing),
        )

    def to_dict(self) -> dict[str, Any]:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return given if self.missing is None else given | {"missing": list(self.missing)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Reading:
        words = content.get("missing")
        return cls(**{**content, "missing": None if words is None else tuple(words)})
