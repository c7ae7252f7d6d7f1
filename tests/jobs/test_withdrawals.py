"""A model that was rolled back stays withdrawn, and is known by its signature."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures as blank_figures
from krr_dask import KRR, KRRClassifier, load
from krr_dask.jobs.signature import Signature
from published_jobs import ALPHAS, soak
from published_jobs import job as job

FORMATS = Path(__file__).parents[1] / "fixtures"
SAME_MODEL = [
    {"model.max_time": 3600},
    {"ingest.features": ["shop", "size"]},
    pytest.param({"model.max_passes": 500, "model.tol": 1e-5}, marks=soak),
    pytest.param({"model.random_state": 7, "model.precision": "float32"}, marks=soak),
    pytest.param({"model.solver.block_size": 20, "model.tol": 1e-6}, marks=soak),
]


@pytest.mark.parametrize("change", SAME_MODEL, ids=str)
def test_a_withdrawn_model_stays_withdrawn(job, krr, change):
    job.publish(1, 2)
    krr("rollback job.toml")
    job.set(change)
    result = krr("run job.toml")
    assert result["stages"]["fit"] == "done" and not result["published"]
    assert result["withdrawn"] == 2 and job.read() == (1, 1)


@pytest.mark.parametrize("keep", [1, pytest.param(0, marks=soak)])
def test_it_stays_withdrawn_after_its_copy_is_pruned(job, krr, keep):
    job.publish(1, 2)
    krr("rollback job.toml")
    job.set({"publish.keep": keep})
    job.publish(3)
    assert not Path("place/work/versions/2").exists()
    job.set({"model.alpha": ALPHAS[2]})
    assert krr("run job.toml")["withdrawn"] == 2 and job.read() == (3, 3)


def test_a_model_that_is_brought_back_is_withdrawn_no_more(job, krr):
    job.publish(1, 2)
    krr("rollback job.toml")
    assert not krr("run job.toml")["published"]
    krr("rollback job.toml --to 2")
    job.set({"model.max_time": 3600})
    assert krr("run job.toml")["version"] == 3


def test_a_signature_tells_models_apart_by_what_they_learned():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
    y, order = np.sin(2 * X["a"].to_numpy()), rng.permutation(400)

    def signature(X=X, y=y, kind=KRR, **settings):
        model = kind(**{"kernel": "laplacian", "bandwidth": 1.0, "alpha": 1e-8} | settings)
        return Signature.of(model.fit(X, y))

    first, is_first = signature(), np.arange(400) == 0
    assert first.matches(signature(X.iloc[order, ::-1], y[order]))
    assert not first.matches(signature(bandwidth=2.0))  # which also interpolates
    assert not first.matches(signature(y=y + 1e-3 * is_first))
    assert not first.matches(signature(X.add(1e-6 * is_first, axis=0)))
    labels = signature(y=np.where(y > 0, "a", "b"), kind=KRRClassifier)
    assert labels.matches(signature(y=np.where(y > 0, "a", "b"), kind=KRRClassifier, tol=1e-4))
    assert not labels.matches(signature(y=np.where(y > 0, "a", "c"), kind=KRRClassifier))


def test_a_stored_signature_still_matches_its_model():
    (stored,) = json.loads((FORMATS / "withdrawn-v1.json").read_text())["versions"]
    assert Signature(**stored["signature"]).matches(Signature.of(load(FORMATS / "model-v3")))
