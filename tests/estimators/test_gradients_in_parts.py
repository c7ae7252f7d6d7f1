"""The slopes of models in parts, whose predictions jump a little at the edges of leaves."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

from krr_dask import KRR, Kernel, load
from krr_dask.estimators.fitted import model_of
from krr_dask.features.standardizer import Standardizer
from krr_dask.parts.base import Query
from krr_dask.parts.cell import Cell
from krr_dask.parts.cells import Cells, Layout, cut_into_cells
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.parts.leaf_forest import LeafForest
from krr_dask.parts.leaves import Forest, SolvedTree
from krr_dask.parts.trees import LeafTerm, grow
from krr_dask.parts.trend import Trend
from krr_dask.storage.parcels import MissingParcel, Parcel
from oracle import INNER_KERNELS, KERNELS, make_data
from planned import as_if_large, with_own_budget
from slopes import assert_are_slopes, summed_slopes

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

QUERY = Query("auto")
X, Y = make_data(1200, 4, targets=2)
A = make_data(40, 4, seed=1)[0]
# It leaves out the second column.
MIXED = 2 * Kernel("matern52", metric=[[1, 0.5], [0, 0], [-0.3, 2], [1, 0]]) + Kernel(
    "laplacian", metric=[0.4, 0, 0.2, 1]
)


def with_leaves(kernel, rows=X, targets=Y, engine="auto", **thresholds):
    model = KRR(kernel, alpha=0.1, max_passes=3, engine=engine, random_state=0)
    as_if_large(model, max_landmarks=8, **thresholds).fit(rows, targets)
    assert part_of(model, KernelLeaves) is not None
    return model


def part_of(model, kind):
    return model_of(model).submodels[0].part(kind)


def leaf_slopes(leaves, x):
    columns = np.arange(len(x)) if leaves.columns is None else leaves.columns
    (cell,) = leaves.layout.homes(x[None])
    forest = LeafForest.from_arrays(leaves.parcels[cell].open())
    slopes = np.zeros((len(x), len(leaves.factors)))
    for tree in forest.trees:
        (leaf,) = tree.visits(x[None, columns])
        rows = forest.X[leaf.numbers]
        slopes[columns] += summed_slopes(leaves.kernel, x[columns], rows, leaf.coefficients)
    return slopes / len(forest.trees) * leaves.factors[:, 0] * leaves.layout.y_unit


@pytest.mark.parametrize("name", [*KERNELS, "tanimoto", "mixed"])
def test_leaves_of_every_shape(name):
    model = with_leaves(MIXED if name == "mixed" else Kernel(name, [1.0, 2.0, 0.7, 1.5]))
    # A linear trend takes its columns in float32, so the whole model needs a longer step.
    assert_are_slopes(model.predict_gradient(A), model.predict, A, 1e-4, 0.01, min_share=0.9)
    leaves = part_of(model, KernelLeaves)
    found = leaves.gradient(A, QUERY)
    assert_are_slopes(found, partial(leaves.at, query=QUERY), A, 1e-6, 1e-4, min_share=0.9)
    np.testing.assert_allclose(found, [leaf_slopes(leaves, x) for x in A], rtol=0, atol=1e-8)
    assert model.predict_gradient(A[:0]).shape == (0, 4, 2)


def test_torch_gives_the_same():
    pytest.importorskip("torch")
    model = with_leaves(MIXED)
    right = model.predict_gradient(A)
    model.set_params(engine="torch")
    np.testing.assert_allclose(model.predict_gradient(A), right, rtol=0, atol=1e-6)


def test_far_from_every_leaf_it_is_0():
    found = with_leaves("matern32").predict_gradient([[1e200, 50, -3e30, -50]])
    np.testing.assert_allclose(found, 0, atol=1e-12)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", *INNER_KERNELS])
def test_leaves_of_sparse_rows(kernel):
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(1240, 12)) * (rng.uniform(size=(1240, 12)) < 0.5)
    targets = np.sin(rows @ rng.normal(size=12))
    model = with_leaves(kernel, scipy.sparse.csr_array(rows[40:]), targets[40:])
    asked = scipy.sparse.csr_array(rows[:40])
    found = model.predict_gradient(asked)
    np.testing.assert_allclose(found, model.predict_gradient(rows[:40]), atol=1e-12)
    off_kinks = rows[:40] + 0.01
    assert_are_slopes(model.predict_gradient(off_kinks), model.predict, off_kinks, 1e-5, 1e-3)
    lazy = da.from_array(scipy.sparse.csr_matrix(asked), (15, -1), asarray=False)
    np.testing.assert_allclose(model.predict_gradient(lazy).compute(), found, atol=1e-9)


@pytest.mark.parametrize("model_size", ["256MiB", 0], ids=["held", "shared out"])
def test_lazy_rows_in_many_cells(anywhere, model_size, configure, tmp_path):
    model = with_leaves(MIXED, max_cell_rows=1024, rows=np.r_[X, -X], targets=np.r_[Y, -Y])
    assert len(part_of(model, KernelLeaves).parcels) > 1
    right = model.predict_gradient(A)
    model.save(tmp_path)
    configure(model_size=model_size)
    lazy = load(tmp_path).predict_gradient(da.from_array(A, (15, -1)))
    assert lazy.chunks == ((15, 15, 10), (4,), (2,))
    np.testing.assert_allclose(lazy.compute(), right, atol=1e-9)


def test_only_the_cells_of_the_queries_are_read(configure, tmp_path):
    model = with_leaves("rbf", max_cell_rows=1024, rows=np.r_[X, -X], targets=np.r_[Y, -Y])
    homes = part_of(model, KernelLeaves).layout.homes(A)
    inside = A[homes == homes[0]]
    model.save(tmp_path)
    configure(model_size=0)
    loaded = load(tmp_path)
    others = [p for cell, p in part_of(loaded, KernelLeaves).parcels.items() if cell != homes[0]]
    assert others and not any(parcel.is_held for parcel in others)
    for parcel in others:
        parcel.discard()
    found = loaded.predict_gradient(da.from_array(inside, (5, -1))).compute()
    np.testing.assert_allclose(found, model.predict_gradient(inside), atol=1e-9)
    with pytest.raises(MissingParcel):
        loaded.predict_gradient(A)


STANDARDIZER = Standardizer(np.array([0, 2, 3]), np.array([0.1, 0, -1]), np.array([2, 0.5, 1]))
METRICS = {"diagonal": np.array([1.5, 0.4]), "full": np.array([[1, 0.3, 0], [-0.2, 0.5, 0.4]])}


def made_up_cells(shape, metric, is_rounded):
    """Two terms with random coefficients, in one cell. Also gives the first term's trees."""
    rng = np.random.default_rng(0)
    rows = STANDARDIZER(X)
    terms = [LeafTerm(shape, np.array(columns), metric, 1.0) for columns in ([0, 2], [1, 2])]
    forests = []
    for number, term in enumerate(terms):
        trees = []
        for seed in range(2):
            partition = grow(term.points(rows), 70, seed)
            units = rng.uniform(1, 2, (partition.tree.n_leaves, 2)).astype(np.float32)
            tree = SolvedTree(partition, rng.normal(size=(2, len(X))).astype(np.float32), units)
            trees.append(tree.rounded() if is_rounded else tree)
        forests.append((number, Forest.of(trees, [0.3, 0.7])))
    cell = Cell(terms, rows, forests)
    layout = Layout(STANDARDIZER, np.array([2.0, 0.1]), terms, cut_into_cells(rows, terms, 1))
    return Cells(layout, {0: Parcel.put(cell.to_arrays(), None, "cell")}), cell


