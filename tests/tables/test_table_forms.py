"""A table as people really save it reads like a clean one."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import zipfile
from datetime import date, time
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_helpers import contents, encode_text, ingest_in_blocks, ingest_text, run_ingest, save

from krr_dask.tables import open_tables
from krr_dask.tables.read import json_lines
from krr_dask.tables.read.raw import TextSizes

CLEAN = "area,city,y\n1250.5,Zürich,3\n-0.25,Genève,4.5\n7,Zürich,6\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "area": [1250.5, -0.25, 7],
    "city=Genève": [0, 1, 0],
    "city=Zürich": [1, 0, 1],
    "y": [3, 4.5, 6],
}


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("t.csv", text)
    return buffer.getvalue()


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def arrow_stream(buffer):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table)


FRAME = pd.read_csv(io.StringIO(CLEAN))
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "semicolons and decimal commas": SEMICOLONS,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "points between thousands": SEMICOLONS.replace("1250", "1.250"),
    "spaces between thousands": SEMICOLONS.replace("1250", "1\u202f250"),
    "commas between thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces in the header": CLEAN.replace("area,city,y", " area , city , y "),
    "spaces everywhere": CLEAN.replace(",", ", "),
    "space before a quote": CLEAN.replace(",Zürich", ', "Zürich"'),
    "another case in the header": CLEAN.replace(",y", ",Y"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "comments": "# made by hand\n" + CLEAN.replace("\n7", "\n# checked, twice\n7") + "# end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "lines of separators or spaces": CLEAN + ",,\n  \n,,\n",
    "title": 'Sales, by city, 2024, "final\n\n' + CLEAN,
    "title padded like a row": "y,,\n,,\n" + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the rows": CLEAN.replace("\n", ",,\n").replace("y,,", "y"),
    "trailing separators in the header": CLEAN.replace("y\n", "y,,\n"),
    "trailing separator in one row": CLEAN.replace("4.5", "4.5,"),
    "unnamed index": ",area,city,y\n0,1250.5,Zürich,3\n1,-0.25,Genève,4.5\n2,7,Zürich,6\n",
    "repeated header": CLEAN.replace("\n7", "\narea,city,y\n7"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("3\n", "3\r\n").replace("4.5\n", "4.5\r"),
    "no final line end": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "fast bzip2": bz2.compress(CLEAN.encode(), 1),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "feather": written(lambda buffer: FRAME.to_feather(buffer, chunksize=2)),
    "arrow stream": written(arrow_stream),
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "JSON lines in utf-16": FRAME.to_json(orient="records", lines=True).encode("utf-16"),
    "xlsx": written(lambda buffer: FRAME.to_excel(buffer, startrow=2, startcol=1)),
    "R's header": CLEAN.replace("\n", '\n"{}",', 3).format(4, 9, 2),
    "R's header and spaces": CLEAN.replace(",", " ").replace("\n", '\n"{}" ', 3).format(*"abc"),
    "R's header unquoted": CLEAN.replace("\n", "\n{},", 3).format(1, 2, 3),
    "dollars": CLEAN.replace("1250.5", '"$1,250.50"').replace("-0.25", "($0.25)"),
    "euros": SEMICOLONS.replace("1250,5", "1.250,50\u00a0€").replace("0,25", "0,25 €"),
    "percent": CLEAN.replace("1250.5", "125050%").replace("-0.25", "(25%)").replace("7", "700 %"),
    "minus behind": CLEAN.replace("-0.25", "0.25-"),
    "full-width digits": CLEAN.replace("1250.5", "１２５０．５"),
    "padded with zero bytes": CLEAN.replace("Genève", "Genève\0\0"),
    "xlsx with text": written(pd.read_csv(io.StringIO(SEMICOLONS), sep=";").to_excel),
    "negative in brackets": CLEAN.replace("-0.25", "(0.25)"),
    "no-break space after a category": CLEAN.replace("Zürich,6", "Zürich\u00a0,6"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_like_the_clean_table(tmp_path, form):
    assert encode_text(tmp_path, FORMS[form])[1] == EXPECTED


def test_a_row_is_not_taken_for_a_header_of_numbers(tmp_path):
    text = pd.DataFrame([[5.5, 6.5], [7.5, 8.5], [9.5, 3.5]]).to_csv()
    assert ingest_text(tmp_path, "0,1\n0,1\n", target="1")[1] == {"0": [0], "y": [1]}
    assert ingest_text(tmp_path, text, target="1")[1] == {
        "0": [5.5, 7.5, 9.5],
        "y": [6.5, 8.5, 3.5],
    }


def test_another_script_needs_its_code_page_named(tmp_path):
    content = "город,y\nМосква,1\n".encode("cp1251")
    with pytest.raises(ValueError, match=r"t\.csv, line 1: .*--encoding"):
        ingest_text(tmp_path, content)
    assert ingest_text(tmp_path, content, "--encoding", "cp1251")[1]["город=Москва"] == [1]


def test_files_differ_in_order_case_dialect_and_numeric_type(tmp_path):
    save(tmp_path / "in/part-1.csv", "floor area,b,y\n1,2,3\n")
    save(tmp_path / "in/part-2.csv", "Y;B;Floor_Area;other\n6,5;5,5;4,5;x\n")
    typed = {"b": pa.array([8], pa.int8()), "y": [Decimal("9.1")], "floor area": np.float32([7.5])}
    pq.write_table(pa.table(typed), tmp_path / "in/part-10.parquet")
    save(tmp_path / "in/part-11.csv", "floor area,b,y\n")
    for name in ("_SUCCESS", "part-0.csv", "part-3.parquet"):
        save(tmp_path / "in" / name, "")
    save(tmp_path / "in/part-4.csv.gz", gzip.compress(b"\n"))
    for source in ("in", "in/*"):
        result = run_ingest(tmp_path / source, tmp_path / "s", "--target", "y")
        expected = {"floor area": [1, 4.5, 7.5], "b": [2, 5.5, 8], "y": [3, 6.5, 9.1]}
        assert contents(tmp_path / "s") == expected
        assert "'other'" in result["notes"][1]
        assert sum("is empty, and was skipped" in note for note in result["notes"]) == 3


def test_parquet_and_csv_of_one_frame_give_one_dataset(tmp_path):
    frame = pd.DataFrame(
        {
            "at": pd.to_datetime(["2024-02-29 23:30", "1969-07-20 15:17"]).tz_localize("Etc/GMT+5"),
            "on": [date(2020, 1, 2), date(2021, 3, 4)],
            "kind": pd.Categorical(["b", "a"]),
            "flag": [True, False],
            "y": [0.1 + 0.2, 1e-300],
        },
        index=[5, 3],
    )
    frame.to_csv(tmp_path / "t.csv")
    frame.to_parquet(tmp_path / "t.parquet")
    results = [
        run_ingest(tmp_path / name, tmp_path / "s", "--target", "y")
        for name in ("t.csv", "t.parquet")
    ]
    assert results[0]["fingerprint"] == results[1]["fingerprint"]
    columns = contents(tmp_path / "s")
    assert (columns["at.month"], columns["at.hour"][0]) == ([2, 7], 23.5)
    assert (columns["flag"], columns["y"]) == ([1, 0], [0.1 + 0.2, 1e-300])


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-15 17:30:00",
        "2024-03-15T17:30:00.000000000Z",
        "2024-03-15T17:30:00+02:00",
        "2024/3/15 17:30 -0530",
        "15/03/2024 17:30",
        "15.03.24 17:30",
        "3/15/2024 5:30:00 PM",
        "15-Mar-24 17:30",
        "15MAR2024:17:30:00",
        "20240315T173000Z",
        "Friday, March 15, 2024 5:30 pm",
    ],
)
def test_timestamp_becomes_calendar_features(tmp_path, written):
    columns = encode_text(tmp_path, f't,y\n"{written}",1\n')[1]
    parts = {"year": 2024, "month": 3, "day": 15, "weekday": 4, "hour": 17.5}
    assert columns == {f"t.{part}": [value] for part, value in parts.items()} | {"y": [1]}


@pytest.mark.parametrize(
    ("written", "day"),
    [("15MAR2024", 15), ("15apr24", 15)]
    + [(month, 1) for month in ("2024-04", "2024/4", "04/2024", "April 2024", "Apr-24", "2024M04")]
    + [(quarter, 1) for quarter in ("2024Q2", "2024 Q2", "Q2 2024")],
)
def test_a_short_date_or_a_period_is_a_date(tmp_path, written, day):
    columns = encode_text(tmp_path, f"t,y\n{written},1\n")[1]
    month = 3 if "MAR" in written else 4
    assert [columns[f"t.{part}"] for part in ("year", "month", "day")] == [[2024], [month], [day]]


def test_a_time_of_day_is_its_hour(tmp_path):
    text = "t,y\n17:30,1\n5:30 PM,1\n12:15 am,1\n07:00:36,1\n9.30,1\n"
    assert encode_text(tmp_path, text)[1]["t.hour"] == [17.5, 17.5, 0.25, 7.01, 9.5]
    typed = pd.DataFrame({"t": [time(17, 30)], "y": [1]})
    for content in (typed.to_parquet(), written(typed.to_excel)):
        assert encode_text(tmp_path, content)[1]["t.hour"] == [17.5]


@pytest.mark.parametrize("labels", [("2011-12", "2012-13"), ("17:30", "59:30"), ("18-24", "25-34")])
def test_what_only_resembles_a_time_stays_a_category(tmp_path, labels):
    columns = encode_text(tmp_path, "c,y\n{},1\n{},2\n".format(*labels))[1]
    assert list(columns) == [f"c={labels[0]}", f"c={labels[1]}", "y"]


def test_a_few_numbers_among_words_are_categories(tmp_path):
    assert encode_text(tmp_path, "c,y\nFall,1\nFall,1\n2,1\n")[1]["c=2"] == [0, 0, 1]


def test_dollars_with_commas_are_thousands(tmp_path):
    assert encode_text(tmp_path, 'x,y\n"$1,250",1\n$3,1\n')[1]["x"] == [1250, 3]


def test_a_workbook_keeps_its_numbers_and_dates_and_names_its_other_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        FRAME[["city"]].to_excel(book, sheet_name="b")
        pd.DataFrame({"x": [1.125], "t": [date(2024, 2, 1)], "y": [2]}).to_excel(
            book, sheet_name="a"
        )
    result = run_ingest(tmp_path, tmp_path / "s", "--target", "y", "--decimal", ",")
    columns = contents(tmp_path / "s")
    assert (columns["x"], columns["t.month"]) == ([1.125], [2]) and "not 'b'" in result["notes"][0]


def test_json_lines_may_omit_keys_and_a_bad_line_is_named(tmp_path):
    text = '{"x": 1.250, "ok": true, "y": 1}\n\n{"y": 2, "ok": false}\n{"x": 3,\n'
    with pytest.raises(ValueError, match=r"row 4: the row is malformed.*row 3, column 'x'"):
        ingest_text(tmp_path, text, "--no-keep-missing")
    columns = ingest_text(tmp_path, text, "--max-dropped", "0.4", "--decimal", ",")[1]
    assert columns == {"x": [1.25, 1.25], "x.missing": [0, 1], "ok": [1, 0], "y": [1, 2]}


def test_json_lines_keep_a_key_that_begins_late(tmp_path):
    n_early = 60_000  # over a MiB
    text = '{"x": 1, "late": null, "y": 1}\n' + '{"x": 1.5, "y": 1.5}\n' * n_early
    columns = ingest_text(tmp_path, text + '{"x": 2, "late": 7, "later": 3, "y": 2}\n')[1]
    for name, value in ("late", 7), ("later", 3):
        assert columns[name][-1] == value
        assert columns[f"{name}.missing"] == [1] * (1 + n_early) + [0]


def test_json_lines_are_parsed_for_their_keys_only_where_they_have_new_ones(tmp_path, monkeypatch):
    usual = '{"a.b": 1, "gap": null, "text": "\\"fake\\": 1, }", "y": 1}\n'
    news = ['{"a-b": 1}', '{"gap" : [1]}', '{"\\"y": 1}', '{"text": "\\\\", "\\u00e9": 1}']
    path = save(tmp_path / "t.jsonl", usual * 60_000 + "\n".join(news))
    parsed, decode = [], json.JSONDecoder.decode
    monkeypatch.setattr(json.JSONDecoder, "decode", lambda *a: parsed.append(a) or decode(*a))
    (table,) = open_tables(path)
    assert table.columns == ["a.b", "gap", "text", "y", "a-b", '"y', "é"]
    assert table.type_of("gap") == pa.list_(pa.string())
    assert len(parsed) == json_lines.BLOCK_BYTES // len(usual) + len(news)


def test_ambiguous_dates_name_the_flag_that_settles_them(tmp_path):
    text = "t,y\n01/01/2024,1\n01/02/2024,2\n"
    with pytest.raises(
        ValueError, match=r"row 3, column 't': '01/02/2024'.*--day-first or --month"
    ):
        ingest_text(tmp_path, text, "--drop-invalid")
    assert ingest_text(tmp_path, text, "--day-first")[1]["t.month"] == [1, 2]
    assert ingest_text(tmp_path, text, "--month-first")[1]["t.month"] == [1, 1]


@pytest.mark.parametrize(
    ("text", "point", "comma"), [("x;y\n1.250;1\n", 1.25, 1250), ('x,y\n"1,250",1\n', 1250, 1.25)]
)
def test_ambiguous_numbers_name_the_flag_that_settles_them(tmp_path, text, point, comma):
    with pytest.raises(ValueError, match=r"row 2, column 'x'.*--decimal"):
        ingest_text(tmp_path, text)
    assert ingest_text(tmp_path, text, "--decimal", ".")[1]["x"] == [point]
    assert ingest_text(tmp_path, text, "--decimal", ",")[1]["x"] == [comma]


def test_a_late_row_settles_the_reading_of_early_ones(tmp_path):
    text = "t;x;y\n" + "01/02/2024;1.250;1\n" * 30 + "13/02/2024;0,5;1\n"
    columns = ingest_in_blocks(tmp_path, text, delimiter=";")[1]
    assert (columns["t.month"], columns["x"]) == ([2] * 31, [1250] * 30 + [0.5])


def test_oddities_far_into_a_file(tmp_path):
    rows = "0.5,1\n" * 60
    text = rows.join(["x,y\n", ",\n", "x,y\n", '"1,000.5",1\n', "nan,1\n", "0x10,1\n", ",1\n", ""])
    flags = "--drop-invalid", "--no-keep-missing"
    result, columns = ingest_in_blocks(tmp_path, text, *flags, rows_a_block=50)
    assert columns["x"] == [0.5] * 180 + [1000.5] + [0.5] * 240
    assert result["rows_dropped"] == 3


@pytest.mark.parametrize("flags", [(), ("--drop-invalid",)])
def test_a_category_that_comes_late_gets_its_column(tmp_path, flags):
    result, columns = ingest_in_blocks(tmp_path, "c,y\n" + "b,1\n" * 40 + "a,2\n", *flags)
    assert columns == {"c=a": [0] * 40 + [1], "c=b": [1] * 40 + [0], "y": [1] * 40 + [2]}
    assert result["dropped"] == {}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_end_anywhere(tmp_path, encoding):
    sizes = TextSizes(head=64, block=61, overrun=64)
    rng = np.random.default_rng(0)
    notes = rng.choice(["é€", "a,b", 'say "hi"', "two\r\nlines", "x\n1,2,3\ny"], 100)
    frame = pd.DataFrame({"x": rng.normal(size=100), "note": notes, "y": range(100)})
    text = frame.to_csv(index=False, lineterminator="\r\n")
    columns = encode_text(tmp_path, text.encode(encoding), sizes)[1]
    assert (columns["x"], columns["y"]) == (list(frame.x), list(range(100)))
    assert columns["note=two\nlines"] == list(notes == "two\r\nlines")
    with pytest.raises(ValueError, match=f"row {text.count(chr(10)) + 1}, column 'x'"):
        encode_text(tmp_path, (text + "oops,é€,1").encode(encoding), sizes)
