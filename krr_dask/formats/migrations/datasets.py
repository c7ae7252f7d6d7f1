"""What the datasets of earlier releases hold, and the fingerprints that they keep.

Those releases stored the encoding in other words, and a job should not fit again for that.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace

from krr_dask.features.encoding import Encoding
from krr_dask.features.level_values import digest, is_digest
from krr_dask.formats.migrations import encodings
from krr_dask.storage import Location
from krr_dask.storage.groups import ROOT, Json


def own_arrays(stamp: Json) -> list[str]:
    """Version 1 has no weights, whatever else stands in its folder, and may list no members."""
    return ["X", "y", "feature"] if stamp["version"] == 1 else list(stamp["members"])


def _in_oldest_version(stored: Json) -> Json:
    """An unpinned encoding as releases wrote it: in the oldest version that holds it."""
    columns = [*stored["features"], *filter(None, [stored["target"]])]
    versions = [2 if "reading" in stored else 1, *map(_oldest_version, columns)]
    content = {key: value for key, value in stored.items() if key != "is_pinned"}
    return content | {"version": max(versions)}


def _oldest_version(column: Json) -> int:
    kind = column["kind"]
    fields = column.keys()
    has_digests = any(map(is_digest, column.get("categories", ())))
    if kind == "array" or has_digests or "refuses_unseen" in fields:
        return 5
    if "is_coded" in fields:
        return 4
    if kind == "duration" or fields & {"all_digits", "time_zone", "limits"}:
        return 3
    if kind == "time" or column.get("unit") == "%" or fields & {"fill", "pools", "keeps_unseen"}:
        return 2
    return 1


def fingerprinted_form(encoding: Encoding) -> Json:
    """What a dataset's fingerprint hashes of its encoding. It can never change."""
    return _in_oldest_version(encoding.without_hints().to_dict())


def _meaning(encoding: Encoding) -> Json:
    plain = replace(encoding, is_pinned=True).without_hints()
    features = (replace(c, categories=tuple(map(digest, c.categories))) for c in plain.features)
    return replace(plain, features=tuple(features)).to_dict()


def _content(root: Json) -> list[object]:
    stored = root["consolidated_metadata"]["metadata"]
    own = own_arrays(root["attributes"]["krr_dask"])
    arrays = [stored[name] for name in ("X", "y", "sample_weight") if name in own]
    return [[a["data_type"], tuple(a["shape"]), a["attributes"]["checksums"]] for a in arrays]


def earlier_fingerprint(
    location: Location, content: Sequence[object], encoding: Encoding | None
) -> str | None:
    """That of the dataset at `location`, if it has this content and an equivalent encoding."""
    if encoding is None:
        return None
    try:
        root = json.loads((location / ROOT).read())
        attributes = root["attributes"]
        if _content(root) != list(content) or attributes["encoding"] is None:
            return None
        earlier = Encoding.from_dict(encodings.upgrade(attributes["encoding"]))
        return str(attributes["fingerprint"]) if _meaning(earlier) == _meaning(encoding) else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
