"""A job's published model: damaged, withdrawn, and stopped at each write of its replacement."""

import itertools
import json
import multiprocessing
import os
import shutil
import signal
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures, sales  # noqa: F401
from krr_dask import KRR, KRRClassifier, load
from krr_dask.cli import main
from krr_dask.jobs.signature import Signature
from krr_dask.storage import Location
from s3_server import faulty_proxy, s3_server

FORMATS = Path(__file__).parent / "formats"
ALPHAS = {1: 0.01, 2: 0.1, 3: 1.0}  # by which a version's model is known
soak = pytest.mark.soak


class Job:
    """A small job, whose work and published files are all under `url`."""

    def __init__(self, krr, url, options=None):
        self.krr, self.url, self.options, self.root = krr, url, options, Location(url, options)
        self.settings = {
            "ingest.sources": "sales.csv",
            "ingest.target": "price",
            "ingest.features": ["size", "shop"],
            "workdir": f"{url}/work",
            "publish.model": f"{url}/model",
            "publish.report": f"{url}/report.html",
            **{f"storage_options.{key}": value for key, value in (options or {}).items()},
        }
        self.reports = {}
        sales(60).to_csv("sales.csv", index=False)

    def set(self, changes):
        self.settings |= changes
        lines = [f"{k} = {json.dumps(v)}\n" for k, v in self.settings.items() if v is not None]
        Path("job.toml").write_text("".join(lines))

    def draft(self, number):
        """Leave nothing but the publishing of this version to the next run."""
        self.set({"model.alpha": ALPHAS[number], "publish.max_rmse": 0})
        self.krr("run job.toml", code=3)
        self.reports[number] = (self.root / "work/report.html").read()
        self.set({"publish.max_rmse": None})

    def publish(self, *numbers):
        for number in numbers:
            self.set({"model.alpha": ALPHAS[number]})
            assert self.krr("run job.toml")["published"]
            self.reports[number] = (self.root / "work/report.html").read()

    def read(self):
        """The versions of the model and of the report that a reader finds."""
        model = report = None
        with suppress(FileNotFoundError):
            loaded = load(f"{self.url}/model", storage_options=self.options)
            assert np.isfinite(loaded.predict(pd.DataFrame(1.0, [0], loaded.feature_names_in_)))
            (model,) = (number for number, alpha in ALPHAS.items() if alpha == loaded.alpha_)
        with suppress(FileNotFoundError):
            page = (self.root / "report.html").read()
            (report,) = (number for number, known in self.reports.items() if known == page)
        return model, report

    def states(self):
        return {v["version"]: v["state"] for v in self.krr("versions job.toml")["versions"]}


