"""Starting a cluster on the stand-ins, and seeing where its work is done."""

from contextlib import contextmanager

from krr_dask import local_cluster


def start_gpus(pre_import="stand_ins"):
    # A limit would be a share of the card's memory, which only NVML could tell.
    return local_cluster(cuda=True, pre_import=pre_import, device_memory_limit=None)


def _work_done():
    from stand_ins import work_done

    return work_done()


def _work_of_each(client):
    return {"driver": _work_done(), **(client.run(_work_done) if client else {})}


@contextmanager
def watching(client=None):
    """Fills in what each process does meanwhile. None may make an engine for the CPU."""
    before, work = _work_of_each(client), {}
    yield work
    work.update({name: done - before[name] for name, done in _work_of_each(client).items()})
    assert not any(done["cpu engines"] for done in work.values())


def launches(work):
    return work["1D"] + work["2D"]


@contextmanager
def products_on(engine, client=None, who=all):
    """Each worker, or else this process, must compute products on its GPU, with this engine."""
    with watching(client) as work:
        yield work
    doers = [work[name] for name in (client.nthreads() if client else ["driver"])]
    if engine == "torch":
        assert who(done["exp"] and done["matmul"] for done in doers)
        assert not any(map(launches, work.values()))
    else:
        assert who(map(launches, doers))
