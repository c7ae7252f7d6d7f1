"""One refusal for all of a table's problems, with the flags that settle them."""

from __future__ import annotations

import csv
import io
import json
import math
import shlex
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from krr_dask.data.names import listed
from krr_dask.features.convert import ColumnSource, ParsedBatch, ReadRequest
from krr_dask.features.faults import DOUBTS, MISSING, NO_WEIGHT, UNSEEN, Fault
from krr_dask.features.fitter import EncodingFitter
from krr_dask.features.kinds import kind_of
from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.problems import DataProblem, InvalidRows, Remedy, numbered
from krr_dask.tables.dropped import MAX_DROPPED
from krr_dask.tables.flags import DROP_INVALID, SKIP_ADVICE, worded

# So that a refusal comes within seconds.
MAX_AUDITED_ROWS = 2_000_000
_FEW_VALUES = 30
_COUNTS = ("--min-category-rows", "--max-categories")
_ORDER = "(--day-first or --month-first)"
_MARK = "(--decimal . or --decimal ,)"
_CHOICES = {_ORDER: "day_first = true or false", _MARK: 'decimal = "." or ","'}
_FLAGS = {
    Remedy.NAME_DATE_ORDER: _ORDER,
    Remedy.NAME_DECIMAL_MARK: _MARK,
    Remedy.LEAVE_OUT: "--exclude",
    Remedy.POOL_RARE_LEVELS: "--min-category-rows",
    Remedy.ALLOW_MORE_LEVELS: "--max-categories",
}

Flags = dict[str, list[str]]  # each with its values


class Refusal(ValueError):
    """The tables can't be read as asked. The message ends with the flags that settle that."""

    def __init__(self, message: str, flags: Mapping[str, Sequence[str]] | None = None) -> None:
        super().__init__(message)
        self.flags = flags or {}

    def as_keys(self) -> str:
        """The flags as a job file writes them."""
        keys = [_as_key(flag, values) for flag, values in self.flags.items()]
        return "; ".join(keys) or "each flag is a key of the same name."


class _Advice(NamedTuple):
    """Some sentences, and the flags that follow from them."""

    text: str
    flags: Flags

    @classmethod
    def on(cls, problem: DataProblem) -> _Advice:
        """For a problem whose first remedy settles it."""
        return cls(worded(problem), {_FLAGS[problem.remedies[0]]: list(problem.remedy_values)})


@dataclass
class _FaultCount:
    """The faults of one column and reason, over all blocks."""

    first: DataProblem
    reason: str
    is_text: bool = False
    allows_gaps: bool = False
    has_few_values: bool = False
    n_rows: int = 0
    texts: set[str] = field(default_factory=set)

    @classmethod
    def starting_at(cls, fault: Fault) -> _FaultCount:
        count = cls(fault.problem(), fault.reason)
        if fault.column and fault.values is not None:
            count.allows_gaps = fault.column.fill is not None
            count.is_text = not kind_of(fault.column).measure_names(fault.column)
            count.has_few_values = len(fault.values.unique()) <= _FEW_VALUES
        return count


