"""Gates: the limits that decide whether a night or a pull request needs a person's attention."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bidreplay.analysis.gates import conversions, decision, drops
from bidreplay.analysis.gates.delivery import delivery
from bidreplay.analysis.gates.rows import Row, judged
from bidreplay.analysis.measures import (
    Run,
    allowed_spend,
    auction_counts,
    buys_revenue,
    campaign_ratios,
    campaign_shares,
    clearly_over_target,
    evenly_over_windows,
    of_model,
    target_words,
)
from bidreplay.analysis.wording import change
from bidreplay.bidders.lineup import Lineup, choose_incumbent
from bidreplay.errors import InputError, suggest
from bidreplay.settings.config import Config, Gates

# These judge the data, so they are also checks of the verdict. The rest judge a bidder.
DATA_GATES = (*conversions.GATES, "max_row_change", "max_pcvr_shift")


def check_strategies(config: Config, lineup: Lineup) -> None:
    names, gates = lineup.names, config.gates
    problems = [
        f"gates.{gate}: {name!r} is not in evaluation.strategies; {suggest(name, names)}"
        for gate in ("min_lift", "min_ratio", "min_share_of_ceiling", "no_drop", "max_over_target")
        for name in getattr(gates, gate)
        if name not in names
    ]
    incumbent = choose_incumbent(config.evaluation.incumbent, lineup.contenders)
    if incumbent in gates.min_lift:
        problems.append(
            f"gates.min_lift: {incumbent!r} is the incumbent, so its lift is always 0. Name the "
            "strategy to compare it with in evaluation.incumbent"
        )
    if problems:
        raise InputError(*problems)


def refuse_if_none_was_judged(gates: pd.DataFrame) -> None:
    """A job whose gates were all skipped could never fail."""
    if (gates["status"] == "skipped").all():
        raise InputError(
            *(f"gates.{row.gate} can't be judged: {row.detail}" for row in gates.itertuples())
        )


def judge(run: Run, earlier: Sequence[Run], gates: Gates) -> Iterator[Row]:
    """Yield a row of `gates` for each that is set, but `valid`. `earlier` is oldest first."""
    if gates.delivery:
        yield delivery(run, *gates.delivery)
    for name, floor in gates.min_lift.items():
        yield decision.min_lift(run, name, floor)
    scores = run.table("scores")
    ratios = campaign_ratios(scores)
    for name, floor in gates.min_ratio.items():
        yield _floor("min_ratio", name, "the ratio", ratios[name], floor)
    for name, floor in gates.min_share_of_ceiling.items():
        shares = campaign_shares(scores)[name]
        yield _floor("min_share_of_ceiling", name, "the share of the ceiling", shares, floor)
    for name in gates.no_drop:
        yield drops.no_drop(name, ratios[name], drops.baseline(name, earlier, gates))
    if gates.max_conversion_gap is not None:
        yield conversions.overall(run.table("episodes"), gates.max_conversion_gap)
    if gates.max_campaign_conversion_gap is not None:
        yield conversions.by_campaign(
            run.table("episodes"), scores, gates.max_campaign_conversion_gap
        )
    if gates.max_coverage_shortfall is not None:
        coverage = run.table("coverage")
        calibrated = coverage[~coverage["uncalibrated"]]
        if "model" in coverage and len(calibrated):  # every model must keep the promise
            calibrated = of_model(
                calibrated, calibrated.groupby("model")["coverage"].mean().idxmin()
            )
        covered = calibrated.groupby("campaign")["coverage"].mean()
        floor = coverage["target"].iloc[0] - gates.max_coverage_shortfall
        yield _floor("max_coverage_shortfall", None, "mean coverage", covered, floor)
    for name, limit in gates.max_over_target.items():
        yield _over_target(name, scores[scores["strategy"] == name], limit, gates.cpa_tolerance)
    # A new sample rate changes the rows, but not the auctions that they stand for.
    by_auction = run.table("episodes").assign(rows=auction_counts)
    if gates.max_row_change is not None:
        yield _row_change(by_auction, gates.max_row_change)
    if gates.max_pcvr_shift is not None:
        yield _pcvr_shift(by_auction, gates.max_pcvr_shift)


def _floor(gate: str, strategy: str | None, what: str, values: pd.Series, floor: float) -> Row:
    mean = values.mean()
    detail = f"{what} is {mean:.3f}, and its floor is {floor:.3f}"
    return judged(gate, strategy, mean >= floor, mean, floor, detail, floor - values)


def _over_target(strategy: str, scores: pd.DataFrame, limit: float, tolerance: float) -> Row:
    scores = evenly_over_windows(scores)
    over = clearly_over_target(scores, tolerance)
    share = over.mean()
    limit_words = "their target CPA"
    if buys_revenue(scores).any():
        limit_words = f"the spend that their target {target_words(scores)} allows,"
    excess = ((scores["spend"] - allowed_spend(scores)) * over).groupby(scores["campaign"]).sum()
    detail = (
        f"{share:.0%} of campaigns are more than {tolerance:.0%} over {limit_words} "
        f"beyond their own noise; the limit is {limit:.0%}"
    )
    return judged("max_over_target", strategy, share <= limit, share, limit, detail, excess)


def _row_change(episodes: pd.DataFrame, limit: float) -> Row:
    days = episodes.groupby("role")["period"].nunique()
    rows = episodes.pivot_table("rows", "campaign", "role", "sum", fill_value=0) / days
    tonight, usual = rows["test"].sum(), rows["calibrate"].sum()
    gap = tonight / usual - 1
    detail = (
        f"{tonight:,.0f} rows is {change(gap, decimals=0)} against {usual:,.0f} on a "
        f"calibration day, and the limit is ±{limit:.0%}"
    )
    moved = np.sign(gap) * (rows["test"] - rows["calibrate"])
    return judged("max_row_change", None, abs(gap) <= limit, gap, limit, detail, moved)


def _pcvr_shift(episodes: pd.DataFrame, limit: float) -> Row:
    compared = episodes.dropna(subset=["pcvr_shift"]).set_index("campaign")
    moved = compared["pcvr_shift"] * compared["rows"]
    shift = moved.sum() / compared["rows"].sum() if len(compared) else np.nan
    detail = (
        f"the distribution of pcvr is {shift:.3f} from the calibration days', and the limit is "
        f"{limit:.3f}"
    )
    return judged("max_pcvr_shift", None, shift <= limit, shift, limit, detail, moved)
