"""What a user can say about how their files are written."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, field

from krr_dask.storage import StorageOptions

# "None" is left out: it is too often a real category.
MISSING_WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")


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
    storage_options : dict, optional
        For fsspec; used with URLs only.
    """

    text_encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] = MISSING_WORDS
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
