"""What weights cost: a log with 1% of its losses, against the same rows with no weights."""

import logging
import re
from pathlib import Path
from time import perf_counter

import loky
import numpy as np
import pandas as pd

from benchmarks import incomplete, worlds
from bidreplay import evaluate

_KEEP = 0.01
_BID_FACTORS = (0.6, 0.25, 0.12)  # of the value; they give falling win rates
_LINEUPS = {"as check proposes": ["pid", "planner:recalibrated"], "the paper's": ["adjust", "ucb"]}


def cost(folder: Path, scale: float) -> None:
    print("  one core, after compiling; weighted over unweighted")
    for factor in _BID_FACTORS:
        log = _log(factor, int(1_000_000 * scale))
        log.to_parquet(path := folder / "sampled.parquet")
        auctions = (1 / log["sample_rate"]).sum()
        won = log["won"].sum() / auctions
        print(f"  {len(log):,} rows for {auctions:,.0f} auctions, {won:.1%} won")
        for name, challengers in _LINEUPS.items():
            settings = worlds.config(log, *challengers) | {"log.paths": str(path)}
            unweighted = settings | {"log.columns.sample_rate": ""}
            time, memory = np.divide(_run(settings), _run(unweighted))
            print(f"    {name}: time {time:.2f}, peak memory {memory:.2f}", flush=True)


def _log(bid_factor: float, rows: int) -> pd.DataFrame:
    """Return about this many rows, of four campaigns on two days."""
    random, parts, count = np.random.default_rng(0), [], 0
    while count < rows:  # in parts, since the full log would not fit in memory
        full = worlds.auctions(random, 4, 2, 200_000)
        full = full.assign(budget=np.inf)
        full = worlds.played(random, full, bid_factor * worlds.truthful(random, full))
        chances = np.where(full["won"], 1, _KEEP)
        parts.append(incomplete.sampled(random, incomplete.censored(full), chances))
        count += len(parts[-1])
    log = pd.concat(parts, ignore_index=True).assign(target_cpa=40.0)
    return log.assign(budget=1.5 * log["price"].sum() / 8)


def _run(settings: dict[str, object]) -> tuple[float, float]:
    """Return a run's seconds and peak memory, from a process of its own."""
    environment = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"}
    with loky.ProcessPoolExecutor(1, initializer=logging.disable, env=environment) as pool:
        return pool.submit(_measure, settings).result()


def _measure(settings: dict[str, object]) -> tuple[float, float]:
    evaluate(config=settings)  # so that importing and compiling do not dilute the ratio
    started = perf_counter()
    evaluate(config=settings)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return perf_counter() - started, float(peak[0])
