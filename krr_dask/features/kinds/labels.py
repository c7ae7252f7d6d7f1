"""Booleans and categories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.names import label_key, listed, shown
from krr_dask.features.columns import Column
from krr_dask.features.kinds.base import (
    FEW_NUMBERS,
    SAMPLE_VALUES,
    ColumnKind,
    Context,
    FirstValues,
    Parsed,
)
from krr_dask.features.level_values import is_digest
from krr_dask.features.parse.values import have_lost_digits, to_labels, to_levels
from krr_dask.features.problems import Remark, Remedy

BOOLEANS = {"false": 0.0, "true": 1.0, "0": 0.0, "1": 1.0}


class Boolean(ColumnKind):
    """One feature, of 1 or 0."""

    name = "boolean"
    mismatch = "not true or false"
    is_ordered = False

    def recognize(self, first: FirstValues) -> Column | None:
        count = pc.is_in(pc.utf8_lower(first.text), pa.array(["true", "false"])).true_count
        return Column(first.name, self.name) if count > len(first.text) / 2 else None

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        indices, labels = to_levels(raw, ())
        return np.array([BOOLEANS.get((label or "").lower(), np.nan) for label in labels])[indices]

    def classes(self, column: Column) -> list[bool]:
        return [False, True]


class Category(ColumnKind):
    """It parses to indices into the categories, and gives a feature for each, or a code."""

    name = "category"
    mismatch = "an unseen category"
    is_ordered = False

    def recognize(self, first: FirstValues) -> Column | None:
        """A column that no kind recognizes is `Text`, which becomes a category."""
        return None

    def parse(self, raw: pa.Array, column: Column, context: Context) -> Any:
        indices, labels = _labels(raw, context)
        codes = np.full(len(labels), -1, np.int32)
        for place, label in enumerate(labels):
            if not label or (code := column.code_of(label, is_exact=context.is_exact)) is None:
                continue
            codes[place] = code
            known = column.categories[code]
            if known != label and label_key(known) == label_key(label):
                text = f"{shown(label)} is read as {shown(known)}."
                context.note(Remark(text, (Remedy.KEEP_SPELLINGS,)))
        if context.is_pinned:
            return np.where(have_lost_digits(raw), -1, codes[indices])
        return codes[indices]

    def is_good(self, values: Any, raw: pa.Array, context: Context) -> np.ndarray:
        return np.asarray(values >= 0)

    def hint(self, column: Column, text: str) -> Remark | None:
        labels = [label for label in column.categories if not is_digest(label)]
        return Remark(f"The encoding has {listed(labels, 6)}.") if labels else None

    def is_missing(self, raw: pa.Array, missing: Sequence[str]) -> np.ndarray:
        indices, labels = to_labels(raw, missing)
        return np.array([label is None for label in labels], bool)[indices]

    def measure_names(self, column: Column) -> list[str]:
        return []

    def feature_names(self, column: Column) -> list[str]:
        if column.is_coded:
            return [f"{column.name}.code"]
        labels = list(column.categories)
        if column.pools:
            labels.append("<other>")
        if column.marks_gaps:
            labels.append("<missing>")
        return [f"{column.name}={label}" for label in labels]

    def write(self, column: Column, parsed: Parsed, features: np.ndarray) -> None:
        codes = parsed.values
        if parsed.gaps is not None and column.marks_gaps:
            codes = np.where(parsed.gaps, column.n_levels - 1, codes)
        if column.is_coded:
            features[0] = codes
            return
        rows = np.arange(len(codes)) if codes.min(initial=0) >= 0 else (codes >= 0).nonzero()
        features[codes[rows], rows] = 1

    def classes(self, column: Column) -> list[str]:
        return list(column.categories)


def _labels(raw: pa.Array, context: Context) -> tuple[np.ndarray, list[str | None]]:
    read = to_levels if context.is_pinned else to_labels
    return read(raw, context.missing)


class Text(Category):
    """A category whose labels are not yet known. It parses to a pandas `Categorical`."""

    name = "text"

    def parse(self, raw: pa.Array, column: Column, context: Context) -> Any:
        from pandas import Categorical

        indices, labels = _labels(raw, context)
        texts = pa.array(labels, pa.string())
        categories = texts.drop_null().unique().sort()
        codes = pc.index_in(texts, categories).fill_null(-1).to_numpy()[indices]
        return Categorical.from_codes(codes, categories.to_pylist())

    def is_good(self, values: Any, raw: pa.Array, context: Context) -> np.ndarray:
        return np.asarray(values.codes >= 0)

    def doubt(self, column: Column, first: FirstValues) -> Remark | None:
        text = pc.unique(first.values[:SAMPLE_VALUES].cast(pa.string()))
        timed = pc.match_substring_regex(text, r"^ *\d+:[0-5]\d(:[0-5]\d)? *$").true_count
        if timed > max(FEW_NUMBERS, len(text) / 2):
            return Remark(
                "looks like durations, but is read as labels, since 59:30 may be hours or minutes. "
                "Write them as 59:30:00 or as 0:59:30."
            )
        return None
