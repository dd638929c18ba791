"""The functions that notebooks and the command line share."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from operator import attrgetter
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, TypeAlias

from bidreplay.bidders.lineup import Lineup
from bidreplay.bidders.strategies import lineup_for, rollout_lineup
from bidreplay.errors import InputError
from bidreplay.settings.config import LOGGED, Config, LiveConfig
from bidreplay.settings.file import ConfigSource, merge, validate
from bidreplay.spark.session import spark_session

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from pyspark.ml import Estimator
    from pyspark.sql import DataFrame, SparkSession

    from bidreplay.pipeline.job import Job
    from bidreplay.results.runs import Run

    Log: TypeAlias = DataFrame | pd.DataFrame | pa.Table | None


def load_config(
    source: ConfigSource = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    bidders: Mapping[str, Any] | None = None,
) -> Config:
    """Check the settings in a TOML file or a dict. Keys may be dotted, as in `--set`.

    >>> load_config({"calibration.bins": 10}).calibration.bins
    10
    """
    settings, problems = merge(source, overrides or {}), []
    try:
        config = validate(settings)
    except InputError as error:
        problems += error.problems
    # Strategies are checked even if another key is wrong, so that one attempt shows every mistake.
    evaluation = settings.get("evaluation")
    named: dict[str, Any] = {"strategies": []} | (
        evaluation if isinstance(evaluation, dict) else {}
    )
    named = {key: named[key] for key in ("strategies", "incumbent") if key in named}
    try:
        own = validate({"evaluation": named, "bidders": settings.get("bidders", {})})
        lineup_for(own, bidders)
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return config


def evaluate(
    log: "Log" = None,
    config: ConfigSource = None,
    *,
    output: str | PathLike[str] | None = None,
    bidders: Mapping[str, Any] | None = None,
    pipeline: "Estimator[Any] | None" = None,
    spark: "SparkSession | None" = None,
) -> "Run":
    """Calibrate and replay a Spark or pandas DataFrame, an Arrow table, or else `log.paths`.

    The run is stored only if `output` is given. `bidders` maps names that strategies may use to
    your own classes or objects. `pipeline` replaces the default model for `model.features`.
    """
    settings, lineup = _prepared(log, config, bidders)
    log = _given(log)
    with _job(log, settings, output, pipeline, spark) as job:
        from bidreplay.pipeline import commands

        return commands.evaluate(job, settings, lineup, log, pipeline)


def rollout(
    log: "Log" = None,
    config: ConfigSource = None,
    *,
    output: str | PathLike[str] | None = None,
    bidders: Mapping[str, Any] | None = None,
    spark: "SparkSession | None" = None,
) -> "Run":
    """Let the log's campaigns bid against each other, with a growing share on each challenger.

    It takes what `evaluate` takes. The run has the tables `rollout` and `rollout_scores`.
    """
    settings, lineup = _prepared(log, config, bidders)
    lineup = rollout_lineup(settings, lineup)
    log = _given(log)
    with _job(log, settings, output, None, spark) as job:
        from bidreplay.pipeline import commands

        return commands.rollout(job, LiveConfig.model_construct(**dict(settings)), lineup, log)


def calibrate(
    log: "Log" = None,
    config: ConfigSource = None,
    *,
    output: str | PathLike[str] | None = None,
    pipeline: "Estimator[Any] | None" = None,
    spark: "SparkSession | None" = None,
) -> "Run":
    """Run the calibration stage alone. `calibration.reuse` takes its `output`."""
    settings = load_config(config)
    tested = ["periods.test"] * (settings.calibration.guarantee == "simultaneous")
    require(settings, *["log.paths"] * (log is None), "periods.calibrate", *tested)
    log = _given(log)
    with _job(log, settings, output, pipeline, spark) as job:
        from bidreplay.pipeline import commands

        return commands.calibrate(job, settings, log, pipeline)


def generate_log(
    scenario: str = "auctionnet", *, spark: "SparkSession | None" = None, **settings: Any
) -> "DataFrame":
    """A synthetic log, as `bidreplay generate` would write it."""
    spark = spark or spark_session()
    from bidreplay.pipeline.generate import draw, scenario_from

    return draw(spark, scenario_from(scenario, settings))


def require(config: Config, *keys: str) -> None:
    if unset := [key for key in keys if not attrgetter(key)(config)]:
        raise InputError(
            *(f"{key}: this key has no default; set it in --config or with --set" for key in unset)
        )


def _prepared(
    log: Any, config: ConfigSource, bidders: Mapping[str, Any] | None
) -> tuple[Config, Lineup]:
    settings = load_config(config, bidders=bidders)
    lineup = lineup_for(settings, bidders)
    if LOGGED in (bidders or {}):  # a bidder of one's own needs no column of bids
        settings = settings.model_copy(update={"bidders": {LOGGED: {}} | settings.bidders})
    require(settings, *["log.paths"] * (log is None), "periods.calibrate", "periods.test")
    return settings, lineup


def _given(log: Any) -> Any:
    from bidreplay.logs.memory import as_arrow

    return log if log is None or _is_spark(log) else as_arrow(log)


def _is_spark(log: Any) -> bool:
    return hasattr(type(log), "mapInArrow")


def _job(
    log: Any,
    config: Config,
    output: str | PathLike[str] | None,
    pipeline: "Estimator[Any] | None",
    spark: "SparkSession | None",
) -> AbstractContextManager["Job"]:
    if pipeline is not None and not config.model.features:
        raise InputError("a pipeline needs model.features")
    spark = (
        log.sparkSession
        if _is_spark(log)
        else spark or spark_session(hive=config.log.format == "table")
    )
    from bidreplay.pipeline.job import start_job  # only now is pyspark known to be there

    return start_job(spark, fspath(output) if output else None)
