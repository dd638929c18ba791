"""Runs every market of `worlds` over many seeds, and compares the estimates with the truth."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd

from benchmarks import worlds
from benchmarks.pages import Table
from benchmarks.tables import accuracy, counts, out_of, scaled
from bidreplay import Run, evaluate
from bidreplay.analysis.verdict import decide

CHALLENGERS = ["planner", "pid"]
_STRENGTHS = (0.5, 1.0, 1.5)
_SEEDS, _SEEDS_OF_SHOCKS = 3, 3
_WEEKS = 12  # of each market with day shocks
_LABELS = {
    "exact_pcvr": "Exact `pcvr`",
    "informed_rivals": "Rivals know who converts",
    "junk_inventory": "Cheap junk inventory",
    "bid_knows_conversion": "Bid modifiers predict conversions",
    "retargeting": "Retargeting",
    "hourly_conversion": "Evenings convert better",
    "own_peak_hours": "Campaigns' own peak hours",
    "few_conversions": "Few conversions, binding target",
    "biased_campaigns": "The same, biased `pcvr`",
    "mixed_delays": "Mixed conversion delays",
}


def estimated(full: pd.DataFrame, settings: dict[str, Any]) -> Run:
    return evaluate(worlds.as_logged(full), settings)


def true_run(full: pd.DataFrame, settings: dict[str, Any]) -> Run:
    """Return the run of the same bidders, with the same calibration, on the true rates."""
    log = worlds.as_logged(full).assign(true_cvr=full["true_cvr"])
    truths = {"calibration.truth": "observed", "evaluation.truth": "column"}
    return evaluate(log, settings | truths)


def true_lifts(full: pd.DataFrame, settings: dict[str, Any]) -> pd.Series:
    return true_run(full, settings).lifts.set_index("strategy")["lift"]


def one_market(
    name: str, seed: int, truths: Iterable[str] = ("modelled", "shaped")
) -> pd.DataFrame:
    """Return a row for each challenger and each way of estimating the rates."""
    full = worlds.WORLDS[name](np.random.default_rng(seed), _STRENGTHS[seed % len(_STRENGTHS)])
    settings = worlds.config(full, *CHALLENGERS)
    right, parts = true_lifts(full, settings)[CHALLENGERS], []
    for truth in truths:
        run = estimated(full, settings | {"evaluation.truth": truth})
        verdict, lifts = decide(run), run.lifts.set_index("strategy").loc[CHALLENGERS]
        wrong_keep = verdict.decision == "keep" and right.max() > 0
        columns = {
            "error": lifts["lift"] - right,
            "width": lifts["lift_high"] - lifts["lift_low"],
            "held": right.between(lifts["lift_low"], lifts["lift_high"]),
            "wrong": wrong_keep or (right[verdict.better] <= 0).any(),
            "invalid": verdict.decision == "invalid",
        }
        parts.append(pd.DataFrame(columns).assign(world=name, truth=truth))
    return pd.concat(parts)


def weeks_of_shocks(seed: int, weeks: int = _WEEKS) -> pd.DataFrame:
    """Return, for each week, whether its interval holds the lift over all the weeks."""
    full = worlds.day_shocks(np.random.default_rng(seed), _STRENGTHS[seed % 3], days=3 + 7 * weeks)
    right = true_lifts(full, worlds.config(full, "pid", test_days=7 * weeks))["pid"]
    rows = []
    for week in range(weeks):
        days = full[full["day"].between(7 * week, 7 * week + 9)]
        run = estimated(days, worlds.config(days, "pid", test_days=7))
        row = run.lifts.set_index("strategy").loc["pid"]
        rows.append(
            {
                "error": row.lift - right,
                "width": row.lift_high - row.lift_low,
                "held": row.lift_low <= right <= row.lift_high,
            }
        )
    return pd.DataFrame(rows)


def in_parallel(function: Callable[..., pd.DataFrame], *arguments: Iterable[Any]) -> pd.DataFrame:
    """Give each core whole runs, which is far quicker than sharing out each small run."""
    one_core = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"}
    with loky.ProcessPoolExecutor(initializer=logging.disable, env=one_core) as pool:
        return pd.concat(pool.map(function, *arguments))


def all_markets(folder: Path, scale: float) -> Table:
    seeds, table = range(scaled(_SEEDS, scale)), []
    for name in worlds.WORLDS:
        rows = in_parallel(one_market, [name] * len(seeds), seeds)
        modelled, alone = (rows[rows["truth"] == truth] for truth in ("modelled", "shaped"))
        table.append(
            {
                "market": _LABELS[name],
                **accuracy(modelled),
                **counts(modelled, "wrong", "invalid"),
                "`pcvr` alone: holds": out_of(alone["held"]),
                "its wrong": int(alone["wrong"].sum()),
            }
        )
    weeks = in_parallel(weeks_of_shocks, range(scaled(_SEEDS_OF_SHOCKS, scale)))
    return [*table, {"market": "Daily price shocks, long-run lift", **accuracy(weeks)}]
