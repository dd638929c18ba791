"""Per-campaign measures of a `scores` table, shared by the summary, the gates and the report."""

from typing import Any, Protocol

import pandas as pd

FAR_OVER_TARGET = 0.05


class Run(Protocol):
    """What analysis asks of a run, stored or not."""

    @property
    def manifest(self) -> dict[str, Any]: ...

    def table(self, name: str) -> pd.DataFrame: ...


def campaign_ratios(scores: pd.DataFrame) -> pd.DataFrame:
    """Mean score over that of `true`, by campaign and strategy. Leaves out a `true` of 0."""
    means = _mean_scores(scores)
    return _divide(means, means["true"])


def campaign_shares(scores: pd.DataFrame) -> pd.DataFrame:
    """The same over the ceiling."""
    return _divide(_mean_scores(scores), scores.groupby("campaign")["ceiling"].mean())


def over_target(scores: pd.DataFrame, tolerance: float) -> pd.Series:
    """Whether each episode's CPA is above its target by more than that share."""
    return scores["spend"] > (1 + tolerance + 1e-12) * scores["target_cpa"] * scores["conversions"]


def is_won_only(episodes: pd.DataFrame) -> bool:
    """Whether most of the tested rows are in episodes that show no lost auction."""
    tested = episodes[episodes["role"] == "test"]
    if "logged_wins" not in tested:
        return False
    return bool(
        tested["rows"][tested["logged_wins"] == tested["rows"]].sum() > tested["rows"].sum() / 2
    )


def _mean_scores(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.groupby(["campaign", "strategy"])["score"].mean().unstack()


def _divide(means: pd.DataFrame, yardstick: pd.Series) -> pd.DataFrame:
    return means[yardstick > 0].div(yardstick[yardstick > 0], axis=0)
