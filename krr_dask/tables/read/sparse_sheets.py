"""Closing the empty rows and columns of an .xlsx sheet whose cells lie far apart.

calamine allocates the whole rectangle around a sheet's cells, so one stray cell can cost gigabytes.
"""

from __future__ import annotations

import io
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from string import ascii_uppercase
from typing import IO
from xml.etree import ElementTree
from zipfile import ZIP_DEFLATED, ZipFile

# A rectangle of this many cells takes 32 MB, which is not worth saving.
SMALL_AREA = 2**20
_PIECE_BYTES = 2**22
_WORKBOOK = "xl/workbook.xml"
_LINKS = "xl/_rels/workbook.xml.rels"
_COLUMN_NAMES = [
    "".join(letters).encode()
    for length in (1, 2, 3)
    for letters in product(ascii_uppercase, repeat=length)
]
# The start of a cell that has content. One that closes itself has only a style.
_CELL = re.compile(rb"<(?:\w+:)?c(?:\s[^>]*)?(?<!/)>")
_PLACED_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\br=["'])([A-Z]{1,3})(\d+)(["'][^>]*(?<!/)>)""")


@dataclass(frozen=True)
class _UsedCells:
    """The rows and columns of a sheet that hold something, in order."""

    rows: list[int]
    columns: list[bytes]

    @property
    def is_sparse(self) -> bool:
        area = self.rows[-1] * (_COLUMN_NAMES.index(self.columns[-1]) + 1)
        return area > max(SMALL_AREA, 2 * len(self.rows) * len(self.columns))


def without_empty_space(content: bytes) -> tuple[bytes, dict[str, list[int]]]:
    """The workbook with its sparse sheets closed up, and by their names, their rows' numbers."""
    if not content.startswith(b"PK"):
        return content, {}
    with ZipFile(io.BytesIO(content)) as book:
        names = _sheet_names(book)
        used = {member: _used_cells(book, member) for member in names}
        sparse = {member: cells for member, cells in used.items() if cells and cells.is_sparse}
        if not sparse:
            return content, {}
        result = io.BytesIO()
        with ZipFile(result, "w", ZIP_DEFLATED, compresslevel=1) as copy:
            for member in book.namelist():
                with book.open(member) as old, copy.open(member, "w") as new:
                    if member in sparse:
                        _close_up(old, new, sparse[member])
                    else:
                        shutil.copyfileobj(old, new)
    return result.getvalue(), {names[member]: cells.rows for member, cells in sparse.items()}


def _sheet_names(book: ZipFile) -> dict[str, str]:
    """By the member of the archive that holds each. A workbook of another format gives none."""
    members = set(book.namelist())
    if not {_WORKBOOK, _LINKS} <= members:
        return {}
    links = ElementTree.fromstring(book.read(_LINKS))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    names = {}
    for sheet in ElementTree.fromstring(book.read(_WORKBOOK)).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        member = "xl/" + targets.get(link, "").removeprefix("/").removeprefix("xl/")
        if member in members:
            names[member] = sheet.get("name", "")
    return names


def _used_cells(book: ZipFile, member: str) -> _UsedCells | None:
    """None if the sheet is empty, or has cells that don't say where they are and so can't move."""
    rows: set[int] = set()
    columns: set[bytes] = set()
    with book.open(member) as sheet:
        for piece in _pieces(sheet):
            cells = _PLACED_CELL.findall(piece)
            if len(cells) != len(_CELL.findall(piece)):
                return None
            columns.update(column for _, column, _, _ in cells)
            rows.update(int(row) for _, _, row, _ in cells)
    ordered = [name for name in _COLUMN_NAMES if name in columns]
    return _UsedCells(sorted(rows), ordered) if rows else None


def _close_up(old: IO[bytes], new: IO[bytes], cells: _UsedCells) -> None:
    rows = {row: b"%d" % place for place, row in enumerate(cells.rows, 1)}
    columns = dict(zip(cells.columns, _COLUMN_NAMES, strict=False))

    def moved(cell: re.Match[bytes]) -> bytes:
        before, column, row, after = cell.groups()
        return before + columns[column] + rows[int(row)] + after

    for piece in _pieces(old):
        new.write(_PLACED_CELL.sub(moved, piece))


def _pieces(xml: IO[bytes]) -> Iterator[bytes]:
    """Cut only between tags."""
    rest = b""
    while more := xml.read(_PIECE_BYTES):
        whole, end, rest = (rest + more).rpartition(b">")
        yield whole + end
    yield rest
