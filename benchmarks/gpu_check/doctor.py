"""`krr-dask doctor`, on a worker for each GPU."""

import json
import subprocess
import sys

from benchmarks.gpu_check.results import Recorder
from gpus import start_gpus


def examine(recorder: Recorder) -> None:
    with start_gpus() as cluster:
        command = [sys.executable, "-m", "krr_dask.cli", "doctor", "--json"]
        command += ["--scheduler", cluster.scheduler_address]
        finished = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        print(finished.stdout)
        for number, worker in enumerate(json.loads(finished.stdout)["workers"].values()):
            del worker["versions"]  # every line has them
            with recorder.case(f"worker {number}", **worker):
                assert worker["status"] == "ok", worker["status"]
                assert worker["device"] == "cuda:0", f"it works on {worker['device']}"
                assert worker["engine"] == "triton", worker["note"]
    finished.check_returncode()
