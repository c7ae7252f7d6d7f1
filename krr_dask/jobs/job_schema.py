"""What a job file may say: a class for each of its tables, and a field for each key.

A key that is left out is None, or has its default. Only the keys that were written are in the
digests of the stages, with their values as written, so a new key redoes no finished job.
"""

from __future__ import annotations

import math
import os
import re
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from krr_dask.features.parse.zones import check_time_zone
from krr_dask.fitting.spec import AUTO
from krr_dask.jobs.fitting import chosen_kernel, make_estimator
from krr_dask.jobs.intake import Intake
from krr_dask.jobs.predicting import Uncertainty
from krr_dask.losses import LOSSES
from krr_dask.storage import StorageOptions
from krr_dask.tables import ReadOptions
from krr_dask.tables.dropped import check_limit

NUMBER_THRESHOLDS = "max_rmse", "max_mae", "min_r2", "min_deviance_explained"
CLASS_THRESHOLDS = "max_log_loss", "min_auc", "min_accuracy"


def _described_as(wanted: str) -> WrapValidator:
    """Gives a union of types one error, in place of one for each type."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("union_type", wanted) from None

    return WrapValidator(validate)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _absolute(url: str, info: ValidationInfo) -> str:
    """The context is the folder of the job file."""
    if "://" in url:
        return url
    return os.path.normpath(os.path.join(str(info.context), os.path.expanduser(url)))


# Not just `float`, which would turn 2 into 2.0, and so change a digest.
Number = Annotated[int | float, _described_as("a number")]
NumberOrText = Annotated[int | float | str, _described_as("a number or text")]
Bandwidth = Annotated[int | float | str | list[Any], _described_as("a number or text or a list")]
ClassWeight = Annotated[str | dict[str, Any], _described_as("text or a table")]
Texts = Annotated[list[str], BeforeValidator(_as_list)]
Url = Annotated[str, AfterValidator(_absolute)]
RequiredUrl = Annotated[str, Field(min_length=1), AfterValidator(_absolute)]
Sources = Annotated[list[Url], Field(min_length=1), BeforeValidator(_as_list)]


class Section(BaseModel):
    """A table of a job file. An unknown key is an error, and no value is converted."""

    # A value may hold credentials, so none is put into an error.
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, hide_input_in_errors=True)

    def given(self) -> dict[str, Any]:
        """The keys that the file has, with their values."""
        return self.model_dump(exclude_unset=True)


class ReadingKeys(Section):
    """How the raw tables of [ingest] or [predict] are written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    day_first: bool | None = None
    no_header: bool = False
    missing: Texts | None = None

    def read_options(self, storage_options: StorageOptions) -> ReadOptions:
        return ReadOptions(
            text_encoding=self.encoding,
            delimiter="\t" if self.delimiter == "tab" else self.delimiter,
            decimal=self.decimal,
            sheet=self.sheet,
            day_first=self.day_first,
            no_header=self.no_header,
            missing=ReadOptions.missing if self.missing is None else tuple(self.missing),
            storage_options=storage_options,
        )


class SourceKeys(ReadingKeys):
    """Which raw tables are read, and what becomes of their gaps and invalid rows."""

    sources: Sources
    keep_missing: bool | None = None
    keep_unseen: bool | None = None
    max_dropped: Number | None = None

    @model_validator(mode="after")
    def _check_reading(self) -> Self:
        self.read_options(None)
        check_limit(self.max_dropped)
        return self


class IngestSection(SourceKeys):
    """[ingest]. The keys that it adds are arguments of `tables.ingest`."""

    target: Annotated[str, Field(min_length=1)]
    weight: Annotated[str, Field(min_length=1)] | None = None
    features: Texts | None = None
    exclude: Texts | None = None
    categorical: Texts | None = None
    max_categories: int | None = None
    min_category_rows: int | None = None
    time_zone: str | None = None
    code_categories: bool | None = None
    drop_invalid: bool = False

    @model_validator(mode="after")
    def _check_time_zone(self) -> Self:
        check_time_zone(self.time_zone)
        return self


class SplitSection(Section):
    """[split]."""

    test_fraction: Number = 0.1
    max_test_rows: int = 1_000_000
    seed: int = 0
    time: Texts = []
    group: Texts = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < self.test_fraction < 1:
            raise ValueError("split.test_fraction must be between 0 and 1.")
        if self.max_test_rows < 1:
            raise ValueError("split.max_test_rows must be positive.")
        if self.time and self.group:
            raise ValueError("give split.time or split.group, not both.")
        return self

    @property
    def key_columns(self) -> list[str]:
        """Those of the time or the group. A random split has none."""
        return self.time or self.group

    def settings(self) -> dict[str, Any]:
        """All that decides the split, which includes these defaults."""
        return self.model_dump(include={"test_fraction", "max_test_rows", "seed"}) | self.given()

    def test_share(self, n_rows: int) -> float:
        return min(self.test_fraction, self.max_test_rows / n_rows)


