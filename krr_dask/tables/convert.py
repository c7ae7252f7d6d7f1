"""Converting a block of raw rows, and finding which of them are invalid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.columns import Column
from krr_dask.tables.failures import explaining
from krr_dask.tables.faults import (
    MALFORMED,
    MISSING,
    NOT_OF_KIND,
    TOTALS,
    UNSEEN,
    UNSEEN_LIMIT,
    Fault,
    InvalidRow,
    UnseenCategory,
)
from krr_dask.tables.names import label_key, shown
from krr_dask.tables.options import MISSING_WORDS, ReadOptions
from krr_dask.tables.parse import values as parse
from krr_dask.tables.parse.conventions import Conventions
from krr_dask.tables.parse.limits import SIDES, split_limits
from krr_dask.tables.parse.timestamps import NOT_A_TIME
from krr_dask.tables.read.raw import InputFile, PendingRows, RawRows, TableFile

if TYPE_CHECKING:
    from pandas import Categorical


@dataclass(frozen=True)
class Request:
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


@dataclass
class Batch:
    """Consecutive rows of a table. `valid` marks those with a proper value in every column.

    `values` holds float64 for numbers, booleans, durations and times of day, datetime64[us] for
    timestamps, a `Categorical` for text, and indices for categories. `verbatim` holds what the file
    does. `invalid` counts the other rows by the first thing wrong with each.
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


