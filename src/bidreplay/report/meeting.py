"""The parts of the page that answer the launch meeting: its first screen, and what follows it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bidreplay.analysis.ab_tests import LONGEST_TEST, TWO_WEEKS
from bidreplay.analysis.audit import is_too_small, revenue_audit
from bidreplay.analysis.next_steps import NextSteps, segment_label
from bidreplay.analysis.wording import amount, change, change_span
from bidreplay.identifiers import oldest_first
from bidreplay.report.charts import GREY, INK, Axis, Chart, Mark, bars, reference_line, sideways
from bidreplay.report.layout import Grid
from bidreplay.results.runs import Run
from bidreplay.settings.columns import HOUR, PART_OF_PERIOD

_MOST_BARS = 10


class Tile(NamedTuple):
    """One of the large numbers at the top."""

    label: str
    figure: str
    note: str


class Shift(NamedTuple):
    """Where the money moves, in one dimension."""

    charts: list[Chart]
    table: Grid


def tested_periods(run: Run) -> str:
    planned = run.manifest["config"]["periods"]["test"]
    periods = oldest_first(list(run.looks["period"].unique()) if "looks" in run.tables else planned)
    kind = "" if "-" in periods[0] else "period " if len(periods) == 1 else "periods "
    if len(periods) > 3:
        return f"{kind}{periods[0]} to {periods[-1]} ({len(periods)} in all)"
    return kind + ", ".join(periods)


def interval_note(row: Any, name: str, confidence: float) -> str:
    if row["too_few_campaigns"]:
        return "too few campaigns for an interval"
    return f"{100 * confidence:g}% interval {change_span(row[f'{name}_low'], row[f'{name}_high'])}"


def tiles(steps: NextSteps, lifts: pd.DataFrame, run: Run) -> list[Tile]:
    ours, confidence = steps.lift, run.manifest["config"]["evaluation"]["confidence"]
    unit = f" {code}" if (code := run.manifest.get("currency")) else ""

    def from_to(measure: Any, unit: str) -> str:
        if steps.incumbent not in lifts.index:
            return ""
        return (
            f"from {amount(measure(lifts.loc[steps.incumbent]))} to {amount(measure(ours))}{unit}"
        )

    def cpa(row: pd.Series) -> float:
        return row["spend"] / row["conversions"] if row["conversions"] else np.nan

    found = [
        Tile(
            f"Lift in value of {steps.strategy} over {steps.incumbent}",
            change(ours["lift"]),
            interval_note(ours, "lift", confidence),
        ),
        Tile("Spend", change(ours["spend_lift"]), from_to(lambda row: row["spend"], unit)),
    ]
    if steps.targets != "ROAS":
        found.append(Tile("CPA", change(ours["cpa_lift"]), from_to(cpa, unit)))
    if steps.targets != "CPA":
        found.append(Tile("ROAS", change(ours["roas_lift"]), from_to(lambda row: row["roas"], "")))
    return found


def audit_charts(run: Run, colours: dict[str, str]) -> Iterator[Chart]:
    if "audit" not in run.tables:
        return
    for what, audit in {"conversions": run.audit, "revenue": revenue_audit(run.audit)}.items():
        if audit is None:
            continue
        is_telling = (audit["expected"] > 0) & ~is_too_small(audit)
        audit = audit[is_telling & (audit["strategy"] != "true")].head(_MOST_BARS)
        if len(audit):
            yield _audit(what, audit, colours)


def _audit(what: str, audit: pd.DataFrame, colours: dict[str, str]) -> Chart:
    gaps, names = audit["observed"] / audit["expected"] - 1, list(audit["strategy"])
    effect = audit["design_effect"].fillna(1) if "design_effect" in audit else 1
    chance = 2 * np.sqrt(effect / audit["expected"])
    marks = [bars(range(len(names)), chance, GREY, bottom=-chance, opacity=0.25), reference_line(0)]
    for place, (name, gap) in enumerate(zip(names, gaps, strict=True)):
        marks.append(Mark("dots", place, gap, colours.get(name, INK)))
    reach = 1.2 * max(chance.max(), gaps.abs().max())
    return Chart(
        f"Audit: real {what} against credited",
        "On each strategy's wins that have a label. A dot inside its grey bar agrees with "
        "the backtest within chance. Left of it, the backtest credits too much.",
        Axis("real over credited", low=-reach, high=reach, format="percent"),
        Axis(names=names),
        sideways(marks),
    )


def shifts(steps: NextSteps, colour: str) -> Iterator[Shift]:
    for dimension, table in steps.shifts.items():
        table = table.rename(lambda segment, of=dimension: segment_label(of, segment))
        spend, bought = (table[name] - table[f"{name}_before"] for name in ("spend", "bought"))
        is_time = dimension in (HOUR, PART_OF_PERIOD)
        shown = (
            table.index
            if is_time
            else spend[spend.abs().nlargest(_MOST_BARS).index].sort_values(ascending=False).index
        )
        name, charts = dimension.replace("_", " ") if is_time else dimension, []
        for what, changes in (("spend", spend), (steps.bought, bought)):
            caption = f"With {steps.strategy} in place of {steps.incumbent}."
            if len(shown) < len(table):
                caption += f" The {len(shown)} segments whose spend changes most."
            title = f"Change in {what}, by {name}"
            charts.append(_changes(title, caption, changes[shown], is_time, colour))
        yield Shift(charts, _shift_grid(name, table, steps))


def _changes(title: str, caption: str, changes: pd.Series, is_time: bool, colour: str) -> Chart:
    marks, amounts = (
        [bars(range(len(changes)), changes, colour), reference_line(0)],
        Axis(format="signed"),
    )
    if is_time:
        times = [name.removeprefix("part ").removesuffix(":00") for name in changes.index]
        return Chart(title, caption, Axis(names=times), amounts, marks)
    return Chart(title, caption, amounts, Axis(names=list(changes.index)), sideways(marks))


def _shift_grid(name: str, table: pd.DataFrame, steps: NextSteps) -> Grid:
    of_revenue = steps.bought == "revenue"

    def efficiency(spend: float, bought: float) -> str:
        if not spend * bought > 0:
            return "–"
        return amount(bought / spend if of_revenue else spend / bought)

    rows = [
        [
            str(row.Index),
            *map(amount, (row.spend_before, row.spend, row.bought_before, row.bought)),
            efficiency(row.spend_before, row.bought_before),
            efficiency(row.spend, row.bought),
        ]
        for row in table.itertuples()
    ]
    measures = ("spend", steps.bought, "ROAS" if of_revenue else "CPA")
    header = [f"{measure} {side}" for measure in measures for side in ("today", "switched")]
    return Grid(f"The figures by {name}", [name, *header], rows)


def ab_test_grid(steps: NextSteps) -> Grid | None:
    if not steps.is_worth_testing:
        return None

    unit, two_weeks, too_long = "periods", f"{TWO_WEEKS} periods", f"over {LONGEST_TEST}"
    if steps.counts_days:
        unit, two_weeks, too_long = "days", "2 weeks", "over a year"

    def days(test: dict[str, Any]) -> str:
        if pd.isna(test["smallest_lift"]):
            return "too few campaigns"
        return too_long if pd.isna(test["days"]) else f"{test['days']:.0f}"

    rows = [
        [
            f"split {test['split']}",
            days(test),
            "–" if pd.isna(test["smallest_lift"]) else change(test["smallest_lift"]),
        ]
        for test in steps.tests
    ]
    test = steps.tests[0]
    title = f"To detect {change(test['lift'])} in {steps.metric(test)} with {steps.strategy}"
    return Grid(title, ["A/B test", f"{unit} for 80% power", f"smallest lift in {two_weeks}"], rows)
