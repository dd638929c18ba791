"""What the backtest of the control's rows predicts for an arm, in the metric of the live test."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bidreplay.analysis.ab_tests import RESULTS, RESULTS_PER_SPEND
from bidreplay.analysis.experiment.split import Split
from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.measures import Run
from bidreplay.analysis.scenarios import SCENARIO_COLUMNS
from bidreplay.method.inference.lift import Lift, log_widths
from bidreplay.settings.config import LOGGED


def metric_of(backtest: Run | None, strategy: str | None) -> str:
    """Return the metric that `ab_tests` names for the strategy."""
    if backtest is None or "ab_tests" not in backtest.manifest["tables"]:
        return RESULTS
    tests = backtest.table("ab_tests")
    return str(next(iter(tests["metric"][tests["strategy"] == strategy]), RESULTS))


def predicted_lift(backtest: Run, split: Split, arm: str, strategy: str, metric: str) -> Lift:
    """Return the prediction for the arm's own auctions, which are another sample than ours."""
    totals = Totals.of_run(backtest)
    scores = _as_results(totals.scores[totals.scores["strategy"].isin([strategy, LOGGED])], split)
    if metric == RESULTS_PER_SPEND:
        scores = _per_spend(scores, strategy)
    lift = totals.with_scores(scores).lift(strategy, LOGGED)
    if not -1 < lift.lift < np.inf:
        return lift

    control = split.rows_of(split.control)
    variance = control["predicted_squares"].sum() / (control["predicted"].sum() ** 2 or 1)
    variance *= 1 + split.shares[split.control] / split.shares[arm]
    widths = np.hypot(log_widths(lift), ndtri((1 + totals.confidence) / 2) * np.sqrt(variance))
    return lift.with_log_widths(widths)


def agrees(observed: Lift, predicted: Lift) -> bool | None:
    """Return whether the gap is within the two errors together. None if either has no interval."""
    if np.isnan([*observed[:3], *predicted[:3]]).any():
        return None
    lower, higher = sorted([observed, predicted])
    if not (lower.lift > -1 and higher.lift < np.inf):
        return lower.high >= higher.low
    gap = np.log1p(higher.lift) - np.log1p(lower.lift)
    return bool(gap <= np.hypot(log_widths(lower)[1], log_widths(higher)[0]))


def _value_columns(scores: pd.DataFrame) -> list[str]:
    return [name for name in ("value", *SCENARIO_COLUMNS) if name in scores]


def _as_results(scores: pd.DataFrame, split: Split) -> pd.DataFrame:
    """Return the scores with the penalty taken out of every value."""
    untargeted = split.campaigns[~split.has_target]
    results = (scores["value"] / scores["penalty"]).mask(
        scores["campaign"].isin(untargeted), scores["conversions"] * split.untargeted_worth
    )
    factors = (results / scores["value"].replace(0, np.nan)).fillna(1)
    return scores.assign(**{name: scores[name] * factors for name in _value_columns(scores)})


def _per_spend(scores: pd.DataFrame, strategy: str) -> pd.DataFrame:
    """Return the strategy's results at the logged spend, shared out to first order."""
    ours, theirs = (scores[scores["strategy"] == name] for name in (strategy, LOGGED))
    if not (ours["spend"].any() and theirs["spend"].any()):
        return scores
    extra = ours["spend"] / ours["spend"].sum() - theirs["spend"].to_numpy() / theirs["spend"].sum()
    factor = theirs["spend"].sum() / ours["spend"].sum()
    values = {
        name: factor * (ours[name] - extra * ours[name].sum()) for name in _value_columns(ours)
    }
    return pd.concat([ours.assign(**values), theirs])
