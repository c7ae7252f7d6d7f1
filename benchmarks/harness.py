"""Timing in separate processes, and writing results into the docs."""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

DOCS = Path(__file__).resolve().parent.parent / "docs"


def new_process() -> ProcessPoolExecutor:
    """A fresh interpreter with every core, whatever a cluster has put in our environment."""
    threads = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    for name in (*threads, "MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"):
        os.environ.pop(name, None)
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with new_process() as process:
        return process.submit(function, *arguments).result()


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


@contextmanager
def around_steps(wrapper: Callable[[Callable[[], bool], Any], bool]) -> Iterator[None]:
    """Have every solver step go through `wrapper(take the step, its solve)`."""
    from krr_dask.solver.loop import Solve

    step = Solve.step
    Solve.step = lambda solve: wrapper(lambda: step(solve), solve)
    try:
        yield
    finally:
        Solve.step = step


def in_turns(fits: Sequence[Callable[[], Any]], turn_seconds: Sequence[float]) -> list[float]:
    """The seconds of each fit. They take turns, so all meet the same swings of the machine.

    A turn ends at the first step after the fit's number of `turn_seconds`.
    """
    seconds, waiting, mine = [0.0] * len(fits), deque(range(len(fits))), threading.local()
    changed = threading.Condition()

    def begin() -> None:
        with changed:
            changed.wait_for(lambda: waiting[0] == mine.index)
        mine.began = time.perf_counter()

    def end(*, for_good: bool) -> None:
        seconds[mine.index] += time.perf_counter() - mine.began
        with changed:
            waiting.popleft() if for_good else waiting.rotate(-1)
            changed.notify_all()

    def step(take: Callable[[], bool], solve: Any) -> bool:
        if time.perf_counter() - mine.began > turn_seconds[mine.index]:
            # Factorizations that run ahead must end on this fit's clock.
            solve.shards.everywhere(_finish_projections)
            end(for_good=False)
            begin()
        return take()

    def run(index: int) -> None:
        mine.index = index
        begin()
        try:
            fits[index]()
        finally:
            end(for_good=True)

    with around_steps(step), ThreadPoolExecutor(len(fits)) as threads:
        list(threads.map(run, range(len(fits))))
    return seconds


def _finish_projections(shard: Any) -> None:
    from krr_dask.solver.block_work import prepared

    wait(prepared(shard).values())


def peak_memory() -> float:
    """This process's peak resident memory in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not count the process that started us
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def product_rate(X: np.ndarray, seconds: float = 1.0, **options: Any) -> float:
    """The entries a second of a bare float32 `kernel_product` on these rows."""
    from krr_dask import kernel_product

    X = X[:100_000].astype(np.float32)
    A, V = X[: 2**31 // X.size], np.ones(len(X))
    kernel_product(A[:64], X, V, **options)
    times: list[float] = []
    while sum(times) < seconds:
        times.append(timed(lambda: kernel_product(A, X, V, **options))[0])
    return len(A) * len(X) * len(times) / sum(times)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ""
    return f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}{vectors}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(page: str | Path, name: str, text: str) -> None:
    """Print `text`, and put it between the page's markers for `name`."""
    print(f"\n{name}\n{text}", flush=True)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    content = path.read_text() if path.exists() else ""
    if start not in content:
        content += f"\n{start}\n{end}\n"
    before, after = content.partition(start)[0], content.partition(end)[2]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{before}{start}\n{text}\n{end}{after}")


def run_sections(sections: dict[str, Callable[[], str]]) -> None:
    """Run those named on the command line, or else all, each for the page that has its marker."""
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"No section {', '.join(unknown)}. Choose from: {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        (page,) = (page for page in DOCS.glob("*.md") if f"<!-- {name} -->" in page.read_text())
        publish(page, name, f"{sections[name]()}\n\nMeasured on {machine()}.")


def pyplot() -> Any:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    return plt
