"""Figures of delayed feedback: how late conversions come, and how complete each day is."""

from collections.abc import Iterator

from bidreplay.identifiers import oldest_first
from bidreplay.report.charts import INK, MOST_PERIODS, Axis, Chart, Mark, bars
from bidreplay.results.runs import Run

_SHARE = Axis(low=0, high=1.02, format="percent")


def charts(run: Run) -> Iterator[Chart]:
    if "delays" not in run.tables:
        return
    yield Chart(
        "Delay",
        "The share of conversions that come within so many hours of the auction.",
        Axis("hours", low=0),
        _SHARE,
        [Mark("line", run.delays["hours"], run.delays["share"], INK)],
    )
    episodes, as_of = run.episodes, run.manifest["as_of"][:16].replace("T", " ")
    sums = (
        episodes.assign(shown=episodes["maturity"] * episodes["rows"])
        .groupby("period")[["shown", "rows"]]
        .sum()
    )
    periods = oldest_first(sums.index)[-MOST_PERIODS:]
    yield Chart(
        "How complete each day is",
        f"The share of its conversions that had come by {as_of} UTC. The rates allow for it.",
        Axis("period", names=periods),
        _SHARE,
        [bars(range(len(periods)), (sums["shown"] / sums["rows"])[periods], INK)],
    )