class SolverSection(Section):
    """[model.solver]: `paper`, and the parameters of `ASkotch`."""

    paper: bool = False
    block_size: NumberOrText | None = None
    rank: NumberOrText | None = None
    damping: NumberOrText | None = None
    sampling: str | None = None
    acceleration: str | None = None
    sketch: str | None = None
    mu: Number | None = None
    nu: Number | None = None


class ModelSection(Section):
    """[model]: the settings of `make_estimator`. The estimator has the defaults and the ranges."""

    preset: str | None = None
    kernel: str | None = None
    loss: str | None = None
    precision: str | None = None
    engine: str | None = None
    classify: bool | None = None
    tune: bool | None = None
    standardize: bool | None = None
    fit_intercept: bool | None = None
    bandwidth: Bandwidth | None = None
    alpha: NumberOrText | None = None
    alpha_per_row: Number | None = None
    class_weight: ClassWeight | None = None
    tol: Number | None = None
    max_passes: Number | None = None
    max_time: Number | None = None
    random_state: int | None = None
    solver: SolverSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        # The dataset is not known yet, so take it to be of the kind that the keys are for.
        has_classes = self.class_weight is not None if self.classify is None else self.classify
        make_estimator(self.given(), n_rows=1, has_classes=has_classes)
        return self

    def settings(self) -> dict[str, Any]:
        """All that decides the model. A job that names no kernel was once fitted with "rbf", so
        "auto" is spelled out, and such a fit is not taken for one of today's."""
        given = self.given()
        if chosen_kernel(given) == AUTO:
            given["kernel"] = AUTO
        return given


class ClusterSection(Section):
    """[cluster]: the same as the command's flags."""

    scheduler: str | None = None
    workers: int | None = None
    cuda: bool = False
    min_workers: int | None = None


class PublishSection(Section):
    """[publish]."""

    model: RequiredUrl
    report: Url | None = None
    keep: int = 3
    max_regression: Number | None = None
    max_rmse: Number | None = None
    max_mae: Number | None = None
    min_r2: Number | None = None
    min_deviance_explained: Number | None = None
    max_log_loss: Number | None = None
    min_auc: Number | None = None
    min_accuracy: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.keep < 0:
            raise ValueError("publish.keep must not be negative.")
        if self.max_regression is not None and not self.max_regression >= 0:
            raise ValueError("publish.max_regression must not be negative.")
        return self

    def thresholds(self) -> dict[str, float]:
        """Those that are set. Each key is max_ or min_, and the name of a metric."""
        keys = {*NUMBER_THRESHOLDS, *CLASS_THRESHOLDS}
        return self.model_dump(include=keys, exclude_none=True)


class PredictSection(SourceKeys):
    """[predict]."""

    output: RequiredUrl
    id: Texts = []
    keep_invalid: bool = False
    std: bool = False
    interval: Number | None = None
    proba: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not re.search(r"(?i)\.(csv|parquet|zarr)/?$", self.output):
            raise ValueError("predict.output must end in .csv, .parquet or .zarr.")
        if self.interval is not None and not 0 < self.interval < 1:
            raise ValueError("predict.interval must lie between 0 and 1, such as 0.9.")
        return self

    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.std, self.interval, self.proba)

    def intake(self, storage_options: StorageOptions) -> Intake:
        return Intake(
            options=self.read_options(storage_options),
            keep_missing=self.keep_missing,
            keep_unseen=self.keep_unseen,
            skip_invalid=self.keep_invalid,
            max_dropped=self.max_dropped,
        )


class Job(Section):
    """A whole job file, with absolute paths."""

    workdir: Url
    dataset: Url | None = None
    refit: bool = False
    ingest: IngestSection | None = None
    split: SplitSection = SplitSection()
    model: ModelSection = Field(default_factory=ModelSection)
    cluster: ClusterSection = ClusterSection()
    publish: PublishSection
    predict: PredictSection | None = None
    storage_options: dict[str, Any] | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.dataset is None) == (self.ingest is None):
            raise ValueError("give either an [ingest] table or the path of a ready `dataset`.")
        loss = LOSSES.get(self.model.loss or AUTO)
        if self.publish.min_deviance_explained is not None and not (loss and loss.has_log_link):
            raise ValueError(
                'publish.min_deviance_explained needs model.loss = "poisson", "gamma" or "tweedie".'
            )
        return self

    def allowing_worse(self) -> Job:
        """The same job, but it publishes a model that is worse than the published one."""
        publish = self.publish.model_copy(update={"max_regression": math.inf})
        return self.model_copy(update={"publish": publish})


# By their place in the file.
SECTIONS: dict[str, type[Section]] = {
    "": Job,
    "ingest": IngestSection,
    "split": SplitSection,
    "model": ModelSection,
    "model.solver": SolverSection,
    "cluster": ClusterSection,
    "publish": PublishSection,
    "predict": PredictSection,
}
