"""Taking the calibration from an earlier `bidreplay calibrate`."""

from collections.abc import Iterator

from bidreplay.engines.base import Engine
from bidreplay.errors import InputError
from bidreplay.logs.rows.blocks import Kind
from bidreplay.pipeline.stages.calibrate import CalibrationStage, longest_test_episodes
from bidreplay.pipeline.stages.scan import ScannedLog
from bidreplay.redaction import redact_all
from bidreplay.results.calibrations import (
    TABLE,
    find_calibration,
    stored_config,
    stored_level_model,
)
from bidreplay.results.runs import Results
from bidreplay.settings.config import Config
from bidreplay.settings.reuse import settings_to_match

_REUSED = ("bins", "episodes", "reliability")


class StoredCalibration:
    """The newest calibration in an output folder, or that of one run."""

    def __init__(self, engine: Engine, location: str) -> None:
        self._engine = engine
        if (found := find_calibration(Results.on(engine.storage, location))) is None:
            raise InputError(f"calibration.reuse: {location} holds no run of `bidreplay calibrate`")
        self._folder, self.run = found

    @property
    def hours_zone(self) -> str:
        """The time zone of its models' hours. A run that names none has them in UTC."""
        return str(self.run.manifest.get("hours_zone", "UTC"))

    def check(self, config: Config) -> None:
        """Refuse bounds that were made under other settings than this run's."""
        made_under = stored_config(self.run)
        # A stored config is redacted, so only redacted settings can be compared.
        stored, wanted = (redact_all(settings_to_match(one)) for one in (made_under, config))
        problems = [
            f"calibration.reuse: run {self.run.id} was made with {key} = {stored[key]!r}, not "
            f"{value!r}"
            for key, value in wanted.items()
            if stored[key] != value
        ]
        if config.model.features:
            problems.append(
                "calibration.reuse: a fitted model is not stored, so it can't be reused"
            )
        if problems:
            raise InputError(*problems)

    def load(self, scanned: ScannedLog) -> CalibrationStage:
        horizons = self.run.manifest["horizons"]
        calibrated = set(self.run.episodes["campaign"]) if scanned.parameters.simultaneous else ()
        for campaign, rows in longest_test_episodes(scanned).items():
            if campaign in calibrated and rows > horizons.get(campaign, 1):
                raise InputError(
                    f"calibration.reuse: the simultaneous guarantee of campaign {campaign} covers "
                    f"{horizons.get(campaign, 1):,} auctions, and it now has {rows:,}; calibrate "
                    "again"
                )
        return CalibrationStage(
            calibrations=self._engine.read_parquet(f"{self._folder}/{TABLE}", Kind.CALIBRATION),
            parts={name: [self.run._read(name)] for name in _REUSED if name in self.run.tables},
            horizons=horizons,
            level_model=stored_level_model(self.run),
            run_id=self.run.id,
            warnings=list(self._warnings(scanned)),
        )

    def _warnings(self, scanned: ScannedLog) -> Iterator[str]:
        zone = scanned.config.log.zone
        if scanned.plan.time_field and self.hours_zone != zone:
            yield (
                f"calibration.reuse: run {self.run.id} has its hours in {self.hours_zone}, so the "
                f"price and outcome models use those, and not the hours of {zone}. Calibrate again"
            )
