"""Figures of the paper's measures. Their size does not depend on the number of campaigns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bidreplay.analysis.measures import of_model
from bidreplay.analysis.paper import asks_for_papers_bidder, asks_for_upper_bound
from bidreplay.identifiers import natural_key
from bidreplay.report.charts import (
    GREY,
    INK,
    MOST_PERIODS,
    SAND,
    Axis,
    Chart,
    Mark,
    bars,
    line_with_dots,
    reference_line,
    sideways,
    whiskers,
)
from bidreplay.report.layout import cell_labels, cost_word
from bidreplay.results.runs import Run


def charts(run: Run, colours: dict[str, str]) -> Iterator[Chart]:
    shown_note = ""
    if len(colours) < len(run.league):
        shown_note = f" {len(colours)} of the {len(run.league)} strategies are shown."
    config = run.manifest["config"]
    if asks_for_papers_bidder(config):
        yield _ratios(run, colours, shown_note)
    yield _shares(run, colours, shown_note)
    if asks_for_upper_bound(config):
        yield _coverage(run)
    yield _calibration(run)
    yield _cost_against_target(run, colours, shown_note)
    if "traces" in run.tables:
        yield _pacing(run, colours, shown_note)


def with_intervals(
    table: pd.DataFrame, measure: str, labels: pd.Series, colours: dict[str, str]
) -> tuple[list[str], list[Mark]]:
    """Return the last labels, and each strategy's measure with its interval at each of them."""
    kept, marks = list(labels.unique())[-MOST_PERIODS:], []
    positions = labels.map({label: at for at, label in enumerate(kept)})
    table = table.assign(position=positions).dropna(subset=["position"])
    rivals = [name for name in colours if name != "true"]
    for index, name in enumerate(rivals):
        points = table[table["strategy"] == name]
        ends = points[[f"{measure}_low", measure, f"{measure}_high"]].astype(float)
        low, middle, high = ends.where(np.isfinite(ends)).to_numpy().T
        x = points["position"] + (index - (len(rivals) - 1) / 2) * min(0.12, 0.7 / len(rivals))
        marks += [
            whiskers(x, low, high, colours[name]),
            Mark("dots", x, middle, colours[name], name=name),
        ]
        if measure == "lift":
            marks.append(Mark("line", x, middle, colours[name]))
    return kept, marks


def _ratios(run: Run, colours: dict[str, str], shown_note: str) -> Chart:
    periods, marks = with_intervals(run.ratios, "ratio", cell_labels(run.ratios), colours)
    return Chart(
        "Ratio by period",
        "Score over that of `true`: the mean over campaigns, and its interval." + shown_note,
        Axis("period", names=periods),
        Axis("ratio"),
        [reference_line(1, name="true"), *marks],
    )


def _shares(run: Run, colours: dict[str, str], shown_note: str) -> Chart:
    league = run.league.set_index("strategy").loc[list(colours)]
    shares = zip(league["share_of_ceiling"], colours.values(), strict=True)
    marks = [bars(place, share, colour) for place, (share, colour) in enumerate(shares)]
    marks.append(whiskers(range(len(league)), league["share_low"], league["share_high"], INK))
    return Chart(
        "Share of the ceiling",
        "Score over the hindsight oracle's, and its interval." + shown_note,
        Axis("share of the ceiling", low=0),
        Axis(names=list(colours)),
        sideways([*marks, reference_line(1)]),
    )


def _box_plot(place: int, values: pd.Series, tails: float, colour: str) -> list[Mark]:
    if not len(values):
        return []
    low, first, middle, third, high = np.quantile(values, [tails, 0.25, 0.5, 0.75, 1 - tails])
    return [
        whiskers(place, low, high, colour),
        bars(place, third, colour, bottom=first, opacity=0.35),
        Mark("line", [place - 0.3, place + 0.3], middle, colour),
    ]


def _coverage(run: Run) -> Chart:
    coverage = of_model(run.coverage).copy()
    marks = [reference_line(coverage["target"].iloc[0], SAND, dashed=True)]
    if run.manifest["config"]["calibration"]["guarantee"] == "marginal":
        coverage = coverage.drop(columns="horizon", errors="ignore")
    coverage["label"] = cell_labels(coverage)
    labels = sorted(coverage["label"].unique(), key=natural_key)[-MOST_PERIODS:]
    means = (
        coverage[~coverage["uncalibrated"]]
        .groupby(["label", "campaign"], as_index=False)["coverage"]
        .mean()
    )
    for place, label in enumerate(labels):
        marks += _box_plot(place, means["coverage"][means["label"] == label], 0, INK)
    return Chart(
        "Coverage",
        "The share of auctions whose true rate is within the bound. Boxes hold half of the "
        "campaigns and whiskers all; the dashed line is the target.",
        Axis("calibration rows" if "calibration_size" in coverage else "period", names=labels),
        Axis("coverage"),
        marks,
    )


