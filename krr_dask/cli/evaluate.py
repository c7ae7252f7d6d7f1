"""Score a model on a dataset (RMSE, MAE and R², or accuracy), and write an HTML report."""

from __future__ import annotations

import argparse
from typing import Any

from krr_dask.cli import connection
from krr_dask.cli.ingest import add_storage_argument, parse_storage_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument("store", metavar="STORE", help="a dataset, or a Zarr group with X and y")
    parser.add_argument(
        "--report", metavar="URL", default="report.html", help="the report to write (%(default)s)"
    )
    parser.add_argument(
        "--no-report", dest="report", action="store_const", const=None, help="only print the scores"
    )
    add_storage_argument(parser)
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask import load
    from krr_dask.jobs import report
    from krr_dask.jobs.evaluation import evaluate
    from krr_dask.storage import Location
    from krr_dask.tables import open_dataset

    options = parse_storage_options(arguments.storage_options)
    model = load(arguments.model, storage_options=options)
    dataset = open_dataset(arguments.store, options)
    page = None if arguments.report is None else Location(arguments.report, options)
    if page:
        report.check_writable(page)
    with connection.connect(arguments.scheduler, arguments.workers, arguments.cuda):
        evaluation = evaluate(model, dataset)
    if page:
        page.write(report.render(model, evaluation).encode())
    return {"rows": evaluation.rows, **evaluation.metrics, "report": page and str(page)}
