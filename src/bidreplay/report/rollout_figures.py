"""Figures of a rollout: value and revenue as more campaigns switch."""

from collections.abc import Iterator

import pandas as pd

from bidreplay.report.charts import (
    COLOURS,
    Axis,
    Chart,
    Mark,
    interval_band,
    line_with_dots,
    reference_line,
)
from bidreplay.results.runs import Run

_AXES = (
    Axis("campaigns that have switched", low=0, high=1.03, format="percent"),
    Axis("change", format="percent"),
)


def charts(run: Run) -> Iterator[Chart]:
    for strategy, points in run.rollout.groupby("strategy", sort=False):
        values = [reference_line(0)]
        for group, colour in zip(("adopters", "others", "all"), COLOURS, strict=False):
            values += _curve(points[points["group"] == group], "lift", colour, group)
        if pd.notna(replay_lift := points["replay_lift"].iloc[0]):
            values.append(reference_line(replay_lift, name="replay", dashed=True))
        caption = "Against the same campaigns with nobody switched. Bands are intervals."
        yield Chart(f"Value with {strategy}", caption, *_AXES, values)
        revenue = [
            reference_line(0),
            *_curve(points[points["group"] == "all"], "spend_lift", COLOURS[2]),
        ]
        caption = "What the log's campaigns pay in all."
        yield Chart(f"The platform's revenue with {strategy}", caption, *_AXES, revenue)


def _curve(points: pd.DataFrame, column: str, colour: str, name: str = "") -> list[Mark]:
    low, high = (
        points[f"{column}_{end}"].astype(float).where(~points["too_few_campaigns"])
        for end in ("low", "high")
    )
    return [
        *interval_band(points["share"], low, high, colour),
        *line_with_dots(points["share"], points[column], colour, name),
    ]
