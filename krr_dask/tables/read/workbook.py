"""A spreadsheet's sheet as CSV text, so that its titles and totals are found alike."""

from __future__ import annotations

import csv
import io
import re
from datetime import timedelta
from itertools import count
from typing import IO, Any

from krr_dask.extras import require
from krr_dask.features.names import listed, name_key, shown
from krr_dask.tables.read.csv_header import MAX_TITLE_LINES
from krr_dask.tables.read.raw import InputFile
from krr_dask.tables.read.sparse_sheets import without_empty_space

# A workbook is held in memory, where it takes about 30 times its size.
MAX_BYTES = 2**26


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
    writer, previous = csv.writer(text, lineterminator="\n"), 0
    rows = sheet.to_python(skip_empty_area=False)
    for number, row in zip(row_numbers.get(sheet.name) or count(1), rows, strict=False):
        # So that a message names the row that the spreadsheet shows.
        text.write("\n" * (number - previous - 1))
        writer.writerow([_written(cell, source.decimal or ".") for cell in row])
        previous = number
    return text.getvalue().encode("utf-8-sig")


def _choose_sheet(source: InputFile, book: Any, names: list[str]) -> Any:
    """The first with the most of the expected columns, or None if all are empty."""
    keys = set(map(name_key, source.expected))
    best, matches = None, dict[str, int]()
    # One at a time, since a loaded sheet holds all its cells.
    for sheet in map(book.get_sheet_by_name, names):
        if sheet.height:
            top = sheet.to_python(nrows=MAX_TITLE_LINES + 1)
            matches[sheet.name] = len(keys & {name_key(str(cell)) for row in top for cell in row})
            if best is None or matches[sheet.name] > matches[best.name]:
                best = sheet
    if best is not None and (others := [name for name in matches if name != best.name]):
        source.note(f"only the sheet {shown(best.name)} is read, and not {listed(others)}.")
    return best


def _written(cell: object, decimal: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if not isinstance(cell, float):
        return str(cell)
    # 1.1250 has one reading, unlike 1.125, even beside text with decimal commas.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell).removesuffix(".0")).replace(".", decimal)
