"""Commands and jobs that name no kernel."""

import json
from pathlib import Path

import numpy as np
import pytest

from commands import blank_figures, sales  # noqa: F401
from krr_dask import KRR, load
from krr_dask.jobs.fitting import make_estimator
from krr_dask.jobs.ledger import FILE, digest
from krr_dask.tables import open_dataset

JOB = """
ingest = {sources = "sales.csv", target = "price", exclude = "id"}
publish.model = "model"
"""


@pytest.fixture
def small(krr):
    sales(80).to_csv("sales.csv", index=False)


@pytest.mark.parametrize("has_classes", [False, True])
@pytest.mark.parametrize(
    ("settings", "kernel"),
    [
        ({}, "auto"),
        ({"alpha": 0.1, "standardize": False, "tune": False}, "auto"),
        ({"bandwidth": 2}, "rbf"),
        ({"bandwidth": "median"}, "rbf"),
        ({"tune": True}, "rbf"),
        ({"tune": True, "kernel": "matern32"}, "matern32"),
        ({"preset": "mnist", "bandwidth": 2}, "laplacian"),
    ],
    ids=str,
)
def test_the_kernel_that_settings_mean(settings, kernel, has_classes):
    assert make_estimator(settings, 100, has_classes).kernel == kernel


def test_the_command_learns_the_kernel_unless_it_has_a_bandwidth(krr, small):
    krr("ingest sales.csv data --target price --exclude id")
    krr("fit data model")
    assert load("model").kernel == load("model").plan_.kernel == "auto"

    assert krr("fit data model --bandwidth 2")["kernel"] == "rbf"
    data = open_dataset("data")
    expected = KRR("rbf", 2.0, random_state=0).fit(data.X, data.y)
    np.testing.assert_allclose(load("model").dual_coef_, expected.dual_coef_)

    assert "takes no bandwidth" in krr("fit data model --kernel auto --bandwidth 2", code=1)
    assert "needs no search" in krr("fit data model --kernel auto --tune", code=1)


def test_a_report_calls_a_bandwidth_from_python_the_rbf_kernel(krr, small):
    table = sales(80)
    KRR(bandwidth=2.0).fit(table[["size"]], table["price"]).save("model")
    krr("evaluate model sales.csv --target price")
    page = Path("report.html").read_text()
    assert "<td>rbf</td>" in page and "Bandwidth" in page


@pytest.mark.parametrize(
    ("key", "kernel", "feature"),
    [("", "auto", "shop.code"), ("model.bandwidth = 2", "rbf", "shop=north")],
)
def test_a_job_ingests_for_the_kernel_that_it_means(krr, small, key, kernel, feature):
    Path("job.toml").write_text(JOB + key)
    assert krr("run job.toml")["published"]
    assert load("model").kernel == kernel
    assert feature in open_dataset("job.run/dataset.zarr").feature_names


def test_a_fit_under_the_old_default_is_not_taken_for_finished(krr, small):
    krr("ingest sales.csv data --target price --exclude id")
    job = 'dataset = "data"\npublish = {model = "model", max_regression = inf}\n'
    Path("job.toml").write_text(job + 'model.kernel = "rbf"')
    krr("run job.toml")
    ledger = json.loads(Path("job.run", FILE).read_text())
    train, _ = ledger["stages"]["split"]["outputs"]
    assert ledger["stages"]["fit"]["inputs"] == digest(({"kernel": "rbf"}, train))
    ledger["stages"]["fit"]["inputs"] = digest(({}, train))  # as if it had named no kernel
    Path("job.run", FILE).write_text(json.dumps(ledger))

    Path("job.toml").write_text(job)
    assert krr("run job.toml")["stages"]["fit"] == "done"
    assert load("model").kernel == "auto"
    assert load("job.run/versions/1/model.zarr").kernel == "rbf"

    Path("job.toml").write_text(job + 'model.kernel = "auto"')
    assert krr("run job.toml")["stages"]["fit"] == "skipped"
