"""Predict every row of a dataset or of raw tables, in input order. Columns are matched by name."""

import argparse
from typing import Any

from krr_dask.cli import connection, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a dataset, or raw tables")
    parser.add_argument("output", metavar="OUTPUT", help="a name ending in .csv, .parquet or .zarr")
    parser.add_argument(
        "--id", "--ids", dest="ids", help="columns to copy to the output", **reading.NAMES
    )
    parser.add_argument(
        "--features", help="the columns in order, if the model has no names", **reading.NAMES
    )
    sure = parser.add_argument_group("uncertainty")
    sure.add_argument("--std", action="store_true", help="add each standard deviation")
    sure.add_argument(
        "--interval",
        type=float,
        metavar="COVERAGE",
        help="add lower and upper bounds that hold this share of new targets, such as 0.9",
    )
    sure.add_argument("--proba", action="store_true", help="add each class's probability")
    reading.add_row_arguments(
        parser, "--keep-invalid", "give an invalid row an empty prediction, and go on"
    )
    reading.add_reading_arguments(parser)
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask import load
    from krr_dask.jobs.predicting import Uncertainty, origin_of, predict_to_file
    from krr_dask.storage import Location

    wanted = Uncertainty(arguments.std, arguments.interval, arguments.proba)
    intake = reading.intake(arguments, arguments.keep_invalid)
    model = load(arguments.model, storage_options=intake.options.storage_options)
    wanted.check(model)
    origin = origin_of(Location(arguments.model, intake.options.storage_options))
    with connection.connect_as_asked(arguments):
        return predict_to_file(
            model, arguments.inputs, arguments.output, arguments.ids or (), intake, wanted, origin
        )
