"""Files and Zarr groups on disks and object stores, replaced whole or not at all."""

from krr_dask.storage.location import Location, StorageOptions, Url, is_transient, redact, retrying

__all__ = ["Location", "StorageOptions", "Url", "is_transient", "redact", "retrying"]
