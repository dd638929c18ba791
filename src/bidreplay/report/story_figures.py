"""The figures of late conversions, and of a rollout."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from bidreplay.identifiers import oldest_first
from bidreplay.report.canvas import COLOURS, GREY, MOST_PERIODS, Picture, label_positions, render
from bidreplay.results.runs import Run


def late_labels(run: Run) -> Iterator[Picture]:
    if "delays" in run.tables:
        caption = "The share of conversions that come within so many hours of the auction."
        yield Picture("Delay", caption, render(partial(_delays, run.delays)))
        as_of = run.manifest["as_of"][:16].replace("T", " ")
        caption = f"The share of its conversions that had come by {as_of} UTC."
        yield Picture(
            "How complete each day is",
            f"{caption} The rates allow for it.",
            render(partial(_days, run.episodes)),
        )


def _delays(delays: pd.DataFrame, axes: Axes) -> None:
    axes.plot(delays["hours"], delays["share"], color=COLOURS[0])
    axes.set(xlabel="hours", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _days(episodes: pd.DataFrame, axes: Axes) -> None:
    sums = (
        episodes.assign(shown=episodes["maturity"] * episodes["rows"])
        .groupby("period")[["shown", "rows"]]
        .sum()
    )
    periods = oldest_first(sums.index)[-MOST_PERIODS:]
    axes.bar(range(len(periods)), (sums["shown"] / sums["rows"])[periods], 0.6, color=COLOURS[0])
    axes.set(ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label_positions(axes, periods, "period")


def rollout(run: Run) -> Iterator[Picture]:
    for strategy, own in run.rollout.groupby("strategy", sort=False):
        caption = "Against the same campaigns with nobody switched. Bands are intervals."
        yield Picture(f"Value with {strategy}", caption, render(partial(_values, own)))
        caption = "What the log's campaigns pay in all."
        yield Picture(
            f"The platform's revenue with {strategy}", caption, render(partial(_revenue, own))
        )


def _curve(axes: Axes, own: pd.DataFrame, column: str, colour: str, label: str | None) -> None:
    axes.plot(own["share"], own[column], "o-", markersize=4, color=colour, label=label)
    low, high = (
        own[f"{column}_{end}"].astype(float).where(~own["too_few_campaigns"])
        for end in ("low", "high")
    )
    axes.fill_between(own["share"], low, high, color=colour, alpha=0.15, linewidth=0)
    axes.vlines(own["share"], low, high, color=colour, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=1)
    axes.set(xlim=(0, 1.03), xlabel="campaigns that have switched", ylabel="change")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _values(table: pd.DataFrame, axes: Axes) -> None:
    for group, colour in zip(("adopters", "others", "all"), COLOURS, strict=False):
        _curve(axes, table[table["group"] == group], "lift", colour, group)
    if pd.notna(alone := table["replay_lift"].iloc[0]):
        axes.axhline(alone, color=GREY, linestyle="--", label="replay")


def _revenue(table: pd.DataFrame, axes: Axes) -> None:
    _curve(axes, table[table["group"] == "all"], "spend_lift", COLOURS[2], None)
