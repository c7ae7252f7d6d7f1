"""Models and fits among a program's own threads and signals."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from krr_dask import KRR, KRRClassifier
from krr_dask.engines import threads
from krr_dask.learning.candidate import Candidate
from krr_dask.parts.neighbours import correction
from oracle import make_data


@pytest.mark.parametrize("kind", [KRR, KRRClassifier])
def test_threads_that_first_ask_at_once_share_one_index_and_calibration(kind, monkeypatch):
    X, y = make_data(400)
    model, indexes, gate = kind("rbf").fit(X, y > 0), [], threading.Barrier(8)
    real = correction.Lookup

    def counted(*given, **named):
        indexes.append(real(*given, **named))
        return indexes[-1]

    def ask(_):
        gate.wait()
        return model.predict(X[:5], True)[1] if kind is KRR else model.predict_proba(X[:5])

    monkeypatch.setattr(correction, "Lookup", counted)
    with ThreadPoolExecutor(8) as pool:
        first, *others = pool.map(ask, range(8))
    assert len(indexes) == 1
    np.testing.assert_array_equal(others, [first] * 7)


def test_ctrl_c_while_learning_stops_every_thread(monkeypatch):
    real, steps, caught = Candidate.step, [], threading.Event()

    def step(*given):
        steps.append(None)
        if len(steps) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if len(steps) >= 3:
            assert caught.wait(60)
        real(*given)

    monkeypatch.setattr(Candidate, "step", step)
    with pytest.raises(KeyboardInterrupt):
        KRR("learned").fit(*make_data(400))
    caught.set()
    lanes = threads.available_cores()
    idle = threading.Barrier(lanes, timeout=60)
    list(threads.pool(lanes).map(lambda _: idle.wait(), range(lanes)))
    assert len(steps) <= 2 + lanes
