"""The problems in a scanned log that stop a run: bad rows, and missing or oversized episodes."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from bidreplay.errors import abridge, counted
from bidreplay.faults import FaultKind
from bidreplay.identifiers import natural_key
from bidreplay.logs.columns import way_out
from bidreplay.logs.flights import flight_problems
from bidreplay.logs.objectives import objective_problems
from bidreplay.logs.quality import dropping_biases
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows.notes import Cause, ScanNotes
from bidreplay.logs.sources import Source
from bidreplay.logs.statistics import ScanStatistics
from bidreplay.settings.columns import AD_GROUP, CONSTRAINTS, LOG_COLUMNS

_MOST_NAMED = 3


def find_problems(
    statistics: ScanStatistics, plan: ReadPlan, sources: Sequence[Source], skipped: set[str]
) -> list[str]:
    """Return every problem. `skipped` are the periods whose folders were never opened."""
    notes = statistics.notes
    problems = [*sorted(notes.unreadable), *_bad_rows(notes, plan.config.log.max_bad_share)]
    if len(kinds := notes.order_kinds) > 1:
        problems.append(
            f"column auction holds numbers in {kinds['numbers']} and timestamps in "
            f"{kinds['timestamps']}"
        )
    if not problems:
        problems += missing_periods(
            set(plan.periods or ()) - plan.request.optional_periods,
            {*statistics.episodes["period"], *notes.other_periods, *skipped},
        )
    refuses_changes = plan.config.campaigns.when_changed == "refuse"
    # Ad groups have their own targets.
    constant = ["budget"] if AD_GROUP in plan.roles else CONSTRAINTS
    return [
        *problems,
        *_without_budget(statistics, plan),
        *flight_problems(statistics.episodes, notes, plan.config),
        *objective_problems(statistics.episodes, plan),
        *(_changing_constraints(statistics, sources, constant) if refuses_changes else ()),
        *_oversized(statistics, plan),
    ]


def missing_periods(wanted: Iterable[str], present: set[str]) -> list[str]:
    others = f"; it has {abridge(sorted(present, key=natural_key), 12)}" if present else ""
    return [
        f"period {period} has no rows in the log{others}"
        for period in sorted(set(wanted) - present, key=natural_key)
    ]


def _bad_rows(notes: ScanNotes, allowed_share: float) -> list[str]:
    rows = notes.counts["read"] - notes.counts["other_periods"] - notes.counts["unwinnable"]
    rejected = notes.counts["rejected"]
    too_many = rejected > allowed_share * rows * (1 + 1e-12)
    undroppable = [cause for cause in notes.bad_rows if not cause.kind.allows_dropping]
    causes = sorted(notes.bad_rows if too_many else undroppable)
    # A column that has two roles may fail both in one way.
    problems = list(dict.fromkeys(describe_bad_rows(notes, cause) for cause in causes))
    if too_many and allowed_share:
        problems.append(
            f"{rejected:,} of {rows:,} rows are bad, over log.max_bad_share = {allowed_share}"
        )
    elif too_many and not undroppable and rejected < rows / 2 and not dropping_biases(notes):
        problems[-1] += f". To drop bad rows ({rejected:,} of {rows:,}), set log.max_bad_share"
    return problems


def describe_bad_rows(notes: ScanNotes, cause: Cause) -> str:
    return notes.describe(cause) + _remedy(cause)


def _remedy(cause: Cause) -> str:
    """Return what else the cells of this cause may be: another column's, or a way to say none."""
    if (column := LOG_COLUMNS.get(cause.role)) is None:
        return ""
    if column.name_is_common:
        return f". {way_out(column.name)}"
    may_be_empty = column.empty != "bad" or column.name == "price"
    if may_be_empty and cause.kind is FaultKind.INVALID:
        return f'. If a value stands for "none", list it in log.nulls.{column.name}'
    return ""


def _without_budget(statistics: ScanStatistics, plan: ReadPlan) -> Iterator[str]:
    config = plan.config
    tested = statistics.episodes_in(set(config.periods.test) - plan.request.optional_periods)
    lacking = tested[tested["budget_low"].isna()]
    if len(lacking) and not config.campaigns.sets("budget"):
        yield (
            f"campaigns.paths has no budget in period {lacking['period'].iloc[0]} for campaign "
            f"{abridge(lacking['campaign'].unique())}; add it, or leave it out with log.query"
        )


def _changing_constraints(
    statistics: ScanStatistics, sources: Sequence[Source], names: Iterable[str]
) -> Iterator[str]:
    for name in names:
        low, high = (statistics.episodes[f"{name}_{end}"] for end in ("low", "high"))
        changing = statistics.episodes[low < high]
        if len(changing):
            row = changing.iloc[0]
            first, second = (sources[int(row[f"{name}_{end}_source"])] for end in ("low", "high"))
            more = len(changing) - 1
            others = f" (and in {counted(more, 'more episode')})" if more else ""
            yield (
                f"column {first.column_name(name)} changes within campaign {row.campaign}, period "
                f"{row.period}{others}: {row[f'{name}_low']} in {first.name}, "
                f"{row[f'{name}_high']} in {second.name}. To apply each value from its time, set "
                f'campaigns.when_changed = "as_logged". Or make it constant'
            )


def _oversized(statistics: ScanStatistics, plan: ReadPlan) -> Iterator[str]:
    limit, periods = plan.config.log.max_episode_rows, plan.config.periods
    pooled = (
        statistics.episodes_in(periods.calibrate).groupby("campaign")["rows"].sum().reset_index()
    )
    groups = pd.concat(
        [statistics.episodes_in(periods.test), pooled.assign(period=" + ".join(periods.calibrate))]
    )
    for row in groups[groups["rows"] > limit].head(_MOST_NAMED).itertuples():
        yield (
            f"campaign {row.campaign}, period {row.period} has {row.rows:,} rows, over the limit "
            f"of {limit:,} that one worker holds at once; use shorter periods, or raise "
            "log.max_episode_rows if workers have the memory"
        )
