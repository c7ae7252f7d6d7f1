"""The encoder on Arrow batches that come from no file, and a kind of column of one's own."""

from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.convert import convert
from krr_dask.features.encoding import Encoding
from krr_dask.features.faults import RawBatch
from krr_dask.features.fitter import EncodingFitter, Policy
from krr_dask.features.kinds import KINDS, ColumnKind
from krr_dask.features.missing import MISSING_WORDS


class InMemory:
    missing = MISSING_WORDS

    def __init__(self, **columns):
        self.table = pa.table(columns)

    def find(self, name):
        return name

    def type_of(self, name):
        return self.table[name].type

    def day_first(self, name): ...

    def decimal(self, name):
        return "."

    def orders(self, name):
        return set()

    def note(self, remark, subject=None): ...

    def convert(self, request):
        for batch in self.table.to_batches(2):
            columns = dict(zip(batch.column_names, batch.columns, strict=True))
            yield convert(RawBatch(len(batch), columns, "memory", int), request, self)


def encoded(source, policy):
    fitter = EncodingFitter([source], source.table.column_names[:-1], "y", policy)
    encoding = Encoding.from_dict(fitter.complete(lambda _: None).to_dict())
    X = np.vstack([batch.X for batch in encoding.encode([source])])
    return dict(zip(encoding.feature_names, X.T.tolist(), strict=True))


def test_columns_in_memory_become_numbers():
    days = [datetime(2024, 3, day, 6) for day in (1, 2, 3)]
    source = InMemory(size=[1.0, None, 5.0], shop=["b", "a", "b"], at=days, y=[1, 2, 3])
    found = encoded(source, Policy(keep_missing=True))
    assert found["size"] == [1, 3, 5] and found["size.missing"] == [0, 1, 0]
    assert found["shop=a"] == [0, 1, 0] and found["at.weekday"] == [4, 5, 6]


class Colour(ColumnKind):
    name, mismatch = "colour", "not a colour"

    def recognize(self, first):
        is_colour = pc.match_substring_regex(first.text, "^#[0-9a-f]{6}$").true_count >= first.half
        return Column(first.name, self.name) if is_colour else None

    def parse(self, raw, column, context):
        return np.array([int(text[1:], 16) if text else np.nan for text in raw.to_pylist()])

    def measure_names(self, column):
        return [f"{column.name}.{part}" for part in ("red", "green", "blue")]

    def measure(self, values):
        return [values // 256**place % 256 for place in (2, 1, 0)]


def test_a_new_kind_of_column_is_one_class(monkeypatch):
    monkeypatch.setitem(KINDS, "colour", Colour())
    source = InMemory(paint=["#ff0010", "#010230", None], y=[1, 2, 3])
    assert encoded(source, Policy(keep_missing=True)) == {
        "paint.red": [255, 1, 128],
        "paint.green": [0, 2, 1],
        "paint.blue": [16, 48, 32],
        "paint.missing": [0, 0, 1],
    }
