"""Delivery and pacing, arranged for reading."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bidreplay.analysis.pacing import spend_across_days
from bidreplay.analysis.verdict import Verdict
from bidreplay.analysis.wording import number
from bidreplay.report.charts import GREY, Axis, Chart, Mark, reference_line
from bidreplay.report.layout import Grid
from bidreplay.results.runs import Run
from bidreplay.settings.columns import HOUR


def pacing_grid(run: Run, verdict: Verdict) -> Grid | None:
    if "pacing" not in run.tables:
        return None
    rows = [
        [
            str(row.Index),
            number(row.delivery, ".1%"),
            number(row.overspend, ".1%"),
            number(row.share_exhausted_early, ".0%"),
            _time_of_day(row.exhausted_hour),
            number(row.largest_hour, ".0%"),
            number(row.pacing_error, ".1%"),
        ]
        for row in run.table("pacing").set_index("strategy").loc[verdict.lifts.index].itertuples()
    ]
    measures = ["delivery", "overspend", "ran out early", "at", "largest hour", "pacing error"]
    return Grid("Pacing: how much of the budget is spent, and when", ["strategy", *measures], rows)


def _time_of_day(hours: float) -> str:
    return "–" if pd.isna(hours) else "{:02}:{:02}".format(*divmod(int(60 * hours), 60))


def charts(run: Run, verdict: Verdict, colours: dict[str, str]) -> Iterator[Chart]:
    if "pacing" not in run.tables:
        return
    rows = run.table("segments").dropna(subset=["planned_spend"])
    shown = {name: colours[name] for name in verdict.lifts.index if name in colours}
    if rows["planned_spend"].any():
        yield _spend_so_far(rows, shown, verdict.incumbent)
    if (course := spend_across_days(run.scores)) is not None and course[1].any():
        yield _ahead_of_plan(*course, shown)


def _ahead_of_plan(spend: pd.DataFrame, plan: pd.Series, colours: dict[str, str]) -> Chart:
    marks = [reference_line(0, name="plan", dashed=True)]
    for name, colour in colours.items():
        ahead = (spend[name] - plan) / plan.iloc[-1]
        marks.append(Mark("line", range(len(plan)), ahead, colour, name=name))
    return Chart(
        "Spend across the days",
        "All budgets that span days, together. The plan spends each one evenly over its days.",
        Axis("test days gone", low=0, high=len(plan) - 1, step=1),
        Axis("ahead of the plan, of the budgets", format="percent"),
        marks,
    )


def _spend_so_far(rows: pd.DataFrame, colours: dict[str, str], incumbent: str) -> Chart:
    def so_far(strategy: str, column: str) -> np.ndarray:
        own = rows[rows["strategy"] == strategy]
        return np.bincount(own["segment"].astype(int) + 1, own[column], 25).cumsum()

    plan = so_far(incumbent, "planned_spend")
    marks = [Mark("line", range(25), plan / plan[-1], GREY, name="plan", dashed=True)]
    for name, colour in colours.items():
        marks.append(Mark("line", range(25), so_far(name, "spend") / plan[-1], colour, name=name))
    is_timed = (rows["dimension"] == HOUR).all()
    return Chart(
        "Spend against the plan",
        "All campaigns and periods together. The plan spends each budget in step with its "
        "campaign's traffic.",
        Axis("hour of the day" if is_timed else "24th of the period", low=0, high=24, step=1),
        Axis("of the budgets", low=0, format="percent"),
        marks,
    )
