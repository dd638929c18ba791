"""One short function for each command, which lists its stages."""

from datetime import date
from typing import Any

from bidreplay.analysis.gates import judge
from bidreplay.bidders.lineup import Lineup
from bidreplay.pipeline import reuse, stages
from bidreplay.pipeline.draft import Draft, draft_run
from bidreplay.pipeline.fingerprint import fingerprint
from bidreplay.pipeline.job import Job
from bidreplay.pipeline.opening import Given, Log
from bidreplay.results.assemble import to_table
from bidreplay.results.publish import confirm_latest
from bidreplay.results.runs import Run
from bidreplay.settings.config import Config
from bidreplay.settings.nights import config_for
from bidreplay.spark.workers import check_workers


def calibrate(job: Job, config: Config, given: Given, estimator: Any) -> Run:
    tested = config.periods.test if config.calibration.guarantee == "simultaneous" else []
    log = stages.open_log(job, config, config.periods.calibrate + tested, given)
    check_workers(job.spark)
    loaded = stages.read(job, log, estimator)
    calibrated = stages.calibrate(job, loaded, with_curve=True, with_sample=True)
    tables = stages.gather(loaded.config, [], calibrated.parts)
    draft = draft_run(job, "calibrate", loaded, calibrated, tables)
    if job.results:
        draft.add_large(reuse.TABLE, calibrated.models, draft.manifest["campaigns"]["calibrated"])
        draft.manifest["horizons"] = calibrated.horizons
    return draft.publish()


def evaluate(job: Job, config: Config, lineup: Lineup, given: Given, estimator: Any) -> Run:
    log = stages.open_for_replay(job, config, given)
    draft = _replayed(job, "evaluate", log, lineup, estimator)
    draft.add_report(earlier=[])
    return draft.publish()


def rollout(job: Job, config: Config, lineup: Lineup, given: Given) -> Run:
    log = stages.open_for_replay(job, config, given)
    lineup = stages.build_bidders(job, lineup, config)
    loaded = stages.read(job, log)
    markets = stages.find_markets(job, loaded)
    calibrated = stages.calibrate_or_reuse(job, loaded, lineup)
    loaded = calibrated.pooled_into(loaded)
    lineup, tables = stages.tune(job, loaded, calibrated, lineup)
    tables |= stages.play_live(job, loaded, markets, calibrated, lineup)
    draft = draft_run(job, "rollout", loaded, calibrated, tables, lineup)
    draft.add_report(earlier=[])
    return draft.publish()


def nightly(job: Job, config: Config, lineup: Lineup, night: date, force: bool) -> tuple[Run, bool]:
    """The night's run, and whether it had been done already."""
    assert job.results is not None
    log = stages.open_for_replay(job, config_for(night, config), None)
    day, done = night.isoformat(), job.results.nights()
    earlier = [run for other, run in done.items() if other < day]
    level = stages.level_after(earlier, config)
    mark = fingerprint(log, lineup, level)
    if not force and day in done and done[day].manifest["fingerprint"] == mark:
        confirm_latest(job.results, done[day].id)
        return done[day], True
    draft = _replayed(job, "nightly", log, lineup, level=level)
    draft.manifest |= {"date": day, "fingerprint": mark, "level": level}
    draft.add("gates", to_table("gates", list(judge(draft.run, earlier, config.gates)), config))
    draft.add_report(earlier)
    return draft.publish(), False


def _replayed(
    job: Job,
    command: str,
    log: Log,
    lineup: Lineup,
    estimator: Any = None,
    level: float | None = None,
) -> Draft:
    lineup = stages.build_bidders(job, lineup, log.config)
    loaded = stages.at_level(stages.read(job, log, estimator), level)
    calibrated = stages.calibrate_or_reuse(job, loaded, lineup)
    loaded = calibrated.pooled_into(loaded)
    lineup, tables = stages.tune(job, loaded, calibrated, lineup)
    tables |= stages.replay(job, loaded, calibrated, lineup)
    tables = stages.compare(job, tables, lineup, loaded.config)
    return draft_run(job, command, loaded, calibrated, tables, lineup)
