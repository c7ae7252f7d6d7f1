import argparse
from dataclasses import replace

import numpy as np

from krr_dask.cli import ingest as command
from krr_dask.features.fitter import EncodingFitter, Policy
from krr_dask.tables import ReadOptions, open_dataset
from krr_dask.tables.read.files import list_sources
from krr_dask.tables.read.raw import TextSizes
from krr_dask.tables.refusal import MAX_AUDITED_ROWS, listing_fit_problems
from krr_dask.tables.selection import choose_columns
from krr_dask.tables.table import open_files, open_like


def run_ingest(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(list(map(str, arguments))))


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def contents(store, storage_options=None):
    """Each feature's values, and the target's under "y"."""
    dataset = open_dataset(store, storage_options)
    columns = dict(zip(dataset.feature_names, dataset.X.compute().T.tolist(), strict=True))
    return {**columns, "y": dataset.y.compute().tolist()}


def ingest_text(folder, content, *flags, target="y"):
    """The command's result for a file with this content, and the dataset's contents."""
    result = run_ingest(save(folder / "t.csv", content), folder / "s", "--target", target, *flags)
    return result, contents(folder / "s")


def ingest_in_blocks(folder, content, *flags, rows_a_block=16, delimiter=","):
    """`ingest_text`, with each line so long that a block of the file holds only a few."""
    padding = delimiter + "p" * (TextSizes().block // rows_a_block)
    header, *lines = content.splitlines()
    padded = [
        f"{line}{delimiter}pad" if line == header else line + padding * bool(line.strip(delimiter))
        for line in (header, *lines)
    ]
    return ingest_text(folder, "\n".join(padded) + "\n", "--exclude", "pad", *flags)


def encode_text(folder, content, sizes=TextSizes(), max_audited_rows=MAX_AUDITED_ROWS, **policy):  # noqa: B008
    """The notes and contents that an ingest would give, without the time that a store takes."""
    (file,) = list_sources(save(folder / "t.csv", content))
    tables = open_files([replace(file, sizes=sizes)], ReadOptions(), ["y"])
    names, target, _ = choose_columns(tables, "y", None, None, ())
    fitter = EncodingFitter(tables, names, target, Policy(**policy))
    with listing_fit_problems(fitter, max_audited_rows):
        encoding = fitter.complete(lambda rows: None)
    batches = list(encoding.encode(tables, with_target=True))
    values = np.vstack([np.column_stack([batch.X, batch.y]) for batch in batches]).T.tolist()
    return tables[0].notes, dict(zip([*encoding.feature_names, "y"], values, strict=True))


def read_like(folder, content, **options):
    """The notes and features of a new file, under the encoding that `ingest_text` stored."""
    encoding = open_dataset(folder / "s").encoding
    tables = open_like(
        encoding, list_sources(save(folder / "new", content)), ReadOptions(**options)
    )
    values = np.vstack([batch.X for batch in encoding.encode(tables)]).T.tolist()
    return " ".join(tables[0].notes), dict(zip(encoding.feature_names, values, strict=True))
