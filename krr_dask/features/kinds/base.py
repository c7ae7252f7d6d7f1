"""What a kind of column does: it recognizes its values, parses them and makes features of them."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.names import name_words
from krr_dask.features.columns import Column
from krr_dask.features.missing import MISSING_WORDS, PLACEHOLDER
from krr_dask.features.parse.values import is_number, is_time
from krr_dask.features.problems import Remark

SAMPLE_VALUES = 2_000
FEW_NUMBERS = 10
DATE_NAME = re.compile(r"(.* )?(date|datum|day|time|datetime|timestamp|at|on)|date .*")

Note = Callable[[Remark], None]  # tells the user of a choice that was made for them


@dataclass(frozen=True)
class FirstValues:
    """A new column's first batch that has a value, from which its kind is told."""

    name: str
    values: pa.Array
    missing: Sequence[str] = MISSING_WORDS
    is_target: bool = False
    day_first: Callable[[], bool | None] = lambda: None  # as its dates prove, unless it was given
    decimal: Callable[[], str | None] = lambda: None

    @property
    def words(self) -> str:
        """Its name in lower case, with spaces between the words."""
        return name_words(self.name)

    def distinct(self, values: pa.Array, limit: int | None = None) -> pa.Array:
        """As text, so that a frequent "unknown" does not turn numbers into categories."""
        text = pc.utf8_trim_whitespace(pc.unique(values.cast(pa.string()).drop_null())[:limit])
        is_absent = pc.is_in(text, pa.array(["", *self.missing, *MISSING_WORDS]))
        return text.filter(
            pc.invert(pc.or_(is_absent, pc.match_substring_regex(text, PLACEHOLDER)))
        )

    @cached_property
    def text(self) -> pa.Array:
        """Its first distinct texts. Numbers and times with a type of their own give none."""
        is_typed = is_number(self.values.type) or is_time(self.values.type)
        return self.distinct(self.values[:0] if is_typed else self.values, SAMPLE_VALUES)

    @cached_property
    def all_text(self) -> pa.Array:
        """All its distinct values as text, whatever their type."""
        return self.distinct(self.values)

    @property
    def half(self) -> float:
        """So many of `text` must be of a kind."""
        return max(1, len(self.text) / 2)


class Context(NamedTuple):
    """What a value's reading may depend on. The functions are asked only in doubt."""

    missing: tuple[str, ...]
    decimal: Callable[[], str | None]
    day_first: Callable[[], bool | None]
    note: Note
    is_exact: bool = False  # whether categories must be spelled exactly
    is_pinned: bool = False  # as in `Encoding`


class Parsed(NamedTuple):
    """One column of some valid rows."""

    values: np.ndarray
    gaps: np.ndarray | None
    limits: Mapping[str, np.ndarray]  # by side, which values are limits


class ColumnKind(ABC):
    """By default, a kind parses to float64, which is its one feature."""

    name: str
    mismatch: str  # says that a value is not of this kind
    is_ordered = True  # whether a split in time may go by it
    may_be_target = True
    no_value: Any = np.nan

    @abstractmethod
    def recognize(self, first: FirstValues) -> Column | None:
        """The column, if its values are of this kind."""

    @abstractmethod
    def parse(self, raw: pa.Array, column: Column, context: Context) -> Any:
        """Its values, with `no_value` for what is not of this kind. May raise `Ambiguous`."""

    def doubt(self, column: Column, first: FirstValues) -> Remark | None:
        """Why a column that it recognized may be something else."""
        return None

    def written(self, raw: pa.Array) -> pa.Array:
        """The values in a form that a message can show."""
        return raw

    def hint(self, column: Column, text: str) -> Remark | None:
        """For whoever gave a value that is not of this kind."""
        return None

    def is_good(self, values: Any, raw: pa.Array, context: Context) -> np.ndarray:
        good = np.isfinite(values)
        # The usual words never parse, but one such as -999 does.
        if context.missing != MISSING_WORDS:
            good &= ~self.is_missing(raw, context.missing)
        return np.asarray(good)

    def is_missing(self, raw: pa.Array, missing: Sequence[str]) -> np.ndarray:
        text = pc.utf8_trim_whitespace(raw.cast(pa.string())).fill_null("")
        # NA may be a country and ? a level, but neither is ever a number or a date.
        words = pa.array(["", *missing, *MISSING_WORDS, "NaT"])
        # So that -999 also stands for -999.0.
        whole = pc.replace_substring_regex(text, r"(\d)[.,]0+$", r"\1")
        is_word = pc.or_(pc.is_in(text, words), pc.is_in(whole, words))
        return np.asarray(pc.or_(is_word, pc.match_substring_regex(text, PLACEHOLDER)))

    def measure_names(self, column: Column) -> list[str]:
        """The features that are neither categories nor marks."""
        return [column.name]

    def measure(self, values: np.ndarray) -> list[np.ndarray]:
        """Their values."""
        return [values]

    def feature_names(self, column: Column) -> list[str]:
        marks = [*column.limits, "missing"] if column.marks_gaps else column.limits
        return self.measure_names(column) + [f"{column.name}.{mark}" for mark in marks]

    def write(self, column: Column, parsed: Parsed, features: np.ndarray) -> None:
        """Set the column's `features`, which are zeros of shape (features, rows)."""
        values, gaps, limits = parsed
        if gaps is None:
            for feature, measured in zip(features, self.measure(values), strict=False):
                feature[:] = measured
        else:
            parts = zip(features, self.measure(values[~gaps]), column.fill or (), strict=False)
            for feature, measured, fill in parts:
                feature[~gaps] = measured
                feature[gaps] = fill
        for place, side in enumerate(column.limits, len(self.measure_names(column))):
            features[place] = limits.get(side, False)
        if gaps is not None and column.marks_gaps:
            features[-1] = gaps

    def classes(self, column: Column) -> list[bool] | list[str] | None:
        """As the target, the labels that its codes stand for; None if it is a quantity."""
        return None
