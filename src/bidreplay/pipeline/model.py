"""For logs with features and no pcvr: fit on half of the history, and calibrate on the rest."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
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
from bidreplay.errors import InputError
from bidreplay.logs.columns import FEATURE
from bidreplay.logs.rows import blocks, cells
from bidreplay.logs.rows.ranges import RANGES
from bidreplay.logs.sources import Reading
from bidreplay.pipeline.census import take_census
from bidreplay.pipeline.load import EPISODE, Loaded, cached
from bidreplay.spark.scan import BLOCKS, quoted
from bidreplay.spark.workers import with_marked_errors

_OURS = ("_campaign", "_period", "_record", "label")
_HASHED_FEATURES = 1 << 14


def with_predictions(loaded: Loaded, pipeline: Estimator[Any] | None, cleanup: ExitStack) -> Loaded:
    """The log with its pcvr filled in and without the training half."""
    config, reading = loaded.config, loaded.reading
    if clashes := set(config.model.features) & {*_OURS, "features", "prediction", "probability"}:
        raise InputError(
            f"model.features: Spark ML needs the name {min(clashes)!r}; rename that column"
        )
    rows = _feature_rows(loaded)
    # A hash of the row, not a draw, so that the halves owe nothing to partitions.
    heads = F.pmod(F.xxhash64(F.lit(config.seed), "_campaign", "_period", "_record"), F.lit(2)) == 0
    in_training = F.col("_period").isin(config.periods.calibrate) & heads
    training = cached(rows.where(in_training), cleanup)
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
        pipeline = _default_pipeline(reading, labels)
    scored = pipeline.fit(labelled).transform(rest)
    rate = (
        vector_to_array(F.col("probability"))[1]
        if "probability" in scored.columns
        else F.col("prediction")
    )
    predicted = scored.select("_campaign", "_period", "_record", rate.cast("double").alias("pcvr"))
    repacked = cached(
        predicted.mapInArrow(lambda batches: with_marked_errors(_repack(batches, reading)), BLOCKS),
        cleanup,
    )
    left = take_census(repacked).episodes[[*EPISODE, "rows", "digest"]]
    if (kept := left["rows"].sum()) + size != (used := loaded.row_counts["used"]):
        raise InputError(f"model.pipeline must keep every row; it made {kept:,} of {used - size:,}")
    messages = loaded.blocks.where(F.col("kind") != blocks.ROWS)
    counts = loaded.row_counts | {"used_to_fit": size}
    episodes = loaded.census.episodes.drop(columns=["rows", "digest"]).merge(left, on=EPISODE)
    census = replace(loaded.census, episodes=episodes)
    return replace(loaded, blocks=repacked.union(messages), census=census, row_counts=counts)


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
    """Spark ML parses column names, so ours never sees the user's."""
    return rows.select(*_OURS, *(quoted(name).alias(f"x{i}") for i, name in enumerate(features)))


def _default_pipeline(reading: Reading, labels: int) -> Pipeline:
    """Logistic regression with an intercept for each campaign, and a ridge that data outweighs."""
    features = {f"x{i}": FEATURE + name for i, name in enumerate(reading.config.model.features)}
    numeric = [name for name, role in features.items() if role not in reading.categorical]
    stages: list[Any] = [Imputer(inputCols=numeric, outputCols=numeric)] if numeric else []
    hasher = FeatureHasher(
        numFeatures=_HASHED_FEATURES, inputCols=["_campaign", *features], outputCol="features"
    )
    return Pipeline(stages=[*stages, hasher, LogisticRegression(regParam=10 / labels, maxIter=50)])


def _feature_rows(loaded: Loaded) -> DataFrame:
    reading = loaded.reading
    kinds = [T.StringType(), T.StringType(), T.BinaryType(), T.DoubleType()]
    fields = [T.StructField(name, kind) for name, kind in zip(_OURS, kinds, strict=True)]
    for name in reading.config.model.features:
        fields.append(
            T.StructField(
                name, T.StringType() if FEATURE + name in reading.categorical else T.DoubleType()
            )
        )
    periods = reading.config.periods
    return loaded.rows_of([*periods.calibrate, *periods.test]).mapInArrow(
        partial(_unpack, reading=reading, names=loaded.census.notes.names), T.StructType(fields)
    )


def _unpack(
    batches: Iterable[pa.RecordBatch], reading: Reading, names: Mapping[str, Mapping[str, str]]
) -> Iterator[pa.RecordBatch]:
    layout = reading.layout
    for batch in batches:
        payloads = batch.column("payload").to_pylist()
        records = np.frombuffer(b"".join(payloads), layout)
        block = np.repeat(np.arange(len(payloads)), [len(p) // layout.itemsize for p in payloads])
        labels = records["conversion"]
        columns = [
            batch.column("campaign").take(block),
            batch.column("period").take(block),
            blocks.payloads(records, np.arange(len(records) + 1)),
            pa.array(labels.astype(float), mask=labels < 0),
        ]
        for role in (FEATURE + name for name in reading.config.model.features):
            values = np.ascontiguousarray(records[role])
            if role in reading.categorical:
                codes, hashes = pd.factorize(values)
                columns.append(
                    pa.array([names[role][str(h)] for h in hashes], pa.string()).take(codes)
                )
            else:
                columns.append(pa.array(values, from_pandas=True))
        yield pa.RecordBatch.from_arrays(columns, [*_OURS, *reading.config.model.features])


def _repack(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[pa.RecordBatch]:
    layout = reading.layout
    for batch in filter(len, batches):
        records = np.frombuffer(b"".join(batch.column("_record").to_pylist()), layout)
        pcvr = batch.column("pcvr").to_numpy(zero_copy_only=False)
        for wrong, cause in RANGES["pcvr"].faults(pcvr):
            raise InputError(f"the prediction of model.pipeline {cause}: {pcvr[wrong][0]}")
        columns = {name: records[name] for name in layout.names or ()} | {"pcvr": pcvr}
        campaigns, periods = (
            cells.names(batch.column(name), str)[:2] for name in ("_campaign", "_period")
        )
        yield blocks.pack(
            blocks.Rows(*campaigns, *periods, columns), layout, reading.block_bytes, 0
        )
