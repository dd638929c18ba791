"""How time and memory follow a log's rows, campaigns and files."""

from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import logs
from benchmarks.processes import FULL_AUCTIONS, evaluate, generated, run, stage_seconds, two_periods


def hard_shapes(folder: Path, scale: float) -> None:
    rows = int(10_000_000 * scale)
    shapes = {
        "even": ([rows // 48] * 48, 0),
        "one-holds-half": ([rows // 2] + [rows // 94] * 47, 0),
        "tiny": ([100] * 10, 0),
        "narrow": ([rows // 480] * 48, 0),
        "wide": ([rows // 480] * 48, 200),
    }
    for name, (sizes, unused) in shapes.items():
        log = logs.campaigns(folder / f"{name}-{rows}", sizes, unused)
        rounds = [
            (run("benchmarks.floor", log, 7, 8).seconds, two_periods(log).seconds)
            for _ in range(5 if name == "tiny" else 1)  # a short job is the noisiest
        ]
        floor, job = map(median, zip(*rounds, strict=True))
        print(
            f"  {name:15} floor {floor:.1f} s, job {job:.1f} s: "
            f"{job / floor:.2f} ({stage_seconds(folder)})",
            flush=True,
        )


def many_campaigns(folder: Path, scale: float) -> None:
    """Campaigns of 200 rows a period, over a few large ones with as many rows."""
    for few, rows in ((40, int(4_000_000 * scale)), (48, int(10_000_000 * scale))):
        shapes = [rows // few] * few, [200] * (rows // 200)
        both = [
            logs.campaigns(folder / f"campaigns-{len(sizes)}-{rows}", sizes) for sizes in shapes
        ]
        for engine in ("spark", "local"):
            large, small = (two_periods(log, f"engine={engine}", watch=True) for log in both)
            print(
                f"  {engine}, {2 * rows:,} rows: {few} campaigns {large.seconds:.1f} s, "
                f"{rows // 200:,} campaigns {small.seconds:.1f} s ({stage_seconds(folder)}): "
                f"{small.seconds / large.seconds:.2f}; {small.memory}",
                flush=True,
            )


def many_files(folder: Path, scale: float) -> None:
    count = int(100_000 * scale)
    log, fewer = logs.small_files(folder, count), logs.small_files(folder, count // 20)
    jobs = {
        "Spark": partial(run, "benchmarks.on_cluster", "job", log),
        "local": partial(two_periods, log, "engine=local"),
        "Spark, a twentieth of them, remote": partial(
            run, "benchmarks.on_cluster", "job", fewer, "--remote"
        ),
    }
    for name, job in jobs.items():
        measured = job(watch=True)
        print(f"  {name}: {measured.seconds:.0f} s ({stage_seconds(folder)})")
        print(f"    {measured.memory}", flush=True)


def memory(folder: Path, scale: float) -> None:
    """Spark has executors of its own, so that its driver holds only what it would on a cluster."""
    size = int(500_000 * scale)
    shapes = {
        "base": [size] * 8,
        "more-episodes": [size] * 32,
        "one-long": [20 * size] + [size] * 7,
    }
    for name, sizes in shapes.items():
        log = logs.campaigns(folder / f"{name}-{size}", sizes)
        cluster = run("benchmarks.on_cluster", "job", log, watch=True)
        local = two_periods(log, "engine=local", watch=True)
        print(f"  {2 * sum(sizes):,} rows, {sizes[0]:,} in the largest episode")
        print(f"    Spark: {cluster.memory}\n    local: {local.memory}", flush=True)


def scaling(folder: Path, scale: float) -> None:
    """The paper's first experiment, in AuctionNet's own layout."""
    per_row = []
    for auctions in (int(FULL_AUCTIONS * scale) // 10, int(FULL_AUCTIONS * scale)):
        rows = auctions * 48 * 8
        log = generated(
            folder / f"auctionnet-{auctions}",
            rows,
            "auctionnet",
            f"auctions={auctions}",
            f"periods={list(range(7, 15))}",
        )
        measured = evaluate(log, "log.origin=synthetic", watch=True)
        per_row.append(measured.seconds / rows)
        print(
            f"  {rows:,} rows: {measured.seconds:.0f} s ({stage_seconds(folder)}); worker "
            f"{measured.peak_bytes['worker'] / 1e6:,.0f} MB",
            flush=True,
        )
    print(f"  seconds a row, large over small: {per_row[1] / per_row[0]:.2f}")
