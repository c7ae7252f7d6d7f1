"""Gaps, new categories and reading choices: what the flags do, and that they travel."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from table_helpers import (
    contents,
    encode_text,
    ingest_in_blocks,
    ingest_text,
    read_like,
    run_ingest,
    save,
)

from krr_dask.features.encoding import Encoding
from krr_dask.formats.migrations.datasets import fingerprinted_form
from krr_dask.formats.migrations.encodings import upgrade
from krr_dask.tables import ReadOptions, open_dataset
from krr_dask.tables.read.files import list_sources
from krr_dask.tables.table import open_like

STRICT = "--no-keep-missing", "--no-keep-unseen"
UNMARKED_3 = 3 * (1 + 2**-40)  # a gap that no feature marks, where the mean is 3


def test_a_gap_gets_the_mean_and_a_mark_or_a_category_of_its_own(tmp_path):
    text = (
        "x,full,c,t,ok,void,y\n"
        "1,1,a,2024-01-01,true,,1\n"
        ",2,,,,,2\n"
        "5,6,b,2024-03-01,false,NA,3\n"
        "99,99,z,2000-01-01,true,,\n"
    )
    result, columns = ingest_text(tmp_path, text, "--max-dropped", "0.25")
    gap = [0, 1, 0]
    expected = {"x": [1, 3, 5], "x.missing": gap, "full": [1, 2, 6], "ok": [1, 0.5, 0]}
    expected |= {"c=a": [1, 0, 0], "c=b": [0, 0, 1], "c=<missing>": gap, "ok.missing": gap}
    expected |= {"t.year": [2024] * 3, "t.month": [1, 2, 3], "t.day": [1] * 3, "t.hour": [0] * 3}
    assert columns == expected | {"t.weekday": [0, 2, 4], "t.missing": gap, "y": [1, 2, 3]}
    assert result["dropped"] == {"y: missing": 1} and "'void'" in result["notes"][0]

    new = pd.DataFrame({"x": [None], "full": [float("nan")], "c": "b", "t": pd.NaT, "ok": True})
    notes, columns = read_like(tmp_path, new.to_parquet())
    found = [columns[name] for name in ("x", "x.missing", "full", "t.month")]
    assert found == [[3], [1], [UNMARKED_3], [2]]
    assert "'full': it had no gaps in training" in notes
    with pytest.raises(ValueError, match="'five' is not a number"):
        read_like(tmp_path, "x,full,c,t,ok\nfive,1,a,,\n")


def test_a_test_set_may_keep_what_the_training_set_did_not_have(tmp_path):
    ingest_text(tmp_path, "x,c,y\n1,a,1\n5,b,2\n", *STRICT)
    command = save(tmp_path / "test.csv", "x,c,y\n,new,1\n7,b,2\n"), tmp_path / "test"
    with pytest.raises(ValueError, match=r"add: --keep-missing --keep-unseen$"):
        run_ingest(*command, "--like", tmp_path / "s")
    run_ingest(*command, "--like", tmp_path / "s", "--keep-missing", "--keep-unseen")
    expected = {"x": [UNMARKED_3, 7], "c=a": [0, 0], "c=b": [0, 1], "y": [1, 2]}
    assert contents(tmp_path / "test") == expected


def test_keep_unseen_loses_no_late_training_category(tmp_path):
    columns = ingest_in_blocks(tmp_path, "c,y\n" + "b,1\n" * 39 + "a,2\n", "--keep-unseen")[1]
    assert columns["c=a"] == [0] * 39 + [1]
    notes, columns = read_like(tmp_path, "c\nnew\na\n")
    assert columns == {"c=a": [0, 1], "c=b": [0, 0]} and "such as 'new'" in notes


@pytest.mark.parametrize("flags", ["--min-category-rows 2", "--keep-unseen --max-categories 2"])
def test_rare_categories_are_pooled_with_new_ones(tmp_path, flags):
    columns = ingest_text(tmp_path, "c,y\n" + ",1\n".join("aabbcd") + ",1\n", *flags.split())[1]
    assert list(columns) == ["c=a", "c=b", "c=<other>", "y"]
    assert columns["c=<other>"] == [0, 0, 0, 0, 1, 1]
    assert read_like(tmp_path, "c\nc\nnew\nb\n")[1]["c=<other>"] == [1, 1, 0]


def test_the_texts_that_are_counted_are_limited(tmp_path):
    text = "c,x,y\na,1,1\nb,1,1\nc,1,1\nd,1,1\n"
    with pytest.raises(ValueError, match=r"more than 3 different.*add: --exclude c$"):
        encode_text(tmp_path, text, max_categories=2, max_levels=3)


def test_spellings_of_one_category_are_one(tmp_path):
    text = "c,y\nNorth end,1\nnorth end,1\nNorth\u00a0end,1\nNorth end\u00a0,1\nSouth,1\n"
    result, columns = ingest_text(tmp_path, text)
    assert columns == {"c=North end": [1, 1, 1, 1, 0], "c=South": [0, 0, 0, 0, 1], "y": [1] * 5}
    assert "is read as 'North end'" in result["notes"][0]
    assert read_like(tmp_path, "c\nSOUTH\n")[1]["c=South"] == [1]
    assert encode_text(tmp_path, "c,y\nAa,1\naa,2\n", categorical=["c"])[1]["c=aa"] == [0, 1]


def test_one_refusal_lists_every_problem_and_its_flags_settle_them(tmp_path):
    table = pd.DataFrame({"gap": ["", *"1234"] * 8, "mark": [*"12?-"] * 10, "void": ""})
    table["shop"] = ["NA", *"a" * 20, *"bcdefghijklmnopqrst"]
    table["name"] = [f"n{k}" for k in range(40)]
    table["rooms"], table["y"] = ["1", "2", "3", "4+"] * 10, ["", *range(39)]
    text = table.to_csv(index=False) + "1,2\n"
    with pytest.raises(ValueError, match="There are 5 problems") as refused:
        ingest_text(tmp_path, text, "--max-categories", "5", *STRICT)
    told, _, flags = str(refused.value).partition("To go on, add: ")
    assert re.search(r"row 2, column 'gap'.* 8 of 41 rows, and also in 'mark', 'shop', 'y'", told)
    assert told.index("--keep-missing") < told.rindex("--drop-invalid") and "\n" not in told
    result, columns = ingest_text(
        tmp_path, text, "--max-categories", "5", *STRICT, *shlex.split(flags)
    )
    assert result["dropped"] == {"malformed row": 1, "y: missing": 1}
    assert columns["mark.missing"][:4] == [0, 1, 1, 0] and sum(columns["rooms=4+"]) == 10
    assert sum(columns["shop=<other>"]) == 19 and not any("name" in name for name in columns)

    with pytest.raises(ValueError, match="Only the first 41 rows were checked"):
        encode_text(tmp_path, text, max_audited_rows=10, keep_missing=False, keep_unseen=False)


def test_doubts_and_gaps_are_listed_together(tmp_path):
    with pytest.raises(ValueError, match="3 problems") as refused:
        ingest_text(tmp_path, "t;x;y\n01/02/2024;1.250;1\n;1.250;1\n", *STRICT)
    assert list(refused.value.flags) == [
        "(--day-first or --month-first)",
        "--keep-missing",
        "(--decimal . or --decimal ,)",
    ]


def test_dropping_much_warns_and_a_limit_fails(tmp_path, caplog):
    text = "x,y\n" + "1,1\n" * 20 + "1,\n"
    assert not ingest_text(tmp_path, text, "--max-dropped", "5%")[0]["notes"]
    text = "x,y\n1,1\n" + "1,\n" * 49
    with pytest.raises(ValueError, match=r"49 of 50 rows \(98%\).*is 0.5: y: missing \(49\)"):
        ingest_text(tmp_path, text, "--drop-invalid", "--max-dropped", "0.5")
    assert len(open_dataset(tmp_path / "s").X) == 20
    result = ingest_text(tmp_path, text, "--max-dropped", "1")[0]
    assert "(98%)" in result["notes"][0] and "(98%)" in caplog.text


def test_reading_choices_travel_with_the_dataset(tmp_path):
    text = "t:x:город:y\n01/02/2024:1.250:Тула:1\n01/02/2024:-999:Тула:2\n"
    flags = "--day-first --decimal , --missing=-999 --keep-missing --encoding cp1251 --delimiter :"
    ingest_text(tmp_path, text.encode("cp1251"), *flags.split())
    run_ingest(tmp_path / "t.csv", tmp_path / "again", "--like", tmp_path / "s")
    assert open_dataset(tmp_path / "again").fingerprint == open_dataset(tmp_path / "s").fingerprint
    # The code page and the delimiter give way to what a file shows.
    for content in (text.encode("cp1251"), text.replace(":", "\t").encode("utf-8-sig")):
        columns = read_like(tmp_path, content)[1]
        assert (columns["t.month"], columns["x"]) == ([2, 2], [1250, 1250])
        assert (columns["x.missing"], columns["город=Тула"]) == ([0, 1], [1, 1])
    changed = (text + "01/02/2024:?:Тула:2\n").encode("cp1251")
    columns = read_like(tmp_path, changed, day_first=False, decimal=".", missing=("?",))[1]
    assert (columns["t.month"][0], columns["x"][0], columns["x.missing"]) == (1, 1.25, [0, 1, 1])


def test_dates_that_do_not_show_their_order_follow_the_training_dates(tmp_path):
    ingest_text(tmp_path, "t,y\n13/02/2024,1\n")
    notes, columns = read_like(tmp_path, "t\n01/02/2024\n")
    assert columns["t.month"] == [2] and "day first like the training dates" in notes
    assert read_like(tmp_path, "t\n01/02/2024\n01/13/2024\n")[1]["t.month"] == [1, 1]
    with pytest.raises(ValueError, match="--day-first"):
        read_like(tmp_path, "t\n01/02/2024\n01/13/2024\n13/01/2024\n")


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_file_without_a_header(tmp_path, delimiter):
    def table(text):
        return text.replace(",", delimiter).replace(".", "," if delimiter == ";" else ".")

    text = table("7,1.5,a,0\n8,2.5,b,0\n")
    flags = "--no-header", "--exclude", "column_4"
    columns = ingest_text(tmp_path, text, *flags, target="column_1")[1]
    features = {"column_2": [1.5, 2.5], "column_3=a": [1, 0], "column_3=b": [0, 1]}
    assert columns == features | {"y": [7, 8]} and read_like(tmp_path, text)[1] == features
    notes, columns = read_like(tmp_path, table("1.5,a,0\n2.5,b,0\n"))
    assert columns == features and "the target, is taken to be absent" in notes
    with pytest.raises(ValueError, match="5 fields in a row, and the training files had 4"):
        read_like(tmp_path, table("1,7,1.5,a,0\n"))


def test_times_with_and_without_an_offset_are_read_on_the_training_clock(tmp_path):
    plain = pd.DataFrame({"t": pd.to_datetime(["2024-03-15 17:30"])})
    zoned = plain.assign(t=plain.t.dt.tz_localize("Etc/GMT-2"))
    without_offsets = (plain.to_parquet(), plain.to_csv(), "t\n15.03.2024 17:30\n")
    with_offsets = (zoned.to_parquet(), zoned.to_csv(), "t\n15.03.2024 17:30 +0200\n")
    ingest_text(tmp_path, "t,y\n2024-03-15 17:30+02:00,1\n")
    for content in (*without_offsets, *with_offsets):
        assert read_like(tmp_path, content)[1]["t.hour"] == [17.5]
    ingest_text(tmp_path, "t,y\n2024-03-15 17:30,1\n")
    for content in with_offsets:
        with pytest.raises(ValueError, match="The training times had no zone"):
            read_like(tmp_path, content)
    ingest_text(tmp_path, "t,y\n2024-03-15 17:30Z,1\n")
    for content in without_offsets:
        assert "offset from UTC" in read_like(tmp_path, content)[0]


def test_excel_day_numbers_in_a_column_of_dates_are_dates(tmp_path):
    assert ingest_text(tmp_path, "t,y\n2024-01-20,1\n45366,1\n45367,1\n")[1]["t.day"] == [
        20,
        15,
        16,
    ]
    for content in ("t;x\n45366,75;1\n", pd.DataFrame({"t": [45366.75]}).to_parquet()):
        notes, columns = read_like(tmp_path, content)
        assert list(columns.values()) == [[2024], [3], [15], [4], [18]] and "Excel" in notes
    assert read_like(tmp_path, "t\n20240315\n")[1]["t.day"] == [15]
    with pytest.raises(ValueError, match="'2024' is not a timestamp"):
        read_like(tmp_path, "t\n2024\n")


def test_numbers_are_not_taken_for_times_of_day(tmp_path):
    ingest_text(tmp_path, "t,y\n17:30,1\n")
    with pytest.raises(ValueError, match=r"'17\.50' is not a time of day"):
        read_like(tmp_path, "t\n17.50\n")


def test_percentages_that_lost_their_sign(tmp_path):
    ingest_text(tmp_path, "x,y\n12%,1\n")
    assert read_like(tmp_path, "x\n0.12\n")[1] == {"x": [0.12]}
    with pytest.raises(ValueError, match=r"'12' is not a number.* in %"):
        read_like(tmp_path, "x\n12\n")


@pytest.mark.parametrize(
    ("name", "values", "warning"),
    [
        ("n", range(1, 11), "--exclude"),
        ("ordered_on", [45366, 45367], "Excel's day numbers"),
        ("c", "a?", "--missing"),
        ("c", ["a", "Total", "b", "Total"], None),
        ("year", range(2000, 2010), None),
        ("paid", [45366, 45367], None),
    ],
)
def test_what_should_not_be_learned_from_is_warned_of(tmp_path, name, values, warning):
    notes = encode_text(tmp_path, f"{name},y\n" + "".join(f"{value},1\n" for value in values))[0]
    assert [warning in note for note in notes] == [True] * bool(warning)


def test_a_row_of_totals_is_found_even_by_a_column_that_is_not_used(tmp_path):
    text = ",x,y\na,1,2\nb,3,4\nGrand Total,4,6\n\n"
    result, columns = ingest_text(tmp_path, text)
    assert columns == {"x": [1, 3], "y": [2, 4]} and result["dropped"] == {"a row of totals": 1}


@pytest.mark.parametrize(
    ("value", "flag", "version"),
    [
        ("a", "--drop-invalid", 1),
        ("2024-03-15", "--drop-invalid", 1),
        ("17:30", "--drop-invalid", 2),
    ]
    + [("a", flag, 2) for flag in ("--keep-unseen", "--day-first")],
)
def test_the_newest_version_is_written_and_the_oldest_is_hashed(tmp_path, value, flag, version):
    ingest_text(tmp_path, f"x,y\n{value},1\n", *STRICT, flag)
    encoding = replace(open_dataset(tmp_path / "s").encoding, is_pinned=False)
    assert encoding.to_dict()["version"] == 5
    assert Encoding.from_dict(upgrade(encoding.to_dict())) == encoding
    assert fingerprinted_form(encoding)["version"] == version


def test_a_stored_encoding_of_version_2(tmp_path):
    stored = json.loads((Path(__file__).parents[1] / "fixtures/encoding-v2.json").read_text())
    encoding = Encoding.from_dict(upgrade(stored))
    text = "-999;07:30;rare;12,5%;1\n1.250;;a;50%;\n"
    tables = open_like(encoding, list_sources(save(tmp_path / "t.csv", text)), ReadOptions())
    (batch,) = encoding.encode(tables)
    assert batch.X.tolist() == [[2, 1, 7.5, 0, 1, 0.125], [1250, 0, 12, 1, 0, 0.5]]
    assert encoding.to_dict() == stored | {"version": 5, "is_pinned": False}
