"""Reading and checking a job's TOML file."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import webencodings

from krr_dask.features.dropped import check_limit
from krr_dask.features.parse.zones import check_time_zone
from krr_dask.jobs.fitting import make_estimator, spelling_advice
from krr_dask.jobs.uncertainty import Uncertainty
from krr_dask.tables import ReadOptions
from krr_dask.tables.read.text import line_of

NUMBER = (int, float)
TEXTS = [str]
THRESHOLDS = {"max_rmse": "rmse", "max_mae": "mae", "min_r2": "r2", "min_accuracy": "accuracy"}
READING = {
    **dict.fromkeys(["encoding", "delimiter", "decimal", "sheet"], str),
    **dict.fromkeys(["day_first", "no_header"], bool),
    "missing": TEXTS,
}
GAPS = {"keep_missing": bool, "keep_unseen": bool, "max_dropped": NUMBER}
UNCERTAINTY = {"std": bool, "interval": NUMBER, "proba": bool}
# A table of keys, a tuple of types, or a list of the one type that the items have.
SCHEMA: dict[str, Any] = {
    "workdir": str,
    "dataset": str,
    "refit": bool,
    "ingest": {
        "sources": TEXTS,
        "target": str,
        **dict.fromkeys(["features", "exclude", "categorical"], TEXTS),
        **dict.fromkeys(["max_categories", "min_category_rows"], int),
        "time_zone": str,
        **dict.fromkeys(["code_categories", "drop_invalid"], bool),
        **GAPS,
        **READING,
    },
    "split": {
        "test_fraction": NUMBER,
        "max_test_rows": int,
        "seed": int,
        "time": TEXTS,
        "group": TEXTS,
    },
    "model": {
        **dict.fromkeys(["preset", "kernel", "precision", "engine"], str),
        **dict.fromkeys(["classify", "tune", "standardize", "fit_intercept"], bool),
        **dict.fromkeys(["alpha_per_row", "tol", "max_passes", "max_time"], NUMBER),
        "bandwidth": (*NUMBER, str, list),
        "alpha": (*NUMBER, str),
        "class_weight": (str, dict),
        "random_state": int,
        "solver": {
            "paper": bool,
            **dict.fromkeys(["block_size", "rank", "damping"], (*NUMBER, str)),
            **dict.fromkeys(["sampling", "acceleration", "sketch"], str),
            **dict.fromkeys(["mu", "nu"], NUMBER),
        },
    },
    "cluster": {"scheduler": str, "workers": int, "cuda": bool, "min_workers": int},
    "publish": {
        "model": str,
        "report": str,
        "keep": int,
        **dict.fromkeys([*THRESHOLDS, "max_regression"], NUMBER),
    },
    "predict": {
        "sources": TEXTS,
        "output": str,
        "id": TEXTS,
        "keep_invalid": bool,
        **UNCERTAINTY,
        **GAPS,
        **READING,
    },
    "storage_options": dict,
}
KINDS = {
    str: "text",
    bool: "true or false",
    int: "an integer",
    float: "a number",
    list: "a list",
    dict: "a table",
}


def _check(value: Any, schema: Any, name: str) -> Any:
    """The value, with a lone text wrapped where a list of them is meant."""
    if isinstance(schema, dict):
        checked = {}
        for key, item in _check(value, dict, name).items():
            path = f"{name}.{key}" if name else key
            if key not in schema:
                homes = [t for t, keys in SCHEMA.items() if isinstance(keys, dict) and key in keys]
                hint = f"It belongs under [{homes[0]}]." if homes else spelling_advice(key, schema)
                if key in ("workdir", "dataset", "refit"):
                    hint = "It belongs above the first table."
                raise ValueError(f"unknown key {path!r}. {hint}")
            checked[key] = _check(item, schema[key], path)
        return checked
    if schema is TEXTS:
        items = [value] if isinstance(value, str) else _check(value, list, name)
        return [_check(item, str, f"each item of {name}") for item in items]
    kinds = schema if isinstance(schema, tuple) else (schema,)
    if type(value) not in kinds:
        wanted = [KINDS[kind] for kind in kinds if kind is not int or float not in kinds]
        raise ValueError(f"{name} must be {' or '.join(wanted)}.")
    return value


def _decode(content: bytes) -> str:
    try:
        text, _ = webencodings.decode(content, "utf-8", errors="strict")
    except UnicodeDecodeError as error:
        raise ValueError(f"line {line_of(error)} is not UTF-8. Save the file as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from a web page has no-break spaces, which TOML allows only inside quotes.
    return re.sub(r"""("(?:\\.|[^"\n])*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def read_options(job: dict[str, Any], table: str) -> ReadOptions:
    """The reading keys of [ingest] or [predict]."""
    keys = {key: value for key, value in job[table].items() if key in READING}
    if keys.get("delimiter") == "tab":
        keys["delimiter"] = "\t"
    encoding = keys.pop("encoding", None)
    return ReadOptions(text_encoding=encoding, storage_options=job.get("storage_options"), **keys)


