"""Machine code on disk: it is never stale, never another processor's, and never needed."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from krr_dask.engines import compiling, leaf_loops, tiles, tree_loops
from krr_dask.internals import numba as internals

LOOP = """
from krr_dask.engines.compiling import compiled
from upgraded.middle import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Its loop draws on a constant that is two imports away."""
    folder = tmp_path / "upgraded"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text("FACTOR = 2")
    (folder / "middle.py").write_text("from upgraded import constants\nFACTOR = constants.FACTOR")
    (folder / "loop.py").write_text(LOOP)
    monkeypatch.syspath_prepend(tmp_path)
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.startswith("upgraded")]:
        del sys.modules[name]
    compiling._source.cache_clear()


def as_a_new_process():
    forget()
    return importlib.import_module("upgraded.loop").scaled


def entries(loop):
    return list(Path(loop.stats.cache_path).glob("*.nbc"))


def test_an_upgrade_of_an_imported_file_replaces_the_machine_code(package):
    assert as_a_new_process()(1.0) == 2
    (package / "unrelated.py").write_text("FACTOR = 5")
    same = as_a_new_process()
    assert same(1.0) == 2 and same.stats.cache_hits
    (package / "constants.py").write_text("FACTOR = 30")
    upgraded = as_a_new_process()
    assert upgraded(1.0) == 30 and len(entries(upgraded)) == 1


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_later_ones(package):
    old = as_a_new_process()
    (package / "constants.py").write_text("FACTOR = 30")
    assert old(1.0) == 2
    assert as_a_new_process()(1.0) == 30


def test_the_loops_draw_on_the_vector_code_and_on_no_other_engine():
    shared = {"compiling", "simd", "micro_kernels"}
    own = {tiles: {"tiles"}, leaf_loops: {"leaf_loops", "leaf_kernels", "tree_loops"}}
    for module, names in own.items():
        sources = compiling.drawn_on(module.__name__)
        in_engines = {name for name in sources if name.startswith("krr_dask.engines")}
        assert in_engines == {f"krr_dask.engines.{name}" for name in shared | names}
        assert "krr_dask.internals.numba" in sources


@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_an_empty_or_torn_file_is_replaced(package, kept_share):
    first = as_a_new_process()
    first(1.0)
    (entry,) = entries(first)
    entry.write_bytes(entry.read_bytes()[: int(kept_share * entry.stat().st_size)])
    second = as_a_new_process()
    assert second(1.0) == 2 and not second.stats.cache_hits
    third = as_a_new_process()
    assert third(1.0) == 2 and third.stats.cache_hits


def test_a_cache_that_can_no_longer_be_read_or_written_fails_no_call(package):
    loop = as_a_new_process()
    folder = Path(loop.stats.cache_path)
    folder.rename(package / "moved")
    folder.touch()  # which stops even root
    assert loop(1.0) == 2


def test_processors_that_save_at_the_same_moment_keep_their_own_code(tmp_path):
    cache = internals._Entries(tmp_path, "loop", "stamp")

    class Overtaken:
        def __reduce__(self):  # in the middle of its own save
            cache.save("avx512", "wide code")
            return str, ("narrow code",)

    cache.save("avx2", Overtaken())
    assert (cache.load("avx2"), cache.load("avx512")) == ("narrow code", "wide code")


def test_an_entrys_key_names_the_processor(package, monkeypatch):
    here = as_a_new_process()
    here(1.0)
    codegen = type(here.targetctx.codegen())
    monkeypatch.setattr(codegen, "magic_tuple", lambda _: ("another", "processor", "+features"))
    there = as_a_new_process()
    assert there(1.0) == 2 and not there.stats.cache_hits
    assert len(entries(there)) == 2


@compiling.compiled
def count_special(values):
    n_nan = n_infinite = 0
    for value in values:
        n_nan += np.isnan(value)
        n_infinite += value == np.inf
    return n_nan, n_infinite


def test_compiled_code_keeps_its_tests_for_nan_and_infinity():
    assert count_special(np.array([1.0, np.nan, np.inf, np.inf])) == (1, 2)


@compiling.compiled
def leaf_of(x, nodes, cuts):
    return tree_loops.leaf_of(x, nodes, cuts)


def test_no_query_passes_the_infinite_cut_between_equal_rows():
    nodes = np.array([[0, 1, -1], [0, ~0, ~1]])
    cuts = np.full(2, np.inf, np.float32)
    for value in (0, np.inf, np.nan):
        assert leaf_of(np.array([value], np.float32), nodes, cuts) == 0
