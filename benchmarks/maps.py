"""Gaps in maps, new sites and later months: python -m benchmarks.maps DATA [SECTION...]

DATA is the folder of the tables; see docs/accuracy.md, whose sections this rewrites.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import boosting, real_tables
from benchmarks.harness import DOCS, isolated, peak_memory, pyplot, run_sections, table, timed
from benchmarks.real_tables import Split
from krr_dask import KRR, Kernel, kernel_product

Z_95 = 1.96
# From test rows to their means and the bounds of their 95% intervals.
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _normal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return mean, mean[:, None] + Z_95 * np.sqrt(variance)[:, None] * [-1, 1]


def _ours(kernel: str, X: np.ndarray, y: np.ndarray) -> Predictor:
    model = KRR(kernel, random_state=0).fit(X, y)
    return lambda A: (model.predict(A), model.predict_interval(A, 0.95))


def _gpboost(X: np.ndarray, y: np.ndarray) -> Predictor:
    """Its Matérn-3/2 with a linear trend, through Vecchia's approximation."""
    import gpboost

    model = gpboost.GPModel(gp_coords=X, gp_approx="vecchia", seed=0)
    model.fit(y, X=np.c_[np.ones(len(X)), X])

    def predict(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = model.predict(gp_coords_pred=A, X_pred=np.c_[np.ones(len(A)), A], predict_var=True)
        return _normal(found["mu"], found["var"])

    return predict


def _muygpys(X: np.ndarray, y: np.ndarray) -> Predictor:
    """A Matérn-1/2 on 50 neighbours, whose length scale is fitted."""
    from MuyGPyS.examples.regress import make_regressor, regress_any
    from MuyGPyS.gp.deformation import Isotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.optimize import L_BFGS_B_optimize

    metric = Isotropy(l2, length_scale=Parameter(0.3, (0.01, 10)))
    parts = {
        "kernel": Matern(smoothness=Parameter(0.5), deformation=metric),
        "noise": HomoscedasticNoise(1e-3),
        "scale": AnalyticScale(),
    }
    centred = y - y.mean()
    model, lookup = make_regressor(X, centred, 50, 2000, opt_fn=L_BFGS_B_optimize, k_kwargs=parts)

    def predict(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, _ = regress_any(model, A, X, lookup, centred)
        return _normal(mean.ravel() + y.mean(), variance.ravel())

    return predict


def _covered(bounds: np.ndarray, y: np.ndarray) -> str:
    return f"{np.mean((bounds[:, 0] <= y) & (y <= bounds[:, 1])):.1%}"


def _on_the_image(fit: Callable[..., Predictor], split: Split) -> tuple[list[object], np.ndarray]:
    fitting, predict = timed(fit, split.X, split.y)
    predicting, (mean, bounds) = timed(predict, split.X_test)
    score = boosting.interval_score(bounds, split.y_test, 0.95)
    row = [split.rmse(mean), score, _covered(bounds, split.y_test), fitting, predicting]
    return row, np.c_[mean, np.ptp(bounds, axis=1)]


def _plot(split: Split, found: np.ndarray) -> None:
    figure, axes = pyplot().subplots(1, 3, figsize=(12, 2.9), layout="constrained", sharey=True)
    places = pd.MultiIndex.from_arrays(np.r_[split.X, split.X_test].T, names=["lon", "lat"])
    gaps, limits = np.full(len(split.y), np.nan), np.quantile(split.y, [0.002, 0.998])
    panels = {
        "Seen, °C": (np.r_[split.y, np.nan * split.y_test], "inferno", limits),
        "With the gaps filled": (np.r_[split.y, found[:, 0]], "inferno", limits),
        "Width of the 95% interval": (np.r_[gaps, found[:, 1]], "viridis", (None, None)),
    }
    for ax, (title, (values, colours, ends)) in zip(axes, panels.items(), strict=True):
        image = pd.Series(values, places).unstack("lon")
        mesh = ax.pcolormesh(image.columns, image.index, image, cmap=colours, clim=ends)
        ax.set(title=title, xlabel="Longitude", aspect=1.2)
        figure.colorbar(mesh)
    axes[0].set_ylabel("Latitude")
    figure.savefig(DOCS / "figures/satellite.png", dpi=90)


def satellite(folder: Path) -> str:
    split, rows = real_tables.satellite(folder), []
    methods = {f'`KRR("{kernel}")`': partial(_ours, kernel) for kernel in ("auto", "learned")}
    for name, fit in (methods | {"GPBoost": _gpboost, "MuyGPyS": _muygpys}).items():
        row, found = isolated(_on_the_image, fit, split)
        if not rows:
            _plot(split, found)
        rows.append([name, *row])
        print(rows[-1], flush=True)
    header = "Method", "RMSE", "Interval score", "Covered", "Seconds to fit", "To predict"
    return table(header, rows)


def _solve_points(n: int, kernel: str | Kernel) -> list[float]:
    """Waves of six lengths in the unit square, with noise."""
    rng = np.random.default_rng(0)
    X, rates = rng.random((n, 2)), 3.0 * 2 ** np.arange(6)
    y = np.sin(X @ rng.normal(size=(2, 6)) * rates + rates) @ rates**-0.7 + rng.normal(0, 0.1, n)
    alpha = "auto" if isinstance(kernel, str) else 0.01
    seconds, model = timed(KRR(kernel, alpha=alpha, random_state=0).fit, X, y)
    features, w, few = model.features_.transform(X), model.dual_coef_, slice(300)
    fitted = kernel_product(features[few], features, w, kernel=model.kernel_)
    residuals = y[few] - model.intercept_ - fitted - model.alpha_ * w[few]
    assert model.plan_.is_whole
    return [
        seconds,
        model.n_iter_,
        model.residual_,
        np.mean(residuals**2) ** 0.5 / y.std(),
        peak_memory(),
    ]


def points(folder: Path) -> str:
    rows = []
    for name, kernel in {'`"auto"`': "auto", "Matérn-3/2": Kernel("matern32", 0.1)}.items():
        few, many = (isolated(_solve_points, n, kernel) for n in (10**5, 10**6))
        rows.append([name, few[0], many[0], many[0] / few[0], *many[1:]])
        print(rows[-1], flush=True)
    header = "Kernel", "Seconds for 100,000", "For a million", "Ratio", "Steps", "`residual_`"
    return table([*header, "Checked", "Peak GB"], rows)


def _inverse_distance(X: pd.DataFrame, y: pd.Series, X_new: pd.DataFrame) -> np.ndarray:
    """From the same day's other sites, weighted by 1/distance²."""
    pairs = X_new.reset_index().merge(X.assign(y=y), on="day", suffixes=("", "_known"))
    east = (pairs.lon - pairs.lon_known) * np.cos(np.radians(pairs.lat))
    weights = 1 / (east**2 + (pairs.lat - pairs.lat_known) ** 2 + 1e-12)
    sums = pd.DataFrame({"y": weights * pairs.y, "weight": weights}).groupby(pairs["index"]).sum()
    return (sums.y / sums.weight).reindex(X_new.index).fillna(y.mean()).to_numpy()


def sites(folder: Path) -> str:
    """Each quarter of the zones in turn is predicted from the others."""
    days = real_tables.green_speeds(folder)
    X, y, zones = days[["lat", "lon", "day"]], days["speed"], pd.factorize(days["zone"])[0]
    folds = np.random.default_rng(0).permutation(zones.max() + 1)[zones] % 4
    found = {
        name: np.empty((len(y), 3)) for name in ("With `groups`", "Without", "Inverse distance")
    }
    for new in (folds == k for k in range(4)):
        for own, groups in zip(found.values(), (zones[~new], None), strict=False):
            model = KRR("auto", random_state=0).fit(X[~new], y[~new], groups=groups)
            own[new] = np.c_[model.predict(X[new]), model.predict_interval(X[new], 0.9)]
        found["Inverse distance"][new, 0] = _inverse_distance(X[~new], y[~new], X[new])
    rows = [
        [name, np.mean((own[:, 0] - y) ** 2) ** 0.5, _covered(own[:, 1:], y) if k < 2 else None]
        for k, (name, own) in enumerate(found.items())
    ]
    return table(
        [f"{len(y):,} days at {zones.max() + 1} zones", "RMSE", "In the 90% intervals"], rows
    )


def _as_numbers(X: pd.DataFrame) -> np.ndarray:
    at = X["picked_up_at"]
    calendar = at.dt.hour + at.dt.minute / 60, at.dt.day_of_week, at.astype("int64")
    return np.column_stack([*calendar, X.drop(columns=at.name)])


def months(folder: Path) -> str:
    X, y = real_tables.dated_green(folder)
    month, rows = X["picked_up_at"].dt.to_period("M"), []
    for asked in pd.period_range("2020-07", "2021-07", freq="M"):
        known, new = month.between(asked - 3, asked - 1).to_numpy(), (month == asked).to_numpy()
        split = Split(X[known], y[known], X[new][:20_000], y[new][:20_000])
        theirs = boosting.stopped_lightgbm(_as_numbers(split.X), split.y)(_as_numbers(split.X_test))
        model = KRR("auto", random_state=0).fit(split.X, split.y, time="picked_up_at")
        ours, bounds = model.predict(split.X_test), model.predict_interval(split.X_test[:3000])
        errors = [f"{split.rmse(own):.1f}" for own in (ours, theirs)]
        biases = [f"{np.mean(own - split.y_test):+.0f}" for own in (ours, theirs)]
        ratio = f"{split.rmse(ours) / split.rmse(theirs):.3f}"
        rows.append([asked, *errors, ratio, *biases, _covered(bounds, split.y_test[:3000])])
        print(rows[-1], flush=True)
    header = "Month", "RMSE", "LightGBM's", "Ratio", "Bias", "LightGBM's", "In the 90% intervals"
    return table(header, rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    data = Path(sys.argv.pop(1))
    run_sections(
        {each.__name__: partial(each, data) for each in (satellite, points, sites, months)}
    )
