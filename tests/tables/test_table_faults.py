"""Bad input stops the ingest with its place and cause, or is dropped and counted."""

import gzip

import pandas as pd
import pytest
from table_helpers import ingest_text, run_ingest, save

BAD_ROWS = {
    "empty": (",b,2", "column 'x': the value is missing", "x: missing"),
    "NA": ("NA,b,2", "column 'x': 'NA' is a missing value", "x: missing"),
    "no target": ("2,b,", "column 'y': the value is missing", "y: missing"),
    "no category": ("2,,2", "column 'c': the value is missing", "c: missing"),
    "text": ("two,b,2", "column 'x': 'two' is not a number", "x: not a number"),
    "infinite": ("inf,b,2", "column 'x': 'inf' is not a number", "x: not a number"),
    "overflow": ("1e999,b,2", "column 'x': '1e999' is not a number", "x: not a number"),
    "short": ("2,b", "ends before column 'y'", "malformed row"),
    "long": ("2,5,b,2", "4 fields and goes on after the last column 'y'", "malformed row"),
    "open quote": ('2,"b,2', "a quote is not closed", "malformed row"),
}


@pytest.mark.parametrize("fault", BAD_ROWS)
def test_bad_row_is_named_or_dropped(tmp_path, fault):
    row, message, reason = BAD_ROWS[fault]
    text = f'Title\nx,c,y\n1,a,1\n\n{row}\n3,a,3\n4,"a",4\n'
    with pytest.raises(ValueError, match=rf"t\.csv, row 5\b.*{message}.*--drop-invalid"):
        ingest_text(tmp_path, text, "--no-keep-missing")
    assert not (tmp_path / "s").exists()
    result, columns = ingest_text(tmp_path, text, "--no-keep-missing", "--max-dropped", "0.25")
    assert columns == {"x": [1, 3, 4], "c=a": [1, 1, 1], "y": [1, 3, 4]}
    assert (result["rows"], result["rows_dropped"], result["dropped"]) == (3, 1, {reason: 1})


@pytest.mark.parametrize(
    "text",
    [
        "x,y,note\n1,2,\n1,5,2,\n3,4,\n",
        "x,y,note\n1,2,7,\n1,7,\n3,4,7,\n",
        "x,y,note\n\n4,1,2,7\n1,3,4,7\n",
    ],
    ids=["extra field before an empty one", "lost field before a trailing one", "decimal commas"],
)
def test_no_column_shifts(tmp_path, text):
    with pytest.raises(ValueError, match="row 3: the row is malformed"):
        ingest_text(tmp_path, text, "--features", "x")


