"""`bidreplay check`: read and validate a log, and report all that is wrong in one go."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bidreplay.analysis.advice import Advice
from bidreplay.identifiers import natural_key
from bidreplay.logs.rows.blocks import unpack
from bidreplay.market.episode import episode_row
from bidreplay.pipeline import outbox
from bidreplay.pipeline.calibrate import calibrate_all
from bidreplay.pipeline.load import Loaded, Log
from bidreplay.results.assemble import assemble
from bidreplay.settings.config import Config, Design
from bidreplay.spark.groups import gather, grouped, task_count
from bidreplay.spark.progress import Progress
from bidreplay.spark.workers import check_workers, plain_errors


@dataclass(frozen=True)
class Findings:
    row_counts: dict[str, int]
    periods: pd.DataFrame | None  # with their `campaigns` and `rows`; None if columns are missing
    campaigns: int
    bins: pd.DataFrame | None
    problems: list[str]
    warnings: list[str]


def check_log(spark: SparkSession, config: Config) -> Findings:
    """With no periods in the config, every period is read, and the first is binned."""
    periods = frozenset([*config.periods.calibrate, *config.periods.test]) or None
    progress = Progress(spark)
    with plain_errors(), ExitStack() as cleanup:
        log = Log(spark, config.model_copy(update={"design": Design()}), periods)
        check_workers(spark)
        with progress.stage("read", "Reading and checking the log"):
            loaded = log.load(cleanup)
        episodes = loaded.census.episodes
        found = episodes.groupby("period").agg(campaigns=("campaign", "size"), rows=("rows", "sum"))
        found = found.loc[sorted(found.index, key=natural_key)]

        bins, warnings = None, loaded.warnings
        binned = loaded.config.replace(
            "periods", calibrate=config.periods.calibrate or list(found.index[:1])
        )
        sizes = loaded.census.of(binned.periods.calibrate).groupby("campaign")["rows"].sum()
        if (
            len(sizes)
            and sizes.max() <= config.log.max_episode_rows
            and not (log.survey.problems or config.model.features)
        ):
            with progress.stage(
                "calibrate", f"Binning period {', '.join(binned.periods.calibrate)}"
            ):
                loaded = replace(loaded, reading=replace(loaded.reading, config=binned))
                calibrated = calibrate_all(loaded, cleanup, with_curve=False, with_sample=False)
                calibrated.parts["episodes"] += _count_repeats(
                    loaded, [p for p in found.index if p not in binned.periods.calibrate]
                )
            tables = {
                name: assemble(name, parts, binned, []) for name, parts in calibrated.parts.items()
            }
            bins, warnings = (
                tables["bins"].to_pandas(),
                [*warnings, *Advice(tables, binned).warnings(calibrated.horizons)],
            )
    return Findings(
        loaded.census.row_counts,
        None if log.survey.problems else found,
        episodes["campaign"].nunique(),
        bins,
        loaded.problems,
        warnings,
    )


def _count_repeats(loaded: Loaded, periods: list[str]) -> list[pa.Table]:
    """Parts of the `episodes` table for periods that are not binned."""
    reading, episodes = loaded.reading, loaded.census.of(periods)
    if (
        reading.ordered_by_file
        or episodes.empty
        or episodes["rows"].max() > reading.config.log.max_episode_rows
    ):
        return []

    def work(frames: Iterable[pd.DataFrame]) -> outbox.Entries:
        for (campaign, period), blocks in grouped(frames, "campaign", "period"):
            auctions, repeats = unpack((block.payload for block in blocks), reading.layout)
            yield "episodes", episode_row(campaign, period, "test", auctions, repeats)

    blocks = loaded.rows_of(periods).withColumn("slot", F.xxhash64("campaign", "period"))
    tasks = task_count(blocks.sparkSession, int(episodes["rows"].sum()))
    return outbox.collect(outbox.map_to_parcels(gather(blocks, tasks), work, reading.config))[
        "episodes"
    ]
