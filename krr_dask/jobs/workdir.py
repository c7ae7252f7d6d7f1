"""A job's work folder, and the JSON records in it."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from krr_dask.storage import Location, StorageOptions
from krr_dask.tables import Dataset, open_dataset

T = TypeVar("T")

FORMAT_VERSION = 1
# In a version's folder, and for the draft in the workdir.
MODEL = "model.zarr"
REPORT = "report.html"


@dataclass(frozen=True)
class Workdir:
    """The folder's URL, and the options of every store that the job uses."""

    url: str
    storage_options: StorageOptions = field(repr=False)

    @property
    def folder(self) -> Location:
        return self.locate(self.url)

    def url_of(self, name: str) -> str:
        return f"{self.url.rstrip('/')}/{name}"

    def locate(self, url: str) -> Location:
        """Any of the job's places, in this folder or not."""
        return Location(url, self.storage_options)

    def dataset_url(self, name: str) -> str:
        return self.url_of(f"{name}.zarr")

    def dataset(self, name: str) -> Dataset:
        return open_dataset(self.dataset_url(name), self.storage_options)


def read_record(file: Location, build: Callable[..., T], holds: str) -> T:
    """`build` of the record's fields. `holds` says what is lost with a damaged one."""
    try:
        fields = json.loads(file.read())
        if fields.pop("format_version") <= FORMAT_VERSION:
            return build(**fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{file} is damaged. Remove it to give up {holds}.") from None
    raise ValueError(f"{file} was written by a later krr-dask. Upgrade krr-dask.")


def write_record(file: Location, fields: dict[str, Any]) -> None:
    file.write(json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1).encode())
