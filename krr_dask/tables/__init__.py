"""Raw CSV and Parquet tables, and the Zarr datasets made from them."""

from krr_dask.tables.ingestion import ingest
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.store.dataset import Dataset, open_dataset
from krr_dask.tables.store.dataset_writer import write_dataset
from krr_dask.tables.table import Table, open_tables

__all__ = [
    "Dataset",
    "ReadOptions",
    "Table",
    "ingest",
    "open_dataset",
    "open_tables",
    "write_dataset",
]
