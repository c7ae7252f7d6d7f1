"""What a fit says of its time before it spends it."""

import logging
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from clusters import eventually
from commands import blank_figures  # noqa: F401
from krr_dask import KRR
from krr_dask.cli import demo, main
from krr_dask.estimators.fit import forecast
from krr_dask.fitting import fit
from krr_dask.fitting.exact import training
from krr_dask.progress import Countdown, TimedProgress
from oracle import make_data
from planned import as_if_large


class Begun(Exception):
    pass


def begin(*_, **__):
    raise Begun


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_demo_speaks_before_it_loads_anything(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    monkeypatch.setattr(demo, "load_flights", begin)
    with pytest.raises(Begun):
        main(["demo", "--workers", "2", "--traceback"])
    assert "fitting 100,000 flights on 2 workers should take roughly" in capsys.readouterr().err


def test_fit_says_each_thing_that_it_begins(krr):
    krr("ingest sales.csv data --target price --exclude id")
    krr("fit data model --kernel learned")
    begun = ["400 rows of 4 features should take roughly", "Learning the kernel", "Solving: 400"]
    places = [krr.log.index(words) for words in begun]
    assert places == sorted(places)
    krr("fit data model --quiet")
    assert not krr.log


def test_a_job_gives_a_first_estimate_too(krr):
    job = 'ingest = {sources = "sales.csv", target = "price", exclude = "id"}\npublish.model = "m"'
    Path("job.toml").write_text(job + '\nmodel.kernel = "rbf"')
    krr("run job.toml")
    assert "rows of 4 features should take roughly" in krr.log


def test_a_first_forecast_names_max_time_only_for_a_long_fit():
    assert "(max_time gives" in forecast(KRR("rbf", engine="numba"), 2 * 10**7, 9)
    assert "max_time" not in forecast(KRR("rbf", engine="numba"), 10**4, 9)
    timed = KRR("learned", max_time=300, engine="numba")
    assert forecast(timed, 10**8, 9) == "up to max_time, 5 minutes"


def in_seconds(words):
    units = {"s": 1, "minutes": 60, "hours": 3_600, "days": 86_400}
    found = re.findall(r"([\d,]+) (s|minutes|hours|days)\b", words)
    return [int(number.replace(",", "")) * units[unit] for number, unit in found]


def test_the_first_forecast_follows_the_plan():
    def most(n_rows, **parameters):
        return in_seconds(forecast(KRR(engine="numba", **parameters), n_rows, 9))[-1]

    # A whole solve grows as n², and the budget that "auto" sets itself as n.
    assert most(10**8, kernel="rbf") > 80 * most(10**7, kernel="rbf")
    assert 5 * most(10**7) < most(10**8) < 15 * most(10**7)
    assert most(10**7, max_passes=2) == pytest.approx(2 * most(10**7, max_passes=1), rel=0.4)


def in_parts(**parameters):
    X, y = make_data(1_500)
    model = KRR("rbf", bandwidth=1.0, alpha=0.1, engine="numba", random_state=0, **parameters)
    with pytest.warns(ConvergenceWarning, match="in parts"):
        as_if_large(model, max_landmarks=32).fit(X, y)


def test_the_bar_starts_from_the_first_forecast_if_the_workers_are_as_fast_as_guessed(
    monkeypatch, caplog
):
    """Both rates are so slow that the forecasts are of hours."""
    rate = 100.0
    measure = fit.measure_workers
    monkeypatch.setattr("krr_dask.fitting.forecast.rough_rate", lambda *_: rate)
    monkeypatch.setattr(
        fit, "measure_workers", lambda *given: [replace(measure(*given)[0], rate=rate)]
    )
    with caplog.at_level(logging.INFO, "krr_dask.progress"):
        in_parts(max_passes=1)
    first, stages = [line for line in caplog.messages if "should take" in line]
    least, most, _ = in_seconds(first)
    assert least < in_seconds(stages)[0] < most
    assert in_seconds(stages)[0] == pytest.approx(1_500**2 / rate, rel=0.1)
    assert caplog.messages[-1].startswith("Fitting in parts: done")


def test_a_fit_in_parts_shows_its_stages_in_a_bar(capsys):
    in_parts(max_passes=1, verbose=True)
    shown = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r"(\d+)%\|", shown)]
    assert shares == sorted(shares) and shares[-1] == 100
    assert 0 < shown.index("fitting the trend") < shown.index("solving the leaves")
    assert "krr-dask-progress" not in [thread.name for thread in threading.enumerate()]

    in_parts(max_passes=1, verbose=False)
    assert not capsys.readouterr().err


def test_the_bar_moves_while_the_work_says_nothing(capsys):
    with TimedProgress("Working", 5.0, verbose=True) as bar:
        bar.begin("one large cell", 5.0)
        eventually(lambda: re.search(r"[1-9]\d?%\|", capsys.readouterr().err))


def test_a_countdown_is_steady_and_never_goes_back():
    countdown = Countdown(now=0, seconds=100)
    for now in range(1, 51):
        countdown.move_to(now)
        assert countdown.share == pytest.approx(now / 100)
    countdown.expect(200)
    countdown.move_to(150)
    assert countdown.share == pytest.approx(0.75)
    countdown.move_to(1_000)  # long overdue
    assert 0.75 < countdown.share < 1 and countdown.seconds_left > 0


@pytest.mark.parametrize(("n_rows", "is_named"), [(4_000_000, True), (3_000, False)])
def test_a_long_exact_fit_names_max_time_before_it_starts(n_rows, is_named, monkeypatch, caplog):
    monkeypatch.setattr(training, "load", begin)
    X = np.random.default_rng(0).random((n_rows, 4), np.float32)
    with caplog.at_level(logging.WARNING, "krr_dask"), pytest.raises(Begun):
        KRR("rbf").fit(X, X[:, 0])
    assert ("Set max_time" in caplog.text) == is_named
