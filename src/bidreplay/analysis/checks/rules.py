"""Checks that the challengers play by the rules that bound the logged bidder."""

from collections.abc import Collection, Iterator

import pandas as pd

from bidreplay.analysis.checks.base import Check, untestable
from bidreplay.analysis.measures import Run, auction_counts
from bidreplay.analysis.wording import after_noun, counted
from bidreplay.errors import abridge
from bidreplay.logs.columns import way_out
from bidreplay.settings.columns import CAPS, WEIGHTS
from bidreplay.settings.config import Config

_FEW_BIDS = 0.01  # a share that a rule's late arrival at the bidder may explain
_MOST_OVER_CAP = 0.05
_MOST_PLACEHOLDER_ROWS = 0.01  # as a share of all rows
_LEAST_KNOWN = 0.5  # of the wins have a user
_FAR_UNDER_CAP = 0.005  # the highest bid's share of a cap in another unit


def rule_checks(run: Run, config: Config, columns: Collection[str]) -> Iterator[Check]:
    """Yield the checks. `columns` are those that the run read, in the log or the campaign table."""
    tested = run.table("episodes").query("role == 'test'")
    caps = [name for name in CAPS if name in columns or config.campaigns.sets(name)]
    if caps and tested["logged_bids"].any():
        yield _declared_caps(tested, caps, config, columns)
    if config.replays_logged_bids:
        passed = (
            "the logged bids show no trace of a pause, a block list or a cap that is undeclared"
        )
        traces = [*_missing_bids(tested, config, columns), *_apparent_caps(tested)]
        yield Check.of("undeclared_rules", traces, "warned", passed)
        if "exploration" not in columns and not config.evaluation.reproduces_log:
            yield untestable(
                "undeclared_exploration",
                "the logged bidder is taken not to have explored. If it did, a challenger gains "
                "the cost of that by dropping it. Log the factor in the column exploration, or "
                "test it with evaluation.reproduces_log",
            )
    yield _repeat_exposures(run, config, columns)


def _declared_caps(
    tested: pd.DataFrame, caps: list[str], config: Config, columns: Collection[str]
) -> Check:
    name, share = "declared_caps", tested["bids_over_cap"].sum() / tested["logged_bids"].sum()
    if (closest := tested["highest_share_of_cap"].astype(float).max()) < _FAR_UNDER_CAP:
        problem = (
            f"every cap on bids is at least {1 / closest:,.0f} times the logged bids, so none "
            "binds. If the caps are in another unit, set log.scale.max_bid or log.scale.max_cpc"
        )
        return Check(name, "warned", [problem])
    if share <= _FEW_BIDS:
        return Check(name, "passed", [f"the logged bids keep to {' and '.join(caps)}"])
    campaigns = tested["campaign"][tested["bids_over_cap"] > 0].unique()
    problem = (
        f"{share:.0%} of the logged bids break {' or '.join(caps)}, in campaign "
        f"{abridge(campaigns, 3)}, so the replay holds every strategy to a rule that the logged "
        "bidder did not have. Check the unit, and that a frequency cap is for one period"
    )
    if read := [cap for cap in caps if cap in columns]:
        problem += f". {way_out(read[0])}"
    fails = share > _MOST_OVER_CAP and config.replays_logged_bids
    return Check(name, "failed" if fails else "warned", [problem])


def _missing_bids(tested: pd.DataFrame, config: Config, columns: Collection[str]) -> Iterator[str]:
    share = tested["unexplained_no_bids"].sum() / auction_counts(tested).sum()
    found = f"{share:.0%} of the auctions have no logged bid, although money was left"
    if share > _FEW_BIDS and "eligible" not in columns:
        yield (
            f"{found}. That may be a pause, a block list, a frequency cap or a throttle, so the "
            "intervals cover each. To narrow them, add the column eligible, or user and "
            "frequency_cap"
        )
    elif share > _FEW_BIDS and not config.evaluation.reproduces_log:
        yield (
            f"{found}. They are eligible, so challengers may buy them. If a frequency cap stopped "
            "those bids, add user and frequency_cap; evaluation.reproduces_log would tell"
        )


def _apparent_caps(tested: pd.DataFrame) -> Iterator[str]:
    for cap, trace in (
        ("max_bid", "many logged bids are at one highest value"),
        ("frequency_cap", "users get no bid after so many wins"),
    ):
        if len(capped := tested.dropna(subset=[f"apparent_{cap}"])):
            first, count = capped.iloc[0], capped["campaign"].nunique()
            yield (
                f"in {counted(count, 'campaign')}, {trace}, such as "
                f"{first[f'apparent_{cap}']:.4g} in {after_noun('campaign', first.campaign)}. "
                "That looks like a "
                f"cap, so the intervals cover it. To narrow them, declare it as {cap}"
            )


def _repeat_exposures(run: Run, config: Config, columns: Collection[str]) -> Check:
    name = "repeat_exposures"
    if reason := _why_not_measured(run, config, columns):
        return untestable(
            name,
            "a win is taken to convert as well however often its user was won. With ad fatigue or "
            "last-touch attribution, that flatters a strategy that buys more. " + reason,
        )
    episodes = run.table("episodes").query("role == 'test'")
    share = episodes["placeholder_user_rows"].sum() / episodes["rows"].sum()
    if share > _MOST_PLACEHOLDER_ROWS:
        problem = (
            f"one user has {share:.0%} of the rows, far more than any other. If that id stands for "
            "unknown users, they pass for one person who is won very often, and the lift is "
            "wrong. List it in log.nulls.user"
        )
        return Check(name, "warned", [problem])
    most = run.table("frequency_curve").iloc[-1]
    found = (
        f"a user who is won {most.wins:.0f} times brings {most.conversions:.1f} times the "
        f"conversions of a like user who is won once ({most.conversions_low:.1f} to "
        f"{most.conversions_high:.1f})"
    )
    scored = "each strategy is scored by its own wins on each user"
    return Check(name, "passed", [found, scored])


def _why_not_measured(run: Run, config: Config, columns: Collection[str]) -> str | None:
    """Return why the worth of repeat exposures is not known, or None if it was measured."""
    if "frequency_curve" in run.manifest["tables"]:
        if len(run.table("frequency_curve")) == 1:
            return "Too few known users were won twice to measure it"
        scores = run.table("scores" if "scores" in run.manifest["tables"] else "rollout_scores")
        if "reach" in scores:
            known = (scores["reach"] * scores["frequency"].astype(float)).sum()
            if known < _LEAST_KNOWN * scores["wins"].sum():
                return "It is measured only for known users, and most wins are of unknown ones"
        return None
    if "user" not in columns:
        return "Add the column user to measure it"
    if config.evaluation.truth != "modelled":
        return 'Set evaluation.truth = "modelled" to measure it'
    if config.model.features:
        return "It is not measured with model.features"
    if any(name in columns for name in WEIGHTS):
        return "It can't be measured on a sample of the rows, which hides a user's other wins"
    if config.auction.rule == "ecpm":
        return "It can't be measured under ecpm, where only clicks have labels"
    return "It can't be measured unless the log says which auctions were won"
