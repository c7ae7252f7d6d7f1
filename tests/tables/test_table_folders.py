"""Folders that hold more than their files say: keys in their names, and table formats."""

import errno
import os
import random
from urllib.parse import urlsplit

import fsspec
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem
from table_helpers import contents, run_ingest, save

from krr_dask.storage import Location
from krr_dask.tables import open_tables
from krr_dask.tables.read.files import source_fingerprint
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions


def read(sources, *names):
    """The default columns' names, and the rows of those asked for."""
    tables = open_tables(sources)
    batches = [batch for table in tables for batch in table.read({}, verbatim=names)]
    columns = [[v for batch in batches for v in batch.verbatim[name].to_pylist()] for name in names]
    return tables[0].columns, list(zip(*columns, strict=True))


def test_keys_in_folder_names_are_columns(tmp_path):
    root = tmp_path / "run=7/sales"
    files = [
        save(root / "year=2023/_month=12/shop=a%2Fb/part.csv", "x,y\n1.5,1\n"),
        save(root / "year=2024/_month=01/shop=__HIVE_DEFAULT_PARTITION__/part.csv", "x,y\n2,2\n"),
    ]
    save(root / "_temporary/year=2024/part.csv", "x,y\n9,9\n")
    run_ingest(root, tmp_path / "s", "--target", "y", "--keep-missing")
    expected = {"x": [1.5, 2], "year": [2023, 2024], "_month": [12, 1], "y": [1, 2]}
    assert contents(tmp_path / "s") == expected | {"shop=a/b": [1, 0], "shop=<missing>": [0, 1]}
    for sources in (files, root / "*/*", root / "**/*.csv"):
        assert read(sources, "_month") == (["x", "y", "year", "_month", "shop"], [("12",), ("01",)])
    # A key above the source is there for whoever names it.
    assert read(root / "year=2024", "year") == (["x", "y", "_month", "shop"], [("2024",)])
    own = save(tmp_path / "year=1/t.csv", "year,y\n2,3\n")
    assert read(own, "year") == (["year", "y"], [("2",)])


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**", "**/*.csv", "[ab]/part.csv"])
def test_no_rows_are_lost_with_a_folder_that_fails_to_list(
    tmp_path, configure, monkeypatch, pattern
):
    for name in ("a", "b"):
        save(tmp_path / name / "part.csv", f"x\n{name}\n")
    for name in (".snapshot", "lost+found"):
        (tmp_path / name).mkdir()
    ls, faults = LocalFileSystem.ls, {"b": [OSError(errno.ESTALE, "Stale file handle")]}

    def failing(fs, path, **options):
        if (name := path.rpartition("/")[2]) in (".snapshot", "lost+found"):
            raise PermissionError(path)
        if faults.get(name):
            raise faults[name].pop()
        return ls(fs, path, **options)

    monkeypatch.setattr(LocalFileSystem, "ls", failing)
    configure(retry_pauses=(0,))
    assert read(tmp_path / pattern, "x")[1] == [("a",), ("b",)]
    faults["b"] = [PermissionError(errno.EACCES, "Permission denied", "b")]
    assert read(tmp_path / "a*/*.csv", "x")[1] == [("a",)]
    with pytest.raises(OSError, match="Permission denied: 'b'"):
        read(tmp_path / pattern, "x")


def test_a_pattern_matches_what_fsspec_matches(tmp_path):
    rng = random.Random(0)
    for _ in range(30):
        folders = rng.choices(["a", "ab", "b c"], k=rng.randrange(4))
        save(tmp_path.joinpath(*folders, rng.choice(["a.csv", "b.txt"])), "x")
    for _ in range(100):
        parts = rng.choices(["*", "**", "a", "a?", "[!a]*", "*.csv", "c"], k=rng.randrange(3))
        parts.insert(rng.randint(0, len(parts)), "*")
        place = Location(tmp_path.joinpath(*parts))
        ours, theirs = place.glob(lambda _: True), place.fs.glob(place.path, detail=True)
        if "**" in parts:  # then only the files count
            ours, theirs = ({p for p in each if "." in p[-4:]} for each in (ours, theirs))
        assert set(ours) == set(theirs)


def test_files_beside_the_one_named_are_on_the_host_that_it_names(tmp_path):
    """As with abfss://container@account.../, the path alone does not say where a file is."""

    class Hosted(DirFileSystem):
        protocol = "hosted"

        def __init__(self, host, **_):
            super().__init__(str(tmp_path / host), LocalFileSystem(auto_mkdir=True))

        @classmethod
        def _strip_protocol(cls, url):
            return urlsplit(url).path.lstrip("/")

        @staticmethod
        def _get_kwargs_from_urls(url):
            return {"host": urlsplit(url).hostname}

    fsspec.register_implementation("hosted", Hosted, clobber=True)
    save(tmp_path / "ours/tables/a.csv", "x\n1\n")
    for source in ("tables", "tables/*.csv", "t*"):
        assert read(f"hosted://ours/{source}", "x")[1] == [("1",)]
    write_predictions("hosted://ours/out/a.csv", [PredictionBatch([1.5])])
    assert sorted(os.listdir(tmp_path / "ours/out")) == [".a.csv.krr-dask", "a.csv"]


def test_a_delta_table_gives_its_current_rows(tmp_path):
    root = tmp_path / "lake/sales"

    def write(shops, y, **options):
        write_deltalake(root, pd.DataFrame({"shop": shops, "y": y}), partition_by="shop", **options)

    write(["a"], [0])
    write(["a", "a", "b: 5%"], [1, 2, 3], mode="overwrite")
    before = source_fingerprint(root)
    DeltaTable(root).delete("y = 3")
    assert source_fingerprint(root) != before
    DeltaTable(root).delete("y = 1")
    added = pd.DataFrame({"shop": ["b: 5%"], "y": [4], "late": [1.5]})
    write_deltalake(root, added, mode="append", schema_mode="merge")
    current = [("a", 2, None), ("b: 5%", 4, 1.5)]
    for sources in (root, root.parent, root / "*/*.parquet", sorted(root.glob("shop*/*.parquet"))):
        assert read(sources, "shop", "y", "late")[1] == current
    assert read(root / "shop=a", "y")[1] == [(2,)]
    assert read([root, save(tmp_path / "t.csv", "y\n5\n")], "y")[1] == [(2,), (4,), ("5",)]
    for file in root.glob("shop=a/*"):
        file.unlink()
    with pytest.raises(ValueError, match="not in its folder"):
        open_tables(root)


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a.commit", "Hudi")]
)
def test_other_table_formats_are_refused(tmp_path, marker, kind):
    save(tmp_path / "t" / marker, "{}")
    save(tmp_path / "t/data/k=1/0.parquet", pd.DataFrame({"y": [1]}).to_parquet())
    for source in ("", "t", "t/data", "t/data/*/*.parquet"):
        with pytest.raises(ValueError, match=f"{kind} table.*Export its current rows"):
            open_tables(tmp_path / source)
