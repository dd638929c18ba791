"""Runs for tests: of a log, or made up from tables."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from bidreplay import Run, evaluate, load_config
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


def of_log(log, settings=None, engine="local", **arguments):
    """Evaluates a DataFrame, or paths, with the periods of `samples.log`."""
    config = samples.PERIODS | {"engine": engine} | (settings or {})
    if isinstance(log, str | Path | list):
        return evaluate(config=config | {"log.paths": log}, **arguments)
    return evaluate(log, config, **arguments)


def of_days(log, settings=None, engine="local", **arguments):
    """Evaluates a log like `samples.bidders_log`, with two quick strategies."""
    quick = samples.DAYS | {"evaluation.strategies": ["pred", "pid"]}
    return of_log(log, quick | (settings or {}), engine, **arguments)


def check_of(run, name):
    return run.table("checks").set_index("check").loc[name]
