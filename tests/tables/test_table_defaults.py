"""With no flags, an ingest takes what is normal, and learns from nothing that would mislead."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_helpers import contents, ingest_text, read_like, run_ingest, save

from krr_dask.jobs.job_file import load_job
from krr_dask.tables import ingest, open_dataset
from krr_dask.tables.read.arrow_files import BLOCK_CELLS
from krr_dask.tables.table import Table

BLOCK_ROWS = BLOCK_CELLS // 8  # of a narrow Parquet file


def houses(n=40):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"town": rng.choice(["a", "b"], n), "area": rng.uniform(40, 200, n)})
    return table.assign(y=3 * table["area"] + rng.normal(0, 5, n)).round(2)


def test_gaps_and_new_levels_are_normal(tmp_path):
    columns = ingest_text(tmp_path, "x,c,y\n1,a,1\n,b,2\n5,a,3\n?,b,4\n#DIV/0!,b,5\n")[1]
    assert (columns["x"], columns["x.missing"]) == ([1, 3, 5, 3, 3], [0, 1, 0, 1, 1])
    new = read_like(tmp_path, "x,c\n,new\n")[1]
    assert new == {"x": [3], "x.missing": [1], "c=a": [0], "c=b": [0]}


def test_python_has_the_commands_defaults(tmp_path):
    result = ingest_text(tmp_path, "x,c,y\n1,a,1\n,b,2\n5,a,3\n")[0]
    again = ingest(tmp_path / "t.csv", tmp_path / "again", target="y")
    assert again["fingerprint"] == result["fingerprint"]
    with pytest.raises(ValueError, match="row 3, column 'x': the value is missing"):
        ingest(tmp_path / "t.csv", tmp_path / "again", target="y", keep_missing=False)


@pytest.mark.parametrize("coding", [(), ("--code-categories",)])
def test_the_flags_make_them_errors_in_later_tables_too(tmp_path, coding):
    ingest_text(tmp_path, "x,c,y\n1,a,1\n2,b,2\n", "--no-keep-missing", "--no-keep-unseen", *coding)
    with pytest.raises(ValueError, match="'x': the value is missing"):
        read_like(tmp_path, "x,c\n,a\n")
    with pytest.raises(ValueError, match="'new' is an unseen category"):
        read_like(tmp_path, "x,c\n1,new\n")


def test_predict_follows_the_model_unless_a_flag_overrules_it(krr):
    Path("new.csv").write_text("size,shop\n,north\n1,east\n")
    krr("ingest sales.csv data.zarr --target price")
    krr("fit data.zarr model.zarr --kernel rbf")
    assert krr("predict model.zarr new.csv out.csv")["rows_without_prediction"] == 0
    for flag, cause in (("--no-keep-missing", "is missing"), ("--no-keep-unseen", "'east' is an")):
        assert cause in krr("predict model.zarr new.csv out.csv", flag, code=1)


def test_a_row_number_is_left_out(tmp_path):
    table = houses().sort_values("y").assign(row_id=range(5000, 5040))
    result = ingest_text(tmp_path, table.to_csv(index=False))[0]
    assert result["features"] == ["town=a", "town=b", "area"] and "'row_id'" in result["notes"][0]


@pytest.fixture
def rows_read(monkeypatch):
    counts, convert = [], Table.convert

    def counting(table, request):
        for batch in convert(table, request):
            counts.append(len(batch.valid))
            yield batch

    monkeypatch.setattr(Table, "convert", counting)
    return counts


def test_a_clean_table_is_read_once_and_its_gaps_get_the_mean_of_all_rows(tmp_path, rows_read):
    x = np.arange(6.0 * BLOCK_ROWS) / 2
    ingest_text(tmp_path, pd.DataFrame({"x": x, "y": x}).to_parquet())
    assert len(x) < sum(rows_read) < 1.5 * len(x)
    assert open_dataset(tmp_path / "s").encoding.features[0].fill == (x.mean(),)


@pytest.mark.parametrize("flags", [(), ("--drop-invalid",)])
def test_a_gap_that_comes_late_gets_its_mark(tmp_path, flags):
    x = np.r_[np.full(2 * BLOCK_ROWS, 2.0), np.nan]
    result, columns = ingest_text(tmp_path, pd.DataFrame({"x": x, "y": 1}).to_parquet(), *flags)
    assert (columns["x"][-1], sum(columns["x.missing"]), result["dropped"]) == (2, 1, {})


@pytest.mark.parametrize(
    ("column", "value", "flags"), [("area", "1e999", ["--drop-invalid"]), ("y", "", [])]
)
def test_losing_over_a_twentieth_of_the_rows_takes_max_dropped(tmp_path, column, value, flags):
    def spoiled(n_rows):
        table = houses().astype(str)
        table.loc[: n_rows - 1, column] = value
        return table.to_csv(index=False)

    assert ingest_text(tmp_path, spoiled(2), *flags)[0]["rows"] == 38
    with pytest.raises(ValueError, match=r"36 of 40 rows \(90%\).*--max-dropped is 0.05"):
        ingest_text(tmp_path, spoiled(36), *flags)
    assert len(open_dataset(tmp_path / "s").X) == 38
    assert ingest_text(tmp_path, spoiled(36), "--max-dropped", "0.9")[0]["rows"] == 4


def test_a_score_needs_nearly_all_rows_but_a_prediction_does_not(krr):
    krr("ingest sales.csv data.zarr --target price")
    krr("fit data.zarr model.zarr --kernel rbf")
    Path("new.csv").write_text("size,shop,price\n1,north,13\nlarge,north,9\n")
    assert "(50%)" in krr("evaluate model.zarr new.csv --no-report --drop-invalid", code=1)
    assert krr("predict model.zarr new.csv out.csv --keep-invalid")["rows_without_prediction"] == 1


@pytest.mark.parametrize("label", ["Total", "Итого", "All 40 houses", None])
@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_a_last_row_of_totals_is_not_learned_from(tmp_path, label, form):
    table = houses()
    clean = ingest_text(tmp_path, table.to_csv(index=False))[1]
    totals = pd.DataFrame([{"town": label, "area": table["area"].sum(), "y": table["y"].sum()}])
    result, columns = ingest_text(tmp_path, getattr(pd.concat([table, totals]), form)(index=False))
    assert columns == clean and result["dropped"] == {"a row of totals": 1}


def test_the_word_total_does_not_hide_an_id(tmp_path):
    text = houses().to_csv(index_label="order_id") + "Total,,1,1\n"
    assert ingest_text(tmp_path, text)[0]["features"] == ["town=a", "town=b", "area"]


def test_a_large_last_row_that_is_no_sum_stays(tmp_path):
    table = houses()
    table.loc[40] = "a", 0.99 * table["area"].sum(), 1.01 * table["y"].sum()
    assert ingest_text(tmp_path, table.to_csv(index=False))[0]["rows"] == 41


def test_totals_are_found_across_blocks_and_in_each_file(tmp_path):
    values = np.arange(BLOCK_ROWS) % 7 + 0.5
    table = pd.DataFrame({"x": np.r_[values, values.sum()], "y": 1})
    for name in "ab":
        save(tmp_path / "in" / f"{name}.parquet", table.to_parquet())
    result = run_ingest(tmp_path / "in", tmp_path / "s", "--target", "y")
    assert result["dropped"] == {"a row of totals": 2} and max(contents(tmp_path / "s")["x"]) == 6.5


JOB = '[ingest]\nsources = "Łódź.xlsx"\ntarget = "y"\nsheet = "b"\n[publish]\nmodel = "m"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_job_file_is_utf8_or_has_a_mark(tmp_path, encoding):
    job = load_job(str(save(tmp_path / "job.toml", JOB.encode(encoding)))).given()
    assert job["ingest"] == {"sources": [str(tmp_path / "Łódź.xlsx")], "target": "y", "sheet": "b"}


def test_a_job_file_in_a_code_page_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        load_job(str(save(tmp_path / "job.toml", JOB.encode("cp1250"))))
