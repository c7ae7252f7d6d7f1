"""The flags of every command that reads raw tables."""

from __future__ import annotations

import argparse
import csv
import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krr_dask.jobs.intake import Intake
    from krr_dask.tables import ReadOptions


def name_list(text: str) -> list[str]:
    """A,B,C as a list. A name that holds a comma goes in double quotes."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True)) if name.strip()
    ]


NAMES: dict[str, Any] = {"type": name_list, "action": "extend", "metavar": "A,B,..."}


def share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def add_row_arguments(parser: argparse.ArgumentParser, skip: str, effect: str) -> None:
    """`skip` is the command's flag for going on past an invalid row."""
    group = parser.add_argument_group(
        "gaps, new categories and invalid rows",
        "Gaps and new categories are allowed by default. "
        "A dataset and its models keep the rules that they were made with.",
    )
    for flag, text in (
        ("--keep-missing", "fill the gaps in features, or refuse them"),
        ("--keep-unseen", "allow categories that the training rows do not have, or refuse them"),
    ):
        group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
    group.add_argument(skip, action="store_true", help=effect)
    group.add_argument(
        "--max-dropped",
        type=share,
        metavar="SHARE",
        help=f"like {skip}, but fail above this share of the rows, such as 0.2",
    )


def intake(arguments: argparse.Namespace, skip_invalid: bool) -> Intake:
    from krr_dask.jobs.intake import Intake

    return Intake(
        options=read_options(arguments),
        features=arguments.features,
        keep_missing=arguments.keep_missing,
        keep_unseen=arguments.keep_unseen,
        skip_invalid=skip_invalid,
        max_dropped=arguments.max_dropped,
    )


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables",
        "Needed only where a file does not show how it is written. "
        "A dataset and its models remember them.",
    )
    group.add_argument("--encoding", metavar="NAME", help="text encoding, such as cp1251")
    group.add_argument("--delimiter", metavar="CHAR", help="the character between fields, or tab")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--no-header", action="store_true", help="name the columns column_1, column_2, ..."
    )
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet; it is not remembered")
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


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    from krr_dask.features.missing import MISSING_WORDS
    from krr_dask.tables.options import ReadOptions

    return ReadOptions(
        text_encoding=arguments.encoding,
        delimiter="\t" if arguments.delimiter in ("tab", "\\t") else arguments.delimiter,
        decimal=arguments.decimal,
        day_first=arguments.day_first,
        missing=MISSING_WORDS if arguments.missing is None else tuple(arguments.missing),
        no_header=arguments.no_header,
        sheet=arguments.sheet,
        storage_options=parse_storage_options(arguments.storage_options),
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
