"""All that this package knows of where rows come from."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Protocol

import pyarrow as pa

from krr_dask.features.convert import Batch, Request
from krr_dask.features.problems import Remark


class Source(Protocol):
    """Named columns that can be read again, as Arrow batches. Messages name it by its `str`."""

    @property
    def missing(self) -> Sequence[str]:
        """Its words for no value."""

    def find(self, *names: str) -> str | None:
        """Its own spelling of the first of `names` that it has."""

    def type_of(self, name: str) -> pa.DataType: ...

    def day_first(self, name: str) -> bool | None:
        """The order of day and month that a column's dates prove, unless the user has given it."""

    def decimal(self, name: str) -> str | None:
        """The decimal mark of a column of text, if anything tells it."""

    def note(self, remark: Remark, subject: Hashable = None) -> None:
        """Tell the user of a choice that was made for them; of a subject, only once."""

    def convert(self, request: Request) -> Iterator[Batch]:
        """Every row in order, with each batch passed through `convert.convert`."""
