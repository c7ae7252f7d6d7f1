"""Publishing and rolling back where files are damaged."""

import shutil
from pathlib import Path

import pytest

from commands import blank_figures as blank_figures
from krr_dask import load
from published_jobs import ALPHAS, cut_short, garble, soak
from published_jobs import job as job

DAMAGES = [
    ("dual_coef/c/0/0", Path.unlink),
    ("zarr.json", cut_short),
    pytest.param("zarr.json", Path.unlink, marks=soak),
    pytest.param("X/c/0/0", cut_short, marks=soak),
    pytest.param("held_out/c/0/0", garble, marks=soak),
    pytest.param("X/zarr.json", cut_short, marks=soak),
    pytest.param("X", shutil.rmtree, marks=soak),
    pytest.param("", shutil.rmtree, marks=soak),
]


@pytest.mark.parametrize(("name", "damage"), DAMAGES)
def test_a_damaged_target_is_refused_before_anything_changes(job, krr, name, damage):
    job.publish(1, 2, 3)
    damage(Path("place/work/versions/2/model.zarr", name))
    error = krr("rollback job.toml", code=1)
    assert "Version 2 is damaged" in error and f"versions/2/model.zarr/{name}" in error
    assert job.read() == (3, 3) and job.states() == {1: "kept", 2: "kept", 3: "current"}
    assert ["damage" in v for v in krr("versions job.toml")["versions"]] == [False, True, False]
    assert krr("rollback job.toml --to 1")["version"] == 1 and job.read() == (1, 1)


@pytest.mark.parametrize(("name", "damage"), DAMAGES)
def test_a_damaged_published_model_is_noticed_and_repaired(job, krr, name, damage):
    job.publish(1, 2)
    damage(Path("place/model", name))
    assert f"place/model/{name}" in krr("versions job.toml")["damage"]
    assert krr("run job.toml")["version"] == 2 and f"place/model/{name}" in krr.log
    assert job.read() == (2, 2) and "damage" not in krr("versions job.toml")

    damage(Path("place/model", name))
    assert krr("rollback job.toml")["version"] == 2 and "Version 2 is restored" in krr.log
    assert job.read() == (2, 2) and krr("rollback job.toml")["version"] == 1

    # This run has no model of its own to publish.
    damage(Path("place/model", name))
    assert f"place/model/{name}" in krr("run job.toml", code=1)
    assert krr("rollback job.toml")["version"] == 1 and job.read() == (1, 1)


@pytest.mark.parametrize(("name", "damage"), DAMAGES[:2])
def test_a_damaged_draft_is_fitted_again(job, krr, name, damage):
    job.draft(1)
    damage(Path("place/work/model.zarr", name))
    assert krr("run job.toml")["stages"]["fit"] == "done"
    assert load("place/model").alpha_ == ALPHAS[1] and "damage" not in krr("versions job.toml")


def test_what_is_not_a_model_is_never_repaired(job, krr):
    job.publish(1, 2)
    shutil.rmtree("place/model/dual_coef")
    Path("place/model/zarr.json").write_text("my notes")
    for command in ("run", "rollback"):
        assert "not a model" in krr(f"{command} job.toml", code=1)
    assert Path("place/model/zarr.json").read_text() == "my notes"
    assert job.states() == {1: "kept", 2: "kept"}


@pytest.mark.parametrize("model_was_replaced", [False, True])
def test_a_rollback_that_was_killed_without_a_record_of_intent(job, krr, model_was_replaced):
    """As earlier releases leave it."""
    job.publish(1, 2, 3)
    record = Path("place/work/versions/3/version.json")
    record.write_text(record.read_text().replace("false", "true"))
    if model_was_replaced:
        load("place/work/versions/2/model.zarr").save("place/model")
    expected = "is the report of version 3" if model_was_replaced else "is still published"
    assert expected in krr("run job.toml", code=1)
    assert krr("rollback job.toml")["version"] == 2 and job.read() == (2, 2)
