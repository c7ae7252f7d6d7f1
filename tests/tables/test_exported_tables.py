"""Files as spreadsheets, loggers and databases write them."""

import io
import zipfile
from datetime import datetime, timedelta
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_helpers import encode_text, ingest_text, read_like, save

from krr_dask.features.parse.timestamps import WrittenTimes
from krr_dask.tables import open_tables
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions


def parquet(columns, **options):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer, **options)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False, header=False)
    return buffer.getvalue()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_code_page_is_never_guessed(tmp_path, line_end):
    content = "town,y\nOslo,1\nŁódź,2\n".replace("\n", line_end).encode("cp1250")
    with pytest.raises(ValueError, match=r"t\.csv, line 3: the text is not utf-8.*--encoding"):
        ingest_text(tmp_path, content)
    assert ingest_text(tmp_path, content, "--encoding", "cp1250")[1]["town=Łódź"] == [0, 1]


def test_the_line_of_a_bad_byte_far_into_a_file(tmp_path):
    content = b"c,y\n" + b"abcdefghijklmnop,1\n" * 50_000 + b"\xe9,1\n"
    with pytest.raises(ValueError, match="line 50002: the text is not utf-8"):
        ingest_text(tmp_path, content)


def test_a_recorded_code_page_gives_way_to_a_mark_or_a_flag(tmp_path):
    text = "town,y\nOslo,1\nŁódź,2\n"
    ingest_text(tmp_path, text.encode("cp1250"), "--encoding", "cp1250")
    for encoding, flag in (("cp1250", None), ("utf-8-sig", None), ("utf-8", "utf-8")):
        columns = read_like(tmp_path, text.encode(encoding), text_encoding=flag)[1]
        assert columns["town=Łódź"] == [0, 1]
    with pytest.raises(ValueError, match="holds UTF-8, but was to be read as cp1250"):
        read_like(tmp_path, "town,y\nKraków,1\n".encode())


def test_utf16_without_a_mark_takes_the_flag(tmp_path):
    content = "x,y\n1,2\n".encode("utf-16-le")
    with pytest.raises(ValueError, match="--encoding, such as utf-16-le"):
        ingest_text(tmp_path, content)
    assert ingest_text(tmp_path, content, "--encoding", "utf-16-le")[1] == {"x": [1], "y": [2]}


def test_sparks_end_of_time(tmp_path):
    times = pa.array([datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 2, 3)])
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    columns = encode_text(tmp_path, parquet({"t": times, "y": [1, 2, 3]}, **options))[1]
    assert (columns["t.year"], columns["t.day"]) == ([9999, 1, 2024], [31, 1, 3])


@pytest.mark.parametrize("ends", [[";"] * 15 + [""] * 45, [";late", "", ";early;4"] * 20])
def test_rows_may_lack_their_last_empty_fields(tmp_path, ends):
    header = "y;x;note" + ";days" * (";early;4" in ends)
    rows = [f"{k};{k % 7}{end}" for k, end in enumerate(ends)]
    columns = encode_text(tmp_path, "\n".join([header, *rows]))[1]
    assert (columns["y"], columns["x"]) == (list(range(60)), [k % 7 for k in range(60)])


@pytest.mark.parametrize(("n_short", "last"), [(1, ""), (2, "9")])
def test_rows_that_may_have_lost_a_field_are_refused(tmp_path, n_short, last):
    text = "y,a,b,c\n" + f"1,2,3,{last}\n" * 60 + f"1,3,{last}\n" * n_short
    with pytest.raises(ValueError, match="row 62: the row is malformed"):
        ingest_text(tmp_path, text)


DATA = [["day", "sales", "y"], [1, 2.5, 3.5], [2, 4.5, 5.5]]
SHEETS = {
    "index first": {"Index": [["About", "Series"], ["All", "sales"], ["Farms", "y"]], "Data": DATA},
    "glossary first": {"Words": [["y", "yield", "t/ha", "dry"]], "Data": DATA},
    "notes above the header": {
        "Index": [["About", "Series", "Rows"], ["Farms", "y", 2]],
        "Data": [["Unit", "t", "t"], *DATA],
    },
}


@pytest.mark.parametrize("case", SHEETS)
def test_the_sheet_whose_header_has_the_target_is_read(tmp_path, case):
    columns = encode_text(tmp_path, workbook(**SHEETS[case]))[1]
    assert columns == {"day": [1, 2], "sales": [2.5, 4.5], "y": [3.5, 5.5]}


def test_sheets_that_are_alike_take_the_flag(tmp_path):
    content = workbook(North=DATA, South=[DATA[0], [7, 8, 9]])
    with pytest.raises(ValueError, match=r"several sheets: 'North', 'South'.*--sheet"):
        ingest_text(tmp_path, content)
    assert ingest_text(tmp_path, content, "--sheet", "south")[1]["y"] == [9]
    with pytest.raises(ValueError, match="no sheet 'West', only 'North', 'South'"):
        ingest_text(tmp_path, content, "--sheet", "West")


def test_an_open_document_is_read(tmp_path):
    def cell(value):
        if isinstance(value, str):
            inner = f'office:value-type="string"><text:p>{value}</text:p>'
        else:
            inner = f'office:value-type="float" office:value="{value}">'
        return f"<table:table-cell {inner}</table:table-cell>"

    rows = [("x", "y"), (1, 2), (3.5, 7)]
    xml = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{xml}</table:table>')
    assert ingest_text(tmp_path, buffer.getvalue())[1] == {"x": [1, 3.5], "y": [2, 7]}


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    table = pd.DataFrame({"town": [*"aabb"], "floor": [1, 2, 1, 2], "y": [1, 2, 3, 4]})
    buffer = io.BytesIO()
    table.set_index(["town", "floor"]).to_excel(buffer, startrow=2, startcol=1)
    columns = encode_text(tmp_path, buffer.getvalue())[1]
    assert (columns["town=a"], columns["town=b"]) == ([1, 1, 0, 0], [0, 0, 1, 1])


