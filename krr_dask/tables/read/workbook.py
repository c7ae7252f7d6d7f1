"""A spreadsheet's sheet as CSV text, so that its titles and totals are found alike."""

from __future__ import annotations

import csv
import io
import re
from datetime import timedelta
from typing import IO

from krr_dask.extras import require
from krr_dask.tables.names import listed, name_key, shown
from krr_dask.tables.read.csv_header import MAX_TITLE_LINES
from krr_dask.tables.read.raw import InputFile

# A workbook is held in memory, where it takes about 30 times its size.
MAX_BYTES = 2**26


def as_csv(source: InputFile, stream: IO[bytes]) -> bytes:
    calamine = require("python_calamine", "excel")
    stream.seek(0)
    if len(content := stream.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise ValueError(
            f"{source} is a workbook of more than {MAX_BYTES // 2**20} MiB. Save the sheet as CSV."
        )
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [
        book.get_sheet_by_name(sheet.name)
        for sheet in book.sheets_metadata
        if sheet.visible == calamine.SheetVisibleEnum.Visible
        and sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    if not (sheets := [sheet for sheet in sheets if sheet.height]):
        return b""
    keys = set(map(name_key, source.expected))
    tops = {sheet.name: sheet.to_python(nrows=MAX_TITLE_LINES + 1) for sheet in sheets}
    sheets.sort(key=lambda s: -len(keys & {name_key(str(c)) for row in tops[s.name] for c in row}))
    if others := [sheet.name for sheet in sheets[1:]]:
        source.note(f"only the sheet {shown(sheets[0].name)} is read, and not {listed(others)}.")
    text = io.StringIO()
    rows = sheets[0].to_python(skip_empty_area=False)
    csv.writer(text, lineterminator="\n").writerows(
        [_written(cell, source.decimal or ".") for cell in row] for row in rows
    )
    return text.getvalue().encode("utf-8-sig")


def _written(cell: object, decimal: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if not isinstance(cell, float):
        return str(cell)
    # 1.1250 has one reading, unlike 1.125, even beside text with decimal commas.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell).removesuffix(".0")).replace(".", decimal)
