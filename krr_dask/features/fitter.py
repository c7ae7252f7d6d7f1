"""Working out an encoding from the training rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import pyarrow as pa

from krr_dask.data.inputs import MAX_FEATURES
from krr_dask.data.names import listed
from krr_dask.features.columns import Column
from krr_dask.features.convert import ColumnSource, ReadRequest
from krr_dask.features.encoding import Encoding
from krr_dask.features.inference import (
    first_values,
    holds_codes,
    infer_column,
    infer_weight,
    numbers_rows,
)
from krr_dask.features.kinds import kind_of
from krr_dask.features.kinds.base import FirstValues
from krr_dask.features.kinds.timestamps import own_zone
from krr_dask.features.levels import (
    MAX_LEVELS,
    fewest_rows,
    hide_rare_labels,
    merge_spellings,
    why_no_category,
)
from krr_dask.features.missing import is_placeholder
from krr_dask.features.parse.limits import SIDES, split_limits
from krr_dask.features.parse.values import is_array, is_text
from krr_dask.features.parse.zones import LOCAL, zone_of
from krr_dask.features.problems import (
    DataError,
    DataProblem,
    InvalidRows,
    Remark,
    Remedy,
    no_valid_rows,
)
from krr_dask.features.tally import Tally

MAX_CATEGORIES = 500
MAX_ONE_HOT = 20_000  # levels of one column


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What the user allows of the training tables."""

    categorical: Collection[str] = ()
    named: Collection[str] = ()  # columns that are used even if they hold ids or free text
    max_categories: int = MAX_CATEGORIES
    min_category_rows: int = 1
    keep_missing: bool = True
    keep_unseen: bool = True
    strict: bool = True
    time_zone: str | None = None  # by default, each column's own
    max_uncoded: int | None = None  # a category with more levels is coded, and never pooled
    max_levels: int = MAX_LEVELS  # of a coded category, and of one before it is pooled

    @property
    def may_pool(self) -> bool:
        """Pooling loses levels, so it takes a limit that the user has set."""
        has_low_limit = self.keep_unseen and self.max_categories < MAX_CATEGORIES
        return self.max_uncoded is None and (has_low_limit or self.min_category_rows > 1)

    def is_coded(self, n_levels: int) -> bool:
        """By default, only a category that could neither be one-hot nor be pooled."""
        if self.max_uncoded is not None:
            return n_levels > self.max_uncoded
        is_refused = n_levels > max(self.max_categories, MAX_CATEGORIES) and not self.may_pool
        return is_refused or MAX_ONE_HOT < n_levels <= self.max_categories


