import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.utils.class_weight import compute_sample_weight

from krr_dask import KRRClassifier, load
from oracle import direct_predict, make_data, tight

X, signal = make_data(400)
CODES = np.digitize(signal, [-0.3, 0.6])
LABELS = {
    "integers": CODES * 10 - 5,
    "floats": CODES.astype(float),
    "booleans": CODES > 0,
    "text": np.array(["low", "mid", "ünë"])[CODES],
    "bytes": np.array([b"a", b"b", b"c"])[CODES],
    "dates": np.array(["2020", "2021", "2022"], "M8[D]")[CODES],
    "objects": np.array(["no", "yes", "yes"], object)[CODES],
}


def check_classifier(model, labels, weights=None):
    signs = 2.0 * (labels[:, None] == np.unique(labels)) - 1
    expected = direct_predict(model, X, signs, X, weights)
    np.testing.assert_array_equal(model.predict(X), np.unique(labels)[expected.argmax(axis=1)])
    expected = expected[:, 1] if expected.shape[1] == 2 else expected
    np.testing.assert_allclose(model.decision_function(X), expected, atol=1e-6)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type_fit_save_and_load(kind, tmp_path):
    labels = LABELS[kind]
    model = KRRClassifier(**tight()).fit(da.from_array(X, (90, 3)), da.from_array(labels, 130))
    check_classifier(model, labels)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.classes_.dtype == labels.dtype
    check_classifier(loaded, labels)


@pytest.mark.soak_if(lambda anywhere: anywhere == "cluster")
def test_a_class_in_only_one_chunk_and_lazy_output(anywhere):
    labels = LABELS["text"].copy()
    labels[395:] = "rar"
    lazy = da.from_array(X, (90, 3))
    table = dd.from_pandas(pd.Series(labels, dtype="category"), npartitions=5)
    model = KRRClassifier(**tight(tol=1e-8)).fit(lazy, table)
    check_classifier(model, labels)
    predicted, scores = model.predict(lazy), model.decision_function(lazy)
    assert predicted.chunks == lazy.chunks[:1] and scores.shape == scores.compute().shape == (
        400,
        4,
    )
    np.testing.assert_array_equal(predicted.compute(), model.predict(X))
    assert model.score(lazy, table) == pytest.approx(np.mean(model.predict(X) == labels))


@pytest.mark.parametrize("class_weight", ["balanced", {"low": 5, "mid": 0.5}], ids=str)
def test_class_weight(class_weight):
    labels = LABELS["text"]
    model = KRRClassifier(**tight(class_weight=class_weight))
    model.fit(da.from_array(X, (90, 3)), da.from_array(labels, 70), 2.0)
    check_classifier(model, labels, 2 * compute_sample_weight(class_weight, labels))


def test_a_checkpointed_classifier_resumes(tmp_path):
    model = KRRClassifier(**tight(checkpoint=tmp_path, max_passes=3))
    with pytest.warns(UserWarning, match="max_passes"):
        early = model.fit(X, CODES).history_
    model.set_params(max_passes=100).fit(X, CODES)
    assert model.history_[: len(early)] == early
    check_classifier(model, CODES)


def test_a_data_array_gets_the_classes_as_coordinates():
    features = xr.DataArray(X, {"sample": np.arange(400) + 7}, ("sample", "feature"))
    scores = KRRClassifier("rbf").fit(features, LABELS["text"]).decision_function(features)
    assert scores["class"].values.tolist() == ["low", "mid", "ünë"] and scores["sample"][0] == 7


@pytest.mark.parametrize(
    ("labels", "class_weight", "message"),
    [
        (signal, None, "continuous"),
        (np.ones(400), None, "only one class"),
        (np.array(["a", None] * 200), None, "missing label at row 1"),
        (np.array(["a", 1] * 200, object), None, "mixes int and str"),
        (np.c_[CODES, CODES], None, "one label for each row"),
        (CODES, {7: 1}, r"names \[7\]"),
        (CODES, {0: -1}, "not negative"),
    ],
)
def test_bad_labels(labels, class_weight, message):
    with pytest.raises(ValueError, match=message):
        KRRClassifier("rbf", class_weight=class_weight).fit(X, labels)


def test_scoring_against_labels_of_another_type_is_an_error():
    with pytest.raises(ValueError, match="the classes are like"):
        KRRClassifier("rbf").fit(X, CODES).score(X, CODES.astype(str))
