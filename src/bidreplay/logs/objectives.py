"""Which campaigns buy revenue, and which conversions. Their targets decide."""

from collections.abc import Iterator

import pandas as pd

from bidreplay.errors import abridge
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.settings.columns import ORDER_VALUES, TARGETS
from bidreplay.settings.config import Config


def with_objectives(episodes: pd.DataFrame, config: Config) -> pd.DataFrame:
    """Return the scan's episodes with `buys_revenue`, which is the same throughout a campaign.

    A campaign may have changed its kind of target, so its test periods decide if it has any.
    """
    if config.campaigns.sets("target_roas"):  # it also outranks `campaigns.paths`
        ends = [f"{name}_{end}" for name in TARGETS for end in ("low", "high")]
        episodes = episodes.assign(**dict.fromkeys(ends, float("nan")))
        return episodes.assign(buys_revenue=config.campaigns.target_roas is not None)
    deciding = _deciding(episodes, config)
    with_roas = deciding["campaign"][deciding["target_roas_low"].notna()]
    return episodes.assign(buys_revenue=episodes["campaign"].isin(with_roas))


def has_other_target(episodes: pd.DataFrame) -> pd.Series:
    """Return which episodes have a target of another kind than their campaign's."""
    other = episodes["target_cpa_low"].where(episodes["buys_revenue"], episodes["target_roas_low"])
    return other.notna()


def objective_problems(episodes: pd.DataFrame, plan: ReadPlan) -> Iterator[str]:
    deciding = _deciding(episodes, plan.config)
    if len(both := deciding[has_other_target(deciding)]):
        first, names = both.iloc[0], abridge(both["campaign"].unique())
        if pd.notna(first.target_roas_low):
            yield (
                f"a campaign has a target CPA or a target ROAS, but {names} has both in period "
                f"{first.period}. Leave one empty (0 also means none); to ignore one for all "
                'campaigns, set log.columns.target_cpa or log.columns.target_roas to ""'
            )
        else:
            yield (
                f"campaign {names} has a target CPA in period {first.period}, and a target ROAS in "
                "another. Test them in separate runs, or give them two names with log.query"
            )
    revenue = episodes["campaign"][episodes["buys_revenue"]].unique()
    if len(revenue) and plan.roles.isdisjoint(ORDER_VALUES):
        yield (
            f"campaign {abridge(revenue)} has a target ROAS, but the log has no column "
            "conversion_value or predicted_value, so nothing says what a conversion is worth; name "
            "one in log.columns"
        )


def _deciding(episodes: pd.DataFrame, config: Config) -> pd.DataFrame:
    tested = episodes["period"].isin(config.periods.test)
    return episodes[tested | ~episodes["campaign"].isin(episodes["campaign"][tested])]
