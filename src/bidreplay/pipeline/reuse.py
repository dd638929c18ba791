"""Taking the calibration from an earlier `bidreplay calibrate`."""

from typing import Any

from pyspark.sql import SparkSession

from bidreplay.errors import InputError
from bidreplay.pipeline.calibrate import Calibrated, longest_episodes
from bidreplay.pipeline.load import Loaded
from bidreplay.results.runs import MANIFEST, Results, Run
from bidreplay.settings.config import Config
from bidreplay.spark.hadoop import escape_glob

TABLE = "calibration"


class StoredCalibration:
    def __init__(self, spark: SparkSession, location: str) -> None:
        self._spark = spark
        results = Results.at(location, spark)
        if results.storage.exists(f"{results.folder}/{MANIFEST}"):
            runs = {results.folder: results.open(results.folder)}.items()
        else:
            runs = {results.run_folder(run.id): run for run in results.newest_first()}.items()
        found = [(folder, run) for folder, run in runs if TABLE in run.tables]
        if not found:
            raise InputError(f"calibration.reuse: {location} holds no run of `bidreplay calibrate`")
        self._folder = found[0][0]
        self.run: Run = found[0][1]

    def check(self, config: Config) -> None:
        """Bounds made under other settings would be replayed as if they were these."""
        stored = _deciding(Config.model_validate(self.run.manifest["config"]))
        problems = [
            f"calibration.reuse: run {self.run.id} was made with {key} = {stored[key]!r}, not "
            f"{value!r}"
            for key, value in _deciding(config).items()
            if stored[key] != value
        ]
        if config.model.features:
            problems.append(
                "calibration.reuse: a fitted model is not stored, so it can't be reused"
            )
        if problems:
            raise InputError(*problems)

    def load(self, loaded: Loaded) -> Calibrated:
        simultaneous = loaded.config.calibration.guarantee == "simultaneous"
        horizons = self.run.manifest["horizons"]
        calibrated = set(self.run.episodes["campaign"]) if simultaneous else set()
        for campaign, rows in longest_episodes(loaded).items():
            if campaign in calibrated and rows > horizons.get(campaign, 1):
                raise InputError(
                    f"calibration.reuse: the simultaneous guarantee of campaign {campaign} covers "
                    f"{horizons.get(campaign, 1):,} auctions, and it now has {rows:,}; calibrate "
                    "again"
                )
        return Calibrated(
            models=self._spark.read.parquet(escape_glob(f"{self._folder}/{TABLE}")),
            parts={name: [self.run._read(name)] for name in ("bins", "episodes")},
            horizons=horizons,
            run_id=self.run.id,
        )


def _deciding(config: Config) -> dict[str, Any]:
    sections = config.model_dump(include={"calibration", "auction", "design"})
    settings = {
        f"{name}.{key}": value
        for name, section in sections.items()
        for key, value in section.items()
    }
    del settings["calibration.reuse"], settings["design.budget"]
    return settings | {
        "seed": config.seed,
        "periods.calibrate": config.periods.calibrate,
        "log.price": config.log.price,
        "log.columns.pcvr": config.log.columns.get("pcvr"),
        "evaluation.ticks": config.evaluation.ticks,
    }
