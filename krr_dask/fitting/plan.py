"""What a fit will do, as a pure function of the table, the kernel, the workers and the budget.

A fit asks twice: with a stand-in for the kernel and a guess at the workers' speed, to know what to
learn a kernel for, and again once it has the kernel and has measured them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from krr_dask.fitting.spec import AUTO, GIVEN, LEARNED, SEARCHED
from krr_dask.fitting.thresholds import Thresholds
from krr_dask.losses import SQUARED_ERROR

HOW_CHOSEN = {
    GIVEN: "as given",
    SEARCHED: "its bandwidth and alpha from a search",
    LEARNED: "learned",
    AUTO: "learned, with a map of the columns",
}


class TableShape(NamedTuple):
    """All that a plan needs to know of the rows."""

    n_rows: int
    n_used: int  # of positive weight
    n_features: int
    n_variables: int  # in which a category counts once
    n_targets: int
    is_sparse: bool = False
    has_constant_targets: bool = False


class KernelCost(NamedTuple):
    """How the kernel comes about, and what shortcuts it allows the whole solve."""

    source: str  # a key of `HOW_CHOSEN`
    fast_passes: float = math.inf  # plain passes that take as long as a solve with fast products
    is_direct: bool = False  # whether one factor solves it
    needs_newton: bool = False  # whether its loss takes several solves


class Speed(NamedTuple):
    """Of all the workers together, in entries of the kernel a second."""

    rate: float
    cpu_rate: float  # fast products run on the CPUs alone
    cores: float  # that the workers count for, by their number and kind alone
    doubt: float = 1.0  # the factor by which a guess may be too low


class Limits(NamedTuple):
    """What the user allows."""

    max_passes: float
    max_time: float | None = None
    seconds_left: float = math.inf
    needs_all_rows: bool = False  # the solver's steps are the user's own, or the fit stops early


class EarlierWork(NamedTuple):
    """What a warm start or a checkpoint brings."""

    has_whole_solve: bool = False  # begun or finished
    n_slices: int = 0  # calls with about this max_time that have gone to a model in parts
    has_cells: bool = False  # which another such call could take further


@dataclass(frozen=True)
class Plan:
    """What a fit does, and why. A fitted estimator's `plan_` has the sizes that it ended with."""

    n_rows: int
    is_whole: bool  # whether all the rows are solved together, or else in parts
    reason: str
    kernel: str | None = None  # a key of `HOW_CHOSEN`
    n_kernels: int = 1  # more, if each target has its own
    parts: list[str] = field(default_factory=list)  # in words, once they are known
    loss: str = SQUARED_ERROR.name
    has_trend: bool = False  # beneath an exact solution

    # These steer the fit, and are not kept with its model.
    own_passes: float | None = None  # a budget that the fit sets itself, where the user sets none
    has_budget: bool = False  # the user's or its own, beyond an end to a solve that stalls
    may_be_in_parts: bool = False  # whether the choice is one of cost, which a timing may change
    is_tight: bool = False  # whether the budget may well be reached
    learning_share: float = 0.0  # of the time that is left
    needs_fast_products: bool = False
    may_try_plain: bool = False  # the kernels of a wide table that have one scale
    may_separate: bool = False  # whether each target may get its own kernel

    def to_plain(self) -> dict[str, Any]:
        kept = "n_rows", "is_whole", "reason", "kernel", "n_kernels", "parts", "loss", "has_trend"
        return {name: getattr(self, name) for name in kept}

    def __repr__(self) -> str:
        lines = [f"Plan for {self.n_rows:,} rows"]
        if self.kernel is not None:
            each = f", for each of {self.n_kernels} targets" if self.n_kernels > 1 else ""
            lines.append(f"  kernel: {HOW_CHOSEN[self.kernel]}{each}")
        if self.loss != SQUARED_ERROR.name:
            lines.append(f"  loss:   {self.loss}")
        lines.append(f"  solve:  {'all the rows together' if self.is_whole else 'in parts'}")
        if self.has_trend:
            lines.append("          on top of a trend, which is an effect of each column")
        lines += [f"          {part}" for part in self.parts]
        return "\n".join([*lines, f"  why:    {self.reason}"])


def make_plan(
    table: TableShape,
    kernel: KernelCost,
    speed: Speed,
    limits: Limits,
    earlier: EarlierWork,
    thresholds: Thresholds,
) -> Plan:
    planning = _Planning(table, kernel, speed, limits, earlier, thresholds)
    required = planning.why_all_rows_are_required()
    reason = required or planning.why_all_rows_are_affordable()
    is_whole = reason is not None
    return Plan(
        n_rows=table.n_rows,
        is_whole=is_whole,
        reason=reason or planning.why_in_parts(),
        kernel=kernel.source,
        own_passes=planning.own_passes,
        has_budget=planning.has_budget,
        may_be_in_parts=required is None,
        is_tight=not is_whole or not planning.has_time_for(thresholds.ample_time),
        learning_share=thresholds.learning_share if is_whole else thresholds.parts_learning_share,
        needs_fast_products=is_whole and kernel.fast_passes < math.inf,
        may_try_plain=planning.has_time_for_plain_kernels(),
        may_separate=is_whole and planning.may_separate_targets(),
    )


