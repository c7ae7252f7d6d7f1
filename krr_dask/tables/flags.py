"""The remedies for a table's problems, in the words of the commands."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from krr_dask.features.problems import DataError, DataProblem, Remedy, numbered

DROP_INVALID = "--drop-invalid"
KEEP_INVALID = "--keep-invalid"
SKIP_ADVICE = {
    DROP_INVALID: "--drop-invalid skips such rows.",
    KEEP_INVALID: "--keep-invalid gives such rows an empty prediction.",
}
ADVICE = {
    Remedy.NAME_DECIMAL_MARK: "Name the decimal mark with --decimal . or --decimal ,",
    Remedy.NAME_DATE_ORDER: "Say which comes first with --day-first or --month-first.",
    Remedy.NAME_TIME_ZONE: "To name their zone, ingest with --time-zone.",
    Remedy.NAME_GAP_WORDS: "Name what means no value with --missing.",
    Remedy.READ_AS_LABELS: "If its values are labels, name it in --categorical.",
    Remedy.KEEP_SPELLINGS: "Ingest with --categorical to keep such spellings apart.",
    Remedy.USE_COLUMN: "Name it in --features to use it.",
    Remedy.LEAVE_OUT: "To leave a column out, use --exclude or --features.",
    Remedy.POOL_RARE_LEVELS: "--min-category-rows pools the rare ones.",
    Remedy.ALLOW_MORE_LEVELS: "--max-categories raises the limit.",
    Remedy.CODE_LEVELS: "--code-categories keeps them all.",
}


def with_flags(text: str, remedies: Iterable[Remedy], skip: str = DROP_INVALID) -> str:
    """`skip` is the command's flag that goes on without an invalid row."""
    advice = ADVICE | {Remedy.SKIP_ROWS: SKIP_ADVICE[skip]}
    return " ".join([text, *(advice[remedy] for remedy in remedies)])


def worded(problem: DataProblem, skip: str = DROP_INVALID) -> str:
    return with_flags(str(problem), problem.remedies, skip)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Give an error of `features` a message that names the flags."""
    try:
        yield
    except DataError as error:
        message = numbered([worded(problem) for problem in error.problems])
        raise type(error)(error.problems, message) from None
