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

from krr_dask.data.names import listed
from krr_dask.features.convert import Batch, Request
from krr_dask.features.dropped import MAX_DROPPED
from krr_dask.features.faults import DOUBTS, MISSING, UNSEEN, Fault, InvalidRow
from krr_dask.features.kinds import kind_of
from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.parse.values import EITHER_ORDER
from krr_dask.features.source import Source

# So that a refusal comes within seconds.
MAX_AUDITED_ROWS = 2_000_000
MAX_TOLD = 12
_FEW_VALUES = 30
_COUNTS = ("--min-category-rows", "--max-categories")
_ORDER, _MARK = "(--day-first or --month-first)", "(--decimal . or --decimal ,)"
_CHOICES = {_ORDER: "day_first = true or false", _MARK: 'decimal = "." or ","'}


class Refusal(ValueError):
    """The tables can't be read as asked. The message ends with the flags that settle that."""

    def __init__(self, message: str, flags: Mapping[str, Sequence[str]] | None = None) -> None:
        super().__init__(message)
        self.flags = flags or {}

    def as_keys(self) -> str:
        """The flags as a job file writes them."""
        keys = []
        for flag, values in self.flags.items():
            value = json.dumps(list(values) or True, ensure_ascii=False)
            value = str(max(map(int, values))) if flag in _COUNTS else value
            value = values[0] if flag == "--max-dropped" else value
            keys.append(_CHOICES.get(flag) or f"{flag[2:].replace('-', '_')} = {value}")
        return "; ".join(keys) or "each flag is a key of the same name."


@dataclass
class Complaint:
    """What is wrong, and the flags that settle it, each with its values."""

    text: str
    flags: dict[str, list[str]]


@dataclass
class _Tally:
    """The faults of one column and reason, over all blocks."""

    first: str
    reason: str
    column: str = ""
    is_text: bool = False
    allows_gaps: bool = False
    has_few_values: bool = False
    rows: int = 0
    texts: set[str] = field(default_factory=set)