@dataclass(frozen=True)
class _Planning:
    """The rules, each for one set of `make_plan`'s arguments."""

    table: TableShape
    kernel: KernelCost
    speed: Speed
    limits: Limits
    earlier: EarlierWork
    thresholds: Thresholds

    def why_all_rows_are_required(self) -> str | None:
        """Whatever they cost."""
        if self.limits.needs_all_rows:
            return "the solver's options, or early stopping, ask for all the rows"
        if self.table.n_used <= self.thresholds.min_subset_table:
            return "the table is small"
        if not self.has_budget:
            return "no budget stands against it"
        if self.earlier.has_whole_solve:
            return "an earlier solve of all the rows goes on"
        return None

    def why_all_rows_are_affordable(self) -> str | None:
        is_direct = self.kernel.is_direct and self.table.n_rows <= self.thresholds.max_direct_rows
        if is_direct or self.table.has_constant_targets:
            return "one step solves it"
        if self._is_slow_by_choice:
            return None
        if self._can_pay_for_fast_products():
            return "with so few features, fast products make that affordable"
        if self._n_slices <= 1:
            return "the budget pays for it"
        if self._is_time_to_advance():
            return "reruns with this max_time have gained what they can from a model in parts"
        return None

    def why_in_parts(self) -> str:
        if self._is_slow_by_choice:
            return "the log loss of more than two classes is slow to solve on all the rows together"
        if self.own_passes is not None:
            return 'on so many rows, "auto" sets itself a budget that grows only as the rows do'
        return f"{'max_time' if self.is_timed else 'max_passes'} can't pay for all the rows"

    @property
    def _is_slow_by_choice(self) -> bool:
        """Classes share one bound on their curvatures, so ASkotch needs many Newton steps."""
        return self.kernel.source == AUTO and self.kernel.needs_newton and self.table.n_targets > 1

    @property
    def _n_solves(self) -> float:
        return self.thresholds.newton_solves if self.kernel.needs_newton else 1

    @property
    def _whole_passes(self) -> float:
        return self._n_solves * self.thresholds.whole_passes

    @property
    def _has_users_budget(self) -> bool:
        limits = self.limits
        return limits.max_time is not None or limits.max_passes < self.thresholds.ample_passes

    @property
    def has_budget(self) -> bool:
        return self._has_users_budget or self.own_passes is not None

    @property
    def own_passes(self) -> float | None:
        table = self.table
        rules = self.thresholds
        if self.kernel.source != AUTO or self._has_users_budget or self.limits.needs_all_rows:
            return None
        by_width = rules.exact_work / (table.n_variables + rules.features_beside) / self._n_solves
        exact_pairs = max(rules.min_exact_rows**2, by_width)
        max_rows = rules.max_direct_rows if self._is_slow_by_choice else exact_pairs**0.5
        if table.is_sparse or table.n_rows <= max_rows:
            return None
        # The work never falls as rows are added, so neither does the model's quality jump.
        entries = self._whole_passes * exact_pairs + rules.entries_a_row * table.n_rows
        return max(self.speed.cores / rules.usual_cores, 1) * entries / table.n_rows**2

    @property
    def _entries(self) -> float:
        return (self.own_passes or self.limits.max_passes) * self.table.n_rows**2

    @property
    def is_timed(self) -> bool:
        """Whether time, rather than passes, is what limits the fit."""
        return (self.limits.max_time or math.inf) * self.speed.rate < self._entries

    def _entries_in_time(self, rate: float) -> float:
        if self.limits.seconds_left == math.inf or self.speed.doubt == math.inf:
            return math.inf
        return self.limits.seconds_left * rate * self.speed.doubt

    @property
    def _n_slices(self) -> float:
        """The calls with this budget that the whole solve would take."""
        affordable = min(self._entries, self._entries_in_time(self.speed.rate))
        return self._whole_passes * self.table.n_rows**2 / max(affordable, 1)

    def _can_pay_for_fast_products(self) -> bool:
        entries = self._n_solves * self.kernel.fast_passes * self.table.n_rows**2
        if entries == math.inf or self.limits.max_passes < self.thresholds.whole_passes:
            return False
        if self.own_passes is not None:
            return entries <= self.thresholds.cheap_fast_entries
        return entries <= self._entries_in_time(self.speed.cpu_rate)

    def _is_time_to_advance(self) -> bool:
        """A job that is rerun in slices of time must end at the whole solution."""
        earlier = self.earlier
        rules = self.thresholds
        if not (earlier.n_slices and self.is_timed):
            return False
        is_near = self._n_slices <= rules.near_slices
        return is_near or not earlier.has_cells or earlier.n_slices >= rules.deepening_slices

    def has_time_for(self, n_fits: float) -> bool:
        """For so many fits of all the rows, by a rough forecast."""
        if self.limits.max_time is None:
            return True
        passes = self._n_solves * min(self.thresholds.whole_passes, self.kernel.fast_passes)
        seconds = passes * self.table.n_rows**2 / self.speed.rate
        if self.kernel.source != GIVEN:
            seconds += self.thresholds.learning_seconds(self.table.n_rows)
        return n_fits * seconds <= self.limits.seconds_left

    def has_time_for_plain_kernels(self) -> bool:
        seconds = self.thresholds.plain_seconds(self.table.n_rows, self.speed.rate)
        return seconds <= self.thresholds.learning_share * self.limits.seconds_left

    def may_separate_targets(self) -> bool:
        """A budget that binds would leave the later targets unsolved."""
        n_targets = self.table.n_targets
        if self.kernel.source != AUTO or self.table.is_sparse or self.own_passes is not None:
            return False
        return 1 < n_targets <= self.thresholds.max_separate and self.has_time_for(n_targets + 1)
