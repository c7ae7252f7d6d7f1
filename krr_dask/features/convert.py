"""Converting a batch of raw rows, and finding which of them are invalid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pyarrow as pa

from krr_dask.data.names import shown
from krr_dask.features.columns import Column
from krr_dask.features.faults import (
    DOUBTS,
    MALFORMED,
    MISSING,
    NO_WEIGHT,
    TOTALS,
    UNSEEN,
    UNSEEN_LIMIT,
    WEIGHTLESS,
    Fault,
    RawBatch,
)
from krr_dask.features.kinds import kind_of
from krr_dask.features.kinds.base import Context
from krr_dask.features.parse.limits import SIDES, split_limits
from krr_dask.features.parse.values import Ambiguous, have_lost_digits, is_text
from krr_dask.features.problems import InvalidRows, Remark, Remedy

if TYPE_CHECKING:
    from pandas import Categorical

ROUNDED = "a float that has lost its last digits, so it names no level. Give integers or text"


@dataclass(frozen=True)
class ReadRequest:
    """What to read from a table, and what an invalid row does."""

    columns: Sequence[Column]
    # A gap in this column is never filled. If the column allows gaps, the row is left out.
    target: str | None = None
    # Whether an invalid row is an error, or only marked.
    strict: bool = True
    verbatim: Sequence[str] = ()
    # Columns whose categories must be spelled exactly.
    exact: Collection[str] = ()
    # Whether to list every fault, even a value with two readings, and to raise nothing.
    audit: bool = False
    # Further columns to convert, which make no row invalid.
    extras: Sequence[Column] = ()
    is_pinned: bool = False  # as in `Encoding`
    # A row needs a weight of 0 or more in this column. With 0 it is left out, whatever it holds.
    weight: Column | None = None

    @property
    def converted(self) -> list[Column]:
        """Every column that is parsed."""
        return [*self.columns, *self.extras, *filter(None, [self.weight])]


@dataclass
class ParsedBatch:
    """Consecutive rows of a table. `valid` marks those with a proper value in every column.

    `values` holds float64 for numbers, booleans, durations and times of day, datetime64[us] for
    timestamps, a `Categorical` for text, and indices for categories. `verbatim` holds what the
    source does. `invalid` counts the other rows by the first thing wrong with each.
    """

    values: dict[str, np.ndarray | Categorical]
    valid: np.ndarray
    invalid: Counter[str]
    verbatim: dict[str, pa.Array]
    # The gaps of each column that allows them and has some.
    gaps: dict[str, np.ndarray] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    extras: list[np.ndarray] = field(default_factory=list)
    # By column and side, which numbers are limits. A side that does not occur is left out.
    limits: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    weights: np.ndarray | None = None


class ColumnSource(Protocol):
    """Named columns that can be read again, as Arrow batches. Messages name it by its `str`."""

    @property
    def missing(self) -> Sequence[str]:
        """Its words for no value."""

    def find(self, *names: str) -> str | None:
        """Its own spelling of the first of `names` that it has."""

    def type_of(self, name: str) -> pa.DataType: ...

    def day_first(self, name: str) -> bool | None:
        """The order of day and month that a column's dates prove, unless the user has given it."""

    def decimal(self, name: str) -> str | None:
        """The decimal mark of a column of text, if anything tells it."""

    def note(self, remark: Remark, subject: Hashable = None) -> None:
        """Tell the user of a choice that was made for them; of a subject, only once."""

    def convert(self, request: ReadRequest) -> Iterator[ParsedBatch]:
        """Every row in order, with each batch passed through `convert`."""


class Habits(Protocol):
    """How one source writes its values. Several threads ask at once."""

    missing: tuple[str, ...]
    # Whether its rows are just a batch. A whole table may have its own way of writing.
    is_batch: bool

    def decimal(self, name: str) -> str | None:
        """A column's decimal mark, if anything tells it."""

    def orders(self, name: str) -> set[bool]:
        """The values of `day_first` that were given, or else that some date proves."""

    def note(self, remark: Remark, subject: Hashable = None) -> None: ...


def convert(rows: RawBatch, request: ReadRequest, habits: Habits) -> ParsedBatch:
    return _Converter(rows, request, habits).run()


