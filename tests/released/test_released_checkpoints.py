"""The checkpoints that every release wrote are taken up, and none of their work is lost."""

import pytest
from released_files import assert_close, assert_holds, keep_the_learned_factor, outputs
from released_rows import problem
from releases import FLOAT32, each
from sklearn.exceptions import ConvergenceWarning

ROUNDING = 1e-9
CHOSEN = ("kernel_", "alpha_", "bandwidth_")


def of_kind(*kinds):
    return each(lambda release: [k for k, c in release.checkpoints.items() if c.kind in kinds])


def resuming(release, name, folder, **changes):
    """With its new seed, a fresh fit would learn another kernel and take other steps."""
    checkpoint = release.copied(f"checkpoints/{name}", folder)
    model = release.checkpoints[name].estimator()
    return model.set_params(checkpoint=checkpoint, random_state=1, **changes)


def rows_of(release, name):
    return problem(release.checkpoints[name].rows)


def check_attributes(model, release, name, attributes):
    """Those of them that the release had, and that were short enough to record."""
    released = release.recorded("checkpoints")[name]["attributes"]
    assert "alpha_" in released
    for attribute in released.keys() & attributes:
        assert_holds(getattr(model, attribute), released[attribute], attribute, ROUNDING)


def check_finished(model, release, name):
    found = outputs(model, rows_of(release, name)[1])
    finished = release.recorded("checkpoints")[name]["finished"]
    assert_holds(found, finished, tolerance=release.checkpoints[name].finishes_within)


@of_kind("steps", "targets")
def test_a_checkpoint_holds_its_steps(tmp_path, release, name):
    """Its budget is spent, so this fit takes no step."""
    model = resuming(release, name, tmp_path)
    with pytest.warns(ConvergenceWarning):
        model.fit(*rows_of(release, name)[0])
    check_attributes(model, release, name, (*CHOSEN, "n_iter_", "dual_coef_"))


@of_kind("steps", "targets")
def test_a_checkpoint_resumes_to_the_solution(tmp_path, release, name, monkeypatch):
    keep_the_learned_factor(monkeypatch)
    released = release.recorded("checkpoints")[name]["attributes"]
    arguments, _ = rows_of(release, name)
    model = resuming(release, name, tmp_path, max_passes=5)
    with pytest.warns(ConvergenceWarning):
        model.fit(*arguments)
    assert model.n_iter_ > released["n_iter_"]
    # One block finishes it quickly.
    model.set_params(solver=None, max_passes=100).fit(*arguments)
    earlier = [entry for entry in released["history_"] if entry.get("target", 0) == 0]
    assert_holds(model.history_[: len(earlier)], earlier, "history_")
    check_finished(model, release, name)


@each(lambda release: {"cv"} & release.checkpoints.keys())
def test_a_checkpoints_search_is_not_repeated(tmp_path, release, name):
    """Another seed holds out other rows, so a new search would give other scores."""
    released = release.recorded("checkpoints")[name]["attributes"]["cv_results_"]
    arguments, _ = rows_of(release, name)
    model = resuming(release, name, tmp_path, solver=None, tol=1e-3, max_passes=100)
    assert_holds(model.fit(*arguments).cv_results_, released)
    scores = model.set_params(checkpoint=None).fit(*arguments).cv_results_["mean_test_score"]
    assert scores[0] != pytest.approx(released["mean_test_score"][0])


@of_kind("subsets")
def test_a_checkpoints_subsets_are_not_solved_again(tmp_path, release, name):
    """This budget could not pay for one pass over the subset that the release solved."""
    solved = release.recorded("checkpoints")[name]["attributes"]["n_rows_solved_"]
    (X, y), _ = rows_of(release, name)
    model = resuming(release, name, tmp_path, max_passes=0.9 * (solved / len(X)) ** 2)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    check_attributes(model, release, name, CHOSEN)
    assert model.n_rows_solved_ >= solved and model.score(X, y) > 0.8


@of_kind("budgeted")
def test_a_finished_budgeted_fit_comes_back_with_its_cells(tmp_path, release, name):
    model = resuming(release, name, tmp_path)
    arguments, queries = rows_of(release, name)
    with pytest.warns(ConvergenceWarning):
        model.fit(*arguments)
    check_attributes(model, release, name, (*CHOSEN, "n_rows_solved_"))
    assert_close(outputs(model, queries), release.recorded("checkpoints")[name]["outputs"], FLOAT32)


@of_kind("killed")
def test_a_killed_budgeted_fit_keeps_its_subset(tmp_path, release, name):
    model = resuming(release, name, tmp_path)
    (X, y), _ = rows_of(release, name)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    check_attributes(model, release, name, (*CHOSEN, "n_rows_solved_"))
    assert model.dual_coef_.nonzero()[0].tolist() == release.recorded("checkpoints")[name]["subset"]
    assert model.score(X, y) > 0.9


@pytest.mark.soak
@of_kind("subsets", "budgeted", "killed")
def test_a_checkpoint_of_a_subset_resumes_to_the_solution(tmp_path, release, name):
    (X, y), _ = rows_of(release, name)
    model = resuming(release, name, tmp_path, max_passes=100, tol=1e-6).fit(X, y)
    check_attributes(model, release, name, CHOSEN)
    assert model.n_rows_solved_ == len(X)
    check_finished(model, release, name)


@of_kind("subsets", "budgeted", "killed")
def test_a_checkpoint_of_a_subset_is_refused_to_other_rows_and_left_intact(tmp_path, release, name):
    model = resuming(release, name, tmp_path)
    (X, y), _ = rows_of(release, name)
    before = set(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="checkpoint"):
        model.fit(X, -y)
    assert set(tmp_path.rglob("*")) == before
