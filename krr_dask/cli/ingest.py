"""Turn CSV and Parquet tables into a Zarr dataset."""

from __future__ import annotations

import argparse
import csv
import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krr_dask.tables import ReadOptions


def name_list(text: str) -> list[str]:
    """A,B,C as a list. A name that holds a comma goes in double quotes."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True)) if name.strip()
    ]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="CSV or Parquet file, folder, glob or URL"
    )
    parser.add_argument("store", metavar="STORE", help="path or URL of the Zarr dataset to write")
    columns = parser.add_argument_group("columns")
    columns.add_argument("--target", metavar="COLUMN", help="the numbers or labels to predict")
    for flag, text in (
        ("--features", "the columns to predict from (default: all but the target)"),
        ("--exclude", "columns to leave out, such as ids"),
        ("--categorical", "columns that hold labels, though they look like numbers or dates"),
    ):
        columns.add_argument(flag, type=name_list, action="extend", metavar="A,B,...", help=text)
    columns.add_argument(
        "--max-categories",
        type=int,
        metavar="N",
        help="the most categories that a column may have (default: 500)",
    )
    columns.add_argument(
        "--like",
        metavar="STORE",
        help="use this dataset's columns and categories, as a test set must",
    )
    parser.add_argument(
        "--drop-invalid",
        action="store_true",
        help="drop and count rows that are malformed or lack a proper value, and go on",
    )
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of every command that reads raw tables. `read_options` collects them."""
    group = parser.add_argument_group(
        "reading tables", "Needed only where a file does not show how it is written."
    )
    group.add_argument("--encoding", metavar="NAME", help="text encoding, such as cp1251")
    group.add_argument("--delimiter", metavar="CHAR", help="the character between fields, or tab")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group()
    for flag, value, date in (
        ("--day-first", True, "1 February"),
        ("--month-first", False, "2 January"),
    ):
        order.add_argument(
            flag, dest="day_first", action="store_const", const=value, help=f"01/02/2024 is {date}"
        )
    group.add_argument(
        "--missing",
        type=name_list,
        metavar="A,B,...",
        help="the words that mean no value (default: NA, NaN, NULL and the like; '' for none)",
    )
    add_storage_argument(parser)


def add_storage_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-options",
        metavar="JSON",
        help='fsspec options for object stores, such as \'{"endpoint_url": "..."}\'; '
        "keys are safer in the environment",
    )


def read_options(args: argparse.Namespace) -> ReadOptions:
    from krr_dask.tables.options import MISSING_WORDS, ReadOptions

    return ReadOptions(
        text_encoding=args.encoding,
        delimiter="\t" if args.delimiter in ("tab", "\\t") else args.delimiter,
        decimal=args.decimal,
        day_first=args.day_first,
        missing=MISSING_WORDS if args.missing is None else tuple(args.missing),
        storage_options=parse_storage_options(args.storage_options),
    )


def parse_storage_options(text: str | None) -> dict[str, Any] | None:
    """Not an argparse type, whose error would print the text with any keys in it."""
    if text is None:
        return None
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise ValueError('--storage-options must be a JSON object, such as {"anon": true}.')
    return options


def run(args: argparse.Namespace) -> dict[str, Any]:
    from krr_dask.storage import redact
    from krr_dask.tables import ingest, open_dataset
    from krr_dask.tables.census import MAX_CATEGORIES

    options = read_options(args)
    encoding = None
    if args.like is not None:
        encoding = open_dataset(args.like, options.storage_options).encoding
        if encoding is None:
            raise ValueError(f"--like {redact(args.like)} was not made by `krr-dask ingest`.")
    return ingest(
        args.sources,
        args.store,
        target=args.target,
        features=args.features,
        exclude=args.exclude or (),
        categorical=args.categorical or (),
        max_categories=MAX_CATEGORIES if args.max_categories is None else args.max_categories,
        encoding=encoding,
        drop_invalid=args.drop_invalid,
        options=options,
        progress=True,
    )
