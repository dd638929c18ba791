"""Choosing a swept bidder's parameters on the calibration periods."""

import json
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from bidreplay.bidders.lineup import Lineup, Strategy
from bidreplay.errors import InputError
from bidreplay.market.episode import LoggedEpisode
from bidreplay.market.replay import Replay
from bidreplay.pipeline import outbox
from bidreplay.pipeline.calibrate import Calibrated
from bidreplay.pipeline.load import Loaded
from bidreplay.pipeline.replay import replay_all
from bidreplay.redaction import redact_all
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
    parts = replay_all(loaded, periods, calibrated.models, packed, _values)
    if not parts["scores"]:
        raise InputError("tuning needs budgets for the calibration periods")
    scores = pa.concat_tables(parts["scores"]).to_pandas().sort_values(["campaign", "period"])
    values = scores.groupby(["campaign", "strategy"])["value"].sum().unstack()
    rows: list[dict[str, object]] = []
    strategies = [_choose(own, values, rows) if own.tune else own for own in lineup.strategies]
    return replace(lineup, strategies=strategies), to_table("tuning", rows, loaded.config)


def _values(logged: LoggedEpisode, lineup: Lineup) -> outbox.Entries:
    if pd.isna(logged.budget):
        return
    replay = Replay(logged, trial := logged.recipe.trials[-1], len(logged.recipe.bounds_keys) - 1)
    where = {"campaign": logged.campaign, "period": logged.period, **trial._asdict()}
    for strategy in lineup.strategies:
        value = replay.value(replay.play(strategy, False)[0].ledger)
        yield "scores", where | {"strategy": strategy.name, "value": value}


def _choose(strategy: Strategy, values: pd.DataFrame, rows: list[dict[str, object]]) -> Strategy:
    """A campaign that calibration lacks, or in which nothing differs, takes the overall choice."""
    own = values[[candidate.name for candidate in strategy.candidates]]
    overall, by_campaign = int(own.sum().argmax()), {}
    if strategy.tune == "campaign":
        differing = own[own.max(axis=1) > own.min(axis=1)]
        by_campaign = dict(
            zip(differing.index, differing.to_numpy().argmax(axis=1).tolist(), strict=True)
        )
    for campaign, index in {None: overall, **by_campaign}.items():
        parameters = json.dumps(redact_all(strategy.candidates[index].parameters), default=str)
        rows.append({"strategy": strategy.name, "campaign": campaign, "parameters": parameters})
    chosen = strategy.candidates[overall]
    return replace(
        strategy, parameters=chosen.parameters, prototype=chosen.prototype, by_campaign=by_campaign
    )
