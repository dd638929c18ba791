"""Checks of campaigns that buy revenue: of their targets, and of their order values."""

from collections.abc import Iterator

import pandas as pd

from bidreplay.analysis.checks.base import Check, Status
from bidreplay.analysis.measures import column_or_null
from bidreplay.analysis.wording import after_noun, amount, counted
from bidreplay.errors import abridge

_LEAST_ORDERS = 20
_WIDEST_GAP = 10  # times, between typical orders; heavy tails alone hardly ever reach it
_USUAL_RATIOS = (1 / 30, 4)  # of the median order to the mean prediction; orders are skewed
_MOST_LEFT_OUT = 0.25  # of the observed revenue


def roas_targets(like_percentages: pd.Series) -> Check:
    """`like_percentages` says of each campaign with a target ROAS whether it seems to be one."""
    name, suspects = "roas_targets", like_percentages.index[like_percentages]
    if not len(suspects):
        return Check(name, "passed", ["no target ROAS looks like a percentage without its sign"])
    problem = (
        f"the target ROAS of {counted(len(suspects), 'campaign')} is out of reach, "
        f"and looks like a percentage: {abridge(suspects, 5)}. Write 400% as 4 or with its sign, "
        "or set log.scale = { target_roas = 0.01 }"
    )
    return Check(name, _status(len(suspects), len(like_percentages)), [problem])


def order_values(episodes: pd.DataFrame) -> Iterator[Check]:
    """Yield the check of order values, if any campaign buys revenue."""
    name, episodes = "order_values", episodes[column_or_null(episodes, "orders").notna()]
    if episodes.empty:
        return
    campaigns, changed = episodes["campaign"].nunique(), _changed_orders(episodes)
    problems = [
        *_without_orders(episodes),
        *_far_from_predictions(episodes),
        *_huge_orders(episodes),
    ]
    problems += _extreme_predictions(episodes)
    if len(changed):
        problems.insert(
            0,
            f"in {counted(len(changed), 'campaign')}, the median order of a test "
            f"period is over {_WIDEST_GAP} times above or below calibration's: "
            f"{abridge(changed, 5)}. The feed of order values may have broken, or changed unit",
        )
    passed = "order values are steady between periods, and no huge order dominates them"
    yield Check.of(name, problems, _status(len(changed), campaigns), passed)


def _status(faulty: int, campaigns: int) -> Status:
    return "failed" if faulty >= campaigns / 2 else "warned"


def _changed_orders(episodes: pd.DataFrame) -> list[str]:
    enough = episodes[episodes["orders"] >= _LEAST_ORDERS]
    past, tested = (enough[enough["role"] == role] for role in ("calibrate", "test"))
    usual = past.groupby("campaign")["median_order"].median().reindex(tested["campaign"]).to_numpy()
    now = tested["median_order"]
    return list(
        tested["campaign"][(now > _WIDEST_GAP * usual) | (usual > _WIDEST_GAP * now)].unique()
    )


def _without_orders(episodes: pd.DataFrame) -> Iterator[str]:
    columns = ["orders", "conversions", "observed_revenue"]
    totals = episodes.groupby("campaign")[columns].sum()
    unvalued = (totals["orders"] == 0) & (totals["conversions"] > 0)
    if not totals["orders"].any():
        yield (
            "no conversion has a conversion_value, so predicted_value is taken as the true order "
            "value. Revenue and ROAS are only as right as that prediction"
        )
    elif len(names := totals.index[unvalued]):
        yield (
            f"{counted(len(names), 'campaign has', 'campaigns have')} conversions but no "
            f"conversion_value, so order values there rest on predictions and on the other "
            f"campaigns: {abridge(names, 5)}"
        )
    if len(names := totals.index[(totals["orders"] > 0) & (totals["observed_revenue"] == 0)]):
        yield (
            f"every order of {after_noun('campaign', abridge(names, 5))} is worth 0. "
            "If 0 stands for a value that "
            "is not known, set log.nulls.conversion_value = [0]"
        )
    tested = episodes[(episodes["role"] == "test") & episodes["mean_predicted_value"].isna()]
    known = episodes["campaign"][(episodes["role"] == "calibrate") & episodes["mean_order"].notna()]
    if len(names := tested["campaign"][~tested["campaign"].isin(known)].unique()):
        yield (
            f"{counted(len(names), 'campaign has', 'campaigns have')} no predicted_value and no "
            "order in calibration, so bidders were told the mean order of the test period, or else "
            f"the other campaigns': {abridge(names, 5)}"
        )


def _far_from_predictions(episodes: pd.DataFrame) -> Iterator[str]:
    predicted = episodes[episodes["mean_predicted_value"].notna()]
    ratios = predicted["median_order"] / predicted["mean_predicted_value"]
    if predicted["orders"].sum() >= _LEAST_ORDERS and ratios.notna().any():
        ratio = ratios.median()
        if not _USUAL_RATIOS[0] < ratio < _USUAL_RATIOS[1]:
            yield (
                f"a typical order is {ratio:.3g} times the mean predicted_value. If that column is "
                "in another unit, or is already multiplied by pcvr, correct it with log.scale or "
                "log.query: it is the revenue expected if the auction converts"
            )


def _extreme_predictions(episodes: pd.DataFrame) -> Iterator[str]:
    multiples = episodes["largest_predicted_value"] / episodes["mean_predicted_value"]
    if len(extreme := episodes[multiples > episodes["rows"]]):
        yield (
            "one auction's predicted_value is more than all others of its period together, in "
            f"{after_noun('campaign', abridge(extreme['campaign'].unique(), 5))}. "
            "Bidders are given it as it is"
        )


def _huge_orders(episodes: pd.DataFrame) -> Iterator[str]:
    tested = episodes[episodes["counted_revenue"].notna()]
    left_out = (
        (tested["observed_revenue"] - tested["counted_revenue"]).groupby(tested["campaign"]).sum()
    )
    observed = tested["observed_revenue"].sum()
    if left_out.sum() > _MOST_LEFT_OUT * observed:
        yield (
            f"a few huge orders hold {left_out.sum() / observed:.0%} of the {amount(observed)} of "
            f"revenue that the test periods show, most of all in "
            f"{after_noun('campaign', left_out.idxmax())}. "
            "Each counts as an average large order, so that luck or a typing error decides nothing"
        )
