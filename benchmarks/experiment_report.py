"""The experiments' figures and tables in docs/performance.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import machine, publish, pyplot, table
from benchmarks.runs import GOAL, Point

Runs = dict[str, list[Point]]
OURS = ("default", "ASkotch.paper()")
CAPTIONS = {
    "comparison": "Test error and residual against time",
    "linear-convergence": "Residual against passes for each rank",
    "ablation": "Residual against passes for each variant",
}
LABELS = {"seconds": "Seconds", "passes": "Passes", "residual": "Relative residual"}


def _family(label: str) -> str:
    return label.rstrip("0123456789").strip()


def _draw(ax: Any, runs: Runs, x: str, y: str, *, by_family: bool = False) -> None:
    """With `by_family`, a method's sizes share its colour, and its largest is the solid line."""
    families = list(dict.fromkeys(map(_family, runs))) if by_family else list(runs)
    for label, points in runs.items():
        family = _family(label) if by_family else label
        larger = [other for other in runs if by_family and _family(other) == family][::-1]
        style = ("-", "--", ":")[larger.index(label) if larger else 0]
        if curve := [(point[x], point[y]) for point in points if point[y] is not None]:
            colour, width = f"C{families.index(family)}", 2.5 if "default" in label else 1.3
            ax.plot(
                *zip(*curve, strict=True),
                style,
                marker=".",
                ms=3,
                color=colour,
                lw=width,
                label=label,
            )
    ax.set(xlabel=LABELS[x], ylabel=LABELS.get(y), yscale="log" if y == "residual" else "linear")


def _save(figure: Any, ax: Any, path: Path, columns: int) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    pyplot().close(figure)


def _grid(rows: int, columns: int, width: float) -> Any:
    size = (width * columns, 2.7 * rows + 1.2)
    return pyplot().subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def _plot_comparisons(path: Path, comparisons: dict[str, Runs]) -> None:
    figure, axes = _grid(len(comparisons), 2, 5.5)
    for (left, right), (name, runs) in zip(axes, comparisons.items(), strict=True):
        _draw(left, runs, "seconds", "error", by_family=True)
        _draw(right, runs, "seconds", "residual", by_family=True)
        best = min(p["error"] for points in runs.values() for p in points if p["error"] is not None)
        label = "Test error rate" if name == "fashion" else "Test RMSE"
        left.set(title=name, ylabel=label, ylim=(0.95 * best, 1.8 * best))
        right.set(title=name, ylim=(GOAL / 3, 30))
    _save(figure, axes[0, 0], path, 5)


def _plot_passes(path: Path, studies: dict[str, Runs]) -> None:
    figure, axes = _grid(math.ceil(len(studies) / 3), 3, 3.7)
    for ax, (name, runs) in zip(axes.flat, studies.items(), strict=False):
        _draw(ax, runs, "passes", "residual")
        ax.set_title(name)
    for ax in axes.flat[len(studies) :]:
        ax.set_axis_off()
    _save(figure, axes[0, 0], path, 4)


def _time_to_goal(points: list[Point]) -> float:
    residual = points[-1]["residual"]
    return points[-1]["seconds"] if residual is not None and residual <= GOAL else math.inf


def _times(comparisons: dict[str, Runs]) -> str:
    def cell(points: list[Point]) -> str:
        seconds = _time_to_goal(points)
        return f"{seconds:.1f} s" if seconds < math.inf else f"({points[-1]['residual']:.0e})"

    def verdict(runs: Runs) -> str:
        ours = _time_to_goal(runs["default"])
        rival = min(_time_to_goal(points) for label, points in runs.items() if label not in OURS)
        if math.inf in (ours, rival):
            return (
                "neither"
                if ours == rival
                else "only the default"
                if ours < rival
                else "only a rival"
            )
        return f"{ours / rival:.2f}"

    first = next(iter(comparisons.values()))
    exact = [label for label, points in first.items() if points[-1]["residual"] is not None]
    rows = [[label, *(cell(runs[label]) for runs in comparisons.values())] for label in exact]
    rows.append(["**default ÷ fastest rival**", *map(verdict, comparisons.values())])
    return table(["Method", *comparisons], rows)


def _error_at(mark: float, points: list[Point]) -> float:
    """The first error from `mark` seconds on, or the last if the method ended sooner."""
    return next((point for point in points if point["seconds"] >= mark), points[-1])["error"]