class Audit:
    """Reads on past the first fault.

    `skip` is the flag that goes on without an invalid row. Only a new encoding `is_open` to a
    change of its columns.
    """

    def __init__(self, request: Request, skip: str, is_open: bool) -> None:
        self._request, self._skip, self._is_open = request, skip, is_open
        self._tallies: dict[str, _Tally] = {}
        self._missing: Sequence[str] = MISSING_WORDS
        self._rows = 0

    def batches(self, sources: Sequence[Source]) -> Iterator[Batch]:
        request = replace(self._request, audit=True, verbatim=())
        for source in sources if request.columns else ():
            self._missing = source.missing
            for batch in source.convert(request):
                for fault in batch.faults:
                    self._add(fault)
                self._rows += len(batch.valid)
                yield batch
                if self._rows >= MAX_AUDITED_ROWS:
                    return

    def _add(self, fault: Fault) -> None:
        if not self._request.strict and fault.reason not in DOUBTS:
            return
        if fault.label not in self._tallies:
            tally = self._tallies[fault.label] = _Tally(fault.describe(), fault.reason)
            if fault.column and fault.values is not None:
                tally.column = fault.column.name
                tally.allows_gaps = fault.column.fill is not None
                tally.is_text = not kind_of(fault.column).measure_names(fault.column)
                tally.has_few_values = len(fault.values.unique()) <= _FEW_VALUES
        tally = self._tallies[fault.label]
        tally.rows += len(fault.found)
        if len(tally.texts) <= _FEW_VALUES:
            tally.texts.update(fault.texts(_FEW_VALUES + 1))

    def refusal(self, error: InvalidRow | None, others: Sequence[Complaint] = ()) -> Refusal:
        """What was found, with `others`. `error` may lie beyond the rows that were read."""
        groups: dict[object, list[_Tally]] = defaultdict(list)
        for label, tally in self._tallies.items():
            is_shared = tally.reason in (MISSING, *DOUBTS) or (
                tally.reason == UNSEEN and tally.column != self._request.target
            )
            groups[tally.reason if is_shared else label].append(tally)
        problems = [*map(self._problem, groups.values()), *others]
        if not problems:
            return Refusal(str(error).replace("--drop-invalid", self._skip))
        flags: dict[str, list[str]] = {}
        for problem in problems:
            for flag, values in problem.flags.items():
                flags[flag] = list(dict.fromkeys([*flags.get(flag, ()), *values]))
        if "--drop-invalid" in flags and (share := self._dropped_share(groups)) > MAX_DROPPED:
            del flags["--drop-invalid"]
            flags["--max-dropped"] = [f"{math.ceil(100 * share) / 100:g}"]
        texts = numbered([problem.text for problem in problems])
        if self._rows >= MAX_AUDITED_ROWS:
            texts.append(f"Only the first {self._rows:,} rows were checked.")
        words = " ".join(_as_typed(flag, values) for flag, values in flags.items())
        return Refusal(" ".join([*texts, f"To go on, add: {words}"]), flags)

    def _dropped_share(self, groups: Mapping[object, list[_Tally]]) -> float:
        """At most. A row may have several faults."""
        skipped = (tallies for tallies in groups.values() if self._skip in self._remedy(tallies)[1])
        return min(1.0, sum(tallies[0].rows for tallies in skipped) / self._rows)

    def _problem(self, tallies: list[_Tally]) -> Complaint:
        first, others = tallies[0], [tally.column for tally in tallies[1:]]
        text = first.first
        if first.reason in DOUBTS:
            return Complaint(text, {_ORDER if first.reason == EITHER_ORDER else _MARK: []})
        if first.rows > 1 or others:
            text += f" That is so in {first.rows:,} of {self._rows:,} rows"
            text += f", and also in {listed(others)}." if others else "."
        advice, flags = self._remedy(tallies)
        does = "skips such rows" if "drop" in self._skip else "gives such rows an empty prediction"
        return Complaint(f"{text} {advice}{self._skip} {does}.", flags)

    def _remedy(self, tallies: list[_Tally]) -> tuple[str, dict[str, list[str]]]:
        first, is_target = tallies[0], tallies[0].column == self._request.target
        if first.reason == MISSING:
            advice = "--keep-missing fills the gaps"
            advice += ", and leaves out rows without a target. " if self._request.target else ". "
            if words := sorted({t for tally in tallies if tally.is_text for t in tally.texts if t}):
                advice += f"If {listed(words)} is a category, leave it out of --missing. "
            return advice, {"--keep-missing": []}
        if first.reason == UNSEEN and not is_target:
            return "--keep-unseen reads it as no category. ", {"--keep-unseen": []}
        if first.reason == UNSEEN or not first.column:
            return "", {self._skip: []}
        # A word or two among numbers, such as T for a trace of rain, is a mark of its own kind.
        if len(first.texts) <= 2 and all(map(str.isalpha, first.texts)):
            words = sorted(first.texts)
            flags = {"--missing": [*words, *self._words_in_use()]}
            if not first.allows_gaps:
                flags["--keep-missing"] = []
            return f"If {listed(words)} means no value, name it with --missing. ", flags
        advice = "--decimal names the decimal mark. " * ("number" in first.reason)
        advice += "--day-first or --month-first sets the order. " * ("timestamp" in first.reason)
        if not self._is_open:
            return advice, {self._skip: []}
        advice += "--categorical takes a column as labels. "
        if is_target or first.rows <= max(1, MAX_DROPPED * self._rows):
            return advice, {self._skip: []}
        return advice, {"--categorical" if first.has_few_values else "--exclude": [first.column]}

    def _words_in_use(self) -> list[str]:
        """--missing replaces the words, so it must repeat those that are needed."""
        if tuple(self._missing) != MISSING_WORDS:
            return list(self._missing)
        gaps = [tally for tally in self._tallies.values() if tally.reason == MISSING]
        return sorted({text for tally in gaps if tally.is_text for text in tally.texts if text})


def numbered(problems: Sequence[str]) -> list[str]:
    """The sentences that tell of them. One alone needs no number."""
    if len(problems) == 1:
        return list(problems)
    more = f", of which these are the first {MAX_TOLD}" * (len(problems) > MAX_TOLD)
    texts = (f"({number}) {text}" for number, text in enumerate(problems[:MAX_TOLD], 1))
    return [f"There are {len(problems)} problems{more}.", *texts]


def _as_typed(flag: str, values: Sequence[str]) -> str:
    if not values:
        return flag
    if flag in _COUNTS:
        return f"{flag} {max(map(int, values))}"
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(values)
    return flag + ("=" if values[0].startswith("-") else " ") + shlex.quote(line.getvalue())


@contextmanager
def listing_problems(sources: Sequence[Source], request: Request, skip: str) -> Iterator[None]:
    """Turn the first invalid row, under a fixed encoding, into a refusal that lists them all."""
    try:
        yield
    except InvalidRow as error:
        audit = Audit(request, skip, is_open=False)
        deque(audit.batches(sources), maxlen=0)
        raise audit.refusal(error) from None
