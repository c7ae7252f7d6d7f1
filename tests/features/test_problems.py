"""`features` raises facts, and each front end words them."""

import ast
import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pytest

from krr_dask import KRR, features
from krr_dask.features.problems import DataError, Remedy
from krr_dask.tables import open_tables
from krr_dask.tables.flags import with_flags

MODULES = list(Path(features.__file__).parent.rglob("*.py"))


def test_features_knows_no_flags_and_no_files():
    assert len(MODULES) > 30
    for path in MODULES:
        text = path.read_text()
        assert not re.search(r"--[a-z]", text), path
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                words = set(re.findall(r"\w+", ast.unparse(node)))
                assert not words & {"storage", "tables", "fsspec", "pathlib", "os"}, path


@pytest.mark.parametrize("remedy", Remedy)
def test_the_commands_have_a_flag_for_each_remedy(remedy):
    assert "--" in with_flags("", [remedy])


def test_a_file_and_a_frame_give_the_same_facts_in_their_own_words(tmp_path):
    frame = pd.DataFrame({"day": ["01/01/2024", "01/02/2024"]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(DataError, match=r"row 3, column 'day'.*--day-first") as of_file:
        list(open_tables(tmp_path / "t.csv")[0].read({"day": "timestamp"}))
    with pytest.raises(DataError, match=r"row 1, column 'day'.*Convert the column") as of_frame:
        KRR("rbf").fit(frame, [1.0, 2.0])
    assert "--" not in str(of_frame.value)
    for error in (of_file.value, of_frame.value):
        (problem,) = error.problems
        assert (problem.column, problem.value) == ("day", "01/02/2024")
        assert problem.remedies == (Remedy.NAME_DATE_ORDER,)
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), copy.problems) == (type(error), str(error), error.problems)


def test_a_problem_comes_back_whole_from_a_worker(client):
    frame = pd.DataFrame({"kg": ["1.5", "2.5", "3.5", "4.5"], "shop": list("abab")})
    model = KRR("rbf").fit(frame, [1.0, 2.0, 3.0, 4.0])
    lazy = dd.from_pandas(frame.assign(kg=["1.5", "2.5", "3.5", "heavy"]), npartitions=2)
    with pytest.raises(DataError, match="X, row 3, column 'kg': 'heavy' is not a number") as caught:
        client.compute(model.predict(lazy)).result()
    assert [(problem.row, problem.value) for problem in caught.value.problems] == [(3, "heavy")]
