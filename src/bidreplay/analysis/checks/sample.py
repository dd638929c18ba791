"""Checks of whether the log is large enough for the intervals, and of how rates were estimated."""

import numpy as np

from bidreplay.analysis.checks.base import Check, untestable
from bidreplay.analysis.comparison import Comparison
from bidreplay.analysis.wording import counted
from bidreplay.method.inference import lift
from bidreplay.settings.scenarios import OF_BINNED_RATES


def campaign_count(values: np.ndarray) -> Check:
    """`values` has each campaign's value, summed over the strategies that are compared."""
    count, effective = int(np.count_nonzero(values)), lift.effective_campaigns(values)
    found = (
        f"{counted(count, 'campaign')}, with an effective sample size of "
        f"{effective:.1f} when weighted by value"
    )
    if not lift.too_few_campaigns(values):
        return Check("campaign_count", "passed", [f"the run has {found}"])
    problem = (
        "there are too few campaigns for a confidence interval that can be trusted. It needs "
        f"{lift.LEAST_CAMPAIGNS}, and an effective sample size of "
        f"{lift.LEAST_EFFECTIVE_CAMPAIGNS:.0f}. The run has {found}. Add campaigns"
    )
    return Check("campaign_count", "warned", [problem])


def day_to_day(periods: int) -> Check:
    name, tested = "day_to_day_variation", counted(periods, "test period", "test periods")
    if periods >= lift.LEAST_PERIODS:
        return Check(name, "passed", [f"the intervals include the variation between {tested}"])
    return untestable(
        name,
        f"with {tested}, the intervals can't include shocks that all campaigns share on a day. "
        f"That takes {lift.LEAST_PERIODS}, and a week is better",
    )


def rate_estimates(comparison: Comparison) -> Check:
    """Check that flat and shaped rates agree on the leader."""
    name, (leader, *rivals) = "rate_estimates", comparison.ranked
    if comparison.lacks_shaped_rates:
        problem = (
            "this run was scored on flat rates alone (each bin's mean), with no check against "
            "shaped ones (following pcvr within a bin). Run it again"
        )
        return Check(name, "warned", [problem])
    problems = [
        f"{rival} is ahead of {leader} if {scenario.assumption}. {scenario.remedy}"
        for rival in rivals
        for scenario in OF_BINNED_RATES.values()
        if comparison.totals.lift_under(scenario, leader, rival).lift < 0
    ]
    passed = "the same strategy leads under flat and under shaped rates"
    return Check.of(name, problems[:1], "warned", passed)
