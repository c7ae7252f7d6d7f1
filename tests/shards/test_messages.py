"""How calls reach the shards: down a tree, through a gateway, and under a lease."""

import time
from contextlib import closing

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

from clusters import eventually, shard_counts, thread_cluster
from krr_dask import KRR
from krr_dask.internals import distributed as wire
from krr_dask.kernels import PreparedKernel
from krr_dask.shards import relay, remote
from krr_dask.shards.group import ShardLost
from krr_dask.shards.opening import open_shards
from oracle import check_model, make_data, tight

X, y = make_data()
SPACE = PreparedKernel.around("rbf", 1, X[0], X[0], X[0])


@pytest.fixture(scope="module")
def cluster():
    with thread_cluster(12) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


class Counted:
    pickled = 0

    def __reduce__(self):
        Counted.pickled += 1
        return np.arange, (3,)


def plus(shard, shared, large, own):
    return shared.sum() + large + own


def test_what_calls_share_is_pickled_once_and_passed_down_a_tree(client, monkeypatch):
    shared, large = Counted(), np.ones(2**14)
    with closing(open_shards(SPACE, "numba")) as shards:
        posts = calls_of(monkeypatch, wire.Links, "post")
        order = [5, 0, 11, 3, 2, 7, 1, 4, 10, 9, 8, 6]
        results = shards.run({i: (plus, shared, large, i) for i in order})
        senders = [links for links, *_, message in posts if message["action"] == "call"]
    np.testing.assert_array_equal(results, [large + 3 + i for i in order])
    assert Counted.pickled == 1
    assert len(senders) == 12 and senders.count(shards._links) == 1


def test_nobody_sends_more_than_8_copies_to_64_workers():
    def copies(envelope, start):
        branches = list(envelope.branches(start))
        return [len(branches), *(count for branch in branches for count in copies(branch, 1))]

    counts = copies(relay.Envelope.pack("fit", "call", dict.fromkeys(map(str, range(64)), ())), 0)
    assert (sum(counts), max(counts)) == (64, 8)


def test_trouble_at_the_end_of_a_branch_reaches_the_driver(client, cluster):
    with closing(open_shards(SPACE, "numba")) as shards:
        with pytest.raises(TypeError, match="len"):
            shards.run({i: (len,) if i != 2 else (len, "too many") for i in range(12)})
        assert shards.everywhere(len) == [0] * 12
        assert shards._wait(shards._start(shards._notify(shards.names[2], "close")))
        with pytest.raises(ShardLost, match=f"{shards.names[2]} has dropped"):
            shards.everywhere(len)
    assert shard_counts(client) == [0] * 12


@pytest.mark.parametrize("is_told", [True, False])
def test_workers_that_only_the_scheduler_can_reach(two_workers, monkeypatch, is_told):
    tries = []

    async def unreachable(links, address, seconds):
        tries.append(address)
        return False

    monkeypatch.setattr(wire.Links, "reaches", unreachable)
    direct = calls_of(monkeypatch, wire.Links, "post")
    proxied = calls_of(monkeypatch, wire, "through_scheduler")
    with Client(two_workers.scheduler.address, direct_to_workers=False if is_told else None):
        if is_told:
            check_model(KRR(**tight(alpha=5.0, tol=1e-8)).fit(da.from_array(X, 100), y), X, y)
        for _ in range(2):
            open_shards(SPACE, "numba").close()
    assert proxied and not direct
    assert len(tries) == (0 if is_told else 2)  # one for each worker, and not for each opening


def test_a_shard_whose_driver_has_gone_frees_itself(two_workers):
    with dask.config.set({"krr-dask.shard-lease": "0.6s"}):
        shards = remote.RemoteShards(two_workers, SPACE, "numba")
    with closing(shards):
        time.sleep(1.2)
        assert shards.everywhere(len) == [0, 0] and shard_counts(two_workers) == [1, 1]
        shards._watcher.cancel()
        eventually(lambda: shard_counts(two_workers) == [0, 0], seconds=20)
        eventually(lambda: not any(two_workers.processing().values()))
        with pytest.raises(ShardLost):
            shards.everywhere(len)
