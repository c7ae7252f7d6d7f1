"""Jobs with weights and losses: what they fit, what they redo, and what they publish."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from commands import blank_figures, sales  # noqa: F401
from krr_dask import KRR, load
from krr_dask.jobs import fitting
from krr_dask.jobs.comparison import compare_on_rows
from krr_dask.jobs.evaluation import evaluate
from krr_dask.tables import open_dataset, write_dataset

CLAIMS = {
    "ingest.sources": "policies",
    "ingest.target": "rate",
    "ingest.weight": "years",
    "ingest.features": ["age", "car"],
    "split.test_fraction": 0.3,
    "model.kernel": "rbf",
    "model.loss": "poisson",
    "model.alpha": 1.0,
    "publish.model": "model",
    "publish.report": "report.html",
}
CLASSES = {"ingest.target": "has_claim", "model.loss": "log_loss"}


def policies(n=300, seed=0):
    rng = np.random.default_rng(seed)
    age, car = rng.uniform(18, 80, n).round(3), rng.choice(["van", "cab"], n)
    years = rng.uniform(0.1, 1, n).round(3)
    claims = rng.poisson(years * np.exp((45 - age) / 15 + (car == "cab")))
    table = pd.DataFrame({"age": age, "car": car, "years": years, "rate": claims / years})
    return table.assign(has_claim=np.minimum(claims, 1))


@pytest.fixture
def run(krr):
    Path("policies").mkdir()
    policies().to_csv("policies/1.csv", index=False)

    def run(changes=(), code=0):
        settings = (CLAIMS | dict(changes)).items()
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in settings if value is not None]
        Path("job.toml").write_text("".join(lines))
        return krr("run job.toml", code=code)

    return run


def arrays(name):
    return [array.compute() for array in open_dataset(f"job.run/{name}.zarr").arrays]


def predictions(path, X):
    model = load(path)
    return model.predict(pd.DataFrame(X, columns=model.feature_names_in_))


def test_claims_from_csv_to_a_published_model_and_its_report(run):
    policies(5, 1)[["age", "car"]].to_csv("new.csv", index=False)
    job = {"refit": True, "predict.sources": "new.csv", "predict.output": "out.csv"}
    result = run(job | {"publish.min_deviance_explained": 0.3})
    assert result["published"] and result["fit"]["loss"] == result["refit"]["loss"] == "poisson"
    assert result["predict"]["rows"] == 5

    for name, rows in (("job.run/evaluated.zarr", "train"), ("model", "dataset")):
        X, y, weights = arrays(rows)
        np.testing.assert_array_equal(weights, policies().set_index("age")["years"][X[:, 0]])
        expected = KRR("rbf", alpha=1.0, loss="poisson", random_state=0).fit(X, y, weights)
        np.testing.assert_allclose(predictions(name, X), expected.predict(X), rtol=1e-2)
    X, y, weights = arrays("test")
    predicted = predictions("job.run/evaluated.zarr", X)
    deviance = metrics.mean_poisson_deviance(y, predicted, sample_weight=weights)
    assert result["metrics"]["poisson_deviance"] == pytest.approx(deviance)
    page = Path("report.html").read_text()
    assert f"Poisson deviance<b>{deviance:.4g}" in page and "weighted by years" in page


def test_new_files_add_their_weights_and_other_weights_redo_the_fit(run):
    plain = {"model.loss": None, "split.group": "age"}
    run(plain)
    policies(50, 1).to_csv("policies/2.csv", index=False)
    assert run(plain)["ingest"]["new_files"] == 1
    expected = np.r_[policies()["years"], policies(50, 1)["years"]]
    np.testing.assert_array_equal(arrays("dataset")[2], expected)
    assert arrays("train")[2].sum() + arrays("test")[2].sum() == pytest.approx(expected.sum())

    policies(50, 1).assign(years=1).to_csv("policies/2.csv", index=False)
    assert set(run(plain)["stages"].values()) == {"done"}


@pytest.mark.parametrize("changes", [{}, CLASSES])
def test_a_withdrawn_model_stays_out_though_its_intercept_is_solved_further(run, krr, changes):
    changes = changes | {"publish.max_regression": 1}
    run(changes | {"model.alpha": 3.0})
    run(changes | {"model.tol": 1e-4})
    krr("rollback job.toml")
    result = run(changes | {"model.tol": 1e-9})
    assert result["stages"]["fit"] == "done" and not result["published"]


def test_a_classifier_of_0_and_1_starts_from_the_published_one(run, monkeypatch):
    spy = mock.Mock(wraps=fitting.start_from)
    monkeypatch.setattr(fitting, "start_from", spy)
    run(CLASSES)
    policies(50, 1).to_csv("policies/2.csv", index=False)
    assert run(CLASSES)["published"] and spy.call_count == 1
    policies(50, 2).assign(has_claim=2).to_csv("policies/3.csv", index=False)
    run(CLASSES | {"publish.max_log_loss": 0}, code=3)
    assert spy.call_count == 1


def test_counts_are_compared_by_their_deviance(run):
    first = run()["metrics"]
    found = run({"model.alpha": 1e4}, code=3)["comparison"]
    assert found["metric"] == "poisson_deviance" and not found["is_chance"]
    assert found["published"] == pytest.approx(first["poisson_deviance"])
    assert found["skills"][0] == first["deviance_explained"] and found["lost_skill"] > 0.3


@pytest.mark.parametrize(("lowest", "metric"), [(1, "poisson_deviance"), (-1, "rmse")])
def test_models_of_different_losses_are_compared_by_what_is_finite(tmp_path, lowest, metric):
    X = pd.DataFrame({"x0": np.linspace(0, 1, 40)})
    y = np.round(3 * X["x0"])
    test = write_dataset(tmp_path / "test", [(X, y)])
    published = KRR("rbf").fit(X, y + lowest)
    candidate = KRR("rbf", alpha=0.1, loss="poisson").fit(X, y)
    found = compare_on_rows(published, [], candidate, test, evaluate(candidate, test))
    assert found.metric == metric and found.candidate < found.published < np.inf


def test_a_classifier_is_gated_by_its_log_loss_and_auc(run):
    gates = {"publish.max_log_loss": 0.1, "publish.min_auc": 0.99, "publish.min_accuracy": 0.6}
    failed = run(CLASSES | gates, code=3)["failed_thresholds"]
    assert [text.split()[0] for text in failed] == ["log_loss", "auc"]
    result = run(CLASSES | {"publish.max_log_loss": 0.6, "publish.min_auc": 0.7})
    assert result["stages"]["fit"] == "skipped" and load("model").classes_.tolist() == [0, 1]
    _, y, weights = arrays("train")
    _, actual, test_weights = arrays("test")
    share = np.full(len(actual), np.average(y, weights=weights))
    constants = metrics.log_loss(actual, share, sample_weight=test_weights)
    assert result["metrics"]["baseline_log_loss"] == pytest.approx(constants)

    table = policies()
    shuffled = np.random.default_rng(0).permutation(table["has_claim"])
    table.assign(has_claim=shuffled).to_csv("policies/1.csv", index=False)
    assert "may be spoiled" in run(CLASSES, code=3)["failed_thresholds"][0]


def test_class_weights_may_name_the_labels_0_and_1(run):
    run(CLASSES | {"model.class_weight.0": 1, "model.class_weight.1": 5})
    assert load("model").class_weight == {0: 1, 1: 5}
    assert "holds numbers" in run(CLASSES | {"model.class_weight.yes": 5}, code=1)


def test_a_job_that_has_recorded_only_its_accuracy(run):
    accuracy = run(CLASSES)["metrics"]["accuracy"]
    ledger, version = Path("job.run/krr-dask-job.json"), Path("job.run/versions/1/version.json")
    record = json.loads(ledger.read_text())
    record["stages"]["evaluate"]["result"] = scores = {"accuracy": accuracy}
    ledger.write_text(json.dumps(record))
    version.write_text(json.dumps(json.loads(version.read_text()) | {"metrics": scores}))
    assert set(run(CLASSES)["stages"].values()) == {"skipped"}
    assert run(CLASSES | {"publish.min_auc": 0.99}, code=3)["stages"]["evaluate"] == "done"
    found = run(CLASSES | {"ingest.features": ["car"]})["comparison"]
    assert (found["metric"], found["published"]) == ("accuracy", accuracy)


def test_a_published_classifier_without_probabilities_is_compared_by_accuracy(run, krr):
    released = Path(__file__).parents[1] / "released/fixtures/67a805d"
    shutil.copytree(released / "models/command-classifier.zarr", "model")
    sales(200, 5).to_csv("new.csv", index=False)
    job = {"ingest.sources": "new.csv", "ingest.target": "shop", "ingest.weight": None}
    job |= {"ingest.features": ["size", "price"], "model.loss": None}
    found = run(job | {"model.alpha": 1e4}, code=3)["comparison"]
    scores = krr("evaluate model job.run/test.zarr --report old.html")
    assert "log_loss" not in scores and found["metric"] == "accuracy"
    assert found["candidate"] < found["published"] == pytest.approx(scores["accuracy"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.loss": "poison"}, "Did you mean 'poisson'"),
        ({"model.tune": True}, "tune is for the squared error"),
        ({"model.classify": True}, "does not apply to a classifier"),
        ({"model.loss": "log_loss", "model.classify": False}, "does not apply to a regressor"),
        ({"model.loss": None, "publish.min_deviance_explained": 0.1}, "needs model.loss"),
    ],
)
def test_a_wrong_loss_is_refused_before_any_row_is_read(run, changes, message):
    assert message in run(changes, code=1) and not Path("job.run").exists()
