import errno
import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partialmethod

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from clusters import at_steps, crash, eventually, every_step
from krr_dask import KRR, ASkotch
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact import snapshots
from krr_dask.formats import checkpoint
from krr_dask.solver import drift
from krr_dask.solver.loop import Solve
from krr_dask.solver.state import Memory, Progress, Snapshot
from krr_dask.storage import Location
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


@pytest.mark.parametrize(
    "options", [{}, {"rank": 40}, {"sampling": "leverage", "acceleration": None}], ids=str
)
@pytest.mark.soak_if(
    lambda options: options.get("rank") == 40 or options.get("sampling") == "leverage"
)
def test_a_resumed_fit_retraces_the_undisturbed_one(tmp_path, options):
    parameters = {"solver": ASkotch(100, **options), "alpha": 0.2, "tol": 1e-6, "max_passes": 400}
    undisturbed = KRR(**tight(**parameters)).fit(X, y)
    for step in (4, 9, 44):
        crashed(tmp_path / str(step), step, **parameters)
        resumed = KRR(**tight(checkpoint=tmp_path / str(step), **parameters)).fit(X, y)
        assert resumed.n_iter_ == undisturbed.n_iter_
        np.testing.assert_allclose(resumed.dual_coef_, undisturbed.dual_coef_, rtol=0, atol=1e-11)


@pytest.mark.parametrize("solver", [ASkotch(400), ASkotch(100, 60), ASkotch()], ids=repr)
def test_a_rerun_may_change_the_solver(tmp_path, solver):
    crashed(tmp_path, 30, solver=ASkotch(40), alpha=1.0)
    model = KRR(**tight(checkpoint=tmp_path, solver=solver, alpha=1.0, tol=1e-8, max_passes=400))
    check_model(model.fit(X, y), X, y)


@pytest.mark.parametrize(("n_vectors", "is_kept"), [(2, True), (200, False)])
def test_an_acceleration_too_large_to_write_is_left_out(tmp_path, n_vectors, is_kept):
    u = np.zeros((100_000, 1))
    snapshot = Snapshot(u, u, memory=Memory("subspace", [u] * n_vectors))
    stored = checkpoint.Checkpoint(Location(tmp_path), {})
    stored.write(snapshot, Progress(0))
    assert (stored.resume()[0].memory is not None) == is_kept


def test_an_acceleration_too_large_to_keep_starts_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "free_host_memory", lambda: 0)
    crashed(tmp_path, 14)
    with np.load(max(tmp_path.iterdir())) as archive:
        assert set(archive) == {"header", "u", "r"}
    check_model(KRR(**tight(checkpoint=tmp_path)).fit(X, y), X, y)


def simulate(tmp_path, monkeypatch, write_seconds, snapshot_seconds=0):
    """Fit by a made-up clock. Returns when each checkpoint was begun."""
    clock, begun = [0.0], []
    durations = iter(np.random.default_rng(0).uniform(7, 11, 1000))

    def spend(seconds):
        clock[0] += seconds

    class Write(Future):
        def __init__(self, *_):
            super().__init__()
            begun.append(clock[0])
            self.set_result(write_seconds)

        def done(self):
            return clock[0] >= begun[-1] + write_seconds

    snapshot = Solve.snapshot
    at_steps(monkeypatch, {k: lambda: spend(next(durations)) for k in range(999)})
    monkeypatch.setattr(Solve, "snapshot", lambda *a: spend(snapshot_seconds) or snapshot(*a))
    monkeypatch.setattr(Controls, "elapsed", property(lambda _: clock[0]))
    monkeypatch.setattr(snapshots, "_write_beside", Write)
    KRR(**tight(checkpoint=tmp_path, precision="float64")).fit(X, y)
    return np.array(begun)


@pytest.mark.parametrize("write_seconds", [0, 15])
def test_no_more_than_an_interval_of_work_lies_between_checkpoints(
    tmp_path, monkeypatch, write_seconds
):
    begun = simulate(tmp_path, monkeypatch, write_seconds)
    # A kill just before a write ends loses all since the one before it began.
    at_risk = np.diff(begun) + write_seconds
    assert begun[0] <= 60 and len(begun) > 5 and 35 < np.median(at_risk) <= at_risk.max() <= 60


