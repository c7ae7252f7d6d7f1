"""A spreadsheet's sheet as CSV text, so that its titles and totals are found alike."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from itertools import count
from typing import IO, Any, NamedTuple

from krr_dask.data.names import listed, name_key, shown
from krr_dask.extras import require
from krr_dask.tables.read.csv_header import MAX_TITLE_LINES
from krr_dask.tables.read.raw import InputFile
from krr_dask.tables.read.sparse_sheets import without_empty_space

# A workbook is held in memory, where it takes about 30 times its size.
MAX_BYTES = 2**26
# The header, and some rows below it.
_TOP_ROWS = MAX_TITLE_LINES + 20

CellRange = tuple[tuple[int, int], tuple[int, int]]  # its first and last (row, column)


def as_csv(source: InputFile, stream: IO[bytes]) -> bytes:
    calamine = require("python_calamine", "excel")
    stream.seek(0)
    if len(content := stream.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise ValueError(
            f"{source} is a workbook of more than {MAX_BYTES // 2**20} MiB. Save the sheet as CSV."
        )
    content, row_numbers = without_empty_space(content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.visible == calamine.SheetVisibleEnum.Visible
        and sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    if (sheet := _choose_sheet(source, book, names)) is None:
        return b""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    previous = 0
    rows = sheet.to_python(skip_empty_area=False)
    # A sheet that was closed up no longer has its cells where its merged ranges say.
    if sheet.name not in row_numbers:
        with suppress(calamine.MergedCellsNotSupported):
            _fill_merged_rows(rows, sheet.merged_cell_ranges)
    for number, row in zip(row_numbers.get(sheet.name) or count(1), rows, strict=False):
        # So that a message names the row that the spreadsheet shows.
        text.write("\n" * (number - previous - 1))
        writer.writerow([_written(cell, source.decimal or ".") for cell in row])
        previous = number
    return text.getvalue().encode("utf-8-sig")


def _fill_merged_rows(rows: list[list[object]], ranges: Iterable[CellRange]) -> None:
    """A cell that spans rows is stored in the first, but holds for all. They are no gaps."""
    for (top, column), (bottom, last_column) in ranges:
        # One that spans columns too is a title or a note.
        if column == last_column and top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                # Alone in its row, it only makes the row above it taller.
                if any(cell != "" for cell in row):
                    row[column] = rows[top][column]


class _Fitness(NamedTuple):
    """How well a row would serve as the header. An index of the columns names them too."""

    n_matches: int = 0
    heads_numbers: bool = False
    is_top_row: bool = False


def _loaded(book: Any, name: str) -> Any:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except require("python_calamine", "excel").MergedCellsNotSupported:  # in .ods
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _choose_sheet(source: InputFile, book: Any, names: list[str]) -> Any:
    """The one that was named, or whose header has the expected columns. None if all are empty."""
    if source.sheet is not None:
        return _named_sheet(source, book, source.sheet)
    keys = set(map(name_key, source.expected))
    best = None
    fitness = dict[str, _Fitness]()
    # One at a time, since a loaded sheet holds all its cells.
    for sheet in (_loaded(book, name) for name in names):
        if sheet.height:
            fitness[sheet.name] = _header_fitness(sheet.to_python(nrows=_TOP_ROWS), keys)
            if best is None or fitness[sheet.name] > fitness[best.name]:
                best = sheet
    if best is None:
        return None
    equals = [name for name in fitness if fitness[name] == fitness[best.name]]
    if len(equals) > 1 and fitness[best.name].n_matches:
        raise ValueError(
            f"{source} has the columns on several sheets: {listed(equals)}. Name one with --sheet."
        )
    if others := [name for name in fitness if name != best.name]:
        source.note(f"only the sheet {shown(best.name)} is read, and not {listed(others)}.")
    return best


def _named_sheet(source: InputFile, book: Any, wanted: str) -> Any:
    for name in book.sheet_names:
        if name.casefold() == wanted.casefold():
            return _loaded(book, name)
    raise ValueError(f"{source} has no sheet {shown(wanted)}, only {listed(book.sheet_names)}.")


def _header_fitness(rows: list[list[object]], keys: set[str]) -> _Fitness:
    """That of the sheet's best row."""
    best = _Fitness()
    widest_above = 0
    for index, row in enumerate(rows):
        names = [name_key(_written(cell, ".")) for cell in row]
        width = sum(map(bool, names))
        if places := [place for place, name in enumerate(names) if name in keys]:
            below = (later[place] for later in rows[index + 1 :] for place in places)
            heads_numbers = any(type(cell) in (int, float) for cell in below)
            found = _Fitness(len(keys.intersection(names)), heads_numbers, width > widest_above)
            best = max(best, found)
        widest_above = max(widest_above, width)
    return best


def _written(cell: object, decimal: str) -> str:
    if isinstance(cell, timedelta):
        return f"PT{cell.total_seconds():f}S"
    if not isinstance(cell, float):
        return str(cell)
    # 1.1250 has one reading, unlike 1.125, even beside text with decimal commas.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell).removesuffix(".0")).replace(".", decimal)
