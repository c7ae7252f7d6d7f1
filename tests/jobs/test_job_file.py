"""What a job file gives the stages, and what is said of a wrong one."""

import json
import traceback

import pytest

from krr_dask.jobs.job_file import load_job

SMALLEST = 'dataset = "d.zarr"\npublish.model = "m"\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "job.toml").write_text(text)
        return load_job(tmp_path / "job.toml")

    return load


def test_a_stage_digests_the_keys_as_they_were_written(load):
    job = load(SMALLEST + 'model = {alpha = 2, tol = 1.0, solver = {}}\nsplit.group = "shop"')
    assert json.dumps(job.model.given(), sort_keys=True) == '{"alpha": 2, "solver": {}, "tol": 1.0}'
    defaults = {"test_fraction": 0.1, "max_test_rows": 1_000_000, "seed": 0}
    assert job.split.settings() == defaults | {"group": ["shop"]}
    assert load(SMALLEST).model.given() == {} and load(SMALLEST).split.settings() == defaults


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("split.seed = 1.0", "split.seed must be an integer."),
        ("split.seed = true", "split.seed must be an integer."),
        ("split.time = 3", "split.time must be a list."),
        ('split.time = ["a", 3]', "each item of split.time must be text."),
        ("split = 3", "split must be a table."),
        ("storage_options = 3", "storage_options must be a table."),
        ('refit = "true"', "refit must be true or false."),
        ("model.tol = true", "model.tol must be a number."),
        ("model.solver.rank = []", "model.solver.rank must be a number or text."),
        ("model.solver.rnak = 2", "unknown key 'model.solver.rnak'. Did you mean 'rank'?"),
        ("model.rank = 2", "unknown key 'model.rank'. It belongs under [model.solver]."),
        ("model.refit = true", "unknown key 'model.refit'. It belongs above the first table."),
        ("publish.max_regression = nan", "publish.max_regression must not be negative."),
        ('predict = {sources = [], output = "o.csv"}', "predict.sources is missing."),
        ('predict = {sources = "a", output = ""}', "predict.output is missing."),
        (
            'predict = {sources = "a", outptu = "o.csv"}',
            "unknown key 'predict.outptu'. Did you mean 'output'?",
        ),
    ],
)
def test_an_error_names_the_key(load, tmp_path, line, message):
    with pytest.raises(ValueError) as raised:
        load(SMALLEST + line)
    assert str(raised.value) == f"{tmp_path / 'job.toml'}: {message}"


@pytest.mark.parametrize(
    "line",
    [
        'storage_options = "{}"',
        'storage_option.secret = "{}"',
        'storage_options.secret = "{}"\nsplit.seed = 0.5',
        'storage_options.secret = "{}"\ningest = {{sources = "a", target = "y"}}',
        'predict.sources = "s3://key:{}@bucket/new"',
    ],
)
def test_no_error_shows_a_credential(load, line):
    secret = "open" + "-sesame"
    with pytest.raises(ValueError) as raised:
        load(SMALLEST + line.format(secret))
    shown = traceback.format_exception(raised.value)
    assert secret not in "".join(shown) + str(raised.value.__context__)


def test_a_job_does_not_print_its_storage_options(load):
    job = load(SMALLEST + 'storage_options.secret = "sesame"')
    assert job.storage_options == {"secret": "sesame"} and "sesame" not in f"{job} {job!r}"
