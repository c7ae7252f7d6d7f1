"""Gathering what `make_plan` takes: first by guesses, and then by measuring the workers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from krr_dask.cluster.client import current_client, live_workers, looking_busy
from krr_dask.data.chunks import Chunk
from krr_dask.data.survey import Survey
from krr_dask.engines import sees_gpu
from krr_dask.engines.threads import available_cores
from krr_dask.fitting.choosing.learned import variables_of
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import rough_rate
from krr_dask.fitting.plan import (
    EarlierWork,
    KernelCost,
    Limits,
    Plan,
    Speed,
    TableShape,
    make_plan,
)
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.losses import SQUARED_ERROR
from krr_dask.shards.capacity import Capacity, describe_workers
from krr_dask.shards.group import ShardLost
from krr_dask.shards.opening import open_shards
from krr_dask.solver import fast_costs
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import has_default_steps, resolve

STAND_IN_TERMS = 2
CPU_DOUBT = 3.0  # a guess at the speed of CPUs is good to about this factor


def measure_workers(problem: Problem, controls: Controls) -> list[Capacity]:
    system = problem.system
    precision = first_precision(controls.precision, system)
    with_cpus = fast_costs.suits(system)
    while True:
        with (
            looking_busy(),
            suppress(ShardLost),
            closing(open_shards(system.kernel, controls.engine)) as shards,
        ):
            return describe_workers(
                shards, system.n_rows, system.n_targets, precision, with_cpus=with_cpus
            )


@dataclass(frozen=True)
class Planner:
    """Makes the plans of one fit, from ever better knowledge."""

    chunks: Sequence[Chunk]
    spec: Spec
    controls: Controls

    def before_reading(self, earlier: EarlierWork) -> Plan:
        table = self._table()
        kernel = self._stand_in(fast_costs.solve_passes(table.n_rows, table.n_features))
        return self._plan(table, kernel, self._guessed_speed(table), earlier)

    def before_choosing(self, data: Survey, earlier: EarlierWork) -> Plan:
        table = self._table()._replace(n_used=data.n_used, n_features=len(data.X.mean))
        kernel = self._stand_in(self._fast_passes(data))
        return self._plan(table, kernel, self._guessed_speed(table), earlier)

    def before_solving(
        self, data: Survey, problem: Problem, workers: Sequence[Capacity], earlier: EarlierWork
    ) -> Plan:
        held_out = data.drawn[: data.n_held_out]
        system = problem.system
        table = self._table()._replace(
            n_used=data.n_used, has_constant_targets=(held_out.y == problem.scaling.intercept).all()
        )
        steps = resolve(self.controls.solver, system, workers, math.inf, None)
        kernel = self._stand_in(math.inf)._replace(is_direct=steps.is_direct)
        if steps.has_fast_products:
            passes = fast_costs.solve_passes(system.n_rows, len(system.kernel.columns))
            kernel = kernel._replace(fast_passes=passes)
        speed = Speed(
            rate=sum(worker.rate for worker in workers),
            cpu_rate=sum(worker.on_cpu.rate for worker in workers),
            cores=self._guessed_speed(table).cores,
        )
        return self._plan(table, kernel, speed, earlier)

    def _plan(
        self, table: TableShape, kernel: KernelCost, speed: Speed, earlier: EarlierWork
    ) -> Plan:
        controls = self.controls
        needs_all_rows = controls.stops_early or not has_default_steps(controls.solver)
        limits = Limits(controls.max_passes, controls.max_time, controls.spendable, needs_all_rows)
        return make_plan(table, kernel, speed, limits, earlier, controls.thresholds)

    def _table(self) -> TableShape:
        X = self.chunks[-1].X
        y = self.chunks[-1].y
        known = self.spec.variables
        n_variables = len(known.names) + len(known.categories) if known else X.width
        return TableShape(X.stop, X.stop, X.width, n_variables, y.width, X.is_sparse)

    def _stand_in(self, fast_passes: float) -> KernelCost:
        needs_newton = self.spec.given_loss not in (None, SQUARED_ERROR)
        return KernelCost(self.spec.source, fast_passes, needs_newton=needs_newton)

    def _fast_passes(self, data: Survey) -> float:
        """A learned map can give fast products only to a few numbers, with no category."""
        if data.n_rows < fast_costs.MIN_ROWS:
            return math.inf
        variables = variables_of(data, self.spec)
        if variables is None:
            return fast_costs.solve_passes(data.n_rows, len(data.X.mean))
        if variables.categories:
            return math.inf
        n_varying = np.count_nonzero(np.ptp(variables.measures(data.drawn.X), axis=1))
        return fast_costs.solve_passes(data.n_rows, int(n_varying))

    def _guessed_speed(self, table: TableShape) -> Speed:
        rules = self.controls.thresholds
        may_set_budget = self.spec.kernel == AUTO and table.n_rows > rules.min_exact_rows
        if self.controls.max_time is None and not may_set_budget:  # no speed changes the plan
            return Speed(math.inf, math.inf, 1)
        client = current_client()
        lanes = sum(live_workers(client).values()) if client else available_cores()
        lanes = max(lanes, 1)  # a cluster that scales itself may have no worker yet
        rate = rough_rate(self.chunks[-1].X.row_width, table.n_targets, STAND_IN_TERMS, lanes)
        n_gpus = 0
        if self.controls.engine != "numba":
            n_gpus = sum(client.run(sees_gpu).values()) if client else int(sees_gpu())
        if n_gpus:  # whose rate is beyond any guess from here
            return Speed(rate, rate, n_gpus * rules.gpu_cores, math.inf)
        return Speed(rate, rate, lanes, CPU_DOUBT)
