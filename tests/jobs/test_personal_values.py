"""Reports and profiles give away no one's values, and commands print no URL's query."""

import functools
import http.server
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import blank_figures  # noqa: F401
from krr_dask.features.encoding import Encoding
from krr_dask.features.profile import ColumnProfile, DriftWatch, profile_of

JOB = """
ingest = {{sources = "{source}", target = "{target}", features = {features}}}
model.kernel = "{kernel}"
publish = {{model = "model", report = "report.html"}}
predict = {{sources = "{source}", output = "out.csv"}}
"""


def staff():
    rng = np.random.default_rng(0)
    people = np.arange(240) % 24
    table = pd.DataFrame({"who": [f"Person {k}" for k in people], "hours": rng.normal(size=240)})
    table["unit"] = rng.choice(["Sales", "Legal"], 240)
    table.loc[people == 0, "unit"] = "Person's own unit"
    pay = 9 * rng.normal(size=24)[people] + 9 * (table["unit"] == "Sales") + table["hours"]
    return table.assign(pay=pay)


def run_job(krr, target, features, kernel="rbf", source="staff.csv", code=0):
    staff().to_csv("staff.csv", index=False)
    given = {"target": target, "features": features, "kernel": kernel, "source": source}
    Path("job.toml").write_text(JOB.format(**given))
    return krr("run job.toml --verbose", code=code)


@pytest.mark.parametrize("kernel", ["rbf", pytest.param("auto", marks=pytest.mark.soak)])
def test_a_report_names_only_levels_that_many_rows_share(krr, kernel):
    run_job(krr, "pay", ["who", "unit", "hours"], kernel)
    krr("evaluate model staff.csv --report later.html")
    for path in ("report.html", "later.html"):
        page = Path(path).read_text()
        assert "Person" not in page and "Effect of who" in page
        assert "<th>Sales</th>" in page and "<th>Legal</th>" in page


@pytest.mark.parametrize(("target", "named"), [("who", "(class "), ("unit", "Sales")])
def test_a_report_names_only_classes_that_many_rows_share(krr, target, named):
    run_job(krr, target, ["pay", "hours"])
    page = Path("report.html").read_text()
    assert "Person" not in page and f"<th>{named}" in page


@pytest.mark.parametrize("n_rows", [3, 25, 2000])
def test_a_profile_holds_only_values_that_many_rows_share(n_rows):
    rng = np.random.default_rng(0)
    ids, pay = rng.integers(10**8, 10**9, n_rows), rng.lognormal(10, 1, n_rows)
    bonus = np.where(np.arange(n_rows) < 2, pay, 0)
    X, encoding = np.c_[ids, pay, bonus], Encoding.of_numbers(["id", "pay", "bonus"])
    profile = profile_of(encoding, X, X.min(axis=0), X.max(axis=0))
    for stored, values in zip(profile["columns"], X.T, strict=True):
        column = ColumnProfile(*stored)
        assert {column.low, column.high, *column.cuts} & set(values) <= {0}
    watch = DriftWatch(encoding, profile)
    watch.add(X, {})
    assert watch.summary() == []


def test_a_bare_query_is_neither_printed_nor_stored(krr, tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        site = f"http://127.0.0.1:{server.server_port}"
        told = [run_job(krr, "pay", ["hours"], source=f"{site}/staff.csv?hunter2"), krr.log]
        told += [run_job(krr, "absent", ["hours"], source=f"{site}/staff.csv?hunter2", code=1)]
        told += [run_job(krr, "pay", ["hours"], source=f"{site}/absent.csv?hunter2", code=1)]
        server.shutdown()
    Path("job.toml").unlink()
    assert "hunter2" not in str(told) and f"{site}/absent.csv" in told[-1]
    assert not any(b"hunter2" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())
