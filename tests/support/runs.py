"""Runs made without Spark: from tables, or from a log by the stages' own functions."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay import Run, load_config
from bidreplay.analysis.ratios import summarise
from bidreplay.bidders.strategies import lineup_for
from bidreplay.market.backtest import backtest_episode
from bidreplay.market.constraints import LoggedConstraints
from bidreplay.market.episode import LoggedEpisode, episode_row
from bidreplay.market.parameters import calibration_parameters
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration import calibrate_campaign
from tests.support import samples


def of_tables(tables, config=None, **manifest):
    manifest |= {"tables": tables, "config": (config or load_config()).model_dump()}
    return Run(manifest, None, lambda name: pa.Table.from_pandas(tables[name], None, False))


def of_values(values, settings=None, **columns):
    """`values` maps each strategy to its value in each campaign."""
    scores = pd.DataFrame(values).rename_axis("campaign").reset_index()
    scores = scores.melt("campaign", var_name="strategy").astype({"campaign": str})
    scores = scores.assign(period="2", target_cpa=1.0, conversions=scores["value"], spend=0.0)
    league = pd.DataFrame({"strategy": list(values), "values": list(values)})
    episodes = scores[["campaign", "period"]].drop_duplicates().assign(role="test", rows=100)
    tables = {"scores": scores.assign(**columns), "league": league, "episodes": episodes}
    return of_tables(tables, load_config(settings))


def of_log(log, settings=None):
    config = load_config(samples.PERIODS | (settings or {})).with_truths(set(log))
    lineup, rows = lineup_for(config), defaultdict(list)
    names = [name for name in Auctions.__dataclass_fields__ if name in log]
    for campaign, own in log.groupby("campaign"):
        periods = {str(period): part for period, part in own.groupby("period")}
        auctions = {
            period: Auctions(
                **{name: np.array(part[name], bool if name == "won" else float) for name in names}
            )
            for period, part in periods.items()
        }
        past = {period: auctions[period] for period in config.periods.calibrate}
        calibration, _ = calibrate_campaign(campaign, past, calibration_parameters(config))
        rows["episodes"] += [
            episode_row(campaign, p, "calibrate", past[p], calibration_parameters(config).rule)
            for p in past
        ]
        for period in config.periods.test:
            terms = periods[period][["budget", "target_cpa"]].iloc[0]
            logged = LoggedEpisode(
                campaign, period, auctions[period], calibration, config, LoggedConstraints(*terms)
            )
            rows["episodes"].append(logged.row())
            for table, row in backtest_episode(logged, lineup):
                rows[table].append(row)
    tables = {name: pd.DataFrame(own) for name, own in rows.items() if name != "prices"}
    tables["scores"] = tables["scores"].astype({"cpa_over_target": float, "exhausted_at": float})
    compared = summarise(tables["scores"], lineup, config)
    return of_tables(tables | {n: pd.DataFrame(own) for n, own in compared.items()}, config)