def cell_slopes(cell, z):
    slopes = np.zeros((len(z), 2))
    for number, forest in cell.forests:
        term = cell.terms[number]
        kernel = Kernel(term.shape, metric=term.metric)
        x = z[term.columns].astype(float)
        for share, (partition, w, units) in zip(forest.shares, forest.trees(), strict=True):
            (leaf,) = partition.tree.leaves_of(term.points(z[None]).X)
            inside = slice(*partition.bounds[leaf : leaf + 2])
            rows = cell.X[partition.order[inside]][:, term.columns]
            slopes[term.columns] += (
                share * units[leaf] * summed_slopes(kernel, x, rows, w.T[inside])
            )
    return slopes


@pytest.mark.parametrize("shape", KERNELS)
@pytest.mark.parametrize(("metric", "is_rounded"), [("diagonal", False), ("full", True)])
def test_terms_of_every_shape(shape, metric, is_rounded):
    cells, cell = made_up_cells(shape, METRICS[metric], is_rounded)
    rows = np.r_[A, X[:5]]  # a row adds nothing at its own kink
    found = cells.gradient(rows, QUERY)
    by_z = np.array([cell_slopes(cell, z) for z in STANDARDIZER(rows)])
    right = by_z / STANDARDIZER.widths[:, None] * cells.layout.y_unit
    np.testing.assert_allclose(found[:, STANDARDIZER.columns], right, rtol=1e-4, atol=1e-3)
    assert not found[:, 1].any()
    assert_are_slopes(found, lambda rows: cells.at(rows, QUERY), rows, 1e-3, 0.02)
    assert not cells.gradient(np.array([[0, 0, 0, 1e200]]), QUERY).any()


