"""Starting a cluster on the GPUs, and seeing where its work is done."""

from contextlib import contextmanager

from krr_dask import local_cluster
from which_gpu import HAS_CARD, MODULES

# What `counted_work` calls each engine's products.
PRODUCTS = {
    "torch": ["torch product"],
    "keops": ["keops GPU_1D", "keops GPU_2D"],
    "triton": ["triton product"],
}


def start_gpus(n_workers=None, also_import=()):
    options = {"pre_import": [*MODULES, *also_import]}
    if not HAS_CARD:
        # A limit would be a share of the card's memory, which only NVML could tell.
        options["device_memory_limit"] = None
    return local_cluster(n_workers, cuda=True, **options)


def _work_done():
    from counted_work import counts

    return counts.copy()


def _work_of_each(client):
    return {"driver": _work_done(), **(client.run(_work_done) if client else {})}


@contextmanager
def watching(client=None, on_cpu=()):
    """Fills in what each process does meanwhile. Only those `on_cpu` may use an engine there."""
    before, work = _work_of_each(client), {}
    yield work
    work.update({name: done - before[name] for name, done in _work_of_each(client).items()})
    assert not any(work[name]["on the CPU"] for name in work if name not in on_cpu), work


def products(done, engine, stage=None):
    return sum(done[f"{stage}: {name}" if stage else name] for name in PRODUCTS[engine])


@contextmanager
def products_on(engine, client=None, who=all, on_cpu=()):
    """Each worker, or else this process, must compute products on its GPU, with this engine."""
    with watching(client, on_cpu) as work:
        yield work
    doers = [work[name] for name in (client.nthreads() if client else ["driver"])]
    assert who(products(done, engine) for done in doers), work
    # A fused engine may leave some work to torch, but none goes to another fused one.
    for other in {"keops", "triton"} - {engine}:
        assert not any(products(done, other) for done in work.values()), work
