"""Working out an encoding from the training rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa

from krr_dask.features.columns import Column
from krr_dask.features.convert import Batch, Request
from krr_dask.features.dropped import no_valid_rows
from krr_dask.features.encoding import Encoding
from krr_dask.features.faults import InvalidRow
from krr_dask.features.inference import first_values, infer_column
from krr_dask.features.kinds import kind_of
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.kinds.numbers import IDENTIFIER_ROWS
from krr_dask.features.missing import is_placeholder
from krr_dask.features.names import label_key, listed
from krr_dask.features.parse.limits import SIDES, split_limits
from krr_dask.features.parse.values import is_text
from krr_dask.features.parse.zones import LOCAL, zone_of
from krr_dask.features.refusal import Audit, Complaint, Refusal
from krr_dask.features.source import Source

MAX_CATEGORIES = 500
MAX_FEATURES = 20_000
# The different texts of one column that are counted, before the rare ones are pooled.
MAX_COUNTED = 200_000


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What the user allows of the training tables."""

    categorical: Collection[str] = ()
    max_categories: int = MAX_CATEGORIES
    min_category_rows: int = 1
    keep_missing: bool = False
    keep_unseen: bool = False
    strict: bool = True
    time_zone: str | None = None


class EncodingFitter:
    """Takes each column's kind from its first values, and the rest from the valid rows."""

    def __init__(
        self, sources: Sequence[Source], features: Sequence[str], target: str, policy: Policy
    ) -> None:
        self._sources, self._target, self._policy = sources, target, policy
        self._note = sources[0].note
        self._problems: list[Complaint] = []
        # The sides on which each column has limits: in its first values, or in all valid rows.
        self._limits: dict[str, set[str]] = defaultdict(set)
        self._columns = self._infer([*features, target])
        self._start()
        if self._problems:
            raise self.refusal()

    def _infer(self, names: list[str]) -> list[Column]:
        found: dict[str, Column | None] = {}
        for source, first in first_values(self._sources, names, self._target):
            name = first.name
            if pa.types.is_nested(stored := source.type_of(name)):
                found[name] = None
                cause = f"{source}, column {name!r}: {stored} is not one value per row."
                self._leave_out([name], cause)
            elif name in self._policy.categorical:
                found[name] = Column(name, "text")
            else:
                found[name] = self._infer_one(first)
        if not found:
            # If every row is malformed, that is the cause to name.
            for source in self._sources:
                next(source.convert(Request([], verbatim=names)), None)
        if empty := [name for name in names if name not in found]:
            if self._policy.keep_missing and self._target not in empty:
                self._note(f"no row has a value in {listed(empty)}, which is left out.")
            else:
                self._leave_out(
                    empty, f"{self._sources[0]}: no row has a value in {listed(empty)}."
                )
        fill = () if self._policy.keep_missing else None
        columns = [replace(known, fill=fill) for name in names if (known := found.get(name))]
        if not kind_of(columns[-1]).may_be_target:
            raise ValueError(
                f"The target {self._target!r} is a timestamp, not a number or a label. "
                "--categorical takes it as labels."
            )
        return columns

    def _infer_one(self, first: FirstValues) -> Column:
        name, values, column = first.name, first.values, infer_column(first)
        if doubt := kind_of(column).doubt(column, first):
            self._note(f"{name!r} {doubt}")
        types = {other.type_of(name) for other in self._sources}
        if column.kind == "number" and any(map(is_text, types)):
            self._limits[name].update(split_limits(values.cast(pa.string()))[1])
            # Any row may yet hold a limit. The encoding keeps the sides that occur.
            return replace(column, limits=SIDES)
        if column.kind == "timestamp" and (time_zone := self._policy.time_zone):
            named = set(filter(None, map(zone_of, types)))
            home_zone = named.pop() if time_zone == LOCAL and len(named) == 1 else None
            return replace(column, time_zone=time_zone, home_zone=home_zone)
        return column

    def _leave_out(self, names: list[str], cause: str) -> None:
        if self._target in names:
            raise ValueError(cause)
        text = f"{cause} Leave such a column out with --exclude or --features."
        self._problems.append(Complaint(text, {"--exclude": names}))

    def _start(self) -> None:
        self._counts: dict[str, Counter[str]] = {
            column.name: Counter() for column in self._columns if column.kind == "text"
        }
        self._sums = {
            column.name: np.zeros(len(kind_of(column).measure_names(column)))
            for column in self._columns
        }
        self._gaps: Counter[str] = Counter()
        self._rows = 0

    def _request(self, *, open_only: bool = False) -> Request:
        """The open columns are those to which a row can add a feature."""
        columns = [c for c in self._columns if c.kind == "text" or c.limits or not open_only]
        return Request(columns, self._target, self._policy.strict)

    def guess(self) -> Encoding | None:
        """The encoding that the first rows give, unless the other rows may well change it."""
        if self._policy.keep_missing or self._policy.min_category_rows > 1:
            return None
        self._start()
        for batch in islice(self._sources[0].convert(self._request()), 2 * bool(self._counts)):
            self._count(batch)
        # Where some category has occurred just once, others have probably not occurred yet.
        if any(min(counts.values(), default=0) <= 1 for counts in self._counts.values()):
            return None
        return None if any(self._overflows(self._policy.max_categories)) else self._encoding()

    def complete(self, advance: Callable[[int], object]) -> Encoding:
        """The encoding that all rows give, at the cost of a pass over them."""
        self._start()
        self._limits.clear()
        # A row that is left out must not add a category, so then every column is read.
        request = self._request(open_only=self._policy.strict and not self._policy.keep_missing)
        invalid: Counter[str] = Counter()
        is_needed = self._policy.keep_missing or bool(self._request(open_only=True).columns)
        for source in self._sources if is_needed else ():
            for batch in source.convert(request):
                self._count(batch)
                invalid += batch.invalid
                advance(len(batch.valid))
                if problem := next(self._overflows(), None):
                    raise InvalidRow(problem.text)
        if is_needed and not self._rows:
            raise no_valid_rows(invalid)
        return self._encoding()

    def refusal(self, error: InvalidRow | None = None) -> Refusal:
        """Every problem of the tables, with its remedy."""
        self._start()
        audit = Audit(self._request(), "--drop-invalid", is_open=True)
        for batch in audit.batches(self._sources):
            # Rows that are invalid now may be kept at the next try.
            self._count_texts(batch, slice(None) if self._policy.strict else batch.valid)
        return audit.refusal(error, [*self._problems, *self._overflows()])

    def _count_texts(self, batch: Batch, rows: slice | np.ndarray) -> None:
        for name, counts in self._counts.items():
            if name in batch.values and len(counts) <= max(
                MAX_COUNTED, self._policy.max_categories
            ):
                found = batch.values[name][rows].value_counts()  # type: ignore[union-attr]
                counts.update(found[found > 0].to_dict())

    def _count(self, batch: Batch) -> None:
        self._count_texts(batch, batch.valid)
        self._rows += int(batch.valid.sum())
        for name, sides in batch.limits.items():
            self._limits[name].update(side for side in sides if sides[side][batch.valid].any())
        for column in self._columns if self._policy.keep_missing else ():
            gaps = batch.gaps.get(column.name, np.False_)
            self._gaps[column.name] += int((gaps & batch.valid).sum())
            if len(self._sums[column.name]):
                measured = kind_of(column).measure(batch.values[column.name][batch.valid & ~gaps])
                self._sums[column.name] += [values.sum() for values in measured]

    def _merged(self, name: str) -> Counter[str]:
        """A column's counts, with each category under its most frequent spelling."""
        counts = self._counts[name]
        if name in self._policy.categorical:
            return counts
        spellings = defaultdict(list)
        for label in sorted(counts):
            spellings[label_key(label)].append(label)
        return Counter(
            {
                max(same, key=counts.__getitem__): sum(map(counts.__getitem__, same))
                for same in spellings.values()
            }
        )

    def _overflows(self, limit: int | None = None) -> Iterator[Complaint]:
        """The columns with more texts than can be counted, or than can be kept without pooling."""
        policy = self._policy
        for name, counts in self._counts.items():
            is_target = name == self._target
            may_pool = not is_target and (policy.keep_unseen or policy.min_category_rows > 1)
            most = limit or max(policy.max_categories, MAX_COUNTED * may_pool)
            if len(counts) <= most or len(merged := self._merged(name)) <= most:
                continue
            text = f"{self._sources[0]}, column {name!r}: more than {most:,} different texts, "
            text += f"such as {listed(list(counts)[:3])}. "
            fewest = _fewest_rows(merged, policy.max_categories)
            if is_target:
                advice, flags = "Raise --max-categories.", {"--max-categories": [str(len(merged))]}
            elif len(counts) > MAX_COUNTED or max(merged.values()) < fewest:
                advice = "Leave it out with --exclude or --features, or raise --max-categories."
                flags = {"--exclude": [name]}
            else:
                advice = "--min-category-rows pools the rare ones, --exclude leaves the column "
                advice += "out, and --max-categories raises the limit."
                flags = {"--min-category-rows": [str(fewest)]}
            yield Complaint(text + advice, flags)

    def _encoding(self) -> Encoding:
        *features, target = self._columns
        if empty := [c.name for c in features if self._gaps[c.name] == self._rows > 0]:
            self._note(f"no valid row has a value in {listed(empty)}, which is left out.")
        finished = [self._finished(column) for column in features if column.name not in empty]
        if not finished:
            raise ValueError(f"{self._sources[0]} has no column to use, besides the target.")
        if target.kind == "text":
            classes = tuple(sorted(self._merged(target.name)))
            target = replace(target, kind="category", categories=classes)
        encoding = Encoding(tuple(finished), self._with_limits(target))
        check_width(len(encoding.feature_names))
        return encoding

    def _with_limits(self, column: Column) -> Column:
        limits = tuple(side for side in SIDES if side in self._limits[column.name])
        if limits and column.name == self._target:
            self._note(
                f"the target {column.name!r} has limits such as <0.5 or >100. Each is read as its "
                "number, so predictions near a limit are drawn towards it. If they are labels, "
                "see --categorical."
            )
        return replace(column, limits=limits)

    def _finished(self, column: Column) -> Column:
        name, policy = column.name, self._policy
        column = self._with_limits(column)
        if policy.keep_missing:
            means = self._sums[name] / (self._rows - self._gaps[name])
            column = replace(column, fill=tuple(means.tolist()), marks_gaps=self._gaps[name] > 0)
        if column.kind != "text":
            return column
        counts = self._merged(name)
        fewest = max(policy.min_category_rows, _fewest_rows(counts, policy.max_categories))
        kept = sorted(label for label, count in counts.items() if count >= fewest)
        if len(counts) == counts.total() >= IDENTIFIER_ROWS:
            self._note(f"{name!r} differs in every row. If it is an id, --exclude it.")
        elif fewest > policy.min_category_rows:
            self._note(
                f"{name!r} has {len(counts):,} categories, so those with fewer than {fewest} rows "
                "are pooled. See --min-category-rows and --max-categories."
            )
        if marks := [label for label in kept if is_placeholder(label) and not label.isalpha()]:
            self._note(
                f"{name!r} has the category {listed(marks)}. If it means no value, name it with "
                "--missing."
            )
        return replace(
            column,
            kind="category",
            categories=tuple(kept),
            pools=len(kept) < len(counts),
            keeps_unseen=policy.keep_unseen,
        )


def _fewest_rows(counts: Counter[str], most: int) -> int:
    """The rows that a category needs, if at most `most` are to be kept."""
    return 1 if len(counts) <= most else counts.most_common(most + 1)[-1][1] + 1


def check_width(count: int) -> None:
    if count > MAX_FEATURES:
        raise ValueError(
            f"That makes {count:,} features, and the limit is {MAX_FEATURES:,}. "
            "Leave columns out with --features or --exclude."
        )