class EncodingFitter:
    """Takes each column's kind from its first values, and the rest from the valid rows.

    `unusable` lists the columns that can be neither used nor left out unasked.
    """

    def __init__(
        self,
        sources: Sequence[ColumnSource],
        features: Sequence[str],
        target: str | None,
        policy: Policy,
        weight: str | None = None,
    ) -> None:
        self.sources = sources
        self.policy = policy
        self.unusable: list[DataProblem] = []
        self.left_out: dict[str, str] = {}  # why, by column
        self._target = target
        self._first_limits: dict[str, set[str]] = {}  # the sides that the first values show
        self._has_one_feature = len(features) == 1
        self._columns = self._infer([*features] if target is None else [*features, target])
        if target is not None:
            _check_target(self._columns[-1])
        self._weight = None if weight is None else infer_weight(sources, weight)

    def _note(self, text: str, *remedies: Remedy) -> None:
        self.sources[0].note(Remark(text, remedies))

    def _infer(self, names: list[str]) -> list[Column]:
        found: dict[str, Column | None] = {}
        for source, first in first_values(self.sources, names, self._target):
            name = first.name
            if problem := nesting_problem(source, name):
                found[name] = None
                self._cannot_use([name], problem)
            elif name in self.policy.categorical:
                found[name] = Column(name, "text")
            else:
                found[name] = self._infer_one(first)
        if not found:
            # If every row is malformed, that is the cause to name.
            for source in self.sources:
                next(source.convert(ReadRequest([], verbatim=names)), None)
        if empty := [name for name in names if name not in found]:
            told = f"no row has a value in {listed(empty)}"
            if self.policy.keep_missing and self._target not in empty:
                self._note(f"{told}, which is left out.")
            else:
                self._cannot_use(empty, DataProblem(f"{told}.", str(self.sources[0])))
        fill = () if self.policy.keep_missing else None
        return [replace(known, fill=fill) for name in names if (known := found.get(name))]

    def _infer_one(self, first: FirstValues) -> Column | None:
        """None if it is left out."""
        name = first.name
        column = infer_column(first)
        if column.kind == "number" and column.unit is None and not first.is_target:
            is_wanted = name in self.policy.named or self._has_one_feature
            if holds_codes(first, is_wanted):
                return Column(name, "text")
            if numbers_rows(first) and not is_wanted:
                self._without(name, "differs in every row, like an id")
                return None
        if doubt := kind_of(column).doubt(column, first):
            self._note(f"{name!r} {doubt.text}", *doubt.remedies)
        types = {other.type_of(name) for other in self.sources}
        if column.kind == "number" and any(map(is_text, types)):
            self._first_limits[name] = set(split_limits(first.values.cast(pa.string()))[1])
            # Any row may yet hold a limit. The encoding keeps the sides that occur.
            return replace(column, limits=SIDES)
        if column.kind == "timestamp" and (time_zone := self.policy.time_zone):
            named = set(filter(None, map(zone_of, types)))
            home_zone = named.pop() if time_zone == LOCAL and len(named) == 1 else None
            return replace(column, time_zone=time_zone, home_zone=home_zone)
        if column.kind == "timestamp" and column.zoned:
            return replace(column, time_zone=own_zone(first))
        return column

    def _without(self, name: str, why: str) -> None:
        self.left_out[name] = why
        self._note(f"{name!r} {why}, and is left out.", Remedy.USE_COLUMN)

    def _why_unused(self, name: str, counts: Counter[str]) -> str | None:
        is_wanted = name == self._target or name in self.policy.named
        return None if is_wanted else why_no_category(counts)

    def _cannot_use(self, names: list[str], problem: DataProblem) -> None:
        if self._target in names:
            raise DataError([problem])
        remedies = (Remedy.LEAVE_OUT,)
        self.unusable.append(replace(problem, remedies=remedies, remedy_values=tuple(names)))

    def _require_usable_columns(self) -> None:
        if self.unusable:
            raise InvalidRows(self.unusable)

    def new_tally(self) -> Tally:
        return Tally(self._columns, max(self.policy.max_levels, self.policy.max_categories))

    def request(self) -> ReadRequest:
        strict = self.policy.strict
        return ReadRequest(self._columns, self._target, strict, is_pinned=True, weight=self._weight)

    def guess(self) -> Encoding | None:
        """The encoding that the first rows give, unless the other rows may well change it.

        Its fill values are the means of those rows only, and it has no bounds.
        """
        self._require_usable_columns()
        policy = self.policy
        if policy.min_category_rows > 1 or policy.max_uncoded is not None:
            return None
        tally = self.new_tally()
        tally.limits.update((name, {*sides}) for name, sides in self._first_limits.items())
        for batch in islice(self.sources[0].convert(self.request()), 2 if tally.texts else 1):
            tally.add(batch)
        if not tally.rows or tally.gaps.total() or tally.has_placeholders:
            return None
        # Where some category has occurred just once, others have probably not occurred yet.
        if any(min(counts.values(), default=0) <= 1 for counts in tally.texts.values()):
            return None
        limit = min(policy.max_categories, MAX_ONE_HOT)
        is_many = any(len(self._merged(name, tally)) > limit for name in tally.texts)
        return None if is_many else self.encoding(tally)

    def complete(self, advance: Callable[[int], object]) -> Encoding:
        """The encoding that all rows give, at the cost of a pass over them."""

        def count() -> Tally:
            tally = self.new_tally()
            invalid = Counter[str]()
            for source in self.sources:
                for batch in source.convert(self.request()):
                    tally.add(batch)
                    invalid += batch.invalid
                    advance(len(batch.valid))
            if problem := next(self.overflows(tally), None):
                raise InvalidRows([problem])
            if not tally.rows:
                raise no_valid_rows(invalid)
            return tally

        return self.encoding(self.settled_tally(count))

    def settled_tally(self, count: Callable[[], Tally]) -> Tally:
        """`count` passes over all the rows. If it meets placeholders, it does so again for gaps."""
        self._require_usable_columns()
        tally = count()
        self._columns = [c.bounded_by(tally.numbers.get(c.name)) for c in self._columns]
        return count() if tally.has_placeholders else tally

    def _merged(self, name: str, tally: Tally) -> Counter[str]:
        counts = tally.texts[name]
        return counts if name in self.policy.categorical else merge_spellings(counts)

    def overflows(self, tally: Tally) -> Iterator[DataProblem]:
        """The columns with more texts than can be kept."""
        policy = self.policy
        for name, counts in tally.texts.items():
            if len(counts) <= policy.max_categories or self._why_unused(name, counts):
                continue
            merged = self._merged(name, tally)
            limit = policy.max_categories
            if name != self._target and (policy.may_pool or policy.is_coded(len(merged))):
                limit = max(limit, policy.max_levels)
            has_all_texts = len(counts) <= policy.max_levels
            if len(counts) <= limit or (has_all_texts and len(merged) <= limit):
                continue
            fewest = fewest_rows(merged, policy.max_categories)
            remedies: tuple[Remedy, ...]
            if name == self._target:
                remedies = (Remedy.ALLOW_MORE_LEVELS,)
                needed = str(len(merged))
            elif has_all_texts and max(merged.values()) >= fewest:
                remedies = Remedy.POOL_RARE_LEVELS, Remedy.LEAVE_OUT, Remedy.ALLOW_MORE_LEVELS
                needed = str(fewest)
            else:
                remedies = Remedy.LEAVE_OUT, Remedy.ALLOW_MORE_LEVELS
                needed = name
            yield DataProblem(
                f"more than {limit:,} different texts, such as {listed(list(counts)[:3])}.",
                str(self.sources[0]),
                column=name,
                remedies=remedies,
                remedy_values=(needed,),
            )

    def encoding(self, tally: Tally) -> Encoding:
        features = [column for column in self._columns if column.name != self._target]
        if empty := [c.name for c in features if tally.gaps[c.name] == tally.rows > 0]:
            self._note(f"no valid row has a value in {listed(empty)}, which is left out.")
        finished = [self._finished(c, tally) for c in features if c.name not in empty]
        if not any(finished):
            reasons = "".join(f" {name!r} {why}." for name, why in self.left_out.items())
            cause = f"{self.sources[0]} has no column to use, besides the target.{reasons}"
            raise DataError([DataProblem(cause)])
        target = None if self._target is None else self._with_limits(self._columns[-1], tally)
        if target and target.kind == "text":
            classes = tuple(sorted(self._merged(target.name, tally)))
            target = replace(target, kind="category", categories=classes)
        encoding = Encoding(
            tuple(filter(None, finished)), target, is_pinned=True, weight=self._weight
        )
        check_width(len(encoding.feature_names))
        return encoding

    def _with_limits(self, column: Column, tally: Tally) -> Column:
        limits = tuple(side for side in SIDES if side in tally.limits[column.name])
        if limits and column.name == self._target:
            self._note(
                f"the target {column.name!r} has limits such as <0.5 or >100. Each is read as its "
                "number, so predictions near a limit are drawn towards it.",
                Remedy.READ_AS_LABELS,
            )
        return replace(column, limits=limits)

    def _finished(self, column: Column, tally: Tally) -> Column | None:
        """None if it is left out."""
        name = column.name
        policy = self.policy
        column = self._with_limits(column, tally)
        if policy.keep_missing:
            means = tally.sums[name] / (tally.rows - tally.gaps[name])
            column = replace(column, fill=tuple(means.tolist()), marks_gaps=tally.gaps[name] > 0)
        if column.kind != "text":
            return column
        if why := self._why_unused(name, tally.texts[name]):
            self._without(name, why)
            return None
        counts = self._merged(name, tally)
        fewest = policy.min_category_rows
        is_coded = policy.is_coded(len(counts))
        if not is_coded:
            fewest = max(fewest, fewest_rows(counts, policy.max_categories))
        kept = sorted(label for label, count in counts.items() if count >= fewest)
        if fewest > policy.min_category_rows:
            self._note(
                f"{name!r} has {len(counts):,} categories, so those with fewer than {fewest} rows "
                "are pooled.",
                Remedy.POOL_RARE_LEVELS,
                Remedy.ALLOW_MORE_LEVELS,
                Remedy.CODE_LEVELS,
            )
        if marks := [label for label in kept if is_placeholder(label) and not label.isalpha()]:
            self._note(f"{name!r} has the category {listed(marks)}.", Remedy.NAME_GAP_WORDS)
        return replace(
            column,
            kind="category",
            categories=hide_rare_labels(kept, counts) if is_coded else tuple(kept),
            pools=len(kept) < len(counts),
            keeps_unseen=policy.keep_unseen,
            is_coded=is_coded,
            refuses_unseen=is_coded and not policy.keep_unseen,
        )


def nesting_problem(source: ColumnSource, name: str) -> DataProblem | None:
    """Of a column that holds several values in a row, other than an array of numbers."""
    stored = source.type_of(name)
    if not pa.types.is_nested(stored) or is_array(stored):
        return None
    return DataProblem(f"{stored} is not one value per row.", str(source), column=name)


def _check_target(target: Column) -> None:
    if target.kind == "array":
        cause = f"The target {target.name!r} holds arrays, not one value per row."
        raise DataError([DataProblem(cause)])
    if not kind_of(target).may_be_target:
        cause = f"The target {target.name!r} is a timestamp, not a number or a label."
        raise DataError([DataProblem(cause, remedies=(Remedy.READ_AS_LABELS,))])


def check_width(count: int) -> None:
    if count > MAX_FEATURES:
        cause = f"That makes {count:,} features, and the limit is {MAX_FEATURES:,}."
        raise DataError([DataProblem(cause, remedies=(Remedy.LEAVE_OUT,))])
