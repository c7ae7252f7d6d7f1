"""Dask's `array.query-planning`, under which `dask.array` gives another kind of array."""

import os
import subprocess
import sys
from pathlib import Path


def test_fits_and_lazy_calls_work_under_query_planning():
    tests = Path(__file__).parents[1] / "planned_queries.py"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests]
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
