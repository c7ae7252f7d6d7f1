"""What is wrong with a table, as facts. Each front end adds its own words for the remedies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

MAX_TOLD = 12  # problems in one message


class Remedy(Enum):
    """A choice of the user's that would settle a problem or a doubt."""

    SKIP_ROWS = auto()
    NAME_DECIMAL_MARK = auto()
    NAME_DATE_ORDER = auto()
    NAME_TIME_ZONE = auto()
    NAME_GAP_WORDS = auto()
    READ_AS_LABELS = auto()
    KEEP_SPELLINGS = auto()
    USE_COLUMN = auto()
    LEAVE_OUT = auto()
    POOL_RARE_LEVELS = auto()
    ALLOW_MORE_LEVELS = auto()
    CODE_LEVELS = auto()


class Remark(NamedTuple):
    """Something to tell the user, and what they may do about it."""

    text: str
    remedies: tuple[Remedy, ...] = ()


@dataclass(frozen=True)
class DataProblem:
    """One thing that is wrong, and as much as is known of where it is."""

    cause: str  # in whole sentences
    source: str | None = None
    row: int | None = None  # as the user would find it in the source
    column: str | None = None
    value: str | None = None
    remedies: tuple[Remedy, ...] = ()  # the likeliest first
    # What the first remedy takes: the columns to leave out, or the limit that would do.
    remedy_values: tuple[str, ...] = ()

    def __str__(self) -> str:
        place = [] if self.source is None else [self.source]
        if self.row is not None:
            place.append(f"row {self.row}")
        if self.column is not None:
            place.append(f"column {self.column!r}")
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


class DataError(ValueError):
    """A table has these `problems`. A front end raises it again with a `message` of its own."""

    def __init__(self, problems: Sequence[DataProblem], message: str | None = None) -> None:
        super().__init__(message or numbered(list(map(str, problems))))
        self.problems = tuple(problems)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.problems, str(self)), vars(self)


class InvalidRows(DataError):
    """The first problem that was met in reading the rows. Reading on may show more."""


def numbered(problems: Sequence[str]) -> str:
    """The problems in one text. One alone needs no number."""
    if len(problems) == 1:
        return problems[0]
    more = f", of which these are the first {MAX_TOLD}" if len(problems) > MAX_TOLD else ""
    texts = (f"({number}) {text}" for number, text in enumerate(problems[:MAX_TOLD], 1))
    return " ".join([f"There are {len(problems)} problems{more}.", *texts])


def commonest_reasons(invalid: Counter[str]) -> str:
    return "; ".join(f"{reason} ({count:,})" for reason, count in invalid.most_common(5))


def no_valid_rows(invalid: Counter[str]) -> DataError:
    if not invalid:
        return DataError([DataProblem("The tables have no rows.")])
    return DataError([DataProblem(f"No row is valid: {commonest_reasons(invalid)}.")])
