"""Warnings about bounds, bidders and unusual campaigns. What bears on the verdict is a check."""

from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.analysis.measures import of_model
from bidreplay.analysis.paper import asks_for_papers_bidder, asks_for_upper_bound
from bidreplay.analysis.wording import counted
from bidreplay.bidders.lineup import Lineup
from bidreplay.errors import abridge
from bidreplay.method.conformal.adjustment import miscoverage, rows_needed
from bidreplay.method.outcome.truth import FROM_BINNED_LABELS
from bidreplay.settings.config import LOGGED, Config

_FEW_CONVERSIONS = 10  # a bin's mean is then off by a third
_COVERAGE_SHORTFALL = 0.05
_NO_TIMES = "the log has no times of day and no column step"


class Advice:
    """Reads a run's tables for signs that its results may mislead."""

    def __init__(self, tables: Mapping[str, pa.Table], config: Config) -> None:
        self.config, self.tables = config, tables
        self.episodes = tables["episodes"].to_pandas()
        bins = tables["bins"].select(
            ["campaign", "uncalibrated", "guaranteed", "labels", "conversions"]
        )
        self.bins = bins.filter(pc.invert(bins["uncalibrated"]))
        self.by_campaign = (
            self.bins.group_by("campaign")
            .aggregate([("conversions", "mean"), ("labels", "sum")])
            .to_pandas()
            .set_index("campaign")
        )

    def counts(self) -> dict[str, int]:
        """Return how many campaigns there are, and how many are in each edge case."""
        return {name: len(campaigns) for name, campaigns in self._campaigns().items()}

    def _campaigns(self) -> dict[str, list[str]]:
        episodes = self.episodes
        tested = episodes["campaign"][episodes["role"] == "test"]
        calibrated = episodes["campaign"][episodes["role"] == "calibrate"]
        groups = {"calibrated": calibrated}
        if self.config.calibration.truth == "observed":
            groups["without_conversions"] = self.by_campaign.query(
                "conversions_mean == 0"
            ).index.to_series()
        if "scores" in self.tables:
            scores = (
                self.tables["scores"]
                .select(["campaign", "window", "strategy", "score", "budget"])
                .to_pandas()
            )
            oracle = (
                scores[scores["strategy"] == "true"]
                .groupby(["campaign", "window"], as_index=False, sort=False)[["score", "budget"]]
                .max()
            )
            groups |= {
                "tested": tested,
                "uncalibrated": tested[~tested.isin(calibrated)],
                "only_in_calibration": calibrated[~calibrated.isin(tested)],
                "without_budget": oracle["campaign"][oracle["budget"] == 0],
                "without_ratio": oracle["campaign"][oracle["score"] == 0],
            }
        return {name: list(campaigns.unique()) for name, campaigns in groups.items()}

    def warnings(self, horizons: Mapping[str, int], only_calibrates: bool = False) -> list[str]:
        """Return the warnings. Those on the upper bound need a strategy that bids on it.

        A run that only calibrates gets them too, since the bound is its result.
        """
        found, replayed = list(self._campaign_warnings()), "scores" in self.tables
        if only_calibrates or asks_for_upper_bound(self.config.model_dump()):
            found += self._bin_warnings(horizons)
            # Where bins give the rates that score, a check reports these.
            if self.config.evaluation.truth not in FROM_BINNED_LABELS:
                found += self.thin_bins()
            if replayed:
                found += self._coverage_warnings()
        if replayed:
            found += self._design_warnings()
        return found

    def _campaign_warnings(self) -> Iterator[str]:
        meanings = {
            "uncalibrated": "no calibration rows, so pcvr is used as it is",
            "only_in_calibration": "no rows in the test periods, and so no part in the verdict",
            "without_conversions": "no conversions in calibration (try more periods)",
            "without_budget": "a budget of 0 in some period, or a period outside the flight",
        }
        if asks_for_papers_bidder(self.config.model_dump()):
            meanings["without_ratio"] = (
                "a `true` score of 0 in some period, and so no ratio for that period"
            )
        for name, campaigns in self._campaigns().items():
            if campaigns and name in meanings:
                yield (
                    f"{counted(len(campaigns), 'campaign has', 'campaigns have')} "
                    f"{meanings[name]}: {abridge(campaigns, 5)}"
                )

    def _bin_warnings(self, horizons: Mapping[str, int]) -> Iterator[str]:
        settings = self.config.calibration
        if short := len(self.bins) - (pc.sum(self.bins["guaranteed"]).as_py() or 0):
            horizon = max(horizons.values(), default=1)
            horizon = min(horizon, max(self.config.design.horizons, default=horizon))
            needed = rows_needed(miscoverage(settings.alpha, horizon))
            remedy = (
                'calibration.guarantee = "marginal"' if horizon > 1 else "fewer calibration.bins"
            )
            rows = f"up to {needed:,}" if horizon > 1 else f"{needed:,}"
            if settings.decay < 1:
                rows += " of full weight"
            yield (
                f"{short:,} of {counted(len(self.bins), 'bin')} {'has' if short == 1 else 'have'} "
                "too few rows for a finite guarantee, "
                f"which takes {rows} in a bin. In those bins the upper bound is only the largest "
                "error seen, which affects only strategies on adjusted values. Use more "
                f"calibration periods, or {remedy}"
            )
        if (
            settings.sampling_error
            and settings.truth != "column"
            and len(self.config.periods.calibrate) == 1
            and not self.config.nightly.adaptive
        ):
            yield (
                "with one calibration period, how far rates drift between periods is unknown, so "
                "the upper bound may cover less than it promises. The verdict still holds. "
                "Calibrate on more periods, or set nightly.adaptive"
            )

    def thin_bins(self) -> Iterator[str]:
        settings = self.config.calibration
        scored = self.config.evaluation.truth in FROM_BINNED_LABELS
        affected = "the verdict" if scored else "the upper bound"
        unlabelled = int(self.episodes["unlabelled_bins"].sum())
        if settings.truth == "observed":
            sparse = self.by_campaign[self.by_campaign["conversions_mean"] < _FEW_CONVERSIONS]
            if len(sparse):
                remedy = (
                    "Calibrate on more periods"
                    if settings.bins == "auto"
                    else 'Set calibration.bins = "auto"'
                )
                yield (
                    f"{counted(len(sparse), 'campaign has', 'campaigns have')} fewer than "
                    f"{_FEW_CONVERSIONS:.0f} conversions a bin "
                    f"(median {sparse['conversions_mean'].median():.1f}), so the bins' rates are "
                    f"mostly noise, and {affected} may be too. {remedy}"
                )
            unlabelled += pc.sum(pc.equal(self.bins["labels"], 0)).as_py() or 0
        if unlabelled:
            yield (
                f"{counted(unlabelled, 'bin has', 'bins have')} no label, so mean pcvr stands in "
                f"for the true rate there, and {affected} trusts it. Use fewer calibration.bins"
            )

    def _coverage_warnings(self) -> Iterator[str]:
        config = self.config
        coverage = self.tables["coverage"].to_pandas().query("not uncalibrated")
        for model in config.log.models:
            covered, target = (
                of_model(coverage, model)["coverage"].mean(),
                1 - config.calibration.alpha,
            )
            if not covered < target - _COVERAGE_SHORTFALL:
                continue
            whose = f" for the model {model}" if config.log.predictions else ""
            remedy = (
                "Rates may have drifted since calibration: use newer periods, or calibration.decay"
                if config.calibration.sampling_error or config.calibration.truth == "column"
                else "Set calibration.sampling_error = true, to allow for noise in the rates"
            )
            yield (
                f"mean coverage is {covered:.2f}{whose}, well short of its target {target:g}: "
                "the upper bound is too low, which affects only strategies on adjusted values. "
                f"{remedy}"
            )

    def _design_warnings(self) -> Iterator[str]:
        rows = self.episodes.groupby(["role", "campaign"])["rows"]
        for key, available in (
            ("calibration_sizes", rows.sum().get("calibrate")),
            ("horizons", rows.min().get("test")),
        ):
            largest = max(getattr(self.config.design, key), default=0)
            if available is not None and (small := int((available < largest).sum())):
                yield (
                    f"{counted(small, 'campaign has', 'campaigns have')} fewer rows than "
                    f"{largest:,} in design.{key}; all that there are were used"
                )

    def bidder_warnings(self, lineup: Lineup) -> Iterator[str]:
        yield from lineup.warnings(self.config.bidders)
        if "scores" in self.tables:
            by_strategy = self.tables["scores"].group_by("strategy")
            rows = by_strategy.aggregate([("wins", "sum"), ("share_at_cap", "mean")]).to_pylist()
            yield from without_wins({row["strategy"]: row["wins_sum"] for row in rows})
            for row in (row for row in rows if (row["share_at_cap_mean"] or 0) > 0.5):
                yield (
                    f"the cap decided {row['share_at_cap_mean']:.0%} of the bids of "
                    f"{row['strategy']}, which may lose for that alone. Raise its parameter cap, "
                    "or tune it"
                )
        if self.episodes["first_price_rows"].any():
            yield from self._shading_warnings(lineup)

    def _shading_warnings(self, lineup: Lineup) -> Iterator[str]:
        bidding = [strategy for strategy in lineup.strategies if strategy.values != LOGGED]
        if truthful := [strategy.name for strategy in bidding if not strategy.shades]:
            yield (
                "at first price a winner pays its bid, but these bid as if the auction were "
                f'truthful: {abridge(truthful)}. To let one shade, set shade = "learnt" in its '
                "table under [bidders]"
            )


def without_times(config: Config, has_times: bool, cause: str = _NO_TIMES) -> list[str]:
    if has_times or not config.evaluation.needs_times:
        return []
    return [
        f"{cause}, so for evaluation.volume and evaluation.report_delay each period's auctions "
        "are taken to be spread evenly over a day"
    ]


def without_wins(wins: Mapping[str, int]) -> Iterator[str]:
    """Warn of strategies that won nothing, where others did. `wins` has each one's total."""
    idle = sorted(name for name in wins if not wins[name] and name != "true")
    if idle and any(wins.values()):
        yield (
            f"no auction at all was won by {abridge(idle)}. A bid is money for one auction, and "
            "the values that a bidder gets are already rate × target CPA, so bidding the value is "
            "a fair start. To see its bids, use bidreplay.replay_arrays"
        )
