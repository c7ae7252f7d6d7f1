"""Ctrl-C, which in a notebook leaves the best model so far."""

import signal
import sys
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from clusters import at_steps, eventually, shard_counts
from krr_dask import KRR, KRRCV
from krr_dask.cli import main
from krr_dask.estimators.attributes import FittedAttributes
from krr_dask.fitting.budgeted import cell_stage, stages
from krr_dask.shards.group import ShardLost
from krr_dask.tables import write_dataset
from oracle import check_model, check_residual, make_data, tight, true_residual
from planned import as_if_large

X, y = make_data(1_200)


def ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def shell(monkeypatch):
    """Stands in for a notebook's. The last test has a real one."""
    shell = SimpleNamespace(kernel=object(), execution_count=0, user_global_ns=dict(globals()))

    def run(cell, **names):
        shell.execution_count += 1
        shell.user_global_ns.update(names)
        exec(cell, shell.user_global_ns)

    shell.run = run
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("krr_dask.estimators.interrupts.Interrupts._spent_in", None)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    yield shell
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


def fit_until_interrupted(shell, model, y=y):
    with pytest.warns(ConvergenceWarning, match="interrupted") as caught:
        shell.run("kept = model.fit(X, y)", model=model, y=y)
    assert len(caught) == 1 and shell.user_global_ns["kept"] is model
    return model


def whole(**parameters):
    return KRR("rbf", **tight(tol=1e-8, **parameters))


def in_parts(**parameters):
    model = KRR("rbf", bandwidth=0.5, alpha=0.05, max_passes=2, random_state=0, **parameters)
    return as_if_large(model, max_landmarks=32)


@pytest.fixture
def small_cells(monkeypatch):
    """Four of them. Gives a function that has Ctrl-C come once so many are solved."""
    monkeypatch.setattr(cell_stage.schedule, "cell_count", lambda *_: 4)
    solve_cells = cell_stage.solve_cells
    solved = []

    def interrupt_after(count):
        def interrupted(*arguments):
            for cell in solve_cells(*arguments):
                solved.append(cell)
                yield cell
                if len(solved) == count:
                    ctrl_c()

        monkeypatch.setattr(cell_stage, "solve_cells", interrupted)
        return solved

    return interrupt_after


def test_a_whole_solve_keeps_its_coefficients(shell, anywhere, monkeypatch):
    at_steps(monkeypatch, {12: ctrl_c})
    model = fit_until_interrupted(shell, whole())
    assert model.n_iter_ == 12 and not model.converged_
    assert model.score(X, y) > 0.5
    check_residual(model, X, y)
    if anywhere:
        eventually(lambda: not any(shard_counts(anywhere)))


def test_a_weighted_solve_whose_workers_end_with_the_interrupt_keeps_its_last_snapshot(
    shell, client, configure, monkeypatch
):
    """Jupyter sends its signal to all the processes that a notebook has started."""
    configure(snapshot_interval=0)
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    model = whole()

    def interrupt_everyone():
        ctrl_c()
        raise ShardLost("the worker has left the cluster")

    at_steps(monkeypatch, {12: interrupt_everyone})
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        shell.run("model.fit(X, y, weights)", model=model, weights=weights)
    assert model.n_iter_ == model.history_[-1]["step"] == 11
    assert model.residual_ == pytest.approx(true_residual(model, X, y, weights), rel=1e-3)


def test_a_whole_solve_resumes_from_its_checkpoint(shell, tmp_path, monkeypatch, caplog):
    at_steps(monkeypatch, {5: ctrl_c})
    model = fit_until_interrupted(shell, whole(checkpoint=tmp_path))
    with caplog.at_level("INFO", "krr_dask"):
        check_model(model.fit(X, y), X, y)
    assert "at step 5" in caplog.text


def test_a_fit_in_parts_keeps_its_finished_cells_and_resumes(
    shell, anywhere, small_cells, tmp_path
):
    with pytest.warns(ConvergenceWarning, match="in parts"):
        undisturbed = in_parts().fit(X, y)
    solved = small_cells(2)
    model = fit_until_interrupted(shell, in_parts(checkpoint=tmp_path))
    trend, leaves = model.history_
    assert not model.converged_ and model.n_rows_solved_ < 0.7 * undisturbed.n_rows_solved_
    assert undisturbed.residual_ < leaves["residual"] < trend["residual"]
    assert np.isfinite(model.predict(X[:50], return_std=True)).all()
    if anywhere:
        eventually(lambda: not any(anywhere.processing().values()))

    with pytest.warns(ConvergenceWarning, match="in parts"):
        model.fit(X, y)
    assert sorted(solved) == [0, 1, 2, 3]
    assert model.residual_ == pytest.approx(undisturbed.residual_, rel=0.05)


