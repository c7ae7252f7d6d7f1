"""Working out the encoding of a frame. Its columns have types, which say much."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.arrays import UserArray
from krr_dask.data.frames.arrow import arrow_columns
from krr_dask.data.frames.table import Frame
from krr_dask.features.convert import ReadRequest
from krr_dask.features.encoding import Encoding
from krr_dask.features.fitter import EncodingFitter, Policy, nesting_problem
from krr_dask.features.frames.source import FrameSource, refuse
from krr_dask.features.inference import first_values, has_value, infer_column
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.parse.limits import SIDES
from krr_dask.features.parse.values import is_text
from krr_dask.features.problems import DataProblem
from krr_dask.features.tally import Tally

HEAD_ROWS = 2**16  # of a lazy frame, from which the kinds of its columns are told
MAX_MIXED_LABELS = 200  # with more different values, stray words among numbers are faults
ADVICE = "Mend such values or drop the column. With astype('category'), its values are labels."


def _holds_labels(head: FrameSource, first: FirstValues) -> bool:
    """Whether a column of text does, though most of it reads as numbers or dates."""
    if (column := infer_column(first)).kind == "text":
        return False
    texts = pc.unique(head.columns[first.name].cast(pa.string()).drop_null())
    trial = FrameSource({first.name: texts}, str(head), level=logging.NOTSET)
    limits = SIDES if column.kind == "number" else ()
    lenient = replace(column, fill=(), limits=limits, zoned=None)
    list(trial.convert(ReadRequest([lenient], is_pinned=True)))
    is_doubt = (
        column.kind == "timestamp" and column.day_first is None and not trial.orders(first.name)
    )
    return bool(trial.problems) and len(texts) <= MAX_MIXED_LABELS and not is_doubt


def _first_present(names: set[str], count: int, part: UserArray) -> dict[str, pa.Array]:
    """The first values of those columns that have some."""
    columns = arrow_columns(part, "X", names).items()
    return {
        name: values.drop_null()[:count]
        for name, values in columns
        if has_value(values, MISSING_WORDS)
    }


def _head_columns(frame: Frame, head_rows: int) -> dict[str, pa.Array]:
    """The first rows. A column that is empty in them has its first values from further on."""
    head = frame.head(head_rows)
    columns = arrow_columns(head, frame.name)
    n_rows = len(head)
    empty = {name for name, values in columns.items() if not has_value(values, MISSING_WORDS)}
    if not (empty and frame.is_lazy):
        return columns
    for found in frame.map(partial(_first_present, set(empty), n_rows)):
        for name in empty & found.keys():
            padding = pa.nulls(n_rows - len(found[name]), found[name].type)
            columns[name] = pa.concat_arrays([found[name], padding])
        empty -= found.keys()
        if not empty:
            break
    return columns


def _tally(
    empty: Tally, request: ReadRequest, name: str, part: UserArray
) -> tuple[Tally, dict[str, DataProblem]]:
    source = FrameSource(arrow_columns(part, name, {c.name for c in request.columns}), name)
    tally = empty.emptied()
    for batch in source.convert(request):
        tally.add(batch)
    return tally, source.problems


def _count(frame: Frame, fitter: EncodingFitter, known: dict[str, DataProblem]) -> Tally:
    """All the rows. It refuses the `known` problems with those that it finds."""
    total = fitter.new_tally()
    problems = dict(known)
    count_partition = partial(_tally, total.emptied(), fitter.request(), frame.name)
    for number, (tally, found) in enumerate(frame.map(count_partition)):
        total.merge(tally)
        source = f"{frame.name}, in partition {number}" if frame.is_lazy else frame.name
        for column, problem in found.items():
            problems.setdefault(column, replace(problem, source=source))
    refuse([*problems.values(), *fitter.overflows(total)], ADVICE)
    return total


def fit_encoding(frame: Frame, max_uncoded: int, head_rows: int = HEAD_ROWS) -> Encoding:
    """With gaps and unseen levels allowed. It takes one pass, on the workers if it is lazy."""
    head = FrameSource(_head_columns(frame, head_rows), frame.name)
    if not (head.n_rows and head.columns):
        raise ValueError(f"{frame.name} has no {'rows' if head.columns else 'columns'}.")
    nested = {name: problem for name in head.columns if (problem := nesting_problem(head, name))}
    names = [name for name in head.columns if name not in nested]
    texts = [name for name in names if name not in head.categorical and is_text(head.type_of(name))]
    mixed = {first.name for _, first in first_values([head], texts) if _holds_labels(head, first)}
    policy = Policy(categorical=head.categorical | mixed, max_uncoded=max_uncoded)
    fitter = EncodingFitter([head], names, None, policy)
    encoding = fitter.encoding(fitter.settled_tally(partial(_count, frame, fitter, nested)))
    used = set(encoding.column_names)
    for name in (name for name in names if name not in used):
        why = fitter.left_out.get(name, "has no values")
        warnings.warn(f"Column {name!r} of {frame.name} {why}, so it is left out.", stacklevel=6)
    return encoding
