"""The config that `check` prints: what the user said, and what was guessed."""

from typing import Any

from bidreplay.analysis.plausibility import Plausibility
from bidreplay.logs import guesses, quality
from bidreplay.logs.columns import SPARE_TIME
from bidreplay.logs.schema.inspection import LogSchema
from bidreplay.logs.schema.roles import unread_names
from bidreplay.logs.sources import Source
from bidreplay.pipeline.scan import ScannedLog
from bidreplay.settings.config import Config
from bidreplay.settings.file import merge, validate
from bidreplay.settings.toml_text import as_document

_CALIBRATION_PERIODS = 3
_BUDGET_SHARE = 0.25


class Proposal:
    """A config, with guesses that are added as more becomes known about the log."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._values: dict[str, Any] = {}  # by dotted key
        self._reasons: dict[str, str] = {}

    def guess(self, key: str, value: Any, reason: str) -> None:
        self._values[key], self._reasons[key] = value, reason

    def guess_columns(self, schema: LogSchema, config: Config) -> Config | None:
        """Guess the missing columns. Returns the config with those guesses, if there are any."""
        source = schema.sources[0]
        if not schema.problems:
            return None
        if "advertiserNumber" in source.header and config.log.format != "auctionnet":
            self.guess("log.format", "auctionnet", "it has AuctionNet's columns")
            return validate(merge(config, self._values))
        names = [*unread_names(source), *source.folders]
        present = [*source.header, *(source.roles - set(schema.missing))]
        for role, name in guesses.guess_columns(schema.missing, names, present).items():
            self.guess(f"log.columns.{role}", name, "by its name")
            if (unit := guesses.unit_in_name(name)) != 1 and role not in config.log.scale:
                self.guess(f"log.scale.{role}", unit, "by the column's name")
        if "budget" in schema.missing and "log.columns.budget" not in self._values:
            reason = "the log has no budgets; campaigns.paths takes a table of them"
            self.guess("campaigns.budget_share", _BUDGET_SHARE, reason)
        return validate(merge(config, self._values)) if self._values else None

    def guess_from_scan(self, scanned: ScannedLog, periods: list[str], source: Source) -> None:
        config, counts = self._config, scanned.statistics.notes.counts
        if not (config.periods.calibrate or config.periods.test) and len(periods) > 1:
            self.guess(
                "periods.calibrate",
                periods[-1 - _CALIBRATION_PERIODS : -1],
                "the periods before the last",
            )
            self.guess("periods.test", periods[-1:], "the last period; it may be incomplete")
        if quality.labels_lack_zeros(counts):
            self.guess("log.empty_label", 0, "no label is 0")
        if quality.is_out_of_order(counts):
            self.guess("log.columns.time", source.column_name(SPARE_TIME), "it gives the order")
            if "auction" in scanned.plan.roles:
                self.guess("log.columns.auction", "", "it is not in the order of time")
        if (
            scanned.config.calibration.truth == "observed"
            and config.calibration == Config().calibration
        ):
            self.guess("calibration.bins", "auto", "as many as the conversions support")
            self.guess("calibration.sampling_error", True, "rates from labels are noisy")

    def guess_from_episodes(self, plausibility: Plausibility) -> None:
        log = plausibility.config.log
        for role, factor in plausibility.scale().items():
            reason = "prices and limits seem to be in different units"
            self.guess(f"log.scale.{role}", factor * log.scale.get(role, 1), reason)
        if plausibility.episodes["repeated_rows"].any() and not log.drop_repeats:
            self.guess("log.drop_repeats", True, "some rows are equal to another")

    def as_toml(self) -> str:
        settings = merge(self._config.model_dump(exclude_defaults=True), self._values)
        return as_document(settings, {key: f"guess: {why}" for key, why in self._reasons.items()})
