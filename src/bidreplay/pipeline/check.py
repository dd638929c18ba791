"""`bidreplay check`: read a log, report all that is wrong in one go, and propose a config."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from bidreplay.analysis.advice import Advice
from bidreplay.analysis.plausibility import Plausibility
from bidreplay.identifiers import natural_key
from bidreplay.logs.rows.episodes import unpack
from bidreplay.market.episode import episode_row
from bidreplay.pipeline import outbox
from bidreplay.pipeline.calibrate import calibrate_all
from bidreplay.pipeline.load import EPISODE, Loaded, load
from bidreplay.pipeline.opening import Log
from bidreplay.pipeline.proposal import Proposal
from bidreplay.results.assemble import assemble
from bidreplay.settings.config import Config, Design
from bidreplay.spark.groups import assign_slots, gather, grouped
from bidreplay.spark.progress import Progress
from bidreplay.spark.workers import check_workers, plain_errors


@dataclass
class Findings:
    row_counts: dict[str, int]
    problems: list[str]
    warnings: list[str]
    proposal: Proposal
    episodes: pd.DataFrame = field(default_factory=pd.DataFrame)  # empty if columns are missing
    bins: pd.DataFrame | None = None


def check_log(spark: SparkSession, config: Config) -> Findings:
    """With no periods in the config, every period is read, and the first is binned."""
    periods = frozenset([*config.periods.calibrate, *config.periods.test]) or None
    progress, proposal = Progress(spark), Proposal(config)
    config = config.model_copy(update={"design": Design()})
    with plain_errors(), ExitStack() as cleanup:
        log = Log(spark, config, periods, None, cleanup)
        as_given = log.survey.problems
        if guessed := proposal.guess_columns(log.survey, config):
            log = Log(spark, guessed, periods, None, cleanup)
        check_workers(spark)
        with progress.stage("read", "Reading and checking the log"):
            loaded = load(log)
        problems = list(dict.fromkeys([*as_given, *loaded.problems]))
        if not (problems or loaded.row_counts["read"]):
            problems = ["the log has no rows"]
        findings = Findings(loaded.row_counts, problems, loaded.warnings, proposal)
        if log.survey.problems or loaded.census.episodes.empty:
            return findings
        findings.episodes = loaded.census.episodes
        found = sorted(findings.episodes["period"].unique(), key=natural_key)
        proposal.guess_from_scan(loaded, found, log.survey.sources[0])
        binned = config.periods.calibrate or found[:1]
        config = loaded.config.replace("periods", calibrate=binned)
        sizes = findings.episodes.groupby("campaign")["rows"].sum()
        if (
            sizes.max() > config.log.max_episode_rows
            or config.model.features
            or loaded.census.of(binned).empty
        ):
            return findings
        with progress.stage("calibrate", f"Binning period {', '.join(binned)}"):
            reading, parameters = (
                replace(loaded.reading, config=config),
                replace(loaded.parameters, periods=binned),
            )
            loaded = replace(loaded, reading=reading, parameters=parameters)
            calibrated = calibrate_all(loaded, cleanup, with_curve=False, with_sample=False)
            calibrated.parts["episodes"] += _describe(loaded, [p for p in found if p not in binned])
    tables = {name: assemble(name, parts, config, []) for name, parts in calibrated.parts.items()}
    advice = Advice(tables, config)
    plausibility = Plausibility(advice.episodes, loaded.census.episodes, config)
    proposal.guess_from_episodes(plausibility)
    findings.episodes, findings.bins = advice.episodes, tables["bins"].to_pandas()
    findings.warnings += [*plausibility.warnings(), *advice.warnings(calibrated.horizons)]
    return findings


def _describe(loaded: Loaded, periods: list[str]) -> list[pa.Table]:
    """Parts of the `episodes` table for periods that are not binned."""
    reading, episodes = loaded.reading, loaded.census.of(periods)
    rule = loaded.parameters.rule
    if episodes.empty:
        return []

    def work(frames: Iterable[pd.DataFrame]) -> outbox.Entries:
        for (campaign, period, digest), blocks in grouped(frames, *EPISODE, "digest"):
            auctions, facts = unpack((block.payload for block in blocks), reading, digest)
            yield "episodes", episode_row(campaign, period, "test", auctions, rule) | facts

    slots, tasks = assign_slots(loaded.blocks.sparkSession, episodes["rows"].tolist())
    plan = loaded.planned(periods, {"slot": pa.array(slots, pa.int32())})
    blocks = gather(loaded.rows_of(periods).join(plan, EPISODE, "inner"), tasks)
    return outbox.collect(outbox.map_to_parcels(blocks, work, reading.config))["episodes"]
