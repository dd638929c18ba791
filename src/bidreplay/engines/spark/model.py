"""For logs with features and no pcvr: fit on half of the history, and calibrate on the rest."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import Estimator, Pipeline
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import FeatureHasher, Imputer
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bidreplay.bidders.registry import import_object
from bidreplay.engines.spark.blocks import SCHEMA, SparkBlocks, cache_on_disk
from bidreplay.engines.spark.scan import quoted
from bidreplay.engines.spark.workers import on_worker
from bidreplay.errors import InputError
from bidreplay.logs.columns import FEATURE
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import blocks, cells
from bidreplay.logs.rows.ranges import range_faults
from bidreplay.logs.statistics import ScanStatistics
from bidreplay.settings.columns import LOG_COLUMNS

_OURS = ("_campaign", "_period", "_record", "label")
_HASHED_FEATURES = 1 << 14


def predict_rates(
    scanned: SparkBlocks,
    plan: ReadPlan,
    statistics: ScanStatistics,
    pipeline: Estimator[Any] | None,
    block_bytes: int,
) -> tuple[SparkBlocks, int]:
    """Return the rows that the model was not fitted on, with their pcvr, and the others' count."""
    config, cleanup = plan.config, scanned.cleanup
    if clashes := set(config.model.features) & {*_OURS, "features", "prediction", "probability"}:
        raise InputError(
            f"model.features: Spark ML needs the name {min(clashes)!r}; rename that column"
        )
    rows = _feature_rows(scanned.of_kind(blocks.Kind.ROWS).frame, plan, statistics)
    # A hash of the row, not a draw, so that the halves do not depend on partitions.
    first_half = (
        F.pmod(F.xxhash64(F.lit(config.seed), "_campaign", "_period", "_record"), F.lit(2)) == 0
    )
    in_training = F.col("_period").isin(config.periods.calibrate) & first_half
    training = cache_on_disk(rows.where(in_training), cleanup)
    size, labels, conversions = training.agg(
        F.count("_record"), F.count("label"), F.sum("label")
    ).collect()[0]
    if not conversions or conversions == labels:
        raise InputError(
            f"the model's half of the calibration periods has {int(conversions or 0):,} "
            f"conversions in {labels:,} labels, so nothing can be learned; "
            "calibrate on more periods"
        )
    labelled = training.where(F.col("label").isNotNull())
    rest = rows.where(~in_training)
    if pipeline is None and config.model.pipeline:
        pipeline = _users_pipeline(config.model.pipeline)
    if pipeline is None:
        labelled, rest = (_plain_names(frame, config.model.features) for frame in (labelled, rest))
        pipeline = _default_pipeline(plan, labels)
    scored = pipeline.fit(labelled).transform(rest)
    rate = (
        vector_to_array(F.col("probability"))[1]
        if "probability" in scored.columns
        else F.col("prediction")
    )
    predicted = scored.select("_campaign", "_period", "_record", rate.cast("double").alias("pcvr"))
    repack = partial(_repack, plan=plan, block_bytes=block_bytes)
    repacked = predicted.mapInArrow(lambda batches: on_worker(repack(batches)), SCHEMA)
    return SparkBlocks(repacked, cleanup), size


def _users_pipeline(path: str) -> Estimator[Any]:
    found = import_object(path)
    pipeline = found() if callable(found) else found
    if not isinstance(pipeline, Estimator):
        raise InputError(
            "model.pipeline: expected a function that returns a Spark ML Estimator; got "
            f"{pipeline!r}"
        )
    return pipeline


def _plain_names(rows: DataFrame, features: list[str]) -> DataFrame:
    """Rename the features, since Spark ML would parse the dots and quotes in a user's names."""
    return rows.select(*_OURS, *(quoted(name).alias(f"x{i}") for i, name in enumerate(features)))


def _default_pipeline(plan: ReadPlan, labels: int) -> Pipeline:
    """Return logistic regression with an intercept for each campaign, and a weak ridge penalty."""
    features = {f"x{i}": FEATURE + name for i, name in enumerate(plan.config.model.features)}
    numeric = [name for name, role in features.items() if role not in plan.categorical]
    stages: list[Any] = [Imputer(inputCols=numeric, outputCols=numeric)] if numeric else []
    hasher = FeatureHasher(
        numFeatures=_HASHED_FEATURES, inputCols=["_campaign", *features], outputCol="features"
    )
    return Pipeline(stages=[*stages, hasher, LogisticRegression(regParam=10 / labels, maxIter=50)])


def _feature_rows(row_blocks: DataFrame, plan: ReadPlan, statistics: ScanStatistics) -> DataFrame:
    kinds = [T.StringType(), T.StringType(), T.BinaryType(), T.DoubleType()]
    fields = [T.StructField(name, kind) for name, kind in zip(_OURS, kinds, strict=True)]
    for name in plan.config.model.features:
        fields.append(
            T.StructField(
                name, T.StringType() if FEATURE + name in plan.categorical else T.DoubleType()
            )
        )
    return row_blocks.select("campaign", "period", "payload").mapInArrow(
        partial(_unpack, plan=plan, names=statistics.notes.names), T.StructType(fields)
    )


def _unpack(
    batches: Iterable[pa.RecordBatch], plan: ReadPlan, names: Mapping[str, Mapping[str, str]]
) -> Iterator[pa.RecordBatch]:
    layout = plan.layout
    for batch in batches:
        payloads = batch.column("payload").to_pylist()
        records = np.frombuffer(b"".join(payloads), layout)
        block = np.repeat(
            np.arange(len(payloads)), [len(data) // layout.itemsize for data in payloads]
        )
        labels = records["conversion"]
        columns = [
            batch.column("campaign").take(block),
            batch.column("period").take(block),
            blocks.payloads(records, np.arange(len(records) + 1)),
            pa.array(labels.astype(float), mask=labels < 0),
        ]
        for role in (FEATURE + name for name in plan.config.model.features):
            values = np.ascontiguousarray(records[role])
            if role in plan.categorical:
                codes, hashes = pd.factorize(values)
                columns.append(
                    pa.array([names[role][str(key)] for key in hashes], pa.string()).take(codes)
                )
            else:
                columns.append(pa.array(values, from_pandas=True))
        yield pa.RecordBatch.from_arrays(columns, [*_OURS, *plan.config.model.features])


def _repack(
    batches: Iterable[pa.RecordBatch], plan: ReadPlan, block_bytes: int
) -> Iterator[pa.RecordBatch]:
    layout = plan.layout
    for batch in filter(len, batches):
        records = np.frombuffer(b"".join(batch.column("_record").to_pylist()), layout)
        pcvr = batch.column("pcvr").to_numpy(zero_copy_only=False)
        for fault in range_faults(pcvr, LOG_COLUMNS["pcvr"]):
            example = pcvr[fault.rows][0]
            raise InputError(f"the prediction of model.pipeline {fault.cause}: {example}")
        columns = {name: records[name] for name in layout.names or ()} | {"pcvr": pcvr}
        campaigns, periods = (
            cells.names(batch.column(name), str)[:2] for name in ("_campaign", "_period")
        )
        yield blocks.pack(blocks.Rows(*campaigns, *periods, columns), layout, block_bytes, 0)