def test_units_under_the_header_are_skipped(tmp_path):
    head = '"TOA5","Mast"\n"at","rate","state","y"\n"TS","1/s","","%"\n"","Avg","Smp","Min"\n'
    rows = '"2024-05-01 01:00:00",1e-5,on,51.5\n"2024-05-01 02:00:00",NAN,off,52.5\n'
    notes, columns = encode_text(tmp_path, head + rows)
    assert (columns["at.hour"], columns["y"]) == ([1, 2], [51.5, 52.5])
    assert columns["rate"] == [1e-5, 1e-5] and "skipped as units" in notes[0]
    with pytest.raises(ValueError, match="row 7, column 'y'"):
        encode_text(tmp_path, head + rows + '"2024-05-01 03:00:00",1,on,error\n')


def test_a_faulty_first_row_is_not_taken_for_units(tmp_path):
    with pytest.raises(ValueError, match="row 2, column 'x': 'broken'"):
        ingest_text(tmp_path, "x,y\nbroken,1\n2,3\n4,5\n")


def test_binary_columns_are_left_out_by_name_but_binary_text_is_read(tmp_path):
    shapes = pa.array([b"\x01\xff\x00", b"\x01\xfe\x00"], pa.large_binary())
    content = parquet({"shape": shapes, "town": [b"a", "é".encode()], "y": [1, 2]})
    notes, columns = encode_text(tmp_path, content)
    assert columns == {"town=a": [1, 0], "town=é": [0, 1], "y": [1, 2]} and "'shape'" in notes[0]


def test_uuids_and_bytes_can_be_ids(tmp_path):
    key = UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")
    ids = {"key": pa.array([key.bytes], pa.uuid()), "hash": pa.array([b"\xff\x01"], pa.binary(2))}
    (table,) = open_tables(save(tmp_path / "t.parquet", parquet(ids | {"x": [1.5]})))
    (batch,) = table.read({"x": "number"}, verbatim=list(ids))
    write_predictions(
        tmp_path / "out.csv", [PredictionBatch(batch.values["x"], ids=batch.verbatim)]
    )
    assert pd.read_csv(tmp_path / "out.csv").values.tolist() == [[str(key), "ff01", 1.5]]


SPELLINGS = {
    "2023-05-21 17:30:00 EDT": -4,
    "5:30 PM May 21, 2023": None,
    "17:30 21.05.2023": None,
    "Sun May 21 17:30:00 2023": None,
    "Sun May 21 17:30:00 CEST 2023": 2,
    "Sun May 21 17:30:00 +0000 2023": 0,
    "Sun, 21 May 2023 17:30:00 PDT": -7,
    "Sun May 21 2023 17:30:00 GMT+0200 (Central European Summer Time)": 2,
    "2023-05-21T17:30+02:00[Europe/Paris]": 2,
    "2023-05-21 17:30:00 +0000 UTC": 0,
    "2023-05-21 17:30 UTC+2": 2,
    "2023-05-21 17:30:00 IST": None,
    "[21/May/2023:17:30:00 -0700]": -7,
    "May 21st, 2023 at 5:30 p.m.": None,
    "2023:05:21 17:30:00": None,
    "2023-05-21-17.30.00.000000": None,
    "21-MAY-23 05.30.00.000000 PM": None,
    "2023年5月21日 17:30": None,
}


@pytest.mark.parametrize("text", SPELLINGS)
def test_a_spelling_gives_its_instant(text):
    written, offset = WrittenTimes(pa.array([text])), SPELLINGS[text]
    expected = datetime(2023, 5, 21, 17, 30) - timedelta(hours=offset or 0)
    assert written.read(True).tolist() == [expected]
    assert written.has_offset().tolist() == [offset is not None]


@pytest.mark.parametrize(
    "form", ["%B %d, %Y %H:%M", "%I:%M %p %B %d, %Y", "%A, %d %B %Y at %I:%M %p", "%a %b %d %X %Y"]
)
def test_a_spelling_holds_in_every_month_and_hour(form):
    times = pd.date_range("2023-01-01", "2024-01-01", freq="25h")
    assert WrittenTimes(pa.array(times.strftime(form))).read(True).tolist() == times.tolist()


@pytest.mark.parametrize("flags", [(), ("--time-zone", "local")])
def test_a_zones_abbreviation_keeps_its_clock(tmp_path, flags):
    text = "t,y\nMon Jan  2 17:30:00 EST 2023,1\nSun May 21 17:30:00 EDT 2023,2\n"
    assert ingest_text(tmp_path, text, *flags)[1]["t.hour"] == [17.5, 17.5]


def test_an_unknown_spelling_is_refused_as_a_date(tmp_path):
    text = "t,x,y\n" + "".join(f"{day}. Mai 2023 um 17:30,1,2\n" for day in range(1, 21))
    with pytest.raises(ValueError, match=r"'1\. Mai 2023 um 17:30' is not a timestamp"):
        ingest_text(tmp_path, text)


def test_day_numbers_under_a_dates_name_are_dates(tmp_path):
    columns = encode_text(tmp_path, "order date,paid,y\n45366,45366,1\n45367,45367,2\n")[1]
    assert (columns["order date.day"], columns["paid"]) == ([15, 16], [45366, 45367])
