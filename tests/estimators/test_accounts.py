"""What a fit in parts says of itself: in Python, in its report and in a command's output."""

import re
import warnings
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ConvergenceDisplay, load
from krr_dask.cli import main
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.endings import account
from krr_dask.estimators.fitted import model_of
from krr_dask.parts.cells import Cells
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.tables import write_dataset
from krr_dask.uncertainty.calibrating import left_out
from planned import as_if_large, with_own_budget

ROOT = Path(__file__).parents[2]
rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (1_500, 2))


def waves(X):
    return np.sin(9 * X[:, 0]) * np.sin(9 * X[:, 1]) + 0.05 * rng.normal(size=len(X))


y = waves(X)


def on_a_budget(**parameters):
    model = KRR("rbf", bandwidth=0.3, alpha=0.01, max_passes=2, random_state=0, **parameters)
    return as_if_large(model, max_landmarks=32)


def stages(model):
    return [(entry["stage"], entry["kept"]) for entry in model.history_]


def errors(model):
    return [entry["residual"] for entry in model.history_]


def held_out_error(model):
    """By the errors that calibrate its intervals. Its leaves have since taken those rows in."""
    (submodel,) = model_of(model).submodels
    rows = left_out(submodel, model.engine)
    return np.linalg.norm(rows.errors) / np.linalg.norm(rows.targets)


@pytest.fixture(scope="module")
def healthy():
    """A ConvergenceWarning would fail this."""
    return with_own_budget(KRR(random_state=0), 3_000, max_landmarks=32).fit(X, y)


def test_a_fit_on_its_own_budget_has_converged_and_says_what_it_did(healthy, tmp_path):
    healthy.save(tmp_path / "model")
    for model in (healthy, load(tmp_path / "model")):
        assert model.converged_ is True and len(model.plan_.parts) > 1
        assert account(model).startswith("The model has")
        assert all(
            account(model) in unescape(shown) for shown in model._repr_mimebundle_().values()
        )
        assert all(part in account(model) for part in model.plan_.parts)


def test_the_history_has_each_stage_with_its_held_out_error(healthy):
    names = [name for name, _ in stages(healthy)]
    assert names in (["trend", "leaves"], ["trend", "terms"], ["trend", "leaves", "terms"])
    (submodel,) = model_of(healthy).submodels
    for name, kind in (("leaves", KernelLeaves), ("terms", Cells)):
        assert ((name, True) in stages(healthy)) == (submodel.part(kind) is not None)
    assert healthy.residual_ == errors(healthy)[-1] < errors(healthy)[0] / 2
    assert healthy.residual_ == pytest.approx(held_out_error(healthy), rel=1e-3)
    X_new = rng.uniform(-1, 1, (2_000, 2))
    of_new_rows = np.sqrt(1 - healthy.score(X_new, waves(X_new)))
    assert healthy.residual_ == pytest.approx(of_new_rows, rel=0.25)


def test_a_users_budget_is_named_once_with_what_it_paid_for():
    with pytest.warns(ConvergenceWarning) as caught:
        model = on_a_budget().fit(X, y)
    (warning,) = caught
    assert str(warning.message).startswith("max_passes=2 can't pay for the exact solution")
    assert all(part in str(warning.message) for part in model.plan_.parts)
    assert warning.filename == __file__
    assert not model.converged_
    assert model.residual_ == pytest.approx(held_out_error(model), rel=1e-3)


def test_a_dropped_stage_leaves_the_error_as_it_was():
    noise = np.random.default_rng(1).normal(size=len(X))
    with pytest.warns(ConvergenceWarning):
        model = on_a_budget().fit(X, noise)
    assert stages(model) == [("trend", True), ("leaves", False)]
    assert errors(model) == [pytest.approx(held_out_error(model), rel=1e-3)] * 2

    display = ConvergenceDisplay.from_estimator(model, ax=Figure().subplots())
    labels = [label.get_text() for label in display.ax_.get_xticklabels()]
    assert labels == ["trend", "leaves (dropped)"]
    assert list(display.line_.get_ydata()) == errors(model)


def test_a_rerun_from_a_checkpoint_repeats_no_stage(tmp_path):
    with pytest.warns(ConvergenceWarning):
        first = on_a_budget(checkpoint=tmp_path).fit(X, y, X_val=X, y_val=y)
        again = on_a_budget(checkpoint=tmp_path).fit(X, y, X_val=X, y_val=y)
    assert stages(again) == stages(first) == [("trend", True), ("leaves", True)]
    assert errors(again) == pytest.approx(errors(first))
    of_trend, of_leaves = (entry["validation_score"] for entry in again.history_)
    assert of_trend < of_leaves == pytest.approx(again.score(X, y))


def test_the_report_charts_the_stages_and_warns_of_nothing(healthy, krr):
    healthy.save("model")
    write_dataset("test.zarr", [(X[:200], y[:200])])
    krr("evaluate model test.zarr")
    html = Path("report.html").read_text()
    text = " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())
    assert 'class="warning"' not in html and "Convergence" not in text
    assert f"after each stage a constant 1 trend {errors(healthy)[0]:.3g}" in text
    assert f"{healthy.residual_:.3g} The model has" in text


def test_the_command_prints_the_stages(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(KernelModel, "_thresholds", on_a_budget()._thresholds)
    monkeypatch.chdir(tmp_path)
    write_dataset("data", [(X, y)])
    with warnings.catch_warnings(action="always"):
        assert (
            main(
                [
                    "fit",
                    "data",
                    "model",
                    "--bandwidth",
                    "0.3",
                    "--alpha",
                    "0.01",
                    "--max-passes",
                    "2",
                ]
            )
            == 0
        )
    output = capsys.readouterr()
    assert (output.out + output.err).count("can't pay") == 1
    assert re.search(r"in parts: The model has \d parts: a trend", output.out)
    error = load("model").residual_
    assert f"stage: leaves, held out error: {error:.4g}, kept: True" in output.out


def test_a_model_of_an_earlier_release_is_described_as_it_is():
    model = load(ROOT / "tests/fixtures/model-v2")
    said = f"An earlier release solved a random {model.n_rows_solved_} of the 400 rows. "
    assert account(model).startswith(said) and "held-out" not in account(model)
