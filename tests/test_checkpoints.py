import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from clusters import at_steps, crash, every_step
from krr_dask import KRR, ASkotch
from krr_dask.fitting import checkpoint
from krr_dask.fitting.controls import Controls
from krr_dask.solver import drift
from oracle import check_model, make_data, tight

X, y = make_data()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupted(folder, **parameters):
    with pytest.warns(ConvergenceWarning), dask.config.set(every_step):
        return KRR(**tight(checkpoint=folder, **{"max_passes": 4, **parameters})).fit(X, y)


def test_a_rerun_resumes_on_other_workers_and_chunks_with_no_extra_pass(
    tmp_path, two_workers, monkeypatch
):
    early = interrupted(tmp_path, precision="float64")
    assert len(contents(tmp_path)) == 2
    monkeypatch.delattr(drift, "recompute")
    model = KRR(**tight(checkpoint=tmp_path, precision="float64", random_state=None))
    with two_workers.as_current():
        model.fit(da.from_array(X, 77), y)
    assert model.history_[: len(early.history_)] == early.history_
    assert model.history_[len(early.history_)]["residual"] < early.residual_
    check_model(model, X, y)
    steps = model.n_iter_
    assert model.fit(X, y).n_iter_ == steps and model.converged_


def crashed(folder, step, **parameters):
    crash(KRR(**tight(checkpoint=folder, **parameters)), X, y, step)


@pytest.mark.parametrize("step", [4, 9, 44])
@pytest.mark.parametrize(
    "options", [{}, {"rank": 40}, {"sampling": "leverage", "acceleration": None}], ids=str
)
def test_a_resumed_fit_retraces_the_undisturbed_one(tmp_path, options, step):
    parameters = {"solver": ASkotch(100, **options), "alpha": 0.2, "tol": 1e-6, "max_passes": 400}
    undisturbed = KRR(**tight(**parameters)).fit(X, y)
    crashed(tmp_path, step, **parameters)
    resumed = KRR(**tight(checkpoint=tmp_path, **parameters)).fit(X, y)
    assert resumed.n_iter_ == undisturbed.n_iter_
    np.testing.assert_allclose(resumed.dual_coef_, undisturbed.dual_coef_, rtol=0, atol=1e-11)


@pytest.mark.parametrize("solver", [ASkotch(400), ASkotch(100, 60), ASkotch()], ids=repr)
def test_a_rerun_may_change_the_solver(tmp_path, solver):
    crashed(tmp_path, 30, solver=ASkotch(40), alpha=1.0)
    model = KRR(**tight(checkpoint=tmp_path, solver=solver, alpha=1.0, tol=1e-8, max_passes=400))
    check_model(model.fit(X, y), X, y)


