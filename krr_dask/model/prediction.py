"""What a model is asked, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

from krr_dask.arrays import AnyArray


@dataclass(frozen=True)
class Query:
    """How to compute a prediction, and what to call its input in errors."""

    engine: str
    precision: str = "float64"  # "auto" may take float32 on a GPU, if a trial shows it is enough
    name: str = "X"
    keeps: bool = False  # whether the model will be asked again, so that it should stay in memory


class Prediction(NamedTuple):
    """Both have the shape (rows, targets), and are lazy if the rows were."""

    mean: AnyArray
    scale: AnyArray | None = None  # of the errors, from which an `ErrorModel` makes bounds
