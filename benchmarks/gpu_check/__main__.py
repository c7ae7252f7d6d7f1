"""Check and measure the GPU path, on this machine's card or else on stand-ins."""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.gpu_check import results, tables, wheels
from benchmarks.gpu_check.parts import PARTS
from benchmarks.gpu_check.processes import run_limited
from benchmarks.gpu_check.results import WHOLE_PART, Line, Recorder
from benchmarks.gpu_check.wheels import ROOT
from krr_dask.engines import sees_gpu

LOG_NAME = "log.txt"
SHOWN_LOG_LINES = 60  # of a part that failed
SHOWN_FAILURES = 5  # of each part, in the summary


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python3 -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {' '.join(PARTS)}")
    parser.add_argument("--limit", type=float, help="seconds for each part, in place of its own")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"No part {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    return arguments


def environment_of_parts(site: Path, scratch: str) -> dict[str, str]:
    environment = dict(os.environ, PYTHONUNBUFFERED="1", TMPDIR=scratch)
    paths = [site, ROOT, ROOT / "tests", ROOT / "tests" / "cuda", os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(str(path) for path in paths if path)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # dozens of processes import the same wheels
    environment.pop("TRITON_INTERPRET", None)  # the stand-ins set it, and a card must not have it
    if not sees_gpu():
        environment["KRR_DASK_STAND_INS"] = scratch  # so that the parts share what they compile
    # KeOps needs headers that torch's wheels lack, and that nvcc's toolkit has.
    nvcc = shutil.which("nvcc")
    if nvcc and not {"CUDA_HOME", "CUDA_PATH"} & set(environment):
        environment["CUDA_HOME"] = str(Path(nvcc).resolve().parents[1])
    return environment


def run_part(recorder: Recorder, seconds: float, environment: dict[str, str]) -> list[Line]:
    """The part's lines, of which the last says how it ended."""
    name, folder = recorder.part, recorder.folder
    log = folder / LOG_NAME
    with log.open("a") as file:
        print(f"\n==== {name}, {recorder.run['run']} ====", file=file)
    log_start = log.stat().st_size
    n_earlier = len(results.read(folder / results.FILE_NAME))

    start = time.monotonic()
    command = [sys.executable, "-m", "benchmarks.gpu_check.parts", name]
    command += [str(folder), json.dumps(recorder.run)]
    error = run_limited(command, seconds, log, environment)
    elapsed = time.monotonic() - start

    cases = results.read(folder / results.FILE_NAME)[n_earlier:]
    n_failed = sum(case["error"] is not None for case in cases)
    if error is None and n_failed:
        error = "failed"
    if error is None and not cases:
        error = "checked nothing"
    n_passed = len(cases) - n_failed
    recorder.write(WHOLE_PART, error, seconds=elapsed, passed=n_passed, failed=n_failed)
    if error:
        output = log.read_bytes()[log_start:].decode(errors="replace")
        print(*output.splitlines()[-SHOWN_LOG_LINES:], sep="\n")
    print(f"{name}: {error or 'passed'}, after {elapsed:.0f} s", flush=True)
    return results.read(folder / results.FILE_NAME)[n_earlier:]


def print_summary(lines_by_part: dict[str, list[Line]]) -> None:
    for name, (*cases, ending) in lines_by_part.items():
        counts = f"{ending['passed']:>4} passed {ending['failed']:>3} failed"
        print(f"{name:<8}{ending['seconds']:>5.0f} s {counts}  {ending['error'] or 'ok'}")
        failures = [case for case in cases if case["error"] is not None]
        for case in failures[:SHOWN_FAILURES]:
            print(f"    {case['case']}: {case['error'].splitlines()[0]}"[:200])


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # which ends the running part too
    folder = Path(os.environ.get("OUT") or ROOT / "build" / "gpu-check").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(ROOT)
    site = wheels.unpack()
    sys.path.insert(0, str(site))  # for the versions
    run = results.describe_run(sees_gpu())
    print(f"On {run['card']}. Writing to {folder}.", flush=True)

    lines_by_part = {}
    spare_seconds = 0.0  # that earlier parts have left
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        environment = environment_of_parts(site, scratch)
        for name in arguments.parts or PARTS:
            own_seconds = PARTS[name].card_seconds if sees_gpu() else PARTS[name].stand_in_seconds
            seconds = arguments.limit or own_seconds + spare_seconds
            lines_by_part[name] = run_part(Recorder(folder, name, run), seconds, environment)
            spare_seconds = max(0.0, seconds - lines_by_part[name][-1]["seconds"])

    print(f"\n{tables.markdown([line for lines in lines_by_part.values() for line in lines])}")
    print(f"\nSummary, on {run['card']}")
    print_summary(lines_by_part)
    return int(any(lines[-1]["error"] for lines in lines_by_part.values()))


if __name__ == "__main__":
    sys.exit(main())
