"""The manual's tables, from the lines of one or more runs.

python3 -m benchmarks.gpu_check.tables RESULTS.jsonl... [--publish]
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.gpu_check import results
from benchmarks.gpu_check.results import STAND_INS, WHOLE_PART, Line
from benchmarks.harness import DOCS, publish, table

PAGE = "gpu-check.md"
FAILED = "failed"
NAME_LENGTH = 60  # C++ names can run to a thousand characters


def _grouped(lines: Iterable[Line], *fields: str) -> dict[tuple[Any, ...], list[Line]]:
    groups = defaultdict(list)
    for line in lines:
        groups[tuple(line[field] for field in fields)].append(line)
    return groups


def _figure(line: Line | None, field: str, unit: float = 1) -> float | str | None:
    """The speed of a wrong answer is never shown."""
    if line is None:
        return None
    return FAILED if line["error"] else line[field] / unit


def _race(lines: list[Line]) -> str:
    engines = "triton", "keops", "torch"
    rows = []
    for case, group in _grouped(lines, "kernel", "features").items():
        by_engine = {line["engine"]: line for line in group}
        rates = [_figure(by_engine.get(engine), "entries_per_second", 1e9) for engine in engines]
        errors = [by_engine.get(engine, {}).get("product_error") for engine in engines]
        rows.append([*case, *rates, *errors])
    header = ["Kernel", "Features", "Triton, 10⁹ entries/s", "KeOps", "torch"]
    return table([*header, "Triton's error", "KeOps'", "torch's"], rows)


def _fits(lines: list[Line]) -> str:
    rows = []
    for line in lines:
        case = [line[field] for field in ("data", "rows", "kernel", "engine")]
        found = [line.get(field) for field in ("rows_solved", "passes", "float64_residual", "rmse")]
        rows.append([*case, _figure(line, "seconds"), *found])
    header = ["Data", "Rows", "Kernel", "Engine", "Fit, s", "Rows solved", "Passes"]
    return table([*header, "Residual in float64", "Test RMSE"], rows)


def _plain(lines: list[Line]) -> str:
    rows = []
    for line in lines:
        times = [_figure(line, field) for field in ("seconds", "predict_seconds")]
        found = [line.get(field) for field in ("leaf_rows", "rmse", "linear_rmse")]
        rows.append([line["case"], line["rows"], *times, *found])
    header = ["`KRR()` on", "Rows", "Fit, s", "Predict, s", "Rows in a leaf"]
    return table([*header, "Test RMSE", "A linear model's"], rows)


def _tile_name(line: Line) -> str:
    name = "{rows} × {columns}, {warps}, {stages}, {depth}".format(**line["tile"])
    return f"**{name}**" if line["is_usual"] else name


def _sweep(lines: list[Line]) -> str:
    cases = list(_grouped(lines, "kernel", "features"))
    by_tile: dict[str, dict[tuple[Any, ...], Line]] = defaultdict(dict)
    for line in lines:
        by_tile[_tile_name(line)][line["kernel"], line["features"]] = line
    rows = [
        [tile, *(_swept_rate(group.get(case)) for case in cases)] for tile, group in by_tile.items()
    ]
    names = [f"{kernel}, {features}" for kernel, features in cases]
    return table(["10⁹ entries/s by rows × columns, warps, stages, depth", *names], rows)


def _swept_rate(line: Line | None) -> float | str | None:
    if line is not None and line.get("is_too_large"):
        return "too large"
    return _figure(line, "entries_per_second", 1e9)


def _profile(lines: list[Line]) -> str:
    (step,) = lines
    if step["error"]:
        return f"The profile {FAILED}."
    rows = [
        [f"A step on {step['rows']:,} rows: {step['settings']}", None, 1e3 * step["seconds"]],
        ["The same, under the profiler", None, 1e3 * step["profiled_seconds"]],
        ["The device is busy", None, 1e3 * step["busy_seconds"]],
    ]
    for operation in step["operations"]:
        name = f"`{operation['name'][:NAME_LENGTH]}`"
        rows.append([name, operation["calls"], 1e3 * operation["seconds"]])
    return table(["", "Calls", "Milliseconds"], rows)


TABLES: dict[str, Callable[[list[Line]], str]] = {
    "race": _race,
    "fits": _fits,
    "plain": _plain,
    "sweep": _sweep,
    "profile": _profile,
}


def _caption(line: Line) -> str:
    if line["card"] == STAND_INS:
        return f"**Run on {STAND_INS}: the times say nothing about one.**"
    versions = ", ".join(f"{name} {version}" for name, version in line["versions"].items())
    return f"Measured on {line['card']}, beside {line['host']}, with {versions}."


def markdown(lines: list[Line]) -> str:
    """A table for each part and card, from its latest run."""
    sections = []
    cases = [line for line in lines if line["part"] in TABLES and line["case"] != WHOLE_PART]
    for (part, _), group in _grouped(cases, "part", "card").items():
        latest_run = max(line["run"] for line in group)
        latest = [line for line in group if line["run"] == latest_run]
        sections += [f"### {part.capitalize()}", TABLES[part](latest), _caption(latest[0])]
    return "\n\n".join(sections)


def main(docs: Path = DOCS) -> None:
    parser = argparse.ArgumentParser(description="Turn the results of gpu-check into tables.")
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--publish", action="store_true", help=f"write them into docs/{PAGE}")
    arguments = parser.parse_args()
    lines = [line for file in arguments.files for line in results.read(file)]
    if arguments.publish:
        lines = [line for line in lines if line["card"] != STAND_INS]
    text = markdown(lines)
    if not text:
        parser.error("There are no measurements in these files. The manual takes only a card's.")
    if arguments.publish:
        publish(docs / PAGE, "gpu-figures", text)
    else:
        print(text)


if __name__ == "__main__":
    main()
