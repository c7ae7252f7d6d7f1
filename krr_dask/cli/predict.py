"""Predict every row of a dataset or of raw tables, in input order. Columns are matched by name."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import Any

from krr_dask.cli import connection
from krr_dask.cli.ingest import add_reading_arguments, name_list, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a dataset, or CSV or Parquet tables"
    )
    parser.add_argument("output", metavar="OUTPUT", help="a name ending in .csv, .parquet or .zarr")
    lists: dict[str, Any] = {"type": name_list, "action": "extend", "metavar": "A,B,..."}
    parser.add_argument("--id", "--ids", dest="ids", help="columns to copy to the output", **lists)
    parser.add_argument(
        "--features", help="the columns in order, if the model has no names", **lists
    )
    parser.add_argument(
        "--keep-invalid",
        action="store_true",
        help="give an invalid row an empty prediction, and go on",
    )
    add_reading_arguments(parser)
    connection.add_arguments(parser)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from krr_dask import load
    from krr_dask.jobs import predicting
    from krr_dask.progress import row_bar
    from krr_dask.storage import Location
    from krr_dask.tables import open_dataset
    from krr_dask.tables.read.files import is_web
    from krr_dask.tables.store.predictions import PredictionBatch, write_predictions

    options, ids = read_options(arguments), list(dict.fromkeys(arguments.ids or ()))
    storage, (first, *others) = options.storage_options, arguments.inputs
    model = load(arguments.model, storage_options=storage)
    place = None if others or is_web(first) else Location(first, storage)
    if place and not place.is_file() and {"zarr.json", ".zgroup"} & set(place.names()):
        batches = predicting.from_dataset(model, open_dataset(first, storage), ids)
    else:
        how = options, ids, arguments.features, arguments.keep_invalid
        batches = predicting.from_tables(model, arguments.inputs, *how)
    counts: Counter[str] = Counter()

    def counted() -> Iterator[PredictionBatch]:
        with row_bar("Predicting") as bar:
            for batch in batches:
                counts["predicted"] += len(batch.predictions)
                bar.update(len(batch.predictions))
                yield batch

    with connection.connect(arguments.scheduler, arguments.workers, arguments.cuda):
        rows = write_predictions(arguments.output, counted(), storage)
    output = str(Location(arguments.output, storage))
    return {"output": output, "rows": rows, "rows_without_prediction": rows - counts["predicted"]}
