"""Publishes and rollbacks that are stopped at any write."""

import itertools
import json
import multiprocessing
import os
import shutil
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from commands import blank_figures as blank_figures
from krr_dask.cli import main
from published_jobs import Job, soak
from published_jobs import job as job
from s3_server import faulty_proxy, s3_server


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
