"""JSON lines: one object to a line, whose keys are the columns."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import pyarrow as pa

from krr_dask.features.names import shown, tidy
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.raw import InputFile, PendingRows, RawRows
from krr_dask.tables.read.text import open_lines

BLOCK_BYTES = 2**20

# Numbers stay as they are written, so that a key may change its type from line to line.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def starts_like_json(start: bytes) -> bool:
    """Without the zeros, and after any byte-order mark, UTF-16 looks the same."""
    return bool(re.match(rb'[\xbb\xbf\xef\xfe\xff]*\s*(\[\s*)?\{\s*"', start.replace(b"\0", b"")))


def _objects(content: bytes, first_line: int) -> Iterator[tuple[int, dict[str, object] | None]]:
    """Each line's number and object; None if it holds anything else."""
    for number, line in enumerate(content.decode().split("\n"), first_line):
        if line.strip():
            try:
                value = _DECODER.decode(line)
            except (ValueError, RecursionError):
                value = None
            yield number, value if isinstance(value, dict) else None


def _text(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


class JsonLinesFile:
    """A file of JSON lines whose columns, the keys in its first block, have been found."""

    may_group_with_points = False
    decimal: str | None = "."

    def __init__(self, source: InputFile, options: ReadOptions) -> None:
        self._source, self._encoding = source, options.text_encoding
        with open_lines(source, self._encoding) as lines:
            sample = [row for _, row in _objects(lines.take(BLOCK_BYTES), 1)]
        if sample[0] is None:
            raise ValueError(
                f"{source} is JSON, but not with one object to a line. pandas writes that with "
                "to_json(orient='records', lines=True)."
            )
        items = [item for row in sample for item in (row or {}).items()]
        nested = {key for key, value in items if isinstance(value, dict | list)}
        self._keys = list(dict(items))
        self.names = list(map(tidy, self._keys))
        self.types = [pa.list_(pa.string()) if key in nested else pa.string() for key in self._keys]

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        with open_lines(self._source, self._encoding) as lines:
            while True:
                first_line = lines.next_line
                if not (content := lines.take(BLOCK_BYTES)):
                    return
                yield partial(self._rows, content, first_line, positions)

    def _rows(
        self, content: bytes, first_line: int, positions: Sequence[int], _floats: Collection[int]
    ) -> RawRows:
        found = list(_objects(content, first_line))
        rows = [row or {} for _, row in found]
        if late := set().union(*rows).difference(self._keys):
            self._source.note(f"keys that its first MiB lacks are not read: {shown(min(late))}.")
        columns = {
            at: pa.array([_text(row.get(self._keys[at])) for row in rows], pa.string())
            for at in positions
        }
        malformed = {at: "it is no JSON object" for at, (_, row) in enumerate(found) if row is None}
        return RawRows(len(rows), columns, [line for line, _ in found].__getitem__, malformed)
