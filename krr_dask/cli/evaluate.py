"""Score a model on a dataset or raw tables by its RMSE, deviance or log loss, with a report."""

import argparse
from dataclasses import replace
from typing import Any

from krr_dask.cli import connection, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument(
        "store", metavar="STORE", help="a dataset, a Zarr group with X and y, or raw tables"
    )
    parser.add_argument("more", nargs="*", default=[], metavar="TABLE", help="more raw tables")
    parser.add_argument("--target", metavar="COLUMN", help="if the model does not know its name")
    weights = parser.add_mutually_exclusive_group()
    weights.add_argument(
        "--weight", metavar="COLUMN", help="the raw tables' weights (default: as in training)"
    )
    weights.add_argument(
        "--no-weight", dest="weight", action="store_const", const="", help="count all rows alike"
    )
    parser.add_argument(
        "--features", help="the columns in order, if the model has no names", **reading.NAMES
    )
    parser.add_argument(
        "--report", metavar="URL", default="report.html", help="the report to write (%(default)s)"
    )
    parser.add_argument(
        "--no-report", dest="report", action="store_const", const=None, help="only print the scores"
    )
    reading.add_row_arguments(parser, "--drop-invalid", "skip invalid rows, up to 5%% of all")
    reading.add_reading_arguments(parser)
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask import load
    from krr_dask.jobs import report
    from krr_dask.jobs.evaluation import evaluate, evaluate_tables
    from krr_dask.jobs.intake import as_dataset
    from krr_dask.storage import Location

    intake = reading.intake(arguments, arguments.drop_invalid)
    options = intake.options.storage_options
    inputs = [arguments.store, *arguments.more]
    model = load(arguments.model, storage_options=options)
    dataset = as_dataset(inputs, options)
    if dataset is not None and arguments.weight:
        raise ValueError("--weight is for raw tables. A dataset gets its weights from its ingest.")
    if dataset is not None and arguments.weight == "":
        dataset = replace(dataset, weights=None)
    page = None if arguments.report is None else Location(arguments.report, options)
    if page:
        report.check_writable(page)
    with connection.connect_as_asked(arguments):
        if dataset is None:
            evaluation = evaluate_tables(
                model, inputs, arguments.target, intake, weight=arguments.weight
            )
        else:
            evaluation = evaluate(model, dataset)
        if page:
            page.write(report.render(model, evaluation).encode())
    counts = {"rows": evaluation.rows, "rows_dropped": evaluation.rows_dropped}
    about = {"weight": evaluation.weight, "report": str(page) if page else None}
    return {**counts, **evaluation.metrics, **about}
