"""What a fit says of its time before it spends it."""

import logging

import numpy as np
import pytest

from krr_dask import KRR
from krr_dask.cli import demo, main
from krr_dask.fitting.exact import training
from krr_dask.fitting.exact.forecast import rough_forecast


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


def test_a_rough_forecast_names_max_time_only_for_a_long_fit():
    assert "hours (max_time" in rough_forecast((2 * 10**6, 9), 1, False, 2, None)
    assert "max_time" not in rough_forecast((10**5, 9), 1, False, 2, None)
    assert rough_forecast((10**6, 9), 1, True, 2, 300) == "up to max_time, 5 minutes"


@pytest.mark.parametrize(("n_rows", "is_named"), [(4_000_000, True), (3_000, False)])
def test_a_long_exact_fit_names_max_time_before_it_starts(n_rows, is_named, monkeypatch, caplog):
    monkeypatch.setattr(training, "load", begin)
    X = np.random.default_rng(0).random((n_rows, 4), np.float32)
    with caplog.at_level(logging.WARNING, "krr_dask"), pytest.raises(Begun):
        KRR().fit(X, X[:, 0])
    assert ("Set max_time" in caplog.text) == is_named
