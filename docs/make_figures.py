"""Draws the figures of the guide pages, from the code on those pages."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parent


def intervals() -> None:
    names: dict = {}
    exec(re.search(r"```python\n(.*?)```", (DOCS / "uncertainty.md").read_text(), re.S)[1], names)
    model, grid = names["model"], np.linspace(-6, 6, 400)[:, None]
    figure = Figure((7, 3), layout="constrained")
    ax = figure.subplots()
    ax.fill_between(grid[:, 0], *model.predict_interval(grid).T, alpha=0.25, label="90% interval")
    ax.plot(names["X"], names["y"], "k.", markersize=3, label="Training rows")
    ax.plot(grid, model.predict(grid), label="Prediction")
    ax.set(xlabel="x", ylabel="y")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(DOCS / "figures/intervals.png", dpi=110)


if __name__ == "__main__":
    intervals()
