"""Turn tables into a Zarr dataset: CSV, Parquet, Feather, JSON lines, Excel or Delta Lake."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from krr_dask.cli import reading

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding
    from krr_dask.storage import StorageOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="file, folder, glob or URL")
    parser.add_argument("store", metavar="STORE", help="path or URL of the Zarr dataset to write")
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="COLUMN", help="the numbers or labels to predict")
    columns.add_argument(
        "--weight", metavar="COLUMN", help="how much each row counts, such as its exposure"
    )
    for flag, text in (
        ("--features", "the columns to predict from (default: all but the target and ids)"),
        ("--exclude", "columns to leave out"),
        ("--categorical", "columns that hold labels, though they look like numbers or dates"),
    ):
        columns.add_argument(flag, help=text, **reading.NAMES)
    columns.add_argument(
        "--max-categories",
        type=int,
        metavar="N",
        help="the most categories of a column that get a feature each (default: 500)",
    )
    columns.add_argument(
        "--min-category-rows",
        type=int,
        default=1,
        metavar="N",
        help="pool the categories that have fewer rows",
    )
    columns.add_argument(
        "--code-categories",
        action="store_true",
        help="store each category as one number, which suits fit's default kernel",
    )
    columns.add_argument(
        "--time-zone",
        metavar="ZONE",
        help="whose clock gives the weekday and hour: local for each time's own offset or zone, "
        "or a name such as America/New_York (default: the training column's)",
    )
    columns.add_argument(
        "--like",
        metavar="STORE",
        help="use this dataset's columns, categories and reading choices, as a test set must",
    )
    reading.add_row_arguments(parser, "--drop-invalid", "drop invalid rows, up to 5%% of all")
    reading.add_reading_arguments(parser)


def _encoding_like(url: str, options: StorageOptions, keep_missing: bool | None) -> Encoding:
    from krr_dask.storage import redact
    from krr_dask.tables import open_dataset

    other = open_dataset(url, options)
    if other.encoding is None:
        raise ValueError(f"--like {redact(url)} was not made by `krr-dask ingest`.")
    if keep_missing:
        return other.encoding.keeping_missing(other.X.mean(axis=0).compute)
    return other.encoding


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.features.fitter import MAX_CATEGORIES
    from krr_dask.tables import ingest

    options = reading.read_options(arguments)
    encoding = None
    if arguments.like is not None:
        encoding = _encoding_like(arguments.like, options.storage_options, arguments.keep_missing)
    max_categories = arguments.max_categories
    if max_categories is None:
        max_categories = MAX_CATEGORIES
    return ingest(
        arguments.sources,
        arguments.store,
        target=arguments.target,
        weight=arguments.weight,
        features=arguments.features,
        exclude=arguments.exclude or (),
        categorical=arguments.categorical or (),
        max_categories=max_categories,
        min_category_rows=arguments.min_category_rows,
        code_categories=arguments.code_categories,
        time_zone=arguments.time_zone,
        encoding=encoding,
        keep_missing=arguments.keep_missing,
        keep_unseen=arguments.keep_unseen,
        drop_invalid=arguments.drop_invalid,
        max_dropped=arguments.max_dropped,
        options=options,
        progress=True,
    )
