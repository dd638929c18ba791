"""The scan stage: the log becomes validated blocks, which are kept for the rest of the run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bidreplay.engines.base import Blocks, Engine, Scan, SqlEngine
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.errors import InputError
from bidreplay.identifiers import as_day
from bidreplay.logs import quality
from bidreplay.logs.campaign_table.matching import MatchedTable, match_table
from bidreplay.logs.campaign_table.remarks import Remarks
from bidreplay.logs.constraints import (
    apply_constraints,
    given_columns,
    one_sided_currencies,
    zero_budgets,
)
from bidreplay.logs.conventions import prices_mark_wins
from bidreplay.logs.flights import with_flights
from bidreplay.logs.objectives import with_objectives
from bidreplay.logs.problems import find_problems
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import delays
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.signs import counted_signs, sign_problems
from bidreplay.logs.sources import sharing
from bidreplay.logs.spans import Span, period_spans
from bidreplay.logs.statistics import EPISODE_KEYS, ScanStatistics
from bidreplay.method.calendar import Calendar
from bidreplay.method.calibration.model import CalibrationParameters
from bidreplay.pipeline.inputs.opening import OpenedLog, open_log
from bidreplay.pipeline.inputs.record import Inputs
from bidreplay.settings.columns import CONSTRAINTS, EVENT
from bidreplay.settings.config import Config

_MOST_DAYS_ASTRAY = 3  # rows further than this from their folder's day: read every folder
_MOST_FILE_WARNINGS = 5


@dataclass(frozen=True)
class ScannedLog:
    """A log's valid rows, and all that is known about them."""

    engine: Engine
    scan: Scan  # that gave the rows
    rows: Blocks
    rejected: Blocks
    statistics: ScanStatistics
    plan: ReadPlan
    columns: set[str]  # that were read, of the log or of `campaigns.paths`
    parameters: CalibrationParameters
    problems: list[str]
    file_warnings: list[str]
    oddities: list[str]  # warnings about what the rows say, which bear on the verdict
    inputs: Inputs
    row_counts: dict[str, int]
    campaign_names: dict[str, str]  # by id
    currency: str | None  # of the results, if anything says
    table: MatchedTable = field(default_factory=MatchedTable)  # of `campaigns.paths`
    # What the logged bids spent, by campaign and period. It is set once those are calibrated.
    calibration_spend: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def config(self) -> Config:
        return self.plan.config

    @property
    def spans(self) -> dict[str, Span]:
        periods = list(self.statistics.episodes["period"].unique())
        return period_spans(self.statistics.notes, periods, self.config.log.zone)

    def with_parameters(self, **changes: Any) -> "ScannedLog":
        return replace(self, parameters=replace(self.parameters, **changes))


def scan_log(engine: Engine, log: OpenedLog) -> ScannedLog:
    """Read and validate the log. It is for the caller to stop if there are `problems`."""
    blocks = engine.scan(log.scan).cached()
    statistics = blocks.summarise()
    if (wider := _with_stray_rows(engine, log, statistics.notes)) is not None:
        return scan_log(engine, wider)
    may_mark_wins = {"won", EVENT}.isdisjoint({*log.plan.roles, *log.plan.config.log.columns})
    if may_mark_wins and prices_mark_wins(statistics.notes.counts):
        return scan_log(engine, _with_wins_from_prices(log))
    episodes, table = statistics.episodes, _matched_table(log, statistics)
    if len(table.rows):
        episodes = apply_constraints(episodes, table.rows, log.plan.config)
    if varying := _unstored_changes(episodes, log.plan):
        plan = replace(log.plan, varying=log.plan.varying | varying)
        return scan_log(engine, replace(log, plan=plan))
    episodes = with_flights(episodes, statistics.notes, log.plan.config)
    statistics = replace(statistics, episodes=with_objectives(episodes, log.plan.config))

    schema, notes = log.schema, statistics.notes
    plan = log.plan.after_scan(notes)
    of_table = log.constraints.notes if log.constraints else ScanNotes()
    table_currencies = of_table.currencies
    # A table that can't be used would also be reported as every campaign's missing budget.
    filled = statistics.episodes.fillna({"budget_low": 0} if table.remarks.problems else {})
    judged = replace(statistics, episodes=filled)
    problems = schema.problems + find_problems(judged, plan, schema.sources, log.skipped_periods)
    problems += table.remarks.problems
    currency = _currency(plan.config, notes.currencies | table_currencies)
    oddities, notices = [*schema.oddities, *table.remarks.warnings], list[str]()
    oddities += zero_budgets(episodes, table.rows, plan.config)
    if not schema.problems:
        problems += quality.problems(notes, plan, table_currencies)
        problems += sign_problems(counted_signs(notes.counts + of_table.counts), currency)
        notices += quality.notices(notes, plan, schema.sources[0])
        if log.constraints is not None:
            oddities += one_sided_currencies(notes.currencies, table_currencies)
        oddities += quality.warnings(notes.counts, plan, schema.sources[0])
    if plan.config.log.max_bad_share:
        oddities += _dropped_rows(notes)
    scanned = ScannedLog(
        engine=engine,
        scan=log.scan,
        rows=blocks.of_kind(Kind.ROWS),
        rejected=blocks.of_kind(Kind.REJECTED),
        statistics=statistics,
        plan=plan,
        columns={*plan.roles, *given_columns(log.constraints)},
        parameters=calibration_parameters(plan.config),
        problems=problems,
        file_warnings=[*schema.warnings, *sorted(notes.warnings)[:_MOST_FILE_WARNINGS], *notices],
        oddities=oddities,
        inputs=log.inputs,
        row_counts=statistics.row_counts(schema.sources, complete=not problems),
        campaign_names=notes.campaign_names | table.names,
        currency=currency,
        table=table,
    )
    # Times that are mere dates would put a whole period into its first tick.
    spans = scanned.spans if plan.time_field else {}
    if any(span.shows_time_of_day for span in spans.values()):
        starts, length = {name: spans[name].start for name in spans}, spans[min(spans)].length
        calendar = Calendar(starts, length, plan.config.log.zone)
        scanned = scanned.with_parameters(calendar=calendar)
    return _with_maturity(scanned) if plan.has_delayed_feedback and not problems else scanned