def _calibration(run: Run) -> Chart:
    bins = of_model(run.bins)
    campaigns = pd.factorize(bins["campaign"])[0]
    number, rows, pcvr, true, adjustment = (
        bins[name].to_numpy() for name in ("bin", "rows", "mean_pcvr", "true_rate", "adjustment")
    )
    counts = pd.Series(number).groupby(campaigns).transform("max").to_numpy() + 1
    groups = int(min(np.median(counts), 20))
    group = ((number + 0.5) / counts * groups).astype(int)
    predicted = np.bincount(group, rows * pcvr, groups)
    predicted[predicted == 0] = np.nan
    percentiles, marks = 100 * (np.arange(groups) + 0.5) / groups, [reference_line(1)]
    for label, rates, colour in (
        ("true rate", np.nan_to_num(true), INK),
        ("upper bound", pcvr + adjustment, SAND),
    ):
        multiples = np.bincount(group, rows * rates, groups) / predicted
        marks += line_with_dots(percentiles, multiples, colour, label)
    return Chart(
        "Calibration by bin",
        "In calibration, with bins pooled over campaigns by their rank. A calibrated pcvr lies on "
        "the line at 1.",
        Axis("percentile of pcvr", low=0, high=100),
        Axis("multiple of pcvr"),
        marks,
    )


def _cost_against_target(run: Run, colours: dict[str, str], shown_note: str) -> Chart:
    scores = run._read("scores").select(["strategy", "cpa_over_target"]).to_pandas().dropna()
    cost, marks = cost_word(run), [reference_line(1, dashed=True)]
    for place, (name, colour) in enumerate(colours.items()):
        # On a log scale, free wins and spend with no conversions sit at the ends.
        values = scores["cpa_over_target"][scores["strategy"] == name].clip(0.01, 100)
        marks += _box_plot(place, values, 0.05, colour)
    return Chart(
        f"{cost[0].upper()}{cost[1:]} against target",
        "Boxes hold half of the episodes, and whiskers 90%. Right of the dashed line is over "
        "target." + shown_note,
        Axis(f"{cost} over target", format="multiple", is_log=True),
        Axis(names=list(colours)),
        sideways(marks),
    )


def _pacing(run: Run, colours: dict[str, str], shown_note: str) -> Chart:
    traces = run._read("traces")
    auctions, spend, remaining = (
        traces[name].to_numpy() for name in ("auctions", "spend", "remaining")
    )
    keys = traces.select(traces.column_names[: traces.column_names.index("tick")]).to_pandas()
    is_first = (keys != keys.shift()).any(axis=1).to_numpy()  # an episode may lack tick 0
    starts, episode = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    budgets = (spend + remaining)[starts]
    done = np.cumsum(auctions)
    progress = (done - (done - auctions)[starts][episode]) / np.add.reduceat(auctions, starts)[
        episode
    ]
    spent = 1 - remaining / np.where(budgets > 0, budgets, np.nan)[episode]
    # All episodes on one axis, two apart and each from its own zero, to interpolate them at once.
    places = np.insert(2 * episode + progress, starts, 2 * np.arange(len(starts)))
    spent = np.insert(spent, starts, 0)
    grid = np.linspace(0, 1, 41)
    strategies = traces["strategy"].take(starts).to_numpy()
    marks = [Mark("line", [0, 1], [0, 1], GREY, dashed=True)]
    for name, colour in colours.items():
        if len(episodes := np.flatnonzero((strategies == name) & (budgets > 0))):
            curves = np.interp(2 * episodes[:, None] + grid, places, spent)
            marks.append(Mark("line", grid, curves.mean(axis=0), colour, name=name))
    return Chart(
        "Pacing",
        "The mean share of the budget spent. The dashed line is even spending." + shown_note,
        Axis("of the auctions", low=0, high=1, format="percent"),
        Axis("of the budget", low=0, format="percent"),
        marks,
    )
