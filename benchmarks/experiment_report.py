"""The figures and tables of docs/experiments.md."""

from __future__ import annotations

import math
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


def _figures(
    folder: Path, comparisons: dict[str, Runs], linear: Runs, ablation: dict[str, Runs]
) -> None:
    def grid(rows: int, columns: int) -> Any:
        size = (5.5 * columns, 2.7 * rows + 1.2)
        return pyplot().subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)

    figure, axes = grid(len(comparisons), 2)
    for (left, right), (name, runs) in zip(axes, comparisons.items(), strict=True):
        _draw(left, runs, "seconds", "error", by_family=True)
        _draw(right, runs, "seconds", "residual", by_family=True)
        best = min(p["error"] for points in runs.values() for p in points if p["error"] is not None)
        label = "Test error rate" if name == "fashion" else "Test RMSE"
        left.set(title=name, ylabel=label, ylim=(0.95 * best, 1.8 * best))
        right.set(title=name, ylim=(GOAL / 3, 30))
    _save(figure, axes[0, 0], folder / "comparison.png", 5)
    figure, axes = grid(1, 1)
    _draw(axes[0, 0], linear, "passes", "residual")
    _save(figure, axes[0, 0], folder / "linear-convergence.png", 4)
    figure, axes = grid(1, len(ablation))
    for ax, (name, runs) in zip(axes[0], ablation.items(), strict=True):
        _draw(ax, runs, "passes", "residual")
        ax.set_title(name)
    _save(figure, axes[0, 0], folder / "ablation.png", 4)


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


def _errors(mark: float, comparisons: dict[str, Runs]) -> str:
    labels = next(iter(comparisons.values()))
    rows = [
        [label, *(f"{_error_at(mark, r[label]):.4g}" for r in comparisons.values())]
        for label in labels
    ]
    return table(["Method", *comparisons], rows)


def _claims(
    mark: float,
    comparisons: dict[str, Runs],
    linear: Runs,
    ablation: dict[str, Runs],
    floor: list[Point],
) -> str:
    def wins(ours: str, family: str) -> str:
        count = sum(
            _error_at(mark, runs[ours])
            <= 1.001
            * min(_error_at(mark, p) for label, p in runs.items() if label.startswith(family))
            for runs in comparisons.values()
        )
        return f"{count} of {len(comparisons)}"

    def ratios(variant: str) -> str:
        found = (
            r[variant][-1]["residual"] / next(iter(r.values()))[-1]["residual"]
            for r in ablation.values()
        )
        return " and ".join(f"{ratio:.2g}" for ratio in found) + " times the residual"

    def slope(points: list[Point]) -> str:
        later = points[len(points) // 2 - 1 :]
        passes, digits = [p["passes"] for p in later], [math.log10(p["residual"]) for p in later]
        return f"{-np.polyfit(passes, digits, 1)[0]:.2g}"

    rows = [
        [
            f"It predicts at least as well as {family} in the same time",
            f"The paper's settings on {wins(OURS[1], family)} problems; the default on "
            + wins(OURS[0], family),
        ]
        for family in ("PCG", "Falkon", "EigenPro")
    ]
    slopes = ", ".join(f"{slope(points)} at {label}" for label, points in linear.items())
    best = min(points[-1]["residual"] for points in linear.values())
    passes = max(points[-1]["passes"] for points in linear.values())
    rows += [
        ["It converges linearly, faster at a higher rank", f"Digits gained a pass: {slopes}"],
        [
            "It reaches machine precision within 100 passes",
            f"Nyström blocks reach {best:.0e} in {passes:.0f} passes; the default reaches "
            f"{floor[-1]['residual']:.1e} in {floor[-1]['passes']:.0f}",
        ],
        ["Nyström beats the identity", f"The identity leaves {ratios('identity')}"],
        ["Damped beats ridge", f"Ridge leaves {ratios('ridge damping')}"],
        ["Acceleration helps", f"Skotch leaves {ratios('no acceleration')}"],
        ["Leverage sampling changes little", f"It leaves {ratios('leverage sampling')}"],
    ]
    return table(["The paper's claim", "Measured here"], rows) + f"\n\nMeasured on {machine()}."


def write(
    docs: Path,
    mark: float,
    comparisons: dict[str, Runs],
    linear: Runs,
    ablation: dict[str, Runs],
    floor: list[Point],
) -> None:
    page = docs.resolve() / "experiments.md"
    _figures(docs / "figures", comparisons, linear, ablation)
    for name, caption in CAPTIONS.items():
        publish(page, name, f"![{caption}](figures/{name}.png)")
    publish(page, "claims", _claims(mark, comparisons, linear, ablation, floor))
    publish(page, "times", _times(comparisons))
    publish(page, "errors", _errors(mark, comparisons))
