"""Workbooks with a cell far from their table."""

from datetime import datetime, timedelta

import openpyxl
import pytest
import python_calamine
from openpyxl.styles import Font
from table_helpers import ingest_text


@pytest.fixture
def loaded_areas(monkeypatch):
    """The cells that calamine allocates for each sheet that it loads."""
    areas, load = [], python_calamine.CalamineWorkbook.from_filelike

    class Watched:
        def __init__(self, file):
            self.book = load(file)
            self.sheets_metadata = self.book.sheets_metadata

        from_filelike = classmethod(lambda cls, file: cls(file))

        def get_sheet_by_name(self, name, **options):
            sheet = self.book.get_sheet_by_name(name, **options)
            areas.append(sheet.height * sheet.width)
            return sheet

    monkeypatch.setattr(python_calamine, "CalamineWorkbook", Watched)
    return areas


def workbook(folder, far_sheet):
    book = openpyxl.Workbook()
    book.active.title = "notes"
    book.active["A1"] = "Read me"
    sheet = book.create_sheet("data & more")
    sheet.append(["x", None, "t", "c", "y"])
    sheet.append([1.125, None, datetime(2024, 2, 1), "a", timedelta(hours=30)])
    sheet.append([])
    sheet.append([2, None, datetime(2024, 3, 1), "b", timedelta(hours=1)])
    sheet["XFD900000"].font = Font(bold=True)
    book[far_sheet]["CV30000"] = "stray"
    book.save(folder / "book.xlsx")
    return (folder / "book.xlsx").read_bytes()


@pytest.mark.parametrize(("far_sheet", "dropped"), [("notes", 0), ("data & more", 1)])
def test_a_far_cell_costs_no_rectangle(tmp_path, loaded_areas, far_sheet, dropped):
    result, columns = ingest_text(tmp_path, workbook(tmp_path, far_sheet), "--max-dropped", "0.5")
    assert (columns["x"], columns["t.month"], columns["c=b"]) == ([1.125, 2], [2, 3], [0, 1])
    assert columns["y"] == [108_000, 3600] and result["rows_dropped"] == dropped
    assert max(loaded_areas) <= 20


def test_a_far_cell_is_named_by_its_own_row(tmp_path):
    with pytest.raises(ValueError, match="row 30000"):
        ingest_text(tmp_path, workbook(tmp_path, "data & more"))