def test_a_column_that_is_clipped_has_no_slope():
    cells, _ = made_up_cells("rbf", np.array([1e-4, 1.0]), is_rounded=False)
    found = cells.gradient(np.array([[1.9e4, 0, 0, 0], [2.1e4, 0, 0, 0]]), QUERY)
    assert found[0, 0].all() and not found[1, 0].any()
    assert found[:, 3].all()


def test_a_linear_trend_is_level_beyond_its_rows():
    slopes = np.arange(1.0, 7).reshape(3, 2)
    trend = Trend(STANDARDIZER, slopes, np.ones(2), low=-np.ones(3), high=np.ones(3))
    found = trend.gradient(A, QUERY)
    assert 0 < np.mean(found[:, 2] == 0) < 1
    assert_are_slopes(found, partial(trend.at, query=QUERY), A, 1e-3, 1e-3, min_share=0.95)


@pytest.mark.soak
def test_auto_in_parts_through_its_warps_and_logarithm():
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(3060, 5))
    waves = np.sin(9 * rows[:, 0]) * np.sin(8 * rows[:, 1]) + np.sin(20 * rows[:, 2])
    targets = np.exp(waves + np.sin(3 * rows[:, :4].sum(axis=1)) + rng.normal(0, 0.02, len(rows)))
    model = with_own_budget(KRR("auto", random_state=0), 12_000, max_landmarks=16)
    model.fit(rows[60:], targets[60:])
    (submodel,) = model_of(model).submodels
    assert submodel.looks_up_rows and submodel.link.is_log.all()
    asked = rows[:60]
    assert_are_slopes(model.predict_gradient(asked), model.predict, asked, 2e-4, 0.05)
    parts = model.explain(asked)
    total = parts.sum(axis=1) + parts.attrs["constant"]
    np.testing.assert_allclose(total, model.predict(asked), rtol=1e-4)
    assert model.feature_importances_.argmin() == 4


def test_leaves_are_explained():
    # The trend's steps would leave nothing of effects that only add up.
    targets = np.sin(3 * X[:, 0]) + np.sin(2 * X[:, 2]) / 2 + np.prod(np.sin(X[:, [1, 3]]), 1) / 2
    model = with_leaves(Kernel("rbf", [0.7, 1.5, 0.7, 1.5]), targets=targets)
    inner = A[np.abs(A).max(axis=1) < 1.5]
    parts = model.explain(inner)
    total = parts.sum(axis=1) + parts.attrs["constant"]
    np.testing.assert_allclose(total, model.predict(inner), atol=1e-6)
    np.testing.assert_allclose(parts["x0"], np.sin(3 * inner[:, 0]), atol=0.3)
