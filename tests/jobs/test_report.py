"""The figures that the report prints, against the estimators' methods and scikit-learn."""

import base64
import re
import shutil
from collections import Counter
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import LinearRegression

from commands import blank_figures, features, sales  # noqa: F401
from krr_dask import KRR, KRRClassifier, load
from krr_dask.jobs import report
from krr_dask.jobs.evaluation import evaluate, evaluate_tables
from krr_dask.jobs.intake import Intake
from krr_dask.jobs.job_file import load_job
from krr_dask.jobs.report.classes import classification_panels
from krr_dask.jobs.report.errors import coverage_panel
from krr_dask.jobs.report.panels import TEMPLATES, BarChart, Panel, Plot, TextTable
from krr_dask.tables import open_dataset, write_dataset

ROOT = Path(__file__).parents[2]
NAMES = ["size", "north", "south", "<i>süd"]
TRAIN, TEST = sales(80), sales(60, seed=1)
X, X_test = (pd.DataFrame(features(table), columns=NAMES) for table in (TRAIN, TEST))


def page(path="report.html"):
    text = Path(path).read_text()
    assert "<i>" not in text
    return " ".join(unescape(re.sub("<[^>]*>", " ", text)).split())


def html(panel):
    return TEMPLATES.get_template("panel.html").render(panel=panel)


def figure(after, text):
    return float(re.search(re.escape(after) + r" ([\d.e-]+)", text)[1])


def test_a_regressor_on_a_sample_of_rows_whose_columns_come_in_another_order(krr, configure):
    configure(chunk_size=8)  # a batch for each of the dataset's chunks
    (model := KRR("matern32", alpha=0.01).fit(X, TRAIN["price"])).save("model")
    rows = X_test[NAMES[::-1]].to_numpy(), TEST["price"].to_numpy()
    write_dataset("test.zarr", [rows], feature_names=NAMES[::-1], chunk_rows=25)
    X_test.assign(price=TEST["price"]).to_csv("test.csv", index=False)
    krr("evaluate model test.zarr")
    text, actual = page(), TEST["price"]
    for name, predicted in {
        "This model": model.predict(X_test),
        "The mean": np.full(60, TRAIN["price"].mean()),
        "A linear model (ridge)": LinearRegression().fit(X, TRAIN["price"]).predict(X_test),
    }.items():
        rmse = metrics.root_mean_squared_error(actual, predicted)
        assert figure(name, text) == pytest.approx(rmse, rel=0.03 if "linear" in name else 1e-3)
    held = actual.between(*model.predict_interval(X_test).T).mean()
    assert f"The 90% intervals held {held:.1%} of the targets of 60" in text
    scale = model.bandwidth_ * X["size"].std(ddof=0)
    assert f"size {scale:.3g}" in text and "did not learn its kernel" in text

    model = load("model")
    for path, evaluation in {
        "report.html": evaluate(model, open_dataset("test.zarr"), max_sample=20),
        "raw.html": evaluate_tables(model, ["test.csv"], "price", Intake(), max_sample=20),
    }.items():
        Path(path).write_text(report.render(model, evaluation, max_sample=20))
    assert page().replace("Predicting y", "Predicting price") == page("raw.html")
    assert "the same random 20 evaluated rows" in page() and "a random 20 training rows" in page()
    assert figure("This model", page()) < figure("The mean", page()) / 3


@pytest.mark.parametrize(("edges", "class_weight"), [([6], None), ([6, 12], "balanced")])
def test_a_classifier(krr, edges, class_weight):
    names = np.array(["a", "b<i>", "c"], object)
    y, actual = (names[np.digitize(table["price"], edges)] for table in (TRAIN, TEST))
    (model := KRRClassifier("rbf", alpha=0.1, class_weight=class_weight).fit(X, y)).save("model")
    X_test.assign(kind=actual).to_csv("test.csv", index=False)
    krr("evaluate model test.csv --target kind")
    loss = metrics.log_loss(actual, model.predict_proba(X_test))
    assert figure("Log loss", page()) == pytest.approx(loss, rel=1e-3)
    shares = pd.Series(y).value_counts(normalize=True)
    constants = -np.log(shares[actual]).mean(), 0.5, np.mean(actual == shares.idxmax())
    row = re.search(r"The classes' shares (\S+) (\S+) (\S+)", page()).groups()
    assert list(map(float, row)) == pytest.approx(constants, rel=1e-3)
    assert "ROC curve" in page() and "Precision against recall" in page()
    assert "(logistic)" in page()


def test_a_job_fits_its_linear_model_on_the_training_split(krr):
    job = 'ingest = {sources = "sales.csv", target = "price", exclude = "id"}\npublish.model = "m"'
    sales(150).to_csv("sales.csv", index=False)
    Path("job.toml").write_text(job + '\nmodel.kernel = "learned"')
    result, text = krr("run job.toml"), page("job.run/report.html")
    train, test = (open_dataset(f"job.run/{name}.zarr") for name in ("train", "test"))
    predicted = LinearRegression().fit(train.X, train.y).predict(test.X)
    rmse = metrics.root_mean_squared_error(test.y, predicted)
    assert figure("(ridge)", text) == pytest.approx(rmse, rel=0.03)
    assert text.count(f"all {len(train.X)} training rows") == 3 and "did not learn" not in text
    assert result["fit"]["rows_solved"] == len(train.X)
    assert result["fit"]["kernel"] == repr(load("m").kernel_)


