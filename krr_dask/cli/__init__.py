"""The `krr-dask` command. Each subcommand is a module with `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import importlib
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from krr_dask import __version__, progress
from krr_dask.storage import redact

COMMANDS = {
    "ingest": "turn tables into a Zarr dataset",
    "fit": "fit a model to a dataset",
    "predict": "predict a dataset or raw tables",
    "evaluate": "score a model, and write an HTML report",
    "run": "run a job file, from raw tables to a published model",
    "versions": "list the models that a job has published",
    "rollback": "publish an earlier model of a job again",
    "demo": "fit 100,000 real flights on a local cluster",
    "doctor": "show each worker's device and versions, and check a small product",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="krr-dask", description="Exact kernel ridge regression on Dask and Zarr."
    )
    parser.add_argument("--version", action="version", version=f"krr-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"krr_dask.cli.{name}")
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.add_arguments(command)
        output = command.add_argument_group("output")
        output.add_argument("--json", action="store_true", help="print the result as JSON")
        output.add_argument("--verbose", action="store_true", help="log the plan and each stage")
        output.add_argument("--quiet", action="store_true", help="log no progress lines")
        output.add_argument("--traceback", action="store_true", help="show an error in full")
        command.set_defaults(run=module.run)
    return parser


def _lines(result: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in result.items():
        label = f"{indent}{key.replace('_', ' ')}:"
        if value is None or value in ({}, []):
            continue
        if isinstance(value, dict):
            yield label
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], dict):
            yield label
            yield from (f"{indent}  {', '.join(_lines(item))}" for item in value)
        elif isinstance(value, list):
            yield f"{label} {', '.join(map(str, value))}"
        elif isinstance(value, float):
            yield f"{label} {value:,.0f}" if abs(value) >= 1e4 else f"{label} {value:.4g}"
        else:
            yield f"{label} {value}"


def _complain(kind: str, message: object) -> None:
    print(f"krr-dask: {kind}: {' '.join(redact(str(message)).split())}", file=sys.stderr)


@contextmanager
def _logging(verbose: bool, quiet: bool) -> Iterator[None]:
    """Without a terminal, each line has its time, and lines stand in for the progress bars."""
    # Not on the root logger, where it would also print every message of Dask's.
    logger = logging.getLogger("krr_dask")
    handler = logging.StreamHandler()
    if not progress.is_shown("auto"):
        formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
        formatter.converter = time.gmtime
        handler.setFormatter(formatter)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    progress.logger.setLevel(logging.NOTSET if quiet else logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        progress.logger.setLevel(logging.NOTSET)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 on an error, 2 on bad usage and 130 on Ctrl-C.

    A command whose result says that it fell short gives its own code as "exit_code".
    """
    arguments = _parser().parse_args(argv)
    try:
        with _logging(arguments.verbose, arguments.quiet), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            result = arguments.run(arguments)
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        is_explained = isinstance(error, ValueError | OSError | RuntimeError | ImportError)
        if is_explained and str(error):
            _complain("error", error)
        else:
            _complain("error", f"{type(error).__name__}: {error}")
        return 1
    code = int(result.pop("exit_code", 0))
    print(json.dumps(result) if arguments.json else "\n".join(_lines(result)))
    return code
