"""A frame is read no more often than it must be, and encoded once for each read."""

from collections import Counter

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from krr_dask import KRR
from krr_dask.data.frames.table import Frame
from krr_dask.estimators import training_set
from krr_dask.features.encoding import Encoding
from krr_dask.features.frames.fitting import fit_encoding

N_PARTS, PART_ROWS = 4, 20
rng = np.random.default_rng(0)
PLAIN = pd.DataFrame(rng.normal(size=(N_PARTS * PART_ROWS, 2)), columns=["a", "b"])
GAPS = PLAIN.assign(b=PLAIN.b.mask(PLAIN.index % 7 == 0))
MIXED = GAPS.assign(shop=list("xy") * 40, day=pd.date_range("2024", periods=80))
FRAMES = {"plain": PLAIN, "gaps": GAPS, "mixed": MIXED}
y = np.sin(PLAIN.a.to_numpy())
COUNTS = Counter()  # each partition's reads, and the rows that were encoded


def read_partition(number, kind):
    COUNTS[number] += 1
    return FRAMES[kind][number * PART_ROWS :][:PART_ROWS]


def lazy(kind):
    return dd.from_map(read_partition, range(N_PARTS), args=[kind], meta=FRAMES[kind][:0])


def taken_counts():
    """The reads of each partition, and how often all were encoded, since the last call."""
    counts = [COUNTS[number] for number in range(N_PARTS)], COUNTS["encoded"] / len(PLAIN)
    COUNTS.clear()
    return counts


@pytest.fixture(autouse=True)
def count_encoded_rows(monkeypatch):
    def counting(encoding, sources):
        COUNTS["encoded"] += sources[0].n_rows
        return encode(encoding, sources)

    encode = Encoding.encode
    monkeypatch.setattr(Encoding, "encode", counting)
    COUNTS.clear()


@pytest.mark.parametrize(
    ("kind", "kernel", "reads"),
    [
        ("plain", "rbf", [1, 1, 1, 1]),
        ("gaps", "rbf", [2, 1, 1, 1]),  # the first partition shows that it needs encoding
        ("mixed", "rbf", [1, 1, 1, 1]),
        ("plain", "auto", [1, 1, 1, 1]),
        ("mixed", "auto", [1, 1, 1, 1]),
    ],
)
def test_a_lazy_frame_is_read_once_before_it_is_chunks(monkeypatch, kind, kernel, reads):
    def counting(*arrays):
        before.append(taken_counts())
        return make_chunks(*arrays)

    before, make_chunks = [], training_set.make_chunks
    monkeypatch.setattr(training_set, "make_chunks", counting)
    model = KRR(kernel, random_state=0).fit(lazy(kind), pd.Series(y))
    assert before == [(reads, 0)]
    later_reads, n_encodings = taken_counts()
    is_encoded = (kind, kernel) != ("plain", "rbf")
    assert n_encodings == (np.mean(later_reads) if is_encoded else 0)
    twin = KRR(kernel, random_state=0).fit(FRAMES[kind], y)
    assert before[1][1] + taken_counts()[1] == (1 if is_encoded else 0)
    np.testing.assert_allclose(model.predict(FRAMES[kind]), twin.predict(FRAMES[kind]), atol=1e-3)


def test_only_a_partition_that_is_longer_than_the_head_is_read_again_for_it():
    encoding = fit_encoding(Frame(lazy("mixed"), "X"), 0, head_rows=PART_ROWS + 5)
    assert taken_counts() == ([1, 2, 1, 1], 0)
    assert encoding.feature_names == fit_encoding(Frame(MIXED, "X"), 0).feature_names


@pytest.mark.parametrize(("kind", "n_encodings"), [("plain", 0), ("mixed", 1)])
def test_a_query_is_encoded_once_and_a_lazy_one_also_read_for_its_shape(kind, n_encodings):
    model = KRR("rbf").fit(FRAMES[kind], y)
    taken_counts()
    for call in (model.predict, model.predict_interval, lambda X: model.score(X, pd.Series(y))):
        call(FRAMES[kind])
        assert taken_counts() == ([0] * N_PARTS, n_encodings)
        np.asarray(call(lazy(kind)))
        assert taken_counts() == ([2] * N_PARTS, n_encodings)


def test_a_lazy_array_of_raw_rows_is_read_once():
    def counting(block, block_id):
        COUNTS[block_id[0]] += 1
        return block

    model = KRR("rbf").fit(GAPS, y)
    expected = model.predict(GAPS)
    rows = da.from_array(GAPS.to_numpy(), (PART_ROWS, 2)).map_blocks(
        counting, meta=np.empty((0, 0))
    )
    taken_counts()
    np.testing.assert_allclose(model.predict(rows), expected)
    assert taken_counts() == ([1] * N_PARTS, 1)


def test_a_validation_frame_is_encoded_once_for_all_sweeps():
    KRR("rbf").fit(MIXED, y, X_val=MIXED, y_val=y)
    assert taken_counts()[1] == 2


@pytest.mark.parametrize(("kernel", "in_fit", "in_predict"), [("rbf", 3, 1), ("auto", 5, 0)])
def test_the_reads_of_a_lazy_training_frame_from_fit_to_intervals(kernel, in_fit, in_predict):
    """For its encoding, the survey and the solve; "auto" also for its map and its importances."""
    model = KRR(kernel, random_state=0).fit(lazy("mixed"), pd.Series(y))
    assert taken_counts()[0] == [in_fit] * N_PARTS
    model.predict(MIXED)
    assert taken_counts()[0] == [in_predict] * N_PARTS
    model.predict_interval(MIXED)
    assert taken_counts()[0] == [
        2,
        1,
        1,
        1,
    ]  # for the neighbours, whose first rows place the kernel
    model.predict_interval(MIXED)
    assert taken_counts()[0] == [0] * N_PARTS
