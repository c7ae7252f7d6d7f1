"""Working out the encoding of a frame. Its types say more than a file's, and it has no flags."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.arrays import UserArray
from krr_dask.features.convert import Request
from krr_dask.features.encoding import Encoding
from krr_dask.features.fitter import EncodingFitter, Policy
from krr_dask.features.inference import first_values, infer_column
from krr_dask.features.kinds.base import ID_NAME, FirstValues
from krr_dask.features.kinds.numbers import IDENTIFIER_ROWS
from krr_dask.features.parse.limits import SIDES
from krr_dask.features.parse.values import is_text
from krr_dask.features.parse.zones import LOCAL
from krr_dask.features.tally import Tally
from krr_dask.frames.arrow import arrow_columns
from krr_dask.frames.source import FrameSource, refuse, without_flags
from krr_dask.frames.table import Frame

HEAD_ROWS = 2**16  # of a lazy frame, from which the kinds of its columns are told
MOST_MIXED_LABELS = 200  # with more different values, stray words among numbers are faults
ADVICE = "Mend such values or drop the column. With astype('category'), its values are labels."


def _holds_labels(head: FrameSource, first: FirstValues) -> bool:
    """Whether a column of text does, though most of it reads as numbers or dates."""
    if (column := infer_column(first)).kind == "text":
        return False
    # Among typed columns, whole numbers are made text so as to be taken for labels.
    is_typed = not all(is_text(values.type) for values in head.columns.values())
    texts = pc.unique(head.columns[first.name].cast(pa.string()).drop_null())
    if is_typed and column.kind == "number" and pc.utf8_is_decimal(texts).false_count == 0:
        return True
    trial = FrameSource({first.name: texts}, str(head), level=logging.NOTSET)
    limits = SIDES if column.kind == "number" else ()
    list(trial.convert(Request([replace(column, fill=(), limits=limits)])))
    is_doubt = (
        column.kind == "timestamp" and column.day_first is None and not trial.orders(first.name)
    )
    return bool(trial.problems) and len(texts) <= MOST_MIXED_LABELS and not is_doubt


def _is_row_id(first: FirstValues, values: pa.Array) -> bool:
    is_named = pa.types.is_integer(values.type) and bool(ID_NAME.fullmatch(first.words))
    return is_named and IDENTIFIER_ROWS <= len(values) == len(values.unique())


def _tally(
    empty: Tally, request: Request, name: str, part: UserArray
) -> tuple[Tally, int, dict[str, str]]:
    source = FrameSource(arrow_columns(part, name, {c.name for c in request.columns}), name)
    tally = empty.emptied()
    for batch in source.convert(request):
        tally.add(batch)
    return tally, source.n_rows, source.problems


def fit_encoding(frame: Frame, most_uncoded: int) -> Encoding:
    """With gaps and unseen levels allowed. It takes one pass, on the workers if it is lazy."""
    head = FrameSource(arrow_columns(frame.head(HEAD_ROWS), frame.name), frame.name)
    if not (head.n_rows and head.columns):
        raise ValueError(f"{frame.name} has no {'rows' if head.columns else 'columns'}.")
    problems = {
        name: f"{head}, column {name!r}: {values.type} is not one value per row."
        for name, values in head.columns.items()
        if pa.types.is_nested(values.type)
    }
    names = [name for name in head.columns if name not in problems]
    categorical, left_out = set(head.categorical), {}
    for _, first in first_values([head], [name for name in names if name not in categorical]):
        if is_text(first.values.type) and _holds_labels(head, first):
            categorical.add(first.name)
        elif _is_row_id(first, head.columns[first.name]) and len(names) > 1:
            left_out[first.name] = "differs in every row, like an id"
    policy = Policy(
        categorical=categorical,
        keep_missing=True,
        keep_unseen=True,
        time_zone=LOCAL,
        most_uncoded=most_uncoded,
    )
    fitter = EncodingFitter([head], [name for name in names if name not in left_out], None, policy)
    tally, lengths = fitter.new_tally(), list[int]()
    for own, length, found in frame.map(
        partial(_tally, tally.emptied(), fitter.request(), frame.name)
    ):
        tally.merge(own)
        where = f", in partition {len(lengths)}," * frame.is_lazy
        problems = {k: text.replace(",", where or ",", 1) for k, text in found.items()} | problems
        lengths.append(length)
    frame.lengths = lengths
    problems |= {each.text: without_flags(each.text) for each in fitter.overflows(tally)}
    refuse(problems, ADVICE)
    encoding = fitter.encoding(tally)
    left_out |= fitter.left_out
    for name in (name for name in names if name not in encoding.column_names):
        why = left_out.get(name, "has no values" + " in its first rows" * frame.is_lazy)
        warnings.warn(f"Column {name!r} of {frame.name} {why}, so it is left out.", stacklevel=6)
    return encoding