@dataclass(frozen=True)
class _Converter:
    """The conversion of one batch."""

    rows: RawBatch
    request: ReadRequest
    habits: Habits

    def run(self) -> ParsedBatch:
        verbatim = {name: self.rows.columns[name] for name in self.request.verbatim}
        batch = ParsedBatch({}, np.ones(self.rows.count, bool), Counter(), verbatim)
        faults = self._row_faults()
        if self.request.weight:
            faults += self._convert_weights(self.request.weight, batch)
        for column in self.request.columns:
            faults += self._convert(column, batch)
        self._judge(batch, faults)
        self._note_new_gaps(batch)
        batch.extras = [self._extra(column) for column in self.request.extras]
        return batch

    def _note_new_gaps(self, batch: ParsedBatch) -> None:
        for column in self.request.columns:
            has_gaps = column.name in batch.gaps and batch.gaps[column.name][batch.valid].any()
            if has_gaps and not column.marks_gaps and (column.fill or column.kind == "category"):
                instead = "its training mean" if column.fill else "no category"
                text = f"it had no gaps in training, so each gap gets {instead}."
                self._note(column, Remark(text))

    def _extra(self, column: Column) -> np.ndarray:
        raw = self.rows.columns[column.name]
        try:
            values, good = self._parse(_split_limits(raw, column)[0], column)
        except Ambiguous as doubt:
            fault = Fault(self.rows, column, doubt.reason, doubt.found, raw)
            raise InvalidRows([fault.problem()]) from None
        return np.where(good, values, kind_of(column).no_value)

    def _row_faults(self) -> list[Fault]:
        rows = self.rows
        faults = [Fault(rows, None, MALFORMED, np.array(sorted(rows.malformed), int))]
        if rows.ends_with_totals and rows.count:
            self.habits.note(Remark("its last row is a row of totals, and is left out."))
            last = np.array([rows.count - 1])
            faults.insert(0, Fault(rows, None, TOTALS, last, is_excused=True))
        return faults

    def _judge(self, batch: ParsedBatch, faults: list[Fault]) -> None:
        """Count each invalid row once, under its first fault, and raise if that is asked for."""
        is_open = np.ones(len(batch.valid), bool)
        firsts = []
        # A category is often unseen only for being in a row with another fault.
        for fault in sorted(faults, key=lambda f: (not f.hides_others, f.reason == UNSEEN)):
            if not len(fault.found):
                continue
            if len(new := fault.found[batch.valid[fault.found]]):
                batch.valid[new] = False
                batch.invalid[fault.label] = len(new)
                if not fault.is_excused:
                    firsts.append(fault.within(new))
            if self.request.audit and not fault.is_excused and is_open[fault.found].any():
                batch.faults.append(fault.within(fault.found[is_open[fault.found]]))
            if fault.hides_others:
                is_open[fault.found] = False
        if firsts and self.request.strict and not self.request.audit:
            problem = min(firsts, key=lambda fault: fault.found[0]).problem()
            raise InvalidRows([replace(problem, remedies=(*problem.remedies, Remedy.SKIP_ROWS))])

    def _convert(self, column: Column, batch: ParsedBatch) -> list[Fault]:
        """Put the column into `batch`, and return what is wrong with it."""
        raw = self.rows.columns[column.name]
        fault = partial(Fault, self.rows, column, values=raw)
        bare, sides = _split_limits(raw, column)
        try:
            batch.values[column.name], good = self._parse(bare, column)
        except Ambiguous as doubt:
            found = fault(doubt.reason, doubt.found)
            if self.request.audit:
                return [found, *self._convert_as_far_as_known(bare, column, fault)]
            raise InvalidRows([found.problem()]) from None
        if sides:
            good &= ~kind_of(column).is_missing(raw, self.habits.missing)
            batch.limits[column.name] = {side: found & good for side, found in sides.items()}
        if good.all():
            return []
        fault = partial(fault, values=kind_of(column).written(raw))
        return self._sort_out(raw, column, good, batch, fault)

    def _convert_weights(self, column: Column, batch: ParsedBatch) -> list[Fault]:
        """They have a reason of their own, because no flag fills their gaps."""
        faults = self._convert(column, batch)
        if column.name not in batch.values:  # an audit has found that they have two readings
            return [fault for fault in faults if fault.reason in DOUBTS]
        weights = batch.weights = np.asarray(batch.values.pop(column.name))
        is_wrong = weights < 0
        for fault in faults:
            is_wrong[fault.found] = True
        raw = self.rows.columns[column.name]
        return [
            Fault(self.rows, column, NO_WEIGHT, np.flatnonzero(is_wrong), raw),
            Fault(self.rows, None, WEIGHTLESS, np.flatnonzero(weights == 0), is_excused=True),
        ]

    def _convert_as_far_as_known(
        self, raw: pa.Array, column: Column, fault: partial[Fault]
    ) -> list[Fault]:
        """The faults that would remain under either reading."""
        good = np.zeros(len(raw), bool)
        for mark, is_day_first in ((".", False), (",", True)):
            context = Context(
                self.habits.missing, partial(str, mark), partial(bool, is_day_first), _ignore
            )
            good |= np.isfinite(kind_of(column).parse(raw, column, context))
        return self._sort_out(raw, column, good, ParsedBatch({}, good, Counter(), {}), fault)

    def _sort_out(
        self,
        raw: pa.Array,
        column: Column,
        good: np.ndarray,
        batch: ParsedBatch,
        fault: partial[Fault],
    ) -> list[Fault]:
        # A row of totals is left out, whatever it holds.
        bad = np.flatnonzero(~good[:-1] if self.rows.ends_with_totals else ~good)
        is_gap = kind_of(column).is_missing(raw.take(bad), self.habits.missing)
        if column.name in batch.values:
            is_gap = is_gap | self._placeholders(column, batch.values[column.name][bad])
        gaps = bad[is_gap]
        wrong = bad[~is_gap]
        faults = []
        if column.fill is None or column.name == self.request.target:
            faults.append(fault(MISSING, gaps, is_excused=column.fill is not None))
        elif len(gaps):
            batch.gaps[column.name] = np.zeros(len(good), bool)
            batch.gaps[column.name][gaps] = True
        if column.kind == "category" and self.request.is_pinned:
            is_rounded = have_lost_digits(raw.take(wrong))
            faults.append(fault(ROUNDED, wrong[is_rounded]))
            wrong = wrong[~is_rounded]
        if column.pools:
            batch.values[column.name][wrong] = len(column.categories)
        elif column.is_coded and not column.refuses_unseen:
            pass  # among many levels, new ones are usual
        elif column.keeps_unseen and len(wrong):
            example = shown(raw[wrong[0]])
            text = f"categories unseen in training, such as {example}, count as none."
            self._note(column, Remark(text), topic="unseen")
        else:
            is_limit = _are_unseen_limits(raw.take(wrong), column)
            faults.append(fault(UNSEEN_LIMIT, wrong[is_limit]))
            wrong = wrong[~is_limit]
            faults.append(fault(kind_of(column).mismatch, wrong))
        return faults

    def _placeholders(self, column: Column, values: np.ndarray | Categorical) -> np.ndarray:
        found = column.placeholders_in(values)
        if found.any():
            text = f"'{values[found][0]:.7g}' lies far from its other values, and is read as a gap."
            self._note(column, Remark(text), topic="placeholder")
        return found

    def _note(self, column: Column, remark: Remark, topic: str | None = None) -> None:
        """It is told once for each column and topic, whatever example it gives."""
        subject = column.name, topic or remark.remedies or remark.text
        text = f"column {column.name!r}: {remark.text}"
        self.habits.note(Remark(text, remark.remedies), subject)

    def _context(self, column: Column) -> Context:
        return Context(
            self.habits.missing,
            decimal=partial(self._decimal, column),
            day_first=partial(self._day_first, column),
            note=partial(self._note, column),
            is_exact=column.name in self.request.exact,
            is_pinned=self.request.is_pinned,
        )

    def _parse(self, raw: pa.Array, column: Column) -> tuple[np.ndarray | Categorical, np.ndarray]:
        """The converted column, and which of its values are good."""
        kind = kind_of(column)
        context = self._context(column)
        values = kind.parse(raw, column, context)
        return values, kind.is_good(values, raw, context) & ~column.placeholders_in(values)

    def _decimal(self, column: Column) -> str | None:
        """With None, a value that has two readings is refused."""
        shown_mark = self.habits.decimal(column.name)
        if not self.habits.is_batch:
            return shown_mark or column.decimal
        if not self.request.is_pinned:
            return shown_mark or "."
        # The other rows of a batch may cast doubt on a value, but never change it.
        trained = column.decimal or "."
        return trained if shown_mark in (None, trained) else None

    def _day_first(self, column: Column) -> bool | None:
        if self.habits.is_batch and self.request.is_pinned and column.day_first is not None:
            return column.day_first
        orders = self.habits.orders(column.name)
        if not orders and column.day_first is not None:
            first = "day" if column.day_first else "month"
            text = (
                f"its dates do not show their order, and are read {first} first like the "
                "training dates."
            )
            self._note(column, Remark(text, (Remedy.NAME_DATE_ORDER,)))
            return column.day_first
        return next(iter(orders)) if len(orders) == 1 else None


def _split_limits(raw: pa.Array, column: Column) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """Only the limits that the column allows become numbers."""
    if not (column.limits and is_text(raw.type)):
        return raw, {}
    return split_limits(raw.cast(pa.string()), column.limits)


def _are_unseen_limits(values: pa.Array, column: Column) -> np.ndarray:
    found = np.zeros(len(values), bool)
    if column.kind == "number":
        others = [side for side in SIDES if side not in column.limits]
        for has_sign in split_limits(values.cast(pa.string()), others)[1].values():
            found |= has_sign
    return found


def _ignore(remark: Remark) -> None:
    """For a reading that is only tried."""
