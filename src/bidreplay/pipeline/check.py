"""`bidreplay check`: read a log, report all that is wrong in one go, and propose a config."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from bidreplay.analysis.advice import Advice
from bidreplay.analysis.plausibility import Plausibility
from bidreplay.identifiers import natural_key
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.request import LogRequest
from bidreplay.logs.statistics import EPISODE_KEYS
from bidreplay.market.backtest import NamedRows
from bidreplay.market.episode import episode_row
from bidreplay.method.auctions import AuctionRule
from bidreplay.pipeline.calibrate import Extras, calibrate_all
from bidreplay.pipeline.checks import as_warnings, checks_of_log
from bidreplay.pipeline.episodes import StoredEpisode, collect_results, map_episodes
from bidreplay.pipeline.job import start_job
from bidreplay.pipeline.opening import open_log
from bidreplay.pipeline.proposal import Proposal
from bidreplay.pipeline.scan import ScannedLog, scan_log
from bidreplay.results.assemble import assemble_all
from bidreplay.settings.config import Config, Design


@dataclass
class Findings:
    """What `check` found. The tables are empty if problems kept it from making them."""

    row_counts: dict[str, int]
    problems: list[str]
    warnings: list[str]
    proposal: Proposal
    episodes: pd.DataFrame = field(default_factory=pd.DataFrame)
    bins: pd.DataFrame | None = None


def check_log(config: Config) -> Findings:
    """Check a log. With no periods in the config, every period is read, and the first is binned."""
    proposal = Proposal(config)
    config = config.model_copy(update={"design": Design()})
    with start_job(_request(config)) as job:
        log = open_log(job.engine, _request(config), None)
        problems_as_given = log.schema.problems
        if guessed := proposal.guess_columns(log.schema, config):
            log = open_log(job.engine, _request(guessed), None)
        job.engine.check_workers()
        with job.progress.stage("read", "Reading and checking the log"):
            scanned = scan_log(job.engine, log)
        problems = list(dict.fromkeys([*problems_as_given, *scanned.problems]))
        if not (problems or scanned.row_counts["read"]):
            problems = ["the log has no rows"]
        warnings = [*scanned.file_warnings, *scanned.oddities]
        findings = Findings(scanned.row_counts, problems, warnings, proposal)
        if log.schema.problems or scanned.statistics.episodes.empty:
            return findings

        findings.episodes = scanned.statistics.episodes
        periods = sorted(findings.episodes["period"].unique(), key=natural_key)
        proposal.guess_from_scan(scanned, periods, log.schema.sources[0])
        binned = config.periods.calibrate or periods[:1]
        if _can_bin(scanned, binned):
            with job.progress.stage("calibrate", f"Binning period {', '.join(binned)}"):
                _add_bins(findings, _calibrating_on(scanned, binned))
    return findings


def _request(config: Config) -> LogRequest:
    periods = frozenset([*config.periods.calibrate, *config.periods.test]) or None
    return LogRequest(config, FORMATS[config.log.format], periods)


def _can_bin(scanned: ScannedLog, periods: list[str]) -> bool:
    statistics, config = scanned.statistics, scanned.config
    fits = (
        statistics.episodes.groupby("campaign")["rows"].sum().max() <= config.log.max_episode_rows
    )
    return fits and not config.model.features and not statistics.episodes_in(periods).empty


def _calibrating_on(scanned: ScannedLog, periods: list[str]) -> ScannedLog:
    config = scanned.config.replace("periods", calibrate=periods)
    plan = replace(scanned.plan, request=replace(scanned.plan.request, config=config))
    return replace(scanned, plan=plan).with_parameters(periods=periods)


def _add_bins(findings: Findings, scanned: ScannedLog) -> None:
    """Bin the calibration periods, describe the others, and add the advice that follows."""
    config, episodes = scanned.config, scanned.statistics.episodes
    calibrated = calibrate_all(scanned, Extras())
    stages = [calibrated.parts]
    if len(others := episodes[~episodes["period"].isin(config.periods.calibrate)]):
        describe = partial(_describe, rule=scanned.parameters.rule)
        described = map_episodes(scanned, others, describe, group_by=EPISODE_KEYS)
        stages.append(collect_results(described, len(others)))
    tables = assemble_all(stages, config, [])
    advice = Advice(tables, config)
    plausibility = Plausibility(advice.episodes, episodes, config)
    findings.proposal.guess_from_episodes(plausibility)
    findings.episodes, findings.bins = advice.episodes, tables["bins"].to_pandas()
    findings.warnings = scanned.file_warnings + as_warnings(checks_of_log(scanned, advice), [])
    findings.warnings += advice.warnings(calibrated.horizons)


def _describe(group: Iterator[StoredEpisode], rule: AuctionRule) -> NamedRows:
    for episode in group:
        row = episode_row(episode.campaign, episode.period, "test", episode.auctions, rule)
        yield "episodes", row | episode.repeats._asdict()