def test_before_its_cells_a_fit_in_parts_keeps_its_trend(shell, monkeypatch):
    monkeypatch.setattr(stages, "try_leaves", ctrl_c)
    model = fit_until_interrupted(shell, in_parts())
    assert [entry["stage"] for entry in model.history_] == ["trend"]
    assert model.score(X, y) > 0


def test_a_solved_model_is_kept_while_its_importances_are_measured(shell, monkeypatch):
    monkeypatch.setattr(FittedAttributes, "measure_importances", ctrl_c)
    check_model(fit_until_interrupted(shell, whole()), X, y)


@pytest.mark.soak
def test_targets_in_turn_stop_at_the_first_interrupt(shell, monkeypatch):
    Y = np.c_[np.sin(2 * X[:, 0] + X[:, 1]), X[:, 2] + np.random.default_rng(0).normal(size=len(X))]
    at_steps(monkeypatch, {1: ctrl_c})
    model = fit_until_interrupted(shell, KRR(random_state=0), Y)
    first, second = model.predict(X).T
    assert np.std(first - Y[:, 0]) < 0.1 and np.ptp(second) == 0


def test_with_no_model_yet_it_is_raised(shell, monkeypatch):
    monkeypatch.setattr(stages, "fit_trend", ctrl_c)
    model = in_parts()
    with pytest.raises(KeyboardInterrupt):
        shell.run("model.fit(X, y)", model=model)
    assert not hasattr(model, "converged_")


def test_a_pipeline_in_a_function_of_the_notebook_keeps_its_model(shell, monkeypatch):
    at_steps(monkeypatch, {3: ctrl_c})
    pipeline = make_pipeline(StandardScaler(), whole())
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        shell.run("def train(): pipeline.fit(X, y)\ntrain()", pipeline=pipeline)
    assert pipeline[-1].n_iter_ == 3


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(make_pipeline(whole()), {"krr__alpha": [0.1, 1]}, cv=2),
        KRRCV(bandwidths=[1.0, 2.0], alphas=[0.1]),
    ],
    ids=["of scikit-learn", "of KRRCV"],
)
def test_a_search_is_stopped(search, shell, monkeypatch):
    taken = at_steps(monkeypatch, {1: ctrl_c})
    with pytest.raises(KeyboardInterrupt):
        shell.run("search.fit(X, y)", search=search)
    assert len(taken) == 1


def test_the_second_interrupt_stops_a_loop_until_the_next_cell(shell, monkeypatch):
    at_steps(monkeypatch, {2: ctrl_c, 4: ctrl_c, 6: ctrl_c})
    with pytest.warns(ConvergenceWarning), pytest.raises(KeyboardInterrupt):
        shell.run("for count in range(9): whole().fit(X, y)")
    assert shell.user_global_ns["count"] == 1
    assert fit_until_interrupted(shell, whole()).n_iter_ == 2


def test_a_command_is_stopped_even_in_a_notebook(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dataset("data", [(X, y)])
    at_steps(monkeypatch, {1: ctrl_c})
    shell.run("code = main('fit data model --kernel rbf'.split())", main=main)
    assert shell.user_global_ns["code"] == 130 and not (tmp_path / "model").exists()


def test_a_terminal_is_no_notebook(shell, monkeypatch):
    del shell.kernel
    at_steps(monkeypatch, {3: ctrl_c})
    with pytest.raises(KeyboardInterrupt):
        shell.run("whole().fit(X, y)")


REAL_CELL = """
import os, signal
import numpy as np
from krr_dask import KRR, ASkotch
from krr_dask.solver.loop import Solve

step = Solve.step
def interrupted(solve):
    if solve.progress.steps == 2:
        os.kill(os.getpid(), signal.SIGINT)
    return step(solve)
Solve.step = interrupted

X = np.random.default_rng(0).normal(size=(600, 3))
%time model = KRR("rbf", solver=ASkotch(100), tol=1e-9).fit(X, X[:, 0])
assert not model.converged_
model
"""


@pytest.mark.soak
def test_in_a_real_notebook(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(REAL_CELL)])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = str(notebook.cells[0].outputs)
    assert "keeps its best model so far" in shown and "The fit stopped early" in shown
