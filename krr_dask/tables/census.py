"""Working out an encoding from the training tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.encoding import Column, Encoding
from krr_dask.tables.names import listed
from krr_dask.tables.options import MISSING_WORDS
from krr_dask.tables.parse.numbers import look_like_numbers
from krr_dask.tables.parse.timestamps import WrittenTimes
from krr_dask.tables.parse.values import is_number, is_time
from krr_dask.tables.table import Batch, Table

MAX_CATEGORIES = 500
MAX_FEATURES = 20_000
SAMPLE_VALUES = 2_000

_PLACEHOLDERS = pa.array([*MISSING_WORDS, "None", "?", "-", "--", "."])


def choose_columns(
    tables: Sequence[Table], target: str, features: Sequence[str] | None, exclude: Sequence[str]
) -> tuple[list[str], str]:
    """The feature columns and the target, as the first table spells them."""
    first = tables[0]
    target = spelled(first, target)
    excluded = {spelled(first, name) for name in exclude}
    if features is None:
        features = [name for name in first.columns if name != target]
    names = [spelled(first, name) for name in features if first.find(name) not in excluded]
    if target in names:
        raise ValueError(f"The target {target!r} cannot also be one of --features.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"--features names {listed(repeated)} more than once.")
    if not names:
        raise ValueError(f"{first} has no column to use as a feature, besides the target.")
    _check_width(len(names))
    for table in tables:
        for name in (*names, target):
            table.type_of(name)
    return names, target


def spelled(table: Table, name: str) -> str:
    table.type_of(name)
    return table.find(name) or name


class Census:
    """Takes each column's kind from its first values, and its categories from the valid rows."""

    def __init__(
        self,
        tables: Sequence[Table],
        features: Sequence[str],
        target: str,
        *,
        categorical: Collection[str],
        missing: Collection[str],
        max_categories: int,
        strict: bool,
    ) -> None:
        self._tables, self._max_categories, self._strict = tables, max_categories, strict
        names = [*features, target]
        kinds = _infer_kinds(tables, [name for name in names if name not in categorical], missing)
        self._kinds = {name: kinds.get(name, "text") for name in names}
        if self._kinds[target] == "timestamp":
            raise ValueError(f"The target {target!r} is a timestamp, not a number or a label.")
        self._found: dict[str, Counter[str]] = {
            name: Counter() for name, kind in self._kinds.items() if kind == "text"
        }

    def guess(self) -> Encoding | None:
        """The encoding that the first rows give, unless they hint at more categories to come."""
        if self._found:
            for batch in islice(self._tables[0].read(self._kinds, strict=self._strict), 2):
                self._count(self._tables[0], batch)
        # Where some category has occurred just once, others have probably not occurred yet.
        if any(min(counts.values(), default=0) <= 1 for counts in self._found.values()):
            return None
        return self._encoding()

    def complete(self, advance: Callable[[int], object]) -> Encoding:
        """The encoding that all rows give, at the cost of a pass over them."""
        if not self._found:
            return self._encoding()
        # When rows are dropped, every column is read: a dropped row must not add a category.
        kinds = dict.fromkeys(self._found, "text") if self._strict else self._kinds
        invalid: Counter[str] = Counter()
        for table in self._tables:
            for batch in table.read(kinds, strict=self._strict):
                self._count(table, batch)
                invalid += batch.invalid
                advance(len(batch.valid))
        if not all(self._found.values()):
            raise no_valid_rows(invalid)
        return self._encoding()

    def _count(self, table: Table, batch: Batch) -> None:
        for name, counts in self._found.items():
            counts += Counter(batch.values[name][batch.valid].value_counts().to_dict())
            if len(counts) > self._max_categories:
                raise ValueError(
                    f"{table}, column {name!r}: more than {self._max_categories} different texts, "
                    f"such as {listed(list(counts)[:3])}. Leave it out with --exclude or "
                    "--features, or raise --max-categories."
                )

    def _encoding(self) -> Encoding:
        *features, target = (
            Column(name, "category", tuple(sorted(self._found[name])))
            if kind == "text"
            else Column(name, kind)
            for name, kind in self._kinds.items()
        )
        encoding = Encoding(tuple(features), target)
        _check_width(len(encoding.feature_names))
        return encoding


def _check_width(count: int) -> None:
    if count > MAX_FEATURES:
        raise ValueError(
            f"That makes {count:,} features, and the limit is {MAX_FEATURES:,}. "
            "Leave columns out with --features or --exclude."
        )


def _infer_kinds(
    tables: Sequence[Table], names: Sequence[str], missing: Collection[str]
) -> dict[str, str]:
    kinds: dict[str, str] = {}
    unknown, has_rows = list(names), False
    absent = pa.array(["", *missing])
    for table in tables:
        if not unknown:
            break
        for batch in table.read({}, strict=False, verbatim=unknown):
            has_rows = True
            for name in unknown:
                if kind := _kind_of(batch.verbatim[name], absent):
                    kinds[name] = kind
            if not (unknown := [name for name in unknown if name not in kinds]):
                break
    if unknown and not has_rows:
        raise ValueError(f"{tables[0]} has a header but no rows.")
    if unknown:
        # If every row is malformed, that is the cause to name.
        for table in tables:
            next(table.read({}, verbatim=unknown), None)
        raise ValueError(
            f"{tables[0]}: no row has a value in {listed(unknown)}. "
            "Leave such a column out with --exclude or --features."
        )
    return kinds


def _kind_of(column: pa.Array, absent: pa.Array) -> str | None:
    """None if the column has no value yet."""
    if column.null_count == len(column):
        return None
    if is_number(column.type) or pa.types.is_nested(column.type):
        return "number"
    if is_time(column.type):
        return "timestamp"
    # Distinct values, so that a frequent "unknown" does not turn numbers into categories.
    text = pc.utf8_trim_whitespace(pc.unique(column.cast(pa.string()).drop_null())[:SAMPLE_VALUES])
    text = text.filter(pc.invert(pc.is_in(text, absent)))
    if len(text) == 0:
        return None
    text = text.filter(pc.invert(pc.is_in(text, _PLACEHOLDERS)))
    half = max(1, len(text) / 2)
    if pc.is_in(pc.utf8_lower(text), pa.array(["true", "false"])).true_count > len(text) / 2:
        return "boolean"
    dated = text.filter(pc.match_substring_regex(text, r"\w[-/. ] ?\w+[-/., ] ?\d"))
    if len(dated) >= half and WrittenTimes(dated).well_formed.sum() >= half:
        return "timestamp"
    return "number" if look_like_numbers(text).true_count >= half else "text"


def no_valid_rows(invalid: Counter[str]) -> ValueError:
    reasons = "; ".join(f"{reason} ({count:,})" for reason, count in invalid.most_common(5))
    return ValueError(f"No row is valid: {reasons}." if invalid else "The tables have no rows.")
