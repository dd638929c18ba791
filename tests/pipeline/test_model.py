"""Logs with features and no pcvr."""

import numpy as np
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from scipy.special import expit

from bidreplay import InputError
from tests.support import samples

SETTINGS = {"calibration.truth": "observed", "evaluation.truth": "column"}


@pytest.fixture(scope="module")
def log_file(tmp_path_factory):
    log, random = samples.log("ab", rows=4000).drop(columns="pcvr"), np.random.default_rng(0)
    log["age.z"], log["device"] = random.normal(size=len(log)), random.choice(["x", "y"], len(log))
    log["true_cvr"] = expit(-3 + log["age.z"] + (log["device"] == "x"))
    log["conversion"] = random.random(len(log)) < log["true_cvr"]
    path = tmp_path_factory.mktemp("features") / "log.parquet"
    log.assign(rate=log["true_cvr"]).to_parquet(path)
    return path


def test_the_default_model_learns_on_one_half_and_the_other_calibrates(evaluate_on_spark, log_file):
    run = evaluate_on_spark(log_file, SETTINGS | {"model.features": ["age.z", "device"]})
    fitted = run.manifest["rows"]["used_to_fit"]
    assert fitted == pytest.approx(4000, rel=0.05)
    assert fitted + run.bins["rows"].sum() == 8000
    assert run.ratios.set_index("strategy")["ratio"]["pred"] > 0.95


def regression(label):
    assembler = VectorAssembler(inputCols=["rate"], outputCol="features")
    return Pipeline(stages=[assembler, LinearRegression(labelCol=label)])


def test_a_pipeline_of_ones_own_gives_the_pcvr(evaluate_on_spark, log_file):
    run = evaluate_on_spark(
        log_file, SETTINGS | {"model.features": ["rate"]}, pipeline=regression("rate")
    )
    assert run.ratios.set_index("strategy")["ratio"]["pred"] == pytest.approx(1)


def test_a_prediction_that_is_no_rate_is_refused(evaluate_on_spark, log_file):
    settings = SETTINGS | {"model.features": ["rate", "price"]}
    with pytest.raises(InputError, match=r"prediction of model.pipeline is outside \[0, 1\]"):
        evaluate_on_spark(log_file, settings, pipeline=regression("price"))
