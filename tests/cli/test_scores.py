"""The scores of `evaluate`, with weights, against scikit-learn's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from commands import blank_figures, features, sales  # noqa: F401
from krr_dask import KRR, KRRClassifier, load
from krr_dask.jobs.constant import training_constant
from krr_dask.jobs.ranking import Ranking
from krr_dask.tables import write_dataset


def weighted_sales(n, seed):
    rng = np.random.default_rng(seed)
    table = sales(n, seed).drop(columns="id")
    noisy = table["price"] + rng.normal(0, 3, n)
    return table.assign(price=noisy.round(3), w=rng.exponential(size=n).round(3) + 0.01)


TRAIN, TEST = weighted_sales(120, 0), weighted_sales(90, 1)
X, X_test = (pd.DataFrame(features(table)).add_prefix("x") for table in (TRAIN, TEST))


def fit(krr, target_of, flags=""):
    """A model of this function of the price. Gives the training and the test targets."""
    for name, table in (("train", TRAIN), ("test", TEST)):
        table.assign(price=target_of(table["price"])).to_csv(f"{name}.csv", index=False)
    krr("ingest train.csv train --target price --weight w")
    fit.result = krr(f"fit train model --kernel rbf --alpha 1 --tol 1e-9 {flags}")
    return np.asarray(target_of(TRAIN["price"])), np.asarray(target_of(TEST["price"]))


def assert_scores(found, expected):
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6)


def test_a_regressor_is_fitted_and_scored_with_the_weights(krr):
    y, actual = fit(krr, np.abs)
    predicted = KRR("rbf", alpha=1, tol=1e-9).fit(X, y, TRAIN["w"]).predict(X_test)
    assert (fit.result["weight"], fit.result["loss"]) == ("w", "squared_error")

    def expected(weights):
        return {
            "rmse": metrics.root_mean_squared_error(actual, predicted, sample_weight=weights),
            "mae": metrics.mean_absolute_error(actual, predicted, sample_weight=weights),
            "r2": metrics.r2_score(actual, predicted, sample_weight=weights),
        }

    krr("ingest test.csv test --like train")
    for source in ("test", "test.csv"):
        assert_scores(krr("evaluate model --no-report", source), expected(TEST["w"]))
        assert_scores(krr("evaluate model --no-report --no-weight", source), expected(None))
    assert "is for raw tables" in krr("evaluate model test --weight w", code=1)

    pd.read_csv("test.csv").rename(columns={"w": "<i>"}).to_csv("test.csv", index=False)
    assert "--weight" in krr("evaluate model test.csv", code=1)
    assert_scores(krr("evaluate model test.csv --weight <i>"), expected(TEST["w"]))
    mean = np.full(len(actual), np.average(y, weights=TRAIN["w"]))
    constants = metrics.root_mean_squared_error(actual, mean, sample_weight=TEST["w"])
    page = Path("report.html").read_text()
    assert "weighted by &lt;i&gt;" in page and f"<td>{constants:.4g}</td>" in page
    krr("predict model test.csv out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], predicted, rtol=1e-6)


@pytest.mark.parametrize(
    ("edges", "flags"),
    [([12], "--classify"), ([12], "--loss log_loss"), ([6, 12], "--loss log_loss")],
)
def test_a_classifier_of_whole_numbers(krr, edges, flags):
    y, actual = fit(krr, lambda price: np.digitize(price, edges), flags)
    model, weights = load("model"), TEST["w"]
    labels = list(map(str, range(len(edges) + 1)))
    assert list(map(str, model.classes_)) == labels
    krr("predict model test.csv out.parquet --proba")
    written = pd.read_parquet("out.parquet")
    assert written["prediction"].dtype == np.int64
    p = written[[f"probability_{label}" for label in labels]].to_numpy()
    shares = np.bincount(y, TRAIN["w"]) / TRAIN["w"].sum()
    aucs = [
        metrics.roc_auc_score(actual == k, p[:, k], sample_weight=weights)
        for k in range(len(labels))
    ]
    expected = {
        "log_loss": metrics.log_loss(actual, p, sample_weight=weights),
        "accuracy": metrics.accuracy_score(actual, written["prediction"], sample_weight=weights),
        "auc": np.mean(aucs),
        "baseline_log_loss": np.average(-np.log(shares[actual]), weights=weights),
        "baseline_accuracy": np.average(actual == shares.argmax(), weights=weights),
    }
    found = krr("evaluate model test.csv")
    assert_scores(found, expected)
    page = Path("report.html").read_text()
    assert "<th>0</th>" in page and "<th>0.0</th>" not in page and "Blue is “1”" in page


@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_a_log_link_is_scored_by_its_deviance(krr, loss, power):
    lowest = 0.5 if loss == "gamma" else 0
    y, actual = fit(krr, lambda price: (price - 6).clip(lowest), f"--loss {loss}")
    assert fit.result["loss"] == load("model").loss == loss
    predicted = load("model").predict(pd.read_csv("test.csv"))
    given = {"sample_weight": TEST["w"], "power": power}
    expected = {
        f"{loss}_deviance": metrics.mean_tweedie_deviance(actual, predicted, **given),
        "deviance_explained": metrics.d2_tweedie_score(actual, predicted, **given),
        "predicted_over_actual": (TEST["w"] @ predicted) / (TEST["w"] @ actual),
        "rmse": metrics.root_mean_squared_error(actual, predicted, sample_weight=TEST["w"]),
    }
    assert_scores(krr("evaluate model test.csv"), expected)
    mean = np.full(len(actual), np.average(y, weights=TRAIN["w"]))
    page = Path("report.html").read_text()
    assert f"<td>{metrics.mean_tweedie_deviance(actual, mean, **given):.4g}</td>" in page
    assert "by deciles" in page and "(log link)" in page

    TEST.assign(price=actual - 1).to_csv("test.csv", index=False)
    found = krr("evaluate model test.csv --no-report")
    assert "rmse" in found and f"{loss}_deviance" not in found
    assert f"no {loss} deviance for targets as low as {lowest - 1}" in krr.log


@pytest.mark.parametrize("spread", [1, 1e-6, 0])
def test_the_auc_of_more_rows_than_are_kept(spread):
    rng = np.random.default_rng(0)
    p = np.sort(rng.uniform(0, 0.2, 100_000))
    actual = rng.random(len(p)) < p
    weights = rng.exponential(size=len(p))
    p = 0.1 + spread * p
    ranking = Ranking(2, max_entries=20_000)
    for rows in np.split(np.arange(len(p)), 50):
        ranking.add(np.c_[~actual, actual][rows], np.c_[1 - p, p][rows], weights[rows])
    assert len(ranking.rows(1).scores) <= 10_000
    expected = metrics.roc_auc_score(actual, p, sample_weight=weights)
    assert ranking.auc(1) == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["poisson", "log_loss"])
def test_a_model_in_parts_knows_the_constant_of_all_its_rows(loss):
    table = weighted_sales(9_000, 2)
    y = np.where(table["price"] > 12, 1, 0)
    estimator = KRRClassifier if loss == "log_loss" else KRR
    model = estimator("rbf", loss=loss, alpha=1, max_passes=0.3, random_state=0)
    model.fit(features(table), y, table["w"])
    constant = training_constant(model, None)
    assert not model.plan_.is_whole and constant.n_fitted == len(y)
    assert constant.outputs[-1] == pytest.approx(np.average(y, weights=table["w"]))


def test_a_learned_classifier_knows_the_shares_of_all_its_rows():
    y = np.digitize(TRAIN["price"], [6, 12])
    model = KRRClassifier(loss="log_loss", tol=1e-6, random_state=0).fit(X, y, TRAIN["w"])
    shares = np.bincount(y, TRAIN["w"]) / TRAIN["w"].sum()
    assert training_constant(model, None).outputs == pytest.approx(shares, rel=1e-3)


def test_batches_rows_of_no_weight_and_an_unknown_class(krr, configure):
    configure(chunk_size=8)  # a batch for each of the dataset's chunks
    y, actual = (np.digitize(table["price"], [9]) for table in (TRAIN, TEST))
    (model := KRRClassifier("rbf", alpha=1).fit(X, y)).save("model")
    weights = TEST["w"].mask(TEST.index < 35).fillna(0).to_numpy()
    actual[-2:] = 7
    write_dataset("test", [(X_test, actual, weights)], chunk_rows=30)
    found = krr("evaluate model test --no-report")
    assert found["rows"] == 55 and "class of 2 of the 55 rows" in krr.log
    loss = metrics.log_loss(
        actual[:-2], model.predict_proba(X_test[:-2]), sample_weight=weights[:-2]
    )
    assert_scores(found, {"log_loss": loss, "accuracy": model.score(X_test, actual, weights)})

    write_dataset("test", [(X_test, np.ones(len(actual)))])
    assert "auc" not in krr("evaluate model test")
    write_dataset("test", [(X_test, actual, 0 * weights)])
    assert "weight is not zero" in krr("evaluate model test", code=1)
