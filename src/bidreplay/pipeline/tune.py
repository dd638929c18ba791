"""Choosing a swept bidder's parameters on the calibration periods."""

from dataclasses import replace

import pyarrow as pa

from bidreplay.bidders.lineup import Lineup
from bidreplay.errors import InputError
from bidreplay.market.tuning import choose_parameters, value_candidates
from bidreplay.pipeline.calibrate import Calibrated
from bidreplay.pipeline.load import Loaded
from bidreplay.pipeline.replay import replay_all
from bidreplay.results.assemble import to_table
from bidreplay.spark.workers import pack_lineup


def tune_all(loaded: Loaded, calibrated: Calibrated, lineup: Lineup) -> tuple[Lineup, pa.Table]:
    """The lineup with its choices made, and the `tuning` table."""
    if calibrated.run_id:
        raise InputError(
            "tuning replays the calibration periods, which calibration.reuse does not read"
        )
    candidates = [own for strategy in lineup.strategies for own in strategy.candidates]
    packed, periods = (
        pack_lineup(replace(lineup, strategies=candidates)),
        loaded.config.periods.calibrate,
    )
    parts = replay_all(loaded, periods, calibrated.models, packed, value_candidates)
    if not parts["scores"]:
        raise InputError("tuning needs budgets for the calibration periods")
    lineup, rows = choose_parameters(lineup, pa.concat_tables(parts["scores"]).to_pandas())
    return lineup, to_table("tuning", rows, loaded.config)
