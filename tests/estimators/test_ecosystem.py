"""scikit-learn and dask-ml, and watching a fit."""

import inspect

import dask.array as da
import matplotlib
import numpy as np
import pytest
from distributed import get_task_stream
from sklearn.callback import FitCallback, ScoringMonitor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from krr_dask import KRR, KRRCV, ASkotch, ConvergenceDisplay, KRRClassifier
from krr_dask.estimators import training_set
from oracle import check_residual, make_data, tight

matplotlib.use("agg")
X, y = make_data(300)
ESTIMATORS = [
    (KRR("rbf"), y),
    (KRRClassifier("rbf"), y > 0),
    (KRRCV(bandwidths=[1, 2], alphas=[0.1, 1]), y),
]
each_estimator = pytest.mark.parametrize(
    ("model", "targets"), ESTIMATORS, ids=["KRR", "classifier", "CV"]
)


def exceptions(estimator):
    if isinstance(estimator, KRRCV):
        reason = "Repeating a row moves rows in and out of the held-out set."
        kinds = "dense", "sparse"
        return {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in kinds}
    return {}


@parametrize_with_checks(
    [KRR("rbf"), KRRClassifier("rbf"), KRRCV()], expected_failed_checks=exceptions
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@parametrize_with_checks([KRR(), KRRClassifier()])
@pytest.mark.soak
def test_scikit_learns_checks_with_learned_features(estimator, check):
    check(estimator)


@each_estimator
def test_pipelines_searches_and_cross_validation(model, targets, monkeypatch):
    assert make_pipeline(StandardScaler(), model).fit(X, targets).score(X, targets) > 0.8
    assert cross_val_score(model, X, targets, cv=2).min() > 0.7
    seen, make_chunks = [], training_set.make_chunks
    monkeypatch.setattr(
        training_set, "make_chunks", lambda X, *rest: seen.append(X) or make_chunks(X, *rest)
    )
    search = GridSearchCV(model, {"kernel": ["rbf", "matern52"], "solver__rank": ["full"]}, cv=2)
    assert search.fit(da.from_array(X, (100, 3)), da.from_array(targets, 100)).best_score_ > 0.7
    assert len(seen) == 5 and all(isinstance(each, da.Array) for each in seen)


@each_estimator
@pytest.mark.soak
def test_dask_ml(model, targets, client):
    from dask_ml import model_selection, preprocessing

    lazy = preprocessing.StandardScaler().fit_transform(da.from_array(5 * X, (100, 3)))
    split = model_selection.train_test_split(lazy, da.from_array(targets, 100), random_state=0)
    X_train, X_test, y_train, y_test = split
    assert model.fit(X_train, y_train).score(X_test, y_test) > 0.7
    search = model_selection.GridSearchCV(model, {"kernel": ["rbf", "matern52"]}, cv=2)
    assert search.fit(X_train, y_train).score(X_test, y_test) > 0.7


def test_tasks_have_readable_names(client):
    lazy = da.from_array(X, (100, 3))
    with get_task_stream(client) as stream:
        KRR("rbf").fit(lazy, y).score(lazy, y)
    names = " ".join(str(task["key"]) for task in stream.data)
    assert all(name in names for name in ("krr-survey", "krr-product", "krr-score"))


def test_early_stopping_keeps_the_best_coefficients(anywhere):
    rng = np.random.default_rng(0)
    noisy, (X_val, y_val) = (
        y + rng.normal(size=300),
        (part[300:] for part in (np.r_[X, X + 0.1], np.r_[y, y])),
    )
    model = KRR(**tight(solver=ASkotch(60, 10), alpha=1e-4, bandwidth=0.7, early_stopping=2))
    model.fit(X, noisy, X_val=X_val, y_val=y_val)
    scores = [entry["validation_score"] for entry in model.history_]
    assert np.argmax(scores) == len(scores) - 3 and not model.converged_
    assert model.score(X_val, y_val) == pytest.approx(max(scores))
    check_residual(model, X, noisy)
    with pytest.raises(ValueError, match="X_val and y_val"):
        model.fit(X, y)


class StopAtSweep(FitCallback):
    def setup(self, estimator, context):
        self.residuals = []

    def teardown(self, estimator, context):
        self.is_closed = True

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        if context.task_name == "sweep":
            check_residual(fitted_estimator, X, y)
            self.residuals.append(fitted_estimator.residual_)
        return len(self.residuals) == 3


def test_callbacks_see_each_sweep_and_can_stop_the_fit():
    is_old = "scoring" in inspect.signature(ScoringMonitor).parameters  # before scikit-learn 1.10
    stopper, monitor = (
        StopAtSweep(),
        ScoringMonitor(**{"scoring" if is_old else "scoring_train": "r2"}),
    )
    model = KRR(**tight(100)).set_callbacks(stopper, monitor).fit(X, y)
    assert stopper.is_closed and stopper.residuals == [e["residual"] for e in model.history_]
    assert len(model.history_) == 3 and not model.converged_
    scores = [
        row["r2"] for row in getattr(monitor.get_logs(), "data" if is_old else "train_scores")
    ]
    assert len(scores) == 4 and scores[-1] == pytest.approx(model.score(X, y))


def test_the_convergence_display():
    model = KRR(**tight(100)).fit(X, y, X_val=X[:50], y_val=y[:50])
    display = ConvergenceDisplay.from_estimator(model, x="step")
    assert list(display.line_.get_ydata()) == [entry["residual"] for entry in model.history_]
    assert (
        display.ax_.get_yscale() == "log" and display.score_ax_.get_ylabel() == "Validation score"
    )
    with pytest.raises(ValueError, match="x must be one of"):
        display.plot(x="epochs")