def test_slow_writes_do_not_pile_up(tmp_path, monkeypatch):
    begun = simulate(tmp_path, monkeypatch, write_seconds=100)
    assert len(begun) > 2 and 100 <= np.diff(begun).min() <= np.diff(begun).max() <= 111


def test_slow_snapshots_take_a_bounded_share_of_the_time(tmp_path, monkeypatch):
    begun = simulate(tmp_path, monkeypatch, write_seconds=0, snapshot_seconds=5)
    assert len(begun) > 3 and np.diff(begun)[1:].min() >= 5 / 0.04


@pytest.fixture
def eager():
    """A checkpoint is begun beside the solve whenever none is being written."""
    with dask.config.set({"krr-dask.checkpoint-interval": "1us", "krr-dask.snapshot-interval": 0}):
        yield


def test_the_solve_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch, eager, caplog):
    write, released, written = checkpoint.Checkpoint.write, threading.Event(), []

    def held(self, snapshot, progress):
        assert released.wait(60)
        written.append(progress.steps)
        write(self, snapshot, progress)

    def stop():
        released.set()
        eventually(lambda: list(tmp_path.glob("*.npz")))
        raise ZeroDivisionError

    undisturbed, model = KRR(**tight()).fit(X, y), KRR(**tight(checkpoint=tmp_path))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(checkpoint.Checkpoint, "write", held)
        at_steps(patch, {20: stop})
        model.fit(X, y)
    with caplog.at_level("INFO", "krr_dask"):
        model.fit(X, y)
    assert written == [1] and "at step 1." in caplog.text
    assert model.n_iter_ == undisturbed.n_iter_
    np.testing.assert_allclose(model.dual_coef_, undisturbed.dual_coef_, rtol=0, atol=1e-11)


@pytest.mark.parametrize("failures", [1, 2])
def test_a_failed_write_reaches_the_user(tmp_path, monkeypatch, eager, caplog, failures):
    caplog.set_level("WARNING", "krr_dask")
    write, begin, count = checkpoint.Checkpoint.write, snapshots._write_beside, itertools.count()

    def failing(*arguments):
        if next(count) < failures:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(checkpoint.Checkpoint, "write", failing)
    monkeypatch.setattr(snapshots, "_write_beside", lambda *a: wait([begin(*a)]).done.pop())
    steps, model = at_steps(monkeypatch, {}), KRR(**tight(checkpoint=tmp_path, tol=1e-2))
    if failures == 1:
        assert model.fit(X, y).converged_
    else:
        with pytest.raises(OSError, match="No space left"):
            model.fit(X, y)
        assert len(steps) == 2
    assert "could not be written: [Errno 28]" in caplog.text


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
        as_version_3 = partialmethod(checkpoint.Checkpoint.write, format_version=3)
        patch.setattr(checkpoint.Checkpoint, "write", as_version_3)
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


# One interpreter forks both drivers, since importing takes longer than they do.
JOBS = """
import os, signal, sys, dask, numpy, pytest, krr_dask.engines.numba_engine
from clusters import at_steps, every_step
from krr_dask import KRR
from oracle import make_data, tight
for name in sys.argv[1:]:
    if os.fork():
        print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
        continue
    if name == "SIGTERM":
        at_steps(pytest.MonkeyPatch(), {5: lambda: signal.raise_signal(signal.SIGTERM)})
    else:
        dask.config.set(every_step)
        die = lambda *_, **__: signal.raise_signal(signal.SIGKILL)
        at_steps(pytest.MonkeyPatch(), {6: lambda: setattr(numpy.lib.format, "write_array", die)})
    KRR(**tight(checkpoint=name)).fit(*make_data())
    break
"""


@pytest.mark.soak
def test_a_driver_that_is_terminated_or_killed_while_writing_resumes(tmp_path, caplog):
    names = ["SIGTERM", "SIGKILL"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-c", JOBS, *names]
    codes = subprocess.check_output(command, env=environment, cwd=tmp_path).split()
    for name, code in zip(names, codes, strict=True):
        folder = tmp_path / name
        assert int(code) == -getattr(signal, name)
        assert any(file.endswith(".partial") for file in contents(folder)) == (name == "SIGKILL")
        caplog.clear()
        with caplog.at_level("INFO", "krr_dask"), dask.config.set(every_step):
            check_model(KRR(**tight(checkpoint=folder)).fit(X, y), X, y)
        assert "at step 5" in caplog.text and len(contents(folder)) == 2
