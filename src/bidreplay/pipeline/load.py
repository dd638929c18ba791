"""Loading a log as validated blocks that are cached for the rest of the run."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.identifiers import as_day
from bidreplay.logs import meaning
from bidreplay.logs.rows import blocks, delays
from bidreplay.logs.rows.episodes import changed_meanwhile
from bidreplay.logs.sources import Reading
from bidreplay.logs.terms import with_terms
from bidreplay.market.parameters import calibration_parameters
from bidreplay.method.calibration import CalibrationParameters
from bidreplay.pipeline.census import Census, find_problems, take_census
from bidreplay.pipeline.opening import Log
from bidreplay.results import tables
from bidreplay.settings.config import Config
from bidreplay.spark.across import across_campaigns
from bidreplay.spark.groups import small_frame, task_count

_STORED_ROW_BYTES = 30  # a low guess, used only to choose a number of tasks
_MOST_DAYS_LATE = 3
EPISODE = ["campaign", "period"]


@dataclass(frozen=True)
class Loaded:
    blocks: DataFrame
    census: Census
    reading: Reading
    problems: list[str]
    warnings: list[str]
    inputs: list[dict[str, Any]]
    row_counts: dict[str, int]
    parameters: CalibrationParameters

    @property
    def config(self) -> Config:
        return self.reading.config

    def rows_of(self, periods: list[str]) -> DataFrame:
        rows = self.blocks.where((F.col("kind") == blocks.ROWS) & F.col("period").isin(periods))
        return rows.select("campaign", "period", "first", "payload")

    def planned(self, periods: list[str], plan: dict[str, pa.Array]) -> DataFrame:
        """`plan` has an entry for each episode of those periods. This adds what the scan saw."""
        episodes = self.census.of(periods)
        keys = {name: pa.array(episodes[name], pa.string()) for name in EPISODE}
        columns = keys | plan | {"digest": pa.array(episodes["digest"], pa.int64())}
        return F.broadcast(small_frame(self.blocks.sparkSession, columns))

    def confirm(self, periods: list[str], parts: list[pa.Table]) -> None:
        """Workers check each episode that they meet. This checks that they met them all."""
        if sum(map(len, parts)) != len(self.census.of(periods)):
            raise changed_meanwhile()

    def rejected(self) -> DataFrame:
        schema = from_arrow_schema(tables.schema("rejected", self.config))
        entries = self.blocks.where(F.col("kind") == blocks.REJECTED)
        return entries.select(
            F.from_json(F.col("payload").cast("string"), schema).alias("entry")
        ).select("entry.*")


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """Serverless compute forbids it. Each stage then reads the log again, and checks its digest."""
    with suppress(PySparkException):
        frame = frame.persist(StorageLevel.DISK_ONLY)
        cleanup.callback(frame.unpersist)
    return frame


def load(log: Log) -> Loaded:
    sources, reading = log.survey.sources, log.reading
    rows = sum(source.rows or source.size // _STORED_ROW_BYTES for source in sources) or None
    tasks = task_count(log.spark, rows)
    scanned = cached(across_campaigns(log.scan(), reading, tasks), log.cleanup)
    census = take_census(scanned)
    notes = census.notes
    if log.skipped_by_date and log.scope.margin is not None:
        # Rows that stray from their folder's day mean that wanted ones lie in other folders too.
        days = filter(None, map(as_day, notes.other_periods))
        if (spill := max(map(log.scope.days_off, days), default=0)) > 2 * log.scope.margin:
            log.open(margin=spill if spill <= _MOST_DAYS_LATE else None)
            return load(log)
    if log.terms is not None:
        census = replace(census, episodes=with_terms(census.episodes, log.terms))
    problems = [*log.survey.problems, *find_problems(census, reading, sources, log.skipped_periods)]
    if not log.survey.problems:
        problems += meaning.problems(notes.counts, reading.config, reading.roles)
    parameters, warnings = (
        calibration_parameters(reading.config),
        [*log.survey.warnings, *sorted(notes.warnings)[:5]],
    )
    if reading.late_labels and not problems:
        by_hand = reading.config.labels.maturity
        curve = delays.find_maturity(notes, reading.as_of, by_hand)
        tested = (delays.mean_maturity(notes, curve, p) for p in reading.config.periods.test)
        reading = replace(reading, maturity=curve)
        parameters = replace(parameters, next_maturity=min(tested, default=1.0))
        if not by_hand and delays.may_run_longer(notes, curve):
            warnings.append(
                "conversions were still coming at the oldest age that the log shows, so all rates "
                "may be too low. Calibrate on more days, or set labels.maturity"
            )
    dropped = [
        f"dropped into the rejected table: {notes.describe(cause)}"
        + ". The results may be biased by it" * meaning.dropping_biases(notes)
        for cause in sorted(notes.bad_rows)
    ]
    return Loaded(
        blocks=scanned,
        census=census,
        reading=reading,
        inputs=log.inputs(),
        row_counts=census.row_counts(sources, whole=not problems),
        problems=problems,
        parameters=parameters,
        warnings=[
            *warnings,
            *(() if log.survey.problems else meaning.warnings(notes.counts, reading, sources[0])),
            *(dropped if reading.config.log.max_bad_share else ()),
        ],
    )
