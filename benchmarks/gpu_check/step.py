"""Where one step of the solver spends its time."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from benchmarks.gpu_check.fits import exact_model, synthetic
from benchmarks.gpu_check.results import Recorder
from benchmarks.harness import around_steps
from gpus import products_on
from which_gpu import HAS_CARD

TRACE_NAME = "step-trace.json.gz"
PLAIN_STEPS = 5  # before the profiled one. They compile, and show the time without the profiler.
LISTED_OPERATIONS = 12
# The stand-ins have no kernels to time, so the host's operations take their place.
DEVICE = DeviceType.CUDA if HAS_CARD else DeviceType.CPU
ACTIVITIES = [ProfilerActivity.CPU, ProfilerActivity.CUDA] if HAS_CARD else [ProfilerActivity.CPU]


class Finished(Exception):
    """Ends a fit whose step has been profiled."""


class StepProfiler:
    """Goes around each step of a fit."""

    def __init__(self) -> None:
        self.profile = profile(activities=ACTIVITIES)
        self.seconds: list[float] = []  # of each step. The last is the profiled one.
        self.settings = ""

    def __call__(self, take_step: Callable[[], bool], solve: Any) -> bool:
        if len(self.seconds) < PLAIN_STEPS:
            return self._timed(take_step)
        self.settings = str(solve.settings)
        with self.profile:
            self._timed(take_step)
        raise Finished

    def _timed(self, take_step: Callable[[], bool]) -> bool:
        torch.cuda.synchronize()
        start = time.perf_counter()
        ends_sweep = take_step()
        torch.cuda.synchronize()
        self.seconds.append(time.perf_counter() - start)
        return ends_sweep


def _busy_seconds(events: list[Any]) -> float:
    """The time in which anything ran. Kernels on different streams overlap."""
    busy = 0.0
    covered_until = -np.inf
    for start, end in sorted((event.time_range.start, event.time_range.end) for event in events):
        busy += max(0.0, end - max(start, covered_until))
        covered_until = max(covered_until, end)
    return busy / 1e6


def _longest_operations(events: list[Any]) -> list[dict[str, Any]]:
    seconds: Counter[str] = Counter()
    for event in events:
        seconds[event.name] += event.time_range.elapsed_us() / 1e6
    calls = Counter(event.name for event in events)
    longest = seconds.most_common(LISTED_OPERATIONS)
    return [{"name": name, "calls": calls[name], "seconds": total} for name, total in longest]


def profile_a_step(recorder: Recorder) -> None:
    """The fit runs in this process, so that the profiler sees the driver and the card together."""
    problem = synthetic()
    model = exact_model(problem, "triton").set_params(tol=0)
    profiler = StepProfiler()
    with recorder.case("one step", rows=len(problem.X)) as figures:
        with products_on("triton"), around_steps(profiler), suppress(Finished):
            model.fit(problem.X, problem.y)
        *plain_seconds, profiled_seconds = profiler.seconds
        figures["settings"] = profiler.settings
        figures["seconds"] = float(np.median(plain_seconds))
        figures["profiled_seconds"] = profiled_seconds
        profiler.profile.export_chrome_trace(str(recorder.folder / TRACE_NAME))
        events = [event for event in profiler.profile.events() if event.device_type == DEVICE]
        assert events, "the profiler saw nothing on the device"
        figures["busy_seconds"] = _busy_seconds(events)
        figures["operations"] = _longest_operations(events)
