"""Arrays of numbers, such as embeddings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.kinds.base import FEW_NUMBERS, ColumnKind, Context, FirstValues
from krr_dask.features.parse.numbers import as_floats, parse_numbers
from krr_dask.features.parse.values import is_array, is_text
from krr_dask.features.problems import Remark

# As Python and NumPy print them. A CSV file holds them so, and so does a Dask frame by default.
_WRITTEN = r"^\[(?P<entries>(?:[-+.,\deE\s]|nan)*)\]$"


class Array(ColumnKind):
    """It parses to shape (rows, entries), and gives a feature for each entry."""

    name = "array"
    mismatch = "not an array like those of training"
    is_ordered = False
    may_be_target = False

    def recognize(self, first: FirstValues) -> Column | None:
        if is_array(first.values.type):
            arrays = first.values
        elif _are_written_arrays(first.text):
            arrays = _split(first.text)
        else:
            return None
        (commonest,) = pc.mode(pc.list_value_length(arrays)).field("mode").to_pylist()
        return Column(first.name, self.name, n_entries=max(commonest, 1))

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        values = np.full((len(raw), column.n_entries), np.nan)
        arrays = _arrays(raw)
        fits = np.asarray(pc.list_value_length(arrays).fill_null(0)) == column.n_entries
        values[fits] = _entries(arrays.filter(fits)).reshape(-1, column.n_entries)
        return values

    def is_good(self, values: Any, raw: pa.Array, context: Context) -> np.ndarray:
        return np.asarray(np.isfinite(values).all(axis=1))

    def is_missing(self, raw: pa.Array, missing: Sequence[str]) -> np.ndarray:
        """An array that is empty, or has a gap in it, is a gap as a whole."""
        arrays = _arrays(raw)
        lengths = np.asarray(pc.list_value_length(arrays).fill_null(-1))
        is_gap = super().is_missing(self.written(raw), missing) | (lengths == 0)
        owners = np.repeat(np.arange(len(raw)), lengths.clip(0))
        is_gap[owners[np.isnan(_entries(arrays))]] = True
        return np.asarray(is_gap)

    def written(self, raw: pa.Array) -> pa.Array:
        if not is_array(raw.type):
            return raw
        lengths = pc.list_value_length(raw).cast(pa.string())
        return pc.binary_join_element_wise("[", lengths, " entries]", "")

    def hint(self, column: Column, text: str) -> Remark:
        return Remark(f"Those have {column.n_entries:,} finite numbers each.")

    def measure_names(self, column: Column) -> list[str]:
        return [f"{column.name}.{entry}" for entry in range(column.n_entries)]

    def measure(self, values: np.ndarray) -> list[np.ndarray]:
        return list(values.T)


def _are_written_arrays(text: pa.Array) -> bool:
    """A few, or those of whole numbers, are labels such as [18, 25]."""
    if len(text) <= FEW_NUMBERS or pc.match_substring_regex(text, _WRITTEN).false_count:
        return False
    return bool(pc.match_substring(text, ".").true_count)


def _split(text: pa.Array) -> pa.Array:
    inside = pc.extract_regex(pc.utf8_trim_whitespace(text), _WRITTEN).flatten()[0]
    spaced = pc.utf8_trim_whitespace(pc.replace_substring(inside, ",", " "))
    return pc.utf8_split_whitespace(spaced)


def _arrays(raw: pa.Array) -> pa.Array:
    """Null where a value is no array."""
    return raw if is_array(raw.type) else _split(raw.cast(pa.string()))


def _entries(arrays: pa.Array) -> np.ndarray:
    entries = pc.list_flatten(arrays)
    if is_text(entries.type):
        return parse_numbers(entries.cast(pa.string()), ".")
    return as_floats(entries)
