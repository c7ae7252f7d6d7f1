"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import krr_dask

ROOT = Path(krr_dask.__file__).parent
LAYERS = (
    "arrays sparse_rows once extras config internals storage progress losses kernels engines "
    "cluster data shards solver features parts model uncertainty formats learning fitting "
    "estimators datasets tables jobs cli"
)
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in ROOT.rglob("*.py")
}


def imported(module):
    """Every module or name that it imports, lazily or not."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = (name if name in TREES else name.rpartition(".")[0] for name in imported(module))
    return {name for name in names if name in TREES}


def test_imports_point_down():
    height = LAYERS.split().index
    for module in TREES.keys() - {"krr_dask", "krr_dask.formats.migrations.moved"}:
        layer = module.split(".")[1]
        for other in own_imports(module):
            theirs = other.split(".")[1] if "." in other else "estimators"
            assert height(theirs) <= height(layer), f"{module} imports {other}"
        libraries = {name.partition(".")[0] for name in imported(module)}
        assert layer != "solver" or not libraries & {"dask", "distributed"}, module


def test_features_knows_no_files_and_jobs_no_private_field_of_an_estimator():
    for module, tree in TREES.items():
        if module.startswith("krr_dask.features"):
            assert not [other for other in own_imports(module) if ".storage" in other], module
        if module.startswith(("krr_dask.jobs", "krr_dask.cli")):
            reached = {
                node.attr
                for node in ast.walk(tree)
                if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self"
            }
            assert not [name for name in reached if re.match("_[a-z]", name)], module


def test_only_what_opens_a_file_knows_the_migrations():
    migrations = "krr_dask.formats.migrations"
    users = {
        module.removeprefix("krr_dask.")
        for module in TREES
        if not module.startswith("krr_dask.formats")
        and any(other.startswith(migrations) for other in own_imports(module))
    }
    openers = (
        "estimators.pickling fitting.fit fitting.budgeted.attempt tables.store.dataset "
        "tables.store.dataset_writer"
    )
    assert users == {"krr_dask", *openers.split()}


def test_no_two_modules_import_each_other():
    graph = {module: own_imports(module) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_every_class_says_what_it_is():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            assert not isinstance(node, ast.ClassDef) or ast.get_docstring(node), (
                module,
                node.name,
            )


def test_private_parts_of_libraries_are_imported_only_by_internals():
    private = (
        r"distributed\.(core|comm\.connect|utils)|numba\.core|(sklearn|zarr)\b.*\._|zarr\.core"
    )
    for module in TREES:
        if not module.startswith("krr_dask.internals"):
            assert not [name for name in imported(module) if re.match(private, name)], module


CHANGED = "{0} has changed a private interface. Adapt krr_dask/internals/{0}.py."


def test_scikit_learns_internals():
    from krr_dask.internals import sklearn

    assert hasattr(sklearn.callback_context(krr_dask.KRR()), "subcontext"), CHANGED.format(
        "sklearn"
    )
    with pytest.raises(ValueError, match="'tol' parameter"):
        sklearn.validate_parameters(krr_dask.KRR(tol=-1))


def test_numbas_internals():
    from numba.core.options import DefaultOptions

    from krr_dask.internals import numba

    helpers = "intp_t for_range alloca_once_value get_or_insert_function is_true"
    assert all(hasattr(numba.cgutils, name) for name in helpers.split()), CHANGED.format("numba")
    assert all(hasattr(DefaultOptions, name) for name in numba.NO_REFERENCE_COUNTS), CHANGED.format(
        "numba"
    )
    assert "+" in numba.cpu_features(), CHANGED.format("numba")


def test_distributeds_internals(client):
    import asyncio

    from krr_dask.internals import distributed as wire

    def look(dask_worker):
        async def measure(data):
            return {"size": len(data)}

        wire.add_handler(dask_worker, "measure", "its owner", measure)
        has_limit = wire.memory_limit(dask_worker.address) > 0
        status = wire.is_up(dask_worker), wire.is_leaving(dask_worker)
        owner = wire.handler_owner(dask_worker, "measure")
        return wire.thread_count(dask_worker), status, has_limit, owner

    async def talk(address, size):
        links, message = wire.Links(client), {"data": wire.unbuffered(bytes(size))}
        assert await links.reaches(address, 5)
        reply = await links.reply(address, await links.post(address, "measure", message))
        links.close()
        return [reply, await wire.through_scheduler(client, address, "measure", message)]

    def wait(work):
        return asyncio.run_coroutine_threadsafe(work, wire.event_loop(client)).result(30)

    threads, held = client.nthreads(), client.submit(abs, -7)
    address = min(threads)
    assert held.result() == 7
    pairs = [
        (client.run(look)[address], (threads[address], (True, False), True, "its owner")),
        (wait(wire.members(client)), set(threads)),
        (wait(wire.staying_workers(client)), threads),
        ((wire.max_workers(client), wire.target_duration(client)), (2, 5)),
        *((wait(talk(address, size)), [{"size": size}] * 2) for size in (3, 2**24)),
        (client.submit(wire.fetch_from_peers, "absent").result(), {}),
        (client.submit(lambda key=held.key: wire.fetch_from_peers(key)[key]).result(), 7),
        (type(wire.load_error(wire.dump_error(KeyError("a")))), KeyError),
    ]
    for found, expected in pairs:
        assert found == expected, CHANGED.format("distributed")


def test_what_a_worker_runs_loads_no_scikit_learn():
    modules = "data.survey", "shards.host", "solver.loop", "model.predicting"
    code = "".join(f"import krr_dask.{module}\n" for module in modules)
    code += "import sys; print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
