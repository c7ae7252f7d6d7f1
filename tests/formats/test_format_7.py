"""A stored model with leaves and terms, and its checkpoint from between two cells."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from fields import coverage
from krr_dask import KRR, load
from krr_dask.fitting.budgeted import cell_stage, stages
from krr_dask.storage.parcels import Parcel
from planned import as_if_large
from raw_tables import rmse
from stored_models import cell_files, parts_of, stamp_of, stored_predictions

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = FIXTURES / "model-v7"


def table(first, stop):
    """Exact in binary, so that it hashes alike everywhere."""
    numbers = np.arange(first, stop)[:, None]
    *columns, noise = (numbers * [1789, 2617, 3259, 977] * (numbers + 7) % 4093 / 4096).T
    a, b, c = columns
    y = np.sin(12 * a) * np.sin(9 * b) * np.cos(3 * c) + 0.15 * np.sin(70 * c) + 0.2 * noise
    return np.transpose(columns).astype("float32"), np.round(256 * y) / 256


(X, y), (A, observed) = table(0, 1400), table(1400, 1900)


def estimator(**parameters):
    """That made the fixtures."""
    return as_if_large(KRR("learned", max_passes=4, **parameters), max_cell_rows=1024)


def test_the_model_predicts_as_the_format_page_says():
    assert stamp_of(MODEL)["format_version"] == 7
    assert {"expansion", "leaves", "cells"} <= parts_of(MODEL).keys()
    model = load(MODEL)
    right = model.intercept_ + stored_predictions(MODEL, A[:40])[:, 0]
    np.testing.assert_allclose(model.predict(A[:40]), right, atol=1e-3)
    assert rmse(model.predict(A), observed) < 0.12
    assert 0.85 < coverage(model.predict_interval(A), observed) < 0.95


def test_a_query_reads_the_leaves_and_the_terms_of_its_own_cell(configure, monkeypatch):
    assert len(cell_files(MODEL)) == len(cell_files(MODEL, "leaves-")) == 2
    configure(model_size=0)
    names, real = [], Parcel.open
    monkeypatch.setattr(Parcel, "open", lambda self: names.append(self.content.name) or real(self))
    load(MODEL).predict(A[:1])
    assert sorted(names) in (["0.npz", "leaves-0.npz"], ["1.npz", "leaves-1.npz"])


def test_the_checkpoint_resumes_with_the_cell_that_it_lacks(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "checkpoint-v2", tmp_path / "checkpoint")
    jobs, real = [], cell_stage.solve_job
    monkeypatch.setattr(cell_stage, "solve_job", lambda *given: jobs.append(1) or real(*given))
    monkeypatch.setattr(stages, "fit_trend", None)
    with pytest.warns(ConvergenceWarning, match="in parts"):
        model = estimator(checkpoint=folder, random_state=99).fit(X, y)
    stored = load(MODEL)
    assert len(jobs) == 1 and model.kernel_ == stored.kernel_
    np.testing.assert_array_equal(model.dual_coef_, stored.dual_coef_)
    assert rmse(model.predict(A), observed) < 1.05 * rmse(stored.predict(A), observed)
