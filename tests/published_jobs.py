"""A job that has published models, and ways to damage its files."""

import json
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from commands import sales
from krr_dask import load
from krr_dask.storage import Location

ALPHAS = {1: 0.01, 2: 0.1, 3: 1.0}  # by which a version's model is known
soak = pytest.mark.soak


class Job:
    """A small job, whose work and published files are all under `url`."""

    def __init__(self, krr, url, options=None):
        self.krr, self.url, self.options, self.root = krr, url, options, Location(url, options)
        self.settings = {
            "ingest.sources": "sales.csv",
            "ingest.target": "price",
            "ingest.features": ["size", "shop"],
            "model.kernel": "rbf",
            "workdir": f"{url}/work",
            "publish.model": f"{url}/model",
            "publish.report": f"{url}/report.html",
            "publish.max_regression": 1e9,  # each version is worse than the one before
            **{f"storage_options.{key}": value for key, value in (options or {}).items()},
        }
        self.reports = {}
        sales(60).to_csv("sales.csv", index=False)

    def set(self, changes):
        self.settings |= changes
        lines = [f"{k} = {json.dumps(v)}\n" for k, v in self.settings.items() if v is not None]
        Path("job.toml").write_text("".join(lines))

    def draft(self, number):
        """Leave nothing but the publishing of this version to the next run."""
        self.set({"model.alpha": ALPHAS[number], "publish.max_rmse": 0})
        self.krr("run job.toml", code=3)
        self.reports[number] = (self.root / "work/report.html").read()
        self.set({"publish.max_rmse": None})

    def publish(self, *numbers):
        for number in numbers:
            self.set({"model.alpha": ALPHAS[number]})
            assert self.krr("run job.toml")["published"]
            self.reports[number] = (self.root / "work/report.html").read()

    def read(self):
        """The versions of the model and of the report that a reader finds."""
        model = report = None
        with suppress(FileNotFoundError):
            loaded = load(f"{self.url}/model", storage_options=self.options)
            assert np.isfinite(loaded.predict(pd.DataFrame(1.0, [0], loaded.feature_names_in_)))
            (model,) = (number for number, alpha in ALPHAS.items() if alpha == loaded.alpha_)
        with suppress(FileNotFoundError):
            page = (self.root / "report.html").read()
            (report,) = (number for number, known in self.reports.items() if known == page)
        return model, report

    def states(self):
        return {v["version"]: v["state"] for v in self.krr("versions job.toml")["versions"]}


@pytest.fixture
def job(krr, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return Job(krr, os.path.abspath("place"))


def cut_short(path):
    path.write_bytes(path.read_bytes()[:40])


def garble(path):
    path.write_bytes(path.read_bytes()[::-1])
