"""Turn tables into a Zarr dataset: CSV, Parquet, Feather, JSON lines, Excel or Delta Lake."""

import argparse
from typing import Any

from krr_dask.cli import reading
from krr_dask.cli.reading import add_storage_argument, parse_storage_options  # noqa: F401


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="file, folder, glob or URL")
    parser.add_argument("store", metavar="STORE", help="path or URL of the Zarr dataset to write")
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="COLUMN", help="the numbers or labels to predict")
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
        help="store each category as one number, which suits fit --kernel auto",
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


def run(args: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.features.fitter import MAX_CATEGORIES
    from krr_dask.storage import redact
    from krr_dask.tables import ingest, open_dataset

    options = reading.read_options(args)
    encoding = None
    if args.like is not None:
        other = open_dataset(args.like, options.storage_options)
        if (encoding := other.encoding) is None:
            raise ValueError(f"--like {redact(args.like)} was not made by `krr-dask ingest`.")
        if args.keep_missing:
            encoding = encoding.keeping_missing(other.X.mean(axis=0).compute)
    return ingest(
        args.sources,
        args.store,
        target=args.target,
        features=args.features,
        exclude=args.exclude or (),
        categorical=args.categorical or (),
        max_categories=MAX_CATEGORIES if args.max_categories is None else args.max_categories,
        min_category_rows=args.min_category_rows,
        code_categories=args.code_categories,
        time_zone=args.time_zone,
        encoding=encoding,
        keep_missing=args.keep_missing,
        keep_unseen=args.keep_unseen,
        drop_invalid=args.drop_invalid,
        max_dropped=args.max_dropped,
        options=options,
        progress=True,
    )