class _Audit:
    """Reads on past the first fault.

    `skip` is the flag that goes on without an invalid row. Only a new encoding `is_open` to a
    change of its columns.
    """

    def __init__(self, request: ReadRequest, skip: str, max_rows: int, *, is_open: bool) -> None:
        self._request = request
        self._skip = skip
        self._max_rows = max_rows
        self._is_open = is_open
        self._counts: dict[str, _FaultCount] = {}
        self._missing: Sequence[str] = MISSING_WORDS
        self._n_rows = 0

    def batches(self, sources: Sequence[ColumnSource]) -> Iterator[ParsedBatch]:
        if not self._request.columns:
            return
        request = replace(self._request, audit=True, verbatim=())
        for source in sources:
            self._missing = source.missing
            for batch in source.convert(request):
                for fault in batch.faults:
                    self._add(fault)
                self._n_rows += len(batch.valid)
                yield batch
                if self._n_rows >= self._max_rows:
                    return

    def _add(self, fault: Fault) -> None:
        if not self._request.strict and fault.reason not in DOUBTS:
            return
        if fault.label not in self._counts:
            self._counts[fault.label] = _FaultCount.starting_at(fault)
        count = self._counts[fault.label]
        count.n_rows += len(fault.found)
        if len(count.texts) <= _FEW_VALUES:
            count.texts.update(fault.texts(_FEW_VALUES + 1))

    def refusal(self, error: InvalidRows, others: Sequence[DataProblem] = ()) -> Refusal:
        """What was found, with `others`. `error` may lie beyond the rows that were read."""
        groups = self._groups()
        advice = [*map(self._advice, groups), *map(_Advice.on, others)]
        if not advice:
            return Refusal(numbered([worded(problem, self._skip) for problem in error.problems]))
        flags: Flags = {}
        for each in advice:
            for flag, values in each.flags.items():
                flags[flag] = list(dict.fromkeys([*flags.get(flag, ()), *values]))
        if DROP_INVALID in flags and (share := self._dropped_share(groups)) > MAX_DROPPED:
            del flags[DROP_INVALID]
            flags["--max-dropped"] = [f"{math.ceil(100 * share) / 100:g}"]
        text = numbered([each.text for each in advice])
        if self._n_rows >= self._max_rows:
            text += f" Only the first {self._n_rows:,} rows were checked."
        words = " ".join(_as_typed(flag, values) for flag, values in flags.items())
        return Refusal(f"{text} To go on, add: {words}", flags)

    def _groups(self) -> list[list[_FaultCount]]:
        """Together, the columns that one flag settles."""
        groups = defaultdict(list)
        for label, count in self._counts.items():
            is_new_level = count.reason == UNSEEN and not self._is_target(count)
            is_shared = is_new_level or count.reason in (MISSING, *DOUBTS)
            groups[count.reason if is_shared else label].append(count)
        return list(groups.values())

    def _is_target(self, count: _FaultCount) -> bool:
        return count.first.column == self._request.target

    def _dropped_share(self, groups: Sequence[list[_FaultCount]]) -> float:
        """At most. A row may have several faults."""
        skipped = (group for group in groups if self._skip in self._remedy(group).flags)
        return min(1.0, sum(group[0].n_rows for group in skipped) / self._n_rows)

    def _advice(self, group: list[_FaultCount]) -> _Advice:
        count = group[0]
        if count.reason in DOUBTS:
            return _Advice.on(count.first)
        text = worded(count.first)
        others = [other.first.column for other in group[1:]]
        if count.n_rows > 1 or others:
            text += f" That is so in {count.n_rows:,} of {self._n_rows:,} rows"
            text += f", and also in {listed(others)}." if others else "."
        remedy = self._remedy(group)
        return _Advice(f"{text} {remedy.text}{SKIP_ADVICE[self._skip]}", remedy.flags)

    def _remedy(self, group: list[_FaultCount]) -> _Advice:
        count = group[0]
        if count.reason == MISSING:
            return self._remedy_for_gaps(group)
        if count.reason == UNSEEN and not self._is_target(count):
            return _Advice("--keep-unseen reads it as no category. ", {"--keep-unseen": []})
        if count.reason in (UNSEEN, NO_WEIGHT) or count.first.column is None:
            return _Advice("", {self._skip: []})
        # A word or two among numbers, such as T for a trace of rain, is a mark of its own kind.
        if len(count.texts) <= 2 and all(map(str.isalpha, count.texts)):
            return self._remedy_for_words(count)
        return self._remedy_for_mismatches(count, count.first.column)

    def _remedy_for_gaps(self, group: list[_FaultCount]) -> _Advice:
        text = "--keep-missing fills the gaps"
        text += ", and leaves out rows without a target. " if self._request.target else ". "
        if words := _words_among_labels(group):
            text += f"If {listed(words)} is a category, leave it out of --missing. "
        return _Advice(text, {"--keep-missing": []})

    def _remedy_for_words(self, count: _FaultCount) -> _Advice:
        words = sorted(count.texts)
        flags = {"--missing": [*words, *self._words_in_use()]}
        if not count.allows_gaps:
            flags["--keep-missing"] = []
        return _Advice(f"If {listed(words)} means no value, name it with --missing. ", flags)

    def _remedy_for_mismatches(self, count: _FaultCount, column: str) -> _Advice:
        text = ""
        if "number" in count.reason:
            text += "--decimal names the decimal mark. "
        if "timestamp" in count.reason:
            text += "--day-first or --month-first sets the order. "
        if not self._is_open:
            return _Advice(text, {self._skip: []})
        text += "--categorical takes a column as labels. "
        if self._is_target(count) or count.n_rows <= max(1, MAX_DROPPED * self._n_rows):
            return _Advice(text, {self._skip: []})
        return _Advice(text, {"--categorical" if count.has_few_values else "--exclude": [column]})

    def _words_in_use(self) -> list[str]:
        """--missing replaces the words, so it must repeat those that are needed."""
        if tuple(self._missing) != MISSING_WORDS:
            return list(self._missing)
        return _words_among_labels([c for c in self._counts.values() if c.reason == MISSING])


def _words_among_labels(gaps: Sequence[_FaultCount]) -> list[str]:
    return sorted({text for count in gaps if count.is_text for text in count.texts if text})


def _as_typed(flag: str, values: Sequence[str]) -> str:
    if not values:
        return flag
    if flag in _COUNTS:
        return f"{flag} {max(map(int, values))}"
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(values)
    return flag + ("=" if values[0].startswith("-") else " ") + shlex.quote(line.getvalue())


def _as_key(flag: str, values: Sequence[str]) -> str:
    if flag in _CHOICES:
        return _CHOICES[flag]
    if flag in _COUNTS:
        value = str(max(map(int, values)))
    elif flag == "--max-dropped":
        value = values[0]
    else:
        value = json.dumps(list(values) or True, ensure_ascii=False)
    return f"{flag.removeprefix('--').replace('-', '_')} = {value}"


@contextmanager
def listing_problems(
    sources: Sequence[ColumnSource], request: ReadRequest, skip: str
) -> Iterator[None]:
    """Turn the first invalid row, under a fixed encoding, into a refusal that lists them all."""
    try:
        yield
    except InvalidRows as error:
        audit = _Audit(request, skip, MAX_AUDITED_ROWS, is_open=False)
        deque(audit.batches(sources), maxlen=0)
        raise audit.refusal(error) from None


@contextmanager
def listing_fit_problems(
    fitter: EncodingFitter, max_rows: int = MAX_AUDITED_ROWS
) -> Iterator[None]:
    """The same for a new encoding, whose columns may be the problem too."""
    try:
        yield
    except InvalidRows as error:
        tally = fitter.new_tally()
        audit = _Audit(fitter.request(), DROP_INVALID, max_rows, is_open=True)
        for batch in audit.batches(fitter.sources):
            # Rows that are invalid now may be kept at the next try.
            tally.add_texts(batch, slice(None) if fitter.policy.strict else batch.valid)
        raise audit.refusal(error, [*fitter.unusable, *fitter.overflows(tally)]) from None
