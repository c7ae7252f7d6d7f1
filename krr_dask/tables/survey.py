"""Working out an encoding from the training tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.encoding import Column, Encoding
from krr_dask.tables.names import listed
from krr_dask.tables.numbers import look_like_numbers
from krr_dask.tables.options import MISSING_WORDS
from krr_dask.tables.table import Table
from krr_dask.tables.timestamps import WrittenTimes
from krr_dask.tables.values import is_number, is_time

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


def survey(
    tables: Sequence[Table],
    features: Sequence[str],
    target: str,
    *,
    categorical: Collection[str],
    missing: Collection[str],
    max_categories: int,
    strict: bool,
    advance: Callable[[int], object],
) -> Encoding:
    """Take each column's kind from its first values, and its categories from all of them."""
    names = [*features, target]
    kinds = _infer_kinds(tables, [name for name in names if name not in categorical], missing)
    kinds = {name: kinds.get(name, "text") for name in names}
    if kinds[target] == "timestamp":
        raise ValueError(f"The target {target!r} is a timestamp; it must be a number or a label.")
    categories = _collect_categories(tables, kinds, max_categories, strict, advance)
    columns = [
        Column(name, "category", tuple(sorted(categories[name])))
        if kind == "text"
        else Column(name, kind)
        for name, kind in kinds.items()
    ]
    encoding = Encoding(tuple(columns[:-1]), columns[-1])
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


def _collect_categories(
    tables: Sequence[Table],
    kinds: dict[str, str],
    limit: int,
    strict: bool,
    advance: Callable[[int], object],
) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {name: set() for name, kind in kinds.items() if kind == "text"}
    if not found:
        return found
    if strict:
        # A fault in the first rows should not wait for a pass over all the others.
        next(tables[0].read(kinds), None)
        kinds = dict.fromkeys(found, "text")
    invalid: Counter[str] = Counter()
    for table in tables:
        # When rows are dropped, every column is read: a dropped row must not add a category.
        for batch in table.read(kinds, strict=strict):
            invalid += batch.invalid
            for name, categories in found.items():
                categories.update(batch.values[name][batch.valid].unique())
                if len(categories) > limit:
                    raise ValueError(
                        f"{table}, column {name!r}: more than {limit} different texts, such as "
                        f"{listed(sorted(categories)[:3])}. Leave it out with --exclude or "
                        "--features, or raise --max-categories."
                    )
            advance(len(batch.valid))
    if not all(found.values()):
        raise no_valid_rows(invalid)
    return found


def no_valid_rows(invalid: Counter[str]) -> ValueError:
    reasons = "; ".join(f"{reason} ({count:,})" for reason, count in invalid.most_common(5))
    return ValueError(f"No row is valid: {reasons}." if invalid else "The tables have no rows.")
