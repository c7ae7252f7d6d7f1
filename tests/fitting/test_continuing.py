"""A fit that is continued, from a checkpoint or a warm start, after a budget cut it short."""

import logging
import pickle
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from commands import blank_figures  # noqa: F401
from krr_dask import KRR, KRRCV, ASkotch, load
from oracle import check_model

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 6))
y = np.sin(2 * X[:, 0]) + 0.05 * rng.normal(size=300)
NO_TIME = 1e-6
CHOOSERS = {"learned": lambda **given: KRR("learned", **given), "searched": KRRCV}


@pytest.fixture(params=CHOOSERS)
def make(request):
    return lambda **given: CHOOSERS[request.param](**{"random_state": 0, "tol": 1e-8} | given)


def hurried(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X, y)


@pytest.mark.parametrize("max_time", [None, 1e5])
def test_a_hurried_kernel_is_chosen_again_when_the_budget_grows(make, max_time, tmp_path):
    fresh = make(max_time=max_time).fit(X, y)
    assert hurried(make(checkpoint=tmp_path, max_time=NO_TIME)).kernel_ != fresh.kernel_
    for seed in (0, 1):  # the second finds a choice that stands
        model = make(checkpoint=tmp_path, max_time=max_time, random_state=seed).fit(X, y)
        assert (model.kernel_, model.alpha_) == (fresh.kernel_, fresh.alpha_)
        check_model(model, X, y, atol=1e-4)


def test_under_the_same_budget_it_is_kept_and_that_is_said(make, tmp_path, caplog):
    first = hurried(make(checkpoint=tmp_path, max_time=NO_TIME))
    with caplog.at_level(logging.WARNING, "krr_dask"):
        second = hurried(make(checkpoint=tmp_path, max_time=NO_TIME, random_state=1))
    assert second.kernel_ == first.kernel_ and "chosen in a hurry" in caplog.text


def test_a_job_whose_budget_grows_learns_again(krr, tmp_path):
    def run(workdir, budget):
        (tmp_path / "job.toml").write_text(
            f'workdir = "{workdir}"\n[ingest]\nsources = ["sales.csv"]\ntarget = "price"\n'
            f'exclude = ["id"]\n[model]\nkernel = "learned"\n{budget}\n'
            f'[publish]\nmodel = "{workdir}-model"\n'
        )
        krr("run job.toml")
        return load(tmp_path / f"{workdir}-model").kernel_

    fresh = run("fresh", "")
    assert run("work", f"max_time = {NO_TIME}") != fresh
    assert run("work", "") == fresh


@pytest.mark.parametrize("through", ["memory", "a pickle", "a store"])
def test_a_warm_start_continues_the_same_problem(make, through, tmp_path):
    model = make(solver=ASkotch(60), max_passes=2, random_state=None)
    with pytest.warns(ConvergenceWarning):
        kernel, residual = model.fit(X, y).kernel_, model.residual_
    if through == "a store":
        model.save(tmp_path)
        model = load(tmp_path)
    elif through == "a pickle":
        model = pickle.loads(pickle.dumps(model))
    with pytest.warns(ConvergenceWarning):
        model.set_params(warm_start=True, max_passes=8).fit(X, y)
    assert model.kernel_ == kernel and model.residual_ < residual


def test_a_warm_start_on_other_targets_chooses_again_and_starts_from_zero(make):
    other = np.cos(X[:, 1])
    warm, cold = make(warm_start=True).fit(X, y).fit(X, other), make().fit(X, other)
    assert (warm.kernel_, warm.n_passes_) == (cold.kernel_, cold.n_passes_)


def test_a_warm_start_with_more_time_drops_a_hurried_kernel(make):
    model, fresh = hurried(make(max_time=NO_TIME)), make().fit(X, y)
    model.set_params(max_time=None, warm_start=True).fit(X, y)
    assert (model.kernel_, model.n_passes_) == (fresh.kernel_, fresh.n_passes_)
