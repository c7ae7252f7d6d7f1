"""Writing predictions as CSV, Parquet or Zarr: whole or not at all, and over nobody's file."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from io import BufferedIOBase
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import ArrayLike

from krr_dask.storage import Location, StorageOptions, Url
from krr_dask.storage.groups import ROOT, Draft, GroupKind, Json
from krr_dask.tables.failures import explaining

if TYPE_CHECKING:
    import zarr

logger = logging.getLogger("krr_dask")

KIND = GroupKind("prediction store", has_reader=False)
STAMP = KIND.attribute
ORIGIN = "krr_dask_origin"
OPENING = f'{{\n "{ORIGIN}"'.encode()  # of the file beside a CSV
ZARR_CHUNK_ROWS = 2**17
ZARR_CHUNK_ENTRIES = 2**22
PROBABILITY = "probability"
CLASS = "class_label"

_FORMULA = r"^([\s\pZ]*[-=+@＝＋－＠]|[\t\r])"
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


@dataclass
class PredictionBatch:
    """Consecutive input rows.

    Attributes
    ----------
    predictions
        Numbers or labels, one for each valid row: (rows,) or (rows, targets). A batch with no valid
        row may give any empty array.
    valid
        For each input row, whether it has a prediction. None means that all have.
    ids
        Columns to write before the predictions, with a value for each input row.
    spreads
        More outputs by name, each with the full shape of the predictions even if it is empty.
    probabilities
        By each class's label, a number for each valid row.
    """

    predictions: np.ndarray
    valid: np.ndarray | None = None
    ids: Mapping[str, ArrayLike] = field(default_factory=dict)
    spreads: Mapping[str, np.ndarray] = field(default_factory=dict)
    probabilities: Mapping[str, np.ndarray] = field(default_factory=dict)


def write_predictions(
    output: Url,
    batches: Iterable[PredictionBatch],
    storage_options: StorageOptions = None,
    *,
    origin: Mapping[str, object] | None = None,
    chunk_rows: int = ZARR_CHUNK_ROWS,
) -> int:
    """Write a row for each input row, in the format of the name's ending; return their number.

    The output is checked before the first batch is drawn. `origin`, which JSON must hold, says what
    made the predictions. It goes in the metadata or, for CSV, in NAME.csv.origin.json.
    A chunk of a Zarr store has at most `chunk_rows`.
    """
    location = Location(output, storage_options)
    ending = location.path.rpartition(".")[2].lower()
    writers: dict[str, Callable[[Location, Iterator[pa.Table], Json], int]] = {
        "csv": _write_csv,
        "parquet": _write_parquet,
        "zarr": partial(_write_zarr, chunk_rows),
    }
    if ending not in writers:
        raise ValueError(f"{location}: the output's name must end in .csv, .parquet or .zarr.")
    return writers[ending](location, _tables(batches), {ORIGIN: dict(origin)} if origin else {})


def _tables(batches: Iterable[PredictionBatch]) -> Iterator[pa.Table]:
    """At least one table, all with the same schema."""
    # Only a batch with a prediction shows their type, so the ones before it wait.
    waiting: list[PredictionBatch] = []
    nothing = None
    for batch in batches:
        waiting.append(batch)
        if nothing is None and len(batch.predictions):
            nothing = np.asarray(batch.predictions)[:0]
        while waiting and nothing is not None:
            yield _table(waiting.pop(0), nothing)
    if nothing is None:
        for batch in waiting or [PredictionBatch(np.empty(0))]:
            yield _table(batch, next(iter(batch.spreads.values()), np.empty(0)))


def _table(batch: PredictionBatch, nothing: np.ndarray) -> pa.Table:
    values = np.asarray(batch.predictions) if len(batch.predictions) else nothing
    valid = np.ones(len(values), bool) if batch.valid is None else np.asarray(batch.valid, bool)
    if valid.sum() != len(values):
        raise ValueError(f"There are {len(values)} predictions for {valid.sum()} valid rows.")
    places = pa.array(np.cumsum(valid) - 1, mask=~valid)
    columns: dict[str, np.ndarray] = {}
    outputs: dict[str, list[str]] = {}  # the columns of each
    for output, found in {"prediction": values, **batch.spreads}.items():
        named = {output: found}
        if found.ndim == 2:
            named = {f"{output}_{index}": column for index, column in enumerate(found.T)}
        columns |= named
        outputs[output] = list(named)
    if by_class := {f"{PROBABILITY}_{label}": p for label, p in batch.probabilities.items()}:
        columns |= by_class
        outputs[PROBABILITY] = list(by_class)
    if clash := set(columns) & set(batch.ids):
        raise ValueError(f"An id column cannot be named {clash.pop()!r}: the output has its own.")
    filled = {
        name: pa.array(list(map(str, column)), pa.string())
        if column.dtype.kind in "OUT"
        else pa.array(column)
        for name, column in columns.items()
    }
    return pa.table(
        {**batch.ids, **{name: column.take(places) for name, column in filled.items()}},
        metadata={STAMP: json.dumps(outputs)},
    )


def _outputs(table: pa.Table) -> dict[str, list[str]]:
    """The columns that make up each output. They follow the ids."""
    return dict(json.loads(table.schema.metadata[STAMP.encode()]))


def _check_free(location: Location, is_ours: Callable[[BufferedIOBase], bool]) -> None:
    def attempt() -> bool:
        with location.fs.open(location.path, "rb") as old, suppress(pa.ArrowInvalid):
            return is_ours(old)
        return False

    if location.exists() and not (location.is_file() and location.request(attempt)):
        raise FileExistsError(
            f"{location} exists and is not as krr-dask wrote it, so it is left alone. "
            "Choose another name, or remove it."
        )


def _write_parquet(location: Location, tables: Iterator[pa.Table], notes: Json) -> int:
    _check_free(location, lambda old: STAMP.encode() in (pq.read_metadata(old).metadata or {}))
    first = next(tables)
    rows = 0
    with (
        location.writing() as file,
        # The stamp stays out of the schema, or a user's own file derived from this would bear it.
        pq.ParquetWriter(file, first.schema.remove_metadata()) as writer,
    ):
        for table in chain([first], tables):
            writer.write_table(table)
            rows += len(table)
        writer.add_key_value_metadata(
            {STAMP: "predictions", **{k: json.dumps(v) for k, v in notes.items()}}
        )
    return rows


def _write_csv(location: Location, tables: Iterator[pa.Table], notes: Json) -> int:
    # CSV has no room for a stamp, so a hidden file beside it holds the digest of what we wrote.
    folder, _, name = location.path.rpartition("/")
    receipt = location.at(f"{folder}/.{name}.krr-dask")
    beside = location.at(f"{location.path}.origin.json")
    known = receipt.read().decode().split() if receipt.exists() else []
    previous: list[str] = []

    def is_ours(old: BufferedIOBase) -> bool:
        previous[:] = {hashlib.file_digest(old, "sha256").hexdigest()} & {*known} if known else ()
        return bool(previous)

    _check_free(location, is_ours)
    digest = hashlib.sha256()
    rows = 0
    with location.writing() as file:
        for index, table in enumerate(tables):
            with explaining(f"write {location}"):
                content = _as_csv(table, with_header=index == 0)
            file.write(content)
            digest.update(content)
            rows += len(table)
        # Both digests, so that a kill just here leaves the old file still known as ours.
        receipt.write("\n".join([digest.hexdigest(), *previous]).encode())
        # Likewise, so that it never describes another file.
        has_room = not beside.exists() or (
            beside.is_file() and beside.read(0, 64).startswith(OPENING)
        )
        if has_room:
            beside.remove_file()
    if notes and has_room:
        beside.write(json.dumps(notes, indent=1).encode())
    elif notes:
        logger.warning("%s is not krr-dask's, so the predictions' origin is not recorded.", beside)
    return rows


def _as_csv(table: pa.Table, *, with_header: bool) -> bytes:
    columns = [
        column if pa.types.is_primitive(column.type) else _inert(column.cast(pa.string()))
        for column in table.columns
    ]
    if len(columns) == 1 and columns[0].null_count:
        # An empty line would be skipped by whoever reads the file; "" is not.
        columns = [columns[0].cast(pa.string()).fill_null("")]
    names = _inert(pa.array(table.column_names)).to_pylist()
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=with_header)
    pyarrow.csv.write_csv(pa.table(columns, names), sink, options)
    return bytes(sink.getvalue())


def _inert(text: pa.Array) -> pa.Array:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _PLAIN_NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def _write_zarr(max_rows: int, location: Location, tables: Iterator[pa.Table], notes: Json) -> int:
    first = next(tables)
    rows = 0
    outputs = _outputs(first)
    chunk_rows = min(max_rows, ZARR_CHUNK_ENTRIES // max(map(len, outputs.values())))
    with Draft(location, KIND) as draft:
        arrays: dict[str, zarr.Array] = {}
        # The labels are values, because an array's name is a path.
        if labels := [c.removeprefix(f"{PROBABILITY}_") for c in outputs.get(PROBABILITY, ())]:
            with explaining(f"write {location}"):
                draft.group.create_array(
                    CLASS, shape=(len(labels),), dtype=str, dimension_names=[CLASS]
                )[:] = np.array(labels, object)
        for table in _regrouped(chain([first], tables), chunk_rows):
            with explaining(f"write {location}"):
                for name, values in _as_arrays(table).items():
                    if name not in arrays:
                        across = CLASS if name == PROBABILITY else "target"
                        arrays[name] = draft.group.create_array(
                            name,
                            shape=(0, *values.shape[1:]),
                            chunks=(chunk_rows, *values.shape[1:]),
                            dtype=str if values.dtype == object else values.dtype,
                            dimension_names=["sample", across][: values.ndim],
                            config={"write_empty_chunks": True},
                        )
                    arrays[name].append(values)
            rows += len(table)
        draft.group.update_attributes(notes)
        draft.commit({"version": 1})
    return rows


def _regrouped(tables: Iterator[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Whole chunks, so that none is written twice."""
    held = next(tables)
    for table in tables:
        held = pa.concat_tables([held, table])
        if len(held) > rows:
            whole = len(held) // rows * rows
            yield held[:whole]
            held = held[whole:]
    yield held


def _as_arrays(table: pa.Table) -> dict[str, np.ndarray]:
    """Zarr has no nulls, so `valid` tells which rows have a prediction, and ids are text."""
    outputs = _outputs(table)
    arrays = {}
    id_count = table.num_columns - sum(map(len, outputs.values()))
    taken = {"valid", ROOT, *outputs}
    if PROBABILITY in outputs:
        taken.add(CLASS)
    for name in table.column_names[:id_count]:
        if name in taken or name.startswith((".", "__")) or {*"/\\"} & {*name}:
            raise ValueError(f"The id column {name!r} cannot name a Zarr array. Write Parquet.")
        arrays[name] = table[name].cast(pa.string()).fill_null("").to_numpy()
    for output, names in outputs.items():
        kind = table[names[0]].type
        filler = "" if kind == pa.string() else np.nan if pa.types.is_floating(kind) else 0
        filled = [table[name].fill_null(pa.scalar(filler).cast(kind)).to_numpy() for name in names]
        arrays[output] = filled[0] if names == [output] else np.column_stack(filled)
    arrays["valid"] = table.column(id_count).is_valid().to_numpy()
    return arrays