def test_a_parquet_null_is_named(tmp_path):
    pd.DataFrame({"x": [1, None], "y": [1, 2]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match=r"t\.parquet, row 2, column 'x': the value is missing"):
        run_ingest(tmp_path / "t.parquet", tmp_path / "s", "--target", "y", "--no-keep-missing")


REFUSED = {
    "empty file": ("", [], "is empty"),
    "no rows": ("x,y\n", [], "no rows"),
    "binary": (b"GIF89a\0\0\1", [], "neither CSV"),
    "binary, and no UTF-8": (b"\x89PNG\0\0\1", [], "line 1: .*If it is a text file"),
    "cut gzip": (gzip.compress(b"x,y\n" + b"1,2\n" * 99)[:-9], [], r"Cannot read .*t\.csv"),
    "cut parquet": (b"PAR1\x15\0\0\0", [], r"Cannot read .*t\.csv"),
    "misspelt": ("area,y\n1,2\n", ["--features", "aera"], "no column 'aera'. Did you mean 'area'"),
    "no target": ("a,b\n1,2\n", [], "no column 'y'.*'a', 'b'"),
    "target as feature": ("x,y\n1,2\n", ["--features", "x,Y"], "cannot also be"),
    "only the target": ("y\n1\n", [], "no column to use"),
    "two of a name": ("x,x,y\n1,2,3\n", [], "2 columns named 'x'"),
    "empty column": (
        "x,z,y\n1,,2\n",
        ["--no-keep-missing"],
        "no row has a value in 'z'.*--exclude",
    ),
    "no valid row": (
        "x,y\n1,\n,2\n",
        ["--drop-invalid", "--no-keep-missing"],
        r"No row is valid: .*missing \(1\)",
    ),
    "currencies": ("x,y\n$5,1\n$7,2\n€7,2\n", [], r"'€7' is not a number.* in \$"),
    "a stray percent": ("x,y\n5,1\n6,1\n7%,2\n", [], "'7%' is not a number"),
    "a lost percent": ("x,y\n5%,1\n6%,1\n7,2\n", [], "'7' is not a number.* in %"),
    "a word": ("x,y\nT,1\n1,1\n2,1\n", [], "add: --missing T$"),
    "a word, and no gaps": ("x,y\nT,1\n1,1\n2,1\n", ["--no-keep-missing"], "T --keep-missing$"),
    "many bad rows": ("x,y\n1,2\n3\n4,5\n", [], "add: --max-dropped 0.34$"),
    "no header": ("1.5,2\n2.5,3\n", [], "no column 'y'.*--no-header"),
    "JSON array": ('[{"x": 1, "y": 2}]', [], "one object to a line"),
    "nested": ('{"x": 1, "z": [1], "y": 2}', [], "not one value per row.*add: --exclude z$"),
    "share": ("x,y\n1,2\n", ["--max-dropped", "5"], "a share from 0 to 1"),
    "mostly unknown": (
        "x,y\n" + "unknown,1\n" * 9 + "1,1\n2,1\n",
        ["--no-keep-missing"],
        "'unknown' is a missing",
    ),
    "no such day": ("t,y\n2023-02-28,1\n2023-02-29,1\n", [], "row 3.*not a timestamp"),
    "both date orders": ("t,y\n13/01/2024,1\n01/13/2024,1\n", [], "--day-first"),
    "year first or last": ("t,y\n24-01-15,1\n", [], "--day-first"),
    "dated target": ("x,y\n1,2024-01-01\n", [], "is a timestamp"),
    "categories": (
        "c,y\na,1\nb,1\nc,1\n",
        ["--max-categories", "2", "--no-keep-unseen"],
        "more than 2 .*--max-cat",
    ),
    "code page": ("x,y\n1,2\n", ["--encoding", "klingon"], "not a known text encoding"),
    "options": ("x,y\n1,2\n", ["--storage-options", "{secret"], "^[^{]*must be a JSON object"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusal_is_one_line_that_names_the_cause(tmp_path, case):
    content, flags, message = REFUSED[case]
    with pytest.raises((ValueError, OSError), match=message) as refusal:
        ingest_text(tmp_path, content, *flags)
    assert "\n" not in str(refusal.value)
    assert not (tmp_path / "s").exists()


def test_sources_must_exist_and_differ(tmp_path):
    file = save(tmp_path / "t[1].csv", "x,y\n1,2\n")
    assert run_ingest(file, tmp_path / "s", "--target", "y")["rows"] == 1
    with pytest.raises(FileNotFoundError, match=r"\*\.tsv: no such file"):
        run_ingest(file, tmp_path / "*.tsv", tmp_path / "s", "--target", "y")
    with pytest.raises(ValueError, match="given twice"):
        run_ingest(file, tmp_path / "*.csv", tmp_path / "s", "--target", "y")


def test_missing_words_can_be_replaced(tmp_path):
    text = "country,x,y\nNA,1,1\nDE,-999.0,2\nDE,3,3\n"
    with pytest.raises(ValueError, match=r"'NA' is a missing value.*--missing"):
        ingest_text(tmp_path, text, "--no-keep-missing")
    columns = ingest_text(tmp_path, text, "--missing=-999")[1]
    assert (columns["country=NA"], columns["x.missing"]) == ([1, 0, 0], [0, 1, 0])
