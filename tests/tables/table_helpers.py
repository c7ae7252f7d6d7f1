import argparse

from krr_dask.cli import ingest as command
from krr_dask.tables import open_dataset


def run_ingest(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(list(map(str, arguments))))


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def contents(store, storage_options=None):
    """Each feature's values, and the target's under "y"."""
    dataset = open_dataset(store, storage_options)
    columns = dict(zip(dataset.feature_names, dataset.X.compute().T.tolist(), strict=True))
    return {**columns, "y": dataset.y.compute().tolist()}


def ingest_text(folder, content, *flags, target="y"):
    """The command's result for a file with this content, and the dataset's contents."""
    result = run_ingest(save(folder / "t.csv", content), folder / "s", "--target", target, *flags)
    return result, contents(folder / "s")
