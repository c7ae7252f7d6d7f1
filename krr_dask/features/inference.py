"""Telling each column's kind from its first values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.convert import Request
from krr_dask.features.kinds import KINDS
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.problems import DataError, DataProblem
from krr_dask.features.source import Source


def first_values(
    sources: Sequence[Source], names: Sequence[str], target: str | None = None
) -> Iterator[tuple[Source, FirstValues]]:
    """Each column's first batch that has a value. A column that has none is left out."""
    unknown = dict.fromkeys(names)
    has_rows = False
    for source in sources:
        request = Request([], strict=False, verbatim=list(unknown))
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
