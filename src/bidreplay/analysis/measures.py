"""Per-campaign measures of a `scores` table, shared by the summary, the gates and the report."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from bidreplay.episodes.constraints import ALL_SPENT
from bidreplay.method.calibration.design import Trial
from bidreplay.settings.columns import PCVR

FAR_OVER_TARGET = 0.05
_STANDARD_ERRORS = 2  # that a campaign's result must be off by, to count as beyond its noise
_AMOUNTS = ("score", "ceiling", "budget", "spend", "worth", "conversions", "revenue")
_AMOUNTS_AND_ERRORS = (*_AMOUNTS, "conversions_error", "revenue_error")
_VARIED = ("share", "budget_factor", "target_factor", *Trial._fields)
_WINDOW_KEYS = ("strategy", "campaign", "window", *_VARIED)


class Run(Protocol):
    """The part of a run that analysis reads, whether or not the run is stored."""

    @property
    def manifest(self) -> dict[str, Any]: ...

    def table(self, name: str) -> pd.DataFrame: ...


def campaign_ratios(scores: pd.DataFrame) -> pd.DataFrame:
    """Return each strategy's mean score as a ratio to that of `true`, for each campaign.

    Campaigns in which `true` scored 0 are left out.
    """
    means = _mean_scores(scores)
    return _divide(means, means["true"])


def campaign_shares(scores: pd.DataFrame) -> pd.DataFrame:
    """Return each strategy's mean score as a share of the hindsight oracle's, by campaign."""
    return _divide(_mean_scores(scores), scores.groupby("campaign")["ceiling"].mean())


def column_or_null(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of numbers that a run of an earlier release may lack."""
    return table[name].astype(float) if name in table else pd.Series(float("nan"), table.index)


def buys_revenue(scores: pd.DataFrame) -> pd.Series:
    return column_or_null(scores, "revenue").notna()


def window_codes(scores: pd.DataFrame) -> np.ndarray | None:
    """Return a code for each strategy's rows of one window, or None if no window has two days."""
    if "window" not in scores or (scores["window"] == scores["period"]).all():
        return None
    keys = [key for key in _WINDOW_KEYS if key in scores]
    return scores.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()


def evenly_over_windows(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the scores with each day's amounts replaced by the means of its window.

    A day may miss the target, or beat the oracle, because another day makes up for it.
    """
    if (windows := window_codes(scores)) is None:
        return scores
    amounts = scores[[name for name in _AMOUNTS_AND_ERRORS if name in scores]].astype(float)
    return scores.assign(**amounts.groupby(windows).transform("mean"))


def budget_binds(spend: Any, budget: Any) -> Any:
    return spend >= ALL_SPENT * budget


def allowed_spend(scores: pd.DataFrame, with_noise: bool = False) -> pd.Series:
    """Return the spend at which each episode would just meet its target. NaN if it has none.

    `with_noise` takes the most conversions or revenue that its noise allows.
    """

    def at_targets(conversions: str, revenue: str) -> pd.Series:
        by_cpa = column_or_null(scores, conversions) * column_or_null(scores, "target_cpa")
        return by_cpa.fillna(
            column_or_null(scores, revenue) / column_or_null(scores, "target_roas")
        )

    worth = column_or_null(scores, "worth").fillna(at_targets("conversions", "revenue"))
    errors = at_targets("conversions_error", "revenue_error").fillna(0)
    return worth + noise_margin(errors) if with_noise else worth


def over_target(scores: pd.DataFrame, tolerance: float, with_noise: bool = False) -> pd.Series:
    """Return whether each episode's window spent more than its target allows, by this share."""
    scores = evenly_over_windows(scores)
    return scores["spend"] > (1 + tolerance + 1e-12) * allowed_spend(scores, with_noise)


def noise_margin(standard_errors: Any) -> Any:
    return _STANDARD_ERRORS * standard_errors


def clearly_over_target(scores: pd.DataFrame, tolerance: float) -> pd.Series:
    """Return `over_target`, for the best result that each episode's noise allows."""
    return over_target(scores, tolerance, with_noise=True)


def target_words(scores: pd.DataFrame) -> str:
    """Return what the campaigns' targets are on: CPA, ROAS, or CPA or ROAS."""
    revenue = buys_revenue(scores)
    return "ROAS" if revenue.all() else "CPA or ROAS" if revenue.any() else "CPA"


def is_won_only(episodes: pd.DataFrame) -> bool:
    """Return whether most of the tested rows are in episodes that show no lost auction."""
    tested = episodes[episodes["role"] == "test"]
    if "logged_wins" not in tested:
        return False
    return bool(
        tested["rows"][tested["logged_wins"] == tested["rows"]].sum() > tested["rows"].sum() / 2
    )


def auction_counts(episodes: pd.DataFrame) -> pd.Series:
    """Return the auctions that each episode's rows stand for. Older runs have only the rows."""
    return episodes.get("auctions", episodes["rows"]).fillna(episodes["rows"])


def design_effect(episodes: pd.DataFrame) -> float:
    """Return the variance of these episodes' conversions over their mean: 1 with no weights."""
    predicted = episodes["predicted_conversions"].fillna(0)
    if "design_effect" not in episodes or not predicted.any():
        return 1.0
    return float((episodes["design_effect"].fillna(1) * predicted).sum() / predicted.sum())


def _mean_scores(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.groupby(["campaign", "strategy"])["score"].mean().unstack()


def _divide(means: pd.DataFrame, baseline: pd.Series) -> pd.DataFrame:
    return means[baseline > 0].div(baseline[baseline > 0], axis=0)


def of_model(table: pd.DataFrame, model: str = PCVR) -> pd.DataFrame:
    """Return one prediction model's rows of a table that names the model if there are more."""
    if "model" not in table:
        return table if model == PCVR else table[:0]
    return table[table["model"] == model]
