"""JSON lines: one object to a line, whose keys are the columns."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.inputs import MAX_FEATURES
from krr_dask.data.names import tidy
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.raw import InputFile, PendingRows, RawRows
from krr_dask.tables.read.text import open_lines

BLOCK_BYTES = 2**20
MAX_SKIPPED_KEYS = 200  # in one pattern. Lines that have others are parsed.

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


def _lines_with_news(content: bytes, settled: Collection[str], null: Collection[str]) -> bytes:
    """Without the lines whose keys are all `settled`, or `null` as they have been so far.

    Matching a line takes a fraction of the time that parsing it would.
    """

    def patterns(keys: Collection[str], value: str) -> list[str]:
        plain = islice((key for key in keys if re.fullmatch(r"[\w .-]*", key)), MAX_SKIPPED_KEYS)
        return [rf'"{key.replace(".", "[.]")}"\s*:{value}' for key in plain]

    text_value = r'"(?:[^"\\]|\\.)*"\s*[,}\]]'
    pieces = ['[^"]', text_value, *patterns(settled, ""), *patterns(null, r"\s*null")]
    lines = pc.split_pattern(pa.array([content.decode()]), "\n").flatten()
    is_known = pc.match_substring_regex(lines, f"^(?:{'|'.join(pieces)})*$")
    return "\n".join(lines.filter(pc.invert(is_known)).to_pylist()).encode()


def _text(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


class JsonLinesFile:
    """A file of JSON lines whose columns have been found."""

    may_group_with_points = False
    decimal: str | None = "."

    def __init__(self, source: InputFile, options: ReadOptions) -> None:
        self._source = source
        self._encoding = options.text_encoding
        examples = self._first_values()
        self._keys = list(examples)
        self.names = list(map(tidy, self._keys))
        self.types = [
            pa.list_(pa.string()) if isinstance(value, dict | list) else pa.string()
            for value in examples.values()
        ]

    def _first_values(self) -> dict[str, object]:
        """Of each key. Writers omit empty values, so any line may bring a new one."""
        values: dict[str, object] = {}
        settled: set[str] = set()
        for content, first_line in self._contents():
            if values:
                content = _lines_with_news(content, settled, values.keys() - settled)
            for _, row in _objects(content, first_line):
                if row is None and not values:
                    raise ValueError(
                        f"{self._source} is JSON, but not with one object to a line. pandas writes "
                        "that with to_json(orient='records', lines=True)."
                    )
                if row and not settled.issuperset(row):
                    values |= {key: value for key, value in row.items() if key not in settled}
                    settled.update(key for key, value in row.items() if value is not None)
            if len(values) > MAX_FEATURES:
                raise ValueError(f"{self._source} has over {MAX_FEATURES:,} different keys.")
        return values

    def _contents(self) -> Iterator[tuple[bytes, int]]:
        """Blocks of whole lines, each with the number of its first."""
        with open_lines(self._source, self._encoding) as lines:
            while True:
                first_line = lines.next_line
                if not (content := lines.take(BLOCK_BYTES)):
                    return
                yield content, first_line

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        for content, first_line in self._contents():
            yield partial(self._rows, content, first_line, positions)

    def _rows(
        self, content: bytes, first_line: int, positions: Sequence[int], _floats: Collection[int]
    ) -> RawRows:
        found = list(_objects(content, first_line))
        rows = [row or {} for _, row in found]
        columns = {
            at: pa.array([_text(row.get(self._keys[at])) for row in rows], pa.string())
            for at in positions
        }
        malformed = {at: "it is no JSON object" for at, (_, row) in enumerate(found) if row is None}
        return RawRows(len(rows), columns, [line for line, _ in found].__getitem__, malformed)
