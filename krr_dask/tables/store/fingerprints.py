"""A dataset that is written again with the same rows keeps its fingerprint.

A later release may store the same encoding in other words, and a job should not fit again for that.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace

from krr_dask.features.encoding import Encoding
from krr_dask.features.level_values import digest
from krr_dask.storage import Location
from krr_dask.storage.groups import ROOT, Json


def _meaning(encoding: Encoding) -> Json:
    plain = replace(encoding, is_pinned=True).without_hints()
    features = (replace(c, categories=tuple(map(digest, c.categories))) for c in plain.features)
    return replace(plain, features=tuple(features)).to_dict()


def earlier_fingerprint(
    location: Location, content: Sequence[object], encoding: Encoding | None
) -> str | None:
    """That of the dataset at `location`, if it has this content and an equivalent encoding."""
    if encoding is None:
        return None
    try:
        root = json.loads((location / ROOT).read())
        arrays = [root["consolidated_metadata"]["metadata"][name] for name in ("X", "y")]
        found = [[a["data_type"], tuple(a["shape"]), a["attributes"]["checksums"]] for a in arrays]
        if found != list(content):
            return None
        is_same = _meaning(Encoding.from_dict(root["attributes"]["encoding"])) == _meaning(encoding)
        return str(root["attributes"]["fingerprint"]) if is_same else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
