"""Adding new tables to a dataset, without reading again those that it was made from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from krr_dask.features.columns import Column
from krr_dask.features.encoding import Encoding
from krr_dask.features.levels import MAX_LEVELS, hide_rare_labels, merge_spellings
from krr_dask.features.tally import Tally
from krr_dask.tables.table import Table


def _with_levels(column: Column, labels: Counter[str], is_exact: bool) -> Column | None:
    unseen = Counter(
        {
            label: n
            for label, n in labels.items()
            if column.code_of(label, is_exact=is_exact) is None
        }
    )
    new = hide_rare_labels(sorted(unseen if is_exact else merge_spellings(unseen)), labels)
    if not new:
        return column
    # A feature for each level would change every row, and pooling depends on all the counts.
    can_grow = column.is_coded and not column.pools and column.n_levels + len(new) <= MAX_LEVELS
    return replace(column, categories=(*column.categories, *new)) if can_grow else None


def grown_encoding(
    encoding: Encoding, tables: Sequence[Table], exact: Collection[str], strict: bool
) -> Encoding | None:
    """With the tables' new levels after the old ones. None if the features would have to change."""
    request = encoding.request(with_target=True, strict=strict)
    columns = [
        Column(c.name, "text", fill=c.fill) if c.kind == "category" else c for c in request.columns
    ]
    tally = Tally(columns, MAX_LEVELS)
    gapped = set[str]()
    for table in tables:
        for batch in table.convert(replace(request, columns=columns, exact=exact)):
            tally.add(batch)
            gapped |= {name for name, gaps in batch.gaps.items() if gaps[batch.valid].any()}
    grown = []
    for column in request.columns:
        labels = tally.texts.get(column.name, Counter())
        with_levels = _with_levels(column, labels, column.name in exact)
        if with_levels is None or (column.name in gapped and not column.marks_gaps):
            return None
        grown.append(with_levels)
    return replace(encoding, features=tuple(grown[: len(encoding.features)]))
