"""The launch meeting's next questions: why it wins, who should wait, and how to confirm it."""

from functools import cached_property
from typing import Any

import pandas as pd

from bidreplay.analysis import ab_tests
from bidreplay.analysis.campaigns import GAIN, LOSE
from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.measures import FAR_OVER_TARGET, Run, clearly_over_target, target_words
from bidreplay.analysis.verdict import Verdict
from bidreplay.analysis.wording import (
    amount,
    change,
    counted,
    in_words,
    more_or_less,
    segment_label,
)
from bidreplay.identifiers import as_day
from bidreplay.settings.columns import HOUR, PART_OF_PERIOD

_LEAST_SHIFT = 0.01  # of the spend; a segment that moves less is not worth naming
_WEEK = 7


def campaign_names(run: Run) -> dict[str, str]:
    episodes = run.table("episodes")
    if "campaign_name" not in episodes:
        return {}
    return dict(episodes[["campaign", "campaign_name"]].dropna().itertuples(index=False))


def with_name(campaign: str, names: dict[str, str]) -> str:
    return f"{names[campaign]} ({campaign})" if campaign in names else campaign


def at_equal_spend(lift: pd.Series) -> str:
    """Say whether a strategy buys better than the incumbent, given its row of `lifts`."""
    equal, low, high = (lift[f"lift_at_equal_spend{end}"] for end in ("", "_low", "_high"))
    if lift["too_few_campaigns"] or not (low > 0 or high < 0):
        meaning = "which is no clear gain or loss"
    else:
        meaning = f"so it makes {'better' if low > 0 else 'worse'} use of the same money"
    sentence = f"Held to the incumbent's spend, its value changes by {change(equal)}, {meaning}."
    if equal < 0 < lift["lift"] and lift["spend_lift"] > 0:
        sentence += " Its lead comes from spending more."
    return sentence


