"""Fits and long calls on a tree of workers. The workers are threads, which start at once."""

import time
from contextlib import closing

import dask
import dask.array as da
import pytest
from distributed import Client

from clusters import at_steps, eventually, thread_cluster
from krr_dask import KRR
from krr_dask.kernels import PreparedKernel
from krr_dask.shards import relay
from krr_dask.shards.opening import open_shards
from krr_dask.solver.block_steps import BlockSteps
from oracle import check_model, make_data, tight
from solver_steps import taking

X, y = make_data()


@pytest.fixture
def six_in_a_tree():
    # Dask allows no shorter timeout.
    hasty = {"distributed.comm.timeouts.tcp": "11s", "krr-dask.retirement-wait": 0}
    with dask.config.set(hasty), thread_cluster(6) as cluster, Client(cluster):
        yield cluster


def test_bundles_give_the_direct_solve_though_a_worker_is_lost(six_in_a_tree, monkeypatch):
    def lose_one():
        worker = six_in_a_tree.workers[5]
        six_in_a_tree.scale(5)
        eventually(lambda: worker.status.name == "closed")

    solver = taking(BlockSteps(150, bundle=3))
    shard_count = at_steps(monkeypatch, {6: lose_one})
    check_model(
        KRR(**tight(solver=solver, alpha=20.0, tol=1e-7)).fit(da.from_array(X, 50), y), X, y
    )
    assert (shard_count[0], shard_count[-1]) == (6, 5)
    assert min(shard_count) > relay.FEW


def answer(shard, seconds, size):
    time.sleep(seconds)
    return bytes(size)


@pytest.mark.soak
def test_a_large_reply_is_not_reset_while_another_worker_is_busy(six_in_a_tree):
    # The first worker reads a slow branch, of the second and the third, before the large reply.
    calls = {0: (answer, 14, 1), 1: (answer, 14, 2), 2: (answer, 0, 3)}
    calls |= {3: (answer, 0, 2**25), 4: (answer, 0, 4), 5: (answer, 0, 5)}
    with closing(open_shards(PreparedKernel.around("rbf", 1, X[0], X[0], X[0]), "numba")) as shards:
        assert list(map(len, shards.run(calls))) == [1, 2, 3, 2**25, 4, 5]
