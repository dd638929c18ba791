"""The stages that commands are made of, each with its line of progress."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bidreplay.analysis import lifts
from bidreplay.analysis.ratios import summarise
from bidreplay.analysis.rollout import rollout_lifts
from bidreplay.analysis.wording import counted
from bidreplay.bidders.lineup import Lineup, choose_incumbent
from bidreplay.errors import InputError
from bidreplay.method import adaptive
from bidreplay.pipeline import rollout
from bidreplay.pipeline.calibrate import Calibrated, calibrate_all
from bidreplay.pipeline.job import Job
from bidreplay.pipeline.lend import with_lent_prices
from bidreplay.pipeline.load import Loaded, load
from bidreplay.pipeline.opening import Given, Log
from bidreplay.pipeline.replay import replay_all
from bidreplay.pipeline.reuse import StoredCalibration
from bidreplay.pipeline.tune import tune_all
from bidreplay.results.assemble import assemble, to_table
from bidreplay.results.publish import check_writable
from bidreplay.results.runs import Run
from bidreplay.settings.config import Config
from bidreplay.spark import workers

Tables = dict[str, pa.Table]


def open_log(job: Job, config: Config, periods: Iterable[str], given: Given) -> Log:
    log = Log(job.spark, config, frozenset(periods), given, job.cleanup)
    if job.results:
        log.refuse_output_inside(job.results.folder)
    if log.survey.problems:
        raise InputError(*log.survey.problems)
    return log


def open_for_replay(job: Job, config: Config, given: Given) -> Log:
    """With a stored calibration, its periods are not read again."""
    periods, reuse = config.periods, config.calibration.reuse
    log = open_log(job, config, periods.test if reuse else periods.calibrate + periods.test, given)
    if reuse:
        StoredCalibration(job.spark, reuse).check(log.reading.config)
    return log


def read(job: Job, log: Log, estimator: Any = None) -> Loaded:
    """The validated rows, with a fitted pcvr if the config asks for one."""
    sources = log.survey.sources
    several = f"{len(sources):,} {'tables' if log.tables else 'files'}"
    what = sources[0].name if len(sources) == 1 else several
    with job.progress.stage("read", f"Reading and checking {what}"):
        loaded = load(log)
    if loaded.problems:
        raise InputError(*loaded.problems)
    if job.results:
        check_writable(job.results)
    if not loaded.config.model.features:
        return with_lent_prices(loaded)
    from bidreplay.pipeline.model import with_predictions  # Spark ML is slow to import

    with job.progress.stage("model", "Fitting a model on half of the calibration rows"):
        return with_lent_prices(with_predictions(loaded, estimator, job.cleanup))


def level_after(earlier: list[Run], config: Config) -> float | None:
    """Tonight's miscoverage, from the last night's and its misses. None if it does not adapt."""
    alpha = config.calibration.alpha
    if not config.nightly.adaptive:
        return None
    if not earlier or earlier[-1].manifest["config"]["calibration"]["alpha"] != alpha:
        return alpha
    stored, coverage = (
        earlier[-1].manifest.get("level"),
        earlier[-1].coverage.query("not uncalibrated"),
    )
    level = alpha if stored is None else stored
    return (
        adaptive.next_level(level, alpha, float(coverage["coverage"].mean()))
        if len(coverage)
        else level
    )


def at_level(loaded: Loaded, level: float | None) -> Loaded:
    if level is None:
        return loaded
    alpha, widening = adaptive.as_bound(level, loaded.parameters.alpha)
    return replace(loaded, parameters=replace(loaded.parameters, alpha=alpha, widening=widening))


def calibrate(job: Job, loaded: Loaded, with_curve: bool, with_sample: bool) -> Calibrated:
    rows = loaded.census.of(loaded.config.periods.calibrate)["rows"].sum()
    with job.progress.stage("calibrate", f"Calibrating on {rows:,} rows"):
        return calibrate_all(loaded, job.cleanup, with_curve, with_sample)


def calibrate_or_reuse(job: Job, loaded: Loaded, lineup: Lineup) -> Calibrated:
    if not (location := loaded.config.calibration.reuse):
        return calibrate(job, loaded, lineup.needs_curve, lineup.needs_sample)
    stored = StoredCalibration(job.spark, location)
    with job.progress.stage("calibrate", f"Reusing the calibration of run {stored.run.id}"):
        return stored.load(loaded)


def build_bidders(job: Job, lineup: Lineup, config: Config) -> Lineup:
    """Before the scan, so that a fault in one shows at once."""
    lineup = replace(lineup, strategies=[own.built_once(config.seed) for own in lineup.strategies])
    workers.check_workers(job.spark, workers.pack_lineup(lineup))
    return lineup


def tune(job: Job, loaded: Loaded, calibrated: Calibrated, lineup: Lineup) -> tuple[Lineup, Tables]:
    if not (count := sum(len(strategy.candidates) for strategy in lineup.strategies)):
        return lineup, {}
    with job.progress.stage("tune", f"Trying {count} settings on the calibration periods"):
        lineup, table = tune_all(loaded, calibrated, lineup)
    return lineup, {"tuning": table}


def find_markets(job: Job, loaded: Loaded) -> np.ndarray:
    with job.progress.stage("markets", "Finding which campaigns meet"):
        return rollout.markets_of(loaded)


def play_live(
    job: Job, loaded: Loaded, markets: np.ndarray, calibrated: Calibrated, lineup: Lineup
) -> Tables:
    config, count = loaded.config, counted(markets.max() + 1, "live market", "live markets")
    with job.progress.stage("play", f"Playing {count} at each share"):
        parts = rollout.play_markets(
            loaded, markets, calibrated.models, workers.pack_lineup(lineup)
        )
    tables = gather(config, lineup.names, calibrated.parts, parts)
    replayed = tables.pop("scores").to_pandas() if "scores" in tables else None
    rows = rollout_lifts(
        tables["rollout_scores"].to_pandas(), replayed, config.evaluation.confidence
    )
    return tables | {"rollout": to_table("rollout", rows, config)}


def replay(job: Job, loaded: Loaded, calibrated: Calibrated, lineup: Lineup) -> Tables:
    rows = loaded.census.of(loaded.config.periods.test)["rows"].sum()
    message = f"Replaying {len(lineup.names)} strategies on {rows:,} auctions"
    with job.progress.stage("replay", message):
        parts = replay_all(
            loaded, loaded.config.periods.test, calibrated.models, workers.pack_lineup(lineup)
        )
    return gather(loaded.config, lineup.names, calibrated.parts, parts)


def gather(config: Config, strategies: list[str], *stages: dict[str, list[pa.Table]]) -> Tables:
    """Whole tables, from the parts that the stages' workers made."""
    names = sorted({name for parts in stages for name in parts})
    return {
        name: assemble(
            name, [p for parts in stages for p in parts.get(name, [])], config, strategies
        )
        for name in names
    }


def compare(job: Job, tables: Tables, lineup: Lineup, config: Config) -> Tables:
    with job.progress.stage("summarise", "Comparing the strategies"):
        scores = tables["scores"].to_pandas()
        rows = summarise(scores, lineup, config)
        incumbent = choose_incumbent(config.evaluation.incumbent, lineup.contenders)
        rows["lifts"] = lifts.Totals(scores, config.evaluation.confidence).lifts(incumbent)
        compared = {name: to_table(name, rows[name], config) for name in rows}
    return tables | compared | {"scores": tables["scores"].drop_columns("seconds")}
