"""Equal rows fall on one side of a job's split."""

import numpy as np
import pytest

from krr_dask.jobs import splitting
from krr_dask.jobs.job_schema import SplitSection
from krr_dask.jobs.workdir import Workdir
from krr_dask.tables import write_dataset

rng = np.random.default_rng(0)
X, y = rng.normal(size=(300, 3)), rng.normal(size=300)


@pytest.fixture
def split(tmp_path):
    """Gives the training rows and the test rows, each with its target last."""

    workdir = Workdir(str(tmp_path), None)

    def split(X, y, names=None, **by):
        dataset = write_dataset(tmp_path / "all", [(X, y)], feature_names=names, chunk_rows=250)
        keys = None
        for values in by.values():
            stored = write_dataset(tmp_path / "keys", [(values[:, None], y)], chunk_rows=400)
            keys = splitting.SplitKeys(stored.X)
        settings = SplitSection(test_fraction=0.2, **dict.fromkeys(by, "key"))
        sides = splitting.write_sides(settings, dataset, keys, workdir)
        if keys:
            split.training_keys = splitting.training_keys(settings, dataset, keys, sides).compute()
        parts = [workdir.dataset(name) for name in ("train", "test")]
        train, test = (np.c_[part.X.compute(), part.y.compute()] for part in parts)
        assert len(train) + len(test) == len(X)
        return train, test

    return split


def rows_of(table):
    return set(map(tuple, table))


@pytest.mark.parametrize("has_classes", [False, True])
def test_a_file_that_is_there_twice_is_split_as_it_is_alone(split, has_classes):
    targets = (y > 0).astype(int) if has_classes else y
    _, alone = split(X, targets)
    train, test = split(np.r_[X, X[::-1]], np.r_[targets, targets[::-1]])
    assert rows_of(test) == rows_of(alone) and 40 < len(alone) < 80
    assert not rows_of(train) & rows_of(test)


def test_new_rows_new_levels_and_revised_targets_move_no_row(split):
    _, before = split(X[:200], y[:200], ["a", "b", "c"])
    is_new = np.arange(300) >= 200
    _, after = split(np.c_[is_new, X], y + 1, ["level=new", "a", "b", "c"])
    assert rows_of(after[after[:, 0] == 0, 1:4]) == rows_of(before[:, :3])


def test_rows_with_the_same_features_and_other_targets_are_no_copies(split):
    shops = np.arange(300.0)[:, None] % 6
    train, test = split(np.r_[shops, shops], np.r_[y, y])
    assert set(train[:, 0]) == set(test[:, 0]) == set(range(6))
    assert not rows_of(train) & rows_of(test)


def test_a_tally_of_few_outcomes_keeps_its_shares_on_both_sides(split):
    shops = np.arange(2000.0)[:, None] % 4
    train, test = split(shops, np.random.default_rng(1).random(2000) < 0.3)
    assert rows_of(train) == rows_of(test) and test[:, 1].mean() == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_a_very_common_row_is_trained_on(split, seed):
    train, _ = split(np.r_[X, X[[seed] * 100]], np.r_[y, y[[seed] * 100]])
    assert np.sum(train[:, 0] == X[seed, 0]) == 101


@pytest.mark.parametrize("kind", ["time", "group"])
def test_copies_under_another_time_or_group_join_their_originals(split, kind):
    keys = np.arange(300.0) // 5
    copied = np.arange(0, 300, 4)
    all_keys = np.r_[keys, keys[copied] + 0.5 + 30]
    train, test = split(np.r_[X, X[copied]], np.r_[y, y[copied]], **{kind: all_keys})
    assert not rows_of(train) & rows_of(test) and len(test) > 20
    is_trained_on = np.isin(np.r_[y, y[copied]], train[:, 3])
    np.testing.assert_array_equal(split.training_keys[:, 0], all_keys[is_trained_on])


def test_a_small_dataset_takes_about_the_room_of_its_values(tmp_path):
    write_dataset(tmp_path / "small", [(X, y)])
    size = sum(file.stat().st_size for file in (tmp_path / "small").rglob("*") if file.is_file())
    assert size < 2 * (X.nbytes + y.nbytes)