@pytest.fixture
def job(krr, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return Job(krr, os.path.abspath("place"))


def cut_short(path):
    path.write_bytes(path.read_bytes()[:40])


def garble(path):
    path.write_bytes(path.read_bytes()[::-1])


DAMAGES = [
    ("dual_coef/c/0/0", Path.unlink),
    ("zarr.json", cut_short),
    pytest.param("zarr.json", Path.unlink, marks=soak),
    pytest.param("X/c/0/0", cut_short, marks=soak),
    pytest.param("held_out/c/0/0", garble, marks=soak),
    pytest.param("X/zarr.json", cut_short, marks=soak),
    pytest.param("X", shutil.rmtree, marks=soak),
    pytest.param("", shutil.rmtree, marks=soak),
]


@pytest.mark.parametrize(("name", "damage"), DAMAGES)
def test_a_damaged_target_is_refused_before_anything_changes(job, krr, name, damage):
    job.publish(1, 2, 3)
    damage(Path("place/work/versions/2/model.zarr", name))
    error = krr("rollback job.toml", code=1)
    assert "Version 2 is damaged" in error and f"versions/2/model.zarr/{name}" in error
    assert job.read() == (3, 3) and job.states() == {1: "kept", 2: "kept", 3: "current"}
    assert ["damage" in v for v in krr("versions job.toml")["versions"]] == [False, True, False]
    assert krr("rollback job.toml --to 1")["version"] == 1 and job.read() == (1, 1)


@pytest.mark.parametrize(("name", "damage"), DAMAGES)
def test_a_damaged_published_model_is_noticed_and_repaired(job, krr, name, damage):
    job.publish(1, 2)
    damage(Path("place/model", name))
    assert f"place/model/{name}" in krr("versions job.toml")["damage"]
    assert krr("run job.toml")["version"] == 2 and f"place/model/{name}" in krr.log
    assert job.read() == (2, 2) and "damage" not in krr("versions job.toml")

    damage(Path("place/model", name))
    assert krr("rollback job.toml")["version"] == 2 and "Version 2 is restored" in krr.log
    assert job.read() == (2, 2) and krr("rollback job.toml")["version"] == 1

    # This run has no model of its own to publish.
    damage(Path("place/model", name))
    assert f"place/model/{name}" in krr("run job.toml", code=1)
    assert krr("rollback job.toml")["version"] == 1 and job.read() == (1, 1)


@pytest.mark.parametrize(("name", "damage"), DAMAGES[:2])
def test_a_damaged_draft_is_fitted_again(job, krr, name, damage):
    job.draft(1)
    damage(Path("place/work/model.zarr", name))
    assert krr("run job.toml")["stages"]["fit"] == "done"
    assert load("place/model").alpha_ == ALPHAS[1] and "damage" not in krr("versions job.toml")


def test_what_is_not_a_model_is_never_repaired(job, krr):
    job.publish(1, 2)
    shutil.rmtree("place/model/dual_coef")
    Path("place/model/zarr.json").write_text("my notes")
    for command in ("run", "rollback"):
        assert "not a model" in krr(f"{command} job.toml", code=1)
    assert Path("place/model/zarr.json").read_text() == "my notes"
    assert job.states() == {1: "kept", 2: "kept"}


@pytest.mark.parametrize("model_was_replaced", [False, True])
def test_a_rollback_that_was_killed_without_a_record_of_intent(job, krr, model_was_replaced):
    """As earlier releases leave it."""
    job.publish(1, 2, 3)
    record = Path("place/work/versions/3/version.json")
    record.write_text(record.read_text().replace("false", "true"))
    if model_was_replaced:
        load("place/work/versions/2/model.zarr").save("place/model")
    expected = "is the report of version 3" if model_was_replaced else "is still published"
    assert expected in krr("run job.toml", code=1)
    assert krr("rollback job.toml")["version"] == 2 and job.read() == (2, 2)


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


@contextmanager
def before_each_change(action):
    """Call `action` before each change to the disk, with no other change under way."""
    lock = threading.RLock()

    def watched(change):
        def call(*arguments, **options):
            with lock:
                action()
                return change(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "link", "remove", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        yield


class Disk:
    """Keeps and brings back all that is in the job's folder."""

    def __init__(self, job):
        self.job, self.folder = job, Path(job.url)

    def snapshot(self):
        return {p: p.read_bytes() if p.is_file() else None for p in sorted(self.folder.rglob("*"))}

    def restore(self, snapshot):
        shutil.rmtree(self.folder)
        for path, content in snapshot.items():
            path.mkdir(parents=True) if content is None else path.write_bytes(content)

    def stops(self, command, stride=1):
        """What a kill would leave, just before every `stride`-th change that `command` makes."""
        snapshots = []
        with before_each_change(lambda: snapshots.append(self.snapshot())):
            self.job.krr(command)
        return [snapshot for snapshot, _ in itertools.groupby(snapshots)][::stride]


def die_at(number, command):
    changes = itertools.count()
    with before_each_change(
        lambda: next(changes) == number and signal.raise_signal(signal.SIGKILL)
    ):
        main(command.split())


class Killed(Disk):
    """The same, with a process that is really killed."""

    def stops(self, command, stride):
        context, start, snapshots = multiprocessing.get_context("forkserver"), self.snapshot(), []
        for number in itertools.count(0, stride):
            self.restore(start)
            process = context.Process(target=die_at, args=(number, command))
            process.start()
            process.join()
            if process.exitcode == 0:
                return [snapshot for snapshot, _ in itertools.groupby(snapshots)]
            assert process.exitcode == -signal.SIGKILL
            snapshots.append(self.snapshot())


class Bucket:
    """The same on S3, where a change is a request."""

    def __init__(self, job, proxy):
        self.job, self.proxy, self.fs, self.contents = job, proxy, job.root.fs, {}

    def snapshot(self):
        tags = {path: info["ETag"] for path, info in self.job.root.find().items()}
        for path, tag in tags.items():
            if tag not in self.contents:
                self.contents[tag] = self.fs.cat_file(path)
        return tags

    def restore(self, snapshot):
        found = self.snapshot()
        if extra := list(found.keys() - snapshot.keys()):
            self.fs.rm(extra)
        self.fs.pipe({p: self.contents[tag] for p, tag in snapshot.items() - found.items()})

    def stops(self, command, stride):
        snapshots, answer, count = [], self.proxy.RequestHandlerClass.answer, itertools.count()

        def watched(request, content):  # the proxy answers one request at a time
            if request.command not in ("GET", "HEAD") and next(count) % stride == 0:
                snapshots.append(self.snapshot())
            return answer(request, content)

        self.job.set({"storage_options.endpoint_url": self.proxy.endpoint})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.proxy.RequestHandlerClass, "answer", watched)
            self.job.krr(command)
        self.job.set({"storage_options.endpoint_url": self.job.options["endpoint_url"]})
        return [snapshot for snapshot, _ in itertools.groupby(snapshots)]


@pytest.fixture
def place(request, job, krr):
    if request.param != "s3":
        yield {"disk": Disk, "killed": Killed}[request.param](job)
        return
    with s3_server() as (bucket, options), faulty_proxy(options) as proxy:
        yield Bucket(Job(krr, f"{bucket}/place", options), proxy)


def each_stop(place, command, old, new, stride):
    """Check what a reader and `versions` find at each stop. Yield it, and whether it has begun."""
    job, found = place.job, []
    for stop in place.stops(command, stride):
        place.restore(stop)
        model, report = job.read()
        found.append((model, report))
        if is_unfinished := (job.root / "work/versions/intent.json").exists():
            assert f"version {new} is unfinished" in job.krr("versions job.toml", code=1)
        else:
            listing = job.krr("versions job.toml")
            assert listing["current"] == model == report and "damage" not in json.dumps(listing)
        yield stop, is_unfinished or model == new
    # The report is away for a moment, and is never another model's.
    order = list(dict.fromkeys([(old, old), (old, None), (new, None), (new, new)]))
    assert found == sorted(found, key=order.index)
    assert stride > 1 or set(found) == set(order)


EVERY_STOP = pytest.param("disk", 1, marks=soak)
OTHER_PLACES = [pytest.param(place, 18, marks=soak) for place in ("killed", "s3")]


@pytest.mark.parametrize(
    ("place", "stride"), [("disk", 20), EVERY_STOP, *OTHER_PLACES], indirect=["place"]
)
def test_a_rollback_that_is_stopped_anywhere(place, stride, krr):
    job = place.job
    job.publish(1, 2, 3)
    for stop, has_begun in each_stop(place, "rollback job.toml", 3, 2, stride):
        assert krr("rollback job.toml")["version"] == 2 and job.read() == (2, 2)
        assert job.states() == {1: "kept", 2: "current", 3: "withdrawn"}
        place.restore(stop)
        assert krr("run job.toml").get("withdrawn") == (3 if has_begun else None)
        assert job.read() == ((2, 2) if has_begun else (3, 3))


@pytest.mark.parametrize(("place", "stride"), [("disk", 40), EVERY_STOP], indirect=["place"])
def test_a_first_publish_that_is_stopped_anywhere(place, stride, krr):
    job = place.job
    job.draft(1)
    for stop, has_begun in each_stop(place, "run job.toml", None, 1, stride):
        assert krr("run job.toml")["version"] == 1 and job.read() == (1, 1)
        assert job.states() == {1: "current"}
        place.restore(stop)
        assert "no earlier version" in krr("rollback job.toml", code=1)
        assert job.read() == ((1, 1) if has_begun else (None, None))


@pytest.mark.parametrize(("place", "stride"), [("disk", 40), EVERY_STOP], indirect=["place"])
def test_a_later_publish_and_its_pruning_that_are_stopped_anywhere(place, stride, krr):
    job = place.job
    job.set({"publish.keep": 1})
    job.publish(1, 2)
    job.draft(3)
    for stop, has_begun in each_stop(place, "run job.toml", 2, 3, stride):
        assert krr("run job.toml")["version"] == 3 and job.read() == (3, 3)
        assert job.states() == {2: "kept", 3: "current"}
        assert (job.root / "work/versions/1").files() == []
        place.restore(stop)
        earlier = 2 if has_begun else 1
        assert krr("rollback job.toml")["version"] == earlier and job.read() == (earlier, earlier)


def stop_halfway(job, command):
    disk = Disk(job)
    stops = disk.stops(command)
    disk.restore(stops[len(stops) // 2])


def test_a_stopped_publish_that_keeps_no_versions(job, krr):
    job.set({"publish.keep": 0})
    job.publish(1)
    job.draft(2)
    stop_halfway(job, "run job.toml")
    assert "publish is unfinished" in krr("versions job.toml", code=1)
    job.set({"publish.max_rmse": 0})
    krr("run job.toml", code=3)
    assert job.read() == (2, 2) and job.states() == {}


def test_a_target_that_is_damaged_while_its_rollback_is_stopped(job, krr):
    job.publish(1, 2, 3)
    disk = Disk(job)
    stops = disk.stops("rollback job.toml")
    disk.restore(next(s for s in stops if disk.folder / "work/versions/intent.json" in s))
    Path("place/work/versions/2/model.zarr/X/c/0/0").unlink()
    assert "2/model.zarr/X/c/0/0 is missing" in krr("run job.toml", code=1)
    assert "Version 3 is withdrawn, but is still published" in krr("run job.toml", code=1)
    assert krr("rollback job.toml --to 1")["version"] == 1 and job.read() == (1, 1)
