import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import root_mean_squared_error

from krr_dask import __version__
from krr_dask.cli import main

SMALL_FIT = """
import sys, numpy, krr_dask
krr_dask.KRR("rbf").fit(numpy.eye(5), numpy.arange(5)).predict(numpy.eye(5))
heavy = {"torch", "pykeops", "distributed", "xarray", "zarr", "matplotlib"} & set(sys.modules)
assert not heavy, heavy
from krr_dask.engines import tiles
assert tiles.compiled(tiles.product, "float64").stats.cache_hits
"""


def test_the_changelog_opens_with_this_version():
    lines = (Path(__file__).parents[1] / "CHANGELOG.md").read_text(encoding="utf-8").splitlines()
    releases = [line for line in lines if line.startswith("## ")]
    assert releases[0] == f"## {__version__}"


def test_a_new_process_imports_nothing_heavy_and_finds_the_compiled_code():
    from krr_dask.engines import tiles

    tiles.compiled(tiles.product, "float64")
    subprocess.run([sys.executable, "-c", SMALL_FIT], check=True)


@pytest.mark.parametrize(
    ("machine", "admitted"), [("x86_64", ["2.8", "2.10"]), ("aarch64", ["2.11"])]
)
def test_cuda12_admits_no_torch_without_cuda_or_blackwell(machine, admitted):
    """PyPI's wheels have code for Blackwell from 2.8, and on ARM have CUDA from 2.11."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    versions = ["2.6", "2.7.1", "2.8", "2.10", "2.11"]
    for need in map(Requirement, project["optional-dependencies"]["cuda12"]):
        applies = need.marker is None or need.marker.evaluate({"platform_machine": machine})
        if need.name == "torch" and applies:
            versions = list(need.specifier.filter(versions))
    assert versions == admitted


@pytest.mark.soak
def test_the_demo_prints_the_direct_solves_error(flights, capsys):
    assert main(["demo", "--kernel", "rbf", "--rows", "3000", "--json"]) == 0
    result, (X, y) = json.loads(capsys.readouterr().out), flights
    mean = y[:3000].mean()
    exact = KernelRidge(alpha=2e-7 * 3000, kernel="rbf", gamma=0.5).fit(X[:3000], y[:3000] - mean)
    rmse = root_mean_squared_error(y[-10_000:], exact.predict(X[-10_000:]) + mean)
    assert result["residual"] <= 1e-3
    assert result["test_rmse_minutes"]["kernel_ridge"] == pytest.approx(rmse, abs=0.05)