class NextSteps:
    """The answers for the best challenger. `of` gives None if there is none."""

    def __init__(self, run: Run, verdict: Verdict, strategy: str) -> None:
        self._run, self._totals = run, Totals.of_run(run)
        self.strategy, self.incumbent = strategy, verdict.incumbent
        self.lift, self._decision = verdict.lifts.loc[strategy], verdict.decision
        self._is_better = strategy in verdict.better
        self.targets = target_words(self._totals.scores)
        self.bought = "revenue" if self.targets == "ROAS" else "conversions"

    @classmethod
    def of(cls, run: Run, verdict: Verdict) -> "NextSteps | None":
        challengers = [
            *verdict.better,
            *verdict.lifts.index.drop(verdict.incumbent, errors="ignore"),
        ]
        return cls(run, verdict, challengers[0]) if challengers and verdict.leader else None

    def answers(self) -> dict[str, str]:
        """Return each question with its answer. An invalid run has none to give."""
        if self._decision == "invalid":
            return {}
        outcome = "win" if self._is_better else "lead" if self.lift["lift"] > 0 else "not win"
        answers = {
            f"Why does {self.strategy} {outcome}?": self.why(),
            "Which campaigns should switch?": self._who(),
            "How do we confirm it live?": self._how(),
        }
        return {question: answer for question, answer in answers.items() if answer}

    @cached_property
    def shifts(self) -> dict[str, pd.DataFrame]:
        """Both strategies' spend and results, by dimension and segment. Older runs have none.

        `shift` is the change in a segment's share of the spend, and NaN if one side spends nothing.
        """
        if "segments" not in self._run.manifest["tables"]:
            return {}
        shifts = {}
        for dimension, rows in self._run.table("segments").groupby("dimension", sort=False):
            rows = rows.set_index(["strategy", "segment"])[["spend", self.bought]]
            rows = rows.set_axis(["spend", "bought"], axis=1) / self._totals.trials
            ours, theirs = rows.xs(self.strategy), rows.xs(self.incumbent)
            shares = [side["spend"] / side["spend"].sum() for side in (ours, theirs)]
            table = ours.join(theirs.add_suffix("_before")).assign(shift=shares[0] - shares[1])
            shifts[str(dimension)] = table
        return shifts

    @cached_property
    def campaigns(self) -> pd.DataFrame:
        return self._totals.campaign_lifts(self.strategy, self.incumbent).sort_values("change")

    @cached_property
    def tests(self) -> list[dict[str, Any]]:
        manifest = self._run.manifest
        if "ab_tests" in manifest["tables"]:
            rows = self._run.table("ab_tests").to_dict("records")
            return [row for row in rows if row["strategy"] == self.strategy]
        if manifest["config"]["design"]["horizons"]:  # its episodes are samples, and not days
            return []
        return ab_tests.ab_tests(self._totals, [self.strategy], self.incumbent)

    @property
    def is_worth_testing(self) -> bool:
        """Whether to plan a live test, which takes a lead in a valid run."""
        return bool(self._decision != "invalid" and self.lift["lift"] > 0 and self.tests)

    @property
    def counts_days(self) -> bool:
        """Whether a test's `days` are days. With no dates or times in the log, they are periods."""
        return HOUR in self.shifts or all(as_day(str(period)) for period in self._totals.periods)

    def metric(self, test: dict[str, Any]) -> str:
        bought = "conversions and revenue" if self.targets == "CPA or ROAS" else self.bought
        per_spend = " per unit of spend" if test["metric"] == ab_tests.RESULTS_PER_SPEND else ""
        return f"{bought}{per_spend} (weighted by each campaign's target)"

    def why(self) -> str:
        lift, scores = self.lift, self._totals.scores
        bought = more_or_less(lift[f"{self.bought}_lift"], self.bought, self.bought != "revenue")
        sentences = [f"It buys {bought} with {more_or_less(lift['spend_lift'], 'spend')}."]
        if pd.notna(lift["lift_at_equal_spend"]):
            sentences.append(at_equal_spend(lift))
        over = clearly_over_target(scores, FAR_OVER_TARGET).groupby(scores["strategy"]).mean()
        if abs(over[self.strategy] - over[self.incumbent]) >= 0.05:
            sentences.append(
                f"It misses the target by over {FAR_OVER_TARGET:.0%} in {over[self.strategy]:.0%} "
                f"of cases, against {over[self.incumbent]:.0%} for {self.incumbent}."
            )
        return " ".join([*sentences, *self._largest_shift()])

    def _largest_shift(self) -> list[str]:
        if not self.shifts:
            return []
        dimension = max(self.shifts, key=lambda name: self.shifts[name]["shift"].abs().sum())
        shift = self.shifts[dimension]["shift"]
        if shift.isna().any():  # one of the two strategies spends nothing
            return []
        if (moved := shift.abs().sum() / 2) < _LEAST_SHIFT:
            return ["It spreads its money over the hours and segments as the incumbent does."]
        sources, targets = (
            in_words([segment_label(dimension, name) for name in side[side > 0].nlargest(3).index])
            for side in (-shift, shift)
        )
        by = {HOUR: "time of day", PART_OF_PERIOD: "24th of the period"}.get(dimension, dimension)
        return [
            f"As shares of spend by {by}, it moves {moved:.0%}, mainly from {sources} to {targets}."
        ]

    def _who(self) -> str:
        table, names = self.campaigns, campaign_names(self._run)
        gain, lose = (int((table["group"] == group).sum()) for group in (GAIN, LOSE))
        answer = (
            f"{counted(gain, 'campaign gains', 'campaigns gain')}, {lose:,} "
            f"{'loses' if lose == 1 else 'lose'}, and for {len(table) - gain - lose:,} the log "
            "can't tell."
        )
        if self._decision == "keep":
            return f"Keep them on {self.incumbent}. With {self.strategy}, {answer}"
        flags = table[["spends_more_for_nothing", "underdelivers", "overspends"]]
        held = table[(table["group"] == LOSE) | flags.any(axis=1)]
        if held.empty:
            return f"{answer} None needs holding back."

        def listed(campaigns: pd.Series) -> str:
            return in_words([with_name(campaign, names) for campaign in campaigns], most=6)

        # Two lists, so that the first is as long as the count of those that lose.
        loses = held["group"] == LOSE
        losing, marked = held["campaign"][loses], held["campaign"][~loses]
        answer += f" Hold back {listed(losing if lose else marked)}."
        if lose and len(marked):
            spends = "it spends" if len(marked) == 1 else "they spend"
            answer += f" For how {spends}, also hold back {listed(marked)}."
        if wasteful := int(held["spends_more_for_nothing"].sum()):
            extra = self._totals.of("spend").loc[held["campaign"][held["spends_more_for_nothing"]]]
            more = amount((extra[self.strategy] - extra[self.incumbent]).sum())
            answer += f" Of those, {wasteful:,} would spend {more} more for next to no more value."
        for flag, verb in (("underdelivers", "underdeliver"), ("overspends", "overspend")):
            if len(named := held["campaign"][held[flag]]):
                answer += f" It would {verb} in {listed(named)}."
        return answer

    def _how(self) -> str:
        if not self.is_worth_testing:
            return ""
        test = next(test for test in self.tests if test["split"] == "budgets")
        goal = f"the expected {change(test['lift'])} in {self.metric(test)}"
        if pd.isna(test["days"]):
            longest, shorter = "a year", "Two weeks"
            if not self.counts_days:
                longest, shorter = (
                    f"{ab_tests.LONGEST_TEST} periods",
                    f"{ab_tests.TWO_WEEKS} periods",
                )
            return (
                f"Even {longest} of an A/B test would be unlikely to show {goal}. {shorter} would "
                f"detect {change(test['smallest_lift'])}."
            )
        unit = "day" if self.counts_days else "period"
        length = counted(int(test["days"]), f"{unit} gives", f"{unit}s give")
        answer = (
            f"Run an A/B test that splits each campaign's traffic and budget in half. {length} an "
            f"80% chance to detect {goal}."
        )
        if not self.counts_days:
            answer += " The log does not say how long a period is."
        elif test["days"] < _WEEK:
            answer += " Run it for a week all the same, to cover every weekday."
        return answer
