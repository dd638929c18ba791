"""Counting what the scan found, and deciding whether the run may go on."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.errors import BidreplayError, abridge
from bidreplay.identifiers import natural_key
from bidreplay.logs.meaning import dropping_biases
from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.notes import Notes
from bidreplay.logs.sources import Reading, Source

_MOST_NAMED = 3


@dataclass(frozen=True)
class Census:
    episodes: pd.DataFrame  # a row for each campaign and period
    notes: Notes

    def of(self, periods: Iterable[str]) -> pd.DataFrame:
        return self.episodes[self.episodes["period"].isin(list(periods))]

    def row_counts(self, sources: Sequence[Source], whole: bool) -> dict[str, int]:
        """Every row that was read is used, or counted under the reason that it is not."""
        counts = self.notes.counts
        fates = {"used": int(self.episodes["rows"].sum())}
        fates |= {fate: counts[fate] for fate in ("other_periods", "rejected")}
        fates |= {"after_as_of": counts["after_as_of"]} if counts["after_as_of"] else {}
        if whole and sum(fates.values()) != counts["read"]:
            raise BidreplayError(f"{counts['read']:,} rows were read, and they became {fates}")
        # Spark skips other periods unseen, so they are known only where files count their rows.
        skipped = max(sum(source.rows or 0 for source in sources) - counts["read"], 0)
        if all(source.rows is not None for source in sources) and whole:
            fates["other_periods"] += skipped
        return {"read": max(sum(fates.values()), counts["read"]), **fates}


def take_census(scanned: DataFrame) -> Census:
    """The driver gets a row for each episode, and the workers' notes; never the log's rows."""
    extremes = [
        column.alias(f"{name}_{end}{suffix}")
        for name in blocks.CONSTANTS
        for end, extreme, source_of in (("low", F.min, F.min_by), ("high", F.max, F.max_by))
        for suffix, column in (
            ("", extreme(f"{name}_{end}")),
            ("_source", source_of("source", f"{name}_{end}")),
        )
    ]
    summary = (
        scanned.where(F.col("kind") != blocks.REJECTED)
        .groupBy("campaign", "period")
        .agg(
            F.sum("rows").alias("rows"),
            F.sum(F.col("digest").cast("decimal(38,0)")).alias("digest"),
            F.coalesce(F.min("category"), F.lit(0)).alias("category"),
            *extremes,
            F.collect_list(F.when(F.col("kind") == blocks.NOTE, F.col("payload"))).alias("notes"),
        )
    )
    found, notes = summary.collect(), Notes()
    for note in sorted(bytes(note) for row in found for note in row.notes):
        notes.merge(json.loads(note))
    episodes = pd.DataFrame(
        [row[:-1] for row in found if row.campaign is not None], columns=summary.columns[:-1]
    )
    episodes["digest"] = [(int(total) + 2**63) % 2**64 - 2**63 for total in episodes["digest"]]
    terms = [f"{name}_{end}" for name in blocks.CONSTANTS for end in ("low", "high")]
    episodes = episodes.astype(dict.fromkeys(terms, float) | {"digest": "int64"})
    return Census(episodes.sort_values(["campaign", "period"], ignore_index=True), notes)


def find_problems(
    census: Census, reading: Reading, sources: Sequence[Source], skipped: set[str]
) -> list[str]:
    """`skipped` are the periods whose partitions were never opened."""
    notes = census.notes
    problems = [*sorted(notes.unreadable), *_bad_rows(notes, reading.config.log.max_bad_share)]
    if len(kinds := notes.order_kinds) > 1:
        problems.append(
            f"column auction holds numbers in {kinds['numbers']} and timestamps in "
            f"{kinds['timestamps']}"
        )
    if not problems:
        problems += missing_periods(
            reading.periods or (), {*census.episodes["period"], *notes.other_periods, *skipped}
        )
    return [
        *problems,
        *_without_budget(census, reading),
        *_changing_terms(census, sources),
        *_oversized(census, reading),
    ]


def missing_periods(wanted: Iterable[str], present: set[str]) -> list[str]:
    others = f"; it has {abridge(sorted(present, key=natural_key), 12)}" if present else ""
    return [
        f"period {period} has no rows in the log{others}"
        for period in sorted(set(wanted) - present, key=natural_key)
    ]


def _bad_rows(notes: Notes, allowed_share: float) -> list[str]:
    rows = notes.counts["read"] - notes.counts["other_periods"]
    rejected = notes.counts["rejected"]
    too_many = rejected > allowed_share * rows * (1 + 1e-12)
    problems = [
        notes.describe(cause) for cause in sorted(notes.bad_rows if too_many else notes.ambiguous)
    ]
    if too_many and allowed_share:
        problems.append(
            f"{rejected:,} of {rows:,} rows are bad, over log.max_bad_share = {allowed_share}"
        )
    elif too_many and not notes.ambiguous and rejected < rows / 2 and not dropping_biases(notes):
        problems[-1] += f". To drop bad rows ({rejected:,} of {rows:,}), set log.max_bad_share"
    return problems


def _without_budget(census: Census, reading: Reading) -> Iterator[str]:
    config, tested = reading.config, census.of(reading.config.periods.test)
    lacking = tested[tested["budget_low"].isna()]
    if len(lacking) and not config.campaigns.sets("budget"):
        yield (
            f"campaigns.paths has no budget in period {lacking['period'].iloc[0]} for campaign "
            f"{abridge(lacking['campaign'].unique())}; add it, or leave it out with log.query"
        )


def _changing_terms(census: Census, sources: Sequence[Source]) -> Iterator[str]:
    for name in blocks.CONSTANTS:
        low, high = (census.episodes[f"{name}_{end}"] for end in ("low", "high"))
        changing = census.episodes[low < high]
        if len(changing):
            row = changing.iloc[0]
            first, second = (sources[int(row[f"{name}_{end}_source"])] for end in ("low", "high"))
            others = f" (and in {len(changing) - 1:,} more episodes)" if len(changing) > 1 else ""
            yield (
                f"column {first.column_name(name)} changes within campaign {row.campaign}, period "
                f"{row.period}{others}: {row[f'{name}_low']} in {first.name}, "
                f"{row[f'{name}_high']} in {second.name}. Make it constant, or set campaigns.{name}"
            )


def _oversized(census: Census, reading: Reading) -> Iterator[str]:
    limit, periods = reading.config.log.max_episode_rows, reading.config.periods
    pooled = census.of(periods.calibrate).groupby("campaign")["rows"].sum().reset_index()
    groups = pd.concat(
        [census.of(periods.test), pooled.assign(period=" + ".join(periods.calibrate))]
    )
    for row in groups[groups["rows"] > limit].head(_MOST_NAMED).itertuples():
        yield (
            f"campaign {row.campaign}, period {row.period} has {row.rows:,} rows, over the limit "
            f"of {limit:,} that one worker holds at once; use shorter periods, or raise "
            "log.max_episode_rows if workers have the memory"
        )