def test_the_linear_model_takes_a_code_for_a_level(krr):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"shop": rng.choice(list("abcde"), 300), "size": rng.normal(size=300)})
    effects = table["shop"].map({"a": 9, "b": -9, "c": 0, "d": 9, "e": -9})
    table.assign(price=effects + table["size"]).to_csv("sales.csv", index=False)
    job = 'ingest = {sources = "sales.csv", target = "price", code_categories = true}\n'
    Path("job.toml").write_text(job + 'publish.model = "m"\nmodel.kernel = "rbf"')
    krr("run job.toml")
    assert figure("(ridge)", page("job.run/report.html")) < 0.01


def test_a_budgeted_model_and_one_from_the_first_release(krr):
    rows = np.random.default_rng(0).uniform(size=(20, 2))
    write_dataset("test.zarr", [(rows, rows[:, 0])], feature_names=["east", "north"])
    krr("evaluate", budgeted := ROOT / "tests/fixtures/model-v2", "test.zarr")
    assert f"a random {load(budgeted).n_rows_solved_} of the 400 rows" in page()
    assert "after each stage" not in page() and "Convergence" not in page()
    assert "0.8 × matern32 + 0.2 × matern12" in page() and "Length scale in" not in page()

    released = ROOT / "tests/released/fixtures/67a805d"
    shutil.copy(released / "tables/sales.csv", "old.csv")
    krr("evaluate", released / "models/command.zarr", "old.csv")
    assert "The mean" in page() and "Length scale" in page() and "Fit it again" in page()
    assert "importances" not in page() and "(ridge)" not in page()


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [3.0] * 9])
def test_next_to_no_training_rows(krr, y):
    KRR("rbf").fit(X[: len(y)], y).save("model")
    X_test.assign(price=TEST["price"])[:1].to_csv("test.csv", index=False)
    krr("evaluate model test.csv --target price")
    assert figure("The mean", page()) == pytest.approx(abs(TEST["price"][0] - np.mean(y)), rel=1e-3)
    assert not re.search(r"\bnan\b", page())


def test_the_learned_taxi_job_is_tested_on_the_rows_of_its_twin():
    paper, learned = (
        load_job(ROOT / f"pipelines/{name}.toml") for name in ("taxi", "taxi-learned")
    )
    assert paper.dataset == learned.dataset and paper.split == learned.split
    assert paper.workdir != learned.workdir and paper.publish != learned.publish


def test_charts_show_every_name_whole_and_as_text():
    names = ["東京都", "المساحة", "क्षेत्रफल", "<i>a&b $x$", '"><i>', "長" * 30, "long " * 40 + "name"]
    panels = [
        Panel("", BarChart.of(names, [1 / 7] * 7, ".1%")),
        Panel("", TextTable([(name, 1) for name in names], names)),
        *classification_panels(Counter(zip(names, names, strict=True))),
    ]
    for panel in panels:
        assert {th.text for th in ElementTree.fromstring(html(panel)).iter("th")} == set(names)


def test_a_title_a_note_and_a_cell_stay_text():
    text = '"><i>{{ 1 + 1 }}&amp;'
    section = ElementTree.fromstring(html(Panel(text, TextTable([("name", text)]), text)))
    assert [section.find(f".//{tag}").text for tag in ("h2", "td", "p")] == [text] * 3
    assert unescape(re.search('alt="(.*?)"', html(Panel(text, Plot(""))))[1]) == text


def test_bars_start_at_zero_and_the_confusion_table_counts_actual_by_predicted():
    bars = ElementTree.fromstring(html(Panel("", BarChart.of("abc", [3, 0, -1], "+g"))))
    extents = [re.findall(r"[\d.]+", bar.get("style")) for bar in bars.iter("div")]
    assert np.array(extents, float).tolist() == [[25, 75], [25, 0], [0, 25]]

    counts = Counter({("a", "a"): 6, ("a", "b"): 2, ("b", "b"): 1200})
    matrix, errors = map(ElementTree.fromstring, map(html, classification_panels(counts)))
    assert [td.text for td in matrix.iter("td") if td.text] == ["6", "2", "0", "1,200"]
    assert [row[-1].text for row in errors.iter("tr")] == ["25.0%", "0.0%"]


def test_a_plot_needs_no_latex_whatever_the_settings_say(monkeypatch):
    monkeypatch.undo()  # real figures
    with matplotlib.rc_context({"text.usetex": True}):
        section = html(coverage_panel({0.5: 0.4, 0.9: 0.9}, 10))
    image = ElementTree.fromstring(base64.b64decode(re.search('base64,(.*?)"', section)[1]))
    assert "Nominal level (%)" in {element.text for element in image.iterfind(".//{*}text")}
