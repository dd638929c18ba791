"""The large numbers and the figures of a live test."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bidreplay.analysis.experiment.verdict import metric_words
from bidreplay.analysis.wording import change, change_span, number
from bidreplay.report.charts import (
    COLOURS,
    Axis,
    Chart,
    Mark,
    interval_band,
    line_with_dots,
    reference_line,
)
from bidreplay.report.meeting import Tile
from bidreplay.results.runs import Run


def tiles(run: Run) -> Iterator[Tile]:
    """Yield the numbers of the leading arm."""
    arm = run.experiment.sort_values("lift", ascending=False, kind="stable").iloc[0]
    label = f"Lift in {metric_words(arm.metric)} of {arm.arm} over {arm.control}"
    yield Tile(label, change(arm.lift), _interval(arm.lift_low, arm.lift_high))
    if pd.notna(arm.predicted):
        note = _interval(arm.predicted_low, arm.predicted_high)
        if pd.notna(arm.agrees):
            note += "; it agrees" if arm.agrees else "; it does not agree"
        yield Tile("Backtest", change(arm.predicted), note)
    yield Tile("Spend", change(arm.spend_lift), f"{number(arm.delivery, '.0%')} of its budgets")
    yield Tile("CPA", change(arm.cpa_lift), f"conversions {change(arm.conversions_lift)}")


def _interval(low: float, high: float) -> str:
    return "no interval" if np.isnan(low) else f"interval {change_span(low, high)}"


def charts(run: Run) -> Iterator[Chart]:
    for arm in run.experiment.itertuples():
        yield _looks(run.looks[run.looks["arm"] == arm.arm], arm)


def _looks(looks: pd.DataFrame, arm: Any) -> Chart:
    # The first days' intervals are so wide that they would flatten the rest.
    last = np.array(
        [0, arm.lift, arm.lift_low, arm.lift_high, arm.predicted_low, arm.predicted_high]
    )
    bottom, top = last[np.isfinite(last)].min(), last[np.isfinite(last)].max()
    room, days = (top - bottom or 0.1) / 2, range(len(looks))
    marks = [
        reference_line(0),
        *interval_band(days, looks["lift_low"], looks["lift_high"], COLOURS[0]),
        *line_with_dots(days, looks["lift"], COLOURS[0], "observed"),
    ]
    if np.isfinite(arm.predicted):
        marks.append(
            reference_line(arm.predicted, COLOURS[1], "predicted by the backtest", dashed=True)
        )
        low, high = arm.predicted_low, arm.predicted_high
        marks.append(Mark("boxes", -np.inf, low, COLOURS[1], np.inf, high, opacity=0.12))
    return Chart(
        f"The lift of {arm.arm}, day by day",
        "Each point is the lift over all days so far. Its interval holds on all days at once, so "
        "the test can stop as soon as one leaves 0.",
        Axis("day", names=list(looks["period"])),
        Axis(
            f"change in {metric_words(arm.metric)}",
            low=max(bottom - room, -1.05),
            high=top + room,
            format="percent",
        ),
        marks,
    )
