"""What a user can say about how their files are written."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, field, replace

from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.reading import Reading
from krr_dask.storage import StorageOptions


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read raw tables. What is left at `None` is worked out for each file.

    Parameters
    ----------
    text_encoding, delimiter, decimal : str, optional
        The code page of text files without a byte-order mark, by default UTF-8; the character
        between fields; and "." or ",".
    day_first : bool, optional
        Whether 01/02/2024 is 1 February (True) or 2 January (False).
    missing : tuple of str
        The words that mean "no value", besides an empty field.
    no_header : bool
        Whether CSV files start with a row. Their columns are then column_1, column_2, ...
    sheet : str, optional
        The sheet of a workbook. By default, the one whose header has the columns.
    storage_options : dict, optional
        For fsspec; used with URLs only.
    """

    text_encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] = MISSING_WORDS
    no_header: bool = False
    sheet: str | None = None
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


def completed(options: ReadOptions, carried: Reading) -> ReadOptions:
    """`options`, with the carried choices wherever they make none."""
    words = options.missing
    if carried.missing is not None:
        given = () if tuple(words) == MISSING_WORDS else words
        words = tuple(dict.fromkeys([*carried.missing, *given]))
    return replace(
        options,
        text_encoding=options.text_encoding or carried.text_encoding,
        decimal=options.decimal or carried.decimal,
        day_first=carried.day_first if options.day_first is None else options.day_first,
        missing=words,
        no_header=options.no_header or carried.n_fields is not None,
    )


def to_carry(options: ReadOptions, carried: Reading) -> Reading:
    """The carried choices, with those that `options` make."""
    options = completed(options, carried)
    return replace(
        carried,
        text_encoding=options.text_encoding,
        delimiter=options.delimiter or carried.delimiter,
        decimal=options.decimal,
        day_first=options.day_first,
        missing=None if tuple(options.missing) == MISSING_WORDS else tuple(options.missing),
    )
