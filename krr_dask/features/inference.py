"""Telling each column's kind from its first values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.convert import Request
from krr_dask.features.kinds import KINDS
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.source import Source


def first_values(
    sources: Sequence[Source], names: Sequence[str], target: str | None = None
) -> Iterator[tuple[Source, FirstValues]]:
    """Each column's first batch that has a value. A column that has none is left out."""
    unknown, has_rows = list(names), False
    for source in sources:
        absent = pa.array(["", *source.missing])
        for batch in source.convert(Request([], strict=False, verbatim=unknown)) if unknown else ():
            has_rows = True
            for name in list(unknown):
                if _has_value(values := batch.verbatim[name], absent):
                    unknown.remove(name)
                    order = partial(source.day_first, name)
                    yield source, FirstValues(name, values, source.missing, name == target, order)
            if not unknown:
                return
    if unknown and not has_rows:
        raise ValueError(f"{sources[0]} has a header but no rows.")


def _has_value(values: pa.Array, absent: pa.Array) -> bool:
    if values.null_count == len(values) or pa.types.is_nested(values.type):
        return values.null_count < len(values)
    parts = (values[:100], values) if len(values) > 100 else (values,)
    texts = (pc.utf8_trim_whitespace(part.cast(pa.string()).drop_null()) for part in parts)
    return any(pc.is_in(text, absent).false_count for text in texts)


def infer_column(first: FirstValues) -> Column:
    return next(filter(None, (kind.recognize(first) for kind in KINDS.values())))