def with_fitted_pcvr(scanned: ScannedLog, estimator: Any) -> ScannedLog:
    """Return the log with a model's pcvr, and without the rows that the model was fitted on."""
    assert isinstance(scanned.engine, SqlEngine)
    statistics = scanned.statistics
    rows, fitted_on = scanned.engine.predict_rates(
        scanned.rows, scanned.plan, statistics, estimator
    )
    rows = rows.cached()
    left = rows.summarise().episodes[[*EPISODE_KEYS, "rows", "digest"]]
    kept, expected = left["rows"].sum(), scanned.row_counts["used"] - fitted_on
    if kept != expected:
        raise InputError(f"model.pipeline must keep every row; it made {kept:,} of {expected:,}")
    episodes = statistics.episodes.drop(columns=["rows", "digest"]).merge(left, on=EPISODE_KEYS)
    return replace(
        scanned,
        rows=rows,
        statistics=replace(statistics, episodes=episodes),
        row_counts=scanned.row_counts | {"used_to_fit": fitted_on},
    )


def _matched_table(log: OpenedLog, statistics: ScanStatistics) -> MatchedTable:
    lacks_keys = statistics.episodes.empty or {*EPISODE_KEYS}.intersection(log.schema.missing)
    if log.constraints is None or lacks_keys:
        return MatchedTable()
    if problems := log.constraints.remarks.problems:
        return MatchedTable(remarks=Remarks(problems))
    return match_table(log.constraints, statistics, log.plan, log.skipped_periods)


def _with_stray_rows(engine: Engine, log: OpenedLog, notes: ScanNotes) -> OpenedLog | None:
    """Open more dated folders if rows stray from their folder's day, since wanted ones may too."""
    folders = log.folders
    if not log.skipped_by_date or folders.margin is None:
        return None
    days_astray = max(
        map(folders.days_off, filter(None, map(as_day, notes.other_periods))), default=0
    )
    if days_astray <= 2 * folders.margin:
        return None
    margin = days_astray if days_astray <= _MOST_DAYS_ASTRAY else None
    return open_log(engine, log.request, log.given, replace(folders, margin=margin))


def _with_wins_from_prices(log: OpenedLog) -> OpenedLog:
    sources = (replace(one, constants=one.constants | {"won": ""}) for one in log.schema.sources)
    plan = replace(log.plan, roles=log.plan.roles | {"won"}, prices_mark_wins=True)
    return replace(log, schema=replace(log.schema, sources=sharing(sources)), plan=plan)


def _unstored_changes(episodes: pd.DataFrame, plan: ReadPlan) -> set[str]:
    """Return the constraints that change within an episode, and that rows do not hold yet."""
    if plan.config.campaigns.when_changed == "refuse":
        return set()
    changing = {
        name for name in CONSTRAINTS if (episodes[f"{name}_low"] < episodes[f"{name}_high"]).any()
    }
    return (changing & plan.roles) - plan.varying


def _currency(config: Config, seen: set[str]) -> str | None:
    if rates := config.log.currency_rates:
        seen = {code for code, rate in rates.items() if rate == 1}
    return config.log.currency or (min(seen) if len(seen) == 1 else None)


def _dropped_rows(notes: ScanNotes) -> Iterator[str]:
    bias = ". The results may be biased by it" if quality.dropping_biases(notes) else ""
    for cause in sorted(notes.bad_rows):
        yield f"dropped into the rejected table: {notes.describe(cause)}{bias}"


def _with_maturity(scanned: ScannedLog) -> ScannedLog:
    """Return the log with the curves of conversion delays, which weigh its young labels."""
    notes, config, oddities = scanned.statistics.notes, scanned.config, list(scanned.oddities)
    curves = delays.find_curves(notes, scanned.plan.as_of, config.labels.maturity)
    if not config.labels.maturity and delays.may_run_longer(notes, curves.pooled):
        oddities.append(
            "conversions were still arriving at the oldest age that the log shows, so all rates "
            "may be too low. Calibrate on more days, or set labels.maturity"
        )
    return replace(scanned, plan=replace(scanned.plan, delays=curves), oddities=oddities)
