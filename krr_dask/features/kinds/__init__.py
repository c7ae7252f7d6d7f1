"""The kinds of column. To add one, subclass `ColumnKind` and list it here."""

from krr_dask.features.columns import Column
from krr_dask.features.kinds.arrays import Array
from krr_dask.features.kinds.base import ColumnKind
from krr_dask.features.kinds.clocks import Duration, TimeOfDay
from krr_dask.features.kinds.labels import Boolean, Category, Text
from krr_dask.features.kinds.numbers import Number
from krr_dask.features.kinds.timestamps import Timestamp

# A new column is of the first kind that recognizes its values, or else text.
KINDS: dict[str, ColumnKind] = {
    kind.name: kind
    for kind in (
        Array(),
        Boolean(),
        Timestamp(),
        Duration(),
        TimeOfDay(),
        Number(),
        Text(),
        Category(),
    )
}


def kind_of(column: Column) -> ColumnKind:
    return KINDS[column.kind]
