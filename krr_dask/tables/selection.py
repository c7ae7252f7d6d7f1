"""Which of the tables' columns an ingest uses."""

from collections import Counter
from collections.abc import Collection, Sequence

from krr_dask.data.names import listed
from krr_dask.features.fitter import check_width
from krr_dask.tables.flags import naming_flags
from krr_dask.tables.table import Table


def choose_columns(
    tables: Sequence[Table],
    target: str,
    weight: str | None,
    features: Sequence[str] | None,
    exclude: Sequence[str],
) -> tuple[list[str], str, str | None]:
    """The feature columns, the target and the weight, as the first table spells them."""
    first = tables[0]
    first.require([target, *filter(None, [weight]), *(features or ()), *exclude])
    target = spelled(first, target)
    weight = spelled(first, weight) if weight else None
    if weight == target:
        raise ValueError(f"The target {target!r} cannot also be the weight.")
    excluded = {spelled(first, name) for name in exclude}
    if features is None:
        features = _usable_columns(first, {target, weight, *excluded})
    names = [spelled(first, name) for name in features if first.find(name) not in excluded]
    if target in names:
        raise ValueError(f"The target {target!r} cannot also be one of --features.")
    if weight in names:
        raise ValueError(f"The weight {weight!r} cannot also be one of --features.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"--features names {listed(repeated)} more than once.")
    if not names:
        raise ValueError(f"{first} has no column to use as a feature, besides the target.")
    with naming_flags():
        check_width(len(names))
    for table in tables:
        table.require([*names, target, *filter(None, [weight])])
    return names, target, weight


def _usable_columns(table: Table, taken: Collection[str | None]) -> list[str]:
    names = [name for name in table.columns if name not in taken]
    if binary := [name for name in names if name in table.source.binary_columns]:
        table.source.note(f"columns of binary data are left out: {listed(binary)}.")
    return [name for name in names if name not in binary]


def spelled(table: Table, name: str) -> str:
    table.require([name])
    return table.find(name) or name
