"""Files and Zarr groups on disks and object stores, replaced whole or not at all."""

from krr_dask.storage.errors import is_transient, redact, retrying
from krr_dask.storage.location import Location, StorageOptions, Url

__all__ = ["Location", "StorageOptions", "Url", "is_transient", "redact", "retrying"]
