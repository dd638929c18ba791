"""The stages that commands are made of, each with its line of progress."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from bidreplay.analysis import lifts
from bidreplay.analysis.ratios import summarise
from bidreplay.bidders.strategies import Lineup
from bidreplay.errors import InputError
from bidreplay.pipeline.calibrate import Calibrated, calibrate_all
from bidreplay.pipeline.job import Job
from bidreplay.pipeline.lend import with_lent_prices
from bidreplay.pipeline.load import Loaded, load
from bidreplay.pipeline.opening import Given, Log
from bidreplay.pipeline.replay import replay_all
from bidreplay.pipeline.reuse import StoredCalibration
from bidreplay.results.assemble import assemble, to_table
from bidreplay.results.publish import check_writable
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


def replay(job: Job, loaded: Loaded, calibrated: Calibrated, lineup: Lineup) -> Tables:
    rows = loaded.census.of(loaded.config.periods.test)["rows"].sum()
    message = f"Replaying {len(lineup.names)} strategies on {rows:,} auctions"
    with job.progress.stage("replay", message):
        parts = replay_all(loaded, calibrated.models, workers.pack_lineup(lineup))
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
        contenders = [s.name for s in lineup.strategies if s.fed != "true"]
        incumbent = lifts.choose_incumbent(config.evaluation.incumbent, contenders)
        rows["lifts"] = lifts.Totals(scores, config.evaluation.confidence).lifts(incumbent)
        compared = {name: to_table(name, rows[name], config) for name in rows}
    return tables | compared | {"scores": tables["scores"].drop_columns("seconds")}
