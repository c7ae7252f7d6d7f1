"""Running the command as a user would, on a small table of sales."""

import json
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from krr_dask.cli import main

LOGGED = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ (INFO|WARNING) ")


def sales(n=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": [f"{k:05d}" for k in range(n)],
            "size": rng.uniform(0, 3, n).round(4),
            "shop": rng.choice(["north", "south", "süd"], n),
        }
    )
    price = 10 * np.sin(table["size"]) + 5 * (table["shop"] == "north") + rng.normal(0, 0.3, n)
    return table.assign(price=price.round(3))


def features(table):
    return np.c_[table["size"], pd.get_dummies(table["shop"])].astype(float)


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """In a module that imports this, reports have empty figures. Drawing is most of a small job."""
    monkeypatch.setattr("matplotlib.figure.Figure", mock.MagicMock())
    monkeypatch.setattr("krr_dask.ConvergenceDisplay.from_estimator", mock.MagicMock())


@pytest.fixture
def krr(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds sales.csv. Gives its result, or its one-line error."""
    monkeypatch.chdir(tmp_path)
    sales().to_csv("sales.csv", index=False)

    def run(line, *more, code=0):
        found = main([*line.split(), *map(str, more), "--json"])
        output = capsys.readouterr()
        run.log = output.err
        assert found == code, output.err
        if code != 1:
            return json.loads(output.out)
        (error,) = [line for line in output.err.splitlines() if not LOGGED.match(line)]
        assert error.startswith("krr-dask: error: ")
        return error

    return run
