"""The check that `ingest` makes before its long reading."""

from krr_dask.storage.groups import check_replaceable as owned_members

__all__ = ["owned_members"]
