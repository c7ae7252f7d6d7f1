"""Telling each column's kind from its first values, and numbers that name things from the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.names import ID_NAME, PLACE_NAME, ROW_NAME
from krr_dask.features.columns import Column
from krr_dask.features.convert import ColumnSource, ReadRequest
from krr_dask.features.kinds import KINDS
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.kinds.numbers import IDENTIFIER_ROWS
from krr_dask.features.levels import UNIQUE_SHARE
from krr_dask.features.parse.values import is_text
from krr_dask.features.problems import DataError, DataProblem

_WHOLE = r"^-?\d+(\.0+)?$|^\d(\.\d+)?e\+\d\d$"
_PADDED = r"^0\d{3,}$"
_LETTERED = r"^[A-Za-z]{1,3}-?\d[\w.]*$"
MIN_LETTERED = 3  # different values such as V57. Fewer are more likely slips, or marks of errors.
# Of the rows. With more different values, codes would be no use as labels.
MAX_DISTINCT_SHARE = 0.9
MAX_DISTINCT_PADDED_SHARE = 0.5  # lower, since files of fixed width pad quantities too


def first_values(
    sources: Sequence[ColumnSource], names: Sequence[str], target: str | None = None
) -> Iterator[tuple[ColumnSource, FirstValues]]:
    """Each column's first batch that has a value. A column that has none is left out."""
    unknown = dict.fromkeys(names)
    has_rows = False
    for source in sources:
        request = ReadRequest([], strict=False, verbatim=list(unknown))
        for batch in source.convert(request) if unknown else ():
            has_rows = True
            for name in list(unknown):
                # A row of totals says nothing of what a column holds.
                values = batch.verbatim[name].filter(batch.valid)
                if has_value(values, source.missing):
                    del unknown[name]
                    order = partial(source.day_first, name)
                    mark = partial(source.decimal, name)
                    is_target = name == target
                    yield source, FirstValues(name, values, source.missing, is_target, order, mark)
            if not unknown:
                return
    if unknown and not has_rows:
        raise DataError([DataProblem(f"{sources[0]} has a header but no rows.")])


def has_value(values: pa.Array, missing: Sequence[str]) -> bool:
    if values.null_count == len(values) or pa.types.is_nested(values.type):
        return values.null_count < len(values)
    absent = pa.array(["", *missing])
    parts = (values[:100], values) if len(values) > 100 else (values,)
    texts = (pc.utf8_trim_whitespace(part.cast(pa.string()).drop_null()) for part in parts)
    return any(pc.is_in(text, absent).false_count for text in texts)


def _has_fractions(values: pa.Array) -> bool:
    if not pa.types.is_floating(values.type):
        return False
    fractions, _ = np.modf(values[:100].to_numpy(zero_copy_only=False))
    return bool((np.abs(fractions) > 0).any())


def infer_column(first: FirstValues) -> Column:
    # Trying each kind costs a millisecond, which counts in a table of many thousand columns.
    if _has_fractions(first.values):
        return Column(first.name, "number")
    recognized = (kind.recognize(first) for kind in KINDS.values())
    return next(filter(None, recognized), Column(first.name, "text"))


def infer_weight(sources: Sequence[ColumnSource], name: str) -> Column:
    """It holds numbers, whatever it looks like. Any other value makes its row invalid."""
    found = (KINDS["number"].recognize(first) for _, first in first_values(sources, [name]))
    return next(found, None) or Column(name, "number")


def _distinct_share(first: FirstValues) -> float:
    """1 if the rows are too few to tell."""
    n_rows = _count_values(first)
    return len(first.all_text) / n_rows if n_rows >= IDENTIFIER_ROWS else 1.0


def _count_values(first: FirstValues) -> int:
    text = pc.utf8_trim_whitespace(first.values.cast(pa.string()))
    return int(pc.is_in(text, first.all_text).true_count)


def _are_whole(first: FirstValues) -> bool:
    return not pc.match_substring_regex(first.all_text, _WHOLE).false_count


def numbers_rows(first: FirstValues) -> bool:
    """Whether a column of numbers is named like a row's number, and never repeats."""
    if not (ROW_NAME.fullmatch(first.words) and _are_whole(first)):
        return False
    return _count_values(first) >= IDENTIFIER_ROWS and _distinct_share(first) == 1


def holds_codes(first: FirstValues, is_wanted: bool) -> bool:
    """Whether a column that reads as numbers holds labels.

    Ids do, and all their rows then tell whether they repeat enough to be of use. Those that are
    wanted even if they never repeat can serve only as numbers.
    """
    if ID_NAME.fullmatch(first.words) and _are_whole(first):
        if is_wanted:
            return _distinct_share(first) <= UNIQUE_SHARE
        return _count_values(first) >= IDENTIFIER_ROWS
    if PLACE_NAME.fullmatch(first.words) and _are_whole(first):
        return _distinct_share(first) <= MAX_DISTINCT_SHARE
    if not is_text(first.values.type):
        return False
    if pc.match_substring_regex(first.text, _PADDED).true_count and _are_whole(first):
        return _distinct_share(first) <= MAX_DISTINCT_PADDED_SHARE
    text = first.values.cast(pa.string())
    lettered = text.filter(pc.match_substring_regex(text, _LETTERED))
    has_letters = len(lettered.unique()) >= MIN_LETTERED
    return has_letters and _distinct_share(first) <= MAX_DISTINCT_SHARE
