"""Reading a job's TOML file, and saying in one sentence what is wrong with it."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

import webencodings
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from krr_dask.jobs.fitting import spelling_advice
from krr_dask.jobs.job_schema import SECTIONS, Job
from krr_dask.tables.read.text import line_of

TOP_LEVEL_KEYS = ("workdir", "dataset", "refit")
# By pydantic's type of error, in the words of TOML.
WANTED = {
    "string_type": "text",
    "bool_type": "true or false",
    "int_type": "an integer",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}
ABSENT = ("missing", "too_short", "string_too_short")


def load_job(path: str | Path) -> Job:
    """Relative paths start from the file's own folder."""
    file = Path(path).absolute()
    defaults = {"workdir": f"{file.stem}.run", "publish": {}}
    try:
        tables = tomllib.loads(_decode(file.read_bytes()))
        return Job.model_validate(defaults | tables, context=file.parent)
    except ValidationError as error:
        raise ValueError(f"{path}: {_explain(error)}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(content: bytes) -> str:
    try:
        text, _ = webencodings.decode(content, "utf-8", errors="strict")
    except UnicodeDecodeError as error:
        raise ValueError(f"line {line_of(error)} is not UTF-8. Save the file as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from a web page has no-break spaces, which TOML allows only inside quotes.
    return re.sub(r"""("(?:\\.|[^"\n])*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def _explain(error: ValidationError) -> str:
    """An unknown key comes first, since a key that is missing may be that one, misspelt."""
    problems = error.errors(include_input=False)
    for problem in problems:
        if problem["type"] == "extra_forbidden":
            *tables, key = map(str, problem["loc"])
            return f"unknown key {_name(problem)!r}. {_advice(key, '.'.join(tables))}"

    problem = problems[0]
    if problem["type"] == "value_error":  # from one of the schema's own checks
        return str(problem["ctx"]["error"])
    if problem["type"] in ABSENT:
        return f"{_name(problem)} is missing."
    return f"{_name(problem)} must be {WANTED.get(problem['type'], problem['msg'])}."


def _name(problem: ErrorDetails) -> str:
    name = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if isinstance(problem["loc"][-1], int):
        return f"each item of {name}"
    return name


def _advice(key: str, table: str) -> str:
    """For a key that is unknown in this table."""
    if key in TOP_LEVEL_KEYS:
        return "It belongs above the first table."
    for name, section in SECTIONS.items():
        if name and key in section.model_fields:
            return f"It belongs under [{name}]."
    return spelling_advice(key, SECTIONS[table].model_fields)