def uncertainty(job: dict[str, Any]) -> Uncertainty:
    """What [predict] asks for beside the predictions."""
    return Uncertainty(**{k: v for k, v in job.get("predict", {}).items() if k in UNCERTAINTY})


def _check_meaning(job: dict[str, Any]) -> None:
    if ("dataset" in job) == ("ingest" in job):
        raise ValueError("give either an [ingest] table or the path of a ready `dataset`.")
    needed = [
        "publish.model",
        "ingest.sources",
        "ingest.target",
        "predict.sources",
        "predict.output",
    ]
    for table, key in (name.split(".") for name in needed):
        if (table in job or table == "publish") and not job.get(table, {}).get(key):
            raise ValueError(f"{table}.{key} is missing.")
    if not 0 < job["split"]["test_fraction"] < 1 or job["split"]["max_test_rows"] < 1:
        raise ValueError("split.test_fraction must be between 0 and 1, and max_test_rows positive.")
    if job["split"].get("time") and job["split"].get("group"):
        raise ValueError("give split.time or split.group, not both.")
    for key in ("keep", "max_regression"):
        if not job["publish"].get(key, 0) >= 0:
            raise ValueError(f"publish.{key} must not be negative.")
    if "predict" in job and not re.search(r"(?i)\.(csv|parquet|zarr)/?$", job["predict"]["output"]):
        raise ValueError("predict.output must end in .csv, .parquet or .zarr.")
    if not 0 < job.get("predict", {}).get("interval", 0.9) < 1:
        raise ValueError("predict.interval must lie between 0 and 1, such as 0.9.")
    for table in {"ingest", "predict"} & job.keys():
        read_options(job, table)
        check_limit(job[table].get("max_dropped"))
    check_time_zone(job.get("ingest", {}).get("time_zone"))
    make_estimator(job["model"], 1, job["model"].get("classify", "class_weight" in job["model"]))


def read_job(path: str) -> dict[str, Any]:
    """The job with its defaults, and with paths made absolute from the file's own folder."""
    file = Path(path).absolute()
    try:
        job: dict[str, Any] = _check(tomllib.loads(_decode(file.read_bytes())), SCHEMA, "")
        job = {"workdir": f"{file.stem}.run", "model": {}, "cluster": {}} | job
        split = {"test_fraction": 0.1, "max_test_rows": 10**6, "seed": 0}
        job["split"] = split | job.get("split", {})
        _check_meaning(job)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    def locate(table: dict[str, Any], key: str) -> None:
        def absolute(url: str) -> str:
            return url if "://" in url else os.path.normpath(file.parent / os.path.expanduser(url))

        if key in table:
            table[key] = (
                list(map(absolute, table[key])) if key == "sources" else absolute(table[key])
            )

    for key in ("workdir", "dataset"):
        locate(job, key)
    for key in ("model", "report"):
        locate(job["publish"], key)
    locate(job.get("ingest", {}), "sources")
    for key in ("sources", "output"):
        locate(job.get("predict", {}), key)
    return job