@pytest.mark.parametrize(
    "limit", ["fitting.checkpoint.MAX_MEMORY_BYTES", "fitting.keeper.MEMORY_SHARE"]
)
def test_an_acceleration_too_large_to_keep_starts_afresh(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(f"krr_dask.{limit}", 0)
    crashed(tmp_path, 14)
    with np.load(max(tmp_path.iterdir())) as archive:
        assert set(archive) == {"header", "u", "r"}
    check_model(KRR(**tight(checkpoint=tmp_path)).fit(X, y), X, y)


def test_no_more_than_an_interval_of_work_lies_between_checkpoints(tmp_path, monkeypatch):
    ends, written = [0.0], [0.0]
    durations = np.random.default_rng(0).uniform(7, 11, 1000)
    at_steps(
        monkeypatch, {k: lambda: ends.append(ends[-1] + durations[len(ends)]) for k in range(999)}
    )
    monkeypatch.setattr(Controls, "elapsed", property(lambda _: ends[-1]))
    monkeypatch.setattr(checkpoint.Checkpoint, "write", lambda *_: written.append(ends[-1]))
    KRR(**tight(checkpoint=tmp_path, precision="float64")).fit(X, y)
    assert len(written) > 5 and 35 < np.median(np.diff(written)) <= np.diff(written).max() <= 60


def test_each_time_slice_advances(tmp_path):
    assert [interrupted(tmp_path, max_time=1e-6).n_iter_ for _ in range(3)] == [1, 2, 3]


@pytest.mark.parametrize("damage", ["truncate", "empty", "flip"])
def test_a_damaged_generation_falls_back_to_the_one_before(tmp_path, caplog, damage):
    crashed(tmp_path, 9)
    newest = max(tmp_path.iterdir())
    content = bytearray(newest.read_bytes())
    content[len(content) // 2] ^= 1
    newest.write_bytes({"truncate": content[:-30], "empty": b"", "flip": content}[damage])
    with caplog.at_level("INFO", "krr_dask"):
        check_model(KRR(**tight(checkpoint=tmp_path)).fit(X, y), X, y)
    assert newest.name in caplog.text and "at step 7" in caplog.text


@pytest.mark.parametrize(
    ("parameters", "data", "named"),
    [
        ({"alpha": 0.5}, (X, y), "its alpha is 0.05, not 0.5"),
        ({"kernel": "laplacian"}, (X, y), "its kernel"),
        ({"bandwidth": "median"}, (X, y), "its bandwidth"),
        ({"standardize": False}, (X, y), "its standardize"),
        ({}, (X, np.r_[y[:-1], 0]), r"its data differs \(y\)"),
        ({}, (X[::-1], y[::-1]), r"its data differs \(X, y\)"),
        ({}, (X, y, 2.0), r"its data differs \(sample_weight\)"),
    ],
)
def test_another_fits_checkpoint_is_refused_by_name_and_left_intact(
    tmp_path, parameters, data, named
):
    interrupted(tmp_path, max_passes=0.5)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=named):
        KRR(**tight(checkpoint=tmp_path, **parameters)).fit(*data)
    assert contents(tmp_path) == before


def test_a_newer_format_and_a_bad_path_fail_before_the_solve(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 2)
        interrupted(tmp_path, max_passes=0.5)
    steps = at_steps(monkeypatch, {})
    file = max(tmp_path.iterdir())
    for path, message in (
        (tmp_path, "Upgrade"),
        (file, "is a file"),
        (file / "x", "Not a directory"),
    ):
        with pytest.raises((ValueError, OSError), match=message):
            KRR(**tight(checkpoint=path)).fit(X, y)
    assert not steps


def test_two_jobs_on_one_checkpoint_cannot_corrupt_it(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")

    def fit(seed):
        return KRR(**tight(checkpoint=tmp_path, random_state=seed, tol=1e-8)).fit(X, y)

    with dask.config.set(every_step), ThreadPoolExecutor(2) as pool:
        models = list(pool.map(fit, range(2)))
    for model in (*models, fit(2)):
        check_model(model, X, y)
    assert contents(tmp_path)["notes.txt"] == b"mine" and len(contents(tmp_path)) <= 5


def test_ctrl_c_writes_a_checkpoint(anywhere, tmp_path, monkeypatch, caplog):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    at_steps(monkeypatch, {5: lambda: signal.raise_signal(signal.SIGINT)})
    model = KRR(**tight(checkpoint=tmp_path, tol=1e-8))
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with caplog.at_level("INFO", "krr_dask"):
        check_model(model.fit(X, y), X, y)
    assert "at step 5" in caplog.text


JOB = """
import os, signal, sys, dask, numpy, pytest
from clusters import at_steps, every_step
from krr_dask import KRR
from oracle import make_data, tight
if sys.argv[2] == "SIGTERM":
    at_steps(pytest.MonkeyPatch(), {5: lambda: signal.raise_signal(signal.SIGTERM)})
else:
    dask.config.set(every_step)
    die = lambda *_: signal.raise_signal(signal.SIGKILL)
    at_steps(pytest.MonkeyPatch(), {6: lambda: setattr(numpy.lib.format, "write_array", die)})
KRR(**tight(checkpoint=sys.argv[1])).fit(*make_data())
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_driver_that_is_terminated_or_killed_while_writing_resumes(tmp_path, caplog, name):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    job = subprocess.run([sys.executable, "-c", JOB, tmp_path, name], env=environment)
    assert job.returncode == -getattr(signal, name)
    assert any(file.endswith(".partial") for file in contents(tmp_path)) == (name == "SIGKILL")
    with caplog.at_level("INFO", "krr_dask"), dask.config.set(every_step):
        check_model(KRR(**tight(checkpoint=tmp_path)).fit(X, y), X, y)
    assert "at step 5" in caplog.text and len(contents(tmp_path)) == 2
