"""Delta tables with deletion vectors. deltalake writes none, so these follow the protocol."""

import json
import struct
import uuid
import zlib
from urllib.parse import quote

import fsspec
import pandas as pd
import pytest
from table_helpers import save

from krr_dask.tables import open_tables


def z85(content):
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(content) // 4}I", content)
    return "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def deletion_vector(root, rows):
    bitmap = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16)
    bitmap += struct.pack(f"<{len(rows)}H", *rows)
    name = uuid.UUID(int=len(list(root.iterdir())) + 1)
    framed = struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    save(root / f"deletion_vector_{name}.bin", b"\1" + framed)
    return {
        "storageType": "u",
        "pathOrInlineDv": z85(name.bytes),
        "offset": 1,
        "sizeInBytes": len(bitmap),
        "cardinality": len(rows),
    }


def write_table(root, deleted, *, features=()):
    """A partition for each key of `deleted`, with one file name. The n-th holds 10n to 10n + 3."""
    features, is_widened = ["deletionVectors", *features], "typeWidening" in features
    changes = {"delta.typeChanges": [{"fromType": "integer", "toType": "long"}]}
    fields = [
        {"name": "k", "type": "string", "nullable": True, "metadata": {}},
        {"name": "y", "type": "long", "nullable": True, "metadata": changes if is_widened else {}},
    ]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    metadata = {
        "id": str(uuid.UUID(int=0)),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": ["k"],
        "configuration": {"delta.enableDeletionVectors": "true"}
        | ({"delta.enableTypeWidening": "true"} if is_widened else {}),
    }
    actions = [
        {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
        {"metaData": metadata},
    ]
    for number, (key, rows) in enumerate(deleted.items()):
        path = f"k={quote(key, safe=' ü+')}/part-0.parquet"
        y = pd.Series(range(10 * number, 10 * number + 4), dtype="int32" if is_widened else "int64")
        added = {
            "path": quote(path, safe="/=+"),
            "partitionValues": {"k": key},
            "size": save(root / path, y.to_frame("y").to_parquet()).stat().st_size,
            "modificationTime": number,
            "dataChange": True,
            "stats": json.dumps({"numRecords": 4}),
        }
        vector = {"deletionVector": deletion_vector(root, rows)} if rows else {}
        actions.append({"add": added | vector})
    save(root / "_delta_log" / f"{0:020}.json", "\n".join(map(json.dumps, actions)))


def live_rows(deleted):
    return [
        (key, 10 * number + row)
        for number, (key, rows) in enumerate(deleted.items())
        for row in range(4)
        if row not in rows
    ]


def read(source):
    return [
        (key, y)
        for table in open_tables(source)
        for batch in table.read({"y": "number"}, verbatim=["k"])
        for key, y in zip(batch.verbatim["k"].to_pylist(), batch.values["y"], strict=True)
    ]


@pytest.mark.parametrize(
    "deleted",
    [
        {"a": [0], "b": [1, 3]},
        {"a": [], "b": [2], "c": []},
        {"a b": [0], "a%20b": [1], "a+b": [2], "ü/5%: #?": [3], "a%2520b": []},
    ],
    ids=["one file name", "some files", "escaped paths"],
)
@pytest.mark.parametrize("folder", ["sales", "my sales ü"])
def test_each_file_loses_its_own_deleted_rows(tmp_path, deleted, folder):
    write_table(tmp_path / folder, deleted)
    (tmp_path / "link").symlink_to(tmp_path / folder)
    remote = f"/{uuid.uuid4()}"
    fsspec.filesystem("memory").put(f"{tmp_path / folder}/", remote, recursive=True)
    for source in (tmp_path / folder, tmp_path / "link", f"memory:/{remote}"):
        assert read(source) == live_rows(deleted)


def test_one_partition_loses_its_own_deleted_rows(tmp_path):
    write_table(tmp_path, {"a": [0], "b": [1], "c": [2]})
    assert read(tmp_path / "k=b") == [("b", 10), ("b", 12), ("b", 13)]


@pytest.mark.parametrize("deleted", [{"a": [], "b": []}, {"a": [1], "b": []}])
@pytest.mark.parametrize("features", [["typeWidening"], ["variantType", "variantShredding"]])
def test_features_of_types_go_with_deletion_vectors(tmp_path, deleted, features):
    write_table(tmp_path, deleted, features=features)
    before = sorted(tmp_path.rglob("*"))
    assert read(tmp_path) == live_rows(deleted)
    assert sorted(tmp_path.rglob("*")) == before