class Converter:
    """Turns one file's blocks into batches. Several threads call it at once."""

    def __init__(
        self,
        source: InputFile,
        file: TableFile,
        options: ReadOptions,
        request: Request,
        positions: Mapping[str, int],
    ) -> None:
        self._source, self._missing = source, tuple(options.missing)
        self._request, self._positions = request, positions
        converted = [*request.columns, *request.extras]
        numbers, times = (
            sorted({positions[column.name] for column in converted if column.kind == wanted})
            for wanted in ("number", "timestamp")
        )
        self._conventions = Conventions(file, options, numbers, times)
        labels = [column.name for column in converted if not column.measures]
        self._as_written = {positions[name] for name in (*request.verbatim, *labels)}

    def __call__(self, block: PendingRows) -> Batch:
        with explaining(f"read {self._source}"):
            rows = block(self._conventions.known_points() - self._as_written)
            verbatim = {name: self._raw(rows, name) for name in self._request.verbatim}
            batch = Batch({}, np.ones(rows.count, bool), Counter(), verbatim)
            faults = self._row_faults(rows)
            for column in self._request.columns:
                faults += self._convert(rows, column, batch)
            self._judge(batch, faults)
            batch.extras = [self._extra(rows, column) for column in self._request.extras]
        return batch

    def _extra(self, rows: RawRows, column: Column) -> np.ndarray:
        raw = self._raw(rows, column.name)
        try:
            values, good = self._values(_split_limits(raw, column)[0], column)
        except parse.Ambiguous as doubt:
            fault = Fault(self._source, rows, column, doubt.reason, doubt.found, raw)
            raise InvalidRow(fault.describe()) from None
        return np.where(good, values, NOT_A_TIME if column.kind == "timestamp" else np.nan)

    def _raw(self, rows: RawRows, name: str) -> pa.Array:
        return rows.columns[self._positions[name]]

    def _row_faults(self, rows: RawRows) -> list[Fault]:
        faults = [Fault(self._source, rows, None, MALFORMED, np.array(sorted(rows.malformed), int))]
        if rows.ends_with_totals and rows.count and self._request.columns:
            if self._request.strict or self._request.audit:
                self._source.note(
                    "its last row looks like a row of totals. --drop-invalid leaves it out, and "
                    "so does --keep-invalid in predict."
                )
            else:
                faults.insert(
                    0, Fault(self._source, rows, None, TOTALS, np.array([rows.count - 1]))
                )
        return faults

    def _judge(self, batch: Batch, faults: list[Fault]) -> None:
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
                firsts += [] if fault.is_excused else [fault.within(new)]
            if self._request.audit and not fault.is_excused and is_open[fault.found].any():
                batch.faults.append(fault.within(fault.found[is_open[fault.found]]))
            if fault.hides_others:
                is_open[fault.found] = False
        if firsts and self._request.strict and not self._request.audit:
            first = min(firsts, key=lambda fault: fault.found[0])
            error = UnseenCategory if first.reason in (UNSEEN, UNSEEN_LIMIT) else InvalidRow
            raise error(f"{first.describe()} --drop-invalid skips such rows.")

    def _convert(self, rows: RawRows, column: Column, batch: Batch) -> list[Fault]:
        """Put the column into `batch`, and return what is wrong with it."""
        raw = self._raw(rows, column.name)
        fault = partial(Fault, self._source, rows, column, values=raw)
        bare, sides = _split_limits(raw, column)
        try:
            batch.values[column.name], good = self._values(bare, column)
        except parse.Ambiguous as doubt:
            found = fault(doubt.reason, doubt.found)
            if self._request.audit:
                return [found, *self._convert_as_far_as_known(bare, column, fault)]
            raise InvalidRow(found.describe()) from None
        if sides:
            good &= ~self._is_missing(raw, column)
            batch.limits[column.name] = {side: found & good for side, found in sides.items()}
        return [] if good.all() else self._sort_out(raw, column, good, batch, fault)

    def _convert_as_far_as_known(
        self, raw: pa.Array, column: Column, fault: partial[Fault]
    ) -> list[Fault]:
        """The faults that would remain under either reading."""
        if column.kind == "number":
            readings = [parse.to_numbers(raw, partial(str, m), column.unit, _ignore) for m in ".,"]
        else:
            readings = [parse.to_times(raw, column, partial(bool, o), _ignore) for o in (0, 1)]
        good = np.isfinite(readings[0]) | np.isfinite(readings[1])
        return self._sort_out(raw, column, good, Batch({}, good, Counter(), {}), fault)

    def _sort_out(
        self, raw: pa.Array, column: Column, good: np.ndarray, batch: Batch, fault: partial[Fault]
    ) -> list[Fault]:
        bad = np.flatnonzero(~good)
        is_gap = self._is_missing(raw.take(bad), column)
        gaps, wrong = bad[is_gap], bad[~is_gap]
        faults = []
        if column.fill is None or column.name == self._request.target:
            faults.append(fault(MISSING, gaps, is_excused=column.fill is not None))
        elif len(gaps):
            batch.gaps[column.name] = np.zeros(len(good), bool)
            batch.gaps[column.name][gaps] = True
            if not column.marks_gaps and (column.fill or column.kind == "category"):
                instead = "its training mean" if column.fill else "no category"
                self._note(column, f"it had no gaps in training, so each gap gets {instead}.")
        if column.pools:
            batch.values[column.name][wrong] = len(column.categories)
        elif column.keeps_unseen and len(wrong):
            example = shown(raw[wrong[0]])
            self._note(column, f"categories unseen in training, such as {example}, count as none.")
        else:
            is_limit = _are_unseen_limits(raw.take(wrong), column)
            faults.append(fault(UNSEEN_LIMIT, wrong[is_limit]))
            wrong = wrong[~is_limit]
            faults.append(fault(NOT_OF_KIND.get(column.kind, UNSEEN), wrong))
        return faults

    def _note(self, column: Column, text: str) -> None:
        # Once for each column and subject, whatever the example in quotes.
        subject = (column.name, "".join(text.split("'")[::2]))
        self._source.note(f"column {column.name!r}: {text}", subject)

    def _values(self, raw: pa.Array, column: Column) -> tuple[np.ndarray | Categorical, np.ndarray]:
        """The converted column, and which of its values are good."""
        position, note = self._positions[column.name], partial(self._note, column)
        if column.kind == "number":
            decimal = partial(self._conventions.decimal, position)
            values = parse.to_numbers(raw, decimal, column.unit, note)
        elif column.kind == "timestamp":
            values = parse.to_times(raw, column, partial(self._day_first, column), note)
        elif column.kind == "time":
            values = parse.to_hours(raw)
        elif column.kind == "duration":
            values = parse.to_seconds(raw, note)
        elif column.kind == "boolean":
            values = parse.to_booleans(raw)
        else:
            return self._labels(raw, column)
        good = np.isfinite(values)
        # The usual words never convert, but one such as -999 does.
        if self._missing != MISSING_WORDS:
            good &= ~self._is_missing(raw, column)
        return values, good

    def _day_first(self, column: Column) -> bool | None:
        orders = self._conventions.orders(self._positions[column.name])
        if not orders and column.day_first is not None:
            first = "day" if column.day_first else "month"
            self._note(
                column,
                f"its dates do not show their order, and are read {first} first like the "
                "training dates. --day-first or --month-first settles it.",
            )
            return column.day_first
        return next(iter(orders)) if len(orders) == 1 else None

    def _labels(self, raw: pa.Array, column: Column) -> tuple[np.ndarray | Categorical, np.ndarray]:
        indices, labels = parse.to_labels(raw, self._missing)
        is_open = column.kind == "text"
        categories = sorted(set(filter(None, labels))) if is_open else column.categories
        code_of: dict[str | None, int] = {label: code for code, label in enumerate(categories)}
        others = [label for label in labels if label and label not in code_of]
        if others and column.name not in self._request.exact:
            keys = Counter(map(label_key, categories))
            alike = {label_key(known): known for known in categories if keys[label_key(known)] == 1}
            for label in others:
                if (known := alike.get(label_key(label))) is not None:
                    code_of[label] = code_of[known]
                    self._note(
                        column,
                        f"{shown(label)} is read as {shown(known)}. Ingest with --categorical "
                        "to keep such spellings apart.",
                    )
        codes = np.array([code_of.get(label, -1) for label in labels], np.int32)[indices]
        if is_open:
            from pandas import Categorical

            return Categorical.from_codes(codes, categories), codes >= 0
        return codes, codes >= 0

    def _is_missing(self, raw: pa.Array, column: Column) -> np.ndarray:
        if column.kind in ("text", "category"):
            indices, labels = parse.to_labels(raw, self._missing)
            return np.array([label is None for label in labels], bool)[indices]
        text = pc.utf8_trim_whitespace(raw.cast(pa.string())).fill_null("")
        # NA may be a country, but it is never a number or a date.
        words = pa.array(["", *self._missing, *MISSING_WORDS, "NaT"])
        # So that -999 also stands for -999.0.
        whole = pc.replace_substring_regex(text, r"(\d)[.,]0+$", r"\1")
        return pc.or_(pc.is_in(text, words), pc.is_in(whole, words)).to_numpy(zero_copy_only=False)


def _split_limits(raw: pa.Array, column: Column) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """Only the limits that the column allows become numbers."""
    if not (column.limits and parse.is_text(raw.type)):
        return raw, {}
    return split_limits(raw.cast(pa.string()), column.limits)


def _are_unseen_limits(values: pa.Array, column: Column) -> np.ndarray:
    found = np.zeros(len(values), bool)
    if column.kind == "number":
        others = [side for side in SIDES if side not in column.limits]
        for has_sign in split_limits(values.cast(pa.string()), others)[1].values():
            found |= has_sign
    return found


def _ignore(note: str) -> None:
    """For a reading that is only tried."""