def _digits_a_pass(points: list[Point]) -> float:
    """The slope of the second half of a run."""
    later = points[max(0, len(points) // 2 - 1) :]
    passes, digits = [p["passes"] for p in later], [math.log10(p["residual"]) for p in later]
    return float(-np.polyfit(passes, digits, 1)[0])


def _by_problem(heading: str, studies: dict[str, Runs], cell: Callable[[list[Point]], str]) -> str:
    labels = next(iter(studies.values()))
    rows = [[label, *(cell(runs[label]) for runs in studies.values())] for label in labels]
    return table([heading, *studies], rows)


def _claims(
    mark: float,
    comparisons: dict[str, Runs],
    linear: dict[str, Runs],
    ablation: dict[str, Runs],
    floors: Runs,
) -> str:
    def count(outcomes: Iterable[bool]) -> str:
        return f"{sum(outcomes)} of {len(comparisons)}"

    def wins(ours: str, family: str) -> str:
        return count(
            _error_at(mark, runs[ours])
            <= 1.001
            * min(_error_at(mark, p) for label, p in runs.items() if label.startswith(family))
            for runs in comparisons.values()
        )

    def against_paper(variant: str) -> str:
        ratios = [
            runs[variant][-1]["residual"] / next(iter(runs.values()))[-1]["residual"]
            for runs in ablation.values()
        ]
        return (
            f"leaves {min(ratios):.2g} to {max(ratios):.3g} times the residual, and is worse on "
            + count(ratio > 1 for ratio in ratios)
        )

    rows = [
        [
            f"It predicts at least as well as {family} in the same time",
            f"The paper's settings on {wins(OURS[1], family)} problems; the default on "
            + wins(OURS[0], family),
        ]
        for family in ("PCG", "Falkon", "EigenPro")
    ]
    slopes = [list(map(_digits_a_pass, runs.values())) for runs in linear.values()]
    best = min(points[-1]["residual"] for points in linear["flights-smooth"].values())
    passes = max(points[-1]["passes"] for points in linear["flights-smooth"].values())
    reached = "; ".join(
        f"{label} {points[-1]['residual']:.1e} in {points[-1]['passes']:.0f}"
        for label, points in floors.items()
    )
    rows += [
        [
            "It converges linearly, faster at a higher rank",
            f"Every rank is still gaining on {count(min(each) > 0 for each in slopes)} problems; "
            f"the highest gains faster than the lowest on {count(s[-1] > s[0] for s in slopes)}",
        ],
        [
            "It reaches machine precision within 100 passes",
            f"On flights-smooth, Nyström blocks reach {best:.0e} in {passes:.0f} passes; {reached}",
        ],
        ["Nyström beats the identity", f"The identity {against_paper('identity')}"],
        ["Damped beats ridge", f"Ridge {against_paper('ridge damping')}"],
        ["Acceleration helps", f"Skotch {against_paper('no acceleration')}"],
        ["Leverage sampling changes little", f"It {against_paper('leverage sampling')}"],
    ]
    return table(["The paper's claim", "Measured here"], rows) + f"\n\nMeasured on {machine()}."


def write(
    docs: Path,
    mark: float,
    comparisons: dict[str, Runs],
    linear: dict[str, Runs],
    ablation: dict[str, Runs],
    floors: Runs,
) -> None:
    page, figures = docs.resolve() / "performance.md", docs / "figures"
    _plot_comparisons(figures / "comparison.png", comparisons)
    _plot_passes(figures / "linear-convergence.png", linear)
    _plot_passes(figures / "ablation.png", ablation)
    for name, caption in CAPTIONS.items():
        publish(page, name, f"![{caption}](figures/{name}.png)")
    tables = {
        "claims": _claims(mark, comparisons, linear, ablation, floors),
        "times": _times(comparisons),
        "errors": _by_problem("Method", comparisons, lambda run: f"{_error_at(mark, run):.4g}"),
        "slopes": _by_problem("Blocks", linear, lambda run: f"{_digits_a_pass(run):.2g}"),
        "variants": _by_problem("Variant", ablation, lambda run: f"{run[-1]['residual']:.1e}"),
    }
    for name, text in tables.items():
        publish(page, name, text)
